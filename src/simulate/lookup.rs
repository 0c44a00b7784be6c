//! A cache whose keys are the current values of some variables.

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::lang::core::VarId;

/// The most joint values that are cached in an array, and not by hashing.
const DIRECT: u64 = 1 << 14;

/// The variables whose values select an entry.
pub(super) struct Selector {
    digits: Vec<Digit>,
    /// The variable, if there is just one and it indexes an array.
    single: Option<VarId>,
    /// Whether their joint values are few enough to index an array.
    pub is_direct: bool,
}

struct Digit {
    variable: VarId,
    stride: u64,
}

impl Selector {
    /// `greatest` has the greatest value of each variable of the program, where that is known.
    pub fn new(variables: impl IntoIterator<Item = VarId>, greatest: &[Option<u64>]) -> Self {
        let (mut digits, mut size) = (Vec::new(), 1_u64);
        for variable in variables {
            digits.push(Digit { variable, stride: size });
            size = size.saturating_mul(
                greatest[variable.index()].map_or(u64::MAX, |it| it.saturating_add(1)),
            );
        }
        let is_direct = size <= DIRECT;
        let single =
            digits.first().filter(|_| is_direct && digits.len() == 1).map(|it| it.variable);
        Self { digits, single, is_direct }
    }

    pub fn is_constant(&self) -> bool {
        self.digits.is_empty()
    }

    #[inline(always)]
    fn index(&self, state: &[u64]) -> usize {
        let mut index = 0;
        for Digit { variable, stride } in &self.digits {
            index += state[variable.index()] * stride;
        }
        index as usize
    }

    fn key(&self, state: &[u64]) -> Key {
        self.digits.iter().map(|it| state[it.variable.index()]).collect()
    }
}

type Key = SmallVec<[u64; 4]>;

#[derive(Clone)]
pub(super) struct Lookup<T> {
    direct: Vec<Option<T>>,
    hashed: HashMap<Key, T>,
}

impl<T: Copy> Lookup<T> {
    /// This many empty caches.
    pub fn several(count: usize) -> Vec<Self> {
        vec![Self { direct: Vec::new(), hashed: HashMap::new() }; count]
    }

    #[inline(always)]
    pub fn get(&self, selector: &Selector, state: &[u64]) -> Option<&T> {
        let index = match selector.single {
            Some(variable) => state[variable.index()] as usize,
            None if selector.is_direct => selector.index(state),
            None => return self.get_hashed(selector, state),
        };
        self.direct.get(index)?.as_ref()
    }

    #[cold]
    #[inline(never)]
    fn get_hashed(&self, selector: &Selector, state: &[u64]) -> Option<&T> {
        if self.hashed.is_empty() { None } else { self.hashed.get(&selector.key(state)) }
    }

    pub fn insert(&mut self, selector: &Selector, state: &[u64], entry: T) {
        if selector.is_direct {
            let index = selector.index(state);
            self.direct.resize(self.direct.len().max(index + 1), None);
            self.direct[index] = Some(entry);
        } else {
            self.hashed.insert(selector.key(state), entry);
        }
    }
}

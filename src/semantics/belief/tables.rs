//! The supports, kernels, laws and factors that all threads share.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::interned::{FactorId, InternedFactor};
use super::kernel::Kernel;
use super::law::{Law, Reading};
use super::support::{Support, SupportId};
use super::update::{self, Update};
use crate::base::number::narrow;
use crate::lang::core::Value;
use crate::semantics::flow::Flow;

/// A thread's own index of the caches is cleared once it has this many keys.
const LOCAL_KEYS: usize = 1 << 16;

pub(crate) struct Tables<'f> {
    pub flow: &'f Flow,
    /// The update that starts at each location, if that is a `sample` or an `observe`.
    pub(super) updates: Vec<Option<Update<'f>>>,
    supports: Interner<Support>,
    factors: Interner<InternedFactor>,
    factor_words: AtomicUsize,
    /// The work on weights that are too long for machine words.
    long_work: AtomicUsize,
    subjects: Interner<Vec<Value>>,
    hasher: DefaultHashBuilder,
    pub(super) kernels: Cache<Kernel>,
    pub(super) laws: Cache<Law>,
    pub(super) readings: Cache<Reading>,
}

impl<'f> Tables<'f> {
    pub fn new(flow: &'f Flow) -> Self {
        Self {
            flow,
            updates: update::updates(flow),
            supports: Interner::new(),
            factors: Interner::new(),
            factor_words: AtomicUsize::new(0),
            long_work: AtomicUsize::new(0),
            subjects: Interner::new(),
            hasher: DefaultHashBuilder::default(),
            kernels: Cache::new(),
            laws: Cache::new(),
            readings: Cache::new(),
        }
    }

    /// The words of all interned factors.
    pub fn size(&self) -> usize {
        self.factor_words.load(Relaxed)
    }

    /// The work of building all kernels and laws, and of computing long weights, in units of about ten nanoseconds. It does
    /// not depend on the threads.
    pub fn work(&self) -> usize {
        [&self.kernels.work, &self.laws.work, &self.long_work]
            .iter()
            .map(|it| it.load(Relaxed))
            .sum()
    }

    /// Counts the extra work of computing long weights, a unit for each of their words.
    pub(super) fn count_long_words(&self, words: usize) {
        self.long_work.fetch_add(words, Relaxed);
    }

    #[inline]
    pub(super) fn support(&self, id: SupportId) -> &Support {
        &self.supports.items[id.0 as usize]
    }

    #[inline]
    pub(super) fn factor(&self, id: FactorId) -> &InternedFactor {
        &self.factors.items[id.0 as usize]
    }

    pub(super) fn intern(&self, support: Support) -> SupportId {
        let hash = self.hasher.hash_one((&support.variables, &support.cells));
        let same = |a: &Support, b: &Support| a.variables == b.variables && a.cells == b.cells;
        SupportId(self.supports.number(hash, support, same).0)
    }

    pub(super) fn intern_factor(&self, words: Vec<u32>) -> FactorId {
        let (hash, size) = (self.hasher.hash_one(&words), words.len());
        let factor = InternedFactor { words: words.into(), rounded: OnceLock::new() };
        let (number, is_new) = self.factors.number(hash, factor, |a, b| a.words == b.words);
        self.factor_words.fetch_add(if is_new { size } else { 0 }, Relaxed);
        FactorId(number)
    }

    pub(super) fn intern_subject(&self, expressions: Vec<Value>) -> usize {
        self.subjects.number(self.hasher.hash_one(&expressions), expressions, Vec::eq).0 as usize
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Gives each distinct item a number. Looking up an item by its number takes no lock.
struct Interner<T> {
    items: boxcar::Vec<T>,
    index: Mutex<HashTable<Hashed>>,
}

/// The number of an item with its hash, so that a growing table need not hash the items again.
struct Hashed {
    hash: u64,
    number: u32,
}

impl<T> Interner<T> {
    fn new() -> Self {
        Self { items: boxcar::Vec::new(), index: Mutex::default() }
    }

    /// The item's number, and whether it is new.
    fn number(&self, hash: u64, item: T, same: impl Fn(&T, &T) -> bool) -> (u32, bool) {
        let mut index = lock(&self.index);
        if let Some(old) = index
            .find(hash, |old| old.hash == hash && same(&self.items[old.number as usize], &item))
        {
            return (old.number, false);
        }
        let number = narrow(self.items.push(item));
        index.insert_unique(hash, Hashed { hash, number }, |entry| entry.hash);
        (number, true)
    }
}

/// For each key, the number of its item in a [`Cache`]. No two caches have a key in common, so a thread needs only one
/// index for all of them.
pub(super) type Index = HashMap<Box<[u64]>, usize>;

/// Items that are built once for each key.
pub(super) struct Cache<T> {
    items: boxcar::Vec<T>,
    index: Mutex<Index>,
    /// The work of building each item once.
    work: AtomicUsize,
}

impl<T> Cache<T> {
    fn new() -> Self {
        Self { items: boxcar::Vec::new(), index: Mutex::default(), work: AtomicUsize::new(0) }
    }

    /// The item with this key, which is built if it is missing. A hit in the thread's `local` index takes no lock.
    /// Items are built outside the lock, so two threads may now and then build the same one. `build` also returns its work.
    #[inline]
    pub fn get<E>(
        &self,
        key: &[u64],
        local: &mut Index,
        build: impl FnOnce() -> Result<(T, usize), E>,
    ) -> Result<&T, E> {
        if let Some(&number) = local.get(key) {
            return Ok(&self.items[number]);
        }
        let known = lock(&self.index).get(key).copied();
        let number = match known {
            Some(number) => number,
            None => {
                let (item, work) = build()?;
                *lock(&self.index).entry(key.into()).or_insert_with(|| {
                    self.work.fetch_add(work, Relaxed);
                    self.items.push(item)
                })
            }
        };
        if local.len() >= LOCAL_KEYS {
            local.clear();
        }
        local.insert(key.into(), number);
        Ok(&self.items[number])
    }
}

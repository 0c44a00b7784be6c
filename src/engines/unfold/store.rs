//! Interns states by their words. Words are compared in full, never by their hash alone.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use rayon::prelude::*;

use crate::base::number::narrow;
use crate::mdp::StateId;

/// A state with more words than this counts as long.
pub(super) const LONG_STATE: usize = 128;
/// The fewest words that are worth handing to another thread to touch.
const TOUCHED_WORDS: usize = 1 << 14;

pub(super) struct Store {
    words: Vec<u32>,
    /// Where each state's words start, and where the last one's end.
    starts: Vec<usize>,
    /// Each entry has the hash of its state, so that growing the table need not read the words.
    index: HashTable<Entry>,
    hasher: DefaultHashBuilder,
}

struct Entry {
    state: StateId,
    hash: u32,
}

/// Spreads a 32-bit hash over 64 bits, since the table takes its tag from the high bits and its bucket
/// from the low ones.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Store {
    pub fn new() -> Self {
        Self {
            words: Vec::new(),
            starts: vec![0],
            index: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
        }
    }

    #[inline]
    pub fn get(&self, state: StateId) -> &[u32] {
        &self.words[self.starts[state.index()]..self.starts[state.index() + 1]]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    /// The number of words in all states.
    pub fn size(&self) -> usize {
        self.words.len()
    }

    #[inline]
    pub fn hash(&self, words: &[u32]) -> u32 {
        self.hasher.hash_one(words) as u32
    }

    #[inline]
    pub fn find(&self, hash: u32, words: &[u32]) -> Option<StateId> {
        self.index
            .find(spread(hash), |entry| entry.hash == hash && self.get(entry.state) == words)
            .map(|entry| entry.state)
    }

    /// A state with this hash, which is almost always the one that [`Self::find`] gives.
    #[inline]
    pub fn guess(&self, hash: u32) -> Option<StateId> {
        self.index.find(spread(hash), |entry| entry.hash == hash).map(|entry| entry.state)
    }

    /// Brings the words of these states into the cache. Reading them in one loop lets the cache misses
    /// overlap.
    #[inline]
    pub fn preload(&self, states: impl Iterator<Item = StateId>) {
        for words in states.map(|state| self.get(state)) {
            let last = words.len() - 1;
            std::hint::black_box(
                words[0] ^ words[last.min(16)] ^ words[last.min(32)] ^ words[last],
            );
        }
    }

    /// Has all threads touch the memory for `more` words, if they are many. Otherwise the one thread that inserts states would
    /// take all the page faults, which cost more than computing large beliefs does.
    pub fn make_room(&mut self, more: usize) {
        let size = self.words.len();
        if more >= 2 * TOUCHED_WORDS && size / self.len() > LONG_STATE {
            self.words.par_extend(rayon::iter::repeat_n(0, more).with_min_len(TOUCHED_WORDS));
            self.words.truncate(size);
        }
    }

    /// Adds a state that is not there yet.
    #[inline]
    pub fn insert(&mut self, hash: u32, words: &[u32]) -> StateId {
        let state = StateId(narrow(self.len()));
        self.words.extend_from_slice(words);
        self.starts.push(self.words.len());
        self.index.insert_unique(spread(hash), Entry { state, hash }, |entry| spread(entry.hash));
        state
    }

    /// The bytes that the hash table will allocate at once if `more` states are added.
    pub fn growth(&self, more: usize) -> u64 {
        if self.index.len() + more > self.index.capacity() {
            2 * self.index.allocation_size() as u64
        } else {
            0
        }
    }
}

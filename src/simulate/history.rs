//! A list that only grows, and that is cloned in constant time.

use std::sync::Arc;

/// The items in a part that clones share.
const CHUNK: usize = 256;

pub(crate) struct History<T> {
    /// All items before the `recent` ones.
    earlier: Option<Arc<Self>>,
    skipped: usize,
    recent: Vec<T>,
}

impl<T> Default for History<T> {
    fn default() -> Self {
        Self { earlier: None, skipped: 0, recent: Vec::new() }
    }
}

impl<T: Clone> Clone for History<T> {
    fn clone(&self) -> Self {
        Self { earlier: self.earlier.clone(), skipped: self.skipped, recent: self.recent.clone() }
    }

    /// Unlike the derived one, this keeps its buffer.
    fn clone_from(&mut self, other: &Self) {
        (self.earlier, self.skipped) = (other.earlier.clone(), other.skipped);
        self.recent.clone_from(&other.recent);
    }
}

impl<T: Clone> History<T> {
    pub fn len(&self) -> usize {
        self.skipped + self.recent.len()
    }

    #[inline(always)]
    pub fn push(&mut self, item: T) {
        if self.recent.len() == CHUNK {
            self.share();
        }
        self.recent.push(item);
    }

    #[cold]
    fn share(&mut self) {
        let full = std::mem::take(self);
        (self.skipped, self.earlier) = (full.len(), Some(Arc::new(full)));
    }

    #[inline]
    pub fn clear(&mut self) {
        (self.earlier, self.skipped) = (None, 0);
        self.recent.clear();
    }

    /// The parts, the latest first.
    fn parts(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |it| it.earlier.as_deref())
    }

    /// The items from position `start` on.
    pub fn since(&self, start: usize) -> Vec<T> {
        let parts: Vec<_> = self.parts().take_while(|it| it.len() > start).collect();
        let items =
            parts.iter().rev().flat_map(|it| &it.recent[start.saturating_sub(it.skipped)..]);
        items.cloned().collect()
    }
}

impl<T: Clone + PartialEq> PartialEq for History<T> {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len()
            && self.parts().zip(other.parts()).all(|(a, b)| a.recent == b.recent)
    }
}

/// The default would recurse as deep as the list is long.
impl<T> Drop for History<T> {
    fn drop(&mut self) {
        while let Some(mut part) = self.earlier.take().and_then(Arc::into_inner) {
            self.earlier = part.earlier.take();
        }
    }
}

#[test]
fn a_clone_keeps_its_items() {
    let (mut all, mut half) = (History::default(), History::default());
    for item in 0..1_000 {
        all.push(item);
        half = if item == 599 { all.clone() } else { half };
    }
    assert_eq!(
        (all.since(250), half.since(512)),
        (Vec::from_iter(250..1_000), Vec::from_iter(512..600))
    );
    assert!(all != half && half == half.clone());
}

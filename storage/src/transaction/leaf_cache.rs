//! In a cluster, the leaves that a statement has just read, since reading one again would take a round trip.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::ids::BranchId;
use crate::limits::MAX_CACHED_LEAVES;
use crate::page::Page;

#[derive(Default)]
pub(super) struct LeafCache(VecDeque<Held>);

struct Held {
    branch: BranchId,
    leaf: Arc<Page>,
    quality: Quality,
}

#[derive(Clone, Copy)]
pub(super) struct Quality {
    /// It was true at the same instant as the read set.
    pub is_consistent: bool,
    /// It was read after the last lock was granted, so it shows the latest of what is locked.
    pub follows_locks: bool,
}

impl LeafCache {
    pub fn find(&self, branch: BranchId, key: &[u8], needed: Quality) -> Option<Arc<Page>> {
        let suffices =
            |own: Quality| own.is_consistent >= needed.is_consistent && own.follows_locks >= needed.follows_locks;
        let found = self
            .0
            .iter()
            .find(|held| held.branch == branch && suffices(held.quality) && held.leaf.fences.contains(key));
        found.map(|held| held.leaf.clone())
    }

    pub fn keep(&mut self, branch: BranchId, leaf: &Arc<Page>, is_consistent: bool) {
        self.0.truncate(MAX_CACHED_LEAVES - 1);
        self.0.push_front(Held { branch, leaf: leaf.clone(), quality: Quality { is_consistent, follows_locks: true } });
    }

    /// How many of the latest leaves lead up to the key, one after another.
    pub fn run_before(&self, branch: BranchId, key: &[u8]) -> usize {
        let mut next = key;
        let mut run = 0;
        for held in &self.0 {
            if held.branch != branch || held.leaf.fences.end.as_deref() != Some(next) {
                break;
            }
            (next, run) = (&held.leaf.fences.start, run + 1);
        }
        run
    }

    pub fn note_lock(&mut self) {
        self.0.iter_mut().for_each(|held| held.quality.follows_locks = false);
    }

    #[inline]
    pub fn clear(&mut self) {
        if !self.0.is_empty() {
            self.0.clear();
        }
    }
}

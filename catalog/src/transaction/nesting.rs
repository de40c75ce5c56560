//! Statements that run within another, in a function or a trigger.
//!
//! The outer statement's scans must not see what those write, and a transaction keeps only the latest write to each
//! key. So before a nested statement first changes a key that an outer one may yet read, the old value is copied to
//! that statement's *view*. Nothing is copied for the tables that it does not scan, such as an audit trigger's.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Bound;

use minuet_storage::{BranchId, Direction, Entries, KeyRange, Snapshot, TreeCut, TreeId};
use minuet_types::{Result, bail};

use super::Transaction;
use crate::OrSqlError;

/// Keys, each with its value, or none if it was absent.
type Images = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

#[derive(Default)]
pub(super) struct Views {
    /// Outermost first.
    open: RefCell<Vec<View>>,
    /// How many of them belong to statements that are waiting for a nested one.
    suspended: Cell<usize>,
    /// The one through which reads go.
    pub current: Cell<Option<usize>>,
}

struct View {
    ranges: Vec<(BranchId, KeyRange)>,
    /// What its statement reads in place of the tips.
    snapshots: Vec<Snapshot>,
    before: BTreeMap<BranchId, Images>,
}

/// Dropping it puts back how the enclosing statement reads.
pub struct Nested<'t> {
    transaction: &'t Transaction,
    pinned: Vec<Snapshot>,
    cut: Option<(TreeId, TreeCut)>,
    tracks_pinned_reads: bool,
    suspended: usize,
    current: Option<usize>,
}

impl Drop for Nested<'_> {
    fn drop(&mut self) {
        let Transaction { pinned, cut, tracks_pinned_reads, views, .. } = self.transaction;
        self.transaction.close_view();
        (*pinned.borrow_mut(), *cut.borrow_mut()) = (std::mem::take(&mut self.pinned), self.cut.take());
        tracks_pinned_reads.set(self.tracks_pinned_reads);
        views.suspended.set(self.suspended);
        views.current.set(self.current);
    }
}

impl Transaction {
    /// Begins a statement within the running one. Unless it `sees_all_writes`, it shares that one's view.
    pub fn nest(&self, sees_all_writes: bool) -> Result<Nested<'_>> {
        self.take_gathered_locks()?;
        let views = &self.views;
        Ok(Nested {
            transaction: self,
            pinned: self.pinned.borrow().clone(),
            cut: self.cut.borrow().clone(),
            tracks_pinned_reads: self.tracks_pinned_reads.get(),
            suspended: views.suspended.replace(views.open.borrow().len()),
            current: if sees_all_writes { views.current.take() } else { views.current.get() },
        })
    }

    /// Hides what nested statements write to these ranges from the running one, except [at the tip](Self::at_tip).
    pub fn open_view(&self, ranges: Vec<(BranchId, KeyRange)>) {
        if self.views.current.get().is_none() {
            let snapshots = ranges.iter().filter_map(|(branch, _)| self.pinned(*branch)).collect();
            let mut open = self.views.open.borrow_mut();
            self.views.current.set(Some(open.len()));
            open.push(View { ranges, snapshots, before: BTreeMap::new() });
        }
    }

    /// For the end of a statement.
    #[inline]
    pub fn close_view(&self) {
        let suspended = self.views.suspended.get();
        if self.views.open.borrow().len() > suspended {
            self.views.open.borrow_mut().truncate(suspended);
            self.views.current.set(None);
        }
    }

    /// To be called before the key is written.
    #[inline]
    pub(super) fn preserve(&self, branch: BranchId, key: &[u8]) -> Result<()> {
        if self.views.suspended.get() == 0 { Ok(()) } else { self.copy_to_views(branch, key) }
    }

    fn copy_to_views(&self, branch: BranchId, key: &[u8]) -> Result<()> {
        for view in &mut self.views.open.borrow_mut()[..self.views.suspended.get()] {
            if !view.ranges.iter().any(|(own, range)| *own == branch && range.contains(key)) {
                continue;
            }
            let images = view.before.entry(branch).or_default();
            if !images.contains_key(key) {
                let value = match view.snapshots.iter().find(|snapshot| snapshot.branch() == branch) {
                    Some(snapshot) => self.storage().get_over(snapshot, key),
                    None => self.storage().peek(branch, key),
                };
                images.insert(key.to_vec(), value.sql()?);
            }
        }
        Ok(())
    }

    /// A range is too much to copy, and PostgreSQL too refuses to empty a table that is being read.
    pub(super) fn require_unviewed(&self, branch: BranchId, cleared: &KeyRange) -> Result<()> {
        let is_viewed = |(own, range): &(BranchId, KeyRange)| *own == branch && cleared.intersection(range) == *range;
        if self.views.open.borrow()[..self.views.suspended.get()].iter().flat_map(|view| &view.ranges).any(is_viewed) {
            bail!(OBJECT_IN_USE, "cannot empty or drop a table that is being used by active queries in this session");
        }
        Ok(())
    }

    /// The key's value in the current view, if a nested statement has changed it.
    #[inline]
    pub(super) fn viewed(&self, branch: BranchId, key: &[u8]) -> Option<Option<Vec<u8>>> {
        let current = self.views.current.get()?;
        self.views.open.borrow()[current].before.get(&branch)?.get(key).cloned()
    }

    /// `entries`, which are all that `range` holds now, as the current view has them.
    pub(super) fn as_viewed(
        &self,
        branch: BranchId,
        range: &KeyRange,
        direction: Direction,
        entries: Entries,
    ) -> Entries {
        let open = self.views.open.borrow();
        let images = self.views.current.get().and_then(|current| open[current].before.get(&branch));
        let Some(images) = images.filter(|_| !range.is_empty()) else { return entries };
        let end = range.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let old = images.range::<[u8], _>((Bound::Included(&range.start[..]), end));
        let unchanged = entries.iter().filter(|(key, _)| !images.contains_key(*key));
        let mut merged: Vec<_> =
            old.filter_map(|(key, value)| Some((&key[..], value.as_deref()?))).chain(unchanged).collect();
        merged.sort_by_key(|(key, _)| *key);
        if direction == Direction::Backward {
            merged.reverse();
        }
        Entries::from_rows(&merged)
    }
}

//! The entries that led to a version, the newest first: its branch's, and then those of that branch's ancestors.

use std::collections::VecDeque;

use minuet_storage::{BranchId, Direction, LogEntry, Lsn, SnapshotId, Store};
use minuet_types::{Result, interrupt};

use super::search::partition_point;
use super::{Commit, LogIndex, MAX_BATCH_ENTRIES, Term};
use crate::{CommitId, OrSqlError, Version};

/// It ends at the first gap.
pub struct History<'a> {
    store: &'a Store,
    /// The branch being read, and the position that is left to read up to.
    unread: Option<(BranchId, Lsn)>,
    /// The next entries of that branch.
    batch: VecDeque<LogEntry>,
    /// It starts small, since the last commit is often all that is wanted.
    batch_entries: usize,
}

impl<'a> History<'a> {
    pub fn of(store: &'a Store, version: &Version) -> Result<History<'a>> {
        let end = match version {
            Version::Branch(_) => Lsn(u64::MAX),
            Version::Snapshot(snapshot) => end_of(store, snapshot.branch(), snapshot.id())?,
        };
        Ok(History { store, unread: Some((version.line(), end)), batch: VecDeque::new(), batch_entries: 1 })
    }

    /// None if the log no longer has any.
    pub fn last_commit(store: &Store, version: &Version) -> Result<Option<CommitId>> {
        History::of(store, version)?.peek()?.map(|(_, entry)| Ok(Commit::read(entry)?.0.id)).transpose()
    }

    pub fn peek(&mut self) -> Result<Option<(BranchId, &LogEntry)>> {
        while self.batch.is_empty() && self.unread.is_some() {
            self.read_batch()?;
        }
        Ok(self.unread.map(|(branch, _)| branch).zip(self.batch.front()))
    }

    pub fn take(&mut self) -> Result<Option<(BranchId, LogEntry)>> {
        self.unread = self.peek()?.map(|(branch, entry)| (branch, entry.position));
        Ok(self.unread.map(|(branch, _)| branch).zip(self.batch.pop_front()))
    }

    /// Like [`Self::take`], but it may skip the entries that have none of the terms.
    pub fn take_about(&mut self, index: &LogIndex, terms: &[Term]) -> Result<Option<(BranchId, LogEntry)>> {
        self.batch.clear();
        while let Some((branch, end)) = self.unread.filter(|_| self.batch.is_empty()) {
            (self.unread, self.batch_entries) = (Some((branch, index.skip_back(self.store, branch, terms, end)?)), 2);
            self.read_batch()?;
        }
        self.take()
    }

    /// At the start of a branch's log it moves on to the parent, and leaves the batch empty.
    fn read_batch(&mut self) -> Result<()> {
        let (Some((branch, end)), store) = (self.unread, self.store) else { return Ok(()) };
        interrupt::poll()?;
        self.batch = store.change_log(branch, Lsn(0)..end, Direction::Backward, self.batch_entries).sql()?.into();
        self.batch_entries = (self.batch_entries * 2).min(MAX_BATCH_ENTRIES);
        if self.batch.is_empty() {
            let has_gap = store.is_change_log_trimmed(branch).sql()?;
            let origin = store.branch_by_id(branch).filter(|_| !has_gap).and_then(|info| info.parent.zip(info.origin));
            self.unread =
                origin.map(|(parent, origin)| end_of(store, parent, origin).map(|end| (parent, end))).transpose()?;
        }
        Ok(())
    }
}

/// The position after the last entry that the snapshot includes.
fn end_of(store: &Store, branch: BranchId, snapshot: SnapshotId) -> Result<Lsn> {
    partition_point(store, branch, |entry| entry.version <= snapshot)
}

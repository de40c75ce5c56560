//! What each commit has changed, in SQL's terms. Storage keeps the [entries](minuet_storage::LogEntry) and their order.
//!
//! ```text
//! journal   gathers a transaction's changes
//! entry     the format of one commit's
//! search    finds one commit by its id
//! History   reads the commits that led to a version
//! ```

mod entry;
mod journal;
mod search;

use minuet_storage::{BranchId, Direction, LogEntry, Lsn, SnapshotId, Store};
use minuet_types::{Result, interrupt};

pub use self::entry::{Commit, CommitKind, DefinitionChange, RowChange};
pub(crate) use self::journal::Mark;
pub use self::journal::{Author, Journal, MAX_LOGGED_ROW_BYTES};
pub use self::search::find_commit;
use crate::{CommitId, OrSqlError, Version};

/// The first batch is small, since the last commit is often all that is wanted.
const MAX_BATCH_ENTRIES: usize = 256;

/// The entries that led to a version, the newest first: its branch's, and then those of that branch's ancestors. It
/// ends at the first gap.
pub struct History<'a> {
    store: &'a Store,
    /// The branch being read, its last version that counts, and the position that is read up to.
    next: Option<(BranchId, SnapshotId, Lsn)>,
    batch: std::vec::IntoIter<(BranchId, LogEntry)>,
    batch_entries: usize,
}

impl<'a> History<'a> {
    pub fn of(store: &'a Store, version: &Version) -> History<'a> {
        let (branch, last) = match version {
            Version::Branch(branch) => (*branch, SnapshotId(u64::MAX)),
            Version::Snapshot(snapshot) => (snapshot.branch(), snapshot.id()),
        };
        History { store, next: Some((branch, last, Lsn(u64::MAX))), batch: Vec::new().into_iter(), batch_entries: 1 }
    }

    /// None if the log no longer has any.
    pub fn last_commit(store: &Store, version: &Version) -> Result<Option<CommitId>> {
        let last = History::of(store, version).next().transpose()?;
        last.map(|(_, entry)| Ok(Commit::read(&entry)?.0.id)).transpose()
    }

    fn read_batch(&mut self, (branch, last, end): (BranchId, SnapshotId, Lsn)) -> Result<()> {
        interrupt::poll()?;
        let entries = self.store.change_log(branch, Lsn(0)..end, Direction::Backward, self.batch_entries).sql()?;
        self.batch_entries = (self.batch_entries * 2).min(MAX_BATCH_ENTRIES);
        self.next = match entries.last() {
            Some(oldest) => Some((branch, last, oldest.position)),
            None if self.store.is_change_log_trimmed(branch).sql()? => None,
            None => {
                let origin = self.store.branch_by_id(branch).and_then(|info| info.parent.zip(info.origin));
                origin.map(|(parent, origin)| (parent, origin, Lsn(u64::MAX)))
            }
        };
        let included = entries.into_iter().filter(|entry| entry.version <= last);
        self.batch = included.map(|entry| (branch, entry)).collect::<Vec<_>>().into_iter();
        Ok(())
    }
}

impl Iterator for History<'_> {
    type Item = Result<(BranchId, LogEntry)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(entry) = self.batch.next() {
                return Some(Ok(entry));
            }
            let next = self.next.take()?;
            if let Err(error) = self.read_batch(next) {
                return Some(Err(error));
            }
        }
    }
}

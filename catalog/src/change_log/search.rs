//! Finding a commit by its id, which starts with its time.

use minuet_storage::{BranchId, Direction, LogEntry, Lsn, Store};
use minuet_types::{Result, interrupt};

use super::{Commit, MAX_BATCH_ENTRIES};
use crate::{CommitId, OrSqlError};

/// In the own log of one of the branches. Times are only nearly in order, so it looks outward from where the commit's
/// time would be, in all logs by turns. Only an id that is in none of them makes it read them all.
pub fn find_commit(store: &Store, branches: &[BranchId], id: CommitId) -> Result<Option<(BranchId, LogEntry)>> {
    let mut unread = Vec::new();
    for &branch in branches {
        let middle = partition_point(store, branch, |entry| entry.time < id.time())?;
        unread.push((branch, middle..Lsn(u64::MAX), Direction::Forward));
        unread.push((branch, Lsn(0)..middle, Direction::Backward));
    }
    let mut batch = 4;
    while !unread.is_empty() {
        for (branch, positions, direction) in std::mem::take(&mut unread) {
            interrupt::poll()?;
            let mut last = None;
            for entry in store.change_log(branch, positions.clone(), direction, batch).sql()? {
                if Commit::read(&entry)?.0.id == id {
                    return Ok(Some((branch, entry)));
                }
                last = Some(entry.position);
            }
            unread.extend(last.map(|last| match direction {
                Direction::Forward => (branch, Lsn(last.0 + 1)..positions.end, direction),
                Direction::Backward => (branch, positions.start..last, direction),
            }));
        }
        batch = (batch * 2).min(MAX_BATCH_ENTRIES);
    }
    Ok(None)
}

/// The position after the entries that come first, for which the test holds.
pub(super) fn partition_point(store: &Store, branch: BranchId, is_early: impl Fn(&LogEntry) -> bool) -> Result<Lsn> {
    let first = |from: u64, direction| store.change_log(branch, Lsn(from)..Lsn(u64::MAX), direction, 1).sql();
    let (mut low, mut high) = match first(0, Direction::Backward)?.pop() {
        Some(last) if is_early(&last) => return Ok(Lsn(last.position.0 + 1)),
        last => (0, last.map_or(0, |last| last.position.0)),
    };
    while low < high {
        let middle = low.midpoint(high);
        match first(middle, Direction::Forward)?.pop() {
            Some(entry) if is_early(&entry) => low = entry.position.0 + 1,
            _ => high = middle,
        }
    }
    Ok(Lsn(low))
}

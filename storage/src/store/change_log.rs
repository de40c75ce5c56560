//! Starting and reading the change log.

use std::ops::Range;

use super::Store;
use crate::error::Result;
use crate::ids::{BranchId, Lsn};
use crate::range::Direction;
use crate::versions::{CHANGE_LOG_TREE, LogEntry};

impl Store {
    /// From now on, and after a restart, keeps the entries that transactions [log](crate::Transaction::log), for as
    /// long as the [retention](Self::set_retention) allows. They are in a tree named `/changes`. A cluster keeps none.
    pub fn start_change_log(&self) -> Result<()> {
        if !self.is_clustered() {
            self.parts.snapshots.catalog.change_log.set_home(self.ensure_tree(CHANGE_LOG_TREE)?.main);
        }
        Ok(())
    }

    pub fn keeps_change_log(&self) -> bool {
        self.parts.snapshots.keeps_change_log()
    }

    /// The branches that are known to have a log, each with a number that rises shortly before it gains an entry.
    pub fn change_log_growth(&self) -> Vec<(BranchId, u64)> {
        self.parts.snapshots.catalog.change_log.ends()
    }

    /// Whether the branch's log has lost its oldest entries, so that there is a gap between it and its parent's.
    pub fn is_change_log_trimmed(&self, branch: BranchId) -> Result<bool> {
        self.parts.snapshots.catalog.change_log.is_trimmed(branch)
    }

    /// The first `limit` of a branch's entries at these positions, in the order of the scan. They are durable.
    pub fn change_log(
        &self,
        branch: BranchId,
        positions: Range<Lsn>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<LogEntry>> {
        self.parts.snapshots.catalog.change_log.read(branch, positions, direction, limit)
    }
}

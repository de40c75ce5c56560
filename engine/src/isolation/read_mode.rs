//! Choosing how a statement reads. `docs/architecture.md` has the same choice as a table.

use minuet_planner::Route;

/// After this many conflicts a statement reads on a snapshot, unless it is a write that must be serializable.
const CONFLICTS_BEFORE_SNAPSHOT: usize = 2;
/// After this many such a write keeps other writers out of the tables that it reads.
pub(crate) const CONFLICTS_BEFORE_TABLE_LOCKS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReadMode {
    /// The one snapshot of a block that has only read.
    TransactionSnapshot,
    /// A snapshot of its own, for a query. Its rows need no validation.
    StatementSnapshot,
    /// The latest data, validated when the statement ends.
    Tip,
    /// A new snapshot under the transaction's own writes, for a statement that writes.
    SnapshotForWrite,
}

/// What the choice depends on.
#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    pub route: Route,
    /// Whether the statement changes or locks rows.
    pub writes: bool,
    pub is_autocommit: bool,
    pub is_read_committed: bool,
    /// Whether an earlier statement of the transaction has written, or has read the latest data.
    pub has_left_snapshot: bool,
    /// Whether a snapshot was pinned for it at its Bind.
    pub has_portal_snapshot: bool,
    /// How many attempts before this one met a conflict.
    pub conflicts: usize,
}

impl Circumstances {
    pub fn read_mode(self) -> ReadMode {
        match (self.writes, self.route) {
            (false, _) if self.must_repeat_reads() && !self.has_left_snapshot => ReadMode::TransactionSnapshot,
            (false, Route::Transaction) if !self.has_portal_snapshot && !self.is_contended() => ReadMode::Tip,
            (false, _) => ReadMode::StatementSnapshot,
            (true, Route::BulkTransaction) => ReadMode::SnapshotForWrite,
            (true, _) if self.is_read_committed && self.is_contended() => ReadMode::SnapshotForWrite,
            (true, _) => ReadMode::Tip,
        }
    }

    /// Whether later statements rely on what this one reads.
    pub fn must_repeat_reads(self) -> bool {
        !self.is_autocommit && !self.is_read_committed
    }

    pub fn is_contended(self) -> bool {
        self.conflicts >= CONFLICTS_BEFORE_SNAPSHOT
    }

    /// Whether it keeps other writers out of the tables that it reads, so that they cannot starve it.
    pub fn locks_tables(self) -> bool {
        self.writes && !self.is_read_committed && self.conflicts >= CONFLICTS_BEFORE_TABLE_LOCKS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOOKUP: Circumstances = Circumstances {
        route: Route::Transaction,
        writes: false,
        is_autocommit: true,
        is_read_committed: false,
        has_left_snapshot: false,
        has_portal_snapshot: false,
        conflicts: 0,
    };

    #[test]
    fn a_query_moves_to_a_snapshot_when_it_is_large_or_keeps_conflicting() {
        assert_eq!(LOOKUP.read_mode(), ReadMode::Tip);
        assert_eq!(Circumstances { route: Route::SnapshotScan, ..LOOKUP }.read_mode(), ReadMode::StatementSnapshot);
        assert_eq!(Circumstances { conflicts: 2, ..LOOKUP }.read_mode(), ReadMode::StatementSnapshot);
    }

    #[test]
    fn only_a_serializable_block_that_has_not_written_keeps_one_snapshot() {
        let in_block = Circumstances { is_autocommit: false, ..LOOKUP };
        assert_eq!(in_block.read_mode(), ReadMode::TransactionSnapshot);
        assert_eq!(Circumstances { has_left_snapshot: true, ..in_block }.read_mode(), ReadMode::Tip);
        assert_eq!(Circumstances { is_read_committed: true, ..in_block }.read_mode(), ReadMode::Tip);
    }

    #[test]
    fn a_starved_write_locks_its_tables_unless_read_committed_lets_it_use_a_snapshot() {
        let starved = Circumstances { writes: true, conflicts: 4, ..LOOKUP };
        assert_eq!((starved.read_mode(), starved.locks_tables()), (ReadMode::Tip, true));
        let relaxed = Circumstances { is_read_committed: true, ..starved };
        assert_eq!((relaxed.read_mode(), relaxed.locks_tables()), (ReadMode::SnapshotForWrite, false));
    }
}

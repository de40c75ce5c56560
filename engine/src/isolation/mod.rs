//! The transaction layer: which version of the data each statement reads, and whether what it read has held.
//!
//! ```text
//! Isolation   what a transaction has relied on so far
//! Attempt     one try at one statement, which ends done, to be tried again, or failed; those of functions are nested
//! Access      what the statement will do, as far as isolation cares
//! ReadMode    the choice between the tip and a snapshot
//! ```
//!
//! It knows nothing of sessions. A statement is a function of an [`Attempt`], and may be called again with a new one.

mod access;
mod attempt;
mod lost_key;
mod read_mode;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use minuet_catalog::{OrSqlError, Savepoint, Transaction};
use minuet_storage::{BranchId, KeyRange, Lsn, Snapshot, TreeCut, TreeId};
use minuet_types::Result;

pub(crate) use self::access::{Access, command_of};
pub(crate) use self::attempt::{Attempt, MAX_CONFLICTS, Outcome, is_conflict};
pub(crate) use self::lost_key::{as_read_committed, name_lost_key};
pub(crate) use self::read_mode::CONFLICTS_BEFORE_TABLE_LOCKS;

#[derive(Default)]
pub(crate) struct Isolation {
    phase: Cell<Phase>,
    /// Whether it has read anything that its locks do not keep from changing.
    has_open_reads: Cell<bool>,
    /// Whether the next statement is a portal's, and is to read the snapshot that was pinned at its Bind.
    has_portal_snapshot: Cell<bool>,
    /// How many statements have read another moment than that of the one before.
    moves: Cell<u64>,
    /// Whether a suspended query has read an earlier moment than the transaction has reached.
    has_late_reads: Cell<bool>,
    /// Other sessions can import these until it ends.
    exported: RefCell<Vec<Arc<TreeCut>>>,
}

/// The moment that a suspended query reads, among those of its transaction.
#[derive(Clone, Copy)]
pub(crate) struct Moment(u64);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Unused,
    /// It has only read, all from one snapshot, so it cannot fail.
    Pinned,
    /// It reads the latest data, and each statement checks that earlier reads still hold.
    Live,
}

/// What the session asks of one attempt.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub is_read_committed: bool,
    pub is_read_only: bool,
    /// Whether the statement is the whole transaction.
    pub is_autocommit: bool,
    /// How many attempts before this one met a conflict.
    pub conflicts: usize,
    /// Whether one of those wrote, which a query that calls a function cannot tell beforehand.
    pub has_written: bool,
    pub max_staleness: Duration,
    /// A stale read must still include this.
    pub last_commit: Lsn,
    /// When the statement came. In a cluster it must see the definitions of that moment, or later ones.
    pub arrived: Lsn,
    pub database: TreeId,
    /// The branch of the session's temporary tables.
    pub temporary: Option<BranchId>,
}

impl Isolation {
    /// Whether the transaction has neither read nor written a table.
    pub fn is_unused(&self) -> bool {
        self.phase.get() == Phase::Unused
    }

    /// Lets go of a snapshot that was pinned for a portal alone.
    pub fn drop_portal_snapshot(&self, transaction: &Transaction) {
        if self.has_portal_snapshot.take() && self.phase.get() != Phase::Pinned {
            transaction.unpin();
        }
    }

    /// ROLLBACK TO. What was read since the savepoint is no longer locked, but the client may have acted on it.
    pub fn roll_back_to(&self, transaction: &Transaction, savepoint: Savepoint, is_read_committed: bool) {
        transaction.rollback_to(savepoint);
        if is_read_committed {
            transaction.storage().forget_reads();
        }
        self.has_open_reads.set(true);
    }

    /// Makes what a suspended query has just read part of the transaction's reads.
    pub fn adopt_reads(&self, transaction: &Transaction, moment: Moment, reads: Vec<(Snapshot, KeyRange)>) {
        for (snapshot, range) in reads {
            transaction.storage().note_snapshot_read(&snapshot, range);
            self.has_open_reads.set(true);
            self.has_late_reads.set(self.has_late_reads.get() || moment.0 != self.moves.get());
        }
    }

    /// For a commit without writes, which otherwise validates nothing.
    pub fn check_late_reads(&self, transaction: &Transaction) -> Result<()> {
        if self.has_late_reads.get() { self.check_open_reads(transaction) } else { Ok(()) }
    }

    /// What was read before must be just as true now.
    fn check_open_reads(&self, transaction: &Transaction) -> Result<()> {
        if self.has_open_reads.get() { transaction.storage().validate().sql() } else { Ok(()) }
    }
}

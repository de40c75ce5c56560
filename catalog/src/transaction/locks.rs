//! A transaction's locks on rows and tables.

use std::time::{Duration, Instant};

use minuet_storage::{BranchId, LockMode, Wait};
use minuet_types::{Result, SqlState, error};

use super::Transaction;
use crate::{Oid, OrSqlError, layout};

/// In a cluster, where a lock takes a round trip, a statement asks for so many rows one by one, and then in batches.
const SINGLE_ROW_LOCKS: usize = 16;
const MAX_GATHERED_LOCKS: usize = 4096;
/// When memory has no room for more locks, so many rows of a table are still locked singly.
const SPARE_ROW_LOCKS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockWait {
    Block,
    NoWait,
    /// Only for rows: leave out those that are locked.
    Skip,
}

/// Row locks that are yet to be taken: before the next read at a tip, which may rely on them, or the statement's end.
#[derive(Default)]
pub(super) struct Gathered {
    asked_for: usize,
    pub keys: Vec<(BranchId, Vec<u8>)>,
    /// Whether a key has been found free meanwhile, which must be looked at again.
    pub has_inserted: bool,
}

impl Transaction {
    pub fn set_lock_timeout(&self, timeout: Option<Duration>) {
        self.lock_timeout.set(timeout);
    }

    pub fn lock(&self, branch: BranchId, key: &[u8], mode: LockMode, wait: LockWait) -> Result<()> {
        if self.store.is_clustered() {
            let mut gathered = self.gathered.borrow_mut();
            let is_row = wait == LockWait::Block && mode == LockMode::Exclusive && layout::is_writers_lock(key, mode);
            gathered.asked_for += usize::from(is_row);
            if is_row && gathered.asked_for > SINGLE_ROW_LOCKS && gathered.keys.len() < MAX_GATHERED_LOCKS {
                gathered.keys.push((branch, key.to_vec()));
                return Ok(());
            }
            drop(gathered);
            self.take_gathered_locks()?;
        }
        self.acquire(branch, &[key], mode, wait)
    }

    /// Locks a key of the table, or the whole table if memory has no room for more locks.
    pub fn lock_row(&self, branch: BranchId, table: Oid, key: &[u8], mode: LockMode) -> Result<()> {
        if self.owns_table(branch, table) {
            return Ok(());
        }
        if !self.storage().has_room_for_locks(1) && !self.take_spare_lock((branch, table)) {
            return self.lock_table(branch, table, LockMode::Exclusive, LockWait::Block);
        }
        self.lock(branch, key, mode, LockWait::Block)
    }

    #[cold]
    fn take_spare_lock(&self, table: (BranchId, Oid)) -> bool {
        let mut spares = self.spare_locks.borrow_mut();
        let index = spares.iter().position(|(known, _)| *known == table).unwrap_or_else(|| {
            spares.push((table, 0));
            spares.len() - 1
        });
        spares[index].1 += 1;
        spares[index].1 <= SPARE_ROW_LOCKS
    }

    /// Locks the whole table if memory has no room for so many more locks. Returns whether it did.
    pub fn expect_row_locks(&self, branch: BranchId, table: Oid, count: usize) -> Result<bool> {
        if count <= SPARE_ROW_LOCKS || self.storage().has_room_for_locks(count) {
            return Ok(false);
        }
        self.lock_table(branch, table, LockMode::Exclusive, LockWait::Block)?;
        // If the rows have changed meanwhile, the next attempt can start at once.
        self.storage().validate().sql().map(|()| true)
    }

    #[inline]
    pub(super) fn take_gathered_locks(&self) -> Result<()> {
        if self.gathered.borrow().keys.is_empty() {
            return Ok(());
        }
        let mut gathered = self.gathered.borrow_mut();
        let (keys, has_inserted) = (std::mem::take(&mut gathered.keys), std::mem::take(&mut gathered.has_inserted));
        for run in keys.chunk_by(|left, right| left.0 == right.0) {
            let keys: Vec<&[u8]> = run.iter().map(|(_, key)| &key[..]).collect();
            self.acquire(run[0].0, &keys, LockMode::Exclusive, LockWait::Block)?;
        }
        if has_inserted { self.storage().validate().sql() } else { Ok(()) }
    }

    /// For the end of each try of a statement. Its locks are all held only after this.
    #[inline]
    pub fn finish_locking<T>(&self, outcome: Result<T>) -> Result<T> {
        if self.gathered.borrow().asked_for == 0 {
            return outcome;
        }
        let outcome = outcome.and_then(|done| self.take_gathered_locks().map(|()| done));
        self.gathered.take();
        outcome
    }

    /// Takes several keys only of rows.
    fn acquire(&self, branch: BranchId, keys: &[&[u8]], mode: LockMode, wait: LockWait) -> Result<()> {
        self.request(wait, |policy| match keys {
            [key] if wait != LockWait::Block || !layout::is_writers_lock(key, mode) => {
                self.storage().lock(branch, key, mode, policy)
            }
            _ => self.storage().lock_unless_waived(branch, keys, mode, policy),
        })
    }

    /// Runs a lock request under the session's lock timeout and cancel requests.
    fn request(&self, wait: LockWait, lock: impl FnOnce(Wait<'_>) -> minuet_storage::Result<()>) -> Result<()> {
        let interrupted = || self.interrupt.check().is_err();
        let deadline = self.lock_timeout.get().map(|timeout| Instant::now() + timeout);
        let policy =
            if wait == LockWait::Block { Wait::Until { deadline, interrupted: &interrupted } } else { Wait::No };
        lock(policy).sql().map_err(|error| match error.state {
            SqlState::QUERY_CANCELED => self.interrupt.check().err().unwrap_or(error),
            SqlState::LOCK_NOT_AVAILABLE if wait == LockWait::Block => {
                error!(LOCK_NOT_AVAILABLE, "canceling statement due to lock timeout")
            }
            _ => error,
        })
    }

    /// See [`minuet_storage::Transaction::set_lone`].
    pub fn set_lone(&self, is_lone: bool) {
        if self.store.is_clustered() {
            self.storage().set_lone(is_lone);
            self.table_locks.borrow_mut().clear();
        }
    }

    /// Writers share a table's lock; DDL holds it alone.
    pub fn lock_table(&self, branch: BranchId, table: Oid, mode: LockMode, wait: LockWait) -> Result<()> {
        if !self.table_locks.borrow().contains(&(branch, table, mode)) {
            self.lock(branch, &layout::definition_key(table), mode, wait)?;
            self.table_locks.borrow_mut().push((branch, table, mode));
        }
        Ok(())
    }

    /// Keeps new writers out of a table. See [`minuet_storage::Transaction::lock_pending`].
    pub fn lock_table_pending(&self, branch: BranchId, table: Oid) -> Result<()> {
        self.take_gathered_locks()?;
        let key = layout::definition_key(table);
        self.request(LockWait::Block, |policy| self.storage().lock_pending(branch, &key, policy))
    }

    /// Whether it has locked no table, and so no row.
    pub fn is_lock_free(&self) -> bool {
        self.table_locks.borrow().is_empty()
    }

    /// Whether no one else can write to the table, which makes row locks needless.
    pub fn owns_table(&self, branch: BranchId, table: Oid) -> bool {
        self.table_locks.borrow().contains(&(branch, table, LockMode::Exclusive))
    }
}

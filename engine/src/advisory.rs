//! Advisory locks. They share the queues and the deadlock detection of row locks, and span a database's branches.

use foldhash::HashMap;
use minuet_catalog::Transaction;
use minuet_storage::LockMode;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct AdvisoryLock {
    pub key: Vec<u8>,
    pub mode: LockMode,
}

/// The locks that outlast transactions: for each, a transaction that does nothing but hold it, and a count.
#[derive(Default)]
pub(crate) struct AdvisoryLocks(pub HashMap<AdvisoryLock, (Transaction, u64)>);

impl AdvisoryLocks {
    /// A proxy that loses its lease loses them.
    pub fn are_intact(&self) -> bool {
        self.0.values().all(|(holder, _)| holder.storage().check_locks().is_ok())
    }

    /// False if it was not held.
    pub fn release(&mut self, lock: &AdvisoryLock) -> bool {
        let Some((_, count)) = self.0.get_mut(lock) else { return false };
        *count -= 1;
        if *count == 0 {
            self.0.remove(lock);
        }
        true
    }
}

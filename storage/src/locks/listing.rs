//! Who holds which lock, and who waits for whom.

use std::time::SystemTime;

use super::{LockKey, LockLevel, LockMode, LockTable, Owner, Party};
use crate::ids::BranchId;

/// A lock that a [party](crate::Transaction::in_party) holds, or has asked for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LockInfo {
    pub branch: BranchId,
    pub key: Vec<u8>,
    pub party: u64,
    /// The same for all the locks of one transaction.
    pub transaction: u64,
    /// None for a [pending](crate::Transaction::lock_pending) lock.
    pub mode: Option<LockMode>,
    /// None once it is granted.
    pub waiting_since: Option<SystemTime>,
}

impl Party {
    fn name(self) -> Option<u64> {
        if let Party::Named(name) = self { Some(name) } else { None }
    }
}

impl LockTable {
    /// The locks that someone waits for, and the others whose keys are of interest.
    pub fn list(&self, is_of_interest: impl Fn(&[u8]) -> bool) -> Vec<LockInfo> {
        let (state, mut all) = (self.0.lock(), Vec::new());
        let chosen = state.locks.iter().filter(|(LockKey(_, key), lock)| !lock.queue.is_empty() || is_of_interest(key));
        for (LockKey(branch, key), lock) in chosen {
            let holders = lock.holders.iter().map(|(owner, level)| (*owner, *level, None));
            let waiters = lock.queue.iter().map(|waiter| (waiter.owner, waiter.mode, Some(waiter.since)));
            all.extend(holders.chain(waiters).filter_map(|(Owner { id, party }, level, waiting_since)| {
                let mode = match level {
                    LockLevel::Shared => Some(LockMode::Shared),
                    LockLevel::Exclusive => Some(LockMode::Exclusive),
                    LockLevel::Pending => None,
                };
                let (branch, key, party) = (*branch, key.to_vec(), party.name()?);
                Some(LockInfo { branch, key, party, transaction: id, mode, waiting_since })
            }));
        }
        all
    }

    /// The parties that hold the lock which this one waits for, or are ahead of it in the queue.
    pub fn blockers_of(&self, party: u64) -> Vec<u64> {
        let state = self.0.lock();
        let mut all: Vec<u64> = state.blockers(Party::Named(party)).filter_map(|each| each.party.name()).collect();
        all.sort_unstable();
        all.dedup();
        all
    }
}

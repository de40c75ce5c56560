//! A transaction's part of the work memory, and what it does when that runs short.

use super::Transaction;
use crate::error::Result;
use crate::limits::{
    EARLY_SPILL_DIVISOR, EXACT_READS_DIVISOR, FILTERS_DIVISOR, FIRST_SPILL_DIVISOR, LOCKS_DIVISOR, SPILL_DIVISOR,
};
use crate::locks::HeldLocks;

impl Transaction {
    /// Locks do not spill. One who is told no should take one lock that stands for many.
    #[doc(hidden)]
    pub fn has_room_for_locks(&self, count: usize) -> bool {
        !self.can_spill() || self.locks.size_bytes() + count * HeldLocks::LOCK_BYTES <= self.share(LOCKS_DIVISOR)
    }

    /// Fails with [`crate::Error::OutOfMemory`] if the transaction has outgrown the pool, and spilling does not help.
    #[inline]
    pub(super) fn reserve(&mut self) -> Result<()> {
        let reserved = self.resize();
        if reserved.is_ok() && self.memory.is_empty() { reserved } else { self.keep_to_share(reserved) }
    }

    #[inline(never)]
    fn keep_to_share(&mut self, reserved: Result<()>) -> Result<()> {
        let allowed = match (&reserved, self.writes.has_spilled()) {
            (Ok(()), false) => self.share(1) - self.share(FIRST_SPILL_DIVISOR),
            (Ok(()), true) => self.share(SPILL_DIVISOR),
            (Err(_), _) => self.share(EARLY_SPILL_DIVISOR),
        };
        if self.writes.bytes + self.reads.size_bytes() <= allowed { reserved } else { self.relieve() }
    }

    #[cold]
    fn relieve(&mut self) -> Result<()> {
        // Without writes there is no commit, so each read must stay exact to keep the next consistent with it.
        if self.can_spill() && self.has_writes() {
            self.spill()?;
            if self.reads.size_bytes() > self.share(EXACT_READS_DIVISOR) {
                self.reads.coarsen(&self.service, self.share(EXACT_READS_DIVISOR) / 2)?;
            }
        }
        self.resize()
    }

    pub(super) fn spill(&mut self) -> Result<()> {
        self.writes.spill(self.share(FILTERS_DIVISOR)).map(|()| self.reads.drop_claims())
    }

    #[inline]
    fn resize(&mut self) -> Result<()> {
        let bytes = self.writes.bytes + self.writes.spill_bytes + self.reads.size_bytes() + self.locks.size_bytes();
        let bytes = bytes + self.leased.as_ref().map_or(0, |leased| leased.size_bytes());
        self.memory.resize(&self.service.proxy.work_memory, bytes)
    }

    /// A store in memory, and a cluster, would hold the pages in memory anyway.
    fn can_spill(&self) -> bool {
        !self.service.proxy.coordinator.log.is_volatile()
    }

    #[inline]
    fn share(&self, divisor: usize) -> usize {
        self.service.proxy.work_memory.limit() / divisor
    }
}

//! Lets DataFusion draw on the pool that transactions and the row executor use. Its sorts and aggregates spill when it
//! is refused.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};

#[derive(Debug)]
pub struct SharedPool {
    pool: minuet_storage::MemoryPool,
    /// How many of the running operators can spill.
    spillers: AtomicUsize,
}

impl SharedPool {
    pub fn new(pool: minuet_storage::MemoryPool) -> SharedPool {
        SharedPool { pool, spillers: AtomicUsize::new(0) }
    }

    /// Once half the pool is gone, an operator that can spill keeps to an equal part of the other half. Or else the
    /// first would starve the rest, and the transactions, which cannot spill.
    fn should_spill(&self, reservation: &MemoryReservation, bytes: usize) -> bool {
        let half = self.pool.limit() / 2;
        reservation.consumer().can_spill()
            && self.pool.used() + bytes > half
            && reservation.size() + bytes > half / self.spillers.load(Relaxed).max(1)
    }
}

impl fmt::Display for SharedPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for SharedPool {
    fn name(&self) -> &str {
        "work memory"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.spillers.fetch_add(consumer.can_spill().into(), Relaxed);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.spillers.fetch_sub(consumer.can_spill().into(), Relaxed);
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.pool.overdraw(bytes);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.pool.give_back(bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        if self.should_spill(reservation, bytes) || self.pool.take(bytes).is_err() {
            let (name, limit) = (reservation.consumer().name(), self.pool.limit() >> 20);
            let detail = format!("{name} needs more of the {limit} MB that transactions and queries share.");
            return Err(DataFusionError::ResourcesExhausted(detail));
        }
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.pool.used()
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.pool.limit())
    }
}

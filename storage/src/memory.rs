//! A bound on the memory that running work may hold together: transactions here, and queries in the layers above.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::{Error, Result};

/// A reservation moves in steps of this size and its first is free, so small work never touches the shared count.
const STEP_BYTES: usize = 64 << 10;

/// A handle that is cheap to clone.
#[derive(Clone, Debug)]
pub struct MemoryPool(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    limit: usize,
    used: AtomicUsize,
}

impl MemoryPool {
    pub fn new(limit: usize) -> MemoryPool {
        MemoryPool(Arc::new(Shared { limit, used: AtomicUsize::new(0) }))
    }

    pub fn limit(&self) -> usize {
        self.0.limit
    }

    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    /// Fails with [`Error::OutOfMemory`], and takes nothing, if there is not that much left.
    pub fn take(&self, bytes: usize) -> Result<()> {
        let grown = |used: usize| used.checked_add(bytes).filter(|used| *used <= self.0.limit);
        self.0.used.fetch_update(Relaxed, Relaxed, grown).map(drop).map_err(|_| Error::OutOfMemory(self.0.limit))
    }

    /// Counts memory that is in use already, even beyond the limit.
    pub fn overdraw(&self, bytes: usize) {
        self.0.used.fetch_add(bytes, Relaxed);
    }

    pub fn give_back(&self, bytes: usize) {
        self.0.used.fetch_sub(bytes, Relaxed);
    }
}

/// One holder's part of a pool. Dropping it gives that back.
#[derive(Debug, Default)]
pub struct Reservation {
    pool: Option<MemoryPool>,
    steps: usize,
}

impl Reservation {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.steps == 0
    }

    /// Grows or shrinks to `bytes`. The pool must be the same each time.
    #[inline]
    pub fn resize(&mut self, pool: &MemoryPool, bytes: usize) -> Result<()> {
        if bytes / STEP_BYTES == self.steps { Ok(()) } else { self.move_to(pool, bytes / STEP_BYTES) }
    }

    #[cold]
    fn move_to(&mut self, pool: &MemoryPool, steps: usize) -> Result<()> {
        let pool = self.pool.get_or_insert_with(|| pool.clone());
        match steps.checked_sub(self.steps) {
            Some(more) => pool.take(more * STEP_BYTES)?,
            None => pool.give_back((self.steps - steps) * STEP_BYTES),
        }
        self.steps = steps;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(pool) = &self.pool {
            pool.give_back(self.steps * STEP_BYTES);
        }
    }
}

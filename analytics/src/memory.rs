//! Lets DataFusion draw on the pool that transactions and the row executor use. Its sorts and aggregates spill when it
//! is refused.

use std::fmt;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};

#[derive(Debug)]
pub struct SharedPool(pub minuet_storage::MemoryPool);

impl fmt::Display for SharedPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for SharedPool {
    fn name(&self) -> &str {
        "work memory"
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.0.overdraw(bytes);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.0.give_back(bytes);
    }

    fn try_grow(&self, _: &MemoryReservation, bytes: usize) -> Result<()> {
        self.0.take(bytes).map_err(|error| DataFusionError::ResourcesExhausted(error.to_string()))
    }

    fn reserved(&self) -> usize {
        self.0.used()
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.0.limit())
    }
}

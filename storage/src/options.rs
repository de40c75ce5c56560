//! Settings of a store.

use std::sync::Arc;
use std::time::SystemTime;

use crate::file_system::{FileSystem, Native};
use crate::limits::MAX_MEMNODES;
use crate::memory::MemoryPool;
use crate::page::Capacity;

/// The share of `page_bytes` that the cache of inner pages may hold.
const CACHE_DIVISOR: usize = 8;
const MIN_SEGMENT_BYTES: u64 = 256;

/// A value outside its range is taken as the nearest one inside.
#[derive(Clone, Debug)]
pub struct Options {
    /// From 1 to 64. Fixed when the store is created.
    pub memnodes: usize,
    /// The size at which a leaf splits; at least 64.
    pub leaf_bytes: usize,
    /// The number of children at which an inner page splits; at least 4.
    pub fanout: usize,
    /// The size of a preallocated log segment; at least 256.
    pub segment_bytes: u64,
    /// A checkpoint starts once this much log has been written since the last.
    pub checkpoint_bytes: u64,
    /// The memory for pages. The rest are read from the checkpoint on demand. A store without files ignores it.
    pub page_bytes: usize,
    /// The memory for transactions' reads, writes and locks.
    pub work_memory: MemoryPool,
    pub file_system: Arc<dyn FileSystem>,
    /// Gives versions their times.
    pub clock: fn() -> SystemTime,
    /// Whether threads tend the log, take checkpoints and collect garbage. Without them the caller does, and the same
    /// calls make the same file operations.
    pub background: bool,
    /// Only to measure what dirty traversals gain (§3): a validation then also covers the inner pages above each read.
    pub validates_paths: bool,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            memnodes: 4,
            leaf_bytes: 8192,
            fanout: 250,
            segment_bytes: 16 << 20,
            checkpoint_bytes: 256 << 20,
            page_bytes: usize::MAX,
            work_memory: MemoryPool::new(usize::MAX),
            file_system: Arc::new(Native),
            clock: SystemTime::now,
            background: true,
            validates_paths: false,
        }
    }
}

impl Options {
    pub(crate) fn capacity(&self) -> Capacity {
        Capacity { leaf_bytes: self.leaf_bytes.max(64), fanout: self.fanout.max(4) }
    }

    pub(crate) fn segment_bytes(&self) -> u64 {
        self.segment_bytes.max(MIN_SEGMENT_BYTES)
    }

    pub(crate) fn cache_bytes(&self) -> usize {
        self.page_bytes / CACHE_DIVISOR
    }

    pub(crate) fn memnode_bytes(&self, memnodes: usize) -> usize {
        (self.page_bytes - self.cache_bytes()) / memnodes
    }

    pub(crate) fn memnode_count(&self) -> usize {
        self.memnodes.clamp(1, MAX_MEMNODES)
    }
}

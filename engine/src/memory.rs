//! How the memory limit is divided. What the shares leave is for connections and the allocator's slack.

use minuet_storage::{MemoryPool, Options};

/// Set aside first, but at most half the limit: for the log, batches on their way through a query, and freed memory
/// that the allocator keeps for a second.
const RESERVE_BYTES: usize = 256 << 20;
/// Scattered updates change several times more bytes of pages than they log. So a server with the memory for those
/// pages lets up to this much log gather between checkpoints, which is what a recovery must then redo.
const MAX_CHECKPOINT_BYTES: u64 = 1 << 30;
const PAGES_PERCENT: usize = 30;
const COLUMN_CACHE_PERCENT: usize = 15;
const LOG_INDEX_PERCENT: usize = 1;
/// One pool for transactions and the queries of both executors, so that any one of them can use it all.
const WORK_PERCENT: usize = 35;

/// In bytes.
#[derive(Clone, Copy)]
pub struct MemoryLimit(pub usize);

impl MemoryLimit {
    pub const NONE: MemoryLimit = MemoryLimit(usize::MAX);

    fn share(self, percent: usize) -> usize {
        (self.0 - RESERVE_BYTES.min(self.0 / 2)) / 100 * percent
    }

    pub(crate) fn store_options(self) -> Options {
        let work_memory = MemoryPool::new(self.share(WORK_PERCENT));
        let (page_bytes, usual) = (self.share(PAGES_PERCENT), Options::default());
        let checkpoint_bytes = (page_bytes as u64 / 4).clamp(usual.checkpoint_bytes, MAX_CHECKPOINT_BYTES);
        Options { page_bytes, checkpoint_bytes, work_memory, ..usual }
    }

    pub(crate) fn log_index_bytes(self) -> usize {
        self.share(LOG_INDEX_PERCENT)
    }

    pub(crate) fn column_cache_bytes(self) -> usize {
        self.share(COLUMN_CACHE_PERCENT)
    }
}

//! What all analytic queries of a process share: threads, memory and the column cache.

use std::sync::{Arc, mpsc};

use datafusion::execution::TaskContext;
use datafusion::execution::config::SessionConfig;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::ExecutionPlan;
use minuet_executor::SpillFile;
use minuet_storage::MemoryPool;
use minuet_types::{Error, Result, interrupt};
use tokio::runtime::Runtime;

use crate::batches::Batches;
use crate::cache::ColumnCache;
use crate::error::OrSqlError;
use crate::memory::SharedPool;
use crate::spill::SpillSpace;

/// Each sort sets aside memory for its merge: DataFusion's default, but at most this share of the pool.
const MERGE_DIVISOR: usize = 32;
/// A merge reads one spilled run for this much of its thread's part of the pool. Unbounded, it would take the others'.
const MERGED_RUN_BYTES: usize = 4 << 20;
/// Expressions and plans can be a thousand levels deep.
const STACK_BYTES: usize = 64 << 20;
/// On a worker, each stage takes one while it waits for the build sides of its joins.
const MAX_BLOCKING_THREADS: usize = 4096;

pub struct QueryRuntime {
    pub tokio: Runtime,
    pub threads: usize,
    pub context: Arc<TaskContext>,
    pub cache: Arc<ColumnCache>,
    pub spill_file: Arc<SpillFile>,
}

impl QueryRuntime {
    pub fn new(work_memory: &MemoryPool, cache_bytes: usize) -> Result<QueryRuntime> {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let tokio = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(threads)
            .max_blocking_threads(MAX_BLOCKING_THREADS)
            .thread_name("analytics")
            .thread_stack_size(STACK_BYTES)
            .on_thread_start(yield_to_transactions)
            .enable_time()
            .build();
        let memory = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(SharedPool::new(work_memory.clone())));
        let spill_file = Arc::<SpillFile>::default();
        let disk = DiskManagerBuilder::default().with_temp_file_factory(Arc::new(SpillSpace(spill_file.clone())));
        let memory = memory.with_disk_manager_builder(
            disk.with_max_spill_merge_fan_in((work_memory.limit() / threads / MERGED_RUN_BYTES).max(2)),
        );
        let mut config = SessionConfig::new();
        let merge_bytes = &mut config.options_mut().execution.sort_spill_reservation_bytes;
        *merge_bytes = (*merge_bytes).min(work_memory.limit() / MERGE_DIVISOR);
        let context =
            Arc::new(TaskContext::default().with_session_config(config).with_runtime(memory.build_arc().sql()?));
        let cache = Arc::new(ColumnCache::new(cache_bytes));
        Ok(QueryRuntime { tokio: tokio.map_err(Error::internal)?, threads, context, cache, spill_file })
    }

    /// Runs work on the runtime's threads. If the statement is interrupted, the work is left to notice that.
    pub fn wait_for<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> Result<T> {
        let (sender, receiver) = mpsc::channel();
        // It fails only if the statement has stopped waiting.
        self.tokio.spawn(async move { _ = sender.send(work.await) });
        interrupt::receive(&receiver)
    }

    pub fn start(&self, plan: Arc<dyn ExecutionPlan>, context: &Arc<TaskContext>) -> Result<Batches<'_>> {
        Batches::start(&self.tokio, plan, context)
    }
}

/// Lowers the calling thread's priority. Only Linux keeps one for each thread.
#[allow(unsafe_code)]
fn yield_to_transactions() {
    // A fifth of a connection's weight. With much less, a few busy writers starve all queries.
    const NICENESS: libc::c_int = 7;
    if cfg!(target_os = "linux") {
        // SAFETY: the call takes a number and touches no memory of ours.
        unsafe { libc::nice(NICENESS) };
    }
}

//! Runs the scans, joins, aggregates and sorts of a plan in DataFusion, over Arrow columns cached by immutable subtree.
//!
//! The plan is Minuet's own, already typed and ordered, and is lowered straight to DataFusion's physical operators.
//! DataFusion moves, hashes and sorts the data; what a value *means* stays with `minuet-types`. An expression has a
//! vector kernel only where that gives PostgreSQL's exact answer, and otherwise is evaluated row by row inside the batch.

mod batches;
mod builder;
mod cache;
mod distributed;
mod expr;
mod form;
mod lower;
mod mark;
mod memory;
mod operators;
mod parts;
mod pieces;
mod profile;
mod scan;
mod sieve;
mod site;

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use batches::Batches;
use cache::ColumnCache;
use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::error::DataFusionError;
use datafusion::execution::TaskContext;
use datafusion::execution::config::SessionConfig;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::ExecutionPlan;
use distributed::Dispatcher;
pub use distributed::{Distribution, Worker};
use lower::{Lowering, Stream};
pub use mark::vectorize;
use memory::SharedPool;
use minuet_cluster::Channels;
use minuet_executor::{Executor, Flow, MORE, Sink, proceed};
use minuet_planner::{Plan, Scope};
use minuet_storage::MemoryPool;
use minuet_types::interrupt::{self, Waiter};
use minuet_types::{Error, Result, error};
use site::Site;
use tokio::runtime::{Builder, Runtime};

/// Each sort sets aside memory for its merge: DataFusion's default, but at most this share of the pool.
const MERGE_DIVISOR: usize = 32;
/// A merge reads one spilled run for this much of its worker's part of the pool. Unbounded, it would take the others'.
const MERGED_RUN_BYTES: usize = 4 << 20;
/// Expressions and plans can be a thousand levels deep.
const STACK_BYTES: usize = 64 << 20;
/// On a worker, each stage takes one while it waits for the build sides of its joins.
const MAX_BLOCKING_THREADS: usize = 4096;
/// After workers have failed a query this often, the proxy fetches the pages and runs it alone.
const TRIES_ON_WORKERS: usize = 2;

pub struct Analytics {
    runtime: Runtime,
    workers: usize,
    context: Arc<TaskContext>,
    cache: Arc<ColumnCache>,
    /// Set in a proxy of a cluster.
    dispatcher: Option<Arc<Dispatcher>>,
}

impl Analytics {
    /// With `channels`, large scans run on the workers of a cluster.
    pub fn new(work_memory: &MemoryPool, cache_bytes: usize, channels: Option<Channels>) -> Result<Analytics> {
        let workers = std::thread::available_parallelism().map_or(1, usize::from);
        let runtime = Builder::new_multi_thread()
            .worker_threads(workers)
            .max_blocking_threads(MAX_BLOCKING_THREADS)
            .thread_name("analytics")
            .thread_stack_size(STACK_BYTES)
            .on_thread_start(yield_to_transactions)
            .enable_time()
            .build();
        let memory = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(SharedPool::new(work_memory.clone())));
        let memory = memory.with_max_spill_merge_fan_in((work_memory.limit() / workers / MERGED_RUN_BYTES).max(2));
        let mut config = SessionConfig::new();
        let merge_bytes = &mut config.options_mut().execution.sort_spill_reservation_bytes;
        *merge_bytes = (*merge_bytes).min(work_memory.limit() / MERGE_DIVISOR);
        let context =
            Arc::new(TaskContext::default().with_session_config(config).with_runtime(memory.build_arc().sql()?));
        let cache = Arc::new(ColumnCache::new(cache_bytes));
        let dispatcher = channels.map(|channels| Arc::new(Dispatcher::new(channels)));
        Ok(Analytics { runtime: runtime.map_err(Error::internal)?, workers, context, cache, dispatcher })
    }

    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        self.cache.stats().into_iter().chain(self.dispatcher.iter().flat_map(|dispatcher| dispatcher.stats())).collect()
    }

    /// Runs a node that [`vectorize`] marked, and gives each row to the sink.
    ///
    /// It starts again if a worker is lost before the first row.
    pub fn run<'a>(
        &self,
        plan: &Plan,
        distribution: Distribution,
        executor: &mut Executor<'a>,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        if let Some(dispatcher) = self.dispatcher.as_ref().filter(|_| distribution != Distribution::Off) {
            for _ in 0..TRIES_ON_WORKERS {
                let mut has_rows = false;
                let outcome = self.run_once(plan, distribution, executor, &mut |row| {
                    has_rows = true;
                    sink(row)
                });
                match outcome {
                    Err(error) if error.retry == Some(minuet_types::RetryReason::WorkerLost) && !has_rows => {
                        tracing::warn!(cause = error.detail, "{error}")
                    }
                    outcome => return outcome,
                }
                dispatcher.retries.fetch_add(1, Relaxed);
            }
        }
        self.run_once(plan, Distribution::Off, executor, sink)
    }

    fn run_once<'a>(
        &self,
        plan: &Plan,
        distribution: Distribution,
        executor: &mut Executor<'a>,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        // Operators still at work on other threads stop when this returns, for whatever reason.
        let waiter = Waiter::for_current_statement();
        let _entered = interrupt::enter(waiter.interrupt());
        let mut lowering = Lowering::new(self, Site::Session(executor), self.context.clone(), distribution);
        let (lowered, watched) = (lowering.root(plan)?, lowering.watched);
        let Some(stream) = lowered else { return executor.run_by_rows(plan, sink) };
        let flow = self.drain(stream, executor, sink);
        executor.profile.iter_mut().for_each(|profile| watched.report(plan, profile));
        flow
    }

    fn drain<'a>(&self, stream: Stream, executor: &mut Executor<'a>, sink: Sink<'_, 'a>) -> Result<Flow> {
        let mut batches = self.start(stream.plan, &self.context)?;
        while let Some(batch) = batches.read()? {
            batch.columns().iter().for_each(warm_text);
            let readers: Vec<_> = stream
                .columns
                .iter()
                .zip(batch.columns())
                .map(|((id, form), array)| (id.0, form.reader(array)))
                .collect();
            for row in 0..batch.num_rows() {
                executor.tick()?;
                for (slot, read) in &readers {
                    executor.slots_mut()[*slot] = read(row)?;
                }
                proceed!(sink(executor));
            }
        }
        MORE
    }

    fn start(&self, plan: Arc<dyn ExecutionPlan>, context: &Arc<TaskContext>) -> Result<Batches<'_>> {
        Batches::start(&self.runtime, plan, context)
    }
}

/// After a join or a sort the strings of a batch lie anywhere. Touching them all at once lets the cache misses overlap.
fn warm_text(array: &ArrayRef) {
    if let Some(text) = array.as_string_view_opt() {
        black_box(text.bytes_iter().filter_map(<[u8]>::first).fold(0, |all, byte| all | byte));
    }
}

/// Carries an error through DataFusion and back with its SQLSTATE.
fn external(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

trait OrSqlError<T> {
    fn sql(self) -> Result<T>;
}

impl<T, E: Into<DataFusionError>> OrSqlError<T> for std::result::Result<T, E> {
    fn sql(self) -> Result<T> {
        self.map_err(|error| match error.into().find_root() {
            DataFusionError::External(cause) if let Some(error) = cause.downcast_ref::<Error>() => error.clone(),
            DataFusionError::ResourcesExhausted(detail) => out_of_memory(detail),
            other => Error::internal(other),
        })
    }
}

fn out_of_memory(detail: &str) -> Error {
    error!(OUT_OF_MEMORY, "out of memory")
        .with_detail(detail)
        .with_hint("Do the work in smaller parts, or raise the server's --memory-limit.")
}

/// Lowers the calling thread's priority. Only Linux keeps one for each thread.
#[allow(unsafe_code)]
fn yield_to_transactions() {
    // Half the weight of a connection.
    const NICENESS: libc::c_int = 3;
    if cfg!(target_os = "linux") {
        // SAFETY: the call takes a number and touches no memory of ours.
        unsafe { libc::nice(NICENESS) };
    }
}

//! Running a marked plan for a session, and handing its rows to the row executor.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::array::{ArrayRef, AsArray};
use minuet_catalog::Table;
use minuet_cluster::Channels;
use minuet_executor::{Executor, Flow, MORE, Sink, proceed};
use minuet_planner::{Plan, Scope};
use minuet_storage::{MemoryPool, Snapshot};
use minuet_types::interrupt::{self, Waiter};
use minuet_types::{Result, RetryReason, SqlState};

use crate::distributed::{Dispatcher, Distribution};
use crate::lower::{Lowering, Stream};
use crate::runtime::QueryRuntime;
use crate::shortage::{NodeId, Shortage};
use crate::warming::warm;

/// After workers have failed a query this often, the proxy fetches the pages and runs it alone.
const TRIES_ON_WORKERS: usize = 2;
/// After so many of a query's nodes have run out of memory, the server is taken to have none left.
const MAX_SHORTAGES: usize = 8;

pub struct Analytics {
    runtime: QueryRuntime,
    /// Set in a proxy of a cluster.
    dispatcher: Option<Arc<Dispatcher>>,
}

impl Analytics {
    /// With `channels`, large scans run on the workers of a cluster.
    pub fn new(work_memory: &MemoryPool, cache_bytes: usize, channels: Option<Channels>) -> Result<Analytics> {
        let dispatcher = channels.map(|channels| Arc::new(Dispatcher::new(channels)));
        Ok(Analytics { runtime: QueryRuntime::new(work_memory, cache_bytes)?, dispatcher })
    }

    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        self.runtime
            .cache
            .stats()
            .into_iter()
            .chain(self.dispatcher.iter().flat_map(|dispatcher| dispatcher.stats()))
            .collect()
    }

    /// Starts to decode a table into the column cache, in the background.
    pub fn warm(&self, table: Arc<Table>, snapshot: Snapshot) {
        let cache = self.runtime.cache.clone();
        // A query that needs the same rows will report a failure.
        self.runtime.tokio.spawn_blocking(move || _ = warm(&cache, &table, &snapshot));
    }

    /// Runs a node that [`vectorize`](crate::vectorize) marked, and gives each row to the sink.
    ///
    /// Before the first row, it starts again if a worker is lost or a node runs out of memory.
    pub fn run<'a>(
        &self,
        plan: &Plan,
        mut distribution: Distribution,
        executor: &mut Executor<'a>,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let (mut by_rows, mut lost_workers) = (Vec::new(), 0);
        loop {
            if self.dispatcher.is_none() || lost_workers == TRIES_ON_WORKERS {
                distribution = Distribution::Off;
            }
            let (shortage, mut has_rows) = (Shortage::default(), false);
            let outcome = self.run_once(plan, distribution, (&by_rows, &shortage), executor, &mut |row| {
                has_rows = true;
                sink(row)
            });
            let error = match outcome {
                Err(error) if !has_rows => error,
                outcome => return outcome,
            };
            match (&self.dispatcher, shortage.node()) {
                (Some(dispatcher), _)
                    if error.retry == Some(RetryReason::WorkerLost) && distribution != Distribution::Off =>
                {
                    tracing::warn!(cause = error.detail, "{error}");
                    dispatcher.retries.fetch_add(1, Relaxed);
                    lost_workers += 1;
                }
                (_, Some(node)) if error.state == SqlState::OUT_OF_MEMORY && by_rows.len() < MAX_SHORTAGES => {
                    shortage.wait_for_operators()?;
                    by_rows.push(node);
                }
                _ => return Err(error),
            }
        }
    }

    fn run_once<'a>(
        &self,
        plan: &Plan,
        distribution: Distribution,
        (by_rows, shortage): (&[NodeId], &Shortage),
        executor: &mut Executor<'a>,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        // Operators still at work on other threads stop when this returns, for whatever reason.
        let waiter = Waiter::for_current_statement();
        let _entered = interrupt::enter(waiter.interrupt());
        let mut lowering = Lowering::in_session(&self.runtime, executor, self.dispatcher.as_ref(), distribution)
            .short_of_memory(by_rows, shortage);
        let (lowered, metrics) = (lowering.root(plan)?, lowering.metrics);
        let Some(stream) = lowered else {
            executor.profile.iter_mut().for_each(|profile| profile.add_fallback(plan));
            return executor.run_by_rows(plan, sink);
        };
        let flow = self.drain(stream, executor, sink);
        metrics.count_scans(executor);
        if flow.is_ok() {
            executor.profile.iter_mut().for_each(|profile| metrics.report(plan, profile));
        }
        flow
    }

    fn drain<'a>(&self, stream: Stream, executor: &mut Executor<'a>, sink: Sink<'_, 'a>) -> Result<Flow> {
        let mut batches = self.runtime.start(stream.plan, &self.runtime.context)?;
        while let Some(batch) = batches.read()? {
            batch.columns().iter().for_each(warm_text);
            let readers: Vec<_> = stream
                .columns
                .iter()
                .zip(batch.columns())
                .map(|((id, format), array)| (id.0, format.reader(array)))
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
}

/// After a join or a sort the strings of a batch lie anywhere. Touching them all at once lets the cache misses overlap.
fn warm_text(array: &ArrayRef) {
    if let Some(text) = array.as_string_view_opt() {
        black_box(text.bytes_iter().filter_map(<[u8]>::first).fold(0, |all, byte| all | byte));
    }
}

//! The operator that gives a function all the rows of some keys at once.

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use minuet_types::{Result, bail, interrupt};

use crate::error::{OrSqlError, external};
use crate::operators::{Boundary, Bucket, Buckets, Divider, spawned, streaming};
use crate::rows::{copied, in_pieces};

/// A bucket is held as it came, joined, and sorted.
const COPIES: usize = 3;
/// What sorting a row takes, and its frame and results.
const ROW_BYTES: usize = 96;
/// The buckets that are being worked on may take this share of the pool together.
const MEMORY_DIVISOR: usize = 3;

type Work = dyn Fn(&RecordBatch) -> Result<RecordBatch> + Send + Sync;

/// `work` gets each bucket's rows in their order of arrival. If there are none at all, it gets one empty batch.
pub fn bucketed(
    input: Arc<dyn ExecutionPlan>,
    divider: Divider,
    schema: SchemaRef,
    (threads, memory_limit): (usize, usize),
    work: impl Fn(&RecordBatch) -> Result<RecordBatch> + Send + Sync + 'static,
) -> Result<Arc<dyn ExecutionPlan>> {
    let (partitions, input) = (if divider.keys.is_empty() { 1 } else { threads }, Boundary::over(input));
    let max_bytes = memory_limit / MEMORY_DIVISOR / partitions;
    let job = Arc::new(Job { input, divider, max_bytes, work: Box::new(work) });
    streaming(Bucketed { job, schema, filling: OnceLock::new() }, partitions)
}

struct Bucketed {
    job: Arc<Job>,
    schema: SchemaRef,
    filling: OnceLock<Shared<BoxFuture<'static, Result<Arc<Buckets>>>>>,
}

struct Job {
    input: Arc<dyn ExecutionPlan>,
    divider: Divider,
    /// A bucket that would take more is divided again.
    max_bytes: usize,
    work: Box<Work>,
}

/// One partition's way through the buckets.
struct Reader {
    job: Arc<Job>,
    context: Arc<TaskContext>,
    /// Those that all partitions share, and then the divisions of one that was too large. Each has that one's rows.
    levels: Vec<(Arc<Buckets>, usize)>,
}

impl Job {
    async fn fill(self: Arc<Self>, context: Arc<TaskContext>) -> Result<Arc<Buckets>> {
        let buckets = Arc::new(Buckets::new(&self.divider, &context));
        buckets.fill(&self.input, &context).await.map(|()| buckets)
    }
}

impl Reader {
    /// The result for the next bucket, and the memory that it takes.
    fn next(&mut self) -> Result<Option<(RecordBatch, MemoryReservation)>> {
        let _entered = self.job.divider.interrupt.clone().map(interrupt::enter);
        while let Some((buckets, rows_before)) = self.levels.last() {
            let Some(bucket) = buckets.take().filter(|bucket| bucket.rows > 0 || bucket.level == 0) else {
                self.levels.pop();
                continue;
            };
            let bytes = COPIES * bucket.bytes + ROW_BYTES * bucket.rows;
            let can_divide = !self.job.divider.keys.is_empty() && bucket.can_divide(*rows_before);
            if bytes <= self.job.max_bytes || !can_divide {
                return self.work_on(bucket, bytes).map(Some);
            }
            let (rows, finer) = (bucket.rows, Buckets::of(bucket, &self.job.divider, &self.context)?);
            self.levels.push((Arc::new(finer), rows));
        }
        Ok(None)
    }

    fn work_on(&self, bucket: Bucket, bytes: usize) -> Result<(RecordBatch, MemoryReservation)> {
        if u32::try_from(bucket.rows).is_err() {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a window's partition or an ordered group has more than {} rows", u32::MAX);
        }
        let memory =
            MemoryConsumer::new("a window's partition or an ordered group").register(self.context.memory_pool());
        if memory.try_grow(bytes).is_err() {
            self.levels.iter().try_for_each(|(buckets, _)| buckets.spill())?;
            memory.try_grow(bytes).sql()?;
        }
        let rows =
            concat_batches(&self.job.input.schema(), &bucket.into_batches().collect::<Result<Vec<_>>>()?).sql()?;
        let result = (self.job.work)(&rows)?;
        memory.resize(result.get_array_memory_size().min(bytes));
        Ok((result, memory))
    }
}

impl PartitionStream for Bucketed {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let job = self.job.clone();
        let filling = self.filling.get_or_init(|| job.clone().fill(context.clone()).boxed().shared()).clone();
        let results = filling.map(move |filled| {
            let reader = Reader { job, context, levels: vec![(filled?, usize::MAX)] };
            let step = |mut reader: Reader| spawned(async move { Ok(reader.next()?.map(|result| (result, reader))) });
            Result::Ok(stream::try_unfold(reader, step))
        });
        // A slice would be counted as the whole result by each operator above that holds it.
        let batches = stream::once(results).try_flatten().map_ok(|(result, memory)| {
            stream::iter(in_pieces(&result)).map(move |piece| {
                let _counted = &memory;
                copied(&piece)
            })
        });
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches.try_flatten().map_err(external)))
    }
}

impl fmt::Debug for Bucketed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Bucketed").field(&self.job.input).finish()
    }
}

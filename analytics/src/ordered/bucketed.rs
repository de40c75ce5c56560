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
use minuet_types::{Result, interrupt};
use parking_lot::Mutex;

use crate::builder::MAX_ENCODED_BYTES;
use crate::error::{OrSqlError, external, out_of_memory};
use crate::operators::{Boundary, Bucket, Buckets, Divider, spawned, streaming};
use crate::rows::{copied, in_pieces};

/// A bucket is held as it came, joined, and sorted.
const COPIES: usize = 3;
/// What sorting a row takes, and its frame and results.
const ROW_BYTES: usize = 96;
/// The buckets that are being worked on may take this share of the pool together.
const MEMORY_DIVISOR: usize = 3;
/// The rows of one key may take this share. More go to the row executor.
const ONE_KEY_DIVISOR: usize = 2;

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
    let max_bytes = (memory_limit / MEMORY_DIVISOR / partitions).min(MAX_ENCODED_BYTES);
    let job = Arc::new(Job {
        input,
        divider,
        max_bytes,
        max_key_bytes: memory_limit / ONE_KEY_DIVISOR,
        work: Box::new(work),
    });
    streaming(Bucketed { job, schema, filling: OnceLock::new() }, partitions)
}

struct Bucketed {
    job: Arc<Job>,
    schema: SchemaRef,
    filling: OnceLock<Shared<BoxFuture<'static, Result<Arc<Filled>>>>>,
}

struct Job {
    input: Arc<dyn ExecutionPlan>,
    divider: Divider,
    /// A bucket that would take more is divided again.
    max_bytes: usize,
    max_key_bytes: usize,
    work: Box<Work>,
}

struct Filled {
    buckets: Arc<Buckets>,
    /// Those that are large and cannot be divided. One partition takes them all, so that they never run at once.
    oversized: Mutex<Vec<Bucket>>,
}

/// One partition's way through the buckets.
struct Reader {
    job: Arc<Job>,
    context: Arc<TaskContext>,
    filled: Arc<Filled>,
    oversized: Vec<Bucket>,
}

fn working_bytes(bucket: &Bucket) -> usize {
    COPIES * bucket.bytes + ROW_BYTES * bucket.rows
}

impl Job {
    async fn fill(self: Arc<Self>, context: Arc<TaskContext>) -> Result<Arc<Filled>> {
        let buckets = Arc::new(Buckets::new(&self.divider, &context));
        buckets.fill(&self.input, &context).await?;
        let oversized = spawned({
            let buckets = buckets.clone();
            async move { self.divide_large(&buckets, &context) }
        });
        Ok(Arc::new(Filled { oversized: Mutex::new(oversized.await?), buckets }))
    }

    /// Returns those that cannot be divided. If one is too large, that shows here, while the query can still start again.
    fn divide_large(&self, buckets: &Buckets, context: &TaskContext) -> Result<Vec<Bucket>> {
        let _entered = self.divider.interrupt.clone().map(interrupt::enter);
        let large = buckets.take_all(|bucket| working_bytes(bucket) > self.max_bytes);
        let (mut pending, mut oversized) =
            (Vec::from_iter(large.into_iter().map(|bucket| (bucket, usize::MAX))), Vec::new());
        while let Some((bucket, rows_before)) = pending.pop() {
            let (bytes, rows) = (working_bytes(&bucket), bucket.rows);
            if bytes <= self.max_bytes {
                buckets.put(bucket);
            } else if !self.divider.keys.is_empty() && bucket.can_divide(rows_before) {
                let finer = Buckets::of(bucket, &self.divider, context)?.filed()?;
                pending.extend(finer.into_iter().map(|bucket| (bucket, rows)));
            } else if bytes <= self.max_key_bytes && u32::try_from(rows).is_ok() {
                oversized.push(bucket);
            } else {
                return Err(out_of_memory("A window's partition or an ordered group is too large."));
            }
        }
        Ok(oversized)
    }
}

impl Reader {
    /// The result for the next bucket, and the memory that it takes.
    fn next(&mut self) -> Result<Option<(RecordBatch, MemoryReservation)>> {
        let _entered = self.job.divider.interrupt.clone().map(interrupt::enter);
        let mut buckets = std::iter::from_fn(|| self.oversized.pop().or_else(|| self.filled.buckets.take()));
        let bucket = buckets.find(|bucket| bucket.rows > 0 || bucket.level == 0);
        bucket.map(|bucket| self.work_on(bucket)).transpose()
    }

    fn work_on(&self, bucket: Bucket) -> Result<(RecordBatch, MemoryReservation)> {
        let memory =
            MemoryConsumer::new("a window's partition or an ordered group").register(self.context.memory_pool());
        let bytes = working_bytes(&bucket);
        if memory.try_grow(bytes).is_err() {
            self.filled.buckets.spill()?;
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
            let filled: Arc<Filled> = filled?;
            let oversized = std::mem::take(&mut *filled.oversized.lock());
            let reader = Reader { job, context, filled, oversized };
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

//! A hash join whose build side does not fit in memory: both sides go to buckets on disk, which are joined in pairs.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt, stream};
use minuet_types::Result;

use super::buckets::{Bucket, Buckets, Divider};
use super::{Boundary, once, streaming};
use crate::error::{OrSqlError, external, out_of_memory};

/// What a row of the build side takes in a hash table.
pub const HASHED_ROW_BYTES: usize = 48;
/// DataFusion joins the batches of a build side into one.
const COPIES: usize = 2;

/// Makes the hash join of a build side and a probe side.
pub type HashJoin = dyn Fn([Arc<dyn ExecutionPlan>; 2]) -> Result<Arc<dyn ExecutionPlan>> + Send + Sync;

/// The build side comes first. No bucket of it takes more than `max_bytes`, unless one key's rows do.
/// If those take twice that, it fails before its first row, and the row executor can take over.
pub fn grace_join(
    inputs: [Arc<dyn ExecutionPlan>; 2],
    dividers: [Divider; 2],
    max_bytes: usize,
    join: Box<HashJoin>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let inputs = inputs.map(Boundary::over);
    let schema = join(inputs.clone())?.schema();
    streaming(GraceJoin(Arc::new(Job { inputs, dividers, max_bytes, join, schema })), 1)
}

struct GraceJoin(Arc<Job>);

struct Job {
    inputs: [Arc<dyn ExecutionPlan>; 2],
    dividers: [Divider; 2],
    max_bytes: usize,
    join: Box<HashJoin>,
    schema: SchemaRef,
}

/// Two buckets with the same keys, and the rows of the build side's bucket that they were divided from.
type Pair = ([Bucket; 2], usize);

fn pairs(build: Vec<Bucket>, probe: Vec<Bucket>, rows_before: usize) -> impl Iterator<Item = Pair> {
    build.into_iter().zip(probe).map(move |(build, probe)| ([build, probe], rows_before))
}

impl Job {
    async fn divide(&self, side: usize, context: &Arc<TaskContext>) -> Result<Vec<Bucket>> {
        let buckets = Arc::new(Buckets::divided(&self.dividers[side], 0, context));
        buckets.fill(&self.inputs[side], context).await?;
        buckets.filed()
    }

    /// Pairs that each fit.
    fn refine(&self, mut pending: Vec<Pair>, context: &Arc<TaskContext>) -> Result<Vec<[Bucket; 2]>> {
        let mut fitting = Vec::new();
        while let Some(([build, probe], rows_before)) = pending.pop() {
            let (rows, bytes) = (build.rows, COPIES * build.bytes + HASHED_ROW_BYTES * build.rows);
            if bytes > self.max_bytes && build.can_divide(rows_before) {
                let finer = |side: usize, bucket| Buckets::of(bucket, &self.dividers[side], context)?.filed();
                pending.extend(pairs(finer(0, build)?, finer(1, probe)?, rows));
            } else if bytes > 2 * self.max_bytes {
                return Err(out_of_memory("The rows of one key of a join are too many."));
            } else {
                fitting.push([build, probe]);
            }
        }
        Ok(fitting)
    }

    fn join_pair(&self, [build, probe]: [Bucket; 2], context: &Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let source =
            |side: usize, bucket: Bucket| once(self.inputs[side].schema(), stream::iter(bucket.into_batches()).boxed());
        execute_stream((self.join)([source(0, build)?, source(1, probe)?])?, context.clone()).sql()
    }
}

impl PartitionStream for GraceJoin {
    fn schema(&self) -> &SchemaRef {
        &self.0.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let job = self.0.clone();
        let joins = stream::once(async move {
            let divided = pairs(job.divide(0, &context).await?, job.divide(1, &context).await?, usize::MAX).collect();
            let fitting = job.refine(divided, &context)?;
            Result::Ok(stream::iter(fitting).map(move |pair| job.join_pair(pair, &context)))
        });
        let batches = joins.try_flatten().map_err(external).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(self.0.schema.clone(), batches))
    }
}

impl fmt::Debug for GraceJoin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("GraceJoin").field(&self.0.inputs).finish()
    }
}

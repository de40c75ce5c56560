//! Operators of our own, for where DataFusion's would not give PostgreSQL's answer or would not stop in time.

mod band;
mod boundary;
mod buckets;
mod float_sum;
mod general_aggregate;
mod grace_join;
mod mapped;
mod nested_loop;
mod spool;

use std::fmt;
use std::sync::Arc;

pub use band::{Band, Bound};
pub use boundary::Boundary;
pub use buckets::{Bucket, Buckets, Divider, spawned};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, Partitioning, PlanProperties};
pub use float_sum::float_sum;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
pub use general_aggregate::{Arguments, general_aggregate};
pub use grace_join::{HASHED_ROW_BYTES, grace_join};
pub use mapped::{flat_mapped, mapped};
use minuet_types::{Error, Result};
pub use nested_loop::NestedLoopJoin;
use parking_lot::Mutex;
pub use spool::{MIN_BATCH_ROWS, Spool};

use crate::error::{OrSqlError, external};

/// A source that runs the same stream in each of so many partitions.
pub fn streaming(partition: impl PartitionStream + 'static, copies: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let (schema, partition): (_, Arc<dyn PartitionStream>) = (partition.schema().clone(), Arc::new(partition));
    Ok(Arc::new(StreamingTableExec::try_new(schema, vec![partition; copies], None, [], false, None).sql()?))
}

/// A source of these batches, which can run only once.
pub fn once(schema: SchemaRef, batches: BoxStream<'static, Result<RecordBatch>>) -> Result<Arc<dyn ExecutionPlan>> {
    streaming(Once(schema, Mutex::new(Some(batches))), 1)
}

struct Once(SchemaRef, Mutex<Option<BoxStream<'static, Result<RecordBatch>>>>);

impl PartitionStream for Once {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let again = || stream::iter([Err(Error::internal("an operator ran its input a second time"))]).boxed();
        Box::pin(RecordBatchStreamAdapter::new(
            self.0.clone(),
            self.1.lock().take().unwrap_or_else(again).map_err(external),
        ))
    }
}

impl fmt::Debug for Once {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Once")
    }
}

/// Properties that say nothing about the rows: no order, no constant or equal columns, and no rule for partitions.
pub fn plain_properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let (known, partitioning) = (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
    Arc::new(PlanProperties::new(known, partitioning, EmissionType::Both, Boundedness::Bounded))
}

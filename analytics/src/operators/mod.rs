//! Operators of our own, for where DataFusion's would not give PostgreSQL's answer or would not stop in time.

mod band;
mod boundary;
mod float_sum;
mod general_aggregate;
mod mapped;
mod nested_loop;
mod spool;

use std::sync::Arc;

pub use band::{Band, Bound};
pub use boundary::Boundary;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, Partitioning, PlanProperties};
pub use float_sum::float_sum;
pub use general_aggregate::{Arguments, general_aggregate};
pub use mapped::mapped;
use minuet_types::Result;
pub use nested_loop::NestedLoopJoin;
pub use spool::{MIN_BATCH_ROWS, Spool};

use crate::error::OrSqlError;

/// A source that runs the same stream in each of so many partitions.
pub fn streaming(partition: impl PartitionStream + 'static, copies: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let (schema, partition): (_, Arc<dyn PartitionStream>) = (partition.schema().clone(), Arc::new(partition));
    Ok(Arc::new(StreamingTableExec::try_new(schema, vec![partition; copies], None, [], false, None).sql()?))
}

/// Properties that say nothing about the rows: no order, no constant or equal columns, and no rule for partitions.
pub fn plain_properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let (known, partitioning) = (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
    Arc::new(PlanProperties::new(known, partitioning, EmissionType::Both, Boundedness::Bounded))
}

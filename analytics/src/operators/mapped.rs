//! A function of each batch, as an operator.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use minuet_types::Result;

use crate::error::{OrSqlError, external};

type Function = dyn Fn(RecordBatch) -> BoxStream<'static, Result<RecordBatch>> + Send + Sync;

pub fn mapped(
    input: Arc<dyn ExecutionPlan>,
    schema: SchemaRef,
    function: impl Fn(&RecordBatch) -> Result<RecordBatch> + Send + Sync + 'static,
) -> Result<Arc<dyn ExecutionPlan>> {
    flat_mapped(input, schema, move |batch| Ok(std::iter::once(function(&batch))))
}

/// For a function that makes any number of batches from each.
pub fn flat_mapped<B: Iterator<Item = Result<RecordBatch>> + Send + 'static>(
    input: Arc<dyn ExecutionPlan>,
    schema: SchemaRef,
    function: impl Fn(RecordBatch) -> Result<B> + Send + Sync + 'static,
) -> Result<Arc<dyn ExecutionPlan>> {
    let function: Arc<Function> =
        Arc::new(move |batch| stream::iter([function(batch).map(stream::iter)]).try_flatten().boxed());
    let partitions = (0..input.output_partitioning().partition_count()).map(|partition| -> Arc<dyn PartitionStream> {
        Arc::new(Mapped { input: input.clone(), partition, schema: schema.clone(), function: function.clone() })
    });
    Ok(Arc::new(StreamingTableExec::try_new(schema.clone(), partitions.collect(), None, [], false, None).sql()?))
}

struct Mapped {
    input: Arc<dyn ExecutionPlan>,
    partition: usize,
    schema: SchemaRef,
    function: Arc<Function>,
}

impl PartitionStream for Mapped {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (batches, function) =
            (stream::iter([self.input.execute(self.partition, context)]).try_flatten(), self.function.clone());
        Box::pin(RecordBatchStreamAdapter::new(
            self.schema.clone(),
            batches.map_ok(move |batch| function(batch).map_err(external)).try_flatten(),
        ))
    }
}

impl fmt::Debug for Mapped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Mapped").field(&self.input).finish()
    }
}

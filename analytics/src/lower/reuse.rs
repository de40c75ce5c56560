//! A WITH query that runs once for all its references.

use std::fmt;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use minuet_planner::{ColumnId, Plan};
use minuet_types::Result;

use super::{Lowering, Requirements, Stream};
use crate::error::OrSqlError;
use crate::format::ColumnFormat;
use crate::operators::{MIN_BATCH_ROWS, Spool, streaming};

/// A reference reads so many rows or more on all threads.
const MANY_ROWS: f64 = 50_000.0;

#[derive(Clone)]
struct Kept {
    formats: Vec<ColumnFormat>,
    schema: SchemaRef,
    rows: Arc<Spool>,
}

impl Lowering<'_, '_> {
    /// The first reference runs the query now, since the others may belong to plans that run earlier.
    pub(super) fn reused(
        &mut self,
        id: ColumnId,
        columns: &[ColumnId],
        plan: &Plan,
        wants: &Requirements,
    ) -> Result<Stream> {
        let known = self.site.executor()?.vectorized_tables.iter().find(|(known, _)| *known == id);
        let kept = match known.and_then(|(_, kept)| kept.downcast_ref::<Kept>()) {
            Some(kept) => kept.clone(),
            None => {
                let input = self.input(&plan.inputs[0], &Requirements::TABLE_ORDER)?;
                let vectors =
                    columns.iter().map(|column| Ok((*column, input.vector(*column)?))).collect::<Result<_>>()?;
                let input = input.projected(vectors)?;
                let formats = input.columns.iter().map(|(_, format)| *format).collect();
                let kept = Kept { formats, schema: input.plan.schema(), rows: Arc::new(self.spooled(input.plan)?) };
                self.site.executor()?.vectorized_tables.push((id, Rc::new(kept.clone())));
                kept
            }
        };
        let is_parallel = !wants.table_order && plan.rows >= MANY_ROWS;
        let columns = columns.iter().copied().zip(kept.formats.clone()).collect();
        let reference = Reference { kept, next: Arc::default() };
        Ok(Stream::new(streaming(reference, if is_parallel { self.runtime.threads } else { 1 })?, columns))
    }

    fn spooled(&self, plan: Arc<dyn ExecutionPlan>) -> Result<Spool> {
        let context = self.context.clone();
        self.runtime
            .wait_for(
                async move { Spool::fill(execute_stream(plan, context.clone())?, MIN_BATCH_ROWS, &context).await },
            )?
            .sql()
    }
}

/// Its partitions take the batches in turn.
struct Reference {
    kept: Kept,
    next: Arc<AtomicUsize>,
}

impl PartitionStream for Reference {
    fn schema(&self) -> &SchemaRef {
        &self.kept.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let next = self.next.clone();
        let batches = self.kept.rows.clone().read_in_turn(move || next.fetch_add(1, Relaxed));
        Box::pin(RecordBatchStreamAdapter::new(self.kept.schema.clone(), batches))
    }
}

impl fmt::Debug for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Reference")
    }
}

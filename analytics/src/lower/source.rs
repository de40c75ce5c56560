//! The leaves of a DataFusion plan: snapshot scans, and rows from the row executor.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::{StreamExt, TryStreamExt, stream};
use minuet_catalog::layout;
use minuet_executor::MORE;
use minuet_planner::{ColumnId, Plan, Scan, Scope};
use minuet_types::Result;

use super::{Lowering, Order, Stream, schema_of};
use crate::OrSqlError;
use crate::builder::Builder;
use crate::form::Form;
use crate::scan::{Partition, Reader, Source};

const BATCH_ROWS: usize = 8192;

impl Lowering<'_, '_> {
    /// None if the transaction has written to the table, which no snapshot shows.
    pub(super) fn scan(&mut self, scan: &Scan, output: &[ColumnId], order: Order) -> Result<Option<Stream>> {
        let (analytics, transaction) = (self.analytics, self.executor.transaction);
        let mut read = scan.columns.clone();
        if read.is_empty() {
            // Rows are counted by a column.
            let narrowest = scan.table.live_columns().min_by_key(|(_, column)| column.ty.size() as u16);
            read.extend(narrowest.map(|(position, _)| (position, super::aggregate::UNNAMED)));
        }
        let snapshot = transaction.snapshot_for(&scan.version, &layout::range(scan.table.storage));
        let Some(snapshot) = snapshot.filter(|_| !read.is_empty()) else { return Ok(None) };
        let positions = read.iter().map(|(position, _)| *position).collect();
        let source = Arc::new(Source::new(
            analytics.cache.clone(),
            snapshot,
            scan.table.clone(),
            positions,
            transaction.interrupt().clone(),
        )?);
        let forms = source.forms(&analytics.runtime, analytics.workers)?;
        let all: Vec<(ColumnId, Form)> = read.iter().map(|(_, column)| *column).zip(forms.iter().copied()).collect();
        let filter = self.compiler(&all).conjunction(&scan.filter)?;
        let projection: Vec<usize> = (0..all.len()).filter(|index| output.contains(&all[*index].0)).collect();
        let columns: Vec<_> = projection.iter().map(|index| all[*index]).collect();
        let partitions = if order == Order::Kept { 1 } else { analytics.workers.min(source.parts() / 2).max(1) };
        let (read_schema, schema) = (schema_of(&forms), schema_of(columns.iter().map(|(_, form)| form)));
        let partition =
            Partition(Arc::new(Reader { source, forms, read_schema, filter, projection, schema, next: 0.into() }));
        Ok(Some(Stream { plan: streaming(partition, partitions)?, columns }))
    }

    /// Runs a node in the row executor, and holds its rows.
    pub(super) fn gathered(&mut self, plan: &Plan) -> Result<Stream> {
        let mut builders: Vec<Builder> =
            plan.output.iter().map(|column| Builder::tight(self.executor.columns[column.0].ty, 0)).collect();
        let mut rows = 0;
        let _ = self.executor.run_by_rows(plan, &mut |executor| {
            rows += 1;
            plan.output
                .iter()
                .zip(&mut builders)
                .try_for_each(|(column, builder)| builder.push(&executor.slots()[column.0]))
                .and(MORE)
        })?;
        let (arrays, forms): (Vec<_>, Vec<_>) =
            builders.iter_mut().map(Builder::finish).map(|column| (column.array, column.form)).unzip();
        let batch = RecordBatch::try_new_with_options(
            schema_of(&forms),
            arrays,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )
        .sql()?;
        Ok(Stream { plan: streaming(Gathered(batch), 1)?, columns: plan.output.iter().copied().zip(forms).collect() })
    }
}

fn streaming(partition: impl PartitionStream + 'static, copies: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let (schema, partition): (_, Arc<dyn PartitionStream>) = (partition.schema().clone(), Arc::new(partition));
    Ok(Arc::new(StreamingTableExec::try_new(schema, vec![partition; copies], None, [], false, None).sql()?))
}

#[derive(Debug)]
struct Gathered(RecordBatch);

impl PartitionStream for Gathered {
    fn schema(&self) -> &SchemaRef {
        self.0.schema_ref()
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (batch, rows) = (self.0.clone(), self.0.num_rows());
        let slices =
            (0..rows).step_by(BATCH_ROWS).map(move |start| Ok(batch.slice(start, BATCH_ROWS.min(rows - start))));
        Box::pin(RecordBatchStreamAdapter::new(self.0.schema(), stream::iter(slices)))
    }
}

/// The partitions of a plan one after another, as UNION ALL gives its inputs in PostgreSQL.
pub(super) fn in_sequence(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    streaming(Sequence(plan.schema(), plan), 1)
}

#[derive(Debug)]
struct Sequence(SchemaRef, Arc<dyn ExecutionPlan>);

impl PartitionStream for Sequence {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (plan, partitions) = (self.1.clone(), self.1.output_partitioning().partition_count());
        let batches =
            stream::iter(0..partitions).map(move |partition| plan.execute(partition, context.clone())).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(self.0.clone(), batches))
    }
}

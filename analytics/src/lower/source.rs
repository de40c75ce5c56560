//! The leaves of a DataFusion plan: snapshot scans, and batches that are held.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::{StreamExt, TryStreamExt, stream};
use minuet_catalog::layout;
use minuet_planner::{ColumnId, ColumnSet, Expr, Plan, Scan};
use minuet_types::{Result, Type};

use super::late::{Late, ROW_PLACE};
use super::{Lowering, Requirements, Stream, UNNAMED};
use crate::error::OrSqlError;
use crate::expr::Columns;
use crate::format::ColumnFormat;
use crate::operators::streaming;
use crate::parts::Parts;
use crate::scan::{Numbering, ScanFilter, ScanReader, Source};

const MIN_LATE_COLUMNS: usize = 8;

impl Lowering<'_, '_> {
    /// None if it must be read by rows.
    pub(super) fn scan(&mut self, scan: &Scan, plan: &Plan, wants: &Requirements) -> Result<Option<Stream>> {
        // A filter's estimate can be far too low, so only a wide row is worth that risk.
        let is_wide =
            !scan.filter.is_empty() && plan.output.len() >= MIN_LATE_COLUMNS && wants.runtime_filters.is_empty();
        let late = if is_wide { self.late_columns(scan, ColumnSet::new(), plan.rows)? } else { Vec::new() };
        let Some((rows, late)) = self.scan_without(scan, late, &plan.output, wants)? else { return Ok(None) };
        if late.columns.is_empty() { Ok(rows) } else { late.fetched(rows)?.narrowed(&plan.output) }.map(Some)
    }

    /// If any columns are late, it gives each row's place instead.
    pub(super) fn scan_without(
        &mut self,
        scan: &Scan,
        late: Vec<(usize, ColumnId)>,
        output: &[ColumnId],
        wants: &Requirements,
    ) -> Result<Option<(Stream, Late)>> {
        let (runtime, transaction) = (self.runtime, self.site.executor()?.transaction);
        let mut read: Vec<_> = scan.columns.iter().filter(|column| !late.contains(column)).copied().collect();
        if read.is_empty() {
            read.extend(Source::counting_column(&scan.table).map(|position| (position, UNNAMED)));
        }
        let range = layout::range(scan.table.storage);
        let snapshot = transaction.snapshot_under_writes(&scan.version, &range);
        let Some(snapshot) = snapshot.filter(|_| !read.is_empty()) else { return Ok(None) };
        let subtrees = minuet_catalog::OrSqlError::sql(snapshot.subtrees(&range))?;
        let positions: Vec<usize> = read.iter().map(|(position, _)| *position).collect();
        let (overrides, on_workers) = match transaction.snapshot_for(&scan.version, &range) {
            Some(_) => (None, self.scan_on_workers(scan, &read, &subtrees, output, wants)?),
            None => {
                let Some(overrides) = self.own_writes(scan, &positions, &subtrees)? else { return Ok(None) };
                (Some(overrides), None)
            }
        };
        let rows_read = self.metrics.add_scan(scan);
        let source = Arc::new(Source {
            cache: runtime.cache.clone(),
            table: scan.table.clone(),
            positions,
            overrides,
            parts: Parts::Whole(subtrees),
            numbering: (!late.is_empty()).then_some(Numbering::Rows),
            interrupt: transaction.interrupt().clone(),
            rows_read,
        });
        let late = Late { source: source.clone(), columns: late };
        if let Some(stream) = on_workers {
            return Ok(Some((stream, late)));
        }
        let known = wants.is_streamed.then(|| source.known_formats());
        let formats = match &known {
            Some(known) => source.declared_formats(known),
            None => source.formats_after_reading(runtime)?,
        };
        let may_narrow = known.is_some_and(|known| known.contains(&None));
        let mut columns: Vec<_> = read.iter().map(|(_, column)| *column).zip(formats).collect();
        columns.extend(source.numbering.map(|_| (ROW_PLACE, ColumnFormat::of(Type::INT8))));
        Ok(Some((
            self.read(source, &columns, &scan.filter, &[output, &[ROW_PLACE]].concat(), wants, may_narrow)?,
            late,
        )))
    }

    /// `all` are the source's columns. For `may_narrow`, see [`ScanFilter::new`].
    pub(super) fn read(
        &mut self,
        source: Arc<Source>,
        all: &Columns,
        filter: &[Expr],
        output: &[ColumnId],
        wants: &Requirements,
        may_narrow: bool,
    ) -> Result<Stream> {
        let filter = ScanFilter::new(self.site.reborrow(), all, filter, &wants.runtime_filters, may_narrow)?;
        let kept = || all.iter().enumerate().filter(|(_, (column, _))| output.contains(column));
        let partitions = if wants.table_order { 1 } else { self.runtime.threads.min(source.parts.len() / 2).max(1) };
        let reader = ScanReader::new(source, filter, kept().map(|(index, (_, format))| (index, *format)));
        Ok(Stream::new(streaming(reader, partitions)?, kept().map(|(_, column)| *column).collect()))
    }

    /// Runs a plan now.
    pub(super) fn materialized(&self, plan: Arc<dyn ExecutionPlan>) -> Result<Materialized> {
        let memory = MemoryConsumer::new("join keys").register(self.context.memory_pool());
        let (schema, mut stream, mut batches) = (plan.schema(), self.runtime.start(plan, &self.context)?, Vec::new());
        while let Some(batch) = stream.read()? {
            // Text stays in the cache's buffers, so a value takes 16 bytes at most.
            memory.try_grow(batch.num_rows() * batch.num_columns() * size_of::<u128>()).sql()?;
            batches.push(batch);
        }
        Ok(Materialized { schema, batches, _memory: memory })
    }
}

/// Batches in memory.
#[derive(Debug)]
pub(super) struct Materialized {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
    _memory: MemoryReservation,
}

impl Materialized {
    pub fn new(schema: SchemaRef, batches: Vec<RecordBatch>, memory: MemoryReservation) -> Materialized {
        Materialized { schema, batches, _memory: memory }
    }
}

impl PartitionStream for Materialized {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), stream::iter(self.batches.clone()).map(Ok)))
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

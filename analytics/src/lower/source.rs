//! The leaves of a DataFusion plan: snapshot scans, and rows from the row executor.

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
use minuet_executor::MORE;
use minuet_planner::{ColumnId, ColumnSet, Expr, Plan, Scan, Scope};
use minuet_types::{Result, Type};

use super::late::{Late, ROW_PLACE};
use super::{Lowering, Requirements, Stream, UNNAMED, schema_of};
use crate::builder::ColumnBuilder;
use crate::error::OrSqlError;
use crate::expr::{Columns, VectorExpr};
use crate::format::ColumnFormat;
use crate::operators::streaming;
use crate::parts::Parts;
use crate::rows::{BATCH_ROWS, batch_of};
use crate::scan::{Numbering, Partition, ScanReader, Source};

const MIN_LATE_COLUMNS: usize = 8;
/// A set of keys this thin is tested before the scan's own conditions.
const SPARSE: f64 = 0.1;

/// Gathered rows are counted against the pool in steps of this size.
const RESERVATION_BYTES: usize = 64 << 10;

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
            // Rows are counted by a column.
            let narrowest = scan.table.live_columns().min_by_key(|(_, column)| column.ty.size() as u16);
            read.extend(narrowest.map(|(position, _)| (position, UNNAMED)));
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
        // A reader that wants the table's order may stop early.
        let formats = source.formats(&runtime.tokio, runtime.threads, !wants.table_order && source.fits_in_cache())?;
        let mut columns: Vec<_> = read.iter().map(|(_, column)| *column).zip(formats).collect();
        columns.extend(source.numbering.map(|_| (ROW_PLACE, ColumnFormat::of(Type::INT8))));
        Ok(Some((self.read(source, &columns, &scan.filter, &[output, &[ROW_PLACE]].concat(), wants)?, late)))
    }

    /// `all` are the source's columns.
    pub(super) fn read(
        &mut self,
        source: Arc<Source>,
        all: &Columns,
        filter: &[Expr],
        output: &[ColumnId],
        wants: &Requirements,
    ) -> Result<Stream> {
        let formats: Vec<ColumnFormat> = all.iter().map(|(_, format)| *format).collect();
        let mut compiler = self.compiler(all);
        let mut conditions = compiler.all(filter)?;
        let mut wanted_ranges: Vec<_> = filter
            .iter()
            .map(|condition| compiler.range_allowed_by(condition))
            .filter_map(Result::transpose)
            .collect::<Result<_>>()?;
        let mut sets: Vec<_> = wants
            .runtime_filters
            .iter()
            .filter_map(|(wanted, set)| Some((all.iter().position(|(column, _)| column == wanted)?, set)))
            .collect();
        sets.sort_by(|(_, left), (_, right)| right.density.total_cmp(&left.density));
        for (index, set) in sets {
            wanted_ranges.push((index, set.zone_map));
            let place = if set.density < SPARSE { 0 } else { conditions.len() };
            conditions.insert(place, set.clone().condition_on(&VectorExpr::column(index, formats[index])));
        }
        let filter = VectorExpr::all_of(conditions);
        let projection: Vec<usize> = (0..all.len()).filter(|index| output.contains(&all[*index].0)).collect();
        let columns: Vec<_> = projection.iter().map(|index| all[*index]).collect();
        let partitions = if wants.table_order { 1 } else { self.runtime.threads.min(source.parts.len() / 2).max(1) };
        let (read_schema, schema) = (schema_of(&formats), schema_of(columns.iter().map(|(_, format)| format)));
        let partition = Partition(Arc::new(ScanReader {
            source,
            formats,
            read_schema,
            wanted_ranges,
            filter,
            projection,
            schema,
            next: 0.into(),
        }));
        Ok(Stream::new(streaming(partition, partitions)?, columns))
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

    /// Runs a node in the row executor, and holds its rows.
    pub(super) fn by_rows(&mut self, plan: &Plan) -> Result<Stream> {
        let executor = self.site.executor()?;
        let mut builders: Vec<ColumnBuilder> =
            plan.output.iter().map(|column| ColumnBuilder::tight(executor.columns[column.0].ty, 0)).collect();
        let memory = MemoryConsumer::new("gathered rows").register(self.context.memory_pool());
        let (mut rows, mut unreserved) = (0, 0);
        let _ = executor.run_by_rows(plan, &mut |executor| {
            rows += 1;
            unreserved += plan.output.iter().map(|column| executor.slots()[column.0].footprint()).sum::<usize>();
            if unreserved >= RESERVATION_BYTES {
                memory.try_grow(std::mem::take(&mut unreserved)).sql()?;
            }
            plan.output
                .iter()
                .zip(&mut builders)
                .try_for_each(|(column, builder)| builder.push(&executor.slots()[column.0]))
                .and(MORE)
        })?;
        let (arrays, formats): (Vec<_>, Vec<_>) =
            builders.iter_mut().map(ColumnBuilder::finish).map(|column| (column.array, column.format)).unzip();
        let batch = batch_of(&schema_of(&formats), arrays, rows)?;
        let batches = (0..rows).step_by(BATCH_ROWS).map(|start| batch.slice(start, BATCH_ROWS.min(rows - start)));
        let materialized = Materialized { schema: batch.schema(), batches: batches.collect(), _memory: memory };
        Ok(Stream::new(streaming(materialized, 1)?, plan.output.iter().copied().zip(formats).collect()))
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

//! A table in a snapshot, as a source of batches: one or a few for each subtree.

use std::fmt;
use std::iter::repeat_n;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{AsArray, Int64Array, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use minuet_catalog::{Interrupt, Table};
use minuet_types::{Base, Error, Result, Type, interrupt};
use tokio::runtime::Runtime;

use crate::builder::Column;
use crate::cache::{ColumnCache, Part};
use crate::chunks::ChunkedColumn;
use crate::error::{OrSqlError, external};
use crate::format::ColumnFormat;
use crate::parts::Parts;
use crate::zone_map::ZoneMap;

pub struct Source {
    pub cache: Arc<ColumnCache>,
    pub table: Arc<Table>,
    pub positions: Vec<usize>,
    pub parts: Parts,
    /// Whether a last column gives the number of each row's leaf, by which workers' rows are put back in order.
    pub numbers_leaves: bool,
    pub interrupt: Arc<dyn Interrupt>,
    pub rows_read: Arc<AtomicU64>,
}

/// The formats of these columns, unless any depends on the values, as those of numerics and dates do.
pub fn fixed_formats(table: &Table, positions: &[usize]) -> Option<Vec<ColumnFormat>> {
    let types = positions.iter().map(|position| table.columns[*position].ty);
    types.map(|ty| (!matches!(ty.scalar(), Some(Base::Numeric | Base::Date))).then(|| ColumnFormat::of(ty))).collect()
}

pub fn merge_formats(formats: Vec<ColumnFormat>, others: Vec<ColumnFormat>) -> Vec<ColumnFormat> {
    formats.into_iter().zip(others).map(|(format, other)| format.merge(other)).collect()
}

impl Source {
    fn columns(&self, index: usize) -> Result<Vec<ChunkedColumn>> {
        self.interrupt.check()?;
        let _entered = interrupt::enter(self.interrupt.clone());
        let part = Part { table: &self.table, parts: &self.parts, index };
        let (mut columns, leaves) = self.cache.columns(&part, &self.positions)?;
        if let (true, Parts::Held(_, share)) = (self.numbers_leaves, &self.parts) {
            let numbered = share.portions[index].leaves().zip(leaves.iter());
            let numbers = numbered.flat_map(|((number, _), (_, rows))| repeat_n(number as i64, rows.len()));
            let array = Arc::new(Int64Array::from_iter_values(numbers));
            columns.push(ChunkedColumn::whole(Column {
                array,
                format: ColumnFormat::of(Type::INT8),
                zone_map: ZoneMap::ALL,
            }));
        }
        Ok(columns)
    }

    /// The format of each column. Where it depends on the values, this fills the cache first.
    pub fn formats(self: &Arc<Self>, runtime: &Runtime, threads: usize) -> Result<Vec<ColumnFormat>> {
        if let Some(formats) = fixed_formats(&self.table, &self.positions) {
            return Ok(formats);
        }
        let types = self.positions.iter().map(|position| self.table.columns[*position].ty);
        let (source, next, empty) =
            (self.clone(), Arc::new(AtomicUsize::new(0)), types.map(ColumnFormat::all_null).collect::<Vec<_>>());
        let describe = move || {
            let mut parts =
                std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|part| *part < source.parts.len());
            parts.try_fold(empty.clone(), |formats, part| {
                Ok(merge_formats(formats, source.columns(part)?.iter().map(ChunkedColumn::format).collect()))
            })
        };
        let helpers: Vec<_> =
            (1..threads.min(self.parts.len() / 2)).map(|_| runtime.spawn_blocking(describe.clone())).collect();
        helpers.into_iter().fold(describe(), |formats: Result<Vec<ColumnFormat>>, helper| {
            let described = minuet_wait::blocking(minuet_wait::Event::Worker, || runtime.block_on(helper));
            Ok(merge_formats(formats?, described.map_err(Error::internal)??))
        })
    }
}

/// All partitions of a scan share one, and each takes the next subtree when it is free.
#[derive(Clone)]
pub struct Partition(pub Arc<ScanReader>);

pub struct ScanReader {
    pub source: Arc<Source>,
    pub formats: Vec<ColumnFormat>,
    pub read_schema: SchemaRef,
    /// A subtree is skipped unless each of these columns has values in the range.
    pub wanted_ranges: Vec<(usize, ZoneMap)>,
    pub filter: Option<Arc<dyn PhysicalExpr>>,
    /// The columns that are passed on, after the filter.
    pub projection: Vec<usize>,
    pub schema: SchemaRef,
    pub next: AtomicUsize,
}

impl ScanReader {
    /// A batch ends wherever a chunk of any column does.
    fn batches(&self, part: usize) -> Result<Vec<RecordBatch>> {
        let columns = self.source.columns(part)?;
        let mut bounds: Vec<usize> = columns.iter().flat_map(ChunkedColumn::ends).chain([0]).collect();
        bounds.sort_unstable();
        bounds.dedup();
        let cut =
            |rows: &[usize]| columns.iter().flat_map(|column| column.slices(rows[0]..rows[1])).collect::<Vec<_>>();
        bounds.windows(2).map(|rows| self.batch(&cut(rows))).collect()
    }

    fn batch(&self, columns: &[Column]) -> Result<RecordBatch> {
        if self.wanted_ranges.iter().any(|(index, wanted)| !columns[*index].zone_map.overlaps(*wanted)) {
            return Ok(RecordBatch::new_empty(self.schema.clone()));
        }
        let rows = columns.first().map_or(0, |column| column.array.len());
        self.source.rows_read.fetch_add(rows as u64, Relaxed);
        let arrays = columns
            .iter()
            .zip(&self.formats)
            .map(|(column, format)| column.in_format(*format))
            .collect::<Result<_>>()?;
        let batch = RecordBatch::try_new_with_options(
            self.read_schema.clone(),
            arrays,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )
        .sql()?;
        let projected = batch.project(&self.projection).sql()?;
        let Some(filter) = &self.filter else { return Ok(projected) };
        filter_record_batch(&projected, filter.evaluate(&batch).sql()?.into_array(rows).sql()?.as_boolean()).sql()
    }
}

impl PartitionStream for Partition {
    fn schema(&self) -> &SchemaRef {
        &self.0.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let reader = self.0.clone();
        let batches = std::iter::from_fn(move || {
            let part = reader.next.fetch_add(1, Relaxed);
            (part < reader.source.parts.len()).then(|| match reader.batches(part) {
                Ok(batches) => batches.into_iter().filter(|batch| batch.num_rows() > 0).map(Ok).collect(),
                Err(error) => vec![Err(external(error))],
            })
        });
        let batches = batches.flatten();
        Box::pin(RecordBatchStreamAdapter::new(self.0.schema.clone(), futures::stream::iter(batches)))
    }
}

impl fmt::Debug for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Partition").field(&self.0.source.table.name).finish()
    }
}

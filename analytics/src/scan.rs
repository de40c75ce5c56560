//! A table in a snapshot, as a source of batches: one or a few for each subtree.

use std::fmt;
use std::iter::repeat_n;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use foldhash::HashMap;
use minuet_catalog::{Interrupt, Table, layout};
use minuet_types::{Base, Error, Result, Type, interrupt};
use tokio::runtime::Runtime;

use crate::builder::{Column, ColumnBuilder};
use crate::cache::{ColumnCache, Part};
use crate::chunks::ChunkedColumn;
use crate::error::{OrSqlError, external};
use crate::format::ColumnFormat;
use crate::parts::Parts;
use crate::rows::batch_of;
use crate::zone_map::ZoneMap;

pub struct Source {
    pub cache: Arc<ColumnCache>,
    pub table: Arc<Table>,
    pub positions: Vec<usize>,
    pub parts: Parts,
    pub overrides: Option<Overrides>,
    /// What a last column gives, if there is one.
    pub numbering: Option<Numbering>,
    pub interrupt: Arc<dyn Interrupt>,
    pub rows_read: Arc<AtomicU64>,
}

/// The columns of the parts that the transaction has written to. Such a scan has no [`Numbering`].
pub struct Overrides {
    pub parts: HashMap<usize, Vec<ChunkedColumn>>,
    pub _memory: MemoryReservation,
}

#[derive(Clone, Copy)]
pub enum Numbering {
    /// The number of each row's leaf, by which workers' rows are put back in order.
    Leaves,
    /// Each row's place, by which [`Source::fetch`] finds it: its part, its leaf there, and its row in that.
    Rows,
}

/// The bits of a row's place that its leaf takes, and those that its row does.
const PLACE_BITS: u32 = 16;
/// About the most that a part's column takes in the cache, unless its values are long.
const PART_COLUMN_BYTES: usize = 512 << 10;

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
        if let Some(columns) = self.overrides.as_ref().and_then(|overrides| overrides.parts.get(&index)) {
            return Ok(columns.clone());
        }
        let part = Part { table: &self.table, parts: &self.parts, index };
        let (mut columns, leaves) = self.cache.columns(&part, &self.positions, true)?;
        let numbers = match (self.numbering, &self.parts) {
            (Some(Numbering::Leaves), Parts::Held(_, share)) => {
                let numbered = share.portions[index].leaves().zip(leaves.iter());
                numbered.flat_map(|((number, _), (_, rows))| repeat_n(number as i64, rows.len())).collect()
            }
            (Some(Numbering::Rows), _) => {
                let mut places = Vec::with_capacity(leaves.last().map_or(0, |(_, rows)| rows.end));
                for (leaf, (_, rows)) in leaves.iter().enumerate() {
                    if (leaf | rows.len()) >> PLACE_BITS > 0 {
                        return Err(Error::internal("a page has too many entries to number"));
                    }
                    let first = ((index << PLACE_BITS | leaf) << PLACE_BITS) as i64;
                    places.extend(first..first + rows.len() as i64);
                }
                places
            }
            _ => return Ok(columns),
        };
        let (array, format) = (Arc::new(Int64Array::from(numbers)), ColumnFormat::of(Type::INT8));
        columns.push(ChunkedColumn::whole(Column { array, format, zone_map: ZoneMap::ALL }));
        Ok(columns)
    }

    /// The values at these positions, which ascend, of the rows at these places.
    pub fn fetch(&self, places: &[i64], positions: &[usize]) -> Result<Vec<ArrayRef>> {
        let (range, _entered) = (layout::range(self.table.storage), interrupt::enter(self.interrupt.clone()));
        let builder = |position: &usize| ColumnBuilder::general(self.table.columns[*position].ty, places.len());
        let mut builders: Vec<_> = positions.iter().map(builder).collect();
        let Parts::Whole(subtrees) = &self.parts else { return Err(Error::internal("a worker fetches no rows")) };
        for place in places {
            interrupt::poll()?;
            let (index, leaf, row) =
                ((place >> (2 * PLACE_BITS)) as usize, (place >> PLACE_BITS) as u16, *place as u16);
            let leaf = minuet_catalog::OrSqlError::sql(subtrees[index].leaf(&range, leaf.into()).read())?;
            let (part, mut rows) = (Part { table: &self.table, parts: &self.parts, index }, 0..);
            leaf.for_each_value(&range, |bytes| {
                if rows.next() == Some(u32::from(row)) { part.decode(bytes, positions, &mut builders) } else { Ok(()) }
            })?;
        }
        Ok(builders.iter_mut().map(|builder| builder.finish().array).collect())
    }

    pub fn fits_in_cache(&self) -> bool {
        self.parts.len() * self.positions.len() * PART_COLUMN_BYTES <= self.cache.budget_bytes() / 2
    }

    /// The format of each column. Where it depends on the values, or with `is_tight` has their bounds, this fills the
    /// cache first.
    pub fn formats(self: &Arc<Self>, runtime: &Runtime, threads: usize, is_tight: bool) -> Result<Vec<ColumnFormat>> {
        if let Some(formats) = fixed_formats(&self.table, &self.positions).filter(|_| !is_tight) {
            return Ok(formats);
        }
        let types = self.positions.iter().map(|position| self.table.columns[*position].ty);
        let none: Vec<_> = types.map(ColumnFormat::all_null).collect();
        let (source, next, empty) = (self.clone(), Arc::new(AtomicUsize::new(0)), none.clone());
        let describe = move || {
            let mut parts =
                std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|part| *part < source.parts.len());
            parts.try_fold(empty.clone(), |formats, part| {
                Ok(merge_formats(formats, source.columns(part)?.iter().map(ChunkedColumn::format).collect()))
            })
        };
        let threads = threads.min(self.parts.len() / 2);
        if threads <= 1 {
            return describe();
        }
        // The session's own thread only waits, since it has the priority of a transaction.
        let helpers: Vec<_> = (0..threads).map(|_| runtime.spawn_blocking(describe.clone())).collect();
        helpers.into_iter().try_fold(none, |formats, helper| {
            let described = minuet_wait::blocking(minuet_wait::Event::Worker, || runtime.block_on(helper));
            Ok(merge_formats(formats, described.map_err(Error::internal)??))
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
        let batch = batch_of(&self.read_schema, arrays, rows)?;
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

//! The columns of a table's parts, and their formats.

use std::iter::repeat_n;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::execution::memory_pool::MemoryReservation;
use foldhash::HashMap;
use minuet_catalog::{Interrupt, Table, layout};
use minuet_types::{Base, Error, Result, Type, interrupt};

use crate::builder::{Column, ColumnBuilder};
use crate::cache::{ColumnCache, Part};
use crate::chunks::ChunkedColumn;
use crate::format::ColumnFormat;
use crate::parts::Parts;
use crate::runtime::QueryRuntime;
use crate::warming::worth_warming;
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
    /// The position of the column to read where only the number of rows is wanted.
    pub fn counting_column(table: &Table) -> Option<usize> {
        table.live_columns().min_by_key(|(_, column)| column.ty.size() as u16).map(|(position, _)| position)
    }

    pub(super) fn columns(&self, index: usize) -> Result<Vec<ChunkedColumn>> {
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

    fn fits_in_cache(&self) -> bool {
        self.parts.len() * self.positions.len() * PART_COLUMN_BYTES <= self.cache.budget_bytes() / 2
    }

    /// For each column, the format that shows just its values, if earlier reads have found that out. It reads nothing.
    pub fn known_formats(&self) -> Vec<Option<ColumnFormat>> {
        let known = |(number, position): (usize, &usize)| {
            (0..self.parts.len()).try_fold(self.no_values(*position), |format, index| {
                let own = self.overrides.as_ref().and_then(|overrides| overrides.parts.get(&index));
                let part = Part { table: &self.table, parts: &self.parts, index };
                let found =
                    own.map(|columns| columns[number].format()).or_else(|| self.cache.format_of(&part, *position));
                found.map(|found| format.merge(found))
            })
        };
        self.positions.iter().enumerate().map(known).collect()
    }

    /// The formats that hold any value of the columns' types, except where narrower ones are `known`.
    pub fn declared_formats(&self, known: &[Option<ColumnFormat>]) -> Vec<ColumnFormat> {
        let format = |(position, known): (&usize, &Option<_>)| {
            known.unwrap_or(ColumnFormat::of(self.table.columns[*position].ty))
        };
        self.positions.iter().zip(known).map(format).collect()
    }

    /// For a reader that needs every row before it gives any. Filling the cache first costs it nothing, and shows which
    /// arithmetic cannot overflow. If the cache is too small, only numerics are worth reading twice.
    pub fn formats_after_reading(self: &Arc<Self>, runtime: &QueryRuntime) -> Result<Vec<ColumnFormat>> {
        let (mut known, fits) = (self.known_formats(), self.fits_in_cache());
        let is_read = |number: &usize| {
            known[*number].is_none()
                && (fits || self.table.columns[self.positions[*number]].ty.scalar() == Some(Base::Numeric))
        };
        let numbers: Vec<usize> = (0..known.len()).filter(is_read).collect();
        if !numbers.is_empty() {
            let found = self.read_formats(numbers.clone(), runtime)?;
            numbers.into_iter().zip(found).for_each(|(number, format)| known[number] = Some(format));
        }
        Ok(self.declared_formats(&known))
    }

    /// The columns to decode in the same pass. Walking the rows is much of a pass's work, so once a second query needs
    /// columns that a table has never had in the cache, all the rest come too, if there is room.
    fn read_around(&self) -> Result<Vec<usize>> {
        let Parts::Whole(subtrees) = &self.parts else { return Ok(Vec::new()) };
        let Some(last) = subtrees.last() else { return Ok(Vec::new()) };
        let part = Part { table: &self.table, parts: &self.parts, index: subtrees.len() - 1 };
        let is_cached = |position: &usize| self.cache.has(&part, *position);
        if self.positions.iter().all(is_cached) || !self.table.live_columns().any(|(position, _)| is_cached(&position))
        {
            return Ok(Vec::new());
        }
        let mut missing = worth_warming(&self.table, last.snapshot())?;
        missing.retain(|position| !is_cached(position));
        // A part of a wide table has few rows, so a guess would be far too high.
        let (sample, _) = self.cache.columns(&Part { index: part.index / 2, ..part }, &missing, false)?;
        let part_bytes: usize = sample.iter().map(ChunkedColumn::size_bytes).sum();
        let bytes = self.cache.used_bytes() + subtrees.len() * part_bytes;
        Ok(if bytes <= self.cache.budget_bytes() / 4 * 3 { missing } else { Vec::new() })
    }

    fn no_values(&self, position: usize) -> ColumnFormat {
        ColumnFormat::all_null(self.table.columns[position].ty)
    }

    /// Of the columns with these numbers among its own.
    fn read_formats(self: &Arc<Self>, numbers: Vec<usize>, runtime: &QueryRuntime) -> Result<Vec<ColumnFormat>> {
        let positions: Vec<usize> = numbers.iter().map(|number| self.positions[*number]).collect();
        let none: Vec<_> = positions.iter().map(|position| self.no_values(*position)).collect();
        let around = self.read_around()?;
        let (source, next, empty) = (self.clone(), Arc::new(AtomicUsize::new(0)), none.clone());
        let describe = move || {
            let _entered = interrupt::enter(source.interrupt.clone());
            let mut parts =
                std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|part| *part < source.parts.len());
            parts.try_fold(empty.clone(), |formats, index| {
                source.interrupt.check()?;
                let part = Part { table: &source.table, parts: &source.parts, index };
                let found = match source.overrides.as_ref().and_then(|overrides| overrides.parts.get(&index)) {
                    Some(columns) => numbers.iter().map(|number| columns[*number].format()).collect(),
                    None => {
                        source.cache.columns(&part, &around, false)?;
                        source.cache.formats(&part, &positions)?
                    }
                };
                Ok(merge_formats(formats, found))
            })
        };
        let threads = runtime.threads.min(self.parts.len() / 2);
        if threads <= 1 {
            return describe();
        }
        // The session's own thread only waits, since it has the priority of a transaction.
        let helpers: Vec<_> = (0..threads).map(|_| runtime.tokio.spawn_blocking(describe.clone())).collect();
        helpers.into_iter().try_fold(none, |formats, helper| {
            let described = minuet_wait::blocking(minuet_wait::Event::Worker, || runtime.tokio.block_on(helper));
            Ok(merge_formats(formats, described.map_err(Error::internal)??))
        })
    }
}

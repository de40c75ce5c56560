//! A stable sort of any number of rows. When memory is short, those so far become a sorted *run* on disk, and the runs are
//! merged at the end.

use std::cmp::Ordering;
use std::fs::File;

use minuet_types::{Result, Value, interrupt};

use crate::bulk::Bulk;
use crate::spill::{Spill, SpilledRows};
use crate::{Executor, Row, RowReservation};

/// So many runs of one generation are merged into one of the next, which bounds the open files and their buffers.
const FAN_IN: usize = 16;
/// With a limit, rows beyond it are dropped whenever this many more have come.
const SLACK_ROWS: usize = 1024;

type Rows<'r> = Box<dyn Iterator<Item = Result<Row>> + 'r>;

pub(crate) struct Sorter<'a, C> {
    compare: C,
    wanted: usize,
    rows: Bulk<Vec<Row>>,
    reservation: RowReservation<'a>,
    /// With their generations, oldest first.
    runs: Vec<(u32, SpilledRows<File>)>,
}

impl<'a, C: Fn(&[Value], &[Value]) -> Ordering> Sorter<'a, C> {
    /// It will give at least the first `wanted` rows.
    pub fn new(executor: &Executor<'a>, wanted: usize, compare: C) -> Self {
        Sorter { compare, wanted, rows: Bulk::default(), reservation: executor.row_reservation(), runs: Vec::new() }
    }

    pub fn push(&mut self, row: Row) -> Result<()> {
        self.rows.push(self.reservation.counted(row)?);
        if self.reservation.should_spill() {
            return self.spill();
        }
        if self.rows.len() >= self.wanted.saturating_mul(2).saturating_add(SLACK_ROWS) {
            self.sort_held()?;
            self.reservation.clear();
            self.rows.iter().try_for_each(|row| self.reservation.add(row))?;
        }
        Ok(())
    }

    fn sort_held(&mut self) -> Result<()> {
        interrupt::sort_by(&mut self.rows, |left, right| (self.compare)(left, right))?;
        self.rows.truncate(self.wanted);
        Ok(())
    }

    fn spill(&mut self) -> Result<()> {
        self.sort_held()?;
        self.runs.push((0, Spill::of(self.rows.take_all().map(|row| interrupt::poll().map(|()| row)))?));
        self.reservation.clear();
        while let Some([(oldest, _), .., (newest, _)]) = self.runs.last_chunk::<FAN_IN>()
            && oldest == newest
        {
            let generation = oldest + 1;
            let runs = self.runs.drain(self.runs.len() - FAN_IN..).map(|(_, run)| Box::new(run) as Rows).collect();
            let merged = Merge::new(runs, &self.compare)?.map(|row| interrupt::poll().and(row));
            self.runs.push((generation, Spill::of(merged.take(self.wanted))?));
        }
        Ok(())
    }

    /// The rows in order. Those in memory stay counted while the sorter lives.
    pub fn finish(&mut self) -> Result<Rows<'_>> {
        self.sort_held()?;
        let held = Box::new(self.rows.take_all().map(Ok));
        if self.runs.is_empty() {
            return Ok(held);
        }
        let runs = self.runs.drain(..).map(|(_, run)| Box::new(run) as Rows).chain([held as Rows]).collect();
        Ok(Box::new(Merge::new(runs, &self.compare)?))
    }
}

struct Merge<'r, C> {
    runs: Vec<Rows<'r>>,
    /// The next row of each run that has one, least last. Of equal rows the older run's counts as less.
    heads: Vec<(Row, usize)>,
    compare: &'r C,
}

impl<'r, C: Fn(&[Value], &[Value]) -> Ordering> Merge<'r, C> {
    fn new(runs: Vec<Rows<'r>>, compare: &'r C) -> Result<Self> {
        let mut merge = Merge { runs, heads: Vec::new(), compare };
        (0..merge.runs.len()).try_for_each(|run| merge.advance(run))?;
        Ok(merge)
    }

    fn advance(&mut self, run: usize) -> Result<()> {
        if let Some(row) = self.runs[run].next().transpose()? {
            let is_greater = |(head, other): &(Row, usize)| (self.compare)(head, &row).then(other.cmp(&run)).is_gt();
            self.heads.insert(self.heads.partition_point(is_greater), (row, run));
        }
        Ok(())
    }
}

impl<C: Fn(&[Value], &[Value]) -> Ordering> Iterator for Merge<'_, C> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        let (row, run) = self.heads.pop()?;
        Some(self.advance(run).map(|()| row))
    }
}

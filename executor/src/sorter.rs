//! A stable sort of any number of rows. When memory is short, those so far become a sorted *run* on disk, and the runs are
//! merged at the end.

use std::cmp::Ordering;
use std::iter::Peekable;
use std::sync::Arc;

use minuet_types::{Result, Type, Value, compare_rows, interrupt};

use crate::bulk::Bulk;
use crate::spill::Spill;
use crate::{Executor, Row, RowReservation, SpillFile};

/// So many runs of one generation are merged into one of the next, which bounds the pages that a merge holds.
const FAN_IN: usize = 16;
/// With a limit, rows beyond it are dropped whenever this many more have come.
const SLACK_ROWS: usize = 1024;

type Rows<'r> = Box<dyn Iterator<Item = Result<Row>> + 'r>;
pub(crate) type Order<'o> = Box<dyn Fn(&[Value], &[Value]) -> Ordering + 'o>;

pub(crate) struct Sorter<'a, C = Order<'a>> {
    compare: C,
    wanted: usize,
    rows: Bulk<Vec<Row>>,
    reservation: RowReservation<'a>,
    file: Arc<SpillFile>,
    /// With their generations, oldest first.
    runs: Vec<(u32, Spill)>,
}

/// A sorter's rows in order.
pub(crate) struct Sorted<'a> {
    rows: Peekable<Rows<'a>>,
    _reservation: RowReservation<'a>,
}

impl<'a> Sorter<'a> {
    /// It orders rows by their first values, which have these types.
    pub fn by_types<'e: 'a>(executor: &Executor<'e>, types: impl IntoIterator<Item = Type>) -> Self {
        let types: Vec<Type> = types.into_iter().collect();
        let order: Order = Box::new(move |left, right| compare_rows(types.iter().copied(), left, right));
        Sorter::new(executor, usize::MAX, order)
    }
}

impl<'a, C: Fn(&[Value], &[Value]) -> Ordering + 'a> Sorter<'a, C> {
    /// It will give at least the first `wanted` rows.
    pub fn new<'e: 'a>(executor: &Executor<'e>, wanted: usize, compare: C) -> Self {
        let (reservation, file) = (executor.row_reservation(), executor.spill_file());
        Sorter { compare, wanted, rows: Bulk::default(), reservation, file, runs: Vec::new() }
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
        let mut run = Spill::new(self.file.clone());
        self.rows.take_all().try_for_each(|row| run.push(&row))?;
        self.runs.push((0, run));
        self.reservation.clear();
        while let Some([(oldest, _), .., (newest, _)]) = self.runs.last_chunk::<FAN_IN>()
            && oldest == newest
        {
            let (generation, mut merged) = (oldest + 1, Spill::new(self.file.clone()));
            let runs = self.runs.drain(self.runs.len() - FAN_IN..).map(|(_, run)| Box::new(run.into_rows()) as Rows);
            Merge::new(runs.collect(), &self.compare)?.take(self.wanted).try_for_each(|row| merged.push(&row?))?;
            self.runs.push((generation, merged));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Sorted<'a>> {
        // Rows that do not all fit gain little from a part in memory, which their reader may need.
        if self.runs.is_empty() { self.sort_held() } else { self.spill() }?;
        let rows: Rows = if self.runs.is_empty() {
            Box::new(self.rows.take_all().map(Ok))
        } else {
            let runs = self.runs.into_iter().map(|(_, run)| Box::new(run.into_rows()) as Rows).collect();
            Box::new(Merge::new(runs, self.compare)?)
        };
        Ok(Sorted { rows: rows.peekable(), _reservation: self.reservation })
    }
}

impl Sorted<'_> {
    /// The next row, if it passes the test.
    pub fn next_if(&mut self, test: impl FnOnce(&[Value]) -> bool) -> Result<Option<Row>> {
        interrupt::poll()?;
        self.rows.next_if(|row| row.as_ref().map_or(true, |row| test(row))).transpose()
    }

    pub fn next_row(&mut self) -> Result<Option<Row>> {
        self.next_if(|_| true)
    }
}

struct Merge<'r, C> {
    runs: Vec<Rows<'r>>,
    /// The next row of each run that has one, least last. Of equal rows the older run's counts as less.
    heads: Vec<(Row, usize)>,
    compare: C,
}

impl<'r, C: Fn(&[Value], &[Value]) -> Ordering> Merge<'r, C> {
    fn new(runs: Vec<Rows<'r>>, compare: C) -> Result<Self> {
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

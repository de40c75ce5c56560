//! A portal's position among its rows, which come from its query as they are needed.

use minuet_planner::syntax::Movement;
use minuet_types::{Result, Value, error, interrupt};

use super::spool::Spool;
use crate::isolation::Moment;
use crate::stream::{Batch, QueryStream};

/// A long fetch takes so many rows from the query, sends them, and only then takes more.
const STEP_ROWS: i64 = 1024;

pub(super) struct PortalRows {
    /// None if the client has been sent all rows as they came.
    spool: Option<Box<Spool>>,
    /// None once the query has ended.
    stream: Option<Box<QueryStream>>,
    /// How many rows the query has given.
    count: i64,
    /// From 0, before the first row, to one past the last.
    position: i64,
    scrolls: bool,
}

/// Takes what a fetch brings.
pub(super) trait Recipient {
    fn wants_rows(&self) -> bool;
    /// Whether the same fetch will never be made again, as it is when a routine's statement is retried.
    fn is_final(&self) -> bool;
    fn row(&mut self, values: &[Value]) -> Result<()>;
    /// Before any of the batch's rows.
    fn note_reads(&mut self, moment: Moment, batch: &mut Batch);
}

impl PortalRows {
    pub fn new(
        spool: Option<Box<Spool>>,
        stream: Option<QueryStream>,
        sent: u64,
        position: u64,
        scrolls: bool,
    ) -> PortalRows {
        let count = spool.as_ref().map_or(sent, |spool| spool.end()) as i64;
        PortalRows { spool, stream: stream.map(Box::new), count, position: position as i64, scrolls }
    }

    pub fn position(&self) -> i64 {
        self.position
    }

    pub fn return_to(&mut self, position: i64) {
        self.position = position;
    }

    pub fn is_streaming(&self) -> bool {
        self.stream.is_some()
    }

    /// Returns the number of rows passed.
    pub fn fetch(&mut self, movement: Movement, recipient: &mut dyn Recipient) -> Result<u64> {
        let mut passed = 0;
        if let Movement::Scan(count @ 1..) = movement {
            loop {
                let step = (count - passed).min(STEP_ROWS);
                let found = self.pass(Movement::Scan(step), recipient)?;
                passed += found;
                if found < step || passed == count {
                    break;
                }
            }
        } else {
            passed = self.pass(movement, recipient)?;
        }
        self.spool.iter_mut().try_for_each(|spool| spool.rest()).map(|()| passed as u64)
    }

    fn pass(&mut self, movement: Movement, recipient: &mut dyn Recipient) -> Result<i64> {
        let needed = match movement {
            Movement::Scan(count) | Movement::Relative(count) => self.position.saturating_add(count),
            Movement::Absolute(row) => {
                if row < 0 {
                    i64::MAX
                } else {
                    row
                }
            }
        };
        self.load(needed, recipient)?;
        let (passed, mut row) = (self.advance(movement)?, Vec::new());
        let count = passed.len() as i64;
        let Some(spool) = &mut self.spool else { return Ok(count) };
        for number in passed.take(if recipient.wants_rows() { usize::MAX } else { 0 }) {
            interrupt::poll()?;
            spool.get(number, &mut row)?;
            recipient.row(&row)?;
        }
        if !self.scrolls && self.position >= self.count && recipient.is_final() {
            spool.discard_all();
        }
        Ok(count)
    }

    /// Runs the query on until it has given so many rows.
    fn load(&mut self, needed: i64, recipient: &mut dyn Recipient) -> Result<()> {
        while self.count < needed
            && let (Some(stream), Some(spool)) = (&self.stream, &mut self.spool)
        {
            interrupt::poll()?;
            let mut batch = stream.read((needed - self.count) as u64)?;
            recipient.note_reads(stream.moment, &mut batch);
            spool.extend(&batch.rows)?;
            self.count = spool.end() as i64;
            self.stream.take_if(|_| batch.is_last);
        }
        Ok(())
    }

    /// Returns the numbers, from 0, of the rows to fetch, in order.
    fn advance(&mut self, movement: Movement) -> Result<impl ExactSizeIterator<Item = u64> + use<>> {
        let (from, end) = (self.position, self.count + 1);
        let to = match movement {
            Movement::Scan(count) | Movement::Relative(count) => from.saturating_add(count),
            Movement::Absolute(row) => row + if row < 0 { end } else { 0 },
        }
        .clamp(0, end);
        if !self.scrolls && (to < from || to == from && (1..end).contains(&to)) {
            return Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cursor can only scan forward")
                .with_hint("Declare it with SCROLL option to enable backward scan."));
        }
        self.position = to;
        let (lowest, highest, is_backward) = match movement {
            Movement::Scan(1..) => (from + 1, to, false),
            Movement::Scan(_) => (to, from - 1, true),
            _ => (to, to, false),
        };
        let (lowest, highest) = (lowest.max(1), highest.min(end - 1));
        let count = usize::try_from(highest - lowest + 1).unwrap_or(0);
        Ok((0..count)
            .map(move |step| (if is_backward { highest - step as i64 } else { lowest + step as i64 }) as u64 - 1))
    }
}

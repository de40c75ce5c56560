//! Counts the rows that an operator holds against the memory that all transactions and queries share.

use minuet_catalog::OrSqlError;
use minuet_storage::{MemoryPool, Reservation};
use minuet_types::{Result, Value};

use crate::bulk::Bulk;
use crate::{Executor, Row};

/// A row's own allocation, and its place in a list or table that has just doubled.
const ROW_OVERHEAD_BYTES: usize = 80;
/// Less than this share of the pool is not worth a file.
const SPILL_DIVISOR: usize = 64;

/// Fails with 53200 once the pool is spent. Dropping it gives the memory back.
pub struct RowReservation<'p> {
    pool: &'p MemoryPool,
    held: Reservation,
    bytes: usize,
}

impl<'p> RowReservation<'p> {
    pub fn new(pool: &'p MemoryPool) -> RowReservation<'p> {
        RowReservation { pool, held: Reservation::default(), bytes: 0 }
    }

    #[inline]
    pub fn add_bytes(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        self.held.resize(self.pool, self.bytes).sql()
    }

    #[inline]
    pub fn add(&mut self, row: &[Value]) -> Result<()> {
        self.add_bytes(row_bytes(row))
    }

    /// Counts a row on its way to being held.
    #[inline]
    pub fn counted(&mut self, row: Row) -> Result<Row> {
        self.add(&row).map(|()| row)
    }

    #[inline]
    pub(crate) fn should_spill(&self) -> bool {
        should_spill(self.pool, self.bytes)
    }

    /// Starts again from nothing.
    pub fn clear(&mut self) {
        *self = RowReservation::new(self.pool);
    }
}

#[inline]
pub(crate) fn row_bytes(row: &[Value]) -> usize {
    ROW_OVERHEAD_BYTES + row.iter().map(Value::footprint).sum::<usize>()
}

/// Once half the pool is gone, a large holder that can spill leaves the rest to those that cannot.
#[inline]
pub(crate) fn should_spill(pool: &MemoryPool, held_bytes: usize) -> bool {
    held_bytes > pool.limit() / SPILL_DIVISOR && pool.used() > pool.limit() / 2
}

/// Rows that stay counted for as long as they live.
pub(crate) struct HeldRows<'p> {
    pub rows: Bulk<Vec<Row>>,
    pub reservation: RowReservation<'p>,
}

impl HeldRows<'_> {
    pub fn push(&mut self, row: Row) -> Result<()> {
        self.reservation.counted(row).map(|row| self.rows.push(row))
    }
}

impl<'a> Executor<'a> {
    pub fn row_reservation(&self) -> RowReservation<'a> {
        RowReservation::new(self.transaction.store().work_memory())
    }

    pub(crate) fn no_rows(&self) -> HeldRows<'a> {
        HeldRows { rows: Bulk::default(), reservation: self.row_reservation() }
    }
}

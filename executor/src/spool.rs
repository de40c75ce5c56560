//! Any number of rows, kept in their order until they are all there. They go to disk when memory is short.

use std::borrow::Cow;

use minuet_catalog::OrSqlError;
use minuet_storage::Reservation;
use minuet_types::{Result, interrupt};

use crate::bulk::Bulk;
use crate::held::{row_bytes, should_spill};
use crate::spill::Spill;
use crate::{Executor, Row};

const BATCH_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Spool {
    /// The earlier rows.
    spill: Option<Spill>,
    held: Bulk<Vec<Row>>,
    held_bytes: usize,
    reservation: Reservation,
    len: usize,
}

impl Spool {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn has_spilled(&self) -> bool {
        self.spill.is_some()
    }

    pub fn push(&mut self, executor: &Executor, row: Row) -> Result<()> {
        let pool = executor.transaction.store().work_memory();
        (self.len, self.held_bytes) = (self.len + 1, self.held_bytes + row_bytes(&row));
        self.held.push(row);
        // Once there is a file, little is gained by holding rows back from it.
        let is_due = self.has_spilled() && self.held_bytes > BATCH_BYTES;
        if is_due || should_spill(pool, self.held_bytes) {
            let spill = self.spill.take().map_or_else(Spill::new, Ok)?;
            self.spill.insert(spill).append(self.held.take_all().map(|row| interrupt::poll().map(|()| row)))?;
            self.held_bytes = 0;
        }
        self.reservation.resize(pool, self.held_bytes).sql()
    }

    /// For one reader at a time, after the last push.
    pub fn rows(&self) -> Result<impl Iterator<Item = Result<Cow<'_, Row>>>> {
        let spilled = self.spill.as_ref().map(Spill::rows).transpose()?.into_iter().flatten();
        Ok(spilled.map(|row| row.map(Cow::Owned)).chain(self.held.iter().map(|row| Ok(Cow::Borrowed(row)))))
    }

    /// The rows stay counted while the spool lives.
    pub(crate) fn take_all(&mut self) -> Result<impl Iterator<Item = Result<Row>> + use<>> {
        let spilled = self.spill.take().map(Spill::into_rows).transpose()?.into_iter().flatten();
        Ok(spilled.chain(self.held.take_all().map(Ok)))
    }
}

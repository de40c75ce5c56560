//! Any number of rows, kept in their order until they are all there. They go to disk when memory is short.

use std::borrow::Cow;

use minuet_catalog::OrSqlError;
use minuet_storage::Reservation;
use minuet_types::Result;

use crate::bulk::Bulk;
use crate::held::{row_bytes, should_spill};
use crate::spill::Spill;
use crate::{Executor, Row};

const BATCH_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Spool {
    /// The earlier rows.
    spill: Option<Box<Spill>>,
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
            let spill = self.spill.get_or_insert_with(|| Box::new(Spill::new(executor.spill_file())));
            self.held.take_all().try_for_each(|row| spill.push(&row))?;
            self.held_bytes = 0;
        }
        self.reservation.resize(pool, self.held_bytes).sql()
    }

    /// After the last push.
    pub fn rows(&self) -> impl Iterator<Item = Result<Cow<'_, Row>>> {
        let spilled = self.spill.as_deref().map(Spill::rows).into_iter().flatten();
        spilled.map(|row| row.map(Cow::Owned)).chain(self.held.iter().map(|row| Ok(Cow::Borrowed(row))))
    }

    /// After the last push. See [`Spill::get`].
    #[inline]
    pub(crate) fn get(&self, index: usize) -> Result<Cow<'_, Row>> {
        match &self.spill {
            Some(spill) if index < spill.len() => spill.get(index).map(Cow::Owned),
            _ => Ok(Cow::Borrowed(&self.held[index - (self.len - self.held.len())])),
        }
    }

    /// The rows stay counted while the spool lives.
    pub(crate) fn take_all(&mut self) -> impl Iterator<Item = Result<Row>> + use<> {
        let spilled = self.spill.take().map(|spill| spill.into_rows()).into_iter().flatten();
        spilled.chain(self.held.take_all().map(Ok))
    }
}

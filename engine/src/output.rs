//! A statement's rows. They are held back for as long as the statement might have to run again.

use minuet_executor::RowReservation;
use minuet_planner::Field;
use minuet_storage::MemoryPool;
use minuet_types::{Env, Result, Value};

use crate::client::Client;

pub(crate) struct Output<'c> {
    pub client: &'c mut dyn Client,
    fields: Option<Vec<Field>>,
    held: Vec<Value>,
    reservation: RowReservation<'c>,
    rows: u64,
    is_released: bool,
}

impl<'c> Output<'c> {
    pub fn new(client: &'c mut dyn Client, memory: &'c MemoryPool) -> Output<'c> {
        Output {
            client,
            fields: None,
            held: Vec::new(),
            reservation: RowReservation::new(memory),
            rows: 0,
            is_released: false,
        }
    }

    pub fn start(&mut self, fields: Vec<Field>) {
        self.fields = Some(fields);
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn row<'v>(&mut self, mut values: impl Iterator<Item = &'v Value>, env: &Env) -> Result<()> {
        self.rows += 1;
        if self.is_released {
            return self.client.row(&mut values, env);
        }
        let first = self.held.len();
        self.held.extend(values.cloned());
        self.reservation.add(&self.held[first..])
    }

    pub fn discard(&mut self) {
        (self.fields, self.rows) = (None, 0);
        self.held = Vec::new();
        self.reservation.clear();
    }

    /// Sends what is held, and from now on each row as it comes.
    pub fn release(&mut self, env: &Env) -> Result<()> {
        self.is_released = true;
        let Some(fields) = self.fields.take() else { return Ok(()) };
        self.client.start_rows(&fields)?;
        let held = std::mem::take(&mut self.held);
        (0..self.rows as usize)
            .try_for_each(|row| self.client.row(&mut held[row * fields.len()..][..fields.len()].iter(), env))
    }
}

pub(crate) fn text_field(name: &str) -> Field {
    Field { name: name.to_owned(), ty: minuet_types::Type::TEXT, origin: None }
}

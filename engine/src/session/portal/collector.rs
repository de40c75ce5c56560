//! Takes a portal's rows in the client's place: it passes on those that were asked for, and holds the rest.

use std::sync::Arc;

use minuet_planner::Field;
use minuet_types::{Env, Error, Result, Value};

use super::rows::{PortalRows, RowStore};
use crate::client::{Client, Copier, Severity, Tag};

pub(super) struct Collector<'c> {
    client: &'c mut dyn Client,
    max_rows: u64,
    pub sent: u64,
    held: u64,
    store: RowStore,
    /// Kept only if the client is sent no row.
    pub fields: Option<Arc<[Field]>>,
    pub tag: Tag,
}

impl<'c> Collector<'c> {
    pub fn new(client: &'c mut dyn Client, max_rows: u64, store: RowStore) -> Collector<'c> {
        Collector { client, max_rows, sent: 0, held: 0, store, fields: None, tag: Tag::Empty }
    }

    pub fn into_rows(self, scrolls: bool) -> Result<PortalRows> {
        // A client that asked for more rows than there were stands past the last.
        let position = self.sent + u64::from(self.sent < self.max_rows);
        PortalRows::new(self.store, self.sent..self.sent + self.held, position, scrolls)
    }
}

impl Client for Collector<'_> {
    fn start_rows(&mut self, fields: &[Field]) -> Result<()> {
        if self.max_rows > 0 {
            return self.client.start_rows(fields);
        }
        self.fields = Some(fields.into());
        Ok(())
    }

    fn row(&mut self, values: &mut dyn Iterator<Item = &Value>, env: &Env) -> Result<()> {
        if self.sent < self.max_rows {
            self.sent += 1;
            return self.client.row(values, env);
        }
        self.held += 1;
        self.store.push(values)
    }

    fn complete(&mut self, tag: Tag) -> Result<()> {
        self.tag = tag;
        Ok(())
    }

    fn notice(&mut self, severity: Severity, notice: &Error) -> Result<()> {
        self.client.notice(severity, notice)
    }

    fn copier(&mut self) -> Option<&mut dyn Copier> {
        self.client.copier()
    }
}

//! Takes a portal's rows in the client's place: it passes on those that were asked for, and holds the rest.

use std::sync::Arc;

use minuet_planner::Field;
use minuet_types::{Env, Error, Result, Value};

use super::rows::PortalRows;
use super::spool::Spool;
use crate::client::{Client, Copier, Severity, Tag};
use crate::stream::QueryStream;
use minuet_executor::SpillFile;

pub(super) struct Collector<'c> {
    client: &'c mut dyn Client,
    max_rows: u64,
    pub sent: u64,
    /// None if there is no limit.
    file: Option<Arc<SpillFile>>,
    spool: Option<Box<Spool>>,
    /// Kept only if the client is sent no row.
    pub fields: Option<Arc<[Field]>>,
    pub tag: Tag,
}

impl<'c> Collector<'c> {
    pub fn new(client: &'c mut dyn Client, max_rows: u64, file: &Arc<SpillFile>) -> Collector<'c> {
        let file = (max_rows < u64::MAX).then(|| file.clone());
        Collector { client, max_rows, sent: 0, file, spool: None, fields: None, tag: Tag::Empty }
    }

    /// `stream` has the rest of the rows.
    pub fn into_rows(mut self, stream: Option<QueryStream>, scrolls: bool) -> PortalRows {
        // A client that asked for more rows than there were stands past the last.
        let position = self.sent + u64::from(self.sent < self.max_rows && stream.is_none());
        if stream.is_some() {
            self.spool();
        }
        PortalRows::new(self.spool, stream, self.sent, position, scrolls)
    }

    fn spool(&mut self) -> Option<&mut Spool> {
        if let Some(file) = self.file.take() {
            self.spool = Some(Box::new(Spool::new(file, self.sent)));
        }
        self.spool.as_deref_mut()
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
        self.spool().ok_or_else(|| Error::internal("a portal has too many rows"))?.push(values)
    }

    fn complete(&mut self, tag: Tag) -> Result<()> {
        self.tag = tag;
        Ok(())
    }

    fn notice(&mut self, severity: Severity, notice: &Error) -> Result<()> {
        self.client.notice(severity, notice)
    }

    fn flush(&mut self) -> Result<()> {
        self.client.flush()
    }

    fn copier(&mut self) -> Option<&mut dyn Copier> {
        self.client.copier()
    }
}

//! Portals: statements that have their parameters, and the rows that are left of them. The protocol's Bind makes one,
//! and so does DECLARE, whose portal is called a cursor. Execute and FETCH read either kind.
//!
//! A portal's statement runs to its end at once, whatever the row limit. Rows beyond the limit are held for later, so
//! a suspended portal keeps no snapshot or executor alive.
//!
//! ```text
//! table      a session's portals, and when each ends
//! snapshot   showing a query the data as of its Bind
//! cursor     DECLARE, FETCH, MOVE and CLOSE
//! rows       the held rows, and the position among them
//! collector  taking a statement's rows in the client's place
//! format     text or binary
//! ```

mod collector;
mod cursor;
mod format;
mod rows;
mod snapshot;
mod table;

use std::sync::Arc;

use minuet_planner::Field;
use minuet_planner::syntax::{CopyDirection, Ddl, Movement, Statement};
use minuet_types::{Error, Result, Value, bail, error};
use smallvec::SmallVec;

use self::collector::Collector;
pub use self::format::{Format, Formats};
use self::rows::{PortalRows, RowStore};
pub(crate) use self::table::Portals;
use super::Session;
use crate::client::{Client, Tag};
use crate::prepared::Prepared;

pub type Parameters = SmallVec<[Value; 6]>;

struct Portal {
    /// None if it returns no rows.
    fields: Option<Arc<[Field]>>,
    formats: Formats,
    progress: Progress,
    lifetime: Lifetime,
}

enum Progress {
    Unstarted(Arc<Prepared>, Parameters),
    /// Its statement has run. There may be no rows left.
    Fetching(Tag, PortalRows),
    /// It ran ahead of its Execute, which is to report this.
    Failed(Error),
    /// It is running, has failed, or returns no rows. Either way it cannot run again.
    Spent,
}

#[derive(Clone, Copy)]
enum Lifetime {
    /// It ends with its transaction, or with a rollback to any of so many savepoints that are older than it.
    Transaction { savepoints: usize, holds: bool },
    /// A cursor WITH HOLD whose transaction has committed.
    Session,
}

impl Session {
    /// Makes a portal. One without a name takes the place of the last such.
    pub fn bind(
        &mut self,
        name: &str,
        statement: Arc<Prepared>,
        parameters: Parameters,
        formats: Formats,
    ) -> Result<()> {
        self.admit(&statement)?;
        if name.is_empty() {
            self.close_portal(name);
        }
        self.require_free_portal_name(name)?;
        let fields = statement.fields();
        if let Some(fields) = &fields {
            formats.check_count(fields.len(), "result")?;
        }
        let (progress, lifetime) = (Progress::Unstarted(statement, parameters), self.portal_lifetime(false));
        self.portals.insert(name, Portal { fields, formats, progress, lifetime });
        Ok(())
    }

    /// Its columns, if it returns rows, and their formats.
    pub fn describe_portal(&mut self, name: &str) -> Result<(Option<&[Field]>, &Formats)> {
        let portal = self.portals.get(name).ok_or_else(|| missing("portal", name))?;
        Ok((portal.fields.as_deref(), &portal.formats))
    }

    /// Sends at most `max_rows` rows. None means that the portal is suspended: as in PostgreSQL, reaching the limit
    /// does that even if no row is left. `is_last` is as for [`Self::execute`].
    pub fn execute_portal(
        &mut self,
        name: &str,
        max_rows: u64,
        is_last: bool,
        client: &mut dyn Client,
    ) -> Result<Option<Tag>> {
        let portal = self.portals.get(name).ok_or_else(|| missing("portal", name))?;
        let (tag, sent) = match portal.start() {
            Some((statement, parameters)) => {
                self.portals.hand_over_snapshot(name);
                // A Sync that comes before the data of a COPY is ignored, so it ends no transaction.
                let is_last = is_last && !self.reads_copy_data(&statement)
                    || commits_at_once(&statement) && self.is_transaction_unused();
                let mut collector = Collector::new(client, max_rows, RowStore::Empty);
                self.execute(&statement, &parameters, is_last, &mut collector)?;
                let (tag, sent) = (collector.tag, collector.sent);
                self.portals.finish(name, tag, collector.into_rows(false)?);
                (tag, sent)
            }
            None => {
                self.require_unfailed()?;
                let _running = self.canceller.start_statement(self.settings().statement_timeout)?;
                let movement = Movement::Scan(max_rows.try_into().unwrap_or(i64::MAX));
                match self.fetch(name, movement, Some(client))? {
                    (Tag::Rows(command, _), sent) => (Tag::Rows(command, sent), sent),
                    fetched => fetched,
                }
            }
        };
        Ok((sent < max_rows).then_some(tag))
    }

    /// Returns whether there was one.
    pub fn close_portal(&mut self, name: &str) -> bool {
        if self.portals.hand_over_snapshot(name) {
            self.drop_portal_snapshot();
        }
        self.portals.remove(name)
    }

    /// Runs a portal's statement within the current one, and holds all its rows.
    fn fill_portal(&mut self, name: &str, client: &mut dyn Client) -> Result<()> {
        let Some((statement, parameters)) = self.portals.get(name).and_then(Portal::start) else { return Ok(()) };
        let mut collector = Collector::new(client, 0, RowStore::Empty);
        let tag = self.dispatch(&statement, &parameters, false, &mut collector)?;
        self.portals.finish(name, tag, collector.into_rows(false)?);
        Ok(())
    }

    /// Moves within a portal whose statement has run. Returns that statement's tag, and the number of rows passed.
    fn fetch(&mut self, name: &str, movement: Movement, client: Option<&mut dyn Client>) -> Result<(Tag, u64)> {
        let env = self.env();
        let portal = self.portals.get(name).ok_or_else(|| missing("cursor", name))?;
        let (tag, rows, fields) = match (&mut portal.progress, &portal.fields) {
            (Progress::Fetching(tag, rows), Some(fields)) => (*tag, rows, fields),
            (Progress::Failed(error), _) => return Err(error.clone()),
            _ => bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "portal \"{name}\" cannot be run"),
        };
        let passed = rows.advance(movement)?;
        let count = passed.len() as u64;
        if let Some(client) = client {
            client.start_rows(fields)?;
            for index in passed {
                minuet_catalog::Interrupt::check(&*self.canceller)?;
                client.row(&mut rows.get(index)?.iter(), &env)?;
            }
        }
        Ok((tag, count))
    }

    fn reads_copy_data(&self, prepared: &Prepared) -> bool {
        let is_copy_in = |prepared: &Prepared| match &prepared.statement {
            Some(Statement::Copy(copy)) => matches!(copy.direction, CopyDirection::In { .. }),
            _ => false,
        };
        match &prepared.statement {
            Some(Statement::Execute { name, .. }) => self.named.get(name).is_some_and(|inner| is_copy_in(inner)),
            _ => is_copy_in(prepared),
        }
    }

    fn require_free_portal_name(&mut self, name: &str) -> Result<()> {
        if self.portals.get(name).is_some() {
            bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already exists");
        }
        Ok(())
    }

    fn portal_lifetime(&mut self, holds: bool) -> Lifetime {
        Lifetime::Transaction { savepoints: self.open_block().savepoint_count(), holds }
    }
}

impl Portal {
    /// Takes the statement, if that is yet to run.
    fn start(&mut self) -> Option<(Arc<Prepared>, Parameters)> {
        match std::mem::replace(&mut self.progress, Progress::Spent) {
            Progress::Unstarted(statement, parameters) => Some((statement, parameters)),
            other => {
                self.progress = other;
                None
            }
        }
    }
}

/// Whether it must be a whole transaction, so that it does not wait for Sync.
fn commits_at_once(prepared: &Prepared) -> bool {
    let Some(Statement::Ddl(ddl)) = &prepared.statement else { return false };
    matches!(**ddl, Ddl::CreateIndex { concurrently: true, .. })
}

/// `kind` is "portal" or "cursor".
fn missing(kind: &str, name: &str) -> Error {
    error!(INVALID_CURSOR_NAME, "{kind} \"{name}\" does not exist")
}

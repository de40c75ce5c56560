//! Portals: statements that have their parameters, and the rows that are left of them. The protocol's Bind makes one,
//! and so does DECLARE, whose portal is called a cursor. Execute and FETCH read either kind.
//!
//! A long query is suspended between fetches, as a [stream](crate::stream). Any other statement runs to its end at once,
//! and the rows beyond the limit are held for later.
//!
//! ```text
//! table      a session's portals, and when each ends
//! snapshot   showing a query the data as of its Bind
//! cursor     DECLARE, FETCH, MOVE and CLOSE
//! routine    cursors in functions and procedures
//! rows       the position among a portal's rows; `spool` holds them
//! collector  taking a statement's rows in the client's place
//! format     text or binary
//! ```

mod collector;
mod cursor;
mod format;
mod routine;
mod rows;
mod snapshot;
mod spool;
mod table;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::SystemTime;

use minuet_planner::Field;
use minuet_planner::syntax::{CopyDirection, Ddl, Movement, Statement};
use minuet_types::{Env, Error, Result, Value, bail, error, timestamp_of};
use smallvec::SmallVec;

use self::collector::Collector;
pub use self::format::{Format, Formats};
pub(super) use self::routine::UndoLog;
use self::rows::{PortalRows, Recipient};
pub(crate) use self::table::Portals;
use super::Session;
use super::block::TransactionState;
use crate::client::{Client, Status, Tag};
use crate::data::{Demand, open_statement};
use crate::isolation::Moment;
use crate::prepared::Prepared;
use crate::routine::CursorOptions;
use crate::stream::{Batch, QueryStream};

pub type Parameters = SmallVec<[Value; 6]>;

struct Portal {
    /// None if it returns no rows.
    fields: Option<Arc<[Field]>>,
    formats: Formats,
    progress: Progress,
    lifetime: Lifetime,
    /// The statement that Bind gave it, once that has been suspended.
    source: Option<Arc<Prepared>>,
    /// None if it has no name.
    origin: Option<Box<Origin>>,
}

/// What `pg_cursors` tells of a portal.
struct Origin {
    statement: String,
    scrolls: bool,
    holds: bool,
    created: i64,
}

impl Origin {
    fn now(CursorOptions { statement, scrolls, holds }: CursorOptions) -> Box<Origin> {
        Box::new(Origin { statement: statement.to_owned(), scrolls, holds, created: timestamp_of(SystemTime::now()) })
    }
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
        let origin = (!name.is_empty())
            .then(|| Origin::now(CursorOptions { statement: statement.text(), scrolls: false, holds: false }));
        let (progress, lifetime) = (Progress::Unstarted(statement, parameters), self.portal_lifetime(false));
        let portal = Portal { fields, formats, progress, lifetime, source: None, origin };
        self.portals.get_mut().insert(name, portal, self.connection.shared.store.work_memory())
    }

    /// Its columns, if it returns rows, and their formats.
    pub fn describe_portal(&mut self, name: &str) -> Result<(Option<&[Field]>, &Formats)> {
        let portal = self.portals.get_mut().get(name).ok_or_else(|| missing("portal", name))?;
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
        let portal = self.portals.get_mut().get(name).ok_or_else(|| missing("portal", name))?;
        if let Some((statement, parameters)) = portal.start() {
            self.portals.get_mut().hand_over_snapshot(name);
            // A Sync that comes before the data of a COPY is ignored, so it ends no transaction.
            let is_last = is_last && !self.reads_copy_data(&statement)
                || commits_at_once(&statement) && self.is_transaction_unused();
            let is_final = is_last && self.status() == Status::Idle;
            let demand =
                (max_rows < u64::MAX).then_some(if is_final { Demand::First(max_rows) } else { Demand::Later });
            let (mut collector, mut stream) =
                (Collector::new(client, max_rows, &self.connection.shared.spill_file), None);
            self.as_statement(&statement, is_last, &mut collector, |this, client| {
                this.open(&statement, &parameters, demand, is_last, client, &mut stream)
            })?;
            let (tag, sent, is_suspended) = (collector.tag, collector.sent, stream.is_some());
            self.portals.get_mut().finish(name, statement, tag, || collector.into_rows(stream, false));
            if !is_suspended {
                return Ok((sent < max_rows).then_some(tag));
            }
        }
        self.resume(name, max_rows, client)
    }

    /// Like [`Self::dispatch`], but a query may run only as far as there is demand, and leave the rest in `stream`.
    fn open(
        &mut self,
        statement: &Prepared,
        parameters: &[Value],
        demand: Option<Demand>,
        is_last: bool,
        client: &mut dyn Client,
        stream: &mut Option<QueryStream>,
    ) -> Result<Tag> {
        let (Some(Statement::Data(_)), Some(demand)) = (&statement.statement, demand) else {
            return self.dispatch(statement, parameters, is_last, client);
        };
        let stream = RefCell::new(stream);
        self.attempt(statement.text(), is_last, client, |context, output| {
            let (tag, opened) = open_statement(context, statement, parameters, demand, output)?;
            **stream.borrow_mut() = opened;
            Ok(tag)
        })
    }

    /// An Execute of a portal whose statement has begun.
    fn resume(&mut self, name: &str, max_rows: u64, client: &mut dyn Client) -> Result<Option<Tag>> {
        self.require_unfailed()?;
        let _running = self.canceller.start_statement(self.settings().statement_timeout)?;
        let (movement, mut sent) = (Movement::Scan(max_rows.try_into().unwrap_or(i64::MAX)), 0);
        let source = self.portals.get_mut().get(name).and_then(|portal| portal.source.clone());
        let mut fetch = |this: &mut Session| {
            let tag;
            (tag, sent) = this.fetch(name, movement, Some(client))?;
            Ok(if let Tag::Rows(command, _) = tag { Tag::Rows(command, sent) } else { tag })
        };
        let tag = match source {
            Some(source) => {
                self.connection.activity.resume(&source.sql);
                self.observed(&source, true, fetch)?
            }
            None => fetch(self)?,
        };
        Ok((sent < max_rows).then_some(tag))
    }

    /// Returns whether there was one.
    pub fn close_portal(&mut self, name: &str) -> bool {
        if self.portals.get_mut().hand_over_snapshot(name) {
            self.drop_portal_snapshot();
        }
        self.portals.get_mut().remove(name)
    }

    /// Starts a portal's statement within the current one, and sends none of its rows.
    fn fill_portal(&mut self, name: &str, client: &mut dyn Client) -> Result<()> {
        let Some((statement, parameters)) = self.portals.get_mut().get(name).and_then(Portal::start) else {
            return Ok(());
        };
        let (mut collector, mut stream) = (Collector::new(client, 0, &self.connection.shared.spill_file), None);
        let tag = self.open(&statement, &parameters, Some(Demand::Later), false, &mut collector, &mut stream)?;
        self.portals.get_mut().finish(name, statement, tag, || collector.into_rows(stream, false));
        Ok(())
    }

    /// Moves within a portal whose statement has begun. Returns that statement's tag, and the number of rows passed.
    fn fetch(&self, name: &str, movement: Movement, client: Option<&mut dyn Client>) -> Result<(Tag, u64)> {
        self.fetch_for(name, movement, client, true)
    }

    /// See [`Recipient::is_final`].
    fn fetch_for(
        &self,
        name: &str,
        movement: Movement,
        client: Option<&mut dyn Client>,
        is_final: bool,
    ) -> Result<(Tag, u64)> {
        let (env, mut portals) = (self.env(), self.portals.borrow_mut());
        let portal = portals.get(name).ok_or_else(|| missing("cursor", name))?;
        // A fetch that fails or panics leaves the portal spent, as in PostgreSQL.
        let (tag, mut rows, fields) = match (std::mem::replace(&mut portal.progress, Progress::Spent), &portal.fields) {
            (Progress::Fetching(tag, rows), Some(fields)) => (tag, rows, fields),
            (Progress::Failed(error), _) => return Err(error),
            (other, _) => {
                portal.progress = other;
                bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "portal \"{name}\" cannot be run")
            }
        };
        let mut fetcher = Fetcher { client, fields: Some(fields), env, block: self.block.as_deref(), is_final };
        let count = rows.fetch(movement, &mut fetcher)?;
        fetcher.start_rows()?;
        portal.progress = Progress::Fetching(tag, rows);
        Ok((tag, count))
    }

    fn reads_copy_data(&self, prepared: &Prepared) -> bool {
        let is_copy_in = |prepared: &Prepared| match &prepared.statement {
            Some(Statement::Copy(copy)) => matches!(copy.direction, CopyDirection::In { .. }),
            _ => false,
        };
        match &prepared.statement {
            Some(Statement::Execute { name, .. }) => {
                self.named.borrow().get(name).is_some_and(|inner| is_copy_in(inner))
            }
            _ => is_copy_in(prepared),
        }
    }

    fn require_free_portal_name(&mut self, name: &str) -> Result<()> {
        if self.portals.get_mut().get(name).is_some() {
            bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already exists");
        }
        Ok(())
    }

    fn portal_lifetime(&mut self, holds: bool) -> Lifetime {
        Lifetime::Transaction { savepoints: self.open_block().savepoint_count(), holds }
    }
}

struct Fetcher<'a, 'c> {
    /// None for MOVE.
    client: Option<&'c mut dyn Client>,
    /// Until the client has been told of them.
    fields: Option<&'a [Field]>,
    env: Env,
    block: Option<&'a TransactionState>,
    is_final: bool,
}

impl Fetcher<'_, '_> {
    fn start_rows(&mut self) -> Result<()> {
        self.client.as_mut().zip(self.fields.take()).map_or(Ok(()), |(client, fields)| client.start_rows(fields))
    }
}

impl Recipient for Fetcher<'_, '_> {
    fn is_final(&self) -> bool {
        self.is_final
    }

    fn wants_rows(&self) -> bool {
        self.client.is_some()
    }

    fn row(&mut self, values: &[Value]) -> Result<()> {
        self.start_rows()?;
        self.client.iter_mut().try_for_each(|client| client.row(&mut values.iter(), &self.env))
    }

    fn note_reads(&mut self, moment: Moment, batch: &mut Batch) {
        if let Some(block) = self.block {
            block.isolation.adopt_reads(&block.transaction, moment, std::mem::take(&mut batch.reads));
        }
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

//! One connection's state, and the two ways that statements reach it.

mod backup;
mod block;
mod command;
mod context;
mod copy;
mod observe;
mod owner;
mod parameters;
mod portal;
mod proxy;
mod retry;
mod settings;
mod sweep;
mod unattended;
mod upgrade;
mod warming;

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use minuet_catalog::OrSqlError;
use minuet_catalog::usage::RelationKey;
use minuet_planner::syntax::{self, NormalizedQuery, Statement, TransactionCommand};
use minuet_storage::Lsn;
use minuet_types::{Env, Error, Result, SqlState, Value, bail, error, interrupt, timestamp_of};

use self::block::TransactionState;
pub use self::portal::{Format, Formats, Parameters};
use self::portal::{Portals, UndoLog};
pub use self::sweep::Sweeper;
#[cfg(test)]
pub(crate) use self::unattended::NoClient;
pub(crate) use self::upgrade::upgrade;
use crate::cancel::Canceller;
use crate::client::{Client, Severity, Status, Tag};
use crate::database::Connection;
use crate::ledger::Notice;
use crate::notify::Mailbox;
use crate::prepared::{Declared, PlanCache, Prepared, require_room_for_another};
use crate::routine::RoutineCache;
use crate::session_state::SessionState;
use crate::settings::{Layers, Settings};

/// A connection to one database. Between two calls it can move to another thread. Dropping it rolls back.
pub struct Session {
    // Before the connection, so that the database outlives the transaction.
    pub(crate) block: Option<Box<TransactionState>>,
    pub(crate) connection: Connection,
    pub(crate) state: SessionState,
    pub(crate) canceller: Arc<Canceller>,
    pub(crate) named: RefCell<HashMap<String, Arc<Prepared>>>,
    pub(crate) portals: RefCell<Portals>,
    routines: RoutineCache,
    undo: RefCell<UndoLog>,
    /// Those of deferred triggers, which the client has yet to be sent.
    notices: Vec<Notice>,
    pub(crate) pending_backup: Option<crate::session::backup::PendingBackup>,
    plans: PlanCache,
    /// The tables that the open transaction has loaded.
    loaded: BTreeSet<RelationKey>,
    normalized: NormalizedQuery,
    reported: Option<Arc<Settings>>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.connection.shared.notifier.unlisten_all(&self.state.mailbox);
    }
}

const _: () = {
    const fn is_send<T: Send>() {}
    is_send::<Session>()
};

impl Session {
    /// `stored` are the settings of the server, the database and the role, and `given` the client's own.
    pub(crate) fn new<'s>(
        connection: Connection,
        stored: impl Iterator<Item = (&'s str, &'s str)>,
        given: impl Iterator<Item = (&'s str, &'s str)>,
    ) -> Result<Session> {
        let (mut settings, mut role) = (Settings::new(&connection), None);
        settings.assume(settings.binding.identity.clone());
        for ((name, value), is_stored) in stored.map(|each| (each, true)).chain(given.map(|each| (each, false))) {
            match name {
                "role" => role = Some(value),
                _ if is_stored => settings.set_permitted(&connection, name, value)?,
                _ => settings.set(&connection, name, value)?,
            }
        }
        let (defaults, canceller) = (Arc::new(settings), connection.activity.canceller.clone());
        let (sequence_values, last_value, last_commit, advisory, temporary, named, portals, plans, normalized) =
            Default::default();
        let state = SessionState {
            settings: RefCell::new(Layers::of(defaults.clone())),
            defaults,
            sequence_values,
            last_value,
            sequences_logged_at: Cell::default(),
            last_commit,
            arrived: connection.shared.store.now(),
            streams: Arc::default(),
            advisory,
            mailbox: Arc::new(Mailbox::new(connection.id)),
            epoch: Cell::new(1),
            temporary,
        };
        let mut session = Session {
            block: None,
            connection,
            state,
            canceller,
            named,
            portals,
            routines: RoutineCache::default(),
            undo: RefCell::default(),
            notices: Vec::new(),
            plans,
            loaded: BTreeSet::new(),
            normalized,
            reported: None,
            pending_backup: None,
        };
        if role.is_some() {
            session.set("role", role, false).and_then(|()| session.commit())?;
            session.state.defaults = session.settings();
        }
        Ok(session)
    }

    /// What `pg_backend_pid()` gives.
    pub fn id(&self) -> i32 {
        self.connection.id
    }

    /// For `pg_stat_activity`.
    pub fn set_client_address(&self, address: std::net::SocketAddr) {
        self.connection.activity.set_client_address(address);
    }

    pub fn canceller(&self) -> Arc<Canceller> {
        self.canceller.clone()
    }

    /// Its notifications are to be passed on only while no transaction is open.
    pub fn mailbox(&self) -> &Arc<Mailbox> {
        &self.state.mailbox
    }

    pub fn is_in_transaction(&self) -> bool {
        self.block.is_some()
    }

    /// Those that arose where no statement could send them, as in the commit at a Sync.
    pub fn take_notices(&mut self) -> impl Iterator<Item = (Severity, Error)> {
        self.notices.drain(..)
    }

    /// How long the client may now stay silent.
    pub fn idle_timeout(&self) -> Option<Duration> {
        let settings = &self.state.settings.borrow().current;
        match self.status() {
            Status::Idle => settings.idle_session_timeout.filter(|_| self.block.is_none()),
            _ => settings.idle_in_transaction_timeout,
        }
    }

    /// For reading parameters.
    pub fn env(&self) -> Env {
        let now = timestamp_of(SystemTime::now());
        let transaction_start = self.block.as_ref().map_or(now, |block| block.started.get());
        Env { transaction_start, statement_start: now, ..self.settings().binding.env() }
    }

    pub(crate) fn settings(&self) -> Arc<Settings> {
        self.state.settings.borrow().current.clone()
    }

    /// The settings that the client must be told about: at first all of them, later those that have changed. To be
    /// called whenever the session turns to wait for its client.
    pub fn take_changed_parameters(&mut self) -> Vec<(&'static str, String)> {
        self.connection.activity.rest(self.status(), self.block.as_ref().map(|block| block.started.get()));
        let current = &self.state.settings.get_mut().current;
        let is_known = self.reported.as_ref().is_some_and(|known| Arc::ptr_eq(known, current));
        if is_known { Vec::new() } else { self.report_settings() }
    }

    #[cold]
    fn report_settings(&mut self) -> Vec<(&'static str, String)> {
        let current = self.settings();
        let known = self.reported.replace(current.clone());
        self.connection.activity.name_application(current.get("application_name").map_or("", |(_, name)| name));
        let is_new =
            |parameter: &(&str, &str)| known.as_ref().is_none_or(|known| known.reported().all(|old| old != *parameter));
        current.reported().filter(is_new).map(|(name, value)| (name, value.to_owned())).collect()
    }

    /// Waits until no crash can repeat the values drawn from sequences so far. The client may keep one without ever
    /// committing a write.
    pub(crate) fn secure_sequence_values(&self) -> Result<()> {
        let logged_at = self.state.sequences_logged_at.take();
        if logged_at == Lsn::default() || !self.settings().is_synchronous {
            return Ok(());
        }
        self.connection.shared.store.begin().wait_durable_up_to(logged_at).sql()
    }

    pub(crate) fn notify(&self, client: &mut dyn Client, severity: Severity, notice: &Error) -> Result<()> {
        if self.settings().shows(severity) { client.notice(severity, notice) } else { Ok(()) }
    }

    /// Runs any number of statements, as one transaction unless they say otherwise. It stops at the first error.
    pub fn simple_query(&mut self, sql: &str, client: &mut dyn Client) -> Result<()> {
        self.run_all(sql, client).inspect_err(|_| self.fail())
    }

    fn run_all(&mut self, sql: &str, client: &mut dyn Client) -> Result<()> {
        let _running = self.canceller.start_statement(self.settings().statement_timeout)?;
        self.note_arrival();
        let sql = &*self.standardized(sql);
        if let Some((prepared, parameters)) = self.by_normalized_text(sql) {
            return self.execute(&prepared, &parameters, true, client);
        }
        let statements = syntax::parse_script(sql, &self.connection.given_name)?;
        let Some(last) = statements.len().checked_sub(1) else { return client.complete(Tag::Empty) };
        let sql: Arc<str> = sql.into();
        for (number, (statement, place)) in statements.into_iter().enumerate() {
            self.execute(&Prepared::once(sql.clone(), statement).at(place), &[], number == last, client)?;
        }
        Ok(())
    }

    fn standardized<'s>(&self, sql: &'s str) -> Cow<'s, str> {
        if self.state.settings.borrow().current.has_escape_strings {
            syntax::with_escape_strings(sql)
        } else {
            sql.into()
        }
    }

    /// The kept plan for statements like this one, and its literals. Any trouble is left for the statement's own text
    /// to report.
    fn by_normalized_text(&mut self, sql: &str) -> Option<(Arc<Prepared>, Vec<Value>)> {
        if self.status() == Status::Failed || !self.normalized.read(sql) {
            return None;
        }
        let known = match self.plans.get(self.normalized.key()) {
            Some(known) => known?,
            None => {
                let parsed = Prepared::parse(
                    self.normalized.text(),
                    &self.connection.given_name,
                    self.normalized.types().into(),
                    true,
                )
                .ok()
                .map(Arc::new);
                // An interrupted parse says nothing about the text.
                interrupt::poll().ok()?;
                self.plans.put(self.normalized.key(), parsed.clone());
                parsed?
            }
        };
        // The types of the parameters follow the catalog.
        let bound = self.inspect(|context| known.bound(context)).ok()?;
        let parameters = self.normalized.values(sql, &bound.query.parameters, &self.env()).ok()?;
        known.expect_parameters(&bound.query.parameters);
        Some((known, parameters))
    }

    /// Parses and binds one statement, and keeps it under `name`. `oids` gives the types of its parameters; those that
    /// are 0 or missing are inferred.
    pub fn prepare(&mut self, name: &str, sql: &str, oids: &[u32]) -> Result<Arc<Prepared>> {
        let sql = &*self.standardized(sql);
        self.prepare_named(name, sql, oids).inspect_err(|_| self.fail())
    }

    fn prepare_named(&mut self, name: &str, sql: &str, oids: &[u32]) -> Result<Arc<Prepared>> {
        let _running = self.canceller.start_statement(self.settings().statement_timeout)?;
        let sql = &*self.standardized(sql);
        let types: Declared = self.declared_by_oids(oids)?;
        let prepared = if name.is_empty() {
            self.named.get_mut().remove(name);
            let known = self
                .plans
                .get(sql)
                .flatten()
                .filter(|known| known.is_declared_as(&types) && Arc::strong_count(known) == 2);
            known.map_or_else(
                || {
                    Prepared::parse(sql, &self.connection.given_name, types, false)
                        .map(Arc::new)
                        .inspect(|new| self.plans.put(sql, Some(new.clone())))
                },
                Ok,
            )?
        } else {
            Arc::new(Prepared::parse(sql, &self.connection.given_name, types, false)?.named_now(false))
        };
        self.keep(name, prepared.clone()).map(|()| prepared)
    }

    fn require_room_for_statement(&self, name: &str) -> Result<()> {
        if self.named.borrow().contains_key(name) {
            bail!(DUPLICATE_PREPARED_STATEMENT, "prepared statement \"{name}\" already exists");
        }
        if !name.is_empty() {
            require_room_for_another(self.named.borrow().len())?;
        }
        Ok(())
    }

    pub(crate) fn keep(&mut self, name: &str, prepared: Arc<Prepared>) -> Result<()> {
        self.require_room_for_statement(name)?;
        self.admit(&prepared)?;
        self.note_arrival();
        self.describe(&prepared)?;
        self.named.get_mut().insert(name.to_owned(), prepared);
        Ok(())
    }

    pub fn prepared(&self, name: &str) -> Result<Arc<Prepared>> {
        self.named.borrow().get(name).cloned().ok_or_else(|| {
            let error = match name {
                "" => error!(INVALID_SQL_STATEMENT_NAME, "unnamed prepared statement does not exist"),
                _ => error!(INVALID_SQL_STATEMENT_NAME, "prepared statement \"{name}\" does not exist"),
            };
            error.with_routine("FetchPreparedStatement")
        })
    }

    pub fn deallocate(&mut self, name: &str) {
        self.named.get_mut().remove(name);
    }

    /// Runs a statement. With `is_last` it also does [`Self::sync`], before it completes; a statement that is a whole
    /// transaction never fails to serialize, because it can be run again.
    pub fn execute(
        &mut self,
        prepared: &Prepared,
        parameters: &[Value],
        is_last: bool,
        client: &mut dyn Client,
    ) -> Result<()> {
        self.as_statement(prepared, is_last, client, |this, client| {
            this.dispatch(prepared, parameters, is_last, client)
        })
    }

    /// Does all that comes before and after a statement's own work.
    fn as_statement(
        &mut self,
        prepared: &Prepared,
        is_last: bool,
        client: &mut dyn Client,
        work: impl FnOnce(&mut Session, &mut dyn Client) -> Result<Tag>,
    ) -> Result<()> {
        let run = |this: &mut Session| {
            let _running = this.canceller.start_statement(this.settings().statement_timeout)?;
            this.connection.activity.start(&prepared.sql);
            this.admit(prepared)?;
            this.catch_up(prepared)?;
            this.clear_way_for(prepared, client)?;
            let tag = work(this, client)?;
            if is_last {
                this.sync()?;
            }
            this.take_notices().try_for_each(|(severity, notice)| client.notice(severity, &notice))?;
            let _ended = this.block.is_none().then(|| this.canceller.enter());
            client.complete(tag).map(|()| tag)
        };
        self.observed(prepared, false, run).map(drop).inspect_err(|_| self.fail())
    }

    /// A failed transaction takes only the statements that end it.
    pub(crate) fn admit(&self, prepared: &Prepared) -> Result<()> {
        use TransactionCommand::*;
        match prepared.statement {
            None | Some(Statement::Transaction(Commit | Rollback | Chain { .. } | RollbackTo(_))) => Ok(()),
            _ => self.require_unfailed(),
        }
    }

    pub(crate) fn require_unfailed(&self) -> Result<()> {
        if self.status() == Status::Failed {
            let message = "current transaction is aborted, commands ignored until end of transaction block";
            return Err(Error::new(SqlState::IN_FAILED_SQL_TRANSACTION, message));
        }
        Ok(())
    }
}

//! What one attempt at one statement works with.

use std::cell::RefCell;
use std::sync::Arc;

use minuet_catalog::access::Guard;
use minuet_catalog::{EditLog, Editor, Namespace, SearchPath, Transaction};
use minuet_planner::Optimizer;
use minuet_planner::bind::Binder;
use minuet_storage::{BranchId, LockMode};
use minuet_types::{Env, Error, Result, SqlState, bail};

use crate::advisory::AdvisoryLock;
use crate::database::Connection;
use crate::isolation::{Attempt, Terms};
use crate::session::State;
use crate::settings::Settings;
use crate::{Canceller, Session};

pub(crate) struct Context<'a> {
    pub connection: &'a Connection,
    pub canceller: &'a Arc<Canceller>,
    pub state: &'a State,
    pub attempt: Attempt<'a>,
    pub transaction: &'a Transaction,
    pub settings: &'a Arc<Settings>,
    pub names: Namespace<'a>,
    pub env: Env,
    /// The session-level advisory locks that it has taken, which another attempt would take again.
    pub advisory_taken: RefCell<Vec<AdvisoryLock>>,
    pub notices: RefCell<Vec<Error>>,
    pub edits: EditLog,
}

impl Session {
    pub(crate) fn with_context<T>(
        &mut self,
        is_autocommit: bool,
        conflicts: usize,
        work: impl FnOnce(&Context) -> Result<T>,
    ) -> Result<T> {
        self.open_block();
        let (settings, env, connection) = (self.settings(), self.env(), &self.connection);
        let Some(block) = &self.block else { return Err(Error::internal("no transaction is open")) };
        let (transaction, binding) = (&block.transaction, &settings.binding);
        transaction.set_lock_timeout(settings.lock_timeout);
        let (shared, role) = (&connection.shared, binding.identity.current.oid);
        let mut guard =
            Guard::new(shared.auth.records(transaction), role, &connection.database, transaction, &shared.catalogs);
        guard.temporary = self.state.temporary.as_ref().map(|temporary| temporary.tree.main);
        guard.session_role = binding.identity.session.oid;
        let search_path = SearchPath { entries: &binding.search_path, user: &binding.identity.current.name };
        let names = Namespace::new(transaction, &shared.catalogs, guard, binding.home(), search_path);
        let terms = Terms {
            is_read_committed: settings.modes().read_committed,
            is_read_only: settings.modes().read_only,
            is_autocommit,
            conflicts,
            max_staleness: settings.max_staleness,
            last_commit: self.state.last_commit,
            arrived: self.state.arrived,
            database: connection.database.id,
            temporary: names.guard.temporary,
        };
        let attempt = Attempt::new(transaction, &block.isolation, &shared.catalogs, terms);
        let (advisory_taken, notices, edits) = Default::default();
        work(&Context {
            connection,
            canceller: &self.canceller,
            state: &self.state,
            attempt,
            transaction,
            settings: &settings,
            names,
            env,
            advisory_taken,
            notices,
            edits,
        })
    }

    /// For work that reads only the catalog.
    pub(crate) fn inspect<T>(&mut self, work: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
        self.with_context(false, 0, |context| context.attempt.inspect(|| work(context)))
    }
}

impl<'a> Context<'a> {
    pub fn binder<'s>(&'s self, sql: &'s str) -> Binder<'s> {
        Binder::new(&self.names, &self.env, &self.connection.given_name, sql)
    }

    pub fn optimizer(&self) -> Optimizer<'_> {
        Optimizer { store: self.names.store(), statistics: &self.connection.shared.statistics, env: &self.env }
    }

    /// See [`Editor::open`].
    pub fn editor(&self, branch: BranchId, mode: LockMode) -> Result<Editor<'_>> {
        let shared = &self.connection.shared;
        Editor::open(self.transaction, &shared.catalogs, &shared.counters, &self.edits, branch, mode)
    }

    pub fn require_writable(&self, command: &str) -> Result<()> {
        if self.settings.modes().read_only {
            bail!(READ_ONLY_SQL_TRANSACTION, "cannot execute {command} in a read-only transaction");
        }
        Ok(())
    }

    pub fn start_writing(&self, command: &str) -> Result<()> {
        self.require_writable(command).map(|()| self.leave_snapshot())
    }

    /// Moves the transaction from its snapshot, if it has one, to the latest data.
    pub fn leave_snapshot(&self) {
        if self.attempt.leave_snapshot() {
            self.names.forget_catalogs();
        }
    }

    pub fn notice(&self, notice: Error) {
        self.notices.borrow_mut().push(notice);
    }

    /// Turns an error of the given state into a notice, for IF EXISTS and IF NOT EXISTS.
    pub fn excuse(&self, outcome: Result<()>, state: Option<SqlState>) -> Result<()> {
        match outcome {
            Err(error) if Some(error.state) == state => {
                self.skip(&error);
                Ok(())
            }
            outcome => outcome,
        }
    }

    pub fn skip(&self, error: &Error) {
        self.notice(skipping(error));
    }
}

pub(crate) fn skipping(error: &Error) -> Error {
    // PostgreSQL keeps the SQLSTATE for IF NOT EXISTS, but not for IF EXISTS.
    let state = match error.state {
        SqlState::DUPLICATE_COLUMN
        | SqlState::DUPLICATE_OBJECT
        | SqlState::DUPLICATE_SCHEMA
        | SqlState::DUPLICATE_TABLE => error.state,
        _ => SqlState::SUCCESSFUL_COMPLETION,
    };
    Error::new(state, format!("{}, skipping", error.message))
}

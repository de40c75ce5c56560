//! What one attempt at one statement works with.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use minuet_catalog::access::Guard;
use minuet_catalog::{Dependencies, EditLog, Editor, Namespace, SearchPath, Transaction};
use minuet_planner::Optimizer;
use minuet_planner::bind::Binder;
use minuet_storage::{BranchId, LockMode};
use minuet_types::{Env, Error, Result, SqlState, bail};

use crate::advisory::AdvisoryLock;
use crate::block::{Block, Phase};
use crate::database::Connection;
use crate::session::State;
use crate::settings::Settings;
use crate::{Canceller, Session};

pub(crate) struct Context<'a> {
    pub connection: &'a Connection,
    pub canceller: &'a Arc<Canceller>,
    pub state: &'a State,
    pub block: &'a Block,
    pub transaction: &'a Transaction,
    pub settings: &'a Rc<Settings>,
    pub names: Namespace<'a>,
    pub env: Env,
    /// Whether the statement is the whole transaction.
    pub is_autocommit: bool,
    /// How many attempts before this one met a conflict.
    pub conflicts: usize,
    /// The definitions that must not have changed when it ends.
    pub dependencies: RefCell<Option<Rc<Dependencies>>>,
    /// Whether it reads only snapshots, so that its result cannot turn out wrong.
    pub is_settled: Cell<bool>,
    /// The session-level advisory locks that it has taken, which another attempt would take again.
    pub advisory_taken: RefCell<Vec<AdvisoryLock>>,
    /// Set once the statement has had an effect outside the transaction.
    pub is_final: Cell<bool>,
    /// The generation of names that it goes by, while that is unconfirmed: see `proxy`.
    pub presumed: Cell<Option<u64>>,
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
        let (dependencies, is_settled, advisory_taken, is_final, presumed, notices, edits) = Default::default();
        work(&Context {
            connection,
            canceller: &self.canceller,
            state: &self.state,
            block,
            transaction,
            settings: &settings,
            names,
            env,
            is_autocommit,
            conflicts,
            dependencies,
            is_settled,
            advisory_taken,
            is_final,
            presumed,
            notices,
            edits,
        })
    }

    /// For work that reads only the catalog.
    pub(crate) fn inspect<T>(&mut self, work: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
        self.with_context(false, 0, |context| match context.block.phase.get() {
            // That snapshot is one portal's, not the transaction's.
            Phase::Live if context.block.is_pinned_for_portal.get() => context.transaction.at_tip(|| work(context)),
            _ => work(context),
        })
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
        if self.block.phase.replace(Phase::Live) == Phase::Pinned {
            self.transaction.unpin();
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

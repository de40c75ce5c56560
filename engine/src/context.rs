//! What one attempt at one statement works with.

use std::cell::{OnceCell, RefCell};
use std::sync::Arc;

use minuet_catalog::access::{Guard, Records};
use minuet_catalog::system::{self, Focus};
use minuet_catalog::{EditLog, Editor, Namespace, Transaction};
use minuet_executor::Executor;
use minuet_planner::Optimizer;
use minuet_planner::bind::Binder;
use minuet_storage::{BranchId, LockMode};
use minuet_types::{Env, Error, Result, SqlState, bail};

use crate::advisory::AdvisoryLock;
use crate::cancel::Canceller;
use crate::database::Connection;
use crate::isolation::Attempt;
use crate::mask_key::MaskKey;
use crate::session_state::SessionState;
use crate::settings::Settings;
use crate::usage::RelationCounts;

pub(crate) struct Context<'a> {
    pub connection: &'a Connection,
    pub canceller: &'a Arc<Canceller>,
    pub state: &'a SessionState,
    pub attempt: Attempt<'a>,
    pub transaction: &'a Transaction,
    pub settings: &'a Arc<Settings>,
    pub names: Namespace<'a>,
    pub env: Env,
    /// The session-level advisory locks that it has taken, which another attempt would take again.
    pub advisory_taken: RefCell<Vec<AdvisoryLock>>,
    pub notices: RefCell<Vec<Error>>,
    pub edits: EditLog,
    /// Set only for a statement that may use it.
    pub mask_key: OnceCell<Box<MaskKey>>,
    pub counts: RefCell<RelationCounts>,
}

impl<'a> Context<'a> {
    pub fn guard(&self) -> &Guard<'a> {
        &self.names.guard
    }

    pub fn records(&self) -> Records<'a> {
        self.guard().records
    }

    pub fn executor(&self) -> Executor<'_> {
        Executor::without_query(self.transaction, &self.env, self)
    }

    pub fn with_system<T>(&self, read: impl FnOnce(&system::Context) -> T) -> T {
        let shared = &self.connection.shared;
        read(&system::Context {
            names: &self.names,
            counters: &shared.counters,
            aliases: &shared.aliases,
            log_index: &shared.log_index,
            database: &self.connection.database.name,
            env: &self.env,
            monitor: &**shared,
            focus: &Focus::default(),
            settings: &|| self.state.settings.borrow().current.list(),
        })
    }

    pub fn binder<'s>(&'s self, sql: &'s str) -> Binder<'s> {
        Binder::new(&self.names, &self.env, &self.connection.given_name, sql)
            .with_files(self.connection.shared.file_root.get())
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

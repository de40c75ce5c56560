//! What one attempt at one statement works with.

use std::cell::OnceCell;
use std::sync::Arc;

use minuet_catalog::access::{Guard, Records};
use minuet_catalog::system::{self, Focus};
use minuet_catalog::{EditLog, Editor, Namespace, SearchPath, Transaction, Version};
use minuet_executor::{Executor, Firing, Row, Spool};
use minuet_planner::bind::Binder;
use minuet_planner::syntax::ast;
use minuet_planner::{Optimizer, RoutineCall};
use minuet_storage::{BranchId, LockMode};
use minuet_types::{Env, Error, Result, SqlState, Type, Value, bail, error};

use crate::cancel::Canceller;
use crate::client::{Client, Severity};
use crate::database::Connection;
use crate::isolation::Attempt;
use crate::ledger::Ledger;
use crate::mask_key::MaskKey;
use crate::session_state::SessionState;
use crate::settings::{ExtraCheck, Settings};

pub(crate) struct Context<'a> {
    pub connection: &'a Connection,
    pub canceller: &'a Arc<Canceller>,
    pub state: &'a SessionState,
    pub attempt: Attempt<'a>,
    pub transaction: &'a Transaction,
    pub settings: &'a Arc<Settings>,
    pub names: Namespace<'a>,
    pub env: Env,
    pub ledger: &'a Ledger,
    pub routines: &'a dyn Routines,
    pub edits: EditLog,
    /// Set only for a statement that may use it.
    pub mask_key: OnceCell<Box<MaskKey>>,
}

/// Runs users' code for a statement. The statements of that code get contexts of their own.
pub(crate) trait Routines {
    /// A set-returning function passes its values to `each`.
    fn call(&self, context: &Context, call: &RoutineCall, arguments: Row, each: Option<ValueSink>) -> Result<Value>;
    fn fire(&self, context: &Context, firing: &Firing) -> Result<Value>;
    fn run_outermost(&self, context: &Context, code: Outermost, client: &mut dyn Client) -> Result<Value>;
    /// Runs any number of statements within this one, under that search path.
    fn run_script(&self, context: &Context, sql: &str, search_path: &str) -> Result<()>;
    /// The query that PREPARE has given this name, and the types of its parameters.
    fn prepared_statement(&self, name: &str) -> Result<(ast::Statement, Arc<[Type]>)>;
    fn prepared_statements(&self) -> Vec<system::PreparedStatement>;
    fn cursors(&self) -> Vec<system::Cursor>;
    /// Those of the trigger whose statement this is.
    fn transition_rows(&self, is_new: bool) -> Option<&Spool>;
    fn trigger_depth(&self) -> usize;
}

pub(crate) type ValueSink<'s> = &'s mut dyn FnMut(Value) -> Result<()>;

/// Code that the client runs itself, and that may therefore end the transaction.
pub(crate) enum Outermost<'o> {
    /// The body of DO.
    Block(&'o str),
    Call(&'o RoutineCall, Row),
}

/// The names that a statement sees under these settings.
pub(crate) fn namespace<'a>(
    connection: &'a Connection,
    state: &SessionState,
    transaction: &'a Transaction,
    settings: &'a Settings,
    search_path: Option<&'a [String]>,
) -> Namespace<'a> {
    let (shared, binding) = (&connection.shared, &settings.binding);
    let (records, role) = (shared.auth.records(transaction), &binding.identity.current);
    let mut guard = Guard::new(records, role.oid, &connection.database, transaction, &shared.catalogs);
    guard.refuses_policies = !binding.row_security;
    (guard.temporary, guard.session_role) = (state.temporary_branch(), binding.identity.session.oid);
    let search_path = SearchPath { entries: search_path.unwrap_or(&binding.search_path), user: &role.name };
    Namespace::new(transaction, &shared.catalogs, guard, binding.home(), search_path)
}

impl<'a> Context<'a> {
    /// For a statement within this one.
    pub fn nested(
        &self,
        attempt: Attempt<'a>,
        settings: &'a Arc<Settings>,
        env: Env,
        routines: &'a dyn Routines,
        search_path: Option<&'a [String]>,
    ) -> Context<'a> {
        self.transaction.set_lock_timeout(settings.lock_timeout);
        let names = namespace(self.connection, self.state, self.transaction, settings, search_path);
        Context {
            attempt,
            settings,
            names,
            env,
            routines,
            edits: EditLog::default(),
            mask_key: OnceCell::new(),
            ..*self
        }
    }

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
            cursors: &|| self.routines.cursors(),
            prepared_statements: &|| self.routines.prepared_statements(),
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
        self.report(if notice.state.code().starts_with("01") { Severity::Warning } else { Severity::Notice }, notice);
    }

    pub fn report(&self, severity: Severity, notice: Error) {
        if self.state.settings.borrow().current.shows(severity) {
            self.ledger.notices.borrow_mut().push((severity, notice));
        }
    }

    /// For the end of a statement: tells the privileges and the change log what it has done to definitions.
    #[cold]
    pub fn note_definitions(&self, text: &str) -> Result<()> {
        for change in self.edits.take_changes(self.transaction, &self.connection.shared.catalogs)? {
            if !self.guard().is_temporary(&Version::Branch(change.branch)) {
                self.guard().note_retired(&change)?;
                self.transaction.journal().note_statement(self.guard().role, text, &change);
            }
        }
        Ok(())
    }

    /// For code that has failed one of PL/pgSQL's extra checks, if a setting asks for that.
    pub fn extra_check(&self, check: ExtraCheck, failure: impl FnOnce() -> Error) -> Result<()> {
        let settings = self.state.settings.borrow().current.plpgsql;
        if settings.errors[check as usize] {
            return Err(failure());
        } else if settings.warnings[check as usize] {
            self.report(Severity::Warning, failure());
        }
        Ok(())
    }

    /// For a new body, with the names of its variables that hide others.
    pub fn check_shadowing(&self, names: &[String]) -> Result<()> {
        names.iter().try_for_each(|name| {
            let failure = || error!(DUPLICATE_ALIAS, "variable \"{name}\" shadows a previously defined variable");
            self.extra_check(ExtraCheck::ShadowedVariables, failure)
        })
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

//! One call in progress, and the context that its statements get.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use minuet_catalog::Version;
use minuet_executor::Firing;
use minuet_planner::RoutineCall;
use minuet_planner::bind::TransitionTables;
use minuet_planner::limits::{MAX_CALL_DEPTH, MAX_CALL_STACK_BYTES};
use minuet_planner::syntax::plpgsql::{Program, SqlId};
use minuet_types::{Env, Error, Result, error, interrupt};

use super::Owner;
use crate::context::Context;
use crate::isolation::{MAX_CONFLICTS, Outcome};
use crate::ledger::Notice;
use crate::settings::Settings;

/// An error's context names the innermost calls, up to about this much text.
const MAX_CONTEXT_BYTES: usize = 16 << 10;

pub(super) type NoticeSink<'a> = &'a dyn Fn(Vec<Notice>) -> Result<()>;

/// The client's statement has one too, which runs no body.
pub(crate) struct Activation<'a> {
    pub(super) owner: &'a dyn Owner,
    pub(super) caller: Option<&'a Activation<'a>>,
    depth: usize,
    /// An address in the stack of the outermost call.
    stack_base: usize,
    pub(super) program: Option<&'a Arc<Program>>,
    /// None for DO.
    pub(super) call: Option<&'a RoutineCall>,
    pub(super) firing: Option<&'a Firing<'a>>,
    pub(super) transitions: Option<&'a TransitionTables>,
    /// The version that names in the body mean, if it may not be the session's.
    pub(super) home: Option<&'a Version>,
    /// In place of the session's.
    pub(super) search_path: Option<&'a [String]>,
    pub(super) is_volatile: bool,
    /// Whether nothing but CALL and DO lies between it and a client that has opened no transaction.
    pub(super) may_commit: bool,
    /// Set where notices can reach the client before its statement ends.
    pub(super) client: Option<NoticeSink<'a>>,
    pub(super) position: Cell<Position>,
    /// The session's settings, and those with `home` in them.
    rehomed: RefCell<Option<[Arc<Settings>; 2]>>,
}

/// Where in its body a call is.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    /// Zero before the first statement and after the last. In a SQL function it counts statements.
    pub line: u32,
    /// "at RAISE" has the title `RAISE`. One that starts with "during" or "while" stands as it is.
    pub title: &'static str,
    /// The SQL statement that it is waiting for.
    pub sql: Option<SqlId>,
}

impl<'a> Activation<'a> {
    pub fn outermost(owner: &'a dyn Owner) -> Activation<'a> {
        Activation {
            owner,
            caller: None,
            depth: 0,
            stack_base: 0,
            program: None,
            call: None,
            firing: None,
            transitions: None,
            home: None,
            search_path: None,
            is_volatile: true,
            may_commit: false,
            client: None,
            position: Cell::default(),
            rehomed: RefCell::default(),
        }
    }

    /// For a call that this one makes.
    pub(super) fn deeper(&'a self) -> Result<Activation<'a>> {
        interrupt::poll()?;
        let marker = 0_u8;
        let here = std::ptr::from_ref(std::hint::black_box(&marker)).addr();
        let stack_base = if self.depth == 0 { here } else { self.stack_base };
        if self.depth >= MAX_CALL_DEPTH || stack_base.abs_diff(here) > MAX_CALL_STACK_BYTES {
            return Err(error!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded").with_hint(format!(
                "Functions and triggers can call each other at most {MAX_CALL_DEPTH} levels deep."
            )));
        }
        let (caller, depth, home, client) = (Some(self), self.depth + 1, self.home, self.client);
        Ok(Activation { caller, depth, stack_base, home, client, ..Activation::outermost(self.owner) })
    }

    /// Itself first.
    pub(super) fn callers(&self) -> impl Iterator<Item = &Activation<'a>> {
        std::iter::successors(Some(self), |activation| activation.caller)
    }

    /// As they are now, which the body may have changed.
    pub(super) fn settings(&self, context: &Context) -> Arc<Settings> {
        let current = context.state.settings.borrow().current.clone();
        let Some(home) = self.home.filter(|home| !current.binding.is_at(home)) else { return current };
        let mut rehomed = self.rehomed.borrow_mut();
        rehomed.take_if(|[base, _]| !Arc::ptr_eq(base, &current));
        rehomed.get_or_insert_with(|| [current.clone(), Arc::new(current.at(home))])[1].clone()
    }

    pub(super) fn env(&self, context: &Context, settings: &Settings) -> Env {
        let (transaction_start, statement_start) = (self.owner.transaction_start(), context.env.statement_start);
        Env { transaction_start, statement_start, ..settings.binding.env() }
    }

    /// Runs one statement of the body until it holds. `outer` is that of the statement which made the call.
    pub(super) fn attempt<T>(&self, outer: &Context, mut run: impl FnMut(&Context) -> Result<T>) -> Result<T> {
        for conflicts in 0..MAX_CONFLICTS {
            interrupt::poll()?;
            let settings = self.settings(outer);
            let attempt = outer.attempt.nested(self.is_volatile, settings.modes().read_committed, conflicts);
            let context = outer.nested(attempt, &settings, self.env(outer, &settings), self, self.search_path);
            let (ledger, layers) = (outer.ledger.mark(), outer.state.settings.borrow().clone());
            let (mark, enclosing) = self.owner.begin_statement();
            let outcome = context.attempt.run_nested(|| run(&context));
            self.owner.end_statement(enclosing);
            outer.transaction.set_lock_timeout(outer.settings.lock_timeout);
            match outcome {
                Outcome::Done(value) => return Ok(value),
                Outcome::Failed(error) => return Err(error),
                Outcome::Again => {
                    self.owner.undo_since(mark);
                    outer.ledger.undo_since(ledger, outer.state);
                    outer.state.restore_settings(layers);
                }
            }
        }
        Err(error!(SERIALIZATION_FAILURE, "could not serialize access after {MAX_CONFLICTS} attempts"))
    }

    /// Hands the client the notices so far. What it has seen is never repeated.
    pub(super) fn send_notices(&self, context: &Context) -> Result<()> {
        let Some(client) = self.client.filter(|_| !context.ledger.notices.borrow().is_empty()) else { return Ok(()) };
        context.attempt.make_final();
        client(context.ledger.notices.take())
    }

    /// Its lines in an error's context.
    pub(super) fn describe(&self) -> Option<String> {
        let (program, Position { line, title, sql }) = (self.program?, self.position.get());
        let name = self.call.map_or("inline_code_block", |call| &call.routine.name);
        if program.body.is_none() {
            return Some(format!("SQL function \"{name}\" statement {line}"));
        }
        let signature = self.call.map_or(String::new(), |call| {
            let inputs = call.routine.parameters.iter().zip(&call.parameters).filter(|(each, _)| each.mode.is_input());
            let name = |(each, ty): (&minuet_catalog::Parameter, &minuet_types::Type)| {
                each.ty.polymorphic().map_or_else(|| ty.to_string(), |pseudo| pseudo.name().to_owned())
            };
            format!("({})", inputs.map(name).collect::<Vec<_>>().join(","))
        });
        let place = match (line, title.starts_with("during") || title.starts_with("while")) {
            (0, false) => String::new(),
            (0, true) => format!(" {title}"),
            (_, true) => format!(" line {line} {title}"),
            (_, false) => format!(" line {line} at {title}"),
        };
        let statement = sql.map_or(String::new(), |sql| {
            let kind = if program.sql[sql].is_expression { "expression" } else { "statement" };
            format!("SQL {kind} \"{}\"\n", program.sql[sql].text)
        });
        Some(format!("{statement}PL/pgSQL function {name}{signature}{place}"))
    }

    /// For an error that leaves the body.
    #[cold]
    pub(super) fn located(&self, error: Error) -> Error {
        with_context_line(error, self.describe())
    }
}

/// It drops the position, which is not one in the client's text.
pub(super) fn with_context_line(mut error: Error, line: Option<String>) -> Error {
    error.position = None;
    let line = line.filter(|_| error.context.as_ref().is_none_or(|lines| lines.len() < MAX_CONTEXT_BYTES));
    error.context = error.context.take().into_iter().chain(line).reduce(|inner, outer| inner + "\n" + &outer);
    error
}

//! Running the bodies of functions, procedures, triggers and DO.
//!
//! A body is parsed once in each session, and each of its statements is planned when it is first reached. Those run as
//! [nested attempts](crate::isolation::Attempt::nested) within the client's statement. An expression that reads no table
//! skips all that, and is evaluated on the variables in place.
//!
//! ```text
//! activation    one call in progress, and the context of its statements
//! call          from a call to its result: arguments, triggers and SQL functions
//! interpreter   PL/pgSQL's statements; `loops`, `raise` and `cursors` have the rest
//! frame         a call's variables; `assign` gives them values, and `evaluate` reads them
//! compiled      what a session keeps of a body between calls
//! simple        expressions that read only variables; `unboxed` has those on integers
//! overrides     SET clauses and SECURITY DEFINER
//! statement     one SQL statement; `utility` has those that are no queries
//! ```

mod activation;
mod assign;
mod call;
mod compiled;
mod cursors;
mod evaluate;
mod frame;
mod interpreter;
mod loops;
mod overrides;
mod raise;
mod rows;
mod simple;
mod statement;
mod unboxed;
mod utility;

use std::sync::Arc;

use minuet_catalog::system;
use minuet_planner::Field;
use minuet_planner::syntax::Movement;
use minuet_types::{Result, Value};

pub(crate) use self::activation::Activation;
pub(crate) use self::call::{call_fields, run_call, run_inline};
pub(crate) use self::compiled::RoutineCache;
pub(crate) use self::rows::Rows;
use crate::context::Context;
use crate::prepared::Prepared;

/// What a body needs of the session that runs it.
pub(crate) trait Owner {
    fn cache(&self) -> &RoutineCache;
    fn transaction_start(&self) -> i64;
    /// Commits or rolls back, and begins another transaction in the same place, even if it fails.
    fn restart_transaction(&self, commits: bool) -> Result<()>;

    /// A point to which the changes to cursors and prepared statements can be undone.
    fn mark(&self) -> usize;
    /// Returns the statement's mark, and what to end it with.
    fn begin_statement(&self) -> (usize, usize);
    fn end_statement(&self, outer: usize);
    /// For a statement that is to run again.
    fn undo_since(&self, mark: usize);
    /// For an exception block, which undoes nothing else.
    fn close_cursors_since(&self, mark: usize);

    /// Without a name it makes one up. Returns the name.
    fn open_cursor(&self, name: Option<&str>, rows: &Rows, options: CursorOptions, context: &Context)
    -> Result<String>;
    fn cursors(&self) -> Vec<system::Cursor>;
    fn cursor_columns(&self, name: &str) -> Result<Arc<[Field]>>;
    /// Returns how many rows it has passed.
    fn fetch(&self, name: &str, movement: Movement, each: Option<RowSink>) -> Result<u64>;
    /// No name means all.
    fn close_cursor(&self, name: Option<&str>) -> Result<()>;

    fn prepared_statements(&self) -> Vec<system::PreparedStatement>;
    fn prepared_statement(&self, name: &str) -> Result<Arc<Prepared>>;
    fn keep_statement(&self, name: &str, prepared: Arc<Prepared>) -> Result<()>;
    /// No name means all.
    fn drop_statement(&self, name: Option<&str>) -> Result<()>;
}

pub(crate) type RowSink<'s> = &'s mut dyn FnMut(&[Value]) -> Result<()>;

#[derive(Clone, Copy)]
pub(crate) struct CursorOptions<'s> {
    pub statement: &'s str,
    pub scrolls: bool,
    pub holds: bool,
}

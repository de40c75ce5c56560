//! A routine's body, parsed.

use std::sync::Arc;

use minuet_catalog::Name;
use minuet_types::{Result, SqlState, Type};

use crate::syntax::{Statement, TypeName, ast};

/// A place in [`Program::variables`].
pub type Slot = usize;
/// A place in [`Program::sql`].
pub type SqlId = usize;
/// The names that a statement sees: the last of them, as a place in [`Program::names`].
pub type NameScope = Option<usize>;

#[derive(Default)]
pub struct Program {
    pub variables: Vec<Variable>,
    pub names: Vec<NameEntry>,
    /// Every expression and SQL statement.
    pub sql: Vec<Sql>,
    /// None in a SQL function, which runs all of `sql` in order.
    pub body: Option<Instruction>,
    pub options: Options,
    pub found: Slot,
    /// The names of the variables that hide others.
    pub shadowing: Vec<String>,
}

/// What settings choose for all bodies, and a body can choose for itself.
#[derive(Clone, Copy, Default)]
pub struct Options {
    pub conflict: VariableConflict,
    /// Whether the errors of INTO STRICT show the variables that the query used.
    pub prints_strict_parameters: bool,
}

pub struct Sql {
    pub text: Arc<str>,
    pub scope: NameScope,
    /// An expression is a SELECT. What Minuet cannot run is an error only when it is reached.
    pub statement: Result<Statement>,
    pub is_expression: bool,
}

/// What a name means if it is both a variable's and a column's.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum VariableConflict {
    #[default]
    Error,
    UseVariable,
    UseColumn,
}

/// A variable's name, or the label with which a block or a loop starts.
pub struct NameEntry {
    pub name: String,
    /// None for a label.
    pub slot: Option<Slot>,
    pub previous: NameScope,
}

pub struct Variable {
    pub name: String,
    pub ty: VariableType,
    /// False if it is sure to have no fields.
    pub may_be_row: bool,
    /// Whether its name occurs in the body.
    pub is_mentioned: bool,
    pub is_constant: bool,
    pub not_null: bool,
    pub default: Option<SqlId>,
    pub line: u32,
    pub cursor: Option<BoundCursor>,
}

#[derive(Clone)]
pub enum VariableType {
    Parameter(usize),
    Result,
    /// With `record` or `unknown`, the variable takes the type of each value that it is given.
    Known(Type),
    Named(TypeName),
    /// `variable%TYPE`
    SameAs(Slot),
    /// `table.column%TYPE`
    OfColumn(Name, String),
    /// `table%ROWTYPE`
    RowOf(Name),
}

#[derive(Clone)]
pub struct BoundCursor {
    pub query: SqlId,
    pub arguments: Vec<Slot>,
    pub scrolls: bool,
}

/// A statement of PL/pgSQL.
pub struct Instruction {
    pub line: u32,
    /// What an error's context calls it.
    pub title: &'static str,
    pub action: Action,
}

pub enum Action {
    Block(Block),
    Assign(Target, SqlId),
    /// IF, or CASE. `subject` is the hidden variable that the tests of a simple CASE read, and its value.
    Choose {
        subject: Option<(Slot, SqlId)>,
        branches: Vec<(SqlId, Vec<Instruction>)>,
        otherwise: Option<Vec<Instruction>>,
    },
    Loop {
        label: Option<String>,
        kind: LoopKind,
        body: Vec<Instruction>,
    },
    /// EXIT, or else CONTINUE.
    Exit {
        is_exit: bool,
        label: Option<String>,
        condition: Option<SqlId>,
    },
    Return(Option<SqlId>),
    ReturnNext(Option<SqlId>),
    ReturnQuery(Source),
    Raise(Box<Raise>),
    /// RAISE alone, in a handler.
    Reraise,
    Assert {
        condition: SqlId,
        message: Option<SqlId>,
    },
    Perform(SqlId),
    Run(Source, Option<IntoClause>),
    Diagnostics {
        is_stacked: bool,
        items: Vec<(Target, Diagnostic)>,
    },
    Open(Opening),
    /// FETCH, or without targets MOVE.
    Fetch {
        cursor: Slot,
        direction: Direction,
        count: Count,
        targets: Option<Vec<Target>>,
    },
    Close(Slot),
    /// COMMIT, or else ROLLBACK.
    EndTransaction {
        commits: bool,
        chains: bool,
    },
    Nothing,
}

pub struct Block {
    pub label: Option<String>,
    pub variables: Vec<Slot>,
    pub body: Vec<Instruction>,
    pub handlers: Vec<Handler>,
    /// SQLSTATE, which SQLERRM follows. They exist only if there are handlers.
    pub error_slot: Slot,
}

pub struct Handler {
    /// None stands for OTHERS.
    pub conditions: Vec<Option<SqlState>>,
    pub body: Vec<Instruction>,
}

pub enum LoopKind {
    Endless,
    While(SqlId),
    Range { counter: Slot, from: SqlId, to: SqlId, step: Option<SqlId>, is_reversed: bool },
    Rows(Vec<Target>, Source),
    Cursor(Slot, Opening),
    Elements { targets: Vec<Target>, slice: usize, array: SqlId },
}

/// A variable, or with steps a part of one.
#[derive(Clone)]
pub struct Target {
    pub slot: Slot,
    pub steps: Vec<ast::Step>,
}

pub struct IntoClause {
    pub targets: Vec<Target>,
    pub is_strict: bool,
}

/// Where a statement's text comes from.
pub enum Source {
    Static(SqlId),
    /// EXECUTE
    Dynamic {
        text: SqlId,
        parameters: Vec<SqlId>,
    },
}

pub struct Opening {
    pub cursor: Slot,
    /// The values of a bound cursor's arguments.
    pub arguments: Vec<(Slot, SqlId)>,
    pub query: Source,
    pub scrolls: bool,
}

#[derive(Clone, Copy)]
pub enum Direction {
    Forward,
    Backward,
    Absolute,
    Relative,
}

#[derive(Clone, Copy)]
pub enum Count {
    Fixed(i64),
    Computed(SqlId),
}

pub struct Raise {
    pub level: Level,
    /// The condition as it was written, and its code.
    pub condition: Option<(String, SqlState)>,
    pub format: Option<String>,
    pub arguments: Vec<SqlId>,
    pub options: Vec<(RaiseOption, SqlId)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Debug,
    Log,
    Info,
    Notice,
    Warning,
    Exception,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RaiseOption {
    Errcode,
    Message,
    Detail,
    Hint,
    Column,
    Constraint,
    Datatype,
    Table,
    Schema,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Diagnostic {
    RowCount,
    CallStack,
    ErrorContext,
    /// A field of the error that is being handled.
    Field(RaiseOption),
}

impl Program {
    /// The variable that a dotted name starts with, and how many of its parts name that. A name with further parts
    /// means only a variable that has fields.
    pub fn find(&self, scope: NameScope, parts: &[String], has_fields: impl Fn(Slot) -> bool) -> Option<(Slot, usize)> {
        let (mut next, mut qualified) = (scope, None);
        while let Some(NameEntry { name, slot, previous }) = next.map(|at| &self.names[at]) {
            next = *previous;
            let Some(slot) = *slot else {
                if let Some(slot) = qualified.take().filter(|_| *name == parts[0]) {
                    return Some((slot, 2));
                }
                continue;
            };
            if *name == parts[0] && (parts.len() == 1 || has_fields(slot)) {
                return Some((slot, 1));
            }
            if parts.get(1) == Some(name) && (parts.len() == 2 || has_fields(slot)) {
                qualified = qualified.or(Some(slot));
            }
        }
        None
    }
}

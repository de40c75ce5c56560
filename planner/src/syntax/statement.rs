//! Parsed statements. Expressions that the catalog keeps are SQL text.

use minuet_catalog::{LockWait, Name, ReferentialAction};
use minuet_storage::LockMode;
use minuet_types::Type;
use sqlparser::ast;

#[derive(Clone, Debug)]
pub enum Statement {
    /// SELECT, INSERT, UPDATE or DELETE.
    Data(Box<ast::Statement>),
    Explain {
        analyze: bool,
        statement: Box<ast::Statement>,
    },
    Copy(Copy),
    Ddl(Ddl),
    Transaction(TransactionCommand),
    Version(VersionCommand),
    CreateDatabase {
        name: String,
        options: Vec<(String, String)>,
    },
    DropDatabase {
        name: String,
        if_exists: bool,
    },
    /// No values means the default.
    Set {
        name: String,
        values: Option<Vec<String>>,
        local: bool,
    },
    /// No name means all.
    Reset(Option<String>),
    Show(String),
    DiscardAll,
    Cursor(CursorCommand),
    /// There is no LISTEN, so there is never anything to stop.
    Unlisten,
    Prepare {
        name: String,
        parameters: Vec<Type>,
        statement: Box<ast::Statement>,
    },
    Execute {
        name: String,
        arguments: Vec<ast::Expr>,
    },
    /// No name means all.
    Deallocate(Option<String>),
    Lock {
        tables: Vec<Name>,
        mode: LockMode,
        wait: LockWait,
    },
    Checkpoint,
    /// VACUUM or ANALYZE.
    Maintain {
        tag: &'static str,
        tables: Vec<Name>,
    },
}

#[derive(Clone, Debug)]
pub enum TransactionCommand {
    Begin { tag: &'static str, modes: Vec<TransactionMode> },
    Commit,
    Rollback,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    SetModes(Vec<TransactionMode>),
    SetDefaultModes(Vec<TransactionMode>),
}

/// A setting, such as `transaction_isolation`, and its value.
pub type TransactionMode = (&'static str, &'static str);

#[derive(Clone, Debug)]
pub enum VersionCommand {
    CreateSnapshot { name: String, if_not_exists: bool, branch: Option<String> },
    DropSnapshot { name: String, if_exists: bool },
    CreateBranch { name: String, if_not_exists: bool, from: Option<VersionSource> },
    DropBranch { name: String, if_exists: bool },
    Merge { source: String, target: Option<String>, on_conflict: OnMergeConflict },
    Restore { tables: Vec<Name>, from: VersionSource },
    Reset { branch: String, to: VersionSource },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnMergeConflict {
    Error,
    /// The target wins.
    Ours,
    Theirs,
}

#[derive(Clone, Debug)]
pub enum VersionSource {
    Branch(String),
    /// A name or an id.
    Snapshot(String),
    Timestamp(Box<ast::Expr>),
}

#[derive(Clone, Debug)]
pub struct Copy {
    pub direction: CopyDirection,
    /// Names in lower case, each with its values.
    pub options: Vec<(String, Vec<String>)>,
}

#[derive(Clone, Debug)]
pub enum CopyDirection {
    In { table: Name, columns: Vec<String> },
    OutOfTable { table: Name, columns: Vec<String> },
    OutOfQuery(Box<ast::Statement>),
}

#[derive(Clone, Debug)]
pub enum Ddl {
    CreateSchema {
        name: String,
        if_not_exists: bool,
    },
    DropSchema {
        names: Vec<String>,
        if_exists: bool,
        cascade: bool,
    },
    CreateTable {
        name: Name,
        if_not_exists: bool,
        columns: Vec<ColumnSpec>,
        constraints: Vec<Constraint>,
    },
    CreateTableAs {
        name: Name,
        if_not_exists: bool,
        columns: Vec<String>,
        query: Box<ast::Query>,
        with_data: bool,
    },
    CreateIndex {
        name: Option<String>,
        if_not_exists: bool,
        table: Name,
        unique: bool,
        keys: Vec<KeySpec>,
    },
    CreateView {
        name: Name,
        or_replace: bool,
        columns: Vec<String>,
        query: String,
    },
    CreateSequence {
        name: Name,
        if_not_exists: bool,
        options: SequenceSpec,
    },
    AlterTable {
        name: Name,
        if_exists: bool,
        changes: Vec<TableChange>,
    },
    /// `kind` is "table", "view", "index" or "sequence".
    Rename {
        kind: &'static str,
        name: Name,
        if_exists: bool,
        to: String,
    },
    Drop {
        kind: &'static str,
        names: Vec<Name>,
        if_exists: bool,
        cascade: bool,
    },
    Truncate {
        tables: Vec<Name>,
        restart_identity: bool,
        cascade: bool,
    },
}

#[derive(Clone, Debug)]
pub struct ColumnSpec {
    pub name: String,
    pub ty: Type,
    pub not_null: bool,
    pub default: Option<DefaultSpec>,
}

#[derive(Clone, Debug)]
pub enum DefaultSpec {
    Expression(String),
    Serial,
    Identity { always: bool, options: SequenceSpec },
}

#[derive(Clone, Debug, Default)]
pub struct SequenceSpec {
    pub ty: Option<Type>,
    pub start: Option<i64>,
    pub increment: Option<i64>,
    pub min: Option<i64>,
    pub max: Option<i64>,
    pub cycle: bool,
}

#[derive(Clone, Debug)]
pub struct KeySpec {
    pub column: String,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug)]
pub struct Constraint {
    pub name: Option<String>,
    pub kind: ConstraintKind,
}

#[derive(Clone, Debug)]
pub enum ConstraintKind {
    PrimaryKey(Vec<String>),
    Unique(Vec<String>),
    Check(String),
    ForeignKey(ForeignKeySpec),
}

#[derive(Clone, Debug)]
pub struct ForeignKeySpec {
    pub columns: Vec<String>,
    pub parent: Name,
    /// Empty means the primary key.
    pub parent_columns: Vec<String>,
    pub on_delete: ReferentialAction,
    pub on_update: ReferentialAction,
}

#[derive(Clone, Debug)]
pub enum TableChange {
    AddColumn { column: ColumnSpec, constraints: Vec<Constraint>, if_not_exists: bool },
    DropColumn { name: String, if_exists: bool, cascade: bool },
    RenameColumn { name: String, to: String },
    SetDefault { column: String, default: Option<String> },
    SetNotNull { column: String, not_null: bool },
    SetType { column: String, ty: Type, using: Option<String> },
    AddConstraint(Constraint),
    DropConstraint { name: String, if_exists: bool, cascade: bool },
}

#[derive(Clone, Debug)]
pub enum CursorCommand {
    Declare {
        name: String,
        scrolls: bool,
        holds: bool,
        query: Box<ast::Statement>,
    },
    /// FETCH or MOVE.
    Fetch {
        name: String,
        movement: Movement,
        returns_rows: bool,
    },
    /// No name means all.
    Close(Option<String>),
}

/// A negative number counts backward.
#[derive(Clone, Copy, Debug)]
pub enum Movement {
    /// Fetches each row on the way.
    Scan(i64),
    Relative(i64),
    Absolute(i64),
}

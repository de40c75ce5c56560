//! Parsed statements.

use minuet_catalog::{LockWait, Name};
use minuet_storage::LockMode;

use super::{AccessCommand, Ddl, TypeName, ast};

#[derive(Clone, Debug)]
pub enum Statement {
    /// SELECT, INSERT, UPDATE or DELETE.
    Data(ast::Statement),
    Explain {
        options: ExplainOptions,
        statement: ast::Statement,
    },
    Copy(Copy),
    Ddl(Box<Ddl>),
    Access(AccessCommand),
    Transaction(TransactionCommand),
    Version(VersionCommand),
    CreateDatabase {
        name: String,
        options: Vec<(String, String)>,
    },
    DropDatabase {
        name: String,
        if_exists: bool,
        force: bool,
    },
    /// No value means the default.
    Set {
        name: String,
        value: Option<String>,
        local: bool,
    },
    /// No names means all.
    SetConstraints {
        names: Vec<Name>,
        are_deferred: bool,
    },
    /// No name means all.
    Reset(Option<String>),
    Show(String),
    DiscardAll,
    DiscardPlans,
    DiscardSequences,
    DiscardTemporary,
    Cursor(CursorCommand),
    /// The body, in PL/pgSQL.
    Do(String),
    Call(Box<ast::Call>),
    Listen(String),
    /// No channel means all.
    Unlisten(Option<String>),
    Notify {
        channel: String,
        payload: String,
    },
    Prepare {
        name: String,
        parameters: Vec<TypeName>,
        statement: ast::Statement,
    },
    Execute {
        name: String,
        arguments: Vec<ast::Expr>,
    },
    /// No name means all.
    Deallocate(Option<String>),
    Lock {
        tables: Vec<Name>,
        /// None for ACCESS SHARE, which a snapshot meets.
        mode: Option<LockMode>,
        wait: LockWait,
    },
    Checkpoint,
    Backup(BackupCommand),
    /// VACUUM or ANALYZE.
    Maintain {
        tag: &'static str,
        tables: Vec<Name>,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct ExplainOptions {
    pub analyze: bool,
    pub buffers: bool,
    /// Whether each node shows its time.
    pub timing: bool,
    /// Whether the times of planning and execution are shown.
    pub summary: bool,
    pub is_json: bool,
}

/// What `minuet backup` asks. A place and a label name the versions that are kept for the next backup.
#[derive(Clone, Debug)]
pub enum BackupCommand {
    /// `since` has the label and the versions of the backup before.
    Start { place: String, label: String, since: Option<(String, Vec<u64>)> },
    /// Lets go of what is kept under the place's other labels.
    Keep { place: String, label: String },
}

#[derive(Clone, Debug)]
pub enum TransactionCommand {
    Begin {
        tag: &'static str,
        modes: Vec<TransactionMode>,
    },
    Commit,
    Rollback,
    /// COMMIT AND CHAIN, or else ROLLBACK AND CHAIN.
    Chain {
        commits: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    SetModes(Vec<TransactionMode>),
    SetDefaultModes(Vec<TransactionMode>),
    /// With an id from `pg_export_snapshot`.
    SetSnapshot(String),
}

/// A setting, such as `transaction_isolation`, and its value.
pub type TransactionMode = (&'static str, &'static str);

#[derive(Clone, Debug)]
pub enum VersionCommand {
    CreateSnapshot { name: String, if_not_exists: bool, branch: Option<String> },
    DropSnapshot { name: String, if_exists: bool, cascade: bool },
    CreateBranch { name: String, if_not_exists: bool, from: Option<VersionSource>, options: BranchOptions },
    RenameBranch { name: String, to: String },
    DropBranch { name: String, if_exists: bool, cascade: bool },
    Merge { source: String, target: Option<String>, using: Vec<Derivation>, options: MergeOptions },
    Rebase { branch: String, onto: Option<String>, using: Vec<Derivation>, on_conflict: OnMergeConflict },
    Revert { commit: String, on_conflict: OnMergeConflict },
    CherryPick { commit: String, target: Option<String>, on_conflict: OnMergeConflict },
    Restore { tables: Vec<Name>, from: Option<VersionSource>, new_name: Option<Name> },
    RestoreBranch { name: String, new_name: Option<String> },
    RestoreDatabase { name: String, new_name: Option<String> },
    DropHistory { database: Option<String>, before: Box<ast::Expr> },
    Reset { branch: String, to: VersionSource },
}

#[derive(Clone, Debug)]
pub struct BranchOptions {
    pub is_sandbox: bool,
    pub is_masked: bool,
    pub lifetime: Option<String>,
}

/// How a merge computes a new or converted column for the rows of the side that lacks it.
#[derive(Clone, Debug)]
pub struct Derivation {
    pub table: Name,
    pub column: String,
    pub sql: String,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct MergeOptions {
    pub on_conflict: OnMergeConflict,
    pub is_schema_only: bool,
    /// Whether a value that both sides have changed in the same way is a conflict.
    pub is_strict: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnMergeConflict {
    #[default]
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
    OutOfQuery(ast::Statement),
}

#[derive(Clone, Debug)]
pub enum CursorCommand {
    Declare {
        name: String,
        scrolls: bool,
        holds: bool,
        query: ast::Statement,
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

//! Typed relational plans. The binder makes them, the optimiser rearranges them, and both executors run them.

mod modify;
mod partition;
mod system;
mod walk;

use std::ops::Range;
use std::sync::Arc;

use minuet_catalog::system::SystemView;
use minuet_catalog::{LockWait, Name, Oid, Sequence, Table, Version};
use minuet_files::FileTable;
use minuet_storage::BranchId;
use minuet_types::{Resolved, Type};
use serde::{Deserialize, Serialize};

pub use self::modify::*;
pub use self::partition::{Destination, PartitionTest, Router};
pub use self::system::{LookupValue, SystemLookup, containment, keeps_to_search_path};
pub use crate::syntax::ast::LockStrength;
use crate::{Access, ColumnId, Expr, Op, RoutineCall};

/// A bound SELECT, INSERT, UPDATE or DELETE.
#[derive(Clone, Debug)]
pub struct Query {
    pub plan: Plan,
    /// None for a write without RETURNING.
    pub result: Option<Vec<(Field, ColumnId)>>,
    /// By id.
    pub columns: Vec<ColumnInfo>,
    pub parameters: Vec<Type>,
}

impl Query {
    /// The users' functions that it calls.
    pub fn routines(&self) -> Vec<&Arc<RoutineCall>> {
        fn add<'e>(expr: &'e Expr, calls: &mut Vec<&'e Arc<RoutineCall>>) {
            if let Op::Routine(call) = &expr.op {
                calls.push(call);
            }
            expr.args.iter().for_each(|arg| add(arg, calls));
        }
        let mut calls = Vec::new();
        self.plan.walk(&mut |plan| {
            plan.node.exprs().into_iter().for_each(|expr| add(expr, &mut calls));
            if let Node::Expand { calls: sets, .. } = &plan.node {
                calls.extend(
                    sets.iter().filter_map(|set| {
                        if let SetFunction::Routine(call) = &set.function { Some(call) } else { None }
                    }),
                );
            }
        });
        calls
    }

    /// Whether a row that it writes may fire a trigger.
    pub fn fires_triggers(&self) -> bool {
        let mut fires = false;
        self.plan
            .walk(&mut |plan| fires |= matches!(&plan.node, Node::Modify(modify) if modify.target.may_fire_triggers()));
        fires
    }

    /// Whether it changes or locks rows.
    pub fn writes(&self) -> bool {
        let mut writes = false;
        self.plan.walk(&mut |plan| writes |= matches!(plan.node, Node::Modify(_) | Node::Lock { .. }));
        writes
    }
}

/// A column of a result.
#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    pub name: String,
    pub ty: Type,
    /// The table and column position that it shows unchanged, if any.
    pub origin: Option<(Oid, usize)>,
}

#[derive(Clone, Debug)]
pub struct ColumnInfo {
    /// Of its values, or of their elements.
    pub domain: Option<Oid>,
    pub name: String,
    pub ty: Type,
    pub origin: Option<(Oid, usize)>,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub node: Node,
    pub inputs: Vec<Plan>,
    /// The columns that it yields. Once optimised, only those that something above it reads.
    pub output: Vec<ColumnId>,
    /// The estimated number of rows.
    pub rows: f64,
    /// Whether DataFusion runs this node.
    pub vectorized: bool,
}

#[derive(Clone, Debug)]
pub enum Node {
    Scan(Box<Scan>),
    System {
        view: &'static SystemView,
        columns: Vec<ColumnId>,
    },
    TableFunction {
        function: TableFunction,
        args: Vec<Expr>,
        columns: Vec<ColumnId>,
    },
    Files {
        table: Arc<FileTable>,
        /// Positions in the table, ascending, and their ids.
        columns: Vec<(usize, ColumnId)>,
    },
    Values {
        columns: Vec<ColumnId>,
        rows: Vec<Vec<Expr>>,
    },
    /// Keeps the rows for which all of these hold.
    Filter(Vec<Expr>),
    /// Keeps the rows for which each expression of the input equals its value, which reads outer columns. The input reads
    /// none, so after a few runs its rows are kept in a hash table.
    AutomaticIndex {
        id: usize,
        keys: Vec<(Expr, Expr)>,
    },
    /// Adds columns, each computed from the input's.
    Compute(Vec<(ColumnId, Expr)>),
    /// For each input row, the rows of set-returning functions side by side, padded with nulls.
    Expand {
        calls: Vec<SetCall>,
        ordinality: Option<ColumnId>,
    },
    Join(Join),
    /// Yields only its own columns. A group that is a plain column keeps that column's id.
    Aggregate {
        groups: Vec<(ColumnId, Expr)>,
        calls: Vec<AggregateCall>,
    },
    Window(Window),
    Sort(Vec<SortKey>),
    /// With neither, it is a barrier: only a condition that cannot fail or have an effect may be tested below it.
    Limit {
        offset: Option<Expr>,
        count: Option<Expr>,
    },
    /// Keeps the first row of each key, in the input's order.
    DistinctOn(Vec<Expr>),
    /// `sources[i]` are the columns of input `i` that become `columns`.
    Combine {
        operation: SetOperation,
        all: bool,
        columns: Vec<ColumnId>,
        sources: Vec<Vec<ColumnId>>,
    },
    /// The rows that the last round of a recursive union added.
    WorkTable {
        id: ColumnId,
        columns: Vec<ColumnId>,
    },
    Lock {
        rows: Vec<(BranchId, ColumnId)>,
        strength: LockStrength,
        wait: LockWait,
    },
    Modify(Box<Modify>),
    /// The last input, once the others, which are writes, have run and left these columns as [`Node::WorkTable`]s.
    AfterWrites(Vec<(ColumnId, Vec<ColumnId>)>),
}

/// Rows that the session computes. Those that compare versions take the names of two, or for `History` a primary key.
#[derive(Clone, Debug)]
pub enum TableFunction {
    /// `old` and `new` give the columns to show.
    Diff {
        name: Name,
        old: Arc<Table>,
        new: Arc<Table>,
    },
    DiffSummary,
    History {
        version: Version,
        table: Arc<Table>,
    },
    Blame {
        version: Version,
        table: Arc<Table>,
    },
    MergeConflicts,
    MergePreview,
    SchemaDiff,
    /// The rows of the running trigger's OLD TABLE or NEW TABLE.
    Transition {
        is_new: bool,
    },
    /// Its one row, on a branch or in a snapshot.
    Sequence(Arc<Sequence>, Option<BranchId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperation {
    Union,
    Intersect,
    Except,
    /// The second input runs again and again over the [`Node::WorkTable`] of this id.
    Recursive(ColumnId),
    /// One input, run once for all nodes with this id: a CTE whose value could differ between runs.
    Shared(ColumnId),
    /// Like `Shared`, for a CTE that only saves work by running once. Its columns keep their ids.
    Reusable(ColumnId),
}

#[derive(Clone, Debug)]
pub struct Scan {
    pub version: Version,
    pub table: Arc<Table>,
    /// Positions in the table, ascending, and their ids.
    pub columns: Vec<(usize, ColumnId)>,
    /// Receives the row's key, as bytes.
    pub row_key: Option<ColumnId>,
    pub filter: Vec<Expr>,
    pub access: Access,
    /// Locks each primary key before reading it, so that a writer waits its turn and then sees the latest row.
    pub locks_first: bool,
    pub computed_indexes: Vec<ComputedIndex>,
    /// For a partition: what its rows are known to meet, over the scan's columns.
    pub partition_tests: Vec<PartitionTest>,
}

/// An index with expressions or a predicate, over a scan's columns.
#[derive(Clone, Debug)]
pub struct ComputedIndex {
    pub oid: Oid,
    /// Those that are columns too.
    pub keys: Vec<Expr>,
    pub predicate: Expr,
}

impl Scan {
    pub fn position_of(&self, column: ColumnId) -> Option<usize> {
        self.columns.iter().find(|(_, id)| *id == column).map(|(position, _)| *position)
    }
}

#[derive(Clone, Debug)]
pub struct SetCall {
    pub function: SetFunction,
    pub args: Vec<Expr>,
    pub columns: Vec<ColumnId>,
}

#[derive(Clone, Debug)]
pub enum SetFunction {
    BuiltIn(Arc<Resolved>),
    /// It has one column, for the values of its result type.
    Routine(Arc<RoutineCall>),
}

impl SetFunction {
    pub fn name(&self) -> &str {
        match self {
            SetFunction::BuiltIn(call) => call.function.name,
            SetFunction::Routine(call) => &call.routine.name,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Join {
    pub kind: JoinKind,
    /// Equalities, as an expression of the left input and one of the right.
    pub keys: Vec<(Expr, Expr)>,
    /// The rest of the condition.
    pub filter: Vec<Expr>,
    pub method: JoinMethod,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    /// The left rows that have a match.
    Semi,
    /// The left rows that have none.
    Anti,
    /// All left rows, each with a column that says whether it has a match.
    Mark(ColumnId),
}

impl JoinKind {
    pub fn name(self) -> &'static str {
        match self {
            JoinKind::Inner => "Inner",
            JoinKind::Left => "Left",
            JoinKind::Full => "Full",
            JoinKind::Semi => "Semi",
            JoinKind::Anti => "Anti",
            JoinKind::Mark(_) => "Mark",
        }
    }

    /// Whether its rows have the columns of both inputs.
    pub fn yields_pairs(self) -> bool {
        matches!(self, JoinKind::Inner | JoinKind::Left | JoinKind::Full)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinMethod {
    /// Runs the right input for each left row, whose columns it may read.
    Nested,
    /// Holds one input in a hash table, by `keys`, and streams the other.
    HashLeft,
    HashRight,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AggregateCall {
    pub column: ColumnId,
    pub function: Arc<Resolved>,
    pub args: Vec<Expr>,
    pub distinct: bool,
    pub filter: Option<Expr>,
    pub order: Vec<SortKey>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug)]
pub struct Window {
    pub partition: Vec<Expr>,
    pub order: Vec<SortKey>,
    pub calls: Vec<(AggregateCall, Frame)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub unit: FrameUnit,
    pub start: FrameBound,
    pub end: FrameBound,
    pub exclusion: FrameExclusion,
}

impl Frame {
    /// From the partition's start to the row's last peer.
    pub const DEFAULT: Frame = Frame {
        unit: FrameUnit::Range,
        start: FrameBound::Unbounded,
        end: FrameBound::Current,
        exclusion: FrameExclusion::None,
    };
}

/// The rows that are left out of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameExclusion {
    None,
    CurrentRow,
    /// The row and its peers.
    Group,
    /// The row's peers, but not the row.
    Ties,
}

impl FrameExclusion {
    /// What is left of a row's frame: the rows before the excluded ones, the row itself, and those after.
    pub fn apply(self, frame: Range<usize>, row: usize, peers: Range<usize>) -> [Range<usize>; 3] {
        let gap = match self {
            FrameExclusion::None => frame.end..frame.end,
            FrameExclusion::CurrentRow => row..row + 1,
            FrameExclusion::Group | FrameExclusion::Ties => peers,
        };
        let within = |edge: usize| edge.clamp(frame.start, frame.end);
        let own = usize::from(self == FrameExclusion::Ties && frame.contains(&row));
        [frame.start..within(gap.start), row..row + own, within(gap.end)..frame.end]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameUnit {
    Rows,
    Range,
    Groups,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FrameBound {
    Unbounded,
    Current,
    /// In rows or groups, `value` is a count. In a range it is the sort key's value at the bound.
    Offset {
        value: Expr,
        preceding: bool,
    },
}

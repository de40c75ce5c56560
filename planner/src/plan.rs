//! Typed relational plans. The binder makes them, the optimiser rearranges them, and both executors run them.

use std::sync::Arc;

use minuet_catalog::ReferentialAction::{NoAction, Restrict};
use minuet_catalog::system::SystemView;
use minuet_catalog::{Catalog, Index, LockWait, Name, Oid, Sequence, Table, Version};
use minuet_storage::{BranchId, LockMode};
use minuet_types::{Resolved, Result, Type};

use crate::{Access, ColumnId, ColumnSet, Expr, Op};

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
    Inquiry {
        inquiry: Inquiry,
        args: Vec<Expr>,
        columns: Vec<ColumnId>,
    },
    Values {
        columns: Vec<ColumnId>,
        rows: Vec<Vec<Expr>>,
    },
    /// Keeps the rows for which all of these hold.
    Filter(Vec<Expr>),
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
        mode: LockMode,
        wait: LockWait,
    },
    Modify(Box<Modify>),
    /// The last input, once the others, which are writes, have run and left these columns as [`Node::WorkTable`]s.
    AfterWrites(Vec<(ColumnId, Vec<ColumnId>)>),
}

/// Rows that the session computes. Those that compare versions take the names of two, or for `History` a primary key.
#[derive(Clone, Debug)]
pub enum Inquiry {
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
    MergeConflicts,
    /// Its one row.
    Sequence(Arc<Sequence>),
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
    pub function: Arc<Resolved>,
    pub args: Vec<Expr>,
    pub columns: Vec<ColumnId>,
}

#[derive(Clone, Debug)]
pub struct Join {
    pub kind: JoinKind,
    /// Equalities, as an expression of the left input and one of the right.
    pub keys: Vec<(Expr, Expr)>,
    /// The rest of the condition.
    pub filter: Vec<Expr>,
    pub method: JoinMethod,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    /// The left rows that have a match.
    Semi,
    /// The left rows that have none.
    Anti,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinMethod {
    /// Runs the right input for each left row, whose columns it may read.
    Nested,
    /// Holds one input in a hash table, by `keys`, and streams the other.
    HashLeft,
    HashRight,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AggregateCall {
    pub column: ColumnId,
    pub function: Arc<Resolved>,
    pub args: Vec<Expr>,
    pub distinct: bool,
    pub filter: Option<Expr>,
    pub order: Vec<SortKey>,
}

#[derive(Clone, Debug, PartialEq)]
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

#[derive(Clone, Debug)]
pub struct Modify {
    pub target: Target,
    pub action: Action,
    /// By position: receives the row written, or the row deleted, for RETURNING.
    pub result: Vec<ColumnId>,
}

/// A table to write to.
#[derive(Clone, Debug)]
pub struct Target {
    pub branch: BranchId,
    pub catalog: Arc<Catalog>,
    pub table: Arc<Table>,
    pub rules: Arc<RowRules>,
    /// Whether the user may read the table, and so see a row in an error.
    pub shows_rows: bool,
}

impl Target {
    /// Its table, and those that foreign keys' actions can change with it.
    fn reach(&self) -> Vec<Oid> {
        let (mut tables, mut next) = (vec![self.table.oid], 0);
        while let Some(&parent) = tables.get(next) {
            for (child, key) in self.catalog.references_to(parent) {
                let acts = [key.on_delete, key.on_update].iter().any(|action| !matches!(action, NoAction | Restrict));
                tables.extend(Some(child.oid).filter(|child| acts && !tables.contains(child)));
            }
            next += 1;
        }
        tables
    }
}

/// What a table's definition computes from each row that is written.
#[derive(Clone, Debug, Default)]
pub struct RowRules {
    /// Each generated column's position and value.
    pub generated: Vec<(usize, RowExprs)>,
    /// Each raises an error if a column's value is not of its domain.
    pub domains: Vec<RowExprs>,
    /// In the order of the table's checks.
    pub checks: RowExprs,
    /// For each index that is not plain: its expressions, and then its predicate.
    pub indexes: Vec<(Oid, RowExprs)>,
}

/// Expressions over one row of a table, in which column `i` has the id `i`.
#[derive(Clone, Debug, Default)]
pub struct RowExprs {
    pub exprs: Vec<Expr>,
    /// How many ids they use.
    pub slots: usize,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// `row` has an expression for each position.
    Insert {
        row: Vec<Expr>,
        on_conflict: Option<OnConflict>,
    },
    /// The input has the old row in `result`.
    Update {
        row_key: ColumnId,
        changes: Vec<(usize, Expr)>,
    },
    Delete {
        row_key: ColumnId,
    },
}

#[derive(Clone, Debug)]
pub struct OnConflict {
    pub arbiters: Vec<Arc<Index>>,
    /// None does nothing.
    pub update: Option<Upsert>,
}

/// Its expressions read the existing row in the statement's `result`, and the proposed one in `excluded`.
#[derive(Clone, Debug)]
pub struct Upsert {
    pub excluded: Vec<ColumnId>,
    pub changes: Vec<(usize, Expr)>,
    pub condition: Option<Expr>,
}

/// Lists a node's expressions, shared or mutable.
macro_rules! node_exprs {
    ($node:expr, $iter:ident, $access:ident $(, $mut:tt)?) => {{
        let mut exprs = Vec::new();
        macro_rules! aggregate {
            ($call:expr) => {{
                exprs.extend($call.args.$iter().chain($call.filter.$iter()));
                exprs.extend($call.order.$iter().map(|key| &$($mut)? key.expr));
            }};
        }
        match $node {
            Node::Scan(scan) => exprs.extend(scan.filter.$iter().chain(scan.access.$access())),
            Node::Values { rows, .. } => exprs.extend(rows.$iter().flatten()),
            Node::Filter(list) | Node::DistinctOn(list) | Node::Inquiry { args: list, .. } => exprs.extend(list.$iter()),
            Node::Compute(columns) => exprs.extend(columns.$iter().map(|(_, expr)| expr)),
            Node::Expand { calls, .. } => exprs.extend(calls.$iter().flat_map(|call| call.args.$iter())),
            Node::Join(join) => exprs.extend(join.keys.$iter().flat_map(|(l, r)| [l, r]).chain(join.filter.$iter())),
            Node::Aggregate { groups, calls } => {
                exprs.extend(groups.$iter().map(|(_, expr)| expr));
                for call in calls {
                    aggregate!(call);
                }
            }
            Node::Window(window) => {
                exprs.extend(window.partition.$iter().chain(window.order.$iter().map(|key| &$($mut)? key.expr)));
                for (call, Frame { start, end, .. }) in window.calls.$iter() {
                    aggregate!(call);
                    for bound in [start, end] {
                        if let FrameBound::Offset { value, .. } = bound {
                            exprs.push(value);
                        }
                    }
                }
            }
            Node::Sort(keys) => exprs.extend(keys.$iter().map(|key| &$($mut)? key.expr)),
            Node::Limit { offset, count } => exprs.extend(offset.$iter().chain(count.$iter())),
            Node::Modify(modify) => match &$($mut)? modify.action {
                Action::Insert { row, on_conflict } => {
                    exprs.extend(row.$iter());
                    for upsert in on_conflict.$iter().flat_map(|on_conflict| on_conflict.update.$iter()) {
                        exprs.extend(upsert.changes.$iter().map(|(_, expr)| expr).chain(upsert.condition.$iter()));
                    }
                }
                Action::Update { changes, .. } => exprs.extend(changes.$iter().map(|(_, expr)| expr)),
                Action::Delete { .. } => {}
            },
            Node::System { .. } | Node::Combine { .. } | Node::WorkTable { .. } | Node::Lock { .. } | Node::AfterWrites(_) => {}
        }
        exprs
    }};
}

impl Node {
    pub fn exprs(&self) -> Vec<&Expr> {
        node_exprs!(self, iter, exprs)
    }

    pub fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        node_exprs!(self, iter_mut, exprs_mut, mut)
    }

    /// The columns to which it gives values.
    pub fn defined(&self) -> Vec<ColumnId> {
        match self {
            Node::Scan(scan) => scan.columns.iter().map(|(_, column)| *column).chain(scan.row_key).collect(),
            Node::System { columns, .. }
            | Node::Inquiry { columns, .. }
            | Node::Values { columns, .. }
            | Node::Combine { columns, .. }
            | Node::WorkTable { columns, .. } => columns.clone(),
            Node::Compute(columns) => columns.iter().map(|(column, _)| *column).collect(),
            Node::Expand { calls, ordinality } => {
                calls.iter().flat_map(|call| &call.columns).chain(ordinality).copied().collect()
            }
            Node::Aggregate { groups, calls } => {
                groups.iter().map(|(column, _)| *column).chain(calls.iter().map(|call| call.column)).collect()
            }
            Node::Window(window) => window.calls.iter().map(|(call, _)| call.column).collect(),
            Node::Modify(modify) => match &modify.action {
                Action::Insert { on_conflict: Some(OnConflict { update: Some(upsert), .. }), .. } => {
                    [&modify.result[..], &upsert.excluded].concat()
                }
                _ => modify.result.clone(),
            },
            Node::Filter(_)
            | Node::Join(_)
            | Node::Sort(_)
            | Node::Limit { .. }
            | Node::DistinctOn(_)
            | Node::Lock { .. }
            | Node::AfterWrites(_) => Vec::new(),
        }
    }

    /// The columns that it reads.
    pub fn add_used(&self, used: &mut ColumnSet) {
        self.exprs().into_iter().for_each(|expr| expr.add_columns(used));
        match self {
            Node::Combine { sources, .. } => used.extend(sources.iter().flatten()),
            Node::AfterWrites(results) => used.extend(results.iter().flat_map(|(_, columns)| columns)),
            Node::Lock { rows, .. } => used.extend(rows.iter().map(|(_, key)| key)),
            // As if read from outside, so that nothing around it is taken for a constant and kept between rounds.
            Node::WorkTable { id, .. } => _ = used.insert(*id),
            Node::Modify(modify) => {
                if let Action::Update { row_key, .. } | Action::Delete { row_key } = modify.action {
                    used.extend(modify.result.iter().chain([&row_key]));
                }
            }
            _ => {}
        }
    }
}

impl Plan {
    pub fn new(node: Node, inputs: Vec<Plan>) -> Plan {
        let passed = match &node {
            Node::Aggregate { .. } | Node::Combine { .. } => &[],
            Node::Join(Join { kind: JoinKind::Semi | JoinKind::Anti, .. }) => &inputs[..1],
            Node::AfterWrites(results) => &inputs[results.len()..],
            _ => &inputs[..],
        };
        let mut output: Vec<ColumnId> = passed.iter().flat_map(|input| &input.output).copied().collect();
        output.extend(node.defined());
        output.sort_unstable();
        output.dedup();
        let rows = inputs.first().map_or(1.0, |input| input.rows);
        Plan { node, inputs, output, rows, vectorized: false }
    }

    /// One row of no columns.
    pub fn unit() -> Plan {
        Plan::new(Node::Values { columns: Vec::new(), rows: vec![Vec::new()] }, Vec::new())
    }

    pub fn then(self, node: Node) -> Plan {
        Plan::new(node, vec![self])
    }

    pub fn filtered(self, conditions: Vec<Expr>) -> Plan {
        if conditions.is_empty() { self } else { self.then(Node::Filter(conditions)) }
    }

    pub fn computing(self, columns: Vec<(ColumnId, Expr)>) -> Plan {
        if columns.is_empty() { self } else { self.then(Node::Compute(columns)) }
    }

    pub fn join(self, kind: JoinKind, right: Plan, filter: Vec<Expr>) -> Plan {
        Plan::new(Node::Join(Join { kind, keys: Vec::new(), filter, method: JoinMethod::Nested }), vec![self, right])
    }

    pub fn take(&mut self) -> Plan {
        std::mem::replace(self, Plan::unit())
    }

    /// Visits every node, also those of subqueries.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Plan)) {
        fn walk_expr<'a>(expr: &'a Expr, visit: &mut impl FnMut(&'a Plan)) {
            expr.args.iter().for_each(|arg| walk_expr(arg, visit));
            if let Op::Subquery(subquery) = &expr.op {
                subquery.plan.walk(visit);
            }
        }
        visit(self);
        self.node.exprs().into_iter().for_each(|expr| walk_expr(expr, visit));
        self.inputs.iter().for_each(|input| input.walk(visit));
    }

    /// Rewrites each part of each expression, innermost first, outside subqueries' plans.
    pub fn rewrite_exprs(&mut self, visit: &mut impl FnMut(&mut Expr) -> Result<()>) -> Result<()> {
        self.node.exprs_mut().into_iter().try_for_each(|expr| expr.rewrite(visit))?;
        self.inputs.iter_mut().try_for_each(|input| input.rewrite_exprs(visit))
    }

    /// The number of nodes on its longest path, outside subqueries.
    pub fn height(&self) -> usize {
        1 + self.inputs.iter().map(Plan::height).max().unwrap_or(0)
    }

    pub fn scans(&self) -> Vec<&Scan> {
        let mut scans = Vec::new();
        self.walk(&mut |plan| {
            if let Node::Scan(scan) = &plan.node {
                scans.push(&**scan);
            }
        });
        scans
    }

    /// Under [`Node::AfterWrites`]: the scans of tables that an earlier input changes, which must be run beforehand.
    pub fn scans_after_writes(&self) -> Vec<(&Plan, &Scan)> {
        let (mut changed, mut scans) = (Vec::new(), Vec::new());
        for part in self.inputs.iter().filter(|_| matches!(self.node, Node::AfterWrites(_))) {
            let earlier = changed.clone();
            part.walk(&mut |plan| match &plan.node {
                Node::Scan(scan)
                    if scan.version.branch().is_some_and(|branch| earlier.contains(&(branch, scan.table.oid))) =>
                {
                    scans.push((plan, &**scan))
                }
                Node::Modify(modify) => {
                    changed.extend(modify.target.reach().into_iter().map(|table| (modify.target.branch, table)))
                }
                _ => {}
            });
        }
        scans
    }

    pub fn can_read_ahead(&self) -> bool {
        self.scans_after_writes().iter().all(|(plan, _)| plan.outer_columns().is_empty())
    }

    pub fn is_volatile(&self) -> bool {
        self.node.exprs().into_iter().any(Expr::is_volatile) || self.inputs.iter().any(Plan::is_volatile)
    }

    /// The columns that it reads from enclosing queries.
    pub fn outer_columns(&self) -> ColumnSet {
        let mut used: ColumnSet = self.inputs.iter().flat_map(Plan::outer_columns).collect();
        self.node.add_used(&mut used);
        match &self.node {
            // A group may carry on the id of an outer column, which is then still read from outside.
            Node::Aggregate { .. } => {}
            Node::Combine { operation: SetOperation::Recursive(id), .. } => _ = used.remove(id),
            node => node.defined().iter().for_each(|column| _ = used.remove(column)),
        }
        self.inputs.iter().flat_map(|input| &input.output).for_each(|column| _ = used.remove(column));
        used
    }
}

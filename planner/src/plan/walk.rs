//! Building plans, and walking their nodes, expressions and columns.

use minuet_types::{Result, Volatility};

use super::{
    Action, Frame, FrameBound, Join, JoinKind, JoinMethod, Node, OnConflict, Plan, Scan, SetCall, SetFunction,
    SetOperation,
};
use crate::{ColumnId, ColumnSet, Expr, Op};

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
            Node::Filter(list) | Node::DistinctOn(list) | Node::TableFunction { args: list, .. } => exprs.extend(list.$iter()),
            Node::Compute(columns) => exprs.extend(columns.$iter().map(|(_, expr)| expr)),
            Node::Expand { calls, .. } => exprs.extend(calls.$iter().flat_map(|call| call.args.$iter())),
            Node::Join(join) => exprs.extend(join.keys.$iter().flat_map(|(l, r)| [l, r]).chain(join.filter.$iter())),
            Node::AutomaticIndex { keys, .. } => exprs.extend(keys.$iter().flat_map(|(key, value)| [key, value])),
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
            Node::Modify(modify) => {
                let modify = &$($mut)? **modify;
                exprs.extend(modify.checks.tests.$iter().map(|test| &$($mut)? test.condition));
                match &$($mut)? modify.action {
                    Action::Insert { row, on_conflict } => {
                        exprs.extend(row.$iter());
                        for upsert in on_conflict.$iter().flat_map(|on_conflict| on_conflict.update.$iter()) {
                            exprs.extend(upsert.changes.$iter().map(|(_, expr)| expr).chain(upsert.condition.$iter()));
                        }
                    }
                    Action::Update { changes, .. } => exprs.extend(changes.$iter().map(|(_, expr)| expr)),
                    Action::Delete { .. } => {}
                    Action::Merge { clauses, .. } => {
                        for clause in clauses {
                            exprs.extend(clause.condition.$iter().chain(clause.values.$iter().map(|(_, expr)| expr)));
                        }
                    }
                }
            }
            Node::System { .. } | Node::Files { .. } | Node::Combine { .. } | Node::WorkTable { .. } | Node::Lock { .. } | Node::AfterWrites(_) => {}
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
            | Node::TableFunction { columns, .. }
            | Node::Values { columns, .. }
            | Node::Combine { columns, .. }
            | Node::WorkTable { columns, .. } => columns.clone(),
            Node::Files { columns, .. } => columns.iter().map(|(_, column)| *column).collect(),
            Node::Compute(columns) => columns.iter().map(|(column, _)| *column).collect(),
            Node::Expand { calls, ordinality } => {
                calls.iter().flat_map(|call| &call.columns).chain(ordinality).copied().collect()
            }
            Node::Aggregate { groups, calls } => {
                groups.iter().map(|(column, _)| *column).chain(calls.iter().map(|call| call.column)).collect()
            }
            Node::Window(window) => window.calls.iter().map(|(call, _)| call.column).collect(),
            Node::Modify(modify) => {
                let excluded = match &modify.action {
                    Action::Insert { on_conflict: Some(OnConflict { update: Some(upsert), .. }), .. } => {
                        &upsert.excluded[..]
                    }
                    _ => &[],
                };
                modify
                    .result
                    .iter()
                    .chain(excluded)
                    .chain(&modify.checks.row)
                    .chain(modify.report.iter().flatten())
                    .copied()
                    .collect()
            }
            Node::Join(Join { kind: JoinKind::Mark(mark), .. }) => vec![*mark],
            Node::Filter(_)
            | Node::AutomaticIndex { .. }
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
                if let Action::Update { row_key, .. } | Action::Delete { row_key } | Action::Merge { row_key, .. } =
                    modify.action
                {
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
            Node::Join(join) if !join.kind.yields_pairs() => &inputs[..1],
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

    /// Keeps the reader's conditions from seeing the rows that this plan's own leave out.
    pub fn behind_barrier(self) -> Plan {
        self.then(Node::Limit { offset: None, count: None })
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
                Node::Modify(modify) => changed.push((modify.target.branch, modify.target.table.oid)),
                _ => {}
            });
        }
        scans
    }

    pub fn can_read_ahead(&self) -> bool {
        self.scans_after_writes().iter().all(|(plan, _)| plan.outer_columns().is_empty())
    }

    /// Whether it can give a row before it has read all of any input.
    pub fn is_pipelined(&self) -> bool {
        let passes_rows = match &self.node {
            Node::Join(join) => join.method == JoinMethod::Nested,
            Node::Combine { operation, .. } => matches!(operation, SetOperation::Union | SetOperation::Recursive(_)),
            Node::Aggregate { .. } | Node::Window(_) | Node::Sort(_) | Node::AfterWrites(_) => false,
            _ => true,
        };
        passes_rows && self.inputs.iter().all(Plan::is_pipelined)
    }

    /// For the input of a grouping: whether each group's rows come together. Only then does its scan stop early.
    pub fn is_in_group_order(&self) -> bool {
        matches!(&self.node, Node::Scan(scan) if scan.access.stops_after.is_some())
    }

    /// Whether nearly all its work comes before its first row.
    pub fn is_blocking(&self) -> bool {
        match &self.node {
            Node::Aggregate { .. } | Node::Window(_) | Node::Sort(_) => true,
            Node::Compute(_) | Node::Filter(_) | Node::Limit { .. } | Node::DistinctOn(_) => {
                self.inputs[0].is_blocking()
            }
            _ => false,
        }
    }

    pub fn is_volatile(&self) -> bool {
        let is_volatile = |call: &SetCall| matches!(&call.function, SetFunction::Routine(call) if call.routine.volatility == Volatility::Volatile);
        matches!(&self.node, Node::Expand { calls, .. } if calls.iter().any(is_volatile))
            || self.node.exprs().into_iter().any(Expr::is_volatile)
            || self.inputs.iter().any(Plan::is_volatile)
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

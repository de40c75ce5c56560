//! Making a correlated plan one that runs once, and the conditions that join it to the rows around it.
//!
//! A condition moves freely past filters and joins. An equality also moves past a grouping, a window, DISTINCT and LIMIT,
//! which then work on each value of its inner side apart.

use std::sync::Arc;

use minuet_types::{Result, Type, resolve_function};

use super::{Planner, Style};
use crate::{AggregateCall, ColumnId, ColumnSet, Comparison, Expr, Frame, JoinKind, Node, Op, Plan, Window};

/// How many rows a join or a window takes in DataFusion in the time of one that the row executor reads.
const JOIN_ADVANTAGE: f64 = 4.0;

pub(super) struct Unnested {
    pub rows: Plan,
    pub conditions: Vec<Expr>,
    /// Whether the conditions leave at most one row.
    pub is_unique: bool,
}

/// The rows for each of which a correlated plan would run.
pub(super) struct Outer {
    pub plan: Plan,
    rows: Option<f64>,
}

impl Outer {
    pub fn new(plan: Plan) -> Outer {
        Outer { plan, rows: None }
    }

    pub fn join(&mut self, kind: JoinKind, right: Plan, filter: Vec<Expr>) {
        self.plan = self.plan.take().join(kind, right, filter);
    }
}

impl Planner<'_> {
    /// None unless it can be done, and is likely to be quicker than running the plan for each row.
    pub(super) fn unnest(&mut self, plan: &Plan, outer: &mut Outer) -> Result<Option<Unnested>> {
        if !self.may_unnest(plan, outer) {
            return Ok(None);
        }
        let Some(unnested) = self.pull_up(plan, &outer.plan.output) else { return Ok(None) };
        let has_key = unnested.conditions.iter().any(|each| key_of(each, &unnested.rows, &outer.plan.output).is_some());
        Ok((has_key && self.is_worth_joining(plan, outer)?).then_some(unnested))
    }

    /// Like [`Self::unnest`], for rows that go straight to a join, which keeps no order.
    pub(super) fn unnest_joined(&mut self, plan: &Plan, outer: &mut Outer) -> Result<Option<Unnested>> {
        fn drop_sort(plan: &mut Plan) {
            match plan.node {
                Node::Sort(_) => *plan = plan.inputs.remove(0),
                Node::Compute(_) | Node::Filter(_) => drop_sort(&mut plan.inputs[0]),
                _ => {}
            }
        }
        let mut unnested = self.unnest(plan, outer)?;
        unnested.iter_mut().for_each(|unnested| drop_sort(&mut unnested.rows));
        Ok(unnested)
    }

    pub(super) fn may_unnest(&self, plan: &Plan, outer: &Outer) -> bool {
        self.style == Style::Batch
            && !self.is_estimating
            && !shows_order(&outer.plan)
            && is_harmless(plan)
            && plan.output.iter().all(|column| !self.repeated.contains(column))
    }

    pub(super) fn is_worth_joining(&mut self, plan: &Plan, outer: &mut Outer) -> Result<bool> {
        self.is_estimating = true;
        let outer_rows = outer.rows.map_or_else(|| self.push(outer.plan.clone(), Vec::new()).map(|plan| plan.rows), Ok);
        let each_run = self.plan_with_subqueries(plan.clone(), Style::Lookup);
        (self.style, self.is_estimating) = (Style::Batch, false);
        let table_rows: f64 = plan.scans().iter().map(|scan| self.table_rows(scan)).sum();
        Ok(*outer.rows.insert(outer_rows?) * self.cost(&each_run?)? > table_rows / JOIN_ADVANTAGE)
    }

    fn pull_up(&mut self, plan: &Plan, outer: &[ColumnId]) -> Option<Unnested> {
        if let Some((rows, conditions)) = lift(plan, outer) {
            let is_unique = names_one_row(&rows, &conditions, outer);
            return Some(Unnested { rows, conditions, is_unique });
        }
        let ([input], mut node) = (&plan.inputs[..], plan.node.clone()) else { return None };
        if let Node::Limit { offset, count } = &node {
            let amount = |expr: &Expr| expr.as_constant()?.as_int().filter(|amount| *amount >= 0);
            return self.pull_up_limit(
                input,
                offset.as_ref().map_or(Some(0), amount)?,
                amount(count.as_ref()?)?,
                outer,
            );
        }
        let Unnested { rows, mut conditions, is_unique } = self.pull_up(input, outer)?;
        if let Node::Filter(own) = &mut node {
            conditions.extend(own.extract_if(.., |condition| condition.reads_any(outer)));
        }
        match &mut node {
            node if node.exprs().into_iter().any(|expr| expr.reads_any(outer)) => return None,
            Node::Filter(_) | Node::Compute(_) | Node::Sort(_) => {}
            Node::DistinctOn(keys) | Node::Window(Window { partition: keys, .. }) => {
                keys.extend(inner_keys(&conditions, &rows, outer)?)
            }
            Node::Aggregate { groups, .. } if !groups.is_empty() => {
                conditions = self.group_by_keys(&conditions, &rows, outer, groups)?
            }
            _ => return None,
        }
        Some(Unnested { rows: rows.then(node), conditions, is_unique })
    }

    /// Numbers the rows of each key, and keeps those within the limit.
    fn pull_up_limit(&mut self, input: &Plan, offset: i64, count: i64, outer: &[ColumnId]) -> Option<Unnested> {
        let (order, input) = match &input.node {
            Node::Sort(order) if order.iter().all(|key| !key.expr.reads_any(outer)) => {
                (order.clone(), &input.inputs[0])
            }
            _ if shows_order(input) => return None,
            _ => (Vec::new(), input),
        };
        let Unnested { rows, conditions, is_unique } = self.pull_up(input, outer)?;
        let (partition, column) = (inner_keys(&conditions, &rows, outer)?, self.new_column("row number", Type::INT8));
        let function = Arc::new(resolve_function("row_number", &[]).ok()?);
        let call =
            AggregateCall { column, function, args: Vec::new(), distinct: false, filter: None, order: Vec::new() };
        let bound = |comparison, number| {
            Expr::compare(self.column_expr(column), comparison, Expr::constant(number, Type::INT8))
        };
        let within =
            vec![bound(Comparison::LessOrEqual, offset.saturating_add(count)), bound(Comparison::Greater, offset)];
        let window = Window { partition, order: order.clone(), calls: vec![(call, Frame::DEFAULT)] };
        let rows = rows.then(Node::Window(window)).filtered(within);
        // An aggregate such as `json_agg` above it would show the order.
        let rows = if order.is_empty() || count <= 1 { rows } else { rows.then(Node::Sort(order)) };
        Some(Unnested { rows, conditions, is_unique: is_unique || count <= 1 })
    }

    /// Adds the inner side of each equality to the groups. Returns the equalities in terms of those.
    pub(super) fn group_by_keys(
        &mut self,
        conditions: &[Expr],
        rows: &Plan,
        outer: &[ColumnId],
        groups: &mut Vec<(ColumnId, Expr)>,
    ) -> Option<Vec<Expr>> {
        let mut grouped = |condition: &Expr| {
            let [inner, value] = key_of(condition, rows, outer)?;
            let group = self.new_column("group", inner.ty);
            self.inherit_origin(group, inner);
            groups.push((group, inner.clone()));
            Some(Expr::compare(value.clone(), Comparison::Equal, self.column_expr(group)))
        };
        conditions.iter().map(&mut grouped).collect()
    }
}

/// For an equality between the rows and outer columns: its inner side, and its outer one.
fn key_of<'e>(condition: &'e Expr, rows: &Plan, outer: &[ColumnId]) -> Option<[&'e Expr; 2]> {
    condition.as_equality(|side| !side.reads_any(outer), |side| !side.reads_any(&rows.output))
}

fn inner_keys(conditions: &[Expr], rows: &Plan, outer: &[ColumnId]) -> Option<Vec<Expr>> {
    conditions.iter().map(|condition| Some(key_of(condition, rows, outer)?[0].clone())).collect()
}

/// Whether the equalities cover a unique key of the one table that the plan reads.
fn names_one_row(rows: &Plan, conditions: &[Expr], outer: &[ColumnId]) -> bool {
    match &rows.node {
        Node::Filter(_) | Node::Compute(_) | Node::Sort(_) => names_one_row(&rows.inputs[0], conditions, outer),
        Node::Scan(scan) => {
            let position = |condition: &Expr| scan.position_of(key_of(condition, rows, outer)?[0].as_column()?);
            let fixed: Vec<usize> = conditions.iter().filter_map(position).collect();
            let mut unique =
                scan.table.indexes.iter().filter(|index| index.is_unique() && index.is_plain() && index.is_valid());
            unique.any(|index| index.columns().all(|position| fixed.contains(&position)))
        }
        _ => false,
    }
}

/// Whether its rows come in an order that the query has asked for.
pub(super) fn shows_order(plan: &Plan) -> bool {
    match &plan.node {
        Node::Filter(_) | Node::Compute(_) | Node::Limit { .. } | Node::DistinctOn(_) => shows_order(&plan.inputs[0]),
        node => matches!(node, Node::Sort(_)),
    }
}

/// Whether it can run on rows that no outer row asks for, and not fail on them.
fn is_harmless(plan: &Plan) -> bool {
    fn is_total(expr: &Expr) -> bool {
        let is_own_total = match &expr.op {
            Op::Case | Op::Row | Op::Greatest | Op::Least => true,
            Op::Call(call) if matches!(call.function.name, "+" | "-" | "*") => expr.ty == Type::NUMERIC,
            Op::Call(call) => matches!(call.function.name, "lower" | "upper" | "length"),
            _ => false,
        };
        expr.cannot_fail() || is_own_total && expr.args.iter().all(is_total)
    }
    let is_relational = !matches!(
        plan.node,
        Node::Lock { .. }
            | Node::Expand { .. }
            | Node::System { .. }
            | Node::TableFunction { .. }
            | Node::WorkTable { .. }
    );
    is_relational && plan.node.exprs().into_iter().all(is_total) && plan.inputs.iter().all(is_harmless)
}

/// The columns of the subqueries that stand in the plan more than once. A join would give one copy's to the other.
pub(super) fn repeated_columns(plan: &Plan) -> ColumnSet {
    let (mut seen, mut repeated) = (ColumnSet::new(), ColumnSet::new());
    plan.walk(&mut |part| {
        let mut exprs = part.node.exprs();
        while let Some(expr) = exprs.pop() {
            exprs.extend(&expr.args);
            if let Some(subquery) = expr.as_subquery().filter(|subquery| !seen.insert(subquery.id)) {
                subquery.plan.walk(&mut |inner| repeated.extend(inner.node.defined()));
            }
        }
    });
    repeated
}

/// Splits a plan into one that reads none of `outer`, and conditions that do.
pub(super) fn lift(plan: &Plan, outer: &[ColumnId]) -> Option<(Plan, Vec<Expr>)> {
    fn extract(plan: &mut Plan, outer: &[ColumnId], lifted: &mut Vec<Expr>) {
        let (conditions, open_inputs) = match &mut plan.node {
            Node::Filter(conditions) => (Some(conditions), 1),
            Node::Join(join) if join.kind == JoinKind::Inner => (Some(&mut join.filter), 2),
            Node::Join(join) if join.kind == JoinKind::Left => (None, 1),
            Node::Compute(_) | Node::Sort(_) => (None, 1),
            _ => (None, 0),
        };
        if let Some(conditions) = conditions {
            *conditions = std::mem::take(conditions).into_iter().flat_map(Expr::into_conjuncts).collect();
            lifted.extend(conditions.extract_if(.., |condition| condition.reads_any(outer)));
        }
        plan.inputs[..open_inputs].iter_mut().for_each(|input| extract(input, outer, lifted));
    }
    let (mut plan, mut lifted) = (plan.clone(), Vec::new());
    extract(&mut plan, outer, &mut lifted);
    plan.outer_columns().iter().all(|column| !outer.contains(column)).then_some((plan, lifted))
}

//! Subqueries that can be joins.

use std::collections::VecDeque;

use minuet_types::Type;

use super::push::substitute;
use super::{Planner, Style};
use crate::{ColumnId, Expr, JoinKind, Node, Op, Plan, Subquery, SubqueryKind};

/// The aggregates that are not null over no rows.
const COUNTS: [&str; 2] = ["count", "regr_count"];

impl Planner<'_> {
    /// Turns the subqueries of the top node into joins below it, where that is possible.
    pub(super) fn decorrelate(&mut self, mut plan: Plan) -> Plan {
        if !matches!(plan.node, Node::Filter(_) | Node::Compute(_))
            || !plan.node.exprs().into_iter().any(Expr::has_subquery)
        {
            return plan;
        }
        let mut input = plan.inputs.remove(0);
        if let Node::Filter(conditions) = &mut plan.node {
            let mut pending: VecDeque<_> = conditions.drain(..).flat_map(Expr::into_conjuncts).collect();
            while let Some(condition) = pending.pop_front() {
                let Some((kind, right, mut filter)) = as_semi_join(&condition, &input) else {
                    conditions.push(condition);
                    continue;
                };
                // A nested EXISTS that reads only the outer row would otherwise run for each pair.
                let is_outer = |test: &mut Expr| {
                    kind == JoinKind::Semi && is_existence_test(test) && !test.reads_any(&right.output)
                };
                pending.extend(filter.extract_if(.., is_outer));
                input = input.join(kind, right, filter);
            }
        }
        if self.style == Style::Batch {
            let is_filter = matches!(plan.node, Node::Filter(_));
            plan.node.exprs_mut().into_iter().for_each(|expr| self.join_tests(expr, is_filter, &mut input));
            plan.node.exprs_mut().into_iter().for_each(|expr| self.join_aggregates(expr, &mut input));
        }
        input.then(plan.node)
    }

    /// Makes mark joins of the correlated EXISTS and IN within an expression. With `is_condition`, null is as good as
    /// false.
    fn join_tests(&mut self, expr: &mut Expr, is_condition: bool, input: &mut Plan) {
        // These bind columns that the input lacks.
        if matches!(expr.op, Op::Let(_) | Op::AnyElement(_)) {
            return;
        }
        if let Some((right, filter)) = as_mark_join(expr, is_condition, input) {
            let mark = self.new_column("has a match", Type::BOOL);
            *input = input.take().join(JoinKind::Mark(mark), right, filter);
            *expr = self.column_expr(mark);
        } else if expr.as_subquery().is_none() {
            let (op, count) = (&expr.op, expr.args.len());
            for (index, arg) in expr.args.iter_mut().enumerate() {
                let is_when = *op == Op::Case && index % 2 == 0 && index + 1 < count;
                self.join_tests(arg, is_when || is_condition && matches!(op, Op::And | Op::Or), input);
            }
        }
    }

    fn join_aggregates(&mut self, expr: &mut Expr, input: &mut Plan) {
        expr.args.iter_mut().for_each(|arg| self.join_aggregates(arg, input));
        if let Some((value, grouped, filter)) = expr.as_subquery().and_then(|subquery| self.as_grouped(subquery, input))
        {
            *input = input.take().join(JoinKind::Left, grouped, filter);
            *expr = value;
        }
    }

    /// For `(SELECT f(agg) FROM t WHERE t.k = outer)`: its value, `t` grouped by `k`, and the join's condition.
    fn as_grouped(&mut self, subquery: &Subquery, input: &Plan) -> Option<(Expr, Plan, Vec<Expr>)> {
        let SubqueryKind::Scalar(result) = subquery.kind else { return None };
        let (value, aggregate) = match &subquery.plan.node {
            Node::Compute(columns) => (substitute(self.column_expr(result), columns), &subquery.plan.inputs[0]),
            _ => (self.column_expr(result), &subquery.plan),
        };
        let Node::Aggregate { groups, calls } = &aggregate.node else { return None };
        let reads_outer = aggregate.node.exprs().into_iter().any(|expr| expr.reads_any(&input.output));
        if !groups.is_empty() || reads_outer || value.has_subquery() || subquery.plan.is_volatile() {
            return None;
        }
        let (rows, conditions) =
            lift(&aggregate.inputs[0], &input.output).filter(|(_, conditions)| !conditions.is_empty())?;
        let (mut groups, mut filter, mut zeroes, mut calls) = (Vec::new(), Vec::new(), Vec::new(), calls.clone());
        for condition in &conditions {
            let [inner, outer] =
                condition.as_equality(|side| !side.reads_any(&input.output), |side| !side.reads_any(&rows.output))?;
            let group = self.new_column("group", inner.ty);
            self.inherit_origin(group, inner);
            filter.push(Expr::compare(outer.clone(), crate::Comparison::Equal, self.column_expr(group)));
            groups.push((group, inner.clone()));
        }
        // New ids, because the same subquery can stand in a statement twice.
        for call in &mut calls {
            let column = self.new_column(call.function.function.name, call.function.result);
            let mut value = self.column_expr(column);
            if COUNTS.contains(&call.function.function.name) {
                value = Expr::new(Op::Coalesce, vec![value, Expr::constant(0, Type::INT8)], Type::INT8);
            }
            zeroes.push((std::mem::replace(&mut call.column, column), value));
        }
        Some((substitute(value, &zeroes), rows.then(Node::Aggregate { groups, calls }), filter))
    }
}

fn as_semi_join(condition: &Expr, input: &Plan) -> Option<(JoinKind, Plan, Vec<Expr>)> {
    let (kind, test) =
        if condition.op == Op::Not { (JoinKind::Anti, &condition.args[0]) } else { (JoinKind::Semi, condition) };
    let subquery = test.as_subquery().filter(|_| !test.is_volatile() && test.reads_any(&input.output))?;
    let (right, mut filter) = lift(&subquery.plan, &input.output)?;
    match &subquery.kind {
        SubqueryKind::Exists => {}
        SubqueryKind::Any(_) => {
            let comparisons = test.args[0].clone().into_conjuncts();
            // One null makes NOT IN unknown, which an anti join would take for no match.
            if kind == JoinKind::Anti && !comparisons.iter().all(|test| is_two_valued(test, input, &right)) {
                return None;
            }
            filter.extend(comparisons);
        }
        SubqueryKind::Scalar(_) | SubqueryKind::Array(_) => return None,
    }
    Some((kind, right, filter))
}

fn as_mark_join(test: &Expr, is_condition: bool, input: &Plan) -> Option<(Plan, Vec<Expr>)> {
    let subquery = test.as_subquery().filter(|subquery| !subquery.outer.is_empty())?;
    let (_, right, filter) = as_semi_join(test, input)?;
    let is_exact = is_condition
        || matches!(subquery.kind, SubqueryKind::Exists)
        || test.args[0].clone().into_conjuncts().iter().all(|test| is_two_valued(test, input, &right));
    let only = |own: &Plan, other: &Plan, side: &Expr| side.reads_any(&own.output) && !side.reads_any(&other.output);
    let is_key =
        |test: &Expr| test.as_equality(|side| only(input, &right, side), |side| only(&right, input, side)).is_some();
    // The join also sees the rows for which the expression would not have reached the subquery.
    (is_exact && filter.iter().any(is_key) && filter.iter().all(Expr::cannot_fail)).then_some((right, filter))
}

fn is_existence_test(test: &Expr) -> bool {
    let test = if test.op == Op::Not { &test.args[0] } else { test };
    test.as_subquery().is_some_and(|subquery| matches!(subquery.kind, SubqueryKind::Exists))
}

fn is_two_valued(test: &Expr, left: &Plan, right: &Plan) -> bool {
    let is_not_null = |side: &Expr| has_value(side, &|column| never_null(left, column) || never_null(right, column));
    matches!(test.op, Op::Compare(_)) && test.args.iter().all(is_not_null)
}

/// Splits a plan into one that reads none of `outer`, and conditions that do.
fn lift(plan: &Plan, outer: &[ColumnId]) -> Option<(Plan, Vec<Expr>)> {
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

/// Whether the expression is never null, given which columns never are.
fn has_value(expr: &Expr, is_not_null: &dyn Fn(ColumnId) -> bool) -> bool {
    match &expr.op {
        Op::Column(column) => is_not_null(*column),
        Op::Constant(value) => !value.is_null(),
        Op::Call(call) if expr.ty.is_integer() && ["+", "-", "*", "/", "%"].contains(&call.function.name) => {
            expr.args.iter().all(|arg| has_value(arg, is_not_null))
        }
        _ => false,
    }
}

fn never_null(plan: &Plan, column: ColumnId) -> bool {
    let inputs = match &plan.node {
        Node::Scan(scan) => {
            return scan.position_of(column).is_some_and(|position| scan.table.columns[position].not_null);
        }
        Node::Join(join) if join.kind == JoinKind::Full => &[],
        Node::Join(join) if join.kind != JoinKind::Inner => &plan.inputs[..1],
        _ => &plan.inputs[..],
    };
    inputs.iter().any(|input| never_null(input, column))
}

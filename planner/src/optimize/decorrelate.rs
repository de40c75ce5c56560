//! Subqueries that can be joins.

use std::collections::VecDeque;

use minuet_types::{Result, Type};

use super::push::substitute;
use super::unnest::{Outer, Unnested, lift, shows_order};
use super::{Planner, Style};
use crate::{ColumnId, Expr, Join, JoinKind, Node, Op, Plan, Subquery, SubqueryKind};

/// The aggregates that are not null over no rows.
const COUNTS: [&str; 2] = ["count", "regr_count"];

/// A correlated aggregate without groups, as one that has a group for each outer row.
struct Grouped {
    rows: Plan,
    conditions: Vec<Expr>,
    /// Each call's value after a left join.
    values: Vec<(ColumnId, Expr)>,
}

impl Planner<'_> {
    /// Turns the subqueries of the top node into joins below it, or a lateral join into a plain one, where it can.
    pub(super) fn decorrelate(&mut self, mut plan: Plan) -> Result<Plan> {
        if matches!(plan.node, Node::Join(Join { kind: JoinKind::Inner | JoinKind::Left, .. })) {
            return self.join_lateral(plan);
        }
        let may_join = match plan.node {
            Node::Filter(_) | Node::Compute(_) => true,
            // A call such as `array_agg` would show that a join keeps no order.
            Node::Aggregate { .. } | Node::Window(_) => !shows_order(&plan.inputs[0]),
            _ => false,
        };
        if !may_join || !plan.node.exprs().into_iter().any(Expr::has_subquery) {
            return Ok(plan);
        }
        let mut outer = Outer::new(plan.inputs.remove(0));
        if let Node::Filter(conditions) = &mut plan.node {
            let mut pending: VecDeque<_> = conditions.drain(..).flat_map(Expr::into_conjuncts).collect();
            while let Some(condition) = pending.pop_front() {
                let Some((kind, right, mut filter)) = self.as_semi_join(&condition, &mut outer)? else {
                    conditions.push(condition);
                    continue;
                };
                // A nested EXISTS that reads only the outer row would otherwise run for each pair.
                let is_outer = |test: &mut Expr| {
                    kind == JoinKind::Semi && is_existence_test(test) && !test.reads_any(&right.output)
                };
                pending.extend(filter.extract_if(.., is_outer));
                outer.join(kind, right, filter);
            }
        }
        if self.style == Style::Batch {
            let is_filter = matches!(plan.node, Node::Filter(_));
            plan.node.exprs_mut().into_iter().try_for_each(|expr| self.join_tests(expr, is_filter, &mut outer))?;
            plan.node.exprs_mut().into_iter().try_for_each(|expr| self.join_values(expr, &mut outer))?;
        }
        Ok(outer.plan.then(plan.node))
    }

    /// A plan that reads no column of the outer rows, and the conditions that do.
    fn split(&mut self, plan: &Plan, outer: &mut Outer) -> Result<Option<(Plan, Vec<Expr>)>> {
        match lift(plan, &outer.plan.output) {
            None => Ok(self.unnest(plan, outer)?.map(|unnested| (unnested.rows, unnested.conditions))),
            lifted => Ok(lifted),
        }
    }

    /// Makes mark joins of the correlated EXISTS and IN within an expression. With `is_condition`, null is as good as
    /// false.
    fn join_tests(&mut self, expr: &mut Expr, is_condition: bool, outer: &mut Outer) -> Result<()> {
        // These bind columns that the input lacks.
        if matches!(expr.op, Op::Let(_) | Op::AnyElement(_)) {
            return Ok(());
        }
        if let Some((right, filter)) = self.as_mark_join(expr, is_condition, outer)? {
            let mark = self.new_column("has a match", Type::BOOL);
            outer.join(JoinKind::Mark(mark), right, filter);
            *expr = self.column_expr(mark);
        } else if expr.as_subquery().is_none() {
            let (op, count) = (&expr.op, expr.args.len());
            for (index, arg) in expr.args.iter_mut().enumerate() {
                let is_when = *op == Op::Case && index % 2 == 0 && index + 1 < count;
                self.join_tests(arg, is_when || is_condition && matches!(op, Op::And | Op::Or), outer)?;
            }
        }
        Ok(())
    }

    /// Makes left joins of the correlated scalar subqueries that are sure to have at most one row.
    fn join_values(&mut self, expr: &mut Expr, outer: &mut Outer) -> Result<()> {
        expr.args.iter_mut().try_for_each(|arg| self.join_values(arg, outer))?;
        let Some(Subquery { kind: SubqueryKind::Scalar(result), plan, .. }) = expr.as_subquery() else { return Ok(()) };
        let (value, rows) = match &plan.node {
            Node::Compute(columns) => (substitute(self.column_expr(*result), columns), &plan.inputs[0]),
            _ => (self.column_expr(*result), plan),
        };
        if value.has_subquery() || plan.is_volatile() || !expr.reads_any(&outer.plan.output) {
            return Ok(());
        }
        if let Some(Grouped { rows, conditions, values }) = self.as_grouped(rows, outer)? {
            outer.join(JoinKind::Left, rows, conditions);
            *expr = substitute(value, &values);
        } else if let Some(Unnested { rows, conditions, is_unique: true }) = self.unnest_joined(rows, outer)? {
            if value.as_column().is_some_and(|column| rows.output.contains(&column)) {
                outer.join(JoinKind::Left, rows, conditions);
                *expr = value;
            } else {
                let (found, ty) = (self.new_column("has a match", Type::BOOL), value.ty);
                outer.join(JoinKind::Left, rows.computing(vec![(found, Expr::boolean(true))]), conditions);
                *expr = Expr::new(Op::Case, vec![self.column_expr(found), value, Expr::null(ty)], ty);
            }
        }
        Ok(())
    }

    /// For `SELECT agg FROM t WHERE t.k = outer`: `t` grouped by `k`.
    fn as_grouped(&mut self, aggregate: &Plan, outer: &mut Outer) -> Result<Option<Grouped>> {
        let Node::Aggregate { groups, calls } = &aggregate.node else { return Ok(None) };
        if !groups.is_empty() || aggregate.node.exprs().into_iter().any(|expr| expr.reads_any(&outer.plan.output)) {
            return Ok(None);
        }
        let found = self.split(&aggregate.inputs[0], outer)?;
        let Some((rows, conditions)) = found.filter(|(_, conditions)| !conditions.is_empty()) else { return Ok(None) };
        let (mut groups, mut values, mut calls) = (Vec::new(), Vec::new(), calls.clone());
        let Some(conditions) = self.group_by_keys(&conditions, &rows, &outer.plan.output, &mut groups) else {
            return Ok(None);
        };
        // New ids, because the same subquery can stand in a statement twice.
        for call in &mut calls {
            let column = self.new_column(call.function.function.name, call.function.result);
            let mut value = self.column_expr(column);
            if COUNTS.contains(&call.function.function.name) {
                value = Expr::new(Op::Coalesce, vec![value, Expr::constant(0, Type::INT8)], Type::INT8);
            }
            values.push((std::mem::replace(&mut call.column, column), value));
        }
        Ok(Some(Grouped { rows: rows.then(Node::Aggregate { groups, calls }), conditions, values }))
    }

    fn join_lateral(&mut self, mut plan: Plan) -> Result<Plan> {
        let (Node::Join(join), [left, right]) = (&plan.node, &mut plan.inputs[..]) else { return Ok(plan) };
        if self.style == Style::Lookup || !right.outer_columns().iter().any(|column| left.output.contains(column)) {
            return Ok(plan);
        }
        let (mut outer, mut computed, mut rows) = (Outer::new(left.take()), Vec::new(), &*right);
        while let Node::Compute(_) = &rows.node {
            computed.insert(0, rows.node.clone());
            rows = &rows.inputs[0];
        }
        // An aggregate without groups has one row for each outer row, so nothing is padded but for the condition.
        if matches!(&rows.node, Node::Aggregate { groups, .. } if groups.is_empty())
            && (join.kind == JoinKind::Inner || join.filter.is_empty())
            && self.may_unnest(rows, &outer)
            && self.is_worth_joining(rows, &mut outer)?
            && let Some(Grouped { rows, conditions, values }) = self.as_grouped(rows, &mut outer)?
        {
            outer.join(JoinKind::Left, rows, conditions);
            return Ok(computed
                .into_iter()
                .fold(outer.plan.computing(values), Plan::then)
                .filtered(join.filter.clone()));
        }
        if let Some(Unnested { rows, conditions, .. }) = self.unnest_joined(right, &mut outer)? {
            return Ok(outer.plan.join(join.kind, rows, [conditions, join.filter.clone()].concat()));
        }
        *left = outer.plan;
        Ok(plan)
    }

    fn as_semi_join(&mut self, condition: &Expr, outer: &mut Outer) -> Result<Option<(JoinKind, Plan, Vec<Expr>)>> {
        let (kind, test) =
            if condition.op == Op::Not { (JoinKind::Anti, &condition.args[0]) } else { (JoinKind::Semi, condition) };
        let subquery = test.as_subquery().filter(|_| !test.is_volatile() && test.reads_any(&outer.plan.output));
        let plan = match subquery {
            Some(Subquery { kind: SubqueryKind::Exists, plan, .. }) => without_limit(plan),
            Some(Subquery { kind: SubqueryKind::Any(_), plan, .. }) => plan,
            _ => return Ok(None),
        };
        let Some((right, mut filter)) = self.split(plan, outer)? else { return Ok(None) };
        let comparisons: Vec<Expr> = test.args.iter().cloned().flat_map(Expr::into_conjuncts).collect();
        // One null makes NOT IN unknown, which an anti join would take for no match.
        if kind == JoinKind::Anti && !comparisons.iter().all(|test| is_two_valued(test, &outer.plan, &right)) {
            return Ok(None);
        }
        filter.extend(comparisons);
        Ok(Some((kind, right, filter)))
    }

    fn as_mark_join(
        &mut self,
        test: &Expr,
        is_condition: bool,
        outer: &mut Outer,
    ) -> Result<Option<(Plan, Vec<Expr>)>> {
        if test.as_subquery().is_none_or(|subquery| subquery.outer.is_empty()) {
            return Ok(None);
        }
        let Some((_, right, filter)) = self.as_semi_join(test, outer)? else { return Ok(None) };
        let (input, mut comparisons) = (&outer.plan, test.args.iter().cloned().flat_map(Expr::into_conjuncts));
        let is_exact = is_condition || comparisons.all(|test| is_two_valued(&test, input, &right));
        let only =
            |own: &Plan, other: &Plan, side: &Expr| side.reads_any(&own.output) && !side.reads_any(&other.output);
        let is_key = |test: &Expr| {
            test.as_equality(|side| only(input, &right, side), |side| only(&right, input, side)).is_some()
        };
        // The join also sees the rows for which the expression would not have reached the subquery.
        Ok((is_exact && filter.iter().any(is_key) && filter.iter().all(Expr::cannot_fail)).then_some((right, filter)))
    }
}

/// A limit that leaves a first row changes nothing for EXISTS.
fn without_limit(plan: &Plan) -> &Plan {
    match &plan.node {
        Node::Limit { offset: None, count: Some(count) }
            if count.as_constant().and_then(|count| count.as_int()).is_some_and(|count| count > 0) =>
        {
            &plan.inputs[0]
        }
        _ => plan,
    }
}

fn is_existence_test(test: &Expr) -> bool {
    let test = if test.op == Op::Not { &test.args[0] } else { test };
    test.as_subquery().is_some_and(|subquery| matches!(subquery.kind, SubqueryKind::Exists))
}

fn is_two_valued(test: &Expr, left: &Plan, right: &Plan) -> bool {
    let is_not_null = |side: &Expr| has_value(side, &|column| never_null(left, column) || never_null(right, column));
    matches!(test.op, Op::Compare(_)) && test.args.iter().all(is_not_null)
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

//! Whole queries: WITH, set operations, VALUES, ORDER BY and LIMIT.

use minuet_types::{Coercion, Error, Result, Type, bail, resolve_function};
use sqlparser::ast::{self, LimitClause, OrderByKind, SetExpr, SetOperator, SetQuantifier};

use super::coerce::unified_type;
use super::scope::{Clause, Scope};
use super::{Binder, Rows, refuse};
use crate::{
    AggregateCall, ColumnId, Comparison, Expr, Frame, FrameBound, FrameUnit, Node, Op, Plan, SetOperation, Window,
};

impl Binder<'_> {
    pub(super) fn query(&mut self, query: &ast::Query) -> Result<Rows> {
        refuse(&[
            (query.for_clause.is_some(), "FOR XML or FOR JSON"),
            (query.settings.is_some() || query.format_clause.is_some(), "SETTINGS or FORMAT"),
            (!query.pipe_operators.is_empty(), "the pipe operator"),
        ])?;
        let order = order_of(query)?;
        self.with_ctes(query.with.as_ref(), |binder| {
            let rows = match &*query.body {
                SetExpr::Select(select) => binder.nested(|binder| binder.select(select, order, &query.locks))?,
                body => {
                    refuse(&[(!query.locks.is_empty(), "FOR UPDATE on anything but a plain SELECT")])?;
                    let rows = binder.set_expr(body)?;
                    binder.sorted(rows, order)?
                }
            };
            Ok(Rows { plan: binder.limited(rows.plan, query)?, outputs: rows.outputs })
        })
    }

    pub(super) fn set_expr(&mut self, body: &SetExpr) -> Result<Rows> {
        self.nested(|binder| match body {
            SetExpr::Select(select) => binder.select(select, &[], &[]),
            SetExpr::Query(query) => binder.query(query),
            SetExpr::Values(values) => {
                binder.in_level(Scope::default(), Clause::plain("VALUES"), |binder| binder.values(values))
            }
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                let (operation, name) = match op {
                    SetOperator::Union => (SetOperation::Union, "UNION"),
                    SetOperator::Intersect => (SetOperation::Intersect, "INTERSECT"),
                    SetOperator::Except => (SetOperation::Except, "EXCEPT"),
                    SetOperator::Minus => return Err(Error::unsupported("MINUS")),
                };
                let inputs = [binder.set_expr(left)?, binder.set_expr(right)?];
                binder.combine(operation, name, keeps_duplicates(set_quantifier)?, inputs)
            }
            SetExpr::Table(_) => Err(Error::unsupported("TABLE as a query")),
            _ => Err(Error::unsupported("INSERT, UPDATE or DELETE inside a query")),
        })
    }

    fn values(&mut self, values: &ast::Values) -> Result<Rows> {
        let mut rows: Vec<Vec<Expr>> = values.rows.iter().map(|row| self.exprs(&row.content)).collect::<Result<_>>()?;
        let mut columns = Vec::new();
        for position in 0..common_width(&rows)? {
            let (column, ty) = self.unify(rows.iter_mut().map(|row| row[position].take()).collect(), "VALUES")?;
            rows.iter_mut().zip(column).for_each(|(row, expr)| row[position] = expr);
            columns.push(self.new_column(&format!("column{}", position + 1), ty)?);
        }
        let outputs = self.outputs_of(&columns);
        Ok(Rows { plan: Plan::new(Node::Values { columns, rows }, Vec::new()), outputs })
    }

    fn outputs_of(&self, columns: &[ColumnId]) -> Vec<(String, Expr)> {
        columns.iter().map(|column| (self.columns[column.0].name.clone(), self.column_expr(*column))).collect()
    }

    pub(super) fn combine(
        &mut self,
        operation: SetOperation,
        name: &str,
        all: bool,
        inputs: [Rows; 2],
    ) -> Result<Rows> {
        if inputs[0].outputs.len() != inputs[1].outputs.len() {
            bail!(SYNTAX_ERROR, "each {name} query must have the same number of columns");
        }
        let mut columns = Vec::new();
        for ((label, left), (_, right)) in inputs[0].outputs.iter().zip(&inputs[1].outputs) {
            let column = self.new_column(label, unified_type(&[left.ty, right.ty], name)?)?;
            if !all || operation != SetOperation::Union {
                self.sortable(self.column_expr(column), "equality")?;
            }
            columns.push(column);
        }
        let (mut plans, mut sources) = (Vec::new(), Vec::new());
        for mut input in inputs {
            for ((_, expr), column) in input.outputs.iter_mut().zip(&columns) {
                *expr = self.coerce(expr.take(), self.columns[column.0].ty, Coercion::Implicit)?;
            }
            let (plan, named) = self.settle(input)?;
            plans.push(plan);
            sources.push(named.into_iter().map(|(_, column)| column).collect());
        }
        let outputs = self.outputs_of(&columns);
        Ok(Rows { plan: Plan::new(Node::Combine { operation, all, columns, sources }, plans), outputs })
    }

    fn sorted(&mut self, rows: Rows, order: &[ast::OrderByExpr]) -> Result<Rows> {
        if order.is_empty() {
            return Ok(rows);
        }
        let (plan, columns) = self.settle(rows)?;
        let mut outputs: Vec<_> =
            columns.iter().map(|(name, column)| (name.clone(), self.column_expr(*column))).collect();
        let scope = Scope { sources: Vec::new(), columns };
        let keys = self.in_level(scope, Clause::plain("ORDER BY"), |binder| binder.order_by(order, &mut outputs))?;
        Ok(Rows { plan: plan.then(Node::Sort(keys)), outputs })
    }

    fn limited(&mut self, mut plan: Plan, query: &ast::Query) -> Result<Plan> {
        let (count, offset) = match &query.limit_clause {
            None => (None, None),
            Some(LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => {
                (limit.as_ref(), offset.as_ref().map(|offset| &offset.value))
            }
            Some(_) => bail!(SYNTAX_ERROR, "LIMIT #,# syntax is not supported"),
        };
        // Outputs that are computed after the sort go after the limit too, so that the sort can keep only its first
        // rows. But rows that an OFFSET skips are computed, as in PostgreSQL.
        if let (Node::Compute(_), [Plan { node: Node::Sort(_), .. }]) = (&plan.node, &plan.inputs[..])
            && query.order_by.is_some()
            && (offset.is_none() || query.fetch.as_ref().is_some_and(|fetch| fetch.with_ties))
        {
            return Ok(self.limited(plan.inputs.remove(0), query)?.then(plan.node));
        }
        self.in_level(Scope::default(), Clause::plain("LIMIT"), |binder| {
            let mut bind = |name, expr: Option<&ast::Expr>| {
                expr.map(|expr| binder.argument_of(name, expr, Type::INT8)).transpose()
            };
            let (mut count, offset) = (bind("LIMIT", count)?, bind("OFFSET", offset)?);
            if let Some(fetch) = &query.fetch {
                refuse(&[(fetch.percent, "PERCENT"), (count.is_some(), "LIMIT with FETCH")])?;
                count = bind("LIMIT", fetch.quantity.as_ref())?.or(Some(Expr::constant(1, Type::INT8)));
            }
            if let Some(count) = count.take_if(|_| query.fetch.as_ref().is_some_and(|fetch| fetch.with_ties)) {
                if query.order_by.is_none() {
                    bail!(SYNTAX_ERROR, "WITH TIES cannot be specified without ORDER BY clause");
                }
                return binder.limited_with_ties(plan, offset, count);
            }
            Ok(if count.is_some() || offset.is_some() { plan.then(Node::Limit { offset, count }) } else { plan })
        })
    }

    /// The rows up to the last one and its peers are those whose rank is at most the last one's position.
    fn limited_with_ties(&mut self, plan: Plan, offset: Option<Expr>, count: Expr) -> Result<Plan> {
        let Node::Sort(order) = plan.node.clone() else {
            return Err(Error::unsupported("WITH TIES together with DISTINCT ON or FOR UPDATE"));
        };
        refuse(&[(offset.iter().chain([&count]).any(Expr::is_volatile), "WITH TIES after a volatile count")])?;
        let int = |int: i64| Expr::constant(int, Type::INT8);
        let (column, function) = (self.new_column("rank", Type::INT8)?, resolve_function("rank", &[])?.into());
        let call =
            AggregateCall { column, function, args: Vec::new(), distinct: false, filter: None, order: Vec::new() };
        let frame = Frame { unit: FrameUnit::Range, start: FrameBound::Unbounded, end: FrameBound::Current };
        let ranked =
            plan.then(Node::Window(Window { partition: Vec::new(), order: order.clone(), calls: vec![(call, frame)] }));
        let skipped = self.call("coalesce", offset.iter().cloned().chain([int(0)]).collect())?;
        let place = self.operator(Some(self.column_expr(column)), "-", skipped)?;
        let is_kept = vec![
            Expr::compare(place, Comparison::LessOrEqual, count.clone()),
            Expr::compare(count.clone(), Comparison::Greater, int(0)),
        ];
        // The limit is null, which means none, unless it is there to refuse a negative or a null count.
        let is_valid = Expr::compare(count, Comparison::GreaterOrEqual, int(0));
        let count = Some(Expr::new(Op::Case, vec![is_valid, Expr::null(Type::INT8), int(-1)], Type::INT8));
        Ok(ranked.filtered(is_kept).then(Node::Sort(order)).then(Node::Limit { offset, count }))
    }
}

fn order_of(query: &ast::Query) -> Result<&[ast::OrderByExpr]> {
    match &query.order_by {
        None => Ok(&[]),
        Some(ast::OrderBy { kind: OrderByKind::Expressions(keys), interpolate: None }) => Ok(keys),
        Some(_) => Err(Error::unsupported("ORDER BY ALL or INTERPOLATE")),
    }
}

pub(super) fn keeps_duplicates(quantifier: &SetQuantifier) -> Result<bool> {
    match quantifier {
        SetQuantifier::All => Ok(true),
        SetQuantifier::Distinct | SetQuantifier::None => Ok(false),
        _ => Err(Error::unsupported("BY NAME")),
    }
}

pub(super) fn common_width<T>(rows: &[Vec<T>]) -> Result<usize> {
    let width = rows.first().map_or(0, Vec::len);
    if rows.iter().any(|row| row.len() != width) {
        bail!(SYNTAX_ERROR, "VALUES lists must all be the same length");
    }
    Ok(width)
}

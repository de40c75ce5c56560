//! Whole queries: WITH, set operations, VALUES, ORDER BY and LIMIT.

use minuet_types::{Coercion, Error, Result, Type, bail, resolve_function};

use super::builder::ExprBuilder;
use super::coerce::unified_type;
use super::scope::{Clause, Scope};
use super::{Binder, BoundQuery, refuse};
use crate::syntax::ast::{self, Body};
use crate::{AggregateCall, Comparison, Expr, Frame, Node, Op, Plan, SetOperation, Window};

impl Binder<'_> {
    pub(super) fn query(&mut self, query: &ast::Query) -> Result<BoundQuery> {
        self.with_ctes(query.with.as_ref(), |binder| {
            let rows = match &query.body {
                Body::Select(select) => binder.nested(|binder| binder.select(select, &query.order, &query.locks))?,
                body => {
                    refuse(&[(!query.locks.is_empty(), "FOR UPDATE on anything but a plain SELECT")])?;
                    let rows = binder.body(body)?;
                    binder.sorted(rows, &query.order)?
                }
            };
            Ok(BoundQuery { plan: binder.limited(rows.plan, query)?, outputs: rows.outputs })
        })
    }

    pub(super) fn body(&mut self, body: &Body) -> Result<BoundQuery> {
        self.nested(|binder| match body {
            Body::Select(select) => binder.select(select, &[], &[]),
            Body::Query(query) => binder.query(query),
            Body::Values(rows) => {
                binder.in_level(Scope::default(), Clause::plain("VALUES"), |binder| binder.values(rows))
            }
            Body::SetOperation { operation, all, left, right } => {
                let inputs = [binder.body(left)?, binder.body(right)?];
                binder.combine(*operation, *all, inputs)
            }
        })
    }

    fn values(&mut self, rows: &[Vec<ast::Expr>]) -> Result<BoundQuery> {
        let mut rows: Vec<Vec<Expr>> =
            rows.iter().map(|row| self.row_fields(row, Self::expr)).collect::<Result<_>>()?;
        let mut columns = Vec::new();
        for position in 0..common_width(&rows)? {
            let (column, ty) =
                self.coercer.unify(rows.iter_mut().map(|row| row[position].take()).collect(), "VALUES")?;
            rows.iter_mut().zip(column).for_each(|(row, expr)| row[position] = expr);
            columns.push(self.columns.add(&format!("column{}", position + 1), ty)?);
        }
        let outputs = self.columns.outputs(&self.columns.named(&columns));
        Ok(BoundQuery { plan: Plan::new(Node::Values { columns, rows }, Vec::new()), outputs })
    }

    pub(super) fn combine(
        &mut self,
        operation: SetOperation,
        all: bool,
        inputs: [BoundQuery; 2],
    ) -> Result<BoundQuery> {
        let name = match operation {
            SetOperation::Intersect => "INTERSECT",
            SetOperation::Except => "EXCEPT",
            _ => "UNION",
        };
        if inputs[0].outputs.len() != inputs[1].outputs.len() {
            bail!(SYNTAX_ERROR, "each {name} query must have the same number of columns");
        }
        let mut columns = Vec::new();
        for ((label, left), (_, right)) in inputs[0].outputs.iter().zip(&inputs[1].outputs) {
            let column = self.columns.add(label, unified_type(&[left.ty, right.ty], name)?)?;
            if !all || operation != SetOperation::Union {
                self.coercer.sortable(self.columns.expr(column), "equality")?;
            }
            columns.push(column);
        }
        let (mut plans, mut sources) = (Vec::new(), Vec::new());
        for mut input in inputs {
            for ((_, expr), column) in input.outputs.iter_mut().zip(&columns) {
                *expr = self.coercer.coerce(expr.take(), self.columns[*column].ty, Coercion::Implicit)?;
            }
            let (plan, named) = self.settle(input)?;
            plans.push(plan);
            sources.push(named.into_iter().map(|(_, column)| column).collect());
        }
        let outputs = self.columns.outputs(&self.columns.named(&columns));
        Ok(BoundQuery { plan: Plan::new(Node::Combine { operation, all, columns, sources }, plans), outputs })
    }

    fn sorted(&mut self, rows: BoundQuery, order: &[ast::SortKey]) -> Result<BoundQuery> {
        if order.is_empty() {
            return Ok(rows);
        }
        let (plan, columns) = self.settle(rows)?;
        let mut outputs = self.columns.outputs(&columns);
        let scope = Scope { sources: Vec::new(), columns };
        let keys = self.in_level(scope, Clause::plain("ORDER BY"), |binder| binder.order_by(order, &mut outputs))?;
        Ok(BoundQuery { plan: plan.then(Node::Sort(keys)), outputs })
    }

    fn limited(&mut self, mut plan: Plan, query: &ast::Query) -> Result<Plan> {
        // Outputs that are computed after the sort go after the limit too, so that the sort can keep only its first
        // rows. But rows that an OFFSET skips are computed, as in PostgreSQL.
        if let (Node::Compute(_), [Plan { node: Node::Sort(_), .. }]) = (&plan.node, &plan.inputs[..])
            && !query.order.is_empty()
            && (query.offset.is_none() || query.with_ties)
        {
            return Ok(self.limited(plan.inputs.remove(0), query)?.then(plan.node));
        }
        self.in_level(Scope::default(), Clause::plain("LIMIT"), |binder| {
            let mut bind = |name, expr: Option<&ast::Expr>| {
                expr.map(|expr| binder.argument_of(name, expr, Type::INT8)).transpose()
            };
            let (mut count, offset) = (bind("LIMIT", query.limit.as_ref())?, bind("OFFSET", query.offset.as_ref())?);
            if let Some(count) = count.take_if(|_| query.with_ties) {
                if query.order.is_empty() {
                    bail!(SYNTAX_ERROR, "WITH TIES cannot be specified without ORDER BY clause");
                }
                return limited_with_ties(&mut binder.build(), plan, offset, count);
            }
            Ok(if count.is_some() || offset.is_some() { plan.then(Node::Limit { offset, count }) } else { plan })
        })
    }
}

pub(super) fn common_width<T>(rows: &[Vec<T>]) -> Result<usize> {
    let width = rows.first().map_or(0, Vec::len);
    if rows.iter().any(|row| row.len() != width) {
        bail!(SYNTAX_ERROR, "VALUES lists must all be the same length");
    }
    Ok(width)
}

/// The rows up to the last one and its peers are those whose rank is at most the last one's position.
fn limited_with_ties(build: &mut ExprBuilder, plan: Plan, offset: Option<Expr>, count: Expr) -> Result<Plan> {
    let Node::Sort(order) = plan.node.clone() else {
        return Err(Error::unsupported("WITH TIES together with DISTINCT ON or FOR UPDATE"));
    };
    refuse(&[(offset.iter().chain([&count]).any(Expr::is_volatile), "WITH TIES after a volatile count")])?;
    let int = |int: i64| Expr::constant(int, Type::INT8);
    let (column, function) = (build.columns.add("rank", Type::INT8)?, resolve_function("rank", &[])?.into());
    let call = AggregateCall { column, function, args: Vec::new(), distinct: false, filter: None, order: Vec::new() };
    let ranked = plan.then(Node::Window(Window {
        partition: Vec::new(),
        order: order.clone(),
        calls: vec![(call, Frame::DEFAULT)],
    }));
    let skipped = build.call("coalesce", offset.iter().cloned().chain([int(0)]).collect())?;
    let place = build.operator(Some(Expr::column(column, Type::INT8)), "-", skipped)?;
    let is_kept = vec![
        Expr::compare(place, Comparison::LessOrEqual, count.clone()),
        Expr::compare(count.clone(), Comparison::Greater, int(0)),
    ];
    // The limit is null, which means none, unless it is there to refuse a negative or a null count.
    let is_valid = Expr::compare(count, Comparison::GreaterOrEqual, int(0));
    let count = Some(Expr::new(Op::Case, vec![is_valid, Expr::null(Type::INT8), int(-1)], Type::INT8));
    Ok(ranked.filtered(is_kept).then(Node::Sort(order)).then(Node::Limit { offset, count }))
}

//! Aggregating once by all the keys of some grouping sets, so that each set has only those groups to merge.

use std::sync::Arc;

use minuet_types::{Base, Coercion, Result, Type, resolve_function, resolve_operator};

use super::columns::Columns;
use crate::{AggregateCall, ColumnId, Expr, Node, Op, Plan};

/// Whether merging its results gives just what it would over all their rows. A sum of floats would be rounded otherwise.
pub(super) fn can_merge(call: &AggregateCall) -> bool {
    let is_exact = || call.args[0].ty.is_integer() || call.args[0].ty.scalar() == Some(Base::Numeric);
    !call.distinct
        && call.order.is_empty()
        && match call.function.function.name {
            "count" | "min" | "max" | "bool_and" | "bool_or" | "every" => true,
            "sum" | "avg" => is_exact(),
            _ => false,
        }
}

/// The two aggregations that take the place of one.
pub(super) struct Rollup<'c> {
    columns: &'c mut Columns,
    first: Vec<AggregateCall>,
    second: Vec<AggregateCall>,
}

impl Rollup<'_> {
    /// Returns the first aggregation, and makes `groups` and `calls` the second. The expressions give each call's value.
    pub fn split(
        columns: &mut Columns,
        input: Plan,
        groups: &mut [(ColumnId, Expr)],
        calls: &mut Vec<AggregateCall>,
    ) -> Result<(Plan, Vec<(ColumnId, Expr)>)> {
        let mut finest: Vec<(ColumnId, Expr)> = Vec::new();
        for (_, key) in groups {
            let column = columns.holding("group", key.clone(), &input, &mut Vec::new())?;
            let own = std::mem::replace(key, Expr::column(column, key.ty));
            finest.extend(finest.iter().all(|(known, _)| *known != column).then_some((column, own)));
        }
        let mut rollup = Rollup { columns, first: Vec::new(), second: Vec::new() };
        let results = calls.iter().map(|call| Ok((call.column, rollup.value_of(call)?))).collect::<Result<_>>()?;
        *calls = rollup.second;
        Ok((input.then(Node::Aggregate { groups: finest, calls: rollup.first }), results))
    }

    fn value_of(&mut self, call: &AggregateCall) -> Result<Expr> {
        let ty = call.function.result;
        Ok(match call.function.function.name {
            "count" => {
                let count = cast(self.merged(call, "count", "sum")?, ty);
                Expr::new(Op::Coalesce, vec![count, Expr::constant(0, ty)], ty)
            }
            "avg" => {
                let parts = vec![self.merged(call, "sum", "sum")?, self.merged(call, "count", "sum")?];
                Expr::new(Op::Call(Arc::new(resolve_operator("/", Some(ty), ty)?)), parts, ty)
            }
            name => cast(self.merged(call, name, name)?, ty),
        })
    }

    /// `outer` of the results of `inner`, which takes the call's arguments.
    fn merged(&mut self, call: &AggregateCall, inner: &str, outer: &str) -> Result<Expr> {
        let function = Arc::new(resolve_function(inner, &call.function.args)?);
        let part = self.columns.add(inner, function.result)?;
        let args = vec![self.columns.expr(part)];
        self.first.push(AggregateCall { column: part, function, ..call.clone() });
        let function = Arc::new(resolve_function(outer, &[args[0].ty])?);
        let column = self.columns.add(outer, function.result)?;
        self.second.push(AggregateCall { column, function, args, distinct: false, filter: None, order: Vec::new() });
        Ok(self.columns.expr(column))
    }
}

fn cast(expr: Expr, ty: Type) -> Expr {
    if expr.ty == ty { expr } else { Expr::new(Op::Cast(Coercion::Explicit), vec![expr], ty) }
}

//! The first rows of a partitioned table, or of one behind a barrier, are among the first of each scan below.

use minuet_types::{Result, Type};

use super::{Planner, Style};
use crate::{ColumnId, Expr, Node, Op, Plan, SetOperation, SortKey};

impl Planner<'_> {
    /// For ORDER BY with LIMIT, and for min and max, lets each such scan stop early.
    pub(super) fn limit_branches(&self, mut plan: Plan) -> Result<Plan> {
        match (&plan.node, &mut plan.inputs[..]) {
            _ if self.style == Style::Batch => {}
            (Node::Limit { offset, count: Some(count) }, [Plan { node: Node::Sort(order), inputs, .. }]) => {
                let mut amounts = offset
                    .iter()
                    .chain([count])
                    .map(|amount| amount.as_constant()?.as_int().filter(|amount| *amount >= 0));
                let wanted = amounts.try_fold(0, |sum: i64, amount| sum.checked_add(amount?));
                if let Some((wanted, keys)) =
                    wanted.zip(order.iter().map(|key| bare(&key.expr)).collect::<Option<Vec<_>>>())
                {
                    each_scan(&mut inputs[0], &keys, &mut |scan, keys| {
                        let own = order
                            .iter()
                            .zip(keys)
                            .map(|(key, column)| SortKey { expr: self.column_expr(*column), ..*key });
                        let limit = Node::Limit { offset: None, count: Some(Expr::constant(wanted, Type::INT8)) };
                        self.use_index_order(
                            self.estimated(self.estimated(scan.then(Node::Sort(own.collect()))).then(limit)),
                        )
                    })?;
                }
            }
            (Node::Aggregate { groups, calls }, [input]) if groups.is_empty() => {
                if let [call] = &calls[..]
                    && matches!(call.function.function.name, "min" | "max")
                    && let Some(key) = bare(&call.args[0])
                {
                    each_scan(input, &[key], &mut |scan, keys| {
                        let calls =
                            vec![crate::AggregateCall { args: vec![self.column_expr(keys[0])], ..call.clone() }];
                        Ok(self
                            .use_index_order(scan.then(Node::Aggregate { groups: Vec::new(), calls }))?
                            .inputs
                            .remove(0))
                    })?;
                }
            }
            _ => {}
        }
        Ok(plan)
    }
}

/// Replaces each scan whose rows all reach the top of the plan, other than the plan itself. `change` is told the scan's own ids for the keys.
fn each_scan(
    plan: &mut Plan,
    keys: &[ColumnId],
    change: &mut dyn FnMut(Plan, &[ColumnId]) -> Result<Plan>,
) -> Result<()> {
    for (at, input) in plan.inputs.iter_mut().enumerate() {
        let below = |key: &ColumnId| match &plan.node {
            Node::Limit { offset: None, count: None } => Some(*key),
            Node::Compute(columns) if columns.iter().all(|(_, value)| bare(value).is_some()) => {
                columns.iter().find(|(own, _)| own == key).map_or(Some(*key), |(_, value)| bare(value))
            }
            Node::Combine { operation: SetOperation::Union, all: true, columns, sources } => {
                Some(sources[at][columns.iter().position(|own| own == key)?])
            }
            _ => None,
        };
        match keys.iter().map(below).collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty()) {
            Some(keys) if matches!(input.node, Node::Scan(_)) => *input = change(input.take(), &keys)?,
            Some(keys) => each_scan(input, &keys, change)?,
            None => {}
        }
    }
    Ok(())
}

/// A column that is read as another type may sort differently.
fn bare(expr: &Expr) -> Option<ColumnId> {
    if let Op::Column(column) = expr.op { Some(column) } else { None }
}

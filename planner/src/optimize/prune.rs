//! Dropping the columns that nothing reads.

use crate::{ColumnSet, Expr, JoinMethod, Node, Op, Plan, SetOperation};

pub(super) fn prune(plan: &mut Plan, mut needed: ColumnSet) {
    plan.output.retain(|column| needed.contains(column));
    match &mut plan.node {
        Node::Compute(columns) => {
            columns.retain(|(column, expr)| needed.contains(column) || expr.is_volatile());
            if columns.is_empty() {
                *plan = plan.inputs.remove(0);
                return prune(plan, needed);
            }
        }
        Node::Aggregate { calls, .. } => calls.retain(|call| needed.contains(&call.column)),
        Node::Combine { operation: SetOperation::Union, all: true, columns, sources } => {
            for source in sources {
                *source = columns
                    .iter()
                    .zip(&*source)
                    .filter(|(column, _)| needed.contains(column))
                    .map(|(_, source)| *source)
                    .collect();
            }
            columns.retain(|column| needed.contains(column));
        }
        _ => {}
    }
    plan.node.exprs_mut().into_iter().for_each(prune_subqueries);
    if matches!(plan.node, Node::Aggregate { .. } | Node::Combine { .. }) {
        needed.clear();
    }
    plan.node.add_used(&mut needed);
    match &mut plan.node {
        Node::Scan(scan) => {
            scan.columns.retain(|(_, column)| needed.contains(column));
            scan.row_key = scan.row_key.filter(|column| needed.contains(column));
        }
        Node::Files { columns, .. } => columns.retain(|(_, column)| needed.contains(column)),
        Node::Join(join) if join.method == JoinMethod::Nested => {
            prune(&mut plan.inputs[1], needed.clone());
            needed.extend(plan.inputs[1].outer_columns());
            prune(&mut plan.inputs[0], needed);
        }
        _ => plan.inputs.iter_mut().for_each(|input| prune(input, needed.clone())),
    }
}

fn prune_subqueries(expr: &mut Expr) {
    expr.args.iter_mut().for_each(prune_subqueries);
    if let Op::Subquery(subquery) = &mut expr.op {
        let needed = subquery.result_columns().iter().copied().collect();
        prune(&mut subquery.plan, needed);
        subquery.outer = subquery.plan.outer_columns();
    }
}

//! Which nodes of a plan go to DataFusion.

use minuet_planner::{
    AggregateCall, Expr, FrameExclusion, JoinKind, JoinMethod, Node, Op, Optimizer, Plan, Query, SetOperation,
};
use minuet_types::{Base, Result, Type};

use crate::expr::listable;

/// DataFusion takes more than linear time to set up a deeper plan.
const MAX_HEIGHT: usize = 64;

/// Marks each whole-table scan, and the nodes above it that DataFusion can run. The rows of a bulky scan stay out of it.
pub fn vectorize(query: &mut Query, optimizer: &Optimizer) -> Result<()> {
    mark(&mut query.plan, optimizer).map(|_| keep_wide_results_by_row(&mut query.plan))
}

/// A function's text can be any size, and a batch of it too large. Where the rows leave DataFusion anyway, it is
/// computed for one at a time.
fn keep_wide_results_by_row(plan: &mut Plan) {
    let is_wide =
        |expr: &Expr| expr.as_column().is_none() && expr.ty.size() < 0 && expr.ty.scalar() != Some(Base::Numeric);
    if matches!(&plan.node, Node::Compute(columns) if columns.iter().any(|(_, expr)| is_wide(expr))) {
        plan.vectorized = false;
    }
    if !plan.vectorized {
        plan.inputs.iter_mut().for_each(keep_wide_results_by_row);
    }
}

/// Returns whether its rows may hold the values of a bulky scan.
fn mark(plan: &mut Plan, optimizer: &Optimizer) -> Result<bool> {
    // What runs again for each row, or each round, would pay for a start each time.
    let runs_once = match &plan.node {
        Node::Join(join) if join.method == JoinMethod::Nested => 1,
        Node::Combine { operation: SetOperation::Recursive(_), .. } => 1,
        Node::Lock { .. } => 0,
        _ => plan.inputs.len(),
    };
    let mut is_bulky = match &plan.node {
        Node::Scan(scan) => optimizer.is_bulky(scan)?,
        _ => false,
    };
    for input in &mut plan.inputs[..runs_once] {
        is_bulky |= mark(input, optimizer)?;
    }
    for expr in plan.node.exprs_mut() {
        expr.rewrite(&mut |part| match &mut part.op {
            Op::Subquery(subquery) if subquery.outer.is_empty() => mark(&mut subquery.plan, optimizer).map(drop),
            _ => Ok(()),
        })?;
    }
    let has_source = matches!(plan.node, Node::Scan(_)) || plan.inputs.iter().any(|input| input.vectorized);
    plan.vectorized = has_source
        && !is_bulky
        && plan.height() <= MAX_HEIGHT
        && runs_once == plan.inputs.len()
        && is_supported(plan)
        && plan.node.exprs().into_iter().all(runs_on_workers)
        && !plan.is_volatile();
    Ok(is_bulky)
}

fn is_supported(plan: &Plan) -> bool {
    match &plan.node {
        Node::Scan(scan) => !scan.access.is_bounded() && scan.row_key.is_none(),
        Node::Filter(_) | Node::Compute(_) | Node::Sort(_) | Node::Limit { .. } => true,
        Node::Join(join) => !matches!(join.kind, JoinKind::Mark(_)) || !join.keys.is_empty(),
        Node::Aggregate { groups, calls } => {
            !(groups.is_empty() && calls.is_empty()) && calls.iter().all(takes_columns)
        }
        Node::Window(window) => {
            window.calls.iter().all(|(call, frame)| takes_columns(call) && frame.exclusion == FrameExclusion::None)
        }
        Node::DistinctOn(keys) => !keys.is_empty(),
        Node::Combine { operation: SetOperation::Intersect | SetOperation::Except, all, columns, .. } => {
            !all && !columns.is_empty()
        }
        Node::Combine { operation, .. } => matches!(operation, SetOperation::Union | SetOperation::Reusable(_)),
        _ => false,
    }
}

/// In a column, a record's fields lose their own types, which a function such as `json_agg` would show.
fn takes_columns(call: &AggregateCall) -> bool {
    call.function.function.name == "count" || !call.args.iter().any(|arg| Type::of(arg.ty.base).is_record())
}

/// What needs the session must be the same for every row, so that it can be evaluated beforehand.
fn runs_on_workers(expr: &Expr) -> bool {
    match listable(expr) {
        Some((_, [outer, _])) => runs_on_workers(outer),
        None => (!expr.is_external() || expr.columns().is_empty()) && expr.args.iter().all(runs_on_workers),
    }
}

//! Which nodes of a plan go to DataFusion.

use minuet_catalog::large_value;
use minuet_planner::{
    AggregateCall, ColumnInfo, Expr, JoinKind, JoinMethod, Node, Op, Optimizer, Plan, Query, SetOperation,
};
use minuet_types::{Base, Result, Type};

use crate::expr::listable;
use crate::rows::BATCH_ROWS;

/// DataFusion takes more than linear time to set up a deeper plan.
const MAX_HEIGHT: usize = 64;
/// Large values that may take more than this share of the work memory at once are read one row at a time.
const BULKY_SHARE: f64 = 0.125;

/// The large values that a plan's rows may hold.
#[derive(Default)]
struct Bulk {
    /// On average.
    row_bytes: f64,
    is_too_much: bool,
}

/// Marks each whole-table scan, and the nodes above it that DataFusion can run. The rows of a bulky scan stay out of it.
pub fn vectorize(query: &mut Query, optimizer: &Optimizer) -> Result<()> {
    mark(&mut query.plan, &query.columns, optimizer).map(|_| keep_wide_results_by_row(&mut query.plan))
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

fn mark(plan: &mut Plan, columns: &[ColumnInfo], optimizer: &Optimizer) -> Result<Bulk> {
    // What runs again for each row, or each round, would pay for a start each time.
    let runs_once = match &plan.node {
        Node::Join(join) if join.method == JoinMethod::Nested => 1,
        Node::Combine { operation: SetOperation::Recursive(_), .. } => 1,
        Node::Lock { .. } => 0,
        // Only the row executor has the rows that were read before the statement began to write.
        Node::AfterWrites(_) if !plan.scans_after_writes().is_empty() => 1,
        _ => plan.inputs.len(),
    };
    let (max_bytes, mut bulk) = (optimizer.store.work_memory().limit() as f64 * BULKY_SHARE, Bulk::default());
    if let Node::Scan(scan) = &plan.node {
        let (bytes, rows) = optimizer.large_values(scan)?;
        bulk = Bulk { row_bytes: bytes / rows, is_too_much: bytes > max_bytes };
    }
    for input in &mut plan.inputs[..runs_once] {
        let below = mark(input, columns, optimizer)?;
        bulk = Bulk { row_bytes: bulk.row_bytes + below.row_bytes, is_too_much: bulk.is_too_much || below.is_too_much };
    }
    // A join can repeat a value in every row of a batch, and the operators above it would copy each.
    let may_repeat = matches!(&plan.node, Node::Join(join) if join.kind.yields_pairs())
        && plan.output.iter().any(|column| large_value::may_have_type(columns[column.0].ty));
    bulk.is_too_much |= may_repeat && bulk.row_bytes * BATCH_ROWS as f64 > max_bytes;
    for expr in plan.node.exprs_mut() {
        expr.rewrite(&mut |part| match &mut part.op {
            Op::Subquery(subquery) if subquery.outer.is_empty() => {
                mark(&mut subquery.plan, columns, optimizer).map(drop)
            }
            _ => Ok(()),
        })?;
    }
    let has_source = matches!(plan.node, Node::Scan(_)) || plan.inputs.iter().any(|input| input.vectorized);
    plan.vectorized = has_source
        && !bulk.is_too_much
        && plan.height() <= MAX_HEIGHT
        && runs_once == plan.inputs.len()
        && is_supported(plan)
        && plan.node.exprs().into_iter().all(runs_on_workers)
        && !plan.is_volatile();
    Ok(bulk)
}

fn is_supported(plan: &Plan) -> bool {
    match &plan.node {
        Node::Scan(scan) => !scan.access.is_bounded() && scan.row_key.is_none(),
        Node::Filter(_) | Node::Compute(_) | Node::Sort(_) | Node::Limit { .. } => true,
        Node::Join(join) => !matches!(join.kind, JoinKind::Mark(_)) || !join.keys.is_empty(),
        Node::Aggregate { groups, calls } => {
            !(groups.is_empty() && calls.is_empty()) && calls.iter().all(takes_columns)
        }
        Node::Window(window) => window.calls.iter().all(|(call, _)| takes_columns(call)),
        Node::DistinctOn(keys) => !keys.is_empty(),
        Node::Combine { operation: SetOperation::Intersect | SetOperation::Except, columns, .. } => !columns.is_empty(),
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

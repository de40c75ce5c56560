//! SELECT, INSERT, UPDATE and DELETE: choosing the plan, and running it.

use std::borrow::Cow;
use std::sync::Arc;

use minuet_catalog::Dependencies;
use minuet_executor::{Executor, Flow};
use minuet_planner::{Node, Query, Route, Scope};
use minuet_types::{Result, Value};

use crate::client::Tag;
use crate::context::Context;
use crate::isolation::{Access, command_of};
use crate::output::Output;
use crate::prepared::{Bound, Prepared};
use crate::stream::QueryStream;

/// Up to here, running a query to its end costs less than suspending it.
const SHORT_RESULT_ROWS: f64 = 1000.0;

/// A query that calls functions holds so many rows back, in case one of them writes and the query must run again.
const HELD_ROWS_OF_ROUTINES: u64 = 10_000;

pub(crate) fn run_statement(
    context: &Context,
    prepared: &Prepared,
    parameters: &[Value],
    output: &mut Output,
) -> Result<Tag> {
    let bound = bind(context, prepared)?;
    run_query(context, &*start_plan(context, &bound, parameters, prepared.is_kept())?, parameters, output)
}

/// Chooses the plan, and readies the transaction to run it. `is_kept` says whether the statement may run again.
#[inline]
pub(crate) fn start_plan<'b>(
    context: &Context,
    bound: &'b Bound,
    parameters: &[Value],
    is_kept: bool,
) -> Result<Cow<'b, Query>> {
    if let Some((query, access)) = generic_plan(context, is_kept, bound)? {
        return start(context, query, access, &bound.dependencies).map(|()| Cow::Borrowed(query));
    }
    let (query, route) = optimize(context, &bound.query, parameters)?;
    prepare_to_run(context, &query, route, bound.writes, &bound.dependencies).map(|()| Cow::Owned(query))
}

/// For DO and CALL.
pub(crate) fn start_code(context: &Context) -> Result<()> {
    let dependencies = Dependencies::on(context.transaction, context.names.home.clone())?;
    context.attempt.start(&Access::of_code(), &Arc::new(dependencies))
}

/// How much of a query's result its reader is sure to want.
#[derive(Clone, Copy)]
pub(crate) enum Demand {
    /// So many rows, and never more.
    First(u64),
    /// It will ask later.
    Later,
}

/// Runs a statement for a portal. If that returns a stream, the query has not given any row yet.
pub(crate) fn open_statement(
    context: &Context,
    prepared: &Prepared,
    parameters: &[Value],
    demand: Demand,
    output: &mut Output,
) -> Result<(Tag, Option<QueryStream>)> {
    let bound = bind(context, prepared)?;
    let generic = generic_plan(context, prepared.is_kept(), &bound)?;
    let pipelined = match bound.writes || generic.is_some() {
        true => None,
        false => context.optimizer().for_first_rows(&bound.query, parameters)?.filter(may_be_long),
    };
    let (query, route) = match (generic, pipelined) {
        (Some((query, _)), _) => (Cow::Borrowed(query), Route::Transaction),
        (None, Some(query)) => (Cow::Owned(query), Route::SnapshotScan),
        (None, None) => optimize(context, &bound.query, parameters).map(|(query, route)| (Cow::Owned(query), route))?,
    };
    // A sort or an aggregate is better run at once, so that it holds no memory while its reader is idle.
    let is_lazy = matches!(demand, Demand::Later)
        && !bound.writes
        && may_be_long(&query)
        && !query.plan.is_blocking()
        && query.routines().is_empty();
    prepare_to_run(
        context,
        &query,
        if is_lazy { Route::SnapshotScan } else { route },
        bound.writes,
        &bound.dependencies,
    )?;
    if is_lazy && let Some(stream) = QueryStream::start(context, &query, parameters) {
        output.start(query.result.iter().flatten().map(|(field, _)| field.clone()).collect());
        return Ok((Tag::Rows("SELECT", 0), Some(stream)));
    }
    let max_rows = match demand {
        Demand::First(rows) if !bound.writes => rows,
        _ => u64::MAX,
    };
    run_first_rows(context, &query, parameters, max_rows, output).map(|tag| (tag, None))
}

/// Nothing is known of how many rows a function or a recursion gives.
fn may_be_long(query: &Query) -> bool {
    let mut generates = false;
    query.plan.walk(&mut |plan| generates |= matches!(plan.node, Node::Expand { .. } | Node::WorkTable { .. }));
    generates || query.plan.rows > SHORT_RESULT_ROWS
}

pub(crate) fn bind(context: &Context, prepared: &Prepared) -> Result<Arc<Bound>> {
    context.attempt.presume_definitions()?;
    let bound = prepared.bound_for_execution(context)?;
    prepared.check_promise(&bound.query).map(|()| bound)
}

/// Moves the transaction to the version of the data that the query is to read.
pub(crate) fn prepare_to_run(
    context: &Context,
    query: &Query,
    route: Route,
    writes: bool,
    dependencies: &Arc<Dependencies>,
) -> Result<()> {
    start(context, query, &Access::of(query, route, writes), dependencies)
}

fn start(context: &Context, query: &Query, access: &Access, dependencies: &Arc<Dependencies>) -> Result<()> {
    if access.writes {
        if !writes_only_temporary(context, query) {
            context.require_writable(command_of(query))?;
        }
        if context.attempt.is_on_snapshot() {
            context.names.forget_catalogs();
        }
    }
    context.attempt.start(access, dependencies)
}

fn generic_plan<'b>(context: &Context, is_kept: bool, bound: &'b Bound) -> Result<Option<&'b (Query, Access)>> {
    if is_kept && bound.generic.get().is_none() {
        let generic = context.optimizer().generic(&bound.query)?;
        let access = generic.as_ref().map(|query| Access::of(query, Route::Transaction, bound.writes));
        bound.generic.get_or_init(|| generic.zip(access));
    }
    Ok(bound.generic.get().and_then(Option::as_ref))
}

pub(crate) fn optimize(context: &Context, query: &Query, parameters: &[Value]) -> Result<(Query, Route)> {
    let (mut query, route) = context.optimizer().optimize(query, parameters)?;
    if route != Route::Transaction && context.settings.vectorizes {
        minuet_analytics::vectorize(&mut query, &context.optimizer())?;
    }
    Ok((query, route))
}

/// Rows from a snapshot stream to the client; others wait for validation.
pub(crate) fn run_query(context: &Context, query: &Query, parameters: &[Value], output: &mut Output) -> Result<Tag> {
    run_first_rows(context, query, parameters, u64::MAX, output)
}

fn run_first_rows(
    context: &Context,
    query: &Query,
    parameters: &[Value],
    max_rows: u64,
    output: &mut Output,
) -> Result<Tag> {
    let mut executor = Executor::new(query, parameters, context.transaction, &context.env, context);
    match &query.result {
        None => executor.execute(&query.plan, |_| Ok(()))?,
        Some(result) => {
            output.start(result.iter().map(|(field, _)| field.clone()).collect());
            let release = |output: &mut Output| {
                context.attempt.make_final();
                output.release(&context.env)
            };
            if context.attempt.is_settled() && !context.attempt.calls_routines() {
                release(output)?;
            }
            executor.execute_until(&query.plan, &mut |row| {
                output.row(result.iter().map(|(_, column)| &row.slots()[column.0]), &context.env)?;
                if output.rows() == HELD_ROWS_OF_ROUTINES
                    && context.attempt.is_settled()
                    && !context.attempt.has_written()
                {
                    release(output)?;
                }
                Ok(if output.rows() < max_rows { Flow::Continue(()) } else { Flow::Break(()) })
            })?;
        }
    }
    Ok(match command_of(query) {
        command @ ("INSERT" | "UPDATE" | "DELETE" | "MERGE") => Tag::Rows(command, executor.rows_changed()),
        _ => Tag::Rows("SELECT", output.rows()),
    })
}

/// A read-only transaction may do that.
fn writes_only_temporary(context: &Context, query: &Query) -> bool {
    let (temporary, mut is_so) = (context.guard().temporary, true);
    if temporary.is_none() || context.attempt.is_on_snapshot() {
        return false;
    }
    query.plan.walk(&mut |plan| match &plan.node {
        minuet_planner::Node::Modify(modify) => is_so &= temporary == Some(modify.target.branch),
        minuet_planner::Node::Lock { rows, .. } => is_so &= rows.iter().all(|(branch, _)| temporary == Some(*branch)),
        _ => {}
    });
    is_so
}

//! SELECT, INSERT, UPDATE and DELETE: choosing the plan, and running it.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use minuet_catalog::Dependencies;
use minuet_executor::Executor;
use minuet_planner::{Query, Route, Scope, explain};
use minuet_types::{Result, Value};

use crate::client::Tag;
use crate::context::Context;
use crate::isolation::{Access, command_of};
use crate::output::{Output, text_field};
use crate::prepared::{Bound, Prepared};

pub(crate) fn run_statement(
    context: &Context,
    prepared: &Prepared,
    parameters: &[Value],
    output: &mut Output,
) -> Result<Tag> {
    context.attempt.presume_definitions()?;
    let bound = prepared.bound_for_execution(context)?;
    prepared.check_promise(&bound.query)?;
    let (query, route) = choose_plan(context, prepared, &bound, parameters)?;
    prepare_to_run(context, &query, route, bound.writes, &bound.dependencies)?;
    run_query(context, &query, parameters, output)
}

pub(crate) fn explain_statement(
    context: &Context,
    prepared: &Prepared,
    parameters: &[Value],
    analyze: bool,
    output: &mut Output,
) -> Result<Tag> {
    let started = Instant::now();
    let bound = prepared.bound_for_execution(context)?;
    let (query, route) = optimize(context, &bound.query, parameters)?;
    let (mut profile, mut totals) = (None, Vec::new());
    if analyze {
        let (planned, mut rows) = (Instant::now(), 0);
        prepare_to_run(context, &query, route, bound.writes, &bound.dependencies)?;
        let mut executor = Executor::new(&query, parameters, context.transaction, &context.env, context);
        executor.profile = Some(Box::default());
        executor.execute(&query.plan, |_| {
            rows += 1;
            Ok(())
        })?;
        profile = executor.profile.take();
        totals.push(format!("Rows: {rows}"));
        totals.push(format!("Planning Time: {:.3} ms", (planned - started).as_secs_f64() * 1e3));
        totals.push(format!("Execution Time: {:.3} ms", planned.elapsed().as_secs_f64() * 1e3));
    }
    let lines = [explain(&query, route, &context.env, &|plan| profile.as_ref()?.describe(plan)), totals].concat();
    output.start(vec![text_field("QUERY PLAN")]);
    lines.into_iter().try_for_each(|line| output.row([Value::from(line)].iter(), &context.env))?;
    Ok(Tag::Command("EXPLAIN"))
}

/// Moves the transaction to the version of the data that the query is to read.
pub(crate) fn prepare_to_run(
    context: &Context,
    query: &Query,
    route: Route,
    writes: bool,
    dependencies: &Arc<Dependencies>,
) -> Result<()> {
    if writes {
        context.require_writable(command_of(query))?;
        if context.attempt.is_on_snapshot() {
            context.names.forget_catalogs();
        }
    }
    context.attempt.start(&Access::of(query, route, writes), dependencies)
}

fn choose_plan<'b>(
    context: &Context,
    prepared: &Prepared,
    bound: &'b Bound,
    parameters: &[Value],
) -> Result<(Cow<'b, Query>, Route)> {
    if prepared.is_kept() && bound.generic.get().is_none() {
        let generic = context.optimizer().generic(&bound.query)?;
        bound.generic.get_or_init(|| generic);
    }
    match bound.generic.get() {
        Some(Some(generic)) => Ok((Cow::Borrowed(generic), Route::Transaction)),
        _ => optimize(context, &bound.query, parameters).map(|(query, route)| (Cow::Owned(query), route)),
    }
}

pub(crate) fn optimize(context: &Context, query: &Query, parameters: &[Value]) -> Result<(Query, Route)> {
    let (mut query, route) = context.optimizer().optimize(query, parameters)?;
    if route != Route::Transaction && context.settings.vectorizes {
        minuet_analytics::vectorize(&mut query)?;
    }
    Ok((query, route))
}

/// Rows from a snapshot stream to the client; others wait for validation.
pub(crate) fn run_query(context: &Context, query: &Query, parameters: &[Value], output: &mut Output) -> Result<Tag> {
    let mut executor = Executor::new(query, parameters, context.transaction, &context.env, context);
    match &query.result {
        None => executor.execute(&query.plan, |_| Ok(()))?,
        Some(result) => {
            output.start(result.iter().map(|(field, _)| field.clone()).collect());
            if context.attempt.is_settled() {
                context.attempt.make_final();
                output.release(&context.env)?;
            }
            executor.execute(&query.plan, |row| {
                output.row(result.iter().map(|(_, column)| &row.slots()[column.0]), &context.env)
            })?;
        }
    }
    Ok(match command_of(query) {
        command @ ("INSERT" | "UPDATE" | "DELETE") => Tag::Rows(command, executor.rows_changed()),
        _ => Tag::Rows("SELECT", output.rows()),
    })
}

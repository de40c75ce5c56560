//! EXPLAIN.

use std::time::{Duration, Instant};

use minuet_executor::Executor;
use minuet_planner::syntax::ExplainOptions;
use minuet_planner::{Actual, Explanation, Field};
use minuet_types::{Error, Result, Type, Value};

use crate::client::Tag;
use crate::context::Context;
use crate::data::{optimize, prepare_to_run};
use crate::output::{Output, text_field};
use crate::prepared::Prepared;

pub(crate) fn plan_field(options: ExplainOptions) -> Field {
    Field { ty: if options.is_json { Type::JSON } else { Type::TEXT }, ..text_field("QUERY PLAN") }
}

pub(crate) fn explain(
    context: &Context,
    prepared: &Prepared,
    parameters: &[Value],
    options: ExplainOptions,
    output: &mut Output,
) -> Result<Tag> {
    if options.buffers && context.names.store().is_clustered() {
        return Err(Error::unsupported("EXPLAIN option \"buffers\" in a cluster"));
    }
    let (started, mut pages_before) = (Instant::now(), context.canceller.pages.get());
    let bound = prepared.bound_for_execution(context)?;
    let (query, route) = optimize(context, &bound.query, parameters)?;
    let (planned, mut profile, mut rows) = (Instant::now(), None, 0);
    if options.analyze {
        prepare_to_run(context, &query, route, bound.writes, &bound.dependencies)?;
        pages_before = context.canceller.pages.get();
        let mut executor = Executor::new(&query, parameters, context.transaction, &context.env, context);
        executor.profile = Some(Box::default());
        executor.execute(&query.plan, |_| {
            rows += 1;
            Ok(())
        })?;
        profile = executor.profile.take();
    }
    let explanation = Explanation {
        query: &query,
        route,
        env: &context.env,
        actual: &|plan| {
            let actual = profile.as_ref()?.of(plan)?;
            Some(if options.timing { actual } else { Actual { time: None, cpu: Duration::ZERO, ..actual } })
        },
        by_row: &|plan| minuet_analytics::steps_by_row(plan, &query, &context.env),
        rows: options.analyze.then_some(rows),
        pages: options.buffers.then(|| context.canceller.pages.since(pages_before)),
        planning_time: options.summary.then(|| planned - started),
        execution_time: (options.summary && options.analyze).then(|| planned.elapsed()),
    };
    let lines = if options.is_json { vec![explanation.json()?] } else { explanation.lines() };
    output.start(vec![plan_field(options)]);
    lines.into_iter().try_for_each(|line| output.row([Value::from(line)].iter(), &context.env))?;
    Ok(Tag::Command("EXPLAIN"))
}

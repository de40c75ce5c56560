//! SELECT, INSERT, UPDATE and DELETE: choosing the plan, and running it.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use minuet_catalog::Dependencies;
use minuet_executor::Executor;
use minuet_planner::{Query, Route, Scope, explain};
use minuet_types::{Result, Value};

use crate::context::Context;
use crate::isolation::{Access, command_of};
use crate::output::{Output, text_field};
use crate::prepared::Bound;
use crate::{Prepared, Tag};

impl Context<'_> {
    pub fn data(&self, prepared: &Prepared, parameters: &[Value], output: &mut Output) -> Result<Tag> {
        self.attempt.presume_definitions()?;
        let bound = prepared.bound_for_execution(self)?;
        prepared.check_promise(&bound.query)?;
        let (query, route) = self.plan(prepared, &bound, parameters)?;
        self.prepare_to_run(&query, route, bound.writes, &bound.dependencies)?;
        self.run(&query, parameters, output)
    }

    pub fn explain(
        &self,
        prepared: &Prepared,
        parameters: &[Value],
        analyze: bool,
        output: &mut Output,
    ) -> Result<Tag> {
        let started = Instant::now();
        let bound = prepared.bound_for_execution(self)?;
        let (query, route) = self.optimize(&bound.query, parameters)?;
        let (mut profile, mut totals) = (None, Vec::new());
        if analyze {
            let (planned, mut rows) = (Instant::now(), 0);
            self.prepare_to_run(&query, route, bound.writes, &bound.dependencies)?;
            let mut executor = Executor::new(&query, parameters, self.transaction, &self.env, self);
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
        let lines = [explain(&query, route, &self.env, &|plan| profile.as_ref()?.describe(plan)), totals].concat();
        output.start(vec![text_field("QUERY PLAN")]);
        lines.into_iter().try_for_each(|line| output.row([Value::from(line)].iter(), &self.env))?;
        Ok(Tag::Command("EXPLAIN"))
    }

    /// Moves the transaction to the version of the data that the query is to read.
    pub fn prepare_to_run(
        &self,
        query: &Query,
        route: Route,
        writes: bool,
        dependencies: &Arc<Dependencies>,
    ) -> Result<()> {
        if writes {
            self.require_writable(command_of(query))?;
            if self.attempt.is_on_snapshot() {
                self.names.forget_catalogs();
            }
        }
        self.attempt.start(&Access::of(query, route, writes), dependencies)
    }

    fn plan<'b>(&self, prepared: &Prepared, bound: &'b Bound, parameters: &[Value]) -> Result<(Cow<'b, Query>, Route)> {
        if prepared.is_kept() && bound.generic.get().is_none() {
            let generic = self.optimizer().generic(&bound.query)?;
            bound.generic.get_or_init(|| generic);
        }
        match bound.generic.get() {
            Some(Some(generic)) => Ok((Cow::Borrowed(generic), Route::Transaction)),
            _ => self.optimize(&bound.query, parameters).map(|(query, route)| (Cow::Owned(query), route)),
        }
    }

    pub fn optimize(&self, query: &Query, parameters: &[Value]) -> Result<(Query, Route)> {
        let (mut query, route) = self.optimizer().optimize(query, parameters)?;
        if route != Route::Transaction && self.settings.vectorizes {
            minuet_analytics::vectorize(&mut query)?;
        }
        Ok((query, route))
    }

    /// Rows from a snapshot stream to the client; others wait for validation.
    pub fn run(&self, query: &Query, parameters: &[Value], output: &mut Output) -> Result<Tag> {
        let mut executor = Executor::new(query, parameters, self.transaction, &self.env, self);
        match &query.result {
            None => executor.execute(&query.plan, |_| Ok(()))?,
            Some(result) => {
                output.start(result.iter().map(|(field, _)| field.clone()).collect());
                if self.attempt.is_settled() {
                    self.attempt.make_final();
                    output.release(&self.env)?;
                }
                executor.execute(&query.plan, |row| {
                    output.row(result.iter().map(|(_, column)| &row.slots()[column.0]), &self.env)
                })?;
            }
        }
        Ok(match command_of(query) {
            command @ ("INSERT" | "UPDATE" | "DELETE") => Tag::Rows(command, executor.rows_changed()),
            _ => Tag::Rows("SELECT", output.rows()),
        })
    }
}

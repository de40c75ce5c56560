//! One SQL statement of a body.

use std::borrow::Cow;
use std::sync::Arc;

use minuet_executor::{Executor, Flow, Row};
use minuet_planner::bind::{Binder, BodyScope};
use minuet_planner::syntax::plpgsql::Target;
use minuet_planner::syntax::{Statement, ast, parse_script};
use minuet_planner::{Node, Query, Route, Scope};
use minuet_types::{Error, Result, Type, Value, bail};

use super::activation::{Activation, with_context_line};
use super::rows::{Columns, Rows, Wanted};
use crate::context::Context;
use crate::data::{prepare_to_run, start_plan};
use crate::isolation::command_of;
use crate::prepared::Bound;

/// Up to here, reading tables whole at the tip costs less than taking a snapshot and starting DataFusion.
const SMALL_TABLES_ROWS: f64 = 1000.0;

/// A query, a write or a CALL, bound.
pub(super) struct Planned {
    pub bound: Bound,
    pub columns: Option<Arc<Columns>>,
    /// For CALL, the variable that receives each output.
    pub outputs: Vec<Option<Target>>,
}

/// What the names and the `$n` of a statement stand for.
#[derive(Clone, Copy)]
pub(super) struct Inputs<'r> {
    /// None for a statement that EXECUTE has made, which sees no variables.
    pub body: Option<BodyScope<'r>>,
    pub types: &'r [Type],
    pub values: &'r [Value],
}

impl Inputs<'_> {
    pub const NONE: Inputs<'static> = Inputs { body: None, types: &[], values: &[] };
}

impl Activation<'_> {
    pub(super) fn binder<'b>(&'b self, context: &'b Context, inputs: Inputs<'b>) -> Binder<'b> {
        context.binder("").with_variables(inputs.body, self.transitions).with_values(inputs.types)
    }

    /// Also returns the binder, which knows the variables that it has used.
    pub(super) fn plan<'b>(
        &'b self,
        context: &'b Context,
        inputs: Inputs<'b>,
        mut bind: impl FnMut(&mut Binder<'b>) -> Result<(Query, Vec<Option<Target>>)>,
    ) -> Result<(Planned, Binder<'b>)> {
        let mut outputs = Vec::new();
        let (bound, binder) = Bound::new(context, || {
            let mut binder = self.binder(context, inputs);
            let query;
            (query, outputs) = bind(&mut binder)?;
            Ok((query, binder))
        })?;
        let fields = bound.query.result.as_ref().map(|result| result.iter().map(|(field, _)| field.clone()).collect());
        Ok((Planned { bound, columns: fields.map(Columns::new), outputs }, binder))
    }

    /// `is_kept` says whether the plan may run again.
    pub(super) fn run_planned(
        &self,
        context: &Context,
        planned: &Planned,
        values: &[Value],
        wanted: Wanted,
        is_kept: bool,
    ) -> Result<Rows> {
        let bound = &planned.bound;
        if bound.writes {
            self.require_volatile(command_of(&bound.query))?;
        }
        let query = start_in_body(context, bound, values, is_kept)?;
        let mut executor = Executor::new(&query, values, context.transaction, &context.env, context);
        let mut rows = Rows::default();
        let columns = query.result.as_deref().unwrap_or_default();
        let limit = if let Wanted::First(limit) = wanted { limit } else { u64::MAX };
        executor.execute_until(&query.plan, &mut |row| {
            rows.push(wanted, row, || columns.iter().map(|(_, column)| row.slots()[column.0].clone()).collect())?;
            Ok(if rows.count < limit { Flow::Continue(()) } else { Flow::Break(()) })
        })?;
        if bound.writes && !command_of(&query).starts_with("SELECT") {
            rows.count = executor.rows_changed();
        }
        (rows.columns, rows.sets_found) = (planned.columns.clone(), true);
        Ok(rows)
    }

    pub(super) fn require_volatile(&self, command: &str) -> Result<()> {
        if !self.is_volatile {
            bail!(FEATURE_NOT_SUPPORTED, "{command} is not allowed in a non-volatile function");
        }
        Ok(())
    }

    /// Any statement, with no plan kept.
    pub(super) fn run_once(
        &self,
        outer: &Context,
        statement: &Statement,
        text: &Arc<str>,
        inputs: Inputs,
        wanted: Wanted,
    ) -> Result<Rows> {
        match statement {
            Statement::Data(statement) => {
                self.attempt(outer, |context| self.run_data(context, statement, inputs, wanted))
            }
            Statement::Call(call) => {
                let plan = |context: &Context| Ok(self.plan(context, inputs, |binder| binder.call_statement(call))?.0);
                self.run_procedure(outer, &self.attempt(outer, plan)?, inputs.values, false)
            }
            _ => self.run_utility(outer, statement, text, inputs, wanted),
        }
    }

    pub(super) fn run_data(
        &self,
        context: &Context,
        statement: &ast::Statement,
        inputs: Inputs,
        wanted: Wanted,
    ) -> Result<Rows> {
        let (planned, _) = self.plan(context, inputs, |binder| bind_data(binder, statement, wanted))?;
        self.run_planned(context, &planned, inputs.values, wanted, false)
    }

    /// Its outputs, if it has any, are the one row.
    pub(super) fn run_procedure(
        &self,
        outer: &Context,
        planned: &Planned,
        values: &[Value],
        may_commit: bool,
    ) -> Result<Rows> {
        self.require_volatile("CALL")?;
        let (call, _) = planned.bound.query.as_call()?;
        let arguments = self.attempt(outer, |context| arguments_of(context, &planned.bound.query, values))?;
        let mut rows = Rows::default();
        if let Value::Record(outputs) = self.call_procedure(outer, call, arguments, may_commit)? {
            rows.columns = super::call_fields(call).map(Columns::new);
            (rows.first, rows.count) = (Some(outputs.iter().map(|(_, value)| value.clone()).collect()), 1);
        }
        Ok(rows)
    }

    /// Any number of statements. The result is the last one's.
    pub(super) fn run_text(&self, outer: &Context, text: &str, inputs: Inputs, wanted: Wanted) -> Result<Rows> {
        let statements =
            parse_script(text, &outer.connection.given_name).map_err(|error| with_context_line(error, None))?;
        if statements.len() != 1 && wanted == Wanted::ForCursor {
            bail!(INVALID_CURSOR_DEFINITION, "a cursor needs exactly one query");
        }
        let (mut rows, count) = (Rows::default(), statements.len());
        for (number, (statement, place)) in (1..).zip(statements) {
            let (text, wanted) = (text[place].into(), if number == count { wanted } else { Wanted::None });
            let in_statement = |error: Error| with_context_line(error, Some(format!("SQL statement \"{text}\"")));
            rows = self.run_once(outer, &statement, &text, inputs, wanted).map_err(in_statement)?;
        }
        Ok(rows)
    }
}

/// Like [`start_plan`]. A trigger may read a small table for each of a million rows, and must not take a snapshot for each.
fn start_in_body<'b>(context: &Context, bound: &'b Bound, values: &[Value], is_kept: bool) -> Result<Cow<'b, Query>> {
    let may_be_generic = is_kept && bound.generic.get().is_none_or(Option::is_some);
    if may_be_generic || !reads_only_small_tables(context, &bound.query)? {
        return start_plan(context, bound, values, is_kept);
    }
    let (query, route) = context.optimizer().optimize(&bound.query, values)?;
    let route = if route == Route::SnapshotScan { Route::Transaction } else { route };
    prepare_to_run(context, &query, route, bound.writes, &bound.dependencies).map(|()| Cow::Owned(query))
}

fn reads_only_small_tables(context: &Context, query: &Query) -> Result<bool> {
    let mut rows = 0.0;
    for scan in query.plan.scans() {
        if scan.version.branch().is_none() {
            return Ok(false);
        }
        rows += context.optimizer().table_rows(scan)?;
    }
    let mut reads_files = false;
    query.plan.walk(&mut |plan| reads_files |= matches!(plan.node, Node::Files { .. }));
    Ok(rows <= SMALL_TABLES_ROWS && !reads_files)
}

pub(super) fn bind_data(
    binder: &mut Binder,
    statement: &ast::Statement,
    wanted: Wanted,
) -> Result<(Query, Vec<Option<Target>>)> {
    let query =
        if wanted == Wanted::ForCursor { binder.statement(statement) } else { binder.inner_statement(statement) };
    query.map(|query| (query, Vec::new()))
}

/// For a bound CALL.
pub(super) fn arguments_of(context: &Context, query: &Query, parameters: &[Value]) -> Result<Row> {
    let mut executor = Executor::new(query, parameters, context.transaction, &context.env, context);
    query.as_call()?.1.iter().map(|argument| argument.eval(&mut executor)).collect()
}

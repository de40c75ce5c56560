//! Running a body's expressions and SQL statements, on its variables and with the plans that it keeps.

use std::sync::Arc;

use minuet_executor::Row;
use minuet_planner::bind::{Binder, BodyScope, Goal, ValueType};
use minuet_planner::syntax::Statement;
use minuet_planner::syntax::plpgsql::{Slot, Source, SqlId, Target};
use minuet_planner::{ColumnId, Expr, Op, Query};
use minuet_types::{Error, Result, Type, Value, Volatility, bail, error, to_text};

use super::activation::Position;
use super::compiled::{CachedPlan, PlanKind};
use super::frame::Frame;
use super::rows::{Rows, Wanted};
use super::simple::{Code, SimpleScope};
use super::statement::{Inputs, Planned, bind_data};
use crate::context::Context;

impl Frame<'_> {
    /// Whether the plan that is kept for it can be used.
    #[inline]
    fn has_plan(&mut self, id: SqlId) -> Result<bool> {
        if self.compiled.checked_at != self.context.state.epoch() {
            self.compiled.refresh(self.activation, self.context)?;
        }
        Ok(self.compiled.plans[id].as_ref().is_some_and(|plan| plan.fits(&self.types)))
    }

    /// An expression has the same goal each time.
    #[inline]
    pub fn evaluate(&mut self, id: SqlId, goal: Goal) -> Result<(Value, Type)> {
        if !self.has_plan(id)? {
            self.plan_expression(id, goal)?;
        }
        let Some(CachedPlan { kind: PlanKind::Simple { code, ty, columns }, .. }) = &self.compiled.plans[id] else {
            return self.evaluate_as_query(id, goal);
        };
        if self.values.len() < *columns {
            self.values.resize(*columns, Value::Null);
        }
        let Frame { context, activation, .. } = *self;
        let mut scope = SimpleScope { values: &mut self.values, env: &self.compiled.env, context, activation };
        Ok((code.eval(&mut scope)?, *ty))
    }

    /// See [`Code::unboxed`]. It makes no plan.
    #[inline]
    pub fn evaluate_unboxed(&self, id: SqlId) -> Option<i64> {
        match &self.compiled.plans[id] {
            Some(plan @ CachedPlan { kind: PlanKind::Simple { code, .. }, .. })
                if self.compiled.checked_at == self.context.state.epoch() && plan.fits(&self.types) =>
            {
                code.unboxed(&self.values)
            }
            _ => None,
        }
    }

    /// For `a[i] := x` and `a := a || x`, which in a loop would otherwise copy the array each time. False if the
    /// assignment is of another kind.
    pub fn change_array_in_place(&mut self, slot: Slot, id: SqlId) -> Result<bool> {
        if !self.has_plan(id)? {
            return Ok(false);
        }
        let Some(CachedPlan { kind: PlanKind::Simple { code: Code::Call(function, args), ty, columns }, .. }) =
            &self.compiled.plans[id]
        else {
            return Ok(false);
        };
        let (subscript, element) = match (function.function.name, &args[..]) {
            _ if !matches!(args.first(), Some(Code::Variable(own)) if *own == slot) || *ty != self.types[slot] => {
                return Ok(false);
            }
            ("array_assign", [_, Code::Other(list), element]) if let [subscript] = &list.args[..] => {
                (Some(subscript), element)
            }
            ("array_append" | "||", [_, element]) if !function.args[1].is_array => (None, element),
            _ => return Ok(false),
        };
        let Frame { context, activation, .. } = *self;
        let (env, values) = (&self.compiled.env, &mut self.values);
        values.resize(values.len().max(*columns), Value::Null);
        let mut scope = SimpleScope { values, env, context, activation };
        let (subscript, mut element) =
            (subscript.map(|each| each.eval(&mut scope)).transpose()?, element.eval(&mut scope)?);
        if let Value::Array(array) = &mut values[slot]
            && let Some(array) = Arc::get_mut(array)
            && let Some(place) =
                subscript.as_ref().map_or(array.dimensions().first().map(|only| only.upper() + 1), Value::as_int)
        {
            let Err(refused) = array.try_set(place, element) else { return Ok(true) };
            element = refused;
        }
        let subscripts = subscript.map(|subscript| Value::array(vec![subscript]));
        let arguments: Row = [values[slot].clone()].into_iter().chain(subscripts).chain([element]).collect();
        values[slot] = function.call(env, &arguments)?;
        Ok(true)
    }

    pub fn evaluate_as(&mut self, id: SqlId, ty: Type) -> Result<Value> {
        Ok(self.evaluate(id, Goal::Typed(&ValueType::from(ty)))?.0)
    }

    /// A null counts as false.
    #[inline]
    pub fn holds(&mut self, id: SqlId) -> Result<bool> {
        if let Some(truth) = self.evaluate_unboxed(id) {
            return Ok(truth == 1);
        }
        Ok(matches!(self.evaluate_as(id, Type::BOOL)?, Value::Bool(true)))
    }

    /// As its type's output function writes it.
    pub fn evaluate_as_text(&mut self, id: SqlId) -> Result<Option<String>> {
        let (mut value, mut ty) = self.evaluate(id, Goal::Any)?;
        if ty.element().unwrap_or(ty).is_reg() {
            (value, ty) = (self.convert(value, ty, &Type::TEXT.into())?, Type::TEXT);
        }
        Ok((!value.is_null()).then(|| to_text(&value, ty, &self.compiled.env)))
    }

    #[cold]
    fn plan_expression(&mut self, id: SqlId, goal: Goal) -> Result<()> {
        let planned = self.activation.attempt(self.context, |context| self.plan(context, id, expression(goal)))?;
        let query = &planned.bound.query;
        // A stable function must see one moment, and only a statement gives it that.
        let needs_statement = |part: &Expr| match &part.op {
            Op::Routine(call) => self.activation.is_volatile && call.routine.volatility == Volatility::Stable,
            Op::Parameter(_) | Op::Call(_) => false,
            _ => part.is_external(),
        };
        let Some(mut expr) = query.as_expression().filter(|expr| !expr.contains(&needs_statement)).cloned() else {
            return Ok(());
        };
        expr.rewrite(&mut |part| {
            if let Op::Parameter(slot) = part.op {
                part.op = Op::Column(ColumnId(slot));
            }
            Ok(())
        })?;
        self.compiled.rely_on(&planned.bound.dependencies, planned.bound.is_reusable);
        if let (Some(plan), Some(columns)) = (&mut self.compiled.plans[id], &planned.columns) {
            // The last column is the result, which is returned and not kept.
            plan.kind =
                PlanKind::Simple { code: Code::of(&expr), ty: columns.fields[0].ty, columns: query.columns.len() - 1 };
        }
        Ok(())
    }

    fn evaluate_as_query(&mut self, id: SqlId, goal: Goal) -> Result<(Value, Type)> {
        let is_quoted = match &self.compiled.plans[id] {
            Some(CachedPlan { kind: PlanKind::Statement(planned), .. }) => {
                planned.bound.query.as_expression().is_none()
            }
            _ => true,
        };
        let run = |frame: &mut Self| frame.run_kept(id, Wanted::First(1), expression(goal));
        let rows = if is_quoted { self.waiting_for(id, run) } else { run(self) }?;
        let ty = rows.fields().map_or(Type::UNKNOWN, |fields| fields[0].ty);
        Ok((rows.first.and_then(|mut row| row.pop()).unwrap_or_default(), ty))
    }

    fn inputs(&self, id: SqlId) -> Inputs<'_> {
        let body = BodyScope { program: self.program, names: self.program.sql[id].scope, types: &self.types };
        Inputs { body: Some(body), types: &self.types, values: &self.values }
    }

    /// Binds it afresh, and keeps the plan.
    fn plan(&mut self, context: &Context, id: SqlId, bind: impl Bind) -> Result<Arc<Planned>> {
        let statement = self.program.sql[id].statement.as_ref().map_err(Error::clone)?;
        let (planned, binder) = self.activation.plan(context, self.inputs(id), |binder| bind(binder, statement))?;
        let records = binder.used_variables().iter().filter(|slot| self.declared[**slot].is_dynamic());
        let (assumed, planned) = (records.map(|slot| (*slot, self.types[*slot])).collect(), Arc::new(planned));
        self.compiled.plans[id] = Some(CachedPlan { assumed, kind: PlanKind::Statement(planned.clone()) });
        Ok(planned)
    }

    fn current_plan(&mut self, context: &Context, id: SqlId, bind: impl Bind) -> Result<Arc<Planned>> {
        if self.has_plan(id)?
            && let Some(CachedPlan { kind: PlanKind::Statement(planned), .. }) = &self.compiled.plans[id]
            && planned.bound.is_current(context)?
        {
            return Ok(planned.clone());
        }
        let planned = self.plan(context, id, bind)?;
        // It may hold a snapshot.
        self.compiled.plans[id].take_if(|_| !planned.bound.is_reusable);
        Ok(planned)
    }

    fn run_kept(&mut self, id: SqlId, wanted: Wanted, bind: impl Bind) -> Result<Rows> {
        let activation = self.activation;
        activation.attempt(self.context, |context| {
            let planned = self.current_plan(context, id, &bind)?;
            activation.run_planned(context, &planned, &self.values, wanted, planned.bound.is_reusable)
        })
    }

    /// Has an error's context quote the statement.
    fn waiting_for<T>(&mut self, id: SqlId, run: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (position, before) = (&self.activation.position, self.activation.position.get());
        position.set(Position { sql: Some(id), ..before });
        run(self).inspect(|_| position.set(before))
    }

    pub fn run_sql(&mut self, id: SqlId, wanted: Wanted) -> Result<Rows> {
        let sql = &self.program.sql[id];
        self.waiting_for(id, |frame| match sql.statement.as_ref().map_err(Error::clone)? {
            Statement::Data(data) => {
                frame.run_kept(id, wanted, |binder: &mut Binder, _: &Statement| bind_data(binder, data, wanted))
            }
            other => frame.activation.run_once(frame.context, other, &sql.text, frame.inputs(id), wanted),
        })
    }

    /// Gives the procedure's outputs to the variables that were its arguments.
    pub fn run_call(&mut self, id: SqlId, call: &minuet_planner::syntax::ast::Call) -> Result<()> {
        let (activation, context, may_commit) = (self.activation, self.context, self.may_commit());
        let bind = |binder: &mut Binder, _: &Statement| binder.call_statement(call);
        let planned = activation.attempt(context, |context| self.current_plan(context, id, bind))?;
        let mut targets = Vec::new();
        for (target, output) in planned.outputs.iter().zip(planned.bound.query.as_call()?.0.routine.outputs()) {
            let Some(target) = target else {
                let name = output.name.as_ref().map_or(String::new(), |name| format!(" \"{name}\""));
                bail!(
                    SYNTAX_ERROR,
                    "procedure parameter{name} is an output parameter but corresponding argument is not writable"
                );
            };
            let variable = &self.program.variables[target.slot];
            if variable.is_constant {
                bail!(ERROR_IN_ASSIGNMENT, "variable \"{}\" is declared CONSTANT", variable.name);
            }
            targets.push(target);
        }
        let rows =
            self.waiting_for(id, |frame| activation.run_procedure(context, &planned, &frame.values, may_commit))?;
        let types = rows.fields().cloned().unwrap_or_default();
        let outputs = targets.into_iter().zip(rows.first.into_iter().flatten()).zip(types.iter());
        outputs.into_iter().try_for_each(|((target, value), field)| self.assign(target, value, field.ty))
    }

    pub fn may_commit(&self) -> bool {
        self.activation.may_commit && self.open_savepoints == 0
    }

    pub fn run_source(&mut self, source: &Source, wanted: Wanted) -> Result<Rows> {
        match source {
            Source::Static(id) => self.run_sql(*id, wanted),
            Source::Dynamic { text, parameters } => Ok(self.run_dynamic(*text, parameters, wanted)?.1),
        }
    }

    fn run_dynamic(&mut self, text: SqlId, parameters: &[SqlId], wanted: Wanted) -> Result<(Arc<str>, Rows)> {
        let missing = || error!(NULL_VALUE_NOT_ALLOWED, "query string argument of EXECUTE is null");
        let text: Arc<str> = (*self.evaluate_as_text(text)?.ok_or_else(missing)?).into();
        let given = parameters.iter().map(|id| self.evaluate(*id, Goal::Any));
        let (values, types): (Vec<_>, Vec<_>) = given.collect::<Result<_>>()?;
        let inputs = Inputs { body: None, types: &types, values: &values };
        self.activation.run_text(self.context, &text, inputs, wanted).map(|rows| (text, rows))
    }

    /// For a statement that must return rows. Gives its text too.
    pub fn query(&mut self, source: &Source, wanted: Wanted) -> Result<(Arc<str>, Rows)> {
        let (text, rows) = match source {
            Source::Static(id) => (self.program.sql[*id].text.clone(), self.run_sql(*id, wanted)?),
            Source::Dynamic { text, parameters } => self.run_dynamic(*text, parameters, wanted)?,
        };
        if rows.columns.is_none() {
            bail!(INVALID_CURSOR_DEFINITION, "cannot open a statement that returns no rows as cursor");
        }
        Ok((text, rows))
    }

    /// The variables that a statement has used, for `#print_strict_params`.
    pub fn describe_parameters(&self, source: &Source) -> Option<String> {
        let (Source::Static(id), true) = (source, self.program.options.prints_strict_parameters) else { return None };
        let Ok(Statement::Data(statement)) = &self.program.sql[*id].statement else { return None };
        let used = self.activation.attempt(self.context, |context| {
            let mut binder = self.activation.binder(context, self.inputs(*id));
            binder.inner_statement(statement).map(|_| binder.used_variables().to_vec())
        });
        let shown = used.ok()?.into_iter().map(|slot| match &self.values[slot] {
            Value::Null => format!("{} = NULL", self.program.variables[slot].name),
            value => {
                let text = to_text(value, self.types[slot], &self.compiled.env);
                format!("{} = '{}'", self.program.variables[slot].name, text.replace('\'', "''"))
            }
        });
        shown.reduce(|all, next| all + ", " + &next).map(|all| format!("parameters: {all}"))
    }
}

/// How one of the body's statements becomes a plan.
trait Bind: Fn(&mut Binder, &Statement) -> Result<(Query, Vec<Option<Target>>)> {}

impl<F: Fn(&mut Binder, &Statement) -> Result<(Query, Vec<Option<Target>>)>> Bind for F {}

fn expression(goal: Goal) -> impl Bind {
    move |binder: &mut Binder, statement: &Statement| match statement {
        Statement::Data(select) => Ok((binder.body_expression(select, goal)?, Vec::new())),
        _ => Err(Error::internal("an expression is no query")),
    }
}

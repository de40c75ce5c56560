//! PL/pgSQL's statements, and the flow of control between them.

use minuet_catalog::{Parameter, RoutineKind};
use minuet_planner::RoutineCall;
use minuet_planner::bind::{Goal, ValueType};
use minuet_planner::syntax::plpgsql::{Action, Block, Instruction, IntoClause, Slot, Source, SqlId};
use minuet_planner::syntax::{Statement, ast};
use minuet_types::{Error, Result, Type, Value, bail, error, interrupt};

use super::activation::Position;
use super::assign::{is_row, require_same_types};
use super::call::run_block;
use super::frame::Frame;
use super::rows::Wanted;

use crate::set::set_setting;
use crate::settings::ExtraCheck;
use crate::transaction_end::finish_transaction;

/// How a statement has ended.
pub(super) enum Flow<'p> {
    Next,
    /// With its label.
    Exit(Option<&'p str>),
    Continue(Option<&'p str>),
    /// Its value is left in the frame, so that this stays small.
    Return,
}

impl<'f> Frame<'f> {
    pub fn run_body(&mut self) -> Result<Value> {
        self.set_found(false);
        self.run_all(self.program.body.as_slice())?;
        self.activation.position.set(Position::default());
        let Some(call) = self.activation.call.filter(|call| !call.routine.returns_set) else { return Ok(Value::Null) };
        match self.returned.take() {
            Some(value) => Ok(value),
            _ if call.routine.outputs().next().is_some() => Ok(self.outputs(call)),
            _ if call.result == Type::VOID => Ok(Value::from("")),
            _ => {
                let kind = if call.routine.is_trigger() { "trigger procedure" } else { "function" };
                bail!(FUNCTION_EXECUTED_NO_RETURN_STATEMENT, "control reached end of {kind} without RETURN")
            }
        }
    }

    fn outputs(&self, call: &RoutineCall) -> Value {
        let is_output = |(each, _): &(&Parameter, &Value)| each.mode.is_output();
        let mut values =
            call.routine.parameters.iter().zip(&self.values).filter(is_output).map(|(_, value)| value.clone());
        let is_row = call.routine.kind == RoutineKind::Procedure || call.routine.outputs().nth(1).is_some();
        if is_row { call.result.record(values) } else { values.next().unwrap_or_default() }
    }

    pub fn run_all(&mut self, instructions: &'f [Instruction]) -> Result<Flow<'f>> {
        // Every loop comes here, even an empty one.
        interrupt::poll()?;
        for instruction in instructions {
            match self.run_one(instruction)? {
                Flow::Next => {}
                other => return Ok(other),
            }
        }
        Ok(Flow::Next)
    }

    #[inline]
    fn run_one(&mut self, Instruction { line, title, action }: &'f Instruction) -> Result<Flow<'f>> {
        self.activation.position.set(Position { line: *line, title, sql: None });
        match action {
            Action::Assign(target, value) => self.assign_expression(target, *value).map(|()| Flow::Next),
            Action::Block(block) => self.run_block(block),
            Action::Choose { subject, branches, otherwise } => self.choose(*subject, branches, otherwise.as_deref()),
            Action::Loop { label, kind, body } => self.run_loop(label.as_deref(), kind, body),
            Action::Exit { condition: Some(condition), .. } if !self.holds(*condition)? => Ok(Flow::Next),
            Action::Exit { is_exit: true, label, .. } => Ok(Flow::Exit(label.as_deref())),
            Action::Exit { label, .. } => Ok(Flow::Continue(label.as_deref())),
            Action::Return(value) => {
                self.returned = value.map(|value| self.result(value)).transpose()?;
                Ok(Flow::Return)
            }
            other => self.run_command(other).map(|()| Flow::Next),
        }
    }

    /// Apart from the others, whose frames on the stack it would make large.
    #[inline(never)]
    fn run_command(&mut self, action: &'f Action) -> Result<()> {
        match action {
            Action::ReturnNext(value) => self.return_next(*value),
            Action::ReturnQuery(source) => self.return_query(source),
            Action::Raise(raise) => self.raise(raise),
            Action::Reraise => self.reraise(),
            Action::Assert { condition, message } => self.assert(*condition, *message),
            Action::Perform(query) => {
                self.row_count = self.run_sql(*query, Wanted::None)?.count;
                self.set_found(self.row_count > 0);
                Ok(())
            }
            Action::Run(source, into) => self.run_statement(source, into.as_ref()),
            Action::Diagnostics { is_stacked, items } => self.get_diagnostics(*is_stacked, items),
            Action::Open(opening) => self.open(opening),
            Action::Fetch { cursor, direction, count, targets } => {
                self.fetch(*cursor, *direction, *count, targets.as_deref())
            }
            Action::Close(cursor) => self.activation.owner.close_cursor(Some(&self.cursor_name(*cursor)?)),
            Action::EndTransaction { commits, chains } => self.end_transaction(*commits, *chains),
            _ => Ok(()),
        }
    }

    fn run_block(&mut self, block: &'f Block) -> Result<Flow<'f>> {
        block.variables.iter().try_for_each(|slot| self.initialize(*slot))?;
        let flow = if block.handlers.is_empty() { self.run_all(&block.body) } else { self.run_protected(block) };
        Ok(match flow? {
            Flow::Exit(label @ Some(_)) if label == block.label.as_deref() => Flow::Next,
            flow => flow,
        })
    }

    fn initialize(&mut self, slot: Slot) -> Result<()> {
        let (variable, declared) = (&self.program.variables[slot], &self.declared[slot]);
        (self.values[slot], self.types[slot]) = (Value::Null, declared.ty);
        if variable.cursor.is_some() {
            self.values[slot] = variable.name.as_str().into();
        } else if variable.default.is_some() || declared.domain.is_some() {
            let title = "during statement block local variable initialization";
            self.activation.position.set(Position { line: variable.line, title, sql: None });
            match variable.default {
                Some(default) => self.store_expression(slot, default)?,
                None => self.store(slot, Value::Null, declared.ty)?,
            }
        }
        Ok(())
    }

    fn choose(
        &mut self,
        subject: Option<(Slot, SqlId)>,
        branches: &'f [(SqlId, Vec<Instruction>)],
        otherwise: Option<&'f [Instruction]>,
    ) -> Result<Flow<'f>> {
        subject.map_or(Ok(()), |(slot, value)| self.store_expression(slot, value))?;
        for (condition, body) in branches {
            if self.holds(*condition)? {
                return self.run_all(body);
            }
        }
        let missing = || error!(CASE_NOT_FOUND, "case not found").with_hint("CASE statement is missing ELSE part.");
        self.run_all(otherwise.ok_or_else(missing)?)
    }

    fn routine(&self) -> Result<&'f RoutineCall> {
        self.activation.call.ok_or_else(|| Error::internal("DO has no result"))
    }

    /// The value of an expression, as the function's result.
    fn result(&mut self, id: SqlId) -> Result<Value> {
        let call = self.routine()?;
        if !is_row(call.result) {
            return Ok(self.evaluate(id, Goal::Typed(&ValueType::result_of(call)))?.0);
        }
        let (value, ty) = self.evaluate(id, Goal::Any)?;
        match self.activation.firing {
            // What such a trigger returns is dropped.
            Some(firing) if !firing.trigger.is_for_each_row && is_row(ty) => Ok(Value::Null),
            _ => self.as_result(value, ty),
        }
    }

    fn emit(&mut self, value: Value) -> Result<()> {
        let misplaced =
            || error!(FEATURE_NOT_SUPPORTED, "set-valued function called in context that cannot accept a set");
        self.each.as_mut().ok_or_else(misplaced)?(value)
    }

    fn return_next(&mut self, value: Option<SqlId>) -> Result<()> {
        let value = match value {
            Some(value) => self.result(value)?,
            None => self.outputs(self.routine()?),
        };
        self.emit(value)
    }

    fn return_query(&mut self, source: &Source) -> Result<()> {
        let (call, rows) = (self.routine()?, self.run_source(source, Wanted::All)?);
        let Some(columns) = &rows.columns else { bail!(SYNTAX_ERROR, "the query of RETURN QUERY returns no rows") };
        let given: Vec<Type> = columns.fields.iter().map(|field| field.ty).collect();
        let row_type = if call.result == Type::RECORD { columns.row_type()? } else { call.result };
        let expected: Vec<ValueType> = match row_type.fields().filter(|_| is_row(row_type)) {
            Some(fields) => fields.iter().map(|(_, ty)| (*ty).into()).collect(),
            None => vec![ValueType::result_of(call)],
        };
        require_same_types(
            &given,
            expected.iter().map(|each| each.ty),
            "structure of query does not match function result type",
        )?;
        for row in rows.iter() {
            let row = interrupt::poll().and(row)?;
            let values =
                row.iter().zip(&given).zip(&expected).map(|((value, from), to)| self.convert(value.clone(), *from, to));
            let mut values = values.collect::<Result<Vec<_>>>()?;
            self.emit(if is_row(row_type) { row_type.record(values) } else { values.pop().unwrap_or_default() })?;
        }
        self.row_count = rows.count;
        self.set_found(rows.count > 0);
        Ok(())
    }

    fn run_statement(&mut self, source: &Source, into: Option<&IntoClause>) -> Result<()> {
        let statement =
            if let Source::Static(id) = source { Some((*id, &self.program.sql[*id].statement)) } else { None };
        let is_write = match statement {
            Some((id, Ok(Statement::Call(call)))) if into.is_none() => return self.run_call(id, call),
            Some((_, Ok(Statement::Do(body)))) if into.is_none() => {
                self.activation.require_volatile("DO")?;
                return run_block(self.activation, self.context, body, self.may_commit());
            }
            other => matches!(other, Some((_, Ok(Statement::Data(ast::Statement::Write(_)))))),
        };
        // Only a query that is written out stops early.
        let wanted = into.map_or(Wanted::None, |into| match statement {
            Some(_) if !is_write => Wanted::First(
                1 + u64::from(
                    into.is_strict
                        || self.context.state.settings.borrow().current.plpgsql.makes(ExtraCheck::TooManyRows),
                ),
            ),
            _ => Wanted::First(u64::MAX),
        });
        let rows = self.run_source(source, wanted)?;
        self.row_count = rows.count;
        if statement.is_some() && rows.sets_found {
            self.set_found(rows.count > 0);
        }
        let (into, columns) = match (into, &rows.columns) {
            (Some(into), Some(columns)) => (into, columns),
            (Some(_), None) => bail!(SYNTAX_ERROR, "INTO used with a command that cannot return data"),
            (None, Some(_)) if statement.is_some() => {
                return Err(error!(SYNTAX_ERROR, "query has no destination for result data")
                    .with_hint("If you want to discard the results of a SELECT, use PERFORM instead."));
            }
            (None, _) => return Ok(()),
        };
        if rows.count > 1 && statement.is_some() && !into.is_strict && !is_write {
            self.context.extra_check(ExtraCheck::TooManyRows, too_many_rows)?;
        }
        let mut error = match rows.count {
            0 if into.is_strict => error!(NO_DATA_FOUND, "query returned no rows"),
            2.. if into.is_strict || is_write => too_many_rows(),
            _ => return self.assign_row(&into.targets, columns, rows.first.into_iter().flatten()),
        };
        error.detail = self.describe_parameters(source);
        Err(error)
    }

    fn end_transaction(&mut self, commits: bool, chains: bool) -> Result<()> {
        let Frame { context, activation, .. } = *self;
        if !activation.may_commit {
            bail!(INVALID_TRANSACTION_TERMINATION, "invalid transaction termination");
        } else if self.open_savepoints > 0 {
            let verb = if commits { "commit" } else { "roll back" };
            bail!(INVALID_TRANSACTION_TERMINATION, "cannot {verb} while a subtransaction is active");
        }
        let settings = activation.settings(context);
        if commits {
            activation.attempt(context, finish_transaction)?;
            context.attempt.check_before_commit()?;
        }
        let ended = activation.owner.restart_transaction(commits);
        context.attempt.note_restart();
        context.state.advance_epoch();
        if commits {
            ended.map(|()| context.attempt.make_final())?;
        }
        for mode in ["transaction_isolation", "transaction_read_only"].into_iter().filter(|_| chains) {
            activation.attempt(context, |context| set_setting(context, mode, Some(settings.get(mode)?.1), true))?;
        }
        activation.send_notices(context)
    }
}

fn too_many_rows() -> Error {
    error!(TOO_MANY_ROWS, "query returned more than one row")
        .with_hint("Make sure the query returns a single row, or use LIMIT 1.")
}

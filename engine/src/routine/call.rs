//! From a call to its result.

use std::cell::RefCell;
use std::sync::Arc;

use minuet_catalog::system;
use minuet_catalog::{Language, Version};
use minuet_executor::{Firing, Row, Spool};
use minuet_planner::bind::{ResultShape, TransitionTables, ValueType, result_shape};
use minuet_planner::syntax::plpgsql::{TRIGGER_VARIABLES, parse_inline};
use minuet_planner::{Field, RoutineCall};
use minuet_types::{Array, Dimension, Error, Result, Type, Value, Volatility};

use super::activation::{Activation, Position};
use super::compiled::Compiled;
use super::frame::Frame;
use super::overrides;
use super::rows::Wanted;
use super::statement::{Inputs, arguments_of};
use crate::client::{Client, Tag};
use crate::context::{Context, Outermost, Routines, ValueSink};
use crate::data::{bind, start_code};
use crate::ledger::Notice;
use crate::output::Output;
use crate::prepared::Prepared;
use crate::settings::schemas_of;

/// What a body is given.
enum Arguments<'a> {
    Values(Row),
    Trigger(&'a Firing<'a>),
}

impl Routines for Activation<'_> {
    fn call(&self, context: &Context, call: &RoutineCall, arguments: Row, each: Option<ValueSink>) -> Result<Value> {
        run_routine(self, context, call, Arguments::Values(arguments), each, false)
    }

    fn fire(&self, context: &Context, firing: &Firing) -> Result<Value> {
        run_routine(self, context, firing.function, Arguments::Trigger(firing), None, false)
    }

    fn run_outermost(&self, context: &Context, code: Outermost, client: &mut dyn Client) -> Result<Value> {
        let client = RefCell::new(client);
        let send = |notices: Vec<Notice>| {
            let mut client = client.borrow_mut();
            notices.iter().try_for_each(|(severity, notice)| client.notice(*severity, notice))?;
            client.flush()
        };
        let (mut outermost, may_commit) = (Activation::outermost(self.owner), context.attempt.is_autocommit());
        outermost.client = Some(&send);
        match code {
            Outermost::Block(source) => run_block(&outermost, context, source, may_commit).map(|()| Value::Null),
            Outermost::Call(call, arguments) => outermost.call_procedure(context, call, arguments, may_commit),
        }
    }

    fn run_script(&self, context: &Context, sql: &str, search_path: &str) -> Result<()> {
        let set_path = |path: &str| crate::set::set_setting(context, "search_path", Some(path), true);
        let before = context.state.settings.borrow().current.get("search_path")?.1.to_owned();
        set_path(search_path)?;
        let outcome = self.deeper().and_then(|script| script.run_text(context, sql, Inputs::NONE, Wanted::None));
        context.names.forget_catalogs();
        outcome.and(set_path(&before))
    }

    fn prepared_statement(&self, name: &str) -> Result<(minuet_planner::syntax::ast::Statement, Arc<[Type]>)> {
        let prepared = self.owner.prepared_statement(name)?;
        let statement = prepared.data().ok_or_else(|| Error::unsupported("this kind of prepared statement here"))?;
        Ok((statement.clone(), prepared.parameters()))
    }

    fn prepared_statements(&self) -> Vec<system::PreparedStatement> {
        self.owner.prepared_statements()
    }

    fn cursors(&self) -> Vec<system::Cursor> {
        self.owner.cursors()
    }

    fn transition_rows(&self, is_new: bool) -> Option<&Spool> {
        self.firing.and_then(|firing| if is_new { firing.new_rows } else { firing.old_rows })
    }

    fn trigger_depth(&self) -> usize {
        self.callers().filter(|activation| activation.firing.is_some()).count()
    }
}

/// The client's DO.
pub(crate) fn run_inline(context: &Context, source: &str, output: &mut Output) -> Result<Tag> {
    context.attempt.catch_up()?;
    start_code(context)?;
    context.routines.run_outermost(context, Outermost::Block(source), output.client).map(|_| Tag::Command("DO"))
}

/// The client's CALL.
pub(crate) fn run_call(
    context: &Context,
    prepared: &Prepared,
    parameters: &[Value],
    output: &mut Output,
) -> Result<Tag> {
    let bound = bind(context, prepared)?;
    start_code(context)?;
    let (call, arguments) = (bound.query.as_call()?.0, arguments_of(context, &bound.query, parameters)?);
    let result = context.routines.run_outermost(context, Outermost::Call(call, arguments), output.client)?;
    if let (Some(fields), Value::Record(outputs)) = (call_fields(call), result) {
        output.start(fields.to_vec());
        output.row(outputs.iter().map(|(_, value)| value), &context.env)?;
    }
    Ok(Tag::Command("CALL"))
}

/// None for a procedure without outputs.
pub(crate) fn call_fields(call: &RoutineCall) -> Option<Arc<[Field]>> {
    let field = |(name, ty): &(String, Type)| Field { name: name.clone(), ty: *ty, origin: None };
    call.result.fields().map(|fields| fields.iter().map(field).collect())
}

impl Activation<'_> {
    pub(super) fn call_procedure(
        &self,
        context: &Context,
        call: &RoutineCall,
        arguments: Row,
        may_commit: bool,
    ) -> Result<Value> {
        run_routine(self, context, call, Arguments::Values(arguments), None, may_commit)
    }
}

pub(super) fn run_block(caller: &Activation, context: &Context, source: &str, may_commit: bool) -> Result<()> {
    let options = context.state.settings.borrow().current.plpgsql.options;
    let program = Arc::new(parse_inline(source, &context.connection.given_name, options)?);
    let (mut activation, mut compiled) = (caller.deeper()?, Compiled::new(program.clone()));
    (activation.program, activation.may_commit) = (Some(&program), may_commit);
    let run = Frame::run(context, &activation, &mut compiled, None, |frame| frame.run_body());
    run.map(drop).map_err(|error| activation.located(error))
}

fn run_routine(
    caller: &Activation,
    context: &Context,
    call: &RoutineCall,
    arguments: Arguments,
    each: Option<ValueSink>,
    may_commit: bool,
) -> Result<Value> {
    let (routine, cache) = (&call.routine, caller.owner.cache());
    let firing = if let Arguments::Trigger(firing) = &arguments { Some(*firing) } else { None };
    if routine.language == Language::Internal {
        return Err(Error::internal(format_args!("{} {} has no body", routine.kind(), routine.name)));
    } else if routine.is_trigger() && firing.is_none() {
        return Err(Error::new(
            minuet_types::SqlState::FEATURE_NOT_SUPPORTED,
            "trigger functions can only be called as triggers",
        ));
    }
    context.attempt.confirm_definitions()?;
    let mut activation = caller.deeper()?;
    let mut compiled = cache.take(call, firing.map(|firing| (firing.trigger.oid, firing.row_type)), context)?;
    let (program, transitions) = (compiled.program.clone(), firing.and_then(transition_tables));
    let search_path = routine.standard_body.as_ref().map(|(_, path)| schemas_of(path));
    let overridden = overrides::apply(context, call, &mut compiled.overrides)?;
    (activation.program, activation.call, activation.firing) = (Some(&program), Some(call), firing);
    (activation.transitions, activation.search_path) = (transitions.as_ref(), search_path.as_deref());
    activation.is_volatile = routine.volatility == Volatility::Volatile;
    activation.may_commit = may_commit && overridden.is_none() && routine.language == Language::PlPgSql;
    if context.state.temporary_branch().map(Version::Branch).as_ref() != Some(&call.version) {
        activation.home = Some(&call.version);
    }
    let each = each.map(|each| each as ValueSink);
    let result = Frame::run(context, &activation, &mut compiled, each, |frame| {
        match arguments {
            Arguments::Values(values) => {
                routine.arguments().zip(values).try_for_each(|((slot, _), value)| frame.receive(slot, value))?;
            }
            Arguments::Trigger(firing) => frame.describe_trigger(firing)?,
        }
        if routine.language == Language::Sql { frame.run_sql_body(call) } else { frame.run_body() }
    });
    drop(overridden);
    cache.put_back(compiled);
    result.map_err(|error| activation.located(error))
}

fn transition_tables(firing: &Firing) -> Option<TransitionTables> {
    let (old, new) = (&firing.trigger.old_table, &firing.trigger.new_table);
    (old.is_some() || new.is_some()).then(|| TransitionTables {
        old: old.clone(),
        new: new.clone(),
        row_type: firing.row_type,
    })
}

impl Frame<'_> {
    /// Sets those of the trigger's variables that the body mentions.
    fn describe_trigger(&mut self, firing: &Firing) -> Result<()> {
        let trigger = firing.trigger;
        (self.types[0], self.types[1]) = (firing.row_type, firing.row_type);
        for (slot, (name, _)) in TRIGGER_VARIABLES.iter().enumerate() {
            if !self.program.variables[slot].is_mentioned {
                continue;
            }
            self.values[slot] = match *name {
                "new" => firing.new.clone(),
                "old" => firing.old.clone(),
                "tg_name" => trigger.name.as_str().into(),
                "tg_when" => trigger.timing.keyword().into(),
                "tg_level" => if trigger.is_for_each_row { "ROW" } else { "STATEMENT" }.into(),
                "tg_op" => firing.event.keyword().into(),
                "tg_relid" => firing.relation.0.into(),
                "tg_table_schema" => firing.schema_name.into(),
                "tg_nargs" => Value::Int(trigger.arguments.len() as i64),
                "tg_argv" if trigger.arguments.is_empty() => Value::Null,
                "tg_argv" => {
                    let values: Vec<Value> = trigger.arguments.iter().map(|text| text.as_str().into()).collect();
                    Array::new(vec![Dimension { lower: 0, length: values.len() }], values)?.into()
                }
                _ => firing.table_name.into(),
            };
        }
        Ok(())
    }

    /// The last statement gives the result.
    fn run_sql_body(&mut self, call: &RoutineCall) -> Result<Value> {
        let (count, mut rows) = (self.program.sql.len(), Default::default());
        for id in 0..count {
            self.activation.position.set(Position { line: id as u32 + 1, ..Position::default() });
            let wanted = match self.each {
                _ if id + 1 < count || call.result == Type::VOID => Wanted::None,
                Some(_) => Wanted::All,
                None => Wanted::First(1),
            };
            rows = self.run_sql(id, wanted)?;
        }
        let types = rows.fields().map(|fields| fields.iter().map(|field| field.ty).collect::<Vec<_>>());
        let (shape, result) = (result_shape(call, types.as_deref())?, ValueType::result_of(call));
        let (Some(columns), false) = (&rows.columns, shape == ResultShape::Discarded) else { return Ok(Value::Null) };
        let from = if shape == ResultShape::OnlyColumn { columns.fields[0].ty } else { columns.row_type()? };
        for row in rows.iter() {
            let row = row?;
            let value =
                if shape == ResultShape::OnlyColumn { row[0].clone() } else { from.record(row.iter().cloned()) };
            let is_unchecked = shape == ResultShape::OnlyColumn && from.is_record() && !from.is_array;
            let value = if is_unchecked { self.as_result(value, from)? } else { self.convert(value, from, &result)? };
            match &mut self.each {
                Some(each) => each(value)?,
                None => return Ok(value),
            }
        }
        if self.each.is_some() { Ok(Value::Null) } else { self.convert(Value::Null, result.ty, &result) }
    }
}

//! What can be told of a body before it runs.

use minuet_catalog::{Language, RoutineKind};
use minuet_types::{Coercion, Error, Result, SqlState, Type, can_cast, error};

use super::{BodyScope, is_row};
use crate::RoutineCall;
use crate::bind::Binder;
use crate::syntax::Statement;
use crate::syntax::plpgsql::{Options, parse_body};

/// How a row of a SQL function's last statement becomes a value of its result type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ResultShape {
    /// The function returns `void`.
    Discarded,
    OnlyColumn,
    WholeRow,
}

impl Binder<'_> {
    /// What CREATE FUNCTION checks under `check_function_bodies`. The binder must be new. A polymorphic parameter's
    /// type in `call` is `unknown`.
    pub fn check_body(self, call: &RoutineCall) -> Result<()> {
        let routine = &call.routine;
        let program = parse_body(routine, "", Options::default()).map_err(without_position)?;
        let types: Vec<_> = self.variable_types(&program, Some(call))?.iter().map(|each| each.ty).collect();
        if routine.language != Language::Sql || routine.declared_types().any(|ty| ty.polymorphic().is_some()) {
            return Ok(());
        }
        let mut columns = None;
        for sql in &program.sql {
            let binder = Binder { resolver: self.resolver.clone(), ..Binder::new(self.names, self.env, "", "") };
            let body = BodyScope { program: &program, names: sql.scope, types: &types };
            let mut binder = binder.with_files(self.files).with_variables(Some(body), None);
            let bound = match &sql.statement {
                Ok(Statement::Data(statement)) => binder.inner_statement(statement).map(|query| query.result),
                Ok(Statement::Call(call)) => binder.call_statement(call).and_then(|(_, outputs)| match outputs[..] {
                    [] => Ok(None),
                    _ => Err(Error::unsupported("calling a procedure with output arguments from a SQL function")),
                }),
                _ => Ok(None),
            };
            columns = match bound {
                // Privileges count only when it runs.
                Err(error) if error.state == SqlState::INSUFFICIENT_PRIVILEGE => return Ok(()),
                bound => bound?.map(|result| result.iter().map(|(field, _)| field.ty).collect::<Vec<_>>()),
            };
        }
        result_shape(call, columns.as_deref()).map(drop)
    }
}

/// It would point into the body, and not into the client's text.
fn without_position(mut error: Error) -> Error {
    error.position = None;
    error
}

/// `columns` are the types of the last statement's rows, if it returns any.
pub fn result_shape(call: &RoutineCall, columns: Option<&[Type]>) -> Result<ResultShape> {
    let mismatch = |detail: String| {
        error!(INVALID_FUNCTION_DEFINITION, "return type mismatch in function declared to return {}", call.result)
            .with_detail(detail)
    };
    let fits = |from: Type, to: Type| can_cast(from, to, Coercion::Assignment);
    match (columns, call.result.fields()) {
        _ if call.result == Type::VOID => Ok(ResultShape::Discarded),
        (None, _) => Err(mismatch("The final statement must be a SELECT, or a write with RETURNING.".to_owned())),
        (Some(&[only]), _) if !is_row(call.result) && !fits(only, call.result) => {
            Err(mismatch(format!("Actual return type is {only}.")))
        }
        (Some([_]), _) if !is_row(call.result) => Ok(ResultShape::OnlyColumn),
        _ if !is_row(call.result) => Err(mismatch("Final statement must return exactly one column.".to_owned())),
        (Some(&[only]), _)
            if is_row(only)
                && call.routine.kind != RoutineKind::Procedure
                && (call.result.relation().is_none() || fits(only, call.result)) =>
        {
            Ok(ResultShape::OnlyColumn)
        }
        (Some(_), None) => Ok(ResultShape::WholeRow),
        (Some(columns), Some(fields)) if columns.len() != fields.len() => {
            let amount = if columns.len() < fields.len() { "few" } else { "many" };
            Err(mismatch(format!("Final statement returns too {amount} columns.")))
        }
        (Some(columns), Some(fields)) => match columns.iter().zip(fields).position(|(from, to)| !fits(*from, to.1)) {
            Some(at) => {
                let (from, to) = (columns[at], fields[at].1);
                Err(mismatch(format!("Final statement returns {from} instead of {to} at column {}.", at + 1)))
            }
            None => Ok(ResultShape::WholeRow),
        },
    }
}

//! The queries of a body, and CALL.

use std::sync::Arc;

use minuet_types::{Error, Result, Type};

use super::BodyScope;
use crate::bind::Binder;
use crate::bind::columns::Outputs;
use crate::bind::scope::{Clause, Scope};
use crate::syntax::ast::{self, Step};
use crate::syntax::plpgsql::Target;
use crate::{Expr, Node, Op, Plan, Query, RoutineCall};

impl Binder<'_> {
    /// Like [`Self::statement`], for a result that stays in the server: a `regclass` in it is only its oid.
    pub fn inner_statement(&mut self, statement: &ast::Statement) -> Result<Query> {
        let (plan, outputs) = match statement {
            ast::Statement::Query(query) => self.query(query).map(|rows| (rows.plan, Some(rows.outputs)))?,
            ast::Statement::Write(write) => self.write(write)?,
        };
        self.finish_inner(plan, outputs)
    }

    pub(super) fn finish_inner(&mut self, plan: Plan, mut outputs: Option<Outputs>) -> Result<Query> {
        let mut types = Vec::new();
        for (position, (_, expr)) in outputs.iter_mut().flatten().enumerate() {
            if expr.ty.element().unwrap_or(expr.ty).is_reg() {
                types.push((position, expr.ty));
                let oid = Type { is_array: expr.ty.is_array, ..Type::OID };
                *expr = Expr::new(Op::Relabel, vec![expr.take()], oid);
            }
        }
        let mut query = self.finish(plan, outputs)?;
        if let Some(result) = &mut query.result {
            types.into_iter().for_each(|(position, ty)| result[position].0.ty = ty);
        }
        Ok(query)
    }

    /// A query whose one value is the call: see [`Query::as_call`]. In a body it also gives the variable that is to
    /// receive each output, or none where the argument is no variable.
    pub fn call_statement(&mut self, call: &ast::Call) -> Result<(Query, Vec<Option<Target>>)> {
        let clause = Clause { subqueries: false, ..Clause::plain("CALL arguments") };
        let (mut expr, places) = self.in_level(Scope::default(), clause, |binder| binder.procedure_call(call))?;
        let Op::Routine(procedure) = &expr.op else { return Err(Error::internal("CALL is bound as no call")) };
        for (argument, parameter) in expr.args.iter_mut().zip(&procedure.routine.parameters) {
            // What stands for an output only helps to choose the procedure.
            if !parameter.mode.is_input() {
                *argument = Expr::null(argument.ty);
            }
        }
        let given: Vec<_> = call.args.iter().chain(call.named_args.iter().map(|(_, value)| value)).collect();
        let outputs = procedure.routine.parameters.iter().zip(places).filter(|(each, _)| each.mode.is_output());
        let targets = outputs.map(|(_, place)| target_of(self.variables.body?, given.get(place?)?)).collect();
        Ok((self.finish_inner(Plan::unit(), Some(vec![(String::new(), expr)]))?, targets))
    }
}

fn target_of(body: BodyScope, argument: &ast::Expr) -> Option<Target> {
    let parts = match argument {
        ast::Expr::Column(path) => path.parts.clone(),
        ast::Expr::Parameter(number, _) => vec![format!("${number}")],
        _ => return None,
    };
    let (slot, used) = body.program.find(body.names, &parts, |slot| body.types[slot].is_record())?;
    let steps = parts.into_iter().skip(used).map(|name| Step::Field(name, ast::Span::empty()));
    Some(Target { slot, steps: steps.collect() })
}

impl Query {
    /// Its one value, if it is nothing but an expression without subqueries.
    pub fn as_expression(&self) -> Option<&Expr> {
        match (&self.plan.node, &self.plan.inputs[..], self.result.as_deref()) {
            (Node::Compute(columns), [input], Some([_])) if is_unit(input) => {
                columns.first().map(|(_, expr)| expr).filter(|expr| !expr.has_subquery())
            }
            _ => None,
        }
    }

    /// The procedure and the arguments of a bound CALL.
    pub fn as_call(&self) -> Result<(&Arc<RoutineCall>, &[Expr])> {
        match self.as_expression() {
            Some(Expr { op: Op::Routine(call), args, .. }) => Ok((call, args)),
            _ => Err(Error::internal("the statement is no CALL")),
        }
    }
}

fn is_unit(plan: &Plan) -> bool {
    matches!(&plan.node, Node::Values { columns, rows } if columns.is_empty() && rows.len() == 1)
}

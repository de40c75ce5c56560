//! PL/pgSQL's expressions, and what makes a value fit for a variable.

use minuet_types::{Coercion, Error, Result, SqlState, Type, bail};

use super::{ValueType, field_of_variable, is_row};
use crate::bind::Binder;
use crate::bind::scope::{Clause, Scope};
use crate::bind::whole_row::fields_of;
use crate::limits::MAX_NESTING;
use crate::syntax::ast::{self, Body, SelectItem, Step};
use crate::syntax::plpgsql::Target;
use crate::{Expr, Op, Plan, Query, RowExprs};

/// What an expression's value is for.
#[derive(Clone, Copy)]
pub enum Goal<'g> {
    /// It keeps its type.
    Any,
    /// A record of unknown fields keeps its type too, and must be converted once they are known.
    Typed(&'g ValueType),
    /// The new value of the target's variable, which has this type, or of the field that its first step names.
    Part(&'g Target, &'g ValueType),
}

impl Binder<'_> {
    /// A query of one row and one column. `statement` is the expression as a SELECT.
    pub fn body_expression(&mut self, statement: &ast::Statement, goal: Goal) -> Result<Query> {
        let ast::Statement::Query(query) = statement else { return Err(Error::internal("an expression writes")) };
        // So that a variable can stand in the plan as the column that has its slot's number.
        for ty in self.variables.body.map_or(&[][..], |body| body.types) {
            self.columns.add("variable", *ty)?;
        }
        let value = self.in_level(Scope::default(), Clause::plain("an assignment"), |binder| {
            let value = binder.value_of(query)?;
            match goal {
                Goal::Any => Ok(value),
                Goal::Typed(to) if value.ty == Type::RECORD && value.op != Op::Row && is_row(to.ty) => Ok(value),
                Goal::Typed(to) => binder.fitted(value, to),
                Goal::Part(target, to) => binder.part_of_variable(target, to, value),
            }
        })?;
        self.finish_inner(Plan::unit(), Some(vec![(String::new(), value)]))
    }

    /// Over a row of one value: that value as PL/pgSQL assigns it. The binder must be new.
    pub fn assignment_cast(mut self, from: Type, to: &ValueType) -> Result<RowExprs> {
        let value = self.columns.add("value", from)?;
        let exprs = vec![self.fitted(self.columns.expr(value), to)?];
        Ok(RowExprs { exprs, slots: self.columns.count() })
    }

    fn value_of(&mut self, query: &ast::Query) -> Result<Expr> {
        let Some(value) = bare_value(query) else { return self.scalar_subquery(query) };
        let plain = self.in_level(Scope::default(), Clause::SELECT, |binder| {
            let (value, level) = (binder.expr(value)?, binder.scopes.level());
            Ok((level.aggregates.is_empty() && level.windows.is_empty() && level.set_calls.is_empty()).then_some(value))
        })?;
        plain.map_or_else(|| self.scalar_subquery(query), Ok)
    }

    /// Where SQL has no assignment cast, the value goes through its text.
    fn fitted(&mut self, value: Expr, to: &ValueType) -> Result<Expr> {
        let is_other_row = is_row(to.ty)
            && is_row(value.ty)
            && (to.ty.relation().is_none() || value.ty.relation() != to.ty.relation());
        let value = if to.is_dynamic() || value.ty == to.ty {
            value
        } else if is_other_row && (value.op == Op::Row || value.ty.fields().is_some()) {
            self.fitted_row(value, to.ty)?
        } else {
            match self.coercer.coerce(value.clone(), to.ty, Coercion::Assignment) {
                Err(error) if error.state == SqlState::CANNOT_COERCE => {
                    let text = self.coercer.coerce(value, Type::TEXT, Coercion::Explicit)?;
                    let value = self.coercer.coerce(text, to.ty.unmodified(), Coercion::Explicit)?;
                    self.coercer.coerce(value, to.ty, Coercion::Assignment)?
                }
                cast => cast?,
            }
        };
        let Some((catalog, domain)) = &to.domain else { return Ok(value) };
        let local = self.columns.add("value", to.ty)?;
        let (test, same) = (self.conformity(catalog, *domain, local)?, self.columns.expr(local));
        Ok(Expr::new(Op::Let(local), vec![value, Expr::new(Op::Case, vec![test, same.clone(), same], to.ty)], to.ty))
    }

    /// Field by field. Those that it lacks are null, and any more are dropped.
    fn fitted_row(&mut self, row: Expr, to: Type) -> Result<Expr> {
        let local = (row.op != Op::Row).then(|| self.columns.add("row", row.ty)).transpose()?;
        let source = local.map_or_else(|| row.clone(), |local| self.columns.expr(local));
        let (mut given, mut fields) = (fields_of(&source)?.into_iter(), Vec::new());
        for (_, ty) in to.fields().unwrap_or_default() {
            fields.push(self.fitted(given.next().map_or(Expr::null(*ty), |(_, field)| field), &(*ty).into())?);
        }
        let fitted = constructed(fields, to);
        let Some(local) = local else { return Ok(fitted) };
        let unless_null = Expr::new(Op::Case, vec![source.null_test(), Expr::null(to), fitted], to);
        Ok(Expr::new(Op::Let(local), vec![row, unless_null], to))
    }

    fn part_of_variable(&mut self, target: &Target, to: &ValueType, value: Expr) -> Result<Expr> {
        if target.steps.len() > MAX_NESTING {
            bail!(STATEMENT_TOO_COMPLEX, "more than {MAX_NESTING} subscripts and fields follow one another");
        }
        let whole = self.variable_at(target.slot);
        match (&target.steps[..], self.variables.body) {
            ([Step::Field(name, _), steps @ ..], Some(body)) => {
                let field = field_of_variable(&body.program.variables[target.slot].name, whole, name)?;
                self.replacing(field, steps, value)
            }
            (steps, _) => self.replacing(whole, steps, value).and_then(|whole| self.fitted(whole, to)),
        }
    }

    /// `whole`, with the part that the steps lead to replaced.
    fn replacing(&mut self, whole: Expr, steps: &[Step], value: Expr) -> Result<Expr> {
        let ty = whole.ty;
        let (subscripts, rest) = steps.split_at(steps.iter().take_while(|step| matches!(step, Step::Index(_))).count());
        match steps {
            [] => self.fitted(value, &ty.into()),
            [Step::Field(name, _), rest @ ..] => {
                let (mut fields, old) = (fields_of(&whole)?, field_of_variable("record", whole, name)?);
                if let Some((_, field)) = fields.iter_mut().find(|(known, _)| known == name) {
                    *field = self.replacing(old, rest, value)?;
                }
                Ok(constructed(fields.into_iter().map(|(_, field)| field).collect(), ty))
            }
            _ if ty == Type::JSONB => {
                let ((path, starts_with_index), part) = (self.jsonb_path(steps)?, self.fitted(value, &ty.into())?);
                self.build().call("jsonb_assign", vec![whole, path, part, Expr::boolean(starts_with_index)])
            }
            _ if !ty.is_array => {
                bail!(DATATYPE_MISMATCH, "cannot subscript type {ty} because it does not support subscripting")
            }
            _ if subscripts.is_empty() || matches!(rest, [Step::Slice(..), ..]) => {
                let part = self.fitted(value, &ty.into())?;
                self.with_part("array", whole, steps, part)
            }
            _ => {
                let mut indexes = Vec::new();
                for step in subscripts {
                    if let Step::Index(index) = step {
                        indexes.push(self.argument_of("a subscript", index, Type::INT4)?);
                    }
                }
                let place = [whole.clone()].into_iter().chain(indexes.iter().cloned()).collect();
                let part =
                    self.replacing(Expr::new(Op::Subscript, place, Type { is_array: false, ..ty }), rest, value)?;
                self.build().call("array_assign", vec![whole, Expr::new(Op::Array, indexes, Type::INT4.array()), part])
            }
        }
    }
}

/// None unless the query is `SELECT value`, and nothing more.
fn bare_value(query: &ast::Query) -> Option<&ast::Expr> {
    let Body::Select(select) = query.bare_body()? else { return None };
    let has_clauses = !select.from.is_empty() || select.condition.is_some() || select.having.is_some();
    match &select.items[..] {
        [SelectItem::Expr(value, ..)] if !has_clauses && select.group_by.items.is_empty() => Some(value),
        _ => None,
    }
}

fn constructed(fields: Vec<Expr>, ty: Type) -> Expr {
    Expr::new(Op::Relabel, vec![Expr::new(Op::Row, fields, ty)], ty)
}

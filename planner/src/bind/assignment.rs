//! The values that a write gives to columns, or to parts of them.

use std::sync::Arc;

use minuet_catalog::{ColumnDefault, Table};
use minuet_types::{Error, Result, Type, bail, error};

use super::Binder;
use super::whole_row::{fields_of, typed_row};
use super::write::position_in;
use crate::limits::MAX_NESTING;
use crate::syntax::ast::{self, Assignment, ColumnTarget, Step};
use crate::{ColumnId, Expr, Op, Plan, Target};

impl Binder<'_> {
    /// SET, as the new value at each position. `row` has the old ones. `input`, if there is one, yields each row.
    pub(super) fn assignments(
        &mut self,
        target: &Target,
        row: &[ColumnId],
        assignments: &[Assignment],
        mut input: Option<&mut Plan>,
    ) -> Result<Vec<(usize, Expr)>> {
        let mut given = Vec::new();
        for assignment in assignments {
            let (columns, values) = match assignment {
                Assignment::One(column, value) => (std::slice::from_ref(column), vec![self.unless_default(value)?]),
                Assignment::Several(columns, values) => (&columns[..], self.several(values, input.as_deref_mut())?),
            };
            if columns.len() != values.len() {
                bail!(SYNTAX_ERROR, "number of columns does not match number of values");
            }
            given.extend(columns.iter().zip(values));
        }
        // Each with the number of times that a part of it is set.
        let mut changes: Vec<(usize, Expr, usize)> = Vec::new();
        for (ColumnTarget { name, steps }, value) in given {
            let position = position_in(&target.table, name)?;
            let column = &target.table.columns[position];
            let (old, parts) = match changes.extract_if(.., |(known, ..)| *known == position).next() {
                None => (self.columns.expr(row[position]), 0),
                Some((_, _, MAX_NESTING..)) => {
                    bail!(STATEMENT_TOO_COMPLEX, "more than {MAX_NESTING} assignments to column \"{name}\"")
                }
                Some((_, earlier, parts @ 1..)) if !steps.is_empty() => (earlier, parts),
                Some(_) => bail!(SYNTAX_ERROR, "multiple assignments to same column \"{name}\""),
            };
            let value = match value {
                None if steps.is_empty() => self.written_default(target, column)?,
                None => bail!(FEATURE_NOT_SUPPORTED, "cannot set a part of a column to DEFAULT"),
                Some(value) => {
                    let value = if steps.is_empty() { value } else { self.with_part(&column.name, old, steps, value)? };
                    self.supplied(&target.table, position, value)?
                }
            };
            changes.push((position, value, parts + usize::from(!steps.is_empty())));
        }
        Ok(changes.into_iter().map(|(position, value, _)| (position, value)).collect())
    }

    pub(super) fn unless_default(&mut self, value: &ast::Expr) -> Result<Option<Expr>> {
        (!matches!(value, ast::Expr::Default)).then(|| self.expr(value)).transpose()
    }

    /// The values of `SET (a, b) = …`. A subquery runs once for each row, so the input computes it.
    fn several(&mut self, values: &ast::Expr, input: Option<&mut Plan>) -> Result<Vec<Option<Expr>>> {
        match (values, input) {
            (ast::Expr::Row { fields, .. }, _) => self.row_fields(fields, Self::unless_default),
            (ast::Expr::Subquery(query), Some(input)) => {
                let record = self.row_subquery(query)?;
                let column = self.columns.add("row", record.ty)?;
                *input = input.take().computing(vec![(column, record)]);
                Ok(fields_of(&self.columns.expr(column))?.into_iter().map(|(_, field)| Some(field)).collect())
            }
            (ast::Expr::Subquery(query), None) => match self.row_subquery(query)? {
                record if record.is_volatile() => {
                    Err(Error::unsupported("several columns from a volatile subquery in this place"))
                }
                record => Ok(fields_of(&record)?.into_iter().map(|(_, field)| Some(field)).collect()),
            },
            _ => bail!(FEATURE_NOT_SUPPORTED, "source for a multiple-column UPDATE item must be a sub-SELECT or ROW()"),
        }
    }

    /// `whole`, with the part that the steps lead to replaced.
    pub(super) fn with_part(&mut self, name: &str, whole: Expr, steps: &[Step], part: Expr) -> Result<Expr> {
        let ty = whole.ty;
        let (subscripts, rest) =
            steps.split_at(steps.iter().take_while(|step| matches!(step, Step::Index(_) | Step::Slice(..))).count());
        match (subscripts, rest) {
            ([], []) => self.coercer.assigned(part, name, ty),
            ([], [Step::Field(field, _), rest @ ..]) if ty.fields().is_some() && !ty.is_array => {
                let (whole, lets) = self.build().repeatable(whole)?;
                let mut fields = fields_of(&whole)?;
                let Some((_, old)) = fields.iter_mut().find(|(known, _)| known == field) else {
                    bail!(
                        UNDEFINED_COLUMN,
                        "cannot assign to field \"{field}\" of column \"{name}\" because there is no such column in data type {ty}"
                    );
                };
                *old = self.nested(|binder| binder.with_part(field, old.take(), rest, part))?;
                Ok(lets.around(typed_row(fields, ty)))
            }
            ([], _) => {
                bail!(DATATYPE_MISMATCH, "cannot assign to a field of column \"{name}\": type {ty} is not composite")
            }
            ([Step::Index(key)], []) if ty == Type::HSTORE => {
                let pair = vec![
                    self.argument_of("a subscript", key, Type::TEXT)?,
                    self.coercer.assigned(part, name, Type::TEXT)?,
                ];
                let (whole, pair) = (
                    self.build().call("coalesce", vec![whole, Expr::constant("", Type::UNKNOWN)])?,
                    self.build().call("hstore_of", pair)?,
                );
                self.build().operator(Some(whole), "||", pair)
            }
            ([Step::Index(index)], []) if ty == Type::POINT => {
                let (index, part) = (
                    self.argument_of("a subscript", index, Type::INT4)?,
                    self.coercer.assigned(part, name, Type::FLOAT8)?,
                );
                self.build().call("point_assign", vec![whole, index, part])
            }
            (_, []) if ty == Type::JSONB => {
                let (path, starts_with_index) = self.jsonb_path(steps)?;
                let part = self.coercer.assigned(part, name, Type::JSONB)?;
                self.build().call("jsonb_assign", vec![whole, path, part, Expr::boolean(starts_with_index)])
            }
            (_, []) if ty.is_array && subscripts.iter().any(|step| matches!(step, Step::Slice(..))) => {
                let ([lower, upper], part) = (self.slice_bounds(subscripts)?, self.coercer.assigned(part, name, ty)?);
                self.build().call("array_assign_slice", vec![whole, lower, upper, part])
            }
            _ => {
                let Some(element) = ty.element().filter(|_| ty.is_array) else {
                    bail!(DATATYPE_MISMATCH, "cannot subscript type {ty} because it does not support subscripting");
                };
                let subscript = |step: &Step| match step {
                    Step::Index(index) => self.argument_of("a subscript", index, Type::INT4),
                    _ => Err(Error::unsupported("assigning to a field of an array's slice")),
                };
                let subscripts: Vec<Expr> = subscripts.iter().map(subscript).collect::<Result<_>>()?;
                let (whole, lets) = self.build().repeatable(whole)?;
                let old = Expr::new(Op::Subscript, [vec![whole.clone()], subscripts.clone()].concat(), element);
                let part = self.nested(|binder| binder.with_part(name, old, rest, part))?;
                let subscripts = Expr::new(Op::Array, subscripts, Type::INT4.array());
                Ok(lets.around(self.build().call("array_assign", vec![whole, subscripts, part])?))
            }
        }
    }

    pub(super) fn supplied(&mut self, table: &Arc<Table>, position: usize, value: Expr) -> Result<Expr> {
        let column = &table.columns[position];
        let reason = match column.default {
            Some(ColumnDefault::Generated(_)) => "a generated column",
            Some(ColumnDefault::Identity { always: true, .. }) if !self.overrides_identity => {
                "an identity column defined as GENERATED ALWAYS"
            }
            _ => return self.coercer.assigned(value, &column.name, column.ty),
        };
        let error = error!(GENERATED_ALWAYS, "cannot write a non-DEFAULT value into column \"{}\"", column.name);
        Err(error.with_detail(format!("Column \"{}\" is {reason}.", column.name)))
    }
}

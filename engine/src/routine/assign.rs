//! Giving values to variables and to their parts, and making a value fit a function's result.

use minuet_planner::bind::{Goal, ValueType};
use minuet_planner::syntax::ast::Step;
use minuet_planner::syntax::plpgsql::{Slot, SqlId, Target};
use minuet_types::{Error, Result, Type, Value, bail, error};
use std::sync::Arc;

use super::compiled::Conversion;
use super::frame::Frame;
use super::rows::Columns;
use super::simple::SimpleScope;
use crate::settings::ExtraCheck;

/// A record variable can hold any number of types in turn.
const MAX_KEPT_CONVERSIONS: usize = 256;

pub(super) fn is_row(ty: Type) -> bool {
    ty.is_record() && !ty.is_array
}

/// For a record of unknown fields, a row type that has those of the value.
fn concrete(value: &Value, ty: Type) -> Result<Type> {
    let (Value::Record(fields), Type::RECORD) = (value, ty) else { return Ok(ty) };
    let known = |ty: Type| if ty == Type::UNKNOWN { Type::TEXT } else { ty };
    Type::row((1..).zip(fields.iter()).map(|(number, (ty, _))| (format!("f{number}"), known(*ty))).collect())
}

impl Frame<'_> {
    /// As an assignment does it: by a cast if there is one, and else through the value's text.
    pub fn convert(&mut self, value: Value, from: Type, to: &ValueType) -> Result<Value> {
        if to.domain.is_none() && (from == to.ty || to.is_dynamic() || value.is_null()) {
            return Ok(value);
        }
        let (from, key) = (concrete(&value, from)?, (to.ty, to.domain.as_ref().map(|(_, domain)| *domain)));
        let Frame { context, activation, .. } = *self;
        let known = self.compiled.conversions.iter().position(|known| known.from == from && known.to == key);
        if known.is_none() {
            let (rule, dependencies) = activation.attempt(context, |context| {
                Ok((context.binder("").assignment_cast(from, to)?, context.names.take_dependencies()))
            })?;
            self.compiled.rely_on(&dependencies, true);
            self.compiled.conversions.truncate(MAX_KEPT_CONVERSIONS - 1);
            self.compiled.conversions.push(Conversion { from, to: key, rule });
        }
        let rule = &self.compiled.conversions[known.unwrap_or(self.compiled.conversions.len() - 1)].rule;
        let mut values = vec![Value::Null; rule.slots];
        values[0] = value;
        rule.exprs[0].eval(&mut SimpleScope { values: &mut values, env: &self.compiled.env, context, activation })
    }

    /// Gives the whole variable a value of any type.
    pub fn store(&mut self, slot: Slot, value: Value, ty: Type) -> Result<()> {
        let declared = &self.declared[slot];
        let value = if !declared.is_dynamic() {
            self.convert(value, ty, declared)?
        } else if declared.ty != Type::RECORD || is_row(ty) {
            self.types[slot] = concrete(&value, ty)?;
            value
        } else if value.is_null() {
            value
        } else {
            bail!(DATATYPE_MISMATCH, "cannot assign non-composite value to a record variable");
        };
        self.put(slot, value)
    }

    /// For a value that has the variable's type.
    #[inline]
    fn put(&mut self, slot: Slot, value: Value) -> Result<()> {
        let variable = &self.program.variables[slot];
        if variable.not_null && value.is_null() {
            bail!(
                NULL_VALUE_NOT_ALLOWED,
                "null value cannot be assigned to variable \"{}\" declared NOT NULL",
                variable.name
            );
        }
        self.values[slot] = value;
        Ok(())
    }

    #[inline]
    pub fn store_expression(&mut self, slot: Slot, id: SqlId) -> Result<()> {
        let declared = &self.declared[slot];
        let (value, ty) = self.evaluate(id, Goal::Typed(declared))?;
        if ty == declared.ty && !declared.is_dynamic() { self.put(slot, value) } else { self.store(slot, value, ty) }
    }

    #[inline]
    pub fn assign_expression(&mut self, target: &Target, id: SqlId) -> Result<()> {
        // The expression has been given the variable's type, and a domain's would not be unboxed.
        if target.steps.is_empty()
            && let Some(new) = self.evaluate_unboxed(id)
            && let Value::Int(old) = &mut self.values[target.slot]
        {
            *old = new;
            return Ok(());
        }
        self.assign_boxed(target, id)
    }

    fn assign_boxed(&mut self, target: &Target, id: SqlId) -> Result<()> {
        let (slot, declared) = (target.slot, &self.declared[target.slot]);
        if declared.ty.is_array && self.change_array_in_place(slot, id)? {
            return Ok(());
        }
        let Some(first) = target.steps.first() else { return self.store_expression(slot, id) };
        let (value, ty) = self.evaluate(id, Goal::Part(target, declared))?;
        match first {
            Step::Field(..) => self.assign_field(slot, &target.steps[..1], value, ty),
            _ => self.put(slot, value),
        }
    }

    /// For a target whose steps are all fields.
    pub fn assign(&mut self, target: &Target, value: Value, ty: Type) -> Result<()> {
        if target.steps.is_empty() {
            self.store(target.slot, value, ty)
        } else {
            self.assign_field(target.slot, &target.steps, value, ty)
        }
    }

    fn assign_field(&mut self, slot: Slot, steps: &[Step], value: Value, ty: Type) -> Result<()> {
        let (name, row_type) = (&self.program.variables[slot].name, self.types[slot]);
        let row = self.with_field(name, &self.values[slot].clone(), row_type, steps, (value, ty))?;
        self.store(slot, row, row_type)
    }

    fn with_field(
        &mut self,
        variable: &str,
        row: &Value,
        row_type: Type,
        steps: &[Step],
        new: (Value, Type),
    ) -> Result<Value> {
        let [Step::Field(name, _), rest @ ..] = steps else { return self.convert(new.0, new.1, &row_type.into()) };
        let fields = match row_type.fields() {
            Some(fields) if is_row(row_type) => fields,
            _ if is_row(row_type) => {
                bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "record \"{variable}\" is not assigned yet")
            }
            _ => {
                bail!(DATATYPE_MISMATCH, "cannot assign to field \"{name}\" of type {row_type}, which is not composite")
            }
        };
        let Some(position) = fields.iter().position(|(known, _)| known == name) else {
            bail!(UNDEFINED_COLUMN, "record \"{variable}\" has no field \"{name}\"");
        };
        let old = |at: usize| {
            if let Value::Record(old) = row { old.get(at).map(|(_, value)| value.clone()).into() } else { Value::Null }
        };
        let mut new = Some(self.with_field(variable, &old(position), fields[position].1, rest, new)?);
        Ok(row_type.record((0..fields.len()).map(|at| new.take_if(|_| at == position).unwrap_or_else(|| old(at)))))
    }

    /// For a loop over rows: overwrites the fields of a record variable that holds the last one, unless that is shared.
    #[inline]
    pub fn refill_record(&mut self, targets: &[Target], row_type: Option<Type>, row: &[Value]) -> bool {
        if let [Target { slot, .. }] = targets
            && Some(self.types[*slot]) == row_type
            && let Value::Record(fields) = &mut self.values[*slot]
            && let Some(fields) = Arc::get_mut(fields).filter(|fields| fields.len() == row.len())
        {
            for ((_, field), value) in fields.iter_mut().zip(row) {
                match (field, value) {
                    (Value::Int(old), Value::Int(new)) => *old = *new,
                    (field, value) => *field = value.clone(),
                }
            }
            return true;
        }
        false
    }

    /// A lone record takes the whole row, and other targets a column each. Those that are left over become null.
    pub fn assign_row(
        &mut self,
        targets: &[Target],
        columns: &Columns,
        row: impl IntoIterator<Item = Value>,
    ) -> Result<()> {
        let width = match targets {
            [Target { slot, steps }] if steps.is_empty() && is_row(self.declared[*slot].ty) => {
                self.declared[*slot].ty.fields().map(<[_]>::len)
            }
            _ => Some(targets.len()),
        };
        if width.is_some_and(|width| width != columns.fields.len()) {
            let mismatch =
                || error!(DATATYPE_MISMATCH, "number of source and target fields in assignment does not match");
            self.context.extra_check(ExtraCheck::StrictMultiAssignment, mismatch)?;
        }
        let mut values = row.into_iter().chain(std::iter::repeat(Value::Null));
        if let [Target { slot, steps }] = targets
            && steps.is_empty()
            && is_row(self.declared[*slot].ty)
        {
            let row_type = columns.row_type()?;
            return self.store(*slot, row_type.record(values), row_type);
        }
        let types = columns.fields.iter().map(|field| field.ty).chain(std::iter::repeat(Type::UNKNOWN));
        targets
            .iter()
            .zip(types)
            .try_for_each(|(target, ty)| self.assign(target, values.next().unwrap_or_default(), ty))
    }

    /// For a function or a trigger that returns rows. Unlike an assignment, it takes only fields of the right types.
    pub fn as_result(&mut self, value: Value, ty: Type) -> Result<Value> {
        let result =
            self.activation.firing.map(|firing| firing.row_type).or(self.activation.call.map(|call| call.result));
        let given = match &value {
            Value::Null => return Ok(value),
            Value::Record(fields) if is_row(ty) => fields,
            _ => bail!(DATATYPE_MISMATCH, "cannot return non-composite value from function returning composite type"),
        };
        let Some((result, fields)) =
            result.filter(|result| *result != ty).and_then(|result| Some((result, result.fields()?)))
        else {
            return Ok(value);
        };
        // What `record_of_texts` makes takes the types that its reader asks for.
        if matches!(&given[..], [(only, _)] if *only == Type::UNKNOWN.array()) {
            return minuet_types::cast(
                value,
                Type::RECORD,
                result,
                minuet_types::Coercion::Assignment,
                &self.compiled.env,
            );
        }
        let types: Vec<_> = ty.fields().map_or_else(
            || given.iter().map(|field| field.0).collect(),
            |own| own.iter().map(|field| field.1).collect(),
        );
        let message = match self.activation.firing {
            Some(_) => "returned row structure does not match the structure of the triggering table",
            None => "returned record type does not match expected record type",
        };
        require_same_types(&types, fields.iter().map(|field| field.1), message)?;
        let values = given
            .iter()
            .zip(types)
            .zip(fields)
            .map(|(((_, value), from), (_, to))| self.convert(value.clone(), from, &(*to).into()));
        Ok(result.record(values.collect::<Result<Vec<_>>>()?))
    }
}

pub(super) fn require_same_types(
    given: &[Type],
    expected: impl ExactSizeIterator<Item = Type>,
    message: &str,
) -> Result<()> {
    let mismatch = |detail: String| -> Error { error!(DATATYPE_MISMATCH, "{message}").with_detail(detail) };
    if given.len() != expected.len() {
        let (given, expected) = (given.len(), expected.len());
        return Err(mismatch(format!(
            "Number of returned columns ({given}) does not match expected column count ({expected})."
        )));
    }
    for (number, (given, expected)) in (1..).zip(given.iter().zip(expected)) {
        let are_strings = given.category() == 'S' && expected.category() == 'S';
        let are_rows = is_row(*given) && is_row(expected);
        if !(given.is_same(expected) || are_strings || are_rows) {
            return Err(mismatch(format!(
                "Returned type {given} does not match expected type {expected} in column {number}."
            )));
        }
    }
    Ok(())
}

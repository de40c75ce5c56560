//! The variables of a routine's body, as its statements see them.
//!
//! A variable is a parameter of the statement, numbered by its slot. A record's type is known only once it has a value,
//! so a plan holds for as long as the variables that it [uses](Binder::used_variables) keep their types.

mod check;
mod declaration;
mod statement;
mod value;

use minuet_types::{Result, Type, bail, error};

pub use self::check::{ResultShape, result_shape};
pub use self::declaration::ValueType;
pub use self::value::Goal;
use super::Binder;
use super::columns::NamedColumns;
use super::whole_row::{field, fields_of};
use crate::syntax::ast;
use crate::syntax::plpgsql::{NameScope, Program, Slot, VariableConflict};
use crate::{Expr, Node, Op, Plan, TableFunction};

/// What the names in a statement of a routine's body may mean, besides columns and relations.
#[derive(Default)]
pub(super) struct Variables<'a> {
    body: Option<BodyScope<'a>>,
    transitions: Option<&'a TransitionTables>,
    values: &'a [Type],
    used: Vec<Slot>,
}

#[derive(Clone, Copy)]
pub struct BodyScope<'a> {
    pub program: &'a Program,
    pub names: NameScope,
    /// That of each variable's value.
    pub types: &'a [Type],
}

/// What a trigger calls the rows that its statement has changed.
#[derive(Clone, PartialEq)]
pub struct TransitionTables {
    pub old: Option<String>,
    pub new: Option<String>,
    pub row_type: Type,
}

impl<'a> Binder<'a> {
    pub fn with_variables(
        mut self,
        body: Option<BodyScope<'a>>,
        transitions: Option<&'a TransitionTables>,
    ) -> Binder<'a> {
        self.variables = Variables { body, transitions, ..Variables::default() };
        self
    }

    /// For a statement that EXECUTE has made: it has these parameters, and no others.
    pub fn with_values(mut self, types: &'a [Type]) -> Binder<'a> {
        self.variables.values = types;
        self
    }

    pub fn used_variables(&self) -> &[Slot] {
        &self.variables.used
    }

    /// Asked first for each name in an expression, and with `is_whole_row` for the name before `.*`.
    pub(super) fn variable(&mut self, path: &ast::Path, is_whole_row: bool) -> Result<Option<Expr>> {
        let Some(body) = self.variables.body else { return Ok(None) };
        let has_fields = |slot: Slot| is_row(body.types[slot]);
        let found = body.program.find(body.names, &path.parts, has_fields);
        let Some((slot, used)) = found.filter(|(slot, _)| !is_whole_row || has_fields(*slot)) else { return Ok(None) };
        let value = path.parts[used..].iter().try_fold(self.variable_at(slot), |row, name| {
            field_of_variable(&body.program.variables[slot].name, row, name)
        });
        let is_column = match is_whole_row {
            true => self.scopes.source(&path.parts).is_ok(),
            false => !self.scopes.column(&path.parts).is_err_and(|error| error.state.is_undefined_name()),
        };
        match body.program.options.conflict {
            _ if !is_column => value.map(Some),
            VariableConflict::UseVariable => Ok(value.ok()),
            VariableConflict::Error if value.is_ok() => {
                Err(error!(AMBIGUOUS_COLUMN, "column reference \"{}\" is ambiguous", path.parts.join("."))
                    .with_detail("It could refer to either a PL/pgSQL variable or a table column."))
            }
            _ => Ok(None),
        }
    }

    /// Asked first for each `$number`.
    pub(super) fn numbered_variable(&mut self, number: usize) -> Result<Option<Expr>> {
        let Some(body) = self.variables.body else {
            let given = number.checked_sub(1).and_then(|index| Some((index, *self.variables.values.get(index)?)));
            return Ok(given.map(|(index, ty)| Expr::new(Op::Parameter(index), Vec::new(), ty)));
        };
        Ok(body.program.find(body.names, &[format!("${number}")], |_| false).map(|(slot, _)| self.variable_at(slot)))
    }

    fn variable_at(&mut self, slot: Slot) -> Expr {
        if !self.variables.used.contains(&slot) {
            self.variables.used.push(slot);
        }
        Expr::new(Op::Parameter(slot), Vec::new(), self.variables.body.map_or(Type::UNKNOWN, |body| body.types[slot]))
    }

    /// Asked for each relation's name that has no qualifier and is no WITH query's.
    pub(super) fn transition_table(&mut self, name: &str) -> Result<Option<(Plan, NamedColumns)>> {
        let Some(tables) = self.variables.transitions else { return Ok(None) };
        let is_new = tables.new.as_deref() == Some(name);
        if !is_new && tables.old.as_deref() != Some(name) {
            return Ok(None);
        }
        let fields = tables.row_type.fields().unwrap_or_default().iter();
        let columns: Vec<_> = fields.map(|(name, ty)| self.columns.add(name, *ty)).collect::<Result<_>>()?;
        let (named, function) = (self.columns.named(&columns), TableFunction::Transition { is_new });
        Ok(Some((Plan::new(Node::TableFunction { function, args: Vec::new(), columns }, Vec::new()), named)))
    }
}

fn is_row(ty: Type) -> bool {
    ty.is_record() && !ty.is_array
}

fn field_of_variable(variable: &str, row: Expr, name: &str) -> Result<Expr> {
    if row.ty == Type::RECORD {
        return Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "record \"{variable}\" is not assigned yet")
            .with_detail("The tuple structure of a not-yet-assigned record is indeterminate."));
    } else if is_row(row.ty) && !fields_of(&row)?.iter().any(|(known, _)| known == name) {
        bail!(UNDEFINED_COLUMN, "record \"{variable}\" has no field \"{name}\"");
    }
    field(row, name)
}

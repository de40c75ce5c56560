//! The types of a body's variables.

use std::sync::Arc;

use minuet_catalog::{Catalog, DeclaredType, Found, Name, Oid, Relation};
use minuet_types::{Result, Type, error};

use crate::RoutineCall;
use crate::bind::Binder;
use crate::syntax::TypeName;
use crate::syntax::plpgsql::{Program, VariableType};

/// What a variable or a result can hold.
#[derive(Clone)]
pub struct ValueType {
    pub ty: Type,
    /// With a catalog that has it.
    pub domain: Option<(Arc<Catalog>, Oid)>,
}

impl From<Type> for ValueType {
    fn from(ty: Type) -> ValueType {
        ValueType { ty, domain: None }
    }
}

impl ValueType {
    pub fn result_of(call: &RoutineCall) -> ValueType {
        ValueType::declared(call, call.result, call.routine.result)
    }

    fn declared(call: &RoutineCall, ty: Type, declared: DeclaredType) -> ValueType {
        ValueType { ty, domain: declared.domain().map(|domain| (call.catalog.clone(), domain)) }
    }

    /// Whether it takes the type of each value that it is given.
    pub fn is_dynamic(&self) -> bool {
        self.ty == Type::RECORD || self.ty == Type::UNKNOWN
    }
}

impl Binder<'_> {
    /// By slot. There is no call for the body of DO.
    pub fn variable_types(&self, program: &Program, call: Option<&RoutineCall>) -> Result<Vec<ValueType>> {
        let mut types: Vec<ValueType> = Vec::with_capacity(program.variables.len());
        for variable in &program.variables {
            types.push(match (&variable.ty, call) {
                (VariableType::Parameter(at), Some(call)) => {
                    ValueType::declared(call, call.parameters[*at], call.routine.parameters[*at].ty)
                }
                (VariableType::Result, Some(call)) => ValueType::result_of(call),
                (VariableType::Parameter(_) | VariableType::Result, None) => Type::UNKNOWN.into(),
                (VariableType::Known(ty), _) => (*ty).into(),
                (VariableType::Named(name), _) => {
                    self.resolve_type(name).map(|(ty, domain)| ValueType { ty, domain })?
                }
                (VariableType::SameAs(slot), _) => types[*slot].clone(),
                (VariableType::OfColumn(relation, column), _) => self.column_type(relation, column)?,
                (VariableType::RowOf(relation), _) => self.row_type_named(relation)?.into(),
            });
        }
        Ok(types)
    }

    fn row_type_named(&self, name: &Name) -> Result<Type> {
        if let Some(Found::System(view)) = self.names.find(name, None)? {
            return Type::row(view.columns.iter().map(|(name, ty)| (name.to_string(), *ty)).collect());
        }
        match self.resolve_type(&TypeName::User { name: name.clone(), is_array: false, modifiers: Vec::new() }) {
            Ok((ty, _)) if ty.is_record() => Ok(ty),
            Err(error) if !error.state.is_undefined_name() => Err(error),
            _ => Err(name.undefined()),
        }
    }

    fn column_type(&self, relation: &Name, column: &str) -> Result<ValueType> {
        if let Some(Found::Stored(place, Relation::Table(table))) = self.names.find(relation, None)?
            && let Some(own) = table.position(column).map(|position| &table.columns[position])
        {
            return Ok(ValueType { ty: own.ty, domain: own.domain.map(|domain| (place.catalog, domain)) });
        }
        let field = self.row_type_named(relation)?.fields().unwrap_or_default().iter().find(|(name, _)| name == column);
        let missing = || error!(UNDEFINED_COLUMN, "column \"{column}\" of relation \"{relation}\" does not exist");
        field.map(|(_, ty)| (*ty).into()).ok_or_else(missing)
    }
}

//! Tables that have the columns of a composite type, and follow its changes.

use std::sync::Arc;

use minuet_catalog::{Column, Name, Object, Oid, Table};
use minuet_planner::syntax::{ColumnChange, HierarchyChange, TableChange};
use minuet_types::{Error, Result, bail};

use super::object::find_object;
use super::{Change, wrong_kind};

fn changes_shape(change: &TableChange) -> bool {
    matches!(
        change,
        TableChange::AddColumn { .. }
            | TableChange::DropColumn { .. }
            | TableChange::Column(_, ColumnChange::Rename(_) | ColumnChange::SetType { .. })
            | TableChange::Hierarchy(HierarchyChange::Inherit(_))
    )
}

impl Change<'_> {
    fn composite_type(&self, name: &Name) -> Result<Arc<Table>> {
        match find_object(self.context, "type", name)? {
            (version, _) if version != self.version() => {
                Err(Error::unsupported("a typed table that is temporary, or on another branch than its type,"))
            }
            (_, Object::Table(ty)) => self.editor.lock_table(ty.oid).map(|()| ty),
            _ => Err(wrong_kind(&name.name, "composite type")),
        }
    }

    /// For a new table.
    pub(super) fn take_columns_of_type(&self, table: &mut Table, name: &Name) -> Result<()> {
        let ty = self.composite_type(name)?;
        for (_, field) in ty.live_columns() {
            table.columns.push(Column { id: self.editor.new_oid()?, ..field.clone() });
        }
        table.of_type = Some(ty.oid);
        Ok(())
    }

    pub(super) fn set_row_type(&mut self, table: &Table, name: Option<&Name>) -> Result<()> {
        let shape = |table: &Table| {
            Vec::from_iter(table.live_columns().map(|(_, each)| (each.name.clone(), each.ty, each.domain)))
        };
        let of_type = match name.map(|name| self.composite_type(name)).transpose()? {
            None if table.of_type.is_none() => return Err(wrong_kind(&table.name, "typed table")),
            Some(_) if !table.inheritance.parents.is_empty() => bail!(WRONG_OBJECT_TYPE, "typed tables cannot inherit"),
            Some(ty) if shape(&ty) != shape(table) => {
                bail!(DATATYPE_MISMATCH, "table \"{}\" does not have the columns of type {}", table.name, ty.name)
            }
            ty => ty.map(|ty| ty.oid),
        };
        self.editor.put_table(Table { of_type, ..table.clone() }).map(drop)
    }

    /// Any change to a table or a composite type.
    pub(super) fn alter_with_typed_tables(&mut self, table: &Table, change: &TableChange, only: bool) -> Result<()> {
        let (change, cascades) =
            if let TableChange::Cascading(inner) = change { (&**inner, true) } else { (change, false) };
        let is_typed = |object: &&Object| matches!(object, Object::Table(other) if other.of_type == Some(table.oid));
        let typed: Vec<Oid> = self
            .catalog()
            .dependents(table.oid)
            .filter(is_typed)
            .map(Object::oid)
            .filter(|_| changes_shape(change))
            .collect();
        if table.of_type.is_some() && changes_shape(change) {
            bail!(WRONG_OBJECT_TYPE, "cannot change the columns of typed table \"{}\"", table.name);
        } else if !typed.is_empty() && !cascades {
            bail!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot alter type \"{}\" because it is the type of a typed table",
                table.name
            );
        }
        for oid in typed {
            self.catalog()
                .object(oid)
                .map_or(Ok(()), |typed| self.context.guard().require_owner(&self.version(), typed))?;
            self.alter_family(oid, change, false).and_then(|()| self.spread_row_type(oid))?;
        }
        self.alter_family(table.oid, change, only)
    }
}

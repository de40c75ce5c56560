//! Composite types, and keeping each use of a row type in step with its relation.

use std::sync::Arc;

use minuet_catalog::{Name, Object, Oid, Table};
use minuet_planner::syntax::{ColumnSpec, New};
use minuet_types::{Result, Type, bail, cast_is_identity};

use super::Change;
use super::user_type::for_new_type;
use crate::context::Context;

pub(super) fn create_composite<'a>(context: &'a Context<'a>, name: &Name, fields: &[ColumnSpec]) -> Result<()> {
    let (mut change, schema) = for_new_type(context, name)?;
    let new = New::named(name.clone());
    let mut table = Table { is_type: true, ..change.empty_table(schema, &new)? };
    fields.iter().try_for_each(|field| change.append_column(&mut table, field))?;
    change.add(Object::Table(Arc::new(table)))
}

/// Whether a stored value of the one is a value of the other as it is.
pub(crate) fn is_stored_alike(old: Type, new: Type) -> bool {
    match old.fields().zip(new.fields()) {
        Some((old, new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_stored_alike(old.1, new.1))
        }
        None => old.is_same(new) && cast_is_identity(old, new),
    }
}

pub(super) fn require_acyclic(table: &Table, ty: Type) -> Result<()> {
    if ty.relation() == Some(table.oid.0) {
        bail!(INVALID_TABLE_DEFINITION, "composite type {} cannot be made a member of itself", table.name);
    }
    ty.fields().unwrap_or_default().iter().try_for_each(|(_, field)| require_acyclic(table, *field))
}

impl Change<'_> {
    /// Gives the relation's present row type to whatever carries it, and rewrites the tables whose values it changes.
    pub(super) fn spread_row_type(&mut self, relation: Oid) -> Result<()> {
        let carries = |object: &&Object| object.types().iter().any(|ty| ty.relation() == Some(relation.0));
        let carriers: Vec<Oid> = self.catalog().dependents(relation).filter(carries).map(Object::oid).collect();
        for oid in carriers {
            let catalog = self.catalog().clone();
            let (Some(old), Some(row)) = (catalog.object(oid), catalog.row_type(relation)?) else { continue };
            match (old, old.with_row_type(row.ty)) {
                (old, new) if *old == new => continue,
                (Object::Table(old), Object::Table(new)) if !old.is_type => self.convert_records(old, &new)?,
                (_, new) => self.editor.put(new)?,
            }
            self.spread_row_type(oid)?;
        }
        Ok(())
    }

    fn convert_records(&mut self, old: &Table, new: &Table) -> Result<()> {
        self.editor.lock_table(old.oid)?;
        let mut before = old.clone();
        for (position, column) in
            new.live_columns().filter(|(at, column)| !is_stored_alike(old.columns[*at].ty, column.ty))
        {
            let conversion = self.binder().conversion(self.catalog(), &before, position, column.ty, None)?;
            let mut after = before.clone();
            (after.columns[position].ty, after.columns[position].backfill) =
                (column.ty, self.converted_backfill(&before, position, &conversion));
            self.rewrite(&before, after, Some((position, &conversion, 0)))?;
            before = self.table(old.oid)?;
        }
        let mut table = Object::Table(Arc::new(before));
        table
            .types_mut()
            .into_iter()
            .zip(Object::Table(Arc::new(new.clone())).types_mut())
            .for_each(|(own, new)| *own = *new);
        self.editor.put(table)
    }
}

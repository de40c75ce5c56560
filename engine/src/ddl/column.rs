//! Adding, dropping and retyping columns.

use std::sync::Arc;

use minuet_catalog::{Column, ColumnDefault, Table};
use minuet_planner::RowExprs;
use minuet_planner::limits::MAX_TABLE_COLUMNS;
use minuet_planner::syntax::{ColumnSpec, DefaultSpec, SequenceSpec};
use minuet_types::{Base, Error, Result, Type, Value, bail, error, stored};

use super::Change;
use super::remove::Doomed;

impl Change<'_> {
    pub(super) fn append_column(&mut self, table: &mut Table, spec: &ColumnSpec) -> Result<()> {
        let (name, position) = (&spec.name, table.columns.len());
        if table.position(name).is_some() {
            bail!(DUPLICATE_COLUMN, "column \"{name}\" of relation \"{}\" already exists", table.name);
        }
        if position >= MAX_TABLE_COLUMNS {
            bail!(TOO_MANY_COLUMNS, "tables can have at most {MAX_TABLE_COLUMNS} columns");
        }
        require_storable(name, spec.ty)?;
        table.columns.push(Column {
            id: self.editor.new_oid()?,
            name: name.clone(),
            ty: spec.ty,
            not_null: spec.not_null,
            default: None,
            backfill: None,
            dropped: false,
        });
        let mut sequence = |options: &SequenceSpec| {
            let options = SequenceSpec { ty: Some(spec.ty), ..options.clone() };
            self.create_sequence(
                table.schema,
                self.default_name(table, &[position], "seq"),
                &options,
                Some((table.oid, position)),
            )
        };
        table.columns[position].default = match &spec.default {
            None => None,
            Some(DefaultSpec::Expression(sql)) => Some(ColumnDefault::Expression(sql.clone())),
            Some(DefaultSpec::Serial) => Some(ColumnDefault::Sequence(sequence(&SequenceSpec::default())?)),
            Some(DefaultSpec::Identity { always, options }) => {
                Some(ColumnDefault::Identity { sequence: sequence(options)?, always: *always })
            }
        };
        Ok(())
    }

    /// No row is rewritten, unless each needs a value of its own.
    pub(super) fn add_column(&mut self, old: &Table, spec: &ColumnSpec) -> Result<()> {
        let (mut table, position) = (old.clone(), old.columns.len());
        self.append_column(&mut table, spec)?;
        let defaults = self.context.binder("").defaults(self.catalog(), &table)?;
        if defaults.exprs[position].is_volatile() {
            return self.rewrite(old, table, Some((position, &defaults, position)));
        }
        match self.rows().executor.eval_on_row(&defaults, position, &[])? {
            Value::Null if spec.not_null => self.rows().verify_not_null(&table)?,
            Value::Null => {}
            value => stored::encode(&value, table.columns[position].backfill.insert(Vec::new())),
        }
        self.editor.put_table(table).map(drop)
    }

    pub(super) fn drop_column(&mut self, table: &Table, position: usize, cascade: bool) -> Result<()> {
        let mut doomed = Doomed::default();
        doomed.objects.extend(
            self.catalog()
                .sequences()
                .filter(|sequence| sequence.owner == Some((table.oid, position)))
                .map(|sequence| sequence.oid),
        );
        doomed.parts.extend(
            table
                .indexes
                .iter()
                .filter(|index| index.columns().any(|column| column == position))
                .map(|index| index.oid),
        );
        doomed.parts.extend(table.foreign_keys.iter().filter(|key| key.columns.contains(&position)).map(|key| key.oid));
        doomed
            .parts
            .extend(table.checks.iter().filter(|check| check.columns.contains(&position)).map(|check| check.oid));
        doomed.column = Some((table.oid, position));
        self.remove(doomed, &format!("column {} of table {}", table.columns[position].name, table.name), cascade)?;
        let mut table = self.table(table.oid)?;
        let column = &mut table.columns[position];
        (column.dropped, column.not_null, column.default, column.backfill) = (true, false, None, None);
        self.editor.put_table(table).map(drop)
    }

    pub(super) fn set_type(&mut self, old: &Table, position: usize, ty: Type, using: Option<&str>) -> Result<()> {
        require_storable(&old.columns[position].name, ty)?;
        if let Some(view) = self.catalog().views().find(|view| super::remove::uses_column(view, old.oid, position)) {
            let error = error!(FEATURE_NOT_SUPPORTED, "cannot alter type of a column used by a view or rule");
            return Err(
                error.with_detail(format!("view {} depends on column \"{}\"", view.name, old.columns[position].name))
            );
        }
        let conversion = self.context.binder("").conversion(old, position, ty, using)?;
        let mut table = old.clone();
        (table.columns[position].ty, table.columns[position].backfill) = (ty, None);
        table.indexes.iter().try_for_each(|index| super::constraint::require_indexable(&table, index.columns()))?;
        self.context.binder("").defaults(self.catalog(), &table)?;
        self.rewrite(old, table, Some((position, &conversion, 0)))?;
        let table = self.table(old.oid)?;
        table
            .checks
            .iter()
            .filter(|check| check.columns.contains(&position))
            .try_for_each(|check| self.verify_check(&table, check))?;
        let own = table.foreign_keys.iter().filter(|key| key.columns.contains(&position)).map(|key| (&table, key));
        let others = self.catalog().references_to(table.oid).filter(|(_, key)| key.parent_columns.contains(&position));
        own.chain(others.map(|(child, key)| (&**child, key)))
            .try_for_each(|(child, key)| self.verify_foreign_key(child, key))
    }

    /// Moves the rows to new storage, in the shape of `new`.
    pub(super) fn rewrite(
        &mut self,
        old: &Table,
        mut new: Table,
        change: Option<(usize, &RowExprs, usize)>,
    ) -> Result<()> {
        new.storage = self.new_storage()?;
        for index in &mut new.indexes {
            let storage =
                if index.role == minuet_catalog::IndexRole::PrimaryKey { new.storage } else { self.new_storage()? };
            Arc::make_mut(index).storage = storage;
        }
        self.rows().rewrite(old, &new, change)?;
        self.free_table(old)?;
        self.editor.put_table(new).map(drop)
    }
}

fn require_storable(name: &str, ty: Type) -> Result<()> {
    match ty.base {
        Base::Unknown | Base::Void | Base::Record | Base::Row(_) => {
            bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" has pseudo-type {ty}")
        }
        _ if ty.is_array && ty.oid() == 0 => Err(Error::unsupported(format_args!("type {ty}"))),
        _ => Ok(()),
    }
}

//! ALTER TABLE, and renaming.

use std::sync::Arc;

use minuet_catalog::{ColumnDefault, Object, Oid, Relation, Sequence, Table, View};
use minuet_planner::syntax::{self, TableChange};
use minuet_types::{Result, SqlState, bail, error};

use super::remove::Doomed;
use super::{Change, position_of, wrong_kind};

impl Change<'_> {
    pub(super) fn alter(&mut self, table: Oid, change: &TableChange) -> Result<()> {
        let (mut table, context) = (self.table(table)?, self.context);
        match change {
            TableChange::AddColumn { column, constraints, if_not_exists } => match self.add_column(&table, column) {
                Ok(()) => constraints.iter().try_for_each(|constraint| self.add_constraint(table.oid, constraint)),
                failed => context.excuse(failed, if_not_exists.then_some(SqlState::DUPLICATE_COLUMN)),
            },
            TableChange::DropColumn { name, if_exists, cascade } => {
                let dropped =
                    position_of(&table, name).and_then(|position| self.drop_column(&table, position, *cascade));
                context.excuse(dropped, if_exists.then_some(SqlState::UNDEFINED_COLUMN))
            }
            TableChange::SetType { column, ty, using } => {
                self.set_type(&table, position_of(&table, column)?, *ty, using.as_deref())
            }
            TableChange::AddConstraint(constraint) => self.add_constraint(table.oid, constraint),
            TableChange::DropConstraint { name, if_exists, cascade } => context
                .excuse(self.drop_constraint(&table, name, *cascade), if_exists.then_some(SqlState::UNDEFINED_OBJECT)),
            TableChange::RenameColumn { name, to } => {
                let position = position_of(&table, name)?;
                if table.position(to).is_some() {
                    bail!(DUPLICATE_COLUMN, "column \"{to}\" of relation \"{}\" already exists", table.name);
                }
                table.columns[position].name.clone_from(to);
                table.checks.iter_mut().try_for_each(|check| {
                    syntax::rename_columns(&mut check.expression, |old| if old == *name { to.clone() } else { old })
                })?;
                self.editor.put_table(table).map(drop)
            }
            TableChange::SetDefault { column, default } => {
                let position = position_of(&table, column)?;
                require_plain(&table, position)?;
                table.columns[position].default = default.clone().map(ColumnDefault::Expression);
                context.binder("").defaults(self.catalog(), &table)?;
                self.editor.put_table(table).map(drop)
            }
            TableChange::SetNotNull { column, not_null } => {
                let position = position_of(&table, column)?;
                table.columns[position].not_null = *not_null;
                if *not_null {
                    self.rows().verify_not_null(&table)?;
                } else if table.primary_key().is_some_and(|key| key.columns().any(|key| key == position)) {
                    bail!(INVALID_TABLE_DEFINITION, "column \"{column}\" is in a primary key");
                } else {
                    require_plain(&table, position)?;
                }
                self.editor.put_table(table).map(drop)
            }
        }
    }

    fn drop_constraint(&mut self, table: &Table, name: &str, cascade: bool) -> Result<()> {
        let indexes = table.indexes.iter().filter(|index| index.is_constraint()).map(|index| (&index.name, index.oid));
        let mut all = indexes
            .chain(table.foreign_keys.iter().map(|key| (&key.name, key.oid)))
            .chain(table.checks.iter().map(|check| (&check.name, check.oid)));
        let missing =
            || error!(UNDEFINED_OBJECT, "constraint \"{name}\" of relation \"{}\" does not exist", table.name);
        let (_, oid) = all.find(|(candidate, _)| *candidate == name).ok_or_else(missing)?;
        self.remove(
            Doomed { parts: vec![oid], ..Doomed::default() },
            &format!("constraint {name} on table {}", table.name),
            cascade,
        )
    }

    pub(super) fn rename(&mut self, kind: &str, relation: Relation, to: &str) -> Result<()> {
        if kind != "table" && kind != relation.kind() {
            return Err(wrong_kind(&relation, kind));
        }
        self.require_free(relation.schema(), to)?;
        let name = to.to_owned();
        self.editor.put(match relation {
            Relation::View(view) => Object::View(Arc::new(View { name, ..View::clone(&view) })),
            Relation::Sequence(sequence) => {
                if let Some((table, _)) = super::remove::defaults_calling(self.catalog(), &sequence).next() {
                    bail!(
                        FEATURE_NOT_SUPPORTED,
                        "cannot rename a sequence that a default of table \"{}\" names",
                        table.name
                    );
                }
                Object::Sequence(Arc::new(Sequence { name, ..Sequence::clone(&sequence) }))
            }
            Relation::Table(table) => {
                let mut table = Table { name, ..Table::clone(&table) };
                // Stored checks must not depend on the table's name.
                table
                    .checks
                    .iter_mut()
                    .try_for_each(|check| syntax::rename_columns(&mut check.expression, |name| name))?;
                Object::Table(Arc::new(table))
            }
            Relation::Index(table, index) => {
                let mut table = Table::clone(&table);
                table
                    .indexes
                    .iter_mut()
                    .filter(|each| each.oid == index.oid)
                    .for_each(|index| Arc::make_mut(index).name.clone_from(&name));
                Object::Table(Arc::new(table))
            }
        })
    }
}

fn require_plain(table: &Table, position: usize) -> Result<()> {
    let column = &table.columns[position];
    if matches!(column.default, Some(ColumnDefault::Identity { .. })) {
        bail!(SYNTAX_ERROR, "column \"{}\" of relation \"{}\" is an identity column", column.name, table.name);
    }
    Ok(())
}

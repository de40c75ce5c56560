//! ALTER TABLE.

use minuet_catalog::{ColumnDefault, Oid, Table};
use minuet_planner::RowRules;
use minuet_planner::bind::Definition;
use minuet_planner::syntax::{ColumnChange, HierarchyChange, TableChange};
use minuet_types::{Error, Result, SqlState, bail, error};

use super::remove::Doomed;
use super::{Change, position_of};

impl Change<'_> {
    pub(super) fn alter_table(&mut self, table: Oid, change: &TableChange) -> Result<()> {
        self.editor.lock_table(table)?;
        let (mut table, context) = (self.table(table)?, self.context);
        match change {
            TableChange::AddColumn { column, constraints, if_not_exists } => match self.add_column(&table, column) {
                Ok(()) => constraints.iter().try_for_each(|constraint| self.add_constraint(table.oid, constraint)),
                failed => context.excuse(failed, if_not_exists.then_some(SqlState::DUPLICATE_COLUMN)),
            },
            TableChange::DropColumn { name, if_exists, cascade } => {
                let dropped = position_of(&table, name).and_then(|position| {
                    let doomed = Doomed { columns: vec![(table.oid, position)], ..Doomed::default() };
                    self.remove(doomed, &format!("column {name} of table {}", table.name), *cascade)
                });
                context.excuse(dropped, if_exists.then_some(SqlState::UNDEFINED_COLUMN))
            }
            TableChange::Column(name, change) => {
                position_of(&table, name).and_then(|position| self.alter_column(table, position, change))
            }
            TableChange::AddConstraint(constraint) => self.add_constraint(table.oid, constraint),
            TableChange::DropConstraint { name, if_exists, cascade } => {
                let dropped = constraint_of(&table, name).and_then(|oid| {
                    let doomed = Doomed { parts: vec![oid], ..Doomed::default() };
                    self.remove(doomed, &format!("constraint {name} on table {}", table.name), *cascade)
                });
                context.excuse(dropped, if_exists.then_some(SqlState::UNDEFINED_OBJECT))
            }
            TableChange::RenameConstraint { name, to } => self.rename_constraint(table, name, to),
            TableChange::ValidateConstraint(name) => self.validate_constraint(table, name),
            TableChange::DeferConstraint(name, deferral) => {
                let oid = constraint_of(&table, name)?;
                let Some(key) = table.foreign_keys.iter_mut().find(|key| key.oid == oid) else {
                    bail!(
                        WRONG_OBJECT_TYPE,
                        "constraint \"{name}\" of relation \"{}\" is not a foreign key constraint",
                        table.name
                    );
                };
                key.deferral = *deferral;
                self.editor.put_table(table).map(drop)
            }
            TableChange::SetPersistence(_) if self.is_temporary() => {
                bail!(
                    INVALID_TABLE_DEFINITION,
                    "cannot change logged status of table \"{}\" because it is temporary",
                    table.name
                )
            }
            TableChange::SetPersistence(persistence) => {
                self.editor.put_table(Table { persistence: *persistence, ..table }).map(drop)
            }
            TableChange::Hierarchy(HierarchyChange::Attach(name, bound)) => self.attach(&table, name, bound),
            TableChange::Hierarchy(HierarchyChange::Detach(name)) => self.detach(&table, name),
            TableChange::Hierarchy(HierarchyChange::Inherit(name)) => self.inherit(table, name),
            TableChange::Hierarchy(HierarchyChange::Disinherit(name)) => self.disinherit(table, name),
            TableChange::SetOwner(_)
            | TableChange::Trigger(_)
            | TableChange::Rule(_)
            | TableChange::Tune(_)
            | TableChange::SetRowType(_)
            | TableChange::Cascading(_)
            | TableChange::Policy(_)
            | TableChange::ViewOptions(_) => Err(Error::internal("the change is not one of tables alone")),
            TableChange::Nothing => Ok(()),
        }
    }

    pub(super) fn alter_column(&mut self, mut table: Table, position: usize, change: &ColumnChange) -> Result<()> {
        let (name, context) = (table.columns[position].name.clone(), self.context);
        let absent = |if_exists: &bool| if_exists.then_some(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE);
        match change {
            ColumnChange::Rename(to) if table.position(to).is_some() => {
                bail!(DUPLICATE_COLUMN, "column \"{to}\" of relation \"{}\" already exists", table.name);
            }
            ColumnChange::Rename(to) => table.columns[position].name.clone_from(to),
            ColumnChange::SetDefault(default) => {
                require_plain(&table, position)?;
                table.columns[position].default =
                    default.as_ref().map(|sql| self.default_from(sql, &table.columns[position])).transpose()?;
                self.verify_expressions(&table)?;
            }
            ColumnChange::SetNotNull(not_null) => {
                table.columns[position].not_null = *not_null;
                if *not_null {
                    self.rows().verify_columns(&table, RowRules::default())?;
                } else if table.indexes.iter().any(|key| key.is_primary() && key.columns().any(|key| key == position)) {
                    bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is in a primary key");
                } else if table.columns[position].generation().is_none() {
                    require_plain(&table, position)?;
                }
            }
            ColumnChange::SetType { ty, using } => return self.set_type(&table, position, ty, using.as_deref()),
            ColumnChange::AddIdentity { always, options } => {
                return self.add_identity(table, position, *always, options);
            }
            ColumnChange::SetIdentity { always, options } => {
                return self.set_identity(table, position, *always, options);
            }
            ColumnChange::DropIdentity { if_exists } => {
                return context.excuse(self.drop_identity(table, position), absent(if_exists));
            }
            ColumnChange::DropExpression { if_exists } if table.columns[position].generation().is_none() => {
                let error = error!(
                    OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "column \"{name}\" of relation \"{}\" is not a stored generated column", table.name
                );
                return context.excuse(Err(error), absent(if_exists));
            }
            ColumnChange::DropExpression { .. } => table.columns[position].default = None,
            ColumnChange::SetMask(Some(_)) if table.columns[position].generation().is_some() => {
                return Err(error!(INVALID_TABLE_DEFINITION, "column \"{name}\" is a generated column")
                    .with_hint("Mask the columns that it is computed from."));
            }
            ColumnChange::SetMask(sql) => {
                let mask = sql.as_ref().map(|sql| self.store(sql, Definition::Mask(&table, position))).transpose()?;
                mask.iter()
                    .try_for_each(|mask| self.binder().mask(self.catalog(), &table, position, mask).map(drop))?;
                table.columns[position].mask = mask;
            }
            ColumnChange::SetMergeRule(rule) => {
                let is_key = table.primary_key().is_some_and(|key| key.columns().any(|key| key == position));
                let column = &mut table.columns[position];
                if rule.is_some() && (is_key || column.generation().is_some()) {
                    bail!(INVALID_TABLE_DEFINITION, "a merge never chooses the value of column \"{name}\"");
                } else if let Some(rule) = rule.filter(|rule| !rule.suits(column.ty)) {
                    bail!(DATATYPE_MISMATCH, "merge rule {} does not suit type {}", rule.name(), column.ty);
                }
                column.merge_rule = *rule;
            }
        }
        self.editor.put_table(table).map(drop)
    }

    fn rename_constraint(&mut self, mut table: Table, name: &str, to: &str) -> Result<()> {
        let oid = constraint_of(&table, name)?;
        super::constraint::require_free_constraint(&table, to)?;
        if table.indexes.iter().any(|index| index.oid == oid) {
            return self.rename_index(&table, oid, to);
        }
        let keys = table.foreign_keys.iter_mut().map(|key| &mut key.name);
        keys.chain(table.checks.iter_mut().map(|check| &mut check.name))
            .filter(|own| *own == name)
            .for_each(|own| to.clone_into(own));
        table.checks.sort_by(|left, right| left.name.cmp(&right.name));
        self.editor.put_table(table).map(drop)
    }

    fn validate_constraint(&mut self, old: Table, name: &str) -> Result<()> {
        let (oid, mut table) = (constraint_of(&old, name)?, old.clone());
        if let Some(key) = table.foreign_keys.iter_mut().find(|key| key.oid == oid) {
            key.is_unproven = false;
            self.verify_foreign_key(&old, key)?;
        } else if let Some(check) = table.checks.iter_mut().find(|check| check.oid == oid) {
            check.is_unproven = false;
            self.verify_check(&old, check)?;
        } else {
            bail!(
                WRONG_OBJECT_TYPE,
                "constraint \"{name}\" of relation \"{}\" is not a foreign key or check constraint",
                old.name
            );
        }
        self.editor.put_table(table).map(drop)
    }
}

fn constraint_of(table: &Table, name: &str) -> Result<Oid> {
    let missing = || error!(UNDEFINED_OBJECT, "constraint \"{name}\" of relation \"{}\" does not exist", table.name);
    table.constraint_named(name).ok_or_else(missing)
}

fn require_plain(table: &Table, position: usize) -> Result<()> {
    let column = &table.columns[position];
    let kind = match column.default {
        Some(ColumnDefault::Identity { .. }) => "an identity",
        Some(ColumnDefault::Generated(_)) => "a generated",
        _ => return Ok(()),
    };
    bail!(SYNTAX_ERROR, "column \"{}\" of relation \"{}\" is {kind} column", column.name, table.name)
}

//! ALTER TABLE on a table that has parents or descendants: what it may not do, and what it does to those below.

use std::sync::Arc;

use minuet_catalog::{Oid, Table};
use minuet_planner::syntax::{ColumnChange, Constraint, ConstraintKind, DefaultSpec, TableChange};
use minuet_types::{Result, bail, error};

use super::Change;
use super::inherit::require_same_type;

impl Change<'_> {
    pub(super) fn alter_family(&mut self, table: Oid, change: &TableChange, only: bool) -> Result<()> {
        self.editor.lock_table(table)?;
        let (before, old) = (self.catalog().clone(), self.table(table)?);
        let below = before.descendants_of(table);
        self.require_not_inherited(&old, change)?;
        if only && !below.is_empty() {
            require_fit_for_only(&old, change)?;
            self.keep_in_children(&old, change)?;
        }
        self.alter_table(table, change)?;
        if only || below.is_empty() {
            return Ok(());
        }
        let is_check = |name: &str| {
            old.checks.iter().any(|check| check.name == name && !old.inheritance.private.contains(&check.oid))
        };
        match change {
            TableChange::AddColumn { column, .. } if old.position(&column.name).is_none() => {
                if let Some(DefaultSpec::Identity { .. }) = column.default {
                    bail!(
                        INVALID_TABLE_DEFINITION,
                        "cannot recursively add identity column to table that has child tables"
                    );
                }
                below.iter().try_for_each(|each| self.add_inherited_column(each, table, &column.name))?;
            }
            TableChange::Column(
                _,
                ColumnChange::AddIdentity { .. } | ColumnChange::SetIdentity { .. } | ColumnChange::DropIdentity { .. },
            ) => {}
            TableChange::Column(name, how) => {
                for each in &below {
                    let is_foreign = |parent: &Arc<Table>| {
                        parent.position(name).is_some()
                            && parent.oid != table
                            && below.iter().all(|own| own.oid != parent.oid)
                    };
                    if matches!(how, ColumnChange::Rename(_) | ColumnChange::SetType { .. }) {
                        require_outside_key(each, name, how)?;
                        if before.parents_of(each).any(is_foreign) {
                            bail!(
                                INVALID_TABLE_DEFINITION,
                                "cannot alter inherited column \"{name}\" of relation \"{}\"",
                                each.name
                            );
                        }
                    }
                    self.alter_table(each.oid, change)?;
                }
            }
            TableChange::RenameConstraint { name, .. } | TableChange::ValidateConstraint(name) if is_check(name) => {
                below.iter().try_for_each(|each| self.alter_table(each.oid, change))?;
            }
            TableChange::DeferConstraint(name, deferral) => {
                for (each, part) in old.constraint_named(name).map_or_else(Vec::new, |key| before.parts_of(table, key))
                {
                    let mut each = self.editor.lock_table(each).and_then(|()| self.table(each))?;
                    each.foreign_keys.iter_mut().filter(|key| key.oid == part).for_each(|key| key.deferral = *deferral);
                    self.editor.put_table(each)?;
                }
            }
            _ => {}
        }
        self.pass_down(&old)?;
        below.iter().try_for_each(|each| self.spread_row_type(each.oid))
    }

    fn add_inherited_column(&mut self, child: &Table, parent: Oid, name: &str) -> Result<()> {
        self.editor.lock_table(child.oid)?;
        let (old, parent) = (self.table(child.oid)?, self.table(parent)?);
        let (column, mut table) = (&parent.columns[super::position_of(&parent, name)?], old.clone());
        let Some(own) = old.position(name).map(|at| &old.columns[at]) else {
            table.columns.push(self.inherited_column(&parent, column)?);
            return self.fill_new_column(&old, table);
        };
        require_same_type(own, column, &old.name)?;
        self.context.notice(error!(
            SUCCESSFUL_COMPLETION,
            "merging definition of column \"{name}\" for child \"{}\"", old.name
        ));
        table.inheritance.local.extend((self.catalog().column_inheritance(&old, name) <= 1).then_some(own.id));
        self.editor.put_table(table).map(drop)
    }

    /// What is dropped from a parent alone becomes its children's own.
    fn keep_in_children(&mut self, parent: &Table, change: &TableChange) -> Result<()> {
        for child in self.catalog().clone().children_of(parent.oid) {
            let kept = match change {
                TableChange::DropColumn { name, .. } => child.position(name).map(|at| child.columns[at].id),
                TableChange::DropConstraint { name, .. } => {
                    child.checks.iter().find(|check| check.name == *name).map(|check| check.oid)
                }
                _ => None,
            };
            if let Some(kept) = kept {
                let mut child = Table::clone(child);
                child.inheritance.local.insert(kept);
                self.editor.put_table(child)?;
            }
        }
        Ok(())
    }

    fn require_not_inherited(&self, table: &Table, change: &TableChange) -> Result<()> {
        let catalog = self.catalog();
        let is_linked =
            |name: &str| table.constraint_named(name).is_some_and(|part| table.inheritance.links.contains_key(&part));
        match change {
            TableChange::AddColumn { .. } if table.partition_of().is_some() => {
                bail!(WRONG_OBJECT_TYPE, "cannot add column to a partition")
            }
            TableChange::DropColumn { name, .. }
            | TableChange::Column(name, ColumnChange::Rename(_) | ColumnChange::SetType { .. })
                if catalog.column_inheritance(table, name) > 0 =>
            {
                bail!(INVALID_TABLE_DEFINITION, "cannot drop, rename or alter inherited column \"{name}\"")
            }
            TableChange::DropColumn { name, .. } => {
                let below = catalog.descendants_of(table.oid);
                below
                    .into_iter()
                    .map(|each| &**each)
                    .chain([table])
                    .try_for_each(|each| require_outside_key(each, name, &ColumnChange::SetNotNull(false)))
            }
            TableChange::Column(name, how @ ColumnChange::SetType { .. }) => require_outside_key(table, name, how),
            TableChange::Column(name, ColumnChange::SetNotNull(false))
                if catalog
                    .partition_ancestors(table)
                    .take(1)
                    .any(|parent| parent.position(name).is_some_and(|at| parent.columns[at].not_null)) =>
            {
                bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is marked NOT NULL in parent table")
            }
            TableChange::DropConstraint { name, .. } | TableChange::RenameConstraint { name, .. }
                if catalog.check_inheritance(table, name) > 0 =>
            {
                bail!(
                    INVALID_TABLE_DEFINITION,
                    "cannot drop or rename inherited constraint \"{name}\" of relation \"{}\"",
                    table.name
                )
            }
            TableChange::DropConstraint { name, .. } | TableChange::DeferConstraint(name, _) if is_linked(name) => {
                bail!(
                    INVALID_TABLE_DEFINITION,
                    "cannot drop or alter inherited constraint \"{name}\" of relation \"{}\"",
                    table.name
                )
            }
            _ => Ok(()),
        }
    }
}

/// A column of the partition key can only be renamed.
fn require_outside_key(table: &Table, name: &str, change: &ColumnChange) -> Result<()> {
    let is_read = |at: usize| table.partition_parts().iter().any(|(sql, _)| sql.reads_column(table.columns[at].id));
    if !matches!(change, ColumnChange::Rename(_)) && table.position(name).is_some_and(is_read) {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot drop or alter column \"{name}\" because it is part of the partition key of relation \"{}\"",
            table.name
        );
    }
    Ok(())
}

fn require_fit_for_only(table: &Table, change: &TableChange) -> Result<()> {
    let is_check = |name: &str| {
        table.checks.iter().any(|check| check.name == name && !table.inheritance.private.contains(&check.oid))
    };
    let must_recurse = match change {
        TableChange::AddColumn { .. }
        | TableChange::Column(_, ColumnChange::Rename(_) | ColumnChange::SetType { .. }) => true,
        TableChange::AddConstraint(Constraint { kind: ConstraintKind::Check { is_private, .. }, .. }) => !is_private,
        TableChange::RenameConstraint { name, .. } | TableChange::ValidateConstraint(name) => is_check(name),
        TableChange::AddConstraint(Constraint { kind: ConstraintKind::ForeignKey(_), .. })
        | TableChange::DropColumn { .. }
        | TableChange::DropConstraint { .. } => table.is_partitioned(),
        TableChange::Column(name, ColumnChange::SetNotNull(not_null)) => {
            table.is_partitioned() && table.position(name).is_some_and(|at| table.columns[at].not_null != *not_null)
        }
        _ => false,
    };
    if must_recurse {
        return Err(error!(
            INVALID_TABLE_DEFINITION,
            "this change to \"{}\" must be made in its child tables too", table.name
        )
        .with_hint("Do not specify the ONLY keyword."));
    }
    Ok(())
}

//! Constraints.

use std::sync::Arc;

use minuet_catalog::ReferentialAction::{Cascade, NoAction, Restrict};
use minuet_catalog::access::Privileges;
use minuet_catalog::{Check, Deferral, ForeignKey, Index, IndexRole, Oid, Table};
use minuet_planner::Expr;
use minuet_planner::bind::Definition;
use minuet_planner::syntax::{Constraint, ConstraintKind, ForeignKeySpec};
use minuet_types::{Error, Result, bail, can_cast, error};

use super::{Change, Need, for_table};

impl Change<'_> {
    pub(super) fn add_constraint(&mut self, table: Oid, constraint: &Constraint) -> Result<()> {
        let (mut table, name, is_unproven) = (self.table(table)?, constraint.name.as_deref(), constraint.is_unproven);
        if let ConstraintKind::Check { condition, is_private: false } = &constraint.kind
            && let Some(own) = table
                .checks
                .iter()
                .find(|own| Some(&*own.name) == name && self.catalog().check_inheritance(&table, &own.name) > 0)
            && !table.inheritance.local.contains(&own.oid)
            && self.is_same_check(&table, own, condition)?
        {
            self.context
                .notice(error!(SUCCESSFUL_COMPLETION, "merging constraint \"{}\" with inherited definition", own.name));
            table.inheritance.local.extend(table.partition_of().is_none().then_some(own.oid));
            return self.editor.put_table(table).map(drop);
        }
        name.iter().try_for_each(|name| require_free_constraint(&table, name))?;
        let role = |is_primary: bool, deferral| match (is_primary, deferral) {
            (true, Deferral::Never) => IndexRole::PrimaryKey,
            (false, Deferral::Never) => IndexRole::UniqueConstraint,
            _ => IndexRole::Deferrable { is_primary, deferral },
        };
        match &constraint.kind {
            ConstraintKind::Key { is_primary, spec, deferral } => {
                self.add_index(&table, name, role(*is_primary, *deferral), spec).map(drop)
            }
            ConstraintKind::Exclusion(..) if table.is_partitioned() => {
                bail!(FEATURE_NOT_SUPPORTED, "exclusion constraints are not supported on partitioned tables")
            }
            ConstraintKind::Exclusion(spec, deferral) => {
                self.add_index(&table, name, IndexRole::Exclusion(*deferral), spec).map(drop)
            }
            ConstraintKind::KeyUsingIndex { .. } if table.is_partitioned() => {
                Err(Error::unsupported("a key USING INDEX on a partitioned table"))
            }
            ConstraintKind::KeyUsingIndex { is_primary, index } => {
                self.promote(&table, index, name, role(*is_primary, Deferral::Never))
            }
            ConstraintKind::Check { is_private: true, .. } if table.is_partitioned() => bail!(
                INVALID_TABLE_DEFINITION,
                "cannot add NO INHERIT constraint to partitioned table \"{}\"",
                table.name
            ),
            ConstraintKind::Check { condition, is_private } => {
                self.add_check(table, name, condition, is_unproven, *is_private)
            }
            ConstraintKind::ForeignKey(_) if is_unproven && table.is_partitioned() => {
                bail!(WRONG_OBJECT_TYPE, "cannot add NOT VALID foreign key on partitioned table \"{}\"", table.name)
            }
            ConstraintKind::ForeignKey(spec) => {
                let key = ForeignKey { is_unproven, ..self.foreign_key(&table, name, spec)? };
                self.verify_foreign_key(&table, &key)?;
                table.foreign_keys.push(key);
                self.editor.put_table(table).map(drop)
            }
        }
    }

    pub(super) fn add_check(
        &mut self,
        mut table: Table,
        name: Option<&str>,
        sql: &str,
        is_unproven: bool,
        is_private: bool,
    ) -> Result<()> {
        let expression = self.store(sql, Definition::Check(&table))?;
        let columns = columns_read(&self.binder().checks(self.catalog(), &table, [&expression].into_iter())?.exprs);
        let named_for = table.column_names(columns.iter().copied().filter(|_| columns.len() == 1));
        let name = name.map_or_else(|| self.default_name(&table, &named_for, "check"), str::to_owned);
        require_free_constraint(&table, &name)?;
        let check = Check { oid: self.editor.new_oid()?, name, expression, columns, is_unproven };
        self.verify_check(&table, &check)?;
        table.inheritance.private.extend(is_private.then_some(check.oid));
        table.checks.push(check);
        // PostgreSQL tests them in the order of their names.
        table.checks.sort_by(|left, right| left.name.cmp(&right.name));
        self.editor.put_table(table).map(drop)
    }

    /// Makes a unique index a constraint.
    fn promote(&mut self, old: &Table, index: &str, name: Option<&str>, role: IndexRole) -> Result<()> {
        require_room_for(old, role)?;
        let mut table = old.clone();
        let at = table.indexes.iter().position(|each| each.name == index);
        let found =
            table.indexes.remove(at.ok_or_else(|| error!(UNDEFINED_OBJECT, "index \"{index}\" does not exist"))?);
        if found.role != IndexRole::Unique
            || !found.is_plain()
            || !found.key_options.is_empty()
            || found.keys.iter().any(|key| key.descending || key.nulls_first)
        {
            bail!(
                WRONG_OBJECT_TYPE,
                "index \"{index}\" must be unique, on plain columns in ascending order, and of no constraint"
            );
        }
        name.filter(|name| *name != index).iter().try_for_each(|name| self.require_free(old.schema, name))?;
        let promoted = Index { name: name.unwrap_or(index).to_owned(), role, ..Index::clone(&found) };
        if role == IndexRole::PrimaryKey {
            let primary = self.analyzed(old, Index { oid: self.editor.new_oid()?, ..promoted })?;
            return self.build(old, table, primary);
        }
        table.indexes.push(Arc::new(promoted));
        self.editor.put_table(table).map(drop)
    }

    pub(super) fn verify_check(&self, table: &Table, check: &Check) -> Result<()> {
        let condition = self.binder().checks(self.catalog(), table, [&check.expression].into_iter())?;
        if check.is_unproven { Ok(()) } else { self.rows().verify_check(table, check, condition) }
    }

    fn foreign_key(&self, table: &Table, name: Option<&str>, spec: &ForeignKeySpec) -> Result<ForeignKey> {
        let (holder, parent) = for_table(self.context, &spec.parent, Need::AnyOf(Privileges::REFERENCES))?;
        super::require_ordinary(&parent)?;
        if holder.is_temporary() != self.is_temporary() {
            bail!(INVALID_TABLE_DEFINITION, "a foreign key cannot tie a temporary table to a permanent one");
        }
        if holder.editor.branch() != self.editor.branch() {
            return Err(Error::unsupported("a foreign key to another branch")
                .with_hint("Qualify the referenced table with the same branch."));
        }
        let parent_columns = match parent.primary_key() {
            _ if !spec.parent_columns.is_empty() => distinct_columns(&parent, &spec.parent_columns)?,
            Some(primary) => primary.columns().collect(),
            None if parent.indexes.iter().any(|index| index.is_primary()) => bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "cannot use a deferrable primary key for referenced table \"{}\"",
                parent.name
            ),
            None => bail!(UNDEFINED_OBJECT, "there is no primary key for referenced table \"{}\"", parent.name),
        };
        let columns = distinct_columns(table, &spec.columns)?;
        if parent.unique_index_on(&parent_columns).is_none_or(|index| !self.catalog().is_complete(&parent, index.oid)) {
            bail!(
                INVALID_FOREIGN_KEY,
                "there is no unique constraint matching given keys for referenced table \"{}\"",
                parent.name
            );
        }
        if columns.len() != parent_columns.len() {
            bail!(INVALID_FOREIGN_KEY, "number of referencing and referenced columns for foreign key disagree");
        }
        let rewrites = |action| !matches!(action, NoAction | Restrict);
        let sets_on_delete = rewrites(spec.on_delete) && spec.on_delete != Cascade;
        if (rewrites(spec.on_update) || sets_on_delete)
            && columns.iter().any(|at| table.columns[*at].generation().is_some())
        {
            bail!(SYNTAX_ERROR, "invalid action for foreign key constraint containing generated column");
        }
        let name = name.map_or_else(
            || self.default_name(table, &table.column_names(columns.iter().copied()), "fkey"),
            str::to_owned,
        );
        let place = |set: &String| {
            spec.columns.iter().position(|own| own == set).ok_or_else(|| {
                error!(
                    INVALID_COLUMN_REFERENCE,
                    "column \"{set}\" referenced in ON DELETE SET action must be part of foreign key"
                )
            })
        };
        Ok(ForeignKey {
            oid: self.editor.new_oid()?,
            is_match_full: spec.is_match_full,
            set_on_delete: spec.set_on_delete.iter().map(place).collect::<Result<_>>()?,
            name,
            columns,
            parent: parent.oid,
            parent_columns,
            on_delete: spec.on_delete,
            on_update: spec.on_update,
            deferral: spec.deferral,
            is_unproven: false,
        })
    }

    pub(super) fn verify_foreign_key(&self, child: &Table, key: &ForeignKey) -> Result<()> {
        let parent = self.catalog().table(key.parent)?;
        let partitions = self
            .catalog()
            .descendants_of(parent.oid)
            .into_iter()
            .filter(|_| parent.is_partitioned())
            .map(|each| each.oid);
        [child.oid, parent.oid].into_iter().chain(partitions).try_for_each(|table| self.editor.lock_table(table))?;
        for (column, referenced) in key.columns.iter().zip(&key.parent_columns) {
            let (from, to) = (child.columns[*column].ty, parent.columns[*referenced].ty);
            if from.can_reference(to) {
                continue;
            }
            if can_cast(from, to, minuet_types::Coercion::Implicit) {
                return Err(Error::unsupported(format_args!("a foreign key from {from} to {to}")));
            }
            let error = error!(DATATYPE_MISMATCH, "foreign key constraint \"{}\" cannot be implemented", key.name);
            return Err(error.with_detail(format!("Key columns are of incompatible types: {from} and {to}.")));
        }
        if key.is_unproven { Ok(()) } else { self.rows().verify_foreign_key(child, key) }
    }
}

pub(super) fn key_column(table: &Table, name: &str) -> Result<usize> {
    table.position(name).ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"))
}

pub(super) fn distinct_columns(table: &Table, names: &[impl AsRef<str> + PartialEq]) -> Result<Vec<usize>> {
    if let Some((_, name)) = names.iter().enumerate().find(|(at, name)| names[..*at].contains(name)) {
        bail!(DUPLICATE_COLUMN, "column \"{}\" appears twice in the constraint", name.as_ref());
    }
    names.iter().map(|name| key_column(table, name.as_ref())).collect()
}

pub(super) fn columns_read(exprs: &[Expr]) -> Vec<usize> {
    Expr::all(exprs.to_vec()).columns().into_iter().map(|column| column.0).collect()
}

pub(super) fn require_free_constraint(table: &Table, name: &str) -> Result<()> {
    match table.constraint_named(name) {
        Some(_) => bail!(DUPLICATE_OBJECT, "constraint \"{name}\" for relation \"{}\" already exists", table.name),
        None => Ok(()),
    }
}

pub(super) fn second_primary_key(table: &Table) -> Error {
    error!(INVALID_TABLE_DEFINITION, "multiple primary keys for table \"{}\" are not allowed", table.name)
}

pub(super) fn require_room_for(table: &Table, role: IndexRole) -> Result<()> {
    let is_primary = matches!(role, IndexRole::PrimaryKey | IndexRole::Deferrable { is_primary: true, .. });
    if is_primary && table.indexes.iter().any(|index| index.is_primary()) {
        Err(second_primary_key(table))
    } else {
        Ok(())
    }
}

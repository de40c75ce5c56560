//! Indexes and constraints.

use std::sync::Arc;

use minuet_catalog::{Check, ForeignKey, Index, IndexKey, IndexRole, Oid, Table};
use minuet_planner::syntax::{Constraint, ConstraintKind, ForeignKeySpec, KeySpec};
use minuet_types::{Base, Error, Result, Type, bail, can_cast, error};

use super::Change;

const MAX_INDEX_COLUMNS: usize = 32;

impl Change<'_> {
    pub(super) fn create_index(
        &mut self,
        table: &Table,
        name: Option<&str>,
        unique: bool,
        keys: &[KeySpec],
    ) -> Result<()> {
        let key = |key: &KeySpec| {
            Ok(IndexKey {
                column: key_column(table, &key.column)?,
                descending: key.descending,
                nulls_first: key.nulls_first,
            })
        };
        self.add_index(
            table,
            name,
            if unique { IndexRole::Unique } else { IndexRole::Plain },
            keys.iter().map(key).collect::<Result<_>>()?,
        )
    }

    fn add_index(&mut self, old: &Table, name: Option<&str>, role: IndexRole, keys: Vec<IndexKey>) -> Result<()> {
        let columns: Vec<usize> = keys.iter().map(|key| key.column).collect();
        require_indexable(old, columns.iter().copied())?;
        if columns.len() > MAX_INDEX_COLUMNS {
            bail!(TOO_MANY_COLUMNS, "cannot use more than {MAX_INDEX_COLUMNS} columns in an index");
        }
        let name = match (name, role) {
            (Some(name), _) => self.require_free(old.schema, name).map(|()| name.to_owned())?,
            (None, IndexRole::PrimaryKey) => self.default_name(old, &[], "pkey"),
            (None, IndexRole::UniqueConstraint) => self.default_name(old, &columns, "key"),
            (None, _) => self.default_name(old, &columns, "idx"),
        };
        let index = Arc::new(Index { oid: self.editor.new_oid()?, name, role, storage: self.new_storage()?, keys });
        let mut table = old.clone();
        if role == IndexRole::PrimaryKey {
            columns.iter().for_each(|column| table.columns[*column].not_null = true);
            table.indexes.insert(0, index);
            return self.rewrite(old, table, None);
        }
        self.rows().build_index(&table, &index)?;
        table.indexes.push(index);
        self.editor.put_table(table).map(drop)
    }

    pub(super) fn add_constraint(&mut self, table: Oid, constraint: &Constraint) -> Result<()> {
        let (mut table, name) = (self.table(table)?, constraint.name.as_deref());
        if let Some(name) = name.filter(|name| table.has_constraint(name)) {
            bail!(DUPLICATE_OBJECT, "constraint \"{name}\" for relation \"{}\" already exists", table.name);
        }
        let keys = |names: &[String]| {
            Ok::<_, Error>(distinct_columns(&table, names)?.into_iter().map(IndexKey::ascending).collect())
        };
        match &constraint.kind {
            ConstraintKind::PrimaryKey(_) if table.primary_key().is_some() => {
                bail!(INVALID_TABLE_DEFINITION, "multiple primary keys for table \"{}\" are not allowed", table.name);
            }
            ConstraintKind::PrimaryKey(names) => {
                return self.add_index(&table, name, IndexRole::PrimaryKey, keys(names)?);
            }
            ConstraintKind::Unique(names) => {
                return self.add_index(&table, name, IndexRole::UniqueConstraint, keys(names)?);
            }
            ConstraintKind::Check(sql) => {
                let bound = self.context.binder("").checks(&table, [sql.as_str()].into_iter())?;
                let columns: Vec<usize> =
                    bound.exprs.iter().flat_map(|expr| expr.columns()).map(|column| column.0).collect();
                let name = name.map_or_else(
                    || self.default_name(&table, if columns.len() == 1 { &columns } else { &[] }, "check"),
                    str::to_owned,
                );
                let check = Check { oid: self.editor.new_oid()?, name, expression: sql.clone(), columns };
                self.verify_check(&table, &check)?;
                table.checks.push(check);
                // PostgreSQL tests them in the order of their names.
                table.checks.sort_by(|left, right| left.name.cmp(&right.name));
            }
            ConstraintKind::ForeignKey(spec) => {
                let key = self.foreign_key(&table, name, spec)?;
                self.verify_foreign_key(&table, &key)?;
                table.foreign_keys.push(key);
            }
        }
        self.editor.put_table(table).map(drop)
    }

    pub(super) fn verify_check(&self, table: &Table, check: &Check) -> Result<()> {
        let condition = self.context.binder("").checks(table, [check.expression.as_str()].into_iter())?;
        self.rows().verify_check(table, check, &condition)
    }

    fn foreign_key(&self, table: &Table, name: Option<&str>, spec: &ForeignKeySpec) -> Result<ForeignKey> {
        let (holder, parent) = self.context.for_table(&spec.parent)?;
        if holder.editor.branch() != self.editor.branch() {
            return Err(Error::unsupported("a foreign key to another branch")
                .with_hint("Qualify the referenced table with the same branch."));
        }
        let parent_columns = match parent.primary_key() {
            _ if !spec.parent_columns.is_empty() => distinct_columns(&parent, &spec.parent_columns)?,
            Some(primary) => primary.columns().collect(),
            None => bail!(UNDEFINED_OBJECT, "there is no primary key for referenced table \"{}\"", parent.name),
        };
        let columns = distinct_columns(table, &spec.columns)?;
        if parent.unique_index_on(&parent_columns).is_none() {
            bail!(
                INVALID_FOREIGN_KEY,
                "there is no unique constraint matching given keys for referenced table \"{}\"",
                parent.name
            );
        }
        if columns.len() != parent_columns.len() {
            bail!(INVALID_FOREIGN_KEY, "number of referencing and referenced columns for foreign key disagree");
        }
        let name = name.map_or_else(|| self.default_name(table, &columns, "fkey"), str::to_owned);
        Ok(ForeignKey {
            oid: self.editor.new_oid()?,
            name,
            columns,
            parent: parent.oid,
            parent_columns,
            on_delete: spec.on_delete,
            on_update: spec.on_update,
        })
    }

    pub(super) fn verify_foreign_key(&self, child: &Table, key: &ForeignKey) -> Result<()> {
        let parent = self.catalog().table(key.parent)?;
        [child.oid, parent.oid].into_iter().try_for_each(|table| self.editor.lock_table(table))?;
        for (column, referenced) in key.columns.iter().zip(&key.parent_columns) {
            let (from, to) = (child.columns[*column].ty, parent.columns[*referenced].ty);
            if key_family(from) == key_family(to) {
                continue;
            }
            if can_cast(from, to, minuet_types::Coercion::Implicit) {
                return Err(Error::unsupported(format_args!("a foreign key from {from} to {to}")));
            }
            let error = error!(DATATYPE_MISMATCH, "foreign key constraint \"{}\" cannot be implemented", key.name);
            return Err(error.with_detail(format!("Key columns are of incompatible types: {from} and {to}.")));
        }
        self.rows().verify_foreign_key(child, key)
    }
}

/// Types of one family give equal values the same key.
pub(crate) fn key_family(ty: Type) -> Type {
    match ty.base {
        Base::Int2 | Base::Int4 => Type { base: Base::Int8, ..ty },
        Base::Varchar => Type { base: Base::Text, ..ty },
        _ => ty,
    }
    .unmodified()
}

fn key_column(table: &Table, name: &str) -> Result<usize> {
    table.position(name).ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"))
}

fn distinct_columns(table: &Table, names: &[String]) -> Result<Vec<usize>> {
    if let Some((_, name)) = names.iter().enumerate().find(|(at, name)| names[..*at].contains(name)) {
        bail!(DUPLICATE_COLUMN, "column \"{name}\" appears twice in the constraint");
    }
    names.iter().map(|name| key_column(table, name)).collect()
}

pub(super) fn require_indexable(table: &Table, columns: impl Iterator<Item = usize>) -> Result<()> {
    match columns.map(|column| table.columns[column].ty).find(|ty| !ty.is_comparable()) {
        Some(ty) => bail!(UNDEFINED_OBJECT, "data type {ty} has no default operator class for access method \"btree\""),
        None => Ok(()),
    }
}

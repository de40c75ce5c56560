//! New schemas, tables, views and sequences.

use std::sync::Arc;

use minuet_catalog::{Name, Object, Oid, Relation, Schema, Sequence, Table, Version, View, system};
use minuet_planner::Query;
use minuet_planner::syntax::{ColumnSpec, Constraint, ConstraintKind, SequenceSpec};
use minuet_storage::BranchId;
use minuet_types::{Base, Result, Type, bail, error};

use super::{Change, wrong_kind};
use crate::Tag;
use crate::context::Context;
use crate::output::Output;
use crate::version::name_taken;

impl<'a> Context<'a> {
    /// The branch and plain name of a schema that may be written `"b/sales"`.
    pub(super) fn schema_branch<'n>(&self, name: &'n str) -> Result<(BranchId, &'n str)> {
        let Some((version, schema)) = name.split_once('/') else { return Ok((self.names.home.writable()?, name)) };
        let version = self.names.version_named(version).filter(|_| !schema.is_empty() && !schema.contains('/'));
        let invalid = || {
            error!(INVALID_NAME, "invalid schema name \"{name}\"")
                .with_hint("A slash separates a branch from its schema.")
        };
        Ok((version.ok_or_else(invalid)?.writable()?, schema))
    }

    pub(super) fn create_schema(&'a self, name: &str) -> Result<()> {
        let (branch, name) = self.schema_branch(name)?;
        let mut change = self.change(branch)?;
        if name.starts_with("pg_") {
            return Err(error!(RESERVED_NAME, "unacceptable schema name \"{name}\"")
                .with_detail("The prefix \"pg_\" is reserved for system schemas."));
        }
        if system::is_schema(name) || change.catalog().schema_named(name).is_some() {
            bail!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists");
        }
        if let Some(holder) = self.names.version_named(name) {
            return Err(name_taken(name, &holder, "schema"));
        }
        change.editor.put(Object::Schema(Arc::new(Schema { oid: change.editor.new_oid()?, name: name.to_owned() })))
    }

    pub(super) fn create_view(&'a self, name: &Name, or_replace: bool, names: &[String], query: &str) -> Result<()> {
        let (mut change, schema) = if or_replace { self.for_schema_of(name)? } else { self.for_new(name)? };
        let (mut columns, sources) =
            self.binder("").view_definition(query, &Version::Branch(change.editor.branch()))?;
        if names.len() > columns.len() {
            bail!(SYNTAX_ERROR, "CREATE VIEW specifies more column names than columns");
        }
        columns.iter_mut().zip(names).for_each(|((column, _), name)| column.clone_from(name));
        if let Some((_, (twice, _))) =
            columns.iter().enumerate().find(|(at, (name, _))| columns[..*at].iter().any(|(other, _)| other == name))
        {
            bail!(DUPLICATE_COLUMN, "column \"{twice}\" specified more than once");
        }
        let oid = match change.catalog().relation_named(schema, &name.name) {
            None => change.editor.new_oid()?,
            Some(Relation::View(old)) if !columns.starts_with(&old.columns) => {
                bail!(INVALID_TABLE_DEFINITION, "cannot drop, rename or change the type of a view's columns");
            }
            Some(Relation::View(old)) if sources.iter().any(|source| change.reads(source.relation, old.oid)) => {
                bail!(INVALID_OBJECT_DEFINITION, "infinite recursion detected in rules for relation \"{}\"", name.name);
            }
            Some(Relation::View(old)) => old.oid,
            Some(other) => return Err(wrong_kind(other, "view")),
        };
        change.editor.put(Object::View(Arc::new(View {
            oid,
            schema,
            name: name.name.clone(),
            query: query.to_owned(),
            columns,
            sources,
        })))
    }

    /// The second half of CREATE TABLE AS.
    pub(super) fn fill(&self, name: &Name, source: Query, output: &mut Output) -> Result<Tag> {
        self.names.take_used();
        let (query, route) = self.optimize(&self.binder("").insert_into(name, source)?, &[])?;
        self.prepare_to_run(&query, route, true, &[])?;
        Ok(match self.run(&query, &[], output)? {
            Tag::Rows(_, rows) => Tag::Rows("SELECT", rows),
            other => other,
        })
    }
}

impl Change<'_> {
    /// Whether `relation` is `target`, or a view that leads to it.
    fn reads(&self, relation: Oid, target: Oid) -> bool {
        relation == target
            || matches!(self.catalog().object(relation), Some(Object::View(view)) if view.sources.iter().any(|source| self.reads(source.relation, target)))
    }

    pub(super) fn create_table(
        &mut self,
        schema: Oid,
        name: &str,
        columns: &[ColumnSpec],
        constraints: &[Constraint],
    ) -> Result<()> {
        let oid = self.editor.new_oid()?;
        self.editor.lock_table(oid)?;
        let (indexes, foreign_keys, checks) = Default::default();
        let mut table = Table {
            oid,
            schema,
            name: name.to_owned(),
            storage: self.new_storage()?,
            columns: Vec::new(),
            indexes,
            foreign_keys,
            checks,
        };
        columns.iter().try_for_each(|column| self.append_column(&mut table, column))?;
        self.context.binder("").defaults(self.catalog(), &table)?;
        self.editor.put_table(table)?;
        // A foreign key may point to a key that is declared after it.
        let (foreign, others): (Vec<_>, Vec<_>) =
            constraints.iter().partition(|constraint| matches!(constraint.kind, ConstraintKind::ForeignKey(_)));
        others.into_iter().chain(foreign).try_for_each(|constraint| self.add_constraint(oid, constraint))
    }

    pub(super) fn create_table_like(
        &mut self,
        schema: Oid,
        name: &str,
        names: &[String],
        source: &Query,
    ) -> Result<()> {
        let fields = source.result.as_deref().unwrap_or_default();
        if names.len() > fields.len() {
            bail!(SYNTAX_ERROR, "too many column names were specified");
        }
        let names = names.iter().chain(fields[names.len()..].iter().map(|(field, _)| &field.name));
        let columns: Vec<_> = names
            .zip(fields)
            .map(|(name, (field, _))| ColumnSpec { name: name.clone(), ty: field.ty, not_null: false, default: None })
            .collect();
        self.create_table(schema, name, &columns, &[])
    }

    pub(super) fn create_sequence(
        &mut self,
        schema: Oid,
        name: String,
        spec: &SequenceSpec,
        owner: Option<(Oid, usize)>,
    ) -> Result<Oid> {
        let ty = spec.ty.unwrap_or(Type::INT8);
        let largest = match ty.scalar() {
            Some(Base::Int2) => i16::MAX.into(),
            Some(Base::Int4) => i32::MAX.into(),
            Some(Base::Int8) => i64::MAX,
            _ => bail!(INVALID_PARAMETER_VALUE, "sequence type must be smallint, integer, or bigint"),
        };
        let increment = spec.increment.unwrap_or(1);
        let (min, max) = if increment > 0 { (1, largest) } else { (!largest, -1) };
        let (min, max) = (spec.min.unwrap_or(min), spec.max.unwrap_or(max));
        let start = spec.start.unwrap_or(if increment > 0 { min } else { max });
        if increment == 0 {
            bail!(INVALID_PARAMETER_VALUE, "INCREMENT must not be zero");
        }
        if min >= max || min < !largest || max > largest || !(min..=max).contains(&start) {
            bail!(
                INVALID_PARAMETER_VALUE,
                "START ({start}) must lie from MINVALUE ({min}) up to MAXVALUE ({max}), all within type {ty}"
            );
        }
        let oid = self.editor.new_oid()?;
        let sequence =
            Sequence { oid, schema, name, ty, start, increment, min, max, cycle: spec.cycle, counter: oid, owner };
        self.editor.put(Object::Sequence(Arc::new(sequence))).map(|()| oid)
    }
}

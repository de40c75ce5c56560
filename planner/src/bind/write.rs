//! UPDATE and DELETE, and what they share with INSERT.

use minuet_catalog::{Found, Relation, Table, Version};
use minuet_types::{Error, Result, bail, error};

use super::scope::{Clause, Scope, Source, Stored};
use super::{Binder, refuse};
use crate::syntax::ast::{self, SelectItem};
use crate::{Action, ColumnId, Expr, Modify, Node, OnConflict, Plan, Target};

/// A write's plan and its RETURNING list.
pub(super) type Write = (Plan, Option<Vec<(String, Expr)>>);

impl Binder<'_> {
    pub(super) fn write(&mut self, write: &ast::Write) -> Result<Write> {
        let clause = Clause::plain(match write.action {
            ast::Action::Insert(_) => "VALUES",
            ast::Action::Update { .. } => "UPDATE",
            ast::Action::Delete { .. } => "DELETE",
        });
        self.with_ctes(write.with.as_ref(), |binder| {
            binder.in_level(Scope::default(), clause, |binder| binder.write_in_level(write))
        })
    }

    fn write_in_level(&mut self, write: &ast::Write) -> Result<Write> {
        let (name, alias) = (&write.table.name, write.alias.as_deref());
        let (target, schema) = self.find_target(self.find(name, None)?, self.resolver.name_of(name)?.schema)?;
        let source = |ids: &[ColumnId]| match alias {
            Some(alias) => row_source(alias, &target.table, ids),
            None => Source { schema: Some(schema.clone()), ..row_source(&target.table.name, &target.table, ids) },
        };
        let (plan, action, result) = match &write.action {
            ast::Action::Insert(insert) => {
                let (plan, row) = self.rows_to_insert(&target, insert)?;
                let result = self.columns.add_table(&target.table)?;
                if insert.on_conflict.is_some() || write.returning.is_some() {
                    self.permissions.note_closed_columns(&Version::Branch(target.branch), &target.table, &result)?;
                }
                self.scopes.level().scope = Scope::of(source(&result));
                let on_conflict = insert.on_conflict.as_ref().map(|clause| self.on_conflict(&target, &result, clause));
                (plan, Action::Insert { row, on_conflict: on_conflict.transpose()? }, result)
            }
            ast::Action::Update { assignments, from, condition } => {
                let (mut plan, stored) = self.rows_to_change(&target, source, from, condition.as_ref())?;
                let changes = self.assignments(&target, &stored.columns, assignments, Some(&mut plan))?;
                (plan, Action::Update { row_key: stored.row_key, changes }, stored.columns)
            }
            ast::Action::Delete { using, condition } => {
                let (plan, stored) = self.rows_to_change(&target, source, using, condition.as_ref())?;
                (plan, Action::Delete { row_key: stored.row_key }, stored.columns)
            }
        };
        self.modify(plan, Modify { target, action, result }, write.returning.as_deref())
    }

    fn rows_to_change(
        &mut self,
        target: &Target,
        source: impl FnOnce(&[ColumnId]) -> Source,
        others: &[ast::FromItem],
        condition: Option<&ast::Expr>,
    ) -> Result<(Plan, Stored)> {
        let (plan, stored) = self.scan(&Version::Branch(target.branch), &target.catalog, &target.table)?;
        self.scopes.level().scope = Scope::of(Source { stored: Some(stored.clone()), ..source(&stored.columns) });
        let plan = self.join_all(Some(plan), others)?;
        Ok((self.filter(plan, condition)?, stored))
    }

    /// The table to write to, and the schema name that may qualify it.
    pub(super) fn find_target(&mut self, found: Found, written_schema: Option<String>) -> Result<(Target, String)> {
        match found {
            Found::Stored(place, Relation::Table(table)) if table.materializes.is_none() && !table.is_type => {
                let target = self.target(self.permissions.guard().writable(&place.version)?, &place.catalog, &table)?;
                Ok((target, written_schema.unwrap_or_else(|| place.schema.name.clone())))
            }
            Found::Stored(_, Relation::View(view)) => {
                Err(Error::unsupported(format_args!("writing to the view \"{}\"", view.name)))
            }
            Found::Stored(_, other) => bail!(WRONG_OBJECT_TYPE, "cannot change {} \"{}\"", other.kind(), other.name()),
            Found::System(view) => bail!(INSUFFICIENT_PRIVILEGE, "permission denied for table {}", view.name),
        }
    }

    fn modify(&mut self, input: Plan, modify: Modify, returning: Option<&[SelectItem]>) -> Result<Write> {
        let returning =
            returning.map(|items| self.in_clause(Clause::plain("RETURNING"), |binder| binder.select_list(items)));
        let returning = returning.transpose()?;
        self.permissions.permit_write(&input, &modify, returning.as_deref().unwrap_or_default())?;
        // These run between the writes, where PostgreSQL would still show them the table as it was.
        let mut late: Vec<&Expr> = returning.iter().flatten().map(|(_, expr)| expr).collect();
        if let Action::Insert { on_conflict: Some(OnConflict { update: Some(upsert), .. }), .. } = &modify.action {
            late.extend(upsert.changes.iter().map(|(_, expr)| expr).chain(&upsert.condition));
        }
        let reads_target = |part: &Expr| {
            let scans = part.as_subquery().map(|subquery| subquery.plan.scans()).unwrap_or_default();
            scans.iter().any(|scan| {
                scan.table.oid == modify.target.table.oid && scan.version.branch() == Some(modify.target.branch)
            })
        };
        refuse(&[(
            late.iter().any(|expr| expr.contains(&reads_target)),
            "a subquery on the changed table in RETURNING or ON CONFLICT",
        )])?;
        Ok((input.then(Node::Modify(Box::new(modify))), returning))
    }
}

pub(super) fn position_in(table: &Table, name: &str) -> Result<usize> {
    table
        .position(name)
        .ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name))
}

/// One row of the table, whose columns have these ids, under a name.
pub(super) fn row_source(name: &str, table: &Table, ids: &[ColumnId]) -> Source {
    let columns = table.live_columns().map(|(position, column)| (column.name.clone(), ids[position])).collect();
    Source { row_type: table.row_type().ok(), ..super::from::derived(name.to_owned(), columns) }
}

//! UPDATE and DELETE, and what they share with INSERT.

use std::sync::Arc;

use minuet_catalog::{ColumnDefault, Found, Relation, Table};
use minuet_types::{Error, Result, bail, error};
use sqlparser::ast::{
    self, AssignmentTarget, FromTable, SelectItem, SetExpr, TableFactor, TableWithJoins, UpdateTableFromKind,
};

use super::from::aliased;
use super::scope::{Clause, Scope, Source, Stored};
use super::{Binder, refuse};
use crate::syntax::name_parts;
use crate::{Action, ColumnId, Expr, Modify, Node, OnConflict, Plan, Target};

/// A write's plan and its RETURNING list.
pub(super) type Write = (Plan, Option<Vec<(String, Expr)>>);

/// The write in `WITH … INSERT`, which the parser takes for a query.
pub(super) fn carried_by(query: &ast::Query) -> Option<&ast::Statement> {
    match &*query.body {
        SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write) | SetExpr::Merge(write) => Some(write),
        _ => None,
    }
}

impl Binder<'_> {
    pub(super) fn write(&mut self, statement: &ast::Statement) -> Result<Write> {
        match statement {
            ast::Statement::Insert(insert) => {
                self.in_level(Scope::default(), Clause::plain("VALUES"), |binder| binder.insert(insert))
            }
            ast::Statement::Update(update) => {
                self.in_level(Scope::default(), Clause::plain("UPDATE"), |binder| binder.update(update))
            }
            ast::Statement::Delete(delete) => {
                self.in_level(Scope::default(), Clause::plain("DELETE"), |binder| binder.delete(delete))
            }
            ast::Statement::Query(query) if let Some(write) = carried_by(query) => {
                refuse(&[(query.order_by.is_some() || query.limit_clause.is_some(), "ORDER BY or LIMIT on a write")])?;
                self.with_ctes(query.with.as_ref(), |binder| binder.write(write))
            }
            _ => Err(Error::unsupported("MERGE INTO")),
        }
    }

    fn update(&mut self, update: &ast::Update) -> Result<Write> {
        refuse(&[
            (update.or.is_some() || update.output.is_some(), "this clause of UPDATE"),
            (!update.order_by.is_empty() || update.limit.is_some(), "ORDER BY or LIMIT in UPDATE"),
        ])?;
        let (UpdateTableFromKind::BeforeSet(from) | UpdateTableFromKind::AfterSet(from)) =
            update.from.as_ref().unwrap_or(const { &UpdateTableFromKind::AfterSet(Vec::new()) });
        let (plan, target, stored) = self.rows_to_change(&update.table, from, update.selection.as_ref())?;
        let action =
            Action::Update { row_key: stored.row_key, changes: self.assignments(&target, &update.assignments)? };
        self.modify(plan, Modify { target, action, result: stored.columns }, update.returning.as_deref())
    }

    fn delete(&mut self, delete: &ast::Delete) -> Result<Write> {
        refuse(&[
            (!delete.tables.is_empty() || delete.output.is_some(), "this clause of DELETE"),
            (!delete.order_by.is_empty() || delete.limit.is_some(), "ORDER BY or LIMIT in DELETE"),
        ])?;
        let (FromTable::WithFromKeyword(tables) | FromTable::WithoutKeyword(tables)) = &delete.from;
        let [table] = &tables[..] else { bail!(SYNTAX_ERROR, "DELETE takes one table; name others in USING") };
        let (plan, target, stored) =
            self.rows_to_change(table, delete.using.as_deref().unwrap_or_default(), delete.selection.as_ref())?;
        let action = Action::Delete { row_key: stored.row_key };
        self.modify(plan, Modify { target, action, result: stored.columns }, delete.returning.as_deref())
    }

    fn rows_to_change(
        &mut self,
        table: &TableWithJoins,
        others: &[TableWithJoins],
        condition: Option<&ast::Expr>,
    ) -> Result<(Plan, Target, Stored)> {
        let (TableFactor::Table { name, alias, args, sample: None, .. }, []) = (&table.relation, &table.joins[..])
        else {
            bail!(SYNTAX_ERROR, "only a table can be changed");
        };
        if args.is_some() {
            bail!(READ_ONLY_SQL_TRANSACTION, "cannot change a snapshot or a function's result");
        }
        let (target, schema) = self.find_target(self.find(name, None)?, self.name_of(name)?.schema)?;
        let (plan, stored) =
            self.scan(&minuet_catalog::Version::Branch(target.branch), &target.catalog, &target.table)?;
        let source = Source {
            schema: Some(schema),
            stored: Some(stored.clone()),
            ..row_source(&target.table.name, &target.table, &stored.columns)
        };
        self.level().scope = Scope::of(aliased(source, alias.as_ref())?);
        let plan = self.join_all(Some(plan), others)?;
        Ok((self.filter(plan, condition)?, target, stored))
    }

    /// The table to write to, and the schema name that may qualify it.
    pub(super) fn find_target(&mut self, found: Found, written_schema: Option<String>) -> Result<(Target, String)> {
        match found {
            Found::Stored(place, Relation::Table(table)) if table.materializes.is_none() => {
                let target = self.target(self.guard().writable(&place.version)?, &place.catalog, &table)?;
                Ok((target, written_schema.unwrap_or_else(|| place.schema.name.clone())))
            }
            Found::Stored(_, Relation::View(view)) => {
                Err(Error::unsupported(format_args!("writing to the view \"{}\"", view.name)))
            }
            Found::Stored(_, other) => bail!(WRONG_OBJECT_TYPE, "cannot change {} \"{}\"", other.kind(), other.name()),
            Found::System(view) => bail!(INSUFFICIENT_PRIVILEGE, "permission denied for table {}", view.name),
        }
    }

    pub(super) fn modify(&mut self, input: Plan, modify: Modify, returning: Option<&[SelectItem]>) -> Result<Write> {
        let returning =
            returning.map(|items| self.in_clause(Clause::plain("RETURNING"), |binder| binder.select_list(items)));
        let returning = returning.transpose()?;
        self.permit_write(&input, &modify, returning.as_deref().unwrap_or_default())?;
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

    pub(super) fn assignments(
        &mut self,
        target: &Target,
        assignments: &[ast::Assignment],
    ) -> Result<Vec<(usize, Expr)>> {
        let mut changes: Vec<(usize, Expr)> = Vec::new();
        for assignment in assignments {
            let (names, values) = match (&assignment.target, &assignment.value) {
                (AssignmentTarget::ColumnName(name), value) => {
                    (std::slice::from_ref(name), std::slice::from_ref(value))
                }
                (AssignmentTarget::Tuple(names), ast::Expr::Tuple(values)) if names.len() == values.len() => {
                    (&names[..], &values[..])
                }
                (AssignmentTarget::Tuple(_), ast::Expr::Tuple(_)) => {
                    bail!(SYNTAX_ERROR, "number of columns does not match number of values")
                }
                _ => return Err(Error::unsupported("assigning several columns from one expression")),
            };
            for (name, value) in names.iter().zip(values) {
                let name = name_parts(name).join(".");
                let position = position_in(&target.table, &name)?;
                if changes.iter().any(|(known, _)| *known == position) {
                    bail!(SYNTAX_ERROR, "multiple assignments to same column \"{name}\"");
                }
                changes.push((position, self.value_for(target, position, value)?));
            }
        }
        Ok(changes)
    }

    pub(super) fn value_for(&mut self, target: &Target, position: usize, value: &ast::Expr) -> Result<Expr> {
        if matches!(value, ast::Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default"))
        {
            return self.written_default(target, &target.table.columns[position]);
        }
        let value = self.expr(value)?;
        self.supplied(&target.table, position, value)
    }

    pub(super) fn supplied(&mut self, table: &Arc<Table>, position: usize, value: Expr) -> Result<Expr> {
        let column = &table.columns[position];
        let reason = match column.default {
            Some(ColumnDefault::Generated(_)) => "a generated column",
            Some(ColumnDefault::Identity { always: true, .. }) if !self.overrides_identity => {
                "an identity column defined as GENERATED ALWAYS"
            }
            _ => return self.assigned(value, &column.name, column.ty),
        };
        let error = error!(GENERATED_ALWAYS, "cannot write a non-DEFAULT value into column \"{}\"", column.name);
        Err(error.with_detail(format!("Column \"{}\" is {reason}.", column.name)))
    }
}

pub(super) fn position_in(table: &Table, name: &str) -> Result<usize> {
    table
        .position(name)
        .ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name))
}

/// One row of the table, whose columns have these ids, under a name.
pub(super) fn row_source(name: &str, table: &Table, ids: &[ColumnId]) -> Source {
    super::from::derived(
        name.to_owned(),
        table.live_columns().map(|(position, column)| (column.name.clone(), ids[position])).collect(),
    )
}

//! INSERT, and the statements that load a table as it does.

use std::sync::Arc;

use minuet_catalog::{ColumnDefault, Index, Name, Table};
use minuet_types::{Result, bail, error};

use super::columns::Columns;
use super::parameters::Parameters;
use super::query::common_width;
use super::scope::{Clause, Scope};
use super::write::{position_in, row_source};
use super::{Binder, BoundQuery, refuse};
use crate::syntax::ast::{self, Arbiter, Body, Overriding};
use crate::{Action, ColumnId, Expr, Modify, Node, OnConflict, Plan, Query, Target, Upsert};

/// An insert's input, and the values that it gives, by position.
type Supplied = (Plan, Vec<(usize, Expr)>);

impl Binder<'_> {
    /// The input, and over it, the value of each of the table's columns.
    pub(super) fn rows_to_insert(&mut self, target: &Target, insert: &ast::Insert) -> Result<(Plan, Vec<Expr>)> {
        refuse(&[(insert.columns.iter().any(|column| !column.steps.is_empty()), "INSERT into a part of a column")])?;
        let names: Vec<String> = insert.columns.iter().map(|column| column.name.clone()).collect();
        self.overrides_identity = insert.overriding.is_some();
        let (input, mut values) = match &insert.source {
            Some(query) => self.insert_source(target, &names, query)?,
            None => (Plan::unit(), Vec::new()),
        };
        self.overrides_identity = false;
        if insert.overriding == Some(Overriding::UserValue) {
            values.retain(|(at, _)| !matches!(target.table.columns[*at].default, Some(ColumnDefault::Identity { .. })));
        }
        Ok((input, self.whole_row(target, values)?))
    }

    /// For COPY FROM: an insert over an empty [`Node::Values`], whose columns the caller fills for each row.
    pub fn copy_into(&mut self, table: &Name, names: &[String]) -> Result<Query> {
        let (target, _) = self.find_target(self.names.find(table, None)?.ok_or_else(|| table.undefined())?, None)?;
        let mut values = Vec::new();
        for position in listed_positions(&target.table, names)? {
            let column = &target.table.columns[position];
            if column.generation().is_none() {
                values.push((position, self.columns.add(&column.name, column.ty)?));
            } else if !names.is_empty() {
                let error = error!(INVALID_COLUMN_REFERENCE, "column \"{}\" is a generated column", column.name);
                return Err(error.with_detail("Generated columns cannot be used in COPY."));
            }
        }
        let columns = values.iter().map(|(_, column)| *column).collect();
        let values = values.into_iter().map(|(position, column)| (position, self.columns.expr(column))).collect();
        let input = Plan::new(Node::Values { columns, rows: Vec::new() }, Vec::new());
        let modify = self.loading(target, values)?;
        self.permissions.permit_write(&input, &modify, &[])?;
        self.finish(input.then(Node::Modify(Box::new(modify))), None)
    }

    /// Fills a new table or a materialized view, which the query must not see.
    pub fn insert_into(&mut self, target: Target, source: Query) -> Result<Query> {
        self.columns = Columns::continuing(source.columns);
        self.coercer.parameters = Parameters::allowed(source.parameters, false);
        let mut values = Vec::new();
        for ((_, value), column) in source.result.iter().flatten().zip(&target.table.columns) {
            // The query may read another version's definition of an enum.
            values.push(self.coercer.assigned(self.columns.expr(*value), &column.name, column.ty)?);
        }
        let modify = self.loading(target, values.into_iter().enumerate().collect())?;
        self.finish(source.plan.then(Node::Modify(Box::new(modify))), None)
    }

    fn loading(&mut self, target: Target, values: Vec<(usize, Expr)>) -> Result<Modify> {
        let action = Action::Insert { row: self.whole_row(&target, values)?, on_conflict: None };
        Ok(Modify { result: self.columns.add_table(&target.table)?, target, action })
    }

    fn insert_source(&mut self, target: &Target, names: &[String], query: &ast::Query) -> Result<Supplied> {
        let positions = listed_positions(&target.table, names)?;
        let check_width = |width: usize| match width.cmp(&positions.len()) {
            std::cmp::Ordering::Greater => bail!(SYNTAX_ERROR, "INSERT has more expressions than target columns"),
            std::cmp::Ordering::Less if !names.is_empty() => {
                bail!(SYNTAX_ERROR, "INSERT has more target columns than expressions")
            }
            _ => Ok(()),
        };
        let Some(Body::Values(values)) = query.bare_body() else {
            let BoundQuery { plan, outputs } = self.query(query)?;
            check_width(outputs.len())?;
            let values = positions
                .iter()
                .zip(outputs)
                .map(|(at, (_, value))| Ok((*at, self.supplied(&target.table, *at, value)?)));
            return Ok((plan, values.collect::<Result<_>>()?));
        };
        let mut rows: Vec<Vec<Expr>> = Vec::new();
        for row in values {
            let row = self.row_fields(row, Self::unless_default)?;
            check_width(row.len())?;
            let value = |(&at, value)| match value {
                Some(value) => self.supplied(&target.table, at, value),
                None => self.written_default(target, &target.table.columns[at]),
            };
            rows.push(positions.iter().zip(row).map(value).collect::<Result<_>>()?);
        }
        if rows.len() == 1 {
            return Ok((Plan::unit(), positions.into_iter().zip(rows.remove(0)).collect()));
        }
        let columns = positions[..common_width(&rows)?].iter().map(|at| &target.table.columns[*at]);
        let columns: Vec<_> = columns.map(|column| self.columns.add(&column.name, column.ty)).collect::<Result<_>>()?;
        let values = positions.into_iter().zip(columns.iter().map(|column| self.columns.expr(*column))).collect();
        Ok((Plan::new(Node::Values { columns, rows }, Vec::new()), values))
    }

    fn whole_row(&mut self, target: &Target, mut values: Vec<(usize, Expr)>) -> Result<Vec<Expr>> {
        let value = |(position, column)| match values.iter_mut().find(|(supplied, _)| *supplied == position) {
            Some((_, value)) => Ok(value.take()),
            None => self.written_default(target, column),
        };
        target.table.columns.iter().enumerate().map(value).collect()
    }

    /// The unique indexes with these keys, in any order, whose predicates the condition includes.
    fn infer_arbiters(
        &mut self,
        target: &Target,
        keys: &[ast::Expr],
        condition: Option<&ast::Expr>,
    ) -> Result<Vec<Arc<Index>>> {
        let (table, ids) = (&target.table, self.columns.add_table(&target.table)?);
        let (name, computed) =
            (self.scopes.level().scope.sources[0].name.clone(), self.computed_indexes(&target.catalog, table, &ids)?);
        let (keys, terms) = self.in_scope(Scope::of(row_source(&name, table, &ids)), |binder| {
            let keys: Vec<Expr> = keys.iter().map(|key| binder.expr(key)).collect::<Result<_>>()?;
            let condition = condition.map(|condition| binder.condition("WHERE", condition)).transpose()?;
            Ok((keys, condition.map_or(Vec::new(), Expr::into_conjuncts)))
        })?;
        let matches = |index: &&Arc<Index>| {
            let (own, predicate) = match computed.iter().find(|each| each.oid == index.oid) {
                Some(each) => (each.keys.clone(), each.predicate.clone().into_conjuncts()),
                None => (index.columns().map(|position| self.columns.expr(ids[position])).collect(), Vec::new()),
            };
            let within = |some: &[Expr], all: &[Expr]| some.iter().all(|each| all.contains(each));
            index.is_unique()
                && index.is_valid()
                && within(&own, &keys)
                && within(&keys, &own)
                && within(&predicate, &terms)
        };
        let arbiters: Vec<_> = table.indexes.iter().filter(matches).cloned().collect();
        if arbiters.is_empty() {
            bail!(
                INVALID_COLUMN_REFERENCE,
                "there is no unique or exclusion constraint matching the ON CONFLICT specification"
            );
        }
        Ok(arbiters)
    }

    pub(super) fn on_conflict(
        &mut self,
        target: &Target,
        row: &[ColumnId],
        clause: &ast::OnConflict,
    ) -> Result<OnConflict> {
        let table = &target.table;
        let arbiters = match &clause.arbiter {
            None => table.indexes.iter().filter(|index| index.is_unique() && index.is_valid()).cloned().collect(),
            Some(Arbiter::Index { keys, predicate }) => self.infer_arbiters(target, keys, predicate.as_ref())?,
            Some(Arbiter::Constraint(name)) => {
                let index = table.indexes.iter().find(|index| index.is_constraint() && index.name == *name);
                vec![
                    index
                        .ok_or_else(|| {
                            error!(
                                UNDEFINED_OBJECT,
                                "constraint \"{name}\" for table \"{}\" does not exist", table.name
                            )
                        })?
                        .clone(),
                ]
            }
        };
        let Some((assignments, condition)) = &clause.update else {
            return Ok(OnConflict { arbiters, update: None });
        };
        if clause.arbiter.is_none() {
            bail!(SYNTAX_ERROR, "ON CONFLICT DO UPDATE requires inference specification or constraint name");
        }
        refuse(&[(table.name == "excluded", "ON CONFLICT DO UPDATE on a table named excluded")])?;
        let excluded = self.columns.add_table(table)?;
        let mut scope = self.scopes.level().scope.clone();
        scope.add(Scope::of(row_source("excluded", table, &excluded)))?;
        self.in_level(scope, Clause::plain("UPDATE"), |binder| {
            let changes = binder.assignments(target, row, assignments, None)?;
            let condition = condition.as_ref().map(|condition| binder.condition("WHERE", condition)).transpose()?;
            Ok(OnConflict { arbiters, update: Some(Upsert { excluded, changes, condition }) })
        })
    }
}

/// The positions of the named columns; of all, if none is named.
fn listed_positions(table: &Table, names: &[String]) -> Result<Vec<usize>> {
    if names.is_empty() {
        return Ok(table.live_columns().map(|(position, _)| position).collect());
    }
    let mut positions = Vec::new();
    for name in names {
        let position = position_in(table, name)?;
        if positions.contains(&position) {
            bail!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once");
        }
        positions.push(position);
    }
    Ok(positions)
}

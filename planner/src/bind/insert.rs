//! INSERT, and the statements that load a table as it does.

use minuet_catalog::access::Privileges;
use std::sync::Arc;

use minuet_catalog::{ColumnDefault, Deferral, Found, Index, Name, Relation, Table, TriggerEvent, Version};
use minuet_types::{Result, bail, error};

use super::columns::Columns;
use super::parameters::Parameters;
use super::query::common_width;
use super::scope::{Clause, Scope};
use super::updatable::Destination;
use super::write::{Change, position_in};
use super::{Binder, BoundQuery, refuse};
use crate::syntax::ast::{self, Arbiter, Body, ColumnTarget, Overriding, Step};
use crate::{Action, ColumnId, Expr, Modify, Node, OnConflict, Plan, Query, Target, Upsert};

/// An insert's input, and the values that it gives, by position.
type Supplied = (Plan, Vec<(usize, Expr)>);
/// A position in the target, and the way to a part of that column.
type Place<'s> = (usize, &'s [Step]);

impl Binder<'_> {
    pub(super) fn insert(
        &mut self,
        write: &ast::Write,
        destination: &Destination,
        insert: &ast::Insert,
    ) -> Result<Change> {
        let (target, (input, values)) = (&destination.target, self.rows_to_insert(destination, insert)?);
        let row = self.columns.add_table(&target.table)?;
        if (insert.on_conflict.is_some() || write.returning.is_some()) && !target.is_view() {
            self.as_role(destination.writer, |binder| {
                binder.permissions.note_closed_columns(&Version::Branch(target.branch), &target.table, &row)
            })?;
        }
        let on_conflict = insert.on_conflict.as_ref().map(|clause| {
            let source = destination.plain_source(write.alias.as_deref().unwrap_or(&destination.shape().name), &row);
            self.scopes.level().scope = Scope::of(if destination.is_table() {
                self.seen_source(destination, write, &row, None)?
            } else {
                source
            });
            self.on_conflict(destination, &row, clause)
        });
        Ok(Change {
            input,
            action: Action::Insert { row: values, on_conflict: on_conflict.transpose()? },
            seen: row.clone(),
            row,
        })
    }

    /// The input, and over it, the value of each of the target's columns.
    pub(super) fn rows_to_insert(
        &mut self,
        destination: &Destination,
        insert: &ast::Insert,
    ) -> Result<(Plan, Vec<Expr>)> {
        let target = &destination.target;
        self.overrides_identity = insert.overriding.is_some();
        let (input, mut values) = match &insert.source {
            Some(query) => self.insert_source(destination, &insert.columns, query)?,
            None => (Plan::unit(), Vec::new()),
        };
        self.overrides_identity = false;
        self.permit_change(
            destination,
            Privileges::INSERT,
            &values.iter().map(|(position, _)| *position).collect::<Vec<_>>(),
        )?;
        if insert.overriding == Some(Overriding::UserValue) {
            values.retain(|(at, _)| !matches!(target.table.columns[*at].default, Some(ColumnDefault::Identity { .. })));
        }
        for (at, catalog, column) in destination.view_defaults() {
            if values.iter().all(|(given, _)| *given != at) {
                let default = self.default_of(target.branch, &catalog, &column)?;
                values.push((at, self.supplied(&target.table, at, default)?));
            }
        }
        Ok((input, self.whole_row(target, values)?))
    }

    /// For COPY FROM: an insert over an empty [`Node::Values`], whose columns the caller fills for each row.
    pub fn copy_into(&mut self, table: &Name, names: &[String]) -> Result<Query> {
        let found = self.names.find(table, None)?.ok_or_else(|| table.undefined())?;
        if let Found::Stored(_, Relation::View(view)) = &found
            && view.triggers.is_empty()
        {
            bail!(WRONG_OBJECT_TYPE, "cannot copy to view \"{}\"", view.name);
        }
        let destination = self.destination(found, false, TriggerEvent::Insert)?;
        let target = destination.target.clone();
        refuse(&[
            (destination.shape().oid != target.table.oid, "COPY FROM through a view"),
            (
                self.policies(&Version::Branch(target.branch), &target.table)?.is_some(),
                "COPY FROM with row-level security",
            ),
        ])?;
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
        self.permit_change(
            &destination,
            Privileges::INSERT,
            &values.iter().map(|(position, _)| *position).collect::<Vec<_>>(),
        )?;
        let columns = values.iter().map(|(_, column)| *column).collect();
        let values = values.into_iter().map(|(position, column)| (position, self.columns.expr(column))).collect();
        let input = Plan::new(Node::Values { columns, rows: Vec::new() }, Vec::new());
        let modify = self.loading(target, values)?;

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
        let result = self.columns.add_table(&target.table)?;
        Ok(Modify::new(target, action, result))
    }

    fn insert_source(
        &mut self,
        destination: &Destination,
        listed: &[ColumnTarget],
        query: &ast::Query,
    ) -> Result<Supplied> {
        let Some(Body::Values(values)) = query.bare_body() else {
            let BoundQuery { plan, outputs } = self.query(query)?;
            let places = places(destination, listed, outputs.len())?;
            return Ok((plan, self.placed(destination, &places, outputs.into_iter().map(|(_, value)| Some(value)))?));
        };
        let (mut rows, mut placed, mut known): (Vec<Vec<Expr>>, _, Vec<Place>) = (Vec::new(), Vec::new(), Vec::new());
        for row in values {
            let row = self.row_fields(row, Self::unless_default)?;
            if rows.is_empty() || known.len() != row.len() {
                known = places(destination, listed, row.len())?;
            }
            placed = self.placed(destination, &known, row.into_iter())?;
            if values.len() == 1 {
                return Ok((Plan::unit(), placed));
            }
            rows.push(placed.iter_mut().map(|(_, value)| value.take()).collect());
        }
        common_width(&rows)?;
        let mut columns = Vec::new();
        for (position, value) in &mut placed {
            let column = &destination.target.table.columns[*position];
            columns.push(self.columns.add(&column.name, column.ty)?);
            *value = self.columns.expr(columns[columns.len() - 1]);
        }
        Ok((Plan::new(Node::Values { columns, rows }, Vec::new()), placed))
    }

    /// One value for each column that is named, whole or in parts. None stands for DEFAULT.
    fn placed(
        &mut self,
        destination: &Destination,
        places: &[Place],
        values: impl Iterator<Item = Option<Expr>>,
    ) -> Result<Vec<(usize, Expr)>> {
        let target = &destination.target;
        let mut placed: Vec<(usize, Expr)> = Vec::with_capacity(places.len());
        for (&(at, steps), value) in places.iter().zip(values) {
            let column = &target.table.columns[at];
            let value = match value {
                None if steps.is_empty() => {
                    match destination.view_defaults().into_iter().find(|(own, ..)| *own == at) {
                        Some((_, catalog, shown)) => self.default_of(target.branch, &catalog, &shown)?,
                        None => self.written_default(target, column)?,
                    }
                }
                None => bail!(FEATURE_NOT_SUPPORTED, "cannot set a part of a column to DEFAULT"),
                Some(value) if steps.is_empty() => self.supplied(&target.table, at, value)?,
                Some(part) => {
                    let earlier = placed
                        .extract_if(.., |(known, _)| *known == at)
                        .next()
                        .map_or(Expr::null(column.ty), |(_, earlier)| earlier);
                    let whole = self.with_part(&column.name, earlier, steps, part)?;
                    self.supplied(&target.table, at, whole)?
                }
            };
            placed.push((at, value));
        }
        Ok(placed)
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
        destination: &Destination,
        keys: &[ast::Expr],
        condition: Option<&ast::Expr>,
    ) -> Result<Vec<Arc<Index>>> {
        let target = &destination.target;
        let (table, ids) = (&target.table, self.columns.add_table(&target.table)?);
        let (name, computed) =
            (self.scopes.level().scope.sources[0].name.clone(), self.computed_indexes(&target.catalog, table, &ids)?);
        let (keys, terms) = self.in_scope(Scope::of(destination.plain_source(&name, &ids)), |binder| {
            let keys: Vec<Expr> = keys.iter().map(|key| binder.expr(key)).collect::<Result<_>>()?;
            let condition = condition.map(|condition| binder.condition("WHERE", condition)).transpose()?;
            Ok((keys, condition.map_or(Vec::new(), Expr::into_conjuncts)))
        })?;
        let matches = |index: &&Arc<Index>| {
            let (own, predicate) = match computed.iter().find(|each| each.oid == index.oid) {
                Some(each) => (each.keys.clone(), each.predicate.clone().into_conjuncts()),
                None => (index.columns().map(|position| self.columns.expr(ids[position])).collect(), Vec::new()),
            };
            let within = |some: &[Expr], all: &[Expr]| {
                some.iter().all(|each| all.iter().any(|other| other.unlabelled() == each.unlabelled()))
            };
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

    fn on_conflict(
        &mut self,
        destination: &Destination,
        row: &[ColumnId],
        clause: &ast::OnConflict,
    ) -> Result<OnConflict> {
        let (table, takes_any_index) = (&destination.target.table, clause.arbiter.is_none());
        let arbiters = match &clause.arbiter {
            None => table
                .indexes
                .iter()
                .filter(|index| (index.is_unique() || index.is_exclusion()) && index.is_valid())
                .cloned()
                .collect(),
            Some(Arbiter::Index { keys, predicate }) => self.infer_arbiters(destination, keys, predicate.as_ref())?,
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
        if arbiters
            .iter()
            .chain(table.indexes.iter().filter(|_| takes_any_index))
            .any(|index| index.deferral() != Deferral::Never)
        {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "ON CONFLICT does not support deferrable unique constraints/exclusion constraints as arbiters"
            );
        }
        if !takes_any_index {
            self.permit_change(
                destination,
                Privileges::SELECT,
                &arbiters.iter().flat_map(|index| index.columns()).collect::<Vec<_>>(),
            )?;
        }
        let Some((assignments, condition)) = &clause.update else {
            return Ok(OnConflict { arbiters, takes_any_index, update: None });
        };
        if clause.arbiter.is_none() {
            bail!(SYNTAX_ERROR, "ON CONFLICT DO UPDATE requires inference specification or constraint name");
        }
        if arbiters.iter().any(|index| index.is_exclusion()) {
            bail!(WRONG_OBJECT_TYPE, "ON CONFLICT DO UPDATE not supported with exclusion constraints");
        }
        refuse(&[(table.name == "excluded", "ON CONFLICT DO UPDATE on a table named excluded")])?;
        let excluded = self.columns.add_table(table)?;
        let mut scope = self.scopes.level().scope.clone();
        scope.add(Scope::of(destination.plain_source("excluded", &excluded)))?;
        self.in_level(scope, Clause::plain("UPDATE"), |binder| {
            let changes = binder.changes(destination, row, assignments, None)?;
            let condition = condition.as_ref().map(|condition| binder.condition("WHERE", condition)).transpose()?;
            let is_read = |at: &usize| {
                changes
                    .iter()
                    .map(|(_, value)| value)
                    .chain(&condition)
                    .any(|expr| expr.reads_any(&[row[*at], excluded[*at]]))
            };
            binder.permit_change(destination, Privileges::SELECT, &Vec::from_iter((0..row.len()).filter(is_read)))?;
            Ok(OnConflict { arbiters, takes_any_index, update: Some(Upsert { excluded, changes, condition }) })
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

/// Where each of so many values goes.
fn places<'s>(destination: &Destination, listed: &'s [ColumnTarget], width: usize) -> Result<Vec<Place<'s>>> {
    let mut places: Vec<Place> = match listed {
        [] => destination.shape().live_columns().take(width).map(|(at, _)| (at, &[][..])).collect(),
        _ => listed
            .iter()
            .map(|column| Ok((position_in(destination.shape(), &column.name)?, &column.steps[..])))
            .collect::<Result<_>>()?,
    };
    for next in 0..places.len() {
        let (position, steps) = (destination.target_position(places[next].0, TriggerEvent::Insert)?, places[next].1);
        if places[..next].iter().any(|(known, parts)| *known == position && (parts.is_empty() || steps.is_empty())) {
            bail!(
                DUPLICATE_COLUMN,
                "column \"{}\" specified more than once",
                destination.target.table.columns[position].name
            );
        }
        places[next].0 = position;
    }
    match width.cmp(&places.len()) {
        std::cmp::Ordering::Greater => bail!(SYNTAX_ERROR, "INSERT has more expressions than target columns"),
        std::cmp::Ordering::Less => bail!(SYNTAX_ERROR, "INSERT has more target columns than expressions"),
        std::cmp::Ordering::Equal => Ok(places),
    }
}

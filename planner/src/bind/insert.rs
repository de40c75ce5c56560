//! INSERT, and the statements that load a table as it does.

use std::sync::Arc;

use minuet_catalog::{Index, Name, Table, Version};
use minuet_types::{Error, Result, bail, error};
use sqlparser::ast::{self, ConflictTarget, OnConflictAction, OnInsert, SetExpr, TableObject};

use super::query::common_width;
use super::scope::{Clause, Scope, Source};
use super::write::{Write, position_in, row_source};
use super::{Binder, Rows, refuse};
use crate::syntax::{INFERRED_INDEX, OVERRIDING, identifier, name_parts, parse_expr};
use crate::{Action, Expr, Modify, Node, OnConflict, Plan, Query, Target, Upsert};

/// An insert's input, and the values that it gives, by position.
type Supplied = (Plan, Vec<(usize, Expr)>);

impl Binder<'_> {
    pub(super) fn insert(&mut self, insert: &ast::Insert) -> Result<Write> {
        let is_foreign = insert.or.is_some()
            || insert.ignore
            || insert.overwrite
            || insert.replace_into
            || insert.has_table_keyword
            || insert.partitioned.is_some()
            || insert.output.is_some()
            || insert.priority.is_some()
            || insert.insert_alias.is_some()
            || !insert.assignments.is_empty()
            || insert.multi_table_insert_type.is_some();
        let (TableObject::TableName(name), false) = (&insert.table, is_foreign) else {
            return Err(Error::unsupported("this form of INSERT"));
        };
        let (target, schema) = self.find_target(self.find(name, None)?, self.name_of(name)?.schema)?;
        let mut names: Vec<String> = insert.columns.iter().map(|name| name_parts(name).join(".")).collect();
        self.overrides_identity = names.pop_if(|name| name == OVERRIDING).is_some();
        let (input, values) = match &insert.source {
            Some(query) => self.insert_source(&target, &names, query)?,
            None => (Plan::unit(), Vec::new()),
        };
        self.overrides_identity = false;
        let row = self.whole_row(&target, values)?;
        let result = self.table_columns(&target.table)?;
        if insert.on.is_some() || insert.returning.is_some() {
            self.note_closed_columns(&Version::Branch(target.branch), &target.table, &result)?;
        }
        self.level().scope = Scope::of(match &insert.table_alias {
            Some(alias) => row_source(&identifier(&alias.alias), &target.table, &result),
            None => Source { schema: Some(schema), ..row_source(&target.table.name, &target.table, &result) },
        });
        let on_conflict = match &insert.on {
            None => None,
            Some(OnInsert::OnConflict(clause)) => Some(self.on_conflict(&target, clause)?),
            Some(_) => return Err(Error::unsupported("ON DUPLICATE KEY")),
        };
        self.modify(
            input,
            Modify { target, action: Action::Insert { row, on_conflict }, result },
            insert.returning.as_deref(),
        )
    }

    /// For COPY FROM: an insert over an empty [`Node::Values`], whose columns the caller fills for each row.
    pub fn copy_into(&mut self, table: &Name, names: &[String]) -> Result<Query> {
        let (target, _) = self.find_target(self.names.find(table, None)?.ok_or_else(|| table.undefined())?, None)?;
        let mut values = Vec::new();
        for position in listed_positions(&target.table, names)? {
            let column = &target.table.columns[position];
            if column.generation().is_none() {
                values.push((position, self.new_column(&column.name, column.ty)?));
            } else if !names.is_empty() {
                let error = error!(INVALID_COLUMN_REFERENCE, "column \"{}\" is a generated column", column.name);
                return Err(error.with_detail("Generated columns cannot be used in COPY."));
            }
        }
        let columns = values.iter().map(|(_, column)| *column).collect();
        let values = values.into_iter().map(|(position, column)| (position, self.column_expr(column))).collect();
        let input = Plan::new(Node::Values { columns, rows: Vec::new() }, Vec::new());
        let modify = self.loading(target, values)?;
        self.permit_write(&input, &modify, &[])?;
        self.finish(input.then(Node::Modify(Box::new(modify))), None)
    }

    /// Fills a new table or a materialized view, which the query must not see.
    pub fn insert_into(&mut self, target: Target, source: Query) -> Result<Query> {
        self.columns = source.columns;
        self.parameters = Some(source.parameters);
        let mut values = Vec::new();
        for ((_, value), column) in source.result.iter().flatten().zip(&target.table.columns) {
            // The query may read another version's definition of an enum.
            values.push(self.assigned(self.column_expr(*value), &column.name, column.ty)?);
        }
        let modify = self.loading(target, values.into_iter().enumerate().collect())?;
        self.finish(source.plan.then(Node::Modify(Box::new(modify))), None)
    }

    fn loading(&mut self, target: Target, values: Vec<(usize, Expr)>) -> Result<Modify> {
        let action = Action::Insert { row: self.whole_row(&target, values)?, on_conflict: None };
        Ok(Modify { result: self.table_columns(&target.table)?, target, action })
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
        let is_bare =
            query.with.is_none() && query.order_by.is_none() && query.limit_clause.is_none() && query.fetch.is_none();
        let (SetExpr::Values(values), true) = (&*query.body, is_bare) else {
            let Rows { plan, outputs } = self.query(query)?;
            check_width(outputs.len())?;
            let values = positions
                .iter()
                .zip(outputs)
                .map(|(at, (_, value))| Ok((*at, self.supplied(&target.table, *at, value)?)));
            return Ok((plan, values.collect::<Result<_>>()?));
        };
        let mut rows: Vec<Vec<Expr>> = Vec::new();
        for row in &values.rows {
            check_width(row.content.len())?;
            rows.push(
                positions
                    .iter()
                    .zip(&row.content)
                    .map(|(at, value)| self.value_for(target, *at, value))
                    .collect::<Result<_>>()?,
            );
        }
        if rows.len() == 1 {
            return Ok((Plan::unit(), positions.into_iter().zip(rows.remove(0)).collect()));
        }
        let columns = positions[..common_width(&rows)?].iter().map(|at| &target.table.columns[*at]);
        let columns: Vec<_> = columns.map(|column| self.new_column(&column.name, column.ty)).collect::<Result<_>>()?;
        let values = positions.into_iter().zip(columns.iter().map(|column| self.column_expr(*column))).collect();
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
        keys: Vec<ast::Expr>,
        condition: Option<&ast::Expr>,
    ) -> Result<Vec<Arc<Index>>> {
        let (table, ids) = (&target.table, self.table_columns(&target.table)?);
        let (name, computed) =
            (self.level().scope.sources[0].name.clone(), self.computed_indexes(&target.catalog, table, &ids)?);
        let (keys, terms) = self.in_scope(Scope::of(row_source(&name, table, &ids)), |binder| {
            let keys: Vec<Expr> = keys.iter().map(|key| binder.expr(key)).collect::<Result<_>>()?;
            let condition = condition.map(|condition| binder.condition("WHERE", condition)).transpose()?;
            Ok((keys, condition.map_or(Vec::new(), Expr::into_conjuncts)))
        })?;
        let matches = |index: &&Arc<Index>| {
            let (own, predicate) = match computed.iter().find(|each| each.oid == index.oid) {
                Some(each) => (each.keys.clone(), each.predicate.clone().into_conjuncts()),
                None => (index.columns().map(|position| self.column_expr(ids[position])).collect(), Vec::new()),
            };
            let within = |some: &[Expr], all: &[Expr]| some.iter().all(|each| all.contains(each));
            index.is_unique() && within(&own, &keys) && within(&keys, &own) && within(&predicate, &terms)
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

    fn on_conflict(&mut self, target: &Target, clause: &ast::OnConflict) -> Result<OnConflict> {
        let table = &target.table;
        let arbiters = match &clause.conflict_target {
            None => table.indexes.iter().filter(|index| index.is_unique()).cloned().collect(),
            Some(ConflictTarget::Columns(names)) => {
                self.infer_arbiters(target, names.iter().cloned().map(ast::Expr::Identifier).collect(), None)?
            }
            Some(ConflictTarget::OnConstraint(name)) if name_parts(name)[0] == INFERRED_INDEX => {
                let texts = name.0.iter().skip(1).filter_map(|part| part.as_ident());
                let mut parts: Vec<_> = texts.map(|text| parse_expr(&text.value)).collect::<Result<_>>()?;
                self.infer_arbiters(target, parts.split_off(1), parts.first())?
            }
            Some(ConflictTarget::OnConstraint(name)) => {
                let name = name_parts(name).join(".");
                let index = table.indexes.iter().find(|index| index.is_constraint() && index.name == name);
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
        let OnConflictAction::DoUpdate(update) = &clause.action else {
            return Ok(OnConflict { arbiters, update: None });
        };
        if clause.conflict_target.is_none() {
            bail!(SYNTAX_ERROR, "ON CONFLICT DO UPDATE requires inference specification or constraint name");
        }
        refuse(&[(table.name == "excluded", "ON CONFLICT DO UPDATE on a table named excluded")])?;
        let excluded = self.table_columns(table)?;
        let mut scope = self.level().scope.clone();
        scope.add(Scope::of(row_source("excluded", table, &excluded)))?;
        self.in_level(scope, Clause::plain("UPDATE"), |binder| {
            let changes = binder.assignments(target, &update.assignments)?;
            let condition =
                update.selection.as_ref().map(|condition| binder.condition("WHERE", condition)).transpose()?;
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

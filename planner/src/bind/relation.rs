//! Named relations: tables, views and system views, in the present or as of a snapshot.

use std::sync::Arc;

use minuet_catalog::{
    Found, Name, Place, Relation, Table, Version, View, ViewSource, find_snapshot, moment_at, snapshot_notice,
};
use minuet_types::{Error, Result, Type, Value, bail};
use sqlparser::ast;

use super::Binder;
use super::from::derived;
use super::scope::{Clause, Scope, Source, Stored};
use crate::syntax::{AS_OF_SNAPSHOT, AS_OF_TIMESTAMP, identifier, name_parts, parse_query, relation_name};
use crate::{Access, ColumnId, Node, Plan, PureScope, Scan};

/// The view whose text is being bound.
pub(super) struct OpenView {
    place: Place,
    view: Arc<View>,
}

pub(super) struct SourceUse {
    pub version: Version,
    pub source: ViewSource,
    /// The ids of the source's columns.
    pub columns: Vec<ColumnId>,
}

impl Binder<'_> {
    pub(super) fn name_of(&self, name: &ast::ObjectName) -> Result<Name> {
        relation_name(name_parts(name), Some(self.database))
    }

    pub(super) fn find(&self, name: &ast::ObjectName, as_of: Option<&Version>) -> Result<Found> {
        let span = name.0.first().and_then(|part| part.as_ident()).map(|ident| ident.span);
        let name = self.name_of(name)?;
        self.names
            .find(&name, as_of)?
            .ok_or_else(|| span.map_or(name.undefined(), |span| self.located(name.undefined(), span)))
    }

    pub(super) fn relation(&mut self, written: &ast::ObjectName, as_of: Option<&Version>) -> Result<(Plan, Source)> {
        let name = self.name_of(written)?;
        if name.schema.is_none()
            && as_of.is_none()
            && let Some((plan, columns)) = self.cte_reference(&name.name)?
        {
            return Ok((plan, derived(name.name, columns)));
        }
        let (found, known_columns) = match self.view_source(&name) {
            Some((found, columns)) => (found, Some(columns)),
            None => (self.find(written, as_of)?, None),
        };
        let (place, relation) = match found {
            Found::Stored(place, relation) => (place, relation),
            Found::System(_) if as_of.is_some() => return Err(Error::unsupported("AS OF on a system view")),
            Found::System(view) => {
                let named = view.columns.iter().map(|(name, ty)| Ok((name.to_string(), self.new_column(name, *ty)?)));
                let named: Vec<_> = named.collect::<Result<_>>()?;
                let plan = Plan::new(
                    Node::System { view, columns: named.iter().map(|(_, column)| *column).collect() },
                    Vec::new(),
                );
                return Ok((plan, Source { schema: Some(view.schema.to_owned()), ..derived(name.name, named) }));
            }
        };
        let (plan, ids, stored, names): (_, _, _, Vec<(usize, String)>) = match &relation {
            Relation::Table(table) => {
                let (plan, stored) = self.scan(&place.version, table)?;
                let names = table.live_columns().map(|(position, column)| (position, column.name.clone()));
                (plan, stored.columns.clone(), Some(stored), names.collect())
            }
            Relation::View(view) => {
                let (plan, ids) = self.expand_view(&place, view)?;
                (plan, ids, None, view.columns.iter().map(|(name, _)| name.clone()).enumerate().collect())
            }
            Relation::Index(..) => bail!(WRONG_OBJECT_TYPE, "\"{}\" is an index", name.name),
            Relation::Sequence(_) => return Err(Error::unsupported("reading a sequence as a table")),
        };
        let names = known_columns.unwrap_or(names);
        let columns: Vec<_> =
            names.iter().filter_map(|(position, name)| Some((name.clone(), *ids.get(*position)?))).collect();
        if self.view.is_none() {
            let (written_schema, written_name) = (name.schema.clone(), name.name.clone());
            let source = ViewSource {
                written_schema,
                written_name,
                relation: relation.oid(),
                columns: names,
                used_columns: Vec::new(),
            };
            self.sources.push(SourceUse {
                version: place.version,
                source,
                columns: columns.iter().map(|(_, id)| *id).collect(),
            });
        }
        let schema = Some(name.schema.unwrap_or_else(|| place.schema.name.clone()));
        Ok((plan, Source { name: name.name, schema, columns, stored, may_be_padded: false }))
    }

    /// What the name meant when the open view was made.
    fn view_source(&self, name: &Name) -> Option<(Found, Vec<(usize, String)>)> {
        let OpenView { place, view } = self.view.as_ref()?;
        let source = view
            .sources
            .iter()
            .find(|source| source.written_schema == name.schema && source.written_name == name.name)?;
        let relation = place.catalog.relation(source.relation)?;
        let place = Place { schema: place.catalog.schema(relation.schema())?.clone(), ..place.clone() };
        Some((Found::Stored(place, relation.clone()), source.columns.clone()))
    }

    pub(super) fn table_columns(&mut self, table: &Table) -> Result<Vec<ColumnId>> {
        let mut ids = Vec::new();
        for (position, column) in table.columns.iter().enumerate() {
            let id = self.new_column(&column.name, column.ty)?;
            self.columns[id.0].origin = Some((table.oid, position));
            ids.push(id);
        }
        Ok(ids)
    }

    pub(super) fn scan(&mut self, version: &Version, table: &Arc<Table>) -> Result<(Plan, Stored)> {
        self.is_reusable &= version.branch().is_some();
        let (columns, row_key) = (self.table_columns(table)?, self.new_column("row key", Type::BYTEA)?);
        let scan = Scan {
            version: version.clone(),
            table: table.clone(),
            columns: table.live_columns().map(|(position, _)| (position, columns[position])).collect(),
            row_key: Some(row_key),
            filter: Vec::new(),
            access: Access::WHOLE_TABLE,
            locks_first: false,
        };
        Ok((
            Plan::new(Node::Scan(Box::new(scan)), Vec::new()),
            Stored { version: version.clone(), table: table.clone(), columns, row_key },
        ))
    }

    fn expand_view(&mut self, place: &Place, view: &Arc<View>) -> Result<(Plan, Vec<ColumnId>)> {
        let query = parse_query(&view.query)?;
        let (levels, ctes) = (std::mem::take(&mut self.levels), std::mem::take(&mut self.ctes));
        let enclosing = self.view.replace(OpenView { place: place.clone(), view: view.clone() });
        let bound = self.nested(|binder| binder.query(&query)).and_then(|rows| self.settle(rows));
        (self.levels, self.ctes, self.view) = (levels, ctes, enclosing);
        bound.map(|(plan, columns)| (plan, columns.into_iter().map(|(_, column)| column).collect()))
    }

    /// The version that an AS OF clause names, if these arguments are one: see `syntax::tokens`.
    pub(super) fn as_of(&mut self, relation: &ast::ObjectName, args: &[&ast::Expr]) -> Result<Option<Version>> {
        let [ast::Expr::Identifier(marker), value] = args else { return Ok(None) };
        let snapshot = match marker.value.as_str() {
            AS_OF_SNAPSHOT => {
                let name = match value {
                    ast::Expr::Identifier(name) => identifier(name),
                    _ => minuet_types::to_text(&self.constant(value, Type::TEXT, "AS OF")?, Type::TEXT, self.env),
                };
                find_snapshot(self.names.store(), self.names.tree, &name)?
            }
            AS_OF_TIMESTAMP => {
                let time = self.constant(value, Type::TIMESTAMPTZ, "AS OF")?;
                let branch = self.names.version_of(&self.name_of(relation)?).line();
                let snapshot = moment_at(self.names.store(), branch, &time, self.env)?.snapshot;
                self.notices.push(snapshot_notice(&snapshot, self.env));
                snapshot
            }
            _ => return Ok(None),
        };
        Ok(Some(Version::Snapshot(snapshot)))
    }

    /// The value of an expression that reads no table.
    pub fn constant(&mut self, expr: &ast::Expr, ty: Type, construct: &'static str) -> Result<Value> {
        let clause = Clause { subqueries: false, ..Clause::plain(construct) };
        let expr = self.in_level(Scope::default(), clause, |binder| binder.argument_of(construct, expr, ty))?;
        if !expr.is_pure() || !expr.columns().is_empty() {
            bail!(FEATURE_NOT_SUPPORTED, "argument of {construct} must be a constant expression");
        }
        expr.eval(&mut PureScope::new(self.env, self.columns.len()))
    }
}

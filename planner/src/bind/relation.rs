//! Named relations: tables, views and system views, in the present or as of a snapshot.

use minuet_catalog::access::Privileges;
use std::sync::Arc;

use minuet_catalog::system::SystemView;
use minuet_catalog::{
    Found, Object, Oid, Piece, Place, Relation, SqlNames, Version, View, ViewSource, find_snapshot, moment_at,
    snapshot_notice,
};
use minuet_types::{Error, Result, Type, Value, bail, error};

use super::Binder;
use super::from::derived;
use super::recorder::SourceUse;
use super::resolver::PlacedNames;
use super::scope::{Clause, Scope, Source, Stored, TABLE_OID};
use crate::syntax::{ast, parse_query};
use crate::{ColumnId, Node, Plan, PureScope, Query, TableFunction};

impl Binder<'_> {
    pub(super) fn find(&self, written: &ast::Path, as_of: Option<&Version>) -> Result<Found> {
        let name = self.resolver.name_of(written)?;
        self.names.find(&name, as_of)?.ok_or_else(|| self.located(name.undefined(), written.span))
    }

    pub(super) fn relation(&mut self, table: &ast::TableRef, has_alias: bool) -> Result<(Plan, Source)> {
        let written = &table.name;
        let as_of = table.as_of.as_ref().map(|as_of| self.as_of(written, as_of)).transpose()?;
        let name = self.resolver.name_of(written)?;
        if name.schema.is_none()
            && as_of.is_none()
            && let Some((plan, columns)) = self.cte_reference(&name.name)?
        {
            return Ok((plan, derived(name.name, columns)));
        }
        if name.schema.is_none()
            && as_of.is_none()
            && let Some((plan, columns)) = self.transition_table(&name.name)?
        {
            return Ok((plan, derived(name.name, columns)));
        }
        let (found, known_columns) = match self.resolver.view_source(&name)? {
            Some(_) if as_of.is_some() => return Err(Error::unsupported("AS OF in a view")),
            Some((found, columns)) => (found, Some(columns)),
            None => (self.find(written, as_of.as_ref())?, None),
        };
        let (place, relation) = match found {
            Found::Stored(place, relation) => (place, relation),
            Found::System(_) if as_of.is_some() => return Err(Error::unsupported("AS OF on a system view")),
            Found::System(view) => {
                // A dump is restored under a search path that has only `pg_catalog`.
                if let Some(recorder) = self.recorder.as_mut().filter(|_| view.schema != "pg_catalog") {
                    recorder.name(written.span, Piece::Text(format!("{}.{}", view.schema, view.name)));
                }
                return self.system_view(view, name.name);
            }
        };
        if self.reads_rows {
            self.permissions.permit_read(&place.version, &relation.object())?;
        }
        let (plan, ids, stored, names) = self.stored_relation(&place, &relation, table)?;
        let plan = match (&table.sample, &stored) {
            (None, _) => plan,
            (Some(sample), Some(stored)) => plan.filtered(vec![self.sampled(sample, stored)?]),
            (Some(_), None) => {
                bail!(FEATURE_NOT_SUPPORTED, "TABLESAMPLE clause can only be applied to tables and materialized views")
            }
        };
        let names = known_columns.unwrap_or(names);
        let view_row = if let Relation::View(view) = &relation { Some(view.row_type()?) } else { None };
        let columns: Vec<_> =
            names.iter().filter_map(|(position, name)| Some((name.clone(), *ids.get(*position)?))).collect();
        if let Some(recorder) = &mut self.recorder {
            let (written_schema, written_name) = (name.schema.clone(), name.name.clone());
            let source = ViewSource {
                written_schema,
                written_name,
                relation: relation.oid(),
                columns: names,
                used_columns: Vec::new(),
                outside: None,
            };
            match &table.as_of {
                // The snapshot becomes the source's qualifier.
                Some(ast::AsOf::Snapshot(_, clause)) => recorder.name(*clause, Piece::Text(String::new())),
                Some(ast::AsOf::Timestamp(_)) => {
                    return Err(Error::unsupported("AS OF TIMESTAMP in a view").with_hint("Use a named snapshot."));
                }
                None => {}
            }
            recorder.source(SourceUse {
                span: written.span,
                has_alias,
                version: place.version,
                schema: place.schema.name.clone(),
                relation,
                source,
                columns: columns.iter().map(|(_, id)| *id).collect(),
            });
        }
        let schema = Some(name.schema.unwrap_or_else(|| place.schema.name.clone()));
        Ok((
            plan,
            Source {
                name: name.name,
                schema,
                columns,
                stored,
                lockable: Vec::new(),
                row_type: view_row,
                table_oid: None,
                may_be_padded: false,
            },
        ))
    }

    fn system_view(&mut self, view: &'static SystemView, name: String) -> Result<(Plan, Source)> {
        if view.is_secret() && !self.permissions.guard().is_superuser()? {
            return Err(minuet_catalog::access::denied("table", view.name));
        }
        // So that it is read at the same moment as the tables that it describes.
        self.names.catalog(&self.names.home)?;
        let named = view.columns.iter().map(|(name, ty)| Ok((name.to_string(), self.columns.add(name, *ty)?)));
        let named: Vec<_> = named.collect::<Result<_>>()?;
        let table_oid = self.columns.add(TABLE_OID, Type::OID)?;
        let columns = named.iter().map(|(_, column)| *column).chain([table_oid]).collect();
        let source =
            Source { schema: Some(view.schema.to_owned()), table_oid: Some(table_oid), ..derived(name, named) };
        Ok((Plan::new(Node::System { view, columns }, Vec::new()), source))
    }

    /// Also returns the id of the column at each position.
    fn stored_relation(
        &mut self,
        place: &Place,
        relation: &Relation,
        written: &ast::TableRef,
    ) -> Result<(Plan, Vec<ColumnId>, Option<Stored>, PlacedNames)> {
        let name = written.name.last();
        if !matches!(relation, Relation::Table(_)) {
            self.names.note_read(&place.version, relation.object());
        }
        Ok(match relation {
            Relation::Table(table) if table.is_type => bail!(WRONG_OBJECT_TYPE, "\"{name}\" is a composite type"),
            Relation::Table(table) => {
                if self.reads_rows && table.materializes.as_ref().is_some_and(|view| !view.is_populated) {
                    let error = error!(
                        OBJECT_NOT_IN_PREREQUISITE_STATE,
                        "materialized view \"{}\" has not been populated", table.name
                    );
                    return Err(error.with_hint("Use the REFRESH MATERIALIZED VIEW command."));
                }
                let (plan, stored) =
                    self.visible_rows(&place.version, &place.catalog, table, written.only, &[Privileges::SELECT])?;
                self.stored_rows.push(stored.clone());
                let names = table.live_columns().map(|(position, column)| (position, column.name.clone()));
                (plan, stored.columns.clone(), Some(stored), names.collect())
            }
            Relation::View(view) => {
                let (plan, ids) = self.view_rows_as_read(place, view)?;
                (plan, ids, None, view.columns.iter().map(|(name, _)| name.clone()).enumerate().collect())
            }
            Relation::Index(..) => bail!(WRONG_OBJECT_TYPE, "\"{name}\" is an index"),
            Relation::Sequence(sequence) => {
                let state = minuet_catalog::system::SEQUENCE_COLUMNS;
                let ids: Vec<_> = state.iter().map(|(name, ty)| self.columns.add(name, *ty)).collect::<Result<_>>()?;
                let node = Node::TableFunction {
                    function: TableFunction::Sequence(sequence.clone(), place.version.branch()),
                    args: Vec::new(),
                    columns: ids.clone(),
                };
                (
                    Plan::new(node, Vec::new()),
                    ids,
                    None,
                    state.iter().map(|(name, _)| name.to_string()).enumerate().collect(),
                )
            }
        })
    }

    /// With the view's own privileges on columns.
    pub(super) fn view_rows_as_read(&mut self, place: &Place, view: &Arc<View>) -> Result<(Plan, Vec<ColumnId>)> {
        let earlier_tables = self.stored_rows.len();
        let (plan, ids) = self.expand_view(place, view)?;
        let (object, reader) = (Object::View(view.clone()), self.permissions.guard().role);
        self.stored_rows[earlier_tables..]
            .iter_mut()
            .for_each(|stored| stored.views.push((place.version.clone(), object.clone(), reader)));
        let plan = if view.options.is_barrier == Some(true) { plan.behind_barrier() } else { plan };
        if !self.reads_rows
            || self.permissions.guard().granted_columns(&place.version, &object, Privileges::SELECT)?.is_none()
        {
            return Ok((plan, ids));
        }
        let (shape, outer) = (view.as_table(), self.columns.add_table(&view.as_table())?);
        self.permissions.note_ungranted_columns(&place.version, &object, &shape, &outer)?;
        Ok((
            plan.computing(outer.iter().zip(ids).map(|(own, inner)| (*own, self.columns.expr(inner))).collect()),
            outer,
        ))
    }

    fn expand_view(&mut self, place: &Place, view: &Arc<View>) -> Result<(Plan, Vec<ColumnId>)> {
        let names = SqlNames { view: Some(view), ..SqlNames::of(&place.catalog, None) };
        let query = parse_query(&self.resolver.text_to_bind(&view.query, names, place.version.branch())?)?;
        let (plan, ids) = self.as_stored(|binder| binder.in_view(place, view, &query))?;
        // Nothing keeps a merge or a reset from changing what it reads in another branch.
        let is_as_declared = |(id, (_, ty)): (&ColumnId, &(String, Type))| self.columns.expr(*id).ty.is_same(*ty);
        if view.reads_outside()
            && !(ids.len() == view.columns.len() && ids.iter().zip(&view.columns).all(is_as_declared))
        {
            bail!(DATATYPE_MISMATCH, "the columns that view \"{}\" reads in another branch have changed", view.name);
        }
        Ok((plan, ids))
    }

    /// Binds a view's query, which sees nothing of the statement around it.
    pub(super) fn in_view(
        &mut self,
        place: &Place,
        view: &Arc<View>,
        query: &ast::Query,
    ) -> Result<(Plan, Vec<ColumnId>)> {
        let enclosing = self.permissions.enter_view(&place.version, view)?;
        let bound = self.apart(self.resolver.for_view(place, view), |binder| {
            binder.query(query).and_then(|rows| binder.settle(rows))
        });
        self.permissions.leave_view(enclosing);
        bound.map(|(plan, columns)| (plan, columns.into_iter().map(|(_, column)| column).collect()))
    }

    /// Fails unless the view's text still binds. Returns the tables whose primary keys its grouping relies on.
    pub fn verify_view(mut self, place: &Place, view: &Arc<View>) -> Result<Vec<Oid>> {
        self.reads_rows = false;
        self.expand_view(place, view)?;
        Ok(self.grouped_by_key)
    }

    /// The rows of a materialized view, read with its owner's privileges.
    pub fn view_rows(&mut self, place: &Place, view: &Arc<View>) -> Result<Query> {
        let (plan, columns) = self.expand_view(place, view)?;
        let outputs = columns.into_iter().map(|column| (String::new(), self.columns.expr(column))).collect();
        self.finish(plan, Some(outputs))
    }

    fn as_of(&mut self, relation: &ast::Path, as_of: &ast::AsOf) -> Result<Version> {
        Ok(Version::Snapshot(match as_of {
            ast::AsOf::Snapshot(name, _) => {
                let name = minuet_types::to_text(&self.constant(name, Type::TEXT, "AS OF")?, Type::TEXT, self.env);
                find_snapshot(self.names.store(), self.names.tree, &name)?
            }
            ast::AsOf::Timestamp(value) => {
                let time = self.constant(value, Type::TIMESTAMPTZ, "AS OF")?;
                let branch = self.names.version_of(&self.resolver.name_of(relation)?).line();
                let snapshot = moment_at(self.names.store(), branch, &time, self.env)?.snapshot;
                self.notices.push(snapshot_notice(&snapshot, self.env));
                snapshot
            }
        }))
    }

    /// The value of an expression that reads no table.
    pub fn constant(&mut self, expr: &ast::Expr, ty: Type, construct: &'static str) -> Result<Value> {
        let clause = Clause { subqueries: false, ..Clause::plain(construct) };
        let expr = self.in_level(Scope::default(), clause, |binder| binder.argument_of(construct, expr, ty))?;
        if !expr.is_pure() || !expr.columns().is_empty() {
            bail!(FEATURE_NOT_SUPPORTED, "argument of {construct} must be a constant expression");
        }
        expr.eval(&mut PureScope::new(self.env, self.columns.count()))
    }
}

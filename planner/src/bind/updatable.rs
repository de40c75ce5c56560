//! What a write names: a table, a view with INSTEAD OF triggers, or a simple view that passes the write on.

use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{
    Catalog, CheckOption, Column, Found, Object, Oid, Place, Relation, Rule, SqlNames, Table, TriggerEvent,
    TriggerTiming, Version, View,
};
use minuet_types::{Error, Result, SqlState, Type, bail, error};

use super::Binder;
use super::from::renamed;
use super::resolver::PlacedNames;
use super::scope::{Clause, Scope, Source, Stored};
use super::write::{position_in, row_source};
use crate::syntax::ast::{self, Body, FromSource};
use crate::syntax::parse_query;
use crate::{CheckStage, ColumnId, Expr, Node, Op, Plan, RowCheck, Target};

/// The way from the relation that a write names to the one that takes its rows.
pub(super) struct Destination {
    pub target: Target,
    /// The last relation, and who writes to it.
    place: Place,
    relation: Relation,
    pub writer: Option<Oid>,
    only: bool,
    /// From the one that the statement names.
    views: Vec<SimpleView>,
}

/// A view that selects from one relation, row for row.
struct SimpleView {
    place: Place,
    view: Arc<View>,
    shape: Table,
    /// Who writes to it, and who writes to what it reads.
    roles: [Option<Oid>; 2],
    select: Box<ast::Select>,
    /// What it reads.
    source: Table,
    source_name: String,
    source_columns: PlacedNames,
    /// For each of its columns, the position in the source of the one that it shows unchanged.
    origins: Vec<Option<usize>>,
}

/// A row of one view, computed from the row below it.
struct Layer {
    columns: Vec<(ColumnId, Expr)>,
    condition: Option<Expr>,
}

fn verb(event: TriggerEvent) -> &'static str {
    match event {
        TriggerEvent::Insert => "insert into",
        TriggerEvent::Update => "update",
        _ => "delete from",
    }
}

/// Whether it selects from one relation, by its syntax alone.
fn simple_select(query: ast::Query) -> std::result::Result<Box<ast::Select>, &'static str> {
    let Body::Select(select) = query.body else { return Err("containing UNION, INTERSECT, or EXCEPT") };
    let reasons = [
        (select.distinct.is_some(), "containing DISTINCT"),
        (!select.group_by.items.is_empty(), "containing GROUP BY"),
        (select.having.is_some(), "containing HAVING"),
        (query.with.is_some(), "containing WITH"),
        (query.limit.is_some() || query.offset.is_some(), "containing LIMIT or OFFSET"),
        (
            !matches!(
                &select.from[..],
                [ast::FromItem { source: FromSource::Table(ast::TableRef { sample: None, .. }), .. }]
            ),
            NOT_ONE_SOURCE,
        ),
    ];
    reasons.into_iter().find(|(applies, _)| *applies).map_or(Ok(select), |(_, reason)| Err(reason))
}

const NOT_ONE_SOURCE: &str = "that do not select from a single table or view";

impl Destination {
    pub fn is_table(&self) -> bool {
        self.views.is_empty() && !self.target.is_view()
    }

    /// The columns that the statement sees.
    pub fn shape(&self) -> &Table {
        self.views.first().map_or(&self.target.table, |view| &view.shape)
    }

    /// The position in the target of one of those.
    pub fn target_position(&self, position: usize, event: TriggerEvent) -> Result<usize> {
        self.views.iter().try_fold(position, |at, SimpleView { view, origins, .. }| {
            origins[at].ok_or_else(|| {
                error!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot {} column \"{}\" of view \"{}\"",
                    verb(event),
                    view.columns[at].0,
                    view.name
                )
                .with_detail("View columns that are not columns of their base relation are not updatable.")
            })
        })
    }

    /// The defaults that the views give the target's columns, by its positions. The outermost comes first.
    pub fn view_defaults(&self) -> Vec<(usize, Arc<Catalog>, Column)> {
        let mut all = Vec::new();
        for (level, view) in self.views.iter().enumerate() {
            for (position, column) in view.shape.live_columns().filter(|(_, column)| column.default.is_some()) {
                let below = self.views[level..].iter().try_fold(position, |at, view| view.origins[at]);
                all.extend(below.map(|at| (at, view.place.catalog.clone(), column.clone())));
            }
        }
        all
    }

    /// With the names that the target has for the columns.
    pub fn target_assignments<'s>(
        &self,
        assignments: &'s [ast::Assignment],
    ) -> Result<std::borrow::Cow<'s, [ast::Assignment]>> {
        let mut assignments = std::borrow::Cow::Borrowed(assignments);
        if !self.views.is_empty() {
            for column in assignments.to_mut().iter_mut().flat_map(ast::Assignment::columns_mut) {
                let position = self.target_position(position_in(self.shape(), &column.name)?, TriggerEvent::Update)?;
                column.name.clone_from(&self.target.table.columns[position].name);
            }
        }
        Ok(assignments)
    }

    /// A row of the target, by the columns that the statement can name in it without computing any.
    pub fn plain_source(&self, name: &str, ids: &[ColumnId]) -> Source {
        let column = |(at, column): (usize, &Column)| {
            Some((column.name.clone(), ids[self.target_position(at, TriggerEvent::Insert).ok()?]))
        };
        Source {
            row_type: self.shape().row_type().ok(),
            ..super::from::derived(name.to_owned(), self.shape().live_columns().filter_map(column).collect())
        }
    }
}

impl Binder<'_> {
    pub(super) fn destination(&mut self, mut found: Found, mut only: bool, event: TriggerEvent) -> Result<Destination> {
        let (mut views, mut writer) = (Vec::new(), None);
        loop {
            let (place, relation) = match found {
                Found::Stored(place, relation) => (place, relation),
                Found::System(view) => bail!(INSUFFICIENT_PRIVILEGE, "permission denied for table {}", view.name),
            };
            let table = match &relation {
                Relation::Table(table) if table.materializes.is_none() && !table.is_type => table.clone(),
                Relation::View(view)
                    if view.triggers.iter().any(|each| {
                        each.timing == TriggerTiming::InsteadOf
                            && each.events.contains(&event)
                            && each.rule.as_ref().is_none_or(Rule::replaces_all)
                    }) =>
                {
                    Arc::new(view.as_table())
                }
                Relation::View(view)
                    if let Some(rule) = view
                        .triggers
                        .iter()
                        .filter(|each| each.events == [event])
                        .find_map(|each| each.rule.as_ref()) =>
                {
                    let state = if rule.is_instead {
                        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
                    } else {
                        SqlState::FEATURE_NOT_SUPPORTED
                    };
                    return Err(Error::new(
                        state,
                        format!(
                            "view \"{}\" has rules, so it needs an unconditional DO INSTEAD rule or an INSTEAD OF trigger",
                            view.name
                        ),
                    ));
                }
                Relation::View(view) => {
                    self.names.note_read(&place.version, relation.object());
                    let simple;
                    (simple, found, only) = self.simple_view(&place, view, writer, event)?;
                    writer = simple.roles[1];
                    views.push(simple);
                    self.depth = self.depth.deeper()?;
                    continue;
                }
                other => bail!(WRONG_OBJECT_TYPE, "cannot change {} \"{}\"", other.kind(), other.name()),
            };
            let target = self.target(self.permissions.guard().writable(&place.version)?, &place.catalog, &table)?;
            return Ok(Destination { target, place, relation, writer, only, views });
        }
    }

    /// Also gives what it reads, and whether with ONLY.
    fn simple_view(
        &mut self,
        place: &Place,
        view: &Arc<View>,
        writer: Option<Oid>,
        event: TriggerEvent,
    ) -> Result<(SimpleView, Found, bool)> {
        let refusal = |reason: &str| {
            error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot {} view \"{}\"", verb(event), view.name)
                .with_detail(format!("Views {reason} are not automatically updatable."))
                .with_hint("Provide an INSTEAD OF trigger.")
        };
        let names = SqlNames { view: Some(view), ..SqlNames::of(&place.catalog, None) };
        let query = parse_query(&self.resolver.text_to_bind(&view.query, names, place.version.branch())?)?;
        let select = simple_select(*query).map_err(refusal)?;
        let ast::FromItem { source: FromSource::Table(read), alias } = &select.from[0] else {
            return Err(refusal(NOT_ONE_SOURCE));
        };
        let resolver = self.resolver.for_view(place, view);
        let (found, mut source_columns) =
            resolver.view_source(&resolver.name_of(&read.name)?)?.ok_or_else(|| refusal(NOT_ONE_SOURCE))?;
        let source = match &found {
            Found::Stored(_, Relation::Table(table)) if table.materializes.is_none() => Table::clone(table),
            Found::Stored(_, Relation::View(view)) => view.as_table(),
            _ => return Err(refusal(NOT_ONE_SOURCE)),
        };
        if let Some(alias) = alias {
            let named = renamed(source_columns.into_iter().map(|(at, name)| (name, ColumnId(at))).collect(), alias)?;
            source_columns = named.into_iter().map(|(name, at)| (at.0, name)).collect();
        }
        let (only, source_name) = (read.only, alias.as_ref().map_or(read.name.last(), |alias| &alias.name).to_owned());
        let roles = [writer, self.permissions.reader_of(&place.version, view)?];
        let mut simple = SimpleView {
            place: place.clone(),
            view: view.clone(),
            shape: view.as_table(),
            roles,
            select,
            source,
            source_name,
            source_columns,
            origins: Vec::new(),
        };
        let ids = self.columns.add_table(&simple.source)?;
        let layer = self
            .layer(&simple, &ids)?
            .ok_or_else(|| refusal("that return aggregate, window or set-returning functions"))?;
        simple.origins = layer
            .columns
            .iter()
            .map(|(_, value)| ids.iter().position(|id| matches!(value.op, Op::Column(column) if column == *id)))
            .collect();
        if event != TriggerEvent::Delete && simple.origins.iter().all(Option::is_none) {
            return Err(refusal("that have no updatable columns"));
        }
        Ok((simple, found, only))
    }

    /// Fails unless the view can pass writes on, as WITH CHECK OPTION needs.
    pub fn require_updatable(mut self, place: &Place, view: &Arc<View>, event: TriggerEvent) -> Result<()> {
        self.reads_rows = false;
        self.simple_view(place, view, None, event).map(drop)
    }

    /// None if the view's rows are not one for each of the source's.
    fn layer(&mut self, simple: &SimpleView, below: &[ColumnId]) -> Result<Option<Layer>> {
        let columns = simple.source_columns.iter().map(|(at, name)| (name.clone(), below[*at])).collect();
        let scope = Scope::of(Source {
            row_type: simple.source.row_type().ok(),
            ..super::from::derived(simple.source_name.clone(), columns)
        });
        let bind = |binder: &mut Self| {
            let values = binder.select_list(&simple.select.items)?;
            let condition =
                simple.select.condition.as_ref().map(|condition| binder.condition("WHERE", condition)).transpose()?;
            let level = binder.scopes.level();
            if !(level.aggregates.is_empty() && level.windows.is_empty() && level.set_calls.is_empty()) {
                return Ok(None);
            }
            let ids = binder.columns.add_table(&simple.shape)?;
            let columns = ids.into_iter().zip(values).map(|(id, (_, value))| Ok((id, binder.coercer.typed(value)?)));
            Ok(Some(Layer { columns: columns.collect::<Result<_>>()?, condition }))
        };
        let resolver = self.resolver.for_view(&simple.place, &simple.view);
        self.as_role(simple.roles[1], |binder| {
            binder.as_stored(|binder| binder.apart(resolver, |binder| binder.in_level(scope, Clause::SELECT, bind)))
        })
    }

    /// From the view nearest to the target, whose row has these ids.
    fn layers(&mut self, destination: &Destination, row: &[ColumnId]) -> Result<Vec<Layer>> {
        let (mut layers, mut below) = (Vec::new(), row.to_vec());
        for simple in destination.views.iter().rev() {
            let layer = self.layer(simple, &below)?.ok_or_else(|| Error::internal("a simple view has changed"))?;
            below = layer.columns.iter().map(|(id, _)| *id).collect();
            let view = Object::View(simple.view.clone());
            self.as_role(simple.roles[0], |binder| {
                binder.permissions.note_ungranted_columns(&simple.place.version, &view, &simple.shape, &below)
            })?;
            layers.push(layer);
        }
        Ok(layers)
    }

    /// The rows that an update or a delete may change, as the target has them, and the ids by which the statement sees them.
    pub(super) fn changeable_rows(
        &mut self,
        destination: &Destination,
        commands: &[Privileges],
    ) -> Result<(Plan, Stored, Vec<ColumnId>)> {
        let Destination { target, place, .. } = destination;
        let (mut plan, stored) = self.as_role(destination.writer, |binder| match &destination.relation {
            Relation::View(view) => {
                let ((plan, read), ids) =
                    (binder.view_rows_as_read(place, view)?, binder.columns.add_table(&target.table)?);
                let key = (
                    binder.columns.add("row key", Type::BYTEA)?,
                    Expr::constant(minuet_types::Value::Bytes([].into()), Type::BYTEA),
                );
                let stored = binder.stored_row(&place.version, &place.catalog, &target.table, ids.clone(), key.0);
                Ok((
                    plan.computing(
                        ids.into_iter()
                            .zip(read)
                            .map(|(id, read)| (id, binder.columns.expr(read)))
                            .chain([key])
                            .collect(),
                    ),
                    stored,
                ))
            }
            _ => binder.visible_rows(&place.version, &place.catalog, &target.table, destination.only, commands),
        })?;
        let mut seen = stored.columns.clone();
        for (layer, simple) in
            self.layers(destination, &stored.columns)?.into_iter().zip(destination.views.iter().rev())
        {
            seen = layer.columns.iter().map(|(id, _)| *id).collect();
            plan = plan.filtered(layer.condition.map_or_else(Vec::new, Expr::into_conjuncts));
            plan = if simple.view.options.is_barrier == Some(true) { plan.behind_barrier() } else { plan }
                .computing(layer.columns);
        }
        Ok((plan, stored, seen))
    }

    /// For RETURNING: the steps from the written row to the one that the statement sees, and that one's ids.
    pub(super) fn returned_row(
        &mut self,
        destination: &Destination,
        row: &[ColumnId],
    ) -> Result<(Vec<Node>, Vec<ColumnId>)> {
        let layers = self.layers(destination, row)?;
        let seen =
            layers.last().map_or_else(|| row.to_vec(), |layer| layer.columns.iter().map(|(id, _)| *id).collect());

        Ok((layers.into_iter().map(|layer| Node::Compute(layer.columns)).collect(), seen))
    }

    /// The tests of WITH CHECK OPTION, over a row of the target.
    pub(super) fn view_checks(&mut self, destination: &Destination, row: &[ColumnId]) -> Result<Vec<RowCheck>> {
        if destination.views.iter().all(|simple| simple.view.options.check.is_none()) {
            return Ok(Vec::new());
        }
        let (mut checks, mut computed) = (Vec::new(), Vec::<(ColumnId, Expr)>::new());
        for (layer, (at, SimpleView { view, .. })) in
            self.layers(destination, row)?.into_iter().zip(destination.views.iter().enumerate().rev())
        {
            let cascades =
                destination.views[..at].iter().any(|above| above.view.options.check == Some(CheckOption::Cascaded));
            if let Some(condition) = layer.condition.filter(|_| cascades || view.options.check.is_some()) {
                let within = |body: Expr, (id, value): &(ColumnId, Expr)| {
                    if body.reads_any(&[*id]) {
                        Expr::new(Op::Let(*id), vec![value.clone(), body], Type::BOOL)
                    } else {
                        body
                    }
                };
                let error =
                    error!(WITH_CHECK_OPTION_VIOLATION, "new row violates check option for view \"{}\"", view.name);
                checks.push(RowCheck {
                    stage: CheckStage::Written,
                    condition: computed.iter().rfold(condition, within),
                    error,
                });
            }
            computed.extend(layer.columns);
        }
        Ok(checks)
    }

    /// Each relation on the way needs the privilege, on its own columns for these positions of the target.
    pub(super) fn permit_change(
        &mut self,
        destination: &Destination,
        privilege: Privileges,
        positions: &[usize],
    ) -> Result<()> {
        let (table, mut positions) = (&destination.target.table, positions.to_vec());
        let ids =
            |shape: &Table, positions: &[usize]| positions.iter().map(|at| shape.columns[*at].id).collect::<Vec<_>>();
        let mut steps: Vec<(&Version, Object, Option<Oid>, Vec<Oid>)> = vec![(
            &destination.place.version,
            destination.relation.object(),
            destination.writer,
            ids(table, &positions),
        )];
        for SimpleView { place, view, shape, roles, origins, .. } in destination.views.iter().rev() {
            positions = positions
                .iter()
                .filter_map(|below| origins.iter().position(|origin| *origin == Some(*below)))
                .collect();
            steps.push((&place.version, Object::View(view.clone()), roles[0], ids(shape, &positions)));
        }
        steps.iter().rev().try_for_each(|(version, object, role, columns)| {
            self.as_role(*role, |binder| {
                binder.permissions.guard().require_on_columns(version, object, privilege, columns)
            })
        })
    }

    /// The row that the statement sees, under its alias or its own name.
    pub(super) fn seen_source(
        &self,
        destination: &Destination,
        write: &ast::Write,
        ids: &[ColumnId],
        stored: Option<Stored>,
    ) -> Result<Source> {
        let (shape, place) =
            (destination.shape(), destination.views.first().map_or(&destination.place, |view| &view.place));
        let schema = self.resolver.name_of(&write.table.name)?.schema.unwrap_or_else(|| place.schema.name.clone());
        let source = row_source(write.alias.as_deref().unwrap_or(&shape.name), shape, ids);
        Ok(Source {
            schema: write.alias.is_none().then_some(schema),
            stored: stored.filter(|_| destination.is_table()),
            ..source
        })
    }
}

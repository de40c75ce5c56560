//! Merging definitions.
//!
//! Objects, columns, indexes and constraints are matched by id, so a rename on one side meets a change on the other.
//! Ours keeps its column positions, since its rows stay as they are; the columns new to it follow. Whatever mentions a
//! position is first *aligned* to that order, after which the sides can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minuet_catalog::{
    Catalog, Check, Column, ColumnDefault, ForeignKey, Index, IndexRole, IndexState, Object, Oid, PUBLIC_SCHEMA, Table,
    View,
};
use minuet_planner::syntax::OnMergeConflict;
use minuet_types::{Error, Result};

use super::rows::{Method, TablePlan};
use super::{Merge, Sides};
use crate::ddl::types_used_by;
use crate::version::compare::{FrozenVersion, TableVersion, changes, has_same_keys, has_same_values};

/// The position of a column that the merged table lacks.
const NOWHERE: usize = usize::MAX;

/// The ids of each merged table's columns.
struct Alignment(BTreeMap<Oid, Vec<Oid>>);

impl Merge<'_> {
    pub(super) fn merge_definitions(&mut self, scope: Option<&BTreeSet<Oid>>) -> Result<(Vec<Object>, Vec<TablePlan>)> {
        let (sides, is_in_scope) = (self.sides, |oid| scope.is_none_or(|scope| scope.contains(&oid)));
        let mut alignment = Alignment(BTreeMap::new());
        let theirs = sides.theirs.catalog.tables().filter(|table| is_in_scope(table.oid));
        for table in sides.ours.catalog.tables().chain(theirs) {
            let ids = alignment.0.entry(table.oid).or_default();
            let new: Vec<Oid> = table.columns.iter().map(|column| column.id).filter(|id| !ids.contains(id)).collect();
            ids.extend(new);
        }
        let all = sides.ours.catalog.objects().chain(sides.theirs.catalog.objects());
        let mut all: Vec<&Object> =
            all.map(|each| (each.oid(), each)).collect::<BTreeMap<_, _>>().into_values().collect();
        // Types first, which columns carry. Then tables: a sequence stays or goes with the column that owns it.
        all.sort_by_key(|object| (!matches!(object, Object::Type(_)), !matches!(object, Object::Table(_))));
        let (mut objects, mut plans) = (BTreeMap::new(), Vec::new());
        for (oid, object) in all.into_iter().map(|object| (object.oid(), object)) {
            let merged = match object {
                _ if !is_in_scope(oid) => sides.ours.catalog.object(oid).cloned(),
                Object::Table(_) => self.merge_table(oid, &alignment, &objects)?.map(|plan| {
                    plans.push(plan.clone());
                    Object::Table(plan.table)
                }),
                _ => self.merge_object(object, &alignment, &objects),
            };
            objects.extend(merged.map(|merged| (oid, merged)));
        }
        Ok((objects.values().map(|object| with_enums(object.clone(), &objects)).collect(), plans))
    }

    /// `tables` holds what has been merged so far.
    fn merge_object(
        &mut self,
        object: &Object,
        alignment: &Alignment,
        tables: &BTreeMap<Oid, Object>,
    ) -> Option<Object> {
        let aligned = |side: &FrozenVersion| {
            Some(with_enums(alignment.object(&side.catalog, side.catalog.object(object.oid())?), tables))
        };
        let (sides, schema, name) = (self.sides.map(aligned), object.schema().unwrap_or(PUBLIC_SCHEMA), object.name());
        let survivor = sides.ours.clone().or(sides.theirs.clone());
        let owner = if let Some(Object::Sequence(sequence)) = &survivor { sequence.owner } else { None };
        // Whether its column keeps it, even if one side has dropped it.
        let mut is_held = false;
        if let Some((table, position)) = owner {
            let Some(Object::Table(table)) = tables.get(&table) else { return None };
            let column = table.columns.get(position).filter(|column| !column.dropped)?;
            is_held = column.default.as_ref().and_then(ColumnDefault::sequence) == Some(object.oid())
                || [self.sides.ours, self.sides.theirs].iter().any(|side| side.rows_of(table.oid).is_none());
        }
        let options = sides.clone().map(|side| side.map(as_defined));
        if options.clash() {
            self.contest(|this| this.schema_conflict(schema, name, "both sides changed or dropped it"));
        }
        // A restart is no conflict: the sequence is later moved past the values of both sides.
        let merged = match options.clone().pick(self.policy) {
            _ if options.ours == options.theirs => sides.pick(self.policy),
            picked if picked == options.ours => sides.ours,
            _ => sides.theirs,
        };
        merged.or(survivor.filter(|_| is_held))
    }

    fn merge_table(
        &mut self,
        oid: Oid,
        alignment: &Alignment,
        types: &BTreeMap<Oid, Object>,
    ) -> Result<Option<TablePlan>> {
        let Some(TablePlan { table, mut method }) = self.plan_table(oid, alignment)? else { return Ok(None) };
        let Object::Table(mut table) = with_enums(Object::Table(table), types) else { return Ok(None) };
        if let Some(ours) = self.sides.ours.rows_of(oid).filter(|_| matches!(method, Method::Keep | Method::Patch)) {
            let is_stale = |(position, column): (usize, &Column)| match ours.table.columns.get(position) {
                Some(own) => {
                    !has_same_values(own, column) || column.generation().is_some() && own.generation().is_none()
                }
                None => column.generation().is_some(),
            };
            let is_derived = !self.derived_for(ours.table, &table).is_empty();
            method = if is_derived || table.live_columns().any(is_stale) { Method::Rebuild } else { method };
        }
        if self.is_schema_only && method == Method::Replace {
            if let Some(view) = &mut Arc::make_mut(&mut table).materializes {
                view.is_populated = false;
            } else if changes(self.sides.ours.rows_of(oid), None).next().is_some() {
                let detail = "theirs changed its primary key, which SCHEMA ONLY cannot do to ours' rows";
                self.report.conflicts.push(self.schema_conflict(table.schema, &table.name, detail));
            }
        }
        // An index keeps ours' entries, whatever they are worth, or else it is built anew.
        let kept = self.sides.ours.catalog.table(oid).ok().filter(|_| matches!(method, Method::Keep | Method::Patch));
        for index in &mut Arc::make_mut(&mut table).indexes {
            let own = kept.iter().flat_map(|kept| &kept.indexes).find(|own| own.oid == index.oid);
            Arc::make_mut(index).state = own.map_or(IndexState::Valid, |own| own.state);
        }
        Ok(Some(TablePlan { table, method }))
    }

    fn plan_table(&mut self, oid: Oid, alignment: &Alignment) -> Result<Option<TablePlan>> {
        let sides = self.sides;
        let rows = sides.map(|side| side.rows_of(oid));
        let (side, kept, method) = match (rows.ours, rows.theirs) {
            (Some(ours), Some(theirs)) => return self.merge_versions(rows.base, ours, theirs, alignment).map(Some),
            (Some(ours), None) => (sides.ours, ours, Method::Keep),
            (None, Some(theirs)) => (sides.theirs, theirs, Method::Replace),
            (None, None) => return Ok(None),
        };
        let table = alignment.table(&side.catalog, kept.table);
        if let Some(base) = rows.base {
            if base.table.is_defined_like(kept.table) && base.is_same_as(kept)? {
                return Ok(None);
            }
            self.contest(|this| {
                this.schema_conflict(table.schema, &table.name, "one side dropped it, the other changed it")
            });
            if (self.policy == OnMergeConflict::Theirs) != rows.theirs.is_some() {
                return Ok(None);
            }
        }
        Ok(Some(TablePlan { table: Arc::new(table), method }))
    }

    fn merge_versions(
        &mut self,
        base: Option<TableVersion>,
        ours: TableVersion,
        theirs: TableVersion,
        alignment: &Alignment,
    ) -> Result<TablePlan> {
        let (oid, given) = (
            ours.table.oid,
            Sides { base: base.map(|base| base.table), ours: Some(ours.table), theirs: Some(theirs.table) },
        );
        if ours.table.materializes.is_some() {
            return self.merge_materialized(base, ours, theirs, alignment);
        }
        let mut table = ours.table.clone();
        if given.base != given.theirs {
            table.schema =
                self.settle(ours.table, "its schema", given.map(|table| Some(table?.schema))).unwrap_or(table.schema);
            table.persistence =
                given.map(|table| Some(table?.persistence)).pick(self.policy).unwrap_or(table.persistence);
            let commented: BTreeSet<_> = ours.table.comments.keys().chain(theirs.table.comments.keys()).collect();
            let comment = |key: &u32| {
                Some((*key, self.settle(ours.table, "a comment", given.map(|table| table?.comments.get(key)))?.clone()))
            };
            table.comments = commented.into_iter().filter_map(comment).collect();
            table.name = self
                .settle(ours.table, "its name", given.map(|table| Some(&table?.name)))
                .cloned()
                .unwrap_or(table.name);
            let ids = alignment.0.get(&oid).into_iter().flatten();
            table.columns = ids.filter_map(|id| self.merge_column(ours.table, given, *id)).collect();
            let aligned = self
                .sides
                .map(|side: &FrozenVersion| Some(alignment.table(&side.catalog, side.catalog.table(oid).ok()?)));
            self.merge_parts(&mut table, aligned.as_ref().map(Option::as_ref));
        }
        let method = self.method(&table, base, ours, theirs)?;
        if matches!(method, Method::Rebuild | Method::Replace) {
            table.storage = theirs.table.storage;
        }
        for index in table.indexes.iter_mut().filter(|index| index.role == IndexRole::PrimaryKey) {
            Arc::make_mut(index).storage = table.storage;
        }
        Ok(TablePlan { table: Arc::new(table), method })
    }

    /// Its rows are one query's result, so they are taken whole from the side that has refreshed or changed it.
    fn merge_materialized(
        &mut self,
        base: Option<TableVersion>,
        ours: TableVersion,
        theirs: TableVersion,
        alignment: &Alignment,
    ) -> Result<TablePlan> {
        let is_changed = |side: TableVersion| {
            base.map_or(Ok(true), |base| {
                Ok::<_, Error>(!base.table.is_defined_like(side.table) || !base.is_same_as(side)?)
            })
        };
        let is_refreshed_only = base.is_some_and(|base| {
            let query = |side: TableVersion| side.table.materializes.as_ref().map(|each| each.view.clone());
            let indexes = |side: TableVersion| side.table.indexes.iter().map(|index| index.oid).collect::<Vec<_>>();
            (query(base), indexes(base), &base.table.name) == (query(theirs), indexes(theirs), &theirs.table.name)
        });
        let ours_changed = is_changed(ours)?;
        let theirs_changed = !(self.is_schema_only && is_refreshed_only) && is_changed(theirs)?;
        if ours_changed && theirs_changed {
            self.contest(|this| {
                this.schema_conflict(ours.table.schema, &ours.table.name, "both sides refreshed or changed it")
            });
        }
        Ok(if theirs_changed && (!ours_changed || self.policy == OnMergeConflict::Theirs) {
            TablePlan {
                table: Arc::new(alignment.table(&self.sides.theirs.catalog, theirs.table)),
                method: Method::Replace,
            }
        } else {
            TablePlan { table: Arc::new(ours.table.clone()), method: Method::Keep }
        })
    }

    fn method(
        &mut self,
        merged: &Table,
        base: Option<TableVersion>,
        ours: TableVersion,
        theirs: TableVersion,
    ) -> Result<Method> {
        let is_retyped =
            ours.table.live_columns().any(|(position, column)| !has_same_values(column, &merged.columns[position]));
        let is_unchanged = |side: TableVersion| base.map_or(Ok(false), |base| base.is_same_as(side));
        let has_base_keys = |side: TableVersion| base.is_none_or(|base| has_same_keys(base.table, side.table));
        Ok(if has_same_keys(ours.table, theirs.table) && has_base_keys(ours) {
            if is_retyped { Method::Rebuild } else { Method::Patch }
        } else if has_base_keys(theirs) && !is_retyped && is_unchanged(theirs)? {
            Method::Patch
        } else if has_base_keys(ours) && is_unchanged(ours)? {
            Method::Replace
        } else {
            let detail = "one side changed its primary key, so the other's changes to rows cannot be matched";
            self.report.conflicts.push(self.schema_conflict(merged.schema, &merged.name, detail));
            Method::Keep
        })
    }

    fn merge_column(&mut self, table: &Table, tables: Sides<Option<&Table>>, id: Oid) -> Option<Column> {
        let found = tables.map(|table| table?.columns.iter().find(|column| column.id == id));
        let live = found.map(|column| column.filter(|column| !column.dropped));
        let (ours, theirs) = match (live.base, live.ours, live.theirs) {
            (_, Some(ours), Some(theirs)) => (ours, theirs),
            (None, Some(added), None) | (None, None, Some(added)) => return Some(added.clone()),
            // What the other side has written to a dropped column is looked at later, row by row.
            _ => {
                return found.ours.or(found.theirs).map(Column::remains);
            }
        };
        let what = |aspect: &str| format!("the {aspect} of column \"{}\"", ours.name);
        let name = self.settle(table, &what("name"), live.map(|column| Some(&column?.name)))?.clone();
        let not_null = self.settle(table, &what("nullability"), live.map(|column| Some(column?.not_null)))?;
        // Together, since a default must suit its type.
        let typing = live.map(|column| column.map(|each| (each.ty, each.domain, &each.default, &each.conversions)));
        let (ty, domain, default, conversions) = self.settle(table, &what("type or default"), typing)?;
        let backfill =
            if (ty, conversions) == (ours.ty, &ours.conversions) { &ours.backfill } else { &theirs.backfill };
        let (default, backfill, conversions) = (default.clone(), backfill.clone(), conversions.clone());
        let merge_rule = self.settle(table, &what("merge rule"), live.map(|column| column?.merge_rule));
        Some(Column { id, name, ty, not_null, default, backfill, dropped: false, domain, conversions, merge_rule })
    }

    /// Indexes, foreign keys and checks. What each means never changes: only its name and its standing do.
    fn merge_parts(&mut self, table: &mut Table, sides: Sides<Option<&Table>>) {
        let (mut keys, mut indexes, mut checks) = (Vec::new(), Vec::new(), Vec::new());
        for key in surviving(sides, |table| &table.foreign_keys, |key| key.oid) {
            let states = sides.map(|table| table?.foreign_keys.iter().find(|each| each.oid == key.oid));
            let states = states.map(|key| key.map(|key| (key.name.clone(), key.deferral, key.is_unproven)));
            let settled = self.settle(table, &format!("constraint \"{}\"", key.name), states);
            keys.push(settled.map_or(key.clone(), |(name, deferral, is_unproven)| ForeignKey {
                name,
                deferral,
                is_unproven,
                ..key.clone()
            }));
        }
        for index in surviving(sides, |table| &table.indexes, |index| index.oid) {
            let states = sides.map(|table| {
                table?.indexes.iter().find(|each| each.oid == index.oid).map(|each| (&each.name, each.role))
            });
            let settled = self.settle(table, &format!("the name of index \"{}\"", index.name), states);
            let (name, role) = settled.unwrap_or((&index.name, index.role));
            indexes.push(Arc::new(Index { name: name.clone(), role, ..Index::clone(index) }));
        }
        indexes.sort_by_key(|index| index.role != IndexRole::PrimaryKey);
        for check in surviving(sides, |table| &table.checks, |check| check.oid) {
            let states = sides.map(|table| {
                table?.checks.iter().find(|each| each.oid == check.oid).map(|each| (&each.name, each.is_unproven))
            });
            let settled = self.settle(table, &format!("constraint \"{}\"", check.name), states);
            let (name, is_unproven) = settled.unwrap_or((&check.name, check.is_unproven));
            checks.push(Check { name: name.clone(), is_unproven, ..check.clone() });
        }
        checks.sort_by(|left, right| left.name.cmp(&right.name));
        (table.foreign_keys, table.indexes, table.checks) = (keys, indexes, checks);
    }

    fn settle<T: PartialEq>(&mut self, table: &Table, what: &str, sides: Sides<T>) -> T {
        if sides.clash() {
            self.contest(|this| this.schema_conflict(table.schema, &table.name, format!("both sides changed {what}")));
        }
        sides.pick(self.policy)
    }
}

/// Without where a sequence's position is kept, or the format in which a view was first stored.
fn as_defined(mut object: Object) -> Object {
    match &mut object {
        Object::Sequence(sequence) => Arc::make_mut(sequence).counter = sequence.oid,
        Object::View(view) => Arc::make_mut(view).format_1_text = None,
        _ => {}
    }
    object
}

/// The object with the merged definition of each enum that it carries.
fn with_enums(object: Object, merged: &BTreeMap<Oid, Object>) -> Object {
    types_used_by(&object).into_iter().fold(object, |object, oid| match merged.get(&oid) {
        Some(Object::Type(user)) if user.domain.is_none() => object.with_enum(user.ty),
        _ => object,
    })
}

/// The parts that neither side has dropped. Each is ours, if that has it.
fn surviving<'t, P: 't>(
    sides: Sides<Option<&'t Table>>,
    parts: fn(&Table) -> &Vec<P>,
    oid: fn(&P) -> Oid,
) -> impl Iterator<Item = &'t P> {
    let of = move |side: Option<&'t Table>| side.into_iter().flat_map(parts);
    let has = move |side, part: &P| of(side).any(|other| oid(other) == oid(part));
    let kept = of(sides.ours).filter(move |part| has(sides.theirs, part) || !has(sides.base, part));
    kept.chain(of(sides.theirs).filter(move |part| !has(sides.ours, part) && !has(sides.base, part)))
}

impl Alignment {
    /// Turns a position in one side's table into the merged table's. A view's columns never move.
    fn align(&self, side: &Catalog, relation: Oid, position: &mut usize) {
        if let Some(column) = side.table(relation).ok().and_then(|table| table.columns.get(*position)) {
            let ids = self.0.get(&relation);
            *position = ids.and_then(|ids| ids.iter().position(|id| *id == column.id)).unwrap_or(NOWHERE);
        }
    }

    /// The columns themselves stay as they are.
    fn table(&self, side: &Catalog, table: &Table) -> Table {
        let (oid, mut table) = (table.oid, table.clone());
        for index in &mut table.indexes {
            let Index { keys, reads, included, .. } = Arc::make_mut(index);
            let columns = keys.iter_mut().flat_map(|key| &mut key.column).chain(reads).chain(included);
            columns.for_each(|column| self.align(side, oid, column));
        }
        for key in &mut table.foreign_keys {
            key.columns.iter_mut().for_each(|column| self.align(side, oid, column));
            key.parent_columns.iter_mut().for_each(|column| self.align(side, key.parent, column));
        }
        table.checks.iter_mut().flat_map(|check| &mut check.columns).for_each(|column| self.align(side, oid, column));
        table.materializes.iter_mut().for_each(|each| self.view(side, Arc::make_mut(&mut each.view)));
        table
    }

    fn view(&self, side: &Catalog, view: &mut View) {
        for source in &mut view.sources {
            let positions = source.columns.iter_mut().map(|(position, _)| position).chain(&mut source.used_columns);
            positions.for_each(|position| self.align(side, source.relation, position));
        }
    }

    fn object(&self, side: &Catalog, object: &Object) -> Object {
        let mut object = object.clone();
        match &mut object {
            Object::Schema(_) | Object::Type(_) => {}
            Object::Table(table) => *table = Arc::new(self.table(side, table)),
            Object::View(view) => self.view(side, Arc::make_mut(view)),
            Object::Sequence(sequence) => {
                Arc::make_mut(sequence)
                    .owner
                    .iter_mut()
                    .for_each(|(table, position)| self.align(side, *table, position));
            }
        }
        object
    }
}

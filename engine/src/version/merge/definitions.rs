//! Merging definitions.
//!
//! Objects, columns, indexes and constraints are matched by id, so a rename on one side meets a change on the other.
//! Ours keeps its column positions, since its rows stay as they are; the columns new to it follow. Whatever mentions a
//! position is first *aligned* to that order, after which the sides can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minuet_catalog::{Catalog, ColumnDefault, Index, Object, Oid, PUBLIC_SCHEMA, Schema, Table, View};
use minuet_types::Result;

use super::enums::with_enums;
use super::rivals::Rivalry;
use super::rows::TablePlan;
use super::{Merge, Sides};
use crate::version::compare::FrozenVersion;

/// The position of a column that the merged table lacks.
const NOWHERE: usize = usize::MAX;

/// The ids of each merged table's columns.
pub(super) struct Alignment(pub BTreeMap<Oid, Vec<Oid>>);

impl Merge<'_> {
    pub(super) fn merge_definitions(&mut self, scope: Option<&BTreeSet<Oid>>) -> Result<(Vec<Object>, Vec<TablePlan>)> {
        let (sides, is_in_scope) = (self.sides, |oid| scope.is_none_or(|scope| scope.contains(&oid)));
        let (mut alignment, rivals) = (Alignment(BTreeMap::new()), self.settle_rivals()?);
        let theirs = sides.theirs.catalog.tables().filter(|table| is_in_scope(table.oid));
        for table in sides.ours.catalog.tables().chain(theirs) {
            // A commit that is picked from another branch may be over columns that ours has never had.
            let old = sides.base.catalog.table(table.oid).ok().filter(|_| alignment.0.contains_key(&table.oid));
            let is_old = |id: &Oid| old.is_some_and(|old| old.live_columns().any(|(_, column)| column.id == *id));
            let ids = alignment.0.entry(table.oid).or_default();
            let new = table.columns.iter().map(|column| column.id).filter(|id| !ids.contains(id) && !is_old(id));
            let new: Vec<Oid> = new.collect();
            ids.extend(new);
        }
        for (oid, rivalry) in &rivals {
            let winner = if let Rivalry::Won(winner) = rivalry { winner.catalog.table(*oid).ok() } else { None };
            alignment.0.extend(winner.map(|table| (*oid, table.columns.iter().map(|column| column.id).collect())));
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
                Object::Table(_) => {
                    self.merge_table(oid, rivals.get(&oid).copied(), &alignment, &objects)?.map(|plan| {
                        plans.push(plan.clone());
                        Object::Table(plan.table)
                    })
                }
                _ => {
                    // Until the object is merged, its entry tells the sides how its enum will be defined.
                    objects.extend(self.merge_enum(oid)?.map(|merged| (oid, merged)));
                    let follows_rival = object
                        .view()
                        .is_some_and(|view| view.own_sources().any(|it| rivals.contains_key(&it.relation)));
                    let merged = self.merge_object(object, follows_rival, &alignment, &objects);
                    objects.remove(&oid);
                    merged
                }
            };
            objects.extend(merged.map(|merged| (oid, merged)));
        }
        Ok((objects.values().map(|object| with_enums(object.clone(), &objects)).collect(), plans))
    }

    /// `tables` holds what has been merged so far. A view that `follows_rival` goes the way of its table, if its text allows.
    fn merge_object(
        &mut self,
        object: &Object,
        follows_rival: bool,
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
        if let Some(schema) = merged_schema(&sides) {
            return Some(schema);
        }
        let options = sides.clone().map(|side| side.map(as_defined));
        let queries = options.as_ref().map(|side| side.as_ref().and_then(Object::view).map(|view| &view.query));
        if options.clash() && !(follows_rival && queries.ours == queries.theirs) {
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
}

/// Without where a sequence's position is kept, or how and by whom a view was first stored.
fn as_defined(mut object: Object) -> Object {
    match &mut object {
        Object::Sequence(sequence) => Arc::make_mut(sequence).counter = sequence.oid,
        Object::View(view) => {
            let view = Arc::make_mut(view);
            (view.format_1_text, view.author) = (None, None);
        }
        _ => {}
    }
    object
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
    pub fn table(&self, side: &Catalog, table: &Table) -> Table {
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
        for source in view.sources.iter_mut().filter(|source| source.outside.is_none()) {
            let positions = source.columns.iter_mut().map(|(position, _)| position).chain(&mut source.used_columns);
            positions.for_each(|position| self.align(side, source.relation, position));
        }
    }

    fn object(&self, side: &Catalog, object: &Object) -> Object {
        let mut object = object.clone();
        match &mut object {
            Object::Schema(_) | Object::Type(_) | Object::Routine(_) | Object::Auxiliary(_) => {}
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

/// A schema in which the sides differ only by the extensions that each has installed or dropped.
fn merged_schema(sides: &Sides<Option<Object>>) -> Option<Object> {
    let [Some(Object::Schema(base)), Some(Object::Schema(ours)), Some(Object::Schema(theirs))] =
        [&sides.base, &sides.ours, &sides.theirs]
    else {
        return None;
    };
    let mut merged = Schema::clone(ours);
    merged.extensions.retain(|each| theirs.extensions.contains(each) || !base.extensions.contains(each));
    let added =
        theirs.extensions.iter().filter(|each| !base.extensions.contains(each) && !merged.extensions.contains(each));
    let added = Vec::from_iter(added.cloned());
    let is_clear = added.iter().all(|new| merged.extensions.iter().all(|own| own.name != new.name))
        && (&theirs.name, &theirs.comments) == (&base.name, &base.comments);
    merged.extensions.extend(added);
    is_clear.then(|| Object::Schema(Arc::new(merged)))
}

//! Whether merged definitions hold together. Each side's did, but one may have taken a name that the other did too, or
//! dropped what the other came to depend on. ON CONFLICT settles none of this: there is no side to prefer.

use minuet_types::Type;
use std::collections::BTreeSet;

use minuet_catalog::{
    Catalog, ForeignKey, Index, Object, Oid, PUBLIC_SCHEMA, Piece, SYSTEM_SCHEMA, SqlNames, StoredSql, Table, View,
};
use minuet_planner::limits::MAX_TABLE_COLUMNS;

use super::Merge;
use crate::ddl::{is_stored_alike, types_used_by};
use crate::version::compare::is_same_type;

impl Merge<'_> {
    /// `catalog` is made of `objects`, but shows only one of any that share a name.
    pub(super) fn is_coherent(&mut self, objects: &[Object], catalog: &Catalog) -> bool {
        let before = self.report.conflicts.len();
        let schemas =
            objects.iter().filter_map(|each| if let Object::Schema(schema) = each { Some(schema) } else { None });
        for name in repeated(schemas.map(|schema| &schema.name)) {
            self.report.conflicts.push(self.schema_conflict(PUBLIC_SCHEMA, name, "two schemas would have this name"));
        }
        for (schema, name) in repeated(catalog.relations().map(|relation| (relation.schema(), relation.name()))) {
            self.report.conflicts.push(self.schema_conflict(schema, name, "two relations would have this name"));
        }
        for (schema, object) in objects
            .iter()
            .filter_map(|object| Some((object.schema().filter(|schema| *schema != SYSTEM_SCHEMA)?, object)))
        {
            let mut flaws = object.view().map_or(Vec::new(), |view| self.flaws_of_view(catalog, view));
            match object {
                Object::Table(table) => {
                    flaws.extend([flaws_of_table(catalog, table), self.flaws_of_child(catalog, table)].concat())
                }
                Object::Routine(routine)
                    if catalog.namesake_of(schema, routine).is_some_and(|first| first.oid != routine.oid) =>
                {
                    flaws.push("two routines would have this name and these parameters".to_owned());
                }
                Object::Auxiliary(own) if catalog.auxiliary_named(own.kind(), schema, &own.name) != Some(own) => {
                    flaws.push("two objects would have this name".to_owned())
                }
                Object::Auxiliary(own)
                    if own.uses().into_iter().any(|oid| oid.is_users() && catalog.object(oid).is_none()) =>
                {
                    flaws.push("what it uses would be gone".to_owned())
                }
                Object::Type(ty)
                    if catalog.type_named(schema, &ty.name) != Some(ty)
                        || catalog.relation_named(schema, &ty.name).is_some() =>
                {
                    flaws.push("two objects would have this name".to_owned());
                }
                _ => {}
            }
            flaws.extend(catalog.schema(schema).is_none().then(|| "its schema would be gone".to_owned()));
            let lacks_type = types_used_by(object).into_iter().any(|ty| catalog.object(ty).is_none());
            let callees = if let Object::Routine(routine) = object { routine.callees().collect() } else { Vec::new() };
            let mut functions = callees
                .into_iter()
                .chain(object.triggers().iter().filter(|each| each.rule.is_none()).map(|trigger| trigger.function));
            flaws.extend(
                functions
                    .any(|oid| catalog.routine(oid).is_none())
                    .then(|| "a function that it uses would be gone".to_owned()),
            );
            flaws.extend(
                repeated(object.triggers().iter().map(|trigger| (trigger.kind(), &trigger.name)))
                    .iter()
                    .map(|(kind, name)| format!("two {kind}s would be called \"{name}\"")),
            );
            let is_outdated = |ty: &Type| {
                ty.relation()
                    .and_then(|oid| catalog.row_type(Oid(oid)).ok()?)
                    .is_some_and(|row| !is_stored_alike(Type::of(ty.base), row.ty))
            };
            flaws.extend(
                object
                    .types()
                    .iter()
                    .any(is_outdated)
                    .then(|| "the fields of a row type that it uses have changed".to_owned()),
            );
            if lacks_type {
                flaws.push("a type that it uses would be gone".to_owned());
            } else if names_what_is_gone(catalog, object) {
                flaws.push("a relation, a type or a label that it names would be gone".to_owned());
            }
            for flaw in flaws {
                self.report.conflicts.push(self.schema_conflict(schema, object.name(), flaw));
            }
        }
        self.report.conflicts.len() == before
    }

    fn flaws_of_view(&self, catalog: &Catalog, view: &View) -> Vec<String> {
        let has_view =
            |side: &Catalog| side.object(view.oid).and_then(Object::view).is_some_and(|own| own.query == view.query);
        let author = if has_view(&self.sides.ours.catalog) { self.sides.ours } else { self.sides.theirs };
        let mut flaws = Vec::new();
        for source in view.own_sources() {
            let is_intact = |position: &usize| {
                let Ok(table) = catalog.table(source.relation) else { return true };
                let known = author.catalog.table(source.relation).into_iter().flat_map(|table| &table.columns);
                let column = table.columns.get(*position).filter(|column| !column.dropped);
                column.is_some_and(|column| {
                    known.into_iter().any(|known| known.id == column.id && is_same_type(known.ty, column.ty))
                })
            };
            if catalog.relation(source.relation).is_none() || !source.used_columns.iter().all(is_intact) {
                flaws.push(format!("what it reads of \"{}\" would be gone, or of another type", source.written_name));
            }
        }
        flaws.extend(reads_itself(catalog, view).then(|| "it would read itself".to_owned()));
        flaws
    }
}

fn names_what_is_gone(catalog: &Catalog, object: &Object) -> bool {
    let pieces = object.sql().into_iter().flat_map(StoredSql::pieces);
    let mut constants = pieces.filter(|piece| {
        matches!(
            piece,
            Piece::Relation(_)
                | Piece::Collation(_)
                | Piece::Routine(_)
                | Piece::Uses(_)
                | Piece::ObjectName(_)
                | Piece::Label { .. }
                | Piece::Labels { .. }
        )
    });
    constants.any(|piece| SqlNames::of(catalog, None).spell(piece).is_none())
}

fn flaws_of_table(catalog: &Catalog, table: &Table) -> Vec<String> {
    let mut flaws = Vec::new();
    let columns = repeated(table.live_columns().map(|(_, column)| &column.name));
    flaws.extend(columns.iter().map(|name| format!("two columns would be called \"{name}\"")));
    let constraints =
        table.foreign_keys.iter().map(|key| &key.name).chain(table.checks.iter().map(|check| &check.name));
    let constraints =
        constraints.chain(table.indexes.iter().filter(|index| index.is_constraint()).map(|index| &index.name));
    flaws.extend(repeated(constraints).iter().map(|name| format!("two constraints would be called \"{name}\"")));
    if table.indexes.iter().filter(|index| index.is_primary()).count() > 1 {
        flaws.push("it would have two primary keys".to_owned());
    }
    if table.columns.len() > MAX_TABLE_COLUMNS {
        flaws.push(format!("it would have more than {MAX_TABLE_COLUMNS} columns"));
    }
    let has_keys = |index: &Index| {
        index.needs().all(|column| is_live(table, column))
            && index.key_sources(table).enumerate().all(|(key, (_, ty))| match index.operator_class(key, ty) {
                _ if index.is_ordered() => ty.is_comparable(),
                class => class.is_some_and(|class| {
                    class.accepts(ty) && (class.terms == index.term_kinds()[key] || index.is_exclusion())
                }),
            })
    };
    let indexes = table.indexes.iter().filter(|index| !has_keys(index)).map(|index| &index.name);
    let checks = table.checks.iter().filter(|check| !check.columns.iter().all(|column| is_live(table, *column)));
    let keys = table.foreign_keys.iter().filter(|key| !has_parent(catalog, table, key));
    let broken = indexes.chain(checks.map(|check| &check.name)).chain(keys.map(|key| &key.name));
    let has_id = |id: &Oid| table.live_columns().any(|(_, column)| column.id == *id);
    let triggers = table
        .triggers
        .iter()
        .filter(|trigger| table.columns.iter().any(|column| !has_id(&column.id) && trigger.uses_column(column.id)));
    let broken = broken.chain(triggers.map(|trigger| &trigger.name));
    flaws.extend(broken.map(|name| format!("what \"{name}\" needs would be gone, or of another type")));
    for (_, column) in table.live_columns() {
        if column
            .default
            .as_ref()
            .and_then(|default| default.sequence())
            .is_some_and(|oid| catalog.object(oid).is_none())
        {
            flaws.push(format!("the sequence of column \"{}\" would be gone", column.name));
        }
    }
    flaws
}

fn is_live(table: &Table, position: usize) -> bool {
    table.columns.get(position).is_some_and(|column| !column.dropped)
}

fn has_parent(catalog: &Catalog, child: &Table, key: &ForeignKey) -> bool {
    let Ok(parent) = catalog.table(key.parent) else { return false };
    parent.unique_index_on(&key.parent_columns).is_some()
        && key.columns.iter().zip(&key.parent_columns).all(|(own, referenced)| {
            is_live(child, *own)
                && is_live(parent, *referenced)
                && child.columns[*own].ty.can_reference(parent.columns[*referenced].ty)
        })
}

fn reads_itself(catalog: &Catalog, view: &View) -> bool {
    let (mut pending, mut seen) = (vec![view.oid], BTreeSet::<Oid>::new());
    while let Some(oid) = pending.pop() {
        if let Some(next) = catalog.object(oid).and_then(Object::view) {
            pending.extend(next.own_sources().map(|source| source.relation).filter(|source| seen.insert(*source)));
        }
    }
    seen.contains(&view.oid)
}

fn repeated<T: Ord + Copy>(items: impl Iterator<Item = T>) -> BTreeSet<T> {
    let mut seen = BTreeSet::new();
    items.filter(|item| !seen.insert(*item)).collect()
}

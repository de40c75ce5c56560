//! Comparing two catalogs, and making one from parts of both.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use crate::{Catalog, Column, ColumnDefault, Object, Oid, Table};

impl Catalog {
    /// Whether a write to the table must do the same under both catalogs.
    pub fn agrees_on_writes(&self, other: &Catalog, table: Oid) -> bool {
        let (Ok(own), Ok(others)) = (self.table(table), other.table(table)) else { return false };
        let is_alike = |(_, column): (usize, &Column)| {
            let sequence = column.default.as_ref().and_then(ColumnDefault::sequence);
            self.domains(column.domain).eq(other.domains(column.domain))
                && sequence.is_none_or(|sequence| self.object(sequence) == other.object(sequence))
        };
        let siblings = |catalog: &Catalog| {
            Vec::from_iter(
                catalog.partition_ancestors(own).flat_map(|each| catalog.children_of(each.oid)).map(|each| each.oid),
            )
        };
        own == others
            && self.search_definitions().eq(other.search_definitions())
            && self.descendants_of(table) == other.descendants_of(table)
            && siblings(self) == siblings(other)
            && self.references_through(own).map(|(.., key)| key).eq(other.references_through(own).map(|(.., key)| key))
            && own.live_columns().all(is_alike)
            && self.references_to(table).map(|(_, key)| key).eq(other.references_to(table).map(|(_, key)| key))
    }

    /// The objects that only one of the two has, or that they define differently.
    pub fn differences(&self, other: &Catalog) -> Vec<Oid> {
        let changed = self.objects().filter(|own| !other.object(own.oid()).is_some_and(|other| other.is_same_as(own)));
        changed.chain(other.objects().filter(|new| self.object(new.oid()).is_none())).map(Object::oid).collect()
    }

    /// A catalog of exactly these objects, which shares what it can with this one.
    pub(crate) fn with_objects(&self, objects: Vec<Object>) -> Catalog {
        if objects.len() < self.objects().count() / 2 {
            return Catalog::of(objects);
        }
        let mut wanted: HashMap<Oid, Object> = objects.into_iter().map(|object| (object.oid(), object)).collect();
        let mut catalog = self.clone();
        for old in self.objects() {
            if wanted.get(&old.oid()) == Some(old) {
                wanted.remove(&old.oid());
            } else {
                catalog.remove(old.oid());
            }
        }
        wanted.into_values().for_each(|object| catalog.insert(object));
        catalog
    }

    /// This catalog, but with some objects replaced or removed.
    pub fn with_changes(&self, changes: &BTreeMap<Oid, Option<Object>>) -> Catalog {
        self.with_objects_of(&Catalog::of(changes.values().flatten().cloned()), &changes.keys().copied().collect())
    }

    /// This catalog, but with some objects as the other has or lacks them.
    pub(crate) fn with_objects_of(&self, other: &Catalog, oids: &BTreeSet<Oid>) -> Catalog {
        let mut catalog = self.clone();
        // All go before any comes, because names may have changed hands.
        oids.iter().for_each(|oid| catalog.remove(*oid));
        oids.iter().filter_map(|oid| other.object(*oid)).for_each(|object| catalog.insert(object.clone()));
        catalog
    }

    /// This catalog with the objects and columns that a later one has added. It suits the rows of this one's time: a
    /// new table has none, and a new column has its initial value.
    pub(crate) fn with_additions_of(&self, later: &Catalog) -> Catalog {
        let is_free = |(schema, name): (Option<Oid>, &str)| match schema {
            Some(schema) => self.relation_named(schema, name).is_none() && self.type_named(schema, name).is_none(),
            None => self.schema_named(name).is_none(),
        };
        let mut catalog = self.clone();
        for new in later.objects() {
            match (self.object(new.oid()), new) {
                (None, Object::Routine(routine)) if self.namesake_of(routine.schema, routine).is_none() => {
                    catalog.insert(new.clone())
                }
                (None, Object::Routine(_)) => {}
                (None, Object::Auxiliary(each))
                    if self.auxiliary_named(each.kind(), each.schema, &each.name).is_none() =>
                {
                    catalog.insert(new.clone())
                }
                (None, Object::Auxiliary(_)) => {}
                (None, _) if is_free((new.schema(), new.name())) => catalog.insert(new.clone()),
                (Some(Object::Table(old)), Object::Table(new))
                    if old.storage == new.storage && old.columns.len() < new.columns.len() =>
                {
                    catalog.insert(Object::Table(Arc::new(with_added_columns(old, new))));
                }
                _ => {}
            }
        }
        catalog
    }
}

fn with_added_columns(old: &Table, new: &Table) -> Table {
    let mut table = old.clone();
    for column in &new.columns[old.columns.len()..] {
        // NOT NULL may have come later than the column.
        let is_hidden = old.position(&column.name).is_some();
        table.columns.push(if is_hidden { column.remains() } else { Column { not_null: false, ..column.clone() } });
    }
    table
}

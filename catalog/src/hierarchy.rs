//! Walking among parents, children and partitions.

use std::sync::Arc;

use minuet_types::Value;

use crate::{Catalog, ForeignKey, Oid, PartitionBound, Table};

impl Catalog {
    /// The tables that inherit from this one directly, or its partitions.
    pub fn children_of(&self, parent: Oid) -> impl Iterator<Item = &Arc<Table>> + use<'_> {
        self.heirs.get(&parent).into_iter().flatten().filter_map(|child| self.table(*child).ok())
    }

    /// Each once, and after some parent of its own.
    pub fn descendants_of(&self, ancestor: Oid) -> Vec<&Arc<Table>> {
        let mut all: Vec<_> = self.children_of(ancestor).collect();
        let mut seen: std::collections::BTreeSet<Oid> = all.iter().map(|table| table.oid).collect();
        let mut next = 0;
        while let Some(table) = all.get(next) {
            all.extend(self.children_of(table.oid).filter(|child| seen.insert(child.oid)));
            next += 1;
        }
        all
    }

    pub fn parents_of<'c>(&'c self, table: &'c Table) -> impl Iterator<Item = &'c Arc<Table>> {
        table.inheritance.parents.iter().filter_map(|parent| self.table(*parent).ok())
    }

    /// The table that it is a partition of, and so on upwards.
    pub fn partition_ancestors(&self, table: &Table) -> impl Iterator<Item = &Arc<Table>> + use<'_> {
        let parent = |table: &Table| self.table(table.partition_of()?).ok();
        // A merge that would close a cycle is refused, but is looked at first.
        std::iter::successors(parent(table), move |table| parent(table)).take(self.heirs.size())
    }

    /// The foreign keys that point to a table that this one is a partition of, each with that table.
    pub fn references_through<'c>(
        &'c self,
        table: &Table,
    ) -> impl Iterator<Item = (&'c Arc<Table>, &'c Arc<Table>, &'c ForeignKey)> + use<'c> {
        let keys =
            |ancestor: &'c Arc<Table>| self.references_to(ancestor.oid).map(move |(child, key)| (ancestor, child, key));
        self.partition_ancestors(table).flat_map(keys)
    }

    /// Whether a foreign key can point to its rows.
    pub fn is_referenced(&self, table: &Table) -> bool {
        self.references_to(table.oid).next().is_some() || self.references_through(table).next().is_some()
    }

    /// The partition for a row, given the values of its columns by name. None if it has none, or a key is computed.
    pub fn leaf_for<'c>(
        &'c self,
        mut table: &'c Arc<Table>,
        value: impl Fn(&str) -> Option<Value>,
    ) -> Option<&'c Arc<Table>> {
        while table.is_partitioned() {
            let key: Vec<Value> =
                table.partition_columns().map(|at| value(&table.columns[at?].name)).collect::<Option<_>>()?;
            let bounds = self.children_of(table.oid).filter_map(|child| child.inheritance.bound.as_ref());
            table = self.children_of(table.oid).nth(PartitionBound::find(bounds, &key)?)?;
        }
        Some(table)
    }

    /// How many of its parents have a column of this name.
    pub fn column_inheritance(&self, table: &Table, name: &str) -> usize {
        self.parents_of(table).filter(|parent| parent.position(name).is_some()).count()
    }

    /// How many of its parents pass on a check of this name.
    pub fn check_inheritance(&self, table: &Table, name: &str) -> usize {
        let passes = |parent: &&Arc<Table>| {
            parent.checks.iter().any(|check| check.name == name && !parent.inheritance.private.contains(&check.oid))
        };
        self.parents_of(table).filter(passes).count()
    }

    /// The copies of an index, a foreign key or a trigger in the partitions below the table, each with its table.
    pub fn parts_of(&self, table: Oid, part: Oid) -> Vec<(Oid, Oid)> {
        let mut parts = vec![(table, part)];
        for below in self.descendants_of(table) {
            let own = below.inheritance.links.iter().find(|(_, above)| parts.iter().any(|(_, known)| known == *above));
            parts.extend(own.map(|(own, _)| (below.oid, *own)));
        }
        parts.split_off(1)
    }

    /// Whether every partition has its part of the index.
    pub fn is_complete(&self, table: &Table, index: Oid) -> bool {
        let has_part = |child: &Arc<Table>| {
            child.inheritance.links.iter().any(|(own, parent)| *parent == index && self.is_complete(child, *own))
        };
        !table.is_partitioned() || self.children_of(table.oid).all(has_part)
    }
}

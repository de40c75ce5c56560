//! Parents and partitions in a merge. Each is a table of its own, and is merged as one; here they must still fit together.

use minuet_catalog::{Catalog, Oid, PartitionBound, Table};

use super::{Merge, Sides};

impl Merge<'_> {
    /// Follows the merge of the table's parts.
    pub(super) fn merge_inheritance(&mut self, table: &mut Table, sides: Sides<Option<&Table>>) {
        let places = sides.map(|side| side.map(|side| (&side.inheritance.parents, &side.inheritance.bound)));
        let place = self.settle(table, "its parents or its partition bound", places);
        table.skips_foreign_keys = sides.map(|side| side.is_some_and(|side| side.skips_foreign_keys)).pick(self.policy);
        let own = &mut table.inheritance;
        if let Some((parents, bound)) = place {
            (own.parents, own.bound) = (parents.clone(), bound.clone());
        }
        own.links.clear();
        for side in [sides.theirs, sides.ours].into_iter().flatten().map(|side| &side.inheritance) {
            own.local.extend(&side.local);
            own.private.extend(&side.private);
            own.links.extend(side.links.iter().filter(|_| side.parents == own.parents));
        }
        let keys = table.indexes.iter().map(|index| index.oid).chain(table.foreign_keys.iter().map(|key| key.oid));
        let parts: Vec<Oid> = keys.chain(table.triggers.iter().map(|trigger| trigger.oid)).collect();
        own.links.retain(|part, _| parts.contains(part));
    }

    /// One side may have changed a parent while the other gave it a child.
    pub(super) fn flaws_of_child(&self, catalog: &Catalog, table: &Table) -> Vec<String> {
        let mut flaws = Vec::new();
        let mut key = table.partition_parts().iter().map(|(sql, _)| sql);
        if key.any(|sql| table.columns.iter().any(|column| column.dropped && sql.reads_column(column.id))) {
            flaws.push("a column of its partition key would be gone".to_owned());
        }
        for parent in &table.inheritance.parents {
            let Ok(parent) = catalog.table(*parent) else { return vec!["its parent would be gone".to_owned()] };
            if catalog.descendants_of(table.oid).iter().any(|below| below.oid == parent.oid) {
                return vec!["it would inherit from itself".to_owned()];
            }
            flaws.extend(
                self.lacking(table, parent)
                    .into_iter()
                    .map(|part| format!("it and its parent \"{}\" would differ in \"{part}\"", parent.name)),
            );
            let overlaps = |other: &Table| {
                table
                    .inheritance
                    .bound
                    .as_ref()
                    .zip(other.inheritance.bound.as_ref())
                    .is_some_and(|(own, others)| own.overlaps(others))
            };
            let earlier = catalog.children_of(parent.oid).filter(|other| other.oid < table.oid && overlaps(other));
            flaws.extend(earlier.map(|other| format!("it would overlap partition \"{}\"", other.name)));
        }
        flaws
    }

    /// The names of the columns and the parts that the two do not share as they must.
    fn lacking<'t>(&self, table: &'t Table, parent: &'t Table) -> Vec<&'t String> {
        let is_partition = parent.is_partitioned();
        let mut names = Vec::new();
        for (_, column) in parent.live_columns() {
            let own = table.position(&column.name).map(|at| &table.columns[at]);
            let fits = own.is_some_and(|own| {
                (own.ty.oid(), own.ty.modifier) == (column.ty.oid(), column.ty.modifier)
                    && (!is_partition || own.not_null >= column.not_null)
            });
            names.extend((!fits).then_some(&column.name));
        }
        names.extend(
            table.live_columns().map(|(_, own)| &own.name).filter(|own| is_partition && parent.position(own).is_none()),
        );
        let checks = parent
            .checks
            .iter()
            .filter(|check| !parent.inheritance.private.contains(&check.oid))
            .map(|check| &check.name);
        names.extend(checks.filter(|name| table.checks.iter().all(|own| own.name != **name)));
        // An index made with ONLY may never have had all its parts.
        let was_whole = |index: Oid| {
            [self.sides.ours, self.sides.theirs].iter().all(|side| {
                side.catalog
                    .table(parent.oid)
                    .ok()
                    .filter(|own| own.indexes.iter().any(|each| each.oid == index))
                    .is_none_or(|own| side.catalog.is_complete(own, index))
            })
        };
        let indexes = parent.indexes.iter().filter(|index| was_whole(index.oid)).map(|index| (index.oid, &index.name));
        let keys = parent.foreign_keys.iter().map(|key| (key.oid, &key.name));
        let triggers = parent
            .triggers
            .iter()
            .filter(|trigger| trigger.is_for_each_row)
            .map(|trigger| (trigger.oid, &trigger.name));
        let unlinked = indexes
            .chain(keys)
            .chain(triggers)
            .filter(|(part, _)| is_partition && !table.inheritance.links.values().any(|whole| whole == part));
        names.extend(unlinked.map(|(_, name)| name));
        names
    }
}

/// The bounds that decide which rows a table may have: its own and its ancestors', and for a default partition those beside it.
pub(super) fn bounds_of(catalog: &Catalog, table: Oid) -> Vec<(Oid, &PartitionBound)> {
    let own = catalog.table(table).ok();
    let mut bounds = Vec::new();
    for each in own.into_iter().chain(own.into_iter().flat_map(|own| catalog.partition_ancestors(own))) {
        let Some(parent) = each.partition_of() else { break };
        let counts = |other: &&std::sync::Arc<Table>| {
            other.oid == each.oid || each.inheritance.bound == Some(PartitionBound::Default)
        };
        bounds.extend(
            catalog
                .children_of(parent)
                .filter(counts)
                .filter_map(|other| Some((parent, other.inheritance.bound.as_ref()?))),
        );
    }
    bounds
}

/// The tables that hold the rows which a foreign key to this table can point to.
pub(super) fn holders_of(catalog: &Catalog, table: Oid) -> Vec<Oid> {
    let partitions = catalog.descendants_of(table).into_iter().filter(|each| each.partition_of().is_some());
    [table].into_iter().chain(partitions.map(|each| each.oid)).collect()
}

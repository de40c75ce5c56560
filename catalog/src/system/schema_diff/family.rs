//! The DDL of a table's place among parents and partitions.

use minuet_types::Result;

use super::{parts, quoted};
use crate::system::hierarchy;
use crate::system::origin::Origin;
use crate::{Catalog, Oid, Table, constraint_comment_key};

fn name_of(catalog: &Catalog, table: Oid) -> Option<String> {
    catalog.table(table).ok().map(|table| quoted(catalog, Some(table.schema), &table.name))
}

/// The keys of the items that the table has from its parents.
pub(super) fn inherited_items(catalog: &Catalog, table: Oid) -> Vec<u32> {
    let Ok(table) = catalog.table(table) else { return Vec::new() };
    let columns = table
        .live_columns()
        .filter(|(_, column)| catalog.column_inheritance(table, &column.name) > 0)
        .map(|(_, column)| column.id.0);
    let checks =
        table.checks.iter().filter(|check| catalog.check_inheritance(table, &check.name) > 0).map(|check| check.oid);
    columns
        .chain(
            checks
                .chain(table.inheritance.links.keys().copied())
                .flat_map(|part| [part.0, constraint_comment_key(part)]),
        )
        .collect()
}

/// What follows the name in CREATE TABLE.
pub(super) fn table_body(origin: &Origin, table: &Table) -> Result<String> {
    let parents =
        Vec::from_iter(table.inheritance.parents.iter().filter_map(|parent| name_of(&origin.catalog, *parent)))
            .join(", ");
    let key = hierarchy::key(origin, table)?.map(|key| format!(" PARTITION BY {key}")).unwrap_or_default();
    match hierarchy::bound(&origin.catalog, table) {
        Some(bound) => Ok(format!("PARTITION OF {parents} {bound}{key}")),
        None if parents.is_empty() => parts::table_body(origin, table, &key),
        None => parts::table_body(origin, table, &format!(" INHERITS ({parents})")),
    }
}

/// The statements that give a table its new parents or its new bound.
pub(super) fn alterations(catalog: &Catalog, old: &Table, new: &Table) -> Vec<String> {
    let (name, mut statements) = (quoted(catalog, Some(new.schema), &new.name), Vec::new());
    let moved = |table: &Table, other: &Table| {
        let stays = |parent: &&Oid| {
            other.inheritance.parents.contains(parent) && other.inheritance.bound == table.inheritance.bound
        };
        Vec::from_iter(
            table
                .inheritance
                .parents
                .iter()
                .filter(|parent| !stays(parent))
                .filter_map(|parent| name_of(catalog, *parent)),
        )
    };
    statements.extend(moved(old, new).into_iter().map(|parent| match old.partition_of() {
        Some(_) => format!("ALTER TABLE {parent} DETACH PARTITION {name}"),
        None => format!("ALTER TABLE {name} NO INHERIT {parent}"),
    }));
    statements.extend(moved(new, old).into_iter().map(|parent| match hierarchy::bound(catalog, new) {
        Some(bound) => format!("ALTER TABLE {parent} ATTACH PARTITION {name} {bound}"),
        None => format!("ALTER TABLE {name} INHERIT {parent}"),
    }));
    statements
}

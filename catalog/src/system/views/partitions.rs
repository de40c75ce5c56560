//! Inheritance and partitioning.

use std::sync::Arc;

use minuet_types::Result;

use super::vector;
use crate::system::class::{Class, attribute_number};
use crate::system::origin::Origin;
use crate::system::{Context, builtin, hierarchy};
use crate::{PartitionBound, PartitionKey, Relation, StoredSql, Table};

views! {
    2611 pg_catalog.pg_inherits(context) for (origin, child, parent, place) in hierarchy::inheritances(context)? => {
        inhrelid: OID = origin.listed(child)?,
        inhparent: OID = origin.listed(parent)?,
        inhseqno: INT4 = place as i64 + 1,
        inhdetachpending: BOOL = false,
    }
    3350 pg_catalog.pg_partitioned_table(context) for (origin, table, key) in partitioned(context)? => {
        partrelid: OID = origin.listed(table.oid)?,
        partstrat: CHAR = key.strategy.keyword()[..1].to_lowercase(),
        partnatts: INT2 = key.parts.len() as i64,
        partdefid: OID = default_partition(&origin, &table)?,
        partattrs: INT2VECTOR = vector(table.partition_columns().map(|column| column.map_or(0, attribute_number))),
        partclass: OIDVECTOR = vector(key.parts.iter().map(|(_, ty)| crate::OperatorClass::default_for(crate::IndexMethod::Btree, *ty).map_or(0, |class| class.oid))),
        partcollation: OIDVECTOR = vector(key.parts.iter().map(|(_, ty)| builtin::collation(*ty))),
        partexprs: TEXT = super::constraints::listed(&origin, &table, expressions(&table))?,
    }
}

fn partitioned<'a>(context: &'a Context<'a>) -> Result<impl Iterator<Item = (Origin<'a>, Arc<Table>, PartitionKey)>> {
    Ok(Class::of_kinds(context, "p")?.filter_map(|class| match class {
        Class::Stored(origin, Relation::Table(table)) => table.inheritance.key.clone().map(|key| (origin, table, key)),
        _ => None,
    }))
}

fn default_partition(origin: &Origin, table: &Table) -> Result<u32> {
    let found =
        origin.catalog.children_of(table.oid).find(|child| child.inheritance.bound == Some(PartitionBound::Default));
    found.map_or(Ok(0), |child| origin.listed(child.oid))
}

fn expressions(table: &Table) -> impl Iterator<Item = &StoredSql> {
    table
        .partition_parts()
        .iter()
        .zip(table.partition_columns())
        .filter(|(_, column)| column.is_none())
        .map(|((sql, _), _)| sql)
}

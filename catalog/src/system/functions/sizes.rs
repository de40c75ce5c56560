//! The sizes of relations and databases: estimates of the bytes in their keys and values.

use minuet_storage::KeyRange;
use minuet_types::{Result, Value};

use super::names;
use crate::system::class::Class;
use crate::system::{Context, estimate};
use crate::{IndexRole, Relation, Version, layout};

/// A primary key takes no room: it is the order of its table.
pub(super) fn own(context: &Context, class: &Class) -> Result<i64> {
    let (origin, ranges) = match class {
        Class::Stored(origin, Relation::Table(table)) => {
            (origin, vec![layout::range(table.storage), layout::large_values(table.storage)])
        }
        Class::Stored(origin, Relation::Index(_, index)) if index.role != IndexRole::PrimaryKey => {
            (origin, vec![layout::range(index.storage)])
        }
        _ => return Ok(0),
    };
    ranges.iter().map(|range| estimate::bytes(context.names.store(), &origin.version, range)).sum()
}

pub(super) fn indexes(context: &Context, class: &Class) -> Result<i64> {
    let Class::Stored(origin, Relation::Table(table)) = class else { return Ok(0) };
    let indexes = table.indexes.iter().map(|index| Relation::Index(table.clone(), index.clone()));
    indexes.map(|index| own(context, &Class::Stored(origin.clone(), index))).sum()
}

pub(super) fn total(context: &Context, class: &Class) -> Result<i64> {
    Ok(own(context, class)? + indexes(context, class)?)
}

/// That of its main branch.
pub(super) fn database(context: &Context, database: &Value) -> Result<Option<i64>> {
    let main = names::database(context, database)?.map(|tree| Version::Branch(tree.main));
    main.map(|main| estimate::bytes(context.names.store(), &main, &KeyRange::all())).transpose()
}

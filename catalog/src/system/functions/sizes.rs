//! The sizes of relations: estimates of the bytes in their keys and values.

use minuet_types::Result;

use crate::system::class::Class;
use crate::{IndexRole, Relation, layout};

/// A primary key takes no room: it is the order of its table.
pub(super) fn own(class: &Class) -> Result<i64> {
    let (origin, storage) = match class {
        Class::Stored(origin, Relation::Table(table)) => (origin, table.storage),
        Class::Stored(origin, Relation::Index(_, index)) if index.role != IndexRole::PrimaryKey => {
            (origin, index.storage)
        }
        _ => return Ok(0),
    };
    Ok(origin.estimate_bytes(&layout::range(storage))? as i64)
}

pub(super) fn indexes(class: &Class) -> Result<i64> {
    let Class::Stored(origin, Relation::Table(table)) = class else { return Ok(0) };
    let indexes = table.indexes.iter().map(|index| Relation::Index(table.clone(), index.clone()));
    indexes.map(|index| own(&Class::Stored(origin.clone(), index))).sum()
}

pub(super) fn total(class: &Class) -> Result<i64> {
    Ok(own(class)? + indexes(class)?)
}

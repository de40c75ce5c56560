//! A merge takes the privileges that making its changes by hand would.

use std::collections::BTreeSet;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Object, Oid, Version};
use minuet_types::Result;

use super::{Sides, with_neighbours};
use crate::context::Context;
use crate::version::compare::{FrozenVersion, require_on, require_schema_of};

/// A conflict shows values of the changed tables, and of those tied to them.
pub(in crate::version) fn permit_rehearsal(
    context: &Context,
    sides: Sides<&FrozenVersion>,
    changed: &BTreeSet<Oid>,
) -> Result<()> {
    let shown = with_neighbours(changed, [&sides.ours.catalog, &sides.theirs.catalog]);
    for table in shown {
        let current = [sides.ours, sides.theirs].map(|side| side.rows_of(table));
        let base = sides.base.rows_of(table).filter(|_| current.iter().any(Option::is_some));
        current
            .into_iter()
            .chain([base])
            .flatten()
            .try_for_each(|rows| require_on(context, rows, Privileges::SELECT))?;
    }
    Ok(())
}

pub(in crate::version) fn permit_merge(
    context: &Context,
    sides: Sides<&FrozenVersion>,
    changed: &BTreeSet<Oid>,
) -> Result<()> {
    if context.guard().is_superuser()? {
        return Ok(());
    }
    permit_rehearsal(context, sides, changed)?;
    let (base, theirs, version) =
        (&sides.base.catalog, &sides.theirs.catalog, Version::Snapshot(sides.ours.snapshot.clone()));
    for object in
        base.objects().chain(theirs.objects()).filter(|each| base.object(each.oid()) != theirs.object(each.oid()))
    {
        require_schema_of(context, &version, object)?;
        context.guard().require_owner(&version, object)?;
    }
    permit_ties(context, sides, &version)?;
    let mut written = changed.iter().filter_map(|table| sides.ours.rows_of(*table));
    written.try_for_each(|rows| require_on(context, rows, Privileges::INSERT | Privileges::UPDATE | Privileges::DELETE))
}

/// A sandbox lets its owner create things in any schema, and refer to any table, that the role may read.
fn permit_ties(context: &Context, sides: Sides<&FrozenVersion>, version: &Version) -> Result<()> {
    let (base, ours) = (&sides.base.catalog, &sides.ours.catalog);
    let require =
        |on: Option<&Object>, privilege| on.map_or(Ok(()), |on| context.guard().require(version, on, privilege));
    for object in sides.theirs.catalog.objects() {
        let known = [base, ours].map(|side| side.object(object.oid()));
        if known.iter().flatten().all(|known| known.schema() != object.schema()) {
            require(object.schema().and_then(|schema| ours.object(schema)), Privileges::CREATE)?;
        }
        let Object::Table(table) = object else { continue };
        let is_new =
            |parent: &&Oid| base.table(table.oid).map_or(true, |old| !old.inheritance.parents.contains(parent));
        table
            .inheritance
            .parents
            .iter()
            .filter(is_new)
            .filter_map(|parent| ours.object(*parent))
            .try_for_each(|parent| context.guard().require_owner(version, parent))?;
        for key in table.foreign_keys.iter().filter(|key| base.owner_of(key.oid).or(ours.owner_of(key.oid)).is_none()) {
            require(ours.object(key.parent), Privileges::REFERENCES)?;
        }
    }
    Ok(())
}

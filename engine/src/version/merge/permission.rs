//! A merge takes the privileges that making its changes by hand would.

use std::collections::BTreeSet;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Oid, Version};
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
    let mut written = changed.iter().filter_map(|table| sides.ours.rows_of(*table));
    written.try_for_each(|rows| require_on(context, rows, Privileges::INSERT | Privileges::UPDATE | Privileges::DELETE))
}

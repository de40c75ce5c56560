//! What a transaction does last: the foreign-key checks that it has put off, and its temporary tables' ON COMMIT.

use minuet_catalog::access::Privileges;
use minuet_catalog::{Deferral, Name, Version};
use minuet_executor::run_pending_check;
use minuet_types::{Result, bail};

use crate::client::Tag;
use crate::context::Context;

/// Those of all keys, or of the keys that are not deferred now.
pub(crate) fn run_pending_checks(context: &Context, of_all: bool) -> Result<()> {
    let pending = context.transaction.deferred().pending.clone();
    for (check, values) in &pending {
        let catalog = context.names.catalog(&Version::Branch(check.branch))?;
        let mut keys = catalog.table(check.child).into_iter().flat_map(|child| &child.foreign_keys);
        if of_all || keys.any(|key| key.oid == check.key && !context.transaction.deferred().covers(key)) {
            let (version, child) = (Version::Branch(check.branch), catalog.object(check.child));
            let shows_rows =
                child.map_or(Ok(false), |child| context.guard().has(&version, child, Privileges::SELECT))?;
            run_pending_check(context.transaction, &catalog, *check, values.iter(), &context.env).map_err(
                |mut error| {
                    error.detail = error.detail.take().filter(|_| shows_rows);
                    error
                },
            )?;
        }
    }
    Ok(())
}

/// No names means all.
pub(crate) fn set_constraints(context: &Context, names: &[Name], are_deferred: bool) -> Result<Tag> {
    if names.is_empty() {
        context.transaction.deferred().request(None, are_deferred);
    }
    names.iter().try_for_each(|name| set_constraint(context, name, are_deferred))?;
    context.transaction.at_tip(|| run_pending_checks(context, false)).map(|()| Tag::Command("SET CONSTRAINTS"))
}

/// Applies to all of that name in the first schema that has any.
fn set_constraint(context: &Context, name: &Name, is_deferred: bool) -> Result<()> {
    for schema in context.names.schemas_for(name, None) {
        let Some(place) = context.names.place(schema, None)? else { continue };
        let tables = place.catalog.tables().filter(|table| table.schema == place.schema.oid);
        let found: Vec<_> = tables.filter_map(|table| Some((table, table.constraint_named(&name.name)?))).collect();
        for (table, oid) in &found {
            if is_deferred && !table.foreign_keys.iter().any(|key| key.oid == *oid && key.deferral != Deferral::Never) {
                bail!(WRONG_OBJECT_TYPE, "constraint \"{}\" is not deferrable", name.name);
            }
            context.transaction.deferred().request(Some(*oid), is_deferred);
        }
        if !found.is_empty() {
            return Ok(());
        }
    }
    bail!(UNDEFINED_OBJECT, "constraint \"{}\" does not exist", name.name)
}

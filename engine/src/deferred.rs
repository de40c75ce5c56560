//! What a transaction does last: the checks and triggers that it has put off, and its temporary tables' ON COMMIT.

use minuet_catalog::access::Privileges;
use minuet_catalog::{Deferral, Name, Oid, Table, Version};
use minuet_executor::{WriteHost, run_pending_check, run_unique_checks};
use minuet_planner::Target;
use minuet_types::{Result, bail};
use std::collections::BTreeSet;

use crate::client::Tag;
use crate::context::Context;

/// Those of all keys, or of the keys that are not deferred now.
pub(crate) fn run_pending_checks(context: &Context, of_all: bool) -> Result<()> {
    fire_pending_triggers(context, of_all)?;
    run_unique_checks(&context.executor(), of_all)?;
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

/// A trigger may defer others, which fire in their turn.
fn fire_pending_triggers(context: &Context, of_all: bool) -> Result<()> {
    let (transaction, mut targets) = (context.transaction, Vec::<Target>::new());
    let (mut fired, mut seen, mut next) = (BTreeSet::new(), 0, 0);
    loop {
        let mut deferred = transaction.deferred();
        // SET CONSTRAINTS in a trigger may have fired some.
        fired.extend(deferred.fired.iter().skip(seen).copied());
        seen = deferred.fired.len();
        let Some(pending) = deferred.triggers.get(next).cloned() else { return Ok(()) };
        next += 1;
        if fired.contains(&(next - 1))
            || !of_all && deferred.defers(pending.trigger.oid, pending.trigger.deferral.unwrap_or_default())
        {
            continue;
        }
        deferred.fired.push(next - 1);
        drop(deferred);
        let is_its = |target: &&Target| (target.branch, target.table.oid) == (pending.branch, pending.table);
        if !targets.iter().any(|target| is_its(&target)) {
            let catalog = context.current_catalog(pending.branch)?;
            let Ok(table) = catalog.table(pending.table) else { continue };
            targets.push(context.binder("").target(pending.branch, &catalog, table)?);
        }
        targets
            .iter()
            .find(is_its)
            .map_or(Ok(()), |target| context.executor().fire_deferred(target, pending.clone()))?;
    }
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
        let found: Vec<(Oid, Deferral)> = tables.flat_map(|table| constraints_named(table, &name.name)).collect();
        for (oid, deferral) in &found {
            if is_deferred && *deferral == Deferral::Never {
                bail!(WRONG_OBJECT_TYPE, "constraint \"{}\" is not deferrable", name.name);
            }
            let parts =
                place.catalog.owner_of(*oid).map_or_else(Vec::new, |table| place.catalog.parts_of(table.oid(), *oid));
            for each in parts.into_iter().map(|(_, part)| part).chain([*oid]) {
                context.transaction.deferred().request(Some(each), is_deferred);
            }
        }
        if !found.is_empty() {
            return Ok(());
        }
    }
    bail!(UNDEFINED_OBJECT, "constraint \"{}\" does not exist", name.name)
}

fn constraints_named(table: &Table, name: &str) -> Vec<(Oid, Deferral)> {
    let keys = table
        .indexes
        .iter()
        .filter(|index| index.is_constraint())
        .map(|index| (&index.name, index.oid, index.deferral()));
    let foreign = table.foreign_keys.iter().map(|key| (&key.name, key.oid, key.deferral));
    let checks = table.checks.iter().map(|check| (&check.name, check.oid, Deferral::Never));
    let triggers = table.triggers.iter().filter_map(|trigger| Some((&trigger.name, trigger.oid, trigger.deferral?)));
    keys.chain(foreign)
        .chain(checks)
        .chain(triggers)
        .filter(|(own, ..)| *own == name)
        .map(|(_, oid, deferral)| (oid, deferral))
        .collect()
}

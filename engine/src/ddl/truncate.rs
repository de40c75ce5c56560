//! Emptying tables.

use minuet_executor::Executor;
use minuet_planner::syntax::ObjectName;
use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Object, Oid, OnCommit, Persistence, Sequence, TriggerEvent, TriggerTiming};
use minuet_storage::BranchId;
use minuet_types::{Result, bail, error};

use super::remove::Doomed;
use super::{Need, for_table, open_change};
use crate::context::Context;

pub(super) fn run_truncate<'a>(
    context: &'a Context<'a>,
    names: &[ObjectName],
    restart_identity: bool,
    cascade: bool,
) -> Result<()> {
    let mut tables = Vec::new();
    for name in names {
        let (change, table) = for_table(context, &name.name, Need::AnyOf(Privileges::TRUNCATE))?;
        super::require_ordinary(&table)?;
        if name.only && table.is_partitioned() {
            bail!(WRONG_OBJECT_TYPE, "cannot truncate only a partitioned table");
        }
        let below = change.catalog().descendants_of(table.oid).into_iter().filter(|_| !name.only);
        for each in [&table].into_iter().chain(below).map(|each| (change.editor.branch(), each.oid)) {
            if !tables.contains(&each) {
                tables.push(each);
            }
        }
    }
    let mut next = 0;
    while let Some(&(branch, oid)) = tables.get(next) {
        let change = open_change(context, branch)?;
        let catalog = change.catalog().clone();
        let through_ancestors = catalog.references_through(catalog.table(oid)?).map(|(_, child, _)| child);
        for child in catalog.references_to(oid).map(|(child, _)| child).chain(through_ancestors) {
            if tables.contains(&(branch, child.oid)) {
                continue;
            }
            if !cascade {
                let error =
                    error!(FEATURE_NOT_SUPPORTED, "cannot truncate a table referenced in a foreign key constraint");
                return Err(error.with_detail(format!(
                    "Table \"{}\" references \"{}\".",
                    child.name,
                    catalog.table(oid)?.name
                )));
            }
            context.guard().require(&change.version(), &Object::Table(child.clone()), Privileges::TRUNCATE)?;
            context.notice(error!(SUCCESSFUL_COMPLETION, "truncate cascades to table \"{}\"", child.name));
            tables.push((branch, child.oid));
        }
        change.editor.lock_table(oid)?;
        next += 1;
    }
    fire_triggers(context, &tables, TriggerTiming::Before)?;
    for &(branch, oid) in &tables {
        let mut change = open_change(context, branch)?;
        let catalog = change.catalog().clone();
        change.free_table(catalog.table(oid)?)?;
        for sequence in catalog.owned_sequences(oid).filter(|_| restart_identity) {
            context.guard().require_owner(&change.version(), &Object::Sequence(sequence.clone()))?;
            let counter = change.editor.new_oid()?;
            change.editor.put(Object::Sequence(Arc::new(Sequence { counter, ..Sequence::clone(sequence) })))?;
        }
    }
    fire_triggers(context, &tables, TriggerTiming::After)
}

fn fire_triggers<'a>(context: &'a Context<'a>, tables: &[(BranchId, Oid)], timing: TriggerTiming) -> Result<()> {
    for &(branch, oid) in tables {
        let change = open_change(context, branch)?;
        let table = change.catalog().table(oid)?;
        if table
            .triggers
            .iter()
            .any(|trigger| trigger.timing == timing && trigger.events.contains(&TriggerEvent::Truncate))
        {
            let target = change.binder().target(branch, change.catalog(), table)?;
            drop(change);
            Executor::without_query(context.transaction, &context.env, context)
                .fire_truncate_triggers(&target, timing)?;
        }
    }
    Ok(())
}

/// Does to the temporary tables what their ON COMMIT says.
pub(crate) fn end_temporary_tables<'a>(context: &'a Context<'a>, branch: BranchId) -> Result<()> {
    let mut change = open_change(context, branch)?;
    let mut doomed = Doomed::default();
    for table in change.catalog().tables() {
        match table.persistence {
            Persistence::Temporary(OnCommit::Drop) => doomed.objects.push(table.oid),
            Persistence::Temporary(OnCommit::DeleteRows) => change.free_table(table)?,
            _ => {}
        }
    }
    change.remove(doomed, "", true)
}

//! The checks of foreign keys and unique keys that were put off.

use foldhash::HashMap;
use minuet_catalog::{Catalog, Cursor, Index, PendingCheck, Table, Transaction, Version, layout};
use minuet_storage::{BranchId, Direction, KeyRange};
use minuet_types::{Env, Result, Value};
use std::sync::Arc;

use super::exclusion::still_excluded;
use super::foreign::{find_children, lock_parent, parent_key};
use super::violation::{self, Violation};
use crate::{Executor, Row};

/// Fails if any of the values has a child and no parent. Their keys are locked, so no one else can change that.
pub fn run_pending_check<'v>(
    transaction: &Transaction,
    catalog: &Catalog,
    check: PendingCheck,
    values: impl Iterator<Item = &'v Row>,
    env: &Env,
) -> Result<()> {
    let Ok(child) = catalog.table(check.child) else { return Ok(()) };
    let Some(key) = child.foreign_keys.iter().find(|key| key.oid == check.key) else { return Ok(()) };
    let mut missing = HashMap::default();
    for values in values {
        let parent = parent_key(catalog, key, values)?;
        if !lock_parent(transaction, check.branch, key, &parent, minuet_storage::LockMode::Shared)? {
            missing.insert(values.clone(), ());
        }
    }
    let version = Version::Branch(check.branch);
    match transaction.unvalidated(|| find_children(transaction, &version, catalog, child, key, &missing))?.first() {
        None => Ok(()),
        Some((.., values)) if check.lost_parent => Err(violation::still_referenced(catalog, child, key, values, env)),
        Some((.., values)) => Err(violation::missing_parent(catalog, child, key, values, env)),
    }
}

/// How many rows have these values in a deferrable unique index, counting no further than two.
pub(super) fn count_entries(
    transaction: &Transaction,
    branch: BranchId,
    table: &Table,
    index: &Index,
    values: &[Value],
) -> Result<usize> {
    let (version, range) = (Version::Branch(branch), KeyRange::prefix(&layout::key_of(table, index, values)));
    let (mut cursor, mut count) = (Cursor::new(&version, range, Direction::Forward).expecting(2), 0);
    while count < 2
        && let Some(entries) = cursor.next(transaction)?
    {
        count += entries.iter().count();
    }
    Ok(count)
}

/// Fails if a key that was repeated still is. Unless `of_all`, it leaves out the constraints that are deferred now.
pub fn run_unique_checks(executor: &Executor, of_all: bool) -> Result<()> {
    let (transaction, repeated) = (executor.transaction, executor.transaction.deferred().repeated.clone());
    for ((branch, table, index), keys) in repeated {
        let catalog = executor.host.current_catalog(branch)?;
        let Ok(table) = catalog.table(table) else { continue };
        let is_due = |index: &&Arc<Index>| of_all || !transaction.deferred().defers(index.oid, index.deferral());
        let Some(index) = table.indexes.iter().find(|each| each.oid == index).filter(is_due) else { continue };
        if index.is_exclusion() {
            let (target, _) = executor.host.bind_table(branch, &catalog, table)?;
            for key in
                keys.iter().flatten().filter_map(|key| if let Value::Bytes(key) = key { Some(key) } else { None })
            {
                if let Some(values) = transaction.at_tip(|| still_excluded(executor, &target, index, key))? {
                    return Err(Violation::Unique(index, values).in_statement(&target, &[], executor.env));
                }
            }
            continue;
        }
        for values in keys {
            if transaction.at_tip(|| count_entries(transaction, branch, table, index, &values))? > 1 {
                let (target, _) = executor.host.bind_table(branch, &catalog, table)?;
                return Err(Violation::Unique(index, values).in_statement(&target, &[], executor.env));
            }
        }
    }
    Ok(())
}

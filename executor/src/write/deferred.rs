//! The foreign-key checks that were put off.

use foldhash::HashMap;
use minuet_catalog::{Catalog, PendingCheck, Transaction, Version};
use minuet_types::{Env, Result};

use super::foreign::{find_children, lock_parent, parent_key};
use super::violation;
use crate::Row;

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
    match transaction.unvalidated(|| find_children(transaction, &version, child, key, &missing))?.first() {
        None => Ok(()),
        Some((.., values)) if check.lost_parent => Err(violation::still_referenced(catalog, child, key, values, env)),
        Some((.., values)) => Err(violation::missing_parent(catalog, child, key, values, env)),
    }
}

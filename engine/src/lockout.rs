//! Keeping writers out of the tables that a merge, a restore, a reset or a new index changes, without making any fail.

use std::collections::{BTreeSet, VecDeque};

use minuet_catalog::{Editor, LockWait, Oid};
use minuet_storage::LockMode;
use minuet_types::{Result, RetryReason};

use crate::context::Context;

/// Waits for the transactions that have written to the tables. The pending locks make this statement the victim of
/// any deadlock, and keep new transactions out while it tries again.
pub(crate) fn lock_out_writers(context: &Context, editor: &Editor, tables: BTreeSet<Oid>) -> Result<()> {
    tables.iter().try_for_each(|table| context.transaction.lock_table_pending(editor.branch(), *table))?;
    let all_pending = context.transaction.savepoint();
    let (mut order, mut locked) = (VecDeque::from_iter(tables), 0);
    while let Some(table) = order.get(locked) {
        match context.transaction.lock_table(editor.branch(), *table, LockMode::Exclusive, LockWait::Block) {
            Ok(()) => locked += 1,
            // A writer of this table waits for an earlier one. Let it through, and wait for this table first.
            Err(error) if error.retry == Some(RetryReason::Deadlock) && locked > 0 => {
                context.transaction.rollback_to(all_pending);
                order.rotate_left(std::mem::take(&mut locked));
            }
            // After any other deadlock the whole statement runs again, which frees its lock on the definitions.
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

//! Keeping the rows that DDL is about to remove.

use minuet_catalog::{OrSqlError, Table, layout};
use minuet_storage::{BranchId, Direction, Freshness};
use minuet_types::Result;

use crate::context::Context;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Loss {
    /// The table is emptied or rewritten.
    Rows,
    Table,
}

/// Takes an automatic snapshot, so that the table's last rows can be restored. That of a dropped table does not give way
/// to the budget for memory.
pub(super) fn keep_before_loss(context: &Context, branch: BranchId, table: &Table, loss: Loss) -> Result<()> {
    let store = context.names.store();
    let committed = || store.begin().scan(branch, &layout::range(table.storage), Direction::Forward, 1).sql();
    if store.keeps_history() && !committed()?.is_empty() {
        for present in store.snapshot(&[branch], Freshness::Latest).sql()? {
            store.keep_automatically(&present).sql()?;
            if loss == Loss::Table && table.materializes.is_none() {
                store.recycle_keys(&present).sql()?;
            }
        }
    }
    Ok(())
}

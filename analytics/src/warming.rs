//! Filling the column cache for a table that has just been loaded, so that its first query need not.

use std::sync::Arc;

use minuet_catalog::{OrSqlError, Table, large_value, layout};
use minuet_storage::Snapshot;
use minuet_types::Result;
use parking_lot::Mutex;

use crate::cache::{ColumnCache, Part};
use crate::parts::Parts;

/// One table at a time, which leaves the other processors to the next load.
static TURN: Mutex<()> = Mutex::new(());

/// It stops once the cache is three quarters full, so it pushes out nothing that a query has read.
pub fn warm(cache: &ColumnCache, table: &Arc<Table>, snapshot: &Snapshot) -> Result<()> {
    let _turn = TURN.lock();
    let positions = worth_warming(table, snapshot)?;
    let parts = Parts::Whole(snapshot.subtrees(&layout::range(table.storage)).sql()?);
    for index in (0..parts.len()).take_while(|_| cache.used_bytes() < cache.budget_bytes() / 4 * 3) {
        cache.columns(&Part { table, parts: &parts, index }, &positions, false)?;
    }
    Ok(())
}

/// The positions of all columns that cannot hold large values.
pub fn worth_warming(table: &Table, snapshot: &Snapshot) -> Result<Vec<usize>> {
    let has_large_values = snapshot.estimate(&layout::large_values(table.storage)).sql()? > 0;
    let columns =
        table.live_columns().filter(|(_, column)| !(has_large_values && large_value::may_have_type(column.ty)));
    Ok(columns.map(|(position, _)| position).collect())
}

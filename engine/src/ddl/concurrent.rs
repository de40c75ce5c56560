//! CREATE INDEX CONCURRENTLY.
//!
//! The entries are made from a snapshot, in a workspace. What writers commit meanwhile is found by comparing
//! snapshots, in rounds, as for a merge. Writers wait only for the last round and the commit. Until then nothing of the
//! index can be seen, so a failure leaves no invalid index behind.

use std::sync::Arc;

use minuet_catalog::{Index, LockWait, Name, OrSqlError, Table, layout};
use minuet_executor::{Executor, Maintenance};
use minuet_storage::{LockMode, Snapshot, Workspace};
use minuet_types::Result;

use super::{Change, Need, as_table, for_relation};
use crate::context::Context;
use crate::draft::latest;
use crate::lockout::lock_out_writers;

/// After a round with no more changed rows than this, the next is the last.
const FEW_ROWS: usize = 200;
const MAX_ROUNDS: usize = 16;

/// Keeps DDL off the table, but no writer. None for one that is indexed under its lock.
pub(super) fn for_table<'a>(context: &'a Context<'a>, name: &Name) -> Result<Option<(Change<'a>, Arc<Table>)>> {
    let (change, relation) = for_relation(context, name, Need::Ownership)?;
    let table = as_table(relation)?;
    if table.is_partitioned() || table.is_type || change.is_temporary() || context.names.store().is_clustered() {
        return Ok(None);
    }
    context.transaction.lock_table(change.editor.branch(), table.oid, LockMode::Shared, LockWait::Block)?;
    Ok(Some((change, table)))
}

impl Change<'_> {
    pub(super) fn build_concurrently(&mut self, old: &Table, index: Index) -> Result<()> {
        let (context, branch, (oid, storage)) = (self.context, self.editor.branch(), (index.oid, index.storage));
        let (store, mut table) = (context.names.store(), old.clone());
        table.indexes.push(Arc::new(index));
        let (rules, mut indexed) = (self.binder().rules(self.catalog(), &table)?, latest(store, branch)?);
        let mut workspace = store.workspace(&indexed, &indexed, vec![layout::range(storage)]).sql()?;
        self.write_to(&mut workspace, &indexed, |rows| rows.build_index(&table, rules.clone(), oid))?;
        let mut catch_up = || {
            let now = latest(store, branch)?;
            workspace.catch_up(&now).sql()?;
            let (both, earlier) = (workspace.snapshot().sql()?, std::mem::replace(&mut indexed, now.clone()));
            self.write_to(&mut workspace, &both, |rows| {
                rows.follow_changes(&table, rules.clone(), oid, [&earlier, &now])
            })
        };
        for _ in 0..MAX_ROUNDS {
            if catch_up()? <= FEW_ROWS {
                break;
            }
        }
        lock_out_writers(context, &self.editor, [old.oid].into())?;
        catch_up()?;
        self.editor.lock_table(old.oid)?;
        self.editor.put_table(table)?;
        context.transaction.storage().commit_from(workspace);
        Ok(())
    }

    /// `work` reads the snapshot.
    fn write_to<T>(
        &self,
        workspace: &mut Workspace,
        snapshot: &Snapshot,
        work: impl FnOnce(&mut Maintenance) -> Result<T>,
    ) -> Result<T> {
        let (context, scratch) = (self.context, self.context.connection.begin(self.context.canceller));
        scratch.pin_on(snapshot);
        let executor = Executor::without_query(&scratch, &context.env, context);
        let outcome = work(&mut Maintenance { executor, branch: self.editor.branch(), catalog: self.catalog() })?;
        workspace.absorb(&mut scratch.storage()).sql().map(|()| outcome)
    }
}

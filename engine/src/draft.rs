//! Versions that no branch has had.

use minuet_catalog::{OrSqlError, Transaction};
use minuet_storage::{BranchId, Durability, Freshness, Snapshot, Store};
use minuet_types::{Error, Result};

use crate::context::Context;
use crate::temporary::{TemporaryTree, tree_name};

/// What `origin` would hold after `write`. That gets a snapshot with the same contents, and writes under its branch's id.
pub(crate) fn draft<T>(
    context: &Context,
    origin: &Snapshot,
    write: impl FnOnce(&Transaction, &Snapshot) -> Result<T>,
) -> Result<(Snapshot, T)> {
    let (shared, scratch) = (&context.connection.shared, context.connection.begin(context.canceller));
    let (store, write_over) = (&shared.store, |copy: &Snapshot| {
        scratch.pin_on(copy);
        write(&scratch, copy)
    });
    if !store.is_clustered() {
        let (outcome, mut workspace) = (write_over(origin)?, store.workspace(origin, origin, Vec::new()).sql()?);
        workspace.absorb(&mut scratch.storage()).sql()?;
        return Ok((workspace.snapshot().sql()?, outcome));
    }
    // A cluster has no workspaces, so a tree that no session can reach stands in.
    let name = tree_name(store, shared.counters.next_oid()?.0);
    let copy = TemporaryTree { store: store.clone(), tree: store.clone_tree(&name, origin).sql()? };
    let outcome = write_over(&latest(store, copy.tree.main)?)?;
    scratch.storage().commit_in_place(Durability::Synced).sql()?;
    Ok((latest(store, copy.tree.main)?, outcome))
}

pub(crate) fn latest(store: &Store, branch: BranchId) -> Result<Snapshot> {
    store.snapshot(&[branch], Freshness::Latest).sql()?.pop().ok_or_else(|| Error::internal("a branch has no snapshot"))
}

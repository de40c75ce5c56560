//! RESET BRANCH. It is an ordinary commit, so it can be undone in turn.

use std::collections::BTreeSet;

use minuet_catalog::change_log::CommitKind;
use minuet_catalog::{Oid, OrSqlError, Version};
use minuet_planner::syntax::VersionSource;
use minuet_storage::{Change, Descent, KeyRange, LockMode, Snapshot};
use minuet_types::Result;

use super::compare::{changes, current_state, frozen_version};
use super::masking::require_same_masking;
use super::naming::require_unprotected;
use super::sequences::{Side, adopt_sequences};
use super::{copy_schema_version, freeze, record_descent, source_version};
use crate::context::Context;
use crate::lockout::lock_out_writers;
use crate::sandbox::forget_amendments;

/// Running transactions validate against it as against any commit.
pub(super) fn reset_branch(context: &Context, name: &str, source: &VersionSource) -> Result<()> {
    let branch = context.connection.branch(name)?;
    require_unprotected(context, branch, name, "reset")?;
    context.guard().writable(&Version::Branch(branch))?;
    let source = source_version(context, source, branch)?;
    let [origin] = freeze(context, [&source])?;
    context.guard().require_open(&source)?;
    require_same_masking(&origin, &current_state(context, branch)?.snapshot, "reset the branch")?;
    if context.guard().sandbox_of(&Version::Branch(branch))?.is_some() {
        forget_amendments(context, branch)?;
    }
    let (origin, editor) = (frozen_version(context, origin)?, context.editor(branch, LockMode::Exclusive)?);
    lock_out_writers(context, &editor, editor.catalog().tables().map(|table| table.oid).collect())?;
    let present = current_state(context, branch)?;
    replace_contents(context, &present.snapshot, &origin.snapshot)?;
    let tables: BTreeSet<Oid> =
        present.catalog.tables().chain(origin.catalog.tables()).map(|table| table.oid).collect();
    for table in tables {
        if changes(present.rows_of(table), origin.rows_of(table)).next().is_some() {
            context.transaction.journal().note_bulk(branch, table);
        }
    }
    adopt_sequences(context, branch, Side { version: &source, catalog: &origin.catalog })?;
    context.names.store().keep_automatically(&present.snapshot).sql()?;
    record_descent(context, branch, CommitKind::Reset, Descent::Reset { branch, origin: origin.snapshot })
}

/// The branch takes the origin's root, and so shares all its pages. In a cluster the difference is written back.
fn replace_contents(context: &Context, present: &Snapshot, origin: &Snapshot) -> Result<()> {
    let (store, branch, mut executor) = (context.names.store(), present.branch(), context.executor());
    if !store.is_clustered() {
        context.transaction.storage().commit_from(store.workspace(present, origin, vec![KeyRange::all()]).sql()?);
        return copy_schema_version(context, &Version::Snapshot(origin.clone()), branch);
    }
    present.diff(origin, &KeyRange::all()).try_for_each(|change| match executor.tick().and(change.sql())? {
        Change { key, new: Some(value), .. } => context.transaction.put(branch, &key, &value),
        Change { key, new: None, .. } => context.transaction.delete(branch, &key),
    })
}

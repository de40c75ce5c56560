//! Merging one branch into another.

use std::sync::Arc;

use minuet_catalog::change_log::CommitKind;
use minuet_catalog::{Catalog, OrSqlError, Version};
use minuet_planner::syntax::{Derivation, MergeOptions, OnMergeConflict};
use minuet_storage::{BranchId, Descent, LockMode, Snapshot};
use minuet_types::{Error, Result, error};

use super::compare::{FrozenVersion, current_state, frozen_version};
use super::merge::{Derived, Incoming, Merged, Sides, changed_tables, merged_catalog, permit_merge, permit_rehearsal};
use super::{freeze, record_descent, target_branch};
use crate::context::Context;

/// Returns how many rows it wrote or deleted.
pub(super) fn merge_branch(
    context: &Context,
    name: &str,
    into: Option<&str>,
    using: &[Derivation],
    options: MergeOptions,
) -> Result<u64> {
    let (source, target) = (context.connection.branch(name)?, target_branch(context, into)?);
    if source == target {
        return Err(error!(INVALID_PARAMETER_VALUE, "cannot merge branch \"{name}\" into itself")
            .with_hint("Name the target with INTO; it is the current branch by default."));
    }
    bring_in(context, name, target, using, options, CommitKind::Merge)
}

/// The branch gets what the other has done since their base, under its own changes. Its commits keep their ids.
pub(super) fn rebase_branch(
    context: &Context,
    name: &str,
    onto: Option<&str>,
    using: &[Derivation],
    on_conflict: OnMergeConflict,
) -> Result<()> {
    let (store, branch) = (context.names.store(), target_branch(context, Some(name))?);
    let parent = store.branch_by_id(branch).and_then(|info| store.branch_by_id(info.parent?)).map(|info| info.name);
    let Some(onto) = onto.or(parent.as_deref()).filter(|onto| *onto != name) else {
        return Err(error!(INVALID_PARAMETER_VALUE, "there is nothing to rebase branch \"{name}\" onto")
            .with_hint("Name another branch with ONTO."));
    };
    bring_in(context, onto, branch, using, MergeOptions { on_conflict, ..MergeOptions::default() }, CommitKind::Rebase)
        .map(drop)
}

fn bring_in(
    context: &Context,
    name: &str,
    branch: BranchId,
    using: &[Derivation],
    options: MergeOptions,
    kind: CommitKind,
) -> Result<u64> {
    let versions = [context.connection.branch(name)?, branch].map(Version::Branch);
    // The editor's lock also keeps the base from moving, since every merge and reset takes it.
    let mut editor = context.editor(branch, LockMode::Exclusive)?;
    let [source, target] = freeze(context, versions.each_ref())?;
    let (base, theirs) = (merge_base(context, &source, &target)?, frozen_version(context, source)?);
    if base.snapshot.id() == theirs.snapshot.id() {
        context.notice(error!(SUCCESSFUL_COMPLETION, "branch \"{name}\" has nothing new"));
        return Ok(0);
    }
    let changed = changed_tables(&base, &theirs)?;
    let derived = {
        let sides = Sides { base: &base, ours: &frozen_version(context, target)?, theirs: &theirs };
        permit_merge(context, sides, &changed)?;
        Derived::resolve(context, sides, using)?
    };
    let incoming =
        Incoming { base: Some(&base), theirs: &theirs, scope: None, changed: &changed, options, derived: &derived };
    let Merged { ours, report, .. } =
        incoming.land(context, &mut editor, &format!("merge branch \"{name}\""), &versions[0])?;
    if options.is_schema_only {
        // The base stays, so that a later merge can still bring the rows.
        context.transaction.journal().note_kind(branch, kind, None);
    } else {
        record_descent(context, branch, kind, Descent::Merge { target: ours.snapshot, source: theirs.snapshot })?;
    }
    Ok(report.rows_changed)
}

/// Runs a merge in a transaction that it throws away.
pub(super) fn rehearse_merge(context: &Context, source: Snapshot, branch: BranchId) -> Result<Merged> {
    let ours = current_state(context, branch)?;
    let (base, theirs) = (merge_base(context, &source, &ours.snapshot)?, frozen_version(context, source)?);
    let (changed, options) = (changed_tables(&base, &theirs)?, MergeOptions::default());
    permit_rehearsal(context, Sides { base: &base, ours: &ours, theirs: &theirs }, &changed)?;
    let incoming =
        Incoming { base: Some(&base), theirs: &theirs, scope: None, changed: &changed, options, derived: &[] };
    incoming.merge_into(context, &context.connection.begin(context.canceller), ours)
}

/// The target's definitions, and what a merge would make of them. If it could not, the base's and the source's.
pub(super) fn definitions_merged(context: &Context, source: Snapshot, target: Snapshot) -> Result<[Arc<Catalog>; 2]> {
    let base = merge_base(context, &source, &target)?;
    let (ours, theirs) = (frozen_version(context, target)?, frozen_version(context, source)?);
    Ok(match merged_catalog(context, Sides { base: &base, ours: &ours, theirs: &theirs })? {
        Some(merged) => [ours.catalog, merged],
        None => [base.catalog, theirs.catalog],
    })
}

fn merge_base(context: &Context, source: &Snapshot, target: &Snapshot) -> Result<FrozenVersion> {
    let base = context.names.store().merge_base(source, target).sql()?;
    frozen_version(context, base.ok_or_else(|| Error::internal("the branches have no common ancestor"))?)
}

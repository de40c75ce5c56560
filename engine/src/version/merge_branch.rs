//! Merging one branch into another.

use std::sync::Arc;

use minuet_catalog::change_log::CommitKind;
use minuet_catalog::{Catalog, Version};
use minuet_planner::syntax::{Derivation, MergeOptions, OnMergeConflict};
use minuet_storage::{BranchId, Descent, LockMode, Snapshot};
use minuet_types::{Result, error};

use super::base::merge_base;
use super::compare::{FrozenVersion, current_state, frozen_version};
use super::masking::require_same_masking;
use super::merge::{
    Aim, Derived, Incoming, Merged, Sides, changed_tables, merged_catalog, permit_merge, permit_rehearsal,
};
use super::twins::Unified;
use super::{freeze, record_descent, target_branch};
use crate::context::Context;
use crate::sandbox::{merge_amendments, pending};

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
    let (ours, theirs) = (frozen_version(context, target)?, frozen_version(context, source)?);
    if !options.is_schema_only {
        require_same_masking(&theirs.snapshot, &ours.snapshot, "merge")?;
    }
    let unified = unify(context, &ours, theirs)?;
    let Unified { base, theirs, new_ids, .. } = &unified;
    // A rebase is no approval of the other branch's changes to rights.
    let merge_rights = |catalog: &Catalog| match kind {
        CommitKind::Merge => merge_amendments(context, theirs.snapshot.branch(), branch, |oid| {
            catalog.object(new_ids.get(&oid).copied().unwrap_or(oid))
        }),
        _ => Ok(()),
    };
    if base.snapshot.id() == theirs.snapshot.id() {
        if pending(context, &versions[0])?.is_empty() {
            context.notice(error!(SUCCESSFUL_COMPLETION, "branch \"{name}\" has nothing new"));
        }
        return merge_rights(&ours.catalog).map(|()| 0);
    }
    let (sides, changed) = (Sides { base, ours: &ours, theirs }, changed_tables(base, theirs)?);
    permit_merge(context, sides, &changed)?;
    let derived = Derived::resolve(context, sides, using)?;
    drop(ours);
    let incoming = Incoming {
        base: Some(base),
        theirs,
        scope: None,
        changed: &changed,
        options,
        derived: &derived,
        aim: Aim::Merge,
    };
    let Merged { catalog, ours, report } =
        incoming.land(context, &mut editor, &format!("merge branch \"{name}\""), &versions[0])?;
    unified.record_aliases(context, branch)?;
    merge_rights(&catalog)?;
    if options.is_schema_only {
        // The base stays, so that a later merge can still bring the rows.
        context.transaction.journal().note_kind(branch, kind, None);
    } else {
        record_descent(
            context,
            branch,
            kind,
            Descent::Merge { target: ours.snapshot, source: theirs.snapshot.clone() },
        )?;
    }
    Ok(report.rows_changed)
}

/// Runs a merge in a transaction that it throws away.
pub(super) fn rehearse_merge(context: &Context, source: Snapshot, branch: BranchId) -> Result<Merged> {
    let (ours, theirs) = (current_state(context, branch)?, frozen_version(context, source)?);
    // Between a masked branch and a real one, no other merge is possible.
    let is_schema_only = require_same_masking(&theirs.snapshot, &ours.snapshot, "merge").is_err();
    let Unified { base, theirs, .. } = &unify(context, &ours, theirs)?;
    let (changed, options) =
        (changed_tables(base, theirs)?, MergeOptions { is_schema_only, ..MergeOptions::default() });
    permit_rehearsal(context, Sides { base, ours: &ours, theirs }, &changed)?;
    let incoming =
        Incoming { base: Some(base), theirs, scope: None, changed: &changed, options, derived: &[], aim: Aim::Merge };
    incoming.merge_into(context, &context.connection.begin(context.canceller), ours)
}

/// The target's definitions, and what a merge would make of them. If it could not, the base's and the source's.
pub(super) fn definitions_merged(context: &Context, source: Snapshot, target: Snapshot) -> Result<[Arc<Catalog>; 2]> {
    let ours = frozen_version(context, target)?;
    let Unified { base, theirs, .. } = unify(context, &ours, frozen_version(context, source)?)?;
    Ok(match merged_catalog(context, Sides { base: &base, ours: &ours, theirs: &theirs })? {
        Some(merged) => [ours.catalog, merged],
        None => [base.catalog, theirs.catalog],
    })
}

fn unify(context: &Context, ours: &FrozenVersion, theirs: FrozenVersion) -> Result<Unified> {
    Unified::of(context, merge_base(context, &theirs.snapshot, &ours.snapshot)?, ours, theirs)
}

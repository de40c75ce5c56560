//! Applying one commit of the change log again, or backward. Both are merges, whose base is one side of that commit.

use minuet_catalog::change_log::{CommitKind, find_commit};
use minuet_catalog::{CommitId, Oid, Version};
use minuet_planner::syntax::{MergeOptions, OnMergeConflict};
use minuet_storage::{BranchId, LockMode, LogEntry, SnapshotId};
use minuet_types::{Error, Result, bail, error};

use super::compare::{FrozenVersion, current_state};
use super::logged::{UnchangedValues, require_log, versions_around};
use super::masking::require_same_masking;
use super::merge::{Aim, Incoming, Sides, changed_tables, permit_merge};
use super::target_branch;
use super::twins::Unified;
use crate::context::Context;

/// The commit must be one that led to the connection's branch.
pub(super) fn revert(context: &Context, id: &str, on_conflict: OnMergeConflict) -> Result<()> {
    let (store, target) = (context.names.store(), target_branch(context, None)?);
    let parent = |(branch, _): &(BranchId, SnapshotId)| {
        store.branch_by_id(*branch).and_then(|info| info.parent.zip(info.origin))
    };
    let line: Vec<_> = std::iter::successors(Some((target, SnapshotId(u64::MAX))), parent).collect();
    let (source, entry) = find(context, id, line.iter().map(|(branch, _)| *branch))?;
    if line.iter().any(|(branch, last)| *branch == source && entry.version > *last) {
        return Err(unknown(id));
    }
    replay(context, (source, &entry), target, on_conflict, CommitKind::Revert)
}

pub(super) fn cherry_pick(context: &Context, id: &str, into: Option<&str>, on_conflict: OnMergeConflict) -> Result<()> {
    let target = target_branch(context, into)?;
    let branches = context.names.store().branches(context.names.tree).into_iter().map(|info| info.id);
    let (source, entry) = find(context, id, branches)?;
    replay(context, (source, &entry), target, on_conflict, CommitKind::CherryPick)
}

fn find(context: &Context, id: &str, branches: impl Iterator<Item = BranchId>) -> Result<(BranchId, LogEntry)> {
    require_log(context, "the change log")?;
    let Some(parsed) = CommitId::parse(id) else { bail!(INVALID_TEXT_REPRESENTATION, "invalid commit id \"{id}\"") };
    let open: Vec<_> = branches.filter(|each| context.guard().require_open(&Version::Branch(*each)).is_ok()).collect();
    find_commit(context.names.store(), &open, parsed)?.ok_or_else(|| unknown(id))
}

fn unknown(id: &str) -> Error {
    error!(UNDEFINED_OBJECT, "commit \"{id}\" is not in the log").with_hint("minuet.log lists the commits of a branch.")
}

fn replay(
    context: &Context,
    (source, entry): (BranchId, &LogEntry),
    target: BranchId,
    on_conflict: OnMergeConflict,
    kind: CommitKind,
) -> Result<()> {
    let mut editor = context.editor(target, LockMode::Exclusive)?;
    // THEIRS may bring back a whole row that ours has deleted.
    let unchanged =
        if on_conflict == OnMergeConflict::Theirs { UnchangedValues::Needed } else { UnchangedValues::Ignored };
    let mut versions = versions_around(context, source, entry, unchanged)?;
    if kind == CommitKind::Revert {
        versions.reverse();
    }
    let ([base, theirs], ours) = (versions, current_state(context, target)?);
    require_same_masking(&theirs.snapshot, &ours.snapshot, &format!("{} the commit", kind.name()))?;
    let unified = Unified::of(context, base, &ours, theirs)?;
    let Unified { base, theirs, .. } = &unified;
    let (sides, changed) = (Sides { base, ours: &ours, theirs }, changed_tables(base, theirs)?);
    permit_merge(context, sides, &changed)?;
    if base.excerpt.is_some() {
        changed.iter().try_for_each(|table| require_excerpt_suffices(sides, *table))?;
    }
    let options = MergeOptions { on_conflict, ..MergeOptions::default() };
    let incoming =
        Incoming { base: Some(base), theirs, scope: None, changed: &changed, options, derived: &[], aim: Aim::Merge };
    let action = format!("{} the commit", kind.name());
    let merged = incoming.land(context, &mut editor, &action, &Version::Snapshot(theirs.snapshot.clone()))?;
    if merged.report.rows_changed == 0 && merged.catalog.objects().eq(merged.ours.catalog.objects()) {
        context.notice(error!(SUCCESSFUL_COMPLETION, "there is nothing to change"));
    }
    context.transaction.journal().note_kind(target, kind, None);
    unified.record_aliases(context, target)
}

/// Refuses what would take more of the table than the rows that the commit changed.
fn require_excerpt_suffices(sides: Sides<&FrozenVersion>, table: Oid) -> Result<()> {
    let [Some(base), Some(theirs)] = [sides.base, sides.theirs].map(|side| side.catalog.table(table).ok()) else {
        return Ok(());
    };
    let is_back = |column| base.columns.iter().any(|old| old.id == column && old.dropped);
    if sides.ours.rows_of(table).is_none() {
        bail!(UNDEFINED_TABLE, "the commit changed table \"{}\", which the branch does not have", theirs.name);
    } else if theirs.materializes.is_some() {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "the commit changed materialized view \"{}\", which cannot be replayed",
            theirs.name
        );
    } else if let Some((_, column)) = theirs.live_columns().find(|(_, column)| is_back(column.id)) {
        return Err(error!(
            FEATURE_NOT_SUPPORTED,
            "the log does not have the values of dropped column \"{}\"", column.name
        )
        .with_hint("Use RESTORE TABLE, or read them with AS OF."));
    }
    Ok(())
}

//! The base of a merge.
//!
//! After two branches have merged each other, they can have several common ancestors, none of which descends from the
//! rest. Those are merged into one. Taking just one of them would bring back what has since been undone of another's work.

use minuet_catalog::OrSqlError;
use minuet_planner::syntax::{MergeOptions, OnMergeConflict};
use minuet_storage::{MAX_BASE_DEPTH, Snapshot};
use minuet_types::{Error, Result};

use super::compare::{FrozenVersion, frozen_version};
use super::merge::{Aim, Incoming, changed_tables};
use super::twins::Unified;
use crate::context::Context;
use crate::draft::draft;

pub(super) fn merge_base(context: &Context, source: &Snapshot, target: &Snapshot) -> Result<FrozenVersion> {
    let base = base_at_depth(context, std::slice::from_ref(source), target, 0)?;
    base.ok_or_else(|| Error::internal("the branches have no common ancestor"))
}

fn base_at_depth(
    context: &Context,
    left: &[Snapshot],
    right: &Snapshot,
    depth: usize,
) -> Result<Option<FrozenVersion>> {
    let bases = context.names.store().merge_bases(left, right).sql()?;
    let Some(youngest) = bases.first() else { return Ok(None) };
    let mut merged = frozen_version(context, youngest.clone())?;
    for next in (1..bases.len()).filter(|_| depth < MAX_BASE_DEPTH) {
        // An earlier release kept too little to tell.
        let Some(base) = base_at_depth(context, &bases[..next], &bases[next], depth + 1)? else { continue };
        merged = combine(context, base, merged, frozen_version(context, bases[next].clone())?)?;
    }
    Ok(Some(merged))
}

/// Ours alone, if their definitions would not hold together.
fn combine(
    context: &Context,
    base: FrozenVersion,
    ours: FrozenVersion,
    theirs: FrozenVersion,
) -> Result<FrozenVersion> {
    let Unified { base, theirs, .. } = Unified::of(context, base, &ours, theirs)?;
    let (changed, options) = (
        changed_tables(&base, &theirs)?,
        MergeOptions { on_conflict: OnMergeConflict::Ours, ..MergeOptions::default() },
    );
    let incoming = Incoming {
        base: Some(&base),
        theirs: &theirs,
        scope: None,
        changed: &changed,
        options,
        derived: &[],
        aim: Aim::Base,
    };
    let (snapshot, merged) = draft(context, &ours.snapshot, |scratch, copy| {
        incoming.merge_into(
            context,
            scratch,
            FrozenVersion { snapshot: copy.clone(), catalog: ours.catalog.clone(), excerpt: None },
        )
    })?;
    Ok(if merged.report.is_complete {
        FrozenVersion { snapshot, catalog: merged.catalog, excerpt: None }
    } else {
        ours
    })
}

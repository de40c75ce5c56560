//! Preparing a merge beside live writers.
//!
//! The merge runs against a snapshot of the target, and is written to a workspace. What writers commit meanwhile is then
//! merged into the workspace, in rounds. That is a merge too, with the sides mirrored: its base is the last round's
//! snapshot. Writers are locked out only for the last round and the commit.

use std::collections::BTreeSet;

use minuet_catalog::{Editor, Oid, OrSqlError, layout};
use minuet_planner::syntax::{MergeOptions, OnMergeConflict};
use minuet_storage::{KeyRange, Workspace};
use minuet_types::Result;

use super::rows::Method;
use super::{Derived, Incoming, Merge, Merged, Sides, has_other_domains, with_neighbours};
use crate::context::Context;
use crate::lockout::lock_out_writers;
use crate::version::compare::{FrozenVersion, changes, current_state, has_same_keys};
use crate::version::touch;

/// After a round that wrote no more rows than this, the next is the last.
const FEW_ROWS: u64 = 200;
/// So is the one after so many, however far behind the merge is.
const MAX_ROUNDS: usize = 16;

struct Preparation<'a> {
    context: &'a Context<'a>,
    workspace: Workspace,
    /// Its `ours` is the state of the target that the workspace has caught up with.
    merged: Merged,
    /// The tables whose live writes are merged in. Those of a restored table are lost, and all others are copied.
    followed: BTreeSet<Oid>,
    options: MergeOptions,
    derived: &'a [Derived<'a>],
}

/// None if a live write conflicts with the merge. Another try will then meet it as any other conflict, and name it.
pub(super) fn merge_online(context: &Context, editor: &Editor, incoming: &Incoming) -> Result<Option<Merged>> {
    let (branch, scratch) = (editor.branch(), context.connection.begin(context.canceller));
    let merged = incoming.merge_into(context, &scratch, current_state(context, branch)?)?;
    if !merged.report.conflicts.is_empty() {
        return Ok(Some(merged));
    }
    let (tables, start) = (tables_concerned(&merged, incoming), &merged.ours.snapshot);
    let mut workspace = context.names.store().workspace(start, start, ranges_of(&merged.ours, &tables)).sql()?;
    workspace.absorb(&mut scratch.storage()).sql()?;
    let written = scratch.journal().bulk_tables(branch)?;
    drop(scratch);

    let followed = if incoming.base.is_some() { tables.clone() } else { &tables - incoming.changed };
    let mut preparation = Preparation {
        context,
        workspace,
        merged,
        followed,
        options: mirrored(incoming.options),
        derived: incoming.derived,
    };
    for _ in 0..MAX_ROUNDS {
        match preparation.catch_up()? {
            None => return Ok(None),
            Some(..=FEW_ROWS) => break,
            Some(_) => {}
        }
    }
    lock_out_writers(context, editor, tables)?;
    if preparation.catch_up()?.is_none() {
        return Ok(None);
    }
    written.into_iter().for_each(|table| context.transaction.journal().note_bulk(branch, table));
    context.transaction.storage().commit_from(preparation.workspace);
    touch(context, branch).map(|()| Some(preparation.merged))
}

/// Those whose rows or definitions the merge changes, and their neighbours.
fn tables_concerned(Merged { catalog, ours, report }: &Merged, incoming: &Incoming) -> BTreeSet<Oid> {
    let redefined = ours.catalog.tables().filter(|table| {
        catalog.table(table.oid).ok() != Some(table) || has_other_domains(table, catalog, &ours.catalog)
    });
    let changed = redefined.map(|table| table.oid).chain(report.counts.keys().chain(incoming.changed).copied());
    with_neighbours(&changed.collect(), [&ours.catalog, catalog])
}

fn ranges_of(version: &FrozenVersion, tables: &BTreeSet<Oid>) -> Vec<KeyRange> {
    let tables = tables.iter().filter_map(|table| version.catalog.table(*table).ok());
    let ranges = tables.flat_map(|table| {
        let storages = table.indexes.iter().map(|index| index.storage).chain([table.storage]);
        storages.map(layout::range).chain([layout::large_values(table.storage)])
    });
    ranges.collect()
}

fn mirrored(options: MergeOptions) -> MergeOptions {
    let on_conflict = match options.on_conflict {
        OnMergeConflict::Error => OnMergeConflict::Error,
        OnMergeConflict::Ours => OnMergeConflict::Theirs,
        OnMergeConflict::Theirs => OnMergeConflict::Ours,
    };
    MergeOptions { on_conflict, is_schema_only: false, ..options }
}

impl Preparation<'_> {
    /// One round. Returns the rows that it wrote, or None for a conflict.
    fn catch_up(&mut self) -> Result<Option<u64>> {
        let (context, Merged { catalog, ours: earlier, report }) = (self.context, &mut self.merged);
        let latest = current_state(context, self.workspace.branch())?;
        // First, because a followed table may have foreign keys to the others.
        self.workspace.catch_up(&latest.snapshot).sql()?;
        let so_far =
            FrozenVersion { snapshot: self.workspace.snapshot().sql()?, catalog: catalog.clone(), excerpt: None };
        let scratch = context.connection.begin(context.canceller);
        scratch.pin_on(&so_far.snapshot);
        let sides = Sides { base: &*earlier, ours: &so_far, theirs: &latest };
        let mut merge =
            Merge { is_mirrored: true, derived: self.derived, ..Merge::new(context, &scratch, sides, self.options) };
        merge.report.has_moved_values.clone_from(&report.has_moved_values);
        merge.report.coincidences = report.coincidences.take();
        let (has_merged, round) = (merge.follow(&self.followed)?, std::mem::take(&mut merge.report));
        drop(merge);
        if !has_merged || !round.conflicts.is_empty() {
            return Ok(None);
        }
        self.workspace.absorb(&mut scratch.storage()).sql()?;
        (*earlier, report.coincidences) = (latest, round.coincidences);
        Ok(Some(round.rows_changed))
    }
}

impl Merge<'_> {
    /// Merges only rows, under ours' definitions. Returns false if a table's rows cannot be matched with ours'.
    fn follow(&mut self, tables: &BTreeSet<Oid>) -> Result<bool> {
        let (sides, mut written) = (self.sides, Vec::new());
        let catalog = &sides.ours.catalog;
        for &oid in tables {
            let Some(live) = sides.theirs.rows_of(oid) else { continue };
            if changes(sides.base.rows_of(oid), Some(live)).next().is_none() {
                continue;
            }
            match catalog.table(oid) {
                Ok(table) if has_same_keys(table, live.table) && table.materializes.is_none() => {
                    let Ok(rules) = self.context.binder("").rules(catalog, table) else { return Ok(false) };
                    self.check_dropped_columns(catalog, table)?;
                    written.push(self.write_table(&self.target(catalog, table, rules), Method::Patch)?);
                }
                // The merge drops the table, and was told to prevail.
                Err(_) if self.policy == OnMergeConflict::Ours => {}
                _ => return Ok(false),
            }
        }
        self.check_foreign_keys(catalog, &written)?;
        self.report.conflicts.append(&mut self.violations);
        Ok(true)
    }
}

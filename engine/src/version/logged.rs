//! The versions just before and just after one commit of the change log.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_catalog::change_log::{Commit, CommitKind, History, RowChange, Term};
use minuet_catalog::{Catalog, Object, Oid, OrSqlError, Version, row};
use minuet_storage::{BranchId, LogEntry};
use minuet_types::{Error, Result, Value, error};

use super::compare::{FrozenVersion, LoggedRows, current_state, frozen_version};
use crate::context::Context;

/// One key's row before the whole commit, and after it.
type NetChange = [Option<Vec<Value>>; 2];

/// Whether the large values that a commit left alone must be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UnchangedValues {
    Needed,
    /// They are given as null in both versions, so a merge keeps what ours has.
    Ignored,
}

pub(super) fn require_log(context: &Context, what: &str) -> Result<()> {
    if context.names.store().is_clustered() { Err(Error::unsupported(format!("{what} in a cluster"))) } else { Ok(()) }
}

/// None unless it is a bulk commit whose snapshots are both still kept.
pub(super) fn snapshots_around(context: &Context, entry: &LogEntry) -> Result<Option<[FrozenVersion; 2]>> {
    let find = |id| context.names.store().snapshot_by_id(context.names.tree, id).sql();
    let Some((before, after)) = entry.before.map(find).transpose()?.flatten().zip(find(entry.version)?) else {
        return Ok(None);
    };
    Ok(Some([frozen_version(context, before)?, frozen_version(context, after)?]))
}

/// For a commit that lists its rows, both are excerpts with just those rows.
pub(super) fn versions_around(
    context: &Context,
    branch: BranchId,
    entry: &LogEntry,
    unchanged: UnchangedValues,
) -> Result<[FrozenVersion; 2]> {
    if entry.before.is_some() {
        return snapshots_around(context, entry)?.ok_or_else(forgotten);
    }
    let history = context.names.store().history(branch).sql()?.into_iter().map(|moment| moment.snapshot);
    let including = history.filter(|snapshot| snapshot.branch() == branch && snapshot.id() >= entry.version);
    let later = match including.min_by_key(|snapshot| snapshot.id()) {
        Some(snapshot) => frozen_version(context, snapshot)?,
        None => current_state(context, branch)?,
    };
    let after = Arc::new(later.catalog.with_changes(&definitions_undone(context, entry, &later)?));
    let (commit, rows) = Commit::read(entry)?;
    let undone = commit.definitions.iter().map(|change| Ok((change.oid, change.before()?)));
    let before = Arc::new(after.with_changes(&undone.collect::<Result<_>>()?));
    let [old, new] = excerpts(net_changes(rows)?, unchanged);
    let version =
        |catalog: Arc<Catalog>, rows| FrozenVersion { snapshot: later.snapshot.clone(), catalog, excerpt: Some(rows) };
    Ok([version(before, old), version(after, new)])
}

fn forgotten() -> Error {
    error!(SNAPSHOT_TOO_OLD, "the snapshots that tell what the commit changed are no longer kept")
        .with_hint("--history-memory sets how much history is kept.")
}

/// The objects that changed between the commit and a later version, as they were before that.
fn definitions_undone(
    context: &Context,
    entry: &LogEntry,
    later: &FrozenVersion,
) -> Result<BTreeMap<Oid, Option<Object>>> {
    let (shared, mut undone) = (&context.connection.shared, BTreeMap::new());
    let mut history = History::of(&shared.store, &Version::Snapshot(later.snapshot.clone()))?;
    while let Some((branch, between)) = history.take_about(&shared.log_index, &[Term::AnyDefinition, Term::Reset])?
        && branch == later.snapshot.branch()
        && between.position > entry.position
    {
        let (commit, _) = Commit::read(&between)?;
        // A reset lists no definitions.
        if commit.kind == CommitKind::Reset {
            return Err(forgotten());
        }
        for change in &commit.definitions {
            undone.insert(change.oid, change.before()?);
        }
    }
    Ok(undone)
}

fn net_changes<'a>(rows: impl Iterator<Item = Result<RowChange<'a>>>) -> Result<BTreeMap<(Oid, &'a [u8]), NetChange>> {
    let mut net: BTreeMap<_, NetChange> = BTreeMap::new();
    for change in rows {
        let RowChange { table, key, new_key, old, new } = change?;
        let [old, mut new] = [old.map(row::stored_values).transpose()?, new.map(row::stored_values).transpose()?];
        let [first, last] = net.entry((table, key)).or_insert_with(|| [old.clone(), None]);
        // A large value is a reference in each change that leaves it alone, and is in full in the others.
        fill_references(first, &old);
        fill_references(&mut new, &last.take());
        net.entry((table, new_key.unwrap_or(key))).or_default()[1] = new;
    }
    Ok(net)
}

fn fill_references(row: &mut Option<Vec<Value>>, from: &Option<Vec<Value>>) {
    let pairs = row.iter_mut().flatten().zip(from.iter().flatten());
    pairs.filter(|(value, _)| matches!(value, Value::OutOfLine(_))).for_each(|(value, full)| value.clone_from(full));
}

fn excerpts(net: BTreeMap<(Oid, &[u8]), NetChange>, unchanged: UnchangedValues) -> [BTreeMap<Oid, LoggedRows>; 2] {
    let mut excerpts: [BTreeMap<Oid, LoggedRows>; 2] = Default::default();
    for ((table, key), mut rows) in net {
        if let ([Some(old), Some(new)], UnchangedValues::Ignored) = (&mut rows, unchanged) {
            let is_kept = |(old, new): &(&mut Value, &mut Value)| matches!((old, new), (Value::OutOfLine(old), Value::OutOfLine(new)) if old == new);
            old.iter_mut().zip(new).filter(is_kept).for_each(|(old, new)| (*old, *new) = (Value::Null, Value::Null));
        }
        for (excerpt, values) in excerpts.iter_mut().zip(rows) {
            let Some(values) = values else { continue };
            row::encode(&values, excerpt.entry(table).or_default().entry(key.to_vec()).or_default());
        }
    }
    excerpts
}

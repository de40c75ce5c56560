//! Going back: some tables, or a whole branch. Both are ordinary commits, so they can be undone in turn.

use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_catalog::change_log::CommitKind;
use minuet_catalog::{Catalog, ForeignKey, Name, Object, Oid, OrSqlError, Relation, Sequence, Table, Version};
use minuet_planner::syntax::{MergeOptions, VersionSource};
use minuet_storage::{Change, Descent, KeyRange, LockMode, Snapshot};
use minuet_types::{Result, bail, error};

use super::compare::{FrozenVersion, changes, current_state, frozen_version};
use super::locking::lock_out_writers;
use super::merge::{Incoming, Merged, install, refusal};
use super::naming::require_unprotected;
use super::sequences::{Side, adopt_sequences, reconcile_sequences, tables_using};
use super::{copy_schema_version, freeze, record_descent, source_version};
use crate::context::Context;

/// A merge of the past whose base is the present, so that the past wins every time.
pub(super) fn restore_tables(context: &Context, names: &[Name], source: &VersionSource) -> Result<()> {
    let version = names.first().map_or_else(|| context.names.home.clone(), |name| context.names.version_of(name));
    if names.iter().any(|name| context.names.version_of(name) != version) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot restore tables of different branches in one statement");
    }
    let branch = context.guard().writable(&version)?;
    let source = source_version(context, source, branch)?;
    let [past] = freeze(context, [&source])?;
    let (past, mut editor) = (frozen_version(context, past)?, context.editor(branch, LockMode::Exclusive)?);
    let mut scope = BTreeSet::new();
    for name in names {
        let table = context.names.find_table(name, Some(&Version::Snapshot(past.snapshot.clone())))?;
        let table = table.ok_or_else(|| {
            name.undefined().with_hint("The snapshot must be from before the table was dropped or renamed.")
        })?;
        scope.extend(restored_with(&table, &past, editor.catalog())?);
    }
    for object in scope.iter().filter_map(|oid| past.catalog.object(*oid).or(editor.catalog().object(*oid))) {
        context.guard().require_owner(&version, object)?;
    }
    let incoming = Incoming {
        base: None,
        theirs: &past,
        scope: Some(&scope),
        changed: &scope,
        options: MergeOptions::default(),
        derived: &[],
    };
    let Merged { catalog, ours: present, report } = incoming.apply(context, &editor)?;
    if let Some(error) = refusal(&report.conflicts, "restore") {
        return Err(error.with_hint("Restore related tables together, as in RESTORE TABLE a, b FROM ..."));
    }
    let sides = [(&source, &past), (&version, &present)];
    let sides = sides.map(|(version, state)| Side { version, catalog: &state.catalog });
    let is_concerned = |sequence: &Sequence| !tables_using(&catalog, sequence).is_disjoint(&scope);
    let catalog = reconcile_sequences(context, branch, catalog.clone(), sides, is_concerned)?;
    note_left_out(context, &past.catalog, &catalog, &scope);
    context.transaction.journal().note_kind(branch, CommitKind::Restore, None);
    install(context, &mut editor, &catalog, &present)
}

/// Names the views of the restored tables, and other tables' foreign keys to them, that are still gone.
fn note_left_out(context: &Context, past: &Catalog, restored: &Catalog, scope: &BTreeSet<Oid>) {
    let mut missing = BTreeSet::new();
    for &table in scope {
        let views =
            past.dependents(table).filter(|each| each.view().is_some() && restored.object(each.oid()).is_none());
        missing.extend(views.map(|view| format!("{} \"{}\"", view.kind(), view.name())));
        let is_lost = |(child, key): &(&Arc<Table>, &ForeignKey)| {
            restored.table(child.oid).is_ok_and(|now| now.foreign_keys.iter().all(|kept| kept.oid != key.oid))
        };
        let keys = past.references_to(table).filter(is_lost);
        missing.extend(keys.map(|(child, key)| format!("foreign key \"{}\" of table \"{}\"", key.name, child.name)));
    }
    if !missing.is_empty() {
        context.notice(error!(SUCCESSFUL_COMPLETION, "not restored: {}", Vec::from_iter(missing).join(", ")));
    }
}

/// Running transactions validate against it as against any commit.
pub(super) fn reset_branch(context: &Context, name: &str, source: &VersionSource) -> Result<()> {
    let branch = context.connection.branch(name)?;
    require_unprotected(context, branch, name, "reset")?;
    context.guard().writable(&Version::Branch(branch))?;
    let source = source_version(context, source, branch)?;
    let [origin] = freeze(context, [&source])?;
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

/// The objects that restoring a table brings back or replaces.
fn restored_with(table: &Table, past: &FrozenVersion, present: &Catalog) -> Result<Vec<Oid>> {
    if let Some(renamed) = present.table(table.oid).ok().filter(|now| now.name != table.name) {
        return Err(error!(OBJECT_IN_USE, "table \"{}\" is now called \"{}\"", table.name, renamed.name)
            .with_hint("Rename it back first, or copy the old rows with CREATE TABLE ... AS SELECT ... AS OF."));
    }
    let mut tables = vec![table.oid];
    if let Some(Relation::Table(namesake)) = present.relation_named(table.schema, &table.name) {
        tables.push(namesake.oid);
    }
    let sequences = past.catalog.sequences().chain(present.sequences());
    let owned = sequences.filter(|sequence| sequence.owner.is_some_and(|(owner, _)| tables.contains(&owner)));
    let schema = present.schema(table.schema).is_none().then_some(table.schema);
    let mut types = crate::ddl::types_used_by(&Object::Table(Arc::new(table.clone())));
    types.retain(|ty| present.object(*ty).is_none());
    Ok(owned.map(|sequence| sequence.oid).chain(tables.iter().copied()).chain(schema).chain(types).collect())
}

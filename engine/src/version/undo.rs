//! Going back: some tables, or a whole branch. Both are ordinary commits, so they can be undone in turn.

use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_catalog::change_log::CommitKind;
use minuet_catalog::{Catalog, Name, Object, Oid, OrSqlError, Relation, Sequence, Table, Version};
use minuet_planner::syntax::{OnMergeConflict, VersionSource};
use minuet_storage::{Change, Descent, KeyRange, LockMode};
use minuet_types::{Result, bail, error};

use super::compare::{FrozenVersion, changes, frozen_version};
use super::locking::lock_out_writers;
use super::merge::{Merge, Sides, install, lock_around, pin_state, refusal};
use super::sequences::{Side, adopt_sequences, reconcile_sequences, tables_using};
use super::{freeze, record_descent, source_version};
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
    lock_around(context, &editor, &past.catalog, &scope)?;
    let present = pin_state(context, context.transaction, branch)?;
    let sides = Sides { base: &present, ours: &present, theirs: &past };
    let mut merge = Merge::new(context, context.transaction, sides, OnMergeConflict::Error);
    let catalog = merge.run(Some(&scope))?;
    if let Some(error) = refusal(&merge.conflicts, "restore") {
        return Err(error.with_hint("Restore related tables together, as in RESTORE TABLE a, b FROM ..."));
    }
    let sides = [(&source, &past), (&version, &present)];
    let sides = sides.map(|(version, state)| Side { version, catalog: &state.catalog });
    let is_concerned = |sequence: &Sequence| !tables_using(&catalog, sequence).is_disjoint(&scope);
    let catalog = reconcile_sequences(context, branch, catalog.clone(), sides, is_concerned)?;
    context.transaction.journal().note_kind(branch, CommitKind::Restore, None);
    install(context, &mut editor, &catalog, &present)
}

/// Writes the difference back, so that running transactions validate against it as against any commit.
pub(super) fn reset_branch(context: &Context, name: &str, source: &VersionSource) -> Result<()> {
    let branch = context.connection.branch(name)?;
    context.guard().require_owner_of(&context.guard().branch_rights(branch)?, "branch", name)?;
    context.guard().writable(&Version::Branch(branch))?;
    let source = source_version(context, source, branch)?;
    let [origin] = freeze(context, [&source])?;
    let FrozenVersion { snapshot: origin, catalog } = frozen_version(context, origin)?;
    let editor = context.editor(branch, LockMode::Exclusive)?;
    lock_out_writers(context, &editor, editor.catalog().tables().map(|table| table.oid).collect())?;
    let [present] = freeze(context, [&Version::Branch(branch)])?;
    let mut executor = context.executor();
    for change in present.diff(&origin, &KeyRange::all()) {
        match executor.tick().and(change.sql())? {
            Change { key, new: Some(value), .. } => context.transaction.put(branch, &key, &value)?,
            Change { key, new: None, .. } => context.transaction.delete(branch, &key)?,
        }
    }
    let tables: BTreeSet<Oid> = editor.catalog().tables().chain(catalog.tables()).map(|table| table.oid).collect();
    let sides = [
        FrozenVersion { snapshot: present.clone(), catalog: editor.catalog().clone() },
        frozen_version(context, origin.clone())?,
    ];
    for table in tables {
        if changes(sides[0].rows_of(table), sides[1].rows_of(table)).next().is_some() {
            context.transaction.journal().note_bulk(branch, table);
        }
    }
    adopt_sequences(context, branch, Side { version: &source, catalog: &catalog })?;
    context.names.store().keep_automatically(&present).sql()?;
    record_descent(context, branch, Descent::Reset { branch, origin })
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

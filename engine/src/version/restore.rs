//! RESTORE TABLE. It is an ordinary commit, so it can be undone in turn.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::change_log::CommitKind;
use minuet_catalog::{
    Catalog, ColumnDefault, Editor, ForeignKey, Name, Object, Oid, OrSqlError, Relation, Sequence, StorageId, Table,
    Version, snapshot_notice,
};
use minuet_planner::syntax::{MergeOptions, VersionSource};
use minuet_storage::{BranchId, LockMode};
use minuet_types::{Result, SqlState, bail, error};

use super::compare::{FrozenVersion, current_state, frozen_version};
use super::masking::require_same_masking;
use super::merge::{Aim, Incoming, Merged, install, refusal};
use super::sequences::{Side, reconcile_sequences, tables_using};
use super::{freeze, source_version};
use crate::context::Context;
use crate::ddl::made_up_name;
use crate::ownership::note_new;

/// A merge of the past whose base is the present, so that the past wins every time.
pub(super) fn restore_tables(
    context: &Context,
    names: &[Name],
    source: Option<&VersionSource>,
    new_name: Option<&Name>,
) -> Result<()> {
    if new_name.is_some() && names.len() > 1 {
        bail!(SYNTAX_ERROR, "AS names only one table");
    }
    let version = names.first().map_or_else(|| context.names.home.clone(), |name| context.names.version_of(name));
    if names.iter().any(|name| context.names.version_of(name) != version) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot restore tables of different branches in one statement");
    }
    let branch = context.guard().writable(&version)?;
    let source = source.map_or_else(|| last_with(context, names, branch), |it| source_version(context, it, branch))?;
    let [past] = freeze(context, [&source])?;
    let (mut past, mut editor) = (frozen_version(context, past)?, context.editor(branch, LockMode::Exclusive)?);
    require_same_masking(&past.snapshot, &current_state(context, branch)?.snapshot, "restore the table")?;
    let (mut scope, mut aim) = (BTreeSet::new(), Aim::Merge);
    for name in names {
        let table = context.names.find_table(name, Some(&Version::Snapshot(past.snapshot.clone())))?;
        let mut table = table.ok_or_else(|| {
            name.undefined().with_hint("The snapshot must be from before the table was dropped or renamed. Without FROM, the last such is used.")
        })?;
        if let Some(new_name) = new_name {
            table = copy_of(context, &editor, &past, &table, new_name)?;
            past.catalog =
                past.catalog.with_changes(&BTreeMap::from([(table.oid, Some(Object::Table(table.clone())))])).into();
            aim = Aim::Copy(StorageId(editor.new_oid()?.0));
        }
        scope.extend(restored_with(&table, &past, editor.catalog())?);
        for partition in past.catalog.descendants_of(table.oid).into_iter().filter(|_| table.is_partitioned()) {
            scope.extend(restored_with(partition, &past, editor.catalog())?);
        }
        scope.extend(
            editor
                .catalog()
                .descendants_of(table.oid)
                .into_iter()
                .filter(|_| table.is_partitioned())
                .map(|partition| partition.oid),
        );
    }
    for object in scope.iter().filter_map(|oid| past.catalog.object(*oid).or(editor.catalog().object(*oid))) {
        context.guard().require_owner(&version, object)?;
    }
    let options = MergeOptions::default();
    let incoming =
        Incoming { base: None, theirs: &past, scope: Some(&scope), changed: &scope, options, derived: &[], aim };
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

/// The branch's last snapshot that has these tables, which must have been dropped.
fn last_with(context: &Context, names: &[Name], branch: BranchId) -> Result<Version> {
    let is_in = |name: &Name, version: Option<&Version>| match context.names.find_table(name, version) {
        // An ancestor may be closed to the role.
        Err(error) if error.state == SqlState::INSUFFICIENT_PRIVILEGE && version.is_some() => Ok(false),
        found => found.map(|table| table.is_some()),
    };
    for name in names {
        if is_in(name, None)? {
            return Err(
                error!(DUPLICATE_TABLE, "table \"{name}\" exists").with_hint("Say with FROM what to restore it to.")
            );
        }
    }
    for moment in context.names.store().history(branch).sql()?.into_iter().rev() {
        context.transaction.interrupt().check()?;
        let version = Version::Snapshot(moment.snapshot.clone());
        if names.iter().try_fold(true, |all, name| is_in(name, Some(&version)).map(|has| all && has))? {
            context.notice(snapshot_notice(&moment.snapshot, &context.env));
            return Ok(version);
        }
    }
    bail!(
        UNDEFINED_TABLE,
        "no snapshot that is kept has {}",
        if names.len() > 1 { "all these tables" } else { "the table" }
    )
}

/// A new table with the old one's rows, for the current role. It has none of the old one's ties to other relations.
fn copy_of(
    context: &Context,
    editor: &Editor,
    past: &FrozenVersion,
    old: &Arc<Table>,
    name: &Name,
) -> Result<Arc<Table>> {
    let (version, present, original) = (Version::Branch(editor.branch()), editor.catalog(), Object::Table(old.clone()));
    context.guard().require_owner(&Version::Snapshot(past.snapshot.clone()), &original)?;
    if old.is_partitioned() {
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is partitioned, and is restored only under its own name", old.name);
    }
    if old.materializes.is_some() {
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is a materialized view, which is restored only under its own name", old.name);
    }
    let schema = match present.schema(old.schema).filter(|_| name.schema.is_none()) {
        Some(schema) => schema.clone(),
        None => match context.names.place_for_new(name)? {
            place if place.version == version => place.schema,
            _ => bail!(FEATURE_NOT_SUPPORTED, "cannot restore a table into another branch"),
        },
    };
    context.guard().require(&version, &Object::Schema(schema.clone()), Privileges::CREATE)?;
    let is_free = |name: &str| present.relation_named(schema.oid, name).is_none();
    if !is_free(&name.name) {
        bail!(DUPLICATE_TABLE, "relation \"{}\" already exists", name.name);
    }
    let ids = original.ids().into_iter().map(|id| Ok((id, editor.new_oid()?))).collect::<Result<_>>()?;
    let Object::Table(table) = original.renumbered(&ids)? else { return Ok(old.clone()) };
    let mut table = Table { schema: schema.oid, name: name.name.clone(), ..Arc::unwrap_or_clone(table) };
    table.inheritance = Default::default();
    let mut left_out: Vec<_> =
        table.foreign_keys.drain(..).map(|key| format!("foreign key \"{}\"", key.name)).collect();
    for column in table.columns.iter_mut().filter(|it| it.default.as_ref().and_then(ColumnDefault::sequence).is_some())
    {
        column.default = None;
        left_out.push(format!("the sequence of column \"{}\"", column.name));
    }
    let mut taken = Vec::new();
    for (index, original) in table.indexes.iter_mut().zip(&old.indexes) {
        let (index, columns) = (Arc::make_mut(index), old.column_names(original.columns()).join("_"));
        let (columns, label) = (if index.is_primary() { "" } else { &columns }, index.role.suffix());
        index.name =
            made_up_name(&name.name, columns, label, |name| is_free(name) && taken.iter().all(|it| it != name));
        index.storage = StorageId(editor.new_oid()?.0);
        taken.push(index.name.clone());
    }
    if !left_out.is_empty() {
        context.notice(error!(SUCCESSFUL_COMPLETION, "not restored: {}", left_out.join(", ")));
    }
    let table = Arc::new(table);
    note_new(context, editor.branch(), &Object::Table(table.clone()), context.guard().role).map(|()| table)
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

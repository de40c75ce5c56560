//! Going back: some tables, or a whole branch. Both are ordinary commits, so they can be undone in turn.

use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_catalog::change_log::{CommitKind, History};
use minuet_catalog::{Catalog, Name, Object, Oid, OrSqlError, Relation, Sequence, Table, Version, layout};
use minuet_planner::syntax::{OnMergeConflict, VersionSource};
use minuet_storage::{BranchId, Change, Descent, Direction, KeyRange, LockMode};
use minuet_types::{Result, bail, error};

use super::compare::{State, changes};
use super::merge::{Merge, Sides, refusal};
use super::sequences::{Side, tables_using};
use crate::context::Context;

impl Context<'_> {
    /// A merge of the past whose base is the present, so that the past wins every time.
    pub(super) fn restore_tables(&self, names: &[Name], source: &VersionSource) -> Result<()> {
        let version = names.first().map_or_else(|| self.names.home.clone(), |name| self.names.version_of(name));
        if names.iter().any(|name| self.names.version_of(name) != version) {
            bail!(FEATURE_NOT_SUPPORTED, "cannot restore tables of different branches in one statement");
        }
        let branch = self.guard().writable(&version)?;
        let source = self.source(source, branch)?;
        let [past] = self.freeze([&source])?;
        let (past, mut editor) = (self.state(past)?, self.editor(branch, LockMode::Exclusive)?);
        let mut scope = BTreeSet::new();
        for name in names {
            let table = self.names.find_table(name, Some(&Version::Snapshot(past.snapshot.clone())))?;
            let table = table.ok_or_else(|| {
                name.undefined().with_hint("The snapshot must be from before the table was dropped or renamed.")
            })?;
            scope.extend(restored_with(&table, &past, editor.catalog())?);
        }
        for object in scope.iter().filter_map(|oid| past.catalog.object(*oid).or(editor.catalog().object(*oid))) {
            self.guard().require_owner(&version, object)?;
        }
        self.lock_around(&editor, &past.catalog, &scope)?;
        let present = self.pin_state(self.transaction, branch)?;
        let sides = Sides { base: &present, ours: &present, theirs: &past };
        let mut merge = Merge::new(self, self.transaction, sides, OnMergeConflict::Error);
        let catalog = merge.run(Some(&scope))?;
        if let Some(error) = refusal(&merge.conflicts, "restore") {
            return Err(error.with_hint("Restore related tables together, as in RESTORE TABLE a, b FROM ..."));
        }
        let sides = [(&source, &past), (&version, &present)];
        let sides = sides.map(|(version, state)| Side { version, catalog: &state.catalog });
        let is_concerned = |sequence: &Sequence| !tables_using(&catalog, sequence).is_disjoint(&scope);
        let catalog = self.reconcile_sequences(branch, catalog.clone(), sides, is_concerned)?;
        self.transaction.journal().note_kind(branch, CommitKind::Restore, None);
        self.install(&mut editor, &catalog, &present)
    }

    /// Writes the difference back. Swapping the root would be quicker, but running transactions could not validate
    /// their reads against pages that had gone back in time.
    pub(super) fn reset_branch(&self, name: &str, source: &VersionSource) -> Result<()> {
        let branch = self.connection.branch(name)?;
        self.guard().require_owner_of(&self.guard().branch_rights(branch)?, "branch", name)?;
        self.guard().writable(&Version::Branch(branch))?;
        let source = self.source(source, branch)?;
        let [origin] = self.freeze([&source])?;
        let State { snapshot: origin, catalog } = self.state(origin)?;
        let editor = self.editor(branch, LockMode::Exclusive)?;
        self.lock_out_writers(&editor, editor.catalog().tables().map(|table| table.oid).collect())?;
        let [present] = self.freeze([&Version::Branch(branch)])?;
        let mut executor = self.executor();
        for change in present.diff(&origin, &KeyRange::all()) {
            match executor.tick().and(change.sql())? {
                Change { key, new: Some(value), .. } => self.transaction.put(branch, &key, &value)?,
                Change { key, new: None, .. } => self.transaction.delete(branch, &key)?,
            }
        }
        let tables: BTreeSet<Oid> = editor.catalog().tables().chain(catalog.tables()).map(|table| table.oid).collect();
        let sides =
            [State { snapshot: present.clone(), catalog: editor.catalog().clone() }, self.state(origin.clone())?];
        for table in tables {
            if changes(sides[0].rows_of(table), sides[1].rows_of(table)).next().is_some() {
                self.transaction.journal().note_bulk(branch, table);
            }
        }
        self.adopt_sequences(branch, Side { version: &source, catalog: &catalog })?;
        self.names.store().keep_automatically(&present).sql()?;
        self.record_descent(branch, Descent::Reset { branch, origin })
    }

    /// Takes an automatic snapshot before a table is dropped, emptied or rewritten, so that its last rows can be restored.
    pub(crate) fn keep_before_loss(&self, branch: BranchId, table: &Table) -> Result<()> {
        let store = self.names.store();
        let committed = || store.begin().scan(branch, &layout::range(table.storage), Direction::Forward, 1).sql();
        if store.keeps_history() && !committed()?.is_empty() {
            let [present] = self.freeze([&Version::Branch(branch)])?;
            store.keep_automatically(&present).sql()?;
        }
        Ok(())
    }

    pub(super) fn record_descent(&self, branch: BranchId, descent: Descent) -> Result<()> {
        // Rewrite the schema version, so that even an empty merge gets a new snapshot id. A missing one reads as 0.
        let number = self.transaction.peek(&Version::Branch(branch), layout::SCHEMA_VERSION_KEY)?;
        self.transaction.put(
            branch,
            layout::SCHEMA_VERSION_KEY,
            &number.unwrap_or_else(|| 0u64.to_be_bytes().into()),
        )?;
        let (kind, source) = match &descent {
            Descent::Merge { source, .. } => (CommitKind::Merge, source),
            Descent::Reset { origin, .. } => (CommitKind::Reset, origin),
        };
        let source = History::last_commit(self.names.store(), &Version::Snapshot(source.clone()))?;
        self.transaction.journal().note_kind(branch, kind, source);
        self.transaction.storage().set_descent(descent);
        Ok(())
    }
}

/// The objects that restoring a table brings back or replaces.
fn restored_with(table: &Table, past: &State, present: &Catalog) -> Result<Vec<Oid>> {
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

//! Three-way merges: what *theirs* has changed since the *base* is applied to *ours*, the target.
//!
//! ```text
//! permission    may the user read and change what it would?
//! definitions   objects and columns, matched by id
//! coherence     does the merged catalog hold together?
//! cells         one side's row, read as a row of the merged table
//! rows          cell by cell, over the rows that theirs changed
//! dropped       did one side write to a column that the other dropped?
//! constraints   NOT NULL, checks, unique keys and foreign keys, over the rows written
//! ```
//!
//! A merge reads snapshots and writes to a transaction, noting conflicts as it goes. MERGE BRANCH commits that
//! transaction if there were none; `minuet.merge_conflicts` runs the same steps on one that it throws away. Writers are
//! locked out of the tables concerned, so nothing read needs validating.

mod cells;
mod coherence;
mod conflict;
mod constraints;
mod definitions;
mod dropped;
mod permission;
mod rows;

use std::collections::BTreeSet;
use std::sync::Arc;

pub(super) use conflict::{Conflict, refusal};
use minuet_catalog::{Catalog, Editor, Object, Oid, OrSqlError, Table, Transaction, Version};
use minuet_executor::Executor;
use minuet_planner::syntax::OnMergeConflict;
use minuet_storage::{BranchId, Descent, Freshness, KeyRange, LockMode, Snapshot};
use minuet_types::{Error, Result, error};

use self::permission::{permit_merge, permit_rehearsal};
use super::compare::{FrozenVersion, frozen_version};
use super::locking::lock_out_writers;
use super::sequences::{Side, reconcile_sequences, tables_using};
use super::{freeze, record_descent};
use crate::context::Context;

#[derive(Clone, Copy)]
pub(super) struct Sides<T> {
    pub base: T,
    pub ours: T,
    pub theirs: T,
}

impl<T> Sides<T> {
    fn map<U>(self, mut convert: impl FnMut(T) -> U) -> Sides<U> {
        Sides { base: convert(self.base), ours: convert(self.ours), theirs: convert(self.theirs) }
    }

    fn as_ref(&self) -> Sides<&T> {
        Sides { base: &self.base, ours: &self.ours, theirs: &self.theirs }
    }
}

impl<T: PartialEq> Sides<T> {
    /// Whether both have changed it, and differently.
    fn clash(&self) -> bool {
        self.ours != self.theirs && self.ours != self.base && self.theirs != self.base
    }

    /// The side that has changed it. Of two that clash, ours unless the policy says theirs.
    fn pick(self, policy: OnMergeConflict) -> T {
        let is_theirs = if self.clash() { policy == OnMergeConflict::Theirs } else { self.ours == self.base };
        if is_theirs { self.theirs } else { self.ours }
    }
}

pub(super) struct Merge<'a> {
    context: &'a Context<'a>,
    /// Pinned on ours.
    transaction: &'a Transaction,
    executor: Executor<'a>,
    branch: BranchId,
    sides: Sides<&'a FrozenVersion>,
    policy: OnMergeConflict,
    rows_changed: u64,
    pub conflicts: Vec<Conflict>,
    /// Broken constraints. They are listed after the conflicts between the two sides, which may have caused them.
    violations: Vec<Conflict>,
}

impl<'a> Merge<'a> {
    pub fn new(
        context: &'a Context<'a>,
        transaction: &'a Transaction,
        sides: Sides<&'a FrozenVersion>,
        policy: OnMergeConflict,
    ) -> Merge<'a> {
        let (executor, branch) =
            (Executor::without_query(transaction, &context.env, context), sides.ours.snapshot.branch());
        let (conflicts, violations) = Default::default();
        Merge { context, transaction, executor, branch, sides, policy, rows_changed: 0, conflicts, violations }
    }

    /// Writes the rows and index entries, and returns the definitions. Objects outside `scope` stay as ours has them.
    pub fn run(&mut self, scope: Option<&BTreeSet<Oid>>) -> Result<Arc<Catalog>> {
        let (objects, plans) = self.merge_definitions(scope)?;
        let catalog = Arc::new(Catalog::of(objects.iter().cloned()));
        if self.is_coherent(&objects, &catalog) {
            self.free_storage(&catalog, &plans)?;
            let mut written = Vec::new();
            for plan in &plans {
                self.check_dropped_columns(&plan.table)?;
                match self.context.binder("").rules(&catalog, &plan.table) {
                    Ok(rules) => {
                        written.push(self.write_table(&self.target(&catalog, &plan.table, rules), plan.method)?)
                    }
                    // It was invalid before, as a definition of format 1 can be.
                    Err(_) if self.leaves_alone(&plan.table)? => {}
                    Err(error) => {
                        let detail = format!("one of its expressions would no longer be valid: {error}");
                        self.conflicts.push(self.schema_conflict(plan.table.schema, &plan.table.name, detail));
                        return Ok(catalog);
                    }
                }
            }
            self.check_foreign_keys(&catalog, &written)?;
            self.conflicts.append(&mut self.violations);
        }
        Ok(catalog)
    }

    /// Whether ours has the table as unbound text, and theirs has not changed it.
    fn leaves_alone(&self, table: &Table) -> Result<bool> {
        let Sides { base, ours: Some(ours), theirs } = self.sides.map(|side| side.rows_of(table.oid)) else {
            return Ok(false);
        };
        let is_unchanged = match (base, theirs) {
            (Some(base), Some(theirs)) => base.is_same_as(theirs)?,
            (base, theirs) => base.is_none() && theirs.is_none(),
        };
        let is_unbound = self.sides.ours.catalog.object(table.oid).is_some_and(Object::is_unbound);
        Ok(is_unchanged && is_unbound && ours.table.is_defined_like(table))
    }

    /// Records the conflict unless the user chose OURS or THEIRS.
    fn contest(&mut self, conflict: impl FnOnce(&Self) -> Conflict) {
        if self.policy == OnMergeConflict::Error {
            self.conflicts.push(conflict(self));
        }
    }
}

/// Returns how many rows it wrote or deleted.
pub(super) fn merge_branch(context: &Context, name: &str, into: Option<&str>, policy: OnMergeConflict) -> Result<u64> {
    let source = context.connection.branch(name)?;
    let target = into.map(|into| context.connection.branch(into).map(Version::Branch)).transpose()?;
    let branch = context.guard().writable(target.as_ref().unwrap_or(&context.names.home))?;
    if source == branch {
        return Err(error!(INVALID_PARAMETER_VALUE, "cannot merge branch \"{name}\" into itself")
            .with_hint("Name the target with INTO; it is the current branch by default."));
    }
    // The editor's lock also keeps the base from moving, since every merge and reset takes it.
    let mut editor = context.editor(branch, LockMode::Exclusive)?;
    let versions = [source, branch].map(Version::Branch);
    let [source, target] = freeze(context, versions.each_ref())?;
    let (base, theirs) = (merge_base(context, &source, &target)?, frozen_version(context, source)?);
    if base.snapshot.id() == theirs.snapshot.id() {
        context.notice(error!(SUCCESSFUL_COMPLETION, "branch \"{name}\" has nothing new"));
        return Ok(0);
    }
    let changed = changed_tables(&base, &theirs)?;
    permit_merge(context, Sides { base: &base, ours: &frozen_version(context, target)?, theirs: &theirs }, &changed)?;
    lock_around(context, &editor, &theirs.catalog, &changed)?;
    let ours = pin_state(context, context.transaction, branch)?;
    let mut merge =
        Merge::new(context, context.transaction, Sides { base: &base, ours: &ours, theirs: &theirs }, policy);
    let catalog = merge.run(None)?;
    if let Some(error) = refusal(&merge.conflicts, &format!("merge branch \"{name}\"")) {
        return Err(error.with_hint(
            "minuet.merge_conflicts(source, target) lists them all. ON CONFLICT OURS or THEIRS settles changes \
             to the same thing; any other conflict must be put right on either branch.",
        ));
    }
    let sides = [(&versions[0], &theirs), (&versions[1], &ours)];
    let sides = sides.map(|(version, state)| Side { version, catalog: &state.catalog });
    let catalog = reconcile_sequences(context, branch, catalog.clone(), sides, |sequence| {
        let users = tables_using(&catalog, sequence);
        // Where no table is known to draw from a sequence, any may hold its values.
        users.is_empty()
            || !users.is_disjoint(&changed)
            || base.catalog.object(sequence.oid) != theirs.catalog.object(sequence.oid)
    })?;
    install(context, &mut editor, &catalog, &ours)?;
    record_descent(context, branch, Descent::Merge { target: ours.snapshot.clone(), source: theirs.snapshot.clone() })?;
    Ok(merge.rows_changed)
}

/// What would stop a merge.
pub(super) fn rehearse_merge(context: &Context, source: Snapshot, branch: BranchId) -> Result<Vec<Conflict>> {
    let scratch = context.connection.begin(context.canceller);
    let ours = pin_state(context, &scratch, branch)?;
    let (base, theirs) = (merge_base(context, &source, &ours.snapshot)?, frozen_version(context, source)?);
    let sides = Sides { base: &base, ours: &ours, theirs: &theirs };
    permit_rehearsal(context, sides, &changed_tables(&base, &theirs)?)?;
    let mut merge = Merge::new(context, &scratch, sides, OnMergeConflict::Error);
    merge.run(None).map(|_| merge.conflicts)
}

fn merge_base(context: &Context, source: &Snapshot, target: &Snapshot) -> Result<FrozenVersion> {
    let base = context.names.store().merge_base(source, target).sql()?;
    frozen_version(context, base.ok_or_else(|| Error::internal("the branches have no common ancestor"))?)
}

/// Keeps writers out of these tables, and of those tied to them by a foreign key on either side.
pub(super) fn lock_around(context: &Context, editor: &Editor, theirs: &Catalog, tables: &BTreeSet<Oid>) -> Result<()> {
    lock_out_writers(context, editor, with_neighbours(tables, [editor.catalog(), theirs]))
}

/// Makes the transaction read the branch as it is now, and returns that.
pub(super) fn pin_state(context: &Context, transaction: &Transaction, branch: BranchId) -> Result<FrozenVersion> {
    transaction.pin(&[branch], Freshness::Latest, false)?;
    let snapshot = transaction.snapshot_for(&Version::Branch(branch), &KeyRange::all());
    frozen_version(context, snapshot.ok_or_else(|| Error::internal("a merge has written before it began"))?)
}

/// Writes the definitions that differ, and keeps the state before them for undoing.
pub(super) fn install(context: &Context, editor: &mut Editor, catalog: &Catalog, before: &FrozenVersion) -> Result<()> {
    // All go before any comes, because names may have changed hands.
    for old in before.catalog.objects().filter(|old| catalog.object(old.oid()) != Some(old)) {
        editor.remove(old.oid())?;
    }
    for new in catalog.objects().filter(|new| before.catalog.object(new.oid()) != Some(new)) {
        editor.put(new.clone())?;
    }
    context.names.store().keep_automatically(&before.snapshot).sql()
}

/// These tables, and those tied to them by a foreign key in either catalog.
fn with_neighbours(tables: &BTreeSet<Oid>, catalogs: [&Catalog; 2]) -> BTreeSet<Oid> {
    let mut all = tables.clone();
    for table in catalogs.into_iter().flat_map(Catalog::tables) {
        let keys = table.foreign_keys.iter().map(|key| [table.oid, key.parent]);
        all.extend(keys.filter(|ends| ends.iter().any(|end| tables.contains(end))).flatten());
    }
    all
}

/// Those whose rows or definitions differ, or the domains of their columns.
fn changed_tables(old: &FrozenVersion, new: &FrozenVersion) -> Result<BTreeSet<Oid>> {
    let mut changed = BTreeSet::new();
    changed.extend(old.catalog.tables().map(|table| table.oid).filter(|table| new.rows_of(*table).is_none()));
    for table in new.catalog.tables() {
        match old.rows_of(table.oid) {
            _ if has_other_domains(table, &old.catalog, &new.catalog) => _ = changed.insert(table.oid),
            Some(old) if old.table.is_defined_like(table) && old.is_same_as(new.rows(table))? => {}
            _ => _ = changed.insert(table.oid),
        }
    }
    Ok(changed)
}

fn has_other_domains(table: &Table, one: &Catalog, other: &Catalog) -> bool {
    table.columns.iter().any(|column| !one.domains(column.domain).eq(other.domains(column.domain)))
}

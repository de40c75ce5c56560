//! Three-way merges: what *theirs* has changed since the *base* is applied to *ours*, the target.
//!
//! ```text
//! landing       making a merge the statement's writes, under locks or online
//! online        preparing it beside live writers
//! incoming      what a command asks for; `report` has what came of it
//! permission    may the user read and change what it would?
//! definitions   objects, matched by id; `table` and `enums` have their parts
//! rivals        tables whose rows cannot be matched
//! ledger        the rows in which migration tools note their work
//! coherence     does the merged catalog hold together?
//! cells         one side's row, read as a row of the merged table
//! derived       the columns that a USING clause computes
//! baseless      columns that the base has no values for
//! keys          finding a row whose key the sides store differently
//! rows          cell by cell, over the rows that theirs changed
//! rules         a value that both sides changed
//! dropped       did one side write to a column that the other dropped?
//! constraints   NOT NULL, checks, unique keys and foreign keys, over the rows written
//! ```
//!
//! A merge reads snapshots and writes to a transaction, noting conflicts as it goes. Nothing that it reads is validated:
//! either writers are locked out of the tables concerned, or their writes are merged in afterwards.

mod baseless;
mod cells;
mod coherence;
mod conflict;
mod constraints;
mod definitions;
mod derived;
mod dropped;
mod enums;
mod hierarchy;
mod incoming;
mod keys;
mod landing;
mod ledger;
mod online;
mod permission;
mod report;
mod rivals;
mod rows;
mod rules;
mod table;

use std::collections::BTreeSet;
use std::sync::Arc;

use minuet_catalog::{Catalog, Object, Oid, Table, Transaction};
use minuet_executor::Executor;
use minuet_planner::syntax::{MergeOptions, OnMergeConflict};
use minuet_storage::BranchId;
use minuet_types::Result;

pub(super) use self::conflict::{Conflict, refusal};
pub(super) use self::derived::Derived;
pub(super) use self::incoming::{Aim, Incoming};
pub(super) use self::landing::install;
pub(super) use self::permission::{permit_merge, permit_rehearsal};
pub(super) use self::report::Merged;
use self::report::Report;
use super::compare::FrozenVersion;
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

struct Merge<'a> {
    context: &'a Context<'a>,
    /// Pinned on ours.
    transaction: &'a Transaction,
    executor: Executor<'a>,
    branch: BranchId,
    sides: Sides<&'a FrozenVersion>,
    policy: OnMergeConflict,
    is_schema_only: bool,
    is_strict: bool,
    derived: &'a [Derived<'a>],
    aim: Aim,
    /// Set while catching up, when ours is the merged state and theirs is the target.
    is_mirrored: bool,
    report: Report,
    /// Broken constraints. They are listed after the conflicts between the two sides, which may have caused them.
    violations: Vec<Conflict>,
}

impl<'a> Merge<'a> {
    pub fn new(
        context: &'a Context<'a>,
        transaction: &'a Transaction,
        sides: Sides<&'a FrozenVersion>,
        options: MergeOptions,
    ) -> Merge<'a> {
        Merge {
            context,
            transaction,
            executor: Executor::without_query(transaction, &context.env, context),
            branch: sides.ours.snapshot.branch(),
            sides,
            policy: options.on_conflict,
            is_schema_only: options.is_schema_only,
            is_strict: options.is_strict,
            derived: &[],
            aim: Aim::Merge,
            is_mirrored: false,
            report: Report::default(),
            violations: Vec::new(),
        }
    }

    /// Writes the rows and index entries, and returns the definitions. Objects outside `scope` stay as ours has them.
    pub fn run(&mut self, scope: Option<&BTreeSet<Oid>>) -> Result<Arc<Catalog>> {
        let (objects, plans) = self.merge_definitions(scope)?;
        let catalog = Arc::new(Catalog::of(objects.iter().cloned()));
        if self.is_coherent(&objects, &catalog) {
            self.free_storage(&catalog, &plans)?;
            let mut written = Vec::new();
            for plan in &plans {
                self.check_dropped_columns(&catalog, &plan.table)?;
                match self.context.binder("").rules(&catalog, &plan.table) {
                    Ok(rules) => {
                        written.push(self.write_table(&self.target(&catalog, &plan.table, rules), plan.method)?)
                    }
                    // It was invalid before, as a definition of format 1 can be.
                    Err(_) if self.leaves_alone(&plan.table)? => {}
                    Err(error) => {
                        let detail = format!("one of its expressions would no longer be valid: {error}");
                        self.report.conflicts.push(self.schema_conflict(plan.table.schema, &plan.table.name, detail));
                        return Ok(catalog);
                    }
                }
            }
            self.check_foreign_keys(&catalog, &written)?;
            self.report.is_complete = true;
            self.report.conflicts.append(&mut self.violations);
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
            self.report.conflicts.push(conflict(self));
        }
    }
}

/// The definitions alone, with theirs prevailing. None if they would not hold together.
pub(super) fn merged_catalog(context: &Context, sides: Sides<&FrozenVersion>) -> Result<Option<Arc<Catalog>>> {
    let options = MergeOptions { on_conflict: OnMergeConflict::Theirs, ..MergeOptions::default() };
    let mut merge = Merge::new(context, context.transaction, sides, options);
    let (objects, _) = merge.merge_definitions(None)?;
    let catalog = Arc::new(Catalog::of(objects.iter().cloned()));
    Ok(merge.is_coherent(&objects, &catalog).then_some(catalog))
}

/// These tables, and those tied to them by a foreign key or a partition bound in either catalog.
fn with_neighbours(tables: &BTreeSet<Oid>, catalogs: [&Catalog; 2]) -> BTreeSet<Oid> {
    let mut all = tables.clone();
    for catalog in catalogs {
        for table in catalog.tables() {
            for key in &table.foreign_keys {
                let ends = [hierarchy::holders_of(catalog, key.parent), vec![table.oid]].concat();
                if ends.iter().any(|end| tables.contains(end)) {
                    all.extend(ends);
                }
            }
            let [one, other] =
                catalogs.map(|catalog| table.partition_of().map(|_| hierarchy::bounds_of(catalog, table.oid)));
            if one != other {
                all.extend([table.oid].into_iter().chain(table.partition_of()));
            }
        }
    }
    all
}

/// Those whose rows or definitions differ, or the domains of their columns.
pub(super) fn changed_tables(old: &FrozenVersion, new: &FrozenVersion) -> Result<BTreeSet<Oid>> {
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

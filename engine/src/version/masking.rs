//! Masked branches.
//!
//! The masked tables are rewritten in a draft, so the branch never holds a real value of theirs. Its tree gets a number for
//! that masking, which whatever comes from it inherits. Rows pass only between versions with the same number.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{
    Catalog, IndexRole, Object, Oid, OrSqlError, StorageId, Table, Transaction, Version, layout, redefine,
};
use minuet_executor::{Executor, Maintenance};
use minuet_storage::{BranchId, Snapshot};
use minuet_types::{Error, Result, error};

use super::compare::{FrozenVersion, frozen_version, require_on};
use crate::context::Context;
use crate::draft::draft;
use crate::mask_key::MaskKey;

pub(super) fn require_same_masking(source: &Snapshot, target: &Snapshot, action: &str) -> Result<()> {
    if source.get(layout::MASKING_KEY).sql()? == target.get(layout::MASKING_KEY).sql()? {
        return Ok(());
    }
    Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot {action}: no rows pass into or out of a masked branch")
        .with_hint("MERGE BRANCH ... SCHEMA ONLY brings definitions. For newer rows, make a new masked branch."))
}

/// Also returns the materialized views that it has emptied and that can be filled again, in order.
pub(super) fn create_masked(context: &Context, name: &str, origin: Snapshot) -> Result<(BranchId, Vec<Oid>)> {
    let (shared, real) = (&context.connection.shared, frozen_version(context, origin)?);
    let tables = masked_tables(context, &real)?;
    if tables.is_empty() {
        let warning = error!(WARNING, "no column has a mask, so the branch has all the real values");
        context.notice(warning.with_hint("Use ALTER TABLE ... ALTER ... SET MASK."));
    }
    let masking = real.snapshot.get(layout::MASKING_KEY).sql()?;
    let key = MaskKey::new(&shared.counters.mask_secret()?, context.names.tree, masking.as_deref())?;
    context.mask_key.get_or_init(|| Box::new(key));
    let mut views = Views { catalog: &real.catalog, masked: tables.keys().copied().collect(), depths: BTreeMap::new() };
    let mut emptied: Vec<_> = real.catalog.tables().filter_map(|view| Some((views.depth(view.oid)?, view))).collect();
    emptied.retain(|(_, view)| view.materializes.as_ref().is_some_and(|view| view.is_populated));
    emptied.sort_by_key(|(depth, _)| *depth);
    let (contents, ()) = draft(context, &real.snapshot, |scratch, copy| {
        let mut changed = rewrite(context, scratch, copy.branch(), &real.catalog, &tables)?;
        for (_, view) in &emptied {
            let mut view = Table::clone(view);
            view.materializes.iter_mut().for_each(|view| view.is_populated = false);
            changed.push(free(scratch, copy.branch(), &view).map(|()| Object::Table(view.into()))?);
        }
        redefine(scratch, &shared.counters, copy.branch(), &changed)?;
        scratch.put(copy.branch(), layout::MASKING_KEY, &shared.counters.next_commit_id().0)
    })?;
    let branch = shared.store.create_branch_without_past(name, &real.snapshot, &contents).sql()?;
    Ok((branch, emptied.into_iter().filter(|(depth, _)| *depth < OUTSIDE).map(|(_, view)| view.oid).collect()))
}

/// A mask that main or the origin's branch has been given since counts too, so that an old snapshot is no way round it.
fn masked_tables(context: &Context, real: &FrozenVersion) -> Result<BTreeMap<Oid, Table>> {
    let (mut masked, mut later) = (BTreeMap::new(), Vec::new());
    for branch in [real.snapshot.branch(), context.connection.database.main] {
        if context.names.store().branch_by_id(branch).is_some() {
            later.push(context.connection.shared.catalogs.get(context.transaction, &Version::Branch(branch))?);
        }
    }
    for old in real.catalog.tables() {
        let mut table = Table::clone(old);
        for column in table.columns.iter_mut().filter(|column| !column.dropped) {
            let mut versions = later.iter().filter_map(|catalog| catalog.table(old.oid).ok());
            let mask = versions.find_map(|now| now.columns.iter().find(|now| now.id == column.id)?.mask.clone());
            column.mask = mask.or(column.mask.take());
        }
        if table.columns.iter().any(|column| column.mask.is_some()) {
            require_on(context, real.rows(old), Privileges::SELECT)?;
            masked.insert(table.oid, table);
        }
    }
    Ok(masked)
}

/// Returns the tables' new definitions.
fn rewrite(
    context: &Context,
    scratch: &Transaction,
    branch: BranchId,
    real: &Catalog,
    tables: &BTreeMap<Oid, Table>,
) -> Result<Vec<Object>> {
    let new_storage = || context.connection.shared.counters.next_oid().map(|oid| StorageId(oid.0));
    let mut moved = BTreeMap::new();
    for table in tables.values() {
        let mut new = Table { storage: new_storage()?, ..table.clone().with_valid_indexes() };
        for index in &mut new.indexes {
            Arc::make_mut(index).storage =
                if index.role == IndexRole::PrimaryKey { new.storage } else { new_storage()? };
        }
        moved.insert(table.oid, Some(Object::Table(new.into())));
    }
    let catalog = &Arc::new(real.with_changes(&moved));
    let mut rows = Maintenance { executor: Executor::without_query(scratch, &context.env, context), branch, catalog };
    let unfit = |error: Error| match error.state.code().starts_with("23") {
        true => {
            error.with_hint("Masked values must keep the constraints. Give both ends of a foreign key the same mask.")
        }
        false => error,
    };
    for old in tables.values() {
        let (new, mut binder) = (catalog.table(old.oid)?, context.binder(""));
        let masked = old.live_columns().filter_map(|(position, column)| Some((position, column.mask.as_ref()?)));
        let masks = masked.map(|(position, sql)| Ok((position, binder.mask(catalog, old, position, sql)?)));
        let masks: Vec<_> = masks.collect::<Result<_>>()?;
        let changes: Vec<_> = masks.iter().map(|(position, mask)| (*position, mask, 0)).collect();
        rows.rewrite(old, new, binder.rules(catalog, new)?, &changes).map_err(unfit)?;
        free(scratch, branch, old)?;
        for check in new.checks.iter().filter(|check| !check.is_unproven && may_change(old, &check.columns)) {
            rows.verify_check(new, check, binder.checks(catalog, new, [&check.expression].into_iter())?)
                .map_err(unfit)?;
        }
    }
    for child in catalog.tables() {
        for key in child.foreign_keys.iter().filter(|key| !key.is_unproven) {
            let ends = [(child.oid, &key.columns), (key.parent, &key.parent_columns)];
            if ends.into_iter().any(|(end, columns)| tables.get(&end).is_some_and(|table| may_change(table, columns))) {
                rows.verify_foreign_key(child, key).map_err(unfit)?;
            }
        }
    }
    Ok(moved.into_values().flatten().collect())
}

fn may_change(table: &Table, positions: &[usize]) -> bool {
    positions.iter().map(|position| &table.columns[*position]).any(|it| it.mask.is_some() || it.generation().is_some())
}

fn free(scratch: &Transaction, branch: BranchId, table: &Table) -> Result<()> {
    let mut secondary = table.indexes.iter().filter(|index| index.storage != table.storage);
    secondary.try_for_each(|index| scratch.free_index(branch, index.storage))?;
    scratch.free_rows(branch, table)
}

/// The depth of a view that reads another version, whose rows may be real.
const OUTSIDE: usize = usize::MAX;

struct Views<'c> {
    catalog: &'c Catalog,
    masked: BTreeSet<Oid>,
    depths: BTreeMap<Oid, Option<usize>>,
}

impl Views<'_> {
    /// The longest way from the relation to a masked table. None if it shows nothing of one.
    fn depth(&mut self, relation: Oid) -> Option<usize> {
        let Some(view) = self.catalog.object(relation).and_then(Object::view) else {
            return self.masked.contains(&relation).then_some(0);
        };
        if let Some(known) = self.depths.get(&relation) {
            return *known;
        }
        let deepest = view.own_sources().filter_map(|source| self.depth(source.relation)).max();
        let depth = if view.reads_outside() { Some(OUTSIDE) } else { deepest.map(|depth| depth.saturating_add(1)) };
        *self.depths.entry(relation).or_insert(depth)
    }
}

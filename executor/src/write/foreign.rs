//! Foreign keys.
//!
//! A referenced key has a lock of its own, apart from its row's. A child shares it; deleting or changing the key takes
//! it alone. So a parent's other columns can change while children are added, and neither side aborts the other.

use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::{
    Catalog, Cursor, Doubt, ForeignKey, LockWait, ReferentialAction, Table, Transaction, Version, layout, row,
};
use minuet_planner::Target;
use minuet_storage::{BranchId, Direction, KeyRange, LockMode};
use minuet_types::{Error, Result, Value, bail};

use super::table::{Writer, share_table};
use super::violation;
use crate::{Executor, Row};

const MAX_CASCADE_DEPTH: usize = 10_000;
/// No stored key ends in it.
const KEY_LOCK_SUFFIX: u8 = 0xFF;

/// What a statement has still to check.
pub(super) struct References {
    is_referenced: bool,
    /// For each foreign key, the parent last found. Loads often repeat it.
    last_parents: Vec<Vec<u8>>,
    /// Rows that point into their own table, where the parent may come later in the statement.
    orphans: Vec<(usize, Row)>,
    /// Rows that may have children, and what became of each.
    changed: Vec<(Row, Option<Row>)>,
    depth: usize,
}

impl References {
    pub fn new(target: &Target) -> References {
        let is_referenced = target.catalog.references_to(target.table.oid).next().is_some();
        References {
            is_referenced,
            last_parents: vec![Vec::new(); target.table.foreign_keys.len()],
            orphans: Vec::new(),
            changed: Vec::new(),
            depth: 0,
        }
    }
}

/// The values in these columns, unless one is null.
pub fn key_values(row: &[Value], columns: &[usize]) -> Option<Row> {
    columns.iter().map(|column| Some(row[*column].clone()).filter(|value| !value.is_null())).collect()
}

/// The key in the parent's unique index for these values of the foreign key.
pub fn parent_key(catalog: &Catalog, key: &ForeignKey, values: &[Value]) -> Result<Vec<u8>> {
    let index = catalog.table(key.parent)?.unique_index_on(&key.parent_columns);
    let index = index.ok_or_else(|| Error::internal("a foreign key has no unique index"))?;
    Ok(layout::key_of(index, in_order_of(index.columns(), &key.parent_columns, values)))
}

fn in_order_of<'v>(
    wanted: impl Iterator<Item = usize>,
    columns: &'v [usize],
    values: &'v [Value],
) -> impl Iterator<Item = &'v Value> {
    wanted.map_while(|wanted| columns.iter().position(|column| *column == wanted)).map(|at| &values[at])
}

/// Locks a referenced key, and tells whether it is there.
pub(super) fn lock_parent(
    transaction: &Transaction,
    branch: BranchId,
    key: &ForeignKey,
    parent: &[u8],
    mode: LockMode,
) -> Result<bool> {
    if !transaction.owns_table(branch, key.parent) {
        transaction.lock(branch, &[parent, &[KEY_LOCK_SUFFIX]].concat(), mode, LockWait::Block)?;
    }
    Ok(transaction.peek(&Version::Branch(branch), parent)?.is_some())
}

impl Writer<'_> {
    pub fn note_change(&mut self, executor: &Executor, old: Option<&[Value]>, new: Option<&[Value]>) -> Result<()> {
        let target = self.target;
        let differs = |columns: &[usize]| {
            old.zip(new).is_none_or(|(old, new)| columns.iter().any(|column| old[*column] != new[*column]))
        };
        for (number, key) in target.table.foreign_keys.iter().enumerate().filter(|(_, key)| differs(&key.columns)) {
            match new.and_then(|new| key_values(new, &key.columns)) {
                Some(values) if key.parent == target.table.oid => self.references.orphans.push((number, values)),
                Some(values) => self.require_parent(executor, number, &values)?,
                None => {}
            }
        }
        if let Some(old) = old.filter(|_| self.references.is_referenced)
            && target.catalog.references_to(target.table.oid).any(|(_, key)| differs(&key.parent_columns))
        {
            self.references.changed.push((old.to_vec(), new.map(<[Value]>::to_vec)));
        }
        Ok(())
    }

    fn require_parent(&mut self, executor: &Executor, number: usize, values: &[Value]) -> Result<()> {
        let (target, key) = (self.target, &self.target.table.foreign_keys[number]);
        let parent = parent_key(&target.catalog, key, values)?;
        if self.references.last_parents[number].is_empty() {
            share_table(executor.transaction, target, key.parent)?;
        }
        if self.references.last_parents[number] != parent
            && !lock_parent(executor.transaction, target.branch, key, &parent, LockMode::Shared)?
            && !self.defers(executor.transaction, &target.table, key, values, false)
        {
            return Err(violation::discreet(
                target,
                violation::missing_parent(&target.catalog, &target.table, key, values, executor.env),
            ));
        }
        self.references.last_parents[number] = parent;
        Ok(())
    }

    /// Puts off a check that has failed, if the key is deferred.
    fn defers(
        &self,
        transaction: &Transaction,
        child: &Table,
        key: &ForeignKey,
        values: &[Value],
        lost_parent: bool,
    ) -> bool {
        let mut deferred = transaction.deferred();
        let is_deferred = deferred.covers(key);
        if is_deferred {
            let doubt = Doubt { branch: self.target.branch, child: child.oid, key: key.oid, lost_parent };
            deferred.doubts.entry(doubt).or_default().insert(values.to_vec());
        }
        is_deferred
    }

    /// Checks what had to wait for the end of the statement, and carries out the keys' actions.
    pub fn finish(&mut self, executor: &mut Executor) -> Result<()> {
        let (target, changed) = (self.target, std::mem::take(&mut self.references.changed));
        if !changed.is_empty() {
            for (child, key) in target.catalog.references_to(target.table.oid) {
                self.follow(executor, child, key, &changed)?;
            }
        }
        std::mem::take(&mut self.references.orphans)
            .iter()
            .try_for_each(|(number, values)| self.require_parent(executor, *number, values))
    }

    fn follow(
        &self,
        executor: &mut Executor,
        child: &Arc<Table>,
        key: &ForeignKey,
        changed: &[(Row, Option<Row>)],
    ) -> Result<()> {
        let target = self.target;
        let action_for = |new: Option<&Row>| if new.is_some() { key.on_update } else { key.on_delete };
        let mut gone: HashMap<Row, Option<&Row>> = HashMap::default();
        for (old, new) in changed {
            let Some(values) = key_values(old, &key.parent_columns) else { continue };
            if new.as_ref().is_some_and(|new| key_values(new, &key.parent_columns).as_ref() == Some(&values)) {
                continue;
            }
            let is_replaced = lock_parent(
                executor.transaction,
                target.branch,
                key,
                &parent_key(&target.catalog, key, &values)?,
                LockMode::Exclusive,
            )?;
            if !is_replaced || action_for(new.as_ref()) != ReferentialAction::NoAction {
                gone.insert(values, new.as_ref());
            }
        }
        share_table(executor.transaction, target, child.oid)?;
        let children = find_children(executor.transaction, &Version::Branch(target.branch), child, key, &gone)?;
        if children.is_empty() {
            return Ok(());
        }
        if self.references.depth >= MAX_CASCADE_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "foreign keys cascade more than {MAX_CASCADE_DEPTH} levels deep");
        }
        let (child_target, defaults) = executor.host.bind_table(target.branch, &target.catalog, child)?;
        let mut writer = Writer::open(executor.transaction, &child_target)?;
        writer.references.depth = self.references.depth + 1;
        for (row_key, old, values) in children {
            let parent = gone[&values];
            let mut new = old.clone();
            for (column, parent_column) in key.columns.iter().zip(&key.parent_columns) {
                new[*column] = match (action_for(parent), parent) {
                    (ReferentialAction::Cascade, Some(parent)) => {
                        let (from, to) = (target.table.columns[*parent_column].ty, child.columns[*column].ty);
                        minuet_types::cast(
                            parent[*parent_column].clone(),
                            from,
                            to,
                            minuet_types::Coercion::Assignment,
                            executor.env,
                        )?
                    }
                    (ReferentialAction::Cascade | ReferentialAction::SetNull, _) => Value::Null,
                    (ReferentialAction::SetDefault, _) => executor.eval_on_row(&defaults, *column, &old)?,
                    _ => old[*column].clone(),
                };
            }
            if new == old {
                if action_for(parent) == ReferentialAction::NoAction
                    && self.defers(executor.transaction, child, key, &values, true)
                {
                    continue;
                }
                return Err(violation::discreet(
                    target,
                    violation::still_referenced(&target.catalog, child, key, &values, executor.env),
                ));
            }
            let is_deleted = parent.is_none() && key.on_delete == ReferentialAction::Cascade;
            writer.replace(executor, &row_key, &old, (!is_deleted).then_some(&mut new))?;
        }
        writer.finish(executor)
    }
}

/// The key, row and referencing values of each row of `child` that points to one of `parents`.
pub fn find_children<T>(
    transaction: &Transaction,
    version: &Version,
    child: &Table,
    key: &ForeignKey,
    parents: &HashMap<Row, T>,
) -> Result<Vec<(Vec<u8>, Row, Row)>> {
    let index = child
        .indexes
        .iter()
        .find(|index| index.is_plain() && index.columns().take(1).any(|first| key.columns.contains(&first)));
    let mut prefixes: Vec<Vec<u8>> = match index {
        Some(index) => parents
            .keys()
            .map(|values| layout::key_of(index, in_order_of(index.columns(), &key.columns, values)))
            .collect(),
        None => parents.keys().take(1).map(|_| layout::prefix(child.storage)).collect(),
    };
    prefixes.sort_unstable();
    prefixes.dedup();
    let mut children = Vec::new();
    for prefix in prefixes {
        let mut cursor = Cursor::new(version, KeyRange::prefix(&prefix), Direction::Forward);
        while let Some(entries) = cursor.next(transaction)? {
            for (entry_key, value) in entries.iter() {
                let (row_key, row) = if index.is_some_and(|index| index.storage != child.storage) {
                    let row_key = layout::indexed_row_key(child, value);
                    let Some(bytes) = transaction.get(version, &row_key)? else { continue };
                    (row_key, row::decode(child, &bytes)?)
                } else {
                    (entry_key.to_vec(), row::decode(child, value)?)
                };
                if let Some(values) = key_values(&row, &key.columns).filter(|values| parents.contains_key(values)) {
                    children.push((row_key, row, values));
                }
            }
        }
    }
    Ok(children)
}

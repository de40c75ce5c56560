//! One statement's changes to one table: its rows, its indexes and the constraints on single rows.

use minuet_catalog::{Index, IndexRole, LockWait, Oid, Stamp, Transaction, Version, layout, row};
use minuet_planner::Target;
use minuet_storage::LockMode;
use minuet_types::{Result, RetryReason, Value};

use super::foreign::References;
use super::violation;
use crate::{Executor, Row};

/// A new key is locked so that a rival insert waits and then gets a unique violation. A bulk load leaves the rest to
/// validation, which is as safe and much cheaper.
const MAX_LOCKED_INSERTS: usize = 1000;

pub(super) struct Writer<'t> {
    pub target: &'t Target,
    pub references: References,
    /// Whether no one else can write to the table.
    is_owned: bool,
    /// The positions of the columns that hold an enum, or an array of one.
    enum_columns: Vec<usize>,
    inserts: usize,
    key: Vec<u8>,
    bytes: Vec<u8>,
}

/// Keeps DDL off a table until the transaction ends, and makes sure that none came first.
pub(super) fn share_table(transaction: &Transaction, target: &Target, table: Oid) -> Result<()> {
    transaction.lock_table(target.branch, table, LockMode::Shared, LockWait::Block)?;
    if Stamp::read(transaction, &Version::Branch(target.branch))? != target.catalog.stamp() {
        return Err(RetryReason::SchemaChanged.into());
    }
    Ok(())
}

impl<'t> Writer<'t> {
    pub fn open(transaction: &Transaction, target: &'t Target) -> Result<Writer<'t>> {
        share_table(transaction, target, target.table.oid)?;
        let (references, is_owned) = (References::new(target), transaction.owns_table(target.branch, target.table.oid));
        let enum_columns = target.table.live_columns().filter(|(_, column)| column.ty.enumeration().is_some());
        let enum_columns = enum_columns.map(|(position, _)| position).collect();
        Ok(Writer { target, references, is_owned, enum_columns, inserts: 0, key: Vec::new(), bytes: Vec::new() })
    }

    /// The key of the row last written.
    pub fn last_key(&self) -> &[u8] {
        &self.key
    }

    pub fn lock(&self, transaction: &Transaction, key: &[u8]) -> Result<()> {
        if self.is_owned {
            Ok(())
        } else {
            transaction.lock(self.target.branch, key, LockMode::Exclusive, LockWait::Block)
        }
    }

    /// Fills in the generated columns, and checks the constraints on the row alone.
    pub fn complete(&self, executor: &mut Executor, row: &mut [Value]) -> Result<()> {
        let (target, table) = (self.target, &self.target.table);
        for position in &self.enum_columns {
            table.columns[*position].ty.admit_labels(&mut row[*position])?;
        }
        executor.generate(&target.rules, row)?;
        executor.check_domains(&target.rules, row)?;
        let row = &*row;
        if let Some((column, _)) =
            table.columns.iter().zip(row).find(|(column, value)| column.not_null && value.is_null())
        {
            return Err(violation::not_null(target, column, row, executor.env));
        }
        for (index, check) in table.checks.iter().enumerate() {
            if executor.eval_on_row(&target.rules.checks, index, row)?.as_bool() == Some(false) {
                return Err(violation::check(target, check, row, executor.env));
            }
        }
        Ok(())
    }

    pub fn insert(&mut self, executor: &mut Executor, row: &mut [Value]) -> Result<()> {
        self.complete(executor, row)?;
        let row = &*row;
        self.inserts += 1;
        row::encode(row, &mut self.bytes);
        let table = &self.target.table;
        match table.primary_key() {
            Some(primary) => {
                self.key = layout::key_of_row(primary, row);
                self.claim_row(executor, primary, row)?;
            }
            None => {
                self.key = layout::numbered_row_key(table, executor.host.counters().next_row_number()?);
                executor.transaction.put(self.target.branch, &self.key, &self.bytes)?;
            }
        }
        self.secondary_indexes().try_for_each(|index| self.add_entry(executor, index, row))?;
        self.note_change(executor, None, Some(row))
    }

    pub fn still_holds(&self, transaction: &Transaction, key: &[u8], values: &[Value]) -> Result<bool> {
        let bytes = transaction.get(&Version::Branch(self.target.branch), key)?;
        Ok(bytes.map(|bytes| row::decode(&self.target.table, &bytes)).transpose()?.is_some_and(|row| row == values))
    }

    /// Updates a row, or deletes it.
    pub fn replace(
        &mut self,
        executor: &mut Executor,
        key: &[u8],
        old: &[Value],
        new: Option<&mut [Value]>,
    ) -> Result<()> {
        let (transaction, branch) = (executor.transaction, self.target.branch);
        self.lock(transaction, key)?;
        let Some(new) = new else {
            transaction.delete(branch, key)?;
            self.secondary_indexes().try_for_each(|index| self.remove_entry(executor, index, old, key))?;
            return self.note_change(executor, Some(old), None);
        };
        self.complete(executor, new)?;
        let new = &*new;
        row::encode(new, &mut self.bytes);
        // An expression can tell apart values that are equal, such as 1.0 and 1.00.
        let differs = |index: &Index| !index.is_plain() || index.columns().any(|column| old[column] != new[column]);
        let moved_by = self.target.table.primary_key().filter(|primary| differs(primary));
        if let Some(primary) = moved_by {
            transaction.delete(branch, key)?;
            self.key = layout::key_of_row(primary, new);
            self.claim_row(executor, primary, new)?;
        } else {
            key.clone_into(&mut self.key);
            transaction.put(branch, key, &self.bytes)?;
        }
        for index in self.secondary_indexes().filter(|index| moved_by.is_some() || differs(index)) {
            self.remove_entry(executor, index, old, key)?;
            self.add_entry(executor, index, new)?;
        }
        self.note_change(executor, Some(old), Some(new))
    }

    /// The key and values of the row that has the same values in this unique index. Either way the key is locked.
    pub fn find_twin(&self, executor: &mut Executor, index: &Index, row: &[Value]) -> Result<Option<(Vec<u8>, Row)>> {
        let (transaction, version) = (executor.transaction, Version::Branch(self.target.branch));
        let values = executor.index_values(&self.target.rules, index, row)?;
        let Some(values) = values.filter(|values| index.nulls_clash || !values.iter().any(Value::is_null)) else {
            return Ok(None);
        };
        let mut key = layout::key_of(index, &values);
        self.lock(transaction, &key)?;
        if index.role != IndexRole::PrimaryKey {
            let Some(pointer) = transaction.get(&version, &key)? else { return Ok(None) };
            key = layout::indexed_row_key(&self.target.table, &pointer);
            self.lock(transaction, &key)?;
        }
        transaction.get(&version, &key)?.map(|bytes| Ok((key, row::decode(&self.target.table, &bytes)?))).transpose()
    }

    fn secondary_indexes(&self) -> impl Iterator<Item = &'t Index> + use<'t> {
        self.target.table.indexes.iter().map(|index| &**index).filter(|index| index.role != IndexRole::PrimaryKey)
    }

    fn add_entry(&self, executor: &mut Executor, index: &Index, row: &[Value]) -> Result<()> {
        let Some(values) = executor.index_values(&self.target.rules, index, row)? else { return Ok(()) };
        let entry = layout::index_entry(index, &values, &self.key);
        if !entry.is_unique {
            return executor.transaction.put(self.target.branch, &entry.key, entry.value);
        }
        if self.claim(executor.transaction, &entry.key, entry.value)? {
            return Ok(());
        }
        Err(violation::unique(self.target, index, values.iter(), executor.env))
    }

    fn remove_entry(&self, executor: &mut Executor, index: &Index, row: &[Value], key: &[u8]) -> Result<()> {
        let Some(values) = executor.index_values(&self.target.rules, index, row)? else { return Ok(()) };
        executor.transaction.delete(self.target.branch, &layout::index_entry(index, &values, key).key)
    }

    fn claim_row(&self, executor: &Executor, primary: &Index, row: &[Value]) -> Result<()> {
        if self.claim(executor.transaction, &self.key, &self.bytes)? {
            return Ok(());
        }
        Err(violation::unique(self.target, primary, primary.columns().map(|column| &row[column]), executor.env))
    }

    /// Writes the entry unless its key is taken.
    fn claim(&self, transaction: &Transaction, key: &[u8], value: &[u8]) -> Result<bool> {
        if self.inserts <= MAX_LOCKED_INSERTS {
            self.lock(transaction, key)?;
        }
        transaction.insert(self.target.branch, key, value)
    }
}

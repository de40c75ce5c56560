//! The table writer: the one place that stores rows and keeps their index entries.

use super::deferred::count_entries;
use std::mem::take;

use minuet_catalog::usage::RelationUsage;
use minuet_catalog::{
    Cursor, Deferral, Index, IndexRole, LockWait, Oid, SchemaVersion, Table, Transaction, Version, layout,
};
use minuet_planner::Target;
use minuet_storage::{Direction, LockMode};
use minuet_types::{Result, RetryReason, Value, error, interrupt};

use super::queue::References;
use super::stored_row::{Logging, RowEncoder};
use super::violation::Violation;
use crate::{Executor, Row};

/// A new key is locked so that a rival insert waits and then gets a unique violation. A bulk load leaves the rest to
/// validation, which is as safe and much cheaper.
pub(super) const MAX_LOCKED_INSERTS: usize = 1000;

/// Who writes. It decides what is locked, and what becomes of a [`Violation`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// INSERT, UPDATE, DELETE or COPY, beside other writers. A violation fails the statement.
    Statement,
    /// DDL, which holds the table alone. A violation fails the statement.
    Definition,
    /// A merge or a restore, which reads a pinned snapshot and locks nothing here. Violations are collected.
    Merge,
}

/// One statement's changes to one table.
pub struct TableWriter<'t> {
    pub target: &'t Target,
    pub(super) purpose: Purpose,
    /// Whether no one else can write to the table.
    is_owned: bool,
    /// The secondary indexes that get no entries until [`Self::build_indexes`].
    unbuilt: Vec<Oid>,
    /// The positions of the columns that hold an enum, or an array of one.
    pub(super) enum_columns: Vec<usize>,
    pub(super) references: References,
    /// In a merge: entries whose key was taken, each with its row's key. A later row may yet give the key up.
    clashes: Vec<(&'t Index, Vec<u8>, Row)>,
    pub(super) violations: Vec<(Violation<'t>, Row)>,
    pub(super) usage: RelationUsage,
    key: Vec<u8>,
    encoder: RowEncoder<'t>,
}

/// Keeps DDL off a table until the transaction ends, and makes sure that none came first.
pub(super) fn share_table(executor: &Executor, target: &Target, table: Oid) -> Result<()> {
    let (transaction, branch) = (executor.transaction, target.branch);
    transaction.lock_table(branch, table, LockMode::Shared, LockWait::Block)?;
    if SchemaVersion::read(transaction, &Version::Branch(branch))? == target.catalog.version()
        || executor.host.current_catalog(branch)?.agrees_on_writes(&target.catalog, table)
    {
        return Ok(());
    }
    Err(RetryReason::SchemaChanged.into())
}

impl<'t> TableWriter<'t> {
    /// For [`Purpose::Statement`].
    pub(super) fn open(executor: &Executor, target: &'t Target) -> Result<TableWriter<'t>> {
        share_table(executor, target, target.table.oid)?;
        if let Some(index) =
            target.table.indexes.iter().find(|index| index.has_other_collator() && index.role != IndexRole::Plain)
        {
            return Err(error!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "index \"{}\" was built with another version of its collation", index.name
            )
            .with_hint("Rebuild it with REINDEX."));
        }
        let is_owned = executor.transaction.owns_table(target.branch, target.table.oid);
        let mut writer = TableWriter { is_owned, ..TableWriter::new(target, Purpose::Statement) };
        writer.references.settle(executor, target);
        Ok(writer)
    }

    /// The caller has locked the table, or will never commit.
    pub fn new(target: &'t Target, purpose: Purpose) -> TableWriter<'t> {
        let enum_columns = target.table.live_columns().filter(|(_, column)| column.ty.enumeration().is_some());
        TableWriter {
            target,
            purpose,
            is_owned: true,
            unbuilt: Vec::new(),
            enum_columns: enum_columns.map(|(position, _)| position).collect(),
            references: References::new(target),
            clashes: Vec::new(),
            violations: Vec::new(),
            usage: RelationUsage::default(),
            key: Vec::new(),
            encoder: RowEncoder::new(target, if purpose == Purpose::Statement { Logging::Rows } else { Logging::Bulk }),
        }
    }

    /// Names the secondary indexes that have no entries yet.
    pub fn with_unbuilt(self, is_unbuilt: impl Fn(&Index) -> bool) -> TableWriter<'t> {
        let unbuilt = secondary_indexes(&self.target.table).filter(|index| is_unbuilt(index)).map(|index| index.oid);
        TableWriter { unbuilt: unbuilt.collect(), ..self }
    }

    /// The key of the row last written.
    pub(super) fn last_key(&self) -> &[u8] {
        &self.key
    }

    pub(super) fn lock(&self, transaction: &Transaction, key: &[u8]) -> Result<()> {
        let Target { branch, table, .. } = self.target;
        if self.is_owned { Ok(()) } else { transaction.lock_row(*branch, table.oid, key, LockMode::Exclusive) }
    }

    /// Takes the whole table if memory has no room to lock so many rows. If that were left until the room ran out, a
    /// writer that waits for one of the rows would deadlock with this one.
    pub(super) fn expect_changes(&mut self, transaction: &Transaction, rows: usize, deletes: bool) -> Result<()> {
        if !self.is_owned {
            let unique = || secondary_indexes(&self.target.table).filter(|index| index.is_unique()).count();
            let Target { branch, table, .. } = self.target;
            self.is_owned = rows > 1
                && transaction.expect_row_locks(*branch, table.oid, rows * (1 + usize::from(deletes) + unique()))?;
        }
        Ok(())
    }

    pub(super) fn insert(&mut self, executor: &mut Executor, row: &mut [Value]) -> Result<()> {
        self.complete(executor, row)?;
        self.add(executor, None, row)?;
        self.note_change(executor, None, Some(row))
    }

    /// Stores a new row without testing it. In a table without a primary key it gets `id`, or else a new one.
    pub(super) fn add(&mut self, executor: &mut Executor, id: Option<&[u8]>, row: &[Value]) -> Result<()> {
        let table = &self.target.table;
        self.usage.inserted += 1;
        self.encoder.encode(executor, None, Some(row))?;
        if let Some(primary) = table.primary_key() {
            self.claim_row(executor, primary, row)?;
        } else {
            self.key = match id {
                Some(id) => layout::indexed_row_key(table, id),
                None => layout::keyless_row_key(table, &executor.host.counters().next_row_id()?),
            };
            executor.transaction.put(self.target.branch, &self.key, &self.encoder.bytes)?;
        }
        self.encoder.log(executor, None, Some(&self.key))?;
        secondary_indexes(table).try_for_each(|index| self.add_entry(executor, index, row))
    }

    /// Stores an encoded row of a table that has nothing to keep but its primary key, unless that key is taken. The
    /// key is empty if the table has none. The row must hold no large value.
    pub(super) fn add_encoded(&mut self, executor: &Executor, key: &[u8], row: &[u8]) -> Result<bool> {
        let (transaction, Target { branch, table, .. }) = (executor.transaction, self.target);
        if key.is_empty() {
            let key = layout::keyless_row_key(table, &executor.host.counters().next_row_id()?);
            transaction.put(*branch, &key, row)?;
            self.usage.inserted += 1;
            return self.encoder.log_insert(executor, &key, row).map(|()| true);
        }
        let is_new = transaction.insert(*branch, key, row)?;
        if is_new {
            self.usage.inserted += 1;
            self.encoder.log_insert(executor, key, row)?;
        }
        Ok(is_new)
    }

    /// Updates a row, or deletes it.
    pub(super) fn replace(
        &mut self,
        executor: &mut Executor,
        key: &[u8],
        old: &[Value],
        mut new: Option<&mut [Value]>,
    ) -> Result<()> {
        self.lock(executor.transaction, key)?;
        if let Some(new) = &mut new {
            self.complete(executor, new)?;
        }
        self.overwrite(executor, key, Some(old), new.as_deref())?;
        *if new.is_some() { &mut self.usage.updated } else { &mut self.usage.deleted } += 1;
        self.note_change(executor, Some(old), new.as_deref())
    }

    /// Puts `new` in the place of `old`, without testing it. `key` is the old row's, or else the new one's.
    pub fn overwrite(
        &mut self,
        executor: &mut Executor,
        key: &[u8],
        old: Option<&[Value]>,
        new: Option<&[Value]>,
    ) -> Result<()> {
        let (transaction, Target { branch, table, .. }) = (executor.transaction, self.target);
        // An expression can tell apart values that are equal, such as 1.0 and 1.00.
        let differs = |index: &Index| {
            old.zip(new).is_none_or(|(old, new)| !index.is_plain() || index.columns().any(|at| old[at] != new[at]))
        };
        let may_move = self.purpose == Purpose::Statement && new.is_some();
        let moved_by = table.primary_key().filter(|primary| may_move && differs(primary));
        let is_rekeyed =
            || secondary_indexes(table).any(|index| index.is_unique() && index.is_plain() && differs(index));
        if self.purpose == Purpose::Statement && old.is_some() && (new.is_none() || moved_by.is_some() || is_rekeyed())
        {
            self.lock(transaction, &super::key_lock(key))?;
        }
        self.encoder.encode(executor, old.map(|old| (key, old)), new)?;
        if new.is_none() || moved_by.is_some() {
            transaction.delete(*branch, key)?;
        }
        if let Some(new) = new {
            if let Some(primary) = moved_by {
                self.claim_row(executor, primary, new)?;
            } else {
                key.clone_into(&mut self.key);
                transaction.put(*branch, key, &self.encoder.bytes)?;
            }
        }
        self.encoder.log(executor, old.map(|_| key), new.map(|_| &self.key[..]))?;
        for index in secondary_indexes(table).filter(|index| moved_by.is_some() || differs(index)) {
            // A document has many entries, so it is worth finding out whether they stay.
            if let Some((old, new)) =
                old.zip(new).filter(|_| !index.is_ordered() && moved_by.is_none() && index.is_valid())
                && executor.index_values(&self.target.rules, index, old)?
                    == executor.index_values(&self.target.rules, index, new)?
            {
                continue;
            }
            old.map_or(Ok(()), |old| self.remove_entry(executor, index, old, key))?;
            new.map_or(Ok(()), |new| self.add_entry(executor, index, new))?;
        }
        Ok(())
    }

    /// Deletes a row that an update takes to another partition. Foreign keys to the whole table see it become `moved`.
    pub(super) fn move_out(
        &mut self,
        executor: &mut Executor,
        key: &[u8],
        old: &[Value],
        moved: Option<&[Value]>,
    ) -> Result<()> {
        self.overwrite(executor, key, Some(old), None)?;
        self.usage.deleted += 1;
        self.note_parent_change(executor, old, None, moved)
    }

    /// The key and values of the row that has the same values in this unique index. Either way the key is locked.
    pub(super) fn find_twin(
        &self,
        executor: &mut Executor,
        index: &Index,
        row: &[Value],
    ) -> Result<Option<(Vec<u8>, Row)>> {
        let (transaction, version) = (executor.transaction, Version::Branch(self.target.branch));
        let values = executor.index_values(&self.target.rules, index, row)?;
        let Some(values) = values.filter(|values| index.nulls_clash || !values.iter().any(Value::is_null)) else {
            return Ok(None);
        };
        if index.is_exclusion() {
            return executor.find_excluded(self.target, index, &[], &values, |key| self.lock(transaction, key));
        }
        let mut key = layout::key_of(&self.target.table, index, &values);
        self.lock(transaction, &key)?;
        if index.role != IndexRole::PrimaryKey {
            let Some(pointer) = transaction.get(&version, &key)? else { return Ok(None) };
            key = layout::indexed_row_key(&self.target.table, &pointer);
            self.lock(transaction, &key)?;
        }
        let Some(bytes) = transaction.get(&version, &key)? else { return Ok(None) };
        Ok(Some((key, transaction.decode_row(&version, &self.target.table, &bytes)?)))
    }

    /// Reads all of a table that no one else can write to, so nothing read needs validating.
    pub fn for_each_row<'a>(
        &mut self,
        executor: &mut Executor<'a>,
        table: &Table,
        mut each: impl FnMut(&mut Self, &mut Executor<'a>, &[u8], Row) -> Result<()>,
    ) -> Result<()> {
        let (transaction, version) = (executor.transaction, Version::Branch(self.target.branch));
        let mut cursor = Cursor::new(&version, layout::range(table.storage), Direction::Forward);
        while let Some(entries) = transaction.unvalidated(|| cursor.next(transaction))? {
            for (key, bytes) in entries.iter() {
                executor.tick()?;
                each(self, executor, key, transaction.decode_row(&version, table, bytes)?)?;
            }
        }
        Ok(())
    }

    /// For a merge, after its last row: adds the unique entries whose keys were taken when their rows were written.
    pub fn settle_clashes(&mut self, executor: &mut Executor) -> Result<()> {
        for (index, key, row) in take(&mut self.clashes) {
            self.key = key;
            if let Some(values) = self.try_entry(executor, index, &row)? {
                self.report(executor, Violation::Unique(index, values), &row)?;
            }
        }
        Ok(())
    }

    /// Fills the [unbuilt](Self::with_unbuilt) indexes, after the last row.
    pub fn build_indexes(&mut self, executor: &mut Executor) -> Result<()> {
        let unbuilt = take(&mut self.unbuilt);
        secondary_indexes(&self.target.table)
            .filter(|index| unbuilt.contains(&index.oid))
            .try_for_each(|index| self.build_index(executor, index))
    }

    /// Entries are sorted in batches as large as memory allows.
    fn build_index(&mut self, executor: &mut Executor, index: &'t Index) -> Result<()> {
        let Target { table, rules, .. } = self.target;
        if index.deferral() != Deferral::Never || index.is_exclusion() {
            return self.for_each_row(executor, table, |writer, executor, key, row| {
                key.clone_into(&mut writer.key);
                writer
                    .try_entry(executor, index, &row)?
                    .map_or(Ok(()), |values| writer.report(executor, Violation::Unique(index, values), &row))
            });
        }
        let (mut entries, mut reservation, mut is_first) = (Vec::new(), executor.row_reservation(), true);
        self.for_each_row(executor, table, |writer, executor, key, row| {
            let Some(values) = executor.index_values(rules, index, &row)? else { return Ok(()) };
            index.layout().entries(table, index, &values, key, &mut |entry| {
                reservation
                    .add_bytes(entry.key.capacity() + entry.value.len() + 2 * size_of::<(Vec<u8>, Vec<u8>)>())?;
                entries.push((entry.key, entry.value.to_vec()));
                Ok(())
            })?;
            if reservation.should_spill() {
                reservation.clear();
                writer.put_entries(executor, index, take(&mut entries), take(&mut is_first))?;
            }
            Ok(())
        })?;
        // From here the transaction counts each entry, as it leaves the list.
        drop(reservation);
        self.put_entries(executor, index, entries, is_first)
    }

    fn put_entries(
        &mut self,
        executor: &mut Executor,
        index: &'t Index,
        mut entries: Vec<(Vec<u8>, Vec<u8>)>,
        is_first: bool,
    ) -> Result<()> {
        let (transaction, Target { branch, table, rules, .. }) = (executor.transaction, self.target);
        let (mut last_key, version) = (Vec::new(), Version::Branch(*branch));
        interrupt::sort_by(&mut entries, Ord::cmp)?;
        for (key, pointer) in entries {
            executor.tick()?;
            if key == last_key || !is_first && index.is_unique() && transaction.peek(&version, &key)?.is_some() {
                let bytes = transaction.peek(&version, &layout::indexed_row_key(table, &pointer))?;
                let row = transaction.decode_row(&version, table, &bytes.unwrap_or_default())?;
                let values = executor.index_values(rules, index, &row)?.unwrap_or_default();
                self.report(executor, Violation::Unique(index, values), &row)?;
            }
            transaction.put(*branch, &key, &pointer)?;
            last_key = key;
        }
        Ok(())
    }

    /// Adds or removes a row's entries in one index.
    pub(super) fn set_entries(
        &mut self,
        executor: &mut Executor,
        index: Oid,
        key: &[u8],
        row: &[Value],
        adds: bool,
    ) -> Result<()> {
        let Some(index) = secondary_indexes(&self.target.table).find(|each| each.oid == index) else { return Ok(()) };
        key.clone_into(&mut self.key);
        if adds { self.add_entry(executor, index, row) } else { self.remove_entry(executor, index, row, key) }
    }

    /// For the row last written.
    fn add_entry(&mut self, executor: &mut Executor, index: &'t Index, row: &[Value]) -> Result<()> {
        if self.unbuilt.contains(&index.oid) {
            return Ok(());
        }
        match self.try_entry(executor, index, row)? {
            None => {}
            Some(_) if self.purpose == Purpose::Merge => self.clashes.push((index, self.key.clone(), row.to_vec())),
            Some(values) => self.report(executor, Violation::Unique(index, values), row)?,
        }
        Ok(())
    }

    /// Returns the entry's values if another row has them.
    fn try_entry(&self, executor: &mut Executor, index: &Index, row: &[Value]) -> Result<Option<Row>> {
        let Some(values) = executor.index_values(&self.target.rules, index, row)? else { return Ok(None) };
        let is_refused = match index.role {
            IndexRole::Exclusion(_) => self.is_excluded(executor, index, &values)?,
            IndexRole::Deferrable { .. } => {
                self.is_repeated(executor, index, &values)? && self.purpose != Purpose::Statement
            }
            _ => false,
        };
        if is_refused {
            return Ok(Some(values));
        }
        let (transaction, mut is_taken) = (executor.transaction, false);
        index.layout().entries(&self.target.table, index, &values, &self.key, &mut |entry| match entry.is_unique {
            true => self.claim(transaction, &entry.key, entry.value).map(|is_free| is_taken = !is_free),
            false => transaction.put(self.target.branch, &entry.key, entry.value),
        })?;
        Ok(is_taken.then_some(values))
    }

    /// For a deferrable key that a row is about to get. If a statement repeats it, that is looked at again later.
    fn is_repeated(&self, executor: &mut Executor, index: &Index, values: &Row) -> Result<bool> {
        let (transaction, Target { branch, table, .. }) = (executor.transaction, self.target);
        if !index.nulls_clash && values.iter().any(Value::is_null) {
            return Ok(false);
        }
        self.lock(transaction, &layout::key_of(table, index, values))?;
        let is_repeated = count_entries(transaction, *branch, table, index, values)? > 0;
        if is_repeated && self.purpose == Purpose::Statement {
            transaction.deferred().repeated.entry((*branch, table.oid, index.oid)).or_default().insert(values.clone());
            executor.queue.has_repeated_keys = true;
        }
        Ok(is_repeated)
    }

    fn remove_entry(&self, executor: &mut Executor, index: &Index, row: &[Value], key: &[u8]) -> Result<()> {
        if self.unbuilt.contains(&index.oid) {
            return Ok(());
        }
        let values = match executor.index_values(&self.target.rules, index, row) {
            // The row may be why the index is invalid, and then has no entry.
            Err(error) if !index.is_valid() && error.state.code().starts_with("22") => None,
            values => values?,
        };
        let Target { branch, table, .. } = self.target;
        values.map_or(Ok(()), |values| {
            index
                .layout()
                .entries(table, index, &values, key, &mut |entry| executor.transaction.delete(*branch, &entry.key))
        })
    }

    /// Stores the encoded row under its primary key.
    fn claim_row(&mut self, executor: &Executor, primary: &'t Index, row: &[Value]) -> Result<()> {
        self.key = layout::key_of_row(&self.target.table, primary, row);
        if self.claim(executor.transaction, &self.key, &self.encoder.bytes)? {
            return Ok(());
        }
        let values = primary.columns().map(|column| row[column].clone()).collect();
        self.report(executor, Violation::Unique(primary, values), row)
    }

    /// Writes the entry unless its key is taken.
    fn claim(&self, transaction: &Transaction, key: &[u8], value: &[u8]) -> Result<bool> {
        let branch = self.target.branch;
        if self.purpose == Purpose::Merge {
            let is_free = transaction.peek(&Version::Branch(branch), key)?.is_none();
            return if is_free { transaction.put(branch, key, value).map(|()| true) } else { Ok(false) };
        }
        if self.usage.inserted <= MAX_LOCKED_INSERTS as u64 {
            self.lock(transaction, key)?;
        }
        transaction.insert(branch, key, value)
    }
}

fn secondary_indexes(table: &Table) -> impl Iterator<Item = &Index> {
    table.indexes.iter().map(|index| &**index).filter(|index| index.role != IndexRole::PrimaryKey)
}

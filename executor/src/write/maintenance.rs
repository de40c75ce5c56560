//! The work that DDL does on a table's rows. The caller holds the table's lock alone, so nothing read needs validating.

use minuet_catalog::{Catalog, Check, Cursor, ForeignKey, Index, IndexRole, Table, Version, layout, row};
use minuet_planner::{RowExprs, RowRules};
use minuet_storage::{BranchId, Direction};
use minuet_types::{Result, Value, error};

use super::foreign::{key_values, parent_key};
use super::violation;
use crate::{Executor, Row};

pub struct Maintenance<'a> {
    pub executor: Executor<'a>,
    pub branch: BranchId,
    pub catalog: &'a Catalog,
}

impl<'a> Maintenance<'a> {
    fn for_each_row(&mut self, table: &Table, mut each: impl FnMut(&mut Self, &[u8], Row) -> Result<()>) -> Result<()> {
        let (transaction, version) = (self.executor.transaction, Version::Branch(self.branch));
        let mut cursor = Cursor::new(&version, layout::range(table.storage), Direction::Forward);
        while let Some(entries) = transaction.unvalidated(|| cursor.next(transaction))? {
            entries.iter().try_for_each(|(key, bytes)| each(self, key, row::decode(table, bytes)?))?;
        }
        Ok(())
    }

    pub fn build_index(&mut self, table: &Table, rules: &RowRules, index: &Index) -> Result<()> {
        let (mut entries, mut tally) = (Vec::new(), self.executor.tally());
        self.for_each_row(table, |this, key, row| {
            let Some(values) = this.executor.index_values(rules, index, &row)? else { return Ok(()) };
            let entry = layout::index_entry(index, &values, key);
            let bytes = entry.key.capacity() + entry.value.len() + 2 * size_of::<(Vec<u8>, Vec<u8>)>();
            entries.push((entry.key, entry.value.to_vec()));
            tally.add_bytes(bytes)
        })?;
        minuet_types::interrupt::sort_by(&mut entries, Ord::cmp)?;
        let transaction = self.executor.transaction;
        if let Some([(_, pointer), _]) = entries.array_windows().find(|[first, second]| first.0 == second.0) {
            let bytes = transaction.peek(&Version::Branch(self.branch), &layout::indexed_row_key(table, pointer))?;
            return self.refuse_twin(table, rules, index, &row::decode(table, &bytes.unwrap_or_default())?);
        }
        // From here the transaction counts each entry, as it leaves this list.
        drop(tally);
        entries
            .into_iter()
            .try_for_each(|(key, value)| self.executor.tick().and_then(|()| transaction.put(self.branch, &key, &value)))
    }

    /// Copies the rows of `old` to the empty storage of `new`, with a new value for one column, and builds its indexes.
    pub fn rewrite(
        &mut self,
        old: &Table,
        new: &Table,
        rules: &RowRules,
        change: Option<(usize, &RowExprs, usize)>,
    ) -> Result<()> {
        let mut bytes = Vec::new();
        self.for_each_row(old, |this, key, mut row| {
            row.resize(new.columns.len(), Value::Null);
            if let Some((position, exprs, index)) = change {
                row[position] = this.executor.eval_on_row(exprs, index, &row)?;
                new.columns[position].ty.admit_labels(&mut row[position])?;
            }
            this.executor.generate(rules, &mut row)?;
            this.executor.check_domains(rules, &row)?;
            this.require_values(new, &row)?;
            row::encode(&row, &mut bytes);
            let transaction = this.executor.transaction;
            match new.primary_key() {
                Some(primary) if transaction.insert(this.branch, &layout::key_of_row(primary, &row), &bytes)? => Ok(()),
                Some(primary) => this.refuse_twin(new, rules, primary, &row),
                // A row keeps its number, by which a merge knows it.
                None if old.primary_key().is_none() => {
                    transaction.put(this.branch, &layout::indexed_row_key(new, &key[layout::PREFIX_BYTES..]), &bytes)
                }
                None => transaction.put(
                    this.branch,
                    &layout::numbered_row_key(new, this.executor.host.counters().next_row_number()?),
                    &bytes,
                ),
            }
        })?;
        new.indexes
            .iter()
            .filter(|index| index.role != IndexRole::PrimaryKey)
            .try_for_each(|index| self.build_index(new, rules, index))
    }

    pub fn verify_not_null(&mut self, table: &Table) -> Result<()> {
        self.for_each_row(table, |this, _, row| this.require_values(table, &row))
    }

    pub fn verify_domains(&mut self, table: &Table, rules: &RowRules) -> Result<()> {
        self.for_each_row(table, |this, _, row| this.executor.check_domains(rules, &row))
    }

    pub fn verify_check(&mut self, table: &Table, check: &Check, condition: &RowExprs) -> Result<()> {
        self.for_each_row(table, |this, _, row| {
            if this.executor.eval_on_row(condition, 0, &row)?.as_bool() != Some(false) {
                return Ok(());
            }
            let error = error!(
                CHECK_VIOLATION,
                "check constraint \"{}\" of relation \"{}\" is violated by some row", check.name, table.name
            );
            Err(violation::about(error, this.catalog, table).with_constraint(&check.name))
        })
    }

    pub fn verify_foreign_key(&mut self, table: &Table, key: &ForeignKey) -> Result<()> {
        self.for_each_row(table, |this, _, row| {
            let Some(values) = key_values(&row, &key.columns) else { return Ok(()) };
            match this
                .executor
                .transaction
                .peek(&Version::Branch(this.branch), &parent_key(this.catalog, key, &values)?)?
            {
                Some(_) => Ok(()),
                None => Err(violation::missing_parent(this.catalog, table, key, &values, this.executor.env)),
            }
        })
    }

    fn require_values(&self, table: &Table, row: &[Value]) -> Result<()> {
        let Some((column, _)) =
            table.columns.iter().zip(row).find(|(column, value)| column.not_null && value.is_null())
        else {
            return Ok(());
        };
        let error = error!(
            NOT_NULL_VIOLATION,
            "column \"{}\" of relation \"{}\" contains null values", column.name, table.name
        );
        Err(violation::about(error, self.catalog, table).with_column(&column.name))
    }

    fn refuse_twin(&mut self, table: &Table, rules: &RowRules, index: &Index, row: &[Value]) -> Result<()> {
        let values = self.executor.index_values(rules, index, row)?.unwrap_or_default();
        let key = violation::key(index.key_sources(table), values.iter(), self.executor.env);
        let error = error!(UNIQUE_VIOLATION, "could not create unique index \"{}\"", index.name);
        Err(violation::about(error, self.catalog, table)
            .with_constraint(&index.name)
            .with_detail(format!("{key} is duplicated.")))
    }
}

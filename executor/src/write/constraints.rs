//! The tests of a row against its table's constraints. Unique keys are tested as their entries are written.

use minuet_catalog::{Check, ForeignKey, RowSource, Version, layout};
use minuet_types::{Result, Value};

use super::foreign::{key_values, mixes_nulls, parent_key};
use super::table::{Purpose, TableWriter};
use super::violation::{Violation, mixed_nulls, outside_partition};
use crate::{Executor, Row};

impl<'t> TableWriter<'t> {
    /// Fills in the generated columns of a statement's row, and tests the constraints on the row alone.
    pub(super) fn complete(&mut self, executor: &mut Executor, row: &mut [Value]) -> Result<()> {
        for position in &self.enum_columns {
            self.target.table.columns[*position].ty.admit_labels(&mut row[*position])?;
        }
        executor.generate(&self.target.rules, row)?;
        self.verify_columns(executor, row)?;
        self.verify_checks(executor, row, |_| true)
    }

    /// Tests the domains, NOT NULL and a partition's bounds.
    pub fn verify_columns(&mut self, executor: &mut Executor, row: &[Value]) -> Result<()> {
        let target = self.target;
        if let Err(error) =
            target.rules.domains.iter().try_for_each(|test| executor.eval_on_row(test, 0, row).map(drop))
        {
            executor.tick()?;
            self.report(executor, Violation::Domain(error), row)?;
        }
        for (column, _) in
            target.table.columns.iter().zip(row).filter(|(column, value)| column.not_null && value.is_null())
        {
            self.report(executor, Violation::NotNull(column), row)?;
        }
        if !executor.fits_partition(&target.rules, row)? {
            self.report(executor, Violation::Domain(outside_partition(target, row, executor.env)), row)?;
        }
        Ok(())
    }

    pub fn verify_checks(
        &mut self,
        executor: &mut Executor,
        row: &[Value],
        applies: impl Fn(&Check) -> bool,
    ) -> Result<()> {
        let target = self.target;
        for (number, check) in target.table.checks.iter().enumerate().filter(|(_, check)| applies(check)) {
            if executor.eval_on_row(&target.rules.checks, number, row)?.as_bool() == Some(false) {
                self.report(executor, Violation::Check(check), row)?;
            }
        }
        Ok(())
    }

    /// For a caller that holds both tables. A statement's rows go through the [queue](super::queue) instead.
    pub fn verify_parent(&mut self, executor: &mut Executor, key: &'t ForeignKey, row: &[Value]) -> Result<()> {
        executor.tick()?;
        match key_values(row, &key.columns) {
            Some(values) if !self.has_parent(executor, key, &values)? => {
                self.report(executor, Violation::MissingParent(key, values), row)
            }
            None if mixes_nulls(key, row) => self.report(
                executor,
                Violation::Domain(mixed_nulls(&self.target.catalog, &self.target.table, key)),
                row,
            ),
            _ => Ok(()),
        }
    }

    /// It takes no lock.
    pub fn has_parent(&self, executor: &Executor, key: &ForeignKey, values: &[Value]) -> Result<bool> {
        let parent = parent_key(&self.target.catalog, key, values)?;
        Ok(executor.transaction.peek(&Version::Branch(self.target.branch), &parent)?.is_some())
    }

    /// Those that a merge has met since the last call, each with its row, in the order of the primary key.
    pub fn take_violations(&mut self) -> Vec<(Violation<'t>, Row)> {
        if let Some(primary) = self.target.table.primary_key() {
            self.violations.sort_by_cached_key(|(_, row)| layout::key_of_row(&self.target.table, primary, row));
        }
        std::mem::take(&mut self.violations)
    }

    #[cold]
    pub(super) fn report(&mut self, executor: &Executor, violation: Violation<'t>, row: &[Value]) -> Result<()> {
        match self.purpose {
            Purpose::Statement => {
                let (version, mut row) = (Version::Branch(self.target.branch), row.to_vec());
                if matches!(violation, Violation::NotNull(_) | Violation::Check(_)) {
                    let source = RowSource::Transaction(executor.transaction, &version);
                    row.iter_mut().try_for_each(|value| source.resolve(self.target.table.storage, value))?;
                }
                Err(violation.in_statement(self.target, &row, executor.env))
            }
            Purpose::Definition => Err(violation.in_definition(self.target, executor.env)),
            Purpose::Merge => {
                self.violations.push((violation, row.to_vec()));
                Ok(())
            }
        }
    }
}

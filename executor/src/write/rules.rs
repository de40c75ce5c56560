//! What a table's definition computes from a row: generated columns and index keys.

use minuet_catalog::Index;
use minuet_planner::RowRules;
use minuet_types::{Result, Value};

use crate::{Executor, Row};

impl Executor<'_> {
    /// Fills in the generated columns.
    pub fn generate(&mut self, rules: &RowRules, row: &mut [Value]) -> Result<()> {
        for (position, value) in &rules.generated {
            row[*position] = self.eval_on_row(value, 0, row)?;
        }
        Ok(())
    }

    /// Whether the row lies within the bounds of its partition.
    pub(super) fn fits_partition(&mut self, rules: &RowRules, row: &[Value]) -> Result<bool> {
        for test in &rules.partition_tests {
            if !test.takes(&self.eval_each_on_row(&test.keys, row)?) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The value of each of the index's keys. None if the row has no entry in it.
    pub(super) fn index_values(&mut self, rules: &RowRules, index: &Index, row: &[Value]) -> Result<Option<Row>> {
        let Some((_, parts)) = rules.indexes.iter().find(|(oid, _)| *oid == index.oid) else {
            return Ok(Some(index.columns().map(|column| row[column].clone()).collect()));
        };
        if self.eval_on_row(parts, index.expressions.len(), row)?.as_bool() != Some(true) {
            return Ok(None);
        }
        let mut expressions = 0..;
        let value = |column: Option<usize>| match column {
            Some(column) => Ok(row[column].clone()),
            None => self.eval_on_row(parts, expressions.next().unwrap_or_default(), row),
        };
        index.keys.iter().map(|key| key.column).map(value).collect::<Result<_>>().map(Some)
    }
}

//! Sorting.

use std::cmp::Ordering;

use minuet_planner::{ColumnId, Plan, SortKey};
use minuet_types::{Result, Value};

use crate::sorter::Sorter;
use crate::{Executor, Flow, MORE, Row, Sink, proceed};

pub(crate) fn compare(keys: &[SortKey], left: &[Value], right: &[Value]) -> Ordering {
    let mut orders = keys.iter().zip(left.iter().zip(right)).map(|(key, (left, right))| {
        let reversed = if left.is_null() || right.is_null() { key.nulls_first } else { key.descending };
        let order = key.expr.ty.compare(left, right);
        if reversed { order.reverse() } else { order }
    });
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

impl<'a> Executor<'a> {
    pub(crate) fn sort_key(&mut self, keys: &[SortKey]) -> Result<Row> {
        self.eval_all(keys.iter().map(|key| &key.expr))
    }

    /// Yields at least the first `wanted` rows. Equal rows keep their order.
    pub(crate) fn sort(&mut self, keys: &[SortKey], input: &Plan, wanted: usize, sink: Sink<'_, 'a>) -> Result<Flow> {
        let mut sorter = Sorter::new(self, wanted, |left, right| compare(keys, left, right));
        self.for_each(input, |this| {
            let key = this.sort_key(keys)?;
            sorter.push(this.save_after(key, &input.output))
        })?;
        let mut sorted = sorter.finish()?;
        while let Some(row) = sorted.next_row()? {
            proceed!(self.emit(&input.output, &row[keys.len()..], sink));
        }
        MORE
    }

    /// A row for a sorter: its key, and then the columns.
    pub(crate) fn save_after(&self, mut key: Row, columns: &[ColumnId]) -> Row {
        key.reserve_exact(columns.len());
        key.extend(columns.iter().map(|column| self.slots[column.0].clone()));
        key
    }
}

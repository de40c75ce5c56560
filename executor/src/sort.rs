//! Sorting.

use std::cmp::Ordering;

use minuet_planner::{Plan, SortKey};
use minuet_types::{Result, Value};

use crate::{Executor, Flow, MORE, Row, Sink, proceed};

/// With a limit, rows beyond it are dropped whenever this many more have come.
const SLACK_ROWS: usize = 1024;

pub(crate) fn compare(keys: &[SortKey], left: &[Value], right: &[Value]) -> Ordering {
    let mut orders = keys.iter().zip(left.iter().zip(right)).map(|(key, (left, right))| {
        let reversed = if left.is_null() || right.is_null() { key.nulls_first } else { key.descending };
        if reversed { right.cmp(left) } else { left.cmp(right) }
    });
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

impl<'a> Executor<'a> {
    pub(crate) fn sort_key(&mut self, keys: &[SortKey]) -> Result<Row> {
        self.eval_all(keys.iter().map(|key| &key.expr))
    }

    /// Yields at least the first `wanted` rows. Equal rows keep their order.
    pub(crate) fn sort(&mut self, keys: &[SortKey], input: &Plan, wanted: usize, sink: Sink<'_, 'a>) -> Result<Flow> {
        let (mut rows, mut tally) = (Vec::new(), self.tally());
        self.for_each(input, |this| {
            let mut row = this.sort_key(keys)?;
            row.extend(input.output.iter().map(|column| this.slots[column.0].clone()));
            row.shrink_to_fit();
            rows.push(tally.counted(row)?);
            if rows.len() >= wanted.saturating_mul(2).saturating_add(SLACK_ROWS) {
                rows.sort_by(|left, right| compare(keys, left, right));
                rows.truncate(wanted);
                tally.clear();
                rows.iter().try_for_each(|row| tally.add(row))?;
            }
            Ok(())
        })?;
        rows.sort_by(|left, right| compare(keys, left, right));
        for row in rows {
            proceed!(self.emit(&input.output, &row[keys.len()..], sink));
        }
        MORE
    }
}

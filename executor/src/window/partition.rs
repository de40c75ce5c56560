//! The sorted rows of one partition, with the arguments of each call.

use std::ops::Range;

use minuet_planner::{ColumnId, Window};
use minuet_types::{Result, Value};

use super::is_aggregate;
use crate::{Executor, Spool, sort};

pub(super) struct Partition<'w> {
    window: &'w Window,
    columns: &'w [ColumnId],
    /// Each has the number of its group of peers, its sort key and its columns. Then, for each call, it has whether the
    /// call takes the row, and the arguments.
    rows: Spool,
    /// Where each call's part of a row starts, and where the last one ends.
    starts: Vec<usize>,
}

/// Where a row lies in its partition.
pub(super) struct Place {
    pub row: usize,
    /// The number of its group of peers.
    pub group: usize,
    pub peers: Range<usize>,
}

impl<'w> Partition<'w> {
    pub fn new(window: &'w Window, columns: &'w [ColumnId]) -> Partition<'w> {
        let mut starts = vec![1 + window.order.len() + columns.len()];
        window.calls.iter().for_each(|(call, _)| starts.push(starts[starts.len() - 1] + 1 + call.args.len()));
        Partition { window, columns, rows: Spool::default(), starts }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// `sorted` is the row's sort key and its columns.
    pub fn push(&mut self, executor: &mut Executor, sorted: &[Value], group: usize) -> Result<()> {
        let mut row = Vec::with_capacity(self.starts[self.starts.len() - 1]);
        row.push(Value::Int(group as i64));
        row.extend_from_slice(sorted);
        executor.load(self.columns, &sorted[self.window.order.len()..]);
        for ((call, _), end) in self.window.calls.iter().zip(&self.starts[1..]) {
            let args = if is_aggregate(call) {
                executor.aggregate_arguments(call)?
            } else {
                Some(executor.eval_all(&call.args)?)
            };
            row.push(args.is_some().into());
            row.extend(args.into_iter().flatten());
            row.resize(*end, Value::Null);
        }
        self.rows.push(executor, row)
    }

    /// Puts a row's columns in the slots.
    pub fn load(&self, executor: &mut Executor, row: usize) -> Result<()> {
        self.rows.get(row).map(|row| executor.load(self.columns, &row[1 + self.window.order.len()..]))
    }

    /// `read` gets none if the call leaves the row out.
    pub fn with_arguments<T>(&self, row: usize, call: usize, read: impl FnOnce(Option<&[Value]>) -> T) -> Result<T> {
        let row = self.rows.get(row)?;
        let part = &row[self.starts[call]..self.starts[call + 1]];
        Ok(read((part[0].as_bool() == Some(true)).then_some(&part[1..])))
    }

    /// For the first row of a group of peers.
    pub fn peers_from(&self, first: usize) -> Result<Range<usize>> {
        let group = self.rows.get(first)?[0].as_int();
        Ok(first..self.seek(first + 1, |row| row[0].as_int() == group)?)
    }

    /// Where the group of peers with this number starts.
    pub fn seek_group(&self, from: usize, group: usize) -> Result<usize> {
        self.seek(from, |row| row[0].as_int().is_some_and(|own| (own as usize) < group))
    }

    /// The first row that sorts after the key, or without `is_end` the first that does not sort before it.
    pub fn seek_key(&self, from: usize, key: &[Value], is_end: bool) -> Result<usize> {
        self.seek(from, |row| {
            let order = sort::compare(&self.window.order, &row[1..], key);
            order.is_lt() || is_end && order.is_eq()
        })
    }

    /// The first row that does not pass. A frame moves little from row to row, and a binary search would read many pages.
    fn seek(&self, mut row: usize, is_before: impl Fn(&[Value]) -> bool) -> Result<usize> {
        while row > 0 && !is_before(&self.rows.get(row - 1)?) {
            row -= 1;
        }
        while row < self.len() && is_before(&self.rows.get(row)?) {
            row += 1;
        }
        Ok(row)
    }
}

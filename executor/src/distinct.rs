//! Keeping the first row of each key, in the order of the input.

use minuet_planner::{ColumnId, Expr, Plan};
use minuet_types::{Result, Type, Value, compare_rows};

use crate::bulk::Bulk;
use crate::key_map::KeyMap;
use crate::sorter::{Order, Sorted, Sorter};
use crate::{Executor, Flow, MORE, Row, RowReservation, Sink, proceed};

/// Keys are kept in a hash table until memory is short. The rows of any later key wait in a sorter.
pub(crate) struct Distinct<'a> {
    types: Vec<Type>,
    seen: Bulk<KeyMap<()>>,
    reservation: RowReservation<'a>,
    /// Each row is its key, its columns, and its number in the input.
    waiting: Option<Sorter<'a>>,
    rows: i64,
}

impl<'a> Distinct<'a> {
    pub fn new(executor: &Executor<'a>, types: Vec<Type>) -> Distinct<'a> {
        let (seen, reservation) = (Bulk(KeyMap::new(types.clone())), executor.row_reservation());
        Distinct { types, seen, reservation, waiting: None, rows: 0 }
    }

    /// Whether the current row is to be passed on now.
    pub fn admit(&mut self, executor: &Executor<'a>, key: Row, columns: &[ColumnId]) -> Result<bool> {
        if self.seen.contains(&key) {
            return Ok(false);
        }
        if let Some(waiting) = &mut self.waiting {
            let mut row = executor.save_after(key, columns);
            row.push(Value::Int(self.rows));
            self.rows += 1;
            return waiting.push(row).map(|()| false);
        }
        self.seen.insert(self.reservation.counted(key)?, ());
        if self.reservation.should_spill() {
            self.waiting = Some(Sorter::by_types(executor, self.types.clone()));
        }
        Ok(true)
    }

    /// The rows that are still to be passed on, if any had to wait. Each starts with its key and its columns.
    pub fn finish(self, executor: &Executor<'a>) -> Result<Option<Sorted<'a>>> {
        let Distinct { types, seen, reservation, waiting, .. } = self;
        drop((seen, reservation));
        let Some(waiting) = waiting else { return Ok(None) };
        let by_arrival: Order = Box::new(|left, right| left.last().cmp(&right.last()));
        let (mut by_key, mut firsts) = (waiting.finish()?, Sorter::new(executor, usize::MAX, by_arrival));
        while let Some(first) = by_key.next_row()? {
            while by_key.next_if(|row| compare_rows(types.iter().copied(), row, &first).is_eq())?.is_some() {}
            firsts.push(first)?;
        }
        firsts.finish().map(Some)
    }
}

impl<'a> Executor<'a> {
    pub(crate) fn distinct(&mut self, keys: &[Expr], input: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        let mut distinct = Distinct::new(self, keys.iter().map(|key| key.ty).collect());
        proceed!(self.run(input, &mut |this| {
            let key = this.eval_all(keys)?;
            if distinct.admit(this, key, &input.output)? { sink(this) } else { MORE }
        }));
        self.emit_waiting(distinct, keys.len(), &input.output, sink)
    }

    /// `columns` take the values of each row from `first` on.
    pub(crate) fn emit_waiting(
        &mut self,
        distinct: Distinct<'a>,
        first: usize,
        columns: &[ColumnId],
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        if let Some(mut rows) = distinct.finish(self)? {
            while let Some(row) = rows.next_row()? {
                proceed!(self.emit(columns, &row[first..], sink));
            }
        }
        MORE
    }
}

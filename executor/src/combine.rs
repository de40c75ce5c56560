//! UNION, INTERSECT, EXCEPT, and the CTEs that keep their rows.

use std::rc::Rc;

use minuet_planner::{ColumnId, Plan, SetOperation};
use minuet_types::Result;

use crate::bulk::Bulk;
use crate::held::HeldRows;
use crate::key_map::KeyMap;
use crate::{Executor, Flow, MORE, Row, Sink, proceed};

impl<'a> Executor<'a> {
    pub(crate) fn combine(
        &mut self,
        operation: SetOperation,
        all: bool,
        columns: &[ColumnId],
        sources: &[Vec<ColumnId>],
        inputs: &[Plan],
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let types: Vec<_> = columns.iter().map(|column| self.columns[column.0].ty).collect();
        let (mut seen, mut reservation) = (Bulk(KeyMap::new(types.clone())), self.row_reservation());
        // Yields the rows of one input that `keeps` accepts, and without ALL only the first of equal ones.
        let mut pass = |this: &mut Self, input: usize, keeps: &mut dyn FnMut(&Row) -> Result<bool>| {
            this.run(&inputs[input], &mut |this| {
                let row = this.save(&sources[input]);
                let is_new = all || (seen.insert(row.clone(), ()) && reservation.add(&row).map(|()| true)?);
                if is_new && keeps(&row)? { this.emit(columns, &row, sink) } else { MORE }
            })
        };
        match operation {
            SetOperation::Union => {
                for input in 0..inputs.len() {
                    proceed!(pass(self, input, &mut |_| Ok(true)));
                }
                MORE
            }
            SetOperation::Intersect | SetOperation::Except => {
                let mut counts = Bulk(KeyMap::new(types));
                let HeldRows { mut rows, reservation: _counted } = self.collect(&inputs[1], &sources[1])?;
                for row in rows.take_all() {
                    self.tick()?;
                    *counts.get_or_insert(row, 0_usize) += 1;
                }
                pass(self, 0, &mut |row| {
                    let twin = counts.get_mut(row).filter(|count| **count > 0).map(|count| *count -= 1);
                    Ok(twin.is_some() == (operation == SetOperation::Intersect))
                })
            }
            SetOperation::Recursive(id) => {
                let mut input = 0;
                loop {
                    let mut added = self.no_rows();
                    proceed!(pass(self, input, &mut |row| added.push(row.clone()).map(|()| true)));
                    if added.rows.is_empty() {
                        return MORE;
                    }
                    self.tables.insert(id, Rc::new(added));
                    input = 1;
                }
            }
            SetOperation::Shared(id) | SetOperation::Reusable(id) => {
                let rows = match self.tables.get(&id) {
                    Some(rows) => rows.clone(),
                    None => Rc::new(self.collect(&inputs[0], &sources[0])?),
                };
                self.tables.insert(id, rows.clone());
                self.emit_rows(columns, &rows.rows, sink)
            }
        }
    }
}

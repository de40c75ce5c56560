//! UNION, INTERSECT, EXCEPT, and the CTEs that keep their rows.

use std::rc::Rc;

use minuet_planner::{ColumnId, Plan, SetOperation};
use minuet_types::{Result, Type, Value, compare_rows};

use crate::bulk::Bulk;
use crate::distinct::Distinct;
use crate::key_map::KeyMap;
use crate::sorter::Sorter;
use crate::{Executor, Flow, MORE, Sink, Spool, proceed};

/// The parts of a [`Combine`](minuet_planner::Node::Combine) node.
#[derive(Clone, Copy)]
pub(crate) struct Combination<'p> {
    pub all: bool,
    pub columns: &'p [ColumnId],
    pub sources: &'p [Vec<ColumnId>],
    pub inputs: &'p [Plan],
}

impl<'a> Executor<'a> {
    pub(crate) fn combine(&mut self, operation: SetOperation, sets: Combination, sink: Sink<'_, 'a>) -> Result<Flow> {
        match operation {
            SetOperation::Union => self.union(sets, sink),
            SetOperation::Intersect => self.compare_sets(sets, true, sink),
            SetOperation::Except => self.compare_sets(sets, false, sink),
            SetOperation::Recursive(id) => self.recurse(id, sets, sink),
            SetOperation::Shared(id) | SetOperation::Reusable(id) => self.share(id, sets, sink),
        }
    }

    fn types_of(&self, columns: &[ColumnId]) -> Vec<Type> {
        columns.iter().map(|column| self.columns[column.0].ty).collect()
    }

    fn union(&mut self, sets: Combination, sink: Sink<'_, 'a>) -> Result<Flow> {
        let mut distinct = Distinct::new(self, self.types_of(sets.columns));
        for (input, source) in sets.inputs.iter().zip(sets.sources) {
            proceed!(self.run(input, &mut |this| {
                let row = this.save(source);
                let is_new = sets.all || distinct.admit(this, row.clone(), &[])?;
                if is_new { this.emit(sets.columns, &row, sink) } else { MORE }
            }));
        }
        self.emit_waiting(distinct, 0, sets.columns, sink)
    }

    /// Rows are counted in a hash table until memory is short. Any others are sorted, each with its input's number.
    fn compare_sets(&mut self, sets: Combination, is_intersection: bool, sink: Sink<'_, 'a>) -> Result<Flow> {
        // For a row of the first input, given how many of its twins are left in the second.
        let keeps = |twins: &mut usize| {
            let has_twin = *twins > 0;
            *twins = if sets.all { twins.saturating_sub(1) } else { usize::from(!is_intersection) };
            has_twin == is_intersection
        };
        let types = self.types_of(sets.columns);
        let (mut counts, mut reservation) = (Bulk(KeyMap::new(types.clone())), self.row_reservation());
        let mut overflow = None::<Sorter>;
        for input in [1, 0] {
            proceed!(self.run(&sets.inputs[input], &mut |this| {
                let mut row = this.save(&sets.sources[input]);
                if !counts.contains(&row) {
                    if let Some(overflow) = &mut overflow {
                        row.push(Value::Int(input as i64));
                        return overflow.push(row).and(MORE);
                    } else if input == 1 || !sets.all && !is_intersection {
                        counts.insert(reservation.counted(row.clone())?, 0);
                        overflow = reservation.should_spill().then(|| Sorter::by_types(this, types.clone()));
                    }
                }
                let mut none = 0;
                let twins = counts.get_mut(&row).unwrap_or(&mut none);
                *twins += input;
                if input == 0 && keeps(twins) { this.emit(sets.columns, &row, sink) } else { MORE }
            }));
        }
        drop((counts, reservation));
        let Some(mut rows) = overflow.map(Sorter::finish).transpose()? else { return MORE };
        while let Some(first) = rows.next_row()? {
            let (mut twins, mut next) = (0, Some(first));
            while let Some(row) = next {
                if row[types.len()].as_int() == Some(1) {
                    twins += 1;
                } else if keeps(&mut twins) {
                    proceed!(self.emit(sets.columns, &row, sink));
                }
                next = rows.next_if(|other| compare_rows(types.iter().copied(), other, &row).is_eq())?;
            }
        }
        MORE
    }

    /// Its rows stay in memory, so that a recursion without end fails soon and does not fill the disk.
    fn recurse(&mut self, id: ColumnId, sets: Combination, sink: Sink<'_, 'a>) -> Result<Flow> {
        let (mut seen, mut reservation) = (Bulk(KeyMap::new(self.types_of(sets.columns))), self.row_reservation());
        let mut input = 0;
        loop {
            let mut added = self.no_rows();
            proceed!(self.run(&sets.inputs[input], &mut |this| {
                let row = this.save(&sets.sources[input]);
                if !sets.all {
                    if !seen.insert(row.clone(), ()) {
                        return MORE;
                    }
                    reservation.add(&row)?;
                }
                added.push(row.clone())?;
                this.emit(sets.columns, &row, sink)
            }));
            if added.rows.is_empty() {
                return MORE;
            }
            self.tables.insert(id, Rc::new(added));
            input = 1;
        }
    }

    fn share(&mut self, id: ColumnId, sets: Combination, sink: Sink<'_, 'a>) -> Result<Flow> {
        if !self.shared_rows.contains_key(&id) {
            let mut rows = Spool::default();
            self.for_each(&sets.inputs[0], |this| rows.push(this, this.save(&sets.sources[0])))?;
            self.shared_rows.insert(id, Rc::new(rows));
        }
        let spool = self.shared_rows[&id].clone();
        for row in spool.rows() {
            proceed!(self.emit(sets.columns, &row?, sink));
        }
        MORE
    }
}

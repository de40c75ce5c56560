//! Grouping and aggregates.

use minuet_planner::{AggregateCall, ColumnId, Expr, Plan};
use minuet_types::{Accumulator, Env, Result, Value, compare_rows, interrupt};

use crate::bulk::Bulk;
use crate::key_map::KeyMap;
use crate::sorter::Sorter;
use crate::{Executor, Flow, MORE, Row, RowReservation, Sink, proceed, sort};

/// About what one call's state takes in each group.
const STATE_BYTES: usize = 160;

/// One call's state in one group.
pub(crate) struct Aggregation {
    accumulator: Box<dyn Accumulator>,
    /// With DISTINCT or ORDER BY, the rows wait here with their sort keys.
    waiting: Bulk<Vec<(Row, Row)>>,
}

struct Group {
    key: Row,
    states: Vec<Aggregation>,
}

impl Aggregation {
    pub fn new(call: &AggregateCall, env: &Env) -> Result<Aggregation> {
        Ok(Aggregation { accumulator: call.function.accumulator(env)?, waiting: Bulk::default() })
    }

    pub fn add(&mut self, call: &AggregateCall, env: &Env, args: &[Value]) -> Result<()> {
        self.accumulator.add(&call.function.context(env), args)
    }

    pub fn result(&mut self, call: &AggregateCall, env: &Env) -> Result<Value> {
        let mut waiting = std::mem::take(&mut self.waiting);
        let types = call.function.args.iter().copied();
        // DISTINCT sorts in PostgreSQL, and `array_agg(DISTINCT x)` shows it.
        interrupt::sort_by(&mut waiting, |left, right| {
            if call.order.is_empty() {
                compare_rows(types.clone(), &left.1, &right.1)
            } else {
                sort::compare(&call.order, &left.0, &right.0)
            }
        })?;
        let mut seen = KeyMap::new(types);
        for (_, args) in waiting.iter().filter(|(_, args)| !call.distinct || seen.insert(args, ())) {
            interrupt::poll()?;
            self.add(call, env, args)?;
        }
        self.accumulator.result(&call.function.context(env))
    }
}

impl<'a> Executor<'a> {
    /// The current row's arguments, unless the call leaves the row out.
    pub(crate) fn aggregate_arguments(&mut self, call: &AggregateCall) -> Result<Option<Row>> {
        if !Expr::all_hold(call.filter.as_slice(), self)? {
            return Ok(None);
        }
        let args = self.eval_all(&call.args)?;
        Ok((!call.function.function.strict || !args.iter().any(Value::is_null)).then_some(args))
    }

    /// Groups are kept in a hash table until memory is short. The rows of any later group are sorted instead.
    pub(crate) fn aggregate(
        &mut self,
        groups: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
        input: &Plan,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        if !groups.is_empty() && input.is_in_group_order() {
            return self.aggregate_in_order(groups, calls, input, sink);
        }
        let types = || groups.iter().map(|(_, expr)| expr.ty);
        let mut numbers = Bulk(KeyMap::new(types()));
        let (mut held, mut reservation, width) = (Bulk(Vec::new()), self.row_reservation(), groups.len());
        let mut overflow = Sorter::new(self, usize::MAX, |left, right| compare_rows(types(), left, right));
        let mut is_full = false;
        if groups.is_empty() {
            held.push(self.start_group(Vec::new(), calls)?);
        }
        self.for_each(input, |this| {
            let key = this.eval_all(groups.iter().map(|(_, expr)| expr))?;
            let number = match numbers.get_mut(&key) {
                _ if groups.is_empty() => 0,
                Some(number) => *number,
                None if is_full => return overflow.push(this.save_after(key, &input.output)),
                None => {
                    reservation.add_bytes(calls.len() * STATE_BYTES)?;
                    numbers.insert(reservation.counted(key.clone())?, held.len());
                    held.push(this.start_group(reservation.counted(key)?, calls)?);
                    is_full = reservation.should_spill();
                    held.len() - 1
                }
            };
            this.accumulate(&mut held[number], calls, &mut reservation)
        })?;
        drop(numbers);
        let columns: Vec<ColumnId> = groups.iter().map(|(column, _)| *column).collect();
        for group in held.take_all() {
            proceed!(self.emit_group(group, &columns, calls, sink));
        }
        if !is_full {
            return MORE;
        }
        let mut rows = overflow.finish()?.peekable();
        while let Some(first) = rows.next().transpose()? {
            reservation.clear();
            let mut group = self.start_group(first[..width].to_vec(), calls)?;
            let mut next = Some(first);
            while let Some(row) = next {
                self.tick()?;
                self.load(&input.output, &row[width..]);
                self.accumulate(&mut group, calls, &mut reservation)?;
                next = rows
                    .next_if(|row| row.as_ref().map_or(true, |row| compare_rows(types(), row, &group.key).is_eq()))
                    .transpose()?;
            }
            proceed!(self.emit_group(group, &columns, calls, sink));
        }
        MORE
    }

    /// Gives each group as soon as the next begins.
    fn aggregate_in_order(
        &mut self,
        groups: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
        input: &Plan,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let columns: Vec<ColumnId> = groups.iter().map(|(column, _)| *column).collect();
        let (mut current, mut reservation) = (None::<Group>, self.row_reservation());
        proceed!(self.run(input, &mut |this| {
            let key = this.eval_all(groups.iter().map(|(_, expr)| expr))?;
            let has_ended =
                |group: &mut Group| compare_rows(groups.iter().map(|(_, expr)| expr.ty), &group.key, &key).is_ne();
            if let Some(ended) = current.take_if(has_ended) {
                // A group's columns are the scan's own.
                let row = this.save(&input.output);
                proceed!(this.emit_group(ended, &columns, calls, sink));
                this.load(&input.output, &row);
                reservation.clear();
            }
            let group = match &mut current {
                Some(group) => group,
                none => none.insert(this.start_group(key, calls)?),
            };
            this.accumulate(group, calls, &mut reservation).and(MORE)
        }));
        current.map_or(MORE, |last| self.emit_group(last, &columns, calls, sink))
    }

    fn start_group(&self, key: Row, calls: &[AggregateCall]) -> Result<Group> {
        Ok(Group { key, states: calls.iter().map(|call| Aggregation::new(call, self.env)).collect::<Result<_>>()? })
    }

    /// Adds the current row.
    fn accumulate(
        &mut self,
        group: &mut Group,
        calls: &[AggregateCall],
        reservation: &mut RowReservation,
    ) -> Result<()> {
        for (call, state) in calls.iter().zip(&mut group.states) {
            match self.aggregate_arguments(call)? {
                Some(args) if call.distinct || !call.order.is_empty() => {
                    state.waiting.push((reservation.counted(self.sort_key(&call.order)?)?, reservation.counted(args)?))
                }
                Some(args) if state.accumulator.keeps_input() => {
                    state.add(call, self.env, &reservation.counted(args)?)?
                }
                Some(args) => state.add(call, self.env, &args)?,
                None => {}
            }
        }
        Ok(())
    }

    fn emit_group(
        &mut self,
        group: Group,
        columns: &[ColumnId],
        calls: &[AggregateCall],
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        for (call, mut state) in calls.iter().zip(group.states) {
            self.slots[call.column.0] = state.result(call, self.env)?;
        }
        self.emit(columns, &group.key, sink)
    }
}

//! Grouping and aggregates.

use minuet_planner::{AggregateCall, ColumnId, Expr, Plan};
use minuet_types::{Accumulator, Result, Value, compare_rows};

use crate::bulk::Bulk;
use crate::key_map::KeyMap;
use crate::sorter::{Order, Sorted, Sorter};
use crate::{Executor, Flow, MORE, Row, RowReservation, Sink, proceed, sort};

/// About what one call's state takes in each group.
const STATE_BYTES: usize = 160;

/// Some groups, with the state of each call.
struct Groups<'p> {
    calls: &'p [AggregateCall],
    groups: Bulk<Vec<Group>>,
    /// For each call, the rows that wait until the input ends: those of DISTINCT and ORDER BY, and any that memory has
    /// no room for. Each is its group's number, its sort key and its arguments.
    waiting: Vec<Option<Sorter<'p>>>,
    reservation: RowReservation<'p>,
}

struct Group {
    key: Row,
    states: Vec<CallState>,
}

struct CallState {
    accumulator: Box<dyn Accumulator>,
    waiting_rows: usize,
}

fn waiting_order(call: &AggregateCall) -> Order<'_> {
    let first_argument = 1 + call.order.len();
    Box::new(move |left, right| {
        // DISTINCT sorts in PostgreSQL, and `array_agg(DISTINCT x)` shows it.
        let types = call.function.args.iter().copied().filter(|_| call.distinct);
        let by_key = left[0].cmp(&right[0]).then_with(|| sort::compare(&call.order, &left[1..], &right[1..]));
        by_key.then_with(|| compare_rows(types, &left[first_argument..], &right[first_argument..]))
    })
}

impl<'p> Groups<'p> {
    fn new<'a: 'p>(executor: &Executor<'a>, calls: &'p [AggregateCall]) -> Groups<'p> {
        let waiting = calls.iter().map(|_| None).collect();
        Groups { calls, groups: Bulk::default(), waiting, reservation: executor.row_reservation() }
    }

    /// Returns its number.
    fn start(&mut self, executor: &Executor, key: Row) -> Result<usize> {
        let state = |call: &AggregateCall| {
            Ok(CallState { accumulator: call.function.accumulator(executor.env)?, waiting_rows: 0 })
        };
        self.reservation.add_bytes(self.calls.len() * STATE_BYTES)?;
        let (key, states) = (self.reservation.counted(key)?, self.calls.iter().map(state).collect::<Result<_>>()?);
        self.groups.push(Group { key, states });
        Ok(self.groups.len() - 1)
    }

    /// Adds the current row to a group.
    fn add<'a: 'p>(&mut self, executor: &mut Executor<'a>, number: usize) -> Result<()> {
        for ((call, state), waiting) in self.calls.iter().zip(&mut self.groups[number].states).zip(&mut self.waiting) {
            let Some(args) = executor.aggregate_arguments(call)? else { continue };
            let is_kept = state.accumulator.keeps_input();
            let has_no_room = is_kept && (waiting.is_some() || self.reservation.should_spill());
            if call.distinct || !call.order.is_empty() || has_no_room {
                let mut row = Vec::with_capacity(1 + call.order.len() + args.len());
                row.push(Value::Int(number as i64));
                row.extend(executor.sort_key(&call.order)?.into_iter().chain(args));
                state.waiting_rows += 1;
                waiting.get_or_insert_with(|| Sorter::new(executor, usize::MAX, waiting_order(call))).push(row)?;
                continue;
            }
            if is_kept {
                self.reservation.add(&args)?;
            }
            state.accumulator.add(&call.function.context(executor.env), &args)?;
        }
        Ok(())
    }

    fn emit<'a>(mut self, executor: &mut Executor<'a>, columns: &[ColumnId], sink: Sink<'_, 'a>) -> Result<Flow> {
        let waiting = self.waiting.into_iter().map(|rows| rows.map(Sorter::finish).transpose());
        let mut waiting: Vec<Option<Sorted>> = waiting.collect::<Result<_>>()?;
        for group in self.groups.take_all() {
            for ((call, mut state), waiting) in self.calls.iter().zip(group.states).zip(&mut waiting) {
                let _reservation = waiting.as_mut().map(|rows| state.add_waiting(executor, call, rows)).transpose()?;
                executor.slots[call.column.0] = state.accumulator.result(&call.function.context(executor.env))?;
            }
            proceed!(executor.emit(columns, &group.key, sink));
        }
        MORE
    }
}

impl CallState {
    /// Its rows are the next ones. Returns the memory that it takes for them.
    fn add_waiting<'a>(
        &mut self,
        executor: &Executor<'a>,
        call: &AggregateCall,
        rows: &mut Sorted,
    ) -> Result<RowReservation<'a>> {
        let (context, mut reservation) = (call.function.context(executor.env), executor.row_reservation());
        if !call.distinct && !call.order.is_empty() {
            self.accumulator.expect_rows(self.waiting_rows);
        }
        let (first_argument, mut last) = (1 + call.order.len(), None::<Row>);
        for _ in 0..self.waiting_rows {
            let Some(row) = rows.next_row()? else { break };
            let (args, types) = (&row[first_argument..], call.function.args.iter().copied());
            if last.as_ref().is_some_and(|last| compare_rows(types, &last[first_argument..], args).is_eq()) {
                continue;
            }
            if self.accumulator.keeps_input() {
                reservation.add_bytes(args.iter().map(Value::footprint).sum())?;
            }
            self.accumulator.add(&context, args)?;
            last = call.distinct.then_some(row);
        }
        Ok(reservation)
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
        keys: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
        input: &Plan,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let mut groups = Groups::new(self, calls);
        if keys.is_empty() {
            groups.start(self, Vec::new())?;
            self.for_each(input, |this| groups.add(this, 0))?;
            return groups.emit(self, &[], sink);
        } else if input.is_in_group_order() {
            return self.aggregate_in_order(keys, calls, input, sink);
        }
        let types = || keys.iter().map(|(_, expr)| expr.ty);
        let (mut numbers, mut overflow) = (Bulk(KeyMap::new(types())), None::<Sorter>);
        self.for_each(input, |this| {
            let key = this.eval_all(keys.iter().map(|(_, expr)| expr))?;
            let number = match (numbers.get(&key), &mut overflow) {
                (Some(number), _) => *number,
                (None, Some(overflow)) => return overflow.push(this.save_after(key, &input.output)),
                (None, None) => {
                    let number = groups.start(this, key.clone())?;
                    numbers.insert(groups.reservation.counted(key)?, number);
                    overflow = groups.reservation.should_spill().then(|| Sorter::by_types(this, types()));
                    number
                }
            };
            groups.add(this, number)
        })?;
        drop(numbers);
        let columns: Vec<ColumnId> = keys.iter().map(|(column, _)| *column).collect();
        proceed!(groups.emit(self, &columns, sink));
        let Some(mut rows) = overflow.map(Sorter::finish).transpose()? else { return MORE };
        while let Some(first) = rows.next_row()? {
            let mut group = Groups::new(self, calls);
            group.start(self, first[..keys.len()].to_vec())?;
            let mut next = Some(first);
            while let Some(row) = next {
                self.load(&input.output, &row[keys.len()..]);
                group.add(self, 0)?;
                next = rows.next_if(|other| compare_rows(types(), other, &row).is_eq())?;
            }
            proceed!(group.emit(self, &columns, sink));
        }
        MORE
    }

    /// Gives each group as soon as the next begins.
    fn aggregate_in_order(
        &mut self,
        keys: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
        input: &Plan,
        sink: Sink<'_, 'a>,
    ) -> Result<Flow> {
        let columns: Vec<ColumnId> = keys.iter().map(|(column, _)| *column).collect();
        let mut current = Groups::new(self, calls);
        proceed!(self.run(input, &mut |this| {
            let key = this.eval_all(keys.iter().map(|(_, expr)| expr))?;
            let has_ended =
                |group: &Group| compare_rows(keys.iter().map(|(_, expr)| expr.ty), &group.key, &key).is_ne();
            if current.groups.first().is_some_and(has_ended) {
                // A group's columns are the scan's own.
                let row = this.save(&input.output);
                proceed!(std::mem::replace(&mut current, Groups::new(this, calls)).emit(this, &columns, sink));
                this.load(&input.output, &row);
            }
            if current.groups.is_empty() {
                current.start(this, key)?;
            }
            current.add(this, 0).and(MORE)
        }));
        current.emit(self, &columns, sink)
    }
}

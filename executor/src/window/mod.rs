//! Window functions. The rows are sorted, and each partition is spooled and then walked, so none need fit in memory.

mod frame;
mod partition;

use std::ops::Range;

use minuet_planner::{AggregateCall, Frame, FrameExclusion, Plan, Window};
use minuet_types::{AddRow, Body, Error, Result, SlidingAggregate, Value, bail, compare_rows};

use self::partition::{Partition, Place};
use crate::sorter::Sorter;
use crate::{Executor, Flow, MORE, Sink, proceed, sort};

/// One call's way through a partition.
struct CallState<'w> {
    call: &'w AggregateCall,
    number: usize,
    frame: &'w Frame,
    /// Where the last row's frame started and ended. The next is looked for from there.
    edges: [usize; 2],
    sliding: Option<SlidingAggregate<'w>>,
}

fn is_aggregate(call: &AggregateCall) -> bool {
    matches!(call.function.function.body, Body::Aggregate(_))
}

impl<'a> Executor<'a> {
    pub(crate) fn window(&mut self, window: &Window, input: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        let width = window.partition.len();
        let by_partition = |a: &[Value], b: &[Value]| compare_rows(window.partition.iter().map(|key| key.ty), a, b);
        let mut sorter = Sorter::new(self, usize::MAX, |a: &[Value], b: &[Value]| {
            by_partition(a, b).then_with(|| sort::compare(&window.order, &a[width..], &b[width..]))
        });
        self.for_each(input, |this| {
            let key = this.eval_all(window.partition.iter().chain(window.order.iter().map(|key| &key.expr)))?;
            sorter.push(this.save_after(key, &input.output))
        })?;
        let mut sorted = sorter.finish()?;
        while let Some(first) = sorted.next_row()? {
            let (mut partition, mut next, mut group) = (Partition::new(window, &input.output), Some(first), 0);
            while let Some(row) = next {
                next = sorted.next_if(|other| by_partition(other, &row).is_eq())?;
                partition.push(self, &row[width..], group)?;
                let is_peer = |next: &Vec<Value>| sort::compare(&window.order, &next[width..], &row[width..]).is_eq();
                group += usize::from(!next.as_ref().is_some_and(is_peer));
            }
            proceed!(self.emit_partition(window, &partition, sink));
        }
        MORE
    }

    fn emit_partition(&mut self, window: &Window, partition: &Partition, sink: Sink<'_, 'a>) -> Result<Flow> {
        let mut states = Vec::with_capacity(window.calls.len());
        for (number, (call, frame)) in window.calls.iter().enumerate() {
            let slides = is_aggregate(call) && frame.exclusion == FrameExclusion::None;
            let sliding = slides.then(|| SlidingAggregate::new(&call.function, self.env)).transpose()?;
            states.push(CallState { call, number, frame, edges: [0, 0], sliding });
        }
        let mut place = Place { row: 0, group: 0, peers: partition.peers_from(0)? };
        while place.row < partition.len() {
            self.tick()?;
            if place.row == place.peers.end {
                (place.group, place.peers) = (place.group + 1, partition.peers_from(place.row)?);
            }
            partition.load(self, place.row)?;
            for state in &mut states {
                let frame = frame::locate(self, partition, &place, state.frame, &mut state.edges)?;
                self.slots[state.call.column.0] = state.value(self, partition, &place, frame)?;
            }
            proceed!(sink(self));
            place.row += 1;
        }
        MORE
    }
}

impl CallState<'_> {
    fn value(
        &mut self,
        executor: &mut Executor,
        partition: &Partition,
        place: &Place,
        frame: Range<usize>,
    ) -> Result<Value> {
        let number = self.number;
        let add: &mut AddRow = &mut |state, context, row| {
            partition.with_arguments(row, number, |args| args.map_or(Ok(()), |args| state.add(context, args)))?
        };
        if let Some(sliding) = &mut self.sliding {
            return sliding.over(frame, add);
        }
        let included = frame::included(place, frame, self.frame.exclusion);
        if !is_aggregate(self.call) {
            return self.positional(partition, place, included);
        }
        let (context, mut state) =
            (self.call.function.context(executor.env), self.call.function.accumulator(executor.env)?);
        for row in included {
            executor.tick()?;
            add(&mut *state, &context, row)?;
        }
        state.result(&context)
    }

    /// The functions that are not aggregates.
    fn positional(
        &self,
        partition: &Partition,
        place: &Place,
        mut frame: impl DoubleEndedIterator<Item = usize>,
    ) -> Result<Value> {
        let (name, rows, Place { row, group, peers }) = (self.call.function.function.name, partition.len(), place);
        let argument = |row: usize, index: usize| {
            partition.with_arguments(row, self.number, |args| args.and_then(|args| args.get(index)).cloned())
        };
        let value_at = |row: Option<usize>| row.map_or(Ok(None), |row| argument(row, 0)).map(Option::unwrap_or_default);
        let number = |count: usize| Value::Int(count as i64);
        Ok(match name {
            "row_number" => number(row + 1),
            "rank" => number(peers.start + 1),
            "dense_rank" => number(group + 1),
            "percent_rank" => Value::Float(peers.start as f64 / (rows - 1).max(1) as f64),
            "cume_dist" => Value::Float(peers.end as f64 / rows as f64),
            "first_value" => value_at(frame.next())?,
            "last_value" => value_at(frame.next_back())?,
            "nth_value" => match argument(*row, 1)?.and_then(|nth| nth.as_int()) {
                None => Value::Null,
                Some(..=0) => {
                    bail!(INVALID_ARGUMENT_FOR_NTH_VALUE_FUNCTION, "argument of nth_value must be greater than zero")
                }
                Some(nth) => value_at(frame.nth(nth as usize - 1))?,
            },
            "ntile" => match value_at(Some(0))?.as_int() {
                None => Value::Null,
                Some(..=0) => bail!(INVALID_ARGUMENT_FOR_NTILE_FUNCTION, "argument of ntile must be greater than zero"),
                Some(tiles) => {
                    let (size, larger) = (rows / tiles as usize, rows % tiles as usize);
                    number(1 + if *row < larger * (size + 1) { row / (size + 1) } else { (row - larger) / size })
                }
            },
            "lag" | "lead" => match argument(*row, 1)?.map_or(Some(1), |offset| offset.as_int()) {
                None => Value::Null,
                Some(offset) => match row
                    .checked_add_signed(if name == "lag" { -offset } else { offset } as isize)
                    .filter(|row| *row < rows)
                {
                    None => argument(*row, 2)?.unwrap_or_default(),
                    other => value_at(other)?,
                },
            },
            _ => return Err(Error::unsupported(format_args!("the window function {name}"))),
        })
    }
}

//! Window functions.

use std::ops::Range;

use minuet_planner::{AggregateCall, ColumnId, Frame, FrameBound, FrameExclusion, FrameUnit, Plan, SortKey, Window};
use minuet_types::{AddRow, Body, Error, Result, SlidingAggregate, Value, bail, compare_rows, interrupt};

use crate::aggregate::Aggregation;
use crate::bulk::Bulk;
use crate::{Executor, Flow, MORE, Row, Sink, proceed, sort};

/// About what a call takes for each row of a partition: its frame, its arguments and its result.
const CALL_BYTES: usize = 160;

struct Entry {
    partition: Row,
    order: Row,
    row: Row,
}

struct Partition<'p> {
    entries: &'p [Entry],
    columns: &'p [ColumnId],
    order: &'p [SortKey],
    /// Where each group of peers starts, and where the last one ends.
    edges: Vec<usize>,
    /// Each row's group of peers.
    groups: Vec<usize>,
}

impl Partition<'_> {
    fn peers(&self, row: usize) -> Range<usize> {
        self.edges[self.groups[row]]..self.edges[self.groups[row] + 1]
    }

    /// The rows of a row's frame that are not excluded, in order.
    fn included(
        &self,
        row: usize,
        frame: &Range<usize>,
        exclusion: FrameExclusion,
    ) -> impl DoubleEndedIterator<Item = usize> + use<> {
        let gap = match exclusion {
            FrameExclusion::None => frame.end..frame.end,
            FrameExclusion::CurrentRow => row..row + 1,
            FrameExclusion::Group | FrameExclusion::Ties => self.peers(row),
        };
        let own = (exclusion == FrameExclusion::Ties && frame.contains(&row)).then_some(row);
        (frame.start..gap.start.min(frame.end)).chain(own).chain(gap.end.max(frame.start)..frame.end)
    }
}

impl<'a> Executor<'a> {
    pub(crate) fn window(&mut self, window: &Window, input: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        let (mut entries, mut reservation) = (Bulk(Vec::new()), self.row_reservation());
        self.for_each(input, |this| {
            reservation.add_bytes(window.calls.len() * CALL_BYTES)?;
            entries.push(Entry {
                partition: reservation.counted(this.eval_all(&window.partition)?)?,
                order: reservation.counted(this.sort_key(&window.order)?)?,
                row: reservation.counted(this.save(&input.output))?,
            });
            Ok(())
        })?;
        let by_partition =
            |a: &Entry, b: &Entry| compare_rows(window.partition.iter().map(|key| key.ty), &a.partition, &b.partition);
        let by_order = |a: &Entry, b: &Entry| sort::compare(&window.order, &a.order, &b.order);
        interrupt::sort_by(&mut entries, |a, b| by_partition(a, b).then_with(|| by_order(a, b)))?;
        for entries in entries.chunk_by(|a, b| by_partition(a, b).is_eq()) {
            let (mut edges, mut groups) = (vec![0], Vec::new());
            for (group, peers) in entries.chunk_by(|a, b| by_order(a, b).is_eq()).enumerate() {
                groups.extend(std::iter::repeat_n(group, peers.len()));
                edges.push(groups.len());
            }
            let partition = Partition { entries, columns: &input.output, order: &window.order, edges, groups };
            let results = window.calls.iter().map(|(call, frame)| self.window_column(&partition, call, frame));
            let mut results: Vec<Row> = results.collect::<Result<_>>()?;
            for (number, entry) in entries.iter().enumerate() {
                for ((call, _), values) in window.calls.iter().zip(&mut results) {
                    self.slots[call.column.0] = std::mem::take(&mut values[number]);
                }
                proceed!(self.emit(&input.output, &entry.row, sink));
            }
        }
        MORE
    }

    /// One call's value for each row of a partition.
    fn window_column(&mut self, partition: &Partition, call: &AggregateCall, frame: &Frame) -> Result<Row> {
        let is_aggregate = matches!(call.function.function.body, Body::Aggregate(_));
        let (mut args, mut frames) = (Bulk(Vec::new()), Vec::new());
        for (row, entry) in partition.entries.iter().enumerate() {
            self.tick()?;
            self.load(partition.columns, &entry.row);
            args.push(if is_aggregate { self.aggregate_arguments(call)? } else { Some(self.eval_all(&call.args)?) });
            let start = self.frame_edge(partition, row, frame.unit, &frame.start, false)?;
            frames.push(start..self.frame_edge(partition, row, frame.unit, &frame.end, true)?.max(start));
        }
        if is_aggregate && frame.exclusion == FrameExclusion::None {
            return self.framed_aggregate(call, &args, &frames);
        }
        let included = frames.iter().enumerate().map(|(row, rows)| partition.included(row, rows, frame.exclusion));
        if is_aggregate {
            return included.map(|rows| self.aggregate_of(call, rows.filter_map(|row| args[row].as_ref()))).collect();
        }
        let args: Bulk<Vec<Row>> = Bulk(args.take_all().flatten().collect());
        let name = call.function.function.name;
        included.enumerate().map(|(row, frame)| positional(name, partition, &args, row, frame)).collect()
    }

    fn aggregate_of<'r>(&mut self, call: &AggregateCall, rows: impl Iterator<Item = &'r Row>) -> Result<Value> {
        let mut state = Aggregation::new(call, self.env)?;
        self.tick()?;
        for args in rows {
            self.tick()?;
            state.add(call, self.env, args)?;
        }
        state.result(call, self.env)
    }

    fn framed_aggregate(&mut self, call: &AggregateCall, args: &[Option<Row>], frames: &[Range<usize>]) -> Result<Row> {
        let mut sliding = SlidingAggregate::new(&call.function, self.env)?;
        let add: &mut AddRow = &mut |state, call, row| args[row].iter().try_for_each(|args| state.add(call, args));
        frames.iter().map(|frame| sliding.over(frame.clone(), add)).collect()
    }

    /// Where a row's frame starts, or the position just after its end. The row is in the slots.
    fn frame_edge(
        &mut self,
        partition: &Partition,
        row: usize,
        unit: FrameUnit,
        bound: &FrameBound,
        is_end: bool,
    ) -> Result<usize> {
        let (value, preceding) = match bound {
            FrameBound::Unbounded => return Ok(if is_end { partition.entries.len() } else { 0 }),
            FrameBound::Current if unit == FrameUnit::Rows => return Ok(row + usize::from(is_end)),
            FrameBound::Current => return Ok(partition.edges[partition.groups[row] + usize::from(is_end)]),
            FrameBound::Offset { value, preceding } => (value.eval(self)?, *preceding),
        };
        if unit == FrameUnit::Range {
            let key = [value];
            let is_before = |entry: &Entry| {
                let order = sort::compare(partition.order, &entry.order, &key);
                order.is_lt() || is_end && order.is_eq()
            };
            return Ok(partition.entries.partition_point(is_before));
        }
        let side = if is_end { "ending" } else { "starting" };
        let offset = match value.as_int() {
            None => bail!(NULL_VALUE_NOT_ALLOWED, "frame {side} offset must not be null"),
            Some(..0) => bail!(INVALID_PRECEDING_OR_FOLLOWING_SIZE, "frame {side} offset must not be negative"),
            Some(offset) => offset as usize,
        };
        let moved = |from: usize, last: usize| {
            let from = from + usize::from(is_end);
            if preceding { from.saturating_sub(offset) } else { from.saturating_add(offset).min(last) }
        };
        Ok(match unit {
            FrameUnit::Groups => partition.edges[moved(partition.groups[row], partition.edges.len() - 1)],
            _ => moved(row, partition.entries.len()),
        })
    }
}

/// The functions that are not aggregates.
fn positional(
    name: &str,
    partition: &Partition,
    args: &[Row],
    row: usize,
    mut frame: impl DoubleEndedIterator<Item = usize>,
) -> Result<Value> {
    let (rows, peers) = (partition.entries.len(), partition.peers(row));
    let value_at = |row: Option<usize>| row.map(|row| args[row][0].clone()).unwrap_or_default();
    let number = |count: usize| Value::Int(count as i64);
    Ok(match name {
        "row_number" => number(row + 1),
        "rank" => number(peers.start + 1),
        "dense_rank" => number(partition.groups[row] + 1),
        "percent_rank" => Value::Float(peers.start as f64 / (rows - 1).max(1) as f64),
        "cume_dist" => Value::Float(peers.end as f64 / rows as f64),
        "first_value" => value_at(frame.next()),
        "last_value" => value_at(frame.next_back()),
        "nth_value" => match args[row][1].as_int() {
            None => Value::Null,
            Some(..=0) => {
                bail!(INVALID_ARGUMENT_FOR_NTH_VALUE_FUNCTION, "argument of nth_value must be greater than zero")
            }
            Some(nth) => value_at(frame.nth(nth as usize - 1)),
        },
        "ntile" => match args[0][0].as_int() {
            None => Value::Null,
            Some(..=0) => bail!(INVALID_ARGUMENT_FOR_NTILE_FUNCTION, "argument of ntile must be greater than zero"),
            Some(tiles) => {
                let (size, larger) = (rows / tiles as usize, rows % tiles as usize);
                number(1 + if row < larger * (size + 1) { row / (size + 1) } else { (row - larger) / size })
            }
        },
        "lag" | "lead" => match args[row].get(1).map_or(Some(1), Value::as_int) {
            None => Value::Null,
            Some(offset) => match row
                .checked_add_signed(if name == "lag" { -offset } else { offset } as isize)
                .filter(|row| *row < rows)
            {
                None => args[row].get(2).cloned().unwrap_or_default(),
                other => value_at(other),
            },
        },
        _ => return Err(Error::unsupported(format_args!("the window function {name}"))),
    })
}

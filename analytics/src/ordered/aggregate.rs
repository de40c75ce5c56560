//! An aggregate over each of many ranges of rows: a window's frames, or sorted groups.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, Decimal128Array, Float64Array, Int64Array, UInt32Array, make_comparator,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{SortOptions, interleave, take};
use datafusion::arrow::datatypes::{Decimal128Type, Float64Type, Int64Type};
use minuet_types::{AddRow, Env, Resolved, Result, SlidingAggregate, Type, interrupt};

use super::sorting::OrderKey;
use crate::builder::ColumnBuilder;
use crate::error::OrSqlError;
use crate::format::{ColumnFormat, Layout};
use crate::operators::Arguments;

/// A sum of floats is taken afresh for a range of up to so many rows, and so is rounded as in PostgreSQL.
const MAX_ADDED_FLOATS: usize = 512;

/// The aggregates that all calls are put in terms of.
#[derive(Clone, PartialEq)]
pub enum Function {
    Count,
    /// Of integers or decimals that cannot overflow, or of floats.
    Sum,
    Min,
    Max,
    /// Any other, through the accumulator that defines it.
    General(Arc<Resolved>),
}

/// A call whose arguments are columns of a batch.
#[derive(Clone)]
pub struct OrderedCall {
    pub function: Function,
    pub args: Vec<(usize, ColumnFormat)>,
    /// A column that says which rows count.
    pub filter: Option<usize>,
    pub order: Vec<OrderKey>,
    /// For DISTINCT, the arguments' keys.
    pub distinct: Vec<OrderKey>,
    pub result: ColumnFormat,
}

impl OrderedCall {
    /// `args` and `filter` have the rows in their order.
    pub fn over(
        &self,
        args: &[ArrayRef],
        filter: Option<&ArrayRef>,
        ranges: &[Range<usize>],
        env: &Env,
    ) -> Result<ArrayRef> {
        interrupt::poll()?;
        match (&self.function, self.result.layout) {
            (Function::Count, _) => Ok(Arc::new(Int64Array::from_iter_values(counts(&args[0], ranges)))),
            (Function::Sum, Layout::Float) => match float_sums(&args[0], ranges) {
                Some(sums) => Ok(sums),
                None => {
                    self.general(&minuet_types::resolve_function("sum", &[Type::FLOAT8])?, args, filter, ranges, env)
                }
            },
            (Function::Sum, Layout::Int) => {
                let sums =
                    differences(args[0].as_primitive::<Int64Type>().iter().map(|n| n.unwrap_or(0).into()), ranges);
                Ok(Arc::new(Int64Array::new(sums.map(|sum| sum as i64).collect(), nulls_where_empty(&args[0], ranges))))
            }
            (Function::Sum, layout) => {
                let sums = differences(args[0].as_primitive::<Decimal128Type>().iter().map(|n| n.unwrap_or(0)), ranges);
                let sums = Decimal128Array::new(sums.collect(), nulls_where_empty(&args[0], ranges));
                Ok(Arc::new(sums.with_data_type(layout.data_type())))
            }
            (Function::Min | Function::Max, _) => extremes(&args[0], ranges, self.function == Function::Max),
            (Function::General(function), _) => self.general(function, args, filter, ranges, env),
        }
    }

    /// For frames of three parts each.
    pub fn over_parts(
        &self,
        args: &[ArrayRef],
        filter: Option<&ArrayRef>,
        frames: &[[Range<usize>; 3]],
        env: &Env,
    ) -> Result<ArrayRef> {
        let float_sum = minuet_types::resolve_function("sum", &[Type::FLOAT8])?;
        let function = match (&self.function, self.result.layout) {
            (Function::General(function), _) => function,
            // Its rounding depends on the order.
            (Function::Sum, Layout::Float) => &float_sum,
            _ => return self.combine_parts(args, frames, env),
        };
        let mut arguments = Arguments::new(function, self.args.iter().map(|(_, format)| *format), args);
        let (call, mut results) = (function.context(env), ColumnBuilder::general(self.result.ty, frames.len()));
        for parts in frames {
            let mut state = function.accumulator(env)?;
            for row in parts.clone().into_iter().flatten().filter(|row| passes(filter, *row)) {
                interrupt::poll()?;
                arguments.add_row(&mut *state, &call, row)?;
            }
            results.push(&state.result(&call)?)?;
        }
        Ok(results.finish().array)
    }

    /// Aggregates each part alone, and then each frame's three results.
    fn combine_parts(&self, args: &[ArrayRef], frames: &[[Range<usize>; 3]], env: &Env) -> Result<ArrayRef> {
        let of_part =
            |part: usize| self.over(args, None, &Vec::from_iter(frames.iter().map(|parts| parts[part].clone())), env);
        let parts = [of_part(0)?, of_part(1)?, of_part(2)?];
        let places: Vec<_> =
            (0..frames.len()).flat_map(|frame| (0..parts.len()).map(move |part| (part, frame))).collect();
        let results = interleave(&parts.each_ref().map(|part| &**part), &places).sql()?;
        let triples: Vec<_> = (0..frames.len()).map(|frame| frame * parts.len()..(frame + 1) * parts.len()).collect();
        let function = if self.function == Function::Count { Function::Sum } else { self.function.clone() };
        OrderedCall { function, ..self.clone() }.over(&[results], None, &triples, env)
    }

    fn general(
        &self,
        function: &Resolved,
        args: &[ArrayRef],
        filter: Option<&ArrayRef>,
        ranges: &[Range<usize>],
        env: &Env,
    ) -> Result<ArrayRef> {
        let mut arguments = Arguments::new(function, self.args.iter().map(|(_, format)| *format), args);
        let add: &mut AddRow =
            &mut |state, call, row| if passes(filter, row) { arguments.add_row(state, call, row) } else { Ok(()) };
        let (mut sliding, mut results) =
            (SlidingAggregate::new(function, env)?, ColumnBuilder::general(self.result.ty, ranges.len()));
        ranges.iter().try_for_each(|range| results.push(&sliding.over(range.clone(), add)?))?;
        Ok(results.finish().array)
    }
}

fn passes(filter: Option<&ArrayRef>, row: usize) -> bool {
    filter.is_none_or(|filter| filter.is_valid(row) && filter.as_boolean().value(row))
}

/// The sum of each range, as the difference of two running totals.
fn differences(values: impl Iterator<Item = i128>, ranges: &[Range<usize>]) -> impl Iterator<Item = i128> {
    let mut total = 0_i128;
    let totals = [0].into_iter().chain(values).map(|value| {
        total = total.wrapping_add(value);
        total
    });
    let totals: Vec<i128> = totals.collect();
    ranges.iter().map(move |range| totals[range.end].wrapping_sub(totals[range.start]))
}

fn counts(values: &ArrayRef, ranges: &[Range<usize>]) -> Vec<i64> {
    match values.nulls() {
        None => ranges.iter().map(|range| range.len() as i64).collect(),
        Some(nulls) => differences(nulls.iter().map(i128::from), ranges).map(|count| count as i64).collect(),
    }
}

fn nulls_where_empty(values: &ArrayRef, ranges: &[Range<usize>]) -> Option<NullBuffer> {
    Some(counts(values, ranges).into_iter().map(|count| count > 0).collect())
}

/// None if a range is too wide for that, or a sum needs a check for overflow.
fn float_sums(array: &ArrayRef, ranges: &[Range<usize>]) -> Option<ArrayRef> {
    // Adding minus zero changes no float.
    let values: Vec<f64> = array.as_primitive::<Float64Type>().iter().map(|value| value.unwrap_or(-0.0)).collect();
    let (mut sums, mut sum, mut added) = (Vec::with_capacity(ranges.len()), -0.0, 0..0);
    for range in ranges {
        if range.start != added.start || range.end < added.end {
            if range.start < added.end && range.len() > MAX_ADDED_FLOATS {
                return None;
            }
            (sum, added) = (-0.0, range.start..range.start);
        }
        sum = values[added.end..range.end].iter().fold(sum, |sum, value| sum + value);
        added.end = range.end;
        sums.push(f64::is_finite(sum).then_some(sum)?);
    }
    Some(Arc::new(Float64Array::new(sums.into(), nulls_where_empty(array, ranges))))
}

fn extremes(values: &ArrayRef, ranges: &[Range<usize>], is_max: bool) -> Result<ArrayRef> {
    let compare = make_comparator(values, values, SortOptions::new(is_max, false)).sql()?;
    // The rows that no later one has beaten, the best first.
    let (mut candidates, mut seen) = (VecDeque::<usize>::new(), 0..0);
    let best = |range: &Range<usize>| {
        if !seen.contains(&range.start) || range.end < seen.end {
            candidates.clear();
            seen.end = range.start;
        }
        for row in (seen.end..range.end).filter(|row| values.is_valid(*row)) {
            while candidates.pop_back_if(|last| compare(row, *last).is_le()).is_some() {}
            candidates.push_back(row);
        }
        while candidates.pop_front_if(|first| *first < range.start).is_some() {}
        seen = range.clone();
        candidates.front().map(|row| *row as u32)
    };
    take(values, &ranges.iter().map(best).collect::<UInt32Array>(), None).sql()
}

//! The sum of floats, by PostgreSQL's rules: overflow is an error, and a sum of minus zeroes is minus zero.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
};
use datafusion::physical_expr::NullState;
use minuet_types::error;

use crate::error::external;

/// Adding it changes no float.
const EMPTY_SUM: f64 = -0.0;
/// A sum without groups is kept in this many parts, which the processor adds at once.
const LANES: usize = 8;

pub fn float_sum() -> Arc<AggregateUDF> {
    static SUM: LazyLock<Arc<AggregateUDF>> =
        LazyLock::new(|| Arc::new(FloatSum(Signature::exact(vec![DataType::Float64], Volatility::Immutable)).into()));
    SUM.clone()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct FloatSum(Signature);

impl AggregateUDFImpl for FloatSum {
    fn name(&self) -> &str {
        "float_sum"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Total(None)))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Totals { sums: Vec::new(), seen: NullState::new() }))
    }
}

/// Returns whether it overflowed.
#[inline]
fn add(sum: &mut f64, value: f64) -> bool {
    let before = std::mem::replace(sum, *sum + value);
    sum.is_infinite() && before.is_finite() && value.is_finite()
}

fn refuse_overflow(has_overflowed: bool) -> Result<()> {
    if has_overflowed {
        Err(external(error!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow")))
    } else {
        Ok(())
    }
}

#[derive(Debug)]
struct Total(Option<f64>);

impl Accumulator for Total {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let values = values[0].as_primitive::<Float64Type>();
        if values.null_count() == values.len() {
            return Ok(());
        }
        let sum = self.0.get_or_insert(EMPTY_SUM);
        if values.null_count() == 0 {
            let (chunks, rest) = values.values().as_chunks::<LANES>();
            let parts =
                chunks.iter().fold([EMPTY_SUM; LANES], |parts, chunk| std::array::from_fn(|i| parts[i] + chunk[i]));
            // A finite result shows that nothing overflowed on the way.
            let total = parts.iter().chain(rest).fold(*sum, |total, part| total + part);
            if total.is_finite() {
                *sum = total;
                return Ok(());
            }
        }
        refuse_overflow(values.iter().flatten().any(|value| add(sum, value)))
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(ScalarValue::Float64(self.0))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn size(&self) -> usize {
        size_of::<Total>()
    }
}

struct Totals {
    sums: Vec<f64>,
    seen: NullState,
}

impl GroupsAccumulator for Totals {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.sums.resize(group_count, EMPTY_SUM);
        let (values, mut has_overflowed) = (values[0].as_primitive::<Float64Type>(), false);
        self.seen.accumulate(groups, values, filter, group_count, |group, value| {
            has_overflowed |= add(&mut self.sums[group], value);
        });
        refuse_overflow(has_overflowed)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], group_count: usize) -> Result<()> {
        self.update_batch(states, groups, None, group_count)
    }

    fn evaluate(&mut self, emitted: EmitTo) -> Result<ArrayRef> {
        Ok(Arc::new(Float64Array::new(emitted.take_needed(&mut self.sums).into(), self.seen.build(emitted))))
    }

    fn state(&mut self, emitted: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.evaluate(emitted)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        match filter {
            None => Ok(values.to_vec()),
            Some(_) => internal_err!("a FILTER is lowered into the aggregate's argument"),
        }
    }

    fn size(&self) -> usize {
        self.sums.capacity() * size_of::<f64>() + self.seen.size()
    }
}

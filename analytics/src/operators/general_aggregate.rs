//! Any aggregate whose states merge, as one of DataFusion's. The accumulator that defines it does the arithmetic.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryBuilder, BooleanArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    self as logical, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
};
use minuet_catalog::row;
use minuet_types::{Accumulator, Call, Env, Resolved, Result, Value, stored};

use crate::builder::ColumnBuilder;
use crate::error::external;
use crate::format::{ColumnFormat, Reader};

/// About what one group's accumulator takes.
const STATE_BYTES: usize = 160;

/// Feeds the rows of some arrays to accumulators.
pub struct Arguments<'a> {
    readers: Vec<Reader<'a>>,
    /// The rows that a strict function leaves out.
    skipped: Option<NullBuffer>,
    values: Vec<Value>,
}

impl<'a> Arguments<'a> {
    pub fn new(function: &Resolved, formats: impl Iterator<Item = ColumnFormat>, arrays: &'a [ArrayRef]) -> Self {
        let readers = formats.zip(arrays).map(|(format, array)| format.reader(array)).collect();
        let checked = arrays.iter().filter(|_| function.function.strict);
        let skipped =
            checked.fold(None, |nulls: Option<NullBuffer>, array| NullBuffer::union(nulls.as_ref(), array.nulls()));
        Arguments { readers, skipped, values: vec![Value::Null; arrays.len()] }
    }

    #[inline]
    pub fn add_row(&mut self, state: &mut dyn Accumulator, call: &Call, row: usize) -> Result<()> {
        if self.skipped.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return Ok(());
        }
        for (value, read) in self.values.iter_mut().zip(&self.readers) {
            *value = read(row)?;
        }
        state.add(call, &self.values)
    }
}

/// Its result is in [`ColumnFormat::of`] its type. A FILTER must have been lowered into an argument.
pub fn general_aggregate(function: Arc<Resolved>, formats: Vec<ColumnFormat>, env: Env) -> Arc<AggregateUDF> {
    let signature = Signature::any(formats.len(), Volatility::Immutable);
    Arc::new(General(Arc::new(Definition { function, formats, env, signature })).into())
}

struct Definition {
    function: Arc<Resolved>,
    formats: Vec<ColumnFormat>,
    env: Env,
    signature: Signature,
}

#[derive(Clone)]
struct General(Arc<Definition>);

impl AggregateUDFImpl for General {
    fn name(&self) -> &str {
        self.0.function.function.name
    }

    fn signature(&self) -> &Signature {
        &self.0.signature
    }

    fn return_type(&self, _: &[DataType]) -> DataFusionResult<DataType> {
        Ok(ColumnFormat::of(self.0.function.result).layout.data_type())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> DataFusionResult<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[state]", args.name), DataType::Binary, true))])
    }

    fn accumulator(&self, _: AccumulatorArgs) -> DataFusionResult<Box<dyn logical::Accumulator>> {
        let mut only = Groups { general: self.clone(), states: Vec::new() };
        only.grow(1).map_err(external)?;
        Ok(Box::new(OneGroup(only.into())))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> DataFusionResult<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Groups { general: self.clone(), states: Vec::new() }))
    }
}

struct Groups {
    general: General,
    states: Vec<Box<dyn Accumulator>>,
}

impl Groups {
    fn grow(&mut self, count: usize) -> Result<()> {
        let Definition { function, env, .. } = &*self.general.0;
        (self.states.len()..count).try_for_each(|_| function.accumulator(env).map(|state| self.states.push(state)))
    }

    fn add(&mut self, arrays: &[ArrayRef], groups: impl Iterator<Item = usize>) -> Result<()> {
        let Definition { function, formats, env, .. } = &*self.general.0;
        let (call, mut arguments) = (function.context(env), Arguments::new(function, formats.iter().copied(), arrays));
        groups.enumerate().try_for_each(|(row, group)| arguments.add_row(&mut *self.states[group], &call, row))
    }

    fn merge(&mut self, states: &ArrayRef, groups: impl Iterator<Item = usize>) -> Result<()> {
        let call = self.general.0.function.context(&self.general.0.env);
        let mut given = states.as_binary::<i32>().iter().zip(groups).filter_map(|(state, group)| Some((state?, group)));
        given.try_for_each(|(state, group)| self.states[group].merge(&call, &row::stored_values(state)?))
    }

    fn results(&self, states: &[Box<dyn Accumulator>]) -> Result<ArrayRef> {
        let call = self.general.0.function.context(&self.general.0.env);
        let mut results = ColumnBuilder::general(call.result, states.len());
        states.iter().try_for_each(|state| results.push(&state.result(&call)?))?;
        Ok(results.finish().array)
    }
}

fn encoded(states: &[Box<dyn Accumulator>]) -> ArrayRef {
    let (mut array, mut bytes) = (BinaryBuilder::new(), Vec::new());
    for state in states {
        bytes.clear();
        state.state().iter().flatten().for_each(|value| stored::encode(value, &mut bytes));
        array.append_value(&bytes);
    }
    Arc::new(array.finish())
}

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        _: Option<&BooleanArray>,
        count: usize,
    ) -> DataFusionResult<()> {
        self.grow(count).and_then(|()| self.add(values, groups.iter().copied())).map_err(external)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> DataFusionResult<()> {
        self.grow(count).and_then(|()| self.merge(&states[0], groups.iter().copied())).map_err(external)
    }

    fn evaluate(&mut self, emitted: EmitTo) -> DataFusionResult<ArrayRef> {
        let states = emitted.take_needed(&mut self.states);
        self.results(&states).map_err(external)
    }

    fn state(&mut self, emitted: EmitTo) -> DataFusionResult<Vec<ArrayRef>> {
        Ok(vec![encoded(&emitted.take_needed(&mut self.states))])
    }

    fn convert_to_state(&self, values: &[ArrayRef], _: Option<&BooleanArray>) -> DataFusionResult<Vec<ArrayRef>> {
        let (mut singles, rows) = (Groups { general: self.general.clone(), states: Vec::new() }, values[0].len());
        singles.grow(rows).and_then(|()| singles.add(values, 0..rows)).map_err(external)?;
        Ok(vec![encoded(&singles.states)])
    }

    fn size(&self) -> usize {
        self.states.len() * STATE_BYTES
    }
}

/// DataFusion wants it to be `Sync`.
struct OneGroup(parking_lot::Mutex<Groups>);

impl logical::Accumulator for OneGroup {
    fn update_batch(&mut self, values: &[ArrayRef]) -> DataFusionResult<()> {
        self.0.get_mut().add(values, std::iter::repeat_n(0, values[0].len())).map_err(external)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> DataFusionResult<()> {
        self.0.get_mut().merge(&states[0], std::iter::repeat(0)).map_err(external)
    }

    fn evaluate(&mut self) -> DataFusionResult<ScalarValue> {
        let only = self.0.get_mut();
        ScalarValue::try_from_array(&only.results(&only.states).map_err(external)?, 0)
    }

    fn state(&mut self) -> DataFusionResult<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::try_from_array(&encoded(&self.0.get_mut().states), 0)?])
    }

    fn size(&self) -> usize {
        STATE_BYTES
    }
}

impl fmt::Debug for OneGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("OneGroup")
    }
}

impl fmt::Debug for General {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl PartialEq for General {
    fn eq(&self, other: &General) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for General {}

impl Hash for General {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

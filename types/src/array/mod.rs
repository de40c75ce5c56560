//! Arrays: a flat list of values in row-major order, and the bounds of each dimension.

pub(crate) mod literal;
mod search;

use std::cmp::Ordering;

use self::search::SearchIndex;
use crate::limits::{MAX_ARRAY_ELEMENTS, check_array_dimensions, check_array_elements};
use crate::{Result, Value};

/// An array. One without elements has no dimensions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Array {
    dimensions: Vec<Dimension>,
    values: Vec<Value>,
    index: SearchIndex,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dimension {
    pub lower: i32,
    pub length: usize,
}

impl Dimension {
    pub fn upper(self) -> i64 {
        i64::from(self.lower) + self.length as i64 - 1
    }
}

impl Array {
    fn of(dimensions: Vec<Dimension>, values: Vec<Value>) -> Array {
        Array { dimensions, values, index: SearchIndex::default() }
    }

    /// The number of elements in an array of this shape.
    pub(crate) fn capacity(dimensions: &[Dimension]) -> Result<usize> {
        check_array_dimensions(dimensions.len())?;
        let count = dimensions.iter().fold(usize::from(!dimensions.is_empty()), |n, d| n.saturating_mul(d.length));
        check_array_elements(count)?;
        match dimensions.iter().find(|dimension| dimension.upper() >= i32::MAX.into()) {
            Some(dimension) => bail!(PROGRAM_LIMIT_EXCEEDED, "array lower bound is too large: {}", dimension.lower),
            None => Ok(count),
        }
    }

    pub fn new(dimensions: Vec<Dimension>, values: Vec<Value>) -> Result<Array> {
        if Array::capacity(&dimensions)? != values.len() {
            bail!(ARRAY_SUBSCRIPT_ERROR, "array dimensions do not match the number of elements");
        }
        Ok(if values.is_empty() { Array::default() } else { Array::of(dimensions, values) })
    }

    /// For an array of one dimension: replaces an element in place, or adds one at the end. Otherwise it gives the value back.
    pub fn try_set(&mut self, subscript: i64, value: Value) -> std::result::Result<(), Value> {
        let [only] = &mut self.dimensions[..] else { return Err(value) };
        match usize::try_from(subscript - i64::from(only.lower)) {
            Ok(at) if at < only.length => self.values[at] = value,
            Ok(at) if at == only.length && at < MAX_ARRAY_ELEMENTS && subscript < i32::MAX.into() => {
                only.length += 1;
                self.values.push(value);
            }
            _ => return Err(value),
        }
        self.index = SearchIndex::default();
        Ok(())
    }

    pub(crate) fn list(values: Vec<Value>, lower: i32) -> Array {
        let dimensions = if values.is_empty() { Vec::new() } else { vec![Dimension { lower, length: values.len() }] };
        Array::of(dimensions, values)
    }

    /// An `int2vector` or `oidvector`, whose subscripts start at 0.
    pub fn vector(values: Vec<Value>) -> Value {
        Array::list(values, 0).into()
    }

    /// `ARRAY[a, b, ...]` where the operands are arrays: the result has one more dimension.
    pub fn nest(arrays: Vec<Value>) -> Result<Value> {
        let shape = |value: &Value| value.as_array().map_or(Vec::new(), |array| array.dimensions.clone());
        let mut dimensions = arrays.first().map(shape).unwrap_or_default();
        if arrays.iter().any(|array| shape(array) != dimensions) {
            bail!(
                ARRAY_SUBSCRIPT_ERROR,
                "multidimensional arrays must have array expressions with matching dimensions"
            );
        } else if dimensions.is_empty() {
            return Ok(Array::default().into());
        }
        dimensions.insert(0, Dimension { lower: 1, length: arrays.len() });
        Array::capacity(&dimensions)?;
        let values = arrays.iter().filter_map(Value::as_array).flat_map(Array::values).cloned().collect();
        Ok(Array::of(dimensions, values).into())
    }

    pub fn values(&self) -> &[Value] {
        &self.values
    }

    pub fn dimensions(&self) -> &[Dimension] {
        &self.dimensions
    }

    /// The element at these subscripts, or null if there is none.
    pub fn get(&self, subscripts: &[i64]) -> Value {
        if subscripts.len() != self.dimensions.len() {
            return Value::Null;
        }
        let offset = subscripts.iter().zip(&self.dimensions).try_fold(0, |offset, (subscript, dimension)| {
            let index = usize::try_from(subscript.checked_sub(dimension.lower.into())?).ok()?;
            (index < dimension.length).then(|| offset * dimension.length + index)
        });
        offset.and_then(|offset| self.values.get(offset)).cloned().into()
    }

    /// `array[lower:upper]` along the first dimension. The result's subscripts start at 1.
    pub fn slice(&self, lower: Option<i64>, upper: Option<i64>) -> Value {
        let Some(&first) = self.dimensions.first() else { return Array::default().into() };
        let lower = lower.unwrap_or(i64::MIN).max(first.lower.into());
        let upper = upper.unwrap_or(i64::MAX).min(first.upper());
        if lower > upper {
            return Array::default().into();
        }
        let mut dimensions: Vec<_> = self.dimensions.iter().map(|d| Dimension { lower: 1, ..*d }).collect();
        dimensions[0].length = (upper - lower + 1) as usize;
        let stride = self.values.len() / first.length;
        let start = (lower - i64::from(first.lower)) as usize * stride;
        let values = self.values[start..start + dimensions[0].length * stride].to_vec();
        Array::of(dimensions, values).into()
    }

    /// An array of the same shape with each element replaced.
    pub fn try_map(&self, map: impl FnMut(&Value) -> Result<Value>) -> Result<Array> {
        Ok(Array::of(self.dimensions.clone(), self.values.iter().map(map).collect::<Result<_>>()?))
    }

    /// What orders two arrays with equal elements.
    pub(crate) fn shape_key(&self) -> impl Iterator<Item = i64> {
        let lengths = self.dimensions.iter().map(|dimension| dimension.length as i64);
        let lowers = self.dimensions.iter().map(|dimension| dimension.lower.into());
        std::iter::once(self.dimensions.len() as i64).chain(lengths).chain(lowers)
    }
}

impl Ord for Array {
    fn cmp(&self, other: &Array) -> Ordering {
        self.values.cmp(&other.values).then_with(|| self.shape_key().cmp(other.shape_key()))
    }
}

impl PartialOrd for Array {
    fn partial_cmp(&self, other: &Array) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

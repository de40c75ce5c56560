//! Reading and assigning a slice of an array, in any number of dimensions.
//!
//! The planner gives the bounds as two arrays. In them, the least and the greatest integer stand for a bound left out.

use super::call::building;
use super::registry::Registry;
use crate::{Array, Dimension, Result, Value};

const OPEN_BELOW: i64 = i32::MIN as i64;
const OPEN_ABOVE: i64 = i32::MAX as i64;

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("array_slice", "T[] _int4 _int4 -> T[]", |_, a| match bounds(&a[1], &a[2]) {
        Some(bounds) => slice(a[0].elements()?, &bounds),
        None => Ok(Value::Null),
    });
    r.dynamic("array_assign_slice", "T[] _int4 _int4 T[] -> T[]", |_, a| {
        let Some(bounds) = bounds(&a[1], &a[2]) else {
            bail!(NULL_VALUE_NOT_ALLOWED, "array subscript in assignment must not be null");
        };
        match (a[0].as_array().filter(|array| !array.values().is_empty()), a[3].as_array()) {
            (_, None) => Ok(a[0].clone()),
            (None, Some(source)) => from_slice(&bounds, source),
            (Some(array), Some(source)) => with_slice(array, &bounds, source),
        }
    })
    .accepts_nulls();
}

/// None if one is null.
fn bounds(lower: &Value, upper: &Value) -> Option<Vec<(i64, i64)>> {
    let pairs = lower.as_array()?.values().iter().zip(upper.as_array()?.values());
    pairs.map(|(lower, upper)| lower.as_int().zip(upper.as_int())).collect()
}

fn between(lower: i64, upper: i64) -> Dimension {
    Dimension { lower: lower as i32, length: usize::try_from(upper - lower + 1).unwrap_or(0) }
}

/// Where the elements of a part lie among those of the whole.
fn positions(whole: &[Dimension], part: &[Dimension]) -> Vec<usize> {
    whole.iter().zip(part).fold(vec![0], |outer, (whole, part)| {
        let skipped = part.lower.abs_diff(whole.lower) as usize;
        outer.iter().flat_map(|outer| (0..part.length).map(move |at| outer * whole.length + skipped + at)).collect()
    })
}

/// The result's subscripts start at 1.
fn slice(array: &Array, bounds: &[(i64, i64)]) -> Result<Value> {
    let whole = array.dimensions();
    if bounds.len() > whole.len() || whole.is_empty() {
        return Ok(Array::default().into());
    }
    let clipped = |(at, own): (usize, &Dimension)| match bounds.get(at) {
        Some(&(lower, upper)) => between(lower.max(own.lower.into()), upper.min(own.upper())),
        None => *own,
    };
    let part: Vec<Dimension> = whole.iter().enumerate().map(clipped).collect();
    let values = positions(whole, &part).into_iter().map(|at| array.values()[at].clone()).collect();
    Ok(Array::new(part.into_iter().map(|own| Dimension { lower: 1, ..own }).collect(), values)?.into())
}

fn source_values(source: &Array, part: &[Dimension]) -> Result<Vec<Value>> {
    match source.values().get(..Array::capacity(part)?) {
        Some(values) => Ok(values.to_vec()),
        None => bail!(ARRAY_SUBSCRIPT_ERROR, "source array too small"),
    }
}

fn from_slice(bounds: &[(i64, i64)], source: &Array) -> Result<Value> {
    if bounds.iter().any(|&(lower, upper)| lower == OPEN_BELOW || upper == OPEN_ABOVE) {
        bail!(ARRAY_SUBSCRIPT_ERROR, "array slice subscript must provide both boundaries");
    }
    let part: Vec<Dimension> = bounds.iter().map(|&(lower, upper)| between(lower, upper)).collect();
    let values = source_values(source, &part)?;
    Ok(Array::new(part, values)?.into())
}

/// An array of one dimension grows to hold the slice, and nulls fill the gap.
fn with_slice(array: &Array, bounds: &[(i64, i64)], source: &Array) -> Result<Value> {
    let (old, mut whole, mut part) = (array.dimensions(), Vec::new(), Vec::new());
    if bounds.len() > old.len() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
    }
    for (at, own) in old.iter().enumerate() {
        let (lower, upper) = bounds.get(at).copied().unwrap_or((OPEN_BELOW, OPEN_ABOVE));
        let lower = if lower == OPEN_BELOW { own.lower.into() } else { lower };
        let upper = if upper == OPEN_ABOVE { own.upper() } else { upper };
        let grown = between(lower.min(own.lower.into()), upper.max(own.upper()));
        if lower > upper {
            bail!(ARRAY_SUBSCRIPT_ERROR, "upper bound cannot be less than lower bound");
        } else if grown != *own && old.len() > 1 {
            bail!(ARRAY_SUBSCRIPT_ERROR, "array subscript out of range");
        }
        whole.push(grown);
        part.push(between(lower, upper));
    }
    let (count, new, kept) = (Array::capacity(&whole)?, source_values(source, &part)?, array.values().to_vec());
    let added_before = old[0].lower.abs_diff(whole[0].lower) as usize;
    building(count * size_of::<Value>(), move || {
        let mut values = vec![Value::Null; count];
        values[added_before..][..kept.len()].clone_from_slice(&kept);
        positions(&whole, &part).into_iter().zip(new).for_each(|(at, value)| values[at] = value);
        Ok(Array::new(whole, values)?.into())
    })
}

//! What `SET column[subscript] = value` calls.

use super::call::building;
use super::json::offset;
use super::jsonb::checked;
use super::registry::Registry;
use crate::limits::{MAX_JSON_PADDING, check_array_elements, check_json_depth};
use crate::{Array, Dimension, Json, Result, Value};

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("array_assign", "T[] _int4 T -> T[]", |_, a| with_element(&a[0], subscripts(&a[1])?, &a[2]))
        .accepts_nulls();
    // The last argument says whether a null document becomes an array.
    r.dynamic("jsonb_assign", "jsonb _text jsonb bool -> jsonb", |_, a| {
        let path = subscripts(&a[1])?;
        check_json_depth(path.len())?;
        let mut document = if a[0].is_null() { container(a[3].as_bool() == Some(true)) } else { a[0].jsonb()?.clone() };
        let new = if a[2].is_null() { Json::Null } else { a[2].jsonb()?.clone() };
        let (mut part, mut is_new, mut padding) = (&mut document, false, 0);
        for step in path.iter().filter_map(Value::as_str) {
            if is_new {
                *part = container(step.parse::<i32>().is_ok());
            }
            (part, is_new) = member(part, step, &mut padding)?;
        }
        *part = new;
        checked(document)
    })
    .accepts_nulls();
}

fn subscripts(list: &Value) -> Result<&[Value]> {
    match list.as_array().map(Array::values) {
        Some(subscripts) if !subscripts.is_empty() && !subscripts.iter().any(Value::is_null) => Ok(subscripts),
        _ => bail!(NULL_VALUE_NOT_ALLOWED, "subscript in assignment must not be null"),
    }
}

/// An array of one dimension grows to hold the element, and nulls fill the gap.
fn with_element(array: &Value, subscripts: &[Value], element: &Value) -> Result<Value> {
    let subscripts: Vec<i32> = subscripts.iter().map(|subscript| Ok(subscript.int()? as i32)).collect::<Result<_>>()?;
    let Some(array) = array.as_array().filter(|array| !array.values().is_empty()) else {
        let dimensions = subscripts.iter().map(|&lower| Dimension { lower, length: 1 }).collect();
        return Ok(Array::new(dimensions, vec![element.clone()])?.into());
    };
    let (mut dimensions, mut added_before) = (array.dimensions().to_vec(), 0);
    if dimensions.len() != subscripts.len() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
    }
    if let ([only], &[subscript]) = (&mut dimensions[..], &subscripts[..]) {
        let (lower, upper) = (only.lower.min(subscript), only.upper().max(subscript.into()));
        added_before = only.lower.abs_diff(lower) as usize;
        *only = Dimension { lower, length: upper.abs_diff(lower.into()) as usize + 1 };
    }
    let mut position = 0;
    for (&subscript, dimension) in subscripts.iter().zip(&dimensions) {
        if subscript < dimension.lower || i64::from(subscript) > dimension.upper() {
            bail!(ARRAY_SUBSCRIPT_ERROR, "array subscript out of range");
        }
        position = position * dimension.length + subscript.abs_diff(dimension.lower) as usize;
    }
    let (count, old, element) = (Array::capacity(&dimensions)?, array.values().to_vec(), element.clone());
    building(count * size_of::<Value>(), move || {
        let mut values = vec![Value::Null; count];
        values[added_before..][..old.len()].clone_from_slice(&old);
        values[position] = element;
        Ok(Array::new(dimensions, values)?.into())
    })
}

fn container(is_array: bool) -> Json {
    if is_array { Json::Array(Vec::new()) } else { Json::Object(Vec::new()) }
}

/// The member or the item that a subscript names, and whether it had to be added. `padding` counts the nulls added before items.
fn member<'j>(json: &'j mut Json, step: &str, padding: &mut usize) -> Result<(&'j mut Json, bool)> {
    match json {
        Json::Object(members) => {
            let found = members.binary_search_by(|(key, _)| (key.len(), key.as_str()).cmp(&(step.len(), step)));
            let (Ok(at) | Err(at)) = found;
            if found.is_err() {
                members.insert(at, (step.to_owned(), Json::Null));
            }
            Ok((&mut members[at].1, found.is_err()))
        }
        Json::Array(items) => {
            let Ok(index) = step.parse::<i32>() else {
                bail!(INVALID_TEXT_REPRESENTATION, "path element is not an integer: \"{step}\"");
            };
            if let Some(at) = offset(index.into(), items.len()) {
                return Ok((&mut items[at], false));
            }
            let Ok(at) = usize::try_from(index) else {
                bail!(INVALID_PARAMETER_VALUE, "path element is out of range: {index}");
            };
            *padding += at - items.len();
            if *padding > MAX_JSON_PADDING {
                bail!(PROGRAM_LIMIT_EXCEEDED, "assignment would add more than {MAX_JSON_PADDING} nulls to JSON arrays");
            }
            check_array_elements(at + 1)?;
            items.resize(at + 1, Json::Null);
            Ok((&mut items[at], true))
        }
        _ => bail!(INVALID_PARAMETER_VALUE, "cannot replace existing key"),
    }
}

//! Array functions and operators.

use super::call::building;
use super::registry::{Registry, single_column};
use super::string::join;
use super::{Body, Rows};
use crate::array::literal::format_bounds;
use crate::{Array, Call, Dimension, Result, Type, Value, to_text};

pub(super) fn declare(r: &mut Registry) {
    declare_shape(r);
    declare_search(r);
    r.dynamic("|| array_cat", "T[] T[] -> T[]", |_, a| concatenate(&a[0], &a[1])).accepts_nulls();
    r.dynamic("|| array_append", "T[] T -> T[]", |_, a| relist(&a[0], elements(&a[0]).iter().chain(&a[1..])))
        .accepts_nulls();
    r.dynamic("|| array_prepend", "T T[] -> T[]", |_, a| relist(&a[1], a[..1].iter().chain(elements(&a[1]))))
        .accepts_nulls();
    r.dynamic("array_remove", "T[] T -> T[]", |c, a| match &a[0] {
        Value::Null => Ok(Value::Null),
        array => relist(array, elements(array).iter().filter(|value| !c.types[1].equals(value, &a[1]))),
    })
    .accepts_nulls();
    r.dynamic("array_replace", "T[] T T -> T[]", |c, a| {
        let replace = |value: &Value| Ok(if c.types[1].equals(value, &a[1]) { &a[2] } else { value }.clone());
        Ok(a[0].as_array().map(|array| array.try_map(replace)).transpose()?.into())
    })
    .accepts_nulls();
    r.dynamic("trim_array", "T[] int4 -> T[]", |_, a| {
        let (array, trimmed) = (a[0].elements()?, a[1].int()?);
        let first = array.dimensions().first().copied().unwrap_or(Dimension { lower: 1, length: 0 });
        if !(0..=first.length as i64).contains(&trimmed) {
            bail!(ARRAY_SUBSCRIPT_ERROR, "number of elements to trim must be between 0 and {}", first.length);
        }
        Ok(array.slice(None, Some(first.upper() - trimmed)))
    });
    r.dynamic("array_fill", "T _int4 -> T[] | T _int4 _int4 -> T[]", |_, a| fill(&a[0], &a[1], a.get(2)))
        .accepts_nulls();
    r.dynamic("array_to_string", "T[] text -> text | T[] text text -> text", |c, a| {
        let (Some(array), Some(separator)) = (a[0].as_array(), a[1].as_str()) else { return Ok(Value::Null) };
        let element = c.types[0].element().unwrap_or(c.result);
        let values = array.values().iter().map(|value| if value.is_null() { a.get(2).unwrap_or(value) } else { value });
        join(
            &values.filter(|value| !value.is_null()).map(|value| to_text(value, element, c.env)).collect::<Vec<_>>(),
            separator,
        )
    })
    .accepts_nulls()
    .stable();
    let columns = &[("x", Type::UNKNOWN), ("n", Type::INT4)];
    r.add("_pg_expandarray", "T[] -> record", Body::Set { columns, rows: |_, a| numbered(&a[0]) });
    r.set("unnest", "T[] -> T", |_, a| single_column(elements(&a[0]).to_vec()));
}

fn declare_shape(r: &mut Registry) {
    r.dynamic("cardinality", "T[] -> int4", |_, a| Ok((elements(&a[0]).len() as i64).into()));
    r.dynamic("array_ndims", "T[] -> int4", |_, a| {
        Ok(Some(a[0].elements()?.dimensions().len() as i64).filter(|&n| n > 0).into())
    });
    r.dynamic("array_dims", "T[] -> text", |_, a| {
        Ok(Some(format_bounds(a[0].elements()?)).filter(|text| !text.is_empty()).into())
    });
    r.dynamic("array_length", "T[] int4 -> int4", |_, a| Ok(dimension(a).map(|d| d.length as i64).into()));
    r.dynamic("array_lower", "T[] int4 -> int4", |_, a| Ok(dimension(a).map(|d| d.lower).into()));
    r.dynamic("array_upper", "T[] int4 -> int4", |_, a| Ok(dimension(a).map(Dimension::upper).into()));
    r.set("generate_subscripts", "T[] int4 bool -> int4", |_, a| {
        let subscripts = dimension(a).into_iter().flat_map(|d| d.lower.into()..=d.upper()).map(Value::Int);
        if a[2].bool()? { single_column(subscripts.rev()) } else { single_column(subscripts) }
    });
    r.set("generate_subscripts", "T[] int4 -> int4", |_, a| {
        single_column(dimension(a).into_iter().flat_map(|d| d.lower.into()..=d.upper()).map(Value::Int))
    });
}

fn declare_search(r: &mut Registry) {
    r.dynamic("@>", "T[] T[] -> bool", |c, a| Ok((!has_any(c, &a[1], &a[0], false)?).into()));
    r.dynamic("<@", "T[] T[] -> bool", |c, a| Ok((!has_any(c, &a[0], &a[1], false)?).into()));
    r.dynamic("&&", "T[] T[] -> bool", |c, a| {
        let is_longer = elements(&a[0]).len() > elements(&a[1]).len();
        Ok(has_any(c, &a[usize::from(is_longer)], &a[usize::from(!is_longer)], true)?.into())
    });
    r.dynamic("array_position", "T[] T -> int4 | T[] T int4 -> int4", |c, a| {
        let start = a.get(2).and_then(Value::as_int).unwrap_or(i64::MIN);
        Ok(positions(a, c.types[1])?.find(|&position| position >= start).into())
    })
    .accepts_nulls();
    r.dynamic("width_bucket", "T T[] -> int4", |c, a| {
        let thresholds = a[1].elements()?;
        if thresholds.dimensions().len() > 1 {
            bail!(ARRAY_SUBSCRIPT_ERROR, "thresholds must be one-dimensional array");
        } else if thresholds.values().iter().any(Value::is_null) {
            bail!(NULL_VALUE_NOT_ALLOWED, "thresholds array must not contain NULLs");
        }
        Ok((thresholds.values().partition_point(|threshold| c.types[0].compare(threshold, &a[0]).is_le()) as i64)
            .into())
    });
    r.dynamic("array_positions", "T[] T -> _int4", |c, a| {
        Ok(if a[0].is_null() { Value::Null } else { Value::array(positions(a, c.types[1])?.map(Value::Int).collect()) })
    })
    .accepts_nulls();
}

/// A null array has none.
fn elements(array: &Value) -> &[Value] {
    array.as_array().map_or(&[], Array::values)
}

fn numbered(array: &Value) -> Result<Rows> {
    list_start(array)?;
    let rows: Vec<_> =
        elements(array).iter().zip(1..).map(|(value, n)| Ok(vec![value.clone(), Value::Int(n)])).collect();
    Ok(Box::new(rows.into_iter()))
}

fn dimension(args: &[Value]) -> Option<Dimension> {
    args[0].as_array()?.dimensions().get(usize::try_from(args[1].as_int()? - 1).ok()?).copied()
}

/// The lower bound of an array that must have at most one dimension.
fn list_start(array: &Value) -> Result<i32> {
    match array.as_array().map_or(&[][..], Array::dimensions) {
        [] => Ok(1),
        [only] => Ok(only.lower),
        _ => bail!(DATA_EXCEPTION, "argument must be empty or one-dimensional array"),
    }
}

/// Other elements under the same lower bound.
fn relist<'a>(array: &Value, values: impl Iterator<Item = &'a Value>) -> Result<Value> {
    let values: Vec<_> = values.cloned().collect();
    Ok(Array::new(vec![Dimension { lower: list_start(array)?, length: values.len() }], values)?.into())
}

fn positions(args: &[Value], ty: Type) -> Result<impl Iterator<Item = i64>> {
    let numbered = (i64::from(list_start(&args[0])?)..).zip(elements(&args[0]));
    Ok(numbered.filter(move |(_, value)| ty.equals(value, &args[1])).map(|(position, _)| position))
}

/// Whether `wanted` has an element that `array` has too or, without `is_found`, one that it lacks. A null is never found.
fn has_any(call: &Call, wanted: &Value, array: &Value, is_found: bool) -> Result<bool> {
    let element = Type { is_array: false, ..call.types[0] };
    for value in elements(wanted) {
        if (!value.is_null() && array.elements()?.contains(value, element)?) == is_found {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Joins along the first dimension. An operand with one dimension fewer counts as one item of it.
fn concatenate(left: &Value, right: &Value) -> Result<Value> {
    if elements(left).is_empty() || elements(right).is_empty() {
        return Ok(if elements(right).is_empty() && !left.is_null() { left } else { right }.clone());
    }
    let (a, b) = (left.elements()?.dimensions(), right.elements()?.dimensions());
    let (outer, inner) = if a.len() >= b.len() { (a, b) } else { (b, a) };
    let (added, shape) = if a.len() == b.len() { (inner[0].length, &inner[1..]) } else { (1, inner) };
    if outer[1..] != *shape {
        bail!(ARRAY_SUBSCRIPT_ERROR, "cannot concatenate incompatible arrays");
    }
    let mut dimensions = outer.to_vec();
    dimensions[0].length += added;
    Array::capacity(&dimensions)?;
    Ok(Array::new(dimensions, [elements(left), elements(right)].concat())?.into())
}

fn fill(value: &Value, lengths: &Value, lower_bounds: Option<&Value>) -> Result<Value> {
    for list in [lengths].into_iter().chain(lower_bounds) {
        if list.is_null() || elements(list).iter().any(Value::is_null) {
            bail!(NULL_VALUE_NOT_ALLOWED, "dimension values cannot be null");
        } else if list.elements()?.dimensions().len() > 1 || elements(list).len() != elements(lengths).len() {
            bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
        }
    }
    let dimension = |(at, length): (usize, &Value)| {
        let lower = lower_bounds.map_or(Ok(1), |bounds| elements(bounds)[at].int())? as i32;
        Ok(Dimension { lower, length: length.int()?.try_into().unwrap_or(usize::MAX) })
    };
    let dimensions = elements(lengths).iter().enumerate().map(dimension).collect::<Result<Vec<_>>>()?;
    let (value, count) = (value.clone(), Array::capacity(&dimensions)?);
    building(count * size_of::<Value>(), move || Ok(Array::new(dimensions, vec![value; count])?.into()))
}

//! The operators of `hstore`, and what its extension's functions are made of.

use std::collections::HashSet;

use super::registry::{Registry, single_column};
use super::{Body, Call, Rows};
use crate::hstore::{alternating, from_alternating, from_array, pairs, value_of};
use crate::{Array, Dimension, Json, Result, Type, Value, json, parse_text, to_text};

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("-> hstore_fetch", "hstore text -> text", |_, a| Ok(get(&a[0], &a[1])?.flatten().into()));
    r.dynamic("-> hstore_fetch", "hstore _text -> _text", |_, a| {
        Ok(a[1].elements()?.try_map(|key| Ok(get(&a[0], key)?.flatten().into()))?.into())
    });
    r.dynamic("? hstore_exists", "hstore text -> bool", |_, a| Ok(get(&a[0], &a[1])?.is_some().into()));
    r.dynamic("hstore_defined", "hstore text -> bool", |_, a| Ok(get(&a[0], &a[1])?.flatten().is_some().into()));
    r.dynamic("?| hstore_exists_any", "hstore _text -> bool", |_, a| {
        Ok((!keys(&a[1]).is_disjoint(&own_keys(&a[0]))).into())
    });
    r.dynamic("?& hstore_exists_all", "hstore _text -> bool", |_, a| {
        Ok(keys(&a[1]).is_subset(&own_keys(&a[0])).into())
    });
    r.dynamic("@> hstore_contains", "hstore hstore -> bool", |_, a| Ok(a[0].jsonb()?.contains(a[1].jsonb()?).into()));
    r.dynamic("<@ hstore_contained", "hstore hstore -> bool", |_, a| Ok(a[1].jsonb()?.contains(a[0].jsonb()?).into()));
    r.dynamic("|| hstore_concat", "hstore hstore -> hstore", |_, a| Ok(value_of(pairs(&a[1]).chain(pairs(&a[0])))));
    r.dynamic("- hstore_delete", "hstore text -> hstore | hstore _text -> hstore", |_, a| Ok(with_keys(a, false)));
    r.dynamic("hstore_slice", "hstore _text -> hstore", |_, a| Ok(with_keys(a, true)));
    r.dynamic("- hstore_delete", "hstore hstore -> hstore", |_, a| {
        let doomed = HashSet::<_>::from_iter(pairs(&a[1]));
        Ok(value_of(pairs(&a[0]).filter(|pair| !doomed.contains(pair))))
    });
    declare_conversions(r);
    r.dynamic("hstore_keys", "hstore -> _text", |_, a| Ok(Value::array(column(&a[0], 0))));
    r.dynamic("hstore_values", "hstore -> _text", |_, a| Ok(Value::array(column(&a[0], 1))));
    r.set("hstore_each_key", "hstore -> text", |_, a| single_column(column(&a[0], 0)));
    r.set("hstore_each_value", "hstore -> text", |_, a| single_column(column(&a[0], 1)));
    let rows = |_: &Call, a: &[Value]| -> Result<Rows> {
        Ok(Box::new(Vec::from_iter(alternating(&a[0]).chunks(2).map(|pair| Ok(pair.to_vec()))).into_iter()))
    };
    r.add(
        "hstore_each",
        "hstore -> record",
        Body::Set { columns: &[("key", Type::TEXT), ("value", Type::TEXT)], rows },
    );
    r.dynamic("#= hstore_populate_record", "T hstore -> T", populate).accepts_nulls();
}

fn declare_conversions(r: &mut Registry) {
    r.dynamic(
        "hstore_of",
        "text text -> hstore",
        |_, a| if a[0].is_null() { Ok(Value::Null) } else { from_alternating(a) },
    )
    .accepts_nulls();
    r.dynamic("hstore_of", "_text -> hstore", |_, a| from_array(a[0].elements()?));
    r.dynamic("hstore_of", "_text _text -> hstore", |_, a| {
        let Some(keys) = a[0].as_array() else { return Ok(Value::Null) };
        if keys.dimensions().len() > 1 || a[1].as_array().is_some_and(|values| values.dimensions() != keys.dimensions())
        {
            bail!(ARRAY_SUBSCRIPT_ERROR, "arrays must have one dimension, and the same bounds");
        }
        let values = a[1].as_array().into_iter().flat_map(Array::values).chain(std::iter::repeat(&Value::Null));
        from_alternating(&Vec::from_iter(keys.values().iter().zip(values).flat_map(<[_; 2]>::from).cloned()))
    })
    .accepts_nulls();
    r.dynamic("hstore_of", "record -> hstore", |c, a| {
        let values = if let Value::Record(fields) = &a[0] {
            Vec::from_iter(c.types[0].typed_fields(fields))
        } else {
            Vec::new()
        };
        let names = c.types[0].fields().unwrap_or_default();
        let pair = |at: usize| {
            let text =
                values.get(at).filter(|(_, value)| !value.is_null()).map(|(ty, value)| to_text(value, *ty, c.env));
            [names.get(at).map_or_else(|| format!("f{}", at + 1), |(name, _)| name.clone()).into(), text.into()]
        };
        from_alternating(&Vec::from_iter((0..names.len().max(values.len())).flat_map(pair)))
    })
    .accepts_nulls();
    r.dynamic("%% hstore_as_array", "hstore -> _text", |_, a| Ok(Value::array(alternating(&a[0]))));
    r.dynamic("%# hstore_as_matrix", "hstore -> _text", |_, a| {
        let dimensions = [pairs(&a[0]).count(), 2].map(|length| Dimension { lower: 1, length });
        Ok(Array::new(dimensions.into(), alternating(&a[0]))?.into())
    });
    r.dynamic("hstore_as_json", "hstore -> json", |_, a| Ok(a[0].jsonb()?.to_string().into()));
    r.dynamic("hstore_as_jsonb", "hstore -> jsonb", |_, a| Ok(a[0].clone()));
    r.dynamic("hstore_as_loose_json", "hstore -> json", |_, a| Ok(loosely(&a[0]).to_string().into()));
    r.dynamic("hstore_as_loose_jsonb", "hstore -> jsonb", |_, a| Ok(loosely(&a[0]).into()));
}

/// None if it lacks the key.
fn get<'h>(hstore: &'h Value, key: &Value) -> Result<Option<Option<&'h str>>> {
    let member = key.as_str().and_then(|key| hstore.jsonb().ok()?.get(key));
    Ok(member.map(|value| if let Json::String(text) = value { Some(text.as_str()) } else { None }))
}

/// The strings of a `text` or a `text[]`.
fn keys(value: &Value) -> HashSet<&str> {
    value.as_array().map_or(std::slice::from_ref(value), Array::values).iter().filter_map(Value::as_str).collect()
}

fn own_keys(hstore: &Value) -> HashSet<&str> {
    pairs(hstore).map(|(key, _)| key).collect()
}

/// The pairs whose keys the second argument names, or else the others.
fn with_keys(args: &[Value], are_kept: bool) -> Value {
    let named = keys(&args[1]);
    value_of(pairs(&args[0]).filter(|(key, _)| named.contains(key) == are_kept))
}

fn column(hstore: &Value, number: usize) -> Vec<Value> {
    alternating(hstore).into_iter().skip(number).step_by(2).collect()
}

/// What looks like a number or a boolean becomes one.
fn loosely(hstore: &Value) -> Json {
    let guess = |text: &str| match (text, json::parser::parse(text)) {
        ("t" | "f", _) => Json::Bool(text == "t"),
        (_, Ok(number @ Json::Number(_))) if text.trim() == text => number,
        _ => Json::String(text.to_owned()),
    };
    Json::Object(pairs(hstore).map(|(key, value)| (key.to_owned(), value.map_or(Json::Null, guess))).collect())
}

fn populate(call: &Call, args: &[Value]) -> Result<Value> {
    let Some(fields) = call.result.fields() else { bail!(DATATYPE_MISMATCH, "first argument must be a rowtype") };
    if args[1].is_null() {
        return Ok(args[0].clone());
    }
    let field = |(at, (name, ty)): (usize, &(String, Type))| match (get(&args[1], &name.as_str().into())?, &args[0]) {
        (Some(Some(text)), _) => parse_text(text, *ty, call.env),
        (None, Value::Record(old)) => Ok(old.get(at).map(|(_, value)| value.clone()).into()),
        _ => Ok(Value::Null),
    };
    Ok(call.result.record(fields.iter().enumerate().map(field).collect::<Result<Vec<_>>>()?))
}

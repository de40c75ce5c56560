//! Aggregates that keep every input: into an array, a string or a JSON document.

use crate::functions::registry::Registry;
use crate::json::convert::{array_of, object_of};
use crate::limits::{check_array_elements, check_value_bytes};
use crate::{Accumulator, Array, Base, Body, Call, Result, Value, bytea};

pub fn declare(r: &mut Registry) {
    r.add("array_agg", "T -> T[]", Body::Aggregate(|_| collect(|_, values| Ok(Value::array(values.to_vec())))))
        .accepts_nulls();
    r.add("array_agg", "T[] -> T[]", Body::Aggregate(|_| collect(|_, values| stack(values)))).accepts_nulls();
    r.aggregate::<Joined>("string_agg", "text text -> text | bytea bytea -> bytea").accepts_nulls();
    for (array, object, ty) in [("json_agg", "json_object_agg", "json"), ("jsonb_agg", "jsonb_object_agg", "jsonb")] {
        let body = Body::Aggregate(|_| collect(json_list));
        r.add(array, &format!("any -> {ty}"), body).accepts_nulls().stable();
        let body =
            Body::Aggregate(|_| collect(|c, values| object_of(c, values.iter().zip(c.types.iter().cycle()), " ")));
        r.add(object, &format!("any any -> {ty}"), body).accepts_nulls().stable();
    }
}

/// The arguments of all rows, one after another.
struct Collect {
    values: Vec<Value>,
    finish: fn(&Call, &[Value]) -> Result<Value>,
}

fn collect(finish: fn(&Call, &[Value]) -> Result<Value>) -> Box<dyn Accumulator> {
    Box::new(Collect { values: Vec::new(), finish })
}

impl Accumulator for Collect {
    fn keeps_input(&self) -> bool {
        true
    }

    fn add(&mut self, _: &Call, args: &[Value]) -> Result<()> {
        self.values.extend_from_slice(args);
        check_array_elements(self.values.len())
    }

    fn result(&self, call: &Call) -> Result<Value> {
        if self.values.is_empty() { Ok(Value::Null) } else { (self.finish)(call, &self.values) }
    }
}

/// Rows and arrays get a line each.
fn json_list(call: &Call, values: &[Value]) -> Result<Value> {
    let ty = &call.types[0];
    let separator = if ty.is_array || ty.is_record() { ", \n " } else { ", " };
    array_of(call, values.iter().map(|value| (value, ty)), separator)
}

fn stack(arrays: &[Value]) -> Result<Value> {
    if arrays.iter().any(Value::is_null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "cannot accumulate null arrays");
    } else if arrays[0].elements()?.values().is_empty() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "cannot accumulate empty arrays");
    }
    Array::nest(arrays.to_vec())
}

/// It takes nulls itself, because a null delimiter does not drop the row.
#[derive(Default)]
struct Joined(Option<Vec<u8>>);

fn bytes_of(value: &Value) -> &[u8] {
    if let Value::Bytes(bytes) = value { bytes } else { value.as_str().unwrap_or("").as_bytes() }
}

impl Accumulator for Joined {
    fn keeps_input(&self) -> bool {
        true
    }

    fn add(&mut self, _: &Call, args: &[Value]) -> Result<()> {
        if args[0].is_null() {
            return Ok(());
        }
        let delimiter = if self.0.is_some() { bytes_of(&args[1]) } else { &[] };
        let joined = self.0.get_or_insert_default();
        joined.extend_from_slice(delimiter);
        joined.extend_from_slice(bytes_of(&args[0]));
        check_value_bytes(joined.len())
    }

    fn result(&self, call: &Call) -> Result<Value> {
        match &self.0 {
            Some(joined) if call.result.base == Base::Text => bytea::to_str(joined).map(Value::from),
            joined => Ok(joined.clone().into()),
        }
    }
}

//! The labels of an enum. Only the type of an argument matters, so it may be null.

use super::registry::Registry;
use crate::{Call, Label, Result, Value};

pub(super) fn declare(r: &mut Registry) {
    r.dynamic("enum_first", "enum -> enum", |c, _| end(c, <[Label]>::first)).accepts_nulls().stable();
    r.dynamic("enum_last", "enum -> enum", |c, _| end(c, <[Label]>::last)).accepts_nulls().stable();
    r.dynamic("enum_range", "enum -> T[] | enum enum -> T[]", |c, a| {
        let is_within = |value: &Value| match a {
            [low, high] => (low.is_null() || low <= value) && value <= high,
            _ => true,
        };
        Ok(Value::array(labels(c).iter().map(Label::value).filter(is_within).collect()))
    })
    .accepts_nulls()
    .stable();
}

fn labels(call: &Call) -> &'static [Label] {
    call.result.enumeration().map_or(&[], |definition| &definition.labels)
}

fn end(call: &Call, pick: fn(&[Label]) -> Option<&Label>) -> Result<Value> {
    let label = pick(labels(call)).map(Label::value);
    label.ok_or_else(|| error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "enum {} contains no values", call.result))
}

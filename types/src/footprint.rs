//! About how much memory a value holds, for the limit on what queries keep.

use crate::{Json, Value};

/// An allocation's reference counts, and what the allocator rounds up.
const ALLOCATION_BYTES: usize = 24;

impl Value {
    /// A payload counts in full, even if clones share it.
    #[inline]
    pub fn footprint(&self) -> usize {
        let payload = match self {
            Value::Text(text) | Value::Bpchar(text) | Value::Enum(_, text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Jsonb(json) => json.footprint(),
            Value::Range(spans) => {
                spans.iter().flat_map(|span| [&span.lower, &span.upper]).map(|edge| edge.value().footprint()).sum()
            }
            Value::Array(array) => size_of_val(&**array) + array.values().iter().map(Value::footprint).sum::<usize>(),
            Value::Record(fields) => fields.iter().map(|(ty, value)| size_of_val(ty) + value.footprint()).sum(),
            Value::Numeric(number) if let bytes @ 1.. = number.heap_bytes() => bytes,
            _ => return size_of::<Value>(),
        };
        size_of::<Value>() + ALLOCATION_BYTES + payload
    }
}

impl Json {
    fn footprint(&self) -> usize {
        let payload = match self {
            Json::Null | Json::Bool(_) => 0,
            Json::String(text) => text.len(),
            Json::Number(number) => number.heap_bytes(),
            Json::Array(items) => items.iter().map(Json::footprint).sum(),
            Json::Object(fields) => {
                fields.iter().map(|(name, value)| size_of_val(name) + name.len() + value.footprint()).sum()
            }
        };
        size_of::<Json>() + payload
    }
}

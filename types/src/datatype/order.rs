//! Comparing, hashing and indexing values, as their type and its collation say.
//!
//! The three must agree: equal values have equal hashes and equal keys, and keys sort as the values do. Null equals
//! itself and sorts last. Whatever is held as a [`Value::Int`] sorts as that integer, so integers need no lookup.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use crate::like::lower_case;
use crate::stored::key;
use crate::{Base, Type, Value};

/// What PostgreSQL calls a type's default operator classes. No function here is given a null.
pub(crate) struct Order {
    pub compare: fn(&Value, &Value, Type) -> Ordering,
    pub hash: fn(&Value, Type, &mut dyn Hasher),
    pub encode_key: fn(&Value, Type, &mut Vec<u8>),
}

/// The order that [`Value`] has by itself.
pub(crate) const NATURAL: Order = Order {
    compare: |left, right, _| left.cmp(right),
    hash: |value, _, mut state| value.hash(&mut state),
    encode_key: |value, _, out| key::natural(value, out),
};

pub(super) const COLLATED: Order = Order {
    compare: |left, right, ty| match (unpadded(left), unpadded(right)) {
        (Some(left), Some(right)) => ty.collation.compare(left, right),
        _ => left.cmp(right),
    },
    hash: |value, ty, mut state| match unpadded(value) {
        Some(text) => ty.collation.hash_key(text).hash(&mut state),
        None => value.hash(&mut state),
    },
    encode_key: |value, ty, out| match unpadded(value) {
        Some(text) => key::string(&ty.collation.sort_key(text), out),
        None => key::natural(value, out),
    },
};

/// As the text in lower case.
pub(super) const CASELESS: Order = Order {
    compare: |left, right, ty| (COLLATED.compare)(&lowered(left), &lowered(right), ty),
    hash: |value, ty, state| (COLLATED.hash)(&lowered(value), ty, state),
    encode_key: |value, ty, out| (COLLATED.encode_key)(&lowered(value), ty, out),
};

fn lowered(value: &Value) -> Value {
    match value.as_str() {
        Some(text) if text.chars().any(|letter| lower_case(letter) != letter) => {
            text.chars().map(lower_case).collect::<String>().into()
        }
        _ => value.clone(),
    }
}

/// By the elements, and then by the shape.
pub(super) const ARRAY: Order = Order {
    compare: |left, right, ty| match (left.as_array(), right.as_array(), ty.element()) {
        (Some(left), Some(right), Some(element)) => {
            let (own, others) = (left.values(), right.values());
            compare_rows(std::iter::repeat(element), own, others)
                .then(own.len().cmp(&others.len()))
                .then_with(|| left.shape_key().cmp(right.shape_key()))
        }
        _ => left.cmp(right),
    },
    hash: |value, ty, mut state| match (value.as_array(), ty.element()) {
        (Some(array), Some(element)) => array.values().iter().for_each(|item| element.hash_erased(item, state)),
        _ => value.hash(&mut state),
    },
    encode_key: |value, ty, out| match (value.as_array(), ty.element()) {
        (Some(array), Some(element)) => key::array(array, element, out),
        _ => key::natural(value, out),
    },
};

/// By the fields, each of which carries its type.
pub(super) const RECORD: Order = Order {
    compare: |left, right, ty| match (left, right) {
        (Value::Record(left), Value::Record(right)) => {
            let mut orders =
                ty.typed_fields(left).zip(right.iter()).map(|((ty, own), (_, other))| ty.compare(own, other));
            orders.find(|order| order.is_ne()).unwrap_or(left.len().cmp(&right.len()))
        }
        _ => left.cmp(right),
    },
    hash: |value, ty, mut state| match value {
        Value::Record(fields) => ty.typed_fields(fields).for_each(|(ty, field)| ty.hash_erased(field, state)),
        _ => value.hash(&mut state),
    },
    encode_key: |value, ty, out| match value {
        Value::Record(fields) => key::sequence(ty.typed_fields(fields).map(|(ty, field)| (field, ty)), out),
        _ => key::natural(value, out),
    },
};

/// The part of a string that comparisons see.
#[inline]
fn unpadded(value: &Value) -> Option<&str> {
    match value {
        Value::Text(text) => Some(text),
        Value::Bpchar(text) => Some(text.trim_end_matches(' ')),
        _ => None,
    }
}

impl Type {
    /// SQL cannot sort a type without an order, but the planner may still need to tell its values apart.
    #[inline]
    pub(crate) fn order(self) -> &'static Order {
        self.operations().order.unwrap_or(&NATURAL)
    }

    /// Whether values that are equal in SQL are also equal as a [`Value`].
    pub fn has_natural_equality(self) -> bool {
        self.base != Base::Citext
            && self.collation.is_deterministic()
            && self.fields().is_none_or(|fields| fields.iter().all(|(_, ty)| ty.has_natural_equality()))
    }

    /// Whether values can be sorted, grouped and indexed.
    pub fn is_comparable(self) -> bool {
        Type::of(self.base).operations().order.is_some()
            && self.fields().is_none_or(|fields| fields.iter().all(|(_, ty)| ty.is_comparable()))
    }

    #[inline]
    pub fn compare(self, left: &Value, right: &Value) -> Ordering {
        match (left, right) {
            (Value::Int(left), Value::Int(right)) => left.cmp(right),
            (Value::Text(left), Value::Text(right)) if matches!(self.base, Base::Text | Base::Varchar) => {
                self.collation.compare(left, right)
            }
            (Value::Null, _) | (_, Value::Null) => left.is_null().cmp(&right.is_null()),
            _ => (self.order().compare)(left, right, self),
        }
    }

    #[inline]
    pub fn equals(self, left: &Value, right: &Value) -> bool {
        self.compare(left, right).is_eq()
    }

    #[inline]
    pub fn hash_value(self, value: &Value, state: &mut impl Hasher) {
        match value {
            Value::Int(int) => state.write_i64(*int),
            _ => self.hash_erased(value, state),
        }
    }

    fn hash_erased(self, value: &Value, state: &mut dyn Hasher) {
        match value {
            Value::Null => state.write_u8(u8::MAX),
            Value::Int(int) => state.write_i64(*int),
            _ => (self.order().hash)(value, self, state),
        }
    }
}

/// Compares the leading values of two rows, as many as there are types.
#[inline]
pub fn compare_rows(types: impl IntoIterator<Item = Type>, left: &[Value], right: &[Value]) -> Ordering {
    let mut orders = types.into_iter().zip(left.iter().zip(right)).map(|(ty, (left, right))| ty.compare(left, right));
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

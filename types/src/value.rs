//! One SQL value, and the order that each kind of value has by itself.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::datetime::utc_time;
use crate::{Array, Error, Inet, Interval, Json, Numeric, Result, Span, Type, float};

/// A value of any type; cloning never copies a payload.
///
/// `Eq`, `Ord` and `Hash` follow PostgreSQL's B-tree rules for two values of one type: NaN equals itself and is
/// greatest, `-0 = 0`, `1.0 = 1.00` and `'1 day' = '24 hours'`. Null equals itself and sorts last.
/// They know no collation, so a query compares and hashes through [`Type::compare`] and [`Type::hash_value`].
#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    /// The integers, `oid`, the `reg*` types, `xid`, `tid` and `pg_lsn`.
    Int(i64),
    /// Both floats; a `real` is already rounded.
    Float(f64),
    Numeric(Numeric),
    /// The strings but `char(n)`, and whatever else is held as its text, such as `json`, `bit`, `point` and `void`.
    Text(Arc<str>),
    /// Padded with spaces, which comparisons ignore.
    Bpchar(Arc<str>),
    Bytes(Arc<[u8]>),
    /// Days from 2000-01-01; the extremes are the infinities.
    Date(i32),
    /// Microseconds from midnight.
    Time(i64),
    /// Microseconds from 2000-01-01, with or without a time zone; the extremes are the infinities.
    Timestamp(i64),
    Interval(Interval),
    Uuid([u8; 16]),
    Jsonb(Arc<Json>),
    /// Arrays and the two vectors.
    Array(Arc<Array>),
    Record(Arc<[(Type, Value)]>),
    /// A label's rank and text.
    Enum(f32, Arc<str>),
    /// Microseconds from midnight, and the zone's seconds west of Greenwich.
    Timetz(i64, i32),
    Inet(Inet),
    /// A range, or a multirange: spans in order that neither overlap nor touch.
    Range(Arc<[Span]>),
    /// The reference that a stored row holds in place of a large value. No expression ever sees one.
    OutOfLine(Arc<[u8]>),
}

const _: () = assert!(size_of::<Value>() <= 32);

/// Accessors for code that was promised a type by the planner.
macro_rules! typed_accessors {
    ($($method:ident -> $payload:ty { $pattern:pat => $result:expr })*) => {$(
        #[inline]
        pub(crate) fn $method(&self) -> Result<$payload> {
            match self {
                $pattern => Ok($result),
                _ => Err(self.mismatch(stringify!($method))),
            }
        }
    )*};
}

impl Value {
    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    pub fn text(text: impl Into<Arc<str>>) -> Value {
        Value::Text(text.into())
    }

    /// A one-dimensional array with the usual lower bound of 1.
    pub fn array(values: Vec<Value>) -> Value {
        Array::list(values, 1).into()
    }

    #[inline]
    pub fn as_str(&self) -> Option<&str> {
        if let Value::Text(text) | Value::Bpchar(text) = self { Some(text) } else { None }
    }

    #[inline]
    pub fn as_int(&self) -> Option<i64> {
        if let Value::Int(int) = self { Some(*int) } else { None }
    }

    #[inline]
    pub fn as_bool(&self) -> Option<bool> {
        if let Value::Bool(bool) = self { Some(*bool) } else { None }
    }

    pub fn as_array(&self) -> Option<&Array> {
        if let Value::Array(array) = self { Some(array) } else { None }
    }

    /// A `regclass` or one of its kin is sent as a name in text and as an oid in binary, and finding the name takes the
    /// catalog. So in a statement's result it is a record of both, as is an array of them.
    #[inline]
    pub(crate) fn as_named_oid(&self, ty: Type) -> Option<&[(Type, Value); 2]> {
        let Value::Record(fields) = self else { return None };
        fields.first_chunk().filter(|_| Type::of(ty.base).is_reg())
    }

    typed_accessors! {
        bool -> bool { Value::Bool(v) => *v }
        int -> i64 { Value::Int(v) => *v }
        float -> f64 { Value::Float(v) => *v }
        numeric -> &Numeric { Value::Numeric(v) => v }
        str -> &str { Value::Text(v) | Value::Bpchar(v) => v }
        bytes -> &[u8] { Value::Bytes(v) => v }
        date -> i32 { Value::Date(v) => *v }
        micros -> i64 { Value::Time(v) | Value::Timetz(v, _) | Value::Timestamp(v) => *v }
        inet -> Inet { Value::Inet(v) => *v }
        interval -> Interval { Value::Interval(v) => *v }
        jsonb -> &Json { Value::Jsonb(v) => v }
        elements -> &Array { Value::Array(v) => v }
        spans -> &[Span] { Value::Range(v) => v }
    }

    #[cold]
    pub(crate) fn mismatch(&self, expected: impl std::fmt::Display) -> Error {
        Error::internal(format_args!("expected {expected}, found {self:?}"))
    }

    /// Orders values of different kinds, so that the order is total and null is last.
    fn rank(&self) -> u8 {
        match self {
            Value::Bool(_) => 0,
            Value::Int(_) => 1,
            Value::Float(_) => 2,
            Value::Numeric(_) => 3,
            Value::Text(_) => 4,
            Value::Bpchar(_) => 5,
            Value::Bytes(_) => 6,
            Value::Date(_) => 7,
            Value::Time(_) => 8,
            Value::Timestamp(_) => 9,
            Value::Interval(_) => 10,
            Value::Uuid(_) => 11,
            Value::Jsonb(_) => 12,
            Value::Array(_) => 13,
            Value::Record(_) => 14,
            Value::Enum(..) => 15,
            Value::Timetz(..) => 16,
            Value::Inet(_) => 17,
            Value::OutOfLine(_) => 18,
            Value::Range(_) => 19,
            Value::Null => 20,
        }
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Value) -> Ordering {
        use Value::*;
        match (self, other) {
            (Int(a), Int(b)) | (Time(a), Time(b)) | (Timestamp(a), Timestamp(b)) => a.cmp(b),
            (Text(a), Text(b)) => a.cmp(b),
            (Bool(a), Bool(b)) => a.cmp(b),
            (Float(a), Float(b)) => float::ordered_bits(*a).cmp(&float::ordered_bits(*b)),
            (Numeric(a), Numeric(b)) => a.cmp(b),
            (Bpchar(a), Bpchar(b)) => a.trim_end_matches(' ').cmp(b.trim_end_matches(' ')),
            (Bytes(a), Bytes(b)) | (OutOfLine(a), OutOfLine(b)) => a.cmp(b),
            (Date(a), Date(b)) => a.cmp(b),
            (Interval(a), Interval(b)) => a.span().cmp(&b.span()),
            (Uuid(a), Uuid(b)) => a.cmp(b),
            (Jsonb(a), Jsonb(b)) => a.cmp_documents(b),
            (Array(a), Array(b)) => a.cmp(b),
            (Record(a), Record(b)) => a.iter().map(|field| &field.1).cmp(b.iter().map(|field| &field.1)),
            (Enum(a, a_text), Enum(b, b_text)) => {
                float::ordered_bits((*a).into()).cmp(&float::ordered_bits((*b).into())).then_with(|| a_text.cmp(b_text))
            }
            (Timetz(a, a_west), Timetz(b, b_west)) => {
                (utc_time(*a, *a_west), a_west).cmp(&(utc_time(*b, *b_west), b_west))
            }
            (Inet(a), Inet(b)) => a.cmp(b),
            (Range(a), Range(b)) => a.cmp(b),
            _ => self.rank().cmp(&other.rank()),
        }
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Value) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Value) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Value::Null => state.write_u8(0xff),
            Value::Bool(v) => v.hash(state),
            Value::Int(v) | Value::Time(v) | Value::Timestamp(v) => v.hash(state),
            Value::Float(v) => float::ordered_bits(*v).hash(state),
            Value::Numeric(v) => v.hash(state),
            Value::Text(v) | Value::Enum(_, v) => v.hash(state),
            Value::Timetz(micros, west) => (micros, west).hash(state),
            Value::Inet(v) => v.hash(state),
            Value::Range(v) => v.hash(state),
            Value::Bpchar(v) => v.trim_end_matches(' ').hash(state),
            Value::Bytes(v) | Value::OutOfLine(v) => v.hash(state),
            Value::Date(v) => v.hash(state),
            Value::Interval(v) => v.span().hash(state),
            Value::Uuid(v) => v.hash(state),
            Value::Jsonb(v) => v.hash(state),
            Value::Array(v) => v.values().hash(state),
            Value::Record(v) => v.iter().for_each(|field| field.1.hash(state)),
        }
    }
}

macro_rules! conversions {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Value {
            #[inline]
            fn from(source: $source) -> Value {
                Value::$variant(source.into())
            }
        }
    )*};
}

conversions!(bool => Bool, i64 => Int, i32 => Int, u32 => Int, f64 => Float, &str => Text, String => Text);
conversions!(Numeric => Numeric, Interval => Interval, Vec<u8> => Bytes, Json => Jsonb, Array => Array);
conversions!(Inet => Inet);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(source: Option<T>) -> Value {
        source.map_or(Value::Null, Into::into)
    }
}

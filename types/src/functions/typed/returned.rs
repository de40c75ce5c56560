//! The Rust types that a function can return, and how each becomes a value or joins a column.

use std::sync::Arc;

use uuid::Uuid;

use super::column::{Buffer, EncodedBuffer, TextBuffer};
use super::{Cidr, Date, Time, Timestamp, Timestamptz, Timetz};
use crate::{Inet, Interval, Numeric, Result, Type, Value};

/// Whether a result was appended to its column, or is null.
pub(in crate::functions) enum Pushed {
    Value,
    Null,
}

pub(in crate::functions) trait Returned {
    const TYPE: Type;
    type Buffer: Buffer;

    fn into_value(self) -> Result<Value>;
    fn push_to(self, buffer: &mut Self::Buffer) -> Result<Pushed>;
}

macro_rules! results {
    ($($rust:ty, $sql:ident, $buffer:ty, |$result:ident| $value:expr, |$out:ident| $push:expr;)*) => {$(
        impl Returned for $rust {
            const TYPE: Type = Type::$sql;
            type Buffer = $buffer;

            #[inline]
            fn into_value(self) -> Result<Value> {
                let $result = self;
                Ok($value)
            }

            #[inline]
            fn push_to(self, $out: &mut $buffer) -> Result<Pushed> {
                let $result = self;
                $push;
                Ok(Pushed::Value)
            }
        }
    )*};
}

results! {
    bool, BOOL, Vec<bool>, |r| Value::Bool(r), |out| out.push(r);
    i16, INT2, Vec<i64>, |r| Value::Int(r.into()), |out| out.push(r.into());
    i32, INT4, Vec<i64>, |r| Value::Int(r.into()), |out| out.push(r.into());
    i64, INT8, Vec<i64>, |r| Value::Int(r), |out| out.push(r);
    f32, FLOAT4, Vec<f64>, |r| Value::Float(r.into()), |out| out.push(r.into());
    f64, FLOAT8, Vec<f64>, |r| Value::Float(r), |out| out.push(r);
    Date, DATE, Vec<i64>, |r| Value::Date(r.0), |out| out.push(r.0.into());
    Time, TIME, Vec<i64>, |r| Value::Time(r.0), |out| out.push(r.0);
    Timestamp, TIMESTAMP, Vec<i64>, |r| Value::Timestamp(r.0), |out| out.push(r.0);
    Timestamptz, TIMESTAMPTZ, Vec<i64>, |r| Value::Timestamp(r.0), |out| out.push(r.0);
    &str, TEXT, TextBuffer, |r| Value::text(r), |out| out.push(r);
    String, TEXT, TextBuffer, |r| Value::text(r), |out| out.push(&r);
    Arc<str>, TEXT, TextBuffer, |r| Value::Text(r), |out| out.push(&r);
    &[u8], BYTEA, EncodedBuffer, |r| Value::Bytes(r.into()), |out| out.push_bytes(r);
    Vec<u8>, BYTEA, EncodedBuffer, |r| Value::Bytes(r.into()), |out| out.push_bytes(&r);
    Numeric, NUMERIC, EncodedBuffer, |r| Value::Numeric(r), |out| out.push(&Value::Numeric(r));
    Interval, INTERVAL, EncodedBuffer, |r| Value::Interval(r), |out| out.push(&Value::Interval(r));
    Timetz, TIMETZ, EncodedBuffer, |r| Value::Timetz(r.0, r.1), |out| out.push(&Value::Timetz(r.0, r.1));
    Uuid, UUID, EncodedBuffer, |r| Value::Uuid(r.into_bytes()), |out| out.push(&Value::Uuid(r.into_bytes()));
    Inet, INET, EncodedBuffer, |r| Value::Inet(r), |out| out.push(&Value::Inet(r));
    Cidr, CIDR, EncodedBuffer, |r| Value::Inet(r.0), |out| out.push(&Value::Inet(r.0));
}

impl<T: Returned> Returned for Option<T> {
    const TYPE: Type = T::TYPE;
    type Buffer = T::Buffer;

    #[inline]
    fn into_value(self) -> Result<Value> {
        self.map_or(Ok(Value::Null), T::into_value)
    }

    #[inline]
    fn push_to(self, buffer: &mut T::Buffer) -> Result<Pushed> {
        self.map_or(Ok(Pushed::Null), |result| result.push_to(buffer))
    }
}

impl<T: Returned> Returned for Result<T> {
    const TYPE: Type = T::TYPE;
    type Buffer = T::Buffer;

    #[inline]
    fn into_value(self) -> Result<Value> {
        self?.into_value()
    }

    #[inline]
    fn push_to(self, buffer: &mut T::Buffer) -> Result<Pushed> {
        self?.push_to(buffer)
    }
}

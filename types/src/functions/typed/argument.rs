//! The Rust types that a function can take, and how each is read from a value or from a column.

use super::column::ArgumentColumn;
use super::{Bpchar, Cidr, Date, Halfvec, Name, Time, Timestamp, Timestamptz, Timetz, Vector};
use crate::{Env, Error, Inet, Interval, Numeric, Result, TimeZone, Type, Value, stored};

#[derive(Clone, Copy, PartialEq)]
pub(in crate::functions) enum ParameterKind {
    Required(Type),
    Optional(Type),
    Environment,
}

pub(in crate::functions) trait Argument {
    const KIND: ParameterKind;
    /// The type itself, borrowing for `'a`. That of a constant is made once for a batch, and cloned for each row.
    type Item<'a>: Clone;

    fn from_value(value: &Value) -> Result<Self::Item<'_>>;
    fn from_column<'a>(column: &ArgumentColumn<'a>, row: usize) -> Result<Self::Item<'a>>;

    /// For a parameter that the call has no argument for.
    fn absent(_: &Env) -> Result<Self::Item<'_>> {
        Err(Error::internal("a function was called with too few arguments"))
    }
}

macro_rules! arguments {
    ($($rust:ty as $item:ty, $sql:ident,
       |$value:ident| $of_value:expr, |$column:ident, $row:ident| $of_column:expr;)*) => {$(
        impl Argument for $rust {
            const KIND: ParameterKind = ParameterKind::Required(Type::$sql);
            type Item<'a> = $item;

            #[inline]
            fn from_value($value: &Value) -> Result<Self::Item<'_>> {
                $of_value
            }

            #[inline]
            fn from_column<'a>($column: &ArgumentColumn<'a>, $row: usize) -> Result<Self::Item<'a>> {
                $of_column
            }
        }
    )*};
}

// A value is always within the range of its type, so the narrowing casts lose nothing.
arguments! {
    bool as bool, BOOL, |v| v.bool(), |c, row| c.bool(row);
    i16 as i16, INT2, |v| Ok(v.int()? as i16), |c, row| Ok(c.int(row)? as i16);
    i32 as i32, INT4, |v| Ok(v.int()? as i32), |c, row| Ok(c.int(row)? as i32);
    i64 as i64, INT8, |v| v.int(), |c, row| c.int(row);
    f32 as f32, FLOAT4, |v| Ok(v.float()? as f32), |c, row| Ok(c.float(row)? as f32);
    f64 as f64, FLOAT8, |v| v.float(), |c, row| c.float(row);
    Numeric as Numeric, NUMERIC, |v| v.numeric().cloned(), |c, row| c.numeric(row);
    &str as &'a str, TEXT, |v| v.str(), |c, row| c.text(row);
    Bpchar<'_> as Bpchar<'a>, BPCHAR, |v| v.str().map(Bpchar), |c, row| c.text(row).map(Bpchar);
    Name<'_> as Name<'a>, NAME, |v| v.str().map(Name), |c, row| c.text(row).map(Name);
    &[u8] as &'a [u8], BYTEA, |v| v.bytes(), |c, row| stored::decode_bytes(c.encoded(row)?);
    Vector<'_> as Vector<'a>, VECTOR, |v| v.bytes().map(Vector), |c, row| stored::decode_bytes(c.encoded(row)?).map(Vector);
    Halfvec<'_> as Halfvec<'a>, HALFVEC, |v| v.bytes().map(Halfvec), |c, row| stored::decode_bytes(c.encoded(row)?).map(Halfvec);
    Date as Date, DATE, |v| v.date().map(Date), |c, row| Ok(Date(c.int(row)? as i32));
    Time as Time, TIME, |v| v.micros().map(Time), |c, row| c.int(row).map(Time);
    Timestamp as Timestamp, TIMESTAMP, |v| v.micros().map(Timestamp), |c, row| c.int(row).map(Timestamp);
    Timestamptz as Timestamptz, TIMESTAMPTZ, |v| v.micros().map(Timestamptz), |c, row| c.int(row).map(Timestamptz);
    Timetz as Timetz, TIMETZ, |v| timetz(v), |c, row| timetz(&c.decoded(row)?);
    Interval as Interval, INTERVAL, |v| v.interval(), |c, row| c.decoded(row)?.interval();
    Inet as Inet, INET, |v| v.inet(), |c, row| c.decoded(row)?.inet();
    Cidr as Cidr, CIDR, |v| v.inet().map(Cidr), |c, row| c.decoded(row)?.inet().map(Cidr);
    TimeZone as TimeZone, TEXT, |v| TimeZone::lookup(v.str()?), |c, row| TimeZone::lookup(c.text(row)?);
}

fn timetz(value: &Value) -> Result<Timetz> {
    if let Value::Timetz(micros, west) = value { Ok(Timetz(*micros, *west)) } else { Err(value.mismatch("timetz")) }
}

impl<T: Argument> Argument for Option<T> {
    const KIND: ParameterKind = match T::KIND {
        ParameterKind::Required(ty) => ParameterKind::Optional(ty),
        other => other,
    };
    type Item<'a> = Option<T::Item<'a>>;

    #[inline]
    fn from_value(value: &Value) -> Result<Self::Item<'_>> {
        T::from_value(value).map(Some)
    }

    #[inline]
    fn from_column<'a>(column: &ArgumentColumn<'a>, row: usize) -> Result<Self::Item<'a>> {
        T::from_column(column, row).map(Some)
    }

    fn absent(_: &Env) -> Result<Self::Item<'_>> {
        Ok(None)
    }
}

impl Argument for &Env {
    const KIND: ParameterKind = ParameterKind::Environment;
    type Item<'a> = &'a Env;

    fn from_value(_: &Value) -> Result<Self::Item<'_>> {
        Err(too_many())
    }

    fn from_column<'a>(_: &ArgumentColumn<'a>, _: usize) -> Result<Self::Item<'a>> {
        Err(too_many())
    }

    fn absent(env: &Env) -> Result<Self::Item<'_>> {
        Ok(env)
    }
}

fn too_many() -> Error {
    Error::internal("a function was called with too many arguments")
}

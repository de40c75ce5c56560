//! How the values of a column lie in an Arrow array.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Field, Float64Type, Int64Type, Schema, SchemaRef};
use minuet_types::{Base, Numeric, Result, Type, Value, stored};
use serde::{Deserialize, Serialize};

/// Just below the largest `i64` and the largest 38-digit number, with room for the rounding of a bound.
pub const INT_BOUND: f64 = 9.2e18;
pub const WIDE_BOUND: f64 = 9e37;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    Bool,
    /// Integers, dates and times; and numerics of one scale, as their digits without the point.
    Int,
    /// Like `Int`, in 128 bits.
    Wide,
    Float,
    Text,
    /// Anything else, in its stored encoding.
    Encoded,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnFormat {
    pub ty: Type,
    pub layout: Layout,
    /// For a numeric in `Int` or `Wide`.
    pub scale: u32,
    /// No integer in the array is further from zero. Arithmetic that stays within its layout needs no checks.
    pub bound: f64,
}

/// Gives an array's value in a row.
pub type Reader<'a> = Box<dyn Fn(usize) -> Result<Value> + 'a>;

impl Layout {
    pub fn data_type(self) -> DataType {
        match self {
            Layout::Bool => DataType::Boolean,
            Layout::Int => DataType::Int64,
            Layout::Wide => DataType::Decimal128(38, 0),
            Layout::Float => DataType::Float64,
            Layout::Text => DataType::Utf8View,
            Layout::Encoded => DataType::Binary,
        }
    }
}

impl ColumnFormat {
    /// The format that holds any value of the type.
    pub fn of(ty: Type) -> ColumnFormat {
        use Base::*;
        let (layout, bound) = match ty.scalar() {
            Some(Bool) => (Layout::Bool, 0.0),
            Some(Int2) => (Layout::Int, 2f64.powi(15)),
            Some(Int4 | Date) => (Layout::Int, 2f64.powi(31)),
            Some(Int8 | Time | Timestamp | Timestamptz | Oid) => (Layout::Int, 2f64.powi(63)),
            Some(Float4 | Float8) => (Layout::Float, 0.0),
            Some(Text | Varchar | Bpchar | Name) => (Layout::Text, 0.0),
            _ if ty.is_reg() => (Layout::Int, 2f64.powi(32)),
            _ => (Layout::Encoded, 0.0),
        };
        ColumnFormat { ty, layout, scale: 0, bound }
    }

    /// For numerics whose digits stay within `bound`, if any layout holds those.
    pub fn decimal(scale: u32, bound: f64) -> Option<ColumnFormat> {
        let layout = if bound < INT_BOUND { Layout::Int } else { Layout::Wide };
        (bound < WIDE_BOUND && scale <= 38).then_some(ColumnFormat { ty: Type::NUMERIC, layout, scale, bound })
    }

    pub fn is_numeric(&self) -> bool {
        self.ty.scalar() == Some(Base::Numeric)
    }

    pub fn is_integral(&self) -> bool {
        matches!(self.layout, Layout::Int | Layout::Wide)
    }

    /// A format that shows each value of either just as it is.
    pub fn merge(self, other: ColumnFormat) -> ColumnFormat {
        match (self, other) {
            (format, nulls) | (nulls, format) if nulls.is_all_null() => format,
            _ if self.is_integral() && other.is_integral() && self.scale == other.scale => ColumnFormat {
                bound: self.bound.max(other.bound),
                ..if other.layout == Layout::Wide { other } else { self }
            },
            _ => ColumnFormat::of(self.ty),
        }
    }

    /// With a bound that is a power of two, so that a column whose values grow seldom needs a new format.
    pub fn with_room(self) -> ColumnFormat {
        let bound = self.bound.log2().ceil().exp2();
        if self.bound >= 1.0 && (self.bound..INT_BOUND).contains(&bound) {
            ColumnFormat { bound, ..self }
        } else {
            self
        }
    }

    /// For an array that holds nothing but nulls, which a bound of minus zero marks.
    pub fn all_null(ty: Type) -> ColumnFormat {
        let format = ColumnFormat::of(ty);
        ColumnFormat { layout: if format.is_numeric() { Layout::Int } else { format.layout }, bound: -0.0, ..format }
    }

    pub fn is_all_null(&self) -> bool {
        self.bound.is_sign_negative()
    }

    /// Reads the array's values by row.
    pub fn reader<'a>(&self, array: &'a ArrayRef) -> Reader<'a> {
        fn nullable<'a>(array: &'a impl Array, read: impl Fn(usize) -> Result<Value> + 'a) -> Reader<'a> {
            Box::new(move |row| if array.is_null(row) { Ok(Value::Null) } else { read(row) })
        }
        let (base, scale) = (self.ty.base, self.scale);
        let integral = move |digits: i128| match base {
            Base::Numeric => Value::Numeric(Numeric::from_parts(digits, scale)),
            Base::Date => Value::Date(digits as i32),
            Base::Time => Value::Time(digits as i64),
            Base::Timestamp | Base::Timestamptz => Value::Timestamp(digits as i64),
            _ => Value::Int(digits as i64),
        };
        match self.layout {
            Layout::Bool => {
                let array = array.as_boolean();
                nullable(array, |row| Ok(array.value(row).into()))
            }
            Layout::Int => {
                let array = array.as_primitive::<Int64Type>();
                nullable(array, move |row| Ok(integral(array.value(row).into())))
            }
            Layout::Wide => {
                let array = array.as_primitive::<Decimal128Type>();
                nullable(array, move |row| Ok(integral(array.value(row))))
            }
            Layout::Float => {
                let array = array.as_primitive::<Float64Type>();
                nullable(array, |row| Ok(array.value(row).into()))
            }
            Layout::Text => {
                let (array, wrap) =
                    (array.as_string_view(), if base == Base::Bpchar { Value::Bpchar } else { Value::Text });
                nullable(array, move |row| Ok(wrap(array.value(row).into())))
            }
            Layout::Encoded => {
                let array = array.as_binary::<i32>();
                nullable(array, |row| stored::decode(&mut array.value(row)))
            }
        }
    }
}

/// Each column is named by its position.
pub fn schema_of<'f>(formats: impl IntoIterator<Item = &'f ColumnFormat>) -> SchemaRef {
    let field =
        |(index, format): (usize, &ColumnFormat)| Field::new(format!("c{index}"), format.layout.data_type(), true);
    Arc::new(Schema::new(formats.into_iter().enumerate().map(field).collect::<Vec<_>>()))
}

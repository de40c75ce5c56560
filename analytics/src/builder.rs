//! From stored values to an Arrow array.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, BooleanBuilder, Decimal128Array, Float64Builder, Int64Builder, StringViewBuilder,
    new_null_array,
};
use datafusion::arrow::datatypes::Int64Type;
use minuet_types::stored::{self, Raw};
use minuet_types::{Error, Result, Type, Value, bail};

use crate::error::batch_too_large;
use crate::format::{ColumnFormat, INT_BOUND, Layout};
use crate::zone_map::ZoneMap;

/// The most that one array of encoded values can hold.
pub const MAX_ENCODED_BYTES: usize = i32::MAX as usize;

pub fn check_encoded_bytes(bytes: usize) -> Result<()> {
    if bytes > MAX_ENCODED_BYTES { Err(batch_too_large()) } else { Ok(()) }
}

#[derive(Clone, Debug)]
pub struct Column {
    pub array: ArrayRef,
    pub format: ColumnFormat,
    /// Of the values, if they are integers and the column is cached.
    pub zone_map: ZoneMap,
}

pub struct ColumnBuilder {
    format: ColumnFormat,
    values: Values,
    largest: u64,
    scratch: Vec<u8>,
}

enum Values {
    Bool(BooleanBuilder),
    Int(Int64Builder),
    Float(Float64Builder),
    Text(StringViewBuilder),
    Encoded(BinaryBuilder),
}

impl ColumnBuilder {
    /// Finds the tightest format: numerics are kept as integers for as long as they have one scale and fit.
    pub fn tight(ty: Type, rows: usize) -> ColumnBuilder {
        ColumnBuilder::new(ColumnFormat::all_null(ty), rows)
    }

    /// Keeps to [`ColumnFormat::of`] the type.
    pub fn general(ty: Type, rows: usize) -> ColumnBuilder {
        ColumnBuilder::new(ColumnFormat::of(ty), rows)
    }

    fn new(format: ColumnFormat, rows: usize) -> ColumnBuilder {
        let values = match format.layout {
            Layout::Bool => Values::Bool(BooleanBuilder::with_capacity(rows)),
            Layout::Int => Values::Int(Int64Builder::with_capacity(rows)),
            Layout::Float => Values::Float(Float64Builder::with_capacity(rows)),
            Layout::Text => Values::Text(StringViewBuilder::with_capacity(rows)),
            Layout::Wide | Layout::Encoded => Values::Encoded(BinaryBuilder::with_capacity(rows, 0)),
        };
        ColumnBuilder { format, values, largest: 0, scratch: Vec::new() }
    }

    pub fn push(&mut self, value: &Value) -> Result<()> {
        if let (Values::Text(values), Some(text)) = (&mut self.values, value.as_str()) {
            values.append_value(text);
            self.format.bound = self.format.bound.abs();
            return Ok(());
        }
        let mut bytes = std::mem::take(&mut self.scratch);
        bytes.clear();
        stored::encode(value, &mut bytes);
        let pushed = self.push_stored(&mut &bytes[..]);
        self.scratch = bytes;
        pushed
    }

    /// Takes one value from the front of `bytes`.
    #[inline]
    pub fn push_stored(&mut self, bytes: &mut &[u8]) -> Result<()> {
        let whole = *bytes;
        match (&mut self.values, stored::decode_raw(bytes)?) {
            (Values::Int(values), Raw::Int(int)) => {
                self.largest = self.largest.max(int.unsigned_abs());
                values.append_value(int);
            }
            (Values::Int(values), Raw::Decimal(digits, scale))
                if digits.unsigned_abs() < INT_BOUND as u128
                    && scale <= 18
                    && (scale == self.format.scale || self.format.is_all_null()) =>
            {
                (self.largest, self.format.scale) = (self.largest.max(digits.unsigned_abs() as u64), scale);
                values.append_value(digits as i64);
            }
            (Values::Text(values), Raw::Text(text)) => {
                values.append_value(str::from_utf8(text).map_err(Error::internal)?)
            }
            (Values::Float(values), Raw::Float(float)) => values.append_value(float),
            (Values::Bool(values), Raw::Bool(truth)) => values.append_value(truth),
            (values, Raw::Null) => {
                values.append_null();
                return Ok(());
            }
            _ => {
                *bytes = whole;
                stored::skip(bytes)?;
                self.push_encoded(&whole[..whole.len() - bytes.len()])?;
            }
        }
        self.format.bound = self.format.bound.abs();
        Ok(())
    }

    fn push_encoded(&mut self, encoded: &[u8]) -> Result<()> {
        if self.format.is_numeric() && self.format.layout == Layout::Int {
            let so_far = self.finish();
            *self = ColumnBuilder::general(self.format.ty, so_far.array.len());
            self.extend(&so_far)?;
        }
        let Values::Encoded(values) = &mut self.values else {
            bail!(DATA_CORRUPTED, "a stored value is not of type {}", self.format.ty)
        };
        check_encoded_bytes(values.values_slice().len() + encoded.len())?;
        values.append_value(encoded);
        Ok(())
    }

    fn extend(&mut self, column: &Column) -> Result<()> {
        let read = column.format.reader(&column.array);
        (0..column.array.len()).try_for_each(|row| self.push(&read(row)?))
    }

    pub fn finish(&mut self) -> Column {
        let array: ArrayRef = match &mut self.values {
            Values::Bool(values) => Arc::new(values.finish()),
            Values::Int(values) => Arc::new(values.finish()),
            Values::Float(values) => Arc::new(values.finish()),
            Values::Text(values) => Arc::new(values.finish()),
            Values::Encoded(values) => Arc::new(values.finish()),
        };
        Column {
            array,
            format: ColumnFormat { bound: (self.largest as f64).copysign(self.format.bound), ..self.format },
            zone_map: ZoneMap::ALL,
        }
    }
}

impl Values {
    fn append_null(&mut self) {
        match self {
            Values::Bool(values) => values.append_null(),
            Values::Int(values) => values.append_null(),
            Values::Float(values) => values.append_null(),
            Values::Text(values) => values.append_null(),
            Values::Encoded(values) => values.append_null(),
        }
    }
}

impl Column {
    /// The array in a format that [`ColumnFormat::merge`] made from its own.
    pub fn in_format(&self, format: ColumnFormat) -> Result<ArrayRef> {
        Ok(match format.layout {
            layout if layout == self.format.layout => self.array.clone(),
            layout if self.format.is_all_null() => new_null_array(&layout.data_type(), self.array.len()),
            Layout::Wide => {
                let wide: Decimal128Array = self.array.as_primitive::<Int64Type>().unary(i128::from);
                Arc::new(wide.with_data_type(Layout::Wide.data_type()))
            }
            _ => {
                let mut builder = ColumnBuilder::general(format.ty, self.array.len());
                builder.extend(self)?;
                builder.finish().array
            }
        })
    }
}

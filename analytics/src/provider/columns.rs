//! The Arrow types in which others get our columns.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewBuilder, Decimal128Builder, StringViewBuilder};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Date32Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};
use minuet_types::{Base, Env, Result, Type, UNIX_EPOCH_DAYS, Value, error, to_text};

use crate::error::OrSqlError;
use crate::format::{ColumnFormat, Layout};

pub const UNIX_EPOCH_MICROS: i64 = UNIX_EPOCH_DAYS * 86_400_000_000;

/// What Arrow has no exact type for is given as its text.
pub fn arrow_type(ty: Type) -> DataType {
    match (ty.scalar(), ty.precision_scale()) {
        (Some(Base::Bool), _) => DataType::Boolean,
        (Some(Base::Int2), _) => DataType::Int16,
        (Some(Base::Int4), _) => DataType::Int32,
        (Some(Base::Int8), _) => DataType::Int64,
        (Some(Base::Float4), _) => DataType::Float32,
        (Some(Base::Float8), _) => DataType::Float64,
        (Some(Base::Date), _) => DataType::Date32,
        (Some(Base::Time), _) => DataType::Time64(TimeUnit::Microsecond),
        (Some(Base::Timestamp), _) => DataType::Timestamp(TimeUnit::Microsecond, None),
        (Some(Base::Timestamptz), _) => DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
        (Some(Base::Bytea), _) => DataType::BinaryView,
        (Some(Base::Numeric), Some((digits, scale)))
            if digits <= DECIMAL128_MAX_PRECISION.into() && (0..=digits as i32).contains(&scale) =>
        {
            DataType::Decimal128(digits as u8, scale as i8)
        }
        _ => DataType::Utf8View,
    }
}

/// An array in the [`arrow_type`] of its column.
pub fn exported(array: &ArrayRef, format: ColumnFormat, column: &str) -> Result<ArrayRef> {
    let unfit =
        || error!(DATA_EXCEPTION, "column \"{column}\" has a NaN or an infinity, which Arrow's type cannot hold");
    let (read, to) = (format.reader(array), arrow_type(format.ty));
    let values = (0..array.len()).map(&read);
    Ok(match (&to, format.layout) {
        (DataType::Date32, _) => Arc::new(array.as_primitive::<Int64Type>().try_unary::<_, Date32Type, _>(|days| {
            i32::try_from(days - UNIX_EPOCH_DAYS).ok().filter(|_| days > i32::MIN.into()).ok_or_else(unfit)
        })?),
        (DataType::Timestamp(..), _) => {
            let since_1970 =
                |micros: i64| micros.checked_sub(UNIX_EPOCH_MICROS).filter(|_| micros > i64::MIN).ok_or_else(unfit);
            let micros = array.as_primitive::<Int64Type>().try_unary::<_, TimestampMicrosecondType, _>(since_1970)?;
            Arc::new(micros.with_data_type(to))
        }
        (DataType::Decimal128(_, scale), _) => {
            let mut digits = Decimal128Builder::with_capacity(array.len());
            for value in values {
                match value? {
                    Value::Numeric(number) => {
                        digits.append_value(number.round((*scale).into())?.to_parts().ok_or_else(unfit)?.0)
                    }
                    _ => digits.append_null(),
                }
            }
            Arc::new(digits.finish().with_data_type(to))
        }
        (DataType::BinaryView, _) => {
            let mut all = BinaryViewBuilder::with_capacity(array.len());
            for value in values {
                all.append_option(if let Value::Bytes(bytes) = value? { Some(bytes) } else { None });
            }
            Arc::new(all.finish())
        }
        (DataType::Utf8View, layout) if layout != Layout::Text => {
            let (mut texts, env) = (StringViewBuilder::with_capacity(array.len()), Env::default());
            for value in values {
                texts.append_option(
                    Some(value?).filter(|value| !value.is_null()).map(|value| to_text(&value, format.ty, &env)),
                );
            }
            Arc::new(texts.finish())
        }
        _ => cast(array, &to).sql()?,
    })
}

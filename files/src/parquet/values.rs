//! The common kinds of column as values, without the way through their text.

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use minuet_types::{Base, Numeric, Type, UNIX_EPOCH_DAYS, Value};

use super::leaf::{Form, Leaf, Ticks};

const MICROS_PER_DAY: i64 = 86_400_000_000;
/// Within so many days of 2000, a date needs no check and is no infinity.
const ORDINARY_DAYS: i64 = 700_000;

/// None if any value needs more care.
pub fn direct(leaf: &Leaf, array: &ArrayRef, ty: Type) -> Option<Vec<Value>> {
    let integers = || cast(array, &DataType::Int64).ok();
    match (leaf, array.data_type(), ty.scalar()?) {
        (Leaf::Boolean, DataType::Boolean, _) => Some(array.as_boolean().iter().map(Value::from).collect()),
        (Leaf::Number(_), stored, _) if stored.is_integer() && ty.is_integer() => {
            Some(integers()?.as_primitive::<Int64Type>().iter().map(Value::from).collect())
        }
        (Leaf::Number(_), DataType::Float32 | DataType::Float64, Base::Float4 | Base::Float8) => {
            Some(cast(array, &DataType::Float64).ok()?.as_primitive::<Float64Type>().iter().map(Value::from).collect())
        }
        (Leaf::Number(_), DataType::Decimal128(precision, scale @ 0..), Base::Numeric) => {
            let limit = 10_u128.checked_pow((*precision).into())?;
            let number = |digits: i128| {
                (digits.unsigned_abs() < limit).then(|| Numeric::from_parts(digits, *scale as u32).into())
            };
            all(array.as_primitive::<Decimal128Type>().iter(), number)
        }
        (Leaf::Text, DataType::Utf8, _) => {
            all(array.as_string::<i32>().iter(), |text| (!text.contains('\0')).then(|| text.into()))
        }
        (&Leaf::Moment { form, ticks: Ticks::Of(nanoseconds @ 1000..), is_julian: false }, stored, _)
            if stored.is_primitive() =>
        {
            let micros_per_tick = i64::try_from(nanoseconds / 1000).ok()?;
            let moment = |ticks: i64| {
                let micros = ticks.checked_mul(micros_per_tick)?.checked_add(UNIX_EPOCH_DAYS * MICROS_PER_DAY)?;
                let days = Some(micros.div_euclid(MICROS_PER_DAY)).filter(|days| days.abs() < ORDINARY_DAYS)?;
                Some(if matches!(form, Form::Date) { Value::Date(days as i32) } else { Value::Timestamp(micros) })
            };
            all(integers()?.as_primitive::<Int64Type>().iter(), moment)
        }
        _ => None,
    }
}

fn all<T>(items: impl Iterator<Item = Option<T>>, value: impl Fn(T) -> Option<Value>) -> Option<Vec<Value>> {
    items.map(|item| item.map_or(Some(Value::Null), &value)).collect()
}

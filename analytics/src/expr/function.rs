//! Kernels for the casts and functions that analytic queries lean on.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Date32Array, StringViewArray};
use datafusion::arrow::compute::{DatePart, date_part};
use datafusion::arrow::datatypes::{Float64Type, Int32Type, Int64Type};
use minuet_types::{Base, Type};

use super::{VectorExpr, text};
use crate::error::OrSqlError;
use crate::format::{ColumnFormat, INT_BOUND, Layout};

const DAYS_FROM_1970_TO_2000: i32 = 10_957;
/// Within this many days of 2000 every date is finite and has a positive year.
const ORDINARY_DAYS: f64 = 700_000.0;
const MICROS_PER_DAY: i64 = 86_400_000_000;
/// Up to here an integer is exact as a float, so one division rounds correctly.
const EXACT_IN_FLOAT: f64 = 9e15;

pub fn cast(value: &VectorExpr, to: Type) -> Option<VectorExpr> {
    let from = value.format;
    let is_number = from.layout == Layout::Int && (from.ty.is_integer() || from.is_numeric());
    match to.scalar().filter(|_| to.modifier < 0)? {
        Base::Numeric if is_number => {
            let layout = if from.bound < INT_BOUND { Layout::Int } else { Layout::Wide };
            let widened = value.rescaled(from.scale, layout);
            Some(VectorExpr { format: ColumnFormat { ty: to, ..widened.format }, constant: None, ..widened })
        }
        Base::Float8 if is_number && (from.scale == 0 || from.bound < EXACT_IN_FLOAT && from.scale <= 22) => {
            let divisor = 10i128.pow(from.scale) as f64;
            Some(value.map(ColumnFormat::of(to), move |array| {
                Ok(Arc::new(
                    array.as_primitive::<Int64Type>().unary::<_, Float64Type>(|digits| digits as f64 / divisor),
                ))
            }))
        }
        Base::Int8 if from.is_numeric() && from.is_integral() && from.scale == 0 && from.bound < INT_BOUND => {
            let narrowed = value.rescaled(0, Layout::Int);
            Some(VectorExpr { format: ColumnFormat { ty: to, ..narrowed.format }, constant: None, ..narrowed })
        }
        Base::Timestamp if is_ordinary_date(value) => Some(value.map(ColumnFormat::of(to), |array| {
            Ok(Arc::new(
                array.as_primitive::<Int64Type>().unary::<_, Int64Type>(|days| days.wrapping_mul(MICROS_PER_DAY)),
            ))
        })),
        Base::Text | Base::Varchar if from.ty.scalar() == Some(Base::Bpchar) => Some(without_padding(value, to)),
        _ => None,
    }
}

pub fn without_padding(value: &VectorExpr, ty: Type) -> VectorExpr {
    value.map(ColumnFormat::of(ty), |array| {
        Ok(Arc::new(
            array
                .as_string_view()
                .iter()
                .map(|text| text.map(|text| text.trim_end_matches(' ')))
                .collect::<StringViewArray>(),
        ))
    })
}

fn is_ordinary_date(value: &VectorExpr) -> bool {
    value.format.ty == Type::DATE && value.format.bound < ORDINARY_DAYS
}

/// The calls that gain from Arrow's layout or from a column's bounds, which a function's own column form cannot see.
pub fn call(name: &str, args: &[VectorExpr]) -> Option<VectorExpr> {
    match (name, args) {
        ("~~" | "!~~" | "~~*" | "!~~*", [value, pattern]) if value.format.layout == Layout::Text => {
            text::like(name, value, pattern)
        }
        ("extract", [field, date]) if is_ordinary_date(date) => {
            let part = match field.literal_text()? {
                "year" => DatePart::Year,
                "quarter" => DatePart::Quarter,
                "month" => DatePart::Month,
                "day" => DatePart::Day,
                _ => return None,
            };
            Some(date.map(ColumnFormat::decimal(0, 9999.0)?, move |array| {
                let dates: Date32Array =
                    array.as_primitive::<Int64Type>().unary(|days| (days as i32).wrapping_add(DAYS_FROM_1970_TO_2000));
                Ok(Arc::new(
                    date_part(&dates, part).sql()?.as_primitive::<Int32Type>().unary::<_, Int64Type>(i64::from),
                ))
            }))
        }
        _ => None,
    }
}

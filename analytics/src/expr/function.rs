//! Kernels for the casts and functions that analytic queries lean on.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringViewArray};
use datafusion::arrow::datatypes::{Float64Type, Int64Type};
use minuet_types::{Base, TimeZone, Type, error};

use super::{VectorExpr, calendar, text};
use crate::format::{ColumnFormat, INT_BOUND, Layout};

/// Within this many days of 2000 every date is finite and has a positive year.
const ORDINARY_DAYS: f64 = 700_000.0;
const MICROS_PER_DAY: i64 = 86_400_000_000;
/// Up to here an integer is exact as a float, so one division rounds correctly.
const EXACT_IN_FLOAT: f64 = 9e15;

pub fn cast(value: &VectorExpr, to: Type, zone: &TimeZone) -> Option<VectorExpr> {
    let from = value.format;
    let is_number = from.layout == Layout::Int && (from.ty.is_integer() || from.is_numeric());
    let is_whole = from.is_integral() && (from.ty.is_integer() || from.is_numeric()) && from.scale == 0;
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
        _ if to.is_integer() && is_whole && from.bound < ColumnFormat::of(to).bound.min(INT_BOUND) => {
            let narrowed = value.rescaled(0, Layout::Int);
            Some(VectorExpr { format: ColumnFormat { ty: to, ..narrowed.format }, constant: None, ..narrowed })
        }
        Base::Int4 | Base::Int8 if from.layout == Layout::Float => Some(rounded(value, to)),
        Base::Date => calendar::date_of(value, zone),
        Base::Timestamp if is_ordinary_date(value) => Some(value.map(ColumnFormat::of(to), |array| {
            Ok(Arc::new(
                array.as_primitive::<Int64Type>().unary::<_, Int64Type>(|days| days.wrapping_mul(MICROS_PER_DAY)),
            ))
        })),
        Base::Text | Base::Varchar if from.ty.scalar() == Some(Base::Bpchar) => Some(without_padding(value, to)),
        _ => None,
    }
}

fn rounded(floats: &VectorExpr, to: Type) -> VectorExpr {
    let limit = ColumnFormat::of(to).bound;
    let convert = move |float: f64| match float.round_ties_even() {
        whole if (-limit..limit).contains(&whole) => Ok(whole as i64),
        _ => Err(error!(NUMERIC_VALUE_OUT_OF_RANGE, "{to} out of range")),
    };
    let whole = floats.map(ColumnFormat::of(to), move |array| {
        Ok(Arc::new(array.as_primitive::<Float64Type>().try_unary::<_, Int64Type, _>(convert)?))
    });
    VectorExpr { is_guarded: true, ..whole }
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
        ("length" | "char_length" | "character_length", [value])
            if matches!(value.format.ty.scalar(), Some(Base::Text | Base::Varchar)) =>
        {
            Some(text::length(value))
        }
        _ => None,
    }
}

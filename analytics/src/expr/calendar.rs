//! What is known of functions on dates and times, beyond their definitions.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use minuet_types::{Base, TimeZone, Type};

use super::VectorExpr;
use crate::format::{ColumnFormat, INT_BOUND};

const MINUTE: i64 = 60_000_000;
const DAY: i64 = 24 * 60 * MINUTE;
/// The fields that never pass 366, and are null for an infinity.
const CYCLIC_DATE_FIELDS: [&str; 7] = ["day", "dow", "isodow", "doy", "week", "month", "quarter"];
const YEAR_FIELDS: [&str; 5] = ["year", "isoyear", "decade", "century", "millennium"];
/// The parts of a picture for `to_char` that show only the date, each before its prefixes.
const DATE_PICTURES: [&str; 13] =
    ["yyyy", "iyyy", "yy", "month", "mon", "mm", "day", "dd", "dy", "iw", "ww", "fm", "q"];

/// Whether no value is infinite.
fn is_finite(value: &VectorExpr) -> bool {
    match value.format.ty.scalar() {
        Some(Base::Date) => value.format.bound < f64::from(i32::MAX),
        _ => value.format.bound < INT_BOUND,
    }
}

/// A timestamp's wall-clock time in these units. An infinity becomes that of a date.
fn local(
    value: &VectorExpr,
    zone: &TimeZone,
    format: ColumnFormat,
    unit: impl Fn(i64) -> i64 + Send + Sync + 'static,
) -> Option<VectorExpr> {
    let zone = match value.format.ty.scalar()? {
        Base::Timestamp => TimeZone::UTC,
        Base::Timestamptz => zone.clone(),
        _ => return None,
    };
    Some(value.map(format, move |array| {
        let convert = |instant| match instant {
            i64::MIN => i32::MIN.into(),
            i64::MAX => i32::MAX.into(),
            _ => unit(zone.to_local(instant)),
        };
        Ok(Arc::new(array.as_primitive::<Int64Type>().unary::<_, Int64Type>(convert)))
    }))
}

/// The cast of a timestamp to a date.
pub fn date_of(value: &VectorExpr, zone: &TimeZone) -> Option<VectorExpr> {
    let any = ColumnFormat::of(Type::DATE);
    let bound = if is_finite(value) { value.format.bound.abs() / DAY as f64 + 2.0 } else { any.bound };
    local(value, zone, ColumnFormat { bound, ..any }, |micros| micros.div_euclid(DAY))
}

/// Something with fewer distinct values than the call's timestamp, which still decides its result.
pub fn deciding_key(name: &str, args: &[VectorExpr], zone: &TimeZone) -> Option<VectorExpr> {
    match (name, args) {
        ("extract" | "date_part" | "date_trunc", [field, value]) => {
            match &*field.literal_text()?.to_ascii_lowercase() {
                field if CYCLIC_DATE_FIELDS.contains(&field) || YEAR_FIELDS.contains(&field) => date_of(value, zone),
                "hour" | "minute" if name != "date_trunc" => {
                    local(value, zone, ColumnFormat::of(Type::INT8), |micros| micros.rem_euclid(DAY) / MINUTE)
                }
                _ => None,
            }
        }
        ("to_char", [value, picture]) if shows_only_the_date(picture.literal_text()?) => date_of(value, zone),
        _ => None,
    }
}

fn shows_only_the_date(picture: &str) -> bool {
    let lowered = picture.to_ascii_lowercase();
    // Only one part between two signs, as a misreading of `DDD` or `MMSS` must not hide a field of the time.
    let is_date = |word: &str| word.is_empty() || DATE_PICTURES.contains(&word.strip_prefix("fm").unwrap_or(word));
    lowered.split(['-', '/', '.', ',', ' ']).all(is_date)
}

/// The format of what `extract` gives, if the field has one scale.
pub fn format_of_field(field: &VectorExpr, value: &VectorExpr) -> Option<ColumnFormat> {
    let base =
        value.format.ty.scalar().filter(|base| matches!(base, Base::Date | Base::Timestamp | Base::Timestamptz))?;
    match &*field.literal_text()?.to_ascii_lowercase() {
        field if CYCLIC_DATE_FIELDS.contains(&field) || ["hour", "minute"].contains(&field) => {
            ColumnFormat::decimal(0, 366.0)
        }
        "second" => ColumnFormat::decimal(6, 6e7),
        field if YEAR_FIELDS.contains(&field) && is_finite(value) => ColumnFormat::decimal(0, 6e6),
        "epoch" if base != Base::Date && is_finite(value) => ColumnFormat::decimal(6, value.format.bound.abs() + 1e15),
        _ => None,
    }
}

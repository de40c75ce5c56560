//! The casts whose general way is slow: from and to text, and from a float to a numeric.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, BinaryBuilder, StringViewBuilder};
use datafusion::arrow::datatypes::Float64Type;
use minuet_types::{Base, Coercion, Env, Error, Numeric, Type, Value, cast, interrupt, stored, write_text};

use super::VectorExpr;
use crate::builder::ColumnBuilder;
use crate::format::ColumnFormat;

/// The types whose casts are their input and output functions, and whose text is short.
fn is_plain(ty: Type) -> bool {
    use Base::*;
    matches!(
        ty.scalar(),
        Some(Int2 | Int4 | Int8 | Float4 | Float8 | Numeric | Date | Time | Timestamp | Timestamptz | Uuid)
    )
}

fn is_text(ty: Type) -> bool {
    matches!(ty.scalar(), Some(Base::Text | Base::Varchar))
}

pub fn through_text(value: &VectorExpr, to: Type, env: &Env) -> Option<VectorExpr> {
    let (from, env) = (value.format, env.clone());
    let cast = if is_text(from.ty) && is_plain(to) {
        value.map(ColumnFormat::of(to), move |array| {
            let (mut values, mut bytes) = (ColumnBuilder::general(to, array.len()), Vec::new());
            for text in array.as_string_view() {
                interrupt::poll()?;
                bytes.clear();
                match text {
                    Some(text) => stored::encode_text(text, to, &env, &mut bytes)?,
                    None => stored::encode(&Value::Null, &mut bytes),
                }
                values.push_stored(&mut &bytes[..])?;
            }
            Ok(values.finish().array)
        })
    } else if is_plain(from.ty) && is_text(to) && to.modifier < 0 && (from.is_integral() || !from.is_numeric()) {
        value.map(ColumnFormat::of(to), move |array| {
            let (read, mut texts, mut bytes) =
                (from.reader(&array), StringViewBuilder::with_capacity(array.len()), Vec::new());
            for row in 0..array.len() {
                bytes.clear();
                write_text(&read(row)?, from.ty, &env, &mut bytes);
                texts.append_option(array.is_valid(row).then_some(str::from_utf8(&bytes).map_err(Error::internal)?));
            }
            Ok(Arc::new(texts.finish()))
        })
    } else {
        return None;
    };
    Some(VectorExpr { is_guarded: true, ..cast })
}

/// To a numeric with a declared scale.
pub fn float_to_numeric(value: &VectorExpr, to: Type, env: &Env) -> Option<VectorExpr> {
    let is_wanted = value.format.ty.scalar() == Some(Base::Float8) && to.scalar() == Some(Base::Numeric);
    let (precision, scale) = to.precision_scale().filter(|_| is_wanted)?;
    let (scale, env) = (u32::try_from(scale).ok()?, env.clone());
    let (unit, limit) = (10_i64.checked_pow(scale)? as f64, 10_i64.pow(precision.min(13)) as f64 - 1.0);
    let rounded = value.map(ColumnFormat::of(to), move |array| {
        let (mut numbers, mut bytes) = (BinaryBuilder::with_capacity(array.len(), 8 * array.len()), Vec::new());
        for float in array.as_primitive::<Float64Type>() {
            let Some(float) = float else {
                numbers.append_null();
                continue;
            };
            let number = match nearest(float * unit, limit) {
                Some(digits) => Value::Numeric(Numeric::from_parts(digits.into(), scale)),
                None => cast(Value::Float(float), Type::FLOAT8, to, Coercion::Explicit, &env)?,
            };
            bytes.clear();
            stored::encode(&number, &mut bytes);
            numbers.append_value(&bytes);
        }
        Ok(Arc::new(numbers.finish()))
    });
    Some(VectorExpr { is_guarded: true, ..rounded })
}

/// The cast rounds twice, first to 15 digits. That matters only close to a half, where this gives `None`.
fn nearest(scaled: f64, limit: f64) -> Option<i64> {
    let (whole, size) = (scaled as i64, scaled.abs());
    let past_half = (scaled - whole as f64).abs() - 0.5;
    (size < limit && past_half.abs() > size * 1e-14)
        .then(|| whole + if past_half > 0.0 { scaled.signum() as i64 } else { 0 })
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::Float64Array;

    use super::super::kernel::{alone, evaluate};
    use super::*;

    #[test]
    fn a_float_rounds_to_a_numeric_as_the_general_cast_rounds_it() {
        let halves = (-300..300).flat_map(|n| [1e-6, 1e-2, 1.0, 1e7].map(|unit| (f64::from(n) + 0.5) * unit));
        let near =
            halves.flat_map(|half| [1.0, 1.0 - 2e-16, 1.0 - 4e-15, 1.0 - 3e-14, 1.0 + 3e-14].map(|by| half * by));
        let floats: Vec<f64> = near.chain([0.0, -0.0, 1e-300, 99.994, 99.996, 1e15, f64::NAN, f64::INFINITY]).collect();
        let (column, env) = (VectorExpr::column(0, ColumnFormat::of(Type::FLOAT8)), Env::default());
        for name in ["numeric(4,2)", "numeric(12,6)", "numeric(20)", "numeric(30,18)"] {
            let to = Type::parse_name(name).unwrap();
            let kernel = float_to_numeric(&column, to, &env).unwrap();
            for &float in &floats {
                let array = evaluate(&kernel.expr, &alone(Arc::new(Float64Array::from(vec![float]))).unwrap());
                let found = array.and_then(|array| kernel.format.reader(&array)(0));
                let expected = cast(Value::Float(float), Type::FLOAT8, to, Coercion::Explicit, &env);
                assert_eq!(format!("{found:?}"), format!("{expected:?}"), "{float} as {name}");
            }
        }
    }
}

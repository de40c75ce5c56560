//! Keeping a computed numeric as an integer, where its scale and bound follow from those of its arguments.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Decimal128Array, Int64Array};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::ScalarValue;
use minuet_planner::{Expr, Op};
use minuet_types::stored::{self, Raw};
use minuet_types::{Base, Error, Result};

use super::{VectorExpr, calendar};
use crate::format::{ColumnFormat, INT_BOUND, Layout};

/// Twice ten to this power fits 64 bits.
const MAX_SCALE: u32 = 18;

/// For an operation without a kernel. None if the result is no numeric, or its scale may vary, or it may not be finite.
pub fn format_of(expr: &Expr, args: &[VectorExpr]) -> Option<ColumnFormat> {
    expr.ty.scalar().filter(|base| *base == Base::Numeric)?;
    let largest = |arg: &VectorExpr| {
        arg.format.is_integral().then(|| arg.format.bound.abs() / 10f64.powi(arg.format.scale as i32))
    };
    let (scale, largest) = match (&expr.op, args) {
        (Op::Cast(_), [value]) if value.format.is_numeric() || value.format.ty.is_integer() => {
            (expr.ty.precision_scale()?.1.try_into().ok()?, largest(value)?)
        }
        (Op::Call(call), _) => match (call.function.name, args) {
            ("extract", [field, value]) => return calendar::format_of_field(field, value),
            ("-" | "+" | "@" | "abs", [value]) => (value.format.scale, largest(value)?),
            ("round" | "trunc" | "floor" | "ceil" | "ceiling" | "sign", [value]) => (0, largest(value)?),
            ("round" | "trunc", [value, scale]) => (scale.as_constant()?.as_int()?.try_into().ok()?, largest(value)?),
            ("%" | "mod", [left, right]) => {
                (left.format.scale.max(right.format.scale), largest(left).and(largest(right))?)
            }
            _ => return None,
        },
        _ => return None,
    };
    // Rounding can add one.
    let format = ColumnFormat::decimal(scale, (largest + 1.0) * 10f64.powi(scale.min(99) as i32))?;
    Some(ColumnFormat { ty: expr.ty, ..format })
}

/// Rounding, and the other operations on one numeric that need only its digits.
pub fn kernel(expr: &Expr, args: &[VectorExpr]) -> Option<VectorExpr> {
    let (value, from) = args.first().map(|value| (value, value.format))?;
    if from.layout != Layout::Int || !from.is_numeric() || from.scale > MAX_SCALE {
        return None;
    }
    let largest = from.bound.abs() / 10f64.powi(from.scale as i32) + 1.0;
    let (name, to) = match &expr.op {
        Op::Cast(_) if expr.ty.is_integer() && largest < ColumnFormat::of(expr.ty).bound / 2.0 => {
            ("round", ColumnFormat { bound: largest, ..ColumnFormat::of(expr.ty) })
        }
        Op::Cast(_) => {
            let (precision, scale) = expr.ty.precision_scale()?;
            ("round", format_of(expr, args).filter(|_| largest < 10f64.powi(precision as i32 - scale) / 2.0)?)
        }
        Op::Call(call) => (call.function.name, format_of(expr, args)?),
        _ => return None,
    };
    let unit = 10_i64.pow(from.scale.checked_sub(to.scale).filter(|_| to.layout == Layout::Int)?);
    fn each(
        value: &VectorExpr,
        to: ColumnFormat,
        apply: impl Fn(i64) -> i64 + Send + Sync + 'static,
    ) -> Option<VectorExpr> {
        Some(value.map(to, move |array| Ok(Arc::new(array.as_primitive::<Int64Type>().unary::<_, Int64Type>(&apply)))))
    }
    // The slots of nulls can hold anything, so nothing here may overflow.
    match (name, args) {
        ("round", _) => each(value, to, move |digits| digits / unit + digits % unit * 2 / unit),
        ("trunc", _) => each(value, to, move |digits| digits / unit),
        ("floor", _) => each(value, to, move |digits| digits.div_euclid(unit)),
        ("ceil" | "ceiling", _) => each(value, to, move |digits| digits / unit + i64::from(digits % unit > 0)),
        ("abs" | "@", _) => each(value, to, i64::wrapping_abs),
        ("-", _) => each(value, to, i64::wrapping_neg),
        ("%" | "mod", [_, divisor]) if to.scale == from.scale && divisor.bound_at(to.scale) < INT_BOUND => {
            let &ScalarValue::Int64(Some(divisor @ 1..)) = divisor.rescaled(to.scale, Layout::Int).literal()? else {
                return None;
            };
            each(value, to, move |digits| digits % divisor)
        }
        _ => None,
    }
}

/// From numerics in their stored encoding.
pub fn in_format(encoded: &ArrayRef, format: ColumnFormat) -> Result<ArrayRef> {
    let digits = |bytes: Option<&[u8]>| match bytes.map(|mut bytes| stored::decode_raw(&mut bytes)).transpose()? {
        None => Ok(0),
        Some(Raw::Decimal(digits, scale)) if scale == format.scale => Ok(digits),
        Some(other) => Err(Error::internal(format_args!("expected {} decimals, found {other:?}", format.scale))),
    };
    let (values, nulls) = (encoded.as_binary::<i32>().iter().map(digits), encoded.nulls().cloned());
    Ok(match format.layout {
        Layout::Int => Arc::new(Int64Array::new(
            values.map(|digits| digits.map(|digits| digits as i64)).collect::<Result<_>>()?,
            nulls,
        )),
        layout => {
            Arc::new(Decimal128Array::new(values.collect::<Result<_>>()?, nulls).with_data_type(layout.data_type()))
        }
    })
}

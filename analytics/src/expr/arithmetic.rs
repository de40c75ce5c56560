//! Arithmetic on integers and numerics whose bounds are known, which needs no checks.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::binary;
use datafusion::arrow::datatypes::{Decimal128Type, Int64Type};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Literal};
use minuet_types::{Base, Type};

use super::VectorExpr;
use super::kernel::evaluate;
use crate::error::OrSqlError;
use crate::format::{ColumnFormat, INT_BOUND, Layout};

/// `+`, `-` and `*` where the bounds show that nothing can overflow.
pub fn exact(symbol: &str, args: &[VectorExpr], ty: Type) -> Option<VectorExpr> {
    let [left, right] = args else { return None };
    let is_numeric = ty.scalar() == Some(Base::Numeric);
    if !args.iter().all(|arg| {
        arg.format.is_integral()
            && if is_numeric { arg.format.is_numeric() } else { ty.is_integer() && arg.format.ty.is_integer() }
    }) {
        return None;
    }
    let (operator, wide, scales): (_, fn(i128, i128) -> i128, _) =
        match (symbol, left.format.scale.max(right.format.scale)) {
            ("+", scale) => (Operator::Plus, i128::wrapping_add, [scale; 3]),
            ("-", scale) => (Operator::Minus, i128::wrapping_sub, [scale; 3]),
            ("*", _) => (
                Operator::Multiply,
                i128::wrapping_mul,
                [left.format.scale, right.format.scale, left.format.scale + right.format.scale],
            ),
            _ => return None,
        };
    let bounds = [left.bound_at(scales[0]), right.bound_at(scales[1])];
    let bound =
        if operator == Operator::Multiply { bounds[0].max(1.0) * bounds[1].max(1.0) } else { bounds[0] + bounds[1] };
    let format = ColumnFormat { ty, ..ColumnFormat::decimal(scales[2], bound)? };
    if !is_numeric && bound >= ColumnFormat::of(ty).bound.min(INT_BOUND) {
        return None;
    }
    let args = [left.rescaled(scales[0], format.layout), right.rescaled(scales[1], format.layout)];
    Some(match format.layout {
        Layout::Int => VectorExpr {
            format,
            ..VectorExpr::condition(
                Arc::new(BinaryExpr::new(args[0].expr.clone(), operator, args[1].expr.clone())),
                &args,
            )
        },
        _ => VectorExpr::lazy(&args, format, move |args, batch| {
            let (left, right) = (evaluate(&args[0], batch)?, evaluate(&args[1], batch)?);
            let result = binary::<_, _, _, Decimal128Type>(
                left.as_primitive::<Decimal128Type>(),
                right.as_primitive::<Decimal128Type>(),
                wide,
            );
            Ok(Arc::new(result.sql()?.with_data_type(Layout::Wide.data_type())))
        }),
    })
}

impl VectorExpr {
    pub(super) fn bound_at(&self, scale: u32) -> f64 {
        self.format.bound.abs() * 10f64.powi((scale - self.format.scale) as i32)
    }

    /// The same numbers with more digits after the point, in a layout that is known to hold them.
    pub fn rescaled(&self, scale: u32, layout: Layout) -> VectorExpr {
        let format = ColumnFormat { scale, layout, bound: self.bound_at(scale), ..self.format };
        let (factor, from) = (10i128.pow(scale - self.format.scale), self.format.layout);
        if factor == 1 && from == layout {
            return self.clone();
        }
        if let Some(ScalarValue::Int64(digits)) = self.literal() {
            let digits = digits.map(|digits| i128::from(digits) * factor);
            let value = if layout == Layout::Int {
                ScalarValue::Int64(digits.map(|digits| digits as i64))
            } else {
                ScalarValue::Decimal128(digits, 38, 0)
            };
            return VectorExpr { expr: Arc::new(Literal::new(value)), format, ..self.clone() };
        }
        // The slots of nulls can hold anything, so the products wrap.
        self.map(format, move |array| {
            let wide = Layout::Wide.data_type();
            Ok(match (from, layout) {
                (Layout::Int, Layout::Int) => {
                    Arc::new(array.as_primitive::<Int64Type>().unary::<_, Int64Type>(|n| n.wrapping_mul(factor as i64)))
                }
                (Layout::Int, _) if factor == 1 => Arc::new(
                    array.as_primitive::<Int64Type>().unary::<_, Decimal128Type>(i128::from).with_data_type(wide),
                ),
                (Layout::Int, _) => Arc::new(
                    array
                        .as_primitive::<Int64Type>()
                        .unary::<_, Decimal128Type>(|n| factor.wrapping_mul(n.into()))
                        .with_data_type(wide),
                ),
                (_, Layout::Int) => Arc::new(
                    array.as_primitive::<Decimal128Type>().unary::<_, Int64Type>(|n| n.wrapping_mul(factor) as i64),
                ),
                _ => Arc::new(
                    array
                        .as_primitive::<Decimal128Type>()
                        .unary::<_, Decimal128Type>(|n| n.wrapping_mul(factor))
                        .with_data_type(wide),
                ),
            })
        })
    }
}

//! Arrays that Arrow compares, hashes and sorts as PostgreSQL does the values.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, BinaryBuilder, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Float64Type, Int64Type, Schema};
use datafusion::common::ScalarValue;
use datafusion::physical_expr::expressions::Literal;
use minuet_types::{Base, Result, Type, stored};

use super::kernel::evaluate;
use super::{VectorExpr, function};
use crate::error::OrSqlError;
use crate::format::{ColumnFormat, Layout};

/// Keys for values of one type that are to be compared with one another.
pub fn comparable(values: &[VectorExpr]) -> Result<Vec<VectorExpr>> {
    let keys: Vec<VectorExpr> = if values.iter().any(|value| value.format.is_numeric()) {
        let scale = values.iter().map(|value| value.format.scale).max().unwrap_or(0);
        let bound = values
            .iter()
            .map(|value| if value.format.is_integral() { value.bound_at(scale) } else { f64::INFINITY })
            .fold(0.0, f64::max);
        match ColumnFormat::decimal(scale, bound) {
            Some(common) => values.iter().map(|value| value.rescaled(scale, common.layout)).collect(),
            None => values.iter().map(VectorExpr::encoded_key).collect(),
        }
    } else {
        values.iter().map(VectorExpr::key).collect()
    };
    keys.into_iter()
        .zip(values)
        .map(|(key, value)| if value.constant.is_some() { key.folded() } else { Ok(key) })
        .collect()
}

impl VectorExpr {
    /// For comparing its values among themselves.
    pub fn key(&self) -> VectorExpr {
        match self.format.layout {
            Layout::Float => self.map(ColumnFormat::of(Type::INT8), |array| {
                Ok(Arc::new(array.as_primitive::<Float64Type>().unary::<_, Int64Type>(ordered_bits)))
            }),
            Layout::Text if !self.format.ty.collation.is_bytewise() => self.encoded_key(),
            Layout::Text if self.format.ty.base == Base::Bpchar => function::without_padding(self, Type::TEXT),
            // Its encoding is a constant byte or two, and then its bytes.
            Layout::Encoded if self.format.ty == Type::UUID => self.clone(),
            Layout::Encoded => self.encoded_key(),
            _ => self.clone(),
        }
    }

    /// Whether equal values are the same in the array too.
    pub fn is_canonical(&self) -> bool {
        match self.format.layout {
            Layout::Float => false,
            Layout::Encoded => self.format.ty == Type::UUID,
            Layout::Text if !self.format.ty.collation.is_bytewise() => false,
            _ => self.format.ty.base != Base::Bpchar || self.format.ty.max_length().is_some(),
        }
    }

    /// A key that keeps the sign of zero, so that [`Self::float_of_key`] gives back the very value.
    pub fn reversible_float_key(&self) -> VectorExpr {
        let key = |float: f64| if float == 0.0 { flip(float.to_bits() as i64) } else { ordered_bits(float) };
        self.map(ColumnFormat::of(Type::INT8), move |array| {
            Ok(Arc::new(array.as_primitive::<Float64Type>().unary::<_, Int64Type>(key)))
        })
    }

    /// The floats that these are the keys of.
    pub fn float_of_key(&self, ty: Type) -> VectorExpr {
        self.map(ColumnFormat::of(ty), |array| {
            Ok(Arc::new(
                array.as_primitive::<Int64Type>().unary::<_, Float64Type>(|key| f64::from_bits(flip(key) as u64)),
            ))
        })
    }

    fn encoded_key(&self) -> VectorExpr {
        let format = self.format;
        let key = self.map(ColumnFormat::of(Type::BYTEA), move |array| {
            let (read, mut keys, mut key) = (format.reader(&array), BinaryBuilder::new(), Vec::new());
            for row in 0..array.len() {
                key.clear();
                stored::encode_key(&read(row)?, format.ty, false, false, &mut key);
                keys.append_option(array.is_valid(row).then_some(&key));
            }
            Ok(Arc::new(keys.finish()))
        });
        VectorExpr { is_guarded: true, ..key }
    }

    fn folded(self) -> Result<VectorExpr> {
        let options = RecordBatchOptions::new().with_row_count(Some(1));
        let one_row = RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &options).sql()?;
        let value = ScalarValue::try_from_array(&evaluate(&self.expr, &one_row)?, 0).sql()?;
        Ok(VectorExpr { expr: Arc::new(Literal::new(value)), is_guarded: false, ..self })
    }
}

/// All NaNs are one value, above the rest, and the two zeroes are one.
fn ordered_bits(float: f64) -> i64 {
    flip(if float.is_nan() { f64::NAN.abs() } else { float + 0.0 }.to_bits() as i64)
}

/// Reverses the order of the negative floats. It is its own inverse.
fn flip(bits: i64) -> i64 {
    bits ^ ((bits >> 63) & i64::MAX)
}

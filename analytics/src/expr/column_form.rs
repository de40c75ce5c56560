//! Calling a built-in function's column form on Arrow arrays.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, BooleanBufferBuilder, Float64Array, Int64Array,
    LargeStringArray, StringViewArray,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{Decimal128Type, Float64Type, Int64Type};
use minuet_executor::RowReservation;
use minuet_planner::{Expr, Op};
use minuet_storage::MemoryPool;
use minuet_types::{ArgumentBatch, ArgumentColumn, Env, Resolved, Result, ResultColumn, ResultValues, Value};

use super::VectorExpr;
use crate::builder::check_encoded_bytes;
use crate::error::OrSqlError;
use crate::format::{ColumnFormat, Layout};

pub struct ColumnForm {
    call: Arc<Resolved>,
    args: Vec<Operand>,
}

enum Operand {
    Constant(Value),
    /// The next of the arrays.
    Array(ColumnFormat),
}

impl ColumnForm {
    pub fn of(expr: &Expr, args: &[VectorExpr]) -> Option<ColumnForm> {
        let Op::Call(call) = &expr.op else { return None };
        let operand = |arg: &VectorExpr| arg.constant.clone().map_or(Operand::Array(arg.format), Operand::Constant);
        call.function
            .has_column_form()
            .then(|| ColumnForm { call: call.clone(), args: args.iter().map(operand).collect() })
    }

    /// There is an array for each argument that is not a constant. It gives `None` if the batch must go row by row.
    pub fn run(&self, arrays: &[ArrayRef], rows: usize, env: &Env, memory: &MemoryPool) -> Result<Option<ArrayRef>> {
        let has_null_constant = self.args.iter().any(|arg| matches!(arg, Operand::Constant(Value::Null)));
        let mut has_null = vec![has_null_constant; rows];
        for nulls in arrays.iter().filter_map(|array| array.nulls()) {
            (!nulls.inner()).set_indices().for_each(|row| has_null[row] = true);
        }
        let mut arrays = arrays.iter();
        let columns = self.args.iter().filter_map(|arg| match arg {
            Operand::Constant(value) => Some(ArgumentColumn::Constant(value)),
            Operand::Array(format) => arrays.next().map(|array| column_of(array, *format)),
        });
        let (columns, mut reservation) = (columns.collect::<Vec<_>>(), RowReservation::new(memory));
        let batch = ArgumentBatch {
            columns: &columns,
            has_null: &has_null,
            reserve: &mut |bytes| reservation.add_bytes(bytes),
        };
        self.call.call_on_batch(env, batch)?.map(|result| array_of(result, rows)).transpose()
    }
}

fn column_of(array: &ArrayRef, format: ColumnFormat) -> ArgumentColumn<'_> {
    match format.layout {
        Layout::Bool => ArgumentColumn::Bool(array.as_boolean().values().iter().collect()),
        Layout::Int if format.is_numeric() => {
            ArgumentColumn::Decimal(array.as_primitive::<Int64Type>().values(), format.scale)
        }
        Layout::Int => ArgumentColumn::Int(array.as_primitive::<Int64Type>().values()),
        Layout::Wide => ArgumentColumn::WideDecimal(array.as_primitive::<Decimal128Type>().values(), format.scale),
        Layout::Float => ArgumentColumn::Float(array.as_primitive::<Float64Type>().values()),
        Layout::Text => ArgumentColumn::Text(array.as_string_view().iter().map(Option::unwrap_or_default).collect()),
        Layout::Encoded => {
            ArgumentColumn::Encoded(array.as_binary::<i32>().iter().map(Option::unwrap_or_default).collect())
        }
    }
}

/// In [`ColumnFormat::of`] its type.
fn array_of(result: ResultColumn, rows: usize) -> Result<ArrayRef> {
    let nulls = (!result.null_rows.is_empty()).then(|| {
        let mut valid = BooleanBufferBuilder::new(rows);
        valid.append_n(rows, true);
        result.null_rows.iter().for_each(|row| valid.set_bit(*row, false));
        NullBuffer::new(valid.finish())
    });
    Ok(match result.values {
        ResultValues::Bool(values) => Arc::new(BooleanArray::new(values.into(), nulls)),
        ResultValues::Int(values) => Arc::new(Int64Array::new(values.into(), nulls)),
        ResultValues::Float(values) => Arc::new(Float64Array::new(values.into(), nulls)),
        ResultValues::Text { text, offsets } => {
            let offsets = OffsetBuffer::new(offsets.into_iter().map(|offset| offset as i64).collect());
            let strings = LargeStringArray::try_new(offsets, text.into_bytes().into(), nulls).sql()?;
            Arc::new(StringViewArray::from(&strings))
        }
        ResultValues::Encoded { bytes, offsets } => {
            check_encoded_bytes(bytes.len())?;
            let offsets = OffsetBuffer::new(offsets.into_iter().map(|offset| offset as i32).collect());
            Arc::new(BinaryArray::try_new(offsets, bytes.into(), nulls).sql()?)
        }
    })
}

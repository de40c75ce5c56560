//! Measuring, cutting and copying the rows of a batch.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::SchemaRef;
use minuet_types::Result;

use crate::error::OrSqlError;

pub const BATCH_ROWS: usize = 8192;
/// Fewer rows make a batch if they take more than this.
const BATCH_BYTES: usize = 1 << 20;
/// What an array takes however short it is.
const ARRAY_BYTES: usize = 256;

/// It may have no columns.
pub fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    RecordBatch::try_new_with_options(schema.clone(), columns, &options).sql()
}

/// What the rows would take on their own, whatever buffers they share now.
pub fn bytes_of(batch: &RecordBatch) -> usize {
    let payload = |array: &ArrayRef| match (array.as_string_view_opt(), array.as_binary_opt::<i32>()) {
        (Some(text), _) if text.data_buffers().is_empty() => text.len() * size_of::<u128>(),
        (Some(text), _) => text.len() * size_of::<u128>() + text.total_buffer_bytes_used(),
        (_, Some(bytes)) => {
            size_of_val(bytes.value_offsets())
                + bytes.offsets().last().map_or(0, |end| end - bytes.offsets()[0]) as usize
        }
        _ => array.len() * array.data_type().primitive_width().unwrap_or(1),
    };
    batch.columns().iter().map(|array| ARRAY_BYTES + payload(array)).sum()
}

/// Slices of a size that is safe to copy. None is empty.
pub fn in_pieces(batch: &RecordBatch) -> impl Iterator<Item = RecordBatch> + use<> {
    let mut rest = batch.clone();
    std::iter::from_fn(move || {
        let mut piece = rest.slice(0, rest.num_rows().min(BATCH_ROWS));
        while piece.num_rows() > 1 && bytes_of(&piece) > BATCH_BYTES {
            piece = piece.slice(0, piece.num_rows() / 2);
        }
        rest = rest.slice(piece.num_rows(), rest.num_rows() - piece.num_rows());
        (piece.num_rows() > 0).then_some(piece)
    })
}

pub fn gather(batch: &RecordBatch, rows: &UInt32Array) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(|array| take(array, rows, None).sql()).collect::<Result<_>>()?;
    batch_of(batch.schema_ref(), columns, rows.len())
}

/// With text in buffers of its own, so that it keeps no others alive.
pub fn compacted(batch: &RecordBatch) -> Result<RecordBatch> {
    let compact = |array: &ArrayRef| match array.as_string_view_opt().filter(|text| !text.data_buffers().is_empty()) {
        Some(text) => Arc::new(text.gc()),
        None => array.clone(),
    };
    batch_of(batch.schema_ref(), batch.columns().iter().map(compact).collect(), batch.num_rows())
}

/// A slice as a batch that shares nothing.
pub fn copied(batch: &RecordBatch) -> Result<RecordBatch> {
    compacted(&gather(batch, &UInt32Array::from_iter_values(0..batch.num_rows() as u32))?)
}

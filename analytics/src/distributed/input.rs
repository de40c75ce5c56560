//! Data that travels within a plan: a join's small side, or a value such as the list of a worker's leaves.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::physical_plan::ExecutionPlan;
use minuet_types::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::OrSqlError;

/// An input of a stage, which datafusion-distributed knows how to send.
pub type StageInput = Arc<dyn ExecutionPlan>;

/// A join's build side, to be copied to every worker. None if the rows take more than `max_bytes`.
pub fn broadcast_input(schema: SchemaRef, batches: &[RecordBatch], max_bytes: usize) -> Result<Option<StageInput>> {
    if batches.iter().flat_map(RecordBatch::columns).map(own_bytes).sum::<usize>() > max_bytes {
        return Ok(None);
    }
    let batches: Vec<_> = batches.iter().map(|batch| relabelled(batch, &schema)).collect::<Result<_>>()?;
    let whole = concat_batches(&schema, &batches).sql()?;
    // Text points into the cache's buffers, which would be sent whole.
    let compact = |array: &ArrayRef| array.as_string_view_opt().map_or(array.clone(), |text| Arc::new(text.gc()));
    let options = RecordBatchOptions::new().with_row_count(Some(whole.num_rows()));
    let arrays = whole.columns().iter().map(compact).collect();
    input_of(RecordBatch::try_new_with_options(schema, arrays, &options).sql()?).map(Some)
}

fn own_bytes(array: &ArrayRef) -> usize {
    match array.as_string_view_opt() {
        Some(text) => text.len() * size_of::<u128>() + text.total_buffer_bytes_used(),
        None => array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_array_memory_size()),
    }
}

/// Names, and whether a column may have nulls, depend on the operators that made the batch.
pub fn relabelled(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(schema.clone(), batch.columns().into(), &options).sql()
}

pub fn input_of(batch: RecordBatch) -> Result<StageInput> {
    let schema = batch.schema();
    Ok(MemorySourceConfig::try_new_exec(&[vec![batch]], schema, None).sql()?)
}

pub fn value_schema() -> SchemaRef {
    Arc::new(Schema::new(vec![Field::new("value", DataType::Binary, true)]))
}

/// As a batch of one cell.
pub fn batch_of(value: &impl Serialize) -> Result<RecordBatch> {
    let bytes = postcard::to_stdvec(value).map_err(Error::internal)?;
    RecordBatch::try_new(value_schema(), vec![Arc::new(BinaryArray::from_iter_values([bytes]))]).sql()
}

pub fn value_in<T: DeserializeOwned>(batch: &RecordBatch) -> Result<T> {
    let cell = batch.columns().first().and_then(|column| column.as_binary_opt::<i32>()?.iter().next()?);
    postcard::from_bytes(cell.unwrap_or_default()).map_err(Error::internal)
}

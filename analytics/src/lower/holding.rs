//! Running a join's build side ahead of the rest, which shows its keys and whether it fits in memory.

use std::sync::Arc;

use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};
use minuet_types::Result;

use super::Lowering;
use super::source::Materialized;
use crate::builder::MAX_ENCODED_BYTES;
use crate::error::OrSqlError;
use crate::operators::{HASHED_ROW_BYTES, once};
use crate::rows::{bytes_of, copied, in_pieces};

/// A build side may take this share of the free memory, since the join counts it again and copies it.
const MEMORY_DIVISOR: usize = 3;

pub enum Held {
    Whole(Materialized),
    /// All its rows, of which some have yet to be made.
    TooLarge(Arc<dyn ExecutionPlan>),
}

impl Lowering<'_, '_> {
    pub(super) fn max_build_bytes(&self) -> usize {
        let pool = self.site.memory();
        (pool.limit().saturating_sub(pool.used()) / MEMORY_DIVISOR).min(MAX_ENCODED_BYTES)
    }

    pub(super) fn held(&self, plan: Arc<dyn ExecutionPlan>) -> Result<Held> {
        let (max_bytes, schema) = (self.max_build_bytes(), plan.schema());
        let memory = MemoryConsumer::new("a join's build side").register(self.context.memory_pool());
        let (mut stream, mut batches) = (self.runtime.start(plan, &self.context)?, Vec::new());
        // The join counts whole buffers, even those of the cache.
        let (mut counted, mut own) = (0, 0);
        while let Some(batch) = stream.read()? {
            let table = batch.num_rows() * HASHED_ROW_BYTES;
            (counted, own) = (counted + get_record_batch_memory_size(&batch) + table, own + bytes_of(&batch) + table);
            batches.push(batch);
            if own > max_bytes || memory.try_resize(own / 2).is_err() {
                let batches = stream::iter(batches).map(Ok).chain(stream.into_rest().map(OrSqlError::sql));
                let pieces = batches.map_ok(|batch| stream::iter(in_pieces(&batch)).map(Ok)).try_flatten();
                return once(schema, pieces.boxed()).map(Held::TooLarge);
            }
        }
        if counted > max_bytes {
            batches = batches.iter().map(copied).collect::<Result<_>>()?;
        }
        Ok(Held::Whole(Materialized::new(schema, batches, memory)))
    }
}

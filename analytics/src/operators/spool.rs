//! An operator's rows, kept so that they can be read many times: in memory while there is room, and then on disk.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::rows::bytes_of;

/// Smaller batches are joined, since the reader pays a fixed cost for each.
pub const MIN_BATCH_ROWS: usize = 4096;
/// Rows that are wider than this make shorter batches.
const ROW_BYTES: usize = 256;

pub struct Spool {
    held: Vec<RecordBatch>,
    /// The batches after those.
    file: Option<Arc<dyn SpillFile>>,
    files: SpillManager,
    /// The number of rows in each batch. None is empty.
    pub lengths: Vec<usize>,
    _memory: MemoryReservation,
}

/// The next batches of a stream, as one that is not small unless it is the last.
pub async fn next_large_batch(input: &mut SendableRecordBatchStream, min_rows: usize) -> Result<Option<RecordBatch>> {
    let (mut batches, mut rows, mut bytes) = (Vec::new(), 0, 0);
    while rows < min_rows && bytes < min_rows * ROW_BYTES {
        let Some(batch) = input.try_next().await? else {
            // Not every stream may be polled after its end.
            *input = Box::pin(datafusion::physical_plan::EmptyRecordBatchStream::new(input.schema()));
            break;
        };
        (rows, bytes) = (rows + batch.num_rows(), bytes + bytes_of(&batch));
        batches.push(batch);
    }
    Ok((rows > 0).then(|| concat_batches(&input.schema(), &batches)).transpose()?)
}

impl Spool {
    pub async fn fill(mut input: SendableRecordBatchStream, min_rows: usize, context: &TaskContext) -> Result<Spool> {
        let memory = MemoryConsumer::new("spool").with_can_spill(true).register(context.memory_pool());
        let metrics = SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0);
        let files = SpillManager::new(context.runtime_env(), metrics, input.schema());
        let (mut held, mut lengths, mut writer) = (Vec::new(), Vec::new(), None);
        while let Some(batch) = next_large_batch(&mut input, min_rows).await? {
            lengths.push(batch.num_rows());
            if writer.is_none() && memory.try_grow(batch.get_array_memory_size()).is_err() {
                writer = Some(files.create_in_progress_file("spool")?);
            }
            match &mut writer {
                Some(writer) => drop(writer.append_batch(&batch)?),
                None => held.push(batch),
            }
        }
        let file = writer.map(|mut writer| writer.finish()).transpose()?.flatten();
        Ok(Spool { held, file, files, lengths, _memory: memory })
    }

    /// For readers that share the batches. `turn` gives each number once, and the file goes to one of them.
    pub fn read_in_turn(
        self: Arc<Self>,
        turn: impl Fn() -> usize + Send + 'static,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let parts = std::iter::from_fn(move || match (turn(), &self.file) {
            (number, _) if number < self.held.len() => Some(Ok(stream::iter([Ok(self.held[number].clone())]).boxed())),
            (number, Some(file)) if number == self.held.len() => {
                Some(self.files.read_spill_as_stream_unbuffered(file.clone(), None).map(StreamExt::boxed))
            }
            _ => None,
        });
        stream::iter(parts).try_flatten().boxed()
    }

    /// The same batches in the same order, each time.
    pub fn read(&self) -> Result<BoxStream<'_, Result<RecordBatch>>> {
        let spilled =
            self.file.clone().map(|file| self.files.read_spill_as_stream_unbuffered(file, None)).transpose()?;
        Ok(stream::iter(self.held.iter().cloned().map(Ok)).chain(stream::iter(spilled).flatten()).boxed())
    }
}

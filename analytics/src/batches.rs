//! Reading a running plan's batches from a thread that may block.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::common::spawn_buffered;
use datafusion::physical_plan::{EmptyRecordBatchStream, ExecutionPlan, execute_stream};
use futures::StreamExt;
use minuet_types::{Result, interrupt};
use minuet_wait::Event;
use tokio::runtime::Runtime;

use crate::error::OrSqlError;

/// The reader itself runs the top of the plan at first, which spares a short query the hand-over between threads.
///
/// If a batch takes long, the rest moves to the runtime's threads. Steps such as building a hash table cannot be
/// interrupted, and there the reader can leave them behind.
pub struct Batches<'r> {
    runtime: &'r Runtime,
    stream: SendableRecordBatchStream,
    has_moved: bool,
}

impl<'r> Batches<'r> {
    pub fn start(runtime: &'r Runtime, plan: Arc<dyn ExecutionPlan>, context: &Arc<TaskContext>) -> Result<Self> {
        let _in_runtime = runtime.enter();
        Ok(Batches { runtime, stream: execute_stream(plan, context.clone()).sql()?, has_moved: false })
    }

    pub fn read(&mut self) -> Result<Option<RecordBatch>> {
        interrupt::poll()?;
        let batch = interrupt::wait(Event::Worker, |slice| {
            let batch = self.runtime.block_on(async { tokio::time::timeout(slice, self.stream.next()).await });
            if batch.is_err() && !self.has_moved {
                self.move_to_runtime();
            }
            batch.ok()
        })?;
        batch.transpose().sql()
    }

    /// The batches that have not been read.
    pub fn into_rest(self) -> SendableRecordBatchStream {
        self.stream
    }

    fn move_to_runtime(&mut self) {
        let _in_runtime = self.runtime.enter();
        let empty = Box::pin(EmptyRecordBatchStream::new(self.stream.schema()));
        self.stream = spawn_buffered(std::mem::replace(&mut self.stream, empty), 1);
        self.has_moved = true;
    }
}

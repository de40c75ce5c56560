//! A job as an operator of DataFusion, with an input for each of its sources. It runs only on a worker.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::{StreamExt, TryStreamExt, stream};
use minuet_types::Error;
use minuet_types::interrupt::{Interrupt, Waiter};

use super::failure::for_transport;
use super::input::{StageInput, relabelled};
use crate::error::external;
use crate::operators::plain_properties;

/// Turns an encoded job into operators. A worker puts one in the configuration of each of its tasks.
pub trait JobPlanner: Send + Sync {
    /// Blocks.
    fn plan(
        &self,
        job: &[u8],
        stage_inputs: Vec<StageInput>,
        context: &Arc<TaskContext>,
        interrupt: Arc<dyn Interrupt>,
    ) -> minuet_types::Result<Arc<dyn ExecutionPlan>>;
}

#[derive(Clone, Debug)]
pub struct Stage {
    /// An encoded [`super::Job`].
    job: Arc<[u8]>,
    stage_inputs: Vec<StageInput>,
    properties: Arc<PlanProperties>,
}

impl Stage {
    pub fn new(job: Arc<[u8]>, stage_inputs: Vec<StageInput>, schema: &Schema) -> Stage {
        let fields = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        let schema: SchemaRef = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Stage { job, stage_inputs, properties: plain_properties(schema, 1) }
    }

    /// Lowering blocks, since it runs the build sides of joins.
    async fn start(
        self,
        context: Arc<TaskContext>,
        interrupt: Arc<dyn Interrupt>,
    ) -> Result<SendableRecordBatchStream> {
        let worker = context.session_config().get_extension::<&'static dyn JobPlanner>();
        let worker = *worker.ok_or_else(|| internal_datafusion_err!("a stage runs only on a worker"))?;
        let own = context.clone();
        let plan = tokio::task::spawn_blocking(move || worker.plan(&self.job, self.stage_inputs, &own, interrupt));
        execute_stream(plan.await.map_err(Error::internal).flatten().map_err(external)?, context)
    }
}

impl DisplayAs for Stage {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Stage {
    fn name(&self) -> &str {
        "Stage"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&StageInput> {
        self.stage_inputs.iter().collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, stage_inputs: Vec<StageInput>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Stage { stage_inputs, ..Stage::clone(&self) }))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (schema, waiter) = (self.schema(), Waiter::for_current_statement());
        let batches = stream::once(self.clone().start(context, waiter.interrupt())).try_flatten();
        // To datafusion-distributed, a task that panics has simply ended, and its reader would take a part for the whole.
        let batches = AssertUnwindSafe(batches).catch_unwind().map(move |batch| {
            let _waiter = &waiter;
            let batch = batch.map_err(|_| external(Error::internal("a worker panicked"))).flatten();
            batch.and_then(|batch| relabelled(&batch, &schema).map_err(external)).map_err(for_transport)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// A stage is its schema, as at the start of an Arrow stream, and then its job.
#[derive(Debug)]
pub struct StageCodec;

impl PhysicalExtensionCodec for StageCodec {
    fn try_decode(
        &self,
        mut bytes: &[u8],
        stage_inputs: &[StageInput],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = StreamReader::try_new(&mut bytes, None)?.schema();
        Ok(Arc::new(Stage::new(bytes.into(), stage_inputs.into(), &schema)))
    }

    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let stage =
            plan.downcast_ref::<Stage>().ok_or_else(|| internal_datafusion_err!("{} is no stage", plan.name()))?;
        StreamWriter::try_new(&mut *bytes, &stage.schema())?;
        bytes.extend_from_slice(&stage.job);
        Ok(())
    }
}

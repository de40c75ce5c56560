//! A job as an operator of DataFusion, with its feeds as inputs. It runs only on a worker.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, execute_stream,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::{StreamExt, TryStreamExt, stream};
use minuet_catalog::Interrupt;
use minuet_types::Error;

use super::failure::{lost, sealed};
use super::parcel::{Feed, relabelled};
use super::worker::Worker;
use crate::external;

#[derive(Clone, Debug)]
pub struct Stage {
    /// An encoded [`super::Job`].
    job: Arc<[u8]>,
    feeds: Vec<Feed>,
    properties: Arc<PlanProperties>,
}

/// Set once no one reads the stage's rows.
#[derive(Default)]
struct Abandoned(AtomicBool);

struct Reading(Arc<Abandoned>);

impl Interrupt for Abandoned {
    fn check(&self) -> minuet_types::Result<()> {
        if self.0.load(Relaxed) { Err(lost("it was abandoned")) } else { Ok(()) }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        self.0.0.store(true, Relaxed);
    }
}

impl Stage {
    pub fn new(job: Arc<[u8]>, feeds: Vec<Feed>, schema: &Schema) -> Stage {
        let fields = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        let schema: SchemaRef = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let (order, partitioning) = (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(1));
        let properties = PlanProperties::new(order, partitioning, EmissionType::Both, Boundedness::Bounded).into();
        Stage { job, feeds, properties }
    }

    /// Lowering blocks, since it runs the build sides of joins.
    async fn start(self, context: Arc<TaskContext>, abandoned: Arc<Abandoned>) -> Result<SendableRecordBatchStream> {
        let worker = context.session_config().get_extension::<&'static Worker>();
        let worker = *worker.ok_or_else(|| internal_datafusion_err!("a stage runs only on a worker"))?;
        let own = context.clone();
        let plan = tokio::task::spawn_blocking(move || worker.plan(&self.job, self.feeds, &own, abandoned));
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

    fn children(&self) -> Vec<&Feed> {
        self.feeds.iter().collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, feeds: Vec<Feed>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Stage { feeds, ..Stage::clone(&self) }))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (schema, reading) = (self.schema(), Reading(Arc::default()));
        let batches = stream::once(self.clone().start(context, reading.0.clone())).try_flatten();
        // To datafusion-distributed, a task that panics has simply ended, and its reader would take a part for the whole.
        let batches = AssertUnwindSafe(batches).catch_unwind().map(move |batch| {
            let _reading = &reading;
            let batch = batch.map_err(|_| external(Error::internal("a worker panicked"))).flatten();
            batch.and_then(|batch| relabelled(&batch, &schema).map_err(external)).map_err(sealed)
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
        feeds: &[Feed],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = StreamReader::try_new(&mut bytes, None)?.schema();
        Ok(Arc::new(Stage::new(bytes.into(), feeds.into(), &schema)))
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

//! The workers of one query, one for each memnode, and the exchanges that join their stages.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};
use datafusion_distributed::grpc::create_worker_client;
use datafusion_distributed::{
    ChannelResolver, DistributedExec, DistributedExt, DistributedLeafExec, NetworkBoundary, NetworkCoalesceExec,
    NetworkShuffleExec, RouteTasksEvent, RouteTasksEventResponse, WorkerChannel,
};
use futures::{TryStreamExt, stream};
use minuet_cluster::{Channel, Channels};
use minuet_storage::cluster::Placement;
use minuet_storage::{KeyRange, Store, Subtree};
use minuet_types::{Error, Result};
use url::Url;
use uuid::Uuid;

use super::Job;
use super::failure::from_transport;
use super::input::{StageInput, batch_of, input_of};
use super::stage::{Stage, StageCodec};
use crate::error::{OrSqlError, external, worker_lost};
use crate::operators::streaming;
use crate::runtime::QueryRuntime;

/// How much of one worker's rows a reader takes off the network before it needs them.
const READ_AHEAD_BYTES: usize = 8 << 20;

/// A proxy's way to the workers.
pub struct Dispatcher {
    channels: Channels,
    stages: AtomicU64,
    shuffles: AtomicU64,
    pub retries: AtomicU64,
}

pub struct WorkerSet {
    dispatcher: Arc<Dispatcher>,
    placement: Placement,
    context: Arc<TaskContext>,
    /// Into how many parts each worker's rows of a shuffle are split, for its threads.
    partitions: usize,
}

/// Opens channels by address.
pub struct Resolver<F>(pub F);

#[async_trait]
impl<F: Fn(&str) -> minuet_storage::Result<Channel> + Sync> ChannelResolver for Resolver<F> {
    async fn get_worker_client_for_url(&self, url: &Url) -> datafusion::error::Result<Box<dyn WorkerChannel>> {
        self.0(url.authority()).map(create_worker_client).map_err(|error| external(worker_lost(error)))
    }
}

impl Dispatcher {
    pub fn new(channels: Channels) -> Dispatcher {
        Dispatcher { channels, stages: 0.into(), shuffles: 0.into(), retries: 0.into() }
    }

    pub fn stats(&self) -> [(&'static str, u64); 3] {
        [("worker_stages", &self.stages), ("worker_shuffles", &self.shuffles), ("worker_retries", &self.retries)]
            .map(|(name, counter)| (name, counter.load(Relaxed)))
    }
}

impl WorkerSet {
    pub fn new(runtime: &QueryRuntime, dispatcher: Arc<Dispatcher>, store: &Store) -> Result<WorkerSet> {
        let placement = minuet_catalog::OrSqlError::sql(store.placement())?;
        let placement = placement.ok_or_else(|| Error::internal("only a cluster has workers"))?;
        let url = |address| Url::parse(&format!("minuet://{address}")).map_err(worker_lost);
        let (urls, own): (Vec<_>, _) = (placement.addresses().map(url).collect::<Result<_>>()?, dispatcher.clone());
        let mut config = runtime.context.session_config().clone();
        config.set_distributed_channel_resolver(Resolver(move |address: &str| own.channels.to(address)));
        config.set_distributed_user_codec(StageCodec);
        config.set_distributed_route_tasks_handler(move |_: RouteTasksEvent| {
            Some(Ok(RouteTasksEventResponse::new(urls.clone())))
        });
        config.set_distributed_metrics_collection(false).sql()?;
        config.set_distributed_compression(None).sql()?;
        config.set_distributed_worker_connection_buffer_budget_bytes(READ_AHEAD_BYTES).sql()?;
        let context = TaskContext::default().with_session_config(config).with_runtime(runtime.context.runtime_env());
        Ok(WorkerSet { dispatcher, placement, context: context.into(), partitions: runtime.threads })
    }

    pub fn size(&self) -> usize {
        self.placement.addresses().len()
    }

    /// Tells each worker of its own leaves only.
    pub fn shares(&self, subtrees: &[Subtree], range: &KeyRange) -> Result<StageInput> {
        let shares = self.placement.divide(subtrees, range);
        let stage_inputs: Vec<_> = shares.iter().map(|share| input_of(batch_of(share)?)).collect::<Result<_>>()?;
        let any = stage_inputs.first().cloned().ok_or_else(|| Error::internal("a cluster has no memnodes"))?;
        Ok(Arc::new(DistributedLeafExec::try_new(any, stage_inputs).sql()?))
    }

    fn stage(&self, job: &Job, stage_inputs: Vec<StageInput>, schema: &SchemaRef) -> Result<Arc<dyn ExecutionPlan>> {
        self.dispatcher.stages.fetch_add(1, Relaxed);
        Ok(Arc::new(Stage::new(postcard::to_stdvec(job).map_err(Error::internal)?.into(), stage_inputs, schema)))
    }

    /// Each worker's rows of the job, divided anew by the columns at these indexes.
    pub fn shuffle(
        &self,
        job: &Job,
        stage_inputs: Vec<StageInput>,
        schema: SchemaRef,
        keys: &[usize],
    ) -> Result<StageInput> {
        self.dispatcher.shuffles.fetch_add(1, Relaxed);
        let by_key = Partitioning::Hash(keys.iter().map(|index| column(&schema, *index)).collect(), self.partitions);
        let divided = RepartitionExec::try_new(self.stage(job, stage_inputs, &schema)?, by_key).sql()?;
        identified(&NetworkShuffleExec::try_new(Arc::new(divided), self.size()).sql()?)
    }

    /// All workers' rows of the job, in this process.
    pub fn gather(
        &self,
        job: &Job,
        stage_inputs: Vec<StageInput>,
        schema: SchemaRef,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.coordinated(Arc::new(CoalescePartitionsExec::new(self.side_by_side(job, stage_inputs, &schema)?)))
    }

    /// For rows that each worker gives in order of their last column.
    pub fn gather_in_order(
        &self,
        job: &Job,
        stage_inputs: Vec<StageInput>,
        schema: SchemaRef,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let order = [PhysicalSortExpr::new_default(column(&schema, schema.fields().len() - 1))];
        self.coordinated(Arc::new(SortPreservingMergeExec::new(
            order.into(),
            self.side_by_side(job, stage_inputs, &schema)?,
        )))
    }

    /// A partition for each worker.
    fn side_by_side(&self, job: &Job, stage_inputs: Vec<StageInput>, schema: &SchemaRef) -> Result<StageInput> {
        identified(&NetworkCoalesceExec::try_new(self.stage(job, stage_inputs, schema)?, self.size(), 1).sql()?)
    }

    fn coordinated(&self, head: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        let (schema, plan) = (head.schema(), DistributedExec::new(head));
        streaming(Coordinated { schema, plan, context: self.context.clone() }, 1)
    }
}

fn column(schema: &SchemaRef, index: usize) -> Arc<dyn PhysicalExpr> {
    Arc::new(Column::new(schema.field(index).name(), index))
}

/// Workers know a stage by its id. datafusion-distributed's planner, which would give it one, is not used: it would run
/// the only task of a cluster of one memnode in the proxy.
fn identified(exchange: &dyn NetworkBoundary) -> Result<StageInput> {
    let mut stage = exchange.input_stage().clone();
    if let datafusion_distributed::Stage::Local(stage) = &mut stage {
        stage.query_id = Uuid::new_v4();
    }
    Ok(exchange.with_input_stage(stage).sql()?)
}

/// Sends the stages when it is run, and ends them when it is dropped.
struct Coordinated {
    schema: SchemaRef,
    plan: DistributedExec,
    context: Arc<TaskContext>,
}

impl PartitionStream for Coordinated {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = stream::iter([self.plan.execute(0, self.context.clone())]).try_flatten().map_err(from_transport);
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}

impl fmt::Debug for Coordinated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.plan, f)
    }
}

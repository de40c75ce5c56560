//! A memnode process's part in analytic queries.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_distributed::{DistributedExt, WorkerQueryContext};
use minuet_catalog::Interrupt;
use minuet_cluster::{Guest, Node};
use minuet_storage::MemoryPool;
use minuet_types::Result;
use tower::ServiceExt;

use crate::distributed::{Job, JobPlanner, Resolver, StageCodec, StageInput, batch_of, input_of};
use crate::error::worker_lost;
use crate::lower::{Assignment, LocalLeaves, Lowering};
use crate::runtime::QueryRuntime;
use crate::site::WorkerScope;

pub struct Worker {
    runtime: QueryRuntime,
    node: Arc<Node>,
    memory: MemoryPool,
}

impl Worker {
    /// Returns the service that the node should offer. The worker lasts as long as the process: were its threads to end
    /// first, their readers would see the rows end early, and no error.
    pub fn start(node: Arc<Node>, work_bytes: usize, cache_bytes: usize) -> Result<Guest> {
        let memory = MemoryPool::new(work_bytes);
        let worker: &Worker =
            Box::leak(Box::new(Worker { runtime: QueryRuntime::new(&memory, cache_bytes)?, node, memory }));
        let session = move |WorkerQueryContext { mut builder, .. }| async move {
            let config = builder.config().get_or_insert_default();
            config.options_mut().execution = worker.runtime.context.session_config().options().execution.clone();
            config.set_extension(Arc::<&'static dyn JobPlanner>::new(worker));
            config.set_distributed_user_codec(StageCodec);
            config.set_distributed_channel_resolver(Resolver(|address: &str| worker.node.channel(address)));
            Ok(builder.build())
        };
        let service = datafusion_distributed::Worker::from_session_builder(session);
        let service = service.with_runtime_env(worker.runtime.context.runtime_env()).into_worker_server();
        // What a request starts then runs on the analytic threads, which give way to those of Raft.
        Ok(Guest::new(tower::service_fn(move |request| {
            let served = worker.runtime.tokio.spawn(service.clone().oneshot(request));
            async { served.await.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error))) }
        })))
    }
}

impl JobPlanner for Worker {
    fn plan(
        &self,
        job: &[u8],
        stage_inputs: Vec<StageInput>,
        context: &Arc<TaskContext>,
        interrupt: Arc<dyn Interrupt>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let _entered = minuet_types::interrupt::enter(interrupt.clone());
        let leaves = LocalLeaves { runtime: &self.runtime, context, node: &self.node, interrupt };
        let unfit = || worker_lost("it cannot read the plan, which may be of another release");
        match (postcard::from_bytes(job).map_err(|_| unfit())?, &stage_inputs[..]) {
            (Job::DescribeColumns { table, positions }, [share]) => {
                let source = leaves.source(&table, &positions, false, share)?;
                input_of(batch_of(&source.formats_after_reading(&self.runtime)?)?)
            }
            (Job::DescribeColumns { .. }, _) => Err(unfit()),
            (Job::Run(task), _) => {
                let mut sources = Vec::new();
                let plan = task.fragment.plan(&mut sources);
                let sources = sources.into_iter().zip(stage_inputs).collect();
                let scope = WorkerScope { env: &task.env, slots: task.slots, memory: &self.memory };
                Lowering::on_worker(&Assignment { scope, leaves, sources }).stage(&plan, &task)
            }
        }
    }
}

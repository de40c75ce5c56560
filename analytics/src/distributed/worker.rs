//! A memnode process's part in analytic queries.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_distributed::{DistributedExt, WorkerQueryContext};
use minuet_catalog::{Interrupt, Table};
use minuet_cluster::{Guest, Node};
use minuet_storage::MemoryPool;
use minuet_types::{Env, Error, Result};
use tower::ServiceExt;

use super::crew::Resolver;
use super::parcel::{Feed, batch_of, feed_of, value_in};
use super::stage::StageCodec;
use super::{Distribution, Job, Supply};
use crate::Analytics;
use crate::lower::Lowering;
use crate::parts::Parts;
use crate::scan::Source;
use crate::site::Site;

pub struct Worker {
    analytics: Analytics,
    node: Arc<Node>,
    pub(crate) memory: MemoryPool,
}

/// What a worker has, in place of a session, while it lowers a task.
pub struct Assignment<'t> {
    pub worker: &'t Worker,
    pub env: &'t Env,
    pub slots: usize,
    pub supplies: Vec<(&'t Supply, Feed)>,
    pub interrupt: Arc<dyn Interrupt>,
}

impl Worker {
    /// Returns the service that the node should offer. The worker lasts as long as the process: were its threads to end
    /// first, their readers would see the rows end early, and no error.
    pub fn start(node: Arc<Node>, work_bytes: usize, cache_bytes: usize) -> Result<Guest> {
        let memory = MemoryPool::new(work_bytes);
        let worker: &Worker =
            Box::leak(Box::new(Worker { analytics: Analytics::new(&memory, cache_bytes, None)?, node, memory }));
        let session = move |WorkerQueryContext { mut builder, .. }| async move {
            let config = builder.config().get_or_insert_default();
            config.options_mut().execution = worker.analytics.context.session_config().options().execution.clone();
            config.set_extension(Arc::new(worker));
            config.set_distributed_user_codec(StageCodec);
            config.set_distributed_channel_resolver(Resolver(|address: &str| worker.node.channel(address)));
            Ok(builder.build())
        };
        let service = datafusion_distributed::Worker::from_session_builder(session);
        let service = service.with_runtime_env(worker.analytics.context.runtime_env()).into_worker_server();
        // What a request starts then runs on the analytic threads, which give way to those of Raft.
        Ok(Guest::new(tower::service_fn(move |request| {
            let served = worker.analytics.runtime.spawn(service.clone().oneshot(request));
            async { served.await.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error))) }
        })))
    }

    /// Blocks.
    pub(super) fn plan(
        &self,
        job: &[u8],
        feeds: Vec<Feed>,
        context: &Arc<TaskContext>,
        interrupt: Arc<dyn Interrupt>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let _entered = minuet_types::interrupt::enter(interrupt.clone());
        let unfit = || super::lost("it cannot read the plan, which may be of another release");
        match (postcard::from_bytes(job).map_err(|_| unfit())?, &feeds[..]) {
            (Job::Survey { table, positions }, [share]) => {
                let source = self.source(&table, &positions, false, share, context, &interrupt)?;
                feed_of(batch_of(&source.forms(&self.analytics.runtime, self.analytics.workers)?)?)
            }
            (Job::Survey { .. }, _) => Err(unfit()),
            (Job::Run(task), _) => {
                let mut supplies = Vec::new();
                let plan = task.fragment.plan(&mut supplies);
                let supplies = supplies.into_iter().zip(feeds).collect();
                let assignment = Assignment { worker: self, env: &task.env, slots: task.slots, supplies, interrupt };
                Lowering::new(&self.analytics, Site::Worker(&assignment), context.clone(), Distribution::Off)
                    .stage(&plan, &task)
            }
        }
    }

    /// The leaves that `share` lists.
    pub(crate) fn source(
        &self,
        table: &Arc<Table>,
        positions: &[usize],
        numbers_leaves: bool,
        share: &Feed,
        context: &Arc<TaskContext>,
        interrupt: &Arc<dyn Interrupt>,
    ) -> Result<Arc<Source>> {
        let share = self.analytics.start(share.clone(), context)?.read()?;
        let share = value_in(&share.ok_or_else(|| Error::internal("a scan has no list of leaves"))?)?;
        Ok(Arc::new(Source {
            cache: self.analytics.cache.clone(),
            table: table.clone(),
            positions: positions.into(),
            parts: Parts::Held(self.node.clone(), share),
            numbers_leaves,
            interrupt: interrupt.clone(),
        }))
    }
}

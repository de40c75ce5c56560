//! A store in a cluster: in a proxy, or in the metadata leader.

use std::sync::Arc;
use std::time::Duration;

use super::{Home, Store};
use crate::coordinator::Coordinator;
use crate::error::{Error, Result};
use crate::ids::Lsn;
use crate::locks::LockTable;
use crate::member::Member;
use crate::metadata::TreeInfo;
use crate::options::Options;
use crate::remote::Remote;
use crate::remote::call::{LeaderRequest, LeaderResponse};
use crate::remote::holders::Placement;
use crate::remote::transport::{NodeInfo, Transport};
use crate::versions::SnapshotService;

/// What the metadata leader counts for the whole cluster.
const LEADER_STATS: [&str; 5] =
    ["lock_waits", "pages_collected", "snapshots_created", "snapshots_borrowed", "history_bytes"];
/// What means nothing in a proxy.
const EMBEDDED_STATS: [&str; 4] = ["pages_evicted", "log_bytes", "log_flushes", "checkpoints"];

impl Store {
    /// A proxy of the cluster that the transport leads to. It knows no names until it has [caught up](Self::catch_up).
    pub fn join(transport: Arc<dyn Transport>, options: Options) -> Result<Store> {
        let remote = Arc::new(Remote::new(transport, None, &options));
        let store = Store::assemble(Coordinator::over(remote, 0), &options, Home::Cluster);
        if options.background {
            let tend = |parts: &super::Parts| Ok(parts.member.as_ref().map(|member| member.tend()).unwrap_or_default());
            let started = store.start("minuet-lease", tend);
            started.map_err(|error| Error::Unavailable(format!("could not start a thread: {error}")))?;
        }
        Ok(store)
    }

    pub(crate) fn for_metadata_leader(remote: Arc<Remote>, options: &Options) -> Result<Store> {
        // This waits for whatever the last metadata leader left between its phases.
        let (_, next_id) = remote.records()?;
        let next_id = next_id.max(remote.read_config()?.0.first_id).max(1);
        let store = Store::assemble(Coordinator::over(remote, next_id), options, Home::Memory);
        store.service().catalog.load(&store.service().pins).map(|()| store)
    }

    pub fn is_clustered(&self) -> bool {
        self.parts.proxy.coordinator.remote.is_some()
    }

    /// The tree of this name. Another proxy may be creating it at the same time.
    pub fn ensure_tree(&self, name: &str) -> Result<TreeInfo> {
        match self.tree(name).map_or_else(|| self.create_tree(name), Ok) {
            Err(error @ Error::NameTaken(_)) => self.catch_up(self.now()).and_then(|()| self.tree(name).ok_or(error)),
            found => found,
        }
    }

    /// A point for [`catch_up`](Self::catch_up).
    #[inline]
    pub fn now(&self) -> Lsn {
        self.parts.proxy.coordinator.now()
    }

    /// In a cluster, makes names and announced keys show every change that was acknowledged before `since`. That takes
    /// no round trip if the proxy has read any page since then, and nothing has changed.
    #[inline]
    pub fn catch_up(&self, since: Lsn) -> Result<()> {
        self.parts
            .member
            .as_ref()
            .map_or(Ok(()), |member| member.remote.listen_since(since).and_then(|()| member.mirror()))
    }

    /// This proxy's number, which it loses with its lease. `None` in an embedded store.
    pub fn member(&self) -> Option<u64> {
        self.parts.member.as_ref().map(|member| member.id())
    }

    /// Whether the proxy of this number had lost its lease when this one last caught up.
    pub fn has_left(&self, member: u64) -> bool {
        self.parts.member.as_ref().is_none_or(|own| own.remote.config().has_struck(member))
    }

    /// The replicas of all memnodes. An embedded store has none.
    pub fn nodes(&self) -> Vec<NodeInfo> {
        self.parts.member.as_ref().map(|member| member.remote.transport.nodes()).unwrap_or_default()
    }

    /// Where the leaves of the snapshots taken so far can be read in place. `None` in an embedded store.
    pub fn placement(&self) -> Result<Option<Placement>> {
        self.parts.member.as_ref().map(|member| member.remote.placement()).transpose()
    }

    pub(super) fn cluster_stats(&self, member: &Member) -> Vec<(&'static str, u64)> {
        let (mut stats, nodes) = ([self.own_stats(), member.remote.transport.stats()].concat(), self.nodes());
        let metadata_leader = if let Ok((LeaderResponse::Stats(stats), _)) = member.call(LeaderRequest::Stats) {
            stats
        } else {
            Vec::new()
        };
        let leaders = || nodes.iter().filter(|node| node.role == "leader");
        stats.retain(|(name, _)| !EMBEDDED_STATS.contains(name));
        for (name, value) in &mut stats {
            *value += match *name {
                "memnodes" => member.remote.config().layout.memnodes.len() as u64,
                "pages_live" => leaders().filter_map(|node| node.pages).sum(),
                "page_bytes" => leaders().filter_map(|node| node.bytes).sum(),
                _ if LEADER_STATS.contains(name) => {
                    metadata_leader.iter().filter(|(own, _)| own == name).map(|(_, n)| n).sum()
                }
                _ => 0,
            };
        }
        stats
    }

    pub(crate) fn service(&self) -> &SnapshotService {
        &self.parts.snapshots
    }

    pub(crate) fn lock_table(&self) -> Arc<LockTable> {
        self.parts.locks.clone()
    }

    pub(crate) fn record_history(&self) -> Result<Duration> {
        self.parts.record_history()
    }

    pub(crate) fn collect_when_due(&self) -> Result<Duration> {
        self.parts.collect_when_due()
    }
}

//! Finds each memnode's leader, and tries a request until it is answered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use minuet_storage::cluster::{self, Ask, Call, Command, Layout, MemnodeId, NodeInfo, Refusal, Reply, Undelivered};
use minuet_storage::{Error, Result};
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};

use crate::commit::Ledger;
use crate::limits::{BUSY_PATIENCE, LEADER_PATIENCE, PAUSE_LEASE, RETRY_DELAY, STATUS_TIMEOUT};
use crate::link::{Failure, Link};
use crate::network::Network;
use crate::wire::{Report, Request, Response, Work};

const HOME: MemnodeId = 0;

/// One process's way to a cluster.
pub struct Client {
    pub(crate) network: Network,
    pub(crate) cluster: u64,
    routes: Mutex<Routes>,
    pub(crate) ledger: Ledger,
    pauses: Mutex<BTreeMap<u64, AbortHandle>>,
    /// The times that a caller has waited for memnodes, for one or for several at once.
    pub(crate) round_trips: AtomicU64,
    memnode_requests: AtomicU64,
    metadata_leader_calls: AtomicU64,
    renewals: AtomicU64,
}

#[derive(Default)]
struct Routes {
    layout: Layout,
    /// Those of memnodes that have left stay, since they may yet be owed a decision.
    groups: BTreeMap<MemnodeId, Route>,
    /// By address, and whether it is kept free for urgent calls.
    links: BTreeMap<(String, bool), Arc<Link>>,
}

#[derive(Default)]
struct Route {
    replicas: Vec<String>,
    /// A guess.
    leader: String,
    turn: usize,
}

/// Why a memnode's leader gave no answer.
pub(crate) struct Silence {
    pub may_have_acted: bool,
    pub error: Error,
}

impl Client {
    /// `coordinator` must differ from that of every other client, past or present.
    pub fn new(network: Network, cluster: u64, coordinator: u64) -> Arc<Client> {
        let (routes, pauses, round_trips, memnode_requests, metadata_leader_calls, renewals) = Default::default();
        let ledger = Ledger::new(coordinator);
        Arc::new(Client {
            network,
            cluster,
            routes,
            ledger,
            pauses,
            round_trips,
            memnode_requests,
            metadata_leader_calls,
            renewals,
        })
    }

    /// Learns of a cluster from any of its replicas.
    pub async fn discover(network: &Network, seeds: &[String]) -> Result<Arc<Client>> {
        let reports = join_all(seeds.iter().map(|seed| report(network, seed))).await;
        let founded = || reports.iter().flatten().flatten().filter(|report| report.is_open);
        let Some(latest) = founded().max_by_key(|report| report.layout.version) else {
            let reason = |(report, seed): (&Result<_>, _)| match report {
                Ok(_) => format!("{seed} is not part of a cluster yet"),
                Err(Error::Unavailable(reason)) => reason.clone(),
                Err(error) => error.to_string(),
            };
            return Err(Error::Unavailable(reports.iter().zip(seeds).map(reason).collect::<Vec<_>>().join("; ")));
        };
        if founded().any(|report| report.identity.cluster != latest.identity.cluster) {
            return Err(Error::Refused(format!("{} are not all of one cluster", seeds.join(", "))));
        }
        let client = Client::new(network.clone(), latest.identity.cluster, random()?);
        client.learn(&latest.layout);
        Ok(client)
    }

    pub fn learn(&self, layout: &Layout) {
        let mut routes = self.routes.lock();
        if layout.version < routes.layout.version {
            return;
        }
        routes.layout = layout.clone();
        drop(routes);
        layout.memnodes.iter().for_each(|(memnode, group)| self.meet(*memnode, &group.replicas));
    }

    pub(crate) fn meet(&self, memnode: MemnodeId, replicas: &[String]) {
        let mut routes = self.routes.lock();
        let route = routes.groups.entry(memnode).or_default();
        replicas.clone_into(&mut route.replicas);
        if route.leader.is_empty() {
            route.leader = replicas.first().cloned().unwrap_or_default();
        }
    }

    pub(crate) fn layout(&self) -> Layout {
        self.routes.lock().layout.clone()
    }

    /// A guess, which is right after an answer. Empty if the memnode is not known.
    pub fn leader(&self, memnode: MemnodeId) -> String {
        self.routes.lock().groups.get(&memnode).map(|route| route.leader.clone()).unwrap_or_default()
    }

    fn link(&self, address: &str, is_urgent: bool) -> Arc<Link> {
        let links = &mut self.routes.lock().links;
        links.entry((address.into(), is_urgent)).or_insert_with(|| Link::new(&self.network, address).into()).clone()
    }

    /// Sends to the likeliest leader. If that is not it, the next try goes elsewhere.
    async fn try_leader(&self, memnode: MemnodeId, work: Work) -> Result<Response, Failure> {
        let address = self.routes.lock().groups.get(&memnode).map(|route| route.leader.clone());
        let address = address.ok_or_else(|| Failure::NotSent("its address is not known".into()))?;
        self.memnode_requests.fetch_add(matches!(work, Work::Ask(_) | Work::Command(..)).into(), Relaxed);
        let link = self.link(&address, matches!(&work, Work::MetadataLeader(call) if call.is_urgent()));
        let (failure, hint) = match link.call(&Request::Leader { cluster: self.cluster, memnode, work }).await {
            Ok(Response::NotLeader(hint)) => (Failure::NotSent("it has no leader".into()), hint),
            Ok(Response::Unsure) => (Failure::Unanswered, None),
            Ok(response) => return Ok(response),
            Err(failure) => (failure, None),
        };
        if let Some(route) = self.routes.lock().groups.get_mut(&memnode).filter(|route| route.leader == address) {
            route.leader = hint.unwrap_or_else(|| {
                route.turn = (route.turn + 1) % route.replicas.len().max(1);
                route.replicas.get(route.turn).cloned().unwrap_or(address)
            });
        }
        Err(failure)
    }

    /// `work` is told whether an earlier try may have been acted on. Until then, `patience` bounds the tries.
    pub(crate) async fn on_leader(
        &self,
        memnode: MemnodeId,
        patience: Duration,
        work: impl Fn(bool) -> Work,
    ) -> Result<Response, Silence> {
        let (began, mut may_have_acted, mut is_first) = (Instant::now(), false, true);
        let mut stalled = None;
        loop {
            let failure = match self.try_leader(memnode, work(may_have_acted)).await {
                Ok(Response::Refused(reason)) => {
                    return Err(Silence { may_have_acted: true, error: Error::Refused(reason) });
                }
                Ok(Response::DiskFull(replicas)) => {
                    return Err(Silence { may_have_acted, error: Error::disk_full(&replicas) });
                }
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            may_have_acted |= matches!(failure, Failure::Unanswered);
            if let Failure::Stalled(replicas) = &failure {
                stalled = Some(replicas.clone());
            }
            if began.elapsed() > if may_have_acted { LEADER_PATIENCE } else { patience } {
                // Until then, another replica may still take over from one whose disk is full.
                let error = match stalled.filter(|_| began.elapsed() > LEADER_PATIENCE) {
                    Some(replicas) => Error::disk_full(&replicas),
                    None => Error::Unavailable(format!("memnode {memnode} does not answer ({failure})")),
                };
                return Err(Silence { may_have_acted, error });
            } else if !std::mem::take(&mut is_first) {
                sleep(RETRY_DELAY).await;
            }
        }
    }

    /// For work that can be repeated.
    pub(crate) async fn perform(&self, memnode: MemnodeId, work: impl Fn() -> Work) -> Result<Response> {
        self.on_leader(memnode, LEADER_PATIENCE, |_| work()).await.map_err(|silence| silence.error)
    }

    pub async fn ask(&self, asks: Vec<(MemnodeId, Ask)>) -> Result<Vec<Reply>> {
        self.round_trips.fetch_add(1, Relaxed);
        let began = Instant::now();
        let ask = async |(memnode, ask): &(MemnodeId, Ask)| loop {
            match reply_in(self.perform(*memnode, || Work::Ask(ask.clone())).await?)? {
                reply if reply.refusal() != Some(Refusal::Busy) => return Ok(reply),
                _ if began.elapsed() > BUSY_PATIENCE => return Err(still_locked(*memnode)),
                _ => {}
            }
        };
        try_join_all(asks.iter().map(ask)).await
    }

    /// For a command that may be applied more than once.
    pub async fn command(&self, memnode: MemnodeId, command: Command) -> Result<Reply> {
        reply_in(self.perform(memnode, || Work::Command(command.clone(), None)).await?)
    }

    pub async fn call(&self, call: Call) -> Result<cluster::Response, Undelivered> {
        if call.is_urgent() { &self.renewals } else { &self.metadata_leader_calls }.fetch_add(1, Relaxed);
        match self.try_leader(HOME, Work::MetadataLeader(call)).await {
            Ok(Response::MetadataLeader(response)) => Ok(response),
            Err(Failure::NotSent(_) | Failure::Stalled(_)) => Err(Undelivered::NotSent),
            _ => Err(Undelivered::Unanswered),
        }
    }

    /// Pauses take turns at the home memnode.
    pub async fn pause(self: &Arc<Self>) -> u64 {
        let (pass, began) = (self.ledger.unique(), Instant::now());
        while began.elapsed() < BUSY_PATIENCE
            && let Ok(Response::Reply(_)) = self.perform(HOME, || Work::Pause { pass, insists: false }).await
        {
            sleep(RETRY_DELAY).await;
        }
        self.tell_all(|| Work::Pause { pass, insists: true }).await;
        let client = self.clone();
        let renewing = tokio::spawn(async move {
            loop {
                sleep(PAUSE_LEASE / 4).await;
                client.tell_all(|| Work::Pause { pass, insists: true }).await;
            }
        });
        self.pauses.lock().insert(pass, renewing.abort_handle());
        pass
    }

    pub async fn resume(&self, pass: u64) {
        self.pauses.lock().remove(&pass).inspect(AbortHandle::abort);
        self.tell_all(|| Work::Resume { pass }).await;
    }

    /// For what may be lost.
    async fn tell_all(&self, work: impl Fn() -> Work) {
        let (layout, work) = (self.layout(), &work);
        let tell = |memnode: &MemnodeId| timeout(PAUSE_LEASE / 4, self.perform(*memnode, work));
        join_all(layout.memnodes.keys().map(tell)).await;
    }

    /// Every replica that is up must succeed, and a majority of each memnode's must be up.
    pub async fn checkpoint(&self) -> Result<()> {
        let layout = self.layout();
        let groups = layout.memnodes.iter().map(|(memnode, group)| self.checkpoint_group(*memnode, &group.replicas));
        join_all(groups).await.into_iter().collect()
    }

    async fn checkpoint_group(&self, memnode: MemnodeId, replicas: &[String]) -> Result<()> {
        let request = &Request::Checkpoint { cluster: self.cluster };
        let ask = async |address: &String| match self.link(address, false).call(request).await {
            Ok(Response::Done) => Ok(true),
            Ok(Response::DiskFull(replica)) | Err(Failure::Stalled(replica)) => Err(Error::disk_full(&replica)),
            Ok(Response::Refused(reason)) => Err(Error::Unavailable(format!("{address}: {reason}"))),
            Ok(_) => Err(unexpected()),
            Err(Failure::NotSent(_) | Failure::Unanswered) => Ok(false),
        };
        let outcomes: Vec<bool> = join_all(replicas.iter().map(ask)).await.into_iter().collect::<Result<_>>()?;
        let (done, all) = (outcomes.iter().filter(|is_done| **is_done).count(), replicas.len());
        if done * 2 > all {
            return Ok(());
        }
        Err(Error::Unavailable(format!("only {done} of the {all} replicas of memnode {memnode} took a checkpoint")))
    }

    /// Also learns the latest layout that any replica has.
    pub async fn nodes(&self) -> Vec<NodeInfo> {
        let mut reports = BTreeMap::new();
        for _ in 0..2 {
            let layout = self.layout();
            let listed: BTreeSet<_> = layout.memnodes.values().flat_map(|group| &group.replicas).collect();
            let ask = async |address: &String| {
                (address.clone(), report_over(&self.link(address, false)).await.ok().flatten())
            };
            reports
                .extend(join_all(listed.into_iter().filter(|address| !reports.contains_key(*address)).map(ask)).await);
            reports
                .values_mut()
                .for_each(|report| _ = report.take_if(|report| report.identity.cluster != self.cluster));
            let newer = reports.values().flatten().filter(|report| report.layout.version > layout.version);
            newer.for_each(|report| self.learn(&report.layout));
        }
        let (layout, mut nodes) = (self.layout(), Vec::new());
        for (memnode, group) in &layout.memnodes {
            let report_of = |address: &String| reports.get(address)?.as_deref();
            let answered = || group.replicas.iter().filter_map(report_of);
            let (term, applied) = (answered().map(|each| each.term).max(), answered().map(|each| each.applied).max());
            nodes.extend(group.replicas.iter().map(|address| {
                let report = report_of(address);
                NodeInfo {
                    memnode: *memnode,
                    address: address.clone(),
                    role: match report {
                        None => "down",
                        Some(report) if report.is_leader && Some(report.term) == term => "leader",
                        Some(_) => "follower",
                    },
                    slots: layout.slots_of(*memnode).count(),
                    pages: report.map(|report| report.pages),
                    bytes: report.map(|report| report.bytes),
                    lag: report.zip(applied).map(|(report, applied)| applied - report.applied),
                    requests: report.map(|report| report.requests),
                    in_doubt: report.map(|report| report.doubts),
                    network_bytes: report.map(|report| report.network_bytes),
                }
            }));
        }
        nodes
    }

    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        vec![
            ("memnode_round_trips", self.round_trips.load(Relaxed)),
            ("memnode_requests", self.memnode_requests.load(Relaxed)),
            ("steward_round_trips", self.metadata_leader_calls.load(Relaxed)),
            ("lease_renewals", self.renewals.load(Relaxed)),
            ("network_bytes", self.network.bytes.load(Relaxed)),
        ]
    }
}

/// `None` from a node that has not been enlisted.
pub(crate) async fn report(network: &Network, address: &str) -> Result<Option<Box<Report>>> {
    report_over(&Link::new(network, address)).await
}

async fn report_over(link: &Link) -> Result<Option<Box<Report>>> {
    match timeout(STATUS_TIMEOUT, link.call(&Request::Status)).await.unwrap_or(Err(Failure::Unanswered)) {
        Ok(Response::Status(report)) => Ok(report),
        Ok(_) => Err(unexpected()),
        Err(failure) => Err(Error::Unavailable(failure.to_string())),
    }
}

pub(crate) fn reply_in(response: Response) -> Result<Reply> {
    if let Response::Reply(reply) = response { Ok(reply) } else { Err(unexpected()) }
}

pub(crate) fn unexpected() -> Error {
    Error::Unavailable("a node's response does not fit the request".into())
}

pub(crate) fn still_locked(memnode: MemnodeId) -> Error {
    Error::Unavailable(format!("pages of memnode {memnode} stay locked by a commit that has not ended"))
}

pub(crate) fn random() -> Result<u64> {
    getrandom::u64().map_err(|error| Error::Unavailable(format!("could not get a random number: {error}")))
}

//! One replica of a memnode, and what it does while it leads.

mod admission;
mod checkpointing;
mod disk_space;
mod election;
mod lease;
mod proposals;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use admission::Admission;
use checkpointing::Checkpointing;
use disk_space::DiskSpace;
use election::Election;
use lease::Lease;
use minuet_storage::cluster::{Ask, Body, Call, Command, Footprint, MetadataLeader, Refusal, Reply};
use minuet_storage::{ContentId, Error, LeafPage, Options, Result};
use openraft::error::{InitializeError, RaftError};
use openraft::raft::VoteResponse;
use openraft::{BasicNode, ChangeMembers, ServerState, Vote};
use parking_lot::Mutex;
use proposals::Proposals;
use tokio::runtime::Handle;

use crate::client::{Client, random};
use crate::guest::Channels;
use crate::node::NodeOptions;
use crate::raft::{self, Log, Machine, Peers, Raft, ReplicaId, Shared, blocking};
use crate::wire::{Identity, RaftRequest, Report, Response, Terms, Wait, Work};

pub struct Replica {
    pub identity: Identity,
    options: Options,
    raft: Raft,
    log: Log,
    machine: Arc<Shared>,
    lease: Lease,
    election: Election,
    disk_space: DiskSpace,
    checkpointing: Checkpointing,
    admission: Admission,
    proposals: Proposals,
    /// Its own way to the other memnodes.
    client: Arc<Client>,
    pub channels: Channels,
    metadata_leader: Mutex<Option<Arc<MetadataLeader>>>,
    requests: AtomicU64,
}

fn unavailable(error: impl ToString) -> Error {
    Error::Unavailable(error.to_string())
}

fn refusing(refusal: Refusal) -> Response {
    Response::Reply(Reply::refusing(refusal))
}

impl Replica {
    pub async fn start(identity: Identity, log: Log, options: &NodeOptions) -> Result<Arc<Replica>> {
        let machine = blocking(|| Machine::open(log.clone(), options.store.clone()))?;
        let (shared, peers) = (machine.shared.clone(), Peers::new(options.network.clone(), identity));
        let (settings, checkpoints) = (Arc::new(raft::settings()), machine.checkpoints.clone());
        let raft = Raft::new(identity.replica, settings, peers.clone(), log.clone(), machine);
        let raft = raft.await.map_err(unavailable)?;
        let disk_space = DiskSpace { identity, raft: raft.clone(), log: log.clone(), peers: peers.clone() };
        let lease = Lease::new(raft.clone(), disk_space.clone());
        let replica = Arc::new(Replica {
            identity,
            options: options.store.clone(),
            election: Election::new(identity.replica, raft.clone(), log.clone(), peers, lease.clone()),
            lease,
            disk_space,
            checkpointing: Checkpointing::new(raft.clone(), log.clone(), checkpoints),
            admission: Admission::new(shared.clone()),
            proposals: Proposals::start(raft.clone()),
            client: Client::new(options.network.clone(), identity.cluster, random()?),
            channels: Channels::new(options.network.clone(), identity.cluster, Handle::current()),
            raft,
            log,
            machine: shared,
            metadata_leader: Mutex::default(),
            requests: 0.into(),
        });
        upkeep::start(&replica);
        Ok(replica)
    }

    pub async fn found(&self, founders: &BTreeMap<ReplicaId, String>) -> Result<()> {
        let members: BTreeMap<_, _> = founders.iter().map(|(id, address)| (*id, BasicNode::new(address))).collect();
        match self.raft.initialize(members).await {
            Ok(()) | Err(RaftError::APIError(InitializeError::NotAllowed(_))) => Ok(()),
            Err(error) => Err(unavailable(error)),
        }
    }

    pub async fn failure(&self) -> Error {
        let mut metrics = self.raft.server_metrics();
        while metrics.changed().await.is_ok() {}
        let state = self.raft.metrics().borrow().running_state.clone();
        unavailable(format_args!(
            "the replica has stopped: {}",
            state.err().map(|error| error.to_string()).unwrap_or_default()
        ))
    }

    fn voters(&self) -> BTreeMap<ReplicaId, String> {
        let membership = self.raft.server_metrics().borrow().membership_config.clone();
        let address = |id| Some((id, membership.membership().get_node(&id)?.addr.clone()));
        membership.voter_ids().filter_map(address).collect()
    }

    pub async fn report(&self) -> Report {
        let participant = self.machine.participant.read().await;
        let metrics = self.raft.metrics().borrow().clone();
        let (pages, bytes) = participant.usage();
        Report {
            identity: self.identity,
            is_leader: metrics.state == ServerState::Leader,
            term: metrics.current_term,
            applied: metrics.last_applied.map_or(0, |id| id.index),
            voters: self.voters(),
            layout: participant.config().layout.clone(),
            is_open: participant.config().is_open,
            pages,
            bytes,
            requests: self.requests.load(Relaxed),
            doubts: participant.doubts().len() as u64,
            network_bytes: self.client.network.bytes.load(Relaxed),
        }
    }

    pub async fn shared_leaf(&self, position: u64, leaf: ContentId) -> Option<LeafPage> {
        self.machine.participant.read().await.shared_leaf(position, leaf)
    }

    pub async fn raft_request(&self, request: RaftRequest) -> Response {
        if self.log.is_stalled() {
            return Response::Stalled(self.disk_space.own_name());
        }
        match request {
            RaftRequest::Append(request) => {
                self.hear_from_leader(request.vote).await;
                self.log.reserve_space();
                let result = self.raft.append_entries(request).await;
                Response::Appended { result, is_short_of_space: self.log.is_short_of_space() }
            }
            RaftRequest::PreVote(last_log_id) => Response::PreVoted(self.election.would_vote(last_log_id).await),
            RaftRequest::Vote(request) => {
                let Some(_voting) = self.lease.while_voting() else {
                    let own = self.raft.server_metrics().borrow().vote;
                    return Response::Voted(Ok(VoteResponse::new(own, None, false)));
                };
                let response = self.raft.vote(request).await;
                if response.as_ref().is_ok_and(|response| response.vote_granted) {
                    self.election.reset_timer().await;
                }
                Response::Voted(response)
            }
            RaftRequest::Install(piece) => {
                self.hear_from_leader(piece.vote).await;
                match self.checkpointing.receive(piece).await {
                    Ok(vote) => Response::Installed(vote),
                    Err(error) => {
                        tracing::warn!(%error, "could not store the leader's checkpoint");
                        Response::Refused(error.to_string())
                    }
                }
            }
        }
    }

    /// A deposed leader's messages do not put off an election.
    async fn hear_from_leader(&self, vote: Vote<ReplicaId>) {
        let is_deposed = self.raft.server_metrics().borrow().vote > vote;
        if !is_deposed {
            self.election.reset_timer().await;
        }
    }

    pub async fn checkpoint(&self) -> Response {
        match self.checkpointing.take(&self.machine).await {
            Ok(()) => Response::Done,
            Err(error) if error.is_disk_full() => Response::DiskFull(self.disk_space.own_name()),
            Err(error) => Response::Refused(error.to_string()),
        }
    }

    fn not_leading(&self) -> Response {
        let metrics = self.raft.server_metrics().borrow().clone();
        let own = self.log.is_stalled().then(|| self.disk_space.own_name());
        match own.or_else(|| self.disk_space.shortage().filter(|_| metrics.state == ServerState::Leader)) {
            Some(replicas) => Response::Stalled(replicas),
            None => {
                let leader = metrics.current_leader.filter(|id| *id != self.identity.replica);
                Response::NotLeader(leader.and_then(|id| self.voters().remove(&id)))
            }
        }
    }

    /// The answer to a client's write, if the disks have no room for it here.
    fn refusal_for_space(&self) -> Option<Response> {
        self.log.reserve_space();
        if self.disk_space.should_yield() {
            return Some(self.not_leading());
        }
        self.disk_space.shortage().map(Response::DiskFull)
    }

    pub async fn lead(&self, work: Work, bytes: usize) -> Response {
        if !self.lease.confirm().await {
            return self.not_leading();
        }
        self.requests.fetch_add(matches!(work, Work::Ask(_) | Work::Command(..)).into(), Relaxed);
        match work {
            Work::Ping => Response::Done,
            Work::Report => {
                let terms = Terms { wait: Wait::Locks, pass: None };
                if self.admission.enter(Footprint::default(), terms).await.is_none() {
                    return Response::Unsure;
                }
                Response::Status(Some(self.report().await.into()))
            }
            Work::Ask(ask) => self.answer(&ask).await,
            Work::Command(command, Some(terms)) => self.run(command, terms, bytes).await,
            Work::Command(Command::Stage { .. }, _) if self.is_fuller_than(5, 4).await => refusing(Refusal::Full),
            Work::Command(Command::Stage { .. }, _) if let Some(refusal) = self.refusal_for_space() => refusal,
            Work::Command(command, None) => self.propose(command, bytes).await,
            Work::Pause { pass, insists } if self.admission.pause(pass, insists) => Response::Done,
            Work::Pause { .. } => refusing(Refusal::Busy),
            Work::Resume { pass } => {
                self.admission.resume(pass);
                Response::Done
            }
            Work::MetadataLeader(call) => self.call_metadata_leader(call).await,
            Work::Regroup { add, remove } => match self.regroup(add, remove).await {
                Ok(()) => Response::Done,
                Err(error) => {
                    tracing::warn!(%error, "could not change the replicas");
                    Response::Unsure
                }
            },
        }
    }

    async fn answer(&self, ask: &Ask) -> Response {
        match self.admission.enter(Footprint::of_ask(ask), Terms { wait: Wait::Locks, pass: None }).await {
            Some((_place, participant)) => Response::Reply(participant.answer(ask)),
            None => refusing(Refusal::Busy),
        }
    }

    /// Whether the pages take more than this fraction of their limit.
    async fn is_fuller_than(&self, numerator: u64, denominator: u64) -> bool {
        self.machine.participant.read().await.usage().1 / numerator > self.options.page_bytes as u64 / denominator
    }

    async fn run(&self, command: Command, terms: Terms, bytes: usize) -> Response {
        let Command::Run { id, participants, body, .. } = &command else { return refusing(Refusal::Malformed) };
        let (part, footprint) = match body {
            Body::Whole(part) => (part.clone(), Footprint::of_part(part)),
            Body::Staged { .. } => {
                let participant = self.machine.participant.read().await;
                match blocking(|| participant.part_of(*id, body).map(|part| (Footprint::of_part(&part), part))) {
                    Ok((footprint, part)) => (part, footprint),
                    Err(refusal) => return refusing(refusal),
                }
            }
        };
        if part.only_adds() && self.is_fuller_than(1, 1).await {
            return refusing(Refusal::Full);
        }
        if part.is_client_write()
            && let Some(refusal) = self.refusal_for_space()
        {
            return refusal;
        }
        let Some((place, participant)) = self.admission.enter(footprint, terms).await else {
            return refusing(Refusal::Busy);
        };
        if let Some(refusal) = participant.foresee(&part) {
            return Response::Reply(refusal);
        }
        drop((participant, part));
        // One that will lock keeps its place until it has. For the others, the order of the log is enough.
        let is_alone = participants.len() == 1;
        let proposal = self.proposals.submit(command, bytes).await;
        let _place = (!is_alone).then_some(place);
        proposal.reply().await.map_or(Response::Unsure, Response::Reply)
    }

    async fn propose(&self, command: Command, bytes: usize) -> Response {
        self.proposals.submit(command, bytes).await.reply().await.map_or(Response::Unsure, Response::Reply)
    }

    async fn call_metadata_leader(&self, call: Call) -> Response {
        let Some(metadata_leader) = self.metadata_leader.lock().clone() else {
            return Response::NotLeader(self.voters().remove(&self.identity.replica));
        };
        tokio::task::spawn_blocking(move || metadata_leader.handle(call))
            .await
            .map_or(Response::Unsure, Response::MetadataLeader)
    }

    /// The newcomer catches up before it votes.
    async fn regroup(&self, add: Option<(ReplicaId, String)>, remove: Option<ReplicaId>) -> Result<()> {
        let mut voters: BTreeSet<_> = self.voters().into_keys().filter(|id| Some(*id) != remove).collect();
        if let Some((id, address)) = add {
            self.raft.add_learner(id, BasicNode::new(address), true).await.map_err(unavailable)?;
            voters.insert(id);
        }
        self.raft.change_membership(ChangeMembers::ReplaceAllVoters(voters), false).await.map(drop).map_err(unavailable)
    }
}

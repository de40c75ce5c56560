//! Raft's messages to the other replicas of a memnode.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_storage::cluster::NamedFile;
use openraft::error::{Fatal, RPCError, RaftError, RemoteError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse};
use openraft::{BasicNode, LogId, RaftNetwork, RaftNetworkFactory, Snapshot, Vote};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{Checkpoint, Config, ReplicaId, blocking, failed};
use crate::limits::{
    CHECKPOINT_PIECE_BYTES, CHECKPOINT_PIECE_TIMEOUT, CHECKPOINT_RETRY_DELAY, DISK_REPORT_LIFETIME, RECONNECT_PATIENCE,
};
use crate::link::{Failure, Link};
use crate::network::Network;
use crate::wire::{CheckpointPiece, Identity, RaftRequest, Request, Response};

#[derive(Clone)]
pub struct Peers {
    network: Network,
    own: Identity,
    /// openraft asks for a new client for each vote and each check of leadership.
    links: Arc<Mutex<BTreeMap<String, Arc<Link>>>>,
    disk_reports: DiskReports,
}

/// When each follower last answered, and whether it was short of disk space.
type DiskReports = Arc<Mutex<BTreeMap<ReplicaId, (Instant, bool)>>>;

pub struct Peer {
    link: Arc<Link>,
    identity: Identity,
    disk_reports: DiskReports,
}

type Sent<T> = Result<T, RPCError<ReplicaId, BasicNode, RaftError<ReplicaId>>>;
type Streamed = Result<SnapshotResponse<ReplicaId>, StreamingError<Config, Fatal<ReplicaId>>>;

impl Peers {
    pub fn new(network: Network, own: Identity) -> Peers {
        Peers { network, own, links: Arc::default(), disk_reports: Arc::default() }
    }

    pub fn peer(&self, replica: ReplicaId, node: &BasicNode) -> Peer {
        let mut links = self.links.lock();
        let link = links.entry(node.addr.clone()).or_insert_with(|| Link::new(&self.network, &node.addr).into());
        Peer { link: link.clone(), identity: Identity { replica, ..self.own }, disk_reports: self.disk_reports.clone() }
    }

    /// `None` if the follower has not answered lately.
    pub fn is_short_of_space(&self, replica: ReplicaId) -> Option<bool> {
        let (time, is_short) = *self.disk_reports.lock().get(&replica)?;
        (time.elapsed() < DISK_REPORT_LIFETIME).then_some(is_short)
    }
}

impl RaftNetworkFactory<Config> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, replica: ReplicaId, node: &BasicNode) -> Peer {
        self.peer(replica, node)
    }
}

fn unreachable(failure: Failure) -> Unreachable {
    Unreachable::new(&failure)
}

impl Peer {
    async fn call(&self, request: RaftRequest) -> Result<Response, Failure> {
        let response = self.link.call(&Request::Raft(self.identity, request)).await;
        let is_short = match &response {
            Ok(Response::Appended { is_short_of_space, .. }) => *is_short_of_space,
            Err(Failure::Stalled(_)) => true,
            _ => return response,
        };
        self.disk_reports.lock().insert(self.identity.replica, (Instant::now(), is_short));
        response
    }

    fn answer<T>(&self, result: Result<T, RaftError<ReplicaId>>) -> Sent<T> {
        result.map_err(|error| RemoteError::new(self.identity.replica, error).into())
    }

    pub async fn would_vote(&self, last_log_id: Option<LogId<ReplicaId>>) -> bool {
        matches!(self.call(RaftRequest::PreVote(last_log_id)).await, Ok(Response::PreVoted(true)))
    }

    /// The first piece is empty, so nothing is read for a follower that is down.
    async fn send_checkpoint(
        &self,
        vote: Vote<ReplicaId>,
        last_log_id: Option<LogId<ReplicaId>>,
        file: &NamedFile,
    ) -> Streamed {
        let (size, mut offset, mut data) = (file.size().map_err(failed)?, 0, Vec::new());
        loop {
            let end = offset + data.len() as u64;
            let piece = CheckpointPiece { vote, last_log_id, offset, data: data.into(), is_last: end == size };
            let response = timeout(CHECKPOINT_PIECE_TIMEOUT, self.call(RaftRequest::Install(piece))).await;
            match response.unwrap_or(Err(Failure::Unanswered)).map_err(unreachable)? {
                Response::Installed(theirs) if end == size || theirs > vote => {
                    return Ok(SnapshotResponse::new(theirs));
                }
                Response::Installed(_) => offset = end,
                // It could not store the file, and would fare no better at once.
                _ => {
                    sleep(CHECKPOINT_RETRY_DELAY).await;
                    return Err(unreachable(Failure::Unanswered).into());
                }
            }
            data = blocking(|| file.read(offset, CHECKPOINT_PIECE_BYTES.min(size - offset))).map_err(failed)?;
        }
    }
}

impl RaftNetwork<Config> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Config>,
        _: RPCOption,
    ) -> Sent<AppendEntriesResponse<ReplicaId>> {
        match self.call(RaftRequest::Append(request)).await.map_err(unreachable)? {
            Response::Appended { result, .. } => self.answer(result),
            _ => Err(unreachable(Failure::Unanswered).into()),
        }
    }

    async fn vote(&mut self, request: VoteRequest<ReplicaId>, _: RPCOption) -> Sent<VoteResponse<ReplicaId>> {
        match self.call(RaftRequest::Vote(request)).await.map_err(unreachable)? {
            Response::Voted(result) => self.answer(result),
            _ => Err(unreachable(Failure::Unanswered).into()),
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<ReplicaId>,
        Snapshot { meta, snapshot }: Snapshot<Config>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Streamed {
        let file = match &*snapshot {
            Checkpoint::Stored(file) => file,
            Checkpoint::Received(draft, _) => &draft.file,
        };
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            sent = self.send_checkpoint(vote, meta.last_log_id, file) => sent,
        }
    }

    /// Short, so that a replica that has come back soon hears from its leader.
    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RECONNECT_PATIENCE))
    }
}

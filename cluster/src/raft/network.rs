//! Raft's messages to the other replicas of a memnode.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::Arc;

use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse, VoteRequest,
    VoteResponse,
};
use openraft::{BasicNode, RaftNetwork, RaftNetworkFactory};

use super::{Config, ReplicaId};
use crate::limits::RECONNECT_PATIENCE;
use crate::link::{Failure, Link};
use crate::network::Network;
use crate::wire::{Identity, RaftRequest, Request, Response};

pub struct Peers {
    network: Network,
    own: Identity,
    /// openraft asks for a new client for each vote and each check of leadership.
    links: BTreeMap<String, Arc<Link>>,
}

pub struct Peer {
    link: Arc<Link>,
    identity: Identity,
}

type Sent<T, E = RaftError<ReplicaId>> = Result<T, RPCError<ReplicaId, BasicNode, E>>;

impl Peers {
    pub fn new(network: Network, own: Identity) -> Peers {
        Peers { network, own, links: BTreeMap::new() }
    }
}

impl RaftNetworkFactory<Config> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, replica: ReplicaId, node: &BasicNode) -> Peer {
        let link = self.links.entry(node.addr.clone()).or_insert_with(|| Link::new(&self.network, &node.addr).into());
        Peer { link: link.clone(), identity: Identity { replica, ..self.own } }
    }
}

impl Peer {
    async fn send<T, E: Error>(&self, request: RaftRequest, open: fn(Response) -> Option<Result<T, E>>) -> Sent<T, E> {
        let response = self.link.call(&Request::Raft(self.identity, request)).await;
        let result = response.and_then(|response| open(response).ok_or(Failure::Unanswered));
        let result = result.map_err(|failure| RPCError::Unreachable(Unreachable::new(&failure)))?;
        result.map_err(|error| RemoteError::new(self.identity.replica, error).into())
    }
}

impl RaftNetwork<Config> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Config>,
        _: RPCOption,
    ) -> Sent<AppendEntriesResponse<ReplicaId>> {
        let open = |response| if let Response::Appended(result) = response { Some(result) } else { None };
        self.send(RaftRequest::Append(request), open).await
    }

    async fn vote(&mut self, request: VoteRequest<ReplicaId>, _: RPCOption) -> Sent<VoteResponse<ReplicaId>> {
        let open = |response| if let Response::Voted(result) = response { Some(result) } else { None };
        self.send(RaftRequest::Vote(request), open).await
    }

    async fn install_snapshot(
        &mut self,
        InstallSnapshotRequest { vote, meta, offset, data, done }: InstallSnapshotRequest<Config>,
        _: RPCOption,
    ) -> Sent<InstallSnapshotResponse<ReplicaId>, RaftError<ReplicaId, InstallSnapshotError>> {
        let open = |response| if let Response::Installed(result) = response { Some(result) } else { None };
        self.send(RaftRequest::Install { vote, meta, offset, data: data.into(), done }, open).await
    }

    /// Short, so that a replica that has come back hears from its leader before it campaigns.
    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RECONNECT_PATIENCE))
    }
}

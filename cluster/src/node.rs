//! A memnode process. It starts blank, and once it has been enlisted it is one replica of one memnode for good.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use minuet_storage::{ContentId, Error, LeafPage, Options, Result};
use tokio::sync::{Mutex, SetOnce};

use crate::guest::Channel;
use crate::network::Network;
use crate::raft::{Log, ReplicaId, blocking};
use crate::replica::Replica;
use crate::wire::{Identity, Request, Response};

const IDENTITY_FILE: &str = "identity";

#[derive(Clone)]
pub struct NodeOptions {
    pub directory: PathBuf,
    pub network: Network,
    /// `page_bytes` limits the pages, which all stay in memory. `checkpoint_bytes` is the least log between two
    /// checkpoints. Without `background`, the home memnode's leader runs no metadata leader.
    pub store: Options,
}

pub struct Node {
    pub(crate) options: NodeOptions,
    log: Log,
    replica: SetOnce<Arc<Replica>>,
    enlisting: Mutex<()>,
}

impl Node {
    pub async fn open(options: NodeOptions) -> Result<Arc<Node>> {
        let log = blocking(|| Log::open(&options.store, &options.directory, IDENTITY_FILE))?;
        let replica = match log.journal.read_file(IDENTITY_FILE)? {
            Some(identity) => Some(Replica::start(identity, log.clone(), &options).await?),
            None if log.is_blank() => None,
            None => {
                let place = options.directory.join(IDENTITY_FILE).display().to_string();
                return Err(Error::Corrupt { place, reason: "it is missing".into() });
            }
        };
        Ok(Arc::new(Node { options, log, replica: SetOnce::new_with(replica), enlisting: Mutex::default() }))
    }

    fn enlisted(&self) -> Result<&Replica> {
        self.replica
            .get()
            .map(|replica| &**replica)
            .ok_or_else(|| Error::Unavailable("it is not part of a cluster".into()))
    }

    pub(crate) fn cluster(&self) -> Option<u64> {
        self.replica.get().map(|replica| replica.identity.cluster)
    }

    /// To the guest of another node.
    pub fn channel(&self, address: &str) -> Result<Channel> {
        self.enlisted()?.channels.to(address)
    }

    /// A leaf of a share that has this position. It blocks while a command is being applied.
    pub fn shared_leaf(&self, position: u64, leaf: ContentId) -> Result<LeafPage> {
        let reading = tokio::task::unconstrained(self.enlisted()?.shared_leaf(position, leaf));
        futures::executor::block_on(reading).ok_or_else(|| Error::Unavailable("a page is no longer there".into()))
    }

    pub(crate) async fn failure(&self) -> Error {
        self.replica.wait().await.failure().await
    }

    /// `bytes` is the request's size.
    pub(crate) async fn handle(&self, request: Request, bytes: usize) -> Response {
        let misdirected = |reason: &str| Response::Misdirected(reason.into());
        let replica = match (&request, self.replica.get()) {
            (Request::Enlist { identity, founders }, _) => {
                let enlisted = self.enlist(*identity, founders.as_ref()).await;
                return enlisted.map_or_else(|error| Response::Refused(error.to_string()), |()| Response::Done);
            }
            (Request::Status, None) => return Response::Status(None),
            (_, None) => return misdirected("it is not part of a cluster"),
            (_, Some(replica)) => replica,
        };
        let own = replica.identity;
        match request {
            Request::Status | Request::Enlist { .. } => Response::Status(Some(replica.report().await.into())),
            Request::Raft(Identity { cluster, .. }, _)
            | Request::Checkpoint { cluster }
            | Request::Leader { cluster, .. }
                if cluster != own.cluster =>
            {
                misdirected("it is part of another cluster")
            }
            Request::Raft(identity, request) if identity == own => replica.raft_request(request).await,
            Request::Leader { memnode, work, .. } if memnode == own.memnode => replica.lead(work, bytes).await,
            Request::Checkpoint { .. } => replica.checkpoint().await,
            Request::Raft(..) | Request::Leader { .. } => misdirected("it is another replica"),
        }
    }

    async fn enlist(&self, identity: Identity, founders: Option<&BTreeMap<ReplicaId, String>>) -> Result<()> {
        let _enlisting = self.enlisting.lock().await;
        if self.replica.get().is_none() {
            blocking(|| self.log.journal.write_file(IDENTITY_FILE, &identity))?;
            // No one else sets it.
            let _ = self.replica.set(Replica::start(identity, self.log.clone(), &self.options).await?);
        }
        match (self.replica.get().filter(|replica| replica.identity == identity), founders) {
            (None, _) => Err(Error::Refused("it is part of a cluster already".into())),
            (Some(replica), Some(founders)) => replica.found(founders).await,
            (Some(_), None) => Ok(()),
        }
    }
}

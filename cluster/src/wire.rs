//! The one gRPC method: a stream of numbered requests, answered in any order. Those that are ready together share a write.
//!
//! A message is its number, as 8 bytes, and a value in the encoding of the `postcard` crate.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};
use minuet_storage::cluster::{self, Ask, Call, Command, Layout, MemnodeId, Reply};
use openraft::error::RaftError;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest, VoteResponse};
use openraft::{LogId, Vote};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

use crate::raft::{Config, ReplicaId};

pub const METHOD: &str = "/minuet.Node/Exchange";
pub const VERSION_HEADER: &str = "minuet-protocol";
/// For the guest service, whose messages do not name their cluster.
pub const CLUSTER_HEADER: &str = "minuet-cluster";

/// What a replica is, fixed when it is enlisted. One that has lost its files must come back as another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub cluster: u64,
    pub memnode: MemnodeId,
    pub replica: ReplicaId,
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    /// With `founders`, it also starts their group.
    Enlist {
        identity: Identity,
        founders: Option<BTreeMap<ReplicaId, String>>,
    },
    Raft(Identity, RaftRequest),
    Checkpoint {
        cluster: u64,
    },
    Leader {
        cluster: u64,
        memnode: MemnodeId,
        work: Work,
    },
}

#[derive(Serialize, Deserialize)]
pub enum RaftRequest {
    Append(AppendEntriesRequest<Config>),
    Vote(VoteRequest<ReplicaId>),
    /// Asks whether a candidate whose log ends here would get the vote. It changes nothing.
    PreVote(Option<LogId<ReplicaId>>),
    Install(CheckpointPiece),
}

/// A piece of the leader's checkpoint file. One at offset 0 starts a transfer.
#[derive(Serialize, Deserialize)]
pub struct CheckpointPiece {
    pub vote: Vote<ReplicaId>,
    /// The last entry that the checkpoint includes.
    pub last_log_id: Option<LogId<ReplicaId>>,
    pub offset: u64,
    pub data: serde_bytes::ByteBuf,
    pub is_last: bool,
}

/// What only a memnode's leader does.
#[derive(Serialize, Deserialize)]
pub enum Work {
    Ping,
    /// It shows all minitransactions on the config that have committed.
    Report,
    Ask(Ask),
    /// Without terms it is logged as it comes.
    Command(Command, Option<Terms>),
    /// Takes or renews a pause. `insists` takes it from another.
    Pause {
        pass: u64,
        insists: bool,
    },
    Resume {
        pass: u64,
    },
    MetadataLeader(Call),
    Regroup {
        add: Option<(ReplicaId, String)>,
        remove: Option<ReplicaId>,
    },
}

/// For a minitransaction that has certainly not been sent before, so that a refusal need not be logged.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Terms {
    pub wait: Wait,
    pub pass: Option<u64>,
}

/// What a request waits for, rather than be refused as busy. See `commit` for why none of these can deadlock.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wait {
    Nothing,
    /// For one that holds locks elsewhere.
    NarrowLocks,
    /// For a wide one that holds the home memnode.
    Locks,
    /// For one that holds nothing.
    LocksAndPauses,
}

#[derive(Serialize, Deserialize)]
pub enum Response {
    Done,
    /// Nothing was done. It may know the leader's address.
    NotLeader(Option<String>),
    /// The command may yet be applied.
    Unsure,
    /// It is for another cluster, memnode or replica.
    Misdirected(String),
    Refused(String),
    Reply(Reply),
    MetadataLeader(cluster::Response),
    Status(Option<Box<Report>>),
    Appended {
        result: Result<AppendEntriesResponse<ReplicaId>, RaftError<ReplicaId>>,
        is_short_of_space: bool,
    },
    Voted(Result<VoteResponse<ReplicaId>, RaftError<ReplicaId>>),
    PreVoted(bool),
    /// The follower's vote, once it has stored a piece of a checkpoint.
    Installed(Vote<ReplicaId>),
    /// The write is refused, because these replicas are short of disk space. Nothing was done.
    DiskFull(String),
    /// It can do nothing until these replicas have disk space again. Another replica may be able to.
    Stalled(String),
}

/// A replica's own view, which may be behind.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub identity: Identity,
    pub is_leader: bool,
    pub term: u64,
    pub applied: u64,
    pub voters: BTreeMap<ReplicaId, String>,
    pub layout: Layout,
    pub is_open: bool,
    pub pages: u64,
    pub bytes: u64,
    pub requests: u64,
    pub doubts: u64,
    pub network_bytes: u64,
}

pub fn frame(number: u64, value: &impl Serialize) -> Option<Bytes> {
    let mut bytes = Vec::with_capacity(256);
    bytes.put_u64_le(number);
    postcard::to_io(value, bytes).ok().filter(|bytes| bytes.len() <= crate::limits::MAX_MESSAGE_BYTES).map(Bytes::from)
}

/// Takes the number off the front.
pub fn number_of(frame: &mut Bytes) -> Option<u64> {
    frame.try_get_u64_le().ok()
}

pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Option<T> {
    postcard::from_bytes(body).ok()
}

/// Leaves encoding to the threads that send and receive.
#[derive(Clone, Copy)]
pub struct Frames;

impl Codec for Frames {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Frames;
    type Decoder = Frames;

    fn encoder(&mut self) -> Frames {
        Frames
    }

    fn decoder(&mut self) -> Frames {
        Frames
    }
}

impl Encoder for Frames {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, frame: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&frame);
        Ok(())
    }
}

impl Decoder for Frames {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}

//! What openraft needs to replicate a memnode: a log, a state machine and a network.

// The traits fix the type of the errors.
#![allow(clippy::result_large_err)]

mod checkpoint;
mod log;
mod machine;
mod network;

use std::collections::BTreeSet;

pub use checkpoint::{Checkpoint, Checkpoints, Meta};
pub use log::Log;
pub use machine::{Machine, Shared};
use minuet_storage::cluster::{Command, Reply};
pub use network::Peers;
use openraft::{BasicNode, Membership, SnapshotPolicy, StorageError, StorageIOError};
use tokio::runtime::{Handle, RuntimeFlavor};

use crate::limits::{APPEND_TIMEOUT, ELECTION_TIMEOUT, ENTRIES_KEPT};

pub type ReplicaId = u64;

openraft::declare_raft_types!(pub Config: D = Vec<Command>, R = Vec<Reply>, SnapshotData = Checkpoint);

pub type Raft = openraft::Raft<Config>;
type Stored<T> = Result<T, StorageError<ReplicaId>>;

/// openraft's heartbeat interval is also its deadline for an append, so no one value suits both failover and a slow
/// link. Here it is only the deadline, and `replica::election` times the heartbeats and the elections.
pub fn settings() -> openraft::Config {
    let election_timeout = ELECTION_TIMEOUT.as_millis() as u64;
    openraft::Config {
        heartbeat_interval: APPEND_TIMEOUT.as_millis() as u64,
        enable_heartbeat: false,
        enable_elect: false,
        election_timeout_min: election_timeout,
        election_timeout_max: election_timeout + 1,
        // They are taken by the size of the log: see `upkeep`.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: ENTRIES_KEPT,
        replication_lag_threshold: ENTRIES_KEPT,
        ..openraft::Config::default()
    }
}

/// While the voters are being changed, it takes a majority of the old ones and one of the new.
pub fn is_quorum(membership: &Membership<ReplicaId, BasicNode>, replicas: &BTreeSet<ReplicaId>) -> bool {
    membership.get_joint_config().iter().all(|voters| voters.intersection(replicas).count() * 2 > voters.len())
}

/// Runs work that waits for the disk or takes long, without holding up other tasks. A simulation has only one thread.
pub fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::current().runtime_flavor() {
        RuntimeFlavor::MultiThread => tokio::task::block_in_place(work),
        _ => work(),
    }
}

fn failed(error: impl std::error::Error + 'static) -> StorageError<ReplicaId> {
    StorageIOError::write(&error).into()
}

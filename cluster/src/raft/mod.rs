//! What openraft needs to replicate a memnode: a log, a state machine and a network.

// The traits fix the type of the errors.
#![allow(clippy::result_large_err)]

mod log;
mod machine;
mod network;

use std::io::Cursor;

pub use log::Log;
pub use machine::{Machine, Shared};
use minuet_storage::cluster::{Command, Reply};
pub use network::Peers;
use openraft::{SnapshotPolicy, StorageError, StorageIOError};
use tokio::runtime::{Handle, RuntimeFlavor};

use crate::limits::{
    CHECKPOINT_TRANSFER_TIMEOUT_MS, ELECTION_TIMEOUT_MS, ENTRIES_KEPT, HEARTBEAT_INTERVAL_MS, PIECE_BYTES,
};

pub type ReplicaId = u64;

openraft::declare_raft_types!(pub Config: D = Vec<Command>, R = Vec<Reply>);

pub type Raft = openraft::Raft<Config>;
type Stored<T> = Result<T, StorageError<ReplicaId>>;

/// openraft draws a replica's election timeout only once, so it may as well follow from its id.
pub fn settings(replica: ReplicaId) -> openraft::Config {
    let timeout =
        ELECTION_TIMEOUT_MS.start + replica.wrapping_mul(97) % (ELECTION_TIMEOUT_MS.end - ELECTION_TIMEOUT_MS.start);
    openraft::Config {
        heartbeat_interval: HEARTBEAT_INTERVAL_MS,
        election_timeout_min: timeout,
        election_timeout_max: timeout + 1,
        // They are taken by the size of the log: see `upkeep`.
        snapshot_policy: SnapshotPolicy::Never,
        snapshot_max_chunk_size: 4 * PIECE_BYTES as u64,
        install_snapshot_timeout: CHECKPOINT_TRANSFER_TIMEOUT_MS,
        max_in_snapshot_log_to_keep: ENTRIES_KEPT,
        replication_lag_threshold: ENTRIES_KEPT,
        ..openraft::Config::default()
    }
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

//! Memnodes as processes: replicated by Raft, and reached over gRPC. What they store and how the tree uses them is in
//! [`minuet_storage::cluster`]; this crate only carries and orders the messages.
//!
//! ```text
//!  proxy or metadata leader                                  replica of a memnode
//!  Store → bridge → commit → client → link ══gRPC══ service → node → replica → admission → raft → Participant
//!                   2 phases  finds                                  │                      log, machine, network
//!                             leaders                                ├── election, lease: who leads, and may read
//!                                                                    ├── disk_space: whether it may write
//!                                                                    └── upkeep: doubts, checkpoints, the metadata leader
//! ```

pub mod admin;
mod bridge;
mod client;
mod commit;
mod guest;
mod limits;
mod link;
mod meter;
mod network;
mod node;
mod raft;
mod replica;
mod service;
mod wire;

pub use bridge::Bridge;
pub use client::Client;
pub use guest::{Channel, Channels, Guest};
pub use network::{Credentials, Dial, Network, Socket};
pub use node::{Node, NodeOptions};

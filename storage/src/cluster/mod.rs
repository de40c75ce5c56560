//! The same tree over memnodes in other processes. Nothing here opens a socket: a [`Transport`] carries the messages.
//!
//! ```text
//!  proxy                                     memnode (replicated)
//!  Transaction → tree → remote ── Ask, Part ──▶ participant      pages, tips, votes, and a copy of the config
//!       │                                           ▲
//!       └──── member ── Call ──▶ metadata leader ── tree ───┘            snapshots, names, locks, pins, collection
//! ```
//!
//! An embedded store leans on three things that a cluster lacks, and each has a stand-in:
//!
//! - *One log that orders all changes.* See `horizon`.
//! - *One process that knows every snapshot and lock.* That is the `metadata leader`. Proxies are its members, on a lease.
//! - *Definitions that are cheap to check before each statement.* Like the tips (§4.1), a *generation* is replicated on
//!   every memnode, and comes back with every reply. A commit that changes definitions raises it everywhere at once.

mod adoption;
mod leader;
mod office;
mod participant;
mod placement;
mod relocation;
mod sessions;

pub use adoption::found;
pub use leader::MetadataLeader;
pub use participant::{Image, InDoubt, Participant};
pub use placement::{Portion, Share};

pub use crate::cluster_config::{ClusterConfig, Group, Layout, MemnodeId};
pub use crate::disk::{Draft, Journal, NamedFile};
pub use crate::limits::MAX_MEMNODES;
pub use crate::remote::call::{Call, Reform, Response};
pub use crate::remote::footprint::Footprint;
pub use crate::remote::holders::Placement;
pub use crate::remote::protocol::{Ask, Body, Command, Part, Refusal, Reply, TransactionId};
pub use crate::remote::transport::{NodeInfo, Transport, Undelivered, Verdict};

#[deprecated = "renamed to `ClusterConfig`"]
pub type Charter = ClusterConfig;
#[deprecated = "renamed to `InDoubt`"]
pub type Doubt = InDoubt;
#[deprecated = "renamed to `MetadataLeader`"]
pub type Steward = MetadataLeader;

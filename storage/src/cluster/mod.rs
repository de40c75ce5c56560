//! The same tree over memnodes in other processes. Nothing here opens a socket: a [`Transport`] carries the messages.
//!
//! ```text
//!  proxy                                     memnode (replicated)
//!  Transaction → tree → remote ── Ask, Part ──▶ participant      pages, tips, votes, and a copy of the charter
//!       │                                           ▲
//!       └──── member ── Call ──▶ steward ── tree ───┘            snapshots, names, locks, pins, collection
//! ```
//!
//! An embedded store leans on three things that a cluster lacks, and each has a stand-in:
//!
//! - *One log that orders all changes.* See `horizon`.
//! - *One process that knows every snapshot and lock.* That is the `steward`. Proxies are its members, on a lease.
//! - *Definitions that are cheap to check before each statement.* Like the tips (§4.1), a *generation* is replicated on
//!   every memnode, and comes back with every reply. A commit that changes definitions raises it everywhere at once.

mod adoption;
mod call;
mod charter;
mod footprint;
mod frozen;
mod horizon;
mod leased;
mod member;
mod participant;
mod placement;
mod protocol;
mod relocation;
mod remote;
mod sessions;
mod steward;
mod transport;

pub use adoption::found;
pub use call::{Call, Reform, Response};
pub(crate) use call::{Change, Claim, Errand, Names, Outline, Shipment, ShippedDescent};
pub use charter::{Charter, Group, Layout, MemnodeId};
pub(crate) use charter::{Fence, Notice};
pub use footprint::Footprint;
pub(crate) use leased::LeasedLocks;
pub(crate) use member::Member;
pub use participant::{Doubt, Image, Participant};
pub use placement::{Placement, Portion, Share};
pub(crate) use protocol::Seen;
pub use protocol::{Ask, Body, Command, Part, Refusal, Reply, TransactionId};
pub(crate) use remote::{PauseTicket, Remote};
pub use steward::Steward;
pub use transport::{NodeInfo, Transport, Undelivered, Verdict};

pub use crate::disk::{Draft, Journal, NamedFile};
pub use crate::limits::MAX_MEMNODES;

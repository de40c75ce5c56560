//! Versions (§4, §5): snapshots, branches, their names, and the collection of pages that none of them needs.
//!
//! A snapshot is a root that no tip owns any more, and a branch is a new tip on such a root. Neither copies a page.

mod catalog;
mod collector;
mod diff;
mod pins;
mod service;
mod snapshot;

pub use catalog::{BranchInfo, SnapshotInfo, TreeInfo};
pub(crate) use collector::collect;
pub use diff::{Change, Diff};
pub use service::Freshness;
pub(crate) use service::{Cut, SnapshotService};
pub use snapshot::{Leaf, Snapshot, Subtree};

//! Versions (§4, §5): snapshots, branches, their names and ancestry, and the collection of pages that none needs.
//!
//! A snapshot is a root that no tip owns any more, and a branch is a new tip on such a root. Neither copies a page.

pub(crate) mod archive;
mod bracket;
mod budget_warning;
mod catalog;
mod change_log;
mod clock;
mod collector;
mod diff;
mod lineage;
mod pins;
mod record;
mod recycle_bin;
mod service;
mod snapshot;
mod space;
mod timeline;
mod tree_cut;

pub use archive::Export;
pub(crate) use archive::take_inventory;
pub(crate) use bracket::{Bracket, Unpublished};
pub(crate) use change_log::{CHANGE_LOG_TREE, PendingEntry};
pub use change_log::{LogDetail, LogEntry};
pub(crate) use collector::collect;
pub use diff::{Change, Diff};
pub use lineage::Descent;
pub use service::Freshness;
pub(crate) use service::{Cut, SnapshotService, SnapshotSource, Urgency};
pub(crate) use snapshot::WeakSnapshot;
pub use snapshot::{Leaf, LeafPage, Snapshot, Subtree};
pub use space::exclusive_bytes;
pub use timeline::Moment;
pub use tree_cut::TreeCut;

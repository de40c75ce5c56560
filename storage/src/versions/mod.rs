//! Versions (§4, §5): snapshots, branches, their names and ancestry, and the collection of pages that none needs.
//!
//! A snapshot is a root that no tip owns any more, and a branch is a new tip on such a root. Neither copies a page.

mod archive;
mod catalog;
mod clock;
mod collector;
mod diff;
mod lineage;
mod pins;
mod record;
mod service;
mod snapshot;
mod space;
mod timeline;
mod tree_cut;

pub(crate) use archive::take_inventory;
pub use archive::{Contents, Export, Rebuild};
pub use catalog::{BranchInfo, SnapshotInfo, TreeInfo};
pub(crate) use collector::collect;
pub use diff::{Change, Diff};
pub use lineage::Descent;
pub use service::Freshness;
pub(crate) use service::{Cut, SnapshotService};
pub(crate) use snapshot::{Frozen, WeakSnapshot};
pub use snapshot::{Leaf, LeafPage, Snapshot, Subtree};
pub use space::exclusive_bytes;
pub use timeline::{Moment, Retention};
pub use tree_cut::TreeCut;

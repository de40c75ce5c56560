//! Plain descriptions of trees, branches and snapshots, as they are stored and sent between processes.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::ids::{BranchId, SnapshotId, TreeId};
use crate::page::Pointer;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreeInfo {
    pub id: TreeId,
    pub name: String,
    pub main: BranchId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BranchInfo {
    pub id: BranchId,
    pub tree: TreeId,
    pub name: String,
    /// The branch and the snapshot of it that this one started from. Either may be gone by now.
    pub parent: Option<BranchId>,
    pub origin: Option<SnapshotId>,
    pub created_at: SystemTime,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub id: SnapshotId,
    pub name: Option<String>,
    pub branch: BranchId,
    /// When it was named, or else when it was taken.
    pub created_at: SystemTime,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Frozen {
    pub id: SnapshotId,
    pub tree: TreeId,
    pub branch: BranchId,
    pub root: Pointer,
    pub created_at: SystemTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct LineId {
    pub branch: BranchId,
    pub since: SnapshotId,
}

/// How much of the past a store keeps without being asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    /// Zero keeps nothing.
    pub period: Duration,
    /// For the pages that only automatic snapshots need.
    pub budget_bytes: u64,
}

/// What a store held at one moment.
#[derive(Clone, Serialize, Deserialize)]
pub struct Contents {
    /// Every version, in order. Those that the archive before had too are not written again.
    pub versions: Vec<SnapshotId>,
    /// Whether it needs the archive before.
    pub is_incremental: bool,
    pub(crate) next_id: u64,
    pub(crate) heads: Vec<(BranchId, SnapshotId)>,
    /// The catalog's, whose pointers mean nothing elsewhere.
    pub(crate) records: Vec<(u64, Vec<u8>)>,
}

/// Something in the [recycle bin](crate::Store::set_recycle_budget).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recycled {
    pub id: u64,
    /// When it was dropped.
    pub time: SystemTime,
    pub tree: TreeId,
    pub dropped: Dropped,
}

/// The order of the variants is part of the file format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Dropped {
    /// Some of a branch's keys. The snapshot that has them is in the branch's history.
    Keys,
    Branch(BranchInfo),
    Tree(TreeInfo),
}

//! What a member and the metadata leader say to each other.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::cluster_config::{ClusterConfig, Fence, Generation, MemnodeId};
use crate::error::{Error, Result};
use crate::ids::{BranchId, SnapshotId, TreeId};
use crate::locks::LockLevel;
use crate::metadata::{BranchInfo, Contents, Frozen, Recycled, Retention, SnapshotInfo, TreeInfo};
use crate::minitransaction::Delta;
use crate::range::KeyRange;
use crate::read_set::Seen;

#[derive(Serialize, Deserialize)]
pub struct Call {
    pub(crate) member: u64,
    /// Rises each time the member restates what it holds. Calls from before that are void.
    pub(crate) incarnation: u64,
    pub(crate) serial: u64,
    /// The highest that the member has heard. It passes to whoever gets a lock after it.
    pub(crate) generation: u64,
    pub(crate) request: LeaderRequest,
}

/// Snapshots are named by id, and must be pinned for the member.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum LeaderRequest {
    Join,
    Resume {
        holders: Vec<(u64, Holding)>,
        pins: Vec<Frozen>,
        retention: Option<Retention>,
    },
    /// `pins` are all that the member needs of those that calls below `settled_below` gave it.
    Renew {
        pins: Vec<SnapshotId>,
        settled_below: u64,
        retention: Option<Retention>,
    },
    Leave,
    Names {
        announcements: Option<u64>,
    },
    Snapshot {
        branches: Vec<BranchId>,
        max_age: Option<Duration>,
    },
    Cut {
        tree: TreeId,
        max_age: Option<Duration>,
    },
    Lock {
        holder: u64,
        party: u64,
        claims: Vec<Claim>,
        timeout: LockTimeout,
        is_waivable: bool,
    },
    Unlock {
        holder: u64,
        keep: usize,
    },
    MergeBase(SnapshotId, SnapshotId),
    Keep(SnapshotId),
    Automatic,
    History(BranchId),
    Find(TreeId, SnapshotId),
    List(TreeId),
    Collect,
    Check,
    Stats,
    Reform(Reform),
    Change(Change),
    Inventory,
    MergeBases(Vec<SnapshotId>, SnapshotId),
    Recycled,
}

/// The requests that must not be run twice.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    CreateTree(String),
    DropTree(TreeId),
    CreateBranch(String, SnapshotId),
    Fork(String, BranchId),
    DropBranch(BranchId),
    NameSnapshot(SnapshotId, String),
    DropSnapshot(TreeId, String),
    DropAutomatic(SnapshotId),
    Commit(Box<ForwardedCommit>),
    CloneTree(String, SnapshotId),
    CreateBranchWithoutPast {
        name: String,
        origin: SnapshotId,
        contents: SnapshotId,
    },
    RenameBranch(BranchId, String),
    /// With the budget of the recycle bin, which a new leader does not know.
    Recycle(Recyclable, u64),
    Restore(u64, String),
    ForgetBefore(TreeId, SystemTime),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Recyclable {
    Keys(SnapshotId),
    Branch(BranchId),
    Tree(TreeId),
}

/// A change to the set of memnodes. Asking for one twice is harmless.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reform {
    /// Its replicas must have formed their group.
    Add(MemnodeId, Vec<String>),
    Drain(MemnodeId),
    Readdress(MemnodeId, Vec<String>),
}

/// One transaction's locks, in order of acquisition.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub party: u64,
    pub claims: Vec<Claim>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub branch: BranchId,
    pub key: Vec<u8>,
    pub mode: LockLevel,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum LockTimeout {
    None,
    For(Duration),
    Endless,
}

/// A merge or a reset. The metadata leader commits it, as it keeps the ancestry that changes with it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ForwardedCommit {
    pub seen: Vec<(BranchId, Seen)>,
    pub on_snapshots: Vec<(SnapshotId, KeyRange)>,
    pub writes: Vec<(BranchId, Delta, Vec<KeyRange>)>,
    pub descent: ForwardedDescent,
    pub fence: Option<Fence>,
    pub announces: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum ForwardedDescent {
    Merge { target: SnapshotId, source: SnapshotId },
    Reset { branch: BranchId, origin: SnapshotId },
}

/// `Closed` means that nothing was done, and that the member must resume, perhaps with another metadata leader.
#[derive(Serialize, Deserialize)]
pub struct Response {
    pub(crate) generation: u64,
    /// The snapshots are now pinned for the member.
    pub(crate) result: Result<(LeaderResponse, Vec<Frozen>)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum LeaderResponse {
    Done,
    Number(u64),
    Tree(TreeInfo),
    ClusterConfig(Box<ClusterConfig>, Generation, Option<Names>),
    /// One for each snapshot.
    Times(Vec<SystemTime>),
    Infos(Vec<SnapshotInfo>),
    Stats(Vec<(String, u64)>),
    Contents(Contents),
    Recycled(Vec<Recycled>),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Names {
    pub trees: Vec<TreeInfo>,
    pub branches: Vec<BranchInfo>,
    /// One for each snapshot.
    pub snapshots: Vec<(String, SystemTime)>,
}

impl Call {
    pub fn reform(reform: Reform) -> Call {
        Call { member: 0, incarnation: 0, serial: 0, generation: 0, request: LeaderRequest::Reform(reform) }
    }

    /// Whether it keeps a lease alive, and so must not queue behind bulky messages.
    pub fn is_urgent(&self) -> bool {
        matches!(self.request, LeaderRequest::Renew { .. })
    }
}

impl Response {
    pub fn outcome(self) -> Result<()> {
        self.result.map(drop)
    }
}

impl LeaderResponse {
    pub fn unexpected() -> Error {
        Error::corrupt("the metadata leader's response", "it does not fit the call")
    }

    pub fn tree(self) -> Result<TreeInfo> {
        if let LeaderResponse::Tree(tree) = self { Ok(tree) } else { Err(LeaderResponse::unexpected()) }
    }

    pub fn number(self) -> Result<u64> {
        if let LeaderResponse::Number(number) = self { Ok(number) } else { Err(LeaderResponse::unexpected()) }
    }
}

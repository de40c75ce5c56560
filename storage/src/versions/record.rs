//! What the home memnode keeps about versions, outside the versioned trees.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::disk::encode;
use crate::error::Result;
use crate::ids::{BranchId, SnapshotId, TreeId};
use crate::metadata::{BranchInfo, Dropped, Frozen, LineId, TreeInfo};
use crate::minitransaction::Write;

/// The order of the variants is part of the file format.
#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    Tree(TreeInfo),
    Branch(BranchInfo),
    Snapshot {
        name: String,
        named_at: SystemTime,
        frozen: Frozen,
    },
    Moment {
        branch: BranchId,
        time: SystemTime,
        frozen: Frozen,
    },
    Line {
        id: LineId,
        origin: Option<(LineId, Frozen)>,
        merged: Vec<(SnapshotId, LineId, Frozen)>,
    },
    /// A moment on either side of a bulk commit.
    BulkMoment(Frozen),
    Recycled(Remains),
}

/// An entry of the recycle bin.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Remains {
    pub time: SystemTime,
    pub tree: TreeId,
    pub dropped: Dropped,
    /// The last state of each branch concerned.
    pub heads: Vec<(BranchInfo, Frozen)>,
    /// A tree's named snapshots, each with the time at which it was named.
    pub named: Vec<(String, SystemTime, Frozen)>,
}

impl Remains {
    pub fn versions(&self) -> impl Iterator<Item = Frozen> {
        self.heads.iter().map(|(_, head)| *head).chain(self.named.iter().map(|(.., frozen)| *frozen))
    }
}

impl Record {
    pub fn put(&self, id: u64) -> Result<Write> {
        Ok(Write::SetRecord { id, record: Some(encode(self)?) })
    }

    /// The versions that it keeps.
    pub fn versions_mut(&mut self) -> Vec<&mut Frozen> {
        match self {
            Record::Tree(_) | Record::Branch(_) => Vec::new(),
            Record::Snapshot { frozen, .. } | Record::Moment { frozen, .. } | Record::BulkMoment(frozen) => {
                vec![frozen]
            }
            Record::Recycled(Remains { heads, named, .. }) => {
                heads.iter_mut().map(|(_, head)| head).chain(named.iter_mut().map(|(.., frozen)| frozen)).collect()
            }
            Record::Line { origin, merged, .. } => origin
                .iter_mut()
                .map(|(_, frozen)| frozen)
                .chain(merged.iter_mut().map(|(.., frozen)| frozen))
                .collect(),
        }
    }

    pub fn erase(id: u64) -> Write {
        Write::SetRecord { id, record: None }
    }
}

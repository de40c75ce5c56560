//! A branch or a snapshot.

use minuet_storage::{BranchId, Snapshot};
use minuet_types::{Result, error};

/// What a name refers to: a branch's present, or a fixed past.
#[derive(Clone, Debug)]
pub enum Version {
    Branch(BranchId),
    Snapshot(Snapshot),
}

impl PartialEq for Version {
    fn eq(&self, other: &Version) -> bool {
        match (self, other) {
            (Version::Branch(left), Version::Branch(right)) => left == right,
            (Version::Snapshot(left), Version::Snapshot(right)) => left.id() == right.id(),
            _ => false,
        }
    }
}

impl Version {
    pub fn branch(&self) -> Option<BranchId> {
        if let Version::Branch(branch) = self { Some(*branch) } else { None }
    }

    /// The branch, for a statement that changes it.
    pub fn writable(&self) -> Result<BranchId> {
        self.branch().ok_or_else(|| {
            error!(READ_ONLY_SQL_TRANSACTION, "cannot change a snapshot")
                .with_hint("CREATE BRANCH ... FROM SNAPSHOT makes a writable copy.")
        })
    }
}

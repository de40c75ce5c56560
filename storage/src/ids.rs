//! Identifiers. None is ever used twice in one store.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TreeId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BranchId(pub u64);

/// A version of a tree: first a branch's writable tip, then, once frozen, a snapshot. Later versions have higher ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SnapshotId(pub u64);

/// The number of a log record. It orders all changes to a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Lsn(pub u64);

/// Names a part of a snapshot. Within one store, equal ids mean equal contents for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ContentId(pub(crate) PageAddr);

/// A serial number, and in the low byte the memnode that holds the page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct PageAddr(pub u64);

impl PageAddr {
    pub fn new(serial: u64, memnode: usize) -> PageAddr {
        PageAddr(serial << u8::BITS | memnode as u64)
    }

    pub fn serial(self) -> u64 {
        self.0 >> u8::BITS
    }

    pub fn memnode(self) -> usize {
        usize::from(self.0 as u8)
    }
}

impl fmt::Display for PageAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "page {} of memnode {}", self.serial(), self.memnode())
    }
}

/// The lowest numbers not yet handed out.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Unused {
    pub page_serial: u64,
    /// Trees, branches, versions and catalog records draw on one sequence.
    pub id: u64,
}

impl Default for Unused {
    fn default() -> Unused {
        Unused { page_serial: 1, id: 1 }
    }
}

impl BranchId {
    const HIDDEN: u64 = 1 << 63;

    /// A tip without a name or a record, on which a commit is staged.
    pub(crate) fn hidden(id: u64) -> BranchId {
        BranchId(id | BranchId::HIDDEN)
    }

    pub(crate) fn is_hidden(self) -> bool {
        self.0 & BranchId::HIDDEN != 0
    }
}

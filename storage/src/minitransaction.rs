//! Minitransactions (§2.1): compare, read and write items, fixed in advance and run atomically across memnodes.
//!
//! Items name entries rather than bytes, so two writers of one leaf do not conflict and the log carries only deltas.
//! The write items of a committed minitransaction are its log record.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cluster_config::{Fence, Notice};
use crate::entries::Entries;
use crate::ids::{BranchId, Lsn, PageAddr, SnapshotId};
use crate::page::{Page, Pointer};
use crate::read_set::ReadSet;

/// The memnode that keeps the catalog's records.
pub(crate) const HOME_MEMNODE: usize = 0;

/// A branch's writable version. Every memnode has a replica, so any one of them can validate it (§4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tip {
    pub version: SnapshotId,
    pub root: Pointer,
}

#[derive(Default)]
pub(crate) struct Minitransaction<'a> {
    /// Compared first, by every participant. The other items mean something only at these tips.
    pub tips: Vec<(BranchId, Tip)>,
    pub compares: Vec<Compare<'a>>,
    pub read: Option<PageAddr>,
    pub writes: Vec<Write>,
    /// These two mean nothing to an embedded store.
    pub fence: Option<Fence>,
    pub notice: Option<Notice>,
}

/// Holds if the page is still part of the branch's tip and meets the condition.
pub(crate) struct Compare<'a> {
    pub branch: BranchId,
    pub addr: PageAddr,
    pub condition: Condition<'a>,
}

pub(crate) enum Condition<'a> {
    Current,
    /// Takes a [`Stored::seq`].
    UnchangedSince(Lsn),
    /// These observations, known to be true at `as_of`, still are. Unlike the others, its failure is a real conflict.
    Shows {
        observations: &'a ReadSet,
        items: Range<usize>,
        as_of: Lsn,
    },
}

/// The order of the variants is part of the file format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Write {
    Create {
        addr: PageAddr,
        page: Arc<Page>,
    },
    Edit {
        branch: BranchId,
        addr: PageAddr,
        delta: Delta,
    },
    /// Copy-on-write, done by the memnode that holds both pages. It supersedes the original.
    Copy {
        branch: BranchId,
        from: PageAddr,
        to: Pointer,
        delta: Delta,
    },
    /// Takes a page out of the branch's tip, and leaves it to the older versions that share it.
    Supersede {
        branch: BranchId,
        addr: PageAddr,
    },
    Free {
        addr: PageAddr,
    },
    SetTip {
        branch: BranchId,
        tip: Option<Tip>,
    },
    SetRecord {
        id: u64,
        record: Option<Vec<u8>>,
    },
    /// Puts an entry under [`appended_key`] of this minitransaction's LSN, in a leaf that the tip owns.
    Append {
        branch: BranchId,
        addr: PageAddr,
        prefix: BranchId,
        #[serde(with = "serde_bytes")]
        value: Vec<u8>,
    },
    /// Makes every page count as changed now, for a tip that takes on pages which were written before it had them.
    TouchAll,
    /// Like `Supersede`, for pages of one memnode in this process. It keeps the plan of a dropped table small.
    SupersedeAll {
        branch: BranchId,
        addrs: Vec<PageAddr>,
    },
}

pub(crate) fn appended_key(prefix: BranchId, lsn: Lsn) -> [u8; 16] {
    (u128::from(prefix.0) << u64::BITS | u128::from(lsn.0)).to_be_bytes()
}

/// Changes to one page. No key is in both lists.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Delta {
    pub puts: Entries,
    /// With empty values.
    pub deletes: Entries,
}

#[derive(Default)]
pub(crate) struct Outcome {
    /// The minitransaction's own record, or if it wrote nothing, the last record before it.
    pub lsn: Lsn,
    pub read: Option<Stored>,
    pub misfits: Vec<Misfit>,
    /// Whether a memnode needs a checkpoint before it takes more writes.
    pub is_crowded: bool,
}

/// A page, and the record that last changed it.
#[derive(Clone)]
pub(crate) struct Stored {
    pub page: Arc<Page>,
    pub lsn: Lsn,
    /// The same, as its memnode counts. In a cluster `lsn` is only a bound.
    pub seq: Lsn,
}

/// Some page on the path to `key` is too full or too empty.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Misfit {
    pub branch: BranchId,
    pub key: Vec<u8>,
}

impl Delta {
    pub fn of(writes: &[KeyWrite<'_>]) -> Delta {
        let mut delta = Delta::default();
        for (key, value) in writes {
            match value {
                Some(value) => delta.puts.push(key, value),
                None => delta.deletes.push(key, &[]),
            }
        }
        delta
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.deletes.iter().chain(self.puts.iter()).map(|(key, _)| key)
    }

    pub fn apply_to(&self, page: &mut Page) {
        self.deletes.iter().for_each(|(key, _)| page.entries.remove(key));
        self.puts.iter().for_each(|(key, value)| page.entries.put(key, value));
    }
}

impl Write {
    /// The page whose contents this changes, ends or hides.
    pub fn page(&self) -> Option<PageAddr> {
        match self {
            Write::Create { addr, .. }
            | Write::Edit { addr, .. }
            | Write::Append { addr, .. }
            | Write::Copy { from: addr, .. }
            | Write::Supersede { addr, .. }
            | Write::Free { addr } => Some(*addr),
            Write::SupersedeAll { addrs, .. } => addrs.first().copied(),
            Write::SetTip { .. } | Write::SetRecord { .. } | Write::TouchAll => None,
        }
    }

    /// The memnode that applies this, or `None` if all do.
    pub fn memnode(&self) -> Option<usize> {
        match self {
            Write::SetRecord { .. } => Some(HOME_MEMNODE),
            _ => self.page().map(PageAddr::memnode),
        }
    }

    pub fn is_well_formed(&self) -> bool {
        match self {
            Write::Create { page, .. } => page.is_well_formed(),
            Write::Edit { delta, .. } | Write::Copy { delta, .. } => {
                delta.puts.is_well_formed() && delta.deletes.is_well_formed()
            }
            _ => true,
        }
    }
}

impl Minitransaction<'_> {
    /// One bit for each memnode that takes part.
    pub fn participants(&self) -> u64 {
        let written = self.writes.iter().map(|write| write.memnode().map_or(u64::MAX, |memnode| 1 << memnode));
        let read = self.compares.iter().map(|compare| compare.addr).chain(self.read).map(|addr| 1 << addr.memnode());
        written.chain(read).reduce(|all, one| all | one).unwrap_or(1 << HOME_MEMNODE)
    }
}

/// A key's new value, or `None` to delete it.
pub(crate) type KeyWrite<'a> = (&'a [u8], Option<&'a [u8]>);

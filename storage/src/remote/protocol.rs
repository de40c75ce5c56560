//! What a proxy and a memnode say to each other. Commands are also what a memnode logs, so their encoding is part of
//! the format of its files.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cluster_config::{ClusterConfig, Fence, Generation, MemnodeId, Notice};
use crate::entries::Entries;
use crate::ids::{BranchId, PageAddr};
use crate::minitransaction::{Misfit, Tip, Write};
use crate::page::Page;
use crate::range::KeyRange;
use crate::read_set::Seen;

/// One memnode's items of a minitransaction.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Part {
    pub(crate) sender: Sender,
    pub(crate) fence: Option<Fence>,
    pub(crate) tips: Vec<(BranchId, Tip)>,
    pub(crate) checks: Vec<Check>,
    pub(crate) read: Option<PageAddr>,
    pub(crate) writes: Vec<Write>,
    pub(crate) notice: Option<Notice>,
    pub(crate) handover: Option<Handover>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Sender {
    /// The version of the layout that it went by.
    pub layout: u64,
    /// If it is the metadata leader, when it took office.
    pub epoch: Option<u64>,
}

/// A [`crate::minitransaction::Compare`], in the memnode's own positions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Check {
    pub branch: BranchId,
    pub addr: PageAddr,
    pub test: Test,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Test {
    Current,
    UnchangedSince(u64),
    /// These were true at some instant after the memnode reached `since`.
    Shows {
        seen: Vec<Seen>,
        since: u64,
    },
}

/// One side of a slot's move.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Handover {
    Give { slot: u8, unchanged_since: u64 },
    Take(SlotContents),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SlotContents {
    pub pages: Vec<(PageAddr, Arc<Page>)>,
    pub superseded: Vec<(BranchId, PageAddr)>,
}

/// A coordinator numbers its minitransactions, so that each applies once however often it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TransactionId {
    pub coordinator: u64,
    pub serial: u64,
}

/// A change to a memnode. Every replica applies the same ones in the same order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// With one participant, both phases. With more, the first: a vote, which binds the memnode.
    Run {
        id: TransactionId,
        /// The coordinator's earlier minitransactions with this memnode have ended everywhere.
        settled_below: u64,
        participants: Vec<MemnodeId>,
        /// How long to wait for the decision before inquiring.
        grace: Duration,
        body: Body,
    },
    Decide {
        id: TransactionId,
        commits: bool,
    },
    /// Returns the memnode's vote. If it has not voted, it votes no.
    Inquire(TransactionId),
    /// A piece of an encoded [`Part`] that is too large for one command.
    Stage {
        id: TransactionId,
        index: u32,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    /// For the home memnode. The reply's position is the new metadata leader's epoch.
    TakeOffice,
    /// For the home memnode: a block of serial numbers for pages.
    Reserve,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    Whole(Arc<Part>),
    Staged { pieces: u32 },
}

/// A request that changes nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ask {
    pub(crate) sender: Sender,
    pub(crate) query: Query,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Query {
    Page {
        addr: PageAddr,
        at: Option<(BranchId, Tip)>,
    },
    /// How many of a leaf's entries are in the range, and up to `rows` of them.
    Glance {
        addr: PageAddr,
        at: Option<(BranchId, Tip)>,
        range: KeyRange,
        rows: usize,
    },
    Validate(Arc<Part>),
    Tip(BranchId),
    Tips,
    Records,
    Pages,
    Slot(u8),
    ClusterConfig,
    Generation,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    /// How many commands the memnode has applied.
    pub position: u64,
    pub(crate) generation: u64,
    pub(crate) result: Result<Answer, Refusal>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Nothing,
    /// With the position that last changed it.
    Page(Arc<Page>, u64),
    Holds {
        read: Option<(Arc<Page>, u64)>,
        /// Whether what was seen has been true ever since, and not only is now.
        is_steady: bool,
        misfits: Vec<Misfit>,
    },
    Tips(Vec<(BranchId, Tip)>),
    Records {
        records: Vec<(u64, Vec<u8>)>,
        next_id: u64,
    },
    /// Each with its size.
    Pages(Vec<(PageAddr, u32)>),
    Slot(SlotContents),
    ClusterConfig(Box<ClusterConfig>, Generation),
    Block(u64),
    Glance(u64, Entries),
}

/// In order of precedence, when participants differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Refusal {
    Malformed,
    /// The sender is no longer the metadata leader.
    Deposed,
    Fenced,
    Conflict,
    /// The memnode has no memory left.
    Full,
    /// The layout has changed.
    Moved,
    Stale,
    /// Something is locked, or the minitransaction was given up. It may be tried again under a new id.
    Busy,
}

impl Reply {
    /// One that tells nothing else about the memnode.
    pub fn refusing(refusal: Refusal) -> Reply {
        Reply { position: 0, generation: 0, result: Err(refusal) }
    }

    /// Whether it names pages that should be split or merged.
    pub fn has_misfits(&self) -> bool {
        matches!(&self.result, Ok(Answer::Holds { misfits, .. }) if !misfits.is_empty())
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.result.as_ref().err().copied()
    }
}

impl Part {
    /// Whether it changes what all memnodes replicate.
    pub fn is_wide(&self) -> bool {
        self.notice.is_some() || self.writes.iter().any(|write| matches!(write, Write::SetTip { .. }))
    }

    /// Whether it is a client's write that frees nothing. Only those are refused when memory is full.
    pub fn only_adds(&self) -> bool {
        let frees = |write: &Write| match write {
            Write::Edit { delta, .. } | Write::Copy { delta, .. } => !delta.deletes.is_empty(),
            _ => false,
        };
        self.fence.is_some() && self.notice.is_none() && !self.writes.iter().any(frees)
    }

    /// Whether it writes for a client, and not for the metadata leader's own upkeep. Only those are refused when a disk is full.
    pub fn is_client_write(&self) -> bool {
        !self.writes.is_empty() && (self.sender.epoch.is_none() || self.fence.is_some())
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        let seen = self.checks.iter().flat_map(|check| match &check.test {
            Test::Shows { seen, .. } => &seen[..],
            _ => &[],
        });
        let taken = if let Some(Handover::Take(contents)) = &self.handover { &contents.pages[..] } else { &[] };
        self.writes.iter().all(Write::is_well_formed)
            && seen.into_iter().all(|seen| seen.entries.is_well_formed())
            && taken.iter().all(|(_, page)| page.is_well_formed())
    }
}

//! The change log: for each branch, what its commits say about themselves, in the order of the commits.
//!
//! The entries are kept in a tree of their own, which has no snapshots, and are written by the minitransaction of their
//! commit. An entry's key ends in that minitransaction's LSN, which the memnode fills in at the commit point. So commits
//! append without conflicts, and a reader that has seen an entry will never find a new one before it.
//!
//! ```text
//! branch, LSN (8 bytes each, big-endian)  →  Header, payload
//! FF, branch                              →  nothing: its log has lost its beginning
//! ```

mod trim;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Instant, SystemTime};

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::budget_warning::BudgetWarning;
use crate::disk::{decode, encode};
use crate::entries::Entries;
use crate::error::{Attempt, Error, Result};
use crate::ids::{BranchId, Lsn, SnapshotId};
use crate::range::{Direction, KeyRange};
use crate::tree::{Plan, Proxy};

/// The slash keeps it out of archives.
pub(crate) const CHANGE_LOG_TREE: &str = "/changes";
/// No branch's id starts with it.
const TRIMMED_TAG: u8 = 0xFF;
const PLACE: &str = "the change log";
/// About what an entry takes beyond its payload.
const ENTRY_OVERHEAD_BYTES: u64 = 48;

/// One commit to one branch.
#[derive(Clone, Debug)]
pub struct LogEntry {
    pub position: Lsn,
    /// Taken just before the commit, so two concurrent commits may have theirs in either order.
    pub time: SystemTime,
    /// The first snapshot of the branch that includes the commit has this id, or a higher one.
    pub version: SnapshotId,
    /// Set for a [bulk](LogDetail::Snapshots) commit, which is all that differs between this snapshot and `version`.
    pub before: Option<SnapshotId>,
    pub payload: Vec<u8>,
}

/// Where a reader of the log finds what a commit has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogDetail {
    Payload,
    /// In two automatic snapshots, of the instants just before and just after the commit.
    Snapshots,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Header {
    time: SystemTime,
    /// The bytes logged for the branch before this entry.
    offset: u64,
    version: SnapshotId,
    before: Option<SnapshotId>,
}

/// An entry whose commit is under way.
pub(crate) struct PendingEntry {
    pub branch: BranchId,
    pub detail: LogDetail,
    time: SystemTime,
    offset: u64,
    payload: Vec<u8>,
}

pub(crate) struct ChangeLog {
    proxy: Arc<Proxy>,
    /// The only branch of its tree, once that exists.
    home: OnceLock<BranchId>,
    /// For each branch that has been looked at, the offset of its next entry.
    ends: Mutex<HashMap<BranchId, u64>>,
    /// Its size after the last trimming, and what has been added since.
    trimmed_bytes: AtomicU64,
    added_bytes: AtomicU64,
    trimmed_at: Mutex<Option<Instant>>,
    warning: BudgetWarning,
}

impl ChangeLog {
    pub fn new(proxy: Arc<Proxy>) -> ChangeLog {
        let (home, ends, trimmed_bytes, added_bytes, trimmed_at, warning) = Default::default();
        ChangeLog { proxy, home, ends, trimmed_bytes, added_bytes, trimmed_at, warning }
    }

    pub fn home(&self) -> Option<BranchId> {
        self.home.get().copied()
    }

    pub fn set_home(&self, home: BranchId) {
        self.home.get_or_init(|| home);
    }

    pub fn bytes(&self) -> u64 {
        self.trimmed_bytes.load(Relaxed) + self.added_bytes.load(Relaxed)
    }

    pub fn ends(&self) -> Vec<(BranchId, u64)> {
        self.ends.lock().iter().map(|(branch, end)| (*branch, *end)).collect()
    }

    pub fn prepare(
        &self,
        branch: BranchId,
        detail: LogDetail,
        time: SystemTime,
        payload: Vec<u8>,
    ) -> Result<PendingEntry> {
        let bytes = size_of_entry(&payload);
        let offset = self.advance(branch, bytes)?;
        self.added_bytes.fetch_add(bytes, Relaxed);
        Ok(PendingEntry { branch, detail, time, offset, payload })
    }

    /// Moves the end of a branch's log, and returns where it was.
    fn advance(&self, branch: BranchId, bytes: u64) -> Result<u64> {
        let mut ends = self.ends.lock();
        let end = match ends.get(&branch) {
            Some(end) => *end,
            None => match self.scan(&range_of(branch), Direction::Backward, 1)?.iter().next() {
                Some((_, value)) => split(value).map(|(header, payload)| header.offset + size_of_entry(payload))?,
                None => 0,
            },
        };
        ends.insert(branch, end + bytes);
        Ok(end)
    }

    /// Adds the entry to a plan that has its commit's writes.
    pub fn plan(&self, plan: &mut Plan<'_>, entry: &PendingEntry) -> Attempt<()> {
        let Some(home) = self.home() else { return Ok(()) };
        let (version, tip) = (plan.version(entry.branch)?, plan.tip(entry.branch)?);
        let before = (entry.detail == LogDetail::Snapshots).then_some(tip.version);
        let mut value = encode(&Header { time: entry.time, offset: entry.offset, version, before })?;
        value.extend_from_slice(&entry.payload);
        plan.append(home, entry.branch, value)
    }

    /// The first `limit` entries at these positions, in the order of the scan. They are durable.
    pub fn read(
        &self,
        branch: BranchId,
        positions: Range<Lsn>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<LogEntry>> {
        let range = KeyRange { start: key_of(branch, positions.start), end: Some(key_of(branch, positions.end)) };
        let mut entries = Vec::new();
        for (key, value) in self.scan(&range, direction, limit)?.iter() {
            let ((_, position), (Header { time, version, before, .. }, payload)) = (parse_key(key)?, split(value)?);
            entries.push(LogEntry { position, time, version, before, payload: payload.to_vec() });
        }
        let newest = entries.iter().map(|entry| entry.position).max();
        self.proxy.coordinator.log.wait_durable(newest.unwrap_or_default()).map(|()| entries)
    }

    /// Whether any of the branch's entries has been removed.
    pub fn is_trimmed(&self, branch: BranchId) -> Result<bool> {
        Ok(!self.scan(&KeyRange::single(&trimmed_key(branch)), Direction::Forward, 1)?.is_empty())
    }

    /// Entries never change, so nothing needs validating.
    fn scan(&self, range: &KeyRange, direction: Direction, limit: usize) -> Result<Entries> {
        match self.home().filter(|_| !range.is_empty()) {
            Some(home) => self.proxy.run(|pass| pass.view(home)?.scan(range.span(), direction, limit)),
            None => Ok(Entries::default()),
        }
    }
}

fn size_of_entry(payload: &[u8]) -> u64 {
    ENTRY_OVERHEAD_BYTES + payload.len() as u64
}

fn range_of(branch: BranchId) -> KeyRange {
    KeyRange::prefix(&branch.0.to_be_bytes())
}

fn trimmed_key(branch: BranchId) -> Vec<u8> {
    [&[TRIMMED_TAG][..], &branch.0.to_be_bytes()].concat()
}

fn key_of(branch: BranchId, position: Lsn) -> Vec<u8> {
    crate::minitransaction::appended_key(branch, position).to_vec()
}

fn parse_key(key: &[u8]) -> Result<(BranchId, Lsn)> {
    match key.as_chunks() {
        ([branch, position], []) => Ok((BranchId(u64::from_be_bytes(*branch)), Lsn(u64::from_be_bytes(*position)))),
        _ => Err(Error::corrupt(PLACE, "a key has the wrong length")),
    }
}

fn split(mut value: &[u8]) -> Result<(Header, &[u8])> {
    decode(PLACE, &mut value).map(|header| (header, value))
}

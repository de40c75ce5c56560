//! Which entries of the log concern a table or a row.
//!
//! It is kept in memory and follows the log from behind, so a commit does nothing for it. Terms are hashed, and the oldest
//! part may be missing. So it only says which entries can be skipped.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use minuet_storage::{BranchId, Direction, LogEntry, Lsn, Store};
use minuet_types::{Result, interrupt};
use parking_lot::Mutex;

use super::{Commit, CommitKind, MAX_BATCH_ENTRIES};
use crate::{Oid, OrSqlError};

/// The last segment is searched from its end, and each of the others by bisection.
const SEGMENT_POSTINGS: usize = 1 << 14;

/// Something that a commit may concern.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Term<'a> {
    /// Any change to the table.
    Table(Oid),
    /// A change to its definition, or to rows that the entry does not list.
    WholeTable(Oid),
    /// By its key without the table's prefix.
    Row(Oid, &'a [u8]),
    AnyDefinition,
    Reset,
}

impl Term<'_> {
    fn hashed(self) -> u32 {
        FixedState::default().hash_one(self) as u32
    }
}

pub struct LogIndex {
    branches: Mutex<HashMap<BranchId, BranchIndex>>,
    budget_bytes: usize,
}

#[derive(Default)]
struct BranchIndex {
    /// It covers the entries from `start` up to `end`.
    start: Lsn,
    end: Lsn,
    /// The oldest first.
    segments: VecDeque<Segment>,
    /// What [`Store::change_log_growth`] gave when it last followed the log.
    growth: u64,
}

struct Segment {
    start: Lsn,
    /// A term's hash, and its entry's position from `start`. They are in the order of the log until it is sealed.
    postings: Vec<(u32, u32)>,
    is_sealed: bool,
}

impl LogIndex {
    pub fn with_budget(budget_bytes: usize) -> LogIndex {
        LogIndex { branches: Mutex::default(), budget_bytes }
    }

    /// Indexes the new entries, and forgets those that have gone. To be called now and then.
    pub fn follow(&self, store: &Store) -> Result<()> {
        let growth: HashMap<_, _> = store.change_log_growth().into_iter().collect();
        self.branches.lock().retain(|branch, _| growth.contains_key(branch));
        for (branch, growth) in growth {
            if self.branches.lock().get(&branch).is_none_or(|index| index.growth != growth) {
                self.catch_up(store, branch)?;
                let first = store.change_log(branch, Lsn(0)..Lsn(u64::MAX), Direction::Forward, 1).sql()?.pop();
                let mut branches = self.branches.lock();
                let index = branches.entry(branch).or_default();
                index.growth = growth;
                while index
                    .segments
                    .get(1)
                    .is_some_and(|next| first.as_ref().is_none_or(|it| next.start <= it.position))
                {
                    index.drop_oldest();
                }
            }
        }
        Ok(())
    }

    /// A position up to `end`, such that no entry between the two has any of the terms.
    pub(super) fn skip_back(&self, store: &Store, branch: BranchId, terms: &[Term], end: Lsn) -> Result<Lsn> {
        if self.branches.lock().get(&branch).is_none_or(|index| index.end < end) {
            self.catch_up(store, branch)?;
        }
        let (branches, hashes): (_, Vec<_>) = (self.branches.lock(), terms.iter().map(|term| term.hashed()).collect());
        let Some(index) = branches.get(&branch) else { return Ok(end) };
        let earlier = index.segments.range(..index.segments.partition_point(|segment| segment.start < end));
        let last = earlier.rev().find_map(|segment| segment.last_before(&hashes, end));
        Ok(last.map_or(index.start.min(end), |last| Lsn(last.0 + 1)))
    }

    fn catch_up(&self, store: &Store, branch: BranchId) -> Result<()> {
        let mut hashes = Vec::new();
        loop {
            interrupt::poll()?;
            let end = self.branches.lock().entry(branch).or_default().end;
            let entries = store.change_log(branch, end..Lsn(u64::MAX), Direction::Forward, MAX_BATCH_ENTRIES).sql()?;
            let (mut branches, mut has_sealed) = (self.branches.lock(), false);
            // Another thread may have added them meanwhile.
            let Some(index) = branches.get_mut(&branch).filter(|index| index.end == end) else { continue };
            for entry in &entries {
                hash_terms(entry, &mut hashes)?;
                has_sealed |= index.push(entry.position, &hashes);
            }
            if has_sealed {
                fit(&mut branches, self.budget_bytes);
            }
            if entries.len() < MAX_BATCH_ENTRIES {
                return Ok(());
            }
        }
    }
}

/// The largest index loses its oldest part.
fn fit(branches: &mut HashMap<BranchId, BranchIndex>, budget_bytes: usize) {
    while branches.values().map(BranchIndex::bytes).sum::<usize>() > budget_bytes
        && let Some(largest) = branches.values_mut().max_by_key(|index| index.bytes())
        && !largest.segments.is_empty()
    {
        largest.drop_oldest();
    }
}

fn hash_terms(entry: &LogEntry, hashes: &mut Vec<u32>) -> Result<()> {
    let ((commit, rows), mut last_table) = (Commit::read(entry)?, None);
    hashes.clear();
    let mut add = |term: Term| hashes.push(term.hashed());
    for change in rows {
        let change = change?;
        [change.key].into_iter().chain(change.new_key).for_each(|key| add(Term::Row(change.table, key)));
        if last_table.replace(change.table) != Some(change.table) {
            add(Term::Table(change.table));
        }
    }
    for oid in commit.definitions.iter().map(|change| change.oid).chain(commit.bulk_tables) {
        [Term::Table(oid), Term::WholeTable(oid)].into_iter().for_each(&mut add);
    }
    (!commit.definitions.is_empty()).then(|| add(Term::AnyDefinition));
    (commit.kind == CommitKind::Reset).then(|| add(Term::Reset));
    Ok(())
}

impl BranchIndex {
    fn bytes(&self) -> usize {
        self.segments.iter().map(|segment| size_of_val(&segment.postings[..])).sum()
    }

    /// Returns whether it sealed a segment.
    fn push(&mut self, position: Lsn, hashes: &[u32]) -> bool {
        self.end = Lsn(position.0 + 1);
        if let Some(last) = self.segments.back_mut()
            && let Ok(offset) = u32::try_from(position.0 - last.start.0)
            && last.postings.len() + hashes.len() <= SEGMENT_POSTINGS
        {
            last.postings.extend(hashes.iter().map(|hash| (*hash, offset)));
            return false;
        }
        let has_sealed = self.segments.back_mut().map(Segment::seal).is_some();
        let postings = hashes.iter().map(|hash| (*hash, 0)).collect();
        self.segments.push_back(Segment { start: position, postings, is_sealed: false });
        has_sealed
    }

    fn drop_oldest(&mut self) {
        self.segments.pop_front();
        self.start = self.segments.front().map_or(self.end, |segment| segment.start);
    }
}

impl Segment {
    fn seal(&mut self) {
        self.postings.sort_unstable();
        self.postings.shrink_to_fit();
        self.is_sealed = true;
    }

    /// `end` is after its start.
    fn last_before(&self, hashes: &[u32], end: Lsn) -> Option<Lsn> {
        let (postings, end) = (&self.postings, end.0 - self.start.0);
        let offset = if self.is_sealed {
            let last_of = |hash: &u32| {
                let after = postings.partition_point(|(own, offset)| (own, u64::from(*offset)) < (hash, end));
                postings[..after].last().filter(|(own, _)| own == hash).map(|(_, offset)| *offset)
            };
            hashes.iter().filter_map(last_of).max()
        } else {
            let earlier = &postings[..postings.partition_point(|(_, offset)| u64::from(*offset) < end)];
            earlier.iter().rfind(|(hash, _)| hashes.contains(hash)).map(|(_, offset)| *offset)
        };
        offset.map(|offset| Lsn(self.start.0 + u64::from(offset)))
    }
}

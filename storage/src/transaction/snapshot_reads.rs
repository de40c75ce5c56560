//! Ranges that a transaction has read on snapshots, and that must not have changed when it commits.

use crate::error::{Attempt, Error, Result};
use crate::ids::BranchId;
use crate::limits::{MAX_COARSE_RANGES, MAX_SUSPECT_BYTES};
use crate::minitransaction::Condition;
use crate::page::Pointer;
use crate::range::{Direction, KeyRange};
use crate::read_set::ReadSet;
use crate::tree::Plan;
use crate::versions::Snapshot;

#[derive(Default)]
pub(super) struct SnapshotReads {
    reads: Vec<SnapshotRead>,
    pub bytes: usize,
}

pub(super) struct SnapshotRead {
    pub snapshot: Snapshot,
    pub range: KeyRange,
    /// See [`ReadSet::mark`].
    pub epoch: u64,
}

impl SnapshotReads {
    pub fn iter(&self) -> impl Iterator<Item = &SnapshotRead> {
        self.reads.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.reads.is_empty()
    }

    /// The batches of one scan become one range.
    pub fn push(&mut self, read: SnapshotRead) {
        match self.reads.last_mut() {
            Some(last)
                if (last.epoch, last.snapshot.id()) == (read.epoch, read.snapshot.id())
                    && last.range.end.as_ref() == Some(&read.range.start) =>
            {
                last.range.end = read.range.end;
            }
            _ => {
                self.bytes += read.size_bytes();
                self.reads.push(read);
            }
        }
    }

    pub fn take(&mut self) -> Vec<SnapshotRead> {
        std::mem::take(self).reads
    }

    pub fn forget_since(&mut self, epoch: u64) {
        while let Some(read) = self.reads.pop_if(|read| read.epoch >= epoch) {
            self.bytes -= read.size_bytes();
        }
    }

    /// A bounded number of ranges that cover these reads, of which each branch's are on one snapshot. It closes the
    /// gaps between the keys that have most in common.
    pub fn covering(mut reads: Vec<SnapshotRead>, max_bytes: usize) -> SnapshotReads {
        let count = MAX_COARSE_RANGES.min(max_bytes / reads.iter().map(SnapshotRead::size_bytes).max().unwrap_or(1));
        reads.sort_unstable_by(|left, right| left.position().cmp(&right.position()));
        let closeness: Vec<usize> = reads.array_windows().map(|[left, right]| left.closeness(right)).collect();
        let mut gaps: Vec<usize> = (0..closeness.len()).collect();
        gaps.sort_by_key(|gap| closeness[*gap]);
        let mut is_open: Vec<bool> = closeness.iter().map(|closeness| *closeness == 0).collect();
        gaps.into_iter().take(count).for_each(|gap| is_open[gap] = true);

        let mut covering: Vec<SnapshotRead> = Vec::new();
        for (read, is_apart) in reads.into_iter().zip([true].into_iter().chain(is_open)) {
            match covering.last_mut().filter(|_| !is_apart) {
                Some(last) => {
                    last.epoch = last.epoch.min(read.epoch);
                    if read.range.span().outlasts(last.range.span()) {
                        last.range.end = read.range.end;
                    }
                }
                None => covering.push(read),
            }
        }
        covering.sort_by_key(|read| read.epoch);
        SnapshotReads { bytes: covering.iter().map(SnapshotRead::size_bytes).sum(), reads: covering }
    }
}

impl SnapshotRead {
    fn size_bytes(&self) -> usize {
        size_of::<SnapshotRead>() + 2 * self.range.start.len()
    }

    fn position(&self) -> (BranchId, &[u8]) {
        (self.snapshot.branch(), &self.range.start)
    }

    /// 0 for reads of different branches.
    fn closeness(&self, next: &SnapshotRead) -> usize {
        let shared = self.range.start.iter().zip(&next.range.start).take_while(|(own, other)| own == other).count();
        if self.snapshot.branch() == next.snapshot.branch() { shared + 1 } else { 0 }
    }

    /// Fails with [`Error::Conflict`] unless the range is the same in `later`.
    pub fn verify_in(&self, later: &Snapshot) -> Result<()> {
        self.snapshot.diff(later, &self.range).next().map_or(Ok(()), |change| change.and(Err(Error::Conflict)))
    }

    /// A subtree of the tip that the snapshot shares need only stay in the tip. For the other leaves, this adds what the
    /// snapshot holds there to `suspect`, to be compared entry by entry.
    pub fn plan(&self, plan: &mut Plan<'_>, suspect: &mut ReadSet) -> Attempt<()> {
        let branch = self.snapshot.branch();
        let tip = plan.view(branch)?;
        let mut pending = vec![tip.inner(tip.root)?];
        while let Some(parent) = pending.pop() {
            for index in parent.children_within(self.range.span()) {
                let (child, span) = (parent.child(index), parent.child_span(index).intersect(self.range.span()));
                if self.shares(child, parent.height, span.start)? {
                    plan.require(branch, child.addr, Condition::Current);
                } else if parent.height > 1 {
                    pending.push(tip.descend(&parent, index)?);
                } else {
                    let seen = self.snapshot.view().scan(span, Direction::Forward, usize::MAX)?;
                    // After a large change, finding the conflict at once spares the memory for a copy of the range.
                    if suspect.size_bytes() > MAX_SUSPECT_BYTES {
                        let now = &tip.current(child)?.page.entries;
                        now.slice(now.within(span)).eq(seen.iter()).then_some(()).ok_or(Error::Conflict)?;
                    }
                    suspect.push_span(branch, span, &seen);
                }
            }
        }
        Ok(())
    }

    /// Whether the snapshot has this page above the key. Its age is not enough: a staged commit brings in older pages.
    fn shares(&self, pointer: Pointer, parent_height: u8, key: &[u8]) -> Attempt<bool> {
        if pointer.created > self.snapshot.id() {
            return Ok(false);
        }
        let view = self.snapshot.view();
        let mut page = view.inner(view.root)?;
        while page.height > parent_height {
            page = view.descend(&page, page.child_at(key))?;
        }
        Ok(page.child(page.child_at(key)) == pointer)
    }
}

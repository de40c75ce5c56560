//! A transaction's buffered writes, by key rather than by page, with an undo log for savepoints.

use std::cmp::Reverse;

use super::keys::{Key, KeyMap};
use super::spill::{Spill, Version};
use crate::error::Result;
use crate::ids::BranchId;
use crate::minitransaction::KeyWrite;
use crate::range::{KeyRange, Span};

/// Values are kept in buffers of this size, so that a put seldom allocates and a large transaction is never copied.
const BUFFER_BYTES: usize = 1 << 20;
/// The first one starts at this size, which most transactions never outgrow.
const FIRST_BUFFER_BYTES: usize = 512;

/// A write's bytes are held here, in the new pages and in the log's record, all at once during the commit.
const COPIES: usize = 3;
/// What else a write takes by then: its entries in the map and in the commit's plan.
const WRITE_OVERHEAD_BYTES: usize = 128;
/// And if it is not an append: a place in a half-full tree, and a step to undo.
const INSERT_OVERHEAD_BYTES: usize = 96;

#[derive(Clone, Copy)]
struct Written {
    /// `None` for a deletion.
    value: Option<Extent>,
    /// In the order of the transaction's writes.
    place: u64,
    /// Whether the key was found free, and must still be so at the commit.
    is_claimed: bool,
}

/// Where a value lies in `WriteSet::values`.
#[derive(Clone, Copy)]
struct Extent {
    buffer: u32,
    start: u32,
    length: u32,
}

#[derive(Default)]
pub(super) struct WriteSet {
    branches: Vec<BranchWrites>,
    values: Vec<Vec<u8>>,
    /// Each with an index in `branches`. Kept only once there is a mark to go back to.
    undo: Option<Vec<(usize, Undo)>>,
    /// The steps before the latest mark, which must not grow.
    sealed: usize,
    /// About the most memory that the writes which have not spilled will take, which is at their commit.
    pub bytes: usize,
    /// What those that have spilled still take.
    pub spill_bytes: usize,
    spills: usize,
    pub next_place: u64,
}

struct BranchWrites {
    branch: BranchId,
    keys: KeyMap<Written>,
    /// Older than `keys`.
    spill: Spill,
    /// Emptied before any key applies. In order, and apart from each other.
    cleared: Vec<KeyRange>,
    /// What `cleared` is made of, each with its place.
    clearings: Vec<(u64, KeyRange)>,
}

enum Undo {
    Key(Key, Option<Written>),
    /// So many keys, each after all others.
    Append(usize),
    Clear {
        at: usize,
        absorbed: Vec<KeyRange>,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Mark {
    undo: usize,
    bytes: usize,
    spills: usize,
    place: u64,
}

/// The writes to one branch.
#[derive(Clone, Copy)]
pub(super) struct Overlay<'a> {
    keys: &'a KeyMap<Written>,
    values: &'a [Vec<u8>],
    pub spill: &'a Spill,
    pub cleared: &'a [KeyRange],
}

impl WriteSet {
    pub fn is_empty(&self) -> bool {
        self.overlays().next().is_none()
    }

    pub fn overlays(&self) -> impl Iterator<Item = (BranchId, Overlay<'_>)> {
        let written = self
            .branches
            .iter()
            .filter(|writes| !writes.keys.is_empty() || !writes.cleared.is_empty() || !writes.spill.is_empty());
        written.map(|BranchWrites { branch, keys, spill, cleared, .. }| {
            (*branch, Overlay { keys, values: &self.values, spill, cleared })
        })
    }

    #[inline]
    pub fn overlay(&self, branch: BranchId) -> Overlay<'_> {
        static NO_KEYS: KeyMap<Written> = KeyMap::new();
        static NO_SPILL: Spill = Spill::new();
        self.find_overlay(branch).unwrap_or(Overlay { keys: &NO_KEYS, values: &[], spill: &NO_SPILL, cleared: &[] })
    }

    /// `None` if the branch has never been written.
    #[inline]
    pub fn find_overlay(&self, branch: BranchId) -> Option<Overlay<'_>> {
        let BranchWrites { keys, spill, cleared, .. } = self.branches.iter().find(|writes| writes.branch == branch)?;
        Some(Overlay { keys, values: &self.values, spill, cleared })
    }

    pub fn set(&mut self, branch: BranchId, key: &[u8], value: Option<&[u8]>, is_claimed: bool) {
        let copies = if self.has_spilled() { 1 } else { COPIES };
        self.bytes += copies * (key.len() + value.map_or(0, <[u8]>::len)) + WRITE_OVERHEAD_BYTES;
        let value = Written { value: value.map(|value| self.store(value)), place: self.take_place(), is_claimed };
        let index = self.index_of(branch);
        if self.branches[index].keys.would_append(key) {
            self.branches[index].keys.append(key, value);
            return match self.undo.as_mut().and_then(|undo| undo[self.sealed..].last_mut()) {
                Some((last, Undo::Append(count))) if *last == index => *count += 1,
                _ => self.remember(index, || Undo::Append(1)),
            };
        }
        self.bytes += INSERT_OVERHEAD_BYTES;
        let before = self.branches[index].keys.insert(Key::from_slice(key), value);
        if self.undo.is_none() && before.is_some_and(|before| before.is_claimed) {
            self.branches[index].keys.insert(Key::from_slice(key), Written { is_claimed: true, ..value });
        }
        self.remember(index, || Undo::Key(Key::from_slice(key), before));
    }

    fn take_place(&mut self) -> u64 {
        self.next_place += 1;
        self.next_place - 1
    }

    fn store(&mut self, value: &[u8]) -> Extent {
        match self.values.last() {
            None => self.values.push(Vec::with_capacity(FIRST_BUFFER_BYTES)),
            Some(last) if last.len() + value.len() > BUFFER_BYTES => {
                self.values.push(Vec::with_capacity(BUFFER_BYTES.max(value.len())))
            }
            Some(_) => {}
        }
        let buffer = self.values.len() - 1;
        let start = self.values[buffer].len();
        self.values[buffer].extend_from_slice(value);
        Extent { buffer: buffer as u32, start: start as u32, length: value.len() as u32 }
    }

    /// The range must not be empty.
    pub fn clear(&mut self, branch: BranchId, range: &KeyRange) {
        let index = self.index_of(branch);
        let inside = self.branches[index].keys.within(range.span());
        for key in inside.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            let before = self.branches[index].keys.remove(&key);
            self.remember(index, || Undo::Key(key, before));
        }
        let (place, BranchWrites { spill, cleared, clearings, .. }) = (self.take_place(), &mut self.branches[index]);
        clearings.push((place, range.clone()));
        if !spill.is_empty() {
            spill.clear(place, range);
        }
        let step = unite(cleared, range);
        self.remember(index, || step);
    }

    pub fn mark(&mut self) -> Mark {
        self.sealed = self.undo.get_or_insert_default().len();
        Mark { undo: self.sealed, bytes: self.bytes, spills: self.spills, place: self.next_place }
    }

    pub fn roll_back(&mut self, mark: Mark) {
        if mark.spills != self.spills {
            return self.roll_back_spilled(mark.place);
        }
        let Some(undo) = self.undo.as_mut().filter(|undo| mark.undo < undo.len()) else { return };
        (self.sealed, self.bytes) = (mark.undo, mark.bytes);
        for (index, step) in undo.drain(mark.undo..).rev() {
            let BranchWrites { keys, cleared, .. } = &mut self.branches[index];
            let undone = match step {
                Undo::Key(key, Some(before)) => keys.insert(key, before),
                Undo::Key(key, None) => keys.remove(&key),
                Undo::Append(count) => {
                    (0..count).filter_map(|_| keys.pop().filter(|written| written.value.is_some())).last()
                }
                Undo::Clear { at, absorbed } => {
                    cleared.splice(at..=at, absorbed);
                    None
                }
            };
            // Values are undone in the reverse of the order in which they were stored.
            if let Some(Extent { buffer, start, .. }) = undone.and_then(|written| written.value) {
                self.values.truncate(buffer as usize + 1);
                self.values[buffer as usize].truncate(start as usize);
            }
        }
        self.branches.iter_mut().for_each(|writes| _ = writes.undo_clearings(mark.place));
    }

    /// All that memory holds is later than `place`.
    fn roll_back_spilled(&mut self, place: u64) {
        for writes in &mut self.branches {
            writes.spill.undo(place..self.next_place);
            if writes.undo_clearings(place) {
                writes.cleared.clear();
                writes.clearings.iter().for_each(|(_, range)| _ = unite(&mut writes.cleared, range));
            }
        }
        self.start_afresh();
    }

    pub fn has_spilled(&self) -> bool {
        self.spills > 0
    }

    /// Moves the keys to disk, with those that the undo log holds. The filters may take `filter_bytes` for each branch.
    pub fn spill(&mut self, filter_bytes: usize) -> Result<()> {
        let run = |(index, writes): (usize, &BranchWrites)| writes.spill.write_run(&self.versions(index), filter_bytes);
        let runs = self.branches.iter().enumerate().map(run).collect::<Result<Vec<_>>>()?;
        for (BranchWrites { spill, clearings, .. }, run) in self.branches.iter_mut().zip(runs) {
            if spill.is_empty() {
                spill.set_clearings(clearings);
            }
            spill.add(run);
        }
        self.start_afresh();
        self.branches.iter_mut().try_for_each(|writes| writes.spill.compact(filter_bytes))?;
        self.spill_bytes = self.branches.iter().map(|writes| writes.spill.size_bytes()).sum();
        Ok(())
    }

    /// By key, and newest first.
    fn versions(&self, branch: usize) -> Vec<Version<'_>> {
        let earlier = self.undo.iter().flatten().filter_map(|(own, step)| match step {
            Undo::Key(key, Some(before)) if *own == branch => Some((key, before)),
            _ => None,
        });
        let all = self.branches[branch].keys.iter().chain(earlier);
        let mut versions: Vec<_> = all.map(|(key, written)| written.version(key, &self.values)).collect();
        versions.sort_by_key(|version| (version.key, Reverse(version.place)));
        versions
    }

    /// Empties the memory. Every mark so far then goes back by its place.
    fn start_afresh(&mut self) {
        self.branches.iter_mut().for_each(|writes| writes.keys = KeyMap::new());
        self.undo.iter_mut().for_each(|undo| *undo = Vec::new());
        (self.values, self.sealed, self.bytes, self.spills) = (Vec::new(), 0, 0, self.spills + 1);
    }

    fn remember(&mut self, index: usize, step: impl FnOnce() -> Undo) {
        if let Some(undo) = &mut self.undo {
            undo.push((index, step()));
        }
    }

    fn index_of(&mut self, branch: BranchId) -> usize {
        self.branches.iter().position(|writes| writes.branch == branch).unwrap_or_else(|| {
            self.branches.push(BranchWrites {
                branch,
                keys: KeyMap::new(),
                spill: Spill::new(),
                cleared: Vec::new(),
                clearings: Vec::new(),
            });
            self.branches.len() - 1
        })
    }
}

impl<'a> Overlay<'a> {
    /// `Some` if the writes decide the key's value.
    #[inline]
    pub fn get(self, key: &[u8]) -> Result<Option<Option<Vec<u8>>>> {
        if self.keys.is_empty() && self.cleared.is_empty() && self.spill.is_empty() {
            return Ok(None);
        }
        self.search(key)
    }

    fn search(self, key: &[u8]) -> Result<Option<Option<Vec<u8>>>> {
        let found = self.find(key, |version| version.value.map(<[u8]>::to_vec))?;
        let next = || self.cleared.partition_point(|range| !range.span().ends_after(key));
        Ok(found.or_else(|| self.cleared.get(next()).is_some_and(|range| range.contains(key)).then_some(None)))
    }

    /// Passes the key's last write to `read`, unless its range has been cleared since.
    #[inline]
    pub fn find<T>(self, key: &[u8], read: impl FnOnce(Version<'_>) -> T) -> Result<Option<T>> {
        match self.keys.get(key) {
            Some(written) => Ok(Some(read(written.version(key, self.values)))),
            None if self.spill.is_empty() => Ok(None),
            None => self.spill.find(key, read),
        }
    }

    /// Whether memory holds a value for the key.
    pub fn holds_value(self, key: &[u8]) -> bool {
        self.keys.get(key).is_some_and(|written| written.value.is_some())
    }

    /// Like [`Self::within`], it lacks what has spilled.
    pub fn all(self) -> Vec<KeyWrite<'a>> {
        self.keys.iter().map(|(key, value)| (&key[..], self.value(value))).collect()
    }

    pub fn within(self, span: Span<'_>) -> impl DoubleEndedIterator<Item = KeyWrite<'a>> {
        self.keys.within(span).map(move |(key, value)| (&key[..], self.value(value)))
    }

    pub fn cleared_within(self, span: Span<'_>) -> &'a [KeyRange] {
        let later = &self.cleared[self.cleared.partition_point(|range| !range.span().ends_after(span.start))..];
        &later[..later.partition_point(|range| range.span().overlaps(span))]
    }

    fn value(self, written: &Written) -> Option<&'a [u8]> {
        written.version(&[], self.values).value
    }
}

impl Written {
    #[inline]
    fn version<'a>(&self, key: &'a [u8], values: &'a [Vec<u8>]) -> Version<'a> {
        let value = self.value.map(|at| &values[at.buffer as usize][at.start as usize..][..at.length as usize]);
        Version { key, value, place: self.place, is_claimed: self.is_claimed }
    }
}

impl BranchWrites {
    /// Forgets the clearings from `place` on, but leaves `cleared` as it is. Returns whether there were any.
    fn undo_clearings(&mut self, place: u64) -> bool {
        let kept = self.clearings.partition_point(|(own, _)| *own < place);
        let has_undone = self.clearings.drain(kept..).count() > 0;
        if has_undone && !self.spill.is_empty() {
            self.spill.set_clearings(&self.clearings);
        }
        has_undone
    }
}

/// Adds a range to those that are in order and apart. Returns the step that undoes this.
fn unite(cleared: &mut Vec<KeyRange>, range: &KeyRange) -> Undo {
    let at = cleared.partition_point(|other| other.end.as_ref().is_some_and(|end| *end < range.start));
    let touching = at..cleared.partition_point(|other| range.end.as_ref().is_none_or(|end| other.start <= *end));
    let union = cleared[touching.clone()].iter().map(KeyRange::span).fold(range.span(), |union, other| Span {
        start: union.start.min(other.start),
        end: if union.outlasts(other) { union.end } else { other.end },
    });
    Undo::Clear { at, absorbed: cleared.splice(touching, [union.to_range()]).collect() }
}

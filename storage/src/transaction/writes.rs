//! A transaction's buffered writes, by key rather than by page, with an undo log for savepoints.

use super::keys::{Key, KeyMap};
use crate::ids::BranchId;
use crate::minitransaction::KeyWrite;
use crate::range::{KeyRange, Span};

/// Values are kept in buffers of this size, so that a put seldom allocates and a large transaction is never copied.
const BUFFER_BYTES: usize = 1 << 20;

/// A write's bytes are held here, in the new pages and in the log's record, all at once during the commit.
const COPIES: usize = 3;
/// What else a write takes by then: its entries in the map and in the commit's plan.
const WRITE_OVERHEAD_BYTES: usize = 128;
/// And if it is not an append: a place in a half-full tree, and a step to undo.
const INSERT_OVERHEAD_BYTES: usize = 96;

/// `None` for a deletion.
type Value = Option<Place>;

/// Where a value lies in `WriteSet::values`.
#[derive(Clone, Copy)]
struct Place {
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
    /// About the most memory that the writes will take, which is at their commit.
    pub bytes: usize,
}

struct BranchWrites {
    branch: BranchId,
    keys: KeyMap<Value>,
    /// Emptied before `keys` apply. In order, and apart from each other.
    cleared: Vec<KeyRange>,
}

enum Undo {
    Key(Key, Option<Value>),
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
}

/// The writes to one branch.
#[derive(Clone, Copy)]
pub(super) struct Overlay<'a> {
    keys: &'a KeyMap<Value>,
    values: &'a [Vec<u8>],
    pub cleared: &'a [KeyRange],
}

impl WriteSet {
    pub fn is_empty(&self) -> bool {
        self.overlays().next().is_none()
    }

    pub fn overlays(&self) -> impl Iterator<Item = (BranchId, Overlay<'_>)> {
        let written = self.branches.iter().filter(|writes| !writes.keys.is_empty() || !writes.cleared.is_empty());
        written.map(|BranchWrites { branch, keys, cleared }| (*branch, Overlay { keys, values: &self.values, cleared }))
    }

    pub fn overlay(&self, branch: BranchId) -> Overlay<'_> {
        static NO_KEYS: KeyMap<Value> = KeyMap::new();
        let found = self.overlays().find(|(written, _)| *written == branch);
        found.map_or(Overlay { keys: &NO_KEYS, values: &[], cleared: &[] }, |(_, overlay)| overlay)
    }

    pub fn set(&mut self, branch: BranchId, key: &[u8], value: Option<&[u8]>) {
        self.bytes += COPIES * (key.len() + value.map_or(0, <[u8]>::len)) + WRITE_OVERHEAD_BYTES;
        let (value, index) = (value.map(|value| self.store(value)), self.index_of(branch));
        if self.branches[index].keys.would_append(key) {
            self.branches[index].keys.append(key, value);
            return match self.undo.as_mut().and_then(|undo| undo[self.sealed..].last_mut()) {
                Some((last, Undo::Append(count))) if *last == index => *count += 1,
                _ => self.remember(index, || Undo::Append(1)),
            };
        }
        self.bytes += INSERT_OVERHEAD_BYTES;
        let before = self.branches[index].keys.insert(Key::from_slice(key), value);
        self.remember(index, || Undo::Key(Key::from_slice(key), before));
    }

    fn store(&mut self, value: &[u8]) -> Place {
        match self.values.last() {
            None => self.values.push(Vec::new()),
            Some(last) if last.len() + value.len() > BUFFER_BYTES => {
                self.values.push(Vec::with_capacity(BUFFER_BYTES.max(value.len())))
            }
            Some(_) => {}
        }
        let buffer = self.values.len() - 1;
        let start = self.values[buffer].len();
        self.values[buffer].extend_from_slice(value);
        Place { buffer: buffer as u32, start: start as u32, length: value.len() as u32 }
    }

    /// The range must not be empty.
    pub fn clear(&mut self, branch: BranchId, range: &KeyRange) {
        let index = self.index_of(branch);
        let inside = self.branches[index].keys.within(range.span());
        for key in inside.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            let before = self.branches[index].keys.remove(&key);
            self.remember(index, || Undo::Key(key, before));
        }
        let cleared = &mut self.branches[index].cleared;
        let at = cleared.partition_point(|other| other.end.as_ref().is_some_and(|end| *end < range.start));
        let touching = at..cleared.partition_point(|other| range.end.as_ref().is_none_or(|end| other.start <= *end));
        let union = cleared[touching.clone()].iter().map(KeyRange::span).fold(range.span(), |union, other| Span {
            start: union.start.min(other.start),
            end: if union.outlasts(other) { union.end } else { other.end },
        });
        let absorbed = cleared.splice(touching, [union.to_range()]).collect();
        self.remember(index, || Undo::Clear { at, absorbed });
    }

    pub fn mark(&mut self) -> Mark {
        self.sealed = self.undo.get_or_insert_default().len();
        Mark { undo: self.sealed, bytes: self.bytes }
    }

    pub fn roll_back(&mut self, mark: Mark) {
        let Some(undo) = self.undo.as_mut().filter(|undo| mark.undo < undo.len()) else { return };
        (self.sealed, self.bytes) = (mark.undo, mark.bytes);
        for (index, step) in undo.drain(mark.undo..).rev() {
            let BranchWrites { keys, cleared, .. } = &mut self.branches[index];
            let undone = match step {
                Undo::Key(key, Some(before)) => keys.insert(key, before),
                Undo::Key(key, None) => keys.remove(&key),
                Undo::Append(count) => (0..count).filter_map(|_| keys.pop()?).last().map(Some),
                Undo::Clear { at, absorbed } => {
                    cleared.splice(at..=at, absorbed);
                    None
                }
            };
            // Values are undone in the reverse of the order in which they were stored.
            if let Some(Some(Place { buffer, start, .. })) = undone {
                self.values.truncate(buffer as usize + 1);
                self.values[buffer as usize].truncate(start as usize);
            }
        }
    }

    fn remember(&mut self, index: usize, step: impl FnOnce() -> Undo) {
        if let Some(undo) = &mut self.undo {
            undo.push((index, step()));
        }
    }

    fn index_of(&mut self, branch: BranchId) -> usize {
        self.branches.iter().position(|writes| writes.branch == branch).unwrap_or_else(|| {
            self.branches.push(BranchWrites { branch, keys: KeyMap::new(), cleared: Vec::new() });
            self.branches.len() - 1
        })
    }
}

impl<'a> Overlay<'a> {
    /// `Some` if the writes decide the key's value.
    pub fn get(self, key: &[u8]) -> Option<Option<&'a [u8]>> {
        if let Some(value) = self.keys.get(key) {
            return Some(self.value(value));
        }
        let next = self.cleared.partition_point(|range| !range.span().ends_after(key));
        self.cleared.get(next).is_some_and(|range| range.contains(key)).then_some(None)
    }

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

    fn value(self, value: &Value) -> Option<&'a [u8]> {
        value.map(|place| &self.values[place.buffer as usize][place.start as usize..][..place.length as usize])
    }
}

//! A transaction's buffered writes, by key rather than by page, with an undo log for savepoints.

use std::collections::BTreeMap;
use std::ops::Range;

use smallvec::SmallVec;

use crate::ids::BranchId;
use crate::range::{KeyRange, Span};
use crate::tree::KeyWrite;

type Key = SmallVec<[u8; 24]>;
/// A place in `WriteSet::values`, or `None` for a deletion.
type Value = Option<Range<usize>>;

#[derive(Default)]
pub(super) struct WriteSet {
    branches: Vec<BranchWrites>,
    /// One buffer, so that a put seldom allocates.
    values: Vec<u8>,
    /// Each with an index in `branches`. Kept only once there is a mark to go back to.
    undo: Option<Vec<(usize, Undo)>>,
}

struct BranchWrites {
    branch: BranchId,
    keys: BTreeMap<Key, Value>,
    /// Emptied before `keys` apply. In order, and apart from each other.
    cleared: Vec<KeyRange>,
}

enum Undo {
    Key(Key, Option<Value>),
    Clear { at: usize, absorbed: Vec<KeyRange> },
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Mark {
    undo: usize,
}

/// The writes to one branch.
#[derive(Clone, Copy)]
pub(super) struct Overlay<'a> {
    keys: &'a BTreeMap<Key, Value>,
    values: &'a [u8],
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
        static NO_KEYS: BTreeMap<Key, Value> = BTreeMap::new();
        let found = self.overlays().find(|(written, _)| *written == branch);
        found.map_or(Overlay { keys: &NO_KEYS, values: &[], cleared: &[] }, |(_, overlay)| overlay)
    }

    pub fn set(&mut self, branch: BranchId, key: &[u8], value: Option<&[u8]>) {
        let value = value.map(|value| {
            self.values.extend_from_slice(value);
            self.values.len() - value.len()..self.values.len()
        });
        let index = self.index_of(branch);
        let before = self.branches[index].keys.insert(Key::from_slice(key), value);
        self.remember(index, || Undo::Key(Key::from_slice(key), before));
    }

    /// The range must not be empty.
    pub fn clear(&mut self, branch: BranchId, range: &KeyRange) {
        let index = self.index_of(branch);
        let inside = self.branches[index].keys.range::<[u8], _>(range.span().bounds());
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
        Mark { undo: self.undo.get_or_insert_default().len() }
    }

    pub fn roll_back(&mut self, mark: Mark) {
        let Some(undo) = self.undo.as_mut().filter(|undo| mark.undo < undo.len()) else { return };
        for (index, step) in undo.drain(mark.undo..).rev() {
            let BranchWrites { keys, cleared, .. } = &mut self.branches[index];
            let undone = match step {
                Undo::Key(key, Some(before)) => keys.insert(key, before),
                Undo::Key(key, None) => keys.remove(&key),
                Undo::Clear { at, absorbed } => {
                    cleared.splice(at..=at, absorbed);
                    None
                }
            };
            // Values are undone in the reverse of the order in which they were stored.
            if let Some(Some(value)) = undone {
                self.values.truncate(value.start);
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
            self.branches.push(BranchWrites { branch, keys: BTreeMap::new(), cleared: Vec::new() });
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
        self.keys.range::<[u8], _>(span.bounds()).map(move |(key, value)| (&key[..], self.value(value)))
    }

    pub fn cleared_within(self, span: Span<'_>) -> &'a [KeyRange] {
        let later = &self.cleared[self.cleared.partition_point(|range| !range.span().ends_after(span.start))..];
        &later[..later.partition_point(|range| range.span().overlaps(span))]
    }

    fn value(self, value: &Value) -> Option<&'a [u8]> {
        value.clone().map(|place| &self.values[place])
    }
}

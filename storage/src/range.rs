//! Half-open ranges of keys.

use std::cmp::Ordering;
use std::ops::Bound;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

/// The keys from `start` up to, but not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyRange {
    pub start: Vec<u8>,
    /// `None` is past every key.
    pub end: Option<Vec<u8>>,
}

impl KeyRange {
    /// The keys that are in both.
    pub fn intersection(&self, other: &KeyRange) -> KeyRange {
        self.span().intersect(other.span()).to_range()
    }

    pub fn all() -> KeyRange {
        KeyRange { start: Vec::new(), end: None }
    }

    pub fn single(key: &[u8]) -> KeyRange {
        KeyRange { start: key.to_vec(), end: Some(successor(key)) }
    }

    pub fn prefix(prefix: &[u8]) -> KeyRange {
        let last = prefix.iter().rposition(|byte| *byte != u8::MAX);
        KeyRange { start: prefix.to_vec(), end: last.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat()) }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.span().contains(key)
    }

    pub fn is_empty(&self) -> bool {
        self.span().is_empty()
    }

    pub(crate) fn span(&self) -> Span<'_> {
        Span { start: &self.start, end: self.end.as_deref() }
    }

    /// Takes `part` off the end that a scan starts from. Returns whether anything is left.
    pub(crate) fn advance_past(&mut self, part: Span<'_>, direction: Direction) -> bool {
        match (direction, part.end) {
            (Direction::Forward, None) => return false,
            (Direction::Forward, Some(end)) => end.clone_into(&mut self.start),
            (Direction::Backward, _) => part.start.clone_into(self.end.get_or_insert_default()),
        }
        !self.is_empty()
    }
}

/// The lowest key above `key`.
pub(crate) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// Keys are short, so comparing words in line beats a call to `memcmp`.
#[inline]
pub(crate) fn compare(mut left: &[u8], mut right: &[u8]) -> Ordering {
    while let (Some((a, left_rest)), Some((b, right_rest))) = (left.split_first_chunk(), right.split_first_chunk()) {
        if a != b {
            return u64::from_be_bytes(*a).cmp(&u64::from_be_bytes(*b));
        }
        (left, right) = (left_rest, right_rest);
    }
    left.iter().cmp(right)
}

/// A borrowed [`KeyRange`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span<'a> {
    pub start: &'a [u8],
    pub end: Option<&'a [u8]>,
}

impl<'a> Span<'a> {
    pub const ALL: Span<'static> = Span { start: &[], end: None };

    pub fn ends_after(self, key: &[u8]) -> bool {
        self.end.is_none_or(|end| compare(key, end).is_lt())
    }

    pub fn contains(self, key: &[u8]) -> bool {
        compare(self.start, key).is_le() && self.ends_after(key)
    }

    pub fn is_empty(self) -> bool {
        !self.ends_after(self.start)
    }

    /// Whether this ends no earlier than `other`.
    pub fn outlasts(self, other: Span<'_>) -> bool {
        self.end.is_none_or(|end| other.end.is_some_and(|other| other <= end))
    }

    pub fn covers(self, other: Span<'_>) -> bool {
        self.start <= other.start && self.outlasts(other)
    }

    pub fn intersect(self, other: Span<'a>) -> Span<'a> {
        Span { start: self.start.max(other.start), end: if self.outlasts(other) { other.end } else { self.end } }
    }

    pub fn overlaps(self, other: Span<'a>) -> bool {
        !self.intersect(other).is_empty()
    }

    pub fn bounds(self) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
        // Ordered maps reject a range that ends before it starts.
        (Bound::Included(self.start), self.end.map_or(Bound::Unbounded, |end| Bound::Excluded(end.max(self.start))))
    }

    pub fn to_range(self) -> KeyRange {
        KeyRange { start: self.start.to_vec(), end: self.end.map(<[u8]>::to_vec) }
    }
}

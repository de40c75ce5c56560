//! An ordered map that is quick to append to, as a bulk load does.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use crate::range::Span;

pub(super) type Key = SmallVec<[u8; 24]>;

pub(super) struct KeyMap<V> {
    body: BTreeMap<Key, V>,
    /// In order, and all after the body's keys.
    tail: Vec<(Key, V)>,
}

impl<V> KeyMap<V> {
    pub const fn new() -> KeyMap<V> {
        KeyMap { body: BTreeMap::new(), tail: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.body.is_empty() && self.tail.is_empty()
    }

    /// Whether the key is after all others.
    pub fn would_append(&self, key: &[u8]) -> bool {
        let last = self.tail.last().map(|(last, _)| last).or_else(|| self.body.keys().next_back());
        last.is_none_or(|last| last[..] < *key)
    }

    /// For a key that [`Self::would_append`].
    pub fn append(&mut self, key: &[u8], value: V) {
        self.tail.push((Key::from_slice(key), value));
    }

    pub fn pop(&mut self) -> Option<V> {
        self.tail.pop().or_else(|| self.body.pop_last()).map(|(_, value)| value)
    }

    pub fn get(&self, key: &[u8]) -> Option<&V> {
        match self.tail.get(self.rank(key)) {
            Some((found, value)) if found[..] == *key => Some(value),
            None if !self.tail.is_empty() => None,
            _ => self.body.get(key),
        }
    }

    pub fn insert(&mut self, key: Key, value: V) -> Option<V> {
        match self.rank(&key) {
            rank if self.tail.get(rank).is_some_and(|(found, _)| *found == key) => {
                Some(std::mem::replace(&mut self.tail[rank].1, value))
            }
            0 => self.body.insert(key, value),
            _ => self.flushed().insert(key, value),
        }
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<V> {
        self.flushed().remove(key)
    }

    pub fn within<'a>(&'a self, span: Span<'_>) -> impl DoubleEndedIterator<Item = (&'a Key, &'a V)> + use<'a, V> {
        let tail =
            &self.tail[self.rank(span.start)..span.end.map_or(self.tail.len(), |end| self.rank(end.max(span.start)))];
        self.body.range::<[u8], _>(span.bounds()).chain(tail.iter().map(|(key, value)| (key, value)))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &V)> {
        self.body.iter().chain(self.tail.iter().map(|(key, value)| (key, value)))
    }

    /// How many keys of the tail are before this one.
    fn rank(&self, key: &[u8]) -> usize {
        match self.tail.last() {
            Some((last, _)) if last[..] >= *key => self.tail.partition_point(|(other, _)| other[..] < *key),
            _ => self.tail.len(),
        }
    }

    fn flushed(&mut self) -> &mut BTreeMap<Key, V> {
        self.body.extend(std::mem::take(&mut self.tail));
        &mut self.body
    }
}

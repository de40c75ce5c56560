//! Compares two snapshots by walking both and skipping what they share, so the cost follows the change.
//!
//! Each side is a sequence of entries and unopened subtrees. A subtree is opened only when it starts before the other
//! side's next item, or at the same key and is no shorter. A shared subtree has the same fences on both sides, so both
//! reach it unopened.

use std::cmp::{Ordering, Reverse};
use std::ops::Range;
use std::sync::Arc;

use super::snapshot::Snapshot;
use crate::error::{Attempt, Result};
use crate::page::{Page, Pointer};
use crate::range::KeyRange;
use crate::tree::settled;

/// An entry that differs. `None` is absent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: Vec<u8>,
    pub old: Option<Vec<u8>>,
    pub new: Option<Vec<u8>>,
}

/// The changes between two snapshots, in key order. It ends after an error.
pub struct Diff {
    old: Side,
    new: Side,
    range: KeyRange,
    has_started: bool,
}

struct Side {
    snapshot: Snapshot,
    /// The open pages from the root down, each with its entries still to come.
    open: Vec<(Arc<Page>, Range<usize>)>,
}

/// A side's next item: an entry of a leaf, or a child of an inner page.
#[derive(Clone, Copy)]
struct Item<'a> {
    page: &'a Page,
    index: usize,
    /// Where the items still to come from this page end.
    end: usize,
}

impl Diff {
    pub(super) fn new(old: &Snapshot, new: &Snapshot, range: &KeyRange) -> Diff {
        let side = |snapshot: &Snapshot| Side { snapshot: snapshot.clone(), open: Vec::new() };
        Diff { old: side(old), new: side(new), range: range.clone(), has_started: false }
    }

    fn next_change(&mut self) -> Attempt<Option<Change>> {
        if !std::mem::replace(&mut self.has_started, true) {
            for side in [&mut self.old, &mut self.new] {
                side.open(side.snapshot.view().root, &self.range)?;
            }
        }
        loop {
            let (old, new) = match (self.old.peek(), self.new.peek()) {
                (None, None) => return Ok(None),
                (Some(old), Some(new)) if old.is_same_as(new) => {
                    let count = old.page.entries.matching(old.index..old.end, &new.page.entries, new.index..new.end);
                    self.old.skip(count.max(1));
                    self.new.skip(count.max(1));
                    continue;
                }
                (Some(old), Some(new)) => match old.position().cmp(&new.position()) {
                    Ordering::Less => (Some(old), None),
                    Ordering::Equal => (Some(old), Some(new)),
                    Ordering::Greater => (None, Some(new)),
                },
                lone => lone,
            };
            let value = |item: Item<'_>| item.entry().1.to_vec();
            let change = old.or(new).filter(|item| item.page.height == 0).map(|item| Change {
                key: item.entry().0.to_vec(),
                old: old.map(value),
                new: new.map(value),
            });
            let (old_moves, new_moves) = (old.is_some(), new.is_some());
            if old_moves {
                self.old.step(&self.range)?;
            }
            if new_moves {
                self.new.step(&self.range)?;
            }
            if change.is_some() {
                return Ok(change);
            }
        }
    }
}

impl Iterator for Diff {
    type Item = Result<Change>;

    fn next(&mut self) -> Option<Result<Change>> {
        let change = settled(self.next_change());
        if change.is_err() {
            self.old.open.clear();
            self.new.open.clear();
        }
        change.transpose()
    }
}

impl Side {
    fn peek(&self) -> Option<Item<'_>> {
        self.open.last().map(|(page, rest)| Item { page, index: rest.start, end: rest.end })
    }

    fn skip(&mut self, count: usize) {
        if let Some((_, rest)) = self.open.last_mut() {
            rest.start += count;
        }
        self.open.pop_if(|(_, rest)| rest.start == rest.end);
    }

    /// Passes an entry, or enters a subtree.
    fn step(&mut self, range: &KeyRange) -> Attempt<()> {
        let child = self.peek().filter(|item| item.page.height > 0).map(|item| item.page.child(item.index));
        self.skip(1);
        child.map_or(Ok(()), |child| self.open(child, range))
    }

    fn open(&mut self, pointer: Pointer, range: &KeyRange) -> Attempt<()> {
        let page = self.snapshot.view().current(pointer)?.page;
        let span = range.span();
        let items = if page.height == 0 { page.entries.within(span) } else { page.children_within(span) };
        if !items.is_empty() {
            self.open.push((page, items));
        }
        Ok(())
    }
}

impl<'a> Item<'a> {
    fn entry(self) -> (&'a [u8], &'a [u8]) {
        self.page.entries.get(self.index)
    }

    fn position(self) -> (&'a [u8], Reverse<u8>) {
        (self.entry().0, Reverse(self.page.height))
    }

    /// The same key with the same value, or the same pointer.
    fn is_same_as(self, other: Item<'_>) -> bool {
        self.page.height == other.page.height && self.entry() == other.entry()
    }
}

impl Snapshot {
    /// What turns this snapshot into `newer` within the range, in key order. The two may be of any branches.
    pub fn diff(&self, newer: &Snapshot, range: &KeyRange) -> Diff {
        Diff::new(self, newer, range)
    }
}

//! Scans stored entries under a transaction's own writes.

use std::cmp::Ordering;
use std::sync::Arc;

use super::spill::Settled;
use super::writes::{Overlay, WriteSet};
use crate::entries::Entries;
use crate::error::Result;
use crate::ids::BranchId;
use crate::minitransaction::KeyWrite;
use crate::page::Page;
use crate::range::{Direction, KeyRange, Span, successor};

/// So many spilled writes are brought into memory at a time, at least and at most.
const WINDOW_KEYS: (usize, usize) = (16, 512);

/// Where the stored entries come from.
pub(super) trait Leaves {
    /// The leaf in which a scan of `span` begins.
    fn leaf(&mut self, span: Span<'_>, direction: Direction) -> Result<Arc<Page>>;

    /// The scan's result depends on this part of the leaf.
    fn used(&mut self, _leaf: &Page, _span: Span<'_>) {}
}

pub(super) struct Scan<'a> {
    overlay: Overlay<'a>,
    direction: Direction,
    limit: usize,
    found: Entries,
}

impl<'a> Scan<'a> {
    pub fn new(overlay: Overlay<'a>, direction: Direction, limit: usize) -> Scan<'a> {
        Scan { overlay, direction, limit, found: Entries::default() }
    }

    pub fn run(mut self, range: &KeyRange, leaves: &mut impl Leaves) -> Result<Entries> {
        if self.overlay.spill.is_empty() {
            return self.run_in_memory(range, leaves);
        }
        let mut rest = range.clone();
        let mut more = !rest.is_empty();
        while more && self.found.len() < self.limit {
            let (window, part) = self.window(rest.span())?;
            let mut overlay = window.overlay(BranchId(0));
            overlay.cleared = self.overlay.cleared;
            let (direction, limit, found) = (self.direction, self.limit, std::mem::take(&mut self.found));
            self.found = Scan { overlay, direction, limit, found }.run_in_memory(&part, leaves)?;
            more = rest.advance_past(part.span(), direction);
        }
        Ok(self.found)
    }

    /// A beginning of `rest`, and all the writes in it, as those of branch 0.
    fn window(&self, rest: Span<'_>) -> Result<(WriteSet, KeyRange)> {
        let (count, direction) = ((self.limit - self.found.len()).clamp(WINDOW_KEYS.0, WINDOW_KEYS.1), self.direction);
        let spilled: Vec<Settled> = self.overlay.spill.scan(rest, direction)?.take(count).collect::<Result<_>>()?;
        let last_held = match direction {
            Direction::Forward => self.overlay.within(rest).nth(count - 1),
            Direction::Backward => self.overlay.within(rest).nth_back(count - 1),
        };
        let lasts = spilled.get(count - 1).map(|last| &last.key[..]).into_iter().chain(last_held.map(|(key, _)| key));
        let part = lasts
            .fold(rest.to_range(), |part, last| part.span().intersect(up_to(rest, last, direction).span()).to_range());
        let mut window = WriteSet::default();
        let spilled = spilled.iter().map(|settled| (&settled.key[..], settled.value.as_deref()));
        spilled
            .chain(self.overlay.within(part.span()))
            .for_each(|(key, value)| window.set(BranchId(0), key, value, false));
        Ok((window, part))
    }

    /// Takes the range in parts, each within one leaf or one cleared range.
    fn run_in_memory(mut self, range: &KeyRange, leaves: &mut impl Leaves) -> Result<Entries> {
        let mut rest = range.clone();
        let mut more = !rest.is_empty();
        while more && self.found.len() < self.limit {
            let part = match self.split_at_cleared(rest.span()) {
                Part::Cleared(part) => {
                    self.merge(&Entries::default(), part);
                    part.to_range()
                }
                Part::Stored(stored) => {
                    let leaf = leaves.leaf(stored, self.direction)?;
                    let part = stored.intersect(leaf.fences.span());
                    self.merge(&leaf.entries, part);
                    let part = self.up_to_limit(part);
                    leaves.used(&leaf, part.span());
                    part
                }
            };
            more = rest.advance_past(part.span(), self.direction);
        }
        Ok(self.found)
    }

    /// The longest beginning of `rest` that is either wholly cleared or not at all.
    fn split_at_cleared<'k>(&self, rest: Span<'k>) -> Part<'k>
    where
        'a: 'k,
    {
        let cleared = self.overlay.cleared_within(rest);
        let nearest = if self.direction == Direction::Forward { cleared.first() } else { cleared.last() };
        let Some(nearest) = nearest.map(|range| range.span().intersect(rest)) else { return Part::Stored(rest) };
        match (self.direction, nearest.end) {
            (Direction::Forward, _) if nearest.start > rest.start => {
                Part::Stored(Span { end: Some(nearest.start), ..rest })
            }
            (Direction::Backward, Some(end)) if rest.ends_after(end) => Part::Stored(Span { start: end, ..rest }),
            _ => Part::Cleared(nearest),
        }
    }

    /// What lies beyond the last entry of a full result makes no difference to it.
    fn up_to_limit(&self, part: Span<'_>) -> KeyRange {
        let last = self.found.iter().next_back().filter(|_| self.found.len() == self.limit);
        last.map_or_else(|| part.to_range(), |(last, _)| up_to(part, last, self.direction))
    }

    fn merge(&mut self, stored: &Entries, part: Span<'_>) {
        let indexes = stored.within(part);
        if self.overlay.within(part).next().is_none() {
            return self.found.extend_in(self.direction, stored, indexes, self.limit);
        }
        let (stored, written) = (stored.slice(indexes), self.overlay.within(part));
        match self.direction {
            Direction::Forward => self.interleave(stored, written, Ordering::Less),
            Direction::Backward => self.interleave(stored.rev(), written.rev(), Ordering::Greater),
        }
    }

    /// `earlier` is how a key compares with one that the scan meets after it.
    fn interleave<'s>(
        &mut self,
        stored: impl Iterator<Item = (&'s [u8], &'s [u8])>,
        written: impl Iterator<Item = KeyWrite<'a>>,
        earlier: Ordering,
    ) {
        let (mut stored, mut written) = (stored.peekable(), written.peekable());
        while self.found.len() < self.limit {
            let comes_first =
                |key: &[u8], next: Option<&KeyWrite<'_>>| next.is_none_or(|next| key.cmp(next.0) == earlier);
            if let Some((key, value)) = stored.next_if(|(key, _)| comes_first(key, written.peek())) {
                self.found.push(key, value);
                continue;
            }
            let Some((key, value)) = written.next() else { return };
            stored.next_if(|(hidden, _)| *hidden == key);
            if let Some(value) = value {
                self.found.push(key, value);
            }
        }
    }
}

/// The part of the span that a scan has passed when it has come to this key.
fn up_to(span: Span<'_>, last: &[u8], direction: Direction) -> KeyRange {
    match direction {
        Direction::Forward => KeyRange { start: span.start.into(), end: Some(successor(last)) },
        Direction::Backward => Span { start: last, ..span }.to_range(),
    }
}

enum Part<'k> {
    Cleared(Span<'k>),
    Stored(Span<'k>),
}

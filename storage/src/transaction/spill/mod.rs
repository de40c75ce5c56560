//! The writes that memory has no room for: sorted runs in temporary files, as in a log-structured merge tree.
//!
//! A run holds every write that a savepoint could bring back, each with its place in the order of the transaction's
//! writes. A rollback or a cleared range changes no run. It only notes which places no longer count.

mod filter;
mod merge;
mod run;

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use self::filter::Filter;
use self::merge::Merge;
pub(super) use self::run::Version;
use self::run::{Run, RunWriter};
use crate::error::Result;
use crate::range::{Direction, KeyRange, Span};

/// So many runs of one generation are merged into one of the next, which bounds the cost of a lookup.
const FAN_IN: usize = 16;

/// One branch's.
pub(super) struct Spill {
    /// Oldest first.
    runs: Vec<Run>,
    /// The places that were rolled back, in order.
    undone: Vec<Range<u64>>,
    /// From each key to the next, the place of the last clearing, or 0.
    cleared_at: BTreeMap<Vec<u8>, u64>,
}

/// What the writes to one key come to.
pub(super) struct Settled {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
    /// Whether one of them was an insert, for which the key must be free.
    pub is_claimed: bool,
}

impl Spill {
    pub const fn new() -> Spill {
        Spill { runs: Vec::new(), undone: Vec::new(), cleared_at: BTreeMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn size_bytes(&self) -> usize {
        self.runs.iter().map(Run::size_bytes).sum()
    }

    /// Takes writes that are later than all so far: by key, and newest first. They count once they are added.
    pub fn write_run(&self, versions: &[Version<'_>], filter_bytes: usize) -> Result<Option<Run>> {
        if versions.is_empty() {
            return Ok(None);
        }
        let mut writer = RunWriter::after(self.runs.last(), 0, Filter::new(versions.len(), filter_bytes))?;
        versions.iter().try_for_each(|version| writer.push(*version))?;
        writer.finish()
    }

    pub fn add(&mut self, run: Option<Run>) {
        self.runs.extend(run);
    }

    /// Merges runs, and shrinks their filters to `filter_bytes` together. An error loses nothing.
    pub fn compact(&mut self, filter_bytes: usize) -> Result<()> {
        while let Some((earlier, inputs @ [oldest, .., newest])) = self.runs.split_last_chunk::<FAN_IN>()
            && oldest.generation == newest.generation
        {
            let filter = Filter::new(inputs.iter().map(|run| run.len).sum(), filter_bytes / 2);
            let mut writer = RunWriter::after(earlier.last(), oldest.generation + 1, filter)?;
            let mut merge = Merge::new(inputs, Span::ALL, Direction::Forward)?;
            while let Some(version) = merge.peek() {
                if !self.is_undone(version.place) {
                    writer.push(version)?;
                }
                merge.advance()?;
            }
            let merged = writer.finish()?;
            self.runs.splice(self.runs.len() - FAN_IN.., merged);
        }
        while self.runs.iter().map(|run| run.filter.size_bytes()).sum::<usize>() > filter_bytes
            && let Some(run) = self.runs.iter_mut().max_by_key(|run| run.filter.size_bytes())
            && run.filter.halve()
        {}
        Ok(())
    }

    /// Undoes the writes at these places, which reach to the last.
    pub fn undo(&mut self, places: Range<u64>) {
        self.runs.retain(|run| run.first_place < places.start);
        self.undone.retain(|undone| undone.start < places.start);
        match self.undone.last_mut() {
            Some(last) if last.end >= places.start => last.end = places.end,
            _ => self.undone.extend(Some(places).filter(|places| !places.is_empty())),
        }
    }

    /// Hides the earlier writes in the range. `place` is later than that of any clearing so far.
    pub fn clear(&mut self, place: u64, range: &KeyRange) {
        if let Some(end) = &range.end {
            self.cleared_at.insert(end.clone(), self.last_clearing(end));
        }
        let inside = self.cleared_at.range::<[u8], _>(range.span().bounds()).map(|(key, _)| key.clone());
        inside.collect::<Vec<_>>().iter().for_each(|key| _ = self.cleared_at.remove(key));
        self.cleared_at.insert(range.start.clone(), place);
    }

    /// Replaces all clearings by these, in their order.
    pub fn set_clearings(&mut self, clearings: &[(u64, KeyRange)]) {
        self.cleared_at.clear();
        clearings.iter().for_each(|(place, range)| self.clear(*place, range));
    }

    /// Passes the key's last write that counts to `read`.
    pub fn find<T>(&self, key: &[u8], read: impl FnOnce(Version<'_>) -> T) -> Result<Option<T>> {
        let hash = Filter::hash(key);
        for run in self.runs.iter().rev().filter(|run| run.filter.may_hold(hash)) {
            let mut cursor = run.seek(key, Direction::Forward)?;
            while let Some(version) = cursor.peek().filter(|version| version.key == key) {
                if self.counts(version) {
                    return Ok(Some(read(version)));
                }
                cursor.advance()?;
            }
        }
        Ok(None)
    }

    /// It must not be used after an error.
    pub fn scan<'a>(
        &'a self,
        span: Span<'a>,
        direction: Direction,
    ) -> Result<impl Iterator<Item = Result<Settled>> + 'a> {
        let mut merge = Merge::new(&self.runs, span, direction)?;
        Ok(std::iter::from_fn(move || self.settle_next(&mut merge).transpose()))
    }

    fn settle_next(&self, merge: &mut Merge<'_>) -> Result<Option<Settled>> {
        let mut found: Option<(Settled, u64)> = None;
        while let Some(version) = merge.peek() {
            let (key, value) = (version.key, || version.value.map(<[u8]>::to_vec));
            match &mut found {
                Some((settled, _)) if settled.key != key => break,
                _ if !self.counts(version) => {}
                Some((settled, place)) => {
                    settled.is_claimed |= version.is_claimed;
                    if version.place > *place {
                        (settled.value, *place) = (value(), version.place);
                    }
                }
                None => {
                    let settled = Settled { key: key.to_vec(), value: value(), is_claimed: version.is_claimed };
                    found = Some((settled, version.place));
                }
            }
            merge.advance()?;
        }
        Ok(found.map(|(settled, _)| settled))
    }

    fn counts(&self, version: Version<'_>) -> bool {
        !self.is_undone(version.place) && version.place >= self.last_clearing(version.key)
    }

    fn is_undone(&self, place: u64) -> bool {
        let next = self.undone.partition_point(|undone| undone.end <= place);
        self.undone.get(next).is_some_and(|undone| undone.contains(&place))
    }

    fn last_clearing(&self, key: &[u8]) -> u64 {
        let mut before = self.cleared_at.range::<[u8], _>((Bound::Unbounded, Bound::Included(key)));
        before.next_back().map_or(0, |(_, place)| *place)
    }
}

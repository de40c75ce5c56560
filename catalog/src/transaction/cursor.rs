//! Reading a range a batch at a time.

use minuet_storage::{Direction, Entries, KeyRange};
use minuet_types::Result;

use super::Transaction;
use crate::Version;

/// A cursor starts small, so that a LIMIT reads and validates little, and then doubles.
const FIRST_BATCH_ENTRIES: usize = 16;
const MAX_BATCH_ENTRIES: usize = 1024;

/// What is left of `range` after a scan returned `entries`.
pub(super) fn remainder(range: &KeyRange, direction: Direction, entries: &Entries, limit: usize) -> Option<KeyRange> {
    if entries.len() < limit {
        return None;
    }
    let (last, _) = entries.get(entries.len() - 1);
    Some(match direction {
        Direction::Forward => KeyRange { start: [last, &[0]].concat(), end: range.end.clone() },
        Direction::Backward => KeyRange { start: range.start.clone(), end: Some(last.to_vec()) },
    })
}

/// The part of `range` before its remainder.
pub(super) fn passed(range: &KeyRange, direction: Direction, rest: Option<&KeyRange>) -> KeyRange {
    match (rest, direction) {
        (None, _) => range.clone(),
        (Some(rest), Direction::Forward) => KeyRange { start: range.start.clone(), end: Some(rest.start.clone()) },
        (Some(rest), Direction::Backward) => {
            KeyRange { start: rest.end.clone().unwrap_or_default(), end: range.end.clone() }
        }
    }
}

/// Reads a range in batches. The transaction is free for other reads and writes between them.
pub struct Cursor<'a> {
    version: &'a Version,
    rest: Option<KeyRange>,
    direction: Direction,
    batch_entries: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(version: &'a Version, range: KeyRange, direction: Direction) -> Cursor<'a> {
        Cursor { version, rest: Some(range), direction, batch_entries: FIRST_BATCH_ENTRIES }
    }

    /// For a reader that will probably stop after so many entries.
    pub fn expecting(self, entries: usize) -> Cursor<'a> {
        Cursor { batch_entries: entries.clamp(1, MAX_BATCH_ENTRIES), ..self }
    }

    pub fn next(&mut self, transaction: &Transaction) -> Result<Option<Entries>> {
        while let Some(range) = self.rest.take() {
            transaction.interrupt.check()?;
            let mut entries = transaction.scan(self.version, &range, self.direction, self.batch_entries)?;
            self.rest = remainder(&range, self.direction, &entries, self.batch_entries);
            self.batch_entries = (self.batch_entries * 2).min(MAX_BATCH_ENTRIES);
            if let Some(branch) = self.version.branch().filter(|_| transaction.views.current.get().is_some()) {
                let part = passed(&range, self.direction, self.rest.as_ref());
                entries = transaction.as_viewed(branch, &part, self.direction, entries);
            }
            if !entries.is_empty() {
                return Ok(Some(entries));
            }
        }
        Ok(None)
    }
}

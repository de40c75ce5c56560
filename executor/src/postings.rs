//! Reading an inverted index: the rows that a search finds, in the order of their keys.
//!
//! Each part of a search can skip ahead to a row, so a rare term spares most of the reading of a common one.

use minuet_catalog::index_layout::pointer_of;
use minuet_catalog::{Cursor, Table, Transaction, Version, layout};
use minuet_storage::{Direction, Entries, KeyRange};
use minuet_types::Result;
use minuet_types::terms::Search;

use crate::{Executor, Flow, MORE, proceed};

const MIN_BATCH_ENTRIES: usize = 8;
const MAX_BATCH_ENTRIES: usize = 1024;
/// Reading this many entries in order costs about as much as finding one anew.
const ENTRIES_PER_DESCENT: usize = 32;

#[derive(Clone, Copy)]
struct Source<'s> {
    transaction: &'s Transaction,
    version: &'s Version,
}

/// Each stands at a pointer, which is a row's key without its prefix, until it ends.
enum Postings {
    Term(TermPostings),
    /// In descending order.
    Listed(Vec<Box<[u8]>>),
    /// The parts that have not ended, in the order of their pointers. So many of them agree.
    AtLeast(usize, Vec<Postings>),
}

struct TermPostings {
    term: Vec<u8>,
    /// None before the first is read, and at the end.
    batch: Option<Entries>,
    place: usize,
    /// How many of the batch's entries it has stopped at.
    stops: usize,
}

impl TermPostings {
    fn pointer(&self, place: usize) -> Option<&[u8]> {
        self.batch.as_ref().filter(|batch| place < batch.len()).map(|batch| &batch.get(place).0[self.term.len()..])
    }

    fn seek(&mut self, source: Source, target: &[u8]) -> Result<()> {
        let length = self.batch.as_ref().map_or(0, Entries::len);
        if length > 0 && self.pointer(length - 1) >= Some(target) {
            while self.pointer(self.place) < Some(target) {
                self.place += 1;
            }
            self.stops += 1;
            return Ok(());
        }
        let wanted = if self.stops * ENTRIES_PER_DESCENT >= length { length * 2 } else { length / 2 };
        let range = KeyRange { start: [&self.term, target].concat(), ..KeyRange::prefix(&self.term) };
        let cursor = Cursor::new(source.version, range, Direction::Forward);
        self.batch = cursor.expecting(wanted.clamp(MIN_BATCH_ENTRIES, MAX_BATCH_ENTRIES)).next(source.transaction)?;
        (self.place, self.stops) = (0, 0);
        Ok(())
    }
}

impl Postings {
    /// It stands at its first pointer. `hold` is told of the memory that it takes.
    fn open(source: Source, search: Search, hold: &mut dyn FnMut(usize) -> Result<()>) -> Result<Postings> {
        let mut postings = match search {
            Search::Term(term) => Postings::Term(TermPostings { term, batch: None, place: 0, stops: 0 }),
            Search::Between(start, end) => {
                let (mut cursor, mut pointers) =
                    (Cursor::new(source.version, KeyRange { start, end: Some(end) }, Direction::Forward), Vec::new());
                while let Some(entries) = cursor.next(source.transaction)? {
                    for pointer in entries.iter().map(|(key, value)| pointer_of(key, value)) {
                        hold(pointer.len() + 2 * size_of::<Box<[u8]>>())?;
                        pointers.push(Box::<[u8]>::from(pointer));
                    }
                }
                minuet_types::interrupt::sort_by(&mut pointers, |left, right| right.cmp(left))?;
                Postings::Listed(pointers)
            }
            Search::AtLeast(count, parts) => Postings::AtLeast(
                count,
                parts.into_iter().map(|part| Postings::open(source, part, hold)).collect::<Result<_>>()?,
            ),
            Search::Everything => return Err(minuet_types::Error::internal("a part of a search finds everything")),
        };
        postings.seek(source, &[]).map(|()| postings)
    }

    fn pointer(&self) -> Option<&[u8]> {
        match self {
            Postings::Term(term) => term.pointer(term.place),
            Postings::Listed(pointers) => pointers.last().map(|pointer| &**pointer),
            Postings::AtLeast(count, parts) => parts.get(count - 1)?.pointer(),
        }
    }

    /// Moves to the first pointer that is not before the target.
    fn seek(&mut self, source: Source, target: &[u8]) -> Result<()> {
        match self {
            Postings::Term(term) => term.seek(source, target)?,
            Postings::Listed(pointers) => pointers.truncate(pointers.partition_point(|pointer| **pointer >= *target)),
            Postings::AtLeast(count, parts) => {
                let mut pivot = target.to_vec();
                loop {
                    for part in parts.iter_mut().take_while(|part| part.pointer().is_some_and(|own| *own < *pivot)) {
                        part.seek(source, &pivot)?;
                    }
                    parts.retain(|part| part.pointer().is_some());
                    parts.sort_unstable_by(|left, right| left.pointer().cmp(&right.pointer()));
                    // No earlier row can have enough of the parts.
                    match parts.get(*count - 1).and_then(Postings::pointer) {
                        Some(first) if Some(first) != parts[0].pointer() => first.clone_into(&mut pivot),
                        _ => break,
                    }
                }
            }
        }
        Ok(())
    }
}

impl Executor<'_> {
    /// Passes on the key and the bytes of each row that the search finds.
    pub(crate) fn for_each_found(
        &mut self,
        version: &Version,
        table: &Table,
        search: Search,
        mut each: impl FnMut(&mut Self, &[u8], &[u8]) -> Result<Flow>,
    ) -> Result<Flow> {
        let source = Source { transaction: self.transaction, version };
        if search == Search::Everything {
            let mut cursor = Cursor::new(version, layout::range(table.storage), Direction::Forward);
            while let Some(entries) = cursor.next(source.transaction)? {
                for (key, bytes) in entries.iter() {
                    proceed!(each(self, key, bytes));
                }
            }
            return MORE;
        }
        let mut reservation = self.row_reservation();
        let mut postings = Postings::open(source, search, &mut |bytes| reservation.add_bytes(bytes))?;
        while let Some(pointer) = postings.pointer() {
            let mut key = layout::indexed_row_key(table, pointer);
            if let Some(bytes) = source.transaction.get(version, &key)? {
                proceed!(each(self, &key, &bytes));
            }
            key.push(0);
            postings.seek(source, &key[layout::PREFIX_BYTES..])?;
        }
        MORE
    }
}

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

/// A row's key without its prefix. Merging compares these all the time, and most differ within a word.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Pointer {
    /// The first bytes, padded, and then how many they are.
    head: u64,
    tail: Option<Box<[u8]>>,
}

impl Pointer {
    const HEAD_BYTES: usize = 7;

    fn new(bytes: &[u8]) -> Pointer {
        let tail = bytes.get(Pointer::HEAD_BYTES..).filter(|tail| !tail.is_empty());
        Pointer { head: Pointer::head_of(bytes), tail: tail.map(Box::from) }
    }

    fn head_of(bytes: &[u8]) -> u64 {
        let places = bytes.iter().zip([56, 48, 40, 32, 24, 16, 8]);
        places.fold(0, |head, (byte, shift)| (head | u64::from(*byte) << shift) + 1)
    }

    fn is_after(&self, bytes: &[u8]) -> bool {
        let head = Pointer::head_of(bytes);
        self.head > head
            || self.head == head && self.tail.as_ref().is_some_and(|tail| **tail > bytes[Pointer::HEAD_BYTES..])
    }

    fn following(&self, prefix: &[u8]) -> Vec<u8> {
        let head = self.head.to_be_bytes();
        [prefix, &head[..usize::from(head[Pointer::HEAD_BYTES])], self.tail.as_deref().unwrap_or_default()].concat()
    }
}

enum Postings {
    Term(TermPostings),
    /// In descending order.
    Listed(Vec<Pointer>),
    /// So many of the parts agree. `heads` has where each stands that has not ended, and its number, in order.
    AtLeast {
        count: usize,
        parts: Vec<Postings>,
        heads: Vec<(Pointer, usize)>,
    },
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
    fn seek(&mut self, source: Source, target: &Pointer) -> Result<Option<Pointer>> {
        let length = self.batch.as_ref().map_or(0, Entries::len);
        if let Some(batch) = &self.batch {
            let pointer = |place| &batch.get(place).0[self.term.len()..];
            let is_behind = |place| place < length && target.is_after(pointer(place));
            // The steps double until they overshoot, and then halve.
            let mut step = 1;
            while is_behind(self.place + step - 1) {
                (self.place, step) = (self.place + step, step * 2);
            }
            while step > 1 {
                step /= 2;
                self.place += if is_behind(self.place + step - 1) { step } else { 0 };
            }
            if self.place < length {
                self.stops += 1;
                return Ok(Some(Pointer::new(pointer(self.place))));
            }
        }
        let wanted = if self.stops * ENTRIES_PER_DESCENT >= length { length * 2 } else { length / 2 };
        let range = KeyRange { start: target.following(&self.term), ..KeyRange::prefix(&self.term) };
        let cursor = Cursor::new(source.version, range, Direction::Forward);
        self.batch = cursor.expecting(wanted.clamp(MIN_BATCH_ENTRIES, MAX_BATCH_ENTRIES)).next(source.transaction)?;
        (self.place, self.stops) = (0, 0);
        let first = self.batch.as_ref().and_then(|batch| batch.iter().next());
        Ok(first.map(|(key, _)| Pointer::new(&key[self.term.len()..])))
    }
}

impl Postings {
    /// `hold` is told of the memory that it takes.
    fn open(source: Source, search: Search, hold: &mut dyn FnMut(usize) -> Result<()>) -> Result<Postings> {
        Ok(match search {
            Search::Term(term) => Postings::Term(TermPostings { term, batch: None, place: 0, stops: 0 }),
            Search::Between(start, end) => {
                let (mut cursor, mut pointers) =
                    (Cursor::new(source.version, KeyRange { start, end: Some(end) }, Direction::Forward), Vec::new());
                while let Some(entries) = cursor.next(source.transaction)? {
                    for pointer in entries.iter().map(|(key, value)| pointer_of(key, value)) {
                        hold(pointer.len() + 2 * size_of::<Pointer>())?;
                        pointers.push(Pointer::new(pointer));
                    }
                }
                minuet_types::interrupt::sort_by(&mut pointers, |left, right| right.cmp(left))?;
                Postings::Listed(pointers)
            }
            Search::AtLeast(count, parts) => {
                let (mut opened, mut heads) = (Vec::new(), Vec::new());
                for (number, part) in parts.into_iter().enumerate() {
                    opened.push(Postings::open(source, part, hold)?);
                    heads.extend(opened[number].seek(source, &Pointer::default())?.map(|first| (first, number)));
                }
                heads.sort_unstable();
                Postings::AtLeast { count, parts: opened, heads }
            }
            Search::Everything => return Err(minuet_types::Error::internal("a part of a search finds everything")),
        })
    }

    /// Moves on to the first pointer that is not before the target, and returns it.
    fn seek(&mut self, source: Source, target: &Pointer) -> Result<Option<Pointer>> {
        match self {
            Postings::Term(term) => term.seek(source, target),
            Postings::Listed(pointers) => {
                pointers.truncate(pointers.partition_point(|pointer| pointer >= target));
                Ok(pointers.last().cloned())
            }
            Postings::AtLeast { count, parts, heads } => loop {
                // No earlier row can have enough of the parts.
                let Some(pivot) = heads.get(*count - 1).map(|(pointer, _)| pointer.max(target).clone()) else {
                    return Ok(None);
                };
                let Some(mut place) = heads.partition_point(|(pointer, _)| *pointer < pivot).checked_sub(1) else {
                    return Ok(Some(pivot));
                };
                let Some(pointer) = parts[heads[place].1].seek(source, &pivot)? else {
                    heads.remove(place);
                    continue;
                };
                while heads.get(place + 1).is_some_and(|(next, _)| *next < pointer) {
                    heads.swap(place, place + 1);
                    place += 1;
                }
                heads[place].0 = pointer;
            },
        }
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
        let (prefix, mut target) = (layout::prefix(table.storage), Pointer::default());
        while let Some(pointer) = postings.seek(source, &target)? {
            let mut key = pointer.following(&prefix);
            if let Some(bytes) = source.transaction.get(version, &key)? {
                proceed!(each(self, &key, &bytes));
            }
            key.push(0);
            target = Pointer::new(&key[prefix.len()..]);
        }
        MORE
    }
}

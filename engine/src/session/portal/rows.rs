//! The rows that a portal holds, and its position among them.

use std::borrow::Cow;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;

use minuet_catalog::OrSqlError;
use minuet_planner::syntax::Movement;
use minuet_storage::{MemoryPool, Reservation};
use minuet_types::{Error, Result, Value, error, stored};
use tempfile::SpooledTempFile;

/// What a suspended portal keeps in memory. More goes to a temporary file.
const MAX_SPOOLED_BYTES: usize = 1 << 20;

pub(super) enum RowStore {
    /// It becomes a spool with its first row.
    Empty,
    /// A cursor's, which can be read in any order.
    Memory(Box<InMemory>),
    /// Each row's length, and then its values in their stored form.
    Writing(Box<BufWriter<SpooledTempFile>>),
    /// With the index of the next row. It can only be read forwards.
    Reading(Box<BufReader<SpooledTempFile>>, u64),
}

pub(super) struct InMemory {
    rows: Vec<Vec<Value>>,
    bytes: usize,
    pool: MemoryPool,
    reservation: Reservation,
}

impl RowStore {
    pub fn in_memory(pool: &MemoryPool) -> RowStore {
        let reservation = Reservation::default();
        RowStore::Memory(Box::new(InMemory { rows: Vec::new(), bytes: 0, pool: pool.clone(), reservation }))
    }

    pub fn push(&mut self, values: &mut dyn Iterator<Item = &Value>) -> Result<()> {
        match self {
            RowStore::Empty => {
                *self = RowStore::Writing(Box::new(BufWriter::new(SpooledTempFile::new(MAX_SPOOLED_BYTES))));
                self.push(values)
            }
            RowStore::Memory(held) => {
                let row: Vec<Value> = values.cloned().collect();
                held.bytes += 2 * size_of_val(&row) + row.iter().map(Value::footprint).sum::<usize>();
                held.rows.push(row);
                held.reservation.resize(&held.pool, held.bytes).sql()
            }
            RowStore::Writing(file) => {
                let mut bytes = Vec::new();
                values.for_each(|value| stored::encode(value, &mut bytes));
                file.write_all(&bytes.len().to_ne_bytes()).and_then(|()| file.write_all(&bytes)).map_err(failure)
            }
            RowStore::Reading(..) => Err(Error::internal("a portal's rows are already being read")),
        }
    }
}

pub(super) struct PortalRows {
    store: RowStore,
    /// The indexes of the rows in the store. Those before them were sent as they came.
    held: Range<u64>,
    /// From 0, before the first row, to one past the last.
    position: i64,
    scrolls: bool,
}

impl PortalRows {
    pub fn new(store: RowStore, held: Range<u64>, position: u64, scrolls: bool) -> Result<PortalRows> {
        let store = match store {
            RowStore::Writing(file) => {
                let mut file = file.into_inner().map_err(|cause| failure(cause.into_error()))?;
                file.rewind().map_err(failure)?;
                RowStore::Reading(Box::new(BufReader::new(file)), held.start)
            }
            other => other,
        };
        Ok(PortalRows { store, held, position: position as i64, scrolls })
    }

    /// Returns the indexes of the rows to fetch, in order.
    pub fn advance(&mut self, movement: Movement) -> Result<impl ExactSizeIterator<Item = u64> + use<>> {
        let (from, end) = (self.position, self.held.end as i64 + 1);
        let to = match movement {
            Movement::Scan(count) | Movement::Relative(count) => from.saturating_add(count),
            Movement::Absolute(row) => row + if row < 0 { end } else { 0 },
        }
        .clamp(0, end);
        if !self.scrolls && (to < from || to == from && (1..end).contains(&to)) {
            return Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cursor can only scan forward")
                .with_hint("Declare it with SCROLL option to enable backward scan."));
        }
        self.position = to;
        let (lowest, highest, is_backward) = match movement {
            Movement::Scan(1..) => (from + 1, to, false),
            Movement::Scan(_) => (to, from - 1, true),
            _ => (to, to, false),
        };
        let (lowest, highest) = (lowest.max(1), highest.min(end - 1));
        let count = usize::try_from(highest - lowest + 1).unwrap_or(0);
        Ok((0..count)
            .map(move |step| (if is_backward { highest - step as i64 } else { lowest + step as i64 }) as u64 - 1))
    }

    pub fn get(&mut self, index: u64) -> Result<Cow<'_, [Value]>> {
        match &mut self.store {
            RowStore::Memory(held) => Ok(Cow::Borrowed(&held.rows[(index - self.held.start) as usize])),
            RowStore::Reading(file, next) if *next <= index => {
                let (mut length, mut bytes) = ([0; size_of::<usize>()], Vec::new());
                for _ in std::mem::replace(next, index + 1)..=index {
                    file.read_exact(&mut length).map_err(failure)?;
                    bytes.resize(usize::from_ne_bytes(length), 0);
                    file.read_exact(&mut bytes).map_err(failure)?;
                }
                let mut rest = &bytes[..];
                let values = std::iter::from_fn(|| (!rest.is_empty()).then(|| stored::decode(&mut rest)));
                values.collect::<Result<_>>().map(Cow::Owned)
            }
            _ => Err(Error::internal("a portal's row is no longer held")),
        }
    }
}

fn failure(cause: io::Error) -> Error {
    error!(IO_ERROR, "could not keep a portal's rows in a temporary file: {cause}")
}

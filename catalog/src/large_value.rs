//! Large values, which are stored apart from their rows so that changing another column does not copy them.
//!
//! The row holds a *reference*: the value's length in 4 bytes, big-endian, and then an id. The value's stored form lies
//! in chunks under [that id](layout::large_value). It never changes: a new value gets a new id. So two rows with the
//! same bytes have the same values, and diffs, validation and the column cache need look only at rows.

use minuet_storage::{BranchId, Direction, KeyRange, Reservation, Snapshot};
use minuet_types::{Result, RetryReason, Type, Value, error, interrupt, stored};

use crate::{Counters, Cursor, OrSqlError, StorageId, Transaction, Version, layout};

/// A value is large if it takes more than this, both in memory and stored. That is a whole leaf.
pub const LARGE_VALUE_BYTES: usize = 8192;
/// A new value's neighbour may be written again when their leaf is split, so no entry is much larger than a leaf.
pub const CHUNK_BYTES: usize = 32 << 10;
const BATCH_CHUNKS: usize = 64;

/// The version that a row was read from, and so has its large values.
#[derive(Clone, Copy)]
pub enum RowSource<'a> {
    Transaction(&'a Transaction, &'a Version),
    Snapshot(&'a Snapshot),
}

/// False only for a value that is sure to lie in its row.
#[inline]
pub fn may_be_large(value: &Value) -> bool {
    match value {
        Value::OutOfLine(_) => true,
        // With a margin, as a value that has been read back need not take quite the same memory.
        _ => can_leave_row(value) && value.footprint() > LARGE_VALUE_BYTES / 2,
    }
}

/// False only for a type whose values all lie in their rows.
pub fn may_have_type(ty: Type) -> bool {
    ty.is_array || ty.size() < 0 && ty.category() != 'N'
}

#[inline]
fn can_leave_row(value: &Value) -> bool {
    matches!(value, Value::Text(_) | Value::Bpchar(_) | Value::Bytes(_) | Value::Jsonb(_) | Value::Array(_))
}

/// The bytes that a value takes in stored form.
pub fn length(reference: &[u8]) -> Result<usize> {
    parse(reference).map(|(length, _)| length)
}

fn parse(reference: &[u8]) -> Result<(usize, &[u8])> {
    let parts = reference.split_first_chunk().map(|(length, id)| (u32::from_be_bytes(*length) as usize, id));
    parts.ok_or_else(|| error!(DATA_CORRUPTED, "the reference to a large value is damaged"))
}

fn chunk_key(value_key: &[u8], number: usize) -> Vec<u8> {
    [value_key, &(number as u32).to_be_bytes()].concat()
}

/// Stores the value if it is large, and then returns what its row is to hold.
pub fn put(
    transaction: &Transaction,
    counters: &Counters,
    branch: BranchId,
    storage: StorageId,
    value: &Value,
) -> Result<Option<Value>> {
    if !can_leave_row(value) || value.footprint() <= LARGE_VALUE_BYTES {
        return Ok(None);
    }
    let mut bytes = Vec::new();
    stored::encode(value, &mut bytes);
    if bytes.len() <= LARGE_VALUE_BYTES {
        return Ok(None);
    } else if bytes.len() > minuet_storage::MAX_VALUE_BYTES {
        let limit = minuet_storage::MAX_VALUE_BYTES;
        return Err(minuet_storage::Error::ValueTooLarge { size: bytes.len(), limit }).sql();
    }
    let mut reference = (bytes.len() as u32).to_be_bytes().to_vec();
    counters.next_row_id()?.push_to(&mut reference);
    let key = layout::large_value(storage, parse(&reference)?.1);
    for (number, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
        interrupt::poll()?;
        transaction.put(branch, &chunk_key(&key, number), chunk)?;
    }
    Ok(Some(Value::OutOfLine(reference.into())))
}

pub fn delete(transaction: &Transaction, branch: BranchId, storage: StorageId, reference: &[u8]) -> Result<()> {
    let (length, id) = parse(reference)?;
    let key = layout::large_value(storage, id);
    if length <= CHUNK_BYTES {
        transaction.delete(branch, &chunk_key(&key, 0))
    } else {
        transaction.delete_range(branch, &KeyRange::prefix(&key))
    }
}

impl RowSource<'_> {
    /// Replaces a reference with its value. Any other value stays.
    pub fn resolve(self, storage: StorageId, value: &mut Value) -> Result<()> {
        if let Value::OutOfLine(reference) = value {
            *value = stored::decode(&mut &self.fetch(storage, reference)?[..])?;
        }
        Ok(())
    }

    /// The stored form of a large value.
    pub fn fetch(self, storage: StorageId, reference: &[u8]) -> Result<Vec<u8>> {
        let (length, id) = parse(reference)?;
        let key = layout::large_value(storage, id);
        let bytes = match self {
            RowSource::Snapshot(snapshot) => read_snapshot(snapshot, &key, length)?,
            RowSource::Transaction(transaction, version) => read_in(transaction, version, &key, length)?,
        };
        match self {
            _ if bytes.len() == length => Ok(bytes),
            // Another transaction has changed the row since it was read.
            RowSource::Transaction(transaction, Version::Branch(branch)) if !transaction.is_pinned(*branch) => {
                Err(RetryReason::StaleRead.into())
            }
            _ => Err(error!(DATA_CORRUPTED, "a large value is missing")),
        }
    }
}

fn read_snapshot(snapshot: &Snapshot, key: &[u8], length: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length);
    for first in (0..length.div_ceil(CHUNK_BYTES)).step_by(BATCH_CHUNKS) {
        interrupt::poll()?;
        let range = KeyRange { start: chunk_key(key, first), ..KeyRange::prefix(key) };
        let limit = BATCH_CHUNKS.min(length.div_ceil(CHUNK_BYTES) - first);
        snapshot.scan(&range, Direction::Forward, limit).sql()?.iter().for_each(|(_, chunk)| bytes.extend(chunk));
    }
    Ok(bytes)
}

/// The row's read is validated, and that is enough.
fn read_in(transaction: &Transaction, version: &Version, key: &[u8], length: usize) -> Result<Vec<u8>> {
    if length <= CHUNK_BYTES {
        return Ok(transaction.peek(version, &chunk_key(key, 0))?.unwrap_or_default());
    }
    let mut reservation = Reservation::default();
    reservation.resize(transaction.store().work_memory(), length).sql()?;
    let (mut bytes, mut rest) = (Vec::with_capacity(length), KeyRange::prefix(key));
    while bytes.len() < length {
        let mut cursor = Cursor::new(version, rest.clone(), Direction::Forward).expecting(BATCH_CHUNKS);
        let Some(chunks) = transaction.unvalidated(|| cursor.next(transaction))? else { break };
        chunks.iter().for_each(|(_, chunk)| bytes.extend(chunk));
        rest.start = chunk_key(key, bytes.len().div_ceil(CHUNK_BYTES));
    }
    Ok(bytes)
}

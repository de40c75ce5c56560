//! A stored row: its values one after another, by position. It ends early if columns were added since it was written.

use minuet_types::{Result, Value, stored};

use crate::{Column, RowSource, Table};

const USUAL_ROW_BYTES: usize = 256;

pub fn encode(row: &[Value], out: &mut Vec<u8>) {
    out.clear();
    out.reserve(USUAL_ROW_BYTES);
    for value in row {
        stored::encode(value, out);
    }
}

/// Every column, with nulls for the dropped ones.
pub fn decode(source: RowSource, table: &Table, bytes: &[u8]) -> Result<Vec<Value>> {
    let mut row = decode_with_references(table, bytes)?;
    row.iter_mut().try_for_each(|value| source.resolve(table.storage, value)).map(|()| row)
}

/// Like [`decode`], but it leaves large values unread.
pub fn decode_with_references(table: &Table, bytes: &[u8]) -> Result<Vec<Value>> {
    let mut row = vec![Value::Null; table.columns.len()];
    let wanted = table.live_columns().map(|(position, _)| (position, position));
    decode_into(table, bytes, wanted, &mut row)?;
    Ok(row)
}

/// Just what the row holds, also in dropped columns.
pub fn stored_values(mut bytes: &[u8]) -> Result<Vec<Value>> {
    std::iter::from_fn(|| (!bytes.is_empty()).then(|| stored::decode(&mut bytes))).collect()
}

/// Decodes each `(position, slot)` of `wanted`, which ascends by position, into `slots`. Returns whether any of them
/// has got a reference in place of a large value.
#[inline]
pub fn decode_into(
    table: &Table,
    bytes: &[u8],
    wanted: impl Iterator<Item = (usize, usize)>,
    slots: &mut [Value],
) -> Result<bool> {
    let mut has_reference = false;
    visit(table, bytes, wanted, |slot, bytes| {
        slots[slot] = stored::decode(bytes)?;
        has_reference |= matches!(slots[slot], Value::OutOfLine(_));
        Ok(())
    })?;
    Ok(has_reference)
}

/// Stricter than equality: `1.0` is not `1.00`.
pub fn is_identical(left: &Value, right: &Value) -> bool {
    let bytes = |value| {
        let mut bytes = Vec::new();
        stored::encode(value, &mut bytes);
        bytes
    };
    let is_exact = matches!(left, Value::Null | Value::Int(_) | Value::Text(_) | Value::Bytes(_));
    left == right && (is_exact || bytes(left) == bytes(right))
}

/// For each `(position, target)` of `wanted`, which ascends by position, `take` must read one value off the bytes.
#[inline]
pub fn visit<'a, T>(
    table: &'a Table,
    mut bytes: &'a [u8],
    wanted: impl Iterator<Item = (usize, T)>,
    mut take: impl FnMut(T, &mut &[u8]) -> Result<()>,
) -> Result<()> {
    let mut next = 0;
    for (position, target) in wanted {
        while next < position && !bytes.is_empty() {
            stored::skip(&mut bytes)?;
            next += 1;
        }
        let is_stored = !bytes.is_empty();
        let mut source = if is_stored { bytes } else { stored_backfill(&table.columns[position]) };
        take(target, &mut source)?;
        bytes = if is_stored { source } else { bytes };
        next += 1;
    }
    Ok(())
}

/// The column's value in rows that end before it.
pub fn backfill(column: &Column) -> Result<Value> {
    stored::decode(&mut stored_backfill(column))
}

fn stored_backfill(column: &Column) -> &[u8] {
    const NULL: &[u8] = &[0];
    column.backfill.as_deref().unwrap_or(NULL)
}

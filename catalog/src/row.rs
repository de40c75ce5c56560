//! A stored row: its values one after another, by position. It ends early if columns were added since it was written.

use minuet_types::{Result, Value, stored};

use crate::{Column, Table};

pub fn encode(row: &[Value], out: &mut Vec<u8>) {
    out.clear();
    for value in row {
        stored::encode(value, out);
    }
}

/// Every column, with nulls for the dropped ones.
pub fn decode(table: &Table, bytes: &[u8]) -> Result<Vec<Value>> {
    let mut row = vec![Value::Null; table.columns.len()];
    let wanted = table.live_columns().map(|(position, _)| (position, position));
    decode_into(table, bytes, wanted, &mut row)?;
    Ok(row)
}

/// Decodes each `(position, slot)` of `wanted`, which ascends by position, into `slots`.
#[inline]
pub fn decode_into(
    table: &Table,
    bytes: &[u8],
    wanted: impl Iterator<Item = (usize, usize)>,
    slots: &mut [Value],
) -> Result<()> {
    visit(table, bytes, wanted, |slot, bytes| stored::decode(bytes).map(|value| slots[slot] = value))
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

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
    mut bytes: &[u8],
    wanted: impl Iterator<Item = (usize, usize)>,
    slots: &mut [Value],
) -> Result<()> {
    let mut next = 0;
    for (position, slot) in wanted {
        while next < position && !bytes.is_empty() {
            stored::skip(&mut bytes)?;
            next += 1;
        }
        slots[slot] = if bytes.is_empty() { backfill(&table.columns[position])? } else { stored::decode(&mut bytes)? };
        next += 1;
    }
    Ok(())
}

/// The column's value in rows that end before it.
pub fn backfill(column: &Column) -> Result<Value> {
    column.backfill.as_deref().map_or(Ok(Value::Null), |mut bytes| stored::decode(&mut bytes))
}

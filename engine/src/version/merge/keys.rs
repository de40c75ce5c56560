//! Matching rows whose keys hold an enum that the sides rank differently.

use minuet_catalog::{Table, layout};
use minuet_storage::Change;
use minuet_types::{Coercion, Env, Result, cast};

use crate::version::compare::{Changes, TableVersion, changes, counterpart, has_same_key_columns, has_same_keys};

/// What theirs has changed since the base, under the keys that the rows have in the merged table.
pub(super) fn keyed_as<'a>(
    merged: &'a Table,
    base: Option<TableVersion<'a>>,
    theirs: Option<TableVersion<'a>>,
    env: &'a Env,
) -> Changes<'a> {
    let mut tables = base.into_iter().chain(theirs).map(|side| side.table);
    if tables.clone().all(|table| has_same_keys(table, merged))
        || !tables.all(|table| has_same_key_columns(table, merged))
    {
        return changes(base, theirs);
    }
    let find = move |side: Option<TableVersion>, from: TableVersion, row: &[u8]| {
        let Some(side) = side else { return Ok(None) };
        key_in(side.table, from, row, env)?.map_or(Ok(None), |key| side.get(&key))
    };
    // One stored key can stand for two rows, and one row can have two keys.
    let split = move |Change { key, old, new }: Change| {
        let mut parts = Vec::new();
        if let Some((base, old)) = base.zip(old)
            && find(theirs, base, &old)?.is_none()
        {
            parts.extend(key_in(merged, base, &old, env)?.map(|key| Change { key, old: Some(old), new: None }));
        }
        if let Some((theirs, new)) = theirs.zip(new) {
            // A label that the merged enum lacks is reported when the row is read.
            let (key, old) = (key_in(merged, theirs, &new, env)?.unwrap_or(key), find(base, theirs, &new)?);
            parts.push(Change { key, old, new: Some(new) });
        }
        Ok(parts)
    };
    Box::new(changes(base, theirs).flat_map(move |change| match change.and_then(split) {
        Ok(parts) => parts.into_iter().map(Ok).collect(),
        Err(error) => vec![Err(error)],
    }))
}

/// The key that one side's row would have in another version of the table. None if that lacks one of its labels.
fn key_in(table: &Table, side: TableVersion, bytes: &[u8], env: &Env) -> Result<Option<Vec<u8>>> {
    let (Some(primary), mut row, mut values) = (table.primary_key(), side.decode(bytes)?, Vec::new()) else {
        return Ok(None);
    };
    for column in primary.columns().map(|position| &table.columns[position]) {
        let Some(at) = counterpart(side.table, table, column) else { return Ok(None) };
        let mut value = std::mem::take(&mut row[at]);
        if column.ty.enumeration().is_some() {
            value = cast(value, side.table.columns[at].ty, column.ty, Coercion::Assignment, env)?;
            if column.ty.admit_labels(&mut value).is_err() {
                return Ok(None);
            }
        }
        values.push(value);
    }
    Ok(Some(layout::key_of(table, primary, &values).split_off(layout::PREFIX_BYTES)))
}

//! Finding the parents and the children of a foreign key.
//!
//! A referenced key has a lock of its own, apart from its row's. A child shares it; deleting or changing the key takes
//! it alone. So a parent's other columns can change while children are added, and neither side aborts the other.

use foldhash::HashMap;
use minuet_catalog::{Catalog, Cursor, ForeignKey, Table, Transaction, Version, layout};
use minuet_storage::{BranchId, Direction, KeyRange, LockMode};
use minuet_types::{Error, Result, Value, as_referenced};

use crate::Row;

/// No stored key ends in it.
const KEY_LOCK_SUFFIX: u8 = 0xFF;

/// What is locked for a referenced key, and by FOR KEY SHARE for a row's own.
pub(crate) fn key_lock(key: &[u8]) -> Vec<u8> {
    [key, &[KEY_LOCK_SUFFIX]].concat()
}

/// The values in these columns, unless one is null.
pub fn key_values(row: &[Value], columns: &[usize]) -> Option<Row> {
    columns.iter().map(|column| Some(row[*column].clone()).filter(|value| !value.is_null())).collect()
}

/// Whether a row with a null among the key's columns breaks MATCH FULL.
pub(super) fn mixes_nulls(key: &ForeignKey, row: &[Value]) -> bool {
    key.is_match_full && key.columns.iter().any(|column| !row[*column].is_null())
}

/// The values of a foreign key in the types of its parent's columns.
fn in_parent_types(parent: &Table, key: &ForeignKey, values: &[Value]) -> Result<Row> {
    values.iter().zip(&key.parent_columns).map(|(value, at)| as_referenced(value, parent.columns[*at].ty)).collect()
}

/// Bytes that are equal for the values of a foreign key that point to one parent.
fn comparable_form(parent: &Table, key: &ForeignKey, values: &[Value]) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for (value, at) in in_parent_types(parent, key, values)?.iter().zip(&key.parent_columns) {
        minuet_types::stored::encode_key(value, parent.columns[*at].ty, false, false, &mut bytes);
    }
    Ok(bytes)
}

/// The key in the parent's unique index for these values of the foreign key.
pub(super) fn parent_key(catalog: &Catalog, key: &ForeignKey, values: &[Value]) -> Result<Vec<u8>> {
    let parent = catalog.table(key.parent)?;
    let values = &in_parent_types(parent, key, values)?;
    let value = |name: &str| {
        key.parent_columns.iter().position(|at| parent.columns[*at].name == name).map(|at| values[at].clone())
    };
    // Without a partition for the values, the key is one in the partitioned table itself, which has none.
    if let Some(leaf) = catalog.leaf_for(parent, value).filter(|leaf| leaf.oid != parent.oid) {
        let columns: Vec<usize> =
            key.parent_columns.iter().filter_map(|at| leaf.position(&parent.columns[*at].name)).collect();
        let index =
            leaf.unique_index_on(&columns).ok_or_else(|| Error::internal("a partition lacks a referenced key"))?;
        return Ok(layout::key_of(leaf, index, in_order_of(index.columns(), &columns, values)));
    }
    let index = parent.unique_index_on(&key.parent_columns);
    let index = index.ok_or_else(|| Error::internal("a foreign key has no unique index"))?;
    Ok(layout::key_of(parent, index, in_order_of(index.columns(), &key.parent_columns, values)))
}

fn in_order_of<'v>(
    wanted: impl Iterator<Item = usize>,
    columns: &'v [usize],
    values: &'v [Value],
) -> impl Iterator<Item = &'v Value> {
    wanted.map_while(|wanted| columns.iter().position(|column| *column == wanted)).map(|at| &values[at])
}

/// Locks a referenced key, and tells whether it is there.
pub(super) fn lock_parent(
    transaction: &Transaction,
    branch: BranchId,
    key: &ForeignKey,
    parent: &[u8],
    mode: LockMode,
) -> Result<bool> {
    transaction.lock_row(branch, key.parent, &key_lock(parent), mode)?;
    Ok(transaction.peek(&Version::Branch(branch), parent)?.is_some())
}

/// The key and row of each row of `child` that points to one of `parents`, and that one.
pub fn find_children<T>(
    transaction: &Transaction,
    version: &Version,
    catalog: &Catalog,
    child: &Table,
    key: &ForeignKey,
    parents: &HashMap<Row, T>,
) -> Result<Vec<(Vec<u8>, Row, Row)>> {
    let parent = catalog.table(key.parent)?;
    let is_alike = |(own, other): (&usize, &usize)| {
        let [own, other] = [child.columns[*own].ty, parent.columns[*other].ty];
        own.key_family() == other.key_family() && own.equates_like(other)
    };
    // Values that are written differently may be equal, as in `citext`. Their keys tell.
    let is_natural = key.parent_columns.iter().all(|at| parent.columns[*at].ty.has_natural_equality());
    let has_own_keys = !key.columns.iter().zip(&key.parent_columns).all(is_alike);
    let (is_converted, mut by_converted) = (has_own_keys || !is_natural, HashMap::default());
    for values in parents.keys().filter(|_| is_converted) {
        by_converted.insert(comparable_form(parent, key, values)?, values);
    }
    let index = child.indexes.iter().filter(|_| !has_own_keys).find(|index| {
        index.key_options.iter().all(|options| options.collation.is_none())
            && index.is_plain()
            && index.is_valid()
            && index.columns().take(1).any(|first| key.columns.contains(&first))
    });
    let mut prefixes: Vec<Vec<u8>> = match index {
        Some(index) => parents
            .keys()
            .map(|values| layout::key_of(child, index, in_order_of(index.columns(), &key.columns, values)))
            .collect(),
        None => parents.keys().take(1).map(|_| layout::prefix(child.storage)).collect(),
    };
    prefixes.sort_unstable();
    prefixes.dedup();
    let mut children = Vec::new();
    for prefix in prefixes {
        let mut cursor = Cursor::new(version, KeyRange::prefix(&prefix), Direction::Forward);
        while let Some(entries) = cursor.next(transaction)? {
            for (entry_key, value) in entries.iter() {
                let (row_key, row) = if index.is_some_and(|index| index.storage != child.storage) {
                    let row_key = layout::indexed_row_key(child, value);
                    let Some(bytes) = transaction.get(version, &row_key)? else { continue };
                    (row_key, transaction.decode_row(version, child, &bytes)?)
                } else {
                    (entry_key.to_vec(), transaction.decode_row(version, child, value)?)
                };
                let Some(values) = key_values(&row, &key.columns) else { continue };
                let found = match is_converted {
                    true => by_converted.get(&comparable_form(parent, key, &values)?).map(|values| (*values).clone()),
                    false => parents.contains_key(&values).then_some(values),
                };
                children.extend(found.map(|values| (row_key, row, values)));
            }
        }
    }
    Ok(children)
}

//! The keys of a database's tree.
//!
//! ```text
//! 00                               → the schema's version, 8 bytes, big-endian
//! 01 oid                           → a definition, as JSON
//! 02 storage  primary key          → the row
//! 02 storage  row id               → the row, in a table without a primary key
//! 02 storage  index key            → the row's key after its prefix, in a unique index
//! 02 storage  index key, row key   → the same, in any other index, or when a unique key holds a null
//! 02 storage  key number, term, row key   → the length of that row key, 2 bytes, in an inverted index
//! 05 oid  oid                      → nothing: a merge has found that the two ids mean one thing
//! 06                               → in a masked branch and what comes from it, a number for that masking
//! 10 storage  id, chunk number     → a part of a large value
//! ```
//!
//! `oid` and `storage` are 4 bytes, big-endian. Key values use the order-preserving encoding and are never decoded:
//! the row holds every column.

use minuet_storage::{KeyRange, LockMode};
use minuet_types::{Type, Value, stored};

use crate::{Index, IndexKey, Oid, RowId, StorageId, Table};

/// Also the key of the lock on all the definitions of a branch.
pub const SCHEMA_VERSION_KEY: &[u8] = &[0];
/// Written only within a transaction, and never committed.
pub(crate) const DRAFT_KEY: &[u8] = &[0, 0];
const DEFINITION_TAG: u8 = 1;
const DATA_TAG: u8 = 2;
/// Keys with these tags are locked, but never stored.
const OBJECT_LOCK_TAG: u8 = 3;
const NAME_LOCK_TAG: u8 = 4;
const ADVISORY_LOCK_TAG: u8 = 0xFE;
const ALIAS_TAG: u8 = 5;
pub const MASKING_KEY: &[u8] = &[6];
const LARGE_VALUE_TAG: u8 = 0x10;
pub const PREFIX_BYTES: usize = 5;

/// Also the key that a table is locked by.
pub fn definition_key(oid: Oid) -> [u8; PREFIX_BYTES] {
    tagged(DEFINITION_TAG, oid.0)
}

pub(crate) fn object_lock_key(oid: Oid) -> [u8; PREFIX_BYTES] {
    tagged(OBJECT_LOCK_TAG, oid.0)
}

/// Without a schema, the name is itself a schema's.
pub(crate) fn name_lock_key(schema: Option<Oid>, name: &str) -> Vec<u8> {
    [&tagged(NAME_LOCK_TAG, schema.map_or(0, |schema| schema.0))[..], name.as_bytes()].concat()
}

/// For an application's lock on one number or two.
pub fn advisory_lock_key(numbers: impl Iterator<Item = i64>) -> Vec<u8> {
    [ADVISORY_LOCK_TAG].into_iter().chain(numbers.flat_map(i64::to_be_bytes)).collect()
}

/// What a lock's key stands for.
pub(crate) enum Locked {
    Table(Oid),
    /// A row, or a key of an index.
    Entry(StorageId),
    Definition(Oid),
    Advisory(i64, Option<i64>),
    /// A name, a branch's whole catalog, roles or privileges.
    Other,
}

impl Locked {
    pub fn by(key: &[u8]) -> Locked {
        let id = key.get(1..).and_then(<[u8]>::first_chunk).map(|id| u32::from_be_bytes(*id));
        match (key.first().copied(), id) {
            (Some(DEFINITION_TAG), Some(id)) => Locked::Table(Oid(id)),
            (Some(DATA_TAG), Some(id)) => Locked::Entry(StorageId(id)),
            (Some(OBJECT_LOCK_TAG), Some(id)) => Locked::Definition(Oid(id)),
            (Some(ADVISORY_LOCK_TAG), _) if let ([first, more @ ..], []) = key[1..].as_chunks() => {
                Locked::Advisory(i64::from_be_bytes(*first), more.first().copied().map(i64::from_be_bytes))
            }
            _ => Locked::Other,
        }
    }
}

/// Whether it is a lock that any write takes: its table's, shared, or a row's.
pub(crate) fn is_writers_lock(key: &[u8], mode: LockMode) -> bool {
    matches!((key.first(), mode), (Some(&DEFINITION_TAG), LockMode::Shared) | (Some(&DATA_TAG), LockMode::Exclusive))
}

pub fn alias_key([one, other]: [Oid; 2]) -> Vec<u8> {
    [&tagged(ALIAS_TAG, one.0)[..], &other.0.to_be_bytes()].concat()
}

pub fn aliases() -> KeyRange {
    KeyRange::prefix(&[ALIAS_TAG])
}

pub fn alias_of(key: &[u8]) -> Option<[Oid; 2]> {
    let ([one, other], []) = key.get(1..)?.as_chunks() else { return None };
    Some([one, other].map(|id| Oid(u32::from_be_bytes(*id))))
}

pub fn definitions() -> KeyRange {
    KeyRange::prefix(&[DEFINITION_TAG])
}

pub fn prefix(storage: StorageId) -> Vec<u8> {
    let mut key = Vec::with_capacity(32);
    key.extend_from_slice(&tagged(DATA_TAG, storage.0));
    key
}

/// That of a row's key, or of an index entry's.
pub fn storage_of(key: &[u8]) -> Option<StorageId> {
    Some(StorageId(u32::from_be_bytes(*key.get(1..)?.first_chunk()?)))
}

pub fn range(storage: StorageId) -> KeyRange {
    KeyRange::prefix(&tagged(DATA_TAG, storage.0))
}

/// Those of one table.
pub fn large_values(storage: StorageId) -> KeyRange {
    KeyRange::prefix(&tagged(LARGE_VALUE_TAG, storage.0))
}

/// What the keys of one value's chunks start with.
pub(crate) fn large_value(storage: StorageId, id: &[u8]) -> Vec<u8> {
    [&tagged(LARGE_VALUE_TAG, storage.0), id].concat()
}

fn tagged(tag: u8, id: u32) -> [u8; PREFIX_BYTES] {
    let [a, b, c, d] = id.to_be_bytes();
    [tag, a, b, c, d]
}

/// How one of an index's keys is encoded.
#[derive(Clone, Copy)]
pub struct KeyPart {
    pub ty: Type,
    pub descending: bool,
    nulls_first: bool,
}

pub fn key_parts<'t>(table: &'t Table, index: &'t Index) -> impl Iterator<Item = KeyPart> {
    let part = |(key, ty): (&IndexKey, _)| KeyPart { ty, descending: key.descending, nulls_first: key.nulls_first };
    index.keys.iter().zip(index.stored_types(table)).map(part)
}

pub fn push_key_value(key: &mut Vec<u8>, part: KeyPart, value: &Value) {
    stored::encode_key(value, part.ty, part.descending, part.nulls_first, key);
}

/// The key, or key prefix, for the leading values of an index.
pub fn key_of<'a>(table: &Table, index: &Index, values: impl IntoIterator<Item = &'a Value>) -> Vec<u8> {
    let mut key = prefix(index.storage);
    for (part, value) in key_parts(table, index).zip(values) {
        push_key_value(&mut key, part, value);
    }
    key
}

/// For an index whose keys are all columns.
pub fn key_of_row(table: &Table, index: &Index, row: &[Value]) -> Vec<u8> {
    key_of(table, index, index.columns().map(|column| &row[column]))
}

/// Appends [`key_of_row`].
pub fn push_key_of_row(out: &mut Vec<u8>, table: &Table, index: &Index, row: &[Value]) {
    out.extend_from_slice(&tagged(DATA_TAG, index.storage.0));
    key_parts(table, index).zip(index.columns()).for_each(|(part, column)| push_key_value(out, part, &row[column]));
}

/// In a table without a primary key.
pub fn keyless_row_key(table: &Table, id: &RowId) -> Vec<u8> {
    let mut key = prefix(table.storage);
    id.push_to(&mut key);
    key
}

/// A row's entry in a secondary index.
pub struct IndexEntry<'a> {
    pub key: Vec<u8>,
    pub value: &'a [u8],
    /// Whether another row with the same key is a violation.
    pub is_unique: bool,
}

/// `values` has one for each of the index's keys.
pub fn index_entry<'a>(table: &Table, index: &Index, values: &[Value], row_key: &'a [u8]) -> IndexEntry<'a> {
    let value = &row_key[PREFIX_BYTES..];
    let mut key = key_of(table, index, values);
    let is_unique = index.is_unique() && (index.nulls_clash || !values.iter().any(Value::is_null));
    if !is_unique {
        key.extend_from_slice(value);
    }
    IndexEntry { key, value, is_unique }
}

/// The key of the row that a secondary index's value points to.
pub fn indexed_row_key(table: &Table, index_value: &[u8]) -> Vec<u8> {
    let mut key = prefix(table.storage);
    key.extend_from_slice(index_value);
    key
}

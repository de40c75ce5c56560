//! The rows that differ between two versions of a table.
//!
//! A row is the same row for as long as its key is: its primary key, or else the id that it got when inserted.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Catalog, Column, Object, Oid, OrSqlError, RowSource, Table, Version, layout, row};
use minuet_storage::{BranchId, Change, Direction, Entries, KeyRange, Snapshot};
use minuet_types::{Result, SqlState, Type, Value, cast_is_identity, error};

use crate::context::Context;
use crate::draft::latest;

const BATCH_ENTRIES: usize = 1024;

/// A whole database, frozen.
pub(super) struct FrozenVersion {
    pub snapshot: Snapshot,
    pub catalog: Arc<Catalog>,
    /// Set for a version that is known only from the change log. It has just these rows, and the snapshot is a later one.
    pub excerpt: Option<BTreeMap<Oid, LoggedRows>>,
}

/// Stored rows, by their keys without the table's prefix.
pub(super) type LoggedRows = BTreeMap<Vec<u8>, Vec<u8>>;

pub(super) fn frozen_version(context: &Context, snapshot: Snapshot) -> Result<FrozenVersion> {
    let version = Version::Snapshot(snapshot.clone());
    context.guard().require_open(&version)?;
    let catalog = context.connection.shared.catalogs.get(context.transaction, &version)?;
    Ok(FrozenVersion { snapshot, catalog, excerpt: None })
}

pub(super) fn current_state(context: &Context, branch: BranchId) -> Result<FrozenVersion> {
    frozen_version(context, latest(context.names.store(), branch)?)
}

/// As for a statement that names the table, its schema must be open too.
pub(super) fn require_on(context: &Context, rows: TableVersion, privileges: Privileges) -> Result<()> {
    let (version, table) = (Version::Snapshot(rows.snapshot.clone()), Object::Table(Arc::new(rows.table.clone())));
    require_schema_of(context, &version, &table)?;
    context.guard().require(&version, &table, privileges)
}

pub(super) fn require_schema_of(context: &Context, version: &Version, object: &Object) -> Result<()> {
    let catalog = context.connection.shared.catalogs.get(context.transaction, version)?;
    if let Some(schema) = object.schema().and_then(|schema| catalog.object(schema)) {
        context.guard().require(version, schema, Privileges::USAGE)?;
    }
    context.guard().require_present_schema(version, object)
}

impl FrozenVersion {
    pub fn rows<'a>(&'a self, table: &'a Table) -> TableVersion<'a> {
        static NO_ROWS: LoggedRows = LoggedRows::new();
        let excerpt = self.excerpt.as_ref().map(|tables| tables.get(&table.oid).unwrap_or(&NO_ROWS));
        TableVersion { snapshot: &self.snapshot, table, excerpt }
    }

    pub fn rows_of(&self, table: Oid) -> Option<TableVersion<'_>> {
        self.catalog.table(table).ok().map(|table| self.rows(table))
    }
}

/// One version of a table.
#[derive(Clone, Copy)]
pub(super) struct TableVersion<'a> {
    pub snapshot: &'a Snapshot,
    pub table: &'a Table,
    pub excerpt: Option<&'a LoggedRows>,
}

/// In order of key. Keys lack their table's prefix.
pub(super) type Changes<'a> = Box<dyn Iterator<Item = Result<Change>> + 'a>;

impl<'a> TableVersion<'a> {
    pub fn of(snapshot: &'a Snapshot, table: &'a Table) -> TableVersion<'a> {
        TableVersion { snapshot, table, excerpt: None }
    }

    pub fn get(self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.excerpt {
            Some(rows) => Ok(rows.get(key).cloned()),
            None => self.snapshot.get(&layout::indexed_row_key(self.table, key)).sql(),
        }
    }

    pub fn decode(self, bytes: &[u8]) -> Result<Vec<Value>> {
        self.resolved(row::decode_with_references(self.table, bytes)?)
    }

    /// Whether the stored rows are the very same.
    pub fn is_same_as(self, other: TableVersion<'a>) -> Result<bool> {
        if self.table.storage != other.table.storage {
            return Ok(false);
        }
        for change in changes(Some(self), Some(other)) {
            let Change { old: Some(old), new: Some(new), .. } = change? else { return Ok(false) };
            // A merge stores a large value under a new id.
            let (old, new) = (self.stored_values(&old)?, other.stored_values(&new)?);
            if old.len() != new.len() || !old.iter().zip(&new).all(|(old, new)| row::is_identical(old, new)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn stored_values(self, bytes: &[u8]) -> Result<Vec<Value>> {
        self.resolved(row::stored_values(bytes)?)
    }

    fn resolved(self, mut values: Vec<Value>) -> Result<Vec<Value>> {
        let source = RowSource::Snapshot(self.snapshot);
        match values.iter_mut().try_for_each(|value| source.resolve(self.table.storage, value)) {
            Err(error) if error.state == SqlState::DATA_CORRUPTED && self.excerpt.is_some() => {
                Err(error!(SNAPSHOT_TOO_OLD, "a large value in table \"{}\" is no longer kept", self.table.name))
            }
            outcome => outcome.map(|()| values),
        }
    }
}

/// The rows whose bytes differ, at the cost of the change unless the table has been rewritten in between.
pub(super) fn changes<'a>(old: Option<TableVersion<'a>>, new: Option<TableVersion<'a>>) -> Changes<'a> {
    match old.zip(new) {
        Some((old, new)) if old.table.storage == new.table.storage && old.excerpt.or(new.excerpt).is_none() => {
            let diff = old.snapshot.diff(new.snapshot, &layout::range(old.table.storage));
            Box::new(diff.map(|change| {
                let mut change = change.sql()?;
                change.key.drain(..layout::PREFIX_BYTES);
                Ok(change)
            }))
        }
        Some((old, new)) if !has_same_keys(old.table, new.table) => {
            Box::new(pairs(Some(old), None).chain(pairs(None, Some(new))))
        }
        Some((old, new)) if old.table.oid == new.table.oid => {
            Box::new(pairs(Some(old), Some(new)).filter(|pair| !pair.as_ref().is_ok_and(|pair| pair.old == pair.new)))
        }
        _ => pairs(old, new),
    }
}

/// Every row of either version, changed or not.
pub(super) fn pairs<'a>(old: Option<TableVersion<'a>>, new: Option<TableVersion<'a>>) -> Changes<'a> {
    let (mut old, mut new) = (scan(old).peekable(), scan(new).peekable());
    Box::new(std::iter::from_fn(move || {
        let order = match (old.peek(), new.peek()) {
            (None, None) => return None,
            (Some(Ok((left, _))), Some(Ok((right, _)))) => left.cmp(right),
            (Some(Err(_)), _) | (_, None) => Ordering::Less,
            _ => Ordering::Greater,
        };
        let rows = (old.next_if(|_| order.is_le()).transpose(), new.next_if(|_| order.is_ge()).transpose());
        let ((old_key, old), (new_key, new)) = match rows {
            (Ok(old), Ok(new)) => (old.unzip(), new.unzip()),
            (Err(error), _) | (_, Err(error)) => return Some(Err(error)),
        };
        Some(Ok(Change { key: old_key.or(new_key)?, old, new }))
    }))
}

type Scan<'a> = Box<dyn Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> + 'a>;

fn scan(rows: Option<TableVersion<'_>>) -> Scan<'_> {
    let Some(TableVersion { snapshot, table, excerpt: None }) = rows else {
        let logged = rows.and_then(|rows| rows.excerpt).into_iter().flatten();
        return Box::new(logged.map(|(key, row)| Ok((key.clone(), row.clone()))));
    };
    let (mut rest, mut batch, mut next) = (Some(layout::range(table.storage)), Entries::default(), 0);
    Box::new(std::iter::from_fn(move || {
        if next == batch.len() {
            let range = rest.take()?;
            match snapshot.scan(&range, Direction::Forward, BATCH_ENTRIES).sql() {
                Ok(entries) => (batch, next) = (entries, 0),
                Err(error) => return Some(Err(error)),
            }
            rest = Some(KeyRange { start: [batch.iter().next_back()?.0, &[0]].concat(), end: range.end });
        }
        let (key, row) = batch.get(next);
        next += 1;
        Some(Ok((key[layout::PREFIX_BYTES..].to_vec(), row.to_vec())))
    }))
}

/// Where `table` has a column of `other`: the very column in another version of one table, else its namesake.
pub(super) fn counterpart(table: &Table, other: &Table, column: &Column) -> Option<usize> {
    let is_it = |own: &Column| if table.oid == other.oid { own.id == column.id } else { own.name == column.name };
    table.live_columns().find(|(_, own)| is_it(own)).map(|(position, _)| position)
}

/// Whether equal keys mean the same row in both.
pub(super) fn has_same_keys(left: &Table, right: &Table) -> bool {
    keys_agree(left, right, has_same_key_bytes)
}

/// Like [`has_same_keys`], but the two may rank an enum's labels differently.
pub(super) fn has_same_key_columns(left: &Table, right: &Table) -> bool {
    keys_agree(left, right, |left, right| left.key_family().is_same(right.key_family()))
}

fn keys_agree(left: &Table, right: &Table, types_agree: fn(Type, Type) -> bool) -> bool {
    match (left.primary_key(), right.primary_key()) {
        (None, None) => left.oid == right.oid,
        (Some(own), Some(other)) => {
            own.keys.len() == other.keys.len()
                && own.columns().zip(other.columns()).all(|(own, other)| {
                    counterpart(left, right, &right.columns[other]) == Some(own)
                        && types_agree(left.columns[own].ty, right.columns[other].ty)
                })
        }
        _ => false,
    }
}

/// Of two definitions of an enum, only the labels that both have count.
fn has_same_key_bytes(left: Type, right: Type) -> bool {
    let Some((own, other)) = left.enumeration().zip(right.enumeration()) else {
        return left.key_family() == right.key_family();
    };
    left.is_same(right)
        && own.labels.iter().all(|own| other.labels.iter().all(|other| other.oid != own.oid || other == own))
}

/// Whether the values of `old` are those of `new` as they are.
pub(super) fn has_same_values(old: &Column, new: &Column) -> bool {
    is_same_type(old.ty, new.ty) && old.conversions == new.conversions
}

/// Whether the values of `old` are those of `new` as they are. An enum may have gained labels.
pub(super) fn is_same_type(old: Type, new: Type) -> bool {
    old == new || old.enumeration().is_some() && old.is_same(new) && cast_is_identity(old, new)
}

/// Tells whether a row has changed. Adding or dropping a column does not change it, but filling in a new one does.
pub(super) struct RowComparison(Vec<(Option<usize>, usize, Value)>);

impl RowComparison {
    pub fn new(old: &Table, new: &Table) -> Result<RowComparison> {
        let pair = |(position, column): (usize, &Column)| {
            Ok((counterpart(old, new, column), position, row::backfill(column)?))
        };
        new.live_columns().map(pair).collect::<Result<_>>().map(RowComparison)
    }

    pub fn differs(&self, old: &[Value], new: &[Value]) -> bool {
        !self.0.iter().all(|(was, is, backfill)| row::is_identical(was.map_or(backfill, |was| &old[was]), &new[*is]))
    }
}

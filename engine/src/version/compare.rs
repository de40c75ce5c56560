//! The rows that differ between two versions of a table.
//!
//! A row is the same row for as long as its key is: its primary key, or else the id that it got when inserted.

use std::cmp::Ordering;
use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Catalog, Column, Object, Oid, OrSqlError, PUBLIC_SCHEMA, RowSource, Table, Version, layout, row};
use minuet_storage::{Change, Direction, Entries, KeyRange, Snapshot};
use minuet_types::{Result, Value};

use crate::context::Context;
use crate::ddl::key_family;

const BATCH_ENTRIES: usize = 1024;

/// A whole database, frozen.
pub(super) struct FrozenVersion {
    pub snapshot: Snapshot,
    pub catalog: Arc<Catalog>,
}

pub(super) fn frozen_version(context: &Context, snapshot: Snapshot) -> Result<FrozenVersion> {
    let version = Version::Snapshot(snapshot.clone());
    context.guard().require_open(&version)?;
    let catalog = context.connection.shared.catalogs.get(context.transaction, &version)?;
    Ok(FrozenVersion { snapshot, catalog })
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
        TableVersion { snapshot: &self.snapshot, table }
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
}

/// In order of key. Keys lack their table's prefix.
pub(super) type Changes<'a> = Box<dyn Iterator<Item = Result<Change>> + 'a>;

impl<'a> TableVersion<'a> {
    pub fn get(self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.snapshot.get(&layout::indexed_row_key(self.table, key)).sql()
    }

    pub fn decode(self, bytes: &[u8]) -> Result<Vec<Value>> {
        row::decode(RowSource::Snapshot(self.snapshot), self.table, bytes)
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
        let (mut values, source) = (row::stored_values(bytes)?, RowSource::Snapshot(self.snapshot));
        values.iter_mut().try_for_each(|value| source.resolve(self.table.storage, value)).map(|()| values)
    }
}

/// The rows whose bytes differ, at the cost of the change unless the table has been rewritten in between.
pub(super) fn changes<'a>(old: Option<TableVersion<'a>>, new: Option<TableVersion<'a>>) -> Changes<'a> {
    match old.zip(new) {
        Some((old, new)) if old.table.storage == new.table.storage => {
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
    let (mut old, mut new) = (BatchedScan::new(old), BatchedScan::new(new));
    let mut next = move || {
        let (left, right) = (old.peek()?, new.peek()?);
        let order = match (left, right) {
            (None, None) => return Ok(None),
            (Some(left), Some(right)) => left.cmp(right),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
        };
        let key = if order.is_le() { left } else { right }.unwrap_or_default().to_vec();
        Ok(Some(Change { key, old: order.is_le().then(|| old.take()), new: order.is_ge().then(|| new.take()) }))
    };
    Box::new(std::iter::from_fn(move || next().transpose()))
}

struct BatchedScan<'a> {
    rest: Option<(&'a Snapshot, KeyRange)>,
    batch: Entries,
    next: usize,
}

impl<'a> BatchedScan<'a> {
    fn new(rows: Option<TableVersion<'a>>) -> BatchedScan<'a> {
        let rest = rows.map(|rows| (rows.snapshot, layout::range(rows.table.storage)));
        BatchedScan { rest, batch: Entries::default(), next: 0 }
    }

    fn peek(&mut self) -> Result<Option<&[u8]>> {
        if self.next == self.batch.len()
            && let Some((snapshot, range)) = self.rest.take()
        {
            (self.batch, self.next) = (snapshot.scan(&range, Direction::Forward, BATCH_ENTRIES).sql()?, 0);
            let last = self.batch.iter().next_back();
            self.rest = last.map(|(key, _)| (snapshot, KeyRange { start: [key, &[0]].concat(), end: range.end }));
        }
        Ok((self.next < self.batch.len()).then(|| &self.batch.get(self.next).0[layout::PREFIX_BYTES..]))
    }

    fn take(&mut self) -> Vec<u8> {
        self.next += 1;
        self.batch.get(self.next - 1).1.to_vec()
    }
}

/// Where `table` has a column of `other`: the very column in another version of one table, else its namesake.
pub(super) fn counterpart(table: &Table, other: &Table, column: &Column) -> Option<usize> {
    let is_it = |own: &Column| if table.oid == other.oid { own.id == column.id } else { own.name == column.name };
    table.live_columns().find(|(_, own)| is_it(own)).map(|(position, _)| position)
}

/// Whether equal keys mean the same row in both.
pub(super) fn has_same_keys(left: &Table, right: &Table) -> bool {
    match (left.primary_key(), right.primary_key()) {
        (None, None) => left.oid == right.oid,
        (Some(own), Some(other)) => {
            own.keys.len() == other.keys.len()
                && own.columns().zip(other.columns()).all(|(own, other)| {
                    counterpart(left, right, &right.columns[other]) == Some(own)
                        && key_family(left.columns[own].ty) == key_family(right.columns[other].ty)
                })
        }
        _ => false,
    }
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

/// As a query on that version would write it, with the default search path.
pub(super) fn qualified_name(catalog: &Catalog, schema: Oid, name: &str) -> String {
    match catalog.schema(schema).filter(|schema| schema.oid != PUBLIC_SCHEMA) {
        Some(schema) => format!("{}.{name}", schema.name),
        None => name.to_owned(),
    }
}

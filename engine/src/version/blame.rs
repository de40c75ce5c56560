//! `minuet.blame`: follows one row back through the change log, until each of its values has met its commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::change_log::{Commit, CommitKind, History, RowChange, Term};
use minuet_catalog::{Object, Oid, Table, Version, layout, row};
use minuet_executor::Row;
use minuet_storage::{LogEntry, Snapshot};
use minuet_types::{Error, Result, Value, timestamp_of};

use super::compare::{FrozenVersion, TableVersion, counterpart, has_same_keys, require_on};
use super::logged::{require_log, snapshots_around};
use crate::context::Context;

/// The row's place, and its table, just after the commit that is looked at next.
struct Trail {
    table: Arc<Table>,
    key: Vec<u8>,
}

/// What one commit did to the row.
enum Step {
    Inserted,
    /// The columns that it added or changed, if any.
    Changed(Vec<Oid>),
    /// The log no longer says.
    Unknown,
}

/// A row for each column, with nulls for a value that is older than the log. There are none if the key has no row.
pub(super) fn blame(context: &Context, present: &Snapshot, table: &Arc<Table>, key: &[Value]) -> Result<Vec<Row>> {
    require_log(context, "minuet.blame")?;
    require_on(context, TableVersion::of(present, table), Privileges::SELECT)?;
    let primary = table.primary_key().ok_or_else(|| Error::internal("blame needs a primary key"))?;
    let key = layout::key_of(table, primary, key).split_off(layout::PREFIX_BYTES);
    if TableVersion::of(present, table).get(&key)?.is_none() {
        return Ok(Vec::new());
    }
    let mut open: Vec<Oid> = table.live_columns().map(|(_, column)| column.id).collect();
    let (mut trail, mut blamed, mut checked) = (Trail { table: table.clone(), key }, BTreeMap::new(), None);
    let mut history = History::of(context.names.store(), &Version::Snapshot(present.clone()))?;
    while let Some((branch, entry)) = history.take_about(&context.connection.shared.log_index, &trail.terms())? {
        // An ancestor may be closed to the role.
        if checked.replace(branch) != Some(branch) && context.guard().require_open(&Version::Branch(branch)).is_err() {
            break;
        }
        let changed = match trail.step_back(context, &entry)? {
            Step::Inserted => open.clone(),
            Step::Changed(columns) => columns,
            Step::Unknown => break,
        };
        for column in open.extract_if(.., |column| changed.contains(column)) {
            blamed.insert(column, describe(&entry)?);
        }
        if open.is_empty() {
            break;
        }
    }
    let rows = table.live_columns().map(|(_, column)| {
        [column.name.as_str().into()].into_iter().chain(blamed.remove(&column.id).unwrap_or_default()).collect()
    });
    Ok(rows.collect())
}

fn describe(entry: &LogEntry) -> Result<[Value; 5]> {
    let (Commit { id, role, message, kind, .. }, _) = Commit::read(entry)?;
    let time = Value::Timestamp(timestamp_of(entry.time));
    Ok([id.to_string().into(), time, role.into(), message.into(), kind.name().into()])
}

impl Trail {
    fn terms(&self) -> [Term<'_>; 3] {
        [Term::Row(self.table.oid, &self.key), Term::WholeTable(self.table.oid), Term::Reset]
    }

    fn step_back(&mut self, context: &Context, entry: &LogEntry) -> Result<Step> {
        let ((commit, rows), after) = (Commit::read(entry)?, self.table.clone());
        if commit.bulk_tables.contains(&after.oid) || commit.kind == CommitKind::Reset {
            return snapshots_around(context, entry)?
                .map_or(Ok(Step::Unknown), |versions| self.step_between(&versions));
        }
        if let Some(change) = commit.definitions.iter().find(|change| change.oid == after.oid) {
            let Some(Object::Table(before)) = change.before()? else { return Ok(Step::Inserted) };
            self.table = before;
        }
        let own = rows.filter(|change| !change.as_ref().is_ok_and(|change| change.table != after.oid));
        let (mut first, mut last) = (None, None);
        for RowChange { key, new_key, old, new, .. } in own.collect::<Result<Vec<_>>>()?.into_iter().rev() {
            if new.is_some() && new_key.unwrap_or(key) == self.key {
                let Some(old) = old else { return Ok(Step::Inserted) };
                (first, last, self.key) = (Some(old), last.or(new), key.to_vec());
            }
        }
        let decode = |table: &Table, bytes: Option<&[u8]>| {
            bytes.map(|bytes| row::decode_with_references(table, bytes)).transpose()
        };
        let rows = decode(&self.table, first)?.zip(decode(&after, last)?);
        Ok(Step::Changed(changed_columns(&self.table, &after, rows)))
    }

    fn step_between(&mut self, versions: &[FrozenVersion; 2]) -> Result<Step> {
        let (before, after) = match versions.each_ref().map(|version| version.rows_of(self.table.oid)) {
            [Some(before), Some(after)] if has_same_keys(before.table, after.table) => (before, after),
            [None, _] => return Ok(Step::Inserted),
            _ => return Ok(Step::Unknown),
        };
        let (Some(old), Some(new)) = (before.get(&self.key)?, after.get(&self.key)?) else { return Ok(Step::Inserted) };
        self.table = Arc::new(before.table.clone());
        let rows = (before.decode(&old)?, after.decode(&new)?);
        Ok(Step::Changed(changed_columns(before.table, after.table, Some(rows))))
    }
}

/// `rows` are the old and the new one, if the commit wrote to the row.
fn changed_columns(before: &Table, after: &Table, rows: Option<(Row, Row)>) -> Vec<Oid> {
    if rows.is_none() && std::ptr::eq(before, after) {
        return Vec::new();
    }
    let changed = after.live_columns().filter(|(position, column)| {
        counterpart(before, after, column)
            .is_none_or(|was| rows.as_ref().is_some_and(|(old, new)| !row::is_identical(&old[was], &new[*position])))
    });
    changed.map(|(_, column)| column.id).collect()
}

//! The rows of the functions that compare versions, such as `minuet.diff`.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::access::Privileges;
use minuet_catalog::{Name, OrSqlError, StorageId, Table, Version, layout, system};
use minuet_executor::{Flow, MORE, Row, proceed};
use minuet_planner::TableFunction;
use minuet_storage::{KeyRange, Moment, Snapshot};
use minuet_types::{Coercion, Error, Result, SqlState, Value, cast, error, timestamp_of};

use super::blame::blame;
use super::compare::{
    FrozenVersion, RowComparison, TableVersion, changes, counterpart, frozen_version, has_same_keys, require_on,
};
use super::freeze;
use super::merge::Conflict;
use super::merge_branch::{definitions_merged, rehearse_merge};
use crate::context::Context;
use crate::sandbox;

type Sink<'s> = &'s mut dyn FnMut(&[Value]) -> Result<Flow>;

pub(crate) fn table_function_rows(
    context: &Context,
    function: &TableFunction,
    args: &[Value],
    sink: Sink,
) -> Result<Flow> {
    if args.iter().any(Value::is_null) {
        return MORE;
    }
    let versions = || {
        let version = |at: usize| context.names.find_version(args[at].as_str().unwrap_or_default(), &context.env);
        Ok::<_, Error>([version(0)?, version(1)?])
    };
    match function {
        TableFunction::Diff { name, old, new } => {
            diff_rows(context, name, [old, new], as_seen(context, versions()?, &[old, new])?, sink)
        }
        TableFunction::DiffSummary => diff_summary(context, as_seen(context, versions()?, &[])?, sink),
        TableFunction::History { version, table } => history_rows(context, version, table, args, sink),
        TableFunction::Sequence(sequence, branch) => {
            let (value, is_called) = context.connection.shared.counters.position(*branch, sequence)?;
            sink(&[value.into(), Value::Int(0), is_called.into()])
        }
        TableFunction::Blame { version, table } => {
            let [present] = as_seen(context, [version.clone()], &[table])?;
            give(blame(context, &present, table, args)?, sink)
        }
        TableFunction::Transition { .. } => Err(Error::internal("no trigger is running")),
        TableFunction::SchemaDiff => {
            let [target, source] = as_seen(context, versions()?, &[])?;
            let (version, amended) = (Version::Snapshot(target.clone()), amendment_rows(context, source.clone())?);
            let [old, new] = definitions_merged(context, source, target)?;
            give(
                context
                    .with_system(|system| system::schema_diff(system, &version, &old, &new))?
                    .into_iter()
                    .chain(amended),
                sink,
            )
        }
        TableFunction::MergeConflicts | TableFunction::MergePreview => {
            let target = context.connection.branch(args[1].as_str().unwrap_or_default())?;
            let [source, _] = as_seen(context, versions()?, &[])?;
            let merged = rehearse_merge(context, source, target)?;
            match function {
                TableFunction::MergePreview => give(merged.preview()?, sink),
                _ => give(merged.report.conflicts.into_iter().map(Conflict::into_row), sink),
            }
        }
    }
}

/// The rows of `minuet.schema_diff` for a sandbox's changes to rights.
fn amendment_rows(context: &Context, source: Snapshot) -> Result<Vec<Row>> {
    let (FrozenVersion { snapshot, catalog, .. }, mut rows) = (frozen_version(context, source)?, Vec::new());
    for (oid, changes) in sandbox::pending(context, &Version::Snapshot(snapshot))? {
        let Some(object) = catalog.object(oid) else { continue };
        let name = catalog.qualified_name(object.schema(), object.name());
        for change in changes {
            let ddl = sandbox::spell(context, &catalog, object, change)?;
            rows.push(vec![object.kind().into(), name.as_str().into(), "alter".into(), (ddl + ";").into()]);
        }
    }
    Ok(rows)
}

fn give(rows: impl IntoIterator<Item = Row>, sink: Sink) -> Result<Flow> {
    for row in rows {
        proceed!(sink(&row));
    }
    MORE
}

/// The snapshots that the transaction reads these versions on, or else fresh ones. `tables` are those that will be
/// read; none means all.
fn as_seen<const N: usize>(context: &Context, versions: [Version; N], tables: &[&Table]) -> Result<[Snapshot; N]> {
    let ranges_of =
        |table: &&Table| [layout::range(table.storage), KeyRange::single(&layout::definition_key(table.oid))];
    let ranges: Vec<_> = tables.iter().flat_map(ranges_of).chain(tables.is_empty().then(KeyRange::all)).collect();
    let is_changed = |branch| ranges.iter().any(|range| context.transaction.storage().has_writes_in(branch, range));
    // A statement's own writes, as in CREATE TABLE AS, are rightly hidden from it.
    if !context.attempt.is_autocommit() && versions.iter().filter_map(Version::branch).any(is_changed) {
        return Err(error!(ACTIVE_SQL_TRANSACTION, "cannot compare what this transaction has changed")
            .with_hint("COMMIT first."));
    }
    let pinned = |version: Version| {
        let snapshots: Vec<_> =
            ranges.iter().filter_map(|range| context.transaction.snapshot_for(&version, range)).collect();
        snapshots.into_iter().next().map_or(version, Version::Snapshot)
    };
    freeze(context, versions.map(pinned).each_ref())
}

fn diff_rows(
    context: &Context,
    name: &Name,
    shown: [&Arc<Table>; 2],
    snapshots: [Snapshot; 2],
    sink: Sink,
) -> Result<Flow> {
    let tables = context.names.table_in_both(name, snapshots.clone().map(Version::Snapshot).each_ref())?;
    let [old, new] = [0, 1].map(|side| tables[side].as_deref().map(|table| TableVersion::of(&snapshots[side], table)));
    old.into_iter().chain(new).try_for_each(|rows| require_on(context, rows, Privileges::SELECT))?;
    let mut output = Vec::new();
    for_each_change(context, old, new, |change, rows| {
        output.clear();
        output.push(change.into());
        for side in 0..2 {
            push_row(context, shown[side], tables[side].as_deref().zip(rows[side]), &mut output)?;
        }
        sink(&output)
    })
}

fn for_each_change(
    context: &Context,
    old: Option<TableVersion>,
    new: Option<TableVersion>,
    mut each: impl FnMut(&'static str, [Option<&Row>; 2]) -> Result<Flow>,
) -> Result<Flow> {
    let comparison = old.zip(new).map(|(old, new)| RowComparison::new(old.table, new.table)).transpose()?;
    let decode = |rows: Option<TableVersion>, bytes: Option<Vec<u8>>| {
        rows.zip(bytes).map(|(rows, bytes)| rows.decode(&bytes)).transpose()
    };
    let mut executor = context.executor();
    for change in changes(old, new) {
        let change = executor.tick().and(change)?;
        let (before, after) = (decode(old, change.old)?, decode(new, change.new)?);
        if let Some(kind) = kind_of_change(before.as_ref(), after.as_ref(), comparison.as_ref()) {
            proceed!(each(kind, [before.as_ref(), after.as_ref()]));
        }
    }
    MORE
}

/// Appends a row of some version of a table, or nulls, under the columns of `shown`.
fn push_row(context: &Context, shown: &Table, found: Option<(&Table, &Row)>, output: &mut Row) -> Result<()> {
    for (position, column) in shown.live_columns() {
        let Some((table, row)) = found else {
            output.push(Value::Null);
            continue;
        };
        let is_in_place = table.columns.get(position).is_some_and(|own| own.id == column.id && !own.dropped);
        output.push(match if is_in_place { Some(position) } else { counterpart(table, shown, column) } {
            None => Value::Null,
            Some(at) if table.columns[at].ty == column.ty => row[at].clone(),
            Some(at) => cast(row[at].clone(), table.columns[at].ty, column.ty, Coercion::Explicit, &context.env)
                .map_err(|error| {
                    error.with_hint(format!("Column \"{}\" had another type then: read it with AS OF.", column.name))
                })?,
        });
    }
    Ok(())
}

fn diff_summary(context: &Context, [old, new]: [Snapshot; 2], sink: Sink) -> Result<Flow> {
    let (old, new) = (frozen_version(context, old)?, frozen_version(context, new)?);
    let name_in = |state: &FrozenVersion, table: &Table| state.catalog.qualified_name(Some(table.schema), &table.name);
    let mut tables: BTreeMap<String, [Option<TableVersion>; 2]> = BTreeMap::new();
    tables.extend(new.catalog.tables().map(|table| (name_in(&new, table), [None, Some(new.rows(table))])));
    for table in old.catalog.tables() {
        let name = name_in(&old, table);
        // As for `minuet.diff`, a name counts before a rename does.
        let renamed = new.rows_of(table.oid).filter(|_| !tables.get(&name).is_some_and(|[_, new]| new.is_some()));
        let renamed = renamed.filter(|new| old.catalog.relation_named(new.table.schema, &new.table.name).is_none());
        tables.entry(renamed.map_or(name, |rows| name_in(&new, rows.table))).or_default()[0] = Some(old.rows(table));
    }
    for (name, [old, new]) in tables {
        match old.into_iter().chain(new).try_for_each(|rows| require_on(context, rows, Privileges::SELECT)) {
            Err(error) if error.state == SqlState::INSUFFICIENT_PRIVILEGE => continue,
            checked => checked?,
        }
        let mut counts = [("insert", 0), ("update", 0), ("delete", 0i64)];
        let _ = for_each_change(context, old, new, |change, _| {
            counts.iter_mut().filter(|(kind, _)| *kind == change).for_each(|(_, count)| *count += 1);
            MORE
        })?;
        let is_redefined = old.map(|rows| logical(rows.table)) != new.map(|rows| logical(rows.table));
        if is_redefined || counts.iter().any(|(_, count)| *count > 0) {
            let [inserted, updated, deleted] = counts.map(|(_, count)| count.into());
            proceed!(sink(&[name.into(), inserted, updated, deleted, is_redefined.into()]));
        }
    }
    MORE
}

fn history_rows(context: &Context, version: &Version, shown: &Table, key: &[Value], sink: Sink) -> Result<Flow> {
    let (store, [present]) = (context.names.store(), as_seen(context, [version.clone()], &[shown])?);
    require_on(context, TableVersion::of(&present, shown), Privileges::SELECT)?;
    let mut moments = store.history(version.line()).sql()?;
    // Those before it forked are its ancestors', which may be closed.
    moments.retain(|moment| context.guard().require_open(&Version::Snapshot(moment.snapshot.clone())).is_ok());
    moments.retain(|moment| moment.snapshot.created_at() <= present.created_at());
    moments.push(Moment { time: present.created_at(), snapshot: present });
    let named = store.named_snapshots(context.names.tree).into_iter();
    let names: HashMap<_, _> = named.filter_map(|info| Some((info.id, info.name?))).collect();
    let primary = shown.primary_key().ok_or_else(|| Error::internal("history needs a primary key"))?;
    let key = &layout::key_of(shown, primary, key)[layout::PREFIX_BYTES..];
    let mut last: Option<(Arc<Table>, Row)> = None;
    for Moment { time, snapshot } in moments {
        context.transaction.interrupt().check()?;
        let state = frozen_version(context, snapshot)?;
        let table = state.catalog.table(shown.oid).ok().filter(|table| has_same_keys(table, shown));
        if let Some(table) = table {
            let closed = context.guard().closed_columns(&Version::Snapshot(state.snapshot.clone()), table)?;
            if closed.iter().any(|position| counterpart(shown, table, &table.columns[*position]).is_some()) {
                continue;
            }
        }
        let found = match table.map(|table| state.rows(table).get(key)).transpose()?.flatten().zip(table) {
            Some((bytes, table)) => Some((table.clone(), state.rows(table).decode(&bytes)?)),
            None => None,
        };
        let both = last.as_ref().zip(found.as_ref());
        let comparison = both.map(|((old, _), (new, _))| RowComparison::new(old, new)).transpose()?;
        let [before, after] = [&last, &found].map(|each| each.as_ref().map(|(_, row)| row));
        if let Some(change) = kind_of_change(before, after, comparison.as_ref()) {
            let (id, time) = (state.snapshot.id(), Value::Timestamp(timestamp_of(time)));
            let mut output = vec![Value::Int(id.0 as i64), names.get(&id).cloned().into(), time, change.into()];
            push_row(
                context,
                shown,
                found.as_ref().or(last.as_ref()).map(|(table, row)| (&**table, row)),
                &mut output,
            )?;
            proceed!(sink(&output));
        }
        last = found;
    }
    MORE
}

fn kind_of_change(old: Option<&Row>, new: Option<&Row>, comparison: Option<&RowComparison>) -> Option<&'static str> {
    match (old, new) {
        (None, None) => None,
        (None, Some(_)) => Some("insert"),
        (Some(_), None) => Some("delete"),
        (Some(old), Some(new)) => comparison.is_none_or(|columns| columns.differs(old, new)).then_some("update"),
    }
}

/// The definition without what only says how rows are stored.
fn logical(table: &Table) -> Table {
    let (mut table, nowhere) = (table.clone().with_valid_indexes(), StorageId(0));
    table.storage = nowhere;
    table.indexes.iter_mut().for_each(|index| Arc::make_mut(index).storage = nowhere);
    table.comments.clear();
    table.columns.retain(|column| !column.dropped);
    table.columns.iter_mut().for_each(|column| column.backfill = None);
    table
}

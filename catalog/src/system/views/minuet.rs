//! Branches, snapshots, the nodes of a cluster and the server's counters.

use std::time::SystemTime;

use foldhash::HashSet;
use minuet_storage::{BranchId, BranchInfo, Dropped, Freshness, Recycled, Snapshot, SnapshotInfo, exclusive_bytes};
use minuet_types::{Result, Value, timestamp_of};

use crate::access::{DATABASE_OWNER, Rights};
use crate::system::{Context, acl};
use crate::{Catalog, Column, Object, Oid, OrSqlError, SqlNames, Table, Version, layout};

views! {
    15001 minuet.branches(context) for (rights, branch) in branches(context)? => {
        name: TEXT = branch.name,
        parent: TEXT = branch.parent.and_then(|parent| branch_name(context, parent)),
        created_at: TIMESTAMPTZ = timestamp(branch.created_at),
        origin_snapshot: INT8 = branch.origin.map(|snapshot| snapshot.0 as i64),
        is_current: BOOL = context.names.home.branch() == Some(branch.id),
        owner: NAME = acl::role_name(context, owner(context, &rights)?)?,
        is_read_only: BOOL = rights.is_read_only,
        acl: [ACLITEM] = acl::listed(context, &rights)?,
        is_protected: BOOL = rights.is_protected,
        expires_at: TIMESTAMPTZ = rights.expires_at.map(Value::Timestamp),
        is_sandbox: BOOL = rights.is_sandbox,
        is_masked: BOOL = is_masked(context, branch.id)?,
    }
    15011 minuet.dropped(context) for (kind, name, time) in dropped(context)? => {
        kind: TEXT = kind,
        name: TEXT = name,
        dropped_at: TIMESTAMPTZ = timestamp(time),
    }
    15012 minuet.masks(context) for (schema, table, column, mask) in column_settings(context, mask)? => {
        schema_name: NAME = schema,
        table_name: NAME = table,
        column_name: NAME = column,
        mask: TEXT = mask,
    }
    15002 minuet.snapshots(context) for (snapshot, kind) in snapshots(context)? => {
        id: INT8 = snapshot.id.0 as i64,
        name: TEXT = snapshot.name,
        branch: TEXT = branch_name(context, snapshot.branch),
        created_at: TIMESTAMPTZ = timestamp(snapshot.created_at),
        kind: TEXT = kind,
    }
    15003 minuet.stats(context) for (name, value) in [context.names.store().stats(), context.monitor.stats()].concat() => {
        name: TEXT = name,
        value: INT8 = value as i64,
    }
    15004 minuet.nodes(context) for node in context.names.store().nodes() => {
        memnode: INT4 = i32::from(node.memnode),
        address: TEXT = node.address,
        role: TEXT = node.role,
        slots: INT4 = node.slots as i32,
        pages: INT8 = node.pages.map(u64::cast_signed),
        bytes: INT8 = node.bytes.map(u64::cast_signed),
        lag: INT8 = node.lag.map(u64::cast_signed),
        requests: INT8 = node.requests.map(u64::cast_signed),
        in_doubt: INT8 = node.in_doubt.map(u64::cast_signed),
        network_bytes: INT8 = node.network_bytes.map(u64::cast_signed),
    }
    15005 minuet.space(context) for ((name, kind), bytes) in space(context)? => {
        name: TEXT = name,
        kind: TEXT = kind,
        bytes: INT8 = bytes.cast_signed(),
    }
    15008 minuet.disk(context) for (kind, bytes) in context.names.store().disk_usage().sql()? => {
        kind: TEXT = kind,
        bytes: INT8 = bytes.cast_signed(),
    }
    15010 minuet.merge_rules(context) for (schema, table, column, rule) in column_settings(context, merge_rule)? => {
        schema_name: NAME = schema,
        table_name: NAME = table,
        column_name: NAME = column,
        rule: TEXT = rule,
    }
    15007 minuet.objects(context) for (object, id) in objects(context)? => {
        oid: OID = object.oid().0,
        name: NAME = object.name(),
        id: UUID = Value::Uuid(id),
    }
}

fn branches(context: &Context) -> Result<Vec<(Rights, BranchInfo)>> {
    let all = context.names.store().branches(context.names.tree).into_iter();
    all.map(|branch| Ok((context.names.guard.branch_rights(branch.id)?, branch))).collect()
}

/// Those of the connection's version, each with the id that it has on every server.
fn objects(context: &Context) -> Result<Vec<(Object, [u8; 16])>> {
    let catalog = context.names.catalog(&context.names.home)?;
    catalog.objects().map(|object| Ok((object.clone(), context.counters.object_id(object.oid())?))).collect()
}

/// A schema, a table, a column, and what is set for it.
type Setting = (Option<String>, String, String, String);

fn column_settings(context: &Context, get: fn(&Catalog, &Table, &Column) -> Option<String>) -> Result<Vec<Setting>> {
    let catalog = context.names.catalog(&context.names.home)?;
    let columns = catalog.tables().flat_map(|table| table.live_columns().map(move |(_, column)| (table, column)));
    let settings = columns.filter_map(|(table, column)| {
        let (setting, schema) =
            (get(&catalog, table, column)?, catalog.schema(table.schema).map(|schema| schema.name.clone()));
        Some((schema, table.name.clone(), column.name.clone(), setting))
    });
    Ok(settings.collect())
}

fn merge_rule(_: &Catalog, _: &Table, column: &Column) -> Option<String> {
    Some(column.merge_rule?.name().to_owned())
}

fn mask(catalog: &Catalog, table: &Table, column: &Column) -> Option<String> {
    Some(column.mask.as_ref()?.print(SqlNames::of(catalog, Some(table))))
}

fn is_masked(context: &Context, branch: BranchId) -> Result<bool> {
    match context.names.store().begin().peek(branch, layout::MASKING_KEY) {
        Err(minuet_storage::Error::BranchGone) => Ok(false),
        masking => Ok(masking.sql()?.is_some()),
    }
}

/// The branches of this database, and the databases, that can be restored.
fn dropped(context: &Context) -> Result<Vec<(&'static str, String, SystemTime)>> {
    let describe = |Recycled { time, tree, dropped, .. }| match dropped {
        Dropped::Branch(branch) if tree == context.names.tree => Some(("branch", branch.name, time)),
        Dropped::Tree(database) => Some(("database", database.name, time)),
        _ => None,
    };
    Ok(context.names.store().recycled().sql()?.into_iter().filter_map(describe).collect())
}

fn owner(context: &Context, rights: &Rights) -> Result<Oid> {
    Ok(if rights.owner == DATABASE_OWNER { context.names.guard.database_rights()?.owner } else { rights.owner })
}

/// Each with what keeps it.
fn snapshots(context: &Context) -> Result<Vec<(SnapshotInfo, &'static str)>> {
    let store = context.names.store();
    let automatic: HashSet<_> = store.automatic_snapshots().sql()?.iter().map(Snapshot::id).collect();
    let with_kind = |snapshot: SnapshotInfo| match snapshot.name {
        Some(_) => (snapshot, "named"),
        None if automatic.contains(&snapshot.id) => (snapshot, "automatic"),
        None => (snapshot, "in use"),
    };
    Ok(store.snapshots(context.names.tree).sql()?.into_iter().map(with_kind).collect())
}

/// For each branch and named snapshot, the bytes that none of the others holds.
fn space(context: &Context) -> Result<impl Iterator<Item = ((String, &'static str), u64)>> {
    let (store, tree) = (context.names.store(), context.names.tree);
    let (cut, mut versions) = (store.cut(tree, Freshness::Latest).sql()?, Vec::new());
    for name in store.names(tree) {
        match context.names.version_named(&name) {
            Some(Version::Branch(branch)) => versions.extend(cut.snapshot(branch).map(|tip| ((name, "branch"), tip))),
            Some(Version::Snapshot(snapshot)) => versions.push(((name, "snapshot"), snapshot)),
            None => {}
        }
    }
    let (names, versions): (Vec<_>, Vec<_>) = versions.into_iter().unzip();
    Ok(names.into_iter().zip(exclusive_bytes(&versions).sql()?))
}

/// None once it has been dropped.
fn branch_name(context: &Context, branch: BranchId) -> Option<String> {
    context.names.store().branch_by_id(branch).map(|branch| branch.name)
}

fn timestamp(time: SystemTime) -> Value {
    Value::Timestamp(timestamp_of(time))
}

//! Branches, snapshots and the server's counters.

use std::time::SystemTime;

use foldhash::HashSet;
use minuet_storage::{BranchId, Snapshot, SnapshotInfo};
use minuet_types::{Value, timestamp_of};

use crate::system::Context;

views! {
    15001 minuet.branches(context) for branch in context.names.store().branches(context.names.tree) => {
        name: TEXT = branch.name,
        parent: TEXT = branch.parent.and_then(|parent| branch_name(context, parent)),
        created_at: TIMESTAMPTZ = timestamp(branch.created_at),
        origin_snapshot: INT8 = branch.origin.map(|snapshot| snapshot.0 as i64),
        is_current: BOOL = context.names.home.branch() == Some(branch.id),
    }
    15002 minuet.snapshots(context) for (snapshot, kind) in snapshots(context) => {
        id: INT8 = snapshot.id.0 as i64,
        name: TEXT = snapshot.name,
        branch: TEXT = branch_name(context, snapshot.branch),
        created_at: TIMESTAMPTZ = timestamp(snapshot.created_at),
        kind: TEXT = kind,
    }
    15003 minuet.stats(context) for (name, value) in [context.names.store().stats(), (context.stats)()].concat() => {
        name: TEXT = name,
        value: INT8 = value as i64,
    }
}

/// Each with what keeps it.
fn snapshots(context: &Context) -> Vec<(SnapshotInfo, &'static str)> {
    let store = context.names.store();
    let automatic: HashSet<_> = store.automatic_snapshots().iter().map(Snapshot::id).collect();
    let with_kind = |snapshot: SnapshotInfo| match snapshot.name {
        Some(_) => (snapshot, "named"),
        None if automatic.contains(&snapshot.id) => (snapshot, "automatic"),
        None => (snapshot, "in use"),
    };
    store.snapshots(context.names.tree).into_iter().map(with_kind).collect()
}

/// None once it has been dropped.
fn branch_name(context: &Context, branch: BranchId) -> Option<String> {
    context.names.store().branch_by_id(branch).map(|branch| branch.name)
}

fn timestamp(time: SystemTime) -> Value {
    Value::Timestamp(timestamp_of(time))
}

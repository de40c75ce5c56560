//! Branches, snapshots and the server's counters.

use std::time::SystemTime;

use minuet_storage::BranchId;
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
    15002 minuet.snapshots(context) for snapshot in context.names.store().snapshots(context.names.tree) => {
        id: INT8 = snapshot.id.0 as i64,
        name: TEXT = snapshot.name,
        branch: TEXT = branch_name(context, snapshot.branch),
        created_at: TIMESTAMPTZ = timestamp(snapshot.created_at),
    }
    15003 minuet.stats(context) for (name, value) in [context.names.store().stats(), (context.stats)()].concat() => {
        name: TEXT = name,
        value: INT8 = value as i64,
    }
}

/// None once it has been dropped.
fn branch_name(context: &Context, branch: BranchId) -> Option<String> {
    context.names.store().branch_by_id(branch).map(|branch| branch.name)
}

fn timestamp(time: SystemTime) -> Value {
    Value::Timestamp(timestamp_of(time))
}

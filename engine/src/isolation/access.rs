//! What a statement will read and lock.

use std::sync::Arc;

use minuet_catalog::{LockWait, Oid, StorageId, Table, layout};
use minuet_planner::{Node, Query, Route};
use minuet_storage::{BranchId, KeyRange};
use minuet_types::Volatility;
use smallvec::SmallVec;

pub(crate) struct Access {
    pub route: Route,
    /// Whether it changes or locks rows.
    pub writes: bool,
    /// Whether it is an INSERT, an UPDATE, a DELETE or a MERGE.
    pub is_plain_write: bool,
    /// Whether it says SKIP LOCKED.
    pub skips_locked: bool,
    pub scans: SmallVec<[TableScan; 2]>,
    /// None if it calls no user's function and fires no trigger.
    pub calls: Option<Box<Calls>>,
}

/// What matters of a statement within which others run.
#[derive(Default)]
pub(crate) struct Calls {
    /// Whether one of those is a volatile function's or a trigger's.
    pub may_write: bool,
    /// The keys that it may still read once they have written.
    pub viewed: Vec<(BranchId, KeyRange)>,
    /// Those that it scans or writes.
    pub tables: Vec<(BranchId, Arc<Table>)>,
}

#[derive(Clone, Copy)]
pub(crate) struct TableScan {
    /// None in a snapshot.
    pub branch: Option<BranchId>,
    pub table: Oid,
    /// Whether it locks each row before reading it, so that what it reads cannot change.
    pub locks_first: bool,
    /// Whether it leads to row locks, without a writer having taken the table's lock first.
    pub needs_table_lock: bool,
}

impl Access {
    pub fn of(query: &Query, route: Route, writes: bool) -> Access {
        let (mut scans, locks_rows) = (SmallVec::new(), !matches!(query.plan.node, Node::Modify(_)));
        let mut skips_locked = false;
        query.plan.walk(&mut |plan| {
            skips_locked |= matches!(plan.node, Node::Lock { wait: LockWait::Skip, .. });
            if let Node::Scan(scan) = &plan.node {
                scans.push(TableScan {
                    branch: scan.version.branch(),
                    table: scan.table.oid,
                    locks_first: scan.locks_first,
                    needs_table_lock: scan.row_key.is_some() && (locks_rows || !scan.locks_first),
                });
            }
        });
        let is_plain_write = writes && matches!(command_of(query), "INSERT" | "UPDATE" | "DELETE" | "MERGE");
        Access { route, writes, is_plain_write, skips_locked, scans, calls: Calls::of(query).map(Box::new) }
    }

    /// For DO and CALL, which read nothing themselves.
    pub fn of_code() -> Access {
        let (scans, calls) = (SmallVec::new(), Some(Box::new(Calls { may_write: true, ..Calls::default() })));
        Access { route: Route::Transaction, writes: false, is_plain_write: false, skips_locked: false, scans, calls }
    }
}

impl Calls {
    fn of(query: &Query) -> Option<Calls> {
        let routines = query.routines();
        let calls = |volatility| routines.iter().filter(move |call| call.routine.volatility == volatility);
        let may_write = calls(Volatility::Volatile).next().is_some() || query.fires_triggers();
        if !may_write {
            return (!routines.is_empty()).then(Calls::default);
        }
        let (mut viewed, mut tables) = (Vec::new(), Vec::new());
        query.plan.walk(&mut |plan| match &plan.node {
            Node::Scan(scan) if let Some(branch) = scan.version.branch() => {
                let index = scan.access.index.iter().map(|index| layout::range(index.storage));
                let rows = [layout::range(scan.table.storage), layout::large_values(scan.table.storage)];
                viewed.extend(index.chain(rows).map(|range| (branch, range)));
                tables.push((branch, scan.table.clone()));
            }
            Node::Modify(modify) => {
                let members = modify.target.rules.members.iter().map(|member| &member.table);
                tables.extend(members.chain([&modify.target.table]).map(|table| (modify.target.branch, table.clone())));
            }
            _ => {}
        });
        // A stable function reads through its caller's view, and may read any table.
        for branch in calls(Volatility::Stable).filter_map(|call| call.version.branch()) {
            let any = [layout::range(StorageId(0)), layout::large_values(StorageId(0))];
            viewed.extend(any.map(|range| (branch, KeyRange::prefix(&range.start[..1]))));
        }
        Some(Calls { may_write, viewed, tables })
    }
}

/// What a query that writes is called in errors.
pub(crate) fn command_of(query: &Query) -> &'static str {
    let mut top = &query.plan;
    while let (Node::Compute(_) | Node::AfterWrites(_), Some(input)) = (&top.node, top.inputs.last()) {
        top = input;
    }
    match &top.node {
        Node::Modify(modify) => modify.action.command(),
        _ => "SELECT FOR UPDATE",
    }
}

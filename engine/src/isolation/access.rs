//! What a statement will read and lock.

use minuet_catalog::Oid;
use minuet_planner::{Action, Node, Query, Route};
use minuet_storage::BranchId;
use smallvec::SmallVec;

pub(crate) struct Access {
    pub route: Route,
    /// Whether it changes or locks rows.
    pub writes: bool,
    /// Whether it is an INSERT, an UPDATE or a DELETE.
    pub is_plain_write: bool,
    pub scans: SmallVec<[TableScan; 2]>,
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
        query.plan.walk(&mut |plan| {
            if let Node::Scan(scan) = &plan.node {
                scans.push(TableScan {
                    branch: scan.version.branch(),
                    table: scan.table.oid,
                    locks_first: scan.locks_first,
                    needs_table_lock: scan.row_key.is_some() && (locks_rows || !scan.locks_first),
                });
            }
        });
        let is_plain_write = writes && matches!(command_of(query), "INSERT" | "UPDATE" | "DELETE");
        Access { route, writes, is_plain_write, scans }
    }
}

/// What a query that writes is called in errors.
pub(crate) fn command_of(query: &Query) -> &'static str {
    let mut top = &query.plan;
    while let (Node::Compute(_) | Node::AfterWrites(_), Some(input)) = (&top.node, top.inputs.last()) {
        top = input;
    }
    match &top.node {
        Node::Modify(modify) => match modify.action {
            Action::Insert { .. } => "INSERT",
            Action::Update { .. } => "UPDATE",
            Action::Delete { .. } => "DELETE",
        },
        _ => "SELECT FOR UPDATE",
    }
}

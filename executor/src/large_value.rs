//! Reading the large values of a scanned row, and no more of them than the statement needs.

use minuet_catalog::RowSource;
use minuet_planner::{Action, ColumnId, ColumnSet, Expr, Modify, Node, Query, Scan};
use minuet_types::Result;

use crate::Executor;

impl Executor<'_> {
    /// For a row in the slots that holds references. Returns whether it passes the scan's filter.
    #[cold]
    pub(crate) fn filter_and_resolve(&mut self, scan: &Scan) -> Result<bool> {
        let mut tested = ColumnSet::default();
        scan.filter.iter().for_each(|condition| condition.add_columns(&mut tested));
        self.resolve(scan, |column| tested.contains(column))?;
        if !Expr::all_hold(&scan.filter, self)? {
            return Ok(false);
        }
        let query = self.query;
        let carried = self.carried.take().unwrap_or_else(|| query.map(carried_columns).unwrap_or_default());
        let resolved = self.resolve(scan, |column| !carried.contains(column));
        self.carried = Some(carried);
        resolved.map(|()| true)
    }

    fn resolve(&mut self, scan: &Scan, is_needed: impl Fn(&ColumnId) -> bool) -> Result<()> {
        let source = RowSource::Transaction(self.transaction, &scan.version);
        let mut needed = scan.columns.iter().filter(|(_, column)| is_needed(column));
        needed.try_for_each(|(_, column)| source.resolve(scan.table.storage, &mut self.slots[column.0]))
    }
}

/// The columns that an UPDATE or a DELETE only hands to its writer, for which a reference will do.
fn carried_columns(query: &Query) -> ColumnSet {
    let (mut used, mut writes, mut is_vectorized) = (ColumnSet::default(), Vec::new(), false);
    used.extend(query.result.iter().flatten().map(|(_, column)| column));
    query.plan.walk(&mut |plan| {
        // DataFusion has no form for a reference.
        is_vectorized |= plan.vectorized && plan.scans().iter().any(|scan| scan.row_key.is_some());
        match &plan.node {
            Node::Modify(modify) => {
                writes.push(&**modify);
                plan.node.exprs().into_iter().for_each(|expr| expr.add_columns(&mut used));
            }
            node => node.add_used(&mut used),
        }
    });
    let [modify] = writes[..] else { return ColumnSet::default() };
    let sees_whole_rows =
        !modify.target.is_plain() || !modify.target.rules.partition_tests.is_empty() || !modify.checks.tests.is_empty();
    if is_vectorized || sees_whole_rows || matches!(modify.action, Action::Insert { .. } | Action::Merge { .. }) {
        return ColumnSet::default();
    }
    let examined = examined_positions(modify);
    let columns = modify.result.iter().enumerate();
    let carried =
        columns.filter(|(position, column)| !examined.contains(&ColumnId(*position)) && !used.contains(column));
    carried.map(|(_, column)| *column).collect()
}

/// Those whose values the table's indexes and constraints need, each as the id that it has in the table's rules.
fn examined_positions(modify: &Modify) -> ColumnSet {
    let (table, rules, mut examined) = (&modify.target.table, &modify.target.rules, ColumnSet::default());
    let generated = rules.generated.iter().map(|(_, exprs)| exprs);
    let indexed = rules.indexes.iter().map(|(_, exprs)| exprs);
    for exprs in generated.chain(indexed).chain(&rules.domains).chain([&rules.checks]) {
        exprs.exprs.iter().for_each(|expr| expr.add_columns(&mut examined));
    }
    let keys = table.indexes.iter().flat_map(|index| index.columns());
    let foreign = table.foreign_keys.iter().flat_map(|key| key.columns.iter().copied());
    let enums = table.live_columns().filter(|(_, column)| column.ty.enumeration().is_some());
    // The writer tells whether a value has changed by comparing it with the old one.
    let assigned = match &modify.action {
        Action::Update { changes, .. } => changes.iter().map(|(position, _)| *position).collect(),
        _ => Vec::new(),
    };
    let computed = rules.generated.iter().map(|(position, _)| *position);
    examined.extend(
        keys.chain(foreign).chain(enums.map(|(position, _)| position)).chain(assigned).chain(computed).map(ColumnId),
    );
    examined
}

//! What INSERT, UPDATE and DELETE do with each row.

use std::sync::Arc;

use minuet_catalog::{Catalog, Index, Oid, Table, Trigger};
use minuet_storage::BranchId;

use crate::{ColumnId, Expr, RoutineCall};

#[derive(Clone, Debug)]
pub struct Modify {
    pub target: Target,
    pub action: Action,
    /// By position: receives the row written, or the row deleted, for RETURNING.
    pub result: Vec<ColumnId>,
}

/// A table to write to.
#[derive(Clone, Debug)]
pub struct Target {
    pub branch: BranchId,
    pub catalog: Arc<Catalog>,
    pub table: Arc<Table>,
    pub rules: Arc<RowRules>,
    /// Whether the user may read the table, and so see a row in an error.
    pub shows_rows: bool,
}

/// What a table's definition computes from each row that is written.
#[derive(Clone, Debug, Default)]
pub struct RowRules {
    /// Each generated column's position and value.
    pub generated: Vec<(usize, RowExprs)>,
    /// Each raises an error if a column's value is not of its domain.
    pub domains: Vec<RowExprs>,
    /// In the order of the table's checks.
    pub checks: RowExprs,
    /// For each index that is not plain: its expressions, and then its predicate.
    pub indexes: Vec<(Oid, RowExprs)>,
    /// Only a statement's target has them.
    pub triggers: Vec<BoundTrigger>,
}

#[derive(Clone, Debug)]
pub struct BoundTrigger {
    pub trigger: Arc<Trigger>,
    pub function: RoutineCall,
    /// Over the old row followed by the new one.
    pub condition: Option<RowExprs>,
}

/// Expressions over one row of a table, in which column `i` has the id `i`.
#[derive(Clone, Debug, Default)]
pub struct RowExprs {
    pub exprs: Vec<Expr>,
    /// How many ids they use.
    pub slots: usize,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// `row` has an expression for each position.
    Insert {
        row: Vec<Expr>,
        on_conflict: Option<OnConflict>,
    },
    /// The input has the old row in `result`.
    Update {
        row_key: ColumnId,
        changes: Vec<(usize, Expr)>,
    },
    Delete {
        row_key: ColumnId,
    },
}

#[derive(Clone, Debug)]
pub struct OnConflict {
    pub arbiters: Vec<Arc<Index>>,
    /// None does nothing.
    pub update: Option<Upsert>,
}

/// Its expressions read the existing row in the statement's `result`, and the proposed one in `excluded`.
#[derive(Clone, Debug)]
pub struct Upsert {
    pub excluded: Vec<ColumnId>,
    pub changes: Vec<(usize, Expr)>,
    pub condition: Option<Expr>,
}

impl Target {
    /// Also through the actions of foreign keys.
    pub fn may_fire_triggers(&self) -> bool {
        let (mut seen, mut next) = (vec![self.table.oid], vec![&self.table]);
        while let Some(table) = next.pop() {
            if !table.triggers.is_empty() {
                return true;
            }
            for (child, _) in self.catalog.references_to(table.oid) {
                if !seen.contains(&child.oid) {
                    seen.push(child.oid);
                    next.push(child);
                }
            }
        }
        false
    }
}

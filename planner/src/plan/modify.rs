//! What INSERT, UPDATE and DELETE do with each row.

use minuet_types::Error;
use std::sync::{Arc, OnceLock};

use minuet_catalog::{Catalog, Index, Oid, Table, Trigger, TriggerEvent};
use minuet_storage::BranchId;

use crate::{ColumnId, Expr, PartitionTest, Router, RoutineCall};

#[derive(Clone, Debug)]
pub struct Modify {
    pub target: Target,
    pub action: Action,
    /// By position: receives the row written, or the row deleted, for RETURNING.
    pub result: Vec<ColumnId>,
    pub checks: RowChecks,
    /// For RETURNING's system columns: receive the written row's key, and whether ON CONFLICT updated it.
    pub report: Option<[ColumnId; 2]>,
}

impl Modify {
    pub fn new(target: Target, action: Action, result: Vec<ColumnId>) -> Modify {
        Modify { target, action, result, checks: RowChecks::default(), report: None }
    }
}

/// What policies and views ask of a statement's rows.
#[derive(Clone, Debug, Default)]
pub struct RowChecks {
    /// By position: receives the row to test.
    pub row: Vec<ColumnId>,
    pub tests: Vec<RowCheck>,
}

#[derive(Clone, Debug)]
pub struct RowCheck {
    pub stage: CheckStage,
    pub condition: Expr,
    pub error: Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckStage {
    /// A new row, before it is written.
    Insert,
    Update,
    /// The row that ON CONFLICT or MERGE is about to update.
    BeforeUpdate,
    /// The row that MERGE is about to delete.
    BeforeDelete,
    /// An inserted or updated row, once it is written.
    Written,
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
    pub rewrites: Vec<BoundRule>,
    pub exclusions: Vec<Exclusion>,
    /// For a partition: one for each table above it.
    pub partition_tests: Vec<PartitionTest>,
    /// For a statement's target: its descendants that have rows.
    pub members: Vec<Member>,
    pub router: Option<Router>,
}

/// A rule of CREATE RULE.
#[derive(Clone, Debug)]
pub struct BoundRule {
    pub call: BoundTrigger,
    pub is_instead: bool,
    pub replaces_all: bool,
    pub returns_rows: bool,
    /// Whether it does to its own relation what it is a rule for.
    pub is_recursive: bool,
}

/// How an exclusion constraint finds the rows that a new one conflicts with.
#[derive(Clone, Debug)]
pub struct Exclusion {
    pub index: Oid,
    /// Each with whether it is an equality.
    pub probes: Vec<(crate::Probe, bool)>,
    /// Over a stored row's keys and then the new row's: the value of each probe, and last, whether the two conflict.
    pub exprs: RowExprs,
}

/// A table that a write to its ancestor may reach.
#[derive(Clone, Debug)]
pub struct Member {
    pub table: Arc<Table>,
    /// Bound when a row first reaches it.
    pub target: OnceLock<Target>,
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
    /// The input has the matching row in `result`, or a null key.
    Merge {
        row_key: ColumnId,
        clauses: Vec<MergeClause>,
    },
}

#[derive(Clone, Debug)]
pub struct MergeClause {
    pub is_matched: bool,
    pub condition: Option<Expr>,
    /// None does nothing.
    pub event: Option<TriggerEvent>,
    /// For an insert, each position has one.
    pub values: Vec<(usize, Expr)>,
}

impl Action {
    pub fn command(&self) -> &'static str {
        match self {
            Action::Insert { .. } => "INSERT",
            Action::Update { .. } => "UPDATE",
            Action::Delete { .. } => "DELETE",
            Action::Merge { .. } => "MERGE",
        }
    }

    /// What it may do to rows, in the order in which BEFORE STATEMENT triggers fire.
    pub fn events(&self) -> &'static [TriggerEvent] {
        use TriggerEvent::*;
        const SUBSETS: [&[TriggerEvent]; 8] = [
            &[],
            &[Insert],
            &[Update],
            &[Insert, Update],
            &[Delete],
            &[Insert, Delete],
            &[Update, Delete],
            &[Insert, Update, Delete],
        ];
        match self {
            Action::Insert { on_conflict: Some(OnConflict { update: Some(_), .. }), .. } => &[Insert, Update],
            Action::Insert { .. } => &[Insert],
            Action::Update { .. } => &[Update],
            Action::Delete { .. } => &[Delete],
            Action::Merge { clauses, .. } => {
                let has = |event| usize::from(clauses.iter().any(|clause| clause.event == Some(event)));
                SUBSETS[has(Insert) + 2 * has(Update) + 4 * has(Delete)]
            }
        }
    }

    /// The positions that its SET clauses name.
    pub fn assigned(&self) -> Vec<usize> {
        let changes: Vec<&(usize, Expr)> = match self {
            Action::Insert { on_conflict, .. } => {
                on_conflict.iter().flat_map(|clause| &clause.update).flat_map(|upsert| &upsert.changes).collect()
            }
            Action::Update { changes, .. } => changes.iter().collect(),
            Action::Delete { .. } => Vec::new(),
            Action::Merge { clauses, .. } => clauses
                .iter()
                .filter(|clause| clause.event == Some(TriggerEvent::Update))
                .flat_map(|clause| &clause.values)
                .collect(),
        };
        changes.into_iter().map(|(position, _)| *position).collect()
    }
}

#[derive(Clone, Debug)]
pub struct OnConflict {
    pub arbiters: Vec<Arc<Index>>,
    /// Whether it names none, so that a partition's own unique indexes count too.
    pub takes_any_index: bool,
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
    /// Whether it is a view, whose INSTEAD OF triggers do the writing.
    pub fn is_view(&self) -> bool {
        self.table.storage.0 == 0
    }

    /// Whether a row goes straight into the table, with no trigger and no choice of partition.
    pub fn is_plain(&self) -> bool {
        self.rules.triggers.is_empty()
            && self.rules.rewrites.is_empty()
            && self.rules.members.is_empty()
            && self.rules.router.is_none()
    }

    /// Also through the actions of foreign keys.
    pub fn may_fire_triggers(&self) -> bool {
        let (mut seen, mut next) = (vec![self.table.oid], vec![&self.table]);
        while let Some(table) = next.pop() {
            if !table.triggers.is_empty() {
                return true;
            }
            let referencing = self
                .catalog
                .references_to(table.oid)
                .map(|(child, _)| child)
                .chain(self.catalog.references_through(table).map(|(_, child, _)| child));
            for child in referencing.chain(self.catalog.children_of(table.oid)) {
                if !seen.contains(&child.oid) {
                    seen.push(child.oid);
                    next.push(child);
                }
            }
        }
        false
    }
}

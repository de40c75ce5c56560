//! INSERT, UPDATE, DELETE and MERGE.

use super::{Expr, FromItem, Query, SelectItem, Step, TableRef, With};

#[derive(Clone, Debug)]
pub struct Write {
    pub with: Option<With>,
    pub table: TableRef,
    pub alias: Option<String>,
    pub action: Action,
    pub returning: Option<Vec<SelectItem>>,
}

#[derive(Clone, Debug)]
pub enum Action {
    Insert(Box<Insert>),
    Update { assignments: Vec<Assignment>, from: Vec<FromItem>, condition: Option<Expr> },
    Delete { using: Vec<FromItem>, condition: Option<Expr> },
    Merge { source: Box<FromItem>, condition: Expr, clauses: Vec<MergeClause> },
}

#[derive(Clone, Debug)]
pub struct MergeClause {
    pub is_matched: bool,
    pub condition: Option<Expr>,
    pub action: MergeAction,
}

#[derive(Clone, Debug)]
pub enum MergeAction {
    Insert(Box<Insert>),
    Update(Vec<Assignment>),
    Delete,
    Nothing,
}

#[derive(Clone, Debug)]
pub struct Insert {
    pub columns: Vec<ColumnTarget>,
    pub overriding: Option<Overriding>,
    /// None for DEFAULT VALUES.
    pub source: Option<Box<Query>>,
    pub on_conflict: Option<OnConflict>,
}

/// Whose value for an identity column is set aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overriding {
    SystemValue,
    UserValue,
}

/// A column, or with steps, a part of its value.
#[derive(Clone, Debug)]
pub struct ColumnTarget {
    pub name: String,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug)]
pub enum Assignment {
    One(ColumnTarget, Expr),
    /// `(a, b) = row`
    Several(Vec<ColumnTarget>, Expr),
}

#[derive(Clone, Debug)]
pub struct OnConflict {
    pub arbiter: Option<Arbiter>,
    /// None for DO NOTHING.
    pub update: Option<(Vec<Assignment>, Option<Expr>)>,
}

#[derive(Clone, Debug)]
pub enum Arbiter {
    Index { keys: Vec<Expr>, predicate: Option<Expr> },
    Constraint(String),
}

impl Assignment {
    pub fn columns_mut(&mut self) -> &mut [ColumnTarget] {
        match self {
            Assignment::One(column, _) => std::slice::from_mut(column),
            Assignment::Several(columns, _) => columns,
        }
    }
}

//! Queries and their clauses.

use std::sync::Arc;

use minuet_catalog::{LockWait, Persistence};

use super::{DataType, Expr, Path, SortKey, Statement, Window};
use crate::{JoinKind, SetOperation};

#[derive(Clone, Debug)]
pub struct Query {
    pub with: Option<With>,
    pub body: Body,
    pub order: Vec<SortKey>,
    pub offset: Option<Expr>,
    /// LIMIT or FETCH.
    pub limit: Option<Expr>,
    pub with_ties: bool,
    pub locks: Vec<Lock>,
}

impl Query {
    pub fn of(body: Body) -> Query {
        Query { with: None, body, order: Vec::new(), offset: None, limit: None, with_ties: false, locks: Vec::new() }
    }

    /// Its body, if it has no other clause.
    pub fn bare_body(&self) -> Option<&Body> {
        let is_limited = self.offset.is_some() || self.limit.is_some();
        (self.with.is_none() && self.order.is_empty() && !is_limited && self.locks.is_empty()).then_some(&self.body)
    }
}

#[derive(Clone, Debug)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    /// In parentheses.
    Query(Box<Query>),
    SetOperation {
        operation: SetOperation,
        all: bool,
        left: Box<Body>,
        right: Box<Body>,
    },
}

#[derive(Clone, Debug)]
pub struct With {
    pub is_recursive: bool,
    /// Shared, as the binder keeps one to bind it again for each reference.
    pub ctes: Vec<Arc<Cte>>,
}

#[derive(Clone, Debug)]
pub struct Cte {
    pub alias: Alias,
    pub is_materialized: bool,
    pub statement: Statement,
    pub search: Option<Search>,
    pub cycle: Option<Cycle>,
}

/// `SEARCH DEPTH FIRST BY columns SET sequence`, or BREADTH FIRST.
#[derive(Clone, Debug)]
pub struct Search {
    pub is_depth_first: bool,
    pub columns: Vec<String>,
    pub sequence: String,
}

/// `CYCLE columns SET mark TO in_cycle DEFAULT otherwise USING path`
#[derive(Clone, Debug)]
pub struct Cycle {
    pub columns: Vec<String>,
    pub mark: String,
    pub in_cycle: Expr,
    pub otherwise: Expr,
    pub path: String,
}

#[derive(Clone, Debug, Default)]
pub struct Select {
    pub distinct: Option<Distinct>,
    pub items: Vec<SelectItem>,
    pub into: Option<(Path, Persistence)>,
    pub from: Vec<FromItem>,
    pub condition: Option<Expr>,
    pub group_by: GroupBy,
    pub having: Option<Expr>,
    pub windows: Vec<(String, Window)>,
}

#[derive(Clone, Debug)]
pub enum Distinct {
    Rows,
    On(Vec<Expr>),
}

#[derive(Clone, Debug)]
pub enum SelectItem {
    Star,
    /// With its alias.
    /// With its alias, and where the expression ends.
    Expr(Expr, Option<String>, sqlparser::tokenizer::Location),
}

#[derive(Clone, Debug, Default)]
pub struct GroupBy {
    /// Whether equal grouping sets count once.
    pub distinct: bool,
    pub items: Vec<GroupItem>,
}

#[derive(Clone, Debug)]
pub enum GroupItem {
    Keys(Vec<Expr>),
    Rollup(Vec<Vec<Expr>>),
    Cube(Vec<Vec<Expr>>),
    Sets(Vec<GroupItem>),
}

#[derive(Clone, Debug)]
pub struct Lock {
    pub strength: LockStrength,
    /// None are named if it means all.
    pub tables: Vec<Path>,
    pub wait: LockWait,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockStrength {
    KeyShare,
    Share,
    NoKeyUpdate,
    Update,
}

#[derive(Clone, Debug)]
pub struct FromItem {
    pub source: FromSource,
    pub alias: Option<Alias>,
}

#[derive(Clone, Debug)]
pub enum FromSource {
    Table(TableRef),
    Subquery {
        query: Box<Query>,
        is_lateral: bool,
    },
    /// One function, or those of ROWS FROM.
    Functions {
        functions: Vec<RangeFunction>,
        with_ordinality: bool,
    },
    Joined(Box<FromItem>, Vec<Join>),
}

#[derive(Clone, Debug)]
pub struct Alias {
    pub name: String,
    pub columns: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct TableRef {
    pub name: Path,
    /// ONLY leaves out the table's descendants.
    pub only: bool,
    pub as_of: Option<AsOf>,
    pub sample: Option<Box<Sample>>,
}

/// TABLESAMPLE. Both methods choose each row by itself.
#[derive(Clone, Debug)]
pub struct Sample {
    pub percent: Expr,
    pub seed: Option<Expr>,
}

#[derive(Clone, Debug)]
pub enum AsOf {
    /// A name or an id, and the span of the whole clause.
    Snapshot(Expr, super::Span),
    Timestamp(Expr),
}

#[derive(Clone, Debug)]
pub struct RangeFunction {
    pub call: Expr,
    /// The columns of a function that returns records.
    pub definitions: Vec<(String, DataType)>,
}

#[derive(Clone, Debug)]
pub struct Join {
    pub kind: JoinKind,
    /// A right join is a left one whose sides are to be swapped.
    pub is_right: bool,
    pub right: FromItem,
    pub condition: JoinCondition,
}

#[derive(Clone, Debug)]
pub enum JoinCondition {
    Cross,
    Natural,
    On(Expr),
    /// The alias names a row of just these columns.
    Using {
        columns: Vec<String>,
        alias: Option<String>,
    },
}

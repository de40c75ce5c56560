//! What a proxy asks of each worker. No expression in it needs the session.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use minuet_catalog::Table;
use minuet_planner::{AggregateCall, ColumnId, Expr, Join, Node, Plan, SortKey};
use minuet_types::{Env, Result};
use serde::{Deserialize, Serialize};

use super::parcel;
use crate::form::Form;
use crate::sieve::KeySet;

/// Apart from the query's own columns, and from those that aggregates count down from the end.
pub const LEAF_NUMBER: ColumnId = ColumnId(usize::MAX / 2);

#[derive(Serialize, Deserialize)]
pub enum Job {
    /// Fills the cache with these columns, and answers with their forms. All workers then use those that show them all.
    Survey {
        table: Arc<Table>,
        positions: Vec<usize>,
    },
    Run(Box<Task>),
}

#[derive(Serialize, Deserialize)]
pub struct Task {
    pub fragment: Fragment,
    /// Rows with other values will be dropped.
    pub wanted_keys: Vec<(ColumnId, Arc<KeySet>)>,
    /// What the proxy expects of the fragment.
    pub columns: Vec<(ColumnId, Form)>,
    pub ending: Ending,
    pub env: Env,
    pub slots: usize,
}

/// The part of a [`Plan`] that runs in one process between two exchanges.
#[derive(Serialize, Deserialize)]
pub struct Fragment {
    pub step: Step,
    pub inputs: Vec<Fragment>,
    pub output: Vec<ColumnId>,
    pub rows: f64,
}

#[derive(Serialize, Deserialize)]
pub enum Step {
    Supply(Supply),
    Filter(Vec<Expr>),
    Compute(Vec<(ColumnId, Expr)>),
    Join(Join),
    Aggregate { groups: Vec<(ColumnId, Expr)>, calls: Vec<AggregateCall> },
}

/// Each has a [`parcel::Feed`].
#[derive(Serialize, Deserialize)]
pub enum Supply {
    /// Its feed lists the worker's leaves.
    Table(TableScan),
    /// Its feed has the rows of a shuffle or a broadcast.
    Received(Vec<(ColumnId, Form)>),
}

#[derive(Serialize, Deserialize)]
pub struct TableScan {
    pub table: Arc<Table>,
    pub positions: Vec<usize>,
    /// One for each position, and perhaps [`LEAF_NUMBER`].
    pub columns: Vec<(ColumnId, Form)>,
    pub filter: Vec<Expr>,
}

/// What a worker makes of the fragment's rows before it sends them.
#[derive(Serialize, Deserialize)]
pub enum Ending {
    Rows,
    /// Of a scan.
    InTableOrder,
    Best {
        keys: Vec<SortKey>,
        count: usize,
    },
    /// For a shuffle: each key, and the form of what it is to be compared with.
    Keyed(Vec<(Expr, Form)>),
    Partial {
        groups: Vec<(ColumnId, Expr)>,
        calls: Vec<AggregateCall>,
    },
}

impl Job {
    pub fn survey_schema() -> SchemaRef {
        parcel::value_schema()
    }
}

/// One worker's answer to a survey.
pub fn forms_in(batch: &RecordBatch) -> Result<Vec<Form>> {
    parcel::value_in(batch)
}

impl Step {
    pub fn of(node: Node) -> Option<Step> {
        Some(match node {
            Node::Filter(conditions) => Step::Filter(conditions),
            Node::Compute(columns) => Step::Compute(columns),
            Node::Join(join) => Step::Join(join),
            Node::Aggregate { groups, calls } => Step::Aggregate { groups, calls },
            _ => return None,
        })
    }
}

impl Fragment {
    /// Each supply is added to the list, and becomes the work table of its number there.
    pub fn plan<'f>(&'f self, supplies: &mut Vec<&'f Supply>) -> Plan {
        let node = match &self.step {
            Step::Supply(supply) => {
                supplies.push(supply);
                Node::WorkTable { id: ColumnId(supplies.len() - 1), columns: self.output.clone() }
            }
            Step::Filter(conditions) => Node::Filter(conditions.clone()),
            Step::Compute(columns) => Node::Compute(columns.clone()),
            Step::Join(join) => Node::Join(join.clone()),
            Step::Aggregate { groups, calls } => Node::Aggregate { groups: groups.clone(), calls: calls.clone() },
        };
        let inputs = self.inputs.iter().map(|input| input.plan(supplies)).collect();
        Plan { node, inputs, output: self.output.clone(), rows: self.rows, vectorized: true }
    }
}

//! What a proxy asks of each worker. No expression in it needs the session.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use minuet_catalog::Table;
use minuet_planner::{AggregateCall, ColumnId, Expr, Join, Node, Plan, SortKey};
use minuet_types::{Env, Result};
use serde::{Deserialize, Serialize};

use super::input;
use crate::format::ColumnFormat;
use crate::runtime_filter::RuntimeFilter;

/// Apart from the query's own columns, and from those that aggregates count down from the end.
pub const LEAF_NUMBER: ColumnId = ColumnId(usize::MAX / 2);

#[derive(Serialize, Deserialize)]
pub enum Job {
    /// Fills the cache with these columns, and answers with their formats. The proxy merges those for all workers.
    DescribeColumns {
        table: Arc<Table>,
        positions: Vec<usize>,
    },
    Run(Box<Task>),
}

#[derive(Serialize, Deserialize)]
pub struct Task {
    pub fragment: Fragment,
    /// Rows with other values will be dropped.
    pub runtime_filters: Vec<(ColumnId, Arc<RuntimeFilter>)>,
    /// What the proxy expects of the fragment.
    pub columns: Vec<(ColumnId, ColumnFormat)>,
    pub fragment_output: FragmentOutput,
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
    FragmentSource(FragmentSource),
    Filter(Vec<Expr>),
    Compute(Vec<(ColumnId, Expr)>),
    Join(Join),
    Aggregate { groups: Vec<(ColumnId, Expr)>, calls: Vec<AggregateCall> },
}

/// Each has a [`input::StageInput`].
#[derive(Serialize, Deserialize)]
pub enum FragmentSource {
    /// Its input lists the worker's leaves.
    Table(TableScan),
    /// Its input has the rows of a shuffle or a broadcast.
    Received(Vec<(ColumnId, ColumnFormat)>),
}

#[derive(Serialize, Deserialize)]
pub struct TableScan {
    pub table: Arc<Table>,
    pub positions: Vec<usize>,
    /// One for each position, and perhaps [`LEAF_NUMBER`].
    pub columns: Vec<(ColumnId, ColumnFormat)>,
    pub filter: Vec<Expr>,
}

/// What a worker makes of the fragment's rows before it sends them.
#[derive(Serialize, Deserialize)]
pub enum FragmentOutput {
    Rows,
    /// Of a scan.
    InTableOrder,
    Best {
        keys: Vec<SortKey>,
        count: usize,
    },
    /// For a shuffle: each key, and the format of what it is to be compared with.
    Keyed(Vec<(Expr, ColumnFormat)>),
    Partial {
        groups: Vec<(ColumnId, Expr)>,
        calls: Vec<AggregateCall>,
    },
}

impl Job {
    pub fn description_schema() -> SchemaRef {
        input::value_schema()
    }
}

/// One worker's answer to [`Job::DescribeColumns`].
pub fn formats_in(batch: &RecordBatch) -> Result<Vec<ColumnFormat>> {
    input::value_in(batch)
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
    /// Each source is added to the list, and becomes the work table of its number there.
    pub fn plan<'f>(&'f self, sources: &mut Vec<&'f FragmentSource>) -> Plan {
        let node = match &self.step {
            Step::FragmentSource(source) => {
                sources.push(source);
                Node::WorkTable { id: ColumnId(sources.len() - 1), columns: self.output.clone() }
            }
            Step::Filter(conditions) => Node::Filter(conditions.clone()),
            Step::Compute(columns) => Node::Compute(columns.clone()),
            Step::Join(join) => Node::Join(join.clone()),
            Step::Aggregate { groups, calls } => Node::Aggregate { groups: groups.clone(), calls: calls.clone() },
        };
        let inputs = self.inputs.iter().map(|input| input.plan(sources)).collect();
        Plan { node, inputs, output: self.output.clone(), rows: self.rows, vectorized: true }
    }
}

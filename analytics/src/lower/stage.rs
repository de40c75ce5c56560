//! A worker's side of a stage: it lowers the fragment as the proxy did, now over its own leaves and what others send.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use minuet_catalog::{Interrupt, Table};
use minuet_cluster::Node;
use minuet_planner::{ColumnId, Expr, Plan};
use minuet_types::{Error, Result};

use super::{Lowering, Requirements, Stream, UNNAMED};
use crate::distributed::{FragmentOutput, FragmentSource, LEAF_NUMBER, StageInput, TableScan, Task, value_in};
use crate::error::worker_lost;
use crate::expr::{VectorExpr, comparable};
use crate::format::ColumnFormat;
use crate::parts::Parts;
use crate::runtime::QueryRuntime;
use crate::scan::{Numbering, Source};
use crate::site::WorkerScope;

/// What a worker has while it lowers a task.
pub struct Assignment<'t> {
    pub scope: WorkerScope<'t>,
    pub leaves: LocalLeaves<'t>,
    pub sources: Vec<(&'t FragmentSource, StageInput)>,
}

/// A job's way to the leaves that its worker holds.
pub struct LocalLeaves<'t> {
    pub runtime: &'t QueryRuntime,
    pub context: &'t Arc<TaskContext>,
    pub node: &'t Arc<Node>,
    pub interrupt: Arc<dyn Interrupt>,
}

impl LocalLeaves<'_> {
    /// Those that `share` lists.
    pub fn source(
        &self,
        table: &Arc<Table>,
        positions: &[usize],
        numbers_leaves: bool,
        share: &StageInput,
    ) -> Result<Arc<Source>> {
        let share = self.runtime.start(share.clone(), self.context)?.read()?;
        let share = value_in(&share.ok_or_else(|| Error::internal("a scan has no list of leaves"))?)?;
        Ok(Arc::new(Source {
            rows_read: Arc::default(),
            cache: self.runtime.cache.clone(),
            table: table.clone(),
            positions: positions.into(),
            parts: Parts::Held(self.node.clone(), share),
            overrides: None,
            numbering: numbers_leaves.then_some(Numbering::Leaves),
            interrupt: self.interrupt.clone(),
        }))
    }
}

impl Lowering<'_, '_> {
    /// `plan` is the task's fragment.
    pub fn stage(&mut self, plan: &Plan, task: &Task) -> Result<Arc<dyn ExecutionPlan>> {
        let differs = || worker_lost("it plans otherwise than the proxy, which may be of another release");
        let wants = Requirements {
            table_order: matches!(task.fragment_output, FragmentOutput::InTableOrder),
            runtime_filters: task.runtime_filters.clone(),
            ..Requirements::default()
        };
        let stream = self.node(plan, &wants)?.filter(|stream| stream.columns == task.columns).ok_or_else(differs)?;
        match &task.fragment_output {
            FragmentOutput::Rows | FragmentOutput::InTableOrder => Ok(stream.plan),
            FragmentOutput::Best { keys, count } => {
                Ok(self.sorted(stream, keys, Some(*count))?.first(task.columns.len())?.plan)
            }
            FragmentOutput::Keyed(keys) => Ok(self.with_keys(stream, keys)?.0.plan),
            FragmentOutput::Partial { groups, calls } => {
                self.partial_aggregate(stream, groups, calls)?.ok_or_else(differs)
            }
        }
    }

    /// The fragment's source of this number.
    pub(super) fn of_source(
        &mut self,
        ColumnId(number): ColumnId,
        output: &[ColumnId],
        wants: &Requirements,
    ) -> Result<Stream> {
        let assignment = self.assignment.ok_or_else(|| Error::internal("a work table is not vectorized"))?;
        let (source, stage_input): &(&FragmentSource, StageInput) = &assignment.sources[number];
        match source {
            FragmentSource::Table(TableScan { table, positions, columns, filter }) => {
                let numbers_leaves = output.contains(&LEAF_NUMBER);
                let source = assignment.leaves.source(table, positions, numbers_leaves, stage_input)?;
                self.read(source, columns, filter, output, wants, false)
            }
            // Any further columns were the keys of a shuffle.
            FragmentSource::Received(columns) => Stream::new(stage_input.clone(), columns.clone()).first(columns.len()),
        }
    }

    /// Adds the columns that rows are to be hashed by, where it lacks them. Returns their indexes too.
    pub(super) fn with_keys(&mut self, stream: Stream, keys: &[(Expr, ColumnFormat)]) -> Result<(Stream, Vec<usize>)> {
        let (mut columns, mut indexes) = (stream.vectors(), Vec::new());
        for (expr, other) in keys {
            let value = self.compiler(&stream.columns).compile(expr)?;
            let key = comparable(&[value, VectorExpr::column(0, *other)])?.swap_remove(0);
            let known = key.expr.downcast_ref::<Column>().map(Column::index);
            indexes.push(known.unwrap_or(columns.len()));
            columns.extend(known.is_none().then_some((UNNAMED, key)));
        }
        Ok((stream.projected(columns)?, indexes))
    }
}

impl Stream {
    fn first(self, count: usize) -> Result<Stream> {
        let columns = self.vectors().into_iter().take(count).collect();
        self.projected(columns)
    }
}

//! From a plan to DataFusion's operators.

mod aggregate;
mod band;
mod base_aggregate;
mod gathering;
mod holding;
mod join;
mod late;
mod numbering;
mod ordered;
mod own_writes;
mod packing;
mod placement;
mod requirements;
mod reuse;
mod sets;
mod source;
mod stage;

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use minuet_executor::Executor;
use minuet_planner::{ColumnId, Expr, Node, Op, Plan, SetOperation, SortKey};
use minuet_types::{Error, Result, interrupt};
use placement::Remote;
use requirements::Requirements;
pub use stage::{Assignment, LocalLeaves};

use crate::distributed::{Dispatcher, Distribution, WorkerSet};
use crate::error::OrSqlError;
use crate::expr::{Columns, Compiler, Physical, VectorExpr};
use crate::format::{ColumnFormat, schema_of};
use crate::operators::{Boundary, Divider};
use crate::profile::NodeMetrics;
use crate::runtime::QueryRuntime;
use crate::shortage::{NodeId, Shortage};
use crate::site::Site;

/// For a column that nothing refers to.
const UNNAMED: ColumnId = ColumnId(usize::MAX);
/// Up to this many groups, one thread merges the partitions' results.
const FEW_GROUPS: f64 = 20_000.0;
/// Up to this limit a sort keeps only its best rows.
const MAX_TOP_ROWS: usize = 100_000;

pub struct Lowering<'l, 'a> {
    runtime: &'l QueryRuntime,
    site: Site<'l, 'a>,
    context: Arc<TaskContext>,
    /// Set on a worker.
    assignment: Option<&'l Assignment<'l>>,
    /// Set in a proxy of a cluster.
    dispatcher: Option<&'l Arc<Dispatcher>>,
    distribution: Distribution,
    /// Chosen for the first table that is scanned on workers.
    workers: Option<Arc<WorkerSet>>,
    /// The nodes that ran out of memory in earlier runs.
    too_large: &'l [NodeId],
    shortage: Shortage,
    pub metrics: NodeMetrics,
}

pub struct Stream {
    pub plan: Arc<dyn ExecutionPlan>,
    pub columns: Vec<(ColumnId, ColumnFormat)>,
    /// Set while the rows are on a cluster's workers. `plan` then only stands in for theirs, and is never run.
    remote: Option<Remote>,
}

impl<'l, 'a> Lowering<'l, 'a> {
    pub fn in_session(
        runtime: &'l QueryRuntime,
        executor: &'l mut Executor<'a>,
        dispatcher: Option<&'l Arc<Dispatcher>>,
        distribution: Distribution,
    ) -> Self {
        Lowering { dispatcher, distribution, ..Lowering::new(runtime, Site::Session(executor), &runtime.context) }
    }

    pub fn on_worker(assignment: &'l Assignment<'l>) -> Self {
        let LocalLeaves { runtime, context, .. } = assignment.leaves;
        Lowering { assignment: Some(assignment), ..Lowering::new(runtime, Site::Worker(&assignment.scope), context) }
    }

    fn new(runtime: &'l QueryRuntime, site: Site<'l, 'a>, context: &Arc<TaskContext>) -> Self {
        Lowering {
            runtime,
            site,
            context: context.clone(),
            assignment: None,
            dispatcher: None,
            distribution: Distribution::Off,
            workers: None,
            too_large: &[],
            shortage: Shortage::default(),
            metrics: NodeMetrics::default(),
        }
    }

    /// The nodes in `too_large` go to the row executor, and `shortage` is told of the next.
    pub fn short_of_memory(self, too_large: &'l [NodeId], shortage: &Shortage) -> Self {
        Lowering { too_large, shortage: shortage.clone(), ..self }
    }

    /// None if the data turns out to need the row executor for this node.
    pub fn root(&mut self, plan: &Plan) -> Result<Option<Stream>> {
        self.node(plan, &Requirements::STREAMED)?.map(|stream| self.gather(stream)).transpose()
    }

    /// In this process.
    fn input(&mut self, plan: &Plan, wants: &Requirements) -> Result<Stream> {
        self.input_anywhere(plan, wants).and_then(|stream| self.gather(stream))
    }

    fn input_anywhere(&mut self, plan: &Plan, wants: &Requirements) -> Result<Stream> {
        let lowered = if plan.vectorized { self.node(plan, wants)? } else { None };
        let mut stream = lowered.map_or_else(|| self.by_rows(plan), Ok)?;
        if let Some(remote) = &mut stream.remote {
            remote.runtime_filters.clone_from(&wants.runtime_filters);
        }
        Ok(stream)
    }

    fn node(&mut self, plan: &Plan, wants: &Requirements) -> Result<Option<Stream>> {
        let id = NodeId::of(plan);
        if self.too_large.contains(&id) {
            return Ok(None);
        }
        let stream = self.operators(plan, wants).inspect_err(|error| self.shortage.note(Some(id), error))?;
        let Some(stream) = stream.map(|stream| self.watch(plan, stream)).transpose()? else { return Ok(None) };
        Ok(Some(Stream { plan: Boundary::of_node(stream.plan, id, &self.shortage), ..stream }))
    }

    /// For EXPLAIN ANALYZE.
    fn watch(&mut self, plan: &Plan, stream: Stream) -> Result<Stream> {
        if !matches!(&self.site, Site::Session(executor) if executor.profile.is_some()) {
            return Ok(stream);
        }
        // Not every operator counts its rows, but a projection does.
        let columns = stream.vectors();
        let stream = stream.projected(columns)?;
        self.metrics.add(plan, stream.plan.clone());
        Ok(stream)
    }

    fn operators(&mut self, plan: &Plan, wants: &Requirements) -> Result<Option<Stream>> {
        let inputs = &plan.inputs[..];
        let stream = match &plan.node {
            Node::Scan(scan) => return self.scan(scan, plan, wants),
            Node::WorkTable { id, .. } => self.of_source(*id, &plan.output, wants)?,
            Node::Join(join) => {
                let build = self.build_side(join, plan, wants)?;
                return self.probe(join, plan, build, &plan.output, wants).map(Some);
            }
            Node::Aggregate { groups, calls } => {
                let mut wants = wants.through(groups.iter().map(|(column, expr)| (*column, expr)));
                wants.table_order = calls.iter().any(|call| base_aggregate::shows_input_order(call, self.site.env()));
                if let Node::Join(join) = &inputs[0].node
                    && self.can_number_groups(join, &inputs[0])
                {
                    return self.aggregate_join(join, groups, calls, plan, &wants);
                }
                let input = self.input_anywhere(&inputs[0], &wants)?;
                return self.aggregate(input, groups, calls, plan, &plan.output);
            }
            Node::Window(window) => return self.window(window, plan, wants),
            Node::DistinctOn(keys) if !is_grouping(keys, plan) => self.distinct_on(keys, &inputs[0])?,
            Node::DistinctOn(keys) => {
                let input = self.input_anywhere(
                    &inputs[0],
                    &Requirements { table_order: false, is_streamed: false, ..wants.clone() },
                )?;
                let groups: Vec<_> = keys.iter().map(|key| (key.as_column().unwrap_or(UNNAMED), key.clone())).collect();
                return self.aggregate(input, &groups, &[], plan, &plan.output);
            }
            Node::Combine { operation: SetOperation::Reusable(id), columns, .. } => {
                self.reused(*id, columns, plan, wants)?
            }
            Node::Combine {
                operation: operation @ (SetOperation::Intersect | SetOperation::Except),
                columns,
                sources,
                all,
            } => {
                return self.compare_sets(*operation, *all, columns, sources, plan);
            }
            Node::Combine { all, columns, sources, .. } => {
                let wants = Requirements {
                    table_order: *all && wants.table_order,
                    is_streamed: *all && wants.is_streamed,
                    ..wants.clone()
                };
                let union = self.union(columns, sources, inputs, &wants, false)?;
                if !all {
                    let groups: Vec<_> = union
                        .columns
                        .iter()
                        .map(|(column, format)| (*column, Expr::column(*column, format.ty)))
                        .collect();
                    return self.aggregate(union, &groups, &[], plan, &plan.output);
                }
                union
            }
            Node::Filter(conditions) => {
                let input = self.input_for(plan, &wants.below_filter(conditions))?;
                let condition = self.compiler(&input.columns).conjunction(conditions)?;
                input.filtered(condition)?
            }
            Node::Compute(computed) => {
                let input = self.input_for(plan, wants)?;
                let mut columns = input.vectors();
                columns.extend(
                    computed
                        .iter()
                        .map(|(column, _)| *column)
                        .zip(self.compiler(&input.columns).all(computed.iter().map(|(_, expr)| expr))?),
                );
                columns.retain(|(column, _)| plan.output.contains(column));
                input.projected(columns)?
            }
            Node::Sort(keys) => self.sort(keys, &inputs[0], None)?,
            Node::Limit { offset, count } => {
                let (skip, end) = self.site.executor()?.limit_range(offset.as_ref(), count.as_ref())?;
                let input = match &inputs[0].node {
                    Node::Sort(keys) if inputs[0].vectorized && (1..=MAX_TOP_ROWS).contains(&end) => {
                        let rows = &inputs[0].inputs[0];
                        self.best_rows_of_scan(keys, rows, end)?.map_or_else(|| self.sort(keys, rows, Some(end)), Ok)?
                    }
                    _ => self.input(&inputs[0], &Requirements::STREAMED)?,
                };
                Stream { plan: Arc::new(GlobalLimitExec::new(coalesced(input.plan), skip, Some(end - skip))), ..input }
            }
            _ => return Ok(None),
        };
        stream.narrowed(&plan.output).map(Some)
    }

    fn divider(&self, keys: Vec<Physical>) -> Divider {
        Divider { keys, file: self.runtime.spill_file.clone(), interrupt: interrupt::current() }
    }

    fn compiler<'c>(&'c mut self, columns: &'c Columns) -> Compiler<'c, 'a> {
        Compiler::new(self.site.reborrow(), columns)
    }

    fn sort(&mut self, keys: &[SortKey], input: &Plan, fetch: Option<usize>) -> Result<Stream> {
        let input = self.input_anywhere(input, &Requirements::default())?;
        let input = match fetch {
            Some(count) => self.gather_best(input, keys, count)?,
            None => self.gather(input)?,
        };
        self.sorted(input, keys, fetch)
    }

    /// The keys are left as further columns.
    fn sorted(&mut self, input: Stream, keys: &[SortKey], fetch: Option<usize>) -> Result<Stream> {
        let values = self.compiler(&input.columns).all(keys.iter().map(|key| &key.expr))?;
        // Computed once, as columns of their own: the sort would compute them again at each merge.
        let mut columns = input.vectors();
        let first_key = columns.len();
        columns.extend(values.iter().map(|value| (UNNAMED, value.key())));
        let input = input.projected(columns)?;
        let options = keys.iter().map(options_of);
        let ordering = input
            .vectors()
            .into_iter()
            .skip(first_key)
            .zip(options)
            .map(|((_, key), options)| PhysicalSortExpr::new(key.expr, options));
        let ordering = LexOrdering::new(ordering).ok_or_else(|| Error::internal("a sort has no keys"))?;
        let sorted = Arc::new(
            SortExec::new(ordering.clone(), Boundary::over(input.plan))
                .with_preserve_partitioning(true)
                .with_fetch(fetch),
        );
        Ok(Stream::new(Arc::new(SortPreservingMergeExec::new(ordering, sorted).with_fetch(fetch)), input.columns))
    }
}

impl Stream {
    fn new(plan: Arc<dyn ExecutionPlan>, columns: Vec<(ColumnId, ColumnFormat)>) -> Stream {
        Stream { plan, columns, remote: None }
    }

    fn bounded(self) -> Stream {
        Stream { plan: Boundary::over(self.plan), ..self }
    }

    fn vectors(&self) -> Vec<(ColumnId, VectorExpr)> {
        let schema = self.plan.schema();
        let vector =
            |index: usize, format: ColumnFormat| VectorExpr::named_column(schema.field(index).name(), index, format);
        self.columns.iter().enumerate().map(|(index, (column, format))| (*column, vector(index, *format))).collect()
    }

    fn vector(&self, column: ColumnId) -> Result<VectorExpr> {
        let found = self.vectors().into_iter().find(|(id, _)| *id == column);
        found.map(|(_, vector)| vector).ok_or_else(|| Error::internal("an operator's input lacks a column"))
    }

    fn projected(self, columns: Vec<(ColumnId, VectorExpr)>) -> Result<Stream> {
        let exprs = columns.iter().enumerate().map(|(index, (_, vector))| (vector.expr.clone(), format!("c{index}")));
        let plan = Arc::new(ProjectionExec::try_new(exprs, self.plan).sql()?);
        let columns = columns.into_iter().map(|(column, vector)| (column, vector.format)).collect();
        Ok(Stream { plan, columns, remote: self.remote })
    }

    fn narrowed(self, wanted: &[ColumnId]) -> Result<Stream> {
        let mut columns = self.vectors();
        columns.retain(|(column, _)| wanted.contains(column));
        if columns.len() == self.columns.len() { Ok(self) } else { self.projected(columns) }
    }

    fn filtered(self, condition: Option<Physical>) -> Result<Stream> {
        let Some(condition) = condition else { return Ok(self) };
        Ok(Stream { plan: Arc::new(FilterExec::try_new(condition, self.plan).sql()?), ..self })
    }
}

/// Whether a DISTINCT yields only its keys, and need not keep the order of a sort.
fn is_grouping(keys: &[Expr], plan: &Plan) -> bool {
    !matches!(plan.inputs[0].node, Node::Sort(_))
        && plan.output.iter().all(|column| keys.iter().any(|key| key.op == Op::Column(*column)))
}

fn options_of(key: &SortKey) -> SortOptions {
    SortOptions { descending: key.descending, nulls_first: key.nulls_first }
}

fn coalesced(plan: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
    if plan.output_partitioning().partition_count() > 1 {
        Arc::new(CoalescePartitionsExec::new(Boundary::over(plan)))
    } else {
        plan
    }
}

//! Which operators of a plan run on a cluster's workers, and how rows get from one process to another.
//!
//! A large table's rows start out on the workers that hold its leaves. Each operator that can follows them there, as a
//! step of their [`Fragment`]. Those that cannot have them gathered into the proxy.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use minuet_catalog::layout;
use minuet_planner::{AggregateCall, ColumnId, Expr, Join, JoinKind, Node, Plan, Scan, SortKey};
use minuet_storage::Subtree;
use minuet_types::{Error, Result, Type};

use super::join::builds_on_right;
use super::{FEW_GROUPS, Lowering, Requirements, Stream, schema_of};
use crate::distributed::{
    Distribution, Fragment, FragmentOutput, FragmentSource, Job, LEAF_NUMBER, StageInput, Step, TableScan, Task,
    WorkerSet, broadcast_input, formats_in,
};
use crate::expr::Columns;
use crate::format::ColumnFormat;
use crate::operators::streaming;
use crate::runtime_filter::RuntimeFilter;
use crate::scan::{fixed_formats, merge_formats};

/// A table of up to this many leaves is read in the proxy, which then has it in its own cache.
const MAX_FETCHED_LEAVES: usize = 32;
/// A join's build side is copied to every worker if it is expected to be this small,
const FEW_ROWS: f64 = 10_000.0;
/// or if its copies together have fewer rows than this, and than the other side, which a shuffle would move.
const MAX_BROADCAST_ROWS: f64 = 2e6;
/// If the copies turn out to take more than this, it is joined in the proxy.
const MAX_BROADCAST_BYTES: usize = 256 << 20;

/// Rows that are on the workers.
pub(super) struct Remote {
    fragment: Fragment,
    /// One for each of the fragment's sources, in order.
    stage_inputs: Vec<StageInput>,
    pub runtime_filters: Vec<(ColumnId, Arc<RuntimeFilter>)>,
}

pub(super) enum Aggregation {
    /// Each group's rows are in one process.
    Whole(Stream),
    Partial(Stream, FragmentOutput),
}

impl Remote {
    fn of_source(source: FragmentSource, stage_input: StageInput, columns: &Columns) -> Remote {
        let output = columns.iter().map(|(column, _)| *column).collect();
        let fragment = Fragment { step: Step::FragmentSource(source), inputs: Vec::new(), output, rows: 0.0 };
        Remote { fragment, stage_inputs: vec![stage_input], runtime_filters: Vec::new() }
    }

    fn over(inputs: impl IntoIterator<Item = Remote>, step: Step, plan: &Plan) -> Remote {
        let (inputs, stage_inputs): (Vec<_>, Vec<_>) =
            inputs.into_iter().map(|input| (input.fragment, input.stage_inputs)).unzip();
        let fragment = Fragment { step, inputs, output: plan.output.clone(), rows: plan.rows };
        Remote { fragment, stage_inputs: stage_inputs.concat(), runtime_filters: Vec::new() }
    }
}

impl Stream {
    fn on_workers(columns: Vec<(ColumnId, ColumnFormat)>, remote: Remote) -> Stream {
        let plan = Arc::new(EmptyExec::new(schema_of(columns.iter().map(|(_, format)| format))));
        Stream { plan, columns, remote: Some(remote) }
    }

    fn schema(&self) -> SchemaRef {
        schema_of(self.columns.iter().map(|(_, format)| format))
    }
}

/// Whether each worker can join its part of the probe side with the whole build side: no row comes of that alone.
fn can_broadcast(join: &Join) -> bool {
    join.kind == JoinKind::Inner || join.kind != JoinKind::Full && builds_on_right(join)
}

impl Lowering<'_, '_> {
    fn workers(&mut self) -> Result<Arc<WorkerSet>> {
        if let Some(workers) = &self.workers {
            return Ok(workers.clone());
        }
        let dispatcher = self.dispatcher.ok_or_else(|| Error::internal("only a cluster has workers"))?;
        let workers = WorkerSet::new(self.runtime, dispatcher.clone(), self.site.executor()?.transaction.store())?;
        Ok(self.workers.insert(Arc::new(workers)).clone())
    }

    fn worker_count(&self) -> f64 {
        self.workers.as_ref().map_or(1, |workers| workers.size()) as f64
    }

    /// None if the table is to be read here.
    pub(super) fn scan_on_workers(
        &mut self,
        scan: &Scan,
        read: &[(usize, ColumnId)],
        subtrees: &[Subtree],
        output: &[ColumnId],
        wants: &Requirements,
    ) -> Result<Option<Stream>> {
        let range = layout::range(scan.table.storage);
        let is_large =
            || subtrees.iter().map(|subtree| subtree.leaf_ids(&range).len()).sum::<usize>() > MAX_FETCHED_LEAVES;
        let is_wanted_whole = wants.table_order && scan.filter.is_empty();
        if self.distribution == Distribution::Off
            || self.distribution == Distribution::On && (is_wanted_whole || !is_large())
        {
            return Ok(None);
        }
        let (positions, ids): (Vec<usize>, Vec<ColumnId>) = read.iter().copied().unzip();
        if may_read_large_values(&scan.table, &positions, subtrees)? {
            return Ok(None);
        }
        let types = positions.iter().map(|position| ColumnFormat::all_null(scan.table.columns[*position].ty));
        let (mut columns, mut filter): (Vec<_>, _) = (ids.iter().copied().zip(types).collect(), scan.filter.clone());
        if !self.settle(&columns, &mut filter) {
            return Ok(None);
        }
        let workers = self.workers()?;
        let shares = workers.shares(subtrees, &range)?;
        let formats = match fixed_formats(&scan.table, &positions) {
            Some(formats) => formats,
            None => {
                let describe = Job::DescribeColumns { table: scan.table.clone(), positions: positions.clone() };
                let found =
                    self.materialized(workers.gather(&describe, vec![shares.clone()], Job::description_schema())?)?;
                let empty = columns.iter().map(|(_, format)| *format).collect();
                found
                    .batches
                    .iter()
                    .try_fold(empty, |formats, batch| Result::Ok(merge_formats(formats, formats_in(batch)?)))?
            }
        };
        columns = ids.into_iter().zip(formats).collect();
        let mut kept: Vec<_> = columns.iter().filter(|(column, _)| output.contains(column)).copied().collect();
        if wants.table_order {
            [&mut columns, &mut kept]
                .into_iter()
                .for_each(|list| list.push((LEAF_NUMBER, ColumnFormat::of(Type::INT8))));
        }
        let source = FragmentSource::Table(TableScan { table: scan.table.clone(), positions, columns, filter });
        let remote = Remote::of_source(source, shares, &kept);
        let stream = Stream::on_workers(kept, remote);
        if !wants.table_order {
            return Ok(Some(stream));
        }
        let (schema, columns) = (stream.schema(), stream.columns.clone());
        let (job, stage_inputs) = self.job(stream, FragmentOutput::InTableOrder)?;
        Stream::new(workers.gather_in_order(&job, stage_inputs, schema)?, columns).narrowed(output).map(Some)
    }

    /// Makes the expressions fit to send. One that fails stays here, where that is an error only if a row reaches it.
    fn settle<'e>(&mut self, columns: &Columns, exprs: impl IntoIterator<Item = &'e mut Expr>) -> bool {
        let mut compiler = self.compiler(columns);
        exprs.into_iter().all(|expr| compiler.settled(expr).map(|settled| *expr = settled).is_ok())
    }

    fn step(&mut self, mut node: Node, columns: &Columns) -> Option<Step> {
        self.settle(columns, node.exprs_mut()).then(|| Step::of(node)).flatten()
    }

    fn job(&self, stream: Stream, fragment_output: FragmentOutput) -> Result<(Job, Vec<StageInput>)> {
        let Remote { fragment, stage_inputs, runtime_filters } =
            stream.remote.ok_or_else(|| Error::internal("no worker has the rows"))?;
        let (env, slots) = (self.site.env().clone(), self.site.slots());
        Ok((
            Job::Run(Box::new(Task {
                fragment,
                runtime_filters,
                columns: stream.columns,
                fragment_output,
                env,
                slots,
            })),
            stage_inputs,
        ))
    }

    /// The input of a filter or a projection. If it is on the workers, they have been given that step too.
    pub(super) fn input_for(&mut self, plan: &Plan, wants: &Requirements) -> Result<Stream> {
        let mut input = self.input_anywhere(&plan.inputs[0], wants)?;
        match input.remote.as_ref().and_then(|_| self.step(plan.node.clone(), &input.columns)) {
            Some(step) => Ok(Stream { remote: Some(Remote::over(input.remote.take(), step, plan)), ..input }),
            None => self.gather(input),
        }
    }

    /// Brings the rows here.
    pub(super) fn gather(&mut self, stream: Stream) -> Result<Stream> {
        self.gather_rows(stream, FragmentOutput::Rows)
    }

    /// Only the first `count` of each worker.
    pub(super) fn gather_best(&mut self, stream: Stream, keys: &[SortKey], count: usize) -> Result<Stream> {
        let mut keys = keys.to_vec();
        let can_send =
            stream.remote.is_some() && self.settle(&stream.columns, keys.iter_mut().map(|key| &mut key.expr));
        self.gather_rows(stream, if can_send { FragmentOutput::Best { keys, count } } else { FragmentOutput::Rows })
    }

    fn gather_rows(&mut self, stream: Stream, fragment_output: FragmentOutput) -> Result<Stream> {
        if stream.remote.is_none() {
            return Ok(stream);
        }
        let (schema, columns) = (stream.schema(), stream.columns.clone());
        Ok(Stream::new(self.gather_states(stream, fragment_output, &schema)?, columns))
    }

    pub(super) fn gather_states(
        &mut self,
        stream: Stream,
        fragment_output: FragmentOutput,
        schema: &SchemaRef,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (job, stage_inputs) = self.job(stream, fragment_output)?;
        self.workers()?.gather(&job, stage_inputs, schema.clone())
    }

    /// Sends each row to the worker that its keys choose. A key comes with the format of what it is compared with.
    fn shuffle(&mut self, stream: Stream, keys: Vec<(Expr, ColumnFormat)>) -> Result<Stream> {
        let columns = stream.columns.clone();
        let (keyed, indexes) = self.with_keys(Stream::new(stream.plan.clone(), columns.clone()), &keys)?;
        let (job, stage_inputs) = self.job(stream, FragmentOutput::Keyed(keys))?;
        let stage_input = self.workers()?.shuffle(&job, stage_inputs, keyed.schema(), &indexes)?;
        let remote = Remote::of_source(FragmentSource::Received(columns.clone()), stage_input, &columns);
        Ok(Stream::on_workers(columns, remote))
    }

    /// Gives every worker all rows. If they are too many, they stay here.
    fn broadcast(&mut self, stream: Stream) -> Result<Stream> {
        let materialized = self.materialized(stream.plan.clone())?;
        let Some(stage_input) =
            broadcast_input(stream.schema(), &materialized.batches, MAX_BROADCAST_BYTES / self.workers()?.size())?
        else {
            return Ok(Stream::new(streaming(materialized, 1)?, stream.columns));
        };
        let remote = Remote::of_source(FragmentSource::Received(stream.columns.clone()), stage_input, &stream.columns);
        Ok(Stream::on_workers(stream.columns, remote))
    }

    /// For a build side that is on the workers. Gathering it instead gives the keys by which to thin the probe side.
    pub(super) fn prefers_shuffle(&self, join: &Join, [build, probe]: [f64; 2], can_filter: bool) -> bool {
        let is_small = build <= FEW_ROWS || build * self.worker_count() <= probe.min(MAX_BROADCAST_ROWS);
        let is_filter = matches!(join.kind, JoinKind::Semi | JoinKind::Anti);
        let can_spare = is_small && (can_broadcast(join) || is_filter && can_filter);
        !join.keys.is_empty() && (self.distribution == Distribution::Shuffle || !can_spare)
    }

    /// Puts the rows that match in one process. Returns the two sides, and the join itself if it is to run on the workers.
    pub(super) fn bring_together(
        &mut self,
        join: &Join,
        plan: &Plan,
        [mut build, mut probe]: [Stream; 2],
    ) -> Result<([Stream; 2], Option<Remote>)> {
        let columns = [&build.columns[..], &probe.columns].concat();
        let step = probe.remote.as_ref().and_then(|_| self.step(plan.node.clone(), &columns));
        match &step {
            Some(Step::Join(sent)) if build.remote.is_some() => {
                let (mut for_build, mut for_probe) = (Vec::new(), Vec::new());
                for (left, right) in sent.keys.iter().cloned() {
                    let (of_build, of_probe) = if builds_on_right(join) { (right, left) } else { (left, right) };
                    let build_format = self.compiler(&build.columns).compile(&of_build)?.format;
                    for_build.push((of_build, self.compiler(&probe.columns).compile(&of_probe)?.format));
                    for_probe.push((of_probe, build_format));
                }
                (build, probe) = (self.shuffle(build, for_build)?, self.shuffle(probe, for_probe)?);
            }
            Some(_) if can_broadcast(join) => build = self.broadcast(build)?,
            _ => {}
        }
        let Some(step) = step.filter(|_| build.remote.is_some()) else {
            return Ok(([self.gather(build)?, self.gather(probe)?], None));
        };
        let mut inputs = [build.remote.take(), probe.remote.take()];
        inputs.rotate_left(builds_on_right(join).into());
        Ok(([build, probe], Some(Remote::over(inputs.into_iter().flatten(), step, plan))))
    }

    /// Workers aggregate what they have, unless that would hardly reduce it. Then they first exchange rows by group.
    pub(super) fn place_aggregate(
        &mut self,
        input: Stream,
        groups: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
        plan: &Plan,
    ) -> Result<Aggregation> {
        let node = || Node::Aggregate { groups: groups.into(), calls: calls.into() };
        let Some(Step::Aggregate { groups, calls }) =
            input.remote.as_ref().and_then(|_| self.step(node(), &input.columns))
        else {
            return self.gather(input).map(Aggregation::Whole);
        };
        let is_scattered = plan.rows > FEW_GROUPS && 2.0 * plan.rows * self.worker_count() > plan.inputs[0].rows;
        if groups.is_empty() || !is_scattered && self.distribution != Distribution::Shuffle {
            return Ok(Aggregation::Partial(input, FragmentOutput::Partial { groups, calls }));
        }
        let values = self.compiler(&input.columns).all(groups.iter().map(|(_, expr)| expr))?;
        let keys = groups.iter().zip(values).map(|((_, expr), value)| (expr.clone(), value.format)).collect();
        let mut input = self.shuffle(input, keys)?;
        let remote = Remote::over(input.remote.take(), Step::Aggregate { groups, calls }, plan);
        Ok(Aggregation::Whole(Stream { remote: Some(remote), ..input }))
    }
}

/// A worker has only its own leaves, and a large value lies apart from its row.
fn may_read_large_values(table: &minuet_catalog::Table, positions: &[usize], subtrees: &[Subtree]) -> Result<bool> {
    let is_small = |position: &usize| !minuet_catalog::large_value::may_have_type(table.columns[*position].ty);
    let Some(subtree) = subtrees.first().filter(|_| !positions.iter().all(is_small)) else { return Ok(false) };
    let first = subtree.snapshot().scan(&layout::large_values(table.storage), minuet_storage::Direction::Forward, 1);
    Ok(!minuet_catalog::OrSqlError::sql(first)?.is_empty())
}

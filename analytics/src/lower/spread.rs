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

use super::aggregate::FEW_GROUPS;
use super::join::builds_on_right;
use super::source::streaming;
use super::{Lowering, Stream, Wants, schema_of};
use crate::distributed::{
    Crew, Distribution, Ending, Feed, Fragment, Job, LEAF_NUMBER, Step, Supply, TableScan, Task, forms_in, parcel,
};
use crate::expr::Columns;
use crate::form::Form;
use crate::scan::{fixed_forms, merge_forms};
use crate::sieve::KeySet;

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
    /// One for each of the fragment's supplies, in order.
    feeds: Vec<Feed>,
    pub wanted_keys: Vec<(ColumnId, Arc<KeySet>)>,
}

pub(super) enum Aggregation {
    /// Each group's rows are in one process.
    Whole(Stream),
    Partial(Stream, Ending),
}

impl Remote {
    fn supplied(supply: Supply, feed: Feed, columns: &Columns) -> Remote {
        let output = columns.iter().map(|(column, _)| *column).collect();
        let fragment = Fragment { step: Step::Supply(supply), inputs: Vec::new(), output, rows: 0.0 };
        Remote { fragment, feeds: vec![feed], wanted_keys: Vec::new() }
    }

    fn over(inputs: impl IntoIterator<Item = Remote>, step: Step, plan: &Plan) -> Remote {
        let (inputs, feeds): (Vec<_>, Vec<_>) = inputs.into_iter().map(|input| (input.fragment, input.feeds)).unzip();
        let fragment = Fragment { step, inputs, output: plan.output.clone(), rows: plan.rows };
        Remote { fragment, feeds: feeds.concat(), wanted_keys: Vec::new() }
    }
}

impl Stream {
    fn on_workers(columns: Vec<(ColumnId, Form)>, remote: Remote) -> Stream {
        let plan = Arc::new(EmptyExec::new(schema_of(columns.iter().map(|(_, form)| form))));
        Stream { plan, columns, remote: Some(remote) }
    }

    fn schema(&self) -> SchemaRef {
        schema_of(self.columns.iter().map(|(_, form)| form))
    }
}

/// Whether each worker can join its part of the probe side with the whole build side: no row comes of that alone.
fn can_broadcast(join: &Join) -> bool {
    join.kind == JoinKind::Inner || join.kind != JoinKind::Full && builds_on_right(join)
}

impl Lowering<'_, '_> {
    fn crew(&mut self) -> Result<Arc<Crew>> {
        if let Some(crew) = &self.crew {
            return Ok(crew.clone());
        }
        let crew = Crew::call_up(self.analytics, self.site.executor()?.transaction.store())?;
        Ok(self.crew.insert(Arc::new(crew)).clone())
    }

    fn crew_size(&self) -> f64 {
        self.crew.as_ref().map_or(1, |crew| crew.size()) as f64
    }

    /// None if the table is to be read here.
    pub(super) fn scan_on_workers(
        &mut self,
        scan: &Scan,
        read: &[(usize, ColumnId)],
        subtrees: &[Subtree],
        output: &[ColumnId],
        wants: &Wants,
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
        let types = positions.iter().map(|position| Form::all_null(scan.table.columns[*position].ty));
        let (mut columns, mut filter): (Vec<_>, _) = (ids.iter().copied().zip(types).collect(), scan.filter.clone());
        if !self.settle(&columns, &mut filter) {
            return Ok(None);
        }
        let crew = self.crew()?;
        let shares = crew.shares(subtrees, &range)?;
        let forms = match fixed_forms(&scan.table, &positions) {
            Some(forms) => forms,
            None => {
                let survey = Job::Survey { table: scan.table.clone(), positions: positions.clone() };
                let found = self.held(crew.gather(&survey, vec![shares.clone()], Job::survey_schema())?)?;
                let empty = columns.iter().map(|(_, form)| *form).collect();
                found.batches.iter().try_fold(empty, |forms, batch| Result::Ok(merge_forms(forms, forms_in(batch)?)))?
            }
        };
        columns = ids.into_iter().zip(forms).collect();
        let mut kept: Vec<_> = columns.iter().filter(|(column, _)| output.contains(column)).copied().collect();
        if wants.table_order {
            [&mut columns, &mut kept].into_iter().for_each(|list| list.push((LEAF_NUMBER, Form::of(Type::INT8))));
        }
        let supply = Supply::Table(TableScan { table: scan.table.clone(), positions, columns, filter });
        let remote = Remote::supplied(supply, shares, &kept);
        let stream = Stream::on_workers(kept, remote);
        if !wants.table_order {
            return Ok(Some(stream));
        }
        let (schema, columns) = (stream.schema(), stream.columns.clone());
        let (job, feeds) = self.job(stream, Ending::InTableOrder)?;
        Stream::new(crew.gather_in_order(&job, feeds, schema)?, columns).narrowed(output).map(Some)
    }

    /// Makes the expressions fit to send. One that fails stays here, where that is an error only if a row reaches it.
    fn settle<'e>(&mut self, columns: &Columns, exprs: impl IntoIterator<Item = &'e mut Expr>) -> bool {
        let mut compiler = self.compiler(columns);
        exprs.into_iter().all(|expr| compiler.settled(expr).map(|settled| *expr = settled).is_ok())
    }

    fn step(&mut self, mut node: Node, columns: &Columns) -> Option<Step> {
        self.settle(columns, node.exprs_mut()).then(|| Step::of(node)).flatten()
    }

    fn job(&self, stream: Stream, ending: Ending) -> Result<(Job, Vec<Feed>)> {
        let Remote { fragment, feeds, wanted_keys } =
            stream.remote.ok_or_else(|| Error::internal("no worker has the rows"))?;
        let (env, slots) = (self.site.env().clone(), self.site.slots());
        Ok((Job::Run(Box::new(Task { fragment, wanted_keys, columns: stream.columns, ending, env, slots })), feeds))
    }

    /// The input of a filter or a projection. If it is on the workers, they have been given that step too.
    pub(super) fn input_for(&mut self, plan: &Plan, wants: &Wants) -> Result<Stream> {
        let mut input = self.input_anywhere(&plan.inputs[0], wants)?;
        match input.remote.as_ref().and_then(|_| self.step(plan.node.clone(), &input.columns)) {
            Some(step) => Ok(Stream { remote: Some(Remote::over(input.remote.take(), step, plan)), ..input }),
            None => self.gather(input),
        }
    }

    /// Brings the rows here.
    pub(super) fn gather(&mut self, stream: Stream) -> Result<Stream> {
        self.gather_rows(stream, Ending::Rows)
    }

    /// Only the first `count` of each worker.
    pub(super) fn gather_best(&mut self, stream: Stream, keys: &[SortKey], count: usize) -> Result<Stream> {
        let mut keys = keys.to_vec();
        let can_send =
            stream.remote.is_some() && self.settle(&stream.columns, keys.iter_mut().map(|key| &mut key.expr));
        self.gather_rows(stream, if can_send { Ending::Best { keys, count } } else { Ending::Rows })
    }

    fn gather_rows(&mut self, stream: Stream, ending: Ending) -> Result<Stream> {
        if stream.remote.is_none() {
            return Ok(stream);
        }
        let (schema, columns) = (stream.schema(), stream.columns.clone());
        Ok(Stream::new(self.gather_states(stream, ending, &schema)?, columns))
    }

    pub(super) fn gather_states(
        &mut self,
        stream: Stream,
        ending: Ending,
        schema: &SchemaRef,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (job, feeds) = self.job(stream, ending)?;
        self.crew()?.gather(&job, feeds, schema.clone())
    }

    /// Sends each row to the worker that its keys choose. Each key comes with the form of what it is to be compared with.
    fn shuffle(&mut self, stream: Stream, keys: Vec<(Expr, Form)>) -> Result<Stream> {
        let columns = stream.columns.clone();
        let (keyed, indexes) = self.with_keys(Stream::new(stream.plan.clone(), columns.clone()), &keys)?;
        let (job, feeds) = self.job(stream, Ending::Keyed(keys))?;
        let feed = self.crew()?.shuffle(&job, feeds, keyed.schema(), &indexes)?;
        let remote = Remote::supplied(Supply::Received(columns.clone()), feed, &columns);
        Ok(Stream::on_workers(columns, remote))
    }

    /// Gives every worker all rows. If they are too many, they stay here.
    fn broadcast(&mut self, stream: Stream) -> Result<Stream> {
        let held = self.held(stream.plan.clone())?;
        let Some(feed) = parcel(stream.schema(), &held.batches, MAX_BROADCAST_BYTES / self.crew()?.size())? else {
            return Ok(Stream::new(streaming(held, 1)?, stream.columns));
        };
        let remote = Remote::supplied(Supply::Received(stream.columns.clone()), feed, &stream.columns);
        Ok(Stream::on_workers(stream.columns, remote))
    }

    /// For a build side that is on the workers. Gathering it instead gives the keys by which to thin the probe side.
    pub(super) fn prefers_shuffle(&self, join: &Join, [build, probe]: [f64; 2], can_sieve: bool) -> bool {
        let is_small = build <= FEW_ROWS || build * self.crew_size() <= probe.min(MAX_BROADCAST_ROWS);
        let is_filter = matches!(join.kind, JoinKind::Semi | JoinKind::Anti);
        let can_spare = is_small && (can_broadcast(join) || is_filter && can_sieve);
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
                    let build_form = self.compiler(&build.columns).compile(&of_build)?.form;
                    for_build.push((of_build, self.compiler(&probe.columns).compile(&of_probe)?.form));
                    for_probe.push((of_probe, build_form));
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
        let is_scattered = plan.rows > FEW_GROUPS && 2.0 * plan.rows * self.crew_size() > plan.inputs[0].rows;
        if groups.is_empty() || !is_scattered && self.distribution != Distribution::Shuffle {
            return Ok(Aggregation::Partial(input, Ending::Partial { groups, calls }));
        }
        let values = self.compiler(&input.columns).all(groups.iter().map(|(_, expr)| expr))?;
        let keys = groups.iter().zip(values).map(|((_, expr), value)| (expr.clone(), value.form)).collect();
        let mut input = self.shuffle(input, keys)?;
        let remote = Remote::over(input.remote.take(), Step::Aggregate { groups, calls }, plan);
        Ok(Aggregation::Whole(Stream { remote: Some(remote), ..input }))
    }
}

//! Joins.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::not;
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use minuet_planner::{ColumnId, Expr, Join, JoinKind, JoinMethod, Plan};
use minuet_types::{Result, Type, interrupt};

use super::holding::Held;
use super::packing::Packing;
use super::source::Materialized;
use super::{Lowering, Requirements, Stream, coalesced, schema_of};
use crate::error::OrSqlError;
use crate::expr::{Physical, VectorExpr, comparable};
use crate::format::{ColumnFormat, Layout};
use crate::operators::{NestedLoopJoin, grace_join, streaming};
use crate::runtime_filter::RuntimeFilter;

/// What the probe side's column can match, in the join's key of this number.
struct ProbeFilter {
    key: usize,
    column: ColumnId,
    set: Arc<RuntimeFilter>,
}

/// A key by which the probe side can be thinned: its number, its index on the build side, and the probe side's column.
type FilterKey = (usize, usize, ColumnId);

impl Lowering<'_, '_> {
    pub(super) fn build_side(&mut self, join: &Join, plan: &Plan, wants: &Requirements) -> Result<Stream> {
        let [build_plan, _] = sides(join, plan);
        self.input_anywhere(build_plan, &wants.of_join_input(join, !builds_on_right(join)))
    }

    /// The rest of the join.
    pub(super) fn probe(
        &mut self,
        join: &Join,
        plan: &Plan,
        mut build: Stream,
        output: &[ColumnId],
        wants: &Requirements,
    ) -> Result<Stream> {
        let (is_swapped, [build_plan, probe_plan]) = (builds_on_right(join), sides(join, plan));
        let (keys, mut sets, mut fits) = (filter_keys(join, is_swapped, &build), Vec::new(), true);
        if build.remote.is_none() || !self.prefers_shuffle(join, [build_plan.rows, probe_plan.rows], !keys.is_empty()) {
            build = self.gather(build)?;
            // A worker must not wait for its inputs before it has to.
            if !keys.is_empty() || !join.keys.is_empty() && self.assignment.is_none() {
                match self.held(build.plan.clone())? {
                    Held::Whole(rows) => (sets, build.plan) = (runtime_filters(keys, &rows), streaming(rows, 1)?),
                    Held::TooLarge(rows) => (build.plan, fits) = (rows, false),
                }
            }
        }
        let mut wants =
            Requirements { is_streamed: wants.is_streamed && fits, ..wants.of_join_input(join, is_swapped) };
        if join.kind != JoinKind::Anti || !is_swapped {
            wants.runtime_filters.extend(sets.iter().map(|keyed| (keyed.column, keyed.set.clone())));
        }
        let probe = self.input_anywhere(probe_plan, &wants)?;
        let ([build, probe], remote) = match fits {
            true => self.bring_together(join, plan, [build, probe])?,
            false => ([build, self.gather(probe)?], None),
        };
        Ok(Stream { remote, ..self.joined(join, output, [build, probe], &sets, fits)? })
    }

    /// DataFusion builds its hash table from the left input.
    fn joined(
        &mut self,
        join: &Join,
        output: &[ColumnId],
        [build, probe]: [Stream; 2],
        sets: &[ProbeFilter],
        fits: bool,
    ) -> Result<Stream> {
        let is_swapped = builds_on_right(join);
        if let ([ProbeFilter { column, set, .. }], [_], []) = (sets, &join.keys[..], &join.filter[..])
            && is_swapped
            && set.is_exact
            && matches!(join.kind, JoinKind::Semi | JoinKind::Anti)
        {
            return filtered_by_keys(probe, *column, set.clone(), join.kind == JoinKind::Semi)?.narrowed(output);
        }
        let on = self.join_keys(join, is_swapped, [&build, &probe], sets)?;
        let mut sides = [build, probe];
        let band = if on.is_empty() { self.band(&join.filter, &mut sides)? } else { None };
        let ([build, probe], conditions) = (sides, band.as_ref().map_or(&join.filter, |(_, rest)| rest));
        let marked = |side: &Stream, mark| [&side.columns[..], &[(mark, ColumnFormat::of(Type::BOOL))]].concat();
        let (join_type, joined) = match (join.kind, is_swapped) {
            (JoinKind::Semi, false) => (JoinType::LeftSemi, build.columns.clone()),
            (JoinKind::Anti, false) => (JoinType::LeftAnti, build.columns.clone()),
            (JoinKind::Semi, true) => (JoinType::RightSemi, probe.columns.clone()),
            (JoinKind::Anti, true) => (JoinType::RightAnti, probe.columns.clone()),
            (JoinKind::Mark(mark), false) => (JoinType::LeftMark, marked(&build, mark)),
            (JoinKind::Mark(mark), true) => (JoinType::RightMark, marked(&probe, mark)),
            (kind, _) => {
                let outer = if is_swapped { JoinType::Right } else { JoinType::Left };
                let join_type = if kind == JoinKind::Left {
                    outer
                } else if kind == JoinKind::Full {
                    JoinType::Full
                } else {
                    JoinType::Inner
                };
                (join_type, [&build.columns[..], &probe.columns].concat())
            }
        };
        let projection: Vec<usize> = (0..joined.len()).filter(|index| output.contains(&joined[*index].0)).collect();
        let columns = projection.iter().map(|index| joined[*index]).collect();
        // A hash join can go through billions of matches and yield nothing, if its condition drops them or it needs
        // only one for each row. Then only its condition can notice an interrupt.
        let must_poll = !on.is_empty() && (!join.filter.is_empty() || !join.kind.yields_pairs());
        let filter = self.join_filter(conditions, &build, &probe, must_poll)?;
        let plan: Arc<dyn ExecutionPlan> = if on.is_empty() {
            Arc::new(
                NestedLoopJoin::new(
                    [build.plan, probe.plan],
                    band.as_ref().map(|(band, _)| *band),
                    filter,
                    join_type,
                    &projection,
                )
                .sql()?,
            )
        } else {
            let (build_keys, probe_keys) = on.iter().cloned().unzip();
            let hash_join = move |[build, probe]: [Arc<dyn ExecutionPlan>; 2]| -> Result<Arc<dyn ExecutionPlan>> {
                let (on, filter, projection) = (on.clone(), filter.clone(), Some(projection.clone()));
                let (mode, nulls) = (PartitionMode::CollectLeft, NullEquality::NullEqualsNothing);
                Ok(Arc::new(
                    HashJoinExec::try_new(
                        coalesced(build),
                        probe,
                        on,
                        filter,
                        &join_type,
                        projection,
                        mode,
                        nulls,
                        false,
                    )
                    .sql()?,
                ))
            };
            if fits {
                hash_join([build.plan, probe.plan])?
            } else {
                let dividers = [build_keys, probe_keys].map(|keys| self.divider(keys));
                grace_join([build.plan, probe.plan], dividers, self.max_build_bytes(), Box::new(hash_join))?
            }
        };
        // The join keeps its inputs' names, and a column's name must be its position.
        let stream = Stream::new(plan, columns).bounded();
        let vectors = stream.vectors();
        stream.projected(vectors)
    }

    /// Each for the build side and for the probe side.
    fn join_keys(
        &mut self,
        join: &Join,
        is_swapped: bool,
        [build, probe]: [&Stream; 2],
        sets: &[ProbeFilter],
    ) -> Result<Vec<(Physical, Physical)>> {
        let packing = Packing::new(sets.iter().map(|keyed| keyed.set.zone_map));
        let (mut on, mut packed) = (Vec::new(), [Vec::new(), Vec::new()]);
        for (number, (left, right)) in join.keys.iter().enumerate() {
            let (build_key, probe_key) = if is_swapped { (right, left) } else { (left, right) };
            let keys = comparable(&[
                self.compiler(&build.columns).compile(build_key)?,
                self.compiler(&probe.columns).compile(probe_key)?,
            ])?;
            if packing.is_some() && sets.iter().any(|keyed| keyed.key == number) {
                packed.iter_mut().zip(keys).for_each(|(side, key)| side.push(key));
            } else {
                on.push((keys[0].expr.clone(), keys[1].expr.clone()));
            }
        }
        on.extend(packing.map(|packing| (packing.apply(&packed[0]).expr, packing.apply(&packed[1]).expr)));
        Ok(on)
    }

    fn join_filter(
        &mut self,
        conditions: &[Expr],
        build: &Stream,
        probe: &Stream,
        must_poll: bool,
    ) -> Result<Option<JoinFilter>> {
        let (mut columns, mut indexes) = (Vec::new(), Vec::new());
        for (side, stream) in [(JoinSide::Left, build), (JoinSide::Right, probe)] {
            for (index, column) in stream
                .columns
                .iter()
                .enumerate()
                .filter(|(_, (id, _))| conditions.iter().any(|test| test.reads_any(&[*id])))
            {
                columns.push(*column);
                indexes.push(ColumnIndex { index, side });
            }
        }
        let mut condition = self.compiler(&columns).conjunction(conditions)?;
        if must_poll {
            let test = condition;
            let checked = VectorExpr::lazy(&[], ColumnFormat::of(Type::BOOL), move |_, batch| {
                interrupt::poll()?;
                match &test {
                    Some(test) => test.evaluate(batch).sql()?.into_array(batch.num_rows()).sql(),
                    None => Ok(Arc::new(BooleanArray::new(BooleanBuffer::new_set(batch.num_rows()), None))),
                }
            });
            condition = Some(checked.expr);
        }
        Ok(condition
            .map(|condition| JoinFilter::new(condition, indexes, schema_of(columns.iter().map(|(_, format)| format)))))
    }
}

/// Which integer keys the probe side's columns can match.
fn runtime_filters(keys: Vec<FilterKey>, build: &Materialized) -> Vec<ProbeFilter> {
    let set = |index: usize| {
        RuntimeFilter::new(&build.batches.iter().map(|batch| batch.column(index).clone()).collect::<Vec<_>>())
    };
    keys.into_iter().map(|(key, index, column)| ProbeFilter { key, column, set: Arc::new(set(index)) }).collect()
}

pub(super) fn builds_on_right(join: &Join) -> bool {
    join.method != JoinMethod::HashLeft
}

/// The build side and the probe side.
pub(super) fn sides<'p>(join: &Join, plan: &'p Plan) -> [&'p Plan; 2] {
    let is_swapped = builds_on_right(join);
    [&plan.inputs[usize::from(is_swapped)], &plan.inputs[usize::from(!is_swapped)]]
}

fn filter_keys(join: &Join, is_swapped: bool, build: &Stream) -> Vec<FilterKey> {
    let keeps_probe_rows =
        join.kind == JoinKind::Full || matches!(join.kind, JoinKind::Left | JoinKind::Mark(_)) && is_swapped;
    let key = |(number, (left, right)): (usize, &(Expr, Expr))| {
        let (own, other) = if is_swapped { (right, left) } else { (left, right) };
        let index = build.columns.iter().position(|(column, _)| Some(*column) == own.as_column())?;
        Some((number, index, other.as_column()?))
            .filter(|_| !keeps_probe_rows && ColumnFormat::of(own.ty).layout == Layout::Int)
    };
    join.keys.iter().enumerate().filter_map(key).collect()
}

/// A semi or anti join that needs no hash table.
fn filtered_by_keys(input: Stream, column: ColumnId, set: Arc<RuntimeFilter>, keeps_members: bool) -> Result<Stream> {
    let condition = input.vector(column)?.map(ColumnFormat::of(Type::BOOL), move |keys| {
        let members = set.test(keys.as_primitive());
        Ok(Arc::new(if keeps_members { members } else { not(&members).sql()? }))
    });
    input.filtered(Some(condition.expr))
}

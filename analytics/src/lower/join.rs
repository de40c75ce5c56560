//! Joins.

use std::sync::Arc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use minuet_planner::{Expr, Join, JoinKind, JoinMethod, Plan};
use minuet_types::{Result, Type};

use super::{Lowering, Order, Stream, coalesced, schema_of};
use crate::OrSqlError;
use crate::expr::{Vector, comparable};
use crate::form::Form;

impl Lowering<'_, '_> {
    /// DataFusion builds its hash table from the left input.
    pub(super) fn join(&mut self, join: &Join, plan: &Plan) -> Result<Stream> {
        let is_swapped = join.method != JoinMethod::HashLeft;
        let build = self.input(&plan.inputs[usize::from(is_swapped)], Order::Any)?;
        let probe = self.input(&plan.inputs[usize::from(!is_swapped)], Order::Any)?;
        let mut on = Vec::new();
        for (left, right) in &join.keys {
            let (build_key, probe_key) = if is_swapped { (right, left) } else { (left, right) };
            let keys = comparable(&[
                self.compiler(&build.columns).compile(build_key)?,
                self.compiler(&probe.columns).compile(probe_key)?,
            ])?;
            on.push((keys[0].expr.clone(), keys[1].expr.clone()));
        }
        let (join_type, joined) = match (join.kind, is_swapped) {
            (JoinKind::Semi, false) => (JoinType::LeftSemi, build.columns.clone()),
            (JoinKind::Anti, false) => (JoinType::LeftAnti, build.columns.clone()),
            (JoinKind::Semi, true) => (JoinType::RightSemi, probe.columns.clone()),
            (JoinKind::Anti, true) => (JoinType::RightAnti, probe.columns.clone()),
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
        let projection: Vec<usize> =
            (0..joined.len()).filter(|index| plan.output.contains(&joined[*index].0)).collect();
        let columns = projection.iter().map(|index| joined[*index]).collect();
        let filter = self.join_filter(&join.filter, &build, &probe, on.is_empty())?;
        let (build, projection) = (coalesced(build.plan), Some(projection));
        let plan: Arc<dyn ExecutionPlan> = if on.is_empty() {
            Arc::new(NestedLoopJoinExec::try_new(build, probe.plan, filter, &join_type, projection).sql()?)
        } else {
            let nulls = NullEquality::NullEqualsNothing;
            Arc::new(
                HashJoinExec::try_new(
                    build,
                    probe.plan,
                    on,
                    filter,
                    &join_type,
                    projection,
                    PartitionMode::CollectLeft,
                    nulls,
                    false,
                )
                .sql()?,
            )
        };
        // The join keeps its inputs' names, and a column's name must be its position.
        let stream = Stream { plan, columns };
        let vectors = stream.vectors();
        stream.projected(vectors)
    }

    fn join_filter(
        &mut self,
        conditions: &[Expr],
        build: &Stream,
        probe: &Stream,
        is_cross: bool,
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
        if is_cross {
            // It can run for long without reading its inputs, where a cancellation is noticed.
            let (interrupt, test) = (self.executor.transaction.interrupt().clone(), condition);
            let checked = Vector::lazy(&[], Form::of(Type::BOOL), move |_, batch| {
                interrupt.check()?;
                match &test {
                    Some(test) => test.evaluate(batch).sql()?.into_array(batch.num_rows()).sql(),
                    None => Ok(Arc::new(BooleanArray::new(BooleanBuffer::new_set(batch.num_rows()), None))),
                }
            });
            condition = Some(checked.expr);
        }
        Ok(condition
            .map(|condition| JoinFilter::new(condition, indexes, schema_of(columns.iter().map(|(_, form)| form)))))
    }
}

//! Grouping a join's rows by columns of its build side, as a report groups facts by the attributes of a dimension.
//!
//! Those columns are hashed once for each row of the build side, which gives each distinct set of values a number. The
//! join copies only the number, the aggregate groups by it, and the values are looked up for the finished groups.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::arrow::compute::take;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use minuet_planner::{AggregateCall, ColumnId, Expr, Join, JoinKind, Plan};
use minuet_types::{Result, Type, interrupt};

use super::holding::Held;
use super::join::sides;
use super::{Lowering, Requirements, Stream, schema_of};
use crate::distributed::Distribution;
use crate::error::OrSqlError;
use crate::expr::{VectorExpr, evaluate};
use crate::format::{ColumnFormat, Layout};
use crate::operators::streaming;
use crate::site::Site;

const GROUP_NUMBER: ColumnId = ColumnId(usize::MAX / 2 + 1);
/// The join must be expected to yield this many rows for each of its build side.
const MIN_FAN_OUT: f64 = 2.0;
/// A dictionary cannot spill, as an aggregate can, so it gets at most this share of the pool.
const MEMORY_DIVISOR: usize = 8;

/// For each key, the value that each number stands for.
struct Dictionary {
    values: Vec<ArrayRef>,
    _memory: MemoryReservation,
}

impl Lowering<'_, '_> {
    /// Workers are sent the plan's own nodes, which know of no numbers.
    pub(super) fn can_number_groups(&self, join: &Join, plan: &Plan) -> bool {
        let stays_here = matches!(self.site, Site::Session(_)) && self.distribution == Distribution::Off;
        let [build, _] = sides(join, plan);
        stays_here && plan.vectorized && join.kind == JoinKind::Inner && plan.rows >= MIN_FAN_OUT * build.rows
    }

    /// `plan` is the aggregate, and its input the join.
    pub(super) fn aggregate_join(
        &mut self,
        join: &Join,
        groups: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
        plan: &Plan,
        wants: &Requirements,
    ) -> Result<Option<Stream>> {
        let join_plan = &plan.inputs[0];
        let build = self.build_side(join, join_plan, wants)?;
        let (mut keys, mut others) = (Vec::new(), Vec::new());
        for (column, expr) in groups {
            match self.key_of_build_side(expr, &build, &join_plan.output)? {
                Some(key) => keys.push((*column, key)),
                None => others.push((*column, expr.clone())),
            }
        }
        let is_wide = keys.len() > 1 || keys.iter().any(|(_, key)| key.format.layout == Layout::Text);
        let (build, dictionary) = if is_wide { self.numbered(build, &keys)? } else { (build, None) };
        let Some(dictionary) = dictionary else {
            let joined = self.probe(join, join_plan, build, &join_plan.output, wants)?;
            let joined = self.watch(join_plan, joined)?;
            return self.aggregate(joined, groups, calls, plan, &plan.output);
        };
        others.push((GROUP_NUMBER, Expr::column(GROUP_NUMBER, Type::INT8)));
        let arguments = calls
            .iter()
            .flat_map(|call| call.args.iter().chain(&call.filter).chain(call.order.iter().map(|key| &key.expr)));
        let read: Vec<ColumnId> =
            others.iter().map(|(_, expr)| expr).chain(arguments).flat_map(Expr::columns).collect();
        let joined = self.probe(join, join_plan, build, &read, wants)?;
        let joined = self.watch(join_plan, joined)?;
        let output = [&plan.output[..], &[GROUP_NUMBER]].concat();
        self.aggregate(joined, &others, calls, plan, &output)?
            .map(|grouped| looked_up(grouped, &keys, dictionary)?.narrowed(&plan.output))
            .transpose()
    }

    /// None for one that can fail, since it will be evaluated on rows that match nothing.
    fn key_of_build_side(&mut self, expr: &Expr, build: &Stream, joined: &[ColumnId]) -> Result<Option<VectorExpr>> {
        let is_probed = |column: &ColumnId| joined.contains(column) && build.columns.iter().all(|(id, _)| id != column);
        if expr.columns().iter().any(is_probed) {
            return Ok(None);
        }
        let key = self.compiler(&build.columns).compile(expr)?;
        Ok((key.is_canonical() && !key.is_guarded).then_some(key))
    }

    /// Runs the build side now, and adds a column of numbers if there is room for the dictionary.
    fn numbered(&self, build: Stream, keys: &[(ColumnId, VectorExpr)]) -> Result<(Stream, Option<Dictionary>)> {
        let (mut columns, mut materialized) = match self.held(build.plan)? {
            Held::Whole(materialized) => (build.columns, materialized),
            Held::TooLarge(plan) => return Ok((Stream::new(plan, build.columns), None)),
        };
        let Some((numbers, dictionary)) = self.number(&materialized.batches, keys)? else {
            return Ok((Stream::new(streaming(materialized, 1)?, columns), None));
        };
        columns.push((GROUP_NUMBER, ColumnFormat::of(Type::INT8)));
        materialized.schema = schema_of(columns.iter().map(|(_, format)| format));
        for (batch, numbers) in materialized.batches.iter_mut().zip(numbers) {
            *batch = RecordBatch::try_new(materialized.schema.clone(), [batch.columns(), &[numbers]].concat()).sql()?;
        }
        Ok((Stream::new(streaming(materialized, 1)?, columns), Some(dictionary)))
    }

    /// The numbers of each batch's rows.
    fn number(
        &self,
        batches: &[RecordBatch],
        keys: &[(ColumnId, VectorExpr)],
    ) -> Result<Option<(Vec<ArrayRef>, Dictionary)>> {
        let memory = MemoryConsumer::new("group numbers").register(self.context.memory_pool());
        let schema = schema_of(keys.iter().map(|(_, key)| &key.format));
        let mut known = new_group_values(schema, &GroupOrdering::None).sql()?;
        let (mut all, mut numbers) = (Vec::<ArrayRef>::new(), Vec::new());
        for batch in batches {
            interrupt::poll()?;
            let values: Vec<ArrayRef> =
                keys.iter().map(|(_, key)| evaluate(&key.expr, batch)).collect::<Result<_>>()?;
            known.intern(&values, &mut numbers).sql()?;
            if known.size() > self.site.memory().limit() / MEMORY_DIVISOR || memory.try_resize(known.size()).is_err() {
                return Ok(None);
            }
            all.push(Arc::new(Int64Array::from_iter_values(numbers.iter().map(|number| *number as i64))));
        }
        Ok(Some((all, Dictionary { values: known.emit(EmitTo::All).sql()?, _memory: memory })))
    }
}

fn looked_up(grouped: Stream, keys: &[(ColumnId, VectorExpr)], dictionary: Dictionary) -> Result<Stream> {
    let (mut columns, numbers, dictionary) = (grouped.vectors(), grouped.vector(GROUP_NUMBER)?, Arc::new(dictionary));
    for (index, (column, key)) in keys.iter().enumerate() {
        let dictionary = dictionary.clone();
        let values = numbers.map(key.format, move |numbers| take(&dictionary.values[index], &numbers, None).sql());
        columns.push((*column, values));
    }
    grouped.projected(columns)
}

//! Grouping.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};
use minuet_planner::{AggregateCall, ColumnId, Expr, Plan};
use minuet_types::{Env, Result};

use super::base_aggregate::{BaseAggregate, BaseAggregates};
use super::placement::Aggregation;
use super::{FEW_GROUPS, Lowering, Stream, UNNAMED, coalesced};
use crate::error::OrSqlError;
use crate::expr::VectorExpr;
use crate::format::{ColumnFormat, Layout};
use crate::operators::Boundary;
use crate::ordered::Function;

const MAX_HASH_TABLES: f64 = 1000.0;
/// What a distinct value is taken to cost in a hash table, for an integer and for anything else.
const DISTINCT_BYTES: (f64, f64) = (32.0, 1024.0);

/// An aggregation in terms of DataFusion's.
pub(super) struct Grouping {
    /// Of the input.
    schema: SchemaRef,
    env: Env,
    pub keys: Vec<(ColumnId, VectorExpr)>,
    pub bases: Vec<BaseAggregate>,
    results: Vec<(ColumnId, Expr)>,
}

impl Lowering<'_, '_> {
    fn grouping(
        &mut self,
        input: &Stream,
        groups: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
    ) -> Result<Option<Grouping>> {
        let env = self.site.env().clone();
        let mut bases = BaseAggregates::new(self.compiler(&input.columns));
        let (mut keys, mut results) = (Vec::new(), Vec::new());
        for (column, expr) in groups {
            let value = bases.compiler.compile(expr)?;
            if value.is_canonical() {
                keys.push((*column, value));
                continue;
            }
            // Equal values can differ, as 1.0 and 1.00 do; any one of them stands for the group.
            keys.push((UNNAMED, value.key()));
            results.push((*column, bases.any(expr, value)));
        }
        for call in calls {
            results.push((call.column, bases.call(call)?));
        }
        let (schema, bases) = (input.plan.schema(), bases.list);
        Ok((!keys.is_empty() || !bases.is_empty()).then_some(Grouping { schema, env, keys, bases, results }))
    }

    /// The states of the aggregates, for another process to merge.
    pub(super) fn partial_aggregate(
        &mut self,
        input: Stream,
        groups: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        self.grouping(&input, groups, calls)?
            .map(|grouping| grouping.stage(AggregateMode::Partial, input.plan))
            .transpose()
    }

    pub(super) fn aggregate(
        &mut self,
        input: Stream,
        groups: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
        plan: &Plan,
        output: &[ColumnId],
    ) -> Result<Option<Stream>> {
        let Some(grouping) = self.grouping(&input, groups, calls)? else { return Ok(None) };
        if grouping.needs_whole_groups(plan.rows)
            || grouping.may_outgrow(self.site.memory().limit(), plan.inputs[0].rows)
        {
            let grouped = self.aggregate_in_buckets(input, &grouping)?;
            return self.with_results(grouped, &grouping.bases, grouping.results, output).map(Some);
        }
        let (grouped, remote) = match self.place_aggregate(input, groups, calls, plan)? {
            Aggregation::Whole(input) if input.plan.output_partitioning().partition_count() == 1 => {
                (grouping.stage(AggregateMode::Single, input.plan)?, input.remote)
            }
            Aggregation::Whole(input) => {
                (self.merge(&grouping, grouping.stage(AggregateMode::Partial, input.plan)?, plan.rows)?, input.remote)
            }
            Aggregation::Partial(input, fragment_output) => {
                let states = grouping.stage(AggregateMode::Partial, input.plan.clone())?.schema();
                let partial = self.gather_states(input, fragment_output, &states)?;
                (self.merge(&grouping, partial, plan.rows)?, None)
            }
        };
        let grouped = Stream { plan: grouped, columns: grouping.columns(), remote };
        self.with_results(grouped, &grouping.bases, grouping.results, output).map(Some)
    }

    /// Computes the calls' values from the columns of their base aggregates.
    pub(super) fn with_results(
        &mut self,
        input: Stream,
        bases: &[BaseAggregate],
        results: Vec<(ColumnId, Expr)>,
        output: &[ColumnId],
    ) -> Result<Stream> {
        let mut vectors = input.vectors();
        for (column, vector) in &mut vectors {
            if let Some(base) = bases.iter().find(|base| base.column == *column && base.is_float_key) {
                *vector = vector.float_of_key(base.result.ty);
            }
        }
        let input = input.projected(vectors)?;
        let mut vectors = input.vectors();
        for (column, result) in results {
            vectors.push((column, self.compiler(&input.columns).compile(&result)?));
        }
        vectors.retain(|(column, _)| output.contains(column));
        input.projected(vectors)
    }

    fn merge(
        &self,
        grouping: &Grouping,
        partial: Arc<dyn ExecutionPlan>,
        groups: f64,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if grouping.keys.is_empty() || groups <= FEW_GROUPS {
            return grouping.stage(AggregateMode::Final, coalesced(partial));
        }
        let by_key = Partitioning::Hash(grouping.by().as_final().input_exprs(), self.runtime.threads);
        let exchange = RepartitionExec::try_new(Boundary::over(partial), by_key).sql()?;
        grouping.stage(AggregateMode::FinalPartitioned, Arc::new(exchange))
    }
}

impl Grouping {
    /// The keys and the base aggregates.
    pub fn columns(&self) -> Vec<(ColumnId, ColumnFormat)> {
        let keys = self.keys.iter().map(|(column, key)| (*column, key.format));
        keys.chain(self.bases.iter().map(|base| (base.column, base.result))).collect()
    }

    /// DataFusion would give each group a hash table of its own for distinct values that are not integers.
    fn needs_whole_groups(&self, groups: f64) -> bool {
        self.bases.iter().any(|base| {
            let is_hashed = base.function == Function::Count && base.arguments[0].format.layout == Layout::Int;
            base.is_holistic || base.distinct && !is_hashed && groups > MAX_HASH_TABLES
        })
    }

    /// Whether one group's distinct values might not fit. DataFusion would spill them, and then merge them all in memory
    /// without asking. With no groups it fails in time.
    fn may_outgrow(&self, memory: usize, input_rows: f64) -> bool {
        !self.keys.is_empty()
            && self.bases.iter().filter(|base| base.distinct).any(|base| {
                let is_integer = base.arguments[0].format.layout == Layout::Int;
                input_rows * if is_integer { DISTINCT_BYTES.0 } else { DISTINCT_BYTES.1 } > memory as f64
            })
    }

    fn by(&self) -> PhysicalGroupBy {
        let keys = self.keys.iter().enumerate().map(|(index, (_, key))| (key.expr.clone(), format!("c{index}")));
        PhysicalGroupBy::new_single(keys.collect())
    }

    fn stage(&self, mode: AggregateMode, input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        let build = |(index, base): (usize, &BaseAggregate)| {
            let builder = AggregateExprBuilder::new(
                base.in_datafusion(&self.env),
                base.arguments.iter().map(|argument| argument.expr.clone()).collect(),
            )
            .schema(self.schema.clone());
            builder
                .alias(format!("c{}", self.keys.len() + index))
                .with_distinct(base.distinct)
                .build()
                .map(Arc::new)
                .sql()
        };
        let calls: Vec<_> = self.bases.iter().enumerate().map(build).collect::<Result<_>>()?;
        let merges = matches!(mode, AggregateMode::Final | AggregateMode::FinalPartitioned);
        let (by, filters) = (if merges { self.by().as_final() } else { self.by() }, vec![None; calls.len()]);
        Ok(Arc::new(AggregateExec::try_new(mode, by, calls, filters, input, self.schema.clone()).sql()?))
    }
}

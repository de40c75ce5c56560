//! Grouping. Each aggregate is put in terms of DataFusion's count, sum, min and max, on formats where those are exact.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::AggregateUDF;
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};
use minuet_planner::{AggregateCall, ColumnId, Expr, Op, Plan};
use minuet_types::{Coercion, Result, Type, resolve_operator};

use super::placement::Aggregation;
use super::{FEW_GROUPS, Lowering, Stream, coalesced};
use crate::error::OrSqlError;
use crate::expr::{Compiler, VectorExpr};
use crate::format::{ColumnFormat, Layout};
use crate::operators::{Boundary, float_sum};

pub const AGGREGATES: [&str; 8] = ["count", "sum", "avg", "min", "max", "bool_and", "bool_or", "every"];
/// For a column that nothing refers to.
pub const UNNAMED: ColumnId = ColumnId(usize::MAX);
/// Each branch that is summed apart evaluates the whole CASE.
const MAX_SUMMED_BRANCHES: usize = 8;
/// More rows than a sum could be given in any reasonable time.
const MAX_SUMMED_ROWS: f64 = 1e13;

/// One of DataFusion's aggregates.
struct BaseAggregate {
    function: Arc<AggregateUDF>,
    argument: VectorExpr,
    distinct: bool,
    result: ColumnFormat,
    /// Whether it works on the keys of floats.
    is_float_key: bool,
}

struct BaseAggregates<'c, 'a> {
    compiler: Compiler<'c, 'a>,
    list: Vec<BaseAggregate>,
    /// Finds a repeat, such as the sum inside an average.
    sources: Vec<(&'static str, bool, Expr)>,
}

/// Names a base aggregate's result, apart from the query's own columns.
fn base_column(index: usize) -> ColumnId {
    ColumnId(usize::MAX - 1 - index)
}

/// An aggregation in terms of DataFusion's.
struct Grouping {
    /// Of the input.
    schema: SchemaRef,
    keys: Vec<(ColumnId, VectorExpr)>,
    bases: Vec<BaseAggregate>,
    results: Vec<(ColumnId, Expr)>,
}

impl Lowering<'_, '_> {
    fn grouping(
        &mut self,
        input: &Stream,
        groups: &[(ColumnId, Expr)],
        calls: &[AggregateCall],
    ) -> Result<Option<Grouping>> {
        let mut bases =
            BaseAggregates { compiler: self.compiler(&input.columns), list: Vec::new(), sources: Vec::new() };
        let (mut keys, mut results) = (Vec::new(), Vec::new());
        for (column, expr) in groups {
            let value = bases.compiler.compile(expr)?;
            if value.is_canonical() {
                keys.push((*column, value));
                continue;
            }
            // Equal values can differ, as 1.0 and 1.00 do; any one of them stands for the group.
            keys.push((UNNAMED, value.key()));
            results.push((*column, bases.extreme("any", expr, value)));
        }
        for call in calls {
            let Some(result) = bases.call(call)? else { return Ok(None) };
            results.push((call.column, result));
        }
        let (schema, bases) = (input.plan.schema(), bases.list);
        Ok((!keys.is_empty() || !bases.is_empty()).then_some(Grouping { schema, keys, bases, results }))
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
        let Grouping { keys, bases, results, .. } = grouping;
        let columns = keys.iter().map(|(column, key)| (*column, key.format));
        let columns =
            columns.chain(bases.iter().enumerate().map(|(index, base)| (base_column(index), base.result))).collect();
        let grouped = Stream { plan: grouped, columns, remote };
        let mut vectors = grouped.vectors();
        for (base, (_, vector)) in bases.iter().zip(&mut vectors[keys.len()..]).filter(|(base, _)| base.is_float_key) {
            *vector = vector.float_of_key(base.result.ty);
        }
        let grouped = grouped.projected(vectors)?;
        let mut vectors = grouped.vectors();
        for (column, result) in results {
            vectors.push((column, self.compiler(&grouped.columns).compile(&result)?));
        }
        vectors.retain(|(column, _)| output.contains(column));
        grouped.projected(vectors).map(Some)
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
    fn by(&self) -> PhysicalGroupBy {
        let keys = self.keys.iter().enumerate().map(|(index, (_, key))| (key.expr.clone(), format!("c{index}")));
        PhysicalGroupBy::new_single(keys.collect())
    }

    fn stage(&self, mode: AggregateMode, input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        let build = |(index, base): (usize, &BaseAggregate)| {
            let builder = AggregateExprBuilder::new(base.function.clone(), vec![base.argument.expr.clone()])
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

impl BaseAggregates<'_, '_> {
    /// The call's value in terms of base aggregates, if it can be had exactly.
    fn call(&mut self, call: &AggregateCall) -> Result<Option<Expr>> {
        let (name, ty) = (call.function.function.name, call.function.result);
        let mut argument = call.args.first().cloned().unwrap_or(Expr::constant(1, Type::INT4));
        if let Some(filter) = &call.filter {
            argument = only_when(vec![filter.clone(), argument]);
        }
        let value = self.compiler.compile(&argument)?;
        Ok(match name {
            "count" => Some(self.count(&argument, value, call.distinct)),
            "sum" | "avg" => match self.sum(&argument, value.clone(), call.distinct)? {
                Some(sum) if name == "sum" => Some(cast(sum, ty)),
                Some(mut sum) => {
                    if sum.ty == Type::FLOAT8 {
                        // PostgreSQL's average starts from zero, so it is never minus zero.
                        sum = operator(sum, "+", Expr::constant(0.0, Type::FLOAT8))?;
                    }
                    Some(operator(sum, "/", cast(self.count(&argument, value, call.distinct), ty))?)
                }
                None => None,
            },
            _ if !value.is_canonical() && value.format.layout != Layout::Float
                || argument.ty.scalar() == Some(minuet_types::Base::Bpchar) =>
            {
                None
            }
            "max" | "bool_or" => Some(self.extreme("max", &argument, value)),
            _ => Some(self.extreme("min", &argument, value)),
        })
    }

    fn add(&mut self, name: &'static str, source: &Expr, base: BaseAggregate) -> Expr {
        let (source, ty) = ((name, base.distinct, source.clone()), base.result.ty);
        let index = self.sources.iter().position(|known| *known == source).unwrap_or_else(|| {
            self.sources.push(source);
            self.list.push(base);
            self.list.len() - 1
        });
        Expr::column(base_column(index), ty)
    }

    fn count(&mut self, source: &Expr, value: VectorExpr, distinct: bool) -> Expr {
        let argument = if distinct && !value.is_canonical() { value.key() } else { value };
        let result = ColumnFormat { bound: MAX_SUMMED_ROWS, ..ColumnFormat::of(Type::INT8) };
        self.add(
            "count",
            source,
            BaseAggregate { function: count_udaf(), argument, distinct, result, is_float_key: false },
        )
    }

    fn extreme(&mut self, name: &'static str, source: &Expr, value: VectorExpr) -> Expr {
        let (result, is_float_key) =
            (ColumnFormat { ty: source.ty, ..value.format }, value.format.layout == Layout::Float);
        let function = if name == "min" { min_udaf() } else { max_udaf() };
        self.add(
            name,
            source,
            BaseAggregate {
                function,
                argument: if is_float_key { value.reversible_float_key() } else { value },
                distinct: false,
                result,
                is_float_key,
            },
        )
    }

    /// A numeric, or a float8.
    fn sum(&mut self, source: &Expr, value: VectorExpr, distinct: bool) -> Result<Option<Expr>> {
        let format = value.format;
        let (argument, result) = match ColumnFormat::decimal(format.scale, format.bound.abs() * MAX_SUMMED_ROWS) {
            _ if source.ty == Type::FLOAT8 && !distinct => (value, ColumnFormat::of(Type::FLOAT8)),
            Some(result) if format.is_integral() && (format.is_numeric() || format.ty.is_integer()) => {
                (value.rescaled(format.scale, result.layout), result)
            }
            _ if format.is_numeric() && !distinct => return self.sum_by_branch(source),
            _ => return Ok(None),
        };
        let function = if result.layout == Layout::Float { float_sum() } else { sum_udaf() };
        Ok(Some(self.add("sum", source, BaseAggregate { function, argument, distinct, result, is_float_key: false })))
    }

    /// The branches of a CASE can have different scales, and the sum has the largest that occurs. So each is summed apart.
    fn sum_by_branch(&mut self, source: &Expr) -> Result<Option<Expr>> {
        let args = match (&source.op, &source.args[..]) {
            (Op::Case, args) => args.to_vec(),
            (Op::Coalesce, [value, otherwise]) => vec![value.clone().null_test(), otherwise.clone(), value.clone()],
            _ => return Ok(None),
        };
        let is_result = |index: usize| index % 2 == 1 || index == args.len() - 1;
        let branches: Vec<usize> = (0..args.len())
            .filter(|index| is_result(*index) && !args[*index].as_constant().is_some_and(|value| value.is_null()))
            .collect();
        let mut sums = Vec::new();
        for branch in branches.iter().filter(|_| (2..=MAX_SUMMED_BRANCHES).contains(&branches.len())) {
            let alone = args.iter().enumerate().map(|(index, arg)| {
                if is_result(index) && index != *branch { Expr::null(source.ty) } else { arg.clone() }
            });
            let alone = Expr::new(Op::Case, alone.collect(), source.ty);
            let value = self.compiler.compile(&alone)?;
            sums.push(self.sum(&alone, value, false)?);
        }
        let Some(sums) = sums.into_iter().collect::<Option<Vec<Expr>>>().filter(|sums| !sums.is_empty()) else {
            return Ok(None);
        };
        let zero = || cast(Expr::constant(0, Type::INT4), Type::NUMERIC);
        let total = sums.iter().try_fold(zero(), |total, sum| {
            operator(total, "+", Expr::new(Op::Coalesce, vec![sum.clone(), zero()], Type::NUMERIC))
        })?;
        Ok(Some(only_when(vec![Expr::all(sums.into_iter().map(Expr::null_test).collect()).negated(), total])))
    }
}

/// From a condition and a value: the value where the condition holds, and null elsewhere.
fn only_when(mut args: Vec<Expr>) -> Expr {
    let ty = args[1].ty;
    args.push(Expr::null(ty));
    Expr::new(Op::Case, args, ty)
}

fn cast(expr: Expr, ty: Type) -> Expr {
    if expr.ty == ty { expr } else { Expr::new(Op::Cast(Coercion::Explicit), vec![expr], ty) }
}

fn operator(left: Expr, symbol: &str, right: Expr) -> Result<Expr> {
    let resolved = resolve_operator(symbol, Some(left.ty), right.ty)?;
    let ty = resolved.result;
    Ok(Expr::new(Op::Call(Arc::new(resolved)), vec![left, right], ty))
}

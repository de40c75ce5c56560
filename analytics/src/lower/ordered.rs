//! Windows, DISTINCT ON, and the aggregates that need each group's rows together.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use minuet_planner::{AggregateCall, ColumnId, Expr, Frame, FrameBound, FrameUnit, Node, Plan, SortKey, Window};
use minuet_types::{Body, Result, Type};

use super::aggregate::Grouping;
use super::base_aggregate::{BaseAggregate, BaseAggregates};
use super::{Lowering, Requirements, Stream, UNNAMED, options_of, schema_of};
use crate::expr::{Compiler, VectorExpr, comparable};
use crate::format::{ColumnFormat, Layout};
use crate::operators::mapped;
use crate::ordered::{
    Best, Edge, Framing, Function, OrderKey, OrderedCall, WindowCall, WindowFunction, WindowSpec, aggregate_groups,
    bucketed, first_of_each,
};
use crate::rows::batch_of;

/// The columns that go into buckets. The first are the keys that divide them.
struct Inputs {
    vectors: Vec<VectorExpr>,
    width: usize,
}

impl Inputs {
    fn keyed_by(keys: impl IntoIterator<Item = VectorExpr>) -> Inputs {
        let vectors: Vec<_> = keys.into_iter().collect();
        Inputs { width: vectors.len(), vectors }
    }

    fn add(&mut self, vector: &VectorExpr) -> usize {
        self.vectors.iter().position(|known| *known.expr == *vector.expr).unwrap_or_else(|| {
            self.vectors.push(vector.clone());
            self.vectors.len() - 1
        })
    }

    fn order(&mut self, compiler: &mut Compiler, keys: &[SortKey]) -> Result<Vec<OrderKey>> {
        let mut order_key = |key: &SortKey| {
            Ok(OrderKey { column: self.add(&compiler.compile(&key.expr)?.key()), options: options_of(key) })
        };
        keys.iter().map(&mut order_key).collect()
    }

    fn call(&mut self, base: &BaseAggregate) -> OrderedCall {
        // The other functions' arguments are keys already.
        let key =
            |value: &VectorExpr| if let Function::General(_) = base.function { value.key() } else { value.clone() };
        let distinct = base.arguments.iter().map(key).chain(base.filter.clone()).filter(|_| base.distinct);
        OrderedCall {
            function: base.function.clone(),
            args: base.arguments.iter().map(|argument| (self.add(argument), argument.format)).collect(),
            filter: base.filter.as_ref().map(|filter| self.add(filter)),
            order: base
                .order
                .iter()
                .map(|(key, options)| OrderKey { column: self.add(key), options: *options })
                .collect(),
            distinct: distinct.map(|key| OrderKey::ascending(self.add(&key))).collect(),
            result: base.result,
        }
    }
}

impl Lowering<'_, '_> {
    /// With `best`, the work needs only the first rows of each key.
    fn in_buckets(
        &self,
        input: Stream,
        Inputs { vectors, width }: Inputs,
        columns: Vec<(ColumnId, ColumnFormat)>,
        best: Option<Best>,
        work: impl Fn(&RecordBatch) -> Result<(Vec<ArrayRef>, usize)> + Send + Sync + 'static,
    ) -> Result<Stream> {
        let mut input = input.projected(vectors.into_iter().map(|vector| (UNNAMED, vector)).collect())?;
        let best = best.map(Arc::new);
        if let Some(best) = best.clone() {
            input.plan = mapped(input.plan.clone(), input.plan.schema(), move |batch| best.thinned(batch))?;
        }
        let (schema, limits) =
            (schema_of(columns.iter().map(|(_, format)| format)), (self.runtime.threads, self.site.memory().limit()));
        let divider = self.divider(input.vectors().into_iter().take(width).map(|(_, key)| key.expr).collect());
        let plan = bucketed(input.plan, divider, schema.clone(), limits, move |batch| {
            let fewer = best.as_ref().map(|best| best.candidates(batch)).transpose()?.flatten();
            work(fewer.as_ref().unwrap_or(batch)).and_then(|(arrays, rows)| batch_of(&schema, arrays, rows))
        })?;
        Ok(Stream::new(plan, columns))
    }

    /// It yields the keys and the base aggregates.
    pub(super) fn aggregate_in_buckets(&mut self, input: Stream, grouping: &Grouping) -> Result<Stream> {
        let mut inputs = Inputs::keyed_by(grouping.keys.iter().map(|(_, key)| key.clone()));
        let calls: Vec<_> = grouping.bases.iter().map(|base| inputs.call(base)).collect();
        let (input, width, env) = (self.gather(input)?, inputs.width, self.site.env().clone());
        self.in_buckets(input, inputs, grouping.columns(), None, move |batch| {
            let arrays = aggregate_groups(batch, width, &calls, &env)?;
            let rows = arrays[0].len();
            Ok((arrays, rows))
        })
    }

    /// The first row of each key, in the order of the input or of the sort that the input is.
    pub(super) fn distinct_on(&mut self, keys: &[Expr], input: &Plan) -> Result<Stream> {
        let (order, input) = match &input.node {
            Node::Sort(order) if input.vectorized => {
                (&order[..], self.input(&input.inputs[0], &Requirements::default())?)
            }
            _ => (&[][..], self.input(input, &Requirements::TABLE_ORDER)?),
        };
        let mut compiler = self.compiler(&input.columns);
        let mut inputs = Inputs::keyed_by(compiler.all(keys)?.iter().map(VectorExpr::key));
        let (by, width) = (inputs.order(&mut compiler, order)?, inputs.width);
        let kept: Vec<usize> = input.vectors().iter().map(|(_, vector)| inputs.add(vector)).collect();
        let columns = input.columns.clone();
        let best = Best::new((0..width).map(OrderKey::ascending).collect(), by.clone(), 1);
        let firsts = self.in_buckets(input, inputs, columns, Some(best), move |batch| {
            let firsts = first_of_each(batch, width, &by)?;
            Ok((kept.iter().map(|column| firsts.column(*column).clone()).collect(), firsts.num_rows()))
        })?;
        if order.is_empty() { Ok(firsts) } else { self.sorted(firsts, order, None) }
    }

    /// None if a call needs the row executor.
    pub(super) fn window(&mut self, window: &Window, plan: &Plan, wants: &Requirements) -> Result<Option<Stream>> {
        // Without an order, the calls show that of the input.
        let whole_partitions = wants.through(window.partition.iter().filter_map(|key| Some((key.as_column()?, key))));
        let input =
            self.input(&plan.inputs[0], &Requirements { table_order: window.order.is_empty(), ..whole_partitions })?;
        let env = self.site.env().clone();
        let mut bases = BaseAggregates::new(self.compiler(&input.columns));
        let mut inputs = Inputs::keyed_by(bases.compiler.all(&window.partition)?.iter().map(VectorExpr::key));
        let (partition, order) =
            ((0..inputs.width).map(OrderKey::ascending).collect(), inputs.order(&mut bases.compiler, &window.order)?);
        let (mut columns, mut kept, mut calls, mut results) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (column, vector) in input.vectors().iter().filter(|(column, _)| plan.output.contains(column)) {
            columns.push((*column, vector.format));
            kept.push(inputs.add(vector));
        }
        for (call, frame) in &window.calls {
            let Some(framing) = framing(frame, &window.order, &mut bases.compiler, &mut inputs)? else {
                return Ok(None);
            };
            if let Body::Aggregate(_) = call.function.function.body {
                let first = bases.start_afresh();
                results.push((call.column, bases.call(call)?));
                for base in &bases.list[first..] {
                    columns.push((base.column, base.result));
                    calls.push(WindowCall { function: WindowFunction::Aggregate(inputs.call(base)), framing });
                }
            } else if let Some((function, format)) = positional(call, &mut bases.compiler, &mut inputs)? {
                columns.push((call.column, format));
                calls.push(WindowCall { function, framing });
            } else {
                return Ok(None);
            }
        }
        let is_rank = |call: &AggregateCall| matches!(call.function.function.name, "row_number" | "rank");
        let limit = wants.at_most.filter(|(column, _)| {
            window.calls.iter().all(|(call, _)| is_rank(call))
                && window.calls.iter().any(|(call, _)| call.column == *column)
        });
        let (bases, spec) =
            (bases.list, WindowSpec { partition, order, kept, calls, max_rank: limit.map(|(_, rank)| rank), env });
        let best = spec.max_rank.map(|rank| Best::new(spec.partition.clone(), spec.order.clone(), rank));
        let windowed = self.in_buckets(input, inputs, columns, best, move |batch| spec.run(batch))?;
        self.with_results(windowed, &bases, results, &plan.output).map(Some)
    }
}

/// None unless it is a constant, and not null.
fn constant_integer(expr: &Expr, compiler: &mut Compiler) -> Result<Option<isize>> {
    Ok(compiler.compile(expr)?.as_constant().and_then(|value| value.as_int()?.try_into().ok()))
}

fn framing(frame: &Frame, order: &[SortKey], compiler: &mut Compiler, inputs: &mut Inputs) -> Result<Option<Framing>> {
    let counted = if frame.unit == FrameUnit::Rows { Edge::Rows } else { Edge::Groups };
    let mut edge = |bound: &FrameBound| -> Result<Option<Edge>> {
        Ok(match (bound, order) {
            (FrameBound::Unbounded, _) => Some(Edge::Unbounded),
            (FrameBound::Current, _) => Some(counted(0)),
            (FrameBound::Offset { value, .. }, [key]) if frame.unit == FrameUnit::Range => {
                let keys = comparable(&compiler.all([&key.expr, value])?)?;
                (keys[0].format.layout == Layout::Int).then(|| {
                    Edge::Value(
                        OrderKey { column: inputs.add(&keys[0]), options: options_of(key) },
                        inputs.add(&keys[1]),
                    )
                })
            }
            (FrameBound::Offset { value, preceding }, _) => {
                let count = constant_integer(value, compiler)?.filter(|count| *count >= 0);
                count.map(|count| counted(if *preceding { -count } else { count }))
            }
        })
    };
    Ok(edge(&frame.start)?.zip(edge(&frame.end)?).map(|(start, end)| Framing {
        start,
        end,
        exclusion: frame.exclusion,
    }))
}

/// The functions that are not aggregates.
fn positional(
    call: &AggregateCall,
    compiler: &mut Compiler,
    inputs: &mut Inputs,
) -> Result<Option<(WindowFunction, ColumnFormat)>> {
    let (name, args) = (call.function.function.name, compiler.all(&call.args)?);
    let number = match call.args.get(usize::from(name != "ntile")) {
        Some(arg) => constant_integer(arg, compiler)?,
        None => Some(1),
    };
    let positive = number.and_then(|number| usize::try_from(number).ok()).filter(|number| *number > 0);
    let (counts, shares) =
        (ColumnFormat { bound: u32::MAX.into(), ..ColumnFormat::of(Type::INT8) }, ColumnFormat::of(Type::FLOAT8));
    Ok(match (name, &args[..]) {
        ("row_number", _) => Some((WindowFunction::RowNumber, counts)),
        ("rank", _) => Some((WindowFunction::Rank, counts)),
        ("dense_rank", _) => Some((WindowFunction::DenseRank, counts)),
        ("percent_rank", _) => Some((WindowFunction::PercentRank, shares)),
        ("cume_dist", _) => Some((WindowFunction::CumeDist, shares)),
        ("ntile", _) => positive.map(|tiles| (WindowFunction::Ntile(tiles), ColumnFormat::of(Type::INT4))),
        ("first_value" | "last_value" | "nth_value", [value, ..]) => positive.map(|nth| {
            let index = (name != "last_value").then_some(nth - 1);
            (
                WindowFunction::Nth { value: inputs.add(value), index },
                ColumnFormat { ty: call.function.result, ..value.format },
            )
        }),
        ("lag" | "lead", [value, ..]) => number.map(|offset| {
            let merged = args.get(2).map_or(value.format, |default| value.format.merge(default.format));
            let (format, offset) =
                (ColumnFormat { ty: call.function.result, ..merged }, if name == "lag" { -offset } else { offset });
            let mut add = |vector: &VectorExpr| inputs.add(&vector.clone().in_format(format));
            (WindowFunction::Shifted { value: add(value), offset, default: args.get(2).map(add) }, format)
        }),
        _ => None,
    })
}

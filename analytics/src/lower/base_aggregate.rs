//! Each aggregate in terms of count, sum, min and max, on formats where those are exact, or else of its own accumulator.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::AggregateUDF;
use minuet_planner::{AggregateCall, ColumnId, Expr, Op};
use minuet_types::{Base, Coercion, Env, Result, Type, resolve_operator};

use super::options_of;
use crate::expr::{Compiler, VectorExpr};
use crate::format::{ColumnFormat, Layout};
use crate::operators::{float_sum, general_aggregate};
use crate::ordered::Function;

/// Each branch that is summed apart evaluates the whole CASE.
const MAX_SUMMED_BRANCHES: usize = 8;
/// More rows than a sum could be given in any reasonable time.
const MAX_SUMMED_ROWS: f64 = 1e13;

pub struct BaseAggregate {
    /// Apart from the query's own columns.
    pub column: ColumnId,
    pub function: Function,
    pub arguments: Vec<VectorExpr>,
    /// For a function that takes nulls. For the others a FILTER makes the arguments null.
    pub filter: Option<VectorExpr>,
    pub order: Vec<(VectorExpr, SortOptions)>,
    pub distinct: bool,
    /// Whether it needs all of a group's rows at once.
    pub is_holistic: bool,
    pub result: ColumnFormat,
    /// Whether it works on the keys of floats.
    pub is_float_key: bool,
}

pub struct BaseAggregates<'c, 'a> {
    pub compiler: Compiler<'c, 'a>,
    pub list: Vec<BaseAggregate>,
    /// Finds a repeat, such as the sum inside an average.
    sources: Vec<((&'static str, bool, Expr), ColumnId)>,
    /// The arguments and sort keys so far, so that calls which share them also share a sort.
    compiled: Vec<(Expr, VectorExpr, VectorExpr)>,
}

impl BaseAggregate {
    /// For one that is not holistic.
    pub fn in_datafusion(&self, env: &Env) -> Arc<AggregateUDF> {
        match &self.function {
            Function::Count => count_udaf(),
            Function::Sum if self.result.layout == Layout::Float => float_sum(),
            Function::Sum => sum_udaf(),
            Function::Min => min_udaf(),
            Function::Max => max_udaf(),
            Function::General(function) => general_aggregate(
                function.clone(),
                self.arguments.iter().map(|argument| argument.format).collect(),
                env.clone(),
            ),
        }
    }
}

/// Whether the call's result shows the order of its input.
pub fn shows_input_order(call: &AggregateCall, env: &Env) -> bool {
    call.order.is_empty() && !call.distinct && call.function.accumulator(env).is_ok_and(|state| state.state().is_none())
}

impl<'c, 'a> BaseAggregates<'c, 'a> {
    pub fn new(compiler: Compiler<'c, 'a>) -> Self {
        BaseAggregates { compiler, list: Vec::new(), sources: Vec::new(), compiled: Vec::new() }
    }

    /// Later calls will share nothing with those so far. Returns how many base aggregates these have.
    pub fn start_afresh(&mut self) -> usize {
        self.sources.clear();
        self.list.len()
    }

    /// The call's value in terms of base aggregates.
    pub fn call(&mut self, call: &AggregateCall) -> Result<Expr> {
        let count = self.list.len();
        if let Some(value) = self.by_kernels(call)? {
            return Ok(value);
        }
        self.sources.retain(|(_, column)| self.list[..count].iter().any(|base| base.column == *column));
        self.list.truncate(count);
        self.general(call)
    }

    /// None if that would not be exact.
    fn by_kernels(&mut self, call: &AggregateCall) -> Result<Option<Expr>> {
        let (name, ty) = (call.function.function.name, call.function.result);
        let is_extreme = matches!(name, "min" | "max" | "bool_and" | "bool_or" | "every");
        if !call.order.is_empty() || !is_extreme && !matches!(name, "count" | "sum" | "avg") {
            return Ok(None);
        }
        let mut argument = filtered(call, call.args.first().cloned().unwrap_or(Expr::constant(1, Type::INT4)));
        if name == "avg" && argument.ty == Type::FLOAT4 {
            argument = Expr::new(Op::Relabel, vec![argument], Type::FLOAT8);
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
                || argument.ty.scalar() == Some(Base::Bpchar) =>
            {
                None
            }
            "max" | "bool_or" => Some(self.extreme("max", Function::Max, &argument, value)),
            _ => Some(self.extreme("min", Function::Min, &argument, value)),
        })
    }

    fn general(&mut self, call: &AggregateCall) -> Result<Expr> {
        let mut base =
            self.plain(Function::General(call.function.clone()), Vec::new(), ColumnFormat::of(call.function.result));
        for arg in &call.args {
            base.arguments.push(self.value_and_key(filtered(call, arg.clone()))?.0);
        }
        for key in &call.order {
            base.order.push((self.value_and_key(filtered(call, key.expr.clone()))?.1, options_of(key)));
        }
        let filter = call.filter.as_ref().filter(|_| !call.function.function.strict);
        base.filter = filter.map(|filter| self.compiler.compile(filter)).transpose()?;
        base.distinct = call.distinct;
        let can_merge = call.function.accumulator(self.compiler.site.env())?.state().is_some();
        base.is_holistic = !can_merge || call.distinct || !call.order.is_empty() || base.filter.is_some();
        let value = Expr::column(base.column, base.result.ty);
        self.list.push(base);
        Ok(value)
    }

    fn value_and_key(&mut self, expr: Expr) -> Result<(VectorExpr, VectorExpr)> {
        if let Some((_, value, key)) = self.compiled.iter().find(|(known, ..)| *known == expr) {
            return Ok((value.clone(), key.clone()));
        }
        let value = self.compiler.compile(&expr)?;
        let key = value.key();
        self.compiled.push((expr, value.clone(), key.clone()));
        Ok((value, key))
    }

    /// The next one for the list.
    fn plain(&self, function: Function, arguments: Vec<VectorExpr>, result: ColumnFormat) -> BaseAggregate {
        let (column, (filter, order, distinct, is_holistic, is_float_key)) =
            (ColumnId(usize::MAX - 1 - self.list.len()), Default::default());
        BaseAggregate { column, function, arguments, filter, order, distinct, is_holistic, result, is_float_key }
    }

    fn add(&mut self, name: &'static str, source: &Expr, base: BaseAggregate) -> Expr {
        let (source, ty) = ((name, base.distinct, source.clone()), base.result.ty);
        let known = self.sources.iter().find(|(known, _)| *known == source).map(|(_, column)| *column);
        let column = known.unwrap_or(base.column);
        if known.is_none() {
            self.sources.push((source, column));
            self.list.push(base);
        }
        Expr::column(column, ty)
    }

    fn count(&mut self, source: &Expr, value: VectorExpr, distinct: bool) -> Expr {
        let argument = if distinct && !value.is_canonical() { value.key() } else { value };
        let result = ColumnFormat { bound: MAX_SUMMED_ROWS, ..ColumnFormat::of(Type::INT8) };
        self.add("count", source, BaseAggregate { distinct, ..self.plain(Function::Count, vec![argument], result) })
    }

    /// Any one of a group's values.
    pub fn any(&mut self, source: &Expr, value: VectorExpr) -> Expr {
        self.extreme("any", Function::Max, source, value)
    }

    fn extreme(&mut self, name: &'static str, function: Function, source: &Expr, value: VectorExpr) -> Expr {
        let is_float_key = value.format.layout == Layout::Float;
        let argument = if is_float_key { value.reversible_float_key() } else { value };
        let result = ColumnFormat { ty: source.ty, ..argument.format };
        self.add(name, source, BaseAggregate { is_float_key, ..self.plain(function, vec![argument], result) })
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
        Ok(Some(self.add(
            "sum",
            source,
            BaseAggregate { distinct, ..self.plain(Function::Sum, vec![argument], result) },
        )))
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

/// Null in the rows that the call's FILTER leaves out.
fn filtered(call: &AggregateCall, value: Expr) -> Expr {
    match &call.filter {
        Some(filter) => only_when(vec![filter.clone(), value]),
        None => value,
    }
}

//! Expressions over batches.

mod arithmetic;
mod by_row;
mod calendar;
mod cast;
mod column_form;
mod concat;
mod decimal;
mod function;
mod json;
mod kernel;
mod key;
mod logic;
mod membership;
mod range;
mod repeats;
mod text;

use std::sync::Arc;

use datafusion::arrow::array::new_empty_array;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column as ColumnExpr, IsNullExpr, Literal, NotExpr};
pub use kernel::{Physical, evaluate};
pub use key::comparable;
use minuet_planner::{ColumnId, Comparison, Expr, Op, Subquery};
use minuet_types::{Error, Result, Type, Value};

use crate::builder::{Column, ColumnBuilder};
use crate::error::OrSqlError;
use crate::format::{ColumnFormat, Layout};
use crate::site::Site;
use crate::zone_map::ZoneMap;

/// The columns of a batch, in order.
pub type Columns = [(ColumnId, ColumnFormat)];

#[derive(Clone)]
pub struct VectorExpr {
    pub expr: Physical,
    pub format: ColumnFormat,
    /// Whether it can fail or is slow, so that it must be guarded: evaluated only on the rows that need it.
    pub is_guarded: bool,
    constant: Option<Value>,
}

impl VectorExpr {
    pub fn column(index: usize, format: ColumnFormat) -> VectorExpr {
        VectorExpr::named_column(&format!("c{index}"), index, format)
    }

    pub fn named_column(name: &str, index: usize, format: ColumnFormat) -> VectorExpr {
        VectorExpr { expr: Arc::new(ColumnExpr::new(name, index)), format, is_guarded: false, constant: None }
    }

    pub fn constant(value: Value, ty: Type) -> Result<VectorExpr> {
        let mut builder = ColumnBuilder::tight(ty, 1);
        builder.push(&value)?;
        let Column { array, format, .. } = builder.finish();
        Ok(VectorExpr {
            expr: Arc::new(Literal::new(ScalarValue::try_from_array(&array, 0).sql()?)),
            format,
            is_guarded: false,
            constant: Some(value),
        })
    }

    /// The AND of the conditions, if there are any.
    pub fn all_of(conditions: Vec<VectorExpr>) -> Option<Physical> {
        (!conditions.is_empty()).then(|| logic::connect(conditions, true).expr)
    }

    pub fn as_constant(&self) -> Option<&Value> {
        self.constant.as_ref()
    }

    fn literal(&self) -> Option<&ScalarValue> {
        self.expr.downcast_ref::<Literal>().map(Literal::value)
    }

    fn literal_text(&self) -> Option<&str> {
        self.literal()?.try_as_str()?
    }

    fn condition(expr: Physical, args: &[VectorExpr]) -> VectorExpr {
        VectorExpr {
            expr,
            format: ColumnFormat::of(Type::BOOL),
            is_guarded: args.iter().any(|arg| arg.is_guarded),
            constant: None,
        }
    }

    /// In a format that [`ColumnFormat::merge`] made from its own.
    pub fn in_format(self, format: ColumnFormat) -> VectorExpr {
        let own = self.format;
        if own.layout == format.layout {
            VectorExpr { format, ..self }
        } else {
            self.map(format, move |array| Column { array, format: own, zone_map: ZoneMap::ALL }.in_format(format))
        }
    }
}

/// Turns expressions over these columns into vectors. The parts that read none of them are evaluated at once.
pub struct Compiler<'c, 'a> {
    pub site: Site<'c, 'a>,
    pub columns: &'c Columns,
    /// For EXPLAIN: set it to collect the operations that get neither a kernel nor a column form.
    pub steps_by_row: Option<Vec<Expr>>,
}

impl<'c, 'a> Compiler<'c, 'a> {
    pub fn new(site: Site<'c, 'a>, columns: &'c Columns) -> Self {
        Compiler { site, columns, steps_by_row: None }
    }

    pub fn all<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<VectorExpr>> {
        exprs.into_iter().map(|expr| self.compile(expr)).collect()
    }

    pub fn conjunction(&mut self, conditions: &[Expr]) -> Result<Option<Physical>> {
        self.all(conditions).map(VectorExpr::all_of)
    }

    /// For a comparison of an integer, date or time column with a constant: the column's index, and what can pass.
    pub fn range_allowed_by(&mut self, condition: &Expr) -> Result<Option<(usize, ZoneMap)>> {
        let (Op::Compare(comparison), [left, right]) = (&condition.op, &condition.args[..]) else { return Ok(None) };
        let (comparison, column, value) =
            if self.is_constant(left) { (comparison.mirrored(), right, left) } else { (*comparison, left, right) };
        let index = column.as_column().and_then(|column| self.index_of(column));
        let Some(index) =
            index.filter(|_| ColumnFormat::of(column.ty).layout == Layout::Int && self.is_constant(value))
        else {
            return Ok(None);
        };
        let Some(&ScalarValue::Int64(Some(value))) = self.compile(value)?.literal() else { return Ok(None) };
        Ok(Some((
            index,
            match comparison {
                Comparison::Less | Comparison::LessOrEqual => ZoneMap { greatest: value, ..ZoneMap::ALL },
                Comparison::Greater | Comparison::GreaterOrEqual => ZoneMap { least: value, ..ZoneMap::ALL },
                Comparison::Equal | Comparison::NotDistinct => ZoneMap { least: value, greatest: value },
                Comparison::NotEqual => return Ok(None),
            },
        )))
    }

    /// For `x IN (SELECT …)`: the same test against an array of the subquery's values, which runs now.
    fn listed(&mut self, test: &Expr) -> Option<Result<Expr>> {
        let (subquery, [outer, inner]) = listable(test)?;
        let values = self.site.executor().and_then(|executor| executor.subquery_values(subquery, inner));
        let array = values.map(|values| Expr::constant(Value::array(values), inner.ty.array()));
        Some(array.map(|array| Expr::new(Op::InArray, vec![outer.clone(), array], Type::BOOL)))
    }

    fn index_of(&self, column: ColumnId) -> Option<usize> {
        self.columns.iter().position(|(id, _)| *id == column)
    }

    fn is_constant(&self, expr: &Expr) -> bool {
        expr.columns().into_iter().all(|column| self.index_of(column).is_none())
    }

    pub fn compile(&mut self, expr: &Expr) -> Result<VectorExpr> {
        if self.is_constant(expr) {
            return self
                .site
                .eval(expr)
                .map_or_else(|error| Ok(failing(error, expr.ty)), |value| VectorExpr::constant(value, expr.ty));
        }
        if matches!(expr.op, Op::Let(_) | Op::AnyElement(_)) {
            return self.whole_by_row(expr);
        } else if let Some(listed) = self.listed(expr) {
            return listed.map_or_else(|error| Ok(failing(error, expr.ty)), |test| self.compile(&test));
        } else if let Some((document, path)) = json::path_of(expr) {
            return Ok(json::follow(&self.compile(document)?, path, expr.ty));
        }
        let mut args = self.all(&expr.args)?;
        let fast = match &expr.op {
            Op::Column(column) => self.index_of(*column).map(|index| VectorExpr::column(index, self.columns[index].1)),
            Op::Relabel | Op::Collate
                if ColumnFormat::of(expr.ty).layout == ColumnFormat::of(args[0].format.ty).layout =>
            {
                args.pop().map(|arg| VectorExpr { format: ColumnFormat { ty: expr.ty, ..arg.format }, ..arg })
            }
            Op::And | Op::Or => return Ok(logic::connect(args, expr.op == Op::And)),
            Op::Case => return logic::case(args, expr.ty),
            Op::Coalesce => return Ok(logic::coalesce(args, expr.ty)),
            Op::Greatest | Op::Least => logic::extreme(&args, expr.op == Op::Greatest, expr.ty),
            Op::Not => Some(VectorExpr::condition(Arc::new(NotExpr::new(args[0].expr.clone())), &args)),
            Op::IsNull => Some(VectorExpr::condition(Arc::new(IsNullExpr::new(args[0].expr.clone())), &args)),
            Op::Compare(comparison) => return compare(*comparison, &args),
            Op::InList => membership::in_list(&args)?,
            Op::InArray => membership::in_array(&args[0], &args[1])?,
            Op::Cast(_) => function::cast(&args[0], expr.ty, &self.site.env().time_zone)
                .or_else(|| cast::through_text(&args[0], expr.ty, self.site.env()))
                .or_else(|| cast::float_to_numeric(&args[0], expr.ty, self.site.env())),
            Op::Call(call) if !call.spreads_array => function::call(call.function.name, &args)
                .or_else(|| arithmetic::exact(call.function.name, &args, expr.ty))
                .or_else(|| concat::concat(call.function.name, &args, &self.site)),
            _ => None,
        };
        Ok(fast.or_else(|| decimal::kernel(expr, &args)).unwrap_or_else(|| self.by_row(expr, &args)))
    }
}

/// For an `= ANY` of a subquery that is the same for all rows: that, and the two sides of the equality.
pub fn listable(test: &Expr) -> Option<(&Subquery, [&Expr; 2])> {
    let subquery = test.as_subquery().filter(|subquery| subquery.outer.is_empty())?;
    let sides = subquery.equality(test.args.first()?)?;
    (!sides[1].ty.is_array && !sides[1].ty.is_record() && !sides[0].has_subquery()).then_some((subquery, sides))
}

/// A constant whose evaluation failed. That is an error only if a row reaches it.
fn failing(error: Error, ty: Type) -> VectorExpr {
    let format = ColumnFormat::of(ty);
    let empty = new_empty_array(&format.layout.data_type());
    VectorExpr {
        is_guarded: true,
        ..VectorExpr::lazy(
            &[],
            format,
            move |_, batch| if batch.num_rows() == 0 { Ok(empty.clone()) } else { Err(error.clone()) },
        )
    }
}

fn compare(comparison: Comparison, args: &[VectorExpr]) -> Result<VectorExpr> {
    let operator = match comparison {
        Comparison::Equal => Operator::Eq,
        Comparison::NotEqual => Operator::NotEq,
        Comparison::Less => Operator::Lt,
        Comparison::LessOrEqual => Operator::LtEq,
        Comparison::Greater => Operator::Gt,
        Comparison::GreaterOrEqual => Operator::GtEq,
        Comparison::NotDistinct => Operator::IsNotDistinctFrom,
    };
    // Where only equal bytes are equal, equality needs no sort keys.
    let is_equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual | Comparison::NotDistinct);
    let plain = |arg: &VectorExpr| {
        let ty = arg.format.ty;
        let ty = if is_equality && ty.collation.is_deterministic() { ty.uncollated() } else { ty };
        VectorExpr { format: ColumnFormat { ty, ..arg.format }, ..arg.clone() }
    };
    let keys = comparable(&Vec::from_iter(args.iter().map(plain)))?;
    match (comparison, text::is_one_of(&keys)) {
        (Comparison::Equal, Some(equal)) => return Ok(equal),
        (Comparison::NotEqual, Some(equal)) => {
            return Ok(VectorExpr::condition(Arc::new(NotExpr::new(equal.expr)), &keys));
        }
        _ => {}
    }
    Ok(VectorExpr::condition(Arc::new(BinaryExpr::new(keys[0].expr.clone(), operator, keys[1].expr.clone())), &keys))
}

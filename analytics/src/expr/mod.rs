//! Expressions over batches.

mod arithmetic;
mod by_row;
mod column_form;
mod function;
mod kernel;
mod key;
mod logic;
mod membership;
mod text;

use std::sync::Arc;

use datafusion::arrow::array::new_empty_array;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column as ColumnExpr, IsNullExpr, Literal, NotExpr};
pub use kernel::{Physical, evaluate};
pub use key::comparable;
use minuet_planner::{ColumnId, Comparison, Expr, Op};
use minuet_types::{Error, Result, Type, Value};

use crate::OrSqlError;
use crate::builder::{Builder, Column};
use crate::form::{Form, Layout};
use crate::sieve::Extent;
use crate::site::Site;

/// The columns of a batch, in order.
pub type Columns = [(ColumnId, Form)];

#[derive(Clone)]
pub struct Vector {
    pub expr: Physical,
    pub form: Form,
    /// Whether it can fail or is slow, so that it should see only the rows that need it.
    pub is_delicate: bool,
    constant: Option<Value>,
}

impl Vector {
    pub fn column(index: usize, form: Form) -> Vector {
        Vector::named_column(&format!("c{index}"), index, form)
    }

    pub fn named_column(name: &str, index: usize, form: Form) -> Vector {
        Vector { expr: Arc::new(ColumnExpr::new(name, index)), form, is_delicate: false, constant: None }
    }

    pub fn constant(value: Value, ty: Type) -> Result<Vector> {
        let mut builder = Builder::tight(ty, 1);
        builder.push(&value)?;
        let Column { array, form, .. } = builder.finish();
        Ok(Vector {
            expr: Arc::new(Literal::new(ScalarValue::try_from_array(&array, 0).sql()?)),
            form,
            is_delicate: false,
            constant: Some(value),
        })
    }

    /// The AND of the conditions, if there are any.
    pub fn all_of(conditions: Vec<Vector>) -> Option<Physical> {
        (!conditions.is_empty()).then(|| logic::connect(conditions, true).expr)
    }

    fn literal(&self) -> Option<&ScalarValue> {
        self.expr.downcast_ref::<Literal>().map(Literal::value)
    }

    fn literal_text(&self) -> Option<&str> {
        self.literal()?.try_as_str()?
    }

    fn condition(expr: Physical, args: &[Vector]) -> Vector {
        Vector { expr, form: Form::of(Type::BOOL), is_delicate: args.iter().any(|arg| arg.is_delicate), constant: None }
    }

    /// In a form that [`Form::merge`] made from its own.
    pub fn in_form(self, form: Form) -> Vector {
        let own = self.form;
        if own.layout == form.layout {
            Vector { form, ..self }
        } else {
            self.map(form, move |array| Column { array, form: own, extent: Extent::ALL }.in_form(form))
        }
    }
}

/// Turns expressions over these columns into vectors. The parts that read none of them are evaluated at once.
pub struct Compiler<'c, 'a> {
    pub site: Site<'c, 'a>,
    pub columns: &'c Columns,
}

impl Compiler<'_, '_> {
    pub fn all<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<Vector>> {
        exprs.into_iter().map(|expr| self.compile(expr)).collect()
    }

    pub fn conjunction(&mut self, conditions: &[Expr]) -> Result<Option<Physical>> {
        self.all(conditions).map(Vector::all_of)
    }

    /// For a comparison of an integer, date or time column with a constant: the column's index, and what can pass.
    pub fn extent_of(&mut self, condition: &Expr) -> Result<Option<(usize, Extent)>> {
        let (Op::Compare(comparison), [left, right]) = (&condition.op, &condition.args[..]) else { return Ok(None) };
        let (comparison, column, value) =
            if self.is_constant(left) { (comparison.mirrored(), right, left) } else { (*comparison, left, right) };
        let index = column.as_column().and_then(|column| self.index_of(column));
        let Some(index) = index.filter(|_| Form::of(column.ty).layout == Layout::Int && self.is_constant(value)) else {
            return Ok(None);
        };
        let Some(&ScalarValue::Int64(Some(value))) = self.compile(value)?.literal() else { return Ok(None) };
        Ok(Some((
            index,
            match comparison {
                Comparison::Less | Comparison::LessOrEqual => Extent { greatest: value, ..Extent::ALL },
                Comparison::Greater | Comparison::GreaterOrEqual => Extent { least: value, ..Extent::ALL },
                Comparison::Equal | Comparison::NotDistinct => Extent { least: value, greatest: value },
                Comparison::NotEqual => return Ok(None),
            },
        )))
    }

    fn index_of(&self, column: ColumnId) -> Option<usize> {
        self.columns.iter().position(|(id, _)| *id == column)
    }

    fn is_constant(&self, expr: &Expr) -> bool {
        expr.columns().into_iter().all(|column| self.index_of(column).is_none())
    }

    pub fn compile(&mut self, expr: &Expr) -> Result<Vector> {
        if self.is_constant(expr) {
            return self
                .site
                .eval(expr)
                .map_or_else(|error| Ok(failing(error, expr.ty)), |value| Vector::constant(value, expr.ty));
        }
        if matches!(expr.op, Op::Let(_) | Op::AnyElement(_)) {
            return self.whole_by_row(expr);
        }
        let mut args = self.all(&expr.args)?;
        let fast = match &expr.op {
            Op::Column(column) => self.index_of(*column).map(|index| Vector::column(index, self.columns[index].1)),
            Op::Relabel if Form::of(expr.ty).layout == Form::of(args[0].form.ty).layout => {
                args.pop().map(|arg| Vector { form: Form { ty: expr.ty, ..arg.form }, ..arg })
            }
            Op::And | Op::Or => return Ok(logic::connect(args, expr.op == Op::And)),
            Op::Case => return logic::case(args, expr.ty),
            Op::Coalesce => return Ok(logic::coalesce(args, expr.ty)),
            Op::Not => Some(Vector::condition(Arc::new(NotExpr::new(args[0].expr.clone())), &args)),
            Op::IsNull => Some(Vector::condition(Arc::new(IsNullExpr::new(args[0].expr.clone())), &args)),
            Op::Compare(comparison) => return compare(*comparison, &args),
            Op::InList => membership::in_list(&args)?,
            Op::InArray => membership::in_array(&args[0], &args[1])?,
            Op::Cast(_) => function::cast(&args[0], expr.ty),
            Op::Call(call) => function::call(call.function.name, &args)
                .or_else(|| arithmetic::exact(call.function.name, &args, expr.ty)),
            _ => None,
        };
        Ok(fast.unwrap_or_else(|| self.by_row(expr, &args)))
    }
}

/// A constant whose evaluation failed. That is an error only if a row reaches it.
fn failing(error: Error, ty: Type) -> Vector {
    let form = Form::of(ty);
    let empty = new_empty_array(&form.layout.data_type());
    Vector {
        is_delicate: true,
        ..Vector::lazy(
            &[],
            form,
            move |_, batch| if batch.num_rows() == 0 { Ok(empty.clone()) } else { Err(error.clone()) },
        )
    }
}

fn compare(comparison: Comparison, args: &[Vector]) -> Result<Vector> {
    let operator = match comparison {
        Comparison::Equal => Operator::Eq,
        Comparison::NotEqual => Operator::NotEq,
        Comparison::Less => Operator::Lt,
        Comparison::LessOrEqual => Operator::LtEq,
        Comparison::Greater => Operator::Gt,
        Comparison::GreaterOrEqual => Operator::GtEq,
        Comparison::NotDistinct => Operator::IsNotDistinctFrom,
    };
    let keys = comparable(args)?;
    match (comparison, text::is_one_of(&keys)) {
        (Comparison::Equal, Some(equal)) => return Ok(equal),
        (Comparison::NotEqual, Some(equal)) => return Ok(Vector::condition(Arc::new(NotExpr::new(equal.expr)), &keys)),
        _ => {}
    }
    Ok(Vector::condition(Arc::new(BinaryExpr::new(keys[0].expr.clone(), operator, keys[1].expr.clone())), &keys))
}

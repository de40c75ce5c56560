//! DataFusion's filters as ours, where both mean the same.
//!
//! Floats and `char(n)` are left to DataFusion, which orders NaN, minus zero and trailing spaces otherwise.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr as Logical, Operator};
use minuet_catalog::Table;
use minuet_planner::{ColumnId, Comparison, Expr, Op};
use minuet_types::{Base, Numeric, Type, UNIX_EPOCH_DAYS, Value};

use super::columns::{UNIX_EPOCH_MICROS, arrow_type};

/// A column's id is its position in the table.
pub fn condition(filter: &Logical, table: &Table) -> Option<Expr> {
    Some(match filter {
        Logical::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            Expr::all(vec![condition(left, table)?, condition(right, table)?])
        }
        Logical::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            Expr::any(vec![condition(left, table)?, condition(right, table)?])
        }
        Logical::BinaryExpr(BinaryExpr { left, op, right }) => {
            let comparison = comparison(*op)?;
            compared(left, comparison, right, table).or_else(|| compared(right, comparison.mirrored(), left, table))?
        }
        Logical::Not(inner) => condition(inner, table)?.negated(),
        Logical::IsNull(inner) => column(inner, table)?.null_test(),
        Logical::IsNotNull(inner) => column(inner, table)?.null_test().negated(),
        Logical::InList(list) if !list.list.is_empty() => {
            let column = column(&list.expr, table)?;
            let items: Vec<Expr> = list.list.iter().map(|item| constant(item, column.ty)).collect::<Option<_>>()?;
            Expr::new(Op::InList, [vec![column], items].concat(), Type::BOOL).negated_if(list.negated)
        }
        other => column(other, table).filter(|column| column.ty == Type::BOOL)?,
    })
}

fn comparison(operator: Operator) -> Option<Comparison> {
    Some(match operator {
        Operator::Eq => Comparison::Equal,
        Operator::NotEq => Comparison::NotEqual,
        Operator::Lt => Comparison::Less,
        Operator::LtEq => Comparison::LessOrEqual,
        Operator::Gt => Comparison::Greater,
        Operator::GtEq => Comparison::GreaterOrEqual,
        _ => return None,
    })
}

fn compared(left: &Logical, comparison: Comparison, right: &Logical, table: &Table) -> Option<Expr> {
    let column = column(left, table)?;
    constant(right, column.ty).map(|value| Expr::compare(column, comparison, value))
}

fn column(expr: &Logical, table: &Table) -> Option<Expr> {
    let Logical::Column(wanted) = expr else { return None };
    let (position, column) = table.live_columns().find(|(_, column)| column.name == wanted.name)?;
    Some(Expr::column(ColumnId(position), column.ty))
}

/// None unless it is of the Arrow type that a column of this type has.
fn constant(expr: &Logical, ty: Type) -> Option<Expr> {
    let Logical::Literal(scalar, _) = expr else { return None };
    let is_text = matches!(ty.scalar(), Some(Base::Text | Base::Varchar | Base::Name)) && ty.collation.is_bytewise();
    let value = match *scalar {
        _ if is_text => Value::from(scalar.try_as_str()??),
        _ if scalar.data_type() != arrow_type(ty) || arrow_type(ty) == DataType::Utf8View => return None,
        ScalarValue::Boolean(Some(truth)) => truth.into(),
        ScalarValue::Int16(Some(int)) => Value::Int(int.into()),
        ScalarValue::Int32(Some(int)) => int.into(),
        ScalarValue::Int64(Some(int)) => int.into(),
        ScalarValue::Decimal128(Some(digits), _, scale) => Numeric::from_parts(digits, scale.try_into().ok()?).into(),
        ScalarValue::Date32(Some(days)) => Value::Date((i64::from(days) + UNIX_EPOCH_DAYS).try_into().ok()?),
        ScalarValue::Time64Microsecond(Some(micros)) => Value::Time(micros),
        ScalarValue::TimestampMicrosecond(Some(micros), _) => Value::Timestamp(micros.checked_add(UNIX_EPOCH_MICROS)?),
        _ => return None,
    };
    Some(Expr::constant(value, ty.unmodified()))
}

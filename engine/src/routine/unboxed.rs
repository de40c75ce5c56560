//! Arithmetic and comparisons of integers, on machine words.
//!
//! Counters and conditions are most of what a loop evaluates, and passing them around as [`Value`]s takes several times
//! as long as the arithmetic. This knows only the usual case. For a null, an overflow or a division by zero it gives no
//! answer, and the expression, which has no effects, is then evaluated in the general way.

use minuet_planner::{Comparison, Expr, Op};
use minuet_types::{Base, Type, Value};

/// An expression whose value is an integer, or a boolean as 0 or 1.
pub(super) enum Unboxed {
    Constant(i64),
    Variable(usize),
    /// Of a record variable.
    Field(usize, usize),
    /// Of an array variable.
    Element(usize, Box<Unboxed>),
    IsNull(usize),
    Binary(Operator, Box<[Unboxed; 2]>, Width),
    Narrowed(Box<Unboxed>, Width),
    Compare(Comparison, Box<[Unboxed; 2]>),
    And(Vec<Unboxed>),
    Or(Vec<Unboxed>),
    Not(Box<Unboxed>),
}

#[derive(Clone, Copy)]
pub(super) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

/// How many of a word's high bits a type does not have.
#[derive(Clone, Copy)]
pub(super) struct Width(u32);

impl Width {
    fn of(ty: Type) -> Option<Width> {
        match ty.scalar()? {
            Base::Int2 => Some(Width(48)),
            Base::Int4 => Some(Width(32)),
            Base::Int8 => Some(Width(0)),
            _ => None,
        }
    }

    #[inline]
    fn fit(self, int: i64) -> Option<i64> {
        (int << self.0 >> self.0 == int).then_some(int)
    }
}

#[inline]
fn word(value: &Value) -> Option<i64> {
    match value {
        Value::Int(int) => Some(*int),
        Value::Bool(bool) => Some((*bool).into()),
        _ => None,
    }
}

/// For `record.field`: the record's slot, and the place of the field.
pub(super) fn as_field(expr: &Expr) -> Option<(usize, usize)> {
    let (Op::Call(call), [record, place]) = (&expr.op, &expr.args[..]) else { return None };
    let place = place.as_constant().filter(|_| call.function.name == "record_field")?.as_int()?;
    Some((record.as_column()?.0, place.try_into().ok()?))
}

impl Unboxed {
    /// None if any part of it is of another kind.
    pub fn of(expr: &Expr) -> Option<Unboxed> {
        if expr.ty != Type::BOOL && Width::of(expr.ty).is_none() {
            return None;
        } else if let Some((slot, place)) = as_field(expr) {
            return Some(Unboxed::Field(slot, place));
        }
        let one = |part: &Expr| Unboxed::of(part).map(Box::new);
        let two = |left: &Expr, right: &Expr| Some(Box::new([Unboxed::of(left)?, Unboxed::of(right)?]));
        Some(match (&expr.op, &expr.args[..]) {
            (Op::Constant(value), _) => Unboxed::Constant(word(value)?),
            (Op::Column(column), _) => Unboxed::Variable(column.0),
            (Op::Relabel, [inner]) => Unboxed::of(inner)?,
            (Op::Cast(_), [inner]) if inner.ty != Type::BOOL => Unboxed::Narrowed(one(inner)?, Width::of(expr.ty)?),
            (Op::Subscript, [array, index]) => Unboxed::Element(array.as_column()?.0, one(index)?),
            (Op::IsNull, [value]) => Unboxed::IsNull(value.as_column()?.0),
            (Op::Compare(comparison), [left, right]) => Unboxed::Compare(*comparison, two(left, right)?),
            (Op::And, terms) => Unboxed::And(terms.iter().map(Unboxed::of).collect::<Option<_>>()?),
            (Op::Or, terms) => Unboxed::Or(terms.iter().map(Unboxed::of).collect::<Option<_>>()?),
            (Op::Not, [term]) => Unboxed::Not(one(term)?),
            (Op::Call(call), [left, right]) => {
                let operator = match call.function.name {
                    "+" => Operator::Add,
                    "-" => Operator::Subtract,
                    "*" => Operator::Multiply,
                    "/" => Operator::Divide,
                    "%" => Operator::Remainder,
                    _ => return None,
                };
                Unboxed::Binary(operator, two(left, right)?, Width::of(expr.ty)?)
            }
            _ => return None,
        })
    }

    /// Leaves take no call.
    #[inline]
    pub fn eval(&self, values: &[Value]) -> Option<i64> {
        match self {
            Unboxed::Constant(int) => Some(*int),
            Unboxed::Variable(slot) => word(&values[*slot]),
            _ => self.eval_operation(values),
        }
    }

    fn eval_operation(&self, values: &[Value]) -> Option<i64> {
        match self {
            Unboxed::Constant(_) | Unboxed::Variable(_) => self.eval(values),
            Unboxed::Field(slot, place) => match &values[*slot] {
                Value::Record(fields) => word(&fields.get(*place)?.1),
                _ => None,
            },
            Unboxed::Element(slot, index) => word(&values[*slot].as_array()?.get(&[index.eval(values)?])),
            Unboxed::IsNull(slot) => Some(values[*slot].is_null().into()),
            Unboxed::Binary(operator, operands, width) => {
                let (left, right) = (operands[0].eval(values)?, operands[1].eval(values)?);
                width.fit(match operator {
                    Operator::Add => left.checked_add(right),
                    Operator::Subtract => left.checked_sub(right),
                    Operator::Multiply => left.checked_mul(right),
                    Operator::Divide => left.checked_div(right),
                    Operator::Remainder => left.checked_rem(right),
                }?)
            }
            Unboxed::Narrowed(inner, width) => width.fit(inner.eval(values)?),
            Unboxed::Compare(comparison, sides) => {
                Some(comparison.holds(sides[0].eval(values)?.cmp(&sides[1].eval(values)?)).into())
            }
            Unboxed::And(terms) => {
                terms.iter().map(|term| term.eval(values)).find(|truth| *truth != Some(1)).unwrap_or(Some(1))
            }
            Unboxed::Or(terms) => {
                terms.iter().map(|term| term.eval(values)).find(|truth| *truth != Some(0)).unwrap_or(Some(0))
            }
            Unboxed::Not(term) => Some(1 - term.eval(values)?),
        }
    }
}

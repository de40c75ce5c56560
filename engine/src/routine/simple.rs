//! Expressions that read only variables, compiled for being evaluated many times.
//!
//! [`Expr::eval`] defines what they mean, and evaluates all but their commonest parts.

use std::sync::Arc;

use minuet_executor::{Host, Row};
use minuet_planner::{Expr, Op, PureScope, Scope};
use minuet_types::{Body, Coercion, Env, Error, Numeric, Resolved, Result, Type, Value, Volatility, cast};

use super::activation::Activation;
use super::unboxed::{Unboxed, as_field};
use crate::context::{Context, Routines};

/// The variables are its columns.
pub(super) struct SimpleScope<'s> {
    pub values: &'s mut [Value],
    pub env: &'s Env,
    pub context: &'s Context<'s>,
    pub activation: &'s Activation<'s>,
}

impl Scope for SimpleScope<'_> {
    fn env(&self) -> &Env {
        self.env
    }

    fn slots(&self) -> &[Value] {
        self.values
    }

    fn slots_mut(&mut self) -> &mut [Value] {
        self.values
    }

    fn external(&mut self, expr: &Expr) -> Result<Value> {
        let arguments: Row = expr.args.iter().map(|argument| argument.eval(self)).collect::<Result<_>>()?;
        self.call_external(&expr.op, arguments)
    }
}

impl SimpleScope<'_> {
    fn call_external(&self, function: &Op, arguments: Row) -> Result<Value> {
        let has_null = arguments.iter().any(Value::is_null);
        match function {
            Op::Routine(call) if call.routine.is_strict && has_null => Ok(Value::Null),
            Op::Routine(call) => self.activation.call(self.context, call, arguments, None),
            Op::Call(call) if call.function.strict && has_null => Ok(Value::Null),
            Op::Call(call) => self.activation.attempt(self.context, |context| context.call(call, &arguments)),
            _ => Err(Error::internal("the expression is not simple")),
        }
    }
}

pub(super) enum Code {
    Constant(Value),
    Variable(usize),
    /// Of a record variable.
    Field(usize, usize),
    /// With the expression, for when that gives no answer.
    Unboxed(Unboxed, Box<Expr>),
    Call(Arc<Resolved>, Vec<Code>),
    /// A user's function, or one of the session.
    External(Op, Vec<Code>),
    Cast(Box<Code>, Type, Type, Coercion),
    Other(Box<Expr>),
}

impl Code {
    pub fn of(expr: &Expr) -> Code {
        let arguments = || expr.args.iter().map(Code::of).collect();
        match (&expr.op, &expr.args[..]) {
            (Op::Constant(value), _) => Code::Constant(value.clone()),
            (Op::Column(column), _) => Code::Variable(column.0),
            (Op::Relabel | Op::Collate, [inner]) => Code::of(inner),
            _ if let Some(unboxed) = Unboxed::of(expr) => Code::Unboxed(unboxed, Box::new(expr.clone())),
            _ if let Some((slot, place)) = as_field(expr) => Code::Field(slot, place),
            _ if let Some(value) = folded(expr) => Code::Constant(value),
            (Op::Call(call), _) if matches!(call.function.body, Body::Scalar(_)) => {
                Code::Call(call.clone(), arguments())
            }
            (Op::Call(_) | Op::Routine(_), _) => Code::External(expr.op.clone(), arguments()),
            (Op::Cast(coercion), [inner]) => Code::Cast(Box::new(Code::of(inner)), inner.ty, expr.ty, *coercion),
            _ => Code::Other(Box::new(expr.clone())),
        }
    }

    /// An integer, or a boolean as 0 or 1, if that is quick to tell.
    #[inline]
    pub fn unboxed(&self, values: &[Value]) -> Option<i64> {
        if let Code::Unboxed(unboxed, _) = self { unboxed.eval(values) } else { None }
    }

    #[inline]
    pub fn eval(&self, scope: &mut SimpleScope) -> Result<Value> {
        match self {
            Code::Constant(value) => Ok(value.clone()),
            Code::Variable(slot) => Ok(scope.values[*slot].clone()),
            _ => self.eval_operation(scope),
        }
    }

    fn eval_operation(&self, scope: &mut SimpleScope) -> Result<Value> {
        match self {
            Code::Constant(_) | Code::Variable(_) => self.eval(scope),
            Code::Field(slot, place) => Ok(match &scope.values[*slot] {
                Value::Record(fields) => fields.get(*place).map_or(Value::Null, |(_, value)| value.clone()),
                _ => Value::Null,
            }),
            Code::Unboxed(unboxed, expr) => match unboxed.eval(scope.values) {
                Some(truth) if expr.ty == Type::BOOL => Ok(Value::Bool(truth == 1)),
                Some(int) => Ok(Value::Int(int)),
                None => expr.eval(scope),
            },
            Code::Call(function, arguments) => match &arguments[..] {
                [Code::Variable(slot)] => function.call(scope.env, &scope.values[*slot..=*slot]),
                [only] => function.call(scope.env, &[only.eval(scope)?]),
                [left, right] => function.call(scope.env, &[left.eval(scope)?, right.eval(scope)?]),
                [first, second, third] => {
                    function.call(scope.env, &[first.eval(scope)?, second.eval(scope)?, third.eval(scope)?])
                }
                _ => function.call(scope.env, &Code::eval_all(arguments, scope)?),
            },
            Code::External(function, arguments) => {
                Code::eval_all(arguments, scope).and_then(|values| scope.call_external(function, values))
            }
            Code::Cast(inner, from, to, coercion) => match (inner.eval(scope)?, *to) {
                (Value::Int(int), Type::NUMERIC) if from.is_integer() => Ok(Numeric::from(int).into()),
                (Value::Int(int), Type::TEXT) if from.is_integer() => Ok(itoa::Buffer::new().format(int).into()),
                (value, _) => cast(value, *from, *to, *coercion, scope.env),
            },
            Code::Other(expr) => expr.eval(scope),
        }
    }

    fn eval_all(arguments: &[Code], scope: &mut SimpleScope) -> Result<Row> {
        let mut values = Vec::with_capacity(arguments.len());
        for argument in arguments {
            values.push(argument.eval(scope)?);
        }
        Ok(values)
    }
}

/// The value of a number that is computed from constants, such as `-1.5`. A failure waits until it is reached.
fn folded(expr: &Expr) -> Option<Value> {
    let varies = |part: &Expr| {
        part.ty.category() != 'N'
            || match &part.op {
                Op::Call(call) => part.is_external() || call.function.volatility != Volatility::Immutable,
                other => !matches!(other, Op::Constant(_) | Op::Cast(_) | Op::Relabel),
            }
    };
    (!expr.contains(&varies)).then(|| expr.eval(&mut PureScope::new(&Env::default(), 0)).ok())?
}

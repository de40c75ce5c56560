//! The meaning of an expression, one row at a time. The optimiser's constant folding, the row executor and the
//! analytic executor's fallback all use this.

use std::borrow::Cow;
use std::cmp::Ordering;

use minuet_types::{Array, Body, Env, Error, Result, Value, cast, interrupt};

use crate::{Comparison, Expr, Op};

/// Where an expression finds what it reads.
pub trait Scope {
    fn env(&self) -> &Env;
    /// The current value of each column, by id.
    fn slots(&self) -> &[Value];
    fn slots_mut(&mut self) -> &mut [Value];
    /// Evaluates a parameter, a subquery, or a function of the session's state.
    fn external(&mut self, expr: &Expr) -> Result<Value>;
}

/// A scope for expressions that are [`Expr::is_pure`].
pub struct PureScope<'a> {
    pub env: &'a Env,
    pub slots: Vec<Value>,
}

impl<'a> PureScope<'a> {
    pub fn new(env: &'a Env, columns: usize) -> PureScope<'a> {
        PureScope { env, slots: vec![Value::Null; columns] }
    }
}

impl Scope for PureScope<'_> {
    fn env(&self) -> &Env {
        self.env
    }

    fn slots(&self) -> &[Value] {
        &self.slots
    }

    fn slots_mut(&mut self) -> &mut [Value] {
        &mut self.slots
    }

    fn external(&mut self, _: &Expr) -> Result<Value> {
        Err(Error::internal("this expression needs a session"))
    }
}

impl Expr {
    pub fn eval(&self, scope: &mut impl Scope) -> Result<Value> {
        let args = &self.args[..];
        Ok(match &self.op {
            Op::Column(column) => scope.slots()[column.0].clone(),
            Op::Constant(value) => value.clone(),
            Op::Relabel | Op::Collate => args[0].eval(scope)?,
            Op::Parameter(_) | Op::NextValue(..) | Op::Subquery(_) | Op::Routine(_) => scope.external(self)?,
            Op::Call(resolved) => {
                if !matches!(resolved.function.body, Body::Scalar(_)) {
                    return scope.external(self);
                }
                if let [left, right] = args {
                    let values = [left.eval(scope)?, right.eval(scope)?];
                    resolved.call(scope.env(), &values)?
                } else {
                    let values = eval_all(args, scope)?;
                    resolved.call(scope.env(), &values)?
                }
            }
            Op::Compare(_) | Op::And | Op::Or | Op::Not | Op::IsNull | Op::InList | Op::InArray | Op::AnyElement(_) => {
                self.truth(scope)?.into()
            }
            Op::Cast(coercion) => cast(args[0].eval(scope)?, args[0].ty, self.ty, *coercion, scope.env())?,
            Op::Case => {
                for branch in args.chunks_exact(2) {
                    if branch[0].holds(scope)? {
                        return branch[1].eval(scope);
                    }
                }
                args[args.len() - 1].eval(scope)?
            }
            Op::Coalesce => {
                let mut values = args.iter().map(|arg| arg.eval(scope));
                values.find(|value| !matches!(value, Ok(Value::Null))).unwrap_or(Ok(Value::Null))?
            }
            Op::Greatest | Op::Least => {
                let values = eval_all(args, scope)?.into_iter().filter(|value| !value.is_null());
                let wanted = if self.op == Op::Greatest { Ordering::Greater } else { Ordering::Less };
                values
                    .reduce(|best, value| if self.ty.compare(&value, &best) == wanted { value } else { best })
                    .unwrap_or_default()
            }
            Op::Let(column) => {
                scope.slots_mut()[column.0] = args[0].eval(scope)?;
                args[1].eval(scope)?
            }
            Op::Fold { state, element } => {
                let (array, mut value) = (args[0].eval(scope)?, args[1].eval(scope)?);
                for each in array.as_array().into_iter().flat_map(Array::values) {
                    interrupt::poll()?;
                    (scope.slots_mut()[state.0], scope.slots_mut()[element.0]) = (value, each.clone());
                    value = args[2].eval(scope)?;
                }
                value
            }
            Op::Array if args.first().is_some_and(|element| element.ty.is_array) => {
                Array::nest(eval_all(args, scope)?)?
            }
            Op::Array => Value::array(eval_all(args, scope)?),
            Op::Row => Value::Record(args.iter().map(|field| field.ty).zip(eval_all(args, scope)?).collect()),
            Op::Subscript | Op::Slice => {
                let values = eval_all(args, scope)?;
                match (values[0].as_array(), values[1..].iter().map(Value::as_int).collect::<Option<Vec<_>>>()) {
                    (Some(array), Some(subscripts)) if self.op == Op::Subscript => array.get(&subscripts),
                    (Some(array), Some(bounds)) => array.slice(Some(bounds[0]), Some(bounds[1])),
                    _ => Value::Null,
                }
            }
        })
    }

    /// Whether a condition is true, rather than false or null.
    #[inline]
    pub fn holds(&self, scope: &mut impl Scope) -> Result<bool> {
        Ok(self.truth(scope)? == Some(true))
    }

    pub fn all_hold(conditions: &[Expr], scope: &mut impl Scope) -> Result<bool> {
        for condition in conditions {
            if !condition.holds(scope)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A boolean's value in three-valued logic.
    pub fn truth(&self, scope: &mut impl Scope) -> Result<Option<bool>> {
        let args = &self.args[..];
        match &self.op {
            Op::Compare(comparison) => {
                let (left, right) = (args[0].computed(scope)?, args[1].computed(scope)?);
                let (left, right) = (args[0].or_in_place(left, scope), args[1].or_in_place(right, scope));
                Ok(match (left.is_null(), right.is_null()) {
                    (false, false) => Some(comparison.holds(args[0].ty.compare(&left, &right))),
                    (left, right) => (*comparison == Comparison::NotDistinct).then_some(left == right),
                })
            }
            Op::And => Ok(disjunction(args.iter().map(|arg| Ok(not(arg.truth(scope)?))))?.map(|any_false| !any_false)),
            Op::Or => disjunction(args.iter().map(|arg| arg.truth(scope))),
            Op::Not => Ok(not(args[0].truth(scope)?)),
            Op::IsNull => Ok(Some(args[0].eval(scope)?.is_null())),
            Op::InList => {
                let value = args[0].eval(scope)?;
                if value.is_null() {
                    return Ok(None);
                }
                disjunction(args[1..].iter().map(|item| {
                    let computed = item.computed(scope)?;
                    let item = item.or_in_place(computed, scope);
                    Ok((!item.is_null()).then(|| args[0].ty.equals(&item, &value)))
                }))
            }
            Op::InArray => {
                let (value, array) = (args[0].eval(scope)?, args[1].computed(scope)?);
                args[1]
                    .or_in_place(array, scope)
                    .as_array()
                    .map_or(Ok(None), |array| array.has_equal(&value, args[0].ty))
            }
            Op::AnyElement(column) => {
                let array = args[0].eval(scope)?;
                let Some(array) = array.as_array() else { return Ok(None) };
                disjunction(array.values().iter().map(|element| {
                    interrupt::poll()?;
                    scope.slots_mut()[column.0] = element.clone();
                    args[1].truth(scope)
                }))
            }
            _ => Ok(self.eval(scope)?.as_bool()),
        }
    }

    /// The value, unless it can be read in place without a copy.
    #[inline]
    fn computed(&self, scope: &mut impl Scope) -> Result<Option<Value>> {
        match self.peeled().op {
            Op::Column(_) | Op::Constant(_) => Ok(None),
            _ => self.eval(scope).map(Some),
        }
    }

    #[inline]
    fn or_in_place<'a>(&'a self, computed: Option<Value>, scope: &'a impl Scope) -> Cow<'a, Value> {
        match &self.peeled().op {
            Op::Column(column) => Cow::Borrowed(&scope.slots()[column.0]),
            Op::Constant(value) => Cow::Borrowed(value),
            _ => Cow::Owned(computed.unwrap_or_default()),
        }
    }
}

fn eval_all(exprs: &[Expr], scope: &mut impl Scope) -> Result<Vec<Value>> {
    exprs.iter().map(|expr| expr.eval(scope)).collect()
}

fn not(truth: Option<bool>) -> Option<bool> {
    truth.map(|truth| !truth)
}

/// OR in three-valued logic, stopping at the first true.
fn disjunction(terms: impl Iterator<Item = Result<Option<bool>>>) -> Result<Option<bool>> {
    let mut result = Some(false);
    for term in terms {
        match term? {
            Some(true) => return Ok(Some(true)),
            Some(false) => {}
            None => result = None,
        }
    }
    Ok(result)
}

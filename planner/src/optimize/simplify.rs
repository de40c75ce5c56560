//! Rewrites of single expressions: constants are folded, and conditions take the form that indexes and joins match.

use minuet_types::{Base, Coercion, Env, Result, Value, Volatility, cast, interrupt};

use super::membership;
use crate::{Comparison, Expr, Op, Plan, PureScope};

pub(super) struct Simplifier<'a> {
    pub env: &'a Env,
    /// Given when the plan runs only once, so that the time and the time zone are constants too.
    pub parameters: Option<&'a [Value]>,
}

impl Simplifier<'_> {
    pub fn plan(&self, plan: &mut Plan) -> Result<()> {
        plan.rewrite_exprs(&mut |expr| self.part(expr))
    }

    pub fn expr(&self, expr: &mut Expr) -> Result<()> {
        expr.rewrite(&mut |part| self.part(part))
    }

    fn part(&self, expr: &mut Expr) -> Result<()> {
        interrupt::poll()?;
        if self.is_foldable(expr) {
            // A failure stays in the plan: it is an error only if a row reaches it.
            if let Ok(value) = expr.eval(&mut PureScope::new(self.env, 0)) {
                *expr = Expr::constant(value, expr.ty);
            }
            return Ok(());
        }
        match &mut expr.op {
            Op::Parameter(index) => {
                if let Some(value) = self.parameters.and_then(|values| values.get(*index)) {
                    expr.op = Op::Constant(value.clone());
                }
            }
            Op::Subquery(subquery) => self.plan(&mut subquery.plan)?,
            Op::And => *expr = connect(expr.take(), false),
            Op::Or => {
                *expr = factor(connect(expr.take(), true));
                if let Some(lists) = membership::from_disjunction(expr) {
                    *expr = lists;
                    self.fold_arrays(expr)?;
                }
            }
            Op::InList | Op::InArray | Op::AnyElement(_) => {
                if let Some(test) = membership::normalized(expr) {
                    *expr = test;
                    self.fold_arrays(expr)?;
                }
            }
            Op::Not => *expr = negate(expr.args.remove(0)),
            Op::Compare(_) => self.uncast(expr),
            _ => {}
        }
        Ok(())
    }

    /// Simplifies the tests that [`membership`] has just made, but not their old parts.
    fn fold_arrays(&self, expr: &mut Expr) -> Result<()> {
        match expr.op {
            Op::And => expr.args.iter_mut().try_for_each(|term| self.fold_arrays(term)),
            Op::InArray => self.part(&mut expr.args[1]).and_then(|()| self.part(expr)),
            _ => Ok(()),
        }
    }

    fn is_foldable(&self, expr: &Expr) -> bool {
        let volatility = match &expr.op {
            Op::Column(_) | Op::Constant(_) | Op::Let(_) | Op::AnyElement(_) => return false,
            Op::Call(call) => call.function.volatility,
            Op::Cast(_) if [expr.ty, expr.args[0].ty].iter().any(|ty| ty.category() == 'D' || ty.is_array) => {
                Volatility::Stable
            }
            _ => Volatility::Immutable,
        };
        let is_fixed =
            volatility == Volatility::Immutable || volatility == Volatility::Stable && self.parameters.is_some();
        is_fixed && !expr.is_external() && expr.args.iter().all(|arg| arg.as_constant().is_some())
    }

    /// Compares a date or an integer in its own type, where the constant on the other side has an exact twin there.
    fn uncast(&self, comparison: &mut Expr) {
        for (cast_side, other) in [(0, 1), (1, 0)] {
            let (widened, Some(constant)) = (&comparison.args[cast_side], comparison.args[other].as_constant()) else {
                continue;
            };
            let (Op::Cast(_), [inner]) = (&widened.op, &widened.args[..]) else { continue };
            let keeps_order = match (inner.ty.scalar(), widened.ty.scalar()) {
                (Some(Base::Date), Some(Base::Timestamp)) => true,
                (_, wide) => inner.ty.is_integer() && wide == Some(Base::Numeric),
            };
            if keeps_order
                && widened.ty.modifier < 0
                && let Ok(narrow) = cast(constant.clone(), widened.ty, inner.ty, Coercion::Explicit, self.env)
                && cast(narrow.clone(), inner.ty, widened.ty, Coercion::Explicit, self.env)
                    .is_ok_and(|back| back == *constant)
            {
                comparison.args[other] = Expr::constant(narrow, inner.ty);
                comparison.args[cast_side] = comparison.args[cast_side].args.remove(0);
            }
        }
    }
}

/// Flattens an AND or an OR, whose result is `decisive` as soon as one term is.
fn connect(expr: Expr, decisive: bool) -> Expr {
    let mut terms = Vec::new();
    for term in expr.args {
        match term.as_constant().and_then(Value::as_bool) {
            Some(truth) if truth == decisive => return term,
            Some(_) => {}
            None if term.op == expr.op => terms.extend(term.args),
            None => terms.push(term),
        }
    }
    if decisive { Expr::any(terms) } else { Expr::all(terms) }
}

/// `(a AND b) OR (a AND c)` is `a AND (b OR c)`, in which `a` can join or use an index.
fn factor(expr: Expr) -> Expr {
    if expr.op != Op::Or || expr.args.iter().all(|term| term.op != Op::And) || expr.is_volatile() {
        return expr;
    }
    let mut branches: Vec<Vec<Expr>> = expr.args.into_iter().map(Expr::into_conjuncts).collect();
    let mut common = branches[0].clone();
    common.retain(|term| branches.iter().all(|branch| branch.contains(term)));
    branches.iter_mut().for_each(|branch| branch.retain(|term| !common.contains(term)));
    if branches.iter().all(|branch| !branch.is_empty()) {
        common.push(Expr::any(branches.into_iter().map(Expr::all).collect()));
    }
    Expr::all(common)
}

fn negate(mut expr: Expr) -> Expr {
    use Comparison::*;
    let opposite = match expr.op {
        Op::Not => return expr.args.remove(0),
        Op::Compare(Equal) => NotEqual,
        Op::Compare(NotEqual) => Equal,
        Op::Compare(Less) => GreaterOrEqual,
        Op::Compare(LessOrEqual) => Greater,
        Op::Compare(Greater) => LessOrEqual,
        Op::Compare(GreaterOrEqual) => Less,
        _ => return expr.negated(),
    };
    Expr { op: Op::Compare(opposite), ..expr }
}

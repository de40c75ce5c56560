//! Window functions and their frames.

use minuet_types::{Body, Env, Error, Result, SqlState, Type, bail, error};

use super::builder::ExprBuilder;
use super::literal::untyped;
use super::scope::Clause;
use super::{Binder, refuse};
use crate::syntax::ast;
use crate::{Comparison, Expr, Frame, FrameBound, FrameUnit, Op, PureScope, SortKey, Window};

/// One query's WINDOW clause.
#[derive(Default)]
pub(super) struct NamedWindows(Vec<(String, ast::Window)>);

impl NamedWindows {
    pub fn declare(&mut self, definitions: &[(String, ast::Window)]) -> Result<()> {
        for (name, window) in definitions {
            if self.0.iter().any(|(known, _)| known == name) {
                bail!(WINDOWING_ERROR, "window \"{name}\" is already defined");
            }
            let window = self.completed(window)?;
            self.0.push((name.clone(), window));
        }
        Ok(())
    }

    fn named(&self, name: &str) -> Result<ast::Window> {
        let found = self.0.iter().find(|(known, _)| known == name);
        found.map(|(_, spec)| spec.clone()).ok_or_else(|| error!(UNDEFINED_OBJECT, "window \"{name}\" does not exist"))
    }

    fn completed(&self, spec: &ast::Window) -> Result<ast::Window> {
        let Some(name) = &spec.base else { return Ok(spec.clone()) };
        let mut base = self.named(name)?;
        if !spec.partition.is_empty() || !spec.order.is_empty() && !base.order.is_empty() || base.frame.is_some() {
            bail!(WINDOWING_ERROR, "cannot override a clause of window \"{name}\"");
        }
        base.order.extend_from_slice(&spec.order);
        Ok(ast::Window { frame: spec.frame.clone(), ..base })
    }
}

impl Binder<'_> {
    pub(super) fn window_call(
        &mut self,
        name: &str,
        syntax: &ast::Call,
        given: Option<Vec<Expr>>,
        over: &ast::Over,
    ) -> Result<Expr> {
        let clause = self.scopes.level().clause;
        if !clause.windows {
            bail!(WINDOWING_ERROR, "window functions are not allowed in {}", clause.name);
        }
        let spec = match over {
            ast::Over::Named(name) => self.scopes.level().named_windows.named(name)?,
            ast::Over::Window(spec) => self.scopes.level().named_windows.completed(spec)?,
        };
        self.in_clause(Clause { aggregates: true, ..Clause::plain("window definitions") }, |binder| {
            let call = binder.aggregate_call(name, syntax, given)?;
            refuse(&[
                (call.distinct, "DISTINCT in a window function"),
                (!call.order.is_empty(), "ORDER BY in a window function's arguments"),
            ])?;
            match call.function.function.body {
                Body::Aggregate(_) => {}
                Body::Window => {
                    refuse(&[(call.filter.is_some(), "FILTER on a window function that is not an aggregate")])?
                }
                _ => bail!(
                    WRONG_OBJECT_TYPE,
                    "OVER specified, but {name} is not a window function nor an aggregate function"
                ),
            }
            let partition =
                binder.exprs(&spec.partition)?.into_iter().map(|expr| binder.coercer.sortable(expr, "equality"));
            let partition: Vec<Expr> = partition.collect::<Result<_>>()?;
            let mut order = binder.sort_keys(&spec.order)?;
            let frame = binder.frame(spec.frame.as_ref(), &mut order)?;
            let result = binder.columns.expr(call.column);
            let windows = &mut binder.scopes.level().windows;
            match windows.iter_mut().find(|window| window.partition == partition && window.order == order) {
                Some(window) => window.calls.push((call, frame)),
                None => windows.push(Window { partition, order, calls: vec![(call, frame)] }),
            }
            Ok(result)
        })
    }

    fn frame(&mut self, frame: Option<&ast::Frame>, order: &mut [SortKey]) -> Result<Frame> {
        use ast::FrameBound::*;
        let Some(&ast::Frame { unit, ref start, ref end, exclusion }) = frame else { return Ok(Frame::DEFAULT) };
        match (start, end) {
            (Following(None), _) => bail!(WINDOWING_ERROR, "frame start cannot be UNBOUNDED FOLLOWING"),
            (_, Preceding(None)) => bail!(WINDOWING_ERROR, "frame end cannot be UNBOUNDED PRECEDING"),
            (CurrentRow, Preceding(_)) | (Following(_), Preceding(_) | CurrentRow) => {
                bail!(WINDOWING_ERROR, "frame cannot end before it starts");
            }
            _ => {}
        }
        if unit == FrameUnit::Groups && order.is_empty() {
            bail!(WINDOWING_ERROR, "GROUPS mode requires an ORDER BY clause");
        }
        let mut bounds = [self.frame_bound(start, false, unit, order)?, self.frame_bound(end, true, unit, order)?];
        // The later bound may have widened the key's type.
        if let (FrameUnit::Range, FrameBound::Offset { value, .. }) = (unit, &mut bounds[0]) {
            *value = self.coercer.convert(value.take(), order[0].expr.ty.unmodified())?;
        }
        let [start, end] = bounds;
        Ok(Frame { unit, start, end, exclusion })
    }

    fn frame_bound(
        &mut self,
        bound: &ast::FrameBound,
        is_end: bool,
        unit: FrameUnit,
        order: &mut [SortKey],
    ) -> Result<FrameBound> {
        let (offset, preceding) = match bound {
            ast::FrameBound::CurrentRow => return Ok(FrameBound::Current),
            ast::FrameBound::Preceding(None) | ast::FrameBound::Following(None) => return Ok(FrameBound::Unbounded),
            ast::FrameBound::Preceding(Some(offset)) => (offset, true),
            ast::FrameBound::Following(Some(offset)) => (offset, false),
        };
        if unit != FrameUnit::Range {
            let value = self.in_scope(Default::default(), |binder| binder.argument_of("ROWS", offset, Type::INT8))?;
            return Ok(FrameBound::Offset { value, preceding });
        }
        let [key] = order else {
            bail!(WINDOWING_ERROR, "RANGE with offset PRECEDING/FOLLOWING requires exactly one ORDER BY column")
        };
        let offset = self.in_scope(Default::default(), |binder| binder.expr(offset))?;
        let env = self.env;
        range_bound(&mut self.build(), key, offset, preceding, is_end, env)
    }
}

/// The bound that lies `offset` from the sort key, which gets the type in which the two are compared.
fn range_bound(
    build: &mut ExprBuilder,
    key: &mut SortKey,
    offset: Expr,
    preceding: bool,
    is_end: bool,
    env: &Env,
) -> Result<FrameBound> {
    let (adds, types) = (preceding == key.descending, (key.expr.ty, offset.ty));
    let mut value = shifted(build, key.expr.clone(), adds, offset).map_err(|error| match error.state {
        SqlState::UNDEFINED_FUNCTION | SqlState::CANNOT_COERCE => {
            Error::unsupported(format_args!("RANGE over type {} with an offset of type {}", types.0, types.1))
        }
        _ => error,
    })?;
    let is_known = value.args[1].is_pure() && value.args[1].columns().is_empty();
    let offset = checked_offset(build, value.args[1].take(), is_known, env)?;
    value.args[1] = offset.clone();
    if let Some(is_infinite) = infinity_test(build, offset, is_known, env)? {
        // Infinity less infinity is NaN, but PostgreSQL takes every number to be within such a bound.
        let mut infinity =
            |is_positive| build.coercer.convert(untyped(if is_positive { "inf" } else { "-inf" })?, value.ty);
        let (opposite, furthest) = (infinity(!adds)?, infinity(is_end != key.descending)?);
        let (is_opposite, ty) = (build.compare(key.expr.clone(), Comparison::Equal, opposite)?, value.ty);
        value = Expr::new(Op::Case, vec![Expr::all(vec![is_opposite, is_infinite]), furthest, value], ty);
    }
    let mut compared = build.compare(key.expr.clone(), Comparison::Equal, value)?.args;
    key.expr = compared.remove(0);
    Ok(FrameBound::Offset { value: compared.remove(0), preceding })
}

fn shifted(build: &mut ExprBuilder, key: Expr, adds: bool, offset: Expr) -> Result<Expr> {
    let offset = if key.ty.category() == 'D' { build.coercer.convert(offset, Type::INTERVAL)? } else { offset };
    let base = if key.ty.is_integer() { build.coercer.convert(key, Type::INT8)? } else { key };
    build.operator(Some(base), if adds { "+" } else { "-" }, offset)
}

/// It must be neither negative nor NaN. A parameter is tested when the query runs.
fn checked_offset(build: &mut ExprBuilder, offset: Expr, is_known: bool, env: &Env) -> Result<Expr> {
    refuse(&[(
        offset.is_volatile() || offset.has_subquery() || !offset.columns().is_empty(),
        "a RANGE offset that can vary",
    )])?;
    let checked = build.call("frame_offset", vec![offset.clone()])?;
    if is_known { checked.eval(&mut PureScope::new(env, build.columns.count())).map(|_| offset) } else { Ok(checked) }
}

/// None if the offset is sure to be finite.
fn infinity_test(build: &mut ExprBuilder, offset: Expr, is_known: bool, env: &Env) -> Result<Option<Expr>> {
    if offset.ty.category() != 'N' || offset.ty.is_integer() {
        return Ok(None);
    }
    let test = build.compare(offset, Comparison::Equal, untyped("inf")?)?;
    Ok((!is_known || test.holds(&mut PureScope::new(env, build.columns.count()))?).then_some(test))
}

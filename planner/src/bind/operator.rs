//! Operators, comparisons, and the forms that expand into them.

use std::sync::Arc;

use minuet_types::{Resolved, Result, Type, bail, common_type, comparison_type, resolve_operator};

use super::Binder;
use crate::syntax::ast;
use crate::{Comparison, Expr, Op};

/// Up to this size, repeating an operand costs less than it gains the optimiser.
const MAX_REPEATED_NODES: usize = 16;

impl Binder<'_> {
    pub(super) fn binary(&mut self, left: Expr, symbol: &str, right: Expr) -> Result<Expr> {
        match Comparison::parse(symbol) {
            Some(comparison) => self.compare(left, comparison, right),
            None => self.operator(Some(left), symbol, right),
        }
    }

    pub(super) fn operator(&mut self, left: Option<Expr>, symbol: &str, right: Expr) -> Result<Expr> {
        let resolved = resolve_operator(symbol, left.as_ref().map(|left| left.ty), right.ty)?;
        self.apply(resolved, left.into_iter().chain([right]).collect())
    }

    pub(super) fn apply(&mut self, mut resolved: Resolved, args: Vec<Expr>) -> Result<Expr> {
        let (args, ty) = (self.arguments(&mut resolved, args)?, resolved.result);
        Ok(Expr::new(Op::Call(Arc::new(resolved)), args, ty))
    }

    pub(super) fn arguments(&mut self, resolved: &mut Resolved, args: Vec<Expr>) -> Result<Vec<Expr>> {
        let prints = resolved.function.prints_arguments();
        let convert = |(arg, ty): (Expr, &mut Type)| {
            let arg = self.convert(arg, *ty).and_then(|arg| self.typed(arg))?;
            let given = arg.ty;
            let arg = if prints { self.printable(arg)? } else { arg };
            if arg.ty != given {
                *ty = arg.ty;
            }
            Ok(arg)
        };
        args.into_iter().zip(&mut resolved.args).map(convert).collect()
    }

    pub(super) fn compare(&mut self, left: Expr, comparison: Comparison, right: Expr) -> Result<Expr> {
        if left.op == Op::Row && right.op == Op::Row {
            return self.compare_rows(left.args, comparison, right.args);
        }
        let symbol = if comparison == Comparison::NotDistinct { "=" } else { comparison.symbol() };
        let ty = comparison_type(left.ty, symbol, right.ty)?.unmodified();
        Ok(Expr::compare(self.convert(left, ty)?, comparison, self.convert(right, ty)?))
    }

    fn compare_rows(&mut self, left: Vec<Expr>, comparison: Comparison, right: Vec<Expr>) -> Result<Expr> {
        use Comparison::*;
        if left.len() != right.len() {
            bail!(SYNTAX_ERROR, "unequal number of entries in row expressions");
        }
        let mut pairs = left.into_iter().zip(right);
        let strict = match comparison {
            Equal | NotDistinct | NotEqual => {
                let tests = pairs.map(|(left, right)| self.compare(left, comparison, right)).collect::<Result<_>>()?;
                return Ok(if comparison == NotEqual { Expr::any(tests) } else { Expr::all(tests) });
            }
            Less | LessOrEqual => Less,
            Greater | GreaterOrEqual => Greater,
        };
        let Some((left, right)) = pairs.next() else { return Ok(Expr::boolean(strict != comparison)) };
        let (left_rest, right_rest): (Vec<_>, Vec<_>) = pairs.unzip();
        if left_rest.is_empty() {
            return self.compare(left, comparison, right);
        }
        // `a <= x AND (a < x OR rest)` lets an index on `a` bound the scan. The CASE keeps a null `a` from deciding.
        let rest = self.nested(|binder| binder.compare_rows(left_rest, comparison, right_rest))?;
        self.evaluating_once(left, |binder, left| {
            binder.evaluating_once(right, |binder, right| {
                let weak = if strict == Less { LessOrEqual } else { GreaterOrEqual };
                let mut test = |comparison| binder.compare(left.clone(), comparison, right.clone());
                let decision = Expr::new(Op::Case, vec![test(Equal)?, rest, test(strict)?], Type::BOOL);
                Ok(Expr::all(vec![test(weak)?, decision]))
            })
        })
    }

    /// Builds an expression that uses `value` several times, and evaluates it once.
    pub(super) fn evaluating_once(
        &mut self,
        value: Expr,
        build: impl FnOnce(&mut Self, Expr) -> Result<Expr>,
    ) -> Result<Expr> {
        fn size(expr: &Expr) -> usize {
            1 + expr.args.iter().map(size).sum::<usize>()
        }
        let is_small = value.op == Op::Row && value.args.iter().all(|field| field.args.is_empty())
            || size(&value) <= MAX_REPEATED_NODES;
        if is_small && !value.is_volatile() && !value.has_subquery() {
            return build(self, value);
        }
        let (mut values, is_row) = if value.op == Op::Row { (value.args, true) } else { (vec![value], false) };
        values = values.into_iter().map(|value| self.typed(value)).collect::<Result<_>>()?;
        let columns: Vec<_> = values.iter().map(|value| self.new_column("value", value.ty)).collect::<Result<_>>()?;
        let mut stand_ins: Vec<Expr> = columns.iter().map(|column| self.column_expr(*column)).collect();
        let body = build(self, if is_row { super::scalar::row(stand_ins) } else { stand_ins.remove(0) })?;
        let ty = body.ty;
        Ok(columns
            .into_iter()
            .zip(values)
            .rfold(body, |body, (column, value)| Expr::new(Op::Let(column), vec![value, body], ty)))
    }

    pub(super) fn between(
        &mut self,
        value: &ast::Expr,
        low: &ast::Expr,
        high: &ast::Expr,
        symmetric: bool,
    ) -> Result<Expr> {
        let (value, low, high) = (self.expr(value)?, self.expr(low)?, self.expr(high)?);
        self.evaluating_once(value, |binder, value| {
            if !symmetric {
                return binder.within(value, low, high);
            }
            binder.evaluating_once(low, |binder, low| {
                binder.evaluating_once(high, |binder, high| {
                    let rising = binder.within(value.clone(), low.clone(), high.clone())?;
                    Ok(Expr::any(vec![rising, binder.within(value, high, low)?]))
                })
            })
        })
    }

    fn within(&mut self, value: Expr, low: Expr, high: Expr) -> Result<Expr> {
        let above = self.compare(value.clone(), Comparison::GreaterOrEqual, low)?;
        Ok(Expr::all(vec![above, self.compare(value, Comparison::LessOrEqual, high)?]))
    }

    pub(super) fn in_list(&mut self, value: &ast::Expr, list: &[ast::Expr]) -> Result<Expr> {
        let args = self.exprs([value].into_iter().chain(list))?;
        let types: Vec<Type> = args.iter().map(|arg| arg.ty).collect();
        if list.len() > 1
            && args[0].op != Op::Row
            && let Ok(common) = common_type(&types, "IN")
        {
            let ty = comparison_type(types[0], "=", common)?.unmodified();
            let args = args.into_iter().map(|arg| self.convert(arg, ty)).collect::<Result<_>>()?;
            return Ok(Expr::new(Op::InList, args, Type::BOOL));
        }
        let mut items = args;
        let value = items.remove(0);
        self.evaluating_once(value, |binder, value| {
            let tests = items.into_iter().map(|item| binder.compare(value.clone(), Comparison::Equal, item));
            Ok(Expr::any(tests.collect::<Result<_>>()?))
        })
    }

    /// `left op ANY (right)` or `left op ALL (right)`, which is `NOT ANY (NOT …)`.
    pub(super) fn quantified(&mut self, left: &ast::Expr, symbol: &str, right: &ast::Expr, all: bool) -> Result<Expr> {
        if let ast::Expr::Subquery(query) = right {
            return Ok(self.any_row(left, symbol, query, all)?.negated_if(all));
        }
        let (mut left, mut array) = (self.expr(left)?, self.expr(right)?);
        if array.ty == Type::UNKNOWN {
            left = self.typed(left)?;
            array = self.convert(array, left.ty.unmodified().array())?;
        }
        let Some(element) = array.ty.element() else {
            bail!(WRONG_OBJECT_TYPE, "op ANY/ALL (array) requires array on right side");
        };
        self.evaluating_once(left, |binder, left| {
            let column = binder.new_column("element", element)?;
            let test = binder.quantified_test(left, symbol, Expr::column(column, element), all)?;
            Ok(Expr::new(Op::AnyElement(column), vec![array, test], Type::BOOL).negated_if(all))
        })
    }

    pub(super) fn quantified_test(&mut self, left: Expr, symbol: &str, right: Expr, all: bool) -> Result<Expr> {
        if all && symbol == "<>" {
            return self.binary(left, "=", right);
        }
        let test = self.binary(left, symbol, right)?;
        if test.ty != Type::BOOL {
            bail!(WRONG_OBJECT_TYPE, "op ANY/ALL requires operator to yield boolean");
        }
        Ok(test.negated_if(all))
    }
}

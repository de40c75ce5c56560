//! Operators, comparisons, and the forms that expand into them.

use minuet_types::{
    Coercion, Result, Type, bail, can_cast, common_type, comparison_type, error, resolve_function, resolve_operator,
};

use super::ExprBuilder;
use crate::{Comparison, Expr, Op};

impl ExprBuilder<'_, '_> {
    pub fn binary(&mut self, left: Expr, symbol: &str, right: Expr) -> Result<Expr> {
        match Comparison::parse(symbol) {
            // They compare sizes, so nothing may be inferred from them.
            Some(_) if [left.ty, right.ty].iter().any(|ty| ty.category() == 'G') => {
                let missing =
                    || error!(UNDEFINED_FUNCTION, "operator does not exist: {} {symbol} {}", left.ty, right.ty);
                let known = [left.ty, right.ty]
                    .map(|ty| if ty == Type::UNKNOWN { if left.ty == ty { right.ty } else { left.ty } } else { ty });
                let resolved = resolve_function(&format!("shape{symbol}"), &known).map_err(|_| missing())?;
                self.apply(resolved, vec![left, right])
            }
            Some(comparison) => self.compare(left, comparison, right),
            None => self.operator(Some(left), symbol, right),
        }
    }

    pub fn operator(&mut self, left: Option<Expr>, symbol: &str, right: Expr) -> Result<Expr> {
        let resolved = resolve_operator(symbol, left.as_ref().map(|left| left.ty), right.ty)?;
        self.apply(resolved, left.into_iter().chain([right]).collect())
    }

    pub fn compare(&mut self, left: Expr, comparison: Comparison, right: Expr) -> Result<Expr> {
        if left.op == Op::Row && right.op == Op::Row {
            return self.compare_rows(left.args, comparison, right.args);
        }
        let symbol = if comparison == Comparison::NotDistinct { "=" } else { comparison.symbol() };
        // A user's implicit cast may give the two a common type.
        let widens = |from: Type, to: Type| self.coercer.can_cast(from, to, Coercion::Implicit) && to.is_comparable();
        let ty = match comparison_type(left.ty, symbol, right.ty) {
            Err(_) if widens(right.ty, left.ty) && !can_cast(right.ty, left.ty, Coercion::Implicit) => left.ty,
            Err(_) if widens(left.ty, right.ty) && !can_cast(left.ty, right.ty, Coercion::Implicit) => right.ty,
            common => common?,
        }
        .unmodified();
        // No cast leads from an integer to `xid`, though the two can be compared.
        let right = if ty == Type::XID && right.ty.is_integer() {
            Expr::new(Op::Relabel, vec![self.coercer.convert(right, Type::OID)?], ty)
        } else {
            right
        };
        let sides = vec![self.coercer.convert(left, ty)?, self.coercer.convert(right, ty)?];
        Ok(Expr::new(Op::Compare(comparison), self.coercer.compared(sides, comparison)?, Type::BOOL))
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
        let rest = self.deeper()?.compare_rows(left_rest, comparison, right_rest)?;
        self.evaluating_once(left, |builder, left| {
            builder.evaluating_once(right, |builder, right| {
                let weak = if strict == Less { LessOrEqual } else { GreaterOrEqual };
                let mut test = |comparison| builder.compare(left.clone(), comparison, right.clone());
                let decision = Expr::new(Op::Case, vec![test(Equal)?, rest, test(strict)?], Type::BOOL);
                Ok(Expr::all(vec![test(weak)?, decision]))
            })
        })
    }

    pub fn between(&mut self, value: Expr, low: Expr, high: Expr, symmetric: bool) -> Result<Expr> {
        self.evaluating_once(value, |builder, value| {
            if !symmetric {
                return builder.within(value, low, high);
            }
            builder.evaluating_once(low, |builder, low| {
                builder.evaluating_once(high, |builder, high| {
                    let rising = builder.within(value.clone(), low.clone(), high.clone())?;
                    Ok(Expr::any(vec![rising, builder.within(value, high, low)?]))
                })
            })
        })
    }

    fn within(&mut self, value: Expr, low: Expr, high: Expr) -> Result<Expr> {
        let above = self.compare(value.clone(), Comparison::GreaterOrEqual, low)?;
        Ok(Expr::all(vec![above, self.compare(value, Comparison::LessOrEqual, high)?]))
    }

    /// The first of `args` is the value, and the others are the list.
    pub fn in_list(&mut self, args: Vec<Expr>) -> Result<Expr> {
        let types: Vec<Type> = args.iter().map(|arg| arg.ty).collect();
        if args.len() > 2
            && args[0].op != Op::Row
            && let Ok(common) = common_type(&types, "IN")
            && common.category() != 'G'
        {
            let ty = comparison_type(types[0], "=", common)?.unmodified();
            let args = args.into_iter().map(|arg| self.coercer.convert(arg, ty)).collect::<Result<_>>()?;
            return Ok(Expr::new(Op::InList, self.coercer.compared(args, Comparison::Equal)?, Type::BOOL));
        }
        let mut items = args;
        let value = items.remove(0);
        self.evaluating_once(value, |builder, value| {
            let tests = items.into_iter().map(|item| builder.compare(value.clone(), Comparison::Equal, item));
            Ok(Expr::any(tests.collect::<Result<_>>()?))
        })
    }

    /// `left op ANY (array)` or `left op ALL (array)`, which is `NOT ANY (NOT …)`.
    pub fn quantified(&mut self, mut left: Expr, symbol: &str, mut array: Expr, all: bool) -> Result<Expr> {
        if array.ty == Type::UNKNOWN {
            left = self.coercer.typed(left)?;
            let other = resolve_operator(symbol, Some(left.ty), Type::UNKNOWN)
                .ok()
                .filter(|_| Comparison::parse(symbol).is_none());
            array =
                self.coercer.convert(array, other.map_or(left.ty, |resolved| resolved.args[1]).unmodified().array())?;
        }
        let Some(element) = array.ty.element() else {
            bail!(WRONG_OBJECT_TYPE, "op ANY/ALL (array) requires array on right side");
        };
        self.evaluating_once(left, |builder, left| {
            let column = builder.columns.add("element", element)?;
            let test = builder.quantified_test(left, symbol, Expr::column(column, element), all)?;
            Ok(Expr::new(Op::AnyElement(column), vec![array, test], Type::BOOL).negated_if(all))
        })
    }

    pub fn quantified_test(&mut self, left: Expr, symbol: &str, right: Expr, all: bool) -> Result<Expr> {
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

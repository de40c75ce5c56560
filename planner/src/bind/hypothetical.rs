//! `rank(x) WITHIN GROUP (ORDER BY y)` and its kin, which count the rows that would come before a new one.

use minuet_types::{Result, bail};
use sqlparser::ast::DataType;

use crate::syntax::ast::{Call, Expr, Literal, Path, SortKey, Span};

pub(super) fn is_hypothetical(call: &Call) -> bool {
    !call.within_group.is_empty()
        && call.over.is_none()
        && matches!(call.name.last(), "rank" | "dense_rank" | "percent_rank" | "cume_dist")
}

fn binary(left: Expr, symbol: &str, right: Expr) -> Expr {
    Expr::Binary(left.into(), symbol.to_owned(), right.into())
}

/// Whether a row comes before the new one. `on_tie` is the answer if their keys are equal.
fn precedes(keys: &[SortKey], values: &[Expr], on_tie: bool) -> Expr {
    let decide = |later: Expr, (key, value): (&SortKey, &Expr)| {
        let tie = Expr::IsNotDistinct(key.expr.clone().into(), value.clone().into());
        let is_null = Expr::IsNull { value: key.expr.clone().into(), negated: !key.nulls_first };
        let order = binary(key.expr.clone(), if key.descending { ">" } else { "<" }, value.clone());
        let otherwise = Expr::call("coalesce", vec![order, is_null], Span::empty());
        Expr::Case { operand: None, branches: vec![(tie, later)], otherwise: Some(otherwise.into()) }
    };
    keys.iter().zip(values).rfold(Expr::Literal(Literal::Boolean(on_tie), Span::empty()), decide)
}

/// The same in terms of `count`.
pub(super) fn as_counts(call: &Call) -> Result<Expr> {
    let (name, keys) = (call.name.last(), &call.within_group);
    if keys.len() != call.args.len() {
        bail!(UNDEFINED_FUNCTION, "{name} needs as many arguments as it has ordering columns");
    }
    let count = |test: Option<Expr>| {
        let filter =
            [test, call.filter.clone()].into_iter().flatten().reduce(|left, right| Expr::And(vec![left, right]));
        let plain = Call { filter, ..Call::of(Path { parts: vec!["count".to_owned()], span: Span::empty() }) };
        let row = Expr::Row { fields: keys.iter().map(|key| key.expr.clone()).collect(), has_keyword: true };
        Expr::Call(Box::new(if name == "dense_rank" {
            Call { distinct: true, args: vec![row], ..plain }
        } else {
            Call { is_star: true, ..plain }
        }))
    };
    let (one, before) = (
        Expr::Literal(Literal::Number("1".into()), Span::empty()),
        count(Some(precedes(keys, &call.args, name == "cume_dist"))),
    );
    let share = |part, whole| binary(Expr::cast(part, DataType::Float8), "/", whole);
    Ok(match name {
        "percent_rank" => share(before, Expr::call("greatest", vec![count(None), one], Span::empty())),
        "cume_dist" => share(binary(before, "+", one.clone()), binary(count(None), "+", one)),
        _ => binary(before, "+", one),
    })
}

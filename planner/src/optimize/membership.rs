//! Tests of whether a value is one of many: IN lists, `= ANY (array)` and chains of OR.
//!
//! All three take one of two forms. A short list is an [`Op::InList`], which is searched from its start. Anything
//! longer, or of unknown length, is an [`Op::InArray`], which takes logarithmic time for each row.

use minuet_types::{Type, Value};

use crate::{ColumnId, Expr, Op, Plan};

/// The length from which a list is long.
const LONG_LIST: usize = 16;

fn is_same_for_all_rows(expr: &Expr) -> bool {
    expr.columns().is_empty() && !expr.is_volatile() && !expr.has_subquery()
}

fn has_array_type(ty: Type) -> bool {
    !ty.is_array && !ty.is_record()
}

/// The expression in its proper form, if it is such a test and has another. The new parts are not yet simplified.
pub(super) fn normalized(expr: &Expr) -> Option<Expr> {
    match (&expr.op, &expr.args[..]) {
        (Op::AnyElement(element), [array, test]) => from_quantified(*element, array, test),
        (Op::InList, [value, items @ ..]) => from_long_list(value, items),
        (Op::InArray, [value, array]) => {
            let elements = array.as_constant().and_then(Value::as_array)?.values();
            let items = elements.iter().map(|element| Expr::constant(element.clone(), value.ty.unmodified()));
            (1..LONG_LIST)
                .contains(&elements.len())
                .then(|| Expr::new(Op::InList, [value.clone()].into_iter().chain(items).collect(), Type::BOOL))
        }
        _ => None,
    }
}

fn in_array(value: &Expr, array: Expr) -> Expr {
    Expr::new(Op::InArray, vec![value.clone(), array], Type::BOOL)
}

fn from_quantified(element: ColumnId, array: &Expr, test: &Expr) -> Option<Expr> {
    let [value, item] = test.as_equality(|side| !side.reads_any(&[element]), |side| side.reads_any(&[element]))?;
    let array = match (&item.op, &item.args[..]) {
        _ if item.as_column().is_some() => array.clone(),
        (Op::Cast(coercion), [inner]) if inner.as_column().is_some() && has_array_type(item.ty) => {
            Expr::new(Op::Cast(*coercion), vec![array.clone()], item.ty.array())
        }
        _ => return None,
    };
    Some(in_array(value, array))
}

fn from_long_list(value: &Expr, items: &[Expr]) -> Option<Expr> {
    (items.len() >= LONG_LIST && has_array_type(value.ty) && items.iter().all(is_same_for_all_rows))
        .then(|| in_array(value, Expr::new(Op::Array, items.to_vec(), value.ty.unmodified().array())))
}

/// For a long OR in which every branch equates the same expression with a constant: that expression's list.
///
/// The lists replace the OR if it says nothing more. Otherwise they go before it, as for `(a, b) IN ((1, 2), …)`, so
/// that an index can use them and few rows reach the OR.
pub(super) fn from_disjunction(or: &Expr) -> Option<Expr> {
    if or.op != Op::Or || or.args.len() < LONG_LIST || or.is_volatile() {
        return None;
    }
    fn terms(branch: &Expr) -> &[Expr] {
        if branch.op == Op::And { &branch.args } else { std::slice::from_ref(branch) }
    }
    let list_for = |term: &Expr| {
        let [value, _] = term.as_equality(|side| !is_same_for_all_rows(side), is_same_for_all_rows)?;
        let item = |term: &Expr| Some(term.as_equality(|side| side == value, is_same_for_all_rows)?[1].clone());
        let items: Option<Vec<Expr>> = or.args.iter().map(|branch| terms(branch).iter().find_map(item)).collect();
        from_long_list(value, &items?)
    };
    let mut lists: Vec<Expr> = terms(&or.args[0]).iter().filter_map(list_for).collect();
    if lists.is_empty() {
        return None;
    }
    lists.extend(or.args.iter().any(|branch| branch.op == Op::And).then(|| or.clone()));
    Some(Expr::all(lists))
}

/// Whether the plan would build an array from its parameters again for each row. With their values it is built once.
pub(super) fn needs_parameter_values(plan: &Plan) -> bool {
    let is_rebuilt = |part: &Expr| {
        let (Op::InArray, [_, array]) = (&part.op, &part.args[..]) else { return false };
        let array = array.peeled();
        let is_short = array.op == Op::Array && array.args.len() < LONG_LIST;
        !array.args.is_empty() && !is_short && is_same_for_all_rows(array)
    };
    let mut is_found = false;
    plan.walk(&mut |part| is_found |= part.node.exprs().into_iter().any(|expr| expr.contains(&is_rebuilt)));
    is_found
}

//! The conditions by which the rows of a system view can be looked up.

use minuet_catalog::system::SystemView;
use minuet_types::Value;

use crate::{ColumnId, Expr, Op};

/// A condition that holds only where one of a system view's columns has one value.
pub struct SystemLookup<'e> {
    /// The column's position in the view.
    pub column: usize,
    pub value: LookupValue<'e>,
}

pub enum LookupValue<'e> {
    /// It reads none of the view's columns.
    Computed(&'e Expr),
    /// The only text that a pattern matches.
    Text(&'e str),
}

impl SystemLookup<'_> {
    /// `columns` are the view's.
    pub fn of<'e>(condition: &'e Expr, columns: &[ColumnId]) -> Option<SystemLookup<'e>> {
        let position = |expr: &Expr| columns.iter().position(|own| Some(*own) == expr.peeled().as_column());
        if let (Op::Call(call), [column, pattern]) = (&condition.op, &condition.args[..]) {
            let pattern =
                pattern.peeled().as_constant().and_then(Value::as_str).filter(|_| call.function.name == "~")?;
            return Some(SystemLookup { column: position(column)?, value: LookupValue::Text(only_match(pattern)?) });
        }
        let is_fixed = |expr: &Expr| !expr.reads_any(columns) && !expr.is_volatile();
        let [column, value] = condition.as_equality(|expr| position(expr).is_some(), is_fixed)?;
        Some(SystemLookup { column: position(column)?, value: LookupValue::Computed(value) })
    }
}

/// For `element = ANY (column)` and `column @> array`: the column's position, and that element or array.
pub fn containment<'e>(condition: &'e Expr, columns: &[ColumnId]) -> Option<(usize, &'e Expr)> {
    let (column, value) = match (&condition.op, &condition.args[..]) {
        (Op::InArray, [element, column]) => (column, element),
        (Op::Call(call), [column, array]) if call.function.name == "@>" => (column, array),
        _ => return None,
    };
    let position = columns.iter().position(|own| Some(*own) == column.peeled().as_column())?;
    (!value.reads_any(columns) && !value.is_volatile()).then_some((position, value))
}

/// Whether the condition passes only the relations that the search path leads to.
pub fn keeps_to_search_path(condition: &Expr, view: &SystemView, columns: &[ColumnId]) -> bool {
    let (Op::Call(call), [oid]) = (&condition.op, &condition.args[..]) else { return false };
    (view.name, call.function.name) == ("pg_class", "pg_table_is_visible")
        && oid.peeled().as_column() == Some(columns[0])
}

/// For a regular expression such as `^orders$` or `^(orders)$`.
fn only_match(pattern: &str) -> Option<&str> {
    let inner = pattern.strip_prefix('^')?.strip_suffix('$')?;
    let word = inner.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).unwrap_or(inner);
    word.chars().all(|letter| letter.is_alphanumeric() || letter == '_').then_some(word)
}

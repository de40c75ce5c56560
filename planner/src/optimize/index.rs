//! Which index a scan uses.

use std::sync::Arc;

use minuet_catalog::{Index, IndexKey};
use minuet_storage::KeyRange;
use minuet_types::terms::Search;
use minuet_types::{Result, Value};

use super::simplify::Simplifier;
use super::{Planner, Style};
use crate::statistics::count;
use crate::{Access, Bound, ColumnId, Comparison, Expr, KeyMatch, Node, Op, Plan, Probe, PureScope, Scan};

/// A descent of the tree, in rows read in order.
const LOOKUP_COST: f64 = 4.0;
/// A table this small may have grown by the time a kept plan runs, so an index is used all the same.
const SMALL_TABLE_COST: f64 = 1000.0;
/// In a batch plan an index must beat a vectorised scan, which is this much faster for each row.
const BATCH_ADVANTAGE: f64 = 50.0;
const UNKNOWN_LIST_LENGTH: f64 = 10.0;
const BOUND_SELECTIVITY: f64 = 0.2;
const SEARCH_SELECTIVITY: f64 = 0.001;
const MAX_COUNTED_RANGES: usize = 16;

impl Planner<'_> {
    pub(super) fn plan_scan(&self, mut scan: Scan, conditions: Vec<Expr>) -> Result<Plan> {
        scan.filter = conditions;
        if !scan
            .partition_tests
            .iter()
            .all(|test| test.may_pass(&scan.filter, &mut |value| value.as_constant().cloned()))
        {
            let columns = Node::Scan(Box::new(scan)).defined();
            return Ok(Plan::new(Node::Values { columns, rows: Vec::new() }, Vec::new()));
        }
        let table_rows = self.table_rows(&scan);
        let mut best = if self.style == Style::Lookup {
            table_rows.max(SMALL_TABLE_COST) * 1.01
        } else {
            table_rows / BATCH_ADVANTAGE
        };
        let simplifier = Simplifier { env: self.optimizer.env, parameters: None };
        for index in &mut scan.computed_indexes {
            index.keys.iter_mut().chain([&mut index.predicate]).try_for_each(|expr| simplifier.expr(expr))?;
        }
        for index in scan.table.clone().indexes.iter() {
            if let Some(access) = access_by(&scan, index).filter(Access::is_bounded) {
                // Between equals, such as on an empty table, the index that matches more wins.
                let bonus = access.equal.len() as f64 + if access.is_point() { LOOKUP_COST } else { 0.0 };
                let cost = self.access_cost(&scan, &access)? - bonus * 0.01;
                if cost < best {
                    (best, scan.access) = (cost, access);
                }
            }
        }
        let read = self.rows_read(&scan, &scan.access)?;
        let rows = if scan.access.is_point() { read } else { read.min(table_rows * self.scan_selectivity(&scan)) };
        Ok(Plan { rows: rows.max(1.0), ..Plan::new(Node::Scan(Box::new(scan)), Vec::new()) })
    }

    pub(super) fn access_cost(&self, scan: &Scan, access: &Access) -> Result<f64> {
        Ok(LOOKUP_COST + self.rows_read(scan, access)? * if access.is_secondary() { 1.0 + LOOKUP_COST } else { 1.0 })
    }

    pub(super) fn rows_read(&self, scan: &Scan, access: &Access) -> Result<f64> {
        let rows = self.rows_in_range(scan, access)?;
        Ok(access.stops_after.map_or(rows, |limit| rows.min(limit as f64)))
    }

    fn rows_in_range(&self, scan: &Scan, access: &Access) -> Result<f64> {
        let table_rows = self.table_rows(scan);
        let Some(index) = &access.index else { return Ok(table_rows) };
        if !access.probes.is_empty() {
            let is_constant = access.exprs().all(|expr| expr.as_constant().is_some());
            let search =
                is_constant.then(|| access.search(index, &mut PureScope::new(self.optimizer.env, 0)).ok()).flatten();
            return search.map_or(Ok(table_rows * SEARCH_SELECTIVITY), |search| self.rows_found(scan, &search));
        }
        let keys: f64 = access.equal.iter().map(key_count).product();
        if access.is_point() {
            return Ok(keys);
        }
        if keys <= MAX_COUNTED_RANGES as f64 && access.exprs().all(|expr| expr.as_constant().is_some()) {
            let ranges = access.ranges(&scan.table, &mut PureScope::new(self.optimizer.env, 0))?;
            return ranges.iter().map(|range| count(self.optimizer.store, &scan.version, range)).sum();
        }
        let distinct = |key: &IndexKey| match key.column {
            Some(position) => self.distinct(&self.column_expr(column_at(scan, position)?)),
            None => Some(table_rows.sqrt().max(1.0)),
        };
        let distinct: f64 = index.keys.iter().take(access.equal.len()).filter_map(distinct).product();
        let bounds = access.lower.iter().chain(&access.upper).count() as i32;
        Ok((table_rows * keys / distinct).min(table_rows) * BOUND_SELECTIVITY.powi(bounds))
    }

    fn rows_found(&self, scan: &Scan, search: &Search) -> Result<f64> {
        let (table_rows, entries) =
            (self.table_rows(scan).max(1.0), |range| count(self.optimizer.store, &scan.version, &range));
        let (needed, parts) = match search {
            Search::Everything => return Ok(table_rows),
            Search::Term(term) => return entries(KeyRange::prefix(term)),
            Search::Between(start, end) => return entries(KeyRange { start: start.clone(), end: Some(end.clone()) }),
            Search::AtLeast(needed, parts) => (*needed, parts),
        };
        // The chance that a row has each number of the parts so far, taking them to be independent.
        let mut chances = vec![0.0; needed.min(parts.len() + 1) + 1];
        chances[0] = 1.0;
        for part in parts {
            let share = (self.rows_found(scan, part)? / table_rows).min(1.0);
            for number in (0..chances.len() - 1).rev() {
                let gained = chances[number] * share;
                chances[number] -= gained;
                chances[number + 1] += gained;
            }
        }
        Ok(table_rows * chances[chances.len() - 1])
    }

    /// Whether one of the conditions lets an index find rows of `inner` from values outside it.
    pub(super) fn can_look_up(&self, inner: &[ColumnId], conditions: &[Expr]) -> bool {
        let leads_index = |side: &Expr| {
            let origin =
                side.as_column().filter(|column| inner.contains(column)).and_then(|column| self.origins.get(&column));
            origin.is_some_and(|origin| {
                origin.table.indexes.iter().any(|index| {
                    index.is_valid()
                        && index.predicate.is_none()
                        && index.is_ordered()
                        && index.keys[0].column == Some(origin.position)
                })
            })
        };
        conditions.iter().any(|condition| condition.as_equality(leads_index, |side| !side.reads_any(inner)).is_some())
    }
}

fn key_count(matched: &KeyMatch) -> f64 {
    match matched {
        KeyMatch::One(_) => 1.0,
        KeyMatch::AnyOf(array) => list_length(array),
    }
}

pub(super) fn list_length(array: &Expr) -> f64 {
    match array.peeled() {
        Expr { op: Op::Array, args, .. } => args.len() as f64,
        Expr { op: Op::Constant(Value::Array(array)), .. } => array.values().len() as f64,
        _ => UNKNOWN_LIST_LENGTH,
    }
}

pub(super) fn column_at(scan: &Scan, position: usize) -> Option<ColumnId> {
    scan.columns.iter().find(|(at, _)| *at == position).map(|(_, column)| *column)
}

/// Whether every row that passes the conditions passes this one.
fn implies(conditions: &[Expr], term: &Expr) -> bool {
    let excludes_null = |value: &Expr| {
        let compares = |condition: &&Expr| matches!(condition.op, Op::Compare(how) if how != Comparison::NotDistinct);
        conditions
            .iter()
            .filter(compares)
            .flat_map(|condition| &condition.args)
            .any(|side| side.peeled() == value.peeled())
    };
    conditions.contains(term)
        || matches!((&term.op, &term.args[..]), (Op::Not, [Expr { op: Op::IsNull, args, .. }]) if excludes_null(&args[0]))
}

/// The narrowest use of this index that the scan's conditions allow. None if it may lack rows that they pass.
pub(super) fn access_by(scan: &Scan, index: &Arc<Index>) -> Option<Access> {
    let computed = scan.computed_indexes.iter().find(|computed| computed.oid == index.oid);
    if !index.is_valid()
        || !computed
            .is_none_or(|index| index.predicate.clone().into_conjuncts().iter().all(|term| implies(&scan.filter, term)))
    {
        return None;
    }
    let mut access = Access { index: Some(index.clone()), ..Access::WHOLE_TABLE };
    let is_known = |value: &Expr| value.columns().iter().all(|column| scan.position_of(*column).is_none());
    let is_key = |number: usize, side: &Expr| match (index.keys[number].column, &side.op) {
        (Some(position), Op::Column(column)) => column_at(scan, position) == Some(*column),
        (Some(_), _) => false,
        (None, _) => computed.is_some_and(|index| index.keys[number].unlabelled() == side),
    };
    if !index.is_ordered() {
        let probe = |condition: &Expr| {
            (0..index.keys.len())
                .find_map(|key| Probe::of(condition, &scan.table, index, key, |side| is_key(key, side), is_known))
        };
        let probes = |condition: &Expr| {
            if condition.op == Op::Or {
                condition.args.iter().map(probe).collect()
            } else {
                probe(condition).map(|only| vec![only])
            }
        };
        access.probes = scan.filter.iter().filter_map(probes).collect();
        return (!access.probes.is_empty()).then_some(access);
    }
    for (number, stored) in index.stored_types(&scan.table).enumerate() {
        let is_column = |side: &Expr| is_key(number, side.unlabelled()) && side.ty.equates_like(stored);
        let is_ordered = |side: &Expr| is_column(side) && side.ty.orders_like(stored);
        let one = scan.filter.iter().find_map(|condition| condition.as_equality(is_column, is_known));
        let one = one.map(|[_, value]| KeyMatch::One(value.clone()));
        // Two lists would multiply into more keys than any table has.
        let has_list = access.equal.iter().any(|matched| matches!(matched, KeyMatch::AnyOf(_)));
        let list = || {
            scan.filter
                .iter()
                .filter(|_| !has_list)
                .find_map(|condition| as_list(condition, is_column).filter(is_known))
        };
        if let Some(matched) = one.or_else(|| list().map(KeyMatch::AnyOf)) {
            access.equal.push(matched);
            continue;
        }
        for condition in &scan.filter {
            let (comparison, value) = match (&condition.op, &condition.args[..]) {
                (Op::Compare(comparison), [left, right]) if is_ordered(left) && is_known(right) => (*comparison, right),
                (Op::Compare(comparison), [left, right]) if is_ordered(right) && is_known(left) => {
                    (comparison.mirrored(), left)
                }
                _ => continue,
            };
            let end = match comparison {
                Comparison::Greater | Comparison::GreaterOrEqual => &mut access.lower,
                Comparison::Less | Comparison::LessOrEqual => &mut access.upper,
                _ => continue,
            };
            end.get_or_insert_with(|| Bound {
                value: value.clone(),
                inclusive: comparison.holds(std::cmp::Ordering::Equal),
            });
        }
        break;
    }
    Some(access)
}

/// An array of the values that the condition allows the column.
fn as_list(condition: &Expr, is_column: impl Fn(&Expr) -> bool + Copy) -> Option<Expr> {
    let array = |items: Vec<Expr>| {
        let ty = items[0].ty;
        (!ty.is_array).then(|| Expr::new(Op::Array, items, ty.array()))
    };
    match (&condition.op, &condition.args[..]) {
        (Op::InList, [value, items @ ..]) if is_column(value) => array(items.to_vec()),
        (Op::Or, terms) => array(
            terms.iter().map(|term| Some(term.as_equality(is_column, |_| true)?[1].clone())).collect::<Option<_>>()?,
        ),
        (Op::InArray, [value, list]) if is_column(value) => Some(list.clone()),
        _ => None,
    }
}

//! Reading an index in order, to stop early: ORDER BY with LIMIT, also of groups, and min and max.

use minuet_storage::Direction;
use minuet_types::{Result, Type};

use super::index::access_by;
use super::{Planner, Style};
use crate::{Access, ColumnId, Expr, KeyMatch, Node, Op, Plan, Scan, SortKey};

impl Planner<'_> {
    pub(super) fn use_index_order(&self, mut plan: Plan) -> Result<Plan> {
        match &plan.node {
            _ if self.style == Style::Batch => {}
            Node::Limit { offset, count: Some(count) } => {
                let amounts = offset.iter().chain([count]).map(|amount| Some(amount.as_constant()?.as_int()? as f64));
                if let Some(wanted) = amounts.sum::<Option<f64>>() {
                    self.stop_early(&mut plan.inputs[0], &[], wanted)?;
                }
            }
            Node::Aggregate { groups, calls } if groups.is_empty() && matches!(plan.inputs[0].node, Node::Scan(_)) => {
                let ([call], Node::Scan(scan)) = (&calls[..], &plan.inputs[0].node) else { return Ok(plan) };
                let name = call.function.function.name;
                if matches!(name, "min" | "max") && call.filter.is_none() && call.args[0].as_column().is_some() {
                    let descending = name == "max";
                    let key = SortKey { expr: call.args[0].clone(), descending, nulls_first: descending };
                    let conditions =
                        scan.filter.iter().cloned().chain([key.expr.clone().null_test().negated()]).collect();
                    let mut input =
                        self.plan_scan(Scan { access: Access::WHOLE_TABLE, ..(**scan).clone() }, conditions)?;
                    if self.stop_early(&mut input, &[key], 1.0)? {
                        plan.inputs[0] =
                            input.then(Node::Limit { offset: None, count: Some(Expr::constant(1, Type::INT8)) });
                    }
                }
            }
            _ => {}
        }
        Ok(plan)
    }

    /// Tries to make the scan below yield its rows in this order, of which only the first are wanted.
    pub(super) fn stop_early(&self, plan: &mut Plan, order: &[SortKey], wanted: f64) -> Result<bool> {
        match &mut plan.node {
            Node::Compute(_) | Node::Lock { .. } => self.stop_early(&mut plan.inputs[0], order, wanted),
            Node::Sort(keys) if order.is_empty() => {
                let is_sorted = self.stop_early(&mut plan.inputs[0], keys, wanted)?;
                if is_sorted {
                    *plan = plan.inputs.remove(0);
                }
                Ok(is_sorted)
            }
            Node::Aggregate { groups, .. } if matches!(plan.inputs[0].node, Node::Scan(_)) && !order.is_empty() => {
                let is_sorted_by = |column: &ColumnId| order.iter().any(|key| key.expr.as_column() == Some(*column));
                let is_plain = groups.iter().all(|(column, key)| key.op == Op::Column(*column) && is_sorted_by(column));
                // One more group shows that the last has ended.
                let rows = (wanted + 1.0) * plan.inputs[0].rows / plan.rows;
                Ok(is_plain && groups.len() == order.len() && self.stop_early(&mut plan.inputs[0], order, rows)?)
            }
            Node::Scan(scan) => {
                let mut best = self.access_cost(scan, &scan.access)?;
                let mut chosen = None;
                let by_index = scan.table.indexes.iter().filter_map(|index| access_by(scan, index));
                let in_order =
                    |access: Access| Some(Access { direction: direction_for(scan, &access, order)?, ..access });
                let mut ordered: Vec<_> =
                    [scan.access.clone()].into_iter().chain(by_index).filter_map(in_order).collect();
                // The rows that pass a filter are seldom spread evenly: in a queue, all finished jobs come first.
                if !order.is_empty() && ordered.iter().any(|access| !access.equal.is_empty()) {
                    ordered.retain(|access| !access.equal.is_empty());
                }
                for mut access in ordered {
                    access.stops_after =
                        Some((wanted * (self.rows_read(scan, &access)? / plan.rows).max(1.0)) as usize);
                    let cost = self.access_cost(scan, &access)?;
                    if cost < best || cost == best && chosen.is_none() && (!order.is_empty() || scan.filter.is_empty())
                    {
                        (best, chosen) = (cost, Some(access));
                    }
                }
                Ok(chosen.map(|access| scan.access = access).is_some())
            }
            _ => Ok(false),
        }
    }
}

/// The direction in which the access yields this order, if there is one.
fn direction_for(scan: &Scan, access: &Access, order: &[SortKey]) -> Option<Direction> {
    let index = access.index.as_ref().filter(|index| index.is_ordered());
    let (parts, types) =
        index.map_or((&[][..], Vec::new()), |index| (&index.keys, index.stored_types(&scan.table).collect()));
    let fixed = access.equal.iter().take_while(|matched| matches!(matched, KeyMatch::One(_))).count();
    let (fixed, mut free) = (&parts[..fixed], parts.iter().zip(&types).skip(fixed));
    let mut backward = None;
    for key in order {
        let position = scan.position_of(key.expr.unlabelled().as_column()?)?;
        if fixed.iter().zip(&types).any(|(part, ty)| part.column == Some(position) && ty.equates_like(key.expr.ty)) {
            continue;
        }
        let (part, _) =
            free.next().filter(|(part, ty)| part.column == Some(position) && ty.orders_like(key.expr.ty))?;
        let reversed = part.descending != key.descending;
        let excludes_nulls =
            scan.table.columns[position].not_null || scan.filter.contains(&key.expr.clone().null_test().negated());
        if *backward.get_or_insert(reversed) != reversed
            || !excludes_nulls && (part.nulls_first != key.nulls_first) != reversed
        {
            return None;
        }
    }
    Some(if backward == Some(true) { Direction::Backward } else { Direction::Forward })
}

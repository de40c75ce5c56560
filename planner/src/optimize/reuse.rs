//! Computing a WITH query once for several references, unless each is cheaper with its own conditions.

use foldhash::HashMap;
use minuet_types::Result;

use super::Planner;
use crate::{ColumnId, Expr, Node, Op, Plan, SetOperation};

/// A reference keeps a plan of its own if its conditions leave less than this share of the scanned rows.
const MAX_OWN_SHARE: f64 = 0.5;

impl Planner<'_> {
    /// For a [`SetOperation::Reusable`] node.
    pub(super) fn plan_reference(&mut self, mut plan: Plan, conditions: Vec<Expr>) -> Result<Plan> {
        let rows = plan.inputs.remove(0);
        let whole = self.push(rows.clone(), Vec::new())?;
        if !conditions.is_empty() {
            let own = self.push(rows, conditions.clone())?;
            if scanned(&own) < scanned(&whole) + MAX_OWN_SHARE.ln() {
                return Ok(own);
            }
        }
        Ok(self.filter(whole.then(plan.node), conditions))
    }
}

/// The logarithm of the product of its scans' rows, since a join passes on the thinning of either side.
fn scanned(plan: &Plan) -> f64 {
    if let Node::Scan(_) = plan.node { plan.rows.max(1.0).ln() } else { plan.inputs.iter().map(scanned).sum() }
}

fn reused(plan: &Plan) -> Option<ColumnId> {
    if let Node::Combine { operation: SetOperation::Reusable(id), .. } = plan.node { Some(id) } else { None }
}

/// Gives a plan of its own to each WITH query that has only one reference.
pub(super) fn inline_unshared(plan: &mut Plan) {
    let mut references: HashMap<ColumnId, usize> = HashMap::default();
    plan.walk(&mut |part| reused(part).into_iter().for_each(|id| *references.entry(id).or_default() += 1));
    if references.values().any(|count| *count == 1) {
        inline(plan, &|id| references[&id] == 1);
    }
}

pub(super) fn inline(plan: &mut Plan, is_chosen: &dyn Fn(ColumnId) -> bool) {
    fn in_subqueries(expr: &mut Expr, is_chosen: &dyn Fn(ColumnId) -> bool) {
        expr.args.iter_mut().for_each(|arg| in_subqueries(arg, is_chosen));
        if let Op::Subquery(subquery) = &mut expr.op {
            inline(&mut subquery.plan, is_chosen);
        }
    }
    while reused(plan).is_some_and(is_chosen) {
        *plan = plan.inputs.remove(0);
    }
    plan.node.exprs_mut().into_iter().for_each(|expr| in_subqueries(expr, is_chosen));
    plan.inputs.iter_mut().for_each(|input| inline(input, is_chosen));
}

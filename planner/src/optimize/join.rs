//! One join at a time: which conditions go where, and by which method it runs.

use minuet_catalog::system::SystemView;
use minuet_types::Result;

use super::push::{is_movable, strengthen_join};
use super::{Planner, Style};
use crate::{Expr, Join, JoinKind, JoinMethod, Node, Plan, SystemLookup};

impl Planner<'_> {
    pub(super) fn plan_join(&mut self, mut plan: Plan, mut conditions: Vec<Expr>) -> Result<Plan> {
        strengthen_join(&mut plan, &conditions);
        let Node::Join(Join { kind: kind @ (JoinKind::Left | JoinKind::Full | JoinKind::Mark(_)), filter, .. }) =
            plan.node
        else {
            return self.plan_region(plan, conditions);
        };
        let (right, left) = (plan.inputs.remove(1), plan.inputs.remove(0));
        let added = if let JoinKind::Mark(mark) = &kind { std::slice::from_ref(mark) } else { &right.output };
        let for_left =
            conditions.extract_if(.., |condition| kind != JoinKind::Full && !condition.reads_any(added)).collect();
        let left = self.push(left, for_left)?;
        let joined = self.attach(left, kind, right, filter)?;
        Ok(self.filter(joined, conditions))
    }

    /// Joins a plan that is not planned yet to one that is.
    pub(super) fn attach(&mut self, left: Plan, kind: JoinKind, right: Plan, filter: Vec<Expr>) -> Result<Plan> {
        let mut filter: Vec<Expr> = filter.into_iter().flat_map(Expr::into_conjuncts).collect();
        let looks_up = self.style == Style::Lookup
            && (self.can_look_up(&right.output, &filter) && reaches_tables(&right) || looks_up_system(&right, &filter));
        let is_inner = |condition: &mut Expr| {
            kind != JoinKind::Full && is_movable(condition) && (looks_up || !condition.reads_any(&left.output))
        };
        let inner = filter.extract_if(.., is_inner).collect();
        let right = self.push(right, inner)?;
        Ok(self.join(left, kind, right, filter))
    }

    pub(super) fn join(&self, left: Plan, kind: JoinKind, right: Plan, mut filter: Vec<Expr>) -> Plan {
        let mut keys = Vec::new();
        let method = if right.outer_columns().iter().any(|column| left.output.contains(column)) {
            JoinMethod::Nested
        } else {
            let only =
                |own: &Plan, other: &Plan, side: &Expr| side.reads_any(&own.output) && !side.reads_any(&other.output);
            filter.retain(|condition| {
                let sides = condition.as_equality(|side| only(&left, &right, side), |side| only(&right, &left, side));
                let sides = sides.filter(|_| !condition.is_volatile());
                keys.extend(sides.map(|[left, right]| (left.clone(), right.clone())));
                sides.is_none()
            });
            if left.rows < right.rows { JoinMethod::HashLeft } else { JoinMethod::HashRight }
        };
        self.estimated(Plan::new(Node::Join(Join { kind, keys, filter, method }), vec![left, right]))
    }
}

/// Whether conditions on the plan's columns get down to its tables. If not, each lookup would run it whole.
pub(super) fn reaches_tables(plan: &Plan) -> bool {
    match &plan.node {
        Node::Scan(_) => true,
        Node::Filter(_) | Node::Compute(_) | Node::Sort(_) | Node::Aggregate { .. } => reaches_tables(&plan.inputs[0]),
        Node::Join(join) => join.kind == JoinKind::Inner && plan.inputs.iter().all(reaches_tables),
        Node::Limit { offset: None, count: None }
        | Node::Combine { operation: crate::SetOperation::Union, all: true, .. } => {
            plan.inputs.iter().all(reaches_tables)
        }
        _ => false,
    }
}

/// Whether the plan reads a system view, of which the conditions leave only a few objects to list.
pub(super) fn looks_up_system(plan: &Plan, conditions: &[Expr]) -> bool {
    has_system_lookup(plan, conditions, SystemView::is_indexed)
}

/// Whether the plan reads a system view, and a condition gives the value of a column that passes the test.
pub(super) fn has_system_lookup(plan: &Plan, conditions: &[Expr], test: fn(&SystemView, usize) -> bool) -> bool {
    match &plan.node {
        Node::System { view, columns } => {
            let lookups = conditions.iter().filter(|condition| is_movable(condition));
            lookups.filter_map(|each| SystemLookup::of(each, columns)).any(|lookup| test(view, lookup.column))
        }
        Node::Filter(_) | Node::Compute(_) => has_system_lookup(&plan.inputs[0], conditions, test),
        _ => false,
    }
}

//! A region of inner, semi and anti joins, whose order is free.

mod graph;
mod search;

use minuet_types::Result;

use super::join::looks_up_system;
use super::push::{is_movable, strengthen_join};
use super::{Planner, Style};
use crate::{ColumnId, Expr, Join, JoinKind, Node, Plan};
use graph::{Graph, Relations};

/// More joins than this are split into several regions.
const MAX_JOINS: usize = Relations::BITS as usize / 2 - 1;

#[derive(Default)]
struct Region {
    relations: Vec<Plan>,
    conditions: Vec<Expr>,
    /// Those that must be tested once for each joined row.
    fixed: Vec<Expr>,
    reducers: Vec<Reducer>,
    joins: usize,
}

/// A semi or anti join, which can go wherever the columns that its condition and its right side read are.
struct Reducer {
    kind: JoinKind,
    right: Plan,
    filter: Vec<Expr>,
}

impl Planner<'_> {
    pub(super) fn plan_region(&mut self, plan: Plan, conditions: Vec<Expr>) -> Result<Plan> {
        let mut region = Region { conditions, ..Region::default() };
        self.flatten(plan, &mut region)?;
        if self.style == Style::Lookup {
            self.drive_from_subquery(&mut region);
        }
        let mut graph = Graph::new(self, region.relations, region.conditions)?;
        let joined_rows = graph.rows(graph.all());
        let mut late = Vec::new();
        for reducer in region.reducers {
            let lateral = graph.owners(reducer.right.outer_columns());
            let readers = reducer.filter.iter().fold(lateral, |set, condition| set | graph.readers(condition));
            // A lateral relation runs once for each outer row, and so would the subquery.
            let runs_once = readers & graph.laterals() == 0;
            match graph
                .single_mut(readers)
                .filter(|relation| runs_once && self.style == Style::Batch && relation.rows <= joined_rows * 1.5)
            {
                Some(relation) => {
                    *relation = self.attach(relation.take(), reducer.kind, reducer.right, reducer.filter)?
                }
                None => late.push(reducer),
            }
        }
        let mut plan = graph.search(self)?;
        for reducer in late {
            plan = self.attach(plan, reducer.kind, reducer.right, reducer.filter)?;
        }
        Ok(self.filter(plan, region.fixed))
    }

    fn flatten(&mut self, plan: Plan, region: &mut Region) -> Result<()> {
        let mut plan =
            if matches!(plan.node, Node::Filter(_) | Node::Join(_)) { self.decorrelate(plan)? } else { plan };
        strengthen_join(&mut plan, &region.conditions);
        let conditions = match plan.node {
            Node::Filter(conditions) if conditions.iter().all(is_movable) => conditions,
            Node::Join(Join { kind: JoinKind::Inner, filter, .. }) if region.joins < MAX_JOINS => filter,
            Node::Join(Join { kind: kind @ (JoinKind::Semi | JoinKind::Anti), filter, .. })
                if region.joins < MAX_JOINS =>
            {
                region.reducers.insert(0, Reducer { kind, right: plan.inputs.remove(1), filter });
                Vec::new()
            }
            _ => {
                region.relations.push(plan);
                return Ok(());
            }
        };
        region.joins += plan.inputs.len() - 1;
        for condition in conditions.into_iter().flat_map(Expr::into_conjuncts) {
            if is_movable(&condition) { &mut region.conditions } else { &mut region.fixed }.push(condition);
        }
        plan.inputs.into_iter().try_for_each(|input| self.flatten(input, region))
    }

    /// For `key IN (SELECT …)` with nothing else to start from: joins the subquery's distinct values instead, so that
    /// they can be looked up.
    fn drive_from_subquery(&self, region: &mut Region) {
        let columns: Vec<ColumnId> = region.relations.iter().flat_map(|relation| relation.output.clone()).collect();
        let can_look_up = |conditions: &[Expr]| {
            self.can_look_up(&columns, conditions)
                || region.relations.iter().any(|relation| looks_up_system(relation, conditions))
        };
        let drives = |reducer: &Reducer| {
            reducer.kind == JoinKind::Semi && reducer.filter.iter().all(is_movable) && can_look_up(&reducer.filter)
        };
        let Some(position) = region.reducers.iter().position(drives).filter(|_| !can_look_up(&region.conditions))
        else {
            return;
        };
        let Reducer { right, filter, .. } = &region.reducers[position];
        let key = |condition: &Expr| {
            let sides = condition.as_equality(|side| !side.reads_any(&columns), |side| !side.reads_any(&right.output));
            sides.map(|[key, _]| key.clone())
        };
        if let Some(keys) = filter.iter().map(key).collect() {
            let Reducer { right, filter, .. } = region.reducers.remove(position);
            region.relations.push(right.then(Node::DistinctOn(keys)));
            region.conditions.extend(filter);
        }
    }
}

//! The order of a region's joins.

use minuet_catalog::system::SystemView;
use minuet_types::{Error, Result};

use super::graph::{Graph, Relations, each};
use crate::optimize::join::{has_system_lookup, looks_up_system, reaches_tables};
use crate::optimize::{Planner, Style};
use crate::{Expr, JoinKind, Node, Plan, keeps_to_search_path};

/// Up to this many relations, every order is weighed.
const MAX_EXHAUSTIVE: usize = 10;
/// Putting a row in a hash table, as against probing with one.
const BUILD_COST: f64 = 2.0;
/// Lookups this cheap are preferred to any whole scan, which would make the transaction depend on the whole table.
const SMALL_COST: f64 = 1000.0;
/// A join that grows its input by at most this factor may go before a lateral relation.
const MODEST_GROWTH: f64 = 1.5;

impl Graph {
    pub fn search(mut self, planner: &mut Planner) -> Result<Plan> {
        if planner.style == Style::Batch && self.laterals() == 0 && self.relations.len() <= MAX_EXHAUSTIVE {
            let splits = self.best_splits();
            Ok(self.build(planner, self.all(), &splits))
        } else {
            self.greedy(planner)
        }
    }

    /// For each set of relations, the left side of the cheapest join that yields it.
    fn best_splits(&self) -> Vec<usize> {
        let sets = 1 << self.relations.len();
        let rows: Vec<f64> = (0..sets).map(|set| self.rows(set as Relations)).collect();
        let neighbours: Vec<usize> = (0..sets).map(|set| self.neighbours(set as Relations) as usize).collect();
        let (mut costs, mut splits) = (vec![0.0; sets], vec![0; sets]);
        for set in (1..sets).filter(|set| !set.is_power_of_two()) {
            costs[set] = f64::INFINITY;
            let subsets = std::iter::successors(Some((set - 1) & set), |left| Some((left - 1) & set));
            for left in subsets.take_while(|left| *left > set ^ left) {
                let right = set ^ left;
                let (small, large) = (rows[left].min(rows[right]), rows[left].max(rows[right]));
                let work = if neighbours[left] & right != 0 {
                    small * BUILD_COST + large
                } else {
                    small * large * BUILD_COST + large
                };
                let cost = costs[left] + costs[right] + work + rows[set];
                if cost < costs[set] {
                    (costs[set], splits[set]) = (cost, left);
                }
            }
        }
        splits
    }

    fn build(&mut self, planner: &Planner, set: Relations, splits: &[usize]) -> Plan {
        if let Some(plan) = self.single_mut(set) {
            return plan.take();
        }
        let left = splits[set as usize] as Relations;
        let rows = self.rows(set);
        let inputs = (self.build(planner, left, splits), self.build(planner, set ^ left, splits));
        Plan { rows, ..planner.join(inputs.0, JoinKind::Inner, inputs.1, self.between(left, set ^ left)) }
    }

    /// Starts from the cheapest relation and keeps adding the cheapest one that is tied to those before it.
    fn greedy(self, planner: &mut Planner) -> Result<Plan> {
        let mut joined: Relations = 0;
        let mut plan = Plan::unit();
        while joined != self.all() {
            let mut best: Option<(f64, usize, Option<Plan>)> = None;
            for index in each(self.candidates(joined, planner.style)) {
                let (work, lookup) = self.weigh(planner, joined, plan.rows, index)?;
                let cost = work + self.rows(joined | 1 << index);
                if best.as_ref().is_none_or(|(least, ..)| cost < *least) {
                    best = Some((cost, index, lookup));
                }
            }
            let (_, index, lookup) = best.ok_or_else(|| Error::internal("lateral references form a cycle"))?;
            let own = self.relations[index].plan.clone();
            plan = match lookup {
                _ if joined == 0 => own,
                Some(lookup) => planner.join(plan, JoinKind::Inner, lookup, Vec::new()),
                None => planner.join(plan, JoinKind::Inner, own, self.between(joined, 1 << index)),
            };
            joined |= 1 << index;
            plan.rows = plan.rows.max(self.rows(joined));
        }
        Ok(plan)
    }

    /// The relations that may come next. A lateral one runs once for each row so far, so it should come before any
    /// join that multiplies those rows.
    fn candidates(&self, joined: Relations, style: Style) -> Relations {
        let ready = self.ready(joined);
        let (tied, laterals) = (ready & self.neighbours(joined), ready & self.laterals());
        if laterals != 0 {
            let is_modest = |index: &usize| self.rows(joined | 1 << index) <= self.rows(joined) * MODEST_GROWTH;
            let modest = set_of(each(tied).filter(is_modest));
            return if modest != 0 { modest } else { laterals };
        }
        let needed = ready & self.relations.iter().fold(0, |set, relation| set | relation.needs);
        if tied != 0 {
            tied
        } else if needed != 0 && style == Style::Batch {
            needed
        } else {
            ready
        }
    }

    /// The other relations that read none but those joined.
    fn ready(&self, joined: Relations) -> Relations {
        set_of(each(self.all() & !joined).filter(|index| self.relations[*index].needs & !joined == 0))
    }

    pub fn laterals(&self) -> Relations {
        set_of(each(self.all()).filter(|index| self.relations[*index].needs != 0))
    }

    /// What it costs to add a relation, and its plan as a lookup if that is the better way.
    fn weigh(
        &self,
        planner: &mut Planner,
        joined: Relations,
        joined_rows: f64,
        index: usize,
    ) -> Result<(f64, Option<Plan>)> {
        if planner.style == Style::Batch {
            return Ok((0.0, None));
        }
        let relation = &self.relations[index];
        let whole = planner.cost(&relation.plan)?;
        let conditions = self.between(joined, 1 << index);
        if matches!(relation.unplanned.node, Node::System { .. })
            && !looks_up_system(&relation.unplanned, &relation.conditions)
        {
            // Listing a schema is no small lookup, so it must be done only once for each.
            let is_for_each_schema = joined.is_power_of_two()
                && each(joined).all(|first| lists_schemas(&self.relations[first].unplanned))
                && has_system_lookup(&relation.unplanned, &conditions, SystemView::is_schema_oid);
            if !is_for_each_schema && !looks_up_system(&relation.unplanned, &conditions) {
                return Ok((listing_cost(&relation.unplanned, &relation.conditions), None));
            }
            let lookup = planner.push(relation.unplanned.clone(), [&relation.conditions[..], &conditions].concat())?;
            return Ok((joined_rows, Some(lookup)));
        }
        // Planning a nest of joins again for each candidate would take exponential time.
        let mut has_joins = false;
        relation.unplanned.walk(&mut |part| has_joins |= matches!(part.node, Node::Join(_)));
        if !conditions.is_empty() && !has_joins && reaches_tables(&relation.unplanned) {
            let lookup = planner.push(relation.unplanned.clone(), [&relation.conditions[..], &conditions].concat())?;
            let cost = joined_rows * planner.cost(&lookup)?;
            let is_keyed = |plan: &Plan| plan.scans().iter().all(|scan| scan.access.is_bounded());
            if is_keyed(&lookup) && (cost < whole || !is_keyed(&relation.plan) && cost < SMALL_COST) {
                return Ok((cost, Some(lookup)));
            }
        }
        Ok((whole, None))
    }
}

/// Orders the listings of system views. An unfiltered one may hold thousands of objects on each of many branches.
fn listing_cost(plan: &Plan, conditions: &[Expr]) -> f64 {
    match &plan.node {
        Node::System { view, columns } if conditions.iter().any(|each| keeps_to_search_path(each, view, columns)) => {
            SMALL_COST
        }
        _ if lists_schemas(plan) => 2.0 * SMALL_COST,
        _ => 10.0 * SMALL_COST,
    }
}

fn lists_schemas(plan: &Plan) -> bool {
    matches!(plan.node, Node::System { view, .. } if view.name == "pg_namespace")
}

fn set_of(indexes: impl Iterator<Item = usize>) -> Relations {
    indexes.fold(0, |set, index| set | 1 << index)
}

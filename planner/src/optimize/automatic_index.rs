//! Sparing a plan that runs many times from reading whole tables each time, where no index serves it.
//!
//! This covers the subqueries that could not be made joins, whatever their shape, and the rounds of a recursion.

use crate::{Access, Expr, JoinKind, JoinMethod, Node, Op, Plan, Scan, SetOperation};

/// A hash join reads its inputs once in each run, so it takes more runs than a filter for an index to pay.
const MIN_JOIN_RUNS: f64 = 10.0;

/// For a plan that is otherwise finished.
pub(super) fn add_automatic_indexes(plan: &mut Plan) {
    Indexer::default().visit(plan, None);
}

#[derive(Default)]
struct Indexer {
    indexes: usize,
}

/// Whether it gives the same rows each time, and they are worth keeping.
fn is_invariant(plan: &Plan) -> bool {
    let (mut reads_many, mut is_plain) = (false, true);
    plan.walk(&mut |part| match &part.node {
        Node::Scan(scan) => {
            (reads_many, is_plain) = (reads_many || !scan.access.is_point(), is_plain && scan.row_key.is_none())
        }
        Node::Files { .. } | Node::Combine { operation: SetOperation::Shared(_), .. } => reads_many = true,
        Node::Lock { .. } | Node::Modify(_) => is_plain = false,
        _ => {}
    });
    reads_many && is_plain && plan.outer_columns().is_empty() && !plan.is_volatile()
}

impl Indexer {
    /// `runs` is the estimate for a plan that can run more than once.
    fn visit(&mut self, plan: &mut Plan, runs: Option<f64>) {
        let needs_its_scan = matches!(plan.node, Node::Lock { .. })
            || plan.inputs.iter().any(Plan::is_in_group_order) && matches!(plan.node, Node::Aggregate { .. });
        // What reads no outer column is indexed whole, if at all.
        let runs = runs.filter(|_| !needs_its_scan && !plan.outer_columns().is_empty());
        self.visit_parts(plan, runs);
        match (&plan.node, runs) {
            (Node::Scan(_) | Node::Filter(_), Some(_)) => self.index_filter(plan),
            (Node::Join(_), Some(runs)) if runs >= MIN_JOIN_RUNS => self.index_join(plan),
            _ => {}
        }
    }

    fn visit_parts(&mut self, plan: &mut Plan, runs: Option<f64>) {
        let rows = runs.unwrap_or(1.0) * plan.inputs.first().map_or(plan.rows, |input| input.rows);
        plan.node.exprs_mut().into_iter().for_each(|expr| self.visit_subqueries(expr, rows));
        let second_runs = match &plan.node {
            Node::Join(join) if join.method == JoinMethod::Nested => Some(rows),
            Node::Combine { operation: SetOperation::Recursive(_), .. } => Some(MIN_JOIN_RUNS),
            _ => runs,
        };
        for (number, input) in plan.inputs.iter_mut().enumerate() {
            self.visit(input, if number == 1 { second_runs } else { runs });
        }
    }

    fn visit_subqueries(&mut self, expr: &mut Expr, rows: f64) {
        expr.args.iter_mut().for_each(|arg| self.visit_subqueries(arg, rows));
        if let Op::Subquery(subquery) = &mut expr.op {
            self.visit(&mut subquery.plan, Some(rows));
        }
    }

    /// For a scan or a filter with an equality between its rows and outer columns.
    fn index_filter(&mut self, plan: &mut Plan) {
        let (mut rows, conditions) = match &plan.node {
            Node::Filter(conditions) => (plan.inputs[0].clone(), conditions),
            Node::Scan(scan) => {
                // A range with one end that moves is taken to hold more rows than one key does.
                let Access { equal, lower, upper, stops_after, .. } = &scan.access;
                let is_wide = equal.is_empty() && lower.is_some() != upper.is_some() && stops_after.is_none();
                let moves = scan.access.exprs().any(|bound| !bound.columns().is_empty());
                let access = if is_wide && moves { Access::WHOLE_TABLE } else { scan.access.clone() };
                let unfiltered = Box::new(Scan { filter: Vec::new(), access, ..(**scan).clone() });
                (Plan { rows: plan.rows, ..Plan::new(Node::Scan(unfiltered), Vec::new()) }, &scan.filter)
            }
            _ => return,
        };
        let own = rows.output.clone();
        let is_own = |expr: &Expr| expr.columns().iter().all(|column| own.contains(column));
        let (mut keys, mut rest) = (Vec::new(), Vec::new());
        for condition in conditions {
            // A key is computed for every row, so no other condition may be there to keep it from failing.
            let is_safe = condition.cannot_fail() || keys.is_empty() && rest.is_empty();
            let sides = condition.as_equality(is_own, |side| !side.reads_any(&own) && !side.columns().is_empty());
            match (sides.filter(|_| is_safe && !condition.is_volatile()), &mut rows.node) {
                (Some([key, value]), _) => keys.push((key.clone(), value.clone())),
                (None, Node::Scan(scan)) if is_own(condition) && condition.cannot_fail() => {
                    scan.filter.push(condition.clone())
                }
                _ => rest.push(condition.clone()),
            }
        }
        if !keys.is_empty() && is_invariant(&rows) {
            let indexed = Plan { rows: plan.rows, ..self.indexed(rows, keys) };
            *plan = Plan { output: std::mem::take(&mut plan.output), ..indexed.filtered(rest) };
        }
    }

    /// For a hash join with one input that is the same each time, which it would read again.
    fn index_join(&mut self, plan: &mut Plan) {
        let Node::Join(join) = &mut plan.node else { return };
        if join.keys.is_empty() || join.kind == JoinKind::Full {
            return;
        }
        let is_swapped = join.kind == JoinKind::Inner && is_invariant(&plan.inputs[0]);
        let (kept, sides) = (usize::from(!is_swapped), join.keys.iter().cloned());
        let keys: Vec<_> = sides.map(|(left, right)| if is_swapped { (left, right) } else { (right, left) }).collect();
        let is_own =
            |(key, _): &(Expr, Expr)| key.columns().iter().all(|column| plan.inputs[kept].output.contains(column));
        if keys.iter().all(is_own) && is_invariant(&plan.inputs[kept]) {
            (join.keys, join.method) = (Vec::new(), JoinMethod::Nested);
            let rows = plan.inputs.remove(kept);
            plan.inputs.push(self.indexed(rows, keys));
        }
    }

    fn indexed(&mut self, rows: Plan, keys: Vec<(Expr, Expr)>) -> Plan {
        self.indexes += 1;
        rows.then(Node::AutomaticIndex { id: self.indexes, keys })
    }
}

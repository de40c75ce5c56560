//! What EXPLAIN shows: a plan, and what it did if it has been run.

mod describe;
mod json;

use std::time::Duration;

use minuet_types::{Env, Result};
use minuet_wait::PageCounts;

use self::describe::Printer;
use crate::{Expr, Plan, Query, Route, Subquery};

/// What one node did.
#[derive(Clone, Copy, Default)]
pub struct Actual {
    /// Over all loops.
    pub rows: u64,
    pub loops: u64,
    /// On the clock, with its inputs' time but not its reader's. Within DataFusion, nodes run at once and have none.
    pub time: Option<Duration>,
    /// Of all threads, in the node's own operators in DataFusion.
    pub cpu: Duration,
    /// Whether it was meant for DataFusion, but its data or a lack of memory made it run by rows.
    pub fell_back: bool,
}

pub struct Explanation<'a> {
    pub query: &'a Query,
    pub route: Route,
    pub env: &'a Env,
    /// None for a node that never ran, or that its parent ran as part of itself.
    pub actual: &'a dyn Fn(&Plan) -> Option<Actual>,
    /// For a node in DataFusion: the parts of its expressions that are computed one row at a time.
    pub by_row: &'a dyn Fn(&Plan) -> Vec<Expr>,
    /// The rest are of the whole statement, and are shown if they are given.
    pub rows: Option<u64>,
    pub pages: Option<PageCounts>,
    pub planning_time: Option<Duration>,
    pub execution_time: Option<Duration>,
}

impl Explanation<'_> {
    pub fn lines(&self) -> Vec<String> {
        let mut lines = vec![self.heading().to_owned()];
        self.add_lines(&self.query.plan, 1, false, &mut lines);
        lines.extend(self.rows.map(|rows| format!("Rows: {rows}")));
        lines.extend(self.pages.map(|pages| format!("Buffers: shared hit={} read={}", pages.hit, pages.read)));
        for (name, time) in [("Planning", self.planning_time), ("Execution", self.execution_time)] {
            lines.extend(time.map(|time| format!("{name} Time: {:.3} ms", milliseconds(time))));
        }
        lines
    }

    /// With PostgreSQL's keys, for the tools that draw plans.
    pub fn json(&self) -> Result<String> {
        json::write(self)
    }

    fn heading(&self) -> &'static str {
        match self.route {
            Route::Transaction => "Minuet transaction",
            Route::BulkTransaction => "Minuet transaction, reading in bulk",
            Route::SnapshotScan => "Analytic snapshot scan",
        }
    }

    fn describe(&self, plan: &Plan) -> String {
        Printer { query: self.query, env: self.env }.node(&plan.node)
    }

    fn is_in_datafusion(&self, plan: &Plan) -> bool {
        plan.vectorized && !(self.actual)(plan).is_some_and(|actual| actual.fell_back)
    }

    fn steps_by_row(&self, plan: &Plan) -> Vec<String> {
        let steps = if self.is_in_datafusion(plan) { (self.by_row)(plan) } else { Vec::new() };
        steps.iter().map(|step| Printer { query: self.query, env: self.env }.expr(step)).collect()
    }

    fn add_lines(&self, plan: &Plan, depth: usize, parent_is_in_datafusion: bool, lines: &mut Vec<String>) {
        let is_in_datafusion = self.is_in_datafusion(plan);
        let executor = match (is_in_datafusion, self.route) {
            (true, _) if !parent_is_in_datafusion => ", in DataFusion",
            (true, _) | (false, Route::Transaction) => "",
            (false, _) => ", row by row",
        };
        let actual = (self.actual)(plan).filter(|actual| actual.loops > 0);
        let actual = actual.map_or_else(String::new, |Actual { rows, loops, time, cpu, .. }| {
            let figure = |name, time| format!(" {name}={:.3} ms", milliseconds(time));
            let time = time.map(|time| figure("time", time)).unwrap_or_default();
            let cpu = if cpu.is_zero() { String::new() } else { figure("cpu", cpu) };
            format!(" (actual rows={rows} loops={loops}{time}{cpu})")
        });
        let indent = "  ".repeat(depth);
        lines.push(format!("{indent}{}  (rows={:.0}{executor}){actual}", self.describe(plan), plan.rows));
        lines.extend(self.steps_by_row(plan).iter().map(|step| format!("{indent}  Computed row by row: {step}")));
        plan.inputs.iter().for_each(|input| self.add_lines(input, depth + 1, is_in_datafusion, lines));
        for subquery in subqueries(plan) {
            lines.push(format!("{}Subquery {}", "  ".repeat(depth + 1), subquery.id.0));
            self.add_lines(&subquery.plan, depth + 2, false, lines);
        }
    }
}

/// Those in the node's own expressions.
fn subqueries(plan: &Plan) -> Vec<&Subquery> {
    let (mut parts, mut all) = (plan.node.exprs(), Vec::new());
    while let Some(part) = parts.pop() {
        parts.extend(&part.args);
        all.extend(part.as_subquery());
    }
    all
}

/// To the microsecond.
fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}

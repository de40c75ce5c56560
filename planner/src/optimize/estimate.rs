//! How many rows a plan yields, and how many it reads.

use minuet_types::{Result, Value};

use super::index::list_length;
use super::{Origin, Planner};
use crate::{ColumnId, Comparison, Expr, JoinKind, JoinMethod, Node, Op, Plan, PureScope, Scan, SetOperation};

/// The share of rows that pass a test about which nothing is known.
const UNKNOWN_SELECTIVITY: f64 = 0.3;
/// HAVING mostly looks for the few groups that stand out.
const HAVING_SELECTIVITY: f64 = 0.02;
const UNKNOWN_DISTINCT: f64 = 200.0;
const ROWS_PER_SET_CALL: f64 = 100.0;
/// With fewer matches than this, a sample says only that few rows pass.
const TRUSTED_MATCHES: usize = 3;

impl Planner<'_> {
    pub(super) fn distinct(&self, expr: &Expr) -> Option<f64> {
        let origin = self.origins.get(&expr.as_column()?)?;
        Some(origin.sample.distinct[origin.position])
    }

    pub(super) fn inherit_origin(&mut self, column: ColumnId, from: &Expr) {
        if let Some(Origin { table, position, sample }) = from.as_column().and_then(|source| self.origins.get(&source))
        {
            self.origins.insert(column, Origin { table: table.clone(), position: *position, sample: sample.clone() });
        }
    }

    pub(super) fn table_rows(&self, scan: &Scan) -> f64 {
        scan.columns
            .first()
            .and_then(|(_, column)| self.origins.get(column))
            .map_or(1.0, |origin| origin.sample.table_rows)
    }

    pub(super) fn selectivity(&self, condition: &Expr) -> f64 {
        let one_value = |exprs: &[Expr]| {
            1.0 / exprs.iter().filter_map(|expr| self.distinct(expr)).reduce(f64::max).unwrap_or(UNKNOWN_DISTINCT)
        };
        let args = &condition.args[..];
        match &condition.op {
            Op::Constant(value) => f64::from(u8::from(value.as_bool() == Some(true))),
            Op::And => self.selectivity_of_all(args),
            Op::Or => 1.0 - args.iter().map(|term| 1.0 - self.selectivity(term)).product::<f64>(),
            Op::Not => 1.0 - self.selectivity(&args[0]),
            Op::Compare(Comparison::Equal | Comparison::NotDistinct) => one_value(args),
            Op::Compare(Comparison::NotEqual) => 1.0 - one_value(args),
            Op::InList => (one_value(&args[..1]) * (args.len() - 1) as f64).min(1.0),
            Op::InArray => (one_value(&args[..1]) * list_length(&args[1])).min(1.0),
            _ => UNKNOWN_SELECTIVITY,
        }
    }

    pub(super) fn selectivity_of_all(&self, conditions: &[Expr]) -> f64 {
        conditions.iter().map(|condition| self.selectivity(condition)).product()
    }

    /// Tests the conditions on the table's sample where it can, which sees skew and columns that go together.
    pub(super) fn scan_selectivity(&self, scan: &Scan) -> f64 {
        let is_testable = |condition: &&Expr| {
            condition.is_pure() && condition.columns().iter().all(|column| scan.position_of(*column).is_some())
        };
        let (testable, rest): (Vec<&Expr>, Vec<&Expr>) = scan.filter.iter().partition(is_testable);
        let guess =
            |conditions: &[&Expr]| conditions.iter().map(|condition| self.selectivity(condition)).product::<f64>();
        let sample =
            scan.columns.first().and_then(|(_, column)| self.origins.get(column)).map(|origin| &origin.sample.rows);
        let Some(sample) = sample.filter(|rows| !rows.is_empty() && !testable.is_empty()) else {
            return guess(&testable) * guess(&rest);
        };
        let used: Vec<_> =
            scan.columns.iter().filter(|(_, column)| testable.iter().any(|test| test.reads_any(&[*column]))).collect();
        let mut scope = PureScope::new(self.optimizer.env, self.columns.len());
        let passes = |row: &&Vec<Value>| {
            used.iter().for_each(|(position, column)| scope.slots[column.0] = row[*position].clone());
            testable.iter().all(|test| test.holds(&mut scope).unwrap_or(false))
        };
        let matches = sample.iter().filter(passes).count();
        let share = |matches: usize| matches as f64 / sample.len() as f64;
        guess(&rest)
            * if matches >= TRUSTED_MATCHES { share(matches) } else { guess(&testable).min(share(matches + 1)) }
    }

    fn groups<'e>(&self, keys: impl Iterator<Item = &'e Expr>, rows: f64) -> f64 {
        keys.map(|key| self.distinct(key).unwrap_or(UNKNOWN_DISTINCT)).product::<f64>().min(rows)
    }

    /// Sets the top node's estimate from its inputs'.
    pub(super) fn estimated(&self, mut plan: Plan) -> Plan {
        let input = plan.inputs.first().map_or(1.0, |input| input.rows);
        plan.rows = match &plan.node {
            Node::Scan(_) => plan.rows,
            Node::Files { table, .. } => table.rows as f64,
            Node::Values { rows, .. } => rows.len() as f64,
            Node::System { .. } | Node::TableFunction { .. } | Node::WorkTable { .. } => ROWS_PER_SET_CALL,
            Node::Filter(conditions) if matches!(plan.inputs[0].node, Node::Aggregate { .. }) => {
                input * self.selectivity_of_all(conditions).min(HAVING_SELECTIVITY)
            }
            Node::Filter(conditions) => input * self.selectivity_of_all(conditions),
            Node::Expand { .. } | Node::Combine { operation: SetOperation::Recursive(_), .. } => {
                input * ROWS_PER_SET_CALL
            }
            Node::Combine { operation: SetOperation::Union, .. } => plan.inputs.iter().map(|input| input.rows).sum(),
            Node::Aggregate { groups, .. } => self.groups(groups.iter().map(|(_, expr)| expr), input),
            Node::DistinctOn(keys) => self.groups(keys.iter(), input),
            Node::Limit { count: Some(count), .. } => {
                count.as_constant().and_then(Value::as_int).map_or(input, |count| input.min(count as f64))
            }
            Node::Join(join) => {
                let right = plan.inputs[1].rows;
                let domain = |(left_key, right_key): &(Expr, Expr)| {
                    self.distinct(left_key)
                        .into_iter()
                        .chain(self.distinct(right_key))
                        .reduce(f64::max)
                        .unwrap_or(input.max(right))
                };
                // Columns of one key go together, so only the most selective counts.
                let matches =
                    right / join.keys.iter().map(domain).fold(1.0, f64::max) * self.selectivity_of_all(&join.filter);
                match join.kind {
                    JoinKind::Inner => input * matches,
                    JoinKind::Left => input * matches.max(1.0),
                    JoinKind::Full => (input * matches.max(1.0)).max(right),
                    JoinKind::Semi => input * matches.min(1.0),
                    JoinKind::Mark(_) => input,
                    JoinKind::Anti => input * (1.0 - matches).max(UNKNOWN_SELECTIVITY),
                }
            }
            _ => input,
        }
        .max(1.0);
        plan
    }

    /// About how many rows one run reads from tables, with a lookup counting for several.
    pub(super) fn cost(&self, plan: &Plan) -> Result<f64> {
        let input_rows = plan.inputs.first().map_or(plan.rows, |input| input.rows);
        let mut cost = match &plan.node {
            Node::Scan(scan) => self.access_cost(scan, &scan.access)?,
            Node::Files { table, .. } => table.rows as f64,
            Node::Join(join) if join.method == JoinMethod::Nested => {
                self.cost(&plan.inputs[0])? + input_rows * self.cost(&plan.inputs[1])?
            }
            _ => plan.inputs.iter().map(|input| self.cost(input)).sum::<Result<f64>>()?,
        };
        let mut parts = plan.node.exprs();
        while let Some(part) = parts.pop() {
            parts.extend(&part.args);
            if let Some(subquery) = part.as_subquery() {
                cost += self.cost(&subquery.plan)? * if subquery.outer.is_empty() { 1.0 } else { input_rows };
            }
        }
        Ok(cost)
    }
}

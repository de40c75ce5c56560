//! From a bound plan to one worth running, and the choice of its route.
//!
//! A query is planned first as a chain of index lookups. If that reads few rows it wins. Otherwise it is planned again
//! for reading tables whole, with hash joins in the best order.

mod automatic_index;
mod decorrelate;
mod estimate;
mod first_rows;
mod index;
mod join;
mod membership;
mod order;
mod prune;
mod push;
mod region;
mod reuse;
mod simplify;
mod unnest;

use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::{LockWait, Table, large_value, layout};
use minuet_storage::Store;
use minuet_types::{Env, Result, Type, Value};

use self::automatic_index::add_automatic_indexes;
use crate::statistics::{Sample, count};
use crate::{Action, ColumnId, ColumnInfo, ColumnSet, Expr, Node, Op, Plan, Query, Scan, Statistics};

/// Lookups may always read this many rows: about what starting DataFusion costs.
const CHEAP_ROWS: f64 = 5000.0;
/// How many rows DataFusion scans in the time of one that the row executor reads.
const SCAN_ADVANTAGE: f64 = 30.0;
/// How many rows the reader of a cursor is taken to want at first.
const FIRST_ROWS: f64 = 16.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Writes, and reads of a few rows by key.
    Transaction,
    /// A write that reads many rows, which it does on a snapshot.
    BulkTransaction,
    SnapshotScan,
}

pub struct Optimizer<'a> {
    pub store: &'a Store,
    pub statistics: &'a Statistics,
    pub env: &'a Env,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    Lookup,
    Batch,
}

/// The state of planning one query.
struct Planner<'a> {
    optimizer: &'a Optimizer<'a>,
    columns: Vec<ColumnInfo>,
    style: Style,
    /// The table column that each scanned column shows.
    origins: HashMap<ColumnId, Origin>,
    /// Set while a plan is made only for its estimate.
    is_estimating: bool,
    /// See [`unnest::repeated_columns`].
    repeated: ColumnSet,
}

struct Origin {
    table: Arc<Table>,
    position: usize,
    sample: Arc<Sample>,
}

impl Optimizer<'_> {
    /// A plan for one execution, with these parameters, now.
    pub fn optimize(&self, query: &Query, parameters: &[Value]) -> Result<(Query, Route)> {
        let (mut query, route) = self.choose(query, parameters)?;
        add_automatic_indexes(&mut query.plan);
        Ok((query, route))
    }

    fn choose(&self, query: &Query, parameters: &[Value]) -> Result<(Query, Route)> {
        let (mut planner, plan, total_rows) = self.start(query, Some(parameters))?;
        let mut lookups = planner.plan(plan.clone(), query, Style::Lookup)?;
        if !lookups.plan.can_read_ahead() {
            return Ok((planner.plan(plan, query, Style::Batch)?, Route::BulkTransaction));
        }
        let is_cheap = planner.cost(&lookups.plan)? <= CHEAP_ROWS.max(total_rows / SCAN_ADVANTAGE);
        let is_bounded = lookups.plan.scans().iter().all(|scan| scan.access.is_bounded());
        let writes = query.writes();
        if is_cheap && (is_bounded || writes) {
            lock_before_reading(&mut lookups.plan);
            return Ok((lookups, Route::Transaction));
        }
        let route = if writes { Route::BulkTransaction } else { Route::SnapshotScan };
        if is_cheap && total_rows > CHEAP_ROWS * SCAN_ADVANTAGE {
            return Ok((lookups, route));
        }
        Ok((planner.plan(plan, query, Style::Batch)?, route))
    }

    /// For a reader that may stop early: a plan that gives each row as it finds it, unless that would make reading
    /// them all much slower.
    pub fn for_first_rows(&self, query: &Query, parameters: &[Value]) -> Result<Option<Query>> {
        let (mut planner, plan, _) = self.start(query, Some(parameters))?;
        let mut lookups = planner.plan(plan, query, Style::Lookup)?;
        if planner.cost(&lookups.plan)? > lookups.plan.rows * SCAN_ADVANTAGE {
            return Ok(None);
        }
        planner.stop_early(&mut lookups.plan, &[], FIRST_ROWS)?;
        add_automatic_indexes(&mut lookups.plan);
        Ok(lookups.plan.is_pipelined().then_some(lookups))
    }

    /// A plan for any parameters at any time, if one is sure to be good: it finds each row by equality.
    pub fn generic(&self, query: &Query) -> Result<Option<Query>> {
        let (mut planner, plan, _) = self.start(query, None)?;
        // Only with the parameters' values can the partitions be pruned to one, whose rows SKIP LOCKED can claim.
        let mut skips_locked = false;
        plan.walk(&mut |plan| skips_locked |= matches!(plan.node, Node::Lock { wait: LockWait::Skip, .. }));
        if membership::needs_parameter_values(&plan)
            || skips_locked && plan.scans().iter().filter(|scan| !scan.partition_tests.is_empty()).count() > 1
        {
            return Ok(None);
        }
        let mut lookups = planner.plan(plan, query, Style::Lookup)?;
        let is_keyed = lookups.plan.scans().iter().all(|scan| !scan.access.equal.is_empty());
        lock_before_reading(&mut lookups.plan);
        Ok((is_keyed && lookups.plan.can_read_ahead() && planner.cost(&lookups.plan)? <= CHEAP_ROWS).then_some(lookups))
    }

    /// About how many rows the scan's table has.
    pub fn table_rows(&self, scan: &Scan) -> Result<f64> {
        Ok(self.statistics.sample(self.store, &scan.version, &scan.table)?.table_rows)
    }

    /// How many bytes of large values the scan may read, and how many rows its table has.
    pub fn large_values(&self, scan: &Scan) -> Result<(f64, f64)> {
        let may_be_large = |position: &usize| large_value::may_have_type(scan.table.columns[*position].ty);
        let mut read = scan.columns.iter().map(|(position, _)| *position).filter(may_be_large).peekable();
        let range = layout::large_values(scan.table.storage);
        let chunks = if read.peek().is_some() { count(self.store, &scan.version, &range)? } else { 0.0 };
        if chunks == 0.0 {
            return Ok((0.0, 1.0));
        }
        let sample = self.statistics.sample(self.store, &scan.version, &scan.table)?;
        let is_read = sample.large.is_empty() || read.any(|position| sample.large.contains(&position));
        Ok((if is_read { chunks * large_value::CHUNK_BYTES as f64 } else { 0.0 }, sample.table_rows.max(1.0)))
    }

    fn start(&self, query: &Query, parameters: Option<&[Value]>) -> Result<(Planner<'_>, Plan, f64)> {
        let mut plan = query.plan.clone();
        simplify::Simplifier { env: self.env, parameters }.plan(&mut plan)?;
        let mut origins = HashMap::default();
        let mut total_rows = 0.0;
        for scan in plan.scans() {
            let sample = self.statistics.sample(self.store, &scan.version, &scan.table)?;
            total_rows += sample.table_rows;
            for &(position, column) in &scan.columns {
                origins.insert(column, Origin { table: scan.table.clone(), position, sample: sample.clone() });
            }
        }
        Ok((
            Planner {
                optimizer: self,
                columns: query.columns.clone(),
                style: Style::Lookup,
                origins,
                is_estimating: false,
                repeated: ColumnSet::new(),
            },
            plan,
            total_rows,
        ))
    }
}

impl Planner<'_> {
    fn plan(&mut self, mut plan: Plan, query: &Query, style: Style) -> Result<Query> {
        if style == Style::Batch {
            reuse::inline(&mut plan, &|_| query.writes());
            reuse::inline_unshared(&mut plan);
            self.repeated = unnest::repeated_columns(&plan);
        }
        let mut plan = self.plan_with_subqueries(plan, style)?;
        if style == Style::Batch {
            reuse::inline_unshared(&mut plan);
        }
        prune::prune(&mut plan, query.result.iter().flatten().map(|(_, column)| *column).collect());
        Ok(Query {
            plan,
            result: query.result.clone(),
            columns: self.columns.clone(),
            parameters: query.parameters.clone(),
        })
    }

    fn plan_with_subqueries(&mut self, mut plan: Plan, style: Style) -> Result<Plan> {
        self.style = style;
        if style == Style::Lookup {
            reuse::inline(&mut plan, &|_| true);
        }
        let mut plan = self.push(plan, Vec::new())?;
        plan.rewrite_exprs(&mut |expr| {
            if let Op::Subquery(subquery) = &mut expr.op {
                // A correlated subquery runs once for each row.
                let style = if subquery.outer.is_empty() { style } else { Style::Lookup };
                subquery.plan = self.plan_with_subqueries(subquery.plan.take(), style)?;
            }
            Ok(())
        })?;
        Ok(plan)
    }

    fn new_column(&mut self, name: &str, ty: Type) -> ColumnId {
        self.columns.push(ColumnInfo { name: name.to_owned(), ty, origin: None, domain: None });
        ColumnId(self.columns.len() - 1)
    }

    fn column_expr(&self, column: ColumnId) -> Expr {
        Expr::column(column, self.columns[column.0].ty)
    }
}

/// Marks the scan of a statement that changes or locks rows named by their primary keys.
fn lock_before_reading(plan: &mut Plan) {
    let takes_rows = match &plan.node {
        Node::Modify(modify) => matches!(modify.action, Action::Update { .. } | Action::Delete { .. }),
        Node::Lock { rows, strength, wait } => {
            rows.len() == 1 && *strength >= crate::LockStrength::NoKeyUpdate && *wait == LockWait::Block
        }
        Node::Limit { .. } => return lock_before_reading(&mut plan.inputs[0]),
        _ => false,
    };
    if let (true, [Plan { node: Node::Scan(scan), .. }]) = (takes_rows, &mut plan.inputs[..]) {
        scan.locks_first = scan.access.is_point() && !scan.access.is_secondary();
    }
}

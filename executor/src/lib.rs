//! The row executor. It runs any plan, and is the only way to write.
//!
//! Every column of a query has one slot. An operator fills its slots and calls its parent, so a row is never copied
//! unless an operator has to hold it. Nodes marked `vectorized` are handed to the [`Host`], which runs them in DataFusion.

mod aggregate;
mod automatic_index;
mod bulk;
mod combine;
mod distinct;
mod held;
mod join;
mod key_map;
mod large_value;
mod lock;
mod memo;
mod postings;
mod profile;
mod scan;
mod sort;
mod sorter;
mod spill;
mod spill_file;
mod spilled_index;
mod spool;
mod stream;
mod subquery;
mod system;
mod window;
mod write;

use std::any::Any;
use std::cell::OnceCell;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;

use automatic_index::IndexState;
use combine::Combination;
use held::HeldRows;
pub use held::RowReservation;
use memo::Memo;
use minuet_catalog::system::{Focus, RowSink, SystemView};
use minuet_catalog::usage::{RelationKey, RelationUsage};
use minuet_catalog::{Catalog, Counters, Sequence, Table, Transaction};
use minuet_planner::{
    ColumnId, ColumnInfo, ColumnSet, Expr, Node, Op, Plan, Query, RoutineCall, RowExprs, Scan, Scope, TableFunction,
    Target,
};
use minuet_storage::BranchId;
use minuet_types::{Env, Error, Resolved, Result, Value, interrupt};
pub use profile::Profile;
pub use spill_file::{BLOCK_BYTES, SpillFile, Spilled};
pub use spool::Spool;
use write::ConstraintQueue;
pub use write::{
    Firing, Loader, Maintenance, Purpose, TableWriter, Violation, find_children, key_values, run_pending_check,
    run_unique_checks,
};

pub type Row = Vec<Value>;
/// Whether the reader wants more rows.
pub type Flow = ControlFlow<()>;
/// Takes each row, which it finds in the executor's slots.
pub type Sink<'s, 'a> = &'s mut dyn FnMut(&mut Executor<'a>) -> Result<Flow>;
pub const MORE: Result<Flow> = Ok(Flow::Continue(()));

/// Passes on an error, or a reader's wish to stop.
#[macro_export]
macro_rules! proceed {
    ($flow:expr) => {
        if $flow?.is_break() {
            return Ok($crate::Flow::Break(()));
        }
    };
}

/// For keys that come from a plan. It has no random seed, which every statement would pay for.
type IdMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;

/// What a plan needs from the session that runs it.
pub trait Host: WriteHost {
    /// Runs a user's function that returns one value.
    fn call_routine(&self, call: &RoutineCall, args: Row) -> Result<Value>;
    /// Runs a user's set-returning function to its end, and passes each value of its result type to `each`.
    fn routine_values(&self, call: &RoutineCall, args: Row, each: &mut dyn FnMut(Value) -> Result<()>) -> Result<()>;
    /// Runs a trigger's function. It returns a record of the table's row type, or null.
    fn fire_trigger(&self, firing: Firing) -> Result<Value>;
    /// Runs a function of the session's state.
    fn call(&self, function: &Resolved, args: &[Value]) -> Result<Value>;
    fn next_value(&self, branch: BranchId, sequence: &Sequence) -> Result<i64>;
    fn counters(&self) -> &Counters;
    /// For the statistics views.
    fn count(&self, relation: RelationKey, usage: RelationUsage);
    fn system_rows(&self, view: &SystemView, focus: &Focus) -> Result<Vec<Row>>;
    /// Like [`Self::system_rows`], for a view that has a [`stream`](SystemView::stream).
    fn stream_system_rows(&self, view: &SystemView, focus: &Focus, each: RowSink) -> Result<Flow>;
    /// Passes each row of the answer to `each`.
    fn table_function(
        &self,
        function: &TableFunction,
        args: &[Value],
        each: &mut dyn FnMut(&[Value]) -> Result<Flow>,
    ) -> Result<Flow>;

    fn run_vectorized<'a>(&self, plan: &Plan, executor: &mut Executor<'a>, sink: Sink<'_, 'a>) -> Result<Flow>;
}

/// What a write needs from its session.
pub trait WriteHost {
    /// Whether `session_replication_role` is `replica`, which turns off ordinary triggers and foreign keys.
    fn is_replica(&self) -> bool {
        false
    }
    /// The branch's definitions as the transaction sees them now.
    fn current_catalog(&self, branch: BranchId) -> Result<Arc<Catalog>>;
    /// For a table that a foreign key's action changes: its checks, and its columns' defaults.
    fn bind_table(&self, branch: BranchId, catalog: &Arc<Catalog>, table: &Arc<Table>) -> Result<(Target, RowExprs)>;
}

/// One execution of one query.
pub struct Executor<'a> {
    pub transaction: &'a Transaction,
    pub columns: &'a [ColumnInfo],
    /// Set it to have each node counted and timed.
    pub profile: Option<Box<Profile>>,
    /// The rows of reusable CTEs, in whatever form [`Host::run_vectorized`] keeps them.
    pub vectorized_tables: Vec<(ColumnId, Rc<dyn Any>)>,
    query: Option<&'a Query>,
    /// The columns whose large values need not be read. None until a scan meets such a value.
    carried: Option<ColumnSet>,
    host: &'a dyn Host,
    env: &'a Env,
    parameters: &'a [Value],
    slots: Vec<Value>,
    /// The results of subqueries that are the same for every row.
    subqueries: IdMap<ColumnId, Rc<subquery::Kept<'a>>>,
    /// The earlier results of the other subqueries.
    memos: IdMap<ColumnId, Memo<'a>>,
    automatic_indexes: IdMap<usize, IndexState<'a>>,
    /// The rows of work tables.
    tables: IdMap<ColumnId, Rc<HeldRows<'a>>>,
    /// The rows of CTEs that run once.
    shared_rows: IdMap<ColumnId, Rc<Spool>>,
    spill_file: OnceCell<Arc<SpillFile>>,
    system_rows: system::SystemRows<'a>,
    /// Scans that ran before the statement's writes, by their address in the plan.
    read_before: Vec<(*const Scan, Rc<HeldRows<'a>>)>,
    /// Whether an earlier part of the statement has written.
    has_written: bool,
    rows_changed: u64,
    queue: ConstraintQueue<'a>,
}

impl<'a> Executor<'a> {
    pub fn new(
        query: &'a Query,
        parameters: &'a [Value],
        transaction: &'a Transaction,
        env: &'a Env,
        host: &'a dyn Host,
    ) -> Executor<'a> {
        Executor {
            columns: &query.columns,
            query: Some(query),
            parameters,
            slots: vec![Value::Null; query.columns.len()],
            ..Executor::without_query(transaction, env, host)
        }
    }

    /// For evaluating [`RowExprs`] alone.
    pub fn without_query(transaction: &'a Transaction, env: &'a Env, host: &'a dyn Host) -> Executor<'a> {
        let (slots, subqueries, memos, automatic_indexes, tables, shared_rows, spill_file, system_rows) =
            Default::default();
        Executor {
            transaction,
            columns: &[],
            profile: None,
            vectorized_tables: Vec::new(),
            query: None,
            carried: None,
            host,
            env,
            parameters: &[],
            slots,
            subqueries,
            memos,
            automatic_indexes,
            tables,
            shared_rows,
            spill_file,
            system_rows,
            read_before: Vec::new(),
            has_written: false,
            rows_changed: 0,
            queue: ConstraintQueue::new(RowReservation::new(transaction.store().work_memory())),
        }
    }

    /// How many rows the statement inserted, updated or deleted.
    pub fn rows_changed(&self) -> u64 {
        self.rows_changed
    }

    /// See [`Host::count`].
    pub fn count(&self, relation: RelationKey, usage: RelationUsage) {
        self.host.count(relation, usage);
    }

    pub fn run(&mut self, plan: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        if self.profile.is_some() { self.run_profiled(plan, sink) } else { self.run_unprofiled(plan, sink) }
    }

    #[inline]
    fn run_unprofiled(&mut self, plan: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        if plan.vectorized { self.host.run_vectorized(plan, self, sink) } else { self.run_by_rows(plan, sink) }
    }

    /// Runs the top node here, even if it is marked as vectorized.
    pub fn run_by_rows(&mut self, plan: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        let inputs = &plan.inputs[..];
        match &plan.node {
            Node::Scan(scan) => self.replay(scan, &plan.node, sink),
            Node::AfterWrites(results) => self.with_writes(results, plan, sink),
            Node::System { view, columns } => self.read_system(view, columns, &[], sink),
            Node::Filter(conditions) if let Node::System { view, columns } = &inputs[0].node => {
                self.read_system(view, columns, conditions, sink)
            }
            Node::TableFunction { function, args, columns } => {
                let (host, args) = (self.host, self.eval_all(args)?);
                host.table_function(function, &args, &mut |row| self.emit(columns, row, sink))
            }
            Node::Files { table, columns } => {
                let (ids, env) = (plan.node.defined(), self.env);
                let positions: Vec<usize> = columns.iter().map(|(position, _)| *position).collect();
                table.read(&positions, env, &mut |row| self.emit(&ids, row, sink))
            }
            Node::Values { columns, rows } => self.values(columns, rows, sink),
            Node::Filter(conditions) => {
                self.run(&inputs[0], &mut |this| if Expr::all_hold(conditions, this)? { sink(this) } else { MORE })
            }
            Node::AutomaticIndex { id, keys } => self.search(*id, keys, &inputs[0], sink),
            Node::Compute(columns) => self.compute(columns, &inputs[0], sink),
            Node::Expand { calls, ordinality } => {
                self.run(&inputs[0], &mut |this| this.expand(calls, *ordinality, sink))
            }
            Node::Join(join) => self.join(join, &inputs[0], &inputs[1], sink),
            Node::Aggregate { groups, calls } => self.aggregate(groups, calls, &inputs[0], sink),
            Node::Window(window) => self.window(window, &inputs[0], sink),
            Node::Sort(keys) => self.sort(keys, &inputs[0], usize::MAX, sink),
            Node::Limit { offset, count } => self.limit(offset.as_ref(), count.as_ref(), &inputs[0], sink),
            Node::DistinctOn(keys) => self.distinct(keys, &inputs[0], sink),
            Node::Combine { operation, all, columns, sources } => {
                self.combine(*operation, Combination { all: *all, columns, sources, inputs }, sink)
            }
            Node::WorkTable { id, columns } => {
                self.tables.get(id).cloned().map_or(MORE, |table| self.emit_rows(columns, &table.rows, sink))
            }
            Node::Lock { rows, strength, wait } => self.lock(rows, *strength, *wait, &inputs[0], sink),
            Node::Modify(modify) => self.modify(modify, &inputs[0], sink),
        }
    }

    /// Runs a whole statement, and then the constraint checks that wait for its end.
    pub fn execute(&mut self, plan: &Plan, mut each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.execute_until(plan, &mut |this| each(this).and(MORE))
    }

    /// Like [`Self::execute`], for a reader that may stop early.
    pub fn execute_until(&mut self, plan: &Plan, sink: Sink<'_, 'a>) -> Result<()> {
        self.run(plan, sink).and_then(|_| self.run_constraint_queue())
    }

    /// Runs a plan to its end.
    pub fn for_each(&mut self, plan: &Plan, mut each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.run(plan, &mut |this| each(this).and(MORE)).map(drop)
    }

    fn collect(&mut self, plan: &Plan, columns: &[ColumnId]) -> Result<HeldRows<'a>> {
        let mut held = self.no_rows();
        self.for_each(plan, |this| held.push(this.save(columns)))?;
        Ok(held)
    }

    fn save(&self, columns: &[ColumnId]) -> Row {
        columns.iter().map(|column| self.slots[column.0].clone()).collect()
    }

    fn load(&mut self, columns: &[ColumnId], row: &[Value]) {
        columns.iter().zip(row).for_each(|(column, value)| self.slots[column.0] = value.clone());
    }

    fn clear(&mut self, columns: &[ColumnId]) {
        columns.iter().for_each(|column| self.slots[column.0] = Value::Null);
    }

    fn emit(&mut self, columns: &[ColumnId], row: &[Value], sink: Sink<'_, 'a>) -> Result<Flow> {
        self.tick()?;
        self.load(columns, row);
        sink(self)
    }

    fn emit_rows(&mut self, columns: &[ColumnId], rows: &[Row], sink: Sink<'_, 'a>) -> Result<Flow> {
        for row in rows {
            proceed!(self.emit(columns, row, sink));
        }
        MORE
    }

    fn eval_all<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Row> {
        exprs.into_iter().map(|expr| expr.eval(self)).collect()
    }

    /// Evaluates one of `exprs` on a row of its table.
    pub fn eval_on_row(&mut self, exprs: &RowExprs, index: usize, row: &[Value]) -> Result<Value> {
        let mut slots = row.to_vec();
        slots.resize(exprs.slots, Value::Null);
        let saved = std::mem::replace(&mut self.slots, slots);
        let value = exprs.exprs[index].eval(self);
        self.slots = saved;
        value
    }

    /// Evaluates each of `exprs` on a row of its table.
    fn eval_each_on_row(&mut self, exprs: &RowExprs, row: &[Value]) -> Result<Row> {
        let value = |(index, expr): (usize, &Expr)| {
            expr.as_column().map_or_else(|| self.eval_on_row(exprs, index, row), |column| Ok(row[column.0].clone()))
        };
        exprs.exprs.iter().enumerate().map(value).collect()
    }

    /// Stops the statement if it has been interrupted. Every loop over rows calls this.
    #[inline]
    pub fn tick(&mut self) -> Result<()> {
        interrupt::poll()
    }
}

impl Scope for Executor<'_> {
    fn env(&self) -> &Env {
        self.env
    }

    fn slots(&self) -> &[Value] {
        &self.slots
    }

    fn slots_mut(&mut self) -> &mut [Value] {
        &mut self.slots
    }

    fn external(&mut self, expr: &Expr) -> Result<Value> {
        match &expr.op {
            Op::Parameter(index) => {
                self.parameters.get(*index).cloned().ok_or_else(|| Error::internal("a parameter has no value"))
            }
            Op::NextValue(sequence, branch) => self.host.next_value(*branch, sequence).map(Value::Int),
            Op::Subquery(subquery) => self.subquery(subquery, &expr.args),
            Op::Routine(call) => {
                let args = self.eval_all(&expr.args)?;
                if call.routine.is_strict && args.iter().any(Value::is_null) {
                    Ok(Value::Null)
                } else {
                    self.host.call_routine(call, args)
                }
            }
            Op::Call(call) => {
                let args = self.eval_all(&expr.args)?;
                if call.function.strict && args.iter().any(Value::is_null) {
                    Ok(Value::Null)
                } else {
                    self.host.call(call, &args)
                }
            }
            _ => expr.eval(self),
        }
    }
}

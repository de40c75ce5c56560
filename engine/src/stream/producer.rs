//! The side of a stream that runs the query.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender};

use minuet_analytics::Distribution;
use minuet_catalog::system::{Focus, RowSink, SystemView};
use minuet_catalog::usage::{RelationKey, RelationUsage};
use minuet_catalog::{Catalog, Counters, Interrupt, Sequence, Table, Transaction};
use minuet_executor::{Executor, Firing, Flow, Host, MORE, Row, Sink, WriteHost};
use minuet_planner::{Plan, Query, RoutineCall, RowExprs, Scope, TableFunction, Target};
use minuet_storage::BranchId;
use minuet_types::{Env, Error, Resolved, Result, Value, bail, interrupt};
use minuet_wait::{PageCounter, Statement};

use super::{Batch, EncodedRows};
use crate::activity::Activity;
use crate::cancel::Canceller;
use crate::context::Context;
use crate::database::Shared;
use crate::usage::RelationCounts;

/// A batch ends with the row that passes this.
const BATCH_BYTES: usize = 256 << 10;

/// The query's interrupt. A cancel request reaches it through the session, which then closes the stream.
pub(super) struct Stop {
    pub is_closed: AtomicBool,
    pub session: Arc<Canceller>,
}

impl Statement for Stop {
    fn is_interrupted(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    fn pages(&self) -> Option<&PageCounter> {
        Some(&self.session.pages)
    }
}

impl Interrupt for Stop {
    fn check(&self) -> Result<()> {
        if self.is_interrupted() {
            bail!(QUERY_CANCELED, "the portal has been closed");
        }
        Ok(())
    }
}

pub(super) struct Producer {
    query: Query,
    parameters: Vec<Value>,
    env: Env,
    distribution: Distribution,
    transaction: Transaction,
    counts: RefCell<RelationCounts>,
    activity: Arc<Activity>,
    shared: Arc<Shared>,
}

impl Producer {
    pub fn new(context: &Context, query: &Query, parameters: &[Value], stop: Arc<Stop>) -> Producer {
        Producer {
            query: query.clone(),
            parameters: parameters.to_vec(),
            env: context.env.clone(),
            distribution: context.settings.distribution,
            transaction: context.transaction.fork(stop),
            counts: RefCell::default(),
            activity: context.connection.activity.clone(),
            shared: context.connection.shared.clone(),
        }
    }

    /// Answers each demand for rows with one batch, until the query or the demands end.
    pub fn run(self, demands: &Receiver<u64>, results: &Sender<Result<Batch>>) {
        let Ok(mut wanted) = demands.recv() else { return };
        let _entered = interrupt::enter(self.transaction.interrupt().clone());
        let (columns, mut rows) = (self.query.result.as_deref().unwrap_or_default(), EncodedRows::default());
        let mut executor = Executor::new(&self.query, &self.parameters, &self.transaction, &self.env, &self);
        let outcome = executor.execute_until(&self.query.plan, &mut |row| {
            rows.push(columns.iter().map(|(_, column)| &row.slots()[column.0]));
            if (rows.ends.len() as u64) < wanted && rows.bytes.len() < BATCH_BYTES {
                return MORE;
            }
            let next = results.send(Ok(self.batch(&mut rows, false))).ok().and_then(|()| demands.recv().ok());
            let Some(next) = next else { return Ok(Flow::Break(())) };
            wanted = next;
            MORE
        });
        self.activity.usage.lock().add_relations(&self.counts.borrow());
        // It fails only if the portal has been closed.
        let _ = results.send(outcome.map(|()| self.batch(&mut rows, true)));
    }

    fn batch(&self, rows: &mut EncodedRows, is_last: bool) -> Batch {
        Batch { rows: std::mem::take(rows), reads: self.transaction.storage().take_snapshot_reads(), is_last }
    }
}

fn no_session<T>() -> Result<T> {
    Err(Error::internal("a suspended query has no session"))
}

impl Host for Producer {
    fn count(&self, relation: RelationKey, usage: RelationUsage) {
        self.counts.borrow_mut().add(relation, usage);
    }

    fn run_vectorized<'a>(&self, plan: &Plan, executor: &mut Executor<'a>, sink: Sink<'_, 'a>) -> Result<Flow> {
        self.shared.analytics.run(plan, self.distribution, executor, sink)
    }

    fn counters(&self) -> &Counters {
        &self.shared.counters
    }

    fn call(&self, _: &Resolved, _: &[Value]) -> Result<Value> {
        no_session()
    }

    fn next_value(&self, _: BranchId, _: &Sequence) -> Result<i64> {
        no_session()
    }

    fn system_rows(&self, _: &SystemView, _: &Focus) -> Result<Vec<Row>> {
        no_session()
    }

    fn stream_system_rows(&self, _: &SystemView, _: &Focus, _: RowSink) -> Result<Flow> {
        no_session()
    }

    fn table_function(
        &self,
        _: &TableFunction,
        _: &[Value],
        _: &mut dyn FnMut(&[Value]) -> Result<Flow>,
    ) -> Result<Flow> {
        no_session()
    }

    fn call_routine(&self, _: &RoutineCall, _: Row) -> Result<Value> {
        no_session()
    }

    fn routine_values(&self, _: &RoutineCall, _: Row, _: &mut dyn FnMut(Value) -> Result<()>) -> Result<()> {
        no_session()
    }

    fn fire_trigger(&self, _: Firing) -> Result<Value> {
        no_session()
    }
}

impl WriteHost for Producer {
    fn current_catalog(&self, _: BranchId) -> Result<Arc<Catalog>> {
        no_session()
    }

    fn bind_table(&self, _: BranchId, _: &Arc<Catalog>, _: &Arc<Table>) -> Result<(Target, RowExprs)> {
        no_session()
    }
}

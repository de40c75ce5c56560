//! A query that is suspended between its rows.
//!
//! The executors push their rows, so the query needs a stack of its own. It gets a thread, which works only while the
//! session waits for it, and a transaction that reads the same snapshots as the session's did when the query began.

mod producer;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, LazyLock};
use std::thread;

use minuet_catalog::layout;
use minuet_planner::limits::STACK_BYTES;
use minuet_planner::{Expr, Node, Op, Query, Scan};
use minuet_storage::{KeyRange, Snapshot};
use minuet_types::{Body, Result, Value, interrupt, stored};

use self::producer::{Producer, Stop};
use crate::context::Context;
use crate::isolation::Moment;

/// Further queries run to their end at once.
const MAX_STREAMS: usize = 1024;
const MAX_STREAMS_OF_SESSION: usize = 16;

/// Each thread holds a clone, which counts them.
static RUNNING: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// Dropping it ends the query.
pub(crate) struct QueryStream {
    requests: Sender<u64>,
    batches: Receiver<Result<Batch>>,
    stop: Arc<Stop>,
    pub moment: Moment,
    _counted: Arc<()>,
}

#[derive(Default)]
pub(crate) struct Batch {
    pub rows: EncodedRows,
    /// What the session's transaction must validate, if it writes.
    pub reads: Vec<(Snapshot, KeyRange)>,
    pub is_last: bool,
}

/// Rows with their values in stored form.
#[derive(Default)]
pub(crate) struct EncodedRows {
    pub bytes: Vec<u8>,
    /// Where each row ends.
    pub ends: Vec<usize>,
}

impl EncodedRows {
    pub fn push<'v>(&mut self, values: impl Iterator<Item = &'v Value>) {
        values.for_each(|value| stored::encode(value, &mut self.bytes));
        self.ends.push(self.bytes.len());
    }

    pub fn get(&self, index: usize) -> &[u8] {
        &self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }
}

impl QueryStream {
    /// For a query whose snapshots are pinned. None if it must run within its statement.
    pub fn start(context: &Context, query: &Query, parameters: &[Value]) -> Option<QueryStream> {
        let has_room = Arc::strong_count(&RUNNING) <= MAX_STREAMS
            && Arc::strong_count(&context.state.streams) <= MAX_STREAMS_OF_SESSION;
        if !has_room || !is_self_contained(context, query) {
            return None;
        }
        let ((requests, demands), (results, batches)) = (mpsc::channel(), mpsc::channel());
        let stop = Arc::new(Stop { is_closed: AtomicBool::new(false), session: context.canceller.clone() });
        let producer = Producer::new(context, query, parameters, stop.clone());
        let running = RUNNING.clone();
        let run = move || {
            producer.run(&demands, &results);
            drop(running);
        };
        thread::Builder::new().name("portal".into()).stack_size(STACK_BYTES).spawn(run).ok()?;
        let (moment, _counted) = (context.attempt.moment(), context.state.streams.clone());
        Some(QueryStream { requests, batches, stop, moment, _counted })
    }

    /// At most so many rows, and at least one unless the batch is the last. After an error it cannot be read again.
    pub fn read(&self, max_rows: u64) -> Result<Batch> {
        // It fails only if the thread has ended, which receiving reports.
        let _ = self.requests.send(max_rows);
        interrupt::receive(&self.batches)?
    }
}

impl Drop for QueryStream {
    fn drop(&mut self) {
        self.stop.is_closed.store(true, Relaxed);
    }
}

/// Whether it needs nothing of the session, whose state may have changed by the time of a fetch.
fn is_self_contained(context: &Context, query: &Query) -> bool {
    let needs_session = |part: &Expr| match &part.op {
        Op::NextValue(..) => true,
        Op::Call(call) => matches!(call.function.body, Body::Session),
        _ => false,
    };
    let mut is_self_contained = query.routines().is_empty();
    query.plan.walk(&mut |plan| {
        is_self_contained &= match &plan.node {
            Node::Scan(scan) => is_in_snapshot(context, scan),
            Node::System { .. } | Node::TableFunction { .. } => false,
            _ => true,
        } && !plan.node.exprs().iter().any(|expr| expr.contains(&needs_session));
    });
    is_self_contained
}

/// Whether a snapshot shows all that the scan reads, so that none of it is the transaction's own writes.
fn is_in_snapshot(context: &Context, scan: &Scan) -> bool {
    let mut read = scan.access.index.iter().map(|index| index.storage).chain([scan.table.storage]);
    scan.version.branch().is_none_or(|branch| {
        context.transaction.is_pinned(branch)
            && !read.any(|storage| context.transaction.storage().has_writes_in(branch, &layout::range(storage)))
    })
}

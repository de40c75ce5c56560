//! What each node of a plan really did, for EXPLAIN ANALYZE.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use minuet_planner::{Actual, Plan};
use minuet_types::Result;

use crate::{Executor, Flow, Sink};

/// By the node's address in the plan.
#[derive(Default)]
pub struct Profile(HashMap<*const Plan, Actual>);

impl Profile {
    /// Notes a run of a node in DataFusion. The rows of the topmost are counted as they leave.
    pub fn add_vectorized(&mut self, plan: *const Plan, rows: Option<u64>, cpu: Duration) {
        let actual = self.0.entry(plan).or_default();
        actual.cpu += cpu;
        actual.rows += rows.unwrap_or(0);
        actual.loops += u64::from(rows.is_some());
    }

    /// Notes that a node which was meant for DataFusion has run by rows.
    pub fn add_fallback(&mut self, plan: &Plan) {
        self.0.entry(plan).or_default().fell_back = true;
    }

    /// None for a node that never ran, or that its parent ran as part of itself.
    pub fn of(&self, plan: &Plan) -> Option<Actual> {
        self.0.get(&std::ptr::from_ref(plan)).copied()
    }
}

impl<'a> Executor<'a> {
    #[cold]
    pub(crate) fn run_profiled(&mut self, plan: &Plan, sink: Sink<'_, 'a>) -> Result<Flow> {
        let (started, mut rows, mut in_reader) = (Instant::now(), 0, Duration::ZERO);
        let flow = self.run_unprofiled(plan, &mut |this| {
            let handed_over = Instant::now();
            let flow = sink(this);
            rows += 1;
            in_reader += handed_over.elapsed();
            flow
        });
        if let Some(profile) = &mut self.profile {
            let actual = profile.0.entry(plan).or_default();
            actual.rows += rows;
            actual.loops += 1;
            *actual.time.get_or_insert_default() += started.elapsed().saturating_sub(in_reader);
        }
        flow
    }
}

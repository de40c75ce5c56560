//! DataFusion's metrics, for EXPLAIN ANALYZE and the statistics views.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use datafusion::physical_plan::ExecutionPlan;
use minuet_catalog::usage::{RelationKey, RelationUsage};
use minuet_executor::{Executor, Profile};
use minuet_planner::{Plan, Scan};

#[derive(Default)]
pub struct NodeMetrics {
    /// The nodes that have been lowered, each with the last of its operators.
    nodes: Vec<(*const Plan, Arc<dyn ExecutionPlan>)>,
    /// The tables that are scanned, each with the rows read so far.
    scans: Vec<(RelationKey, Arc<AtomicU64>)>,
}

impl NodeMetrics {
    pub fn add(&mut self, node: &Plan, last: Arc<dyn ExecutionPlan>) {
        self.nodes.push((node, last));
    }

    /// Returns where to count its rows.
    pub fn add_scan(&mut self, scan: &Scan) -> Arc<AtomicU64> {
        let rows_read = Arc::<AtomicU64>::default();
        self.scans.push(((scan.version.line(), scan.table.oid), rows_read.clone()));
        rows_read
    }

    pub fn count_scans(&self, executor: &Executor) {
        for (table, rows_read) in &self.scans {
            let rows_read = rows_read.load(Relaxed);
            executor.count(*table, RelationUsage { scans: 1, rows_read, ..RelationUsage::default() });
        }
    }

    /// An operator that has not run in this process has no metrics.
    pub fn report(&self, top: &Plan, profile: &mut Profile) {
        for (node, last) in &self.nodes {
            if let Some(rows) = last.metrics().and_then(|metrics| metrics.output_rows()) {
                profile.add_vectorized(*node, (!std::ptr::eq(*node, top)).then_some(rows as u64), self.cpu(last));
            }
        }
    }

    /// Down to the operators of other nodes.
    fn cpu(&self, operator: &Arc<dyn ExecutionPlan>) -> Duration {
        let nanos = operator.metrics().and_then(|metrics| metrics.elapsed_compute()).unwrap_or(0);
        let is_own = |child: &&Arc<dyn ExecutionPlan>| self.nodes.iter().all(|(_, last)| !Arc::ptr_eq(last, child));
        let below: Duration = operator.children().into_iter().filter(is_own).map(|child| self.cpu(child)).sum();
        below + Duration::from_nanos(nanos as u64)
    }
}

//! DataFusion's metrics, for EXPLAIN ANALYZE.

use std::sync::Arc;
use std::time::Duration;

use datafusion::physical_plan::ExecutionPlan;
use minuet_executor::Profile;
use minuet_planner::Plan;

/// The nodes that have been lowered, each with the last of its operators.
#[derive(Default)]
pub struct NodeMetrics(Vec<(*const Plan, Arc<dyn ExecutionPlan>)>);

impl NodeMetrics {
    pub fn add(&mut self, node: &Plan, last: Arc<dyn ExecutionPlan>) {
        self.0.push((node, last));
    }

    /// An operator that has not run in this process has no metrics.
    pub fn report(&self, top: &Plan, profile: &mut Profile) {
        for (node, last) in &self.0 {
            if let Some(rows) = last.metrics().and_then(|metrics| metrics.output_rows()) {
                profile.add_vectorized(*node, (!std::ptr::eq(*node, top)).then_some(rows as u64), self.cpu(last));
            }
        }
    }

    /// Down to the operators of other nodes.
    fn cpu(&self, operator: &Arc<dyn ExecutionPlan>) -> Duration {
        let nanos = operator.metrics().and_then(|metrics| metrics.elapsed_compute()).unwrap_or(0);
        let is_own = |child: &&Arc<dyn ExecutionPlan>| self.0.iter().all(|(_, last)| !Arc::ptr_eq(last, child));
        let below: Duration = operator.children().into_iter().filter(is_own).map(|child| self.cpu(child)).sum();
        below + Duration::from_nanos(nanos as u64)
    }
}

//! What stands between the operators of one plan node and those of the next.
//!
//! Our planner has already decided everything, so an operator needs to know nothing about its input but the schema.
//! A boundary enforces that, and with it all that we promise DataFusion or take from it:
//!
//! - **No properties or statistics cross it.** DataFusion would infer orders and constants from them, and then skip a
//!   sort or stream an aggregate. Not all of those inferences hold: a constant is no longer one after an outer join.
//! - **Each partition runs once.** Scans share a cursor among their partitions, and joins and exchanges keep state, so a
//!   second run would lack rows. It is an error instead.
//! - **The operators below it can be interrupted**, on whichever thread they run.
//! - **A lack of memory is put down to the node below it.**

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties};
use futures::{StreamExt, TryStreamExt, stream};
use minuet_types::interrupt::{self, Interrupt};

use super::plain_properties;
use crate::error::external;
use crate::shortage::{NodeId, Shortage};

pub struct Boundary {
    input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
    interrupt: Option<Arc<dyn Interrupt>>,
    has_run: Vec<AtomicBool>,
    node: Option<(NodeId, Shortage)>,
}

impl Boundary {
    /// The operators will poll the interrupt that this thread does.
    pub fn over(input: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
        if input.is::<Boundary>() { input } else { Boundary::build(input, None) }
    }

    /// Over the last operator of a node.
    pub fn of_node(input: Arc<dyn ExecutionPlan>, node: NodeId, shortage: &Shortage) -> Arc<dyn ExecutionPlan> {
        Boundary::build(input, Some((node, shortage.clone())))
    }

    fn build(input: Arc<dyn ExecutionPlan>, node: Option<(NodeId, Shortage)>) -> Arc<dyn ExecutionPlan> {
        let partitions = input.output_partitioning().partition_count();
        Arc::new(Boundary {
            properties: plain_properties(input.schema(), partitions),
            input,
            interrupt: interrupt::current(),
            has_run: (0..partitions).map(|_| AtomicBool::new(false)).collect(),
            node,
        })
    }
}

impl fmt::Debug for Boundary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple(self.name()).field(&self.input).finish()
    }
}

impl DisplayAs for Boundary {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Boundary {
    fn name(&self) -> &str {
        "Boundary"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        internal_err!("a lowered plan is not rewritten")
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        if self.has_run[partition].swap(true, Relaxed) {
            return internal_err!("an operator ran its input a second time");
        }
        let (mut batches, interrupt) = (self.input.execute(partition, context)?, self.interrupt.clone());
        let polled = stream::poll_fn(move |task| {
            let _entered = interrupt.clone().map(interrupt::enter);
            match interrupt::poll() {
                Ok(()) => batches.poll_next_unpin(task),
                Err(error) => Poll::Ready(Some(Err(external(error)))),
            }
        });
        let node = self.node.clone();
        let watched = polled.inspect_err(move |error| {
            if let Some((node, shortage)) = &node {
                shortage.note_in_datafusion(*node, error);
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), watched)))
    }
}

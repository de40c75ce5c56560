//! Which node of a plan has run out of memory. The query can then start again with that node in the row executor, where
//! everything spills.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use datafusion::error::DataFusionError;
use minuet_planner::Plan;
use minuet_types::{Error, Result, SqlState, interrupt};
use minuet_wait::Event;

use crate::error::sql_error;

const RELEASE_POLL: Duration = Duration::from_millis(1);
const MAX_RELEASE_POLLS: usize = 1000;

/// A node of a plan, by its address.
#[derive(Clone, Copy, PartialEq)]
pub struct NodeId(usize);

impl NodeId {
    pub fn of(plan: &Plan) -> NodeId {
        NodeId(std::ptr::from_ref(plan).addr())
    }
}

/// Of one run. The error passes through each node above its cause, so the first to report it counts.
#[derive(Clone, Default)]
pub struct Shortage(Arc<OnceLock<Option<NodeId>>>);

impl Shortage {
    /// Without a node, the row executor itself has failed.
    pub fn note(&self, node: Option<NodeId>, error: &Error) {
        if error.state == SqlState::OUT_OF_MEMORY {
            self.0.get_or_init(|| node);
        }
    }

    pub fn note_in_datafusion(&self, node: NodeId, error: &DataFusionError) {
        self.note(Some(node), &sql_error(error));
    }

    pub fn node(&self) -> Option<NodeId> {
        self.0.get().copied().flatten()
    }

    /// Gives the run's operators time to end on their threads, and to give back their memory.
    pub fn wait_for_operators(self) -> Result<()> {
        for _ in (0..MAX_RELEASE_POLLS).take_while(|_| Arc::strong_count(&self.0) > 1) {
            minuet_wait::sleep(Event::Worker, RELEASE_POLL).map_err(|_| interrupt::reason())?;
        }
        Ok(())
    }
}

//! Runs the large parts of a plan beside their pages. Each memnode process is a worker of datafusion-distributed.
//!
//! ```text
//!  proxy                                                 leader of each memnode
//!  lower/placement → fragment → worker_set ═══ stage ══▶ worker → lower/stage → its own leaves, in its column cache
//!        ▲                                                  ║  ▲
//!        ╚════════════ rows, or partial states ═════════════╝  ╚═ shuffles, between workers
//! ```
//!
//! Kernels are closures, so no physical plan can be sent. A stage is sent as a [`Fragment`] of Minuet's own plan, with
//! the formats of the columns that it scans, and both ends lower it by the same code. datafusion-distributed ships the
//! stages, connects them and streams their batches. A worker reads no tree: the proxy, which pins the snapshot, lists
//! its leaves.

mod failure;
mod fragment;
mod input;
mod stage;
mod worker_set;

pub use fragment::{Fragment, FragmentOutput, FragmentSource, Job, LEAF_NUMBER, Step, TableScan, Task, formats_in};
pub use input::{StageInput, batch_of, broadcast_input, input_of, value_in};
pub use stage::{JobPlanner, StageCodec};
pub use worker_set::{Dispatcher, Resolver, WorkerSet};

/// Which scans go to a cluster's workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Distribution {
    Off,
    /// Those of large tables.
    #[default]
    On,
    /// All, so that tests with few rows reach the workers.
    Always,
    /// All, and every join and grouping that can be is shuffled.
    Shuffle,
}

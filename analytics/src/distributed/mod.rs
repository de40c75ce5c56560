//! Runs the large parts of a plan beside their pages. Each memnode process is a worker of datafusion-distributed.
//!
//! ```text
//!  proxy                                       leader of each memnode
//!  lower/spread → fragment → crew ═══ stage ══▶ worker → lower/stage → its own leaves, in its column cache
//!        ▲                                        ║  ▲
//!        ╚═══════ rows, or partial states ════════╝  ╚═ shuffles, between workers
//! ```
//!
//! Kernels are closures, so no physical plan can be sent. A stage is sent as a [`Fragment`] of Minuet's own plan, with the
//! forms of the columns that it scans, and both ends lower it by the same code. datafusion-distributed ships the stages,
//! connects them and streams their batches. A worker reads no tree: the proxy, which pins the snapshot, lists its leaves.

mod crew;
mod failure;
mod fragment;
mod parcel;
mod stage;
mod worker;

pub use crew::{Crew, Dispatcher};
pub use failure::lost;
pub use fragment::{Ending, Fragment, Job, LEAF_NUMBER, Step, Supply, TableScan, Task, forms_in};
pub use parcel::{Feed, parcel};
pub use worker::{Assignment, Worker};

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

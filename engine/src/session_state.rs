//! The part of a session that statements and functions can read and change.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::Oid;
use minuet_storage::Lsn;

use crate::advisory::AdvisoryLocks;
use crate::settings::{Layers, Settings};
use crate::temporary::TemporaryTree;

pub(crate) struct SessionState {
    pub settings: RefCell<Layers>,
    /// What RESET goes back to.
    pub defaults: Arc<Settings>,
    /// For `currval`, by counter, and `lastval`.
    pub sequence_values: RefCell<HashMap<Oid, i64>>,
    pub last_value: Cell<Option<i64>>,
    /// Once the log is durable up to here, no crash can repeat a value that the session has drawn from a sequence.
    pub sequences_logged_at: Cell<Lsn>,
    /// A stale read must still include this.
    pub last_commit: Lsn,
    /// When the statement came. In a cluster it must see the definitions of that moment, or later ones.
    pub arrived: Lsn,
    pub temporary: Option<TemporaryTree>,
    /// Each of its suspended queries holds a clone, which counts them.
    pub streams: Arc<()>,
    pub advisory: RefCell<AdvisoryLocks>,
}

//! The part of a session that statements and functions can read and change.

use std::cell::{Cell, OnceCell, RefCell};
use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::Oid;
use minuet_storage::{BranchId, Lsn};

use crate::advisory::AdvisoryLocks;
use crate::notify::Mailbox;
use crate::settings::{Layers, Settings};
use crate::temporary::TemporaryTree;

pub(crate) struct SessionState {
    pub settings: RefCell<Layers>,
    /// What RESET goes back to.
    pub defaults: Arc<Settings>,
    /// For `currval`, by counter, and `lastval`.
    pub sequence_values: RefCell<HashMap<Oid, i64>>,
    pub last_value: Cell<Option<(i64, BranchId, Oid)>>,
    /// Once the log is durable up to here, no crash can repeat a value that the session has drawn from a sequence.
    pub sequences_logged_at: Cell<Lsn>,
    /// A stale read must still include this.
    pub last_commit: Cell<Lsn>,
    /// When the statement came. In a cluster it must see the definitions of that moment, or later ones.
    pub arrived: Lsn,
    pub temporary: OnceCell<TemporaryTree>,
    /// Each of its suspended queries holds a clone, which counts them.
    pub streams: Arc<()>,
    pub advisory: RefCell<AdvisoryLocks>,
    pub mailbox: Arc<Mailbox>,
    /// See [`Self::epoch`].
    pub epoch: Cell<u64>,
}

impl SessionState {
    pub fn temporary_branch(&self) -> Option<BranchId> {
        self.temporary.get().map(|temporary| temporary.tree.main)
    }

    /// It rises with each of the client's statements, and when one within it may have changed a definition or a setting.
    /// Until then a body's expressions need not be checked again.
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.epoch.get()
    }

    pub fn advance_epoch(&self) {
        self.epoch.update(|epoch| epoch + 1);
    }

    /// For a rollback.
    pub fn restore_settings(&self, layers: Layers) {
        self.settings.replace(layers);
        self.advance_epoch();
    }

    pub fn forget_sequence_values(&self) {
        self.sequence_values.take();
        self.last_value.take();
    }
}

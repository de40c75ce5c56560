//! What the metadata leader's calls and its background tasks share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};

use super::sessions::Session;
use crate::remote::Remote;
use crate::store::Store;

pub(super) struct Office {
    pub store: Store,
    pub remote: Arc<Remote>,
    pub sessions: RwLock<BTreeMap<u64, Arc<Session>>>,
    /// Held while the config is changed.
    pub amending: Mutex<()>,
    /// The members that had not resumed when this was last looked at.
    pub awaited: Mutex<Vec<u64>>,
    pub is_recovering: AtomicBool,
    /// False only while the config is known to hold no waiver.
    pub may_be_waived: AtomicBool,
    pub last_strict_lock: Mutex<Instant>,
    pub last_round: Mutex<Instant>,
    pub waiters: AtomicUsize,
}

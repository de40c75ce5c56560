//! The snapshots that someone still holds.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::snapshot::{Pin, Snapshot};
use crate::ids::SnapshotId;
use crate::metadata::Frozen;
use crate::tree::Proxy;

#[derive(Default)]
pub(crate) struct Pins(Mutex<BTreeMap<SnapshotId, Weak<Pin>>>);

impl Pins {
    pub fn pin(&self, proxy: &Arc<Proxy>, frozen: Frozen) -> Snapshot {
        let mut pins = self.0.lock();
        let known = pins.entry(frozen.id).or_default();
        let pin = known.upgrade().unwrap_or_else(|| Arc::new(Pin { proxy: proxy.clone(), frozen }));
        *known = Arc::downgrade(&pin);
        Snapshot(pin)
    }

    pub fn get(&self, id: SnapshotId) -> Option<Snapshot> {
        self.0.lock().get(&id)?.upgrade().map(Snapshot)
    }

    /// In order of id. Forgets those that are gone.
    pub fn live(&self) -> Vec<Snapshot> {
        let mut live = Vec::new();
        self.0.lock().retain(|_, pin| pin.upgrade().map(|pin| live.push(Snapshot(pin))).is_some());
        live
    }
}

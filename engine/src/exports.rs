//! The snapshots that open transactions have exported, by id.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use minuet_storage::{TreeCut, TreeId};
use parking_lot::Mutex;

/// The exporter holds each cut, so an id is good only until its transaction ends.
#[derive(Default)]
pub(crate) struct SnapshotExports(Mutex<HashMap<String, (TreeId, Weak<TreeCut>)>>);

impl SnapshotExports {
    pub fn insert(&self, id: &str, database: TreeId, cut: &Arc<TreeCut>) {
        let mut all = self.0.lock();
        if all.len() == all.capacity() {
            all.retain(|_, (_, cut)| cut.strong_count() > 0);
        }
        all.insert(id.to_owned(), (database, Arc::downgrade(cut)));
    }

    pub fn find(&self, id: &str) -> Option<(TreeId, Arc<TreeCut>)> {
        self.0.lock().get(id).and_then(|(database, cut)| Some((*database, cut.upgrade()?)))
    }
}

//! Settings of a store.

use crate::limits::MAX_MEMNODES;
use crate::page::Capacity;

/// A value outside its range is taken as the nearest one inside.
#[derive(Clone, Debug)]
pub struct Options {
    /// From 1 to 64. Fixed when the store is created.
    pub memnodes: usize,
    /// The size at which a leaf splits; at least 64.
    pub leaf_bytes: usize,
    /// The number of children at which an inner page splits; at least 4.
    pub fanout: usize,
    /// The size of a preallocated log segment.
    pub segment_bytes: u64,
    /// A checkpoint starts once this much log has been written since the last.
    pub checkpoint_bytes: u64,
}

impl Default for Options {
    fn default() -> Options {
        Options { memnodes: 4, leaf_bytes: 8192, fanout: 250, segment_bytes: 16 << 20, checkpoint_bytes: 256 << 20 }
    }
}

impl Options {
    pub(crate) fn capacity(&self) -> Capacity {
        Capacity { leaf_bytes: self.leaf_bytes.max(64), fanout: self.fanout.max(4) }
    }

    pub(crate) fn memnode_count(&self) -> usize {
        self.memnodes.clamp(1, MAX_MEMNODES)
    }
}

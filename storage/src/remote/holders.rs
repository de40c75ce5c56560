//! Which process holds each memnode's pages.

use crate::cluster_config::{Layout, MemnodeId};

/// It serves for the snapshots that were taken before it was asked for.
pub struct Placement {
    pub(crate) layout: Layout,
    /// In order of memnode.
    pub(crate) holders: Vec<Holder>,
}

pub(crate) struct Holder {
    pub memnode: MemnodeId,
    pub address: String,
    pub position: u64,
}

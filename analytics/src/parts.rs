//! The units in which a table is scanned and cached: its subtrees, or on a worker, the leaves of each that it holds.

use std::sync::Arc;

use minuet_catalog::OrSqlError;
use minuet_cluster::Node;
use minuet_storage::cluster::Share;
use minuet_storage::{ContentId, KeyRange, LeafPage, Subtree};
use minuet_types::Result;

use crate::error::worker_lost;

pub enum Parts {
    Whole(Vec<Subtree>),
    Held(Arc<Node>, Share),
}

/// Equal ids mean equal leaves. A subtree's are divided anew under each layout of a cluster.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PartId {
    subtree: ContentId,
    layout: u64,
}

impl Parts {
    pub fn len(&self) -> usize {
        match self {
            Parts::Whole(subtrees) => subtrees.len(),
            Parts::Held(_, share) => share.portions.len(),
        }
    }

    pub fn id(&self, part: usize) -> PartId {
        match self {
            Parts::Whole(subtrees) => PartId { subtree: subtrees[part].id(), layout: 0 },
            Parts::Held(_, share) => PartId { subtree: share.portions[part].subtree, layout: share.layout },
        }
    }

    /// The least key of its subtree.
    pub fn start(&self, part: usize) -> &[u8] {
        match self {
            Parts::Whole(subtrees) => &subtrees[part].range().start,
            Parts::Held(_, share) => &share.portions[part].start,
        }
    }

    /// In key order.
    pub fn leaf_ids(&self, part: usize, table: &KeyRange) -> Vec<ContentId> {
        match self {
            Parts::Whole(subtrees) => subtrees[part].leaf_ids(table).collect(),
            Parts::Held(_, share) => share.portions[part].leaves().map(|(_, id)| id).collect(),
        }
    }

    /// One of [`Self::leaf_ids`], and its index among them.
    pub fn read_leaf(&self, part: usize, table: &KeyRange, index: usize, id: ContentId) -> Result<LeafPage> {
        match self {
            Parts::Whole(subtrees) => subtrees[part].leaf(table, index).read().sql(),
            Parts::Held(node, share) => node.shared_leaf(share.position, id).map_err(worker_lost),
        }
    }
}

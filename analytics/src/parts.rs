//! The units in which a table is scanned and cached: its subtrees, or on a worker, the leaves of each that it holds.

use std::sync::Arc;

use minuet_catalog::OrSqlError;
use minuet_cluster::Node;
use minuet_storage::cluster::Share;
use minuet_storage::{ContentId, KeyRange, LeafPage, Snapshot, Subtree};
use minuet_types::Result;

pub enum Parts {
    Whole(Snapshot, Vec<Subtree>),
    Held(Arc<Node>, Share),
}

/// Equal ids mean equal leaves. A subtree's are divided anew under each layout of a cluster.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PartId {
    subtree: ContentId,
    layout: u64,
}

pub enum Leaf<'a> {
    InSnapshot(minuet_storage::Leaf),
    Held { node: &'a Node, position: u64, id: ContentId },
}

impl Parts {
    pub fn len(&self) -> usize {
        match self {
            Parts::Whole(_, subtrees) => subtrees.len(),
            Parts::Held(_, share) => share.portions.len(),
        }
    }

    pub fn id(&self, part: usize) -> PartId {
        match self {
            Parts::Whole(_, subtrees) => PartId { subtree: subtrees[part].id(), layout: 0 },
            Parts::Held(_, share) => PartId { subtree: share.portions[part].subtree, layout: share.layout },
        }
    }

    /// The least key of its subtree.
    pub fn start(&self, part: usize) -> &[u8] {
        match self {
            Parts::Whole(_, subtrees) => &subtrees[part].range().start,
            Parts::Held(_, share) => &share.portions[part].start,
        }
    }

    /// In key order. None is read yet.
    pub fn leaves(&self, part: usize, table: &KeyRange) -> Result<Vec<Leaf<'_>>> {
        Ok(match self {
            Parts::Whole(snapshot, subtrees) => {
                snapshot.leaves(&subtrees[part], table).sql()?.into_iter().map(Leaf::InSnapshot).collect()
            }
            Parts::Held(node, Share { position, portions, .. }) => {
                portions[part].leaves().map(|(_, id)| Leaf::Held { node, position: *position, id }).collect()
            }
        })
    }
}

impl Leaf<'_> {
    pub fn id(&self) -> ContentId {
        match self {
            Leaf::InSnapshot(leaf) => leaf.id(),
            Leaf::Held { id, .. } => *id,
        }
    }

    pub fn read(&self) -> Result<LeafPage> {
        match self {
            Leaf::InSnapshot(leaf) => leaf.read().sql(),
            Leaf::Held { node, position, id } => node.shared_leaf(*position, *id).map_err(crate::distributed::lost),
        }
    }
}

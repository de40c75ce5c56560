//! Divides a snapshot's leaves among the processes that hold them, so that each can read its own in place.
//!
//! A page is final once its memnode has voted for the snapshot. So a replica that has got as far as its leader had, at
//! any time after the snapshot was taken, has the page as the snapshot shows it or not at all. It needs no lease.

use serde::{Deserialize, Serialize};

use crate::ids::{ContentId, PageAddr};
use crate::range::KeyRange;
use crate::remote::holders::{Holder, Placement};
use crate::versions::Subtree;

/// The leaves of a range that one memnode holds.
#[derive(Serialize, Deserialize)]
pub struct Share {
    /// How far a replica must have got to read them.
    pub position: u64,
    /// Under one version of the layout, equal subtrees have equal portions.
    pub layout: u64,
    pub portions: Vec<Portion>,
}

/// The leaves of one subtree that one memnode holds.
#[derive(Serialize, Deserialize)]
pub struct Portion {
    pub subtree: ContentId,
    /// The subtree's least key.
    pub start: Vec<u8>,
    /// Each leaf's number in the range and its address, less those of the one before. Most take three bytes so.
    steps: Vec<(u64, i64)>,
}

impl Placement {
    /// One process for each memnode.
    pub fn addresses(&self) -> impl ExactSizeIterator<Item = &str> {
        self.holders.iter().map(|holder| holder.address.as_str())
    }

    /// A share for each of [`Self::addresses`].
    pub fn divide(&self, subtrees: &[Subtree], range: &KeyRange) -> Vec<Share> {
        let mut number = 0;
        let mut number_leaves = |subtree: &Subtree| {
            let leaves: Vec<_> = (number..).zip(subtree.leaf_ids(range)).collect();
            number += leaves.len() as u64;
            leaves
        };
        let numbered: Vec<_> = subtrees.iter().map(|subtree| (subtree, number_leaves(subtree))).collect();
        let share = |holder: &Holder| {
            let is_held = |(_, leaf): &&(u64, ContentId)| self.layout.holder(leaf.0) == holder.memnode;
            let portions =
                numbered.iter().map(|(subtree, leaves)| Portion::new(subtree, leaves.iter().filter(is_held)));
            let portions = portions.filter(|portion| !portion.steps.is_empty()).collect();
            Share { position: holder.position, layout: self.layout.version, portions }
        };
        self.holders.iter().map(share).collect()
    }
}

impl Portion {
    fn new<'a>(subtree: &Subtree, leaves: impl Iterator<Item = &'a (u64, ContentId)>) -> Portion {
        let steps = leaves.scan((0, 0), |last, &(number, ContentId(PageAddr(addr)))| {
            let (last_number, last_addr) = std::mem::replace(last, (number, addr));
            Some((number - last_number, addr.wrapping_sub(last_addr).cast_signed()))
        });
        Portion { subtree: subtree.id(), start: subtree.range().start.clone(), steps: steps.collect() }
    }

    /// In key order, each with its number among all leaves of the range.
    pub fn leaves(&self) -> impl Iterator<Item = (u64, ContentId)> {
        self.steps.iter().scan((0u64, 0u64), |(number, addr), &(further, offset)| {
            (*number, *addr) = (number.wrapping_add(further), addr.wrapping_add_signed(offset));
            Some((*number, ContentId(PageAddr(*addr))))
        })
    }
}

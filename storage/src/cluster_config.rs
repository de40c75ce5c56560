//! What every memnode knows about the whole cluster, so that any one of them can check it along with a read or a commit.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::ids::PageAddr;

pub type MemnodeId = u8;

/// It keeps the catalog's records, and its leader is the metadata leader.
pub(crate) const HOME: MemnodeId = 0;
pub(crate) const SLOTS: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClusterConfig {
    pub layout: Layout,
    /// False until the cluster has been founded.
    pub is_open: bool,
    /// Lower ids were used by the store that the cluster was founded on.
    pub(crate) first_id: u64,
    /// The proxies whose locks count.
    pub(crate) members: BTreeSet<u64>,
    /// Set while lone writes need no locks: see `leased`.
    pub(crate) waiver: Option<u64>,
    /// The last number given to a member or a waiver.
    pub(crate) last_number: u64,
}

/// Where pages are. An address names a *slot*, not a memnode, so a page can move while snapshots point to it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    /// 0 on a memnode that has not joined yet.
    pub version: u64,
    pub memnodes: BTreeMap<MemnodeId, Group>,
    /// Ids are not used twice.
    pub next_memnode: u16,
    slots: Vec<MemnodeId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Group {
    pub replicas: Vec<String>,
    pub is_draining: bool,
}

/// What a commit's locks rest on. A memnode refuses the commit once that is gone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Fence {
    Member(u64),
    Waiver(u64),
}

/// A write to all memnodes that raises the generation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Notice {
    /// Names or definitions have changed.
    Announce,
    Amend(Box<ClusterConfig>),
    /// For a change of the memnodes themselves: the old ones must be at this generation, and a new one starts from it.
    Extend(Box<ClusterConfig>, Generation),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Generation {
    pub notices: u64,
    pub announcements: u64,
}

impl ClusterConfig {
    pub(crate) fn upholds(&self, fence: Fence) -> bool {
        match fence {
            Fence::Member(member) => self.members.contains(&member),
            Fence::Waiver(waiver) => self.waiver == Some(waiver),
        }
    }

    pub(crate) fn has_struck(&self, member: u64) -> bool {
        member <= self.last_number && !self.members.contains(&member)
    }

    pub(crate) fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}

/// The serial number counts too, so the pages of an embedded store, which has few memnodes, fill all slots.
pub(crate) fn slot_of(addr: PageAddr) -> u8 {
    (addr.serial() as u8).wrapping_add(addr.memnode() as u8)
}

pub(crate) fn address_in(slot: u8, serial: u64) -> PageAddr {
    PageAddr::new(serial, slot.wrapping_sub(serial as u8).into())
}

impl Layout {
    /// Takes from 1 to 64 memnodes, each as its replicas' addresses.
    pub fn new(memnodes: &[Vec<String>]) -> Layout {
        let group = |replicas: &Vec<String>| Group { replicas: replicas.clone(), is_draining: false };
        Layout {
            version: 1,
            memnodes: (0..).zip(memnodes.iter().map(group)).collect(),
            next_memnode: memnodes.len() as u16,
            slots: (0..SLOTS).map(|slot| (slot % memnodes.len().max(1)) as MemnodeId).collect(),
        }
    }

    pub(crate) fn holder(&self, addr: PageAddr) -> MemnodeId {
        self.slots.get(usize::from(slot_of(addr))).copied().unwrap_or(HOME)
    }

    pub fn slots_of(&self, memnode: MemnodeId) -> impl Iterator<Item = u8> {
        (0..=u8::MAX).zip(&self.slots).filter(move |(_, holder)| **holder == memnode).map(|(slot, _)| slot)
    }

    pub fn has_left(&self, memnode: MemnodeId) -> bool {
        u16::from(memnode) < self.next_memnode && !self.memnodes.contains_key(&memnode)
    }

    pub(crate) fn assign(&mut self, slot: u8, memnode: MemnodeId) {
        self.slots[usize::from(slot)] = memnode;
    }

    /// A slot that should move, with its holder and where it should go.
    pub(crate) fn next_move(&self) -> Option<(u8, MemnodeId, MemnodeId)> {
        let load = |(id, group): (&MemnodeId, &Group)| (group.is_draining, self.slots_of(*id).count(), *id);
        let (is_draining, most, from) = self.memnodes.iter().map(load).filter(|(_, count, _)| *count > 0).max()?;
        let (_, fewest, to) = self.memnodes.iter().map(load).min()?;
        (is_draining || most > fewest + 1).then_some((self.slots_of(from).last()?, from, to))
    }

    /// Whether no slot is waiting to move and no memnode to leave.
    pub fn is_settled(&self) -> bool {
        self.next_move().is_none() && self.memnodes.values().all(|group| !group.is_draining)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settle(layout: &mut Layout) -> usize {
        std::iter::from_fn(|| layout.next_move().map(|(slot, _, to)| layout.assign(slot, to))).count()
    }

    #[test]
    fn only_the_slots_that_must_move_do() {
        let mut layout = Layout::new(&[vec![], vec![], vec![]]);
        layout.memnodes.insert(3, Group { replicas: Vec::new(), is_draining: false });
        assert_eq!(settle(&mut layout), SLOTS / 4);
        layout.memnodes.entry(1).and_modify(|group| group.is_draining = true);
        assert_eq!(settle(&mut layout), SLOTS / 4);
        assert_eq!([0, 1, 2, 3].map(|memnode| layout.slots_of(memnode).count()), [86, 0, 85, 85]);
    }

    #[test]
    fn any_serial_number_can_be_placed_in_any_slot() {
        for (slot, serial) in [(0, 1), (255, 256), (7, (1 << 40) + 200)] {
            let addr = address_in(slot, serial);
            assert_eq!((slot_of(addr), addr.serial()), (slot, serial));
        }
    }
}

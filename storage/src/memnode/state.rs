//! What a memnode holds, and how a write item changes it.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};

use super::pages::Pages;
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::{BranchId, Lsn, PageAddr};
use crate::minitransaction::{Compare, Condition, Delta, Misfit, Tip, Write, appended_key};
use crate::page::Capacity;

pub(crate) struct MemnodeState {
    capacity: Capacity,
    pub pages: Pages,
    tips: HashMap<BranchId, TipReplica>,
    pub(super) moved_tips: BTreeSet<BranchId>,
    records: BTreeMap<u64, Vec<u8>>,
    /// The last [`Write::TouchAll`].
    pub(super) touched: Lsn,
}

struct TipReplica {
    tip: Tip,
    superseded: HashSet<PageAddr>,
}

impl MemnodeState {
    /// `budget` is for the pages in memory, in bytes.
    pub fn new(capacity: Capacity, budget: usize) -> MemnodeState {
        let (tips, moved_tips, records, touched) = Default::default();
        MemnodeState { capacity, pages: Pages::new(budget), tips, moved_tips, records, touched }
    }

    pub fn tip(&self, branch: BranchId) -> Option<Tip> {
        self.tips.get(&branch).map(|replica| replica.tip)
    }

    pub fn tips(&self) -> Vec<(BranchId, Tip)> {
        self.tips.iter().map(|(branch, replica)| (*branch, replica.tip)).collect()
    }

    pub fn records(&self) -> Vec<(u64, Vec<u8>)> {
        self.records.clone().into_iter().collect()
    }

    /// Whether the branch is at this tip, which has not superseded the page.
    pub fn is_current_at(&self, branch: BranchId, tip: Tip, addr: PageAddr) -> bool {
        self.tips.get(&branch).is_some_and(|replica| replica.tip == tip && !replica.superseded.contains(&addr))
    }

    /// Whether the branch has a tip, which has not superseded the page.
    pub fn may_be_current(&self, branch: BranchId, addr: PageAddr) -> bool {
        self.tips.get(&branch).is_some_and(|replica| !replica.superseded.contains(&addr))
    }

    pub fn superseded(&self) -> impl Iterator<Item = (BranchId, PageAddr)> {
        self.tips.iter().flat_map(|(branch, replica)| replica.superseded.iter().map(|addr| (*branch, *addr)))
    }

    pub(super) fn compare(&self, Compare { branch, addr, condition }: &Compare<'_>) -> Attempt<()> {
        let changed =
            self.pages.last_change(*addr).filter(|_| self.may_be_current(*branch, *addr)).ok_or(Fault::Stale)?;
        match condition {
            Condition::UnchangedSince(lsn) if changed > *lsn => Err(Fault::Stale),
            Condition::Shows { observations, items, as_of } if changed.max(self.touched) > *as_of => {
                let page = self.pages.touch(*addr).ok_or(Fault::Stale)?.0.read()?;
                let holds = items.clone().all(|item| observations.holds_in(item, &page));
                if holds { Ok(()) } else { Err(Error::Conflict.into()) }
            }
            _ => Ok(()),
        }
    }

    pub fn apply(&mut self, write: &Write, lsn: Lsn) -> Result<Option<Misfit>> {
        match write {
            Write::Create { addr, page } => self.pages.create(*addr, page.clone(), lsn),
            Write::Edit { branch, addr, delta } => return self.edit(*branch, *addr, delta, lsn),
            Write::Copy { branch, from, to, delta } => {
                self.pages.copy(*from, *to, lsn)?;
                self.supersede(*branch, *from);
                return self.edit(*branch, to.addr, delta, lsn);
            }
            Write::Append { branch, addr, prefix, value } => {
                let delta = Delta::of(&[(&appended_key(*prefix, lsn), Some(value))]);
                return self.edit(*branch, *addr, &delta, lsn);
            }
            Write::Supersede { branch, addr } => self.supersede(*branch, *addr),
            Write::SupersedeAll { branch, addrs } => addrs.iter().for_each(|addr| self.supersede(*branch, *addr)),
            Write::Free { addr } => self.pages.remove(*addr),
            Write::SetTip { branch, tip } => {
                let old = self.tips.remove(branch);
                let has_moved = tip.is_some_and(|tip| old.as_ref().is_none_or(|old| old.tip.root != tip.root));
                let _ = if has_moved { self.moved_tips.insert(*branch) } else { self.moved_tips.remove(branch) };
                if let Some(tip) = *tip {
                    let superseded = old.filter(|old| old.tip.version == tip.version).map(|old| old.superseded);
                    self.tips.insert(*branch, TipReplica { tip, superseded: superseded.unwrap_or_default() });
                }
            }
            Write::SetRecord { id, record: Some(record) } => drop(self.records.insert(*id, record.clone())),
            Write::SetRecord { id, record: None } => drop(self.records.remove(id)),
            Write::TouchAll => self.touched = lsn,
        }
        Ok(None)
    }

    fn edit(&mut self, branch: BranchId, addr: PageAddr, delta: &Delta, lsn: Lsn) -> Result<Option<Misfit>> {
        let misfits = self.pages.edit(addr, delta, lsn, self.capacity)?;
        let key = delta.deletes.iter().chain(delta.puts.iter()).next_back().filter(|_| misfits);
        Ok(key.map(|(key, _)| Misfit { branch, key: key.to_vec() }))
    }

    fn supersede(&mut self, branch: BranchId, addr: PageAddr) {
        self.pages.mark_superseded(addr);
        if let Some(replica) = self.tips.get_mut(&branch) {
            replica.superseded.insert(addr);
        }
    }
}

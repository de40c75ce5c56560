//! A memnode in this process. One lock covers it: a minitransaction holds it for about a microsecond.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::{Memnode, Prepared, Usage};
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::{BranchId, Lsn, PageAddr};
use crate::minitransaction::{Compare, Condition, Delta, Minitransaction, Misfit, Outcome, Stored, Tip, Write};
use crate::page::{Capacity, Page};

pub(crate) struct LocalMemnode {
    index: usize,
    state: RwLock<State>,
}

struct State {
    capacity: Capacity,
    pages: HashMap<PageAddr, Stored>,
    tips: HashMap<BranchId, TipReplica>,
    records: BTreeMap<u64, Vec<u8>>,
    /// Pages written or freed since the last checkpoint. `None` in a store without checkpoints.
    changed: Option<HashSet<PageAddr>>,
    bytes: usize,
}

struct TipReplica {
    tip: Tip,
    superseded: HashSet<PageAddr>,
}

impl LocalMemnode {
    pub fn new(index: usize, capacity: Capacity) -> LocalMemnode {
        let (pages, tips, records) = Default::default();
        LocalMemnode { index, state: RwLock::new(State { capacity, pages, tips, records, changed: None, bytes: 0 }) }
    }

    /// From now on, remembers what the next checkpoint must write.
    pub fn track_changes(&mut self) {
        self.state.get_mut().changed.get_or_insert_default();
    }

    /// Applies a write from a checkpoint or the log, if it is this memnode's.
    pub fn redo(&mut self, write: &Write, lsn: Lsn) -> Result<()> {
        if self.applies(write) { self.state.get_mut().apply(write, lsn).map(drop) } else { Ok(()) }
    }

    fn applies(&self, write: &Write) -> bool {
        write.memnode().is_none_or(|memnode| memnode == self.index)
    }

    fn vote<'a>(&'a self, minitransaction: &'a Minitransaction<'a>) -> Attempt<Vote<'a>> {
        let writes = minitransaction.writes.iter().any(|write| self.applies(write));
        let guard = if writes { Guard::Write(self.state.write()) } else { Guard::Read(self.state.read()) };
        let state = guard.state();
        for (branch, tip) in &minitransaction.tips {
            state.tips.get(branch).filter(|replica| replica.tip == *tip).ok_or(Fault::Stale)?;
        }
        for compare in minitransaction.compares.iter().filter(|compare| compare.addr.memnode() == self.index) {
            state.compare(compare)?;
        }
        Ok(Vote { memnode: self, minitransaction, guard })
    }
}

impl Memnode for LocalMemnode {
    fn fetch(&self, addr: PageAddr, at: Option<(BranchId, Tip)>) -> Attempt<Stored> {
        let state = self.state.read();
        if let Some((branch, tip)) = at {
            let replica = state.tips.get(&branch).ok_or(Fault::Stale)?;
            if replica.tip != tip || replica.superseded.contains(&addr) {
                return Err(Fault::Stale);
            }
        }
        state.pages.get(&addr).cloned().ok_or(Fault::Stale)
    }

    fn tip(&self, branch: BranchId) -> Result<Option<Tip>> {
        Ok(self.state.read().tips.get(&branch).map(|replica| replica.tip))
    }

    fn prepare<'a>(&'a self, minitransaction: &'a Minitransaction<'a>) -> Attempt<Box<dyn Prepared + 'a>> {
        Ok(Box::new(self.vote(minitransaction)?))
    }

    fn execute(
        &self,
        minitransaction: &Minitransaction<'_>,
        decide: &mut dyn FnMut() -> Result<Lsn>,
    ) -> Attempt<Outcome> {
        let vote = self.vote(minitransaction)?;
        let mut outcome = Outcome { lsn: decide()?, ..Outcome::default() };
        vote.apply(&mut outcome)?;
        Ok(outcome)
    }

    fn tips(&self) -> Result<Vec<(BranchId, Tip)>> {
        Ok(self.state.read().tips.iter().map(|(branch, replica)| (*branch, replica.tip)).collect())
    }

    fn records(&self) -> Result<Vec<(u64, Vec<u8>)>> {
        Ok(self.state.read().records.clone().into_iter().collect())
    }

    fn pages_through(&self, lsn: Lsn) -> Result<Vec<PageAddr>> {
        Ok(self.state.read().pages.iter().filter(|(_, stored)| stored.lsn <= lsn).map(|(addr, _)| *addr).collect())
    }

    fn take_changes(&self) -> Result<Vec<(PageAddr, Option<Arc<Page>>)>> {
        let mut state = self.state.write();
        let changed = state.changed.as_mut().map(std::mem::take).unwrap_or_default();
        Ok(changed.into_iter().map(|addr| (addr, state.pages.get(&addr).map(|stored| stored.page.clone()))).collect())
    }

    fn usage(&self) -> Usage {
        let state = self.state.read();
        Usage { pages: state.pages.len() as u64, bytes: state.bytes as u64 }
    }
}

enum Guard<'a> {
    Read(RwLockReadGuard<'a, State>),
    Write(RwLockWriteGuard<'a, State>),
}

impl Guard<'_> {
    fn state(&self) -> &State {
        match self {
            Guard::Read(state) => state,
            Guard::Write(state) => state,
        }
    }
}

struct Vote<'a> {
    memnode: &'a LocalMemnode,
    minitransaction: &'a Minitransaction<'a>,
    guard: Guard<'a>,
}

impl Vote<'_> {
    fn apply(mut self, outcome: &mut Outcome) -> Result<()> {
        if let Some(addr) = self.minitransaction.read.filter(|addr| addr.memnode() == self.memnode.index) {
            outcome.read = self.guard.state().pages.get(&addr).cloned();
        }
        if let Guard::Write(state) = &mut self.guard {
            for write in self.minitransaction.writes.iter().filter(|write| self.memnode.applies(write)) {
                outcome.misfits.extend(state.apply(write, outcome.lsn)?);
            }
        }
        Ok(())
    }
}

impl Prepared for Vote<'_> {
    fn commit(self: Box<Self>, outcome: &mut Outcome) -> Result<()> {
        self.apply(outcome)
    }
}

impl State {
    fn compare(&self, Compare { branch, addr, condition }: &Compare<'_>) -> Attempt<()> {
        self.tips.get(branch).filter(|replica| !replica.superseded.contains(addr)).ok_or(Fault::Stale)?;
        let stored = self.pages.get(addr).ok_or(Fault::Stale)?;
        match condition {
            Condition::UnchangedSince(lsn) if stored.lsn > *lsn => Err(Fault::Stale),
            Condition::Shows { observations, items, as_of }
                if stored.lsn > *as_of && !items.clone().all(|item| observations.holds_in(item, &stored.page)) =>
            {
                Err(Error::Conflict.into())
            }
            _ => Ok(()),
        }
    }

    fn apply(&mut self, write: &Write, lsn: Lsn) -> Result<Option<Misfit>> {
        match write {
            Write::Create { addr, page } => self.insert(*addr, page.clone(), lsn),
            Write::Edit { branch, addr, delta } => return self.edit(*branch, *addr, delta, lsn),
            Write::Copy { branch, from, to, delta } => {
                let original = self.pages.get(from).ok_or_else(|| Error::corrupt(from, "it is missing"))?;
                let copy = Page { created: to.created, ..Page::clone(&original.page) };
                self.insert(to.addr, Arc::new(copy), lsn);
                self.supersede(*branch, *from);
                return self.edit(*branch, to.addr, delta, lsn);
            }
            Write::Supersede { branch, addr } => self.supersede(*branch, *addr),
            Write::Free { addr } => {
                self.bytes -= self.pages.remove(addr).map_or(0, |stored| stored.page.entries.size_bytes());
                self.note_change(*addr);
            }
            Write::SetTip { branch, tip } => {
                let old = self.tips.remove(branch);
                if let Some(tip) = *tip {
                    let superseded = old.filter(|old| old.tip.version == tip.version).map(|old| old.superseded);
                    self.tips.insert(*branch, TipReplica { tip, superseded: superseded.unwrap_or_default() });
                }
            }
            Write::SetRecord { id, record: Some(record) } => drop(self.records.insert(*id, record.clone())),
            Write::SetRecord { id, record: None } => drop(self.records.remove(id)),
        }
        Ok(None)
    }

    fn insert(&mut self, addr: PageAddr, page: Arc<Page>, lsn: Lsn) {
        self.bytes += page.entries.size_bytes();
        self.pages.insert(addr, Stored { page, lsn });
        self.note_change(addr);
    }

    fn edit(&mut self, branch: BranchId, addr: PageAddr, delta: &Delta, lsn: Lsn) -> Result<Option<Misfit>> {
        self.note_change(addr);
        let stored = self.pages.get_mut(&addr).ok_or_else(|| Error::corrupt(addr, "it is missing"))?;
        stored.lsn = lsn;
        // A reader or a checkpoint that still holds the page keeps the image that it took.
        let page = Arc::make_mut(&mut stored.page);
        let old_bytes = page.entries.size_bytes();
        delta.deletes.iter().for_each(|(key, _)| page.entries.remove(key));
        delta.puts.iter().for_each(|(key, value)| page.entries.put(key, value));
        let bytes = page.entries.size_bytes();
        self.bytes = self.bytes + bytes - old_bytes;

        let misfits = self.capacity.is_overfull(page) || (bytes < old_bytes && self.capacity.is_underfull(page));
        let key = delta.deletes.iter().chain(delta.puts.iter()).next_back().filter(|_| misfits);
        Ok(key.map(|(key, _)| Misfit { branch, key: key.to_vec() }))
    }

    fn supersede(&mut self, branch: BranchId, addr: PageAddr) {
        if let Some(replica) = self.tips.get_mut(&branch) {
            replica.superseded.insert(addr);
        }
    }

    fn note_change(&mut self, addr: PageAddr) {
        if let Some(changed) = &mut self.changed {
            changed.insert(addr);
        }
    }
}

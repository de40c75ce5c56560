//! A memnode in this process. One lock covers it: a minitransaction holds it for about a microsecond.

use std::sync::Arc;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::{Changes, Image, Memnode, MemnodeState, Prepared, Usage};
use crate::disk::page_table::{Entry, PageTable};
use crate::error::{Attempt, Fault, Result};
use crate::ids::{BranchId, Lsn, PageAddr};
use crate::limits::FILED_BATCH_PAGES;
use crate::minitransaction::{Minitransaction, Outcome, Stored, Tip, Write};
use crate::page::{Capacity, Page};
use crate::page_set::PageSet;

pub(crate) struct LocalMemnode {
    index: usize,
    state: RwLock<MemnodeState>,
}

impl LocalMemnode {
    /// `budget` is for the pages in memory, in bytes.
    pub fn new(index: usize, capacity: Capacity, budget: usize) -> LocalMemnode {
        LocalMemnode { index, state: RwLock::new(MemnodeState::new(capacity, budget)) }
    }

    /// From now on, it remembers what the next checkpoint must write.
    pub fn start_from(&mut self, table: &Arc<PageTable>) {
        self.state.get_mut().pages.start_from(table);
    }

    /// For each of its own pages in the table that it started from.
    pub fn restore(&mut self, entry: Entry) -> Result<()> {
        self.state.get_mut().pages.restore(entry)
    }

    pub fn is_crowded(&mut self) -> bool {
        self.state.get_mut().pages.is_crowded()
    }

    /// Applies a write from a checkpoint or the log, if it is this memnode's.
    pub fn redo(&mut self, write: &Write, lsn: Lsn) -> Result<()> {
        if self.applies(write) {
            let state = self.state.get_mut();
            state.apply(write, lsn)?;
            // The snapshot that a freeze made is gone.
            if let Write::SetTip { branch, tip: Some(_) } = write {
                state.moved_tips.insert(*branch);
            }
            state.pages.evict_if_over();
        }
        Ok(())
    }

    fn applies(&self, write: &Write) -> bool {
        write.memnode().is_none_or(|memnode| memnode == self.index)
    }

    fn vote<'a>(&'a self, minitransaction: &'a Minitransaction<'a>) -> Attempt<Vote<'a>> {
        let writes = minitransaction.writes.iter().any(|write| self.applies(write));
        let guard = if writes { Guard::Write(self.state.write()) } else { Guard::Read(self.state.read()) };
        let state = guard.state();
        for (branch, tip) in &minitransaction.tips {
            state.tip(*branch).filter(|own| own == tip).ok_or(Fault::Stale)?;
        }
        for compare in minitransaction.compares.iter().filter(|compare| compare.addr.memnode() == self.index) {
            state.compare(compare)?;
        }
        // Reading may fail, so it comes before the decision.
        let read = minitransaction.read.filter(|addr| addr.memnode() == self.index);
        let read = read.and_then(|addr| state.pages.touch(addr));
        read.iter().for_each(|(image, _)| minuet_wait::count_page(matches!(image, Image::Resident(_))));
        let read = read.map(|(image, lsn)| image.read().map(|page| stored(page, lsn, state.touched))).transpose()?;
        Ok(Vote { memnode: self, minitransaction, guard, read })
    }
}

impl Memnode for LocalMemnode {
    fn fetch(&self, addr: PageAddr, at: Option<(BranchId, Tip)>) -> Attempt<Stored> {
        let state = self.state.read();
        if at.is_some_and(|(branch, tip)| !state.is_current_at(branch, tip, addr)) {
            return Err(Fault::Stale);
        }
        let ((image, lsn), touched) = (state.pages.touch(addr).ok_or(Fault::Stale)?, state.touched);
        drop(state);
        minuet_wait::count_page(matches!(image, Image::Resident(_)));
        if let Image::Resident(page) = image {
            return Ok(stored(page, lsn, touched));
        }
        let page = image.read()?;
        self.state.write().pages.admit(addr, &page, lsn);
        Ok(stored(page, lsn, touched))
    }

    fn tip(&self, branch: BranchId) -> Result<Option<Tip>> {
        Ok(self.state.read().tip(branch))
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
        Ok(self.state.read().tips())
    }

    fn moved_tips(&self) -> Result<Vec<BranchId>> {
        Ok(self.state.read().moved_tips.iter().copied().collect())
    }

    fn records(&self) -> Result<Vec<(u64, Vec<u8>)>> {
        Ok(self.state.read().records())
    }

    fn pages_through(&self, lsn: Lsn) -> Result<PageSet> {
        let census = self.state.read().pages.census();
        Ok(census.unchanged_since(self.index, lsn))
    }

    fn take_changes(&self) -> Result<Changes> {
        Ok(self.state.write().pages.take_changes())
    }

    fn note_filed(&self, table: &Arc<PageTable>, written: &[(PageAddr, Lsn)], freed: &PageSet) -> Result<()> {
        let mut state = self.state.write();
        state.pages.set_table(table, freed);
        for (index, (addr, lsn)) in written.iter().filter(|(addr, _)| addr.memnode() == self.index).enumerate() {
            state.pages.note_filed(*addr, *lsn);
            if index % FILED_BATCH_PAGES == 0 {
                RwLockWriteGuard::bump(&mut state);
            }
        }
        state.pages.evict_if_over();
        Ok(())
    }

    fn usage(&self) -> Usage {
        self.state.read().pages.usage()
    }
}

fn stored(page: Arc<Page>, changed: Lsn, touched: Lsn) -> Stored {
    Stored { page, lsn: changed.max(touched), seq: changed }
}

enum Guard<'a> {
    Read(RwLockReadGuard<'a, MemnodeState>),
    Write(RwLockWriteGuard<'a, MemnodeState>),
}

impl Guard<'_> {
    fn state(&self) -> &MemnodeState {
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
    read: Option<Stored>,
}

impl Vote<'_> {
    fn apply(mut self, outcome: &mut Outcome) -> Result<()> {
        if self.read.is_some() {
            outcome.read = self.read;
        }
        if let Guard::Write(state) = &mut self.guard {
            for write in self.minitransaction.writes.iter().filter(|write| self.memnode.applies(write)) {
                outcome.misfits.extend(state.apply(write, outcome.lsn)?);
            }
            state.pages.evict_if_over();
            outcome.is_crowded |= state.pages.is_crowded();
        }
        Ok(())
    }
}

impl Prepared for Vote<'_> {
    fn commit(self: Box<Self>, outcome: &mut Outcome) -> Result<()> {
        self.apply(outcome)
    }
}

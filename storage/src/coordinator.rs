//! Runs minitransactions (§2.1): in one phase on one memnode, in two on several.
//!
//! Memnodes are locked in order, so waiting for one cannot deadlock. The commit point is the append to the log, made
//! while every participant is locked. Hence the log's order is a serial order, and whoever has seen an LSN will find
//! every change up to it. Locks are released before the record is durable; see `Transaction::wait_durable`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, RwLock, RwLockWriteGuard};
use smallvec::SmallVec;

use crate::checkpoint::Checkpointer;
use crate::disk::{Log, Record};
use crate::error::{Attempt, Error, Result};
use crate::ids::{BranchId, Lsn, PageAddr, Unused};
use crate::limits::PLACEMENT_RUN_PAGES;
use crate::memnode::Memnode;
use crate::minitransaction::{HOME_MEMNODE, Minitransaction, Outcome, Stored, Tip};
use crate::remote::{PauseTicket, Remote};

pub(crate) struct Coordinator {
    memnodes: Vec<Box<dyn Memnode>>,
    /// Set in a cluster. There are then no memnodes here, and the log is unused: what is visible is durable.
    pub remote: Option<Arc<Remote>>,
    pub log: Log,
    /// `None` in memory, and once closed.
    checkpointer: Mutex<Option<Checkpointer>>,
    /// What the last checkpoint's pages take in their files.
    filed_bytes: AtomicU64,
    checkpoints: AtomicU64,
    /// Set when a memnode needs a checkpoint before it takes more writes.
    is_crowded: AtomicBool,
    /// Shared by each minitransaction that writes.
    gate: RwLock<()>,
    next_page_serial: AtomicU64,
    next_id: AtomicU64,
}

/// While this lives, only its holder can write.
pub(crate) enum Pause<'a> {
    Local {
        _gate: RwLockWriteGuard<'a, ()>,
    },
    /// Others may still get through.
    Remote(PauseTicket<'a>),
}

impl Pause<'_> {
    pub fn ticket(&self) -> Option<u64> {
        if let Pause::Remote(ticket) = self { Some(ticket.pass) } else { None }
    }
}

impl Coordinator {
    pub fn new(
        memnodes: Vec<Box<dyn Memnode>>,
        log: Log,
        unused: Unused,
        checkpointer: Option<Checkpointer>,
    ) -> Coordinator {
        let (next_page_serial, next_id) = (unused.page_serial.into(), unused.id.into());
        let filed_bytes = checkpointer.as_ref().map_or(0, Checkpointer::filed_bytes).into();
        let (checkpointer, (checkpoints, is_crowded, gate)) = (Mutex::new(checkpointer), Default::default());
        Coordinator {
            memnodes,
            remote: None,
            log,
            checkpointer,
            filed_bytes,
            checkpoints,
            is_crowded,
            gate,
            next_page_serial,
            next_id,
        }
    }

    /// Only the metadata leader hands out ids.
    pub fn over(remote: Arc<Remote>, next_id: u64) -> Coordinator {
        let unused = Unused { id: next_id, ..Unused::default() };
        Coordinator { remote: Some(remote), ..Coordinator::new(Vec::new(), Log::default(), unused, None) }
    }

    /// Whoever reads after this call finds every change up to here.
    #[inline]
    pub fn now(&self) -> Lsn {
        self.remote.as_ref().map_or_else(|| self.log.last(), |remote| remote.now())
    }

    pub fn tip(&self, branch: BranchId) -> Result<Option<Tip>> {
        match &self.remote {
            None => self.home().tip(branch),
            Some(remote) => Ok(remote.tips(Some(branch))?.pop().map(|(_, tip)| tip)),
        }
    }

    pub fn tips(&self) -> Result<Vec<(BranchId, Tip)>> {
        self.remote.as_ref().map_or_else(|| self.home().tips(), |remote| remote.tips(None))
    }

    pub fn moved_tips(&self) -> Result<Vec<BranchId>> {
        match &self.remote {
            None => self.home().moved_tips(),
            Some(remote) => Ok(remote.tips(None)?.into_iter().map(|(branch, _)| branch).collect()),
        }
    }

    pub fn records(&self) -> Result<Vec<(u64, Vec<u8>)>> {
        self.remote.as_ref().map_or_else(|| self.home().records(), |remote| Ok(remote.records()?.0))
    }

    #[inline]
    pub fn fetch(&self, addr: PageAddr, at: Option<(BranchId, Tip)>) -> Attempt<Stored> {
        match (self.memnodes.get(addr.memnode()), &self.remote) {
            (Some(memnode), _) => memnode.fetch(addr, at),
            (None, Some(remote)) => remote.fetch(addr, at),
            (None, None) => Err(Error::corrupt(addr, "there is no such memnode").into()),
        }
    }

    pub fn memnodes(&self) -> &[Box<dyn Memnode>] {
        &self.memnodes
    }

    fn home(&self) -> &dyn Memnode {
        &*self.memnodes[HOME_MEMNODE]
    }

    pub fn pause(&self) -> Pause<'_> {
        self.remote
            .as_ref()
            .map_or_else(|| Pause::Local { _gate: self.gate.write() }, |remote| Pause::Remote(remote.pause()))
    }

    pub fn execute(&self, minitransaction: &Minitransaction<'_>, pause: Option<&Pause<'_>>) -> Attempt<Outcome> {
        if let Some(remote) = &self.remote {
            return remote.execute(minitransaction, pause.and_then(Pause::ticket));
        }
        if self.is_crowded.load(Relaxed) && pause.is_none() && !minitransaction.writes.is_empty() {
            self.make_room()?;
        }
        let outcome = self.run_phases(minitransaction, pause)?;
        if outcome.is_crowded {
            self.is_crowded.store(true, Relaxed);
        }
        Ok(outcome)
    }

    fn run_phases(&self, minitransaction: &Minitransaction<'_>, pause: Option<&Pause<'_>>) -> Attempt<Outcome> {
        let writes = &minitransaction.writes;
        let mut record = (!writes.is_empty() && !self.log.is_volatile()).then(|| Record::of(writes)).transpose()?;
        let mut decide = || if writes.is_empty() { Ok(self.log.last()) } else { self.log.append(record.take()) };
        let mask = minitransaction.participants();
        let participants = self.memnodes.iter().enumerate().filter(|(index, _)| mask >> index & 1 == 1);
        let participants: SmallVec<[_; 4]> = participants.map(|(_, memnode)| memnode).collect();

        let _gate = (!writes.is_empty() && pause.is_none()).then(|| self.gate.read());
        if let [only] = participants[..] {
            return only.execute(minitransaction, &mut decide);
        }
        let votes = participants.iter().map(|memnode| memnode.prepare(minitransaction));
        let votes = votes.collect::<Attempt<SmallVec<[_; 4]>>>()?;
        let mut outcome = Outcome { lsn: decide()?, ..Outcome::default() };
        for vote in votes {
            vote.commit(&mut outcome)?;
        }
        Ok(outcome)
    }

    /// Holds a writer back until the changed pages can be evicted.
    #[cold]
    fn make_room(&self) -> Result<()> {
        let is_crowded = || self.memnodes.iter().any(|memnode| memnode.usage().is_crowded);
        minuet_wait::blocking(minuet_wait::Event::Checkpoint, || self.checkpoint_if(|_| is_crowded()))?;
        self.is_crowded.store(false, Relaxed);
        Ok(())
    }

    /// Takes a checkpoint if more than this much log follows the last, or if memory calls for one.
    pub fn checkpoint_after(&self, backlog_bytes: u64) -> Result<()> {
        self.checkpoint_if(|checkpointer| {
            checkpointer.backlog_bytes(&self.log) > backlog_bytes
                || self.memnodes.iter().any(|memnode| memnode.usage().wants_checkpoint)
        })
    }

    fn checkpoint_if(&self, is_due: impl FnOnce(&Checkpointer) -> bool) -> Result<()> {
        if let Some(checkpointer) = &mut *self.checkpointer.lock()
            && is_due(checkpointer)
        {
            self.checkpoint(checkpointer)?;
            self.checkpoints.fetch_add(1, Relaxed);
            self.filed_bytes.store(checkpointer.filed_bytes(), Relaxed);
        }
        Ok(())
    }

    pub fn checkpoint(&self, checkpointer: &mut Checkpointer) -> Result<()> {
        let memnodes: Vec<_> = self.memnodes.iter().map(|memnode| &**memnode).collect();
        checkpointer.checkpoint(&self.log, &memnodes, || (self.pause(), self.unused()))
    }

    pub fn filed_bytes(&self) -> u64 {
        self.filed_bytes.load(Relaxed)
    }

    pub fn checkpoints(&self) -> u64 {
        self.checkpoints.load(Relaxed)
    }

    /// Refuses further writes, flushes the log and runs `last`. The directory is then free, whatever the result.
    pub fn close(&self, last: impl FnOnce(&mut Checkpointer) -> Result<()>) -> Result<()> {
        let mut checkpointer = self.checkpointer.lock();
        let flushed = self.log.close();
        checkpointer.take().map_or(Ok(()), |mut checkpointer| flushed.and_then(|()| last(&mut checkpointer)))
    }

    /// An address for a new page. Runs of addresses go to the memnodes in turn.
    pub fn allocate(&self) -> PageAddr {
        if let Some(remote) = &self.remote {
            return remote.allocate(None);
        }
        let serial = self.next_page_serial.fetch_add(1, Relaxed);
        PageAddr::new(serial, (serial / PLACEMENT_RUN_PAGES) as usize % self.memnodes.len())
    }

    pub fn allocate_beside(&self, neighbour: PageAddr) -> PageAddr {
        if let Some(remote) = &self.remote {
            return remote.allocate(Some(neighbour));
        }
        PageAddr::new(self.next_page_serial.fetch_add(1, Relaxed), neighbour.memnode())
    }

    pub fn next_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    pub fn skip_ids_to(&self, id: u64) {
        self.next_id.fetch_max(id, Relaxed);
    }

    pub fn unused(&self) -> Unused {
        Unused { page_serial: self.next_page_serial.load(Relaxed), id: self.next_id.load(Relaxed) }
    }
}

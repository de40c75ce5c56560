//! Runs minitransactions (§2.1): in one phase on one memnode, in two on several.
//!
//! Memnodes are locked in order, so waiting for one cannot deadlock. The commit point is the append to the log, made
//! while every participant is locked. Hence the log's order is a serial order, and whoever has seen an LSN will find
//! every change up to it. Locks are released before the record is durable; see `Transaction::wait_durable`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock, RwLockWriteGuard};
use smallvec::SmallVec;

use crate::disk::{Checkpointer, Log, Record};
use crate::error::{Attempt, Error, Result};
use crate::ids::{PageAddr, Unused};
use crate::limits::PLACEMENT_RUN_PAGES;
use crate::memnode::Memnode;
use crate::minitransaction::{HOME_MEMNODE, Minitransaction, Outcome};

pub(crate) struct Coordinator {
    memnodes: Vec<Box<dyn Memnode>>,
    pub log: Log,
    /// `None` in memory, and once closed.
    checkpointer: Mutex<Option<Checkpointer>>,
    checkpoints: AtomicU64,
    /// Set when a memnode needs a checkpoint before it takes more writes.
    is_crowded: AtomicBool,
    /// Shared by each minitransaction that writes.
    gate: RwLock<()>,
    next_page_serial: AtomicU64,
    next_id: AtomicU64,
}

/// While this lives, only its holder can write.
pub(crate) struct Pause<'a> {
    _gate: RwLockWriteGuard<'a, ()>,
}

impl Coordinator {
    pub fn new(
        memnodes: Vec<Box<dyn Memnode>>,
        log: Log,
        unused: Unused,
        checkpointer: Option<Checkpointer>,
    ) -> Coordinator {
        let (next_page_serial, next_id) = (unused.page_serial.into(), unused.id.into());
        let (checkpointer, (checkpoints, is_crowded, gate)) = (Mutex::new(checkpointer), Default::default());
        Coordinator { memnodes, log, checkpointer, checkpoints, is_crowded, gate, next_page_serial, next_id }
    }

    pub fn memnodes(&self) -> &[Box<dyn Memnode>] {
        &self.memnodes
    }

    pub fn home(&self) -> &dyn Memnode {
        &*self.memnodes[HOME_MEMNODE]
    }

    pub fn memnode_of(&self, addr: PageAddr) -> Result<&dyn Memnode> {
        let memnode = self.memnodes.get(addr.memnode()).map(|memnode| &**memnode);
        memnode.ok_or_else(|| Error::corrupt(addr, "there is no such memnode"))
    }

    pub fn pause(&self) -> Pause<'_> {
        Pause { _gate: self.gate.write() }
    }

    pub fn execute(&self, minitransaction: &Minitransaction<'_>, pause: Option<&Pause<'_>>) -> Attempt<Outcome> {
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
        self.checkpoint_if(|_| self.memnodes.iter().any(|memnode| memnode.usage().is_crowded))?;
        self.is_crowded.store(false, Relaxed);
        Ok(())
    }

    /// Takes a checkpoint if more than this much log follows the last, or if memory calls for one.
    pub fn checkpoint_after(&self, backlog_bytes: u64) -> Result<()> {
        self.checkpoint_if(|checkpointer| {
            checkpointer.backlog_bytes(self) > backlog_bytes
                || self.memnodes.iter().any(|memnode| memnode.usage().wants_checkpoint)
        })
    }

    fn checkpoint_if(&self, is_due: impl FnOnce(&Checkpointer) -> bool) -> Result<()> {
        if let Some(checkpointer) = &mut *self.checkpointer.lock()
            && is_due(checkpointer)
        {
            checkpointer.checkpoint(self)?;
            self.checkpoints.fetch_add(1, Relaxed);
        }
        Ok(())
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
        let serial = self.next_page_serial.fetch_add(1, Relaxed);
        PageAddr::new(serial, (serial / PLACEMENT_RUN_PAGES) as usize % self.memnodes.len())
    }

    pub fn allocate_beside(&self, neighbour: PageAddr) -> PageAddr {
        PageAddr::new(self.next_page_serial.fetch_add(1, Relaxed), neighbour.memnode())
    }

    pub fn next_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    pub fn unused(&self) -> Unused {
        Unused { page_serial: self.next_page_serial.load(Relaxed), id: self.next_id.load(Relaxed) }
    }
}

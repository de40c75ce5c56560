//! The redo log, with group commit.
//!
//! Appending only queues a record. The first thread that needs its record durable *leads*: it writes and syncs all that
//! is queued, while later ones wait and their records gather for the next leader. A lone committer thus pays for no
//! hand-off to another thread.
//!
//! A sync takes as much processor time as several statements. So while more transactions are writing than there are
//! processors to run them, a commit that could lead first *gathers*: it waits a little for others to join it, and the one
//! that makes the group large enough leads at once.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use minuet_wait::Event;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::directory::Directory;
use super::record::Record;
use super::segment::Segment;
use crate::error::{Error, Result};
use crate::file_system::names::Series;
use crate::ids::Lsn;
use crate::limits::{GATHERED_PERCENT, GATHERING_FLUSHES, MAX_GATHERING_TIME};

#[derive(Default)]
pub(crate) struct Log {
    /// `None` in a store that lives only in memory, whose log just counts.
    files: Option<Files>,
    queue: Mutex<Queue>,
    processors: usize,
    tending: Mutex<()>,
    last: AtomicU64,
    durable: AtomicU64,
    appended_bytes: AtomicU64,
    durable_bytes: AtomicU64,
    flushes: AtomicU64,
}

#[derive(Default)]
struct Queue {
    records: Vec<Record>,
    has_leader: bool,
    /// Whether some waiter will lead by a deadline of its own.
    is_gathering: bool,
    /// The parked threads, and the record that each waits for. An entry may outlast its wait.
    waiters: Vec<(Lsn, Thread)>,
    last_flush_time: Duration,
    is_closed: bool,
    /// After a failed write or sync there is no knowing what the file holds, so nothing more is accepted.
    failure: Option<Error>,
}

struct Files {
    directory: Directory,
    segment_bytes: u64,
    current: Mutex<Segment>,
    has_spare: AtomicBool,
    /// How much of the current segment is allocated and not yet written.
    unused_bytes: AtomicU64,
}

impl Log {
    /// Continues a log whose records through `last` are durable. `backlog_bytes` of them follow the last checkpoint.
    pub(crate) fn resume(
        directory: Directory,
        segment: Segment,
        segment_bytes: u64,
        last: Lsn,
        backlog_bytes: u64,
    ) -> Log {
        let (current, has_spare, unused_bytes) = (Mutex::new(segment), false.into(), 0.into());
        Log {
            files: Some(Files { directory, segment_bytes, current, has_spare, unused_bytes }),
            processors: thread::available_parallelism().map_or(1, usize::from),
            last: last.0.into(),
            durable: last.0.into(),
            appended_bytes: backlog_bytes.into(),
            durable_bytes: backlog_bytes.into(),
            ..Log::default()
        }
    }

    pub fn is_volatile(&self) -> bool {
        self.files.is_none()
    }

    pub fn last(&self) -> Lsn {
        Lsn(self.last.load(SeqCst))
    }

    pub fn appended_bytes(&self) -> u64 {
        self.appended_bytes.load(SeqCst)
    }

    pub fn unflushed_bytes(&self) -> u64 {
        self.appended_bytes().saturating_sub(self.durable_bytes.load(SeqCst))
    }

    pub fn flushes(&self) -> u64 {
        self.flushes.load(SeqCst)
    }

    /// A volatile log needs no record.
    pub fn append(&self, record: Option<Record>) -> Result<Lsn> {
        let mut queue = self.queue.lock();
        queue.check()?;
        if queue.is_closed {
            return Err(Error::Closed);
        }
        if let Some(record) = record {
            self.appended_bytes.fetch_add(record.bytes() as u64, SeqCst);
            queue.records.push(record);
        }
        Ok(Lsn(self.last.fetch_add(1, SeqCst) + 1))
    }

    pub fn wait_durable(&self, lsn: Lsn) -> Result<()> {
        self.wait_durable_among(lsn, 0)
    }

    /// For a commit, while so many other transactions are writing.
    pub fn wait_durable_among(&self, lsn: Lsn, writers: usize) -> Result<()> {
        match &self.files {
            Some(files) if self.durable.load(SeqCst) < lsn.0 => {
                minuet_wait::blocking(Event::LogSync, || self.sync_through(files, lsn, writers))
            }
            _ => Ok(()),
        }
    }

    fn sync_through(&self, files: &Files, lsn: Lsn, writers: usize) -> Result<()> {
        let group = if writers > self.processors { (writers * GATHERED_PERCENT).div_ceil(100) } else { 0 };
        let (is_durable, mut deadline) = (|| self.durable.load(SeqCst) >= lsn.0, None);
        while !is_durable() {
            let mut queue = self.queue.lock();
            if is_durable() {
                break;
            }
            queue.check()?;
            let left = deadline.map(|deadline: Instant| deadline.saturating_duration_since(Instant::now()));
            if !queue.has_leader && (queue.records.len() >= group || left == Some(Duration::ZERO)) {
                return self.lead(files, queue);
            }
            let gathers = !queue.has_leader && (deadline.is_some() || !queue.is_gathering);
            let limit = left.unwrap_or((queue.last_flush_time * GATHERING_FLUSHES).min(MAX_GATHERING_TIME));
            queue.is_gathering |= gathers;
            queue.waiters.push((lsn, thread::current()));
            drop(queue);
            if gathers {
                deadline.get_or_insert_with(|| Instant::now() + limit);
                thread::park_timeout(limit);
            } else {
                thread::park();
            }
        }
        Ok(())
    }

    fn lead(&self, files: &Files, mut queue: MutexGuard<'_, Queue>) -> Result<()> {
        let (last, bytes, began) = (self.last(), self.appended_bytes(), Instant::now());
        let records = std::mem::take(&mut queue.records);
        let first = Lsn(last.0 + 1 - records.len() as u64);
        queue.has_leader = true;
        let written = MutexGuard::unlocked(&mut queue, move || files.write(first, &records));
        if written.is_ok() {
            self.durable.store(last.0, SeqCst);
            self.durable_bytes.store(bytes, SeqCst);
            self.flushes.fetch_add(1, SeqCst);
            queue.last_flush_time = began.elapsed();
        }
        self.hand_over(queue, written)
    }

    /// Ends a leader's turn. Wakes those who need wait no longer, and one of the others to lead or gather.
    fn hand_over(&self, mut queue: MutexGuard<'_, Queue>, outcome: Result<()>) -> Result<()> {
        (queue.has_leader, queue.is_gathering) = (false, false);
        if let Err(error) = &outcome {
            queue.fail(error.clone());
        }
        let durable = Lsn(if outcome.is_ok() { self.durable.load(SeqCst) } else { u64::MAX });
        let mut woken: SmallVec<[_; 8]> = queue.waiters.extract_if(.., |(lsn, _)| *lsn <= durable).collect();
        woken.extend(queue.waiters.pop());
        drop(queue);
        woken.iter().rev().for_each(|(_, thread)| thread.unpark());
        outcome
    }

    pub fn flush(&self) -> Result<()> {
        self.wait_durable(self.last())
    }

    /// Refuses further records, and flushes the rest.
    pub fn close(&self) -> Result<()> {
        if std::mem::replace(&mut self.queue.lock().is_closed, true) {
            return self.flush();
        }
        // The first call writes the witness, and the second syncs it.
        self.flush().and_then(|()| self.tend_witness()).and_then(|()| self.tend_witness())
    }

    /// The periodic work: flushes deferred commits and gets ready for later ones.
    pub fn tend(&self) -> Result<()> {
        let _tending = self.tending.lock();
        if self.queue.lock().is_closed {
            return Ok(());
        }
        self.flush().and_then(|()| self.tend_witness()).and_then(|()| self.prepare_spare())
    }

    /// Takes a turn as the leader, since a sync that fails here may have swallowed the error of a batch.
    fn tend_witness(&self) -> Result<()> {
        let Some(files) = &self.files else { return Ok(()) };
        let mut queue = self.queue.lock();
        while queue.has_leader {
            queue.waiters.push((Lsn::default(), thread::current()));
            MutexGuard::unlocked(&mut queue, thread::park);
        }
        queue.check()?;
        queue.has_leader = true;
        let tended = MutexGuard::unlocked(&mut queue, || files.current.lock().tend_witness());
        self.hand_over(queue, tended)
    }

    /// Whether a write has failed for lack of space. The log must then be opened again.
    pub(crate) fn has_failed_for_space(&self) -> bool {
        self.queue.lock().failure.as_ref().is_some_and(Error::is_disk_full)
    }

    /// Whether at least half a segment can be written without needing more of the disk.
    pub(crate) fn has_headroom(&self) -> bool {
        let has_headroom =
            |files: &Files| files.has_spare.load(SeqCst) || files.unused_bytes.load(SeqCst) >= files.segment_bytes / 2;
        self.files.as_ref().is_none_or(has_headroom)
    }

    /// Readies the next segment now, rather than at the next [`Self::tend`].
    pub(crate) fn reserve(&self) -> Result<()> {
        let _tending = self.tending.lock();
        self.prepare_spare()
    }

    /// Readies the next segment, so that no committer waits for it.
    fn prepare_spare(&self) -> Result<()> {
        if let Some(files) = self.files.as_ref().filter(|files| !files.has_spare.load(SeqCst)) {
            Segment::prepare_spare(&files.directory, files.segment_bytes)?;
            files.has_spare.store(true, SeqCst);
        }
        Ok(())
    }

    /// Removes the segments that hold nothing after `lsn`, except the current one.
    pub(crate) fn discard_through(&self, lsn: Lsn) -> Result<()> {
        let Some(Files { directory, .. }) = &self.files else { return Ok(()) };
        let firsts = directory.list(Series::Log)?;
        let mut obsolete = firsts.windows(2).take_while(|pair| pair[1] <= lsn.0 + 1);
        obsolete.try_for_each(|pair| directory.remove(Series::Log, pair[0]))
    }
}

impl Queue {
    fn fail(&mut self, error: Error) {
        tracing::error!(%error, "the log failed, and accepts no writes until it is opened again");
        self.failure = Some(error);
    }

    fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}

impl Files {
    fn write(&self, first: Lsn, records: &[Record]) -> Result<()> {
        let mut segment = self.current.lock();
        let bytes = Segment::batch_bytes(records);
        if segment.offset + bytes > segment.allocated {
            if bytes <= self.segment_bytes && self.has_spare.load(SeqCst) {
                std::mem::replace(&mut *segment, Segment::from_spare(&self.directory, first)?).finish()?;
                self.has_spare.store(false, SeqCst);
            } else if segment.offset >= self.segment_bytes {
                std::mem::replace(&mut *segment, Segment::create(&self.directory, first)?).finish()?;
            }
        }
        self.unused_bytes.store(segment.allocated.saturating_sub(segment.offset + bytes), SeqCst);
        segment.append(records)
    }
}

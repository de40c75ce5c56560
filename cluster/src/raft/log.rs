//! Raft's log and vote, as records in a journal. The entries since the last checkpoint are also kept in memory.
//!
//! The journal allocates its space in advance. When it cannot, the replica is *short of space*: it can still log votes
//! and decisions, but clients' writes are refused. If that space runs out too, the log is *stalled*: its write waits
//! until the disk has room, and the replica takes no part in Raft meanwhile.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::RangeBounds;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use minuet_storage::Options;
use minuet_storage::cluster::Journal;
use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{Entry, LogId, LogState, RaftLogReader, Vote};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::sleep;

use super::{Config, ReplicaId, Stored, blocking, failed};
use crate::limits::{DISK_RETRY_DELAY, PIECE_BYTES};

#[derive(Clone)]
pub struct Log {
    pub journal: Arc<Journal>,
    contents: Arc<Mutex<Contents>>,
    /// The last entry that the durable checkpoint includes.
    pub checkpointed: watch::Sender<Option<u64>>,
    /// Whether the last try to allocate space met a full disk.
    is_disk_full: Arc<AtomicBool>,
    stalled_writes: Arc<AtomicUsize>,
}

#[derive(Default)]
struct Contents {
    entries: BTreeMap<u64, Kept>,
    vote: Option<Vote<ReplicaId>>,
    purged: Option<LogId<ReplicaId>>,
    appended_bytes: u64,
}

struct Kept {
    entry: Entry<Config>,
    record: u64,
    bytes: usize,
    /// `appended_bytes` before it.
    offset: u64,
}

/// The order of the variants is part of the file format.
#[derive(Serialize, Deserialize)]
enum Record<'a> {
    Entry(Cow<'a, Entry<Config>>),
    Vote(Vote<ReplicaId>),
    TruncateFrom(u64),
    PurgeThrough(LogId<ReplicaId>),
}

impl Contents {
    fn apply(&mut self, number: u64, bytes: usize, record: Record<'_>) {
        match record {
            Record::Entry(entry) => {
                let kept = Kept { entry: entry.into_owned(), record: number, bytes, offset: self.appended_bytes };
                self.entries.insert(kept.entry.log_id.index, kept);
                self.appended_bytes += bytes as u64;
            }
            Record::Vote(vote) => self.vote = Some(vote),
            Record::TruncateFrom(index) => _ = self.entries.split_off(&index),
            Record::PurgeThrough(id) => {
                (self.entries, self.purged) = (self.entries.split_off(&(id.index + 1)), Some(id))
            }
        }
    }
}

impl Log {
    /// `mark` is a file that is written only after this has been opened once.
    pub fn open(options: &Options, path: &Path, mark: &str) -> minuet_storage::Result<Log> {
        let mut contents = Contents::default();
        let replay = |number, bytes, record| contents.apply(number, bytes, record);
        let journal = Journal::open(options, path, mark, replay)?.into();
        let (contents, (checkpointed, is_disk_full, stalled_writes)) = (Arc::new(contents.into()), Default::default());
        Ok(Log { journal, contents, checkpointed, is_disk_full, stalled_writes })
    }

    pub fn is_blank(&self) -> bool {
        self.contents.lock().vote.is_none()
    }

    /// How much of it follows the last checkpoint.
    pub fn backlog_bytes(&self) -> u64 {
        let (next, contents) = (self.checkpointed.borrow().map_or(0, |index| index + 1), self.contents.lock());
        contents.entries.range(next..).next().map_or(0, |(_, first)| contents.appended_bytes - first.offset)
    }

    pub fn last_log_id(&self) -> Option<LogId<ReplicaId>> {
        let contents = self.contents.lock();
        contents.entries.last_key_value().map(|(_, last)| last.entry.log_id).or(contents.purged)
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled_writes.load(SeqCst) > 0
    }

    pub fn is_short_of_space(&self) -> bool {
        self.is_stalled() || self.is_disk_full.load(SeqCst) && !self.journal.has_headroom()
    }

    /// Allocates space now if writes have used it up faster than [`Self::tend`] runs.
    pub fn reserve_space(&self) {
        if !self.is_disk_full.load(SeqCst) && !self.journal.has_headroom() {
            self.note_allocation(blocking(|| self.journal.reserve()));
        }
    }

    /// The journal's periodic work. Returns whether it succeeded.
    pub fn tend(&self) -> bool {
        self.note_allocation(blocking(|| self.journal.tend()))
    }

    fn note_allocation(&self, outcome: minuet_storage::Result<()>) -> bool {
        let is_full = outcome.as_ref().is_err_and(|error| error.is_disk_full());
        let was_full = self.is_disk_full.swap(is_full, SeqCst);
        match &outcome {
            Ok(()) if was_full => tracing::info!("the disk has room again"),
            Err(error) if is_full && !was_full => tracing::error!(%error, "the disk is full"),
            // A failure of the log itself also fails the next write, which stops the replica.
            Err(error) if !is_full => tracing::warn!(%error, "could not tend the log"),
            _ => {}
        }
        outcome.is_ok()
    }

    /// Repeats `write` for as long as the disk is full, since openraft takes any failure as final.
    pub(super) async fn waiting_for_space<T>(&self, mut write: impl FnMut() -> minuet_storage::Result<T>) -> Stored<T> {
        let is_full = |outcome: &minuet_storage::Result<T>| outcome.as_ref().is_err_and(|error| error.is_disk_full());
        let mut outcome = blocking(&mut write);
        if is_full(&outcome) {
            self.stalled_writes.fetch_add(1, SeqCst);
            while is_full(&outcome) {
                sleep(DISK_RETRY_DELAY).await;
                outcome = blocking(&mut write);
            }
            self.stalled_writes.fetch_sub(1, SeqCst);
        }
        outcome.map_err(failed)
    }

    /// Returns the number of the first record, once all are durable. A failed try may have logged them already, which
    /// does no harm: replaying a run of records twice gives the same contents.
    async fn write(&self, records: Vec<Record<'_>>) -> Stored<u64> {
        let placed = self.waiting_for_space(|| self.journal.write(&records)).await?;
        let mut contents = self.contents.lock();
        placed.iter().zip(records).for_each(|((number, bytes), record)| contents.apply(*number, *bytes, record));
        Ok(placed.first().map_or(u64::MAX, |(number, _)| *number))
    }
}

impl RaftLogReader<Config> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry<Config>>> {
        Ok(self.contents.lock().entries.range(range).map(|(_, kept)| kept.entry.clone()).collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<Entry<Config>>> {
        let (contents, mut total) = (self.contents.lock(), 0);
        let fits = |kept: &&Kept| {
            total += kept.bytes;
            total == kept.bytes || total <= PIECE_BYTES
        };
        Ok(contents
            .entries
            .range(start..end)
            .map(|(_, kept)| kept)
            .take_while(fits)
            .map(|kept| kept.entry.clone())
            .collect())
    }
}

impl RaftLogStorage<Config> for Log {
    type LogReader = Log;

    async fn get_log_state(&mut self) -> Stored<LogState<Config>> {
        let last_purged_log_id = self.contents.lock().purged;
        Ok(LogState { last_purged_log_id, last_log_id: self.last_log_id() })
    }

    async fn get_log_reader(&mut self) -> Log {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<ReplicaId>) -> Stored<()> {
        self.write(vec![Record::Vote(*vote)]).await.map(drop)
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<ReplicaId>>> {
        Ok(self.contents.lock().vote)
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Config>) -> Stored<()>
    where
        I: IntoIterator<Item = Entry<Config>> + Send,
    {
        self.write(entries.into_iter().map(|entry| Record::Entry(Cow::Owned(entry))).collect()).await?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<ReplicaId>) -> Stored<()> {
        self.write(vec![Record::TruncateFrom(from.index)]).await.map(drop)
    }

    async fn purge(&mut self, through: LogId<ReplicaId>) -> Stored<()> {
        // A follower is told to purge while the checkpoint that it was sent is still being put in place.
        self.checkpointed.subscribe().wait_for(|index| *index >= Some(through.index)).await.map_err(failed)?;
        let vote = self.contents.lock().vote;
        let restated =
            self.write(vote.map(Record::Vote).into_iter().chain([Record::PurgeThrough(through)]).collect()).await?;
        let needed = self.contents.lock().entries.first_key_value().map_or(restated, |(_, first)| first.record);
        self.waiting_for_space(|| self.journal.discard_through(needed - 1)).await
    }
}

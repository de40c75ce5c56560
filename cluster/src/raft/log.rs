//! Raft's log and vote, as records in a journal. The entries since the last checkpoint are also kept in memory.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::RangeBounds;
use std::path::Path;
use std::sync::Arc;

use minuet_storage::Options;
use minuet_storage::cluster::Journal;
use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{Entry, LogId, LogState, RaftLogReader, Vote};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::{Config, ReplicaId, Stored, blocking, failed};
use crate::limits::PIECE_BYTES;

#[derive(Clone)]
pub struct Log {
    pub journal: Arc<Journal>,
    contents: Arc<Mutex<Contents>>,
    /// The last entry that the durable checkpoint includes.
    pub checkpointed: watch::Sender<Option<u64>>,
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
        Ok(Log { journal, contents: Arc::new(Mutex::new(contents)), checkpointed: watch::Sender::new(None) })
    }

    pub fn is_blank(&self) -> bool {
        self.contents.lock().vote.is_none()
    }

    /// How much of it follows the last checkpoint.
    pub fn backlog_bytes(&self) -> u64 {
        let (next, contents) = (self.checkpointed.borrow().map_or(0, |index| index + 1), self.contents.lock());
        contents.entries.range(next..).next().map_or(0, |(_, first)| contents.appended_bytes - first.offset)
    }

    /// Returns the number of the first record, once all are durable.
    fn write<'a>(&self, records: impl IntoIterator<Item = Record<'a>>) -> Stored<u64> {
        let mut first = u64::MAX;
        for record in records {
            let (number, bytes) = self.journal.append(&record).map_err(failed)?;
            self.contents.lock().apply(number, bytes, record);
            first = first.min(number);
        }
        blocking(|| self.journal.flush()).map_err(failed).map(|()| first)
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
        let contents = self.contents.lock();
        let last_log_id = contents.entries.last_key_value().map(|(_, last)| last.entry.log_id).or(contents.purged);
        Ok(LogState { last_purged_log_id: contents.purged, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Log {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<ReplicaId>) -> Stored<()> {
        self.write([Record::Vote(*vote)]).map(drop)
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<ReplicaId>>> {
        Ok(self.contents.lock().vote)
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Config>) -> Stored<()>
    where
        I: IntoIterator<Item = Entry<Config>> + Send,
    {
        self.write(entries.into_iter().map(|entry| Record::Entry(Cow::Owned(entry))))?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<ReplicaId>) -> Stored<()> {
        self.write([Record::TruncateFrom(from.index)]).map(drop)
    }

    async fn purge(&mut self, through: LogId<ReplicaId>) -> Stored<()> {
        // A follower is told to purge while the checkpoint that it was sent is still being written.
        self.checkpointed.subscribe().wait_for(|index| *index >= Some(through.index)).await.map_err(failed)?;
        let vote = self.contents.lock().vote;
        let restated = self.write(vote.map(Record::Vote).into_iter().chain([Record::PurgeThrough(through)]))?;
        let needed = self.contents.lock().entries.first_key_value().map_or(restated, |(_, first)| first.record);
        blocking(|| self.journal.discard_through(needed - 1)).map_err(failed)
    }
}

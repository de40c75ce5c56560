//! A replica's checkpoint file: written from its own state, or received from the leader.
//!
//! openraft stops for good when its storage fails. So a checkpoint is written to a draft first, where a full disk is
//! an ordinary error, and openraft hears of it only once it is on disk.

use std::sync::Arc;

use minuet_storage::cluster::{Draft, Image, Journal, NamedFile, Participant};
use minuet_storage::{Options, Result};
use openraft::{BasicNode, RaftSnapshotBuilder, Snapshot, SnapshotMeta};
use parking_lot::Mutex;
use serde_bytes::{ByteBuf, Bytes};

use super::{Config, Log, ReplicaId, Stored, blocking, failed};

const CHECKPOINT_FILE: &str = "checkpoint";

pub type Meta = SnapshotMeta<ReplicaId, BasicNode>;

/// What openraft passes around as a snapshot's data.
pub enum Checkpoint {
    /// Open and not yet read, since openraft asks for it each time that it tries to reach a follower that is down.
    Stored(NamedFile),
    /// On disk and verified, but not yet in use.
    Received(Draft, Box<Participant>),
}

#[derive(Clone)]
pub struct Checkpoints {
    log: Log,
    options: Options,
    /// Describes the file. It is locked while that is replaced.
    stored: Arc<Mutex<Option<Meta>>>,
}

impl Checkpoints {
    /// With the state that the file holds.
    pub fn open(log: Log, options: Options) -> Result<(Checkpoints, Meta, Participant)> {
        let (meta, participant) = match log.journal.read_file::<(Meta, ByteBuf)>(CHECKPOINT_FILE)? {
            Some((meta, bytes)) => (Some(meta), Participant::from_image(Image::decode(&bytes)?, &options)?),
            None => (None, Participant::new(&options)),
        };
        let applied = meta.clone().unwrap_or_default();
        log.checkpointed.send_replace(applied.last_log_id.map(|id| id.index));
        Ok((Checkpoints { log, options, stored: Arc::new(Mutex::new(meta)) }, applied, participant))
    }

    /// Only one may be written at a time.
    pub fn write(&self, meta: &Meta, image: &Image) -> Result<()> {
        let mut draft = self.log.journal.create_draft(CHECKPOINT_FILE)?;
        draft.file.write(0, &Journal::file_bytes(&(meta, Bytes::new(&image.encode()?)))?)?;
        draft.file.sync()?;
        self.publish(meta, &mut draft)
    }

    /// For the leader's file. Transfers that may overlap need different numbers.
    pub fn start_receiving(&self, number: u64) -> Result<Draft> {
        self.log.journal.create_draft(&format!("{CHECKPOINT_FILE}-{number}"))
    }

    pub fn finish_receiving(&self, draft: Draft) -> Result<Snapshot<Config>> {
        draft.file.sync()?;
        let (meta, bytes): (Meta, ByteBuf) = Journal::value_in(&draft.file)?;
        let participant = Participant::from_image(Image::decode(&bytes)?, &self.options)?;
        Ok(Snapshot { meta, snapshot: Box::new(Checkpoint::Received(draft, participant.into())) })
    }

    /// One that was written here may have been overtaken by one from the leader, and is then dropped.
    pub(super) fn publish(&self, meta: &Meta, draft: &mut Draft) -> Result<()> {
        let (mut stored, index) = (self.stored.lock(), meta.last_log_id.map(|id| id.index));
        if index > *self.log.checkpointed.borrow() {
            self.log.journal.publish(draft, CHECKPOINT_FILE)?;
            *stored = Some(meta.clone());
            self.log.checkpointed.send_replace(index);
        }
        Ok(())
    }

    pub(super) fn current(&self) -> Stored<Option<Snapshot<Config>>> {
        blocking(|| {
            let stored = self.stored.lock();
            let Some(meta) = stored.clone() else { return Ok(None) };
            let file = self.log.journal.open_file(CHECKPOINT_FILE).map_err(failed)?;
            Ok(Some(Snapshot { meta, snapshot: Box::new(Checkpoint::Stored(file)) }))
        })
    }
}

impl RaftSnapshotBuilder<Config> for Checkpoints {
    /// It has been written already.
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Config>> {
        self.current()?.ok_or_else(|| failed(std::io::Error::other("the log is cut short, but there is no checkpoint")))
    }
}

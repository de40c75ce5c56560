//! The replicated state: a participant in memory, and its last checkpoint in one file.

use std::io::Cursor;
use std::sync::Arc;

use minuet_storage::Options;
use minuet_storage::cluster::{Body, Command, Image, Participant, Reply};
use openraft::storage::RaftStateMachine;
use openraft::{BasicNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership};
use parking_lot::Mutex;
use serde_bytes::{ByteBuf, Bytes};
use tokio::sync::{Notify, RwLock};

use super::{Config, Log, ReplicaId, Stored, blocking, failed};

const CHECKPOINT_FILE: &str = "checkpoint";

type Meta = SnapshotMeta<ReplicaId, BasicNode>;

/// What the replica's requests see of the machine.
pub struct Shared {
    pub participant: RwLock<Participant>,
    /// Told whenever something that a request could be waiting for has gone.
    pub unlocked: Notify,
}

pub struct Machine {
    pub shared: Arc<Shared>,
    options: Options,
    applied: Meta,
    shelf: Shelf,
}

#[derive(Clone)]
struct Shelf {
    log: Log,
    writing: Arc<Mutex<()>>,
}

pub struct Builder {
    shelf: Shelf,
    meta: Meta,
    image: Image,
}

impl Machine {
    pub fn open(log: Log, options: Options) -> minuet_storage::Result<Machine> {
        let (applied, participant) = match log.journal.read_file::<(Meta, ByteBuf)>(CHECKPOINT_FILE)? {
            Some((meta, bytes)) => (meta, Participant::from_image(Image::decode(&bytes)?, &options)?),
            None => (Meta::default(), Participant::new(&options)),
        };
        log.checkpointed.send_replace(applied.last_log_id.map(|id| id.index));
        let shared = Arc::new(Shared { participant: RwLock::new(participant), unlocked: Notify::new() });
        Ok(Machine { shared, options, applied, shelf: Shelf { log, writing: Arc::default() } })
    }
}

impl Shelf {
    /// One that was built here may be overtaken by one from the leader.
    fn put(&self, meta: &Meta, bytes: &[u8]) -> Stored<()> {
        let (_writing, index) = (self.writing.lock(), meta.last_log_id.map(|id| id.index));
        if index > *self.log.checkpointed.borrow() {
            self.log.journal.write_file(CHECKPOINT_FILE, &(meta, Bytes::new(bytes))).map_err(failed)?;
            self.log.checkpointed.send_replace(index);
        }
        Ok(())
    }
}

impl RaftStateMachine<Config> for Machine {
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<ReplicaId>>, StoredMembership<ReplicaId, BasicNode>)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<Vec<Reply>>>
    where
        I: IntoIterator<Item = Entry<Config>> + Send,
        I::IntoIter: Send,
    {
        let (mut participant, mut replies) = (self.shared.participant.write().await, Vec::new());
        for Entry { log_id, payload } in entries {
            self.applied.last_log_id = Some(log_id);
            let apply = |command: &Command| match command {
                Command::Run { body: Body::Staged { .. }, .. } => blocking(|| participant.apply(command)),
                _ => participant.apply(command),
            };
            replies.push(match payload {
                EntryPayload::Normal(commands) => commands.iter().map(apply).collect(),
                EntryPayload::Membership(membership) => {
                    self.applied.last_membership = StoredMembership::new(Some(log_id), membership);
                    Vec::new()
                }
                EntryPayload::Blank => Vec::new(),
            });
        }
        drop(participant);
        self.shared.unlocked.notify_waiters();
        Ok(replies)
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        let snapshot_id = self.applied.last_log_id.map(|id| id.to_string()).unwrap_or_default();
        let (meta, image) =
            (Meta { snapshot_id, ..self.applied.clone() }, self.shared.participant.read().await.image());
        Builder { shelf: self.shelf.clone(), meta, image }
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Cursor<Vec<u8>>>> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &Meta, snapshot: Box<Cursor<Vec<u8>>>) -> Stored<()> {
        let participant = blocking(|| {
            let image = Image::decode(snapshot.get_ref()).map_err(failed)?;
            let participant = Participant::from_image(image, &self.options).map_err(failed)?;
            self.shelf.put(meta, snapshot.get_ref()).map(|()| participant)
        })?;
        (*self.shared.participant.write().await, self.applied) = (participant, meta.clone());
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Config>>> {
        let stored =
            blocking(|| self.shelf.log.journal.read_file::<(Meta, ByteBuf)>(CHECKPOINT_FILE)).map_err(failed)?;
        Ok(stored.map(|(meta, bytes)| Snapshot { meta, snapshot: Box::new(Cursor::new(bytes.into_vec())) }))
    }
}

impl RaftSnapshotBuilder<Config> for Builder {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Config>> {
        blocking(|| {
            let bytes = self.image.encode().map_err(failed)?;
            self.shelf.put(&self.meta, &bytes)?;
            Ok(Snapshot { meta: self.meta.clone(), snapshot: Box::new(Cursor::new(bytes)) })
        })
    }
}

//! The replicated state: a participant in memory.

use std::io;
use std::sync::Arc;

use minuet_storage::Options;
use minuet_storage::cluster::{Body, Command, Image, Participant, Reply};
use openraft::storage::RaftStateMachine;
use openraft::{BasicNode, Entry, EntryPayload, LogId, Snapshot, StoredMembership};
use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock};

use super::{Checkpoint, Checkpoints, Config, Log, Meta, ReplicaId, Stored, blocking, failed};

/// What the replica's requests see of the machine.
pub struct Shared {
    pub participant: RwLock<Participant>,
    /// Told whenever something that a request could be waiting for has gone.
    pub unlocked: Notify,
    /// Changes only while `participant` is locked for writing.
    applied: Mutex<Meta>,
}

pub struct Machine {
    pub shared: Arc<Shared>,
    pub checkpoints: Checkpoints,
    log: Log,
}

impl Shared {
    /// The state at one instant, for a checkpoint.
    pub async fn image(&self) -> (Meta, Image) {
        let participant = self.participant.read().await;
        let applied = self.applied.lock().clone();
        let snapshot_id = applied.last_log_id.map(|id| id.to_string()).unwrap_or_default();
        (Meta { snapshot_id, ..applied }, participant.image())
    }
}

impl Machine {
    pub fn open(log: Log, options: Options) -> minuet_storage::Result<Machine> {
        let (checkpoints, applied, participant) = Checkpoints::open(log.clone(), options)?;
        let shared = Shared { participant: participant.into(), unlocked: Notify::new(), applied: applied.into() };
        Ok(Machine { shared: Arc::new(shared), checkpoints, log })
    }
}

impl RaftStateMachine<Config> for Machine {
    type SnapshotBuilder = Checkpoints;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<ReplicaId>>, StoredMembership<ReplicaId, BasicNode>)> {
        let applied = self.shared.applied.lock();
        Ok((applied.last_log_id, applied.last_membership.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<Vec<Reply>>>
    where
        I: IntoIterator<Item = Entry<Config>> + Send,
        I::IntoIter: Send,
    {
        let (mut participant, mut replies) = (self.shared.participant.write().await, Vec::new());
        for Entry { log_id, payload } in entries {
            self.shared.applied.lock().last_log_id = Some(log_id);
            let apply = |command: &Command| match command {
                Command::Run { body: Body::Staged { .. }, .. } => blocking(|| participant.apply(command)),
                _ => participant.apply(command),
            };
            replies.push(match payload {
                EntryPayload::Normal(commands) => commands.iter().map(apply).collect(),
                EntryPayload::Membership(membership) => {
                    self.shared.applied.lock().last_membership = StoredMembership::new(Some(log_id), membership);
                    Vec::new()
                }
                EntryPayload::Blank => Vec::new(),
            });
        }
        drop(participant);
        self.shared.unlocked.notify_waiters();
        Ok(replies)
    }

    async fn get_snapshot_builder(&mut self) -> Checkpoints {
        self.checkpoints.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Checkpoint>> {
        Err(failed(io::Error::other("checkpoints are received by the replica, not through openraft")))
    }

    async fn install_snapshot(&mut self, meta: &Meta, snapshot: Box<Checkpoint>) -> Stored<()> {
        let Checkpoint::Received(mut draft, received) = *snapshot else {
            return Err(failed(io::Error::other("only a checkpoint from the leader can be installed")));
        };
        self.log.waiting_for_space(|| self.checkpoints.publish(meta, &mut draft)).await?;
        let mut participant = self.shared.participant.write().await;
        (*participant, *self.shared.applied.lock()) = (*received, meta.clone());
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Config>>> {
        self.checkpoints.current()
    }
}

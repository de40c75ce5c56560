//! Taking a checkpoint, and receiving the leader's. A failure of either is reported, and the replica goes on.

use minuet_storage::cluster::Draft;
use minuet_storage::{Error, Result};
use openraft::{LogId, Vote};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::unavailable;
use crate::limits::{CHECKPOINT_PIECE_TIMEOUT, UPKEEP_INTERVAL};
use crate::raft::{Checkpoints, Log, Raft, ReplicaId, Shared, blocking};
use crate::wire::CheckpointPiece;

pub struct Checkpointing {
    raft: Raft,
    log: Log,
    checkpoints: Checkpoints,
    writing: Mutex<()>,
    incoming: Mutex<Incoming>,
}

#[derive(Default)]
struct Incoming {
    transfers_begun: u64,
    transfer: Option<Transfer>,
}

struct Transfer {
    vote: Vote<ReplicaId>,
    last_log_id: Option<LogId<ReplicaId>>,
    draft: Draft,
    received_bytes: u64,
    last_piece: Instant,
}

impl Checkpointing {
    pub fn new(raft: Raft, log: Log, checkpoints: Checkpoints) -> Checkpointing {
        Checkpointing { raft, log, checkpoints, writing: Mutex::default(), incoming: Mutex::default() }
    }

    /// Returns once everything applied so far is in the file, and Raft knows that it may shorten the log.
    pub async fn take(&self, machine: &Shared) -> Result<()> {
        let _writing = self.writing.lock().await;
        let (meta, image) = machine.image().await;
        if meta.last_log_id.map(|id| id.index) > *self.log.checkpointed.borrow() {
            blocking(|| self.checkpoints.write(&meta, &image))?;
        }
        let mut metrics = self.raft.metrics();
        // A request is ignored while Raft is busy with an earlier one.
        while metrics.borrow().snapshot < meta.last_log_id && !self.log.is_stalled() {
            self.raft.trigger().snapshot().await.map_err(unavailable)?;
            let _ = timeout(UPKEEP_INTERVAL, metrics.wait_for(|metrics| metrics.snapshot >= meta.last_log_id)).await;
        }
        Ok(())
    }

    /// Returns this replica's vote. After a failure the leader must start again.
    pub async fn receive(&self, piece: CheckpointPiece) -> Result<Vote<ReplicaId>> {
        let own_vote = self.raft.server_metrics().borrow().vote;
        if own_vote > piece.vote {
            return Ok(own_vote);
        }
        let mut incoming = self.incoming.lock().await;
        let mut transfer = blocking(|| self.transfer_for(&mut incoming, &piece))?;
        blocking(|| transfer.draft.file.write(piece.offset, &piece.data))?;
        if !piece.is_last {
            transfer.received_bytes += piece.data.len() as u64;
            incoming.transfer = Some(Transfer { last_piece: Instant::now(), ..transfer });
            return Ok(own_vote);
        }
        let snapshot = blocking(|| self.checkpoints.finish_receiving(transfer.draft))?;
        Ok(self.raft.install_full_snapshot(piece.vote, snapshot).await.map_err(unavailable)?.vote)
    }

    /// Takes out the transfer that the piece continues, or starts one.
    fn transfer_for(&self, incoming: &mut Incoming, piece: &CheckpointPiece) -> Result<Transfer> {
        let CheckpointPiece { vote, last_log_id, offset, .. } = *piece;
        let continues =
            |known: &mut Transfer| (known.vote, known.last_log_id, known.received_bytes) == (vote, last_log_id, offset);
        if let Some(transfer) = incoming.transfer.take_if(continues) {
            return Ok(transfer);
        } else if offset > 0 {
            return Err(Error::Refused("a piece of a checkpoint has come out of order".into()));
        }
        (incoming.transfer, incoming.transfers_begun) = (None, incoming.transfers_begun + 1);
        let draft = self.checkpoints.start_receiving(incoming.transfers_begun)?;
        Ok(Transfer { vote, last_log_id, draft, received_bytes: 0, last_piece: Instant::now() })
    }

    /// Frees the disk space of a transfer that its leader has given up.
    pub fn drop_abandoned_transfer(&self) {
        if let Ok(mut incoming) = self.incoming.try_lock() {
            incoming.transfer.take_if(|transfer| transfer.last_piece.elapsed() > CHECKPOINT_PIECE_TIMEOUT);
        }
    }
}

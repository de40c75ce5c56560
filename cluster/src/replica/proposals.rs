//! Group commit: the commands that arrive while entries are on their way share the next entry, and its syncs.

use std::sync::Arc;

use minuet_storage::cluster::{Command, Reply};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use crate::limits::{MAX_ENTRIES_IN_FLIGHT, MAX_QUEUED_PROPOSALS, PIECE_BYTES, PROPOSAL_TIMEOUT};
use crate::raft::Raft;

pub struct Proposals(mpsc::Sender<Queued>);

struct Queued {
    command: Command,
    bytes: usize,
    caller: oneshot::Sender<Reply>,
}

pub struct Proposal {
    reply: oneshot::Receiver<Reply>,
    deadline: Instant,
}

impl Proposals {
    pub fn start(raft: Raft) -> Proposals {
        let (queue, queued) = mpsc::channel(MAX_QUEUED_PROPOSALS);
        tokio::spawn(gather(raft, queued));
        Proposals(queue)
    }

    /// Commands are logged in the order in which this returns.
    pub async fn submit(&self, command: Command, bytes: usize) -> Proposal {
        let ((caller, reply), deadline) = (oneshot::channel(), Instant::now() + PROPOSAL_TIMEOUT);
        // If it is not queued, the reply fails.
        let _ = timeout_at(deadline, self.0.send(Queued { command, bytes, caller })).await;
        Proposal { reply, deadline }
    }
}

impl Proposal {
    /// `None` if the command may or may not be applied.
    pub async fn reply(self) -> Option<Reply> {
        timeout_at(self.deadline, self.reply).await.ok()?.ok()
    }
}

async fn gather(raft: Raft, mut queued: mpsc::Receiver<Queued>) {
    let in_flight = Arc::new(Semaphore::new(MAX_ENTRIES_IN_FLIGHT));
    while let Ok(permit) = in_flight.clone().acquire_owned().await
        && let Some(first) = queued.recv().await
    {
        let (mut bytes, mut batch) = (first.bytes, vec![first]);
        while bytes < PIECE_BYTES
            && let Ok(next) = queued.try_recv()
        {
            bytes += next.bytes;
            batch.push(next);
        }
        let (commands, callers): (Vec<_>, Vec<_>) = batch.into_iter().map(|each| (each.command, each.caller)).unzip();
        let Ok(written) = raft.client_write_ff(commands).await else { return };
        tokio::spawn(async move {
            // An entry of an earlier term may never be answered.
            if let Ok(Ok(Ok(written))) = tokio::time::timeout(PROPOSAL_TIMEOUT, written).await {
                callers.into_iter().zip(written.data).for_each(|(caller, reply)| _ = caller.send(reply));
            }
            drop(permit);
        });
    }
}

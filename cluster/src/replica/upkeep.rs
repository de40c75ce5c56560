//! What a replica does unasked: checkpoints, and as a leader, its lease, abandoned minitransactions and the metadata leader.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_storage::cluster::{Command, InDoubt, MetadataLeader};
use tokio::runtime::Handle;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep};

use super::Replica;
use crate::bridge::Bridge;
use crate::limits::{CHECKPOINT_RETRY_DELAY, DISK_RETRY_DELAY, STAGING_GRACE, UPKEEP_INTERVAL};

pub(super) fn start(replica: &Arc<Replica>) {
    let own = replica.clone();
    tokio::spawn(async move { own.election.run().await });
    tokio::spawn(tend_log(replica.clone()));
    tokio::spawn(take_checkpoints(replica.clone()));
    tokio::spawn(end_doubts(replica.clone()));
    if replica.identity.memnode == 0 && replica.options.background {
        tokio::spawn(host_metadata_leader(replica.clone()));
    }
}

async fn tend_log(replica: Arc<Replica>) {
    loop {
        sleep(if replica.log.tend() { UPKEEP_INTERVAL } else { DISK_RETRY_DELAY }).await;
    }
}

/// A checkpoint writes everything, so it waits for as much log as there is data. That at most doubles the writing.
async fn take_checkpoints(replica: Arc<Replica>) {
    loop {
        sleep(UPKEEP_INTERVAL).await;
        replica.checkpointing.drop_abandoned_transfer();
        let (_, bytes) = replica.machine.participant.read().await.usage();
        if replica.log.backlog_bytes() > bytes.max(replica.options.checkpoint_bytes)
            && let Err(error) = replica.checkpointing.take(&replica.machine).await
        {
            tracing::warn!(%error, "could not take a checkpoint");
            sleep(CHECKPOINT_RETRY_DELAY).await;
        }
    }
}

async fn end_doubts(replica: Arc<Replica>) {
    let mut known: BTreeMap<InDoubt, (Instant, Option<JoinHandle<()>>)> = BTreeMap::new();
    loop {
        sleep(UPKEEP_INTERVAL).await;
        let leads = replica.lease.tend().await;
        let participant = replica.machine.participant.read().await;
        replica.client.learn(&participant.config().layout);
        let doubts = if leads { participant.doubts() } else { Vec::new() };
        drop(participant);
        let mut former = std::mem::take(&mut known);
        for doubt in doubts {
            let (since, mut ending) = former.remove(&doubt).unwrap_or((Instant::now(), None));
            let grace = if let InDoubt::Prepared { grace, .. } = doubt { grace } else { STAGING_GRACE };
            if since.elapsed() > grace && ending.as_ref().is_none_or(JoinHandle::is_finished) {
                ending = Some(tokio::spawn(end(replica.clone(), doubt.clone())));
            }
            known.insert(doubt, (since, ending));
        }
        former.into_values().filter_map(|(_, ending)| ending).for_each(|ending| ending.abort());
    }
}

/// Each participant ends it for itself, and all come to the same decision.
async fn end(replica: Arc<Replica>, doubt: InDoubt) {
    let command = match doubt {
        InDoubt::Staged { id, .. } => Command::Inquire(id),
        InDoubt::Prepared { id, participants, newcomers, .. } => {
            newcomers.iter().for_each(|(memnode, replicas)| replica.client.meet(*memnode, replicas));
            let commits = replica.client.inquire(id, &participants).await;
            tracing::info!(?id, commits, "ending a minitransaction that its coordinator has left");
            Command::Decide { id, commits }
        }
    };
    replica.propose(command, 0).await;
}

async fn host_metadata_leader(replica: Arc<Replica>) {
    loop {
        sleep(UPKEEP_INTERVAL / 4).await;
        let is_open = replica.machine.participant.read().await.config().is_open;
        let Some(term) = replica.lease.term().filter(|_| is_open) else { continue };
        let Some(metadata_leader) = take_office(&replica).await else { continue };
        tracing::info!(term, "this replica is now the metadata leader");
        *replica.metadata_leader.lock() = Some(metadata_leader.clone());
        while replica.lease.term() == Some(term) && !metadata_leader.is_deposed() {
            sleep(UPKEEP_INTERVAL).await;
        }
        replica.metadata_leader.lock().take();
        metadata_leader.resign();
        // Its threads may be waiting for a memnode.
        spawn_blocking(move || drop(metadata_leader));
    }
}

async fn take_office(replica: &Replica) -> Option<Arc<MetadataLeader>> {
    replica.lease.confirm().await.then_some(())?;
    replica.client.learn(&replica.machine.participant.read().await.config().layout);
    let epoch = replica.proposals.submit(Command::TakeOffice, 0).await.reply().await?.position;
    let (bridge, options) = (Bridge::new(replica.client.clone(), Handle::current()), replica.options.clone());
    let metadata_leader = spawn_blocking(move || MetadataLeader::take_office(bridge, epoch, &options)).await.ok()?;
    metadata_leader
        .inspect_err(|error| tracing::warn!(%error, "could not start the metadata leader"))
        .ok()
        .map(Arc::new)
}

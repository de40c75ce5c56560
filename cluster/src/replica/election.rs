//! Heartbeats, and when a replica campaigns.
//!
//! The [lease](super::lease) needs one rule: a replica that has heard from a leader helps to elect no other for
//! [`ELECTION_TIMEOUT`]. That includes its vote for itself, which is all that a sole voter needs. A replica that has
//! just started may have heard from one, so it waits too.
//!
//! Before it campaigns, a replica asks whether a majority would vote for it (the *pre-vote*). So one that was cut off,
//! or is behind, does not depose a working leader by raising the term.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::{LogId, ServerState};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::lease::Lease;
use crate::limits::{ELECTION_STAGGER_MS, ELECTION_TIMEOUT, HEARTBEAT_INTERVAL};
use crate::raft::{Log, Peers, Raft, ReplicaId, is_quorum};

/// A replica that is short of disk space waits so many times as long, so that another wins if it can.
const SHORT_OF_SPACE_FACTOR: u32 = 2;

pub struct Election {
    own: ReplicaId,
    raft: Raft,
    log: Log,
    peers: Peers,
    lease: Lease,
    /// When it last heard from a leader, led, voted or started.
    last_contact: Mutex<Instant>,
}

impl Election {
    pub fn new(own: ReplicaId, raft: Raft, log: Log, peers: Peers, lease: Lease) -> Election {
        Election { own, raft, log, peers, lease, last_contact: Mutex::new(Instant::now()) }
    }

    /// A leader's message must be noted before Raft is given it.
    pub async fn reset_timer(&self) {
        *self.last_contact.lock().await = Instant::now();
    }

    pub async fn would_vote(&self, candidate_log: Option<LogId<ReplicaId>>) -> bool {
        self.last_contact.lock().await.elapsed() >= ELECTION_TIMEOUT && candidate_log >= self.log.last_log_id()
    }

    /// Returns once Raft has stopped.
    pub async fn run(&self) {
        loop {
            let (mut rest, silence) = (HEARTBEAT_INTERVAL, self.last_contact.lock().await.elapsed());
            let sent = if self.lease.term().is_some() {
                self.reset_timer().await;
                self.raft.trigger().heartbeat().await.is_ok()
            } else if silence < self.timeout() {
                rest = rest.min(self.timeout().saturating_sub(silence));
                true
            } else {
                self.campaign().await
            };
            if !sent {
                return;
            }
            sleep(rest).await;
        }
    }

    fn timeout(&self) -> Duration {
        let stagger = self.own.wrapping_mul(97) % (ELECTION_STAGGER_MS.end - ELECTION_STAGGER_MS.start);
        let timeout = ELECTION_TIMEOUT + Duration::from_millis(ELECTION_STAGGER_MS.start + stagger);
        if self.log.is_short_of_space() { timeout * SHORT_OF_SPACE_FACTOR } else { timeout }
    }

    /// Returns false if Raft has stopped.
    async fn campaign(&self) -> bool {
        if self.log.is_stalled() || timeout(ELECTION_TIMEOUT, self.wins_pre_vote()).await != Ok(true) {
            return true;
        }
        // Raft takes messages in order. So with this lock held, a leader's message has either reset the timer, or
        // reaches Raft after the campaign has begun, and is rejected.
        let mut last_contact = self.last_contact.lock().await;
        let Some(_voting) = self.lease.while_voting().filter(|_| last_contact.elapsed() >= ELECTION_TIMEOUT) else {
            return true;
        };
        *last_contact = Instant::now();
        self.raft.trigger().elect().await.is_ok()
    }

    async fn wins_pre_vote(&self) -> bool {
        let metrics = self.raft.server_metrics().borrow().clone();
        let (membership, last_log_id) = (metrics.membership_config.membership(), self.log.last_log_id());
        if metrics.state == ServerState::Leader || !membership.voter_ids().any(|id| id == self.own) {
            return false;
        }
        let others = membership.nodes().filter(|(id, _)| **id != self.own);
        let peers: Vec<_> = others.map(|(id, node)| (*id, self.peers.peer(*id, node))).collect();
        let mut answers = FuturesUnordered::new();
        for (id, peer) in peers {
            answers.push(async move { peer.would_vote(last_log_id).await.then_some(id) });
        }
        let mut supporters = BTreeSet::from([self.own]);
        while !is_quorum(membership, &supporters) {
            let Some(answer) = answers.next().await else { return false };
            supporters.extend(answer);
        }
        true
    }
}

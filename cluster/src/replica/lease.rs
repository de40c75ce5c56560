//! Lets a leader answer reads by itself, and still linearizably.
//!
//! A follower that has heard from its leader neither votes nor [campaigns](super::election) for a while. So after a
//! majority has confirmed the leader, no other can be elected for that long, provided that the leader does not vote
//! either. This relies on the *rates* of monotonic clocks, within a fifth, and never on what time they show.

use std::sync::Arc;

use openraft::ServerState;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::disk_space::DiskSpace;
use crate::limits::{PROPOSAL_TIMEOUT, READ_LEASE};
use crate::raft::Raft;

#[derive(Clone)]
pub struct Lease(Arc<Inner>);

struct Inner {
    raft: Raft,
    disk_space: DiskSpace,
    state: Mutex<LeaseState>,
    /// Holds the last term in which this process has seen an entry of its own applied.
    renewing: tokio::sync::Mutex<Option<u64>>,
}

#[derive(Default)]
struct LeaseState {
    /// When the last confirmation that succeeded began, and when the last that failed ended.
    confirmed: Option<Instant>,
    denied: Option<Instant>,
    votes_begun: u64,
    votes_ended: u64,
}

/// No lease is gained while it lives.
pub struct Voting<'a>(&'a Inner);

impl Drop for Voting<'_> {
    fn drop(&mut self) {
        self.0.state.lock().votes_ended += 1;
    }
}

impl Lease {
    pub fn new(raft: Raft, disk_space: DiskSpace) -> Lease {
        Lease(Arc::new(Inner { raft, disk_space, state: Mutex::default(), renewing: tokio::sync::Mutex::default() }))
    }

    /// `None` while it must not vote.
    pub fn while_voting(&self) -> Option<Voting<'_>> {
        let mut state = self.0.state.lock();
        if state.confirmed.is_some_and(|confirmed| confirmed.elapsed() < READ_LEASE) {
            return None;
        }
        state.votes_begun += 1;
        Some(Voting(&self.0))
    }

    /// The term in which it believes that it leads. A leader that has been removed, or whose disk is full, has none
    /// here: it falls silent, so that the others elect its successor.
    pub fn term(&self) -> Option<u64> {
        let metrics = self.0.raft.server_metrics().borrow().clone();
        let is_voter = metrics.membership_config.voter_ids().any(|id| id == metrics.id);
        let leads = metrics.state == ServerState::Leader && is_voter && !self.0.disk_space.should_yield();
        leads.then(|| metrics.vote.leader_id().term)
    }

    /// Whether its state includes every command that was acknowledged before this call.
    pub async fn confirm(&self) -> bool {
        let (arrived, confirmed) = (Instant::now(), self.0.state.lock().confirmed);
        if confirmed.is_some_and(|confirmed| arrived < confirmed + READ_LEASE) {
            return true;
        }
        self.renew_unless(|confirmed| arrived < confirmed + READ_LEASE).await
    }

    /// Renews it ahead of time, so that no request waits.
    pub async fn tend(&self) -> bool {
        self.renew_unless(|confirmed| confirmed.elapsed() < READ_LEASE / 3).await
    }

    async fn renew_unless(&self, suffices: impl Fn(Instant) -> bool) -> bool {
        let (Inner { raft, state, renewing, .. }, arrived) = (&*self.0, Instant::now());
        if self.term().is_none() {
            return false;
        }
        let mut ready_in = renewing.lock().await;
        let (confirmed, denied, votes) = {
            let state = state.lock();
            (state.confirmed, state.denied, state.votes_ended)
        };
        if confirmed.is_some_and(suffices) {
            return true;
        }
        let Some(term) = self.term().filter(|_| denied.is_none_or(|denied| denied <= arrived)) else { return false };
        let began = Instant::now();
        let confirming = async {
            // A leader that restarts goes on in its old term, with only its checkpoint applied.
            (*ready_in == Some(term) || raft.client_write(Vec::new()).await.is_ok())
                && raft.ensure_linearizable().await.is_ok()
        };
        let is_confirmed = timeout(PROPOSAL_TIMEOUT, confirming).await == Ok(true);
        let mut state = state.lock();
        if is_confirmed {
            *ready_in = Some(term);
            state.confirmed = (state.votes_begun == votes).then_some(began);
        } else {
            state.denied = Some(Instant::now());
        }
        is_confirmed
    }
}

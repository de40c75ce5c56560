//! Coordinates a minitransaction (§2.1). It has committed once all have voted for it, so the caller waits for one phase
//! only, and the second follows behind.
//!
//! The first try asks all participants at once and waits for no lock. The next takes them in order and queues, which
//! cannot deadlock. A *wide* one, which changes the tips or the config and so meets every other, queues at the home
//! memnode and then at all the rest at once (§4.1). That is safe because those that hold locks never wait for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use futures::stream::{self, FuturesUnordered};
use futures::{StreamExt, TryStreamExt};
use minuet_storage::cluster::{Body, Command, MemnodeId, Part, Refusal, Reply, TransactionId, Verdict};
use minuet_storage::{Error, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::client::{Client, Silence, reply_in, still_locked, unexpected};
use crate::limits::{
    BUSY_PATIENCE, DECISION_GRACE, GRACE_BYTES, HOLDING_PATIENCE, LEADER_PATIENCE, MAX_LATE_REPLIES, PIECE_BYTES,
    PIECES_IN_FLIGHT, RETRY_DELAY,
};
use crate::wire::{Terms, Wait, Work};

/// A coordinator's minitransactions that have not ended everywhere.
pub(crate) struct Ledger {
    coordinator: u64,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    last_serial: u64,
    unsettled: BTreeMap<MemnodeId, BTreeSet<u64>>,
    late: Vec<Reply>,
}

impl Ledger {
    pub fn new(coordinator: u64) -> Ledger {
        Ledger { coordinator, entries: Mutex::default() }
    }

    pub fn unique(&self) -> u64 {
        self.coordinator.wrapping_add(self.open(&[]).serial)
    }

    fn open(&self, participants: &[MemnodeId]) -> TransactionId {
        let Entries { last_serial, unsettled, .. } = &mut *self.entries.lock();
        *last_serial += 1;
        participants.iter().for_each(|memnode| _ = unsettled.entry(*memnode).or_default().insert(*last_serial));
        TransactionId { coordinator: self.coordinator, serial: *last_serial }
    }

    fn settled_below(&self, memnode: MemnodeId) -> u64 {
        self.entries.lock().unsettled.get(&memnode).and_then(BTreeSet::first).copied().unwrap_or_default()
    }

    fn settle(&self, id: TransactionId) {
        self.entries.lock().unsettled.values_mut().for_each(|serials| _ = serials.remove(&id.serial));
    }

    pub fn is_settled(&self) -> bool {
        self.entries.lock().unsettled.values().all(BTreeSet::is_empty)
    }
}

struct Share {
    memnode: MemnodeId,
    part: Arc<Part>,
    /// If it is too large for one command.
    encoded: Option<Vec<u8>>,
}

struct Round<'a> {
    client: &'a Client,
    id: TransactionId,
    participants: &'a [MemnodeId],
    grace: Duration,
    pass: Option<u64>,
}

type Vote = Result<Reply, Silence>;

fn is_yes(vote: &Vote) -> bool {
    vote.as_ref().is_ok_and(|reply| reply.refusal().is_none())
}

/// Whether the memnode has not voted yes, and never will.
fn is_no(vote: &Vote) -> bool {
    vote.as_ref().map_or_else(|silence| !silence.may_have_acted, |reply| reply.refusal().is_some())
}

impl Client {
    pub async fn commit(self: &Arc<Self>, parts: Vec<(MemnodeId, Arc<Part>)>, pass: Option<u64>) -> Result<Verdict> {
        let participants: Vec<_> = parts.iter().map(|(memnode, _)| *memnode).collect();
        let shares: Vec<Share> = parts.into_iter().map(Share::new).collect::<Result<_>>()?;
        let staged_bytes: usize = shares.iter().filter_map(|share| share.encoded.as_ref()).map(Vec::len).sum();
        let (began, mut tries) = (Instant::now(), 0);
        loop {
            tries += 1;
            let grace = DECISION_GRACE * (tries.min(3) + (staged_bytes / GRACE_BYTES) as u32);
            let round =
                Round { client: self, id: self.ledger.open(&participants), participants: &participants, grace, pass };
            let staging = try_join_all(shares.iter().map(|share| round.stage(share))).await;
            staging.inspect_err(|_| self.conclude(round.id, &shares, &[], Some(false)))?;
            let votes = round.poll(&shares, tries > 1 || staged_bytes > 0).await;
            let commits = if votes.iter().any(is_no) { Some(false) } else { votes.iter().all(is_yes).then_some(true) };
            self.conclude(round.id, &shares, &votes, commits);
            if commits.is_none() {
                return Err(Error::OutcomeUnknown);
            }
            let mut verdict = Verdict::default();
            for (memnode, vote) in participants.iter().zip(votes) {
                match vote {
                    Ok(reply) => verdict.votes.push((*memnode, reply)),
                    Err(silence) if silence.error.is_disk_full() || began.elapsed() > LEADER_PATIENCE => {
                        return Err(silence.error);
                    }
                    // It waits without locks, so that one memnode's absence does not stop the others.
                    Err(_) => _ = self.perform(*memnode, || Work::Ping).await?,
                }
            }
            let refusal = verdict.votes.iter().filter_map(|(memnode, vote)| Some((vote.refusal()?, *memnode))).min();
            match refusal {
                None if commits == Some(true) => {
                    return Ok(Verdict { late: std::mem::take(&mut self.ledger.entries.lock().late), ..verdict });
                }
                Some((Refusal::Busy, memnode)) if began.elapsed() > BUSY_PATIENCE => return Err(still_locked(memnode)),
                None | Some((Refusal::Busy, _)) => {}
                Some(_) => return Ok(verdict),
            }
        }
    }

    /// Starts the second phase, if there is one.
    fn conclude(self: &Arc<Self>, id: TransactionId, shares: &[Share], votes: &[Vote], commits: Option<bool>) {
        let is_owed = |(index, share): &(usize, &Share)| match votes.get(*index) {
            _ if share.encoded.is_some() && commits != Some(true) => true,
            vote => shares.len() > 1 && vote.is_some_and(|vote| !is_no(vote)),
        };
        let owed: Vec<_> = shares.iter().enumerate().filter(is_owed).map(|(_, share)| share.memnode).collect();
        if owed.is_empty() {
            return self.ledger.settle(id);
        }
        let client = self.clone();
        tokio::spawn(async move {
            let commits = match commits {
                Some(commits) => commits,
                None => client.inquire(id, &owed).await,
            };
            let replies =
                join_all(owed.iter().map(|memnode| client.insist(*memnode, Command::Decide { id, commits }))).await;
            client.ledger.settle(id);
            let late = &mut client.ledger.entries.lock().late;
            late.extend(replies.into_iter().flatten().filter(Reply::has_misfits));
            late.truncate(MAX_LATE_REPLIES);
        });
    }

    /// Whether all of these have voted yes. Those that have not voted now vote no.
    pub(crate) async fn inquire(&self, id: TransactionId, participants: &[MemnodeId]) -> bool {
        let votes = participants.iter().map(|memnode| self.insist(*memnode, Command::Inquire(id)));
        // A memnode that has left voted for leaving. All that came before had been decided everywhere by then.
        let is_yes = |vote: Option<Reply>| std::future::ready(vote.is_none_or(|vote| vote.refusal().is_none()));
        votes.collect::<FuturesUnordered<_>>().all(is_yes).await
    }

    /// Tries for as long as the memnode is part of the cluster.
    async fn insist(&self, memnode: MemnodeId, command: Command) -> Option<Reply> {
        loop {
            match self.command(memnode, command.clone()).await {
                Ok(reply) => return Some(reply),
                Err(_) if self.layout().has_left(memnode) => return None,
                Err(error) => tracing::warn!(%error, "a minitransaction is waiting to be ended"),
            }
            sleep(RETRY_DELAY).await;
        }
    }
}

impl Share {
    fn new((memnode, part): (MemnodeId, Arc<Part>)) -> Result<Share> {
        let is_large = postcard::experimental::serialized_size(&part).map_err(|_| unexpected())? > PIECE_BYTES;
        let encoded = is_large.then(|| postcard::to_stdvec(&part)).transpose().map_err(|_| unexpected())?;
        Ok(Share { memnode, part, encoded })
    }
}

impl Round<'_> {
    async fn stage(&self, share: &Share) -> Result<()> {
        let pieces = share.encoded.iter().flat_map(|encoded| encoded.chunks(PIECE_BYTES));
        let send = async |(index, piece): (u32, &[u8])| {
            let reply = self.client.command(share.memnode, Command::Stage { id: self.id, index, bytes: piece.into() });
            if reply.await?.refusal().is_some() { Err(Error::MemnodeFull) } else { Ok(()) }
        };
        let sends: Vec<_> = (0..).zip(pieces).map(send).collect();
        stream::iter(sends).buffer_unordered(PIECES_IN_FLIGHT).try_collect().await
    }

    /// The votes, in order. Those after a no may be missing.
    async fn poll(&self, shares: &[Share], queues: bool) -> Vec<Vote> {
        let (mut votes, is_wide) = (Vec::new(), shares.iter().any(|share| share.part.is_wide()));
        while votes.len() < shares.len() && votes.iter().all(is_yes) {
            let rest = &shares[votes.len()..];
            let (due, wait) = match (votes.is_empty(), is_wide) {
                (true, false) if !queues && shares.len() > 1 => (rest, Wait::Nothing),
                (true, _) => (&rest[..1], Wait::LocksAndPauses),
                (false, true) => (rest, Wait::Locks),
                (false, false) => (&rest[..1], Wait::NarrowLocks),
            };
            self.client.round_trips.fetch_add(1, Relaxed);
            votes.extend(join_all(due.iter().map(|share| self.vote(share, wait))).await);
        }
        if votes.len() < shares.len() {
            votes.push(Ok(Reply::refusing(Refusal::Busy)));
        }
        votes
    }

    async fn vote(&self, share: &Share, wait: Wait) -> Vote {
        let work = |is_repeat: bool| {
            let body = match &share.encoded {
                Some(encoded) => Body::Staged { pieces: encoded.len().div_ceil(PIECE_BYTES) as u32 },
                None => Body::Whole(share.part.clone()),
            };
            let (settled_below, participants) =
                (self.client.ledger.settled_below(share.memnode), self.participants.into());
            let command = Command::Run { id: self.id, settled_below, participants, grace: self.grace, body };
            Work::Command(command, (!is_repeat).then_some(Terms { wait, pass: self.pass }))
        };
        let patience = if wait == Wait::LocksAndPauses { LEADER_PATIENCE } else { HOLDING_PATIENCE };
        let response = self.client.on_leader(share.memnode, patience, work).await?;
        reply_in(response).map_err(|error| Silence { may_have_acted: true, error })
    }
}

//! A memnode of a cluster, as a state machine: the same commands in the same order give the same state and replies.
//!
//! As in Sinfonia (§2.1), no coordinator keeps a log. A minitransaction has committed once every participant has voted
//! for it, and a vote is a command, so it is replicated. Whoever finds one undecided *inquires* of all participants,
//! which makes those that have not voted vote no. So its fate is the same whoever asks, and whenever.

mod image;
mod state;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use image::Image;
use serde::{Deserialize, Serialize};
use state::ReplicaState;

use crate::cluster_config::{ClusterConfig, MemnodeId, Notice};
use crate::disk::decode;
use crate::ids::ContentId;
use crate::options::Options;
use crate::remote::footprint::Footprint;
use crate::remote::protocol::{Answer, Ask, Body, Command, Part, Refusal, Reply, TransactionId};
use crate::versions::LeafPage;

pub struct Participant {
    replica: ReplicaState,
    ledgers: BTreeMap<u64, Ledger>,
    prepared: BTreeMap<TransactionId, Prepared>,
    staged: Staged,
}

type Staged = BTreeMap<TransactionId, BTreeMap<u32, Arc<serde_bytes::ByteBuf>>>;

/// The votes that one coordinator, or someone in its place, may yet ask for.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Ledger {
    settled_below: u64,
    votes: BTreeMap<u64, Reply>,
}

struct Prepared {
    vote: Vote,
    footprint: Footprint,
}

#[derive(Clone, Serialize, Deserialize)]
struct Vote {
    part: Arc<Part>,
    participants: Vec<MemnodeId>,
    grace: Duration,
}

/// A minitransaction that a memnode has begun and not ended.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum InDoubt {
    /// `newcomers` are the participants that this memnode's layout does not have yet.
    Prepared {
        id: TransactionId,
        participants: Vec<MemnodeId>,
        newcomers: Vec<(MemnodeId, Vec<String>)>,
        grace: Duration,
    },
    Staged {
        id: TransactionId,
        pieces: usize,
    },
}

impl Participant {
    pub fn new(options: &Options) -> Participant {
        let (ledgers, prepared, staged) = Default::default();
        Participant { replica: ReplicaState::new(options.capacity()), ledgers, prepared, staged }
    }

    #[deprecated = "renamed to `config`"]
    pub fn charter(&self) -> &ClusterConfig {
        self.config()
    }

    pub fn config(&self) -> &ClusterConfig {
        &self.replica.head.config
    }

    /// How many pages it holds, and the memory that they and the staged pieces take.
    pub fn usage(&self) -> (u64, u64) {
        let usage = self.replica.state.pages.usage();
        let staged = self.staged.values().flat_map(BTreeMap::values).map(|piece| piece.len() as u64);
        (usage.pages, usage.bytes + staged.sum::<u64>())
    }

    pub fn doubts(&self) -> Vec<InDoubt> {
        let prepared = self.prepared.iter().map(|(id, Prepared { vote, .. })| {
            let mut newcomers = Vec::new();
            if let Some(Notice::Extend(config, _)) = &vote.part.notice {
                let groups =
                    config.layout.memnodes.iter().filter(|(id, _)| !self.config().layout.memnodes.contains_key(id));
                newcomers.extend(groups.map(|(id, group)| (*id, group.replicas.clone())));
            }
            InDoubt::Prepared { id: *id, participants: vote.participants.clone(), newcomers, grace: vote.grace }
        });
        prepared
            .chain(self.staged.iter().map(|(id, pieces)| InDoubt::Staged { id: *id, pieces: pieces.len() }))
            .collect()
    }

    /// What is locked.
    pub fn footprints(&self) -> impl Iterator<Item = &Footprint> {
        self.prepared.values().map(|prepared| &prepared.footprint)
    }

    /// The answer is true of an instant only if nothing locked clashes with the request.
    pub fn answer(&self, ask: &Ask) -> Reply {
        self.replica.reply(self.replica.answer(ask))
    }

    /// A leaf of a [`super::Share`], unless this replica is behind the share's position, or no longer has the leaf.
    pub fn shared_leaf(&self, position: u64, leaf: ContentId) -> Option<LeafPage> {
        let (page, _) = self.replica.page(leaf.0).ok().filter(|_| self.replica.head.position >= position)?;
        Some(LeafPage(page))
    }

    /// The refusal that the part would get now, which spares logging it. It too presumes that nothing clashes.
    pub fn foresee(&self, part: &Part) -> Option<Reply> {
        self.replica.evaluate(part).err().map(|refusal| self.replica.reply(Err(refusal)))
    }

    pub fn part_of(&self, id: TransactionId, body: &Body) -> Result<Arc<Part>, Refusal> {
        match body {
            Body::Whole(part) => Ok(part.clone()),
            Body::Staged { pieces } => {
                let staged = self.staged.get(&id).filter(|staged| staged.len() == *pieces as usize);
                let bytes = staged.ok_or(Refusal::Busy)?.values().map(|piece| &piece[..]).collect::<Vec<_>>().concat();
                decode("a staged minitransaction", &mut &bytes[..]).map(Arc::new).map_err(|_| Refusal::Malformed)
            }
        }
    }

    pub fn apply(&mut self, command: &Command) -> Reply {
        self.replica.head.position += 1;
        let result = match command {
            Command::Run { id, settled_below, participants, grace, body } => {
                self.settle(id.coordinator, *settled_below);
                return self.vote(*id, |participant| participant.run(*id, participants, *grace, body));
            }
            Command::Inquire(id) => return self.vote(*id, |_| Err(Refusal::Busy)),
            Command::Decide { id, commits } => self.decide(*id, *commits),
            Command::Stage { id, index, bytes } => {
                if self.earlier_vote(*id).is_none() {
                    self.staged.entry(*id).or_default().insert(*index, Arc::new(bytes.clone().into()));
                }
                Ok(Answer::Nothing)
            }
            Command::TakeOffice => {
                self.replica.head.epoch = self.replica.head.position;
                Ok(Answer::Nothing)
            }
            Command::Reserve => {
                self.replica.head.blocks += 1;
                Ok(Answer::Block(self.replica.head.blocks))
            }
        };
        self.replica.reply(result)
    }

    fn settle(&mut self, coordinator: u64, below: u64) {
        let ledger = self.ledgers.entry(coordinator).or_default();
        if below > ledger.settled_below {
            (ledger.settled_below, ledger.votes) = (below, ledger.votes.split_off(&below));
        }
    }

    /// A settled minitransaction has ended everywhere, so a no can only meet a message that was long delayed.
    fn earlier_vote(&self, id: TransactionId) -> Option<Reply> {
        let ledger = self.ledgers.get(&id.coordinator)?;
        let forgotten = || (id.serial < ledger.settled_below).then(|| Reply::refusing(Refusal::Busy));
        ledger.votes.get(&id.serial).cloned().or_else(forgotten)
    }

    fn vote(&mut self, id: TransactionId, cast: impl FnOnce(&mut Self) -> Result<Answer, Refusal>) -> Reply {
        let reply = self.earlier_vote(id).unwrap_or_else(|| {
            let result = cast(self);
            self.record(id, self.replica.reply(result))
        });
        self.staged.remove(&id);
        reply
    }

    fn record(&mut self, id: TransactionId, vote: Reply) -> Reply {
        self.ledgers.entry(id.coordinator).or_default().votes.insert(id.serial, vote.clone());
        vote
    }

    fn run(
        &mut self,
        id: TransactionId,
        participants: &[MemnodeId],
        grace: Duration,
        body: &Body,
    ) -> Result<Answer, Refusal> {
        let part = self.part_of(id, body)?;
        let is_alone = participants.len() == 1;
        let footprint = if is_alone && self.prepared.is_empty() { None } else { Some(Footprint::of_part(&part)) };
        if footprint.as_ref().is_some_and(|own| self.footprints().any(|locked| locked.clashes_with(own))) {
            return Err(Refusal::Busy);
        }
        let read = self.replica.evaluate(&part)?;
        let mut misfits = Vec::new();
        match footprint.filter(|_| !is_alone) {
            Some(footprint) => {
                let vote = Vote { part, participants: participants.into(), grace };
                self.prepared.insert(id, Prepared { vote, footprint });
            }
            None => misfits = self.replica.commit(&part),
        }
        Ok(Answer::Holds { read, is_steady: true, misfits })
    }

    fn decide(&mut self, id: TransactionId, commits: bool) -> Result<Answer, Refusal> {
        match self.prepared.remove(&id) {
            Some(Prepared { vote: Vote { part, .. }, .. }) if commits => {
                return Ok(Answer::Holds { read: None, is_steady: true, misfits: self.replica.commit(&part) });
            }
            Some(_) => _ = self.record(id, Reply::refusing(Refusal::Busy)),
            None if commits => {}
            None => _ = self.vote(id, |_| Err(Refusal::Busy)),
        }
        Ok(Answer::Nothing)
    }
}

//! What a memnode of a cluster holds, and the items that compare, read and write it.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cluster_config::{ClusterConfig, Generation, Notice, SLOTS, slot_of};
use crate::ids::{BranchId, Lsn, PageAddr};
use crate::limits::MAX_RECENT_CHANGES;
use crate::memnode::MemnodeState;
use crate::minitransaction::{Misfit, Tip, Write};
use crate::page::{Capacity, Page};
use crate::read_set::{Seen, holds_in};
use crate::remote::protocol::{Answer, Ask, Check, Handover, Part, Query, Refusal, Reply, Sender, SlotContents, Test};
use crate::sampling::glance;

pub(super) struct ReplicaState {
    pub head: Head,
    pub state: MemnodeState,
    /// The keys written lately, or `None` for a new page. They decide no vote, so replicas may differ in them.
    recent: VecDeque<(u64, PageAddr, Option<Vec<u8>>)>,
    /// All changes after this position are in `recent`.
    pub recent_since: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Head {
    pub position: u64,
    pub config: ClusterConfig,
    generation: Generation,
    /// For each slot, the position that last changed it.
    slots_changed: Vec<u64>,
    /// The rest matter only at home.
    pub epoch: u64,
    pub blocks: u64,
    next_id: u64,
}

impl ReplicaState {
    pub fn new(capacity: Capacity) -> ReplicaState {
        let head = Head { slots_changed: vec![0; SLOTS], ..Head::default() };
        ReplicaState { head, state: MemnodeState::new(capacity, usize::MAX), recent: VecDeque::new(), recent_since: 0 }
    }

    pub fn reply(&self, result: Result<Answer, Refusal>) -> Reply {
        Reply { position: self.head.position, generation: self.head.generation.notices, result }
    }

    pub fn page(&self, addr: PageAddr) -> Result<(Arc<Page>, u64), Refusal> {
        self.state.pages.resident(addr).map(|(page, lsn)| (page.clone(), lsn.0)).ok_or(Refusal::Stale)
    }

    fn page_at(&self, addr: PageAddr, at: Option<(BranchId, Tip)>) -> Result<(Arc<Page>, u64), Refusal> {
        if at.is_some_and(|(branch, tip)| !self.state.is_current_at(branch, tip, addr)) {
            return Err(Refusal::Stale);
        }
        self.page(addr)
    }

    pub fn answer(&self, Ask { sender, query }: &Ask) -> Result<Answer, Refusal> {
        let is_routed = !matches!(query, Query::Tip(_) | Query::Tips | Query::Records | Query::ClusterConfig);
        self.admit(*sender, is_routed)?;
        let state = &self.state;
        Ok(match query {
            Query::Page { addr, at } => {
                self.page_at(*addr, *at).map(|(page, position)| Answer::Page(page, position))?
            }
            Query::Glance { addr, at, range, rows } => {
                let (count, sample) = glance(&self.page_at(*addr, *at)?.0, range.span(), *rows);
                Answer::Glance(count, sample)
            }
            Query::Validate(part) => {
                let read = self.evaluate(part)?;
                let is_steady = part.checks.iter().all(|check| self.is_steady(check));
                Answer::Holds { read, is_steady, misfits: Vec::new() }
            }
            Query::Tip(branch) => Answer::Tips(state.tip(*branch).map(|tip| (*branch, tip)).into_iter().collect()),
            Query::Tips => Answer::Tips(state.tips()),
            Query::Records => Answer::Records { records: state.records(), next_id: self.head.next_id },
            Query::Pages => Answer::Pages(
                state.pages.residents().map(|(addr, page, _)| (addr, page.entries.size_bytes() as u32)).collect(),
            ),
            Query::Slot(slot) => Answer::Slot(self.contents(*slot)),
            Query::ClusterConfig => Answer::ClusterConfig(self.head.config.clone().into(), self.head.generation),
            Query::Generation => Answer::Nothing,
        })
    }

    fn contents(&self, slot: u8) -> SlotContents {
        let pages = self.state.pages.residents().filter(|(addr, ..)| slot_of(*addr) == slot);
        SlotContents {
            pages: pages.map(|(addr, page, _)| (addr, page.clone())).collect(),
            superseded: self.state.superseded().filter(|(_, addr)| slot_of(*addr) == slot).collect(),
        }
    }

    fn admit(&self, sender: Sender, is_routed: bool) -> Result<(), Refusal> {
        match sender {
            Sender { epoch: Some(epoch), .. } if epoch < self.head.epoch => Err(Refusal::Deposed),
            Sender { layout, .. } if is_routed && layout != self.head.config.layout.version => Err(Refusal::Moved),
            _ => Ok(()),
        }
    }

    fn require_tip(&self, branch: BranchId, tip: Tip) -> Result<(), Refusal> {
        if self.state.tip(branch) == Some(tip) { Ok(()) } else { Err(Refusal::Stale) }
    }

    fn require_current(&self, branch: BranchId, addr: PageAddr) -> Result<(), Refusal> {
        if self.state.may_be_current(branch, addr) { Ok(()) } else { Err(Refusal::Stale) }
    }

    /// Compares, and returns what is read.
    pub fn evaluate(&self, part: &Part) -> Result<Option<(Arc<Page>, u64)>, Refusal> {
        if !part.is_well_formed() {
            return Err(Refusal::Malformed);
        }
        let is_new = self.head.config.layout.version == 0;
        self.admit(part.sender, !(is_new && matches!(part.notice, Some(Notice::Extend(..)))))?;
        if part.fence.is_some_and(|fence| !self.head.config.upholds(fence)) {
            return Err(Refusal::Fenced);
        }
        let is_late = matches!(&part.notice, Some(Notice::Extend(_, at)) if !is_new && *at != self.head.generation);
        let has_changed = matches!(part.handover, Some(Handover::Give { slot, unchanged_since })
            if self.head.slots_changed[usize::from(slot)] > unchanged_since);
        if is_late || has_changed {
            return Err(Refusal::Stale);
        }
        part.tips.iter().try_for_each(|(branch, tip)| self.require_tip(*branch, *tip))?;
        part.checks.iter().try_for_each(|check| self.compare(check))?;
        part.read.map(|addr| self.page(addr)).transpose()
    }

    fn compare(&self, Check { branch, addr, test }: &Check) -> Result<(), Refusal> {
        self.require_current(*branch, *addr)?;
        let (page, Lsn(changed)) = self.state.pages.resident(*addr).ok_or(Refusal::Stale)?;
        let holds = |Seen { range, entries, lists_free_keys }: &Seen| {
            holds_in(range.span(), entries, 0..entries.len(), *lists_free_keys, page)
        };
        match test {
            Test::UnchangedSince(position) if changed > *position => Err(Refusal::Stale),
            Test::Shows { seen, since } if changed > *since && !seen.iter().all(holds) => Err(Refusal::Conflict),
            _ => Ok(()),
        }
    }

    /// Whether nothing that was seen can have changed and changed back.
    fn is_steady(&self, Check { addr, test, .. }: &Check) -> bool {
        let Test::Shows { seen, since } = test else { return true };
        let was_seen = |key: &Vec<u8>| seen.iter().any(|seen| seen.range.contains(key));
        let mut later = self.recent.iter().rev().take_while(|(position, ..)| position > since);
        self.state.pages.resident(*addr).is_some_and(|(_, Lsn(changed))| changed <= *since)
            || self.recent_since <= *since
                && !later.any(|(_, own, key)| own == addr && key.as_ref().is_none_or(was_seen))
    }

    /// Writes, after [`Self::evaluate`].
    pub fn commit(&mut self, part: &Part) -> Vec<Misfit> {
        let misfits = part.writes.iter().filter_map(|write| self.write(write)).collect();
        match &part.handover {
            Some(Handover::Give { slot, .. }) => {
                self.contents(*slot).pages.into_iter().for_each(|(addr, _)| _ = self.write(&Write::Free { addr }));
            }
            Some(Handover::Take(SlotContents { pages, superseded })) => {
                let created = pages.iter().cloned().map(|(addr, page)| Write::Create { addr, page });
                let marked = superseded.iter().map(|&(branch, addr)| Write::Supersede { branch, addr });
                created.chain(marked).for_each(|write| _ = self.write(&write));
            }
            None => {}
        }
        let Head { config, generation, .. } = &mut self.head;
        match &part.notice {
            Some(Notice::Announce) => generation.announcements += 1,
            Some(Notice::Amend(amended)) => *config = ClusterConfig::clone(amended),
            Some(Notice::Extend(extended, at)) => (*config, *generation) = (ClusterConfig::clone(extended), *at),
            None => {}
        }
        generation.notices += u64::from(part.notice.is_some());
        misfits
    }

    fn write(&mut self, write: &Write) -> Option<Misfit> {
        let Head { position, slots_changed, next_id, .. } = &mut self.head;
        let position = *position;
        match (write, write.page()) {
            (_, Some(addr)) => slots_changed[usize::from(slot_of(addr))] = position,
            (Write::SetTip { tip, .. }, _) => {
                slots_changed.fill(position);
                *next_id = tip.map_or(0, |tip| tip.version.0.saturating_add(1)).max(*next_id);
            }
            (Write::SetRecord { id, .. }, _) => *next_id = id.saturating_add(1).max(*next_id),
            _ => {}
        }
        match write {
            Write::Create { addr, .. } => self.recent.push_back((position, *addr, None)),
            Write::Copy { to, .. } => self.recent.push_back((position, to.addr, None)),
            Write::Edit { addr, delta, .. } => {
                self.recent.extend(delta.keys().map(|key| (position, *addr, Some(key.to_vec()))))
            }
            _ => {}
        }
        let surplus = self.recent.len().saturating_sub(MAX_RECENT_CHANGES);
        self.recent_since =
            self.recent.drain(..surplus).next_back().map_or(self.recent_since, |(position, ..)| position);
        // Each page that is changed was compared, and has been locked since.
        self.state.apply(write, Lsn(position)).unwrap_or_else(|error| {
            tracing::error!(%error, "a write did not apply");
            None
        })
    }
}

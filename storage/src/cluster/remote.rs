//! The tree's way to memnodes in other processes: routes items by the layout, and turns replies into what a local
//! memnode would have returned.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};

use super::charter::{Charter, Generation, HOME, Layout, MemnodeId, address_in, slot_of};
use super::frozen::FrozenLeaves;
use super::horizon::Horizon;
use super::placement::{Holder, Placement};
use super::protocol::{Answer, Ask, Check, Command, Part, Query, Refusal, Reply, Sender, Test};
use super::transport::Transport;
use crate::entries::Entries;
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::{BranchId, Lsn, PageAddr};
use crate::limits::{
    FIRST_CLUSTER_SERIAL, MAX_FROZEN_LEAF_BYTES, MAX_LAYOUT_REFRESHES, MAX_LOCK_FREE_CHECKS, MAX_LOCK_FREE_ROUNDS,
    MAX_REMOTE_VALUE_BYTES, READ_AHEAD_LEAVES, SERIAL_BLOCK_PAGES,
};
use crate::minitransaction::{Compare, Condition, Minitransaction, Outcome, Stored, Tip, Write};
use crate::options::Options;
use crate::page::Page;
use crate::range::Span;
use crate::tree::glance;

pub(crate) struct Remote {
    pub transport: Arc<dyn Transport>,
    /// Set in the steward.
    epoch: Option<u64>,
    /// Set once a steward can no longer be sure of what the memnodes hold.
    is_deposed: AtomicBool,
    pub(super) has_lost_pins: AtomicBool,
    charter: RwLock<(Arc<Charter>, Generation)>,
    horizon: Horizon,
    /// The highest generation in any reply.
    heard: AtomicU64,
    /// A generation that was current at this tick or later has been heard.
    heard_since: AtomicU64,
    serials: Mutex<Range<u64>>,
    leaves: FrozenLeaves,
    turn: AtomicU64,
}

/// Ends a pause when dropped.
pub(crate) struct PauseTicket<'a> {
    remote: &'a Remote,
    pub pass: u64,
}

impl Drop for PauseTicket<'_> {
    fn drop(&mut self) {
        self.remote.transport.resume(self.pass);
    }
}

type Records = Vec<(u64, Vec<u8>)>;
pub(super) type Parts = BTreeMap<MemnodeId, Part>;

impl Remote {
    pub fn new(transport: Arc<dyn Transport>, epoch: Option<u64>, options: &Options) -> Remote {
        let (is_deposed, has_lost_pins, charter, heard, heard_since, serials, turn) = Default::default();
        let (horizon, leaves) = (Horizon::new(), FrozenLeaves::new(MAX_FROZEN_LEAF_BYTES.min(options.page_bytes / 2)));
        Remote {
            transport,
            epoch,
            is_deposed,
            has_lost_pins,
            charter,
            horizon,
            heard,
            heard_since,
            serials,
            leaves,
            turn,
        }
    }

    pub fn now(&self) -> Lsn {
        self.horizon.now()
    }

    pub fn age(&self, tick: Lsn) -> std::time::Duration {
        self.horizon.age(tick)
    }

    pub fn heard(&self) -> u64 {
        self.heard.load(SeqCst)
    }

    pub fn hear(&self, generation: u64) {
        self.heard.fetch_max(generation, SeqCst);
    }

    /// Makes sure that [`Self::heard`] includes every notice before the tick. Any reply to a later request does that.
    pub fn listen_since(&self, tick: Lsn) -> Result<()> {
        if self.heard_since.load(SeqCst) >= tick.0 {
            return Ok(());
        }
        let turn = self.turn.fetch_add(1, SeqCst) as usize;
        let any = |layout: &Layout| layout.memnodes.keys().nth(turn % layout.memnodes.len().max(1)).copied();
        self.answer(|layout| any(layout).unwrap_or(HOME), Query::Generation).map(drop)
    }

    pub fn is_deposed(&self) -> bool {
        self.is_deposed.load(SeqCst)
    }

    pub fn depose(&self) {
        self.has_lost_pins.store(true, SeqCst);
        self.is_deposed.store(true, SeqCst);
    }

    /// As last heard of.
    pub fn charter(&self) -> Arc<Charter> {
        self.charter.read().0.clone()
    }

    pub fn learn(&self, charter: Arc<Charter>, generation: Generation) {
        let mut known = self.charter.write();
        if generation.notices >= known.1.notices {
            self.transport.learn(&charter.layout);
            *known = (charter, generation);
        }
    }

    pub fn read_charter(&self) -> Result<(Arc<Charter>, Generation)> {
        let reply = self.ask(self.sender(&self.charter().layout), vec![(HOME, Query::Charter)])?.pop();
        let Some(Answer::Charter(charter, generation)) = reply.and_then(|reply| reply.result.ok()) else {
            return Err(self.failure());
        };
        let charter: Arc<Charter> = charter.into();
        self.learn(charter.clone(), generation);
        Ok((charter, generation))
    }

    pub(super) fn sender(&self, layout: &Layout) -> Sender {
        Sender { layout: layout.version, epoch: self.epoch }
    }

    /// For a reply that makes no sense otherwise.
    fn failure(&self) -> Error {
        if self.is_deposed() {
            Error::Closed
        } else {
            Error::corrupt("a memnode's reply", "it does not fit the request")
        }
    }

    fn ask(&self, sender: Sender, queries: Vec<(MemnodeId, Query)>) -> Result<Vec<Reply>> {
        if self.is_deposed() {
            return Err(Error::Closed);
        }
        let (began, asked) = (self.now(), queries.iter().map(|(memnode, _)| *memnode).collect::<Vec<_>>());
        let asks = queries.into_iter().map(|(memnode, query)| (memnode, Ask { sender, query }));
        let replies = self.transport.ask(asks.collect())?;
        asked.into_iter().zip(&replies).for_each(|(memnode, reply)| self.note(memnode, reply));
        // A memnode that has left no longer gets notices.
        if replies.iter().any(|reply| reply.refusal() != Some(Refusal::Moved)) {
            self.heard_since.fetch_max(began.0, SeqCst);
        }
        Ok(replies)
    }

    fn note(&self, memnode: MemnodeId, reply: &Reply) {
        self.horizon.note(memnode, reply.position);
        self.hear(reply.generation);
        if reply.refusal() == Some(Refusal::Deposed) {
            self.depose();
        }
    }

    /// Asks whichever memnode the layout says.
    fn routed(&self, route: impl Fn(&Layout) -> MemnodeId, query: Query) -> Result<(MemnodeId, Reply)> {
        for _ in 0..MAX_LAYOUT_REFRESHES {
            let charter = self.charter();
            let memnode = route(&charter.layout);
            match self.ask(self.sender(&charter.layout), vec![(memnode, query.clone())]).map(|mut all| all.pop()) {
                Ok(Some(reply)) if reply.refusal() != Some(Refusal::Moved) => return Ok((memnode, reply)),
                Err(error) if self.charter().layout.version == charter.layout.version => return Err(error),
                _ => self.read_charter()?,
            };
        }
        Err(restless_layout())
    }

    /// With the memnode's position.
    pub(super) fn answer(&self, route: impl Fn(&Layout) -> MemnodeId, query: Query) -> Result<(Answer, u64)> {
        let (_, Reply { position, result, .. }) = self.routed(route, query)?;
        Ok((result.map_err(|_| self.failure())?, position))
    }

    fn fault(&self, refusal: Refusal, part: Option<&Part>) -> Fault {
        Fault::Failed(match refusal {
            Refusal::Stale | Refusal::Busy => return Fault::Stale,
            Refusal::Moved => return self.read_charter().map_or_else(Fault::Failed, |_| Fault::Stale),
            Refusal::Fenced if matches!(part.and_then(|part| part.fence), Some(super::Fence::Member(_))) => {
                Error::LeaseLost
            }
            Refusal::Conflict | Refusal::Fenced => Error::Conflict,
            Refusal::Full => Error::MemnodeFull,
            Refusal::Deposed | Refusal::Malformed => self.failure(),
        })
    }

    /// Positions of different memnodes cannot be compared, so a page's `seq` says whose it is.
    fn stored(&self, memnode: MemnodeId, page: Arc<Page>, position: u64) -> Attempt<Stored> {
        let (lsn, seq) = (self.horizon.tick_of(memnode, position), Lsn(position << u8::BITS | u64::from(memnode)));
        if page.is_well_formed() { Ok(Stored { page, lsn, seq }) } else { Err(self.failure().into()) }
    }

    pub fn fetch(&self, addr: PageAddr, at: Option<(BranchId, Tip)>) -> Attempt<Stored> {
        match self.routed(|layout| layout.holder(addr), Query::Page { addr, at })? {
            (memnode, Reply { result: Ok(Answer::Page(page, position)), .. }) => self.stored(memnode, page, position),
            (_, reply) => Err(self.fault(reply.refusal().unwrap_or(Refusal::Malformed), None)),
        }
    }

    /// Many at a time, though not at one instant.
    pub fn fetch_all(&self, addrs: &[PageAddr], at: Option<(BranchId, Tip)>) -> Attempt<Vec<Stored>> {
        let (layout, mut pages) = (&self.charter().layout, Vec::new());
        for batch in addrs.chunks(READ_AHEAD_LEAVES) {
            let queries = batch.iter().map(|&addr| (layout.holder(addr), Query::Page { addr, at }));
            for (reply, addr) in self.ask(self.sender(layout), queries.collect())?.into_iter().zip(batch) {
                pages.push(match reply.result {
                    Ok(Answer::Page(page, position)) => self.stored(layout.holder(*addr), page, position)?,
                    Err(Refusal::Stale) if at.is_some() => return Err(Fault::Stale),
                    _ if at.is_some() => self.fetch(*addr, at)?,
                    _ => self.frozen(*addr)?,
                });
            }
        }
        Ok(pages)
    }

    /// [`glance`]s at each leaf where it lies.
    pub fn glance_all(
        &self,
        addrs: &[PageAddr],
        at: Option<(BranchId, Tip)>,
        span: Span<'_>,
        rows: usize,
    ) -> Attempt<Vec<(u64, Entries)>> {
        if addrs.is_empty() {
            return Ok(Vec::new());
        }
        let layout = &self.charter().layout;
        let query = |&addr| (layout.holder(addr), Query::Glance { addr, at, range: span.to_range(), rows });
        let replies = self.ask(self.sender(layout), addrs.iter().map(query).collect())?;
        let open = |(reply, addr): (Reply, &PageAddr)| match reply.result {
            Ok(Answer::Glance(count, sample)) if sample.is_well_formed() => Ok((count, sample)),
            _ if at.is_some() => Ok(glance(&self.fetch(*addr, at)?.page, span, rows)),
            _ => Ok(glance(&self.frozen(*addr)?.page, span, rows)),
        };
        replies.into_iter().zip(addrs).map(open).collect()
    }

    /// It waits until each memnode has a leader.
    pub fn placement(&self) -> Result<Placement> {
        for _ in 0..MAX_LAYOUT_REFRESHES {
            let layout = self.charter().layout.clone();
            let queries = layout.memnodes.keys().map(|memnode| (*memnode, Query::Generation));
            let replies = self.ask(self.sender(&layout), queries.collect())?;
            if replies.iter().all(|reply| reply.refusal().is_none()) {
                let holder = |(&memnode, reply): (_, Reply)| Holder {
                    memnode,
                    address: self.transport.leader(memnode),
                    position: reply.position,
                };
                return Ok(Placement { holders: layout.memnodes.keys().zip(replies).map(holder).collect(), layout });
            }
            self.read_charter()?;
        }
        Err(restless_layout())
    }

    /// Reads a page of a snapshot.
    pub fn frozen(&self, addr: PageAddr) -> Attempt<Stored> {
        if let Some(page) = self.leaves.get(addr) {
            return Ok(Stored { page, lsn: self.now(), seq: Lsn::default() });
        }
        match self.fetch(addr, None) {
            // The steward may have freed it.
            Err(Fault::Stale) if self.has_lost_pins.load(SeqCst) => Err(Error::LeaseLost.into()),
            fetched => fetched.inspect(|stored| self.leaves.insert(addr, stored.page.clone())),
        }
    }

    /// For a reader about to read this leaf of a snapshot. If it has read the one before, this fetches the next few.
    pub fn read_ahead(&self, parent: &Page, index: usize) -> Result<()> {
        let is_cached = |index: usize| self.leaves.contains(parent.child(index).addr);
        if index == 0 || is_cached(index) || !is_cached(index - 1) {
            return Ok(());
        }
        let end = parent.entries.len().min(index + READ_AHEAD_LEAVES);
        let wanted: Vec<_> = (index..end).filter(|at| !is_cached(*at)).map(|at| parent.child(at).addr).collect();
        match self.fetch_all(&wanted, None) {
            Ok(leaves) => wanted.into_iter().zip(leaves).for_each(|(addr, leaf)| self.leaves.insert(addr, leaf.page)),
            Err(Fault::Failed(error)) => return Err(error),
            // Reading the leaf by itself will tell why.
            Err(Fault::Stale) => {}
        }
        Ok(())
    }

    /// The tip of one branch, or of all.
    pub fn tips(&self, branch: Option<BranchId>) -> Result<Vec<(BranchId, Tip)>> {
        match self.answer(|_| HOME, branch.map_or(Query::Tips, Query::Tip))?.0 {
            Answer::Tips(tips) => Ok(tips),
            _ => Err(self.failure()),
        }
    }

    /// Also returns the lowest id that none of them, and no tip, has had.
    pub fn records(&self) -> Result<(Records, u64)> {
        match self.answer(|_| HOME, Query::Records)?.0 {
            Answer::Records { records, next_id } => Ok((records, next_id)),
            _ => Err(self.failure()),
        }
    }

    /// With their sizes. It may miss some that are moving.
    pub fn pages(&self) -> Result<Vec<(PageAddr, u32)>> {
        let mut all = Vec::new();
        for memnode in self.charter().layout.memnodes.keys() {
            let Answer::Pages(pages) = self.answer(|_| *memnode, Query::Pages)?.0 else { return Err(self.failure()) };
            all.extend(pages);
        }
        Ok(all)
    }

    /// In the neighbour's slot, or else in each slot in turn. If no serial number can be had, the address has the
    /// number 0, and the minitransaction that uses it fails.
    pub fn allocate(&self, neighbour: Option<PageAddr>) -> PageAddr {
        let mut serials = self.serials.lock();
        if serials.is_empty()
            && let Ok(Reply { result: Ok(Answer::Block(block)), .. }) = self.transport.command(HOME, Command::Reserve)
        {
            let start = FIRST_CLUSTER_SERIAL + block * SERIAL_BLOCK_PAGES;
            *serials = start..start + SERIAL_BLOCK_PAGES;
        }
        let serial = serials.next().unwrap_or_default();
        // Mixed, so that no rhythm of allocations favours a memnode.
        let scattered = (serial.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 56) as u8;
        address_in(neighbour.map_or(scattered, slot_of), serial)
    }

    pub fn pause(&self) -> PauseTicket<'_> {
        PauseTicket { remote: self, pass: self.transport.pause() }
    }

    pub fn execute(&self, minitransaction: &Minitransaction<'_>, pass: Option<u64>) -> Attempt<Outcome> {
        let (began, parts) = (self.now(), self.split(minitransaction)?);
        if !minitransaction.writes.is_empty() || minitransaction.notice.is_some() {
            return self.commit(parts, pass);
        }
        let is_small = minitransaction.compares.len() <= MAX_LOCK_FREE_CHECKS;
        let outcome = match if is_small { self.validate(parts.clone())? } else { None } {
            Some(outcome) => outcome,
            None => self.commit(parts, pass)?,
        };
        Ok(Outcome { lsn: began, ..outcome })
    }

    fn split(&self, minitransaction: &Minitransaction<'_>) -> Attempt<Parts> {
        let Minitransaction { tips, compares, read, writes, fence, notice } = minitransaction;
        let (layout, mut parts) = (&self.charter().layout, Parts::new());
        if layout.version == 0 {
            return Err(self.fault(Refusal::Moved, None));
        }
        for Compare { branch, addr, condition } in compares {
            let memnode = layout.holder(*addr);
            let test = match condition {
                Condition::Current => Test::Current,
                Condition::UnchangedSince(Lsn(seq)) if *seq as u8 == memnode => Test::UnchangedSince(seq >> u8::BITS),
                Condition::UnchangedSince(_) => return Err(Fault::Stale),
                Condition::Shows { observations, items, as_of } => Test::Shows {
                    seen: items.clone().map(|item| observations.seen(item)).collect(),
                    since: self.horizon.position_at(memnode, *as_of),
                },
            };
            parts.entry(memnode).or_default().checks.push(Check { branch: *branch, addr: *addr, test });
        }
        if let Some(addr) = read {
            parts.entry(layout.holder(*addr)).or_default().read = Some(*addr);
        }
        for write in writes {
            check_write(write)?;
            let mut add = |memnode| parts.entry(memnode).or_default().writes.push(write.clone());
            match write {
                Write::SetTip { .. } => layout.memnodes.keys().copied().for_each(add),
                _ => add(write.page().map_or(HOME, |addr| layout.holder(addr))),
            }
        }
        for memnode in layout.memnodes.keys().filter(|_| notice.is_some()) {
            parts.entry(*memnode).or_default().notice = notice.clone();
        }
        if parts.is_empty() {
            parts.entry(HOME).or_default();
        }
        for part in parts.values_mut() {
            (part.sender, part.fence, part.tips) = (self.sender(layout), *fence, tips.clone());
        }
        Ok(parts)
    }

    /// Compares and reads without locks, and so without logging. All items must hold at *one* instant. That of the
    /// read serves, if the other memnodes, asked afterwards, find their items steady since before it. If one finds them
    /// only true, another round need look back no further. Returns `None` if they keep changing.
    fn validate(&self, mut parts: Parts) -> Attempt<Option<Outcome>> {
        let is_alone = parts.len() == 1;
        for _ in 0..MAX_LOCK_FREE_ROUNDS {
            let (mut outcome, mut all_steady) = (Outcome::default(), true);
            for reads in [true, false] {
                let mut due: Vec<_> = parts.iter_mut().filter(|(_, part)| part.read.is_some() == reads).collect();
                let Some(sender) = due.first().map(|(_, part)| part.sender) else { continue };
                let queries =
                    due.iter().map(|(memnode, part)| (**memnode, Query::Validate(Arc::new(Part::clone(part)))));
                for (reply, (memnode, part)) in self.ask(sender, queries.collect())?.into_iter().zip(&mut due) {
                    for check in &mut part.checks {
                        if let Test::Shows { since, .. } = &mut check.test {
                            *since = reply.position;
                        }
                    }
                    all_steady &= self.gather(**memnode, reply, part, &mut outcome)? || reads || is_alone;
                }
            }
            if all_steady {
                return Ok(Some(outcome));
            }
        }
        Ok(None)
    }

    /// Returns whether the part was steady.
    fn gather(&self, memnode: MemnodeId, reply: Reply, part: &Part, outcome: &mut Outcome) -> Attempt<bool> {
        let answer = reply.result.map_err(|refusal| self.fault(refusal, Some(part)))?;
        let Answer::Holds { read, is_steady, misfits } = answer else { return Err(self.failure().into()) };
        if let Some((page, position)) = read {
            outcome.read = Some(self.stored(memnode, page, position)?);
        }
        outcome.misfits.extend(misfits);
        Ok(is_steady)
    }

    pub(super) fn commit(&self, parts: Parts, pass: Option<u64>) -> Attempt<Outcome> {
        let parts: Vec<_> = parts.into_iter().map(|(memnode, part)| (memnode, Arc::new(part))).collect();
        let Some((_, first)) = parts.first().cloned().filter(|_| !self.is_deposed()) else {
            return Err(Error::Closed.into());
        };
        let is_alone = parts.len() == 1;
        let verdict = self.transport.commit(parts, pass).inspect_err(|error| {
            if matches!(error, Error::OutcomeUnknown) && self.epoch.is_some() {
                self.depose();
            }
        })?;
        verdict.votes.iter().for_each(|(memnode, vote)| self.note(*memnode, vote));
        if let Some(refusal) = verdict.votes.iter().filter_map(|(_, vote)| vote.refusal()).min() {
            return Err(self.fault(refusal, Some(&first)));
        }
        let mut outcome = Outcome::default();
        for (memnode, vote) in verdict.votes {
            // A vote is cast before its notice is applied.
            self.hear(vote.generation + u64::from(first.notice.is_some() && !is_alone));
            self.gather(memnode, vote, &first, &mut outcome)?;
        }
        for reply in verdict.late {
            if let Ok(Answer::Holds { misfits, .. }) = reply.result {
                outcome.misfits.extend(misfits);
            }
        }
        Ok(Outcome { lsn: self.now(), ..outcome })
    }
}

fn restless_layout() -> Error {
    Error::Unavailable("the layout of the cluster keeps changing".into())
}

fn check_write(write: &Write) -> Result<()> {
    let (created, entries) = match write {
        Write::Create { addr, page } => (Some(*addr), &page.entries),
        Write::Copy { to, delta, .. } => (Some(to.addr), &delta.puts),
        _ => return Ok(()),
    };
    match entries.iter().map(|(_, value)| value.len()).max() {
        Some(size) if size > MAX_REMOTE_VALUE_BYTES => {
            Err(Error::ValueTooLarge { size, limit: MAX_REMOTE_VALUE_BYTES })
        }
        _ if created.is_some_and(|addr| addr.serial() == 0) => {
            Err(Error::Unavailable("memnode 0 does not answer".into()))
        }
        _ => Ok(()),
    }
}

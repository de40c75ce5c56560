//! The tree's way to memnodes in other processes: routes items by the layout, and turns replies into what a local
//! memnode would have returned.

pub(crate) mod call;
mod execute;
pub(crate) mod footprint;
mod frozen;
pub(crate) mod holders;
mod horizon;
pub(crate) mod protocol;
pub(crate) mod transport;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, RwLock};

use self::frozen::FrozenLeaves;
use self::holders::{Holder, Placement};
use self::horizon::Horizon;
use self::protocol::{Answer, Ask, Command, Part, Query, Refusal, Reply, Sender};
use self::transport::Transport;
use crate::cluster_config::{ClusterConfig, Fence, Generation, HOME, Layout, MemnodeId, address_in, slot_of};
use crate::entries::Entries;
use crate::error::{Attempt, Error, Fault, Result};
use crate::ids::{BranchId, Lsn, PageAddr};
use crate::limits::{
    FIRST_CLUSTER_SERIAL, MAX_FROZEN_LEAF_BYTES, MAX_LAYOUT_REFRESHES, READ_AHEAD_LEAVES, SERIAL_BLOCK_PAGES,
};
use crate::minitransaction::{Stored, Tip};
use crate::options::Options;
use crate::page::Page;
use crate::range::Span;
use crate::sampling::glance;

pub(crate) struct Remote {
    pub transport: Arc<dyn Transport>,
    /// Set in the metadata leader.
    epoch: Option<u64>,
    /// Set once a metadata leader can no longer be sure of what the memnodes hold.
    is_deposed: AtomicBool,
    pub(crate) has_lost_pins: AtomicBool,
    config: RwLock<(Arc<ClusterConfig>, Generation)>,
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
pub(crate) type Parts = BTreeMap<MemnodeId, Part>;

impl Remote {
    pub fn new(transport: Arc<dyn Transport>, epoch: Option<u64>, options: &Options) -> Remote {
        let (is_deposed, has_lost_pins, config, heard, heard_since, serials, turn) = Default::default();
        let (horizon, leaves) = (Horizon::new(), FrozenLeaves::new(MAX_FROZEN_LEAF_BYTES.min(options.page_bytes / 2)));
        Remote {
            transport,
            epoch,
            is_deposed,
            has_lost_pins,
            config,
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
    pub fn config(&self) -> Arc<ClusterConfig> {
        self.config.read().0.clone()
    }

    pub fn learn(&self, config: Arc<ClusterConfig>, generation: Generation) {
        let mut known = self.config.write();
        if generation.notices >= known.1.notices {
            self.transport.learn(&config.layout);
            *known = (config, generation);
        }
    }

    pub fn read_config(&self) -> Result<(Arc<ClusterConfig>, Generation)> {
        let reply = self.ask(self.sender(&self.config().layout), vec![(HOME, Query::ClusterConfig)])?.pop();
        let Some(Answer::ClusterConfig(config, generation)) = reply.and_then(|reply| reply.result.ok()) else {
            return Err(self.failure());
        };
        let config: Arc<ClusterConfig> = config.into();
        self.learn(config.clone(), generation);
        Ok((config, generation))
    }

    pub(crate) fn sender(&self, layout: &Layout) -> Sender {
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
            let config = self.config();
            let memnode = route(&config.layout);
            match self.ask(self.sender(&config.layout), vec![(memnode, query.clone())]).map(|mut all| all.pop()) {
                Ok(Some(reply)) if reply.refusal() != Some(Refusal::Moved) => return Ok((memnode, reply)),
                Err(error) if self.config().layout.version == config.layout.version => return Err(error),
                _ => self.read_config()?,
            };
        }
        Err(restless_layout())
    }

    /// With the memnode's position.
    pub(crate) fn answer(&self, route: impl Fn(&Layout) -> MemnodeId, query: Query) -> Result<(Answer, u64)> {
        let (_, Reply { position, result, .. }) = self.routed(route, query)?;
        Ok((result.map_err(|_| self.failure())?, position))
    }

    fn fault(&self, refusal: Refusal, part: Option<&Part>) -> Fault {
        Fault::Failed(match refusal {
            Refusal::Stale | Refusal::Busy => return Fault::Stale,
            Refusal::Moved => return self.read_config().map_or_else(Fault::Failed, |_| Fault::Stale),
            Refusal::Fenced if matches!(part.and_then(|part| part.fence), Some(Fence::Member(_))) => Error::LeaseLost,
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
        let (layout, mut pages) = (&self.config().layout, Vec::new());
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
        let layout = &self.config().layout;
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
            let layout = self.config().layout.clone();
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
            self.read_config()?;
        }
        Err(restless_layout())
    }

    /// Reads a page of a snapshot.
    pub fn frozen(&self, addr: PageAddr) -> Attempt<Stored> {
        if let Some(page) = self.leaves.get(addr) {
            return Ok(Stored { page, lsn: self.now(), seq: Lsn::default() });
        }
        match self.fetch(addr, None) {
            // The metadata leader may have freed it.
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
        for memnode in self.config().layout.memnodes.keys() {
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
}

fn restless_layout() -> Error {
    Error::Unavailable("the layout of the cluster keeps changing".into())
}

//! A memnode's pages, of which it keeps in memory what its budget allows.
//!
//! A page can be evicted once a checkpoint has filed it. Those that a tip has superseded go first, then those unused
//! for longest. The pages that are not yet filed are the coordinator's concern: when they crowd the budget, writers
//! wait for a checkpoint.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;

use super::Usage;
use super::image::{Filed, Image};
use crate::disk::Frame;
use crate::error::{Error, Result};
use crate::ids::{Lsn, PageAddr};
use crate::minitransaction::Delta;
use crate::page::{Capacity, Page, Pointer};

/// What a page takes in memory beyond its entries.
const PAGE_OVERHEAD_BYTES: usize = 256;
/// Finding victims takes a pass over all slots, so each pass frees this share of the budget.
const EVICTION_DIVISOR: usize = 8;
/// The clock ticks each time this share of the budget has come into memory.
const TICK_DIVISOR: usize = 32;

pub(crate) struct Pages {
    slots: HashMap<PageAddr, Slot>,
    budget: usize,
    weight: Weight,
    /// Starts at 1, since 0 marks a superseded page.
    clock: u32,
    bytes_since_tick: usize,
    evictions: u64,
}

pub(crate) struct Slot {
    body: Body,
    /// The record that last changed the page.
    pub lsn: Lsn,
    last_used: AtomicU32,
}

enum Body {
    Dirty(Arc<Page>),
    Cached(Arc<Page>, Arc<Filed>),
    Evicted(Arc<Filed>),
}

#[derive(Clone, Copy, Default)]
struct Weight {
    all: usize,
    /// The part that only a checkpoint can free.
    dirty: usize,
}

impl Weight {
    fn replace(&mut self, old: Weight, new: Weight) {
        (self.all, self.dirty) = (self.all + new.all - old.all, self.dirty + new.dirty - old.dirty);
    }
}

impl Body {
    fn weight(&self) -> Weight {
        let of = |page: &Page| page.entries.size_bytes() + PAGE_OVERHEAD_BYTES;
        match self {
            Body::Dirty(page) => Weight { all: of(page), dirty: of(page) },
            Body::Cached(page, filed) => Weight { all: of(page) + filed.delta_bytes, dirty: filed.delta_bytes },
            Body::Evicted(filed) => Weight { all: filed.delta_bytes, dirty: filed.delta_bytes },
        }
    }
}

impl Slot {
    pub fn image(&self) -> Image {
        match &self.body {
            Body::Dirty(page) | Body::Cached(page, _) => Image::Resident(page.clone()),
            Body::Evicted(filed) => Image::Filed(filed.clone()),
        }
    }

    fn resident(&self) -> Option<(&Arc<Page>, Lsn)> {
        match &self.body {
            Body::Dirty(page) | Body::Cached(page, _) => Some((page, self.lsn)),
            Body::Evicted(_) => None,
        }
    }

    fn set(&mut self, body: Body, total: &mut Weight) {
        total.replace(self.body.weight(), body.weight());
        self.body = body;
    }
}

impl Pages {
    pub fn new(budget: usize) -> Pages {
        let (slots, weight) = Default::default();
        Pages { slots, budget, weight, clock: 1, bytes_since_tick: 0, evictions: 0 }
    }

    pub fn get(&self, addr: PageAddr) -> Option<&Slot> {
        self.slots.get(&addr)
    }

    /// With the record that last changed it. A memnode that takes no checkpoints of single pages has all in memory.
    pub fn resident(&self, addr: PageAddr) -> Option<(&Arc<Page>, Lsn)> {
        self.slots.get(&addr)?.resident()
    }

    pub fn residents(&self) -> impl Iterator<Item = (PageAddr, &Arc<Page>, Lsn)> {
        self.slots.iter().filter_map(|(addr, slot)| slot.resident().map(|(page, lsn)| (*addr, page, lsn)))
    }

    /// Like [`get`](Self::get), and counts as a use.
    pub fn touch(&self, addr: PageAddr) -> Option<&Slot> {
        let slot = self.slots.get(&addr)?;
        // Storing only a change leaves the line shared among readers.
        if slot.last_used.load(Relaxed) != self.clock {
            slot.last_used.store(self.clock, Relaxed);
        }
        Some(slot)
    }

    pub fn mark_superseded(&mut self, addr: PageAddr) {
        if let Some(slot) = self.slots.get_mut(&addr) {
            *slot.last_used.get_mut() = 0;
        }
    }

    pub fn unchanged_since(&self, lsn: Lsn) -> Vec<PageAddr> {
        self.slots.iter().filter(|(_, slot)| slot.lsn <= lsn).map(|(addr, _)| *addr).collect()
    }

    pub fn usage(&self) -> Usage {
        let (pages, bytes) = (self.slots.len() as u64, self.weight.all as u64);
        let wants_checkpoint = self.weight.dirty > self.budget / 2;
        Usage { pages, bytes, evictions: self.evictions, wants_checkpoint, is_crowded: self.is_crowded() }
    }

    pub fn is_crowded(&self) -> bool {
        self.weight.dirty > self.low_water() - self.budget / EVICTION_DIVISOR
    }

    fn low_water(&self) -> usize {
        self.budget - self.budget / EVICTION_DIVISOR
    }

    pub fn create(&mut self, addr: PageAddr, page: Arc<Page>, lsn: Lsn) {
        self.insert(addr, Body::Dirty(page), lsn);
    }

    /// Adds a page of a checkpoint, and reads it if there is room.
    pub fn restore(&mut self, frame: Frame, lsn: Lsn) -> Result<()> {
        let (addr, filed) = (frame.addr, Arc::new(Filed::new(frame)));
        let has_room = self.weight.all + filed.bytes() < self.low_water();
        let body = if has_room { Body::Cached(Arc::new(filed.read()?), filed) } else { Body::Evicted(filed) };
        self.insert(addr, body, lsn);
        Ok(())
    }

    pub fn copy(&mut self, from: PageAddr, to: Pointer, lsn: Lsn) -> Result<()> {
        let original = match &self.slots.get(&from).ok_or_else(|| missing(from))?.body {
            Body::Cached(_, filed) if self.weight.all > self.budget => Image::Filed(filed.clone()),
            Body::Dirty(page) | Body::Cached(page, _) => Image::Resident(page.clone()),
            Body::Evicted(filed) => Image::Filed(filed.clone()),
        };
        match original.copy(to.created) {
            Image::Resident(page) => self.insert(to.addr, Body::Dirty(page), lsn),
            Image::Filed(filed) => self.insert(to.addr, Body::Evicted(filed), lsn),
        }
        Ok(())
    }

    fn insert(&mut self, addr: PageAddr, body: Body, lsn: Lsn) {
        let weight = body.weight();
        let old = self.slots.insert(addr, Slot { body, lsn, last_used: self.clock.into() });
        self.weight.replace(old.map(|old| old.body.weight()).unwrap_or_default(), weight);
        self.advance_clock(weight.all);
    }

    pub fn remove(&mut self, addr: PageAddr) {
        if let Some(slot) = self.slots.remove(&addr) {
            self.weight.replace(slot.body.weight(), Weight::default());
        }
    }

    /// Returns whether the page may now need a split or a merge.
    pub fn edit(&mut self, addr: PageAddr, delta: &Delta, lsn: Lsn, capacity: Capacity) -> Result<bool> {
        let slot = self.slots.get_mut(&addr).ok_or_else(|| missing(addr))?;
        (slot.lsn, *slot.last_used.get_mut()) = (lsn, self.clock);
        if let Body::Cached(page, _) = &slot.body {
            slot.set(Body::Dirty(page.clone()), &mut self.weight);
        }
        let old = slot.body.weight();
        // A reader or a checkpoint that still holds the page keeps the image that it took.
        let misfits = match &mut slot.body {
            Body::Dirty(page) | Body::Cached(page, _) => {
                let page = Arc::make_mut(page);
                let old_bytes = page.entries.size_bytes();
                delta.apply_to(page);
                capacity.is_overfull(page) || (page.entries.size_bytes() < old_bytes && capacity.is_underfull(page))
            }
            Body::Evicted(filed) => {
                Arc::make_mut(filed).push(delta);
                filed.bytes() > capacity.leaf_bytes || !delta.deletes.is_empty()
            }
        };
        self.weight.replace(old, slot.body.weight());
        Ok(misfits)
    }

    /// Keeps a page that was read back, unless it has changed since `lsn` or there is no room.
    pub fn admit(&mut self, addr: PageAddr, page: &Arc<Page>, lsn: Lsn) {
        self.evict_if_over();
        if let Some(slot) = self.slots.get_mut(&addr).filter(|slot| slot.lsn == lsn && self.weight.all <= self.budget)
            && let Body::Evicted(filed) = &slot.body
        {
            slot.set(Body::Cached(page.clone(), filed.clone()), &mut self.weight);
            self.advance_clock(page.entries.size_bytes());
        }
    }

    /// The frame holds its page as it was after record `lsn`.
    pub fn note_filed(&mut self, frame: Frame, lsn: Lsn) {
        if let Some(slot) = self.slots.get_mut(&frame.addr).filter(|slot| slot.lsn <= lsn) {
            let filed = Arc::new(Filed::new(frame));
            match slot.image() {
                Image::Resident(page) => slot.set(Body::Cached(page, filed), &mut self.weight),
                Image::Filed(_) => slot.set(Body::Evicted(filed), &mut self.weight),
            }
        }
    }

    #[inline]
    pub fn evict_if_over(&mut self) {
        let Weight { all, dirty } = self.weight;
        if all > self.budget && all - dirty > self.budget / EVICTION_DIVISOR {
            self.evict();
        }
    }

    #[cold]
    fn evict(&mut self) {
        let low_water = self.low_water();
        let cached = self.slots.iter_mut().filter(|(_, slot)| matches!(slot.body, Body::Cached(..)));
        let mut victims: Vec<_> = cached.map(|(addr, slot)| ((*slot.last_used.get_mut(), *addr), slot)).collect();
        victims.sort_unstable_by_key(|(age, _)| *age);
        for (_, slot) in victims {
            if self.weight.all <= low_water {
                break;
            }
            if let Body::Cached(_, filed) = &slot.body {
                slot.set(Body::Evicted(filed.clone()), &mut self.weight);
                self.evictions += 1;
            }
        }
    }

    fn advance_clock(&mut self, bytes: usize) {
        self.bytes_since_tick += bytes;
        if self.bytes_since_tick > self.budget / TICK_DIVISOR {
            // Wrapping around misjudges the pages' ages once, and no more.
            (self.clock, self.bytes_since_tick) = (self.clock.checked_add(1).unwrap_or(1), 0);
        }
    }
}

fn missing(addr: PageAddr) -> Error {
    Error::corrupt(addr, "it is missing")
}

//! A memnode's pages, of which it keeps in memory what its budget allows.
//!
//! A page has a slot only while it is in memory, or has changed since the last checkpoint. The checkpoint's table
//! answers for the rest.
//!
//! A page can be evicted once a checkpoint has filed it. Those that a tip has superseded go first, then those unused
//! for longest. The pages that are not yet filed are the coordinator's concern: when they crowd the budget, writers
//! wait for a checkpoint.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::{HashMap, HashSet};

use super::census::Census;
use super::image::{Filed, Image};
use super::slot::{Body, Slot, Weight};
use super::{Changes, Usage, Written};
use crate::disk::page_table::{Entry, PageTable};
use crate::error::{Error, Result};
use crate::ids::{Lsn, PageAddr};
use crate::minitransaction::Delta;
use crate::page::{Capacity, Page, Pointer};
use crate::page_set::PageSet;

/// Finding victims takes a pass over all slots, so each pass frees this share of the budget.
const EVICTION_DIVISOR: usize = 8;
/// The clock ticks each time this share of the budget has come into memory.
const TICK_DIVISOR: usize = 32;

pub(crate) struct Pages {
    slots: HashMap<PageAddr, Slot>,
    /// `None` in a store without checkpoints.
    checkpoint: Option<Checkpoint>,
    count: u64,
    /// For the slots and for this memnode's part of the table.
    whole_budget: usize,
    /// For the slots.
    budget: usize,
    weight: Weight,
    /// Starts at 1, since 0 marks a superseded page.
    clock: u32,
    bytes_since_tick: usize,
    evictions: u64,
}

/// The last checkpoint's pages, and what has become of them.
#[derive(Default)]
struct Checkpoint {
    table: Arc<PageTable>,
    /// Since the last cut.
    written: HashSet<PageAddr>,
    /// Since the table's cut.
    freed: PageSet,
}

impl Pages {
    pub fn new(budget: usize) -> Pages {
        let (slots, checkpoint, count, weight, bytes_since_tick, evictions) = Default::default();
        Pages { slots, checkpoint, count, whole_budget: budget, budget, weight, clock: 1, bytes_since_tick, evictions }
    }

    /// The record that last changed the page.
    #[inline]
    pub fn last_change(&self, addr: PageAddr) -> Option<Lsn> {
        self.slots.get(&addr).map(|slot| slot.lsn).or_else(|| self.filed(addr).map(|(_, lsn)| lsn))
    }

    /// The page as the table has it.
    #[cold]
    fn filed(&self, addr: PageAddr) -> Option<(Arc<Filed>, Lsn)> {
        let Checkpoint { table, freed, .. } = self.checkpoint.as_ref()?;
        let entry = table.get(addr).filter(|_| !freed.contains(addr))?;
        Some((Arc::new(Filed::new(table.frame(entry))), entry.lsn))
    }

    /// With the record that last changed it. A memnode that takes no checkpoints of single pages has all in memory.
    pub fn resident(&self, addr: PageAddr) -> Option<(&Arc<Page>, Lsn)> {
        self.slots.get(&addr)?.resident()
    }

    pub fn residents(&self) -> impl Iterator<Item = (PageAddr, &Arc<Page>, Lsn)> {
        self.slots.iter().filter_map(|(addr, slot)| slot.resident().map(|(page, lsn)| (*addr, page, lsn)))
    }

    /// The page and its last change. It counts as a use.
    pub fn touch(&self, addr: PageAddr) -> Option<(Image, Lsn)> {
        let Some(slot) = self.slots.get(&addr) else {
            return self.filed(addr).map(|(filed, lsn)| (Image::Filed(filed), lsn));
        };
        // Storing only a change leaves the line shared among readers.
        if slot.last_used.load(Relaxed) != self.clock {
            slot.last_used.store(self.clock, Relaxed);
        }
        Some((slot.image(), slot.lsn))
    }

    pub fn mark_superseded(&mut self, addr: PageAddr) {
        if let Some(slot) = self.slots.get_mut(&addr) {
            *slot.last_used.get_mut() = 0;
        }
    }

    pub fn census(&self) -> Census {
        let (table, freed) =
            self.checkpoint.as_ref().map(|last| (last.table.clone(), last.freed.clone())).unwrap_or_default();
        let changed = self.slots.iter().filter(|(_, slot)| !matches!(slot.body, Body::Clean(_)));
        Census { table, freed, slots: changed.map(|(addr, slot)| (*addr, slot.lsn)).collect() }
    }

    pub fn usage(&self) -> Usage {
        let (pages, bytes) = (self.count, self.weight.all as u64);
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
        self.add(addr, Body::Dirty(page), lsn);
    }

    pub fn start_from(&mut self, table: &Arc<PageTable>) {
        self.checkpoint = Some(Checkpoint { table: table.clone(), ..Checkpoint::default() });
    }

    /// Counts a page of the table, and reads it if there is room.
    pub fn restore(&mut self, entry: Entry) -> Result<()> {
        let Some(Checkpoint { table, .. }) = &self.checkpoint else { return Ok(()) };
        self.count += 1;
        self.budget = self.budget_beside(table);
        if self.weight.all.saturating_add(entry.location.bytes as usize) < self.low_water() {
            let page = Filed::new(table.frame(entry)).read()?;
            self.insert(entry.addr, Body::Clean(Arc::new(page)), entry.lsn);
        }
        Ok(())
    }

    /// The table takes the place of pages, but leaves them half.
    fn budget_beside(&self, table: &PageTable) -> usize {
        let own = table.size_bytes().div_ceil(table.len().max(1)) * self.count as usize;
        self.whole_budget - own.min(self.whole_budget / 2)
    }

    pub fn copy(&mut self, from: PageAddr, to: Pointer, lsn: Lsn) -> Result<()> {
        let is_over = self.weight.all > self.budget;
        let original = match self.slots.get(&from).map(|slot| &slot.body) {
            Some(Body::Cached(_, filed)) if is_over => Image::Filed(filed.clone()),
            Some(Body::Evicted(filed)) => Image::Filed(filed.clone()),
            Some(Body::Clean(page)) if !is_over => Image::Resident(page.clone()),
            Some(Body::Dirty(page) | Body::Cached(page, _)) => Image::Resident(page.clone()),
            Some(Body::Clean(_)) | None => Image::Filed(self.filed(from).ok_or_else(|| missing(from))?.0),
        };
        match original.copy(to.created) {
            Image::Resident(page) => self.add(to.addr, Body::Dirty(page), lsn),
            Image::Filed(filed) => self.add(to.addr, Body::Evicted(filed), lsn),
        }
        Ok(())
    }

    /// For a new page.
    fn add(&mut self, addr: PageAddr, body: Body, lsn: Lsn) {
        self.count += u64::from(self.insert(addr, body, lsn));
        self.note_written(addr);
    }

    fn note_written(&mut self, addr: PageAddr) {
        if let Some(checkpoint) = &mut self.checkpoint {
            checkpoint.written.insert(addr);
        }
    }

    /// Returns whether the page had no slot.
    fn insert(&mut self, addr: PageAddr, body: Body, lsn: Lsn) -> bool {
        let weight = body.weight();
        let old = self.slots.insert(addr, Slot { body, lsn, last_used: self.clock.into() });
        self.weight.replace(old.as_ref().map(|old| old.body.weight()).unwrap_or_default(), weight);
        self.advance_clock(weight.all);
        old.is_none()
    }

    fn drop_slot(&mut self, addr: PageAddr) -> bool {
        self.slots.remove(&addr).inspect(|slot| self.weight.replace(slot.body.weight(), Weight::default())).is_some()
    }

    pub fn remove(&mut self, addr: PageAddr) {
        if self.drop_slot(addr) || self.filed(addr).is_some() {
            self.count = self.count.saturating_sub(1);
            if let Some(Checkpoint { written, freed, .. }) = &mut self.checkpoint {
                written.remove(&addr);
                freed.insert(addr);
            }
        }
    }

    /// Returns whether the page may now need a split or a merge.
    pub fn edit(&mut self, addr: PageAddr, delta: &Delta, lsn: Lsn, capacity: Capacity) -> Result<bool> {
        let Some(slot) = self.slots.get_mut(&addr) else {
            let (filed, _) = self.filed(addr).ok_or_else(|| missing(addr))?;
            self.insert(addr, Body::Evicted(filed), lsn);
            return self.edit(addr, delta, lsn, capacity);
        };
        (slot.lsn, *slot.last_used.get_mut()) = (lsn, self.clock);
        if let Body::Clean(page) | Body::Cached(page, _) = &slot.body {
            slot.set(Body::Dirty(page.clone()), &mut self.weight);
        }
        let old = slot.body.weight();
        // A reader or a checkpoint that still holds the page keeps the image that it took.
        let misfits = match &mut slot.body {
            Body::Dirty(page) | Body::Clean(page) | Body::Cached(page, _) => {
                if Arc::get_mut(page).is_none() {
                    *page = Arc::new(page.copy_for(page.created));
                }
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
        self.note_written(addr);
        Ok(misfits)
    }

    /// Keeps a page that was read back, unless it has changed since `lsn` or there is no room.
    pub fn admit(&mut self, addr: PageAddr, page: &Arc<Page>, lsn: Lsn) {
        self.evict_if_over();
        if self.weight.all > self.budget || self.last_change(addr) != Some(lsn) {
            return;
        }
        match self.slots.get(&addr).map(|slot| &slot.body) {
            None => self.insert(addr, Body::Clean(page.clone()), lsn),
            Some(Body::Evicted(filed)) => self.insert(addr, Body::Cached(page.clone(), filed.clone()), lsn),
            Some(_) => return,
        };
    }

    pub fn take_changes(&mut self) -> Changes {
        let Some(Checkpoint { written, freed, .. }) = &mut self.checkpoint else { return Changes::default() };
        let page = |addr| self.slots.get(&addr).map(|slot| Written { addr, image: slot.image(), lsn: slot.lsn });
        Changes { written: std::mem::take(written).into_iter().filter_map(page).collect(), freed: freed.clone() }
    }

    /// The new table lacks the `dropped` pages.
    pub fn set_table(&mut self, table: &Arc<PageTable>, dropped: &PageSet) {
        self.budget = self.budget_beside(table);
        if let Some(checkpoint) = &mut self.checkpoint {
            checkpoint.table = table.clone();
            checkpoint.freed.remove_all(dropped);
        }
    }

    /// The table holds the page as it was after record `lsn`.
    pub fn note_filed(&mut self, addr: PageAddr, lsn: Lsn) {
        if let Some(slot) = self.slots.get_mut(&addr).filter(|slot| slot.lsn == lsn) {
            match slot.image() {
                Image::Resident(page) => slot.set(Body::Clean(page), &mut self.weight),
                Image::Filed(_) => _ = self.drop_slot(addr),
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
        let cached = self.slots.iter().filter(|(_, slot)| matches!(slot.body, Body::Clean(_) | Body::Cached(..)));
        let mut victims: Vec<_> = cached.map(|(addr, slot)| (slot.last_used.load(Relaxed), *addr)).collect();
        victims.sort_unstable();
        for (_, addr) in victims {
            if self.weight.all <= self.low_water() {
                break;
            }
            match self.slots.get(&addr) {
                Some(Slot { body: Body::Cached(_, filed), lsn, .. }) => {
                    self.insert(addr, Body::Evicted(filed.clone()), *lsn)
                }
                _ => self.drop_slot(addr),
            };
            self.evictions += 1;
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

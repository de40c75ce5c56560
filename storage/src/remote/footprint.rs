//! What a request touches on one memnode. Between its two phases a minitransaction has its footprint locked.
//!
//! Locks are as fine as the items, so writers of different rows in one leaf do not wait for each other.

use foldhash::HashMap;

use super::protocol::{Ask, Part, Query, Test};
use crate::ids::{BranchId, PageAddr};
use crate::minitransaction::{Delta, Write};
use crate::range::KeyRange;

/// Every request reads the config and the generation.
#[derive(Default)]
pub struct Footprint {
    pages: HashMap<PageAddr, Use>,
    tips_read: Vec<BranchId>,
    reads_all_tips: bool,
    tips_set: Vec<BranchId>,
    reads_records: bool,
    sets_records: bool,
    sets_generation: bool,
}

#[derive(Default)]
struct Use {
    must_be_current: bool,
    ranges_read: Vec<KeyRange>,
    /// In order.
    keys_written: Vec<Vec<u8>>,
    is_superseded: bool,
    comes_or_goes: bool,
}

impl Footprint {
    pub fn of_part(part: &Part) -> Footprint {
        let tips_read = part.tips.iter().map(|(branch, _)| *branch).collect();
        let mut footprint = Footprint { tips_read, sets_generation: part.notice.is_some(), ..Footprint::default() };
        for check in &part.checks {
            let page = footprint.page(check.addr);
            page.must_be_current = true;
            match &check.test {
                Test::Current => {}
                Test::UnchangedSince(_) => page.ranges_read.push(KeyRange::all()),
                Test::Shows { seen, .. } => page.ranges_read.extend(seen.iter().map(|seen| seen.range.clone())),
            }
        }
        if let Some(addr) = part.read {
            footprint.page(addr).ranges_read.push(KeyRange::all());
        }
        for write in &part.writes {
            match write {
                Write::Create { addr, .. } | Write::Free { addr } | Write::Append { addr, .. } => {
                    footprint.page(*addr).comes_or_goes = true
                }
                Write::Edit { addr, delta, .. } => footprint.page(*addr).write(delta),
                Write::Copy { from, to, .. } => {
                    footprint.page(*from).is_superseded = true;
                    footprint.page(to.addr).comes_or_goes = true;
                }
                Write::Supersede { addr, .. } => footprint.page(*addr).is_superseded = true,
                Write::SetTip { branch, .. } => footprint.tips_set.push(*branch),
                Write::SetRecord { .. } => footprint.sets_records = true,
                // A cluster stages no commits.
                Write::SupersedeAll { addrs, .. } => {
                    addrs.iter().for_each(|addr| footprint.page(*addr).is_superseded = true)
                }
                Write::TouchAll => {}
            }
        }
        footprint.tips_set.sort_unstable();
        footprint
    }

    pub fn of_ask(ask: &Ask) -> Footprint {
        let mut footprint = Footprint::default();
        match &ask.query {
            Query::Page { addr, at } | Query::Glance { addr, at, .. } => {
                footprint.tips_read.extend(at.map(|(branch, _)| branch));
                *footprint.page(*addr) =
                    Use { must_be_current: at.is_some(), ranges_read: vec![KeyRange::all()], ..Use::default() };
            }
            Query::Validate(part) => return Footprint::of_part(part),
            Query::Tip(branch) => footprint.tips_read.push(*branch),
            Query::Tips => footprint.reads_all_tips = true,
            Query::Records => (footprint.reads_all_tips, footprint.reads_records) = (true, true),
            Query::Pages | Query::Slot(_) | Query::ClusterConfig | Query::Generation => {}
        }
        footprint
    }

    fn page(&mut self, addr: PageAddr) -> &mut Use {
        self.pages.entry(addr).or_default()
    }

    /// See [`Part::is_wide`]. Such minitransactions take turns.
    pub fn is_wide(&self) -> bool {
        self.sets_generation || !self.tips_set.is_empty()
    }

    pub fn clashes_with(&self, other: &Footprint) -> bool {
        let (few, many) = if self.pages.len() < other.pages.len() { (self, other) } else { (other, self) };
        let clashes = |(addr, own): (&PageAddr, &Use)| {
            many.pages.get(addr).is_some_and(|theirs| own.disturbs(theirs) || theirs.disturbs(own))
        };
        self.is_wide() && other.is_wide()
            || self.disturbs(other)
            || other.disturbs(self)
            || few.pages.iter().any(clashes)
    }

    fn disturbs(&self, other: &Footprint) -> bool {
        self.sets_generation
            || self.sets_records && (other.reads_records || other.sets_records)
            || !self.tips_set.is_empty() && other.reads_all_tips
            || other.tips_read.iter().any(|branch| self.tips_set.binary_search(branch).is_ok())
    }
}

impl Use {
    fn write(&mut self, delta: &Delta) {
        self.keys_written.extend(delta.keys().map(<[u8]>::to_vec));
        self.keys_written.sort_unstable();
    }

    fn disturbs(&self, other: &Use) -> bool {
        let keys = &self.keys_written;
        let is_written = |range: &KeyRange| {
            keys.get(keys.partition_point(|key| *key < range.start)).is_some_and(|key| range.contains(key))
        };
        self.comes_or_goes
            || self.is_superseded && other.must_be_current
            || other.ranges_read.iter().any(is_written)
            || other.keys_written.iter().any(|key| keys.binary_search(key).is_ok())
    }
}

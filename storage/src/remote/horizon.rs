//! A proxy's stand-in for the one log of an embedded store.
//!
//! A read set is true at some instant no earlier than its `as_of`, and a leaf that has not changed since `as_of` joins
//! it for free. In a cluster an [`Lsn`] is a *tick* of the proxy's own monotonic clock. Each reply tells how far its
//! memnode has got, and a change that the proxy had heard of by a tick was certainly made before that tick. So no two
//! clocks are ever compared, and real-time order holds across memnodes however they are skewed.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use crate::cluster_config::MemnodeId;
use crate::ids::Lsn;
use crate::limits::MAX_SIGHTINGS;

pub(super) struct Horizon {
    began: Instant,
    last_tick: AtomicU64,
    /// For each memnode, positions and when each was first heard of. Both rise.
    sightings: Vec<RwLock<Vec<(Lsn, u64)>>>,
}

impl Horizon {
    pub fn new() -> Horizon {
        let sightings = (0..=MemnodeId::MAX).map(|_| RwLock::default()).collect();
        Horizon { began: Instant::now(), last_tick: AtomicU64::new(0), sightings }
    }

    /// Later than every earlier tick.
    pub fn now(&self) -> Lsn {
        self.last_tick.fetch_max(self.began.elapsed().as_nanos() as u64, SeqCst);
        Lsn(self.last_tick.fetch_add(1, SeqCst) + 1)
    }

    /// No more than the time since the tick.
    pub fn age(&self, tick: Lsn) -> Duration {
        self.began.elapsed().saturating_sub(Duration::from_nanos(tick.0))
    }

    pub fn note(&self, memnode: MemnodeId, position: u64) {
        let mut sightings = self.sightings[usize::from(memnode)].write();
        if sightings.last().is_none_or(|(_, last)| *last < position) {
            // Forgetting a sighting only makes changes seem later than they were.
            if sightings.len() >= MAX_SIGHTINGS {
                let mut indexes = 0..;
                sightings.retain(|_| indexes.next().is_some_and(|index| index % 2 == 0 || index > MAX_SIGHTINGS / 2));
            }
            sightings.push((self.now(), position));
        }
    }

    /// A position that the memnode had reached before the tick.
    pub fn position_at(&self, memnode: MemnodeId, tick: Lsn) -> u64 {
        let sightings = self.sightings[usize::from(memnode)].read();
        sightings[..sightings.partition_point(|(heard, _)| *heard <= tick)].last().map_or(0, |(_, position)| *position)
    }

    /// A tick before which the memnode had reached the position, which must be one that it has.
    pub fn tick_of(&self, memnode: MemnodeId, position: u64) -> Lsn {
        let sightings = self.sightings[usize::from(memnode)].read();
        let first = sightings.get(sightings.partition_point(|(_, reached)| *reached < position));
        first.map_or_else(|| self.now(), |(heard, _)| *heard)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_change_seems_earlier_than_it_was_heard_of() {
        let horizon = Horizon::new();
        let before = |position| (horizon.now(), horizon.note(3, position)).0;
        let ticks: Vec<Lsn> = (1..=10 * MAX_SIGHTINGS as u64).map(before).collect();
        for (position, tick) in (1..).zip(ticks) {
            assert!(horizon.position_at(3, tick) < position && horizon.tick_of(3, position) > tick);
        }
        assert_eq!(horizon.position_at(3, horizon.now()), 10 * MAX_SIGHTINGS as u64);
        assert!(horizon.sightings[3].read().len() <= MAX_SIGHTINGS);
    }
}

//! How long statements take, and with which errors they end.

use std::time::Duration;

use foldhash::HashMap;
use minuet_types::SqlState;

const BUCKETS: usize = 12;

#[derive(Clone, Default)]
pub struct Outcomes {
    /// How many statements took no longer than each of [`Self::BOUNDS`], and longer than the one before. The last
    /// counts the rest.
    pub latencies: [u64; BUCKETS + 1],
    pub total_time: Duration,
    pub errors: HashMap<SqlState, u64>,
}

impl Outcomes {
    /// In microseconds.
    pub const BOUNDS: [u64; BUCKETS] =
        [30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 10_000_000, 60_000_000];

    pub(crate) fn add_time(&mut self, time: Duration) {
        let bucket = Self::BOUNDS.iter().take_while(|bound| time > Duration::from_micros(**bound)).count();
        self.latencies[bucket] += 1;
        self.total_time += time;
    }

    pub(crate) fn add(&mut self, more: &Outcomes) {
        self.latencies.iter_mut().zip(more.latencies).for_each(|(total, count)| *total += count);
        self.total_time += more.total_time;
        more.errors.iter().for_each(|(state, count)| *self.errors.entry(*state).or_default() += count);
    }
}

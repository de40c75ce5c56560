//! The times that versions carry.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

/// The wall clock, except that it never repeats itself or runs backwards, so that a version is always younger than its
/// ancestors. It ticks in microseconds, so that a time shown to a client finds its version again.
pub(crate) struct Clock {
    wall: fn() -> SystemTime,
    last: Mutex<Duration>,
}

impl Clock {
    pub fn new(wall: fn() -> SystemTime) -> Clock {
        Clock { wall, last: Mutex::default() }
    }

    pub fn now(&self) -> SystemTime {
        let wall = Duration::from_micros(since_epoch((self.wall)()).as_micros() as u64);
        let mut last = self.last.lock();
        *last = wall.max(*last + Duration::from_micros(1));
        UNIX_EPOCH + *last
    }

    /// Stays ahead of a time from before the restart.
    pub fn pass(&self, time: SystemTime) {
        let mut last = self.last.lock();
        *last = since_epoch(time).max(*last);
    }
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

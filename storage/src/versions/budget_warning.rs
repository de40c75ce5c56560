//! Telling the operator that history is shorter than its period.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A busy store drops some history every second.
const INTERVAL: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct BudgetWarning {
    last: Mutex<Option<Instant>>,
}

impl BudgetWarning {
    pub fn give(&self, dropped: &str, budget_bytes: u64) {
        let mut last = self.last.lock();
        if last.is_none_or(|last| last.elapsed() >= INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(budget_bytes, "dropping {dropped} before their time, to stay within the history's budget");
        }
    }
}

//! The entries of `pg_stat_statements`.

use std::time::Duration;

use foldhash::HashMap;
use minuet_catalog::Oid;
use minuet_catalog::usage::StatementUsage;
use minuet_storage::TreeId;
use minuet_wait::PageCounts;
use parking_lot::Mutex;

use super::evict;

/// So that different statements seldom wait for one lock.
const SHARDS: usize = 16;
const MAX_SHARD_ENTRIES: usize = 320;

type Shard = HashMap<(TreeId, Oid, u64), StatementUsage>;

#[derive(Default)]
pub(crate) struct Statements([Mutex<Shard>; SHARDS]);

/// A statement that has succeeded.
pub(crate) struct Run {
    pub database: TreeId,
    pub role: Oid,
    pub id: u64,
    pub time: Duration,
    pub rows: u64,
    pub pages: PageCounts,
    /// Whether it only fetched more rows of a suspended portal.
    pub is_resumed: bool,
}

impl Statements {
    pub fn add(&self, run: &Run, text: impl FnOnce() -> String) {
        let (mut shard, key) = (self.0[run.id as usize % SHARDS].lock(), (run.database, run.role, run.id));
        if let Some(usage) = shard.get_mut(&key) {
            return add_run(usage, run);
        }
        if !run.is_resumed {
            if shard.len() >= MAX_SHARD_ENTRIES {
                evict(&mut shard, MAX_SHARD_ENTRIES / 10, |usage| usage.calls);
            }
            let (role, database, fastest) = (run.role.0, run.database.0 as u32, run.time);
            let usage = StatementUsage { role, database, id: run.id, text: text(), fastest, ..Default::default() };
            add_run(shard.entry(key).or_insert(usage), run);
        }
    }

    pub fn list(&self) -> Vec<StatementUsage> {
        self.0.iter().flat_map(|shard| shard.lock().values().cloned().collect::<Vec<_>>()).collect()
    }

    pub fn reset(&self) {
        self.0.iter().for_each(|shard| shard.lock().clear());
    }
}

fn add_run(usage: &mut StatementUsage, run: &Run) {
    usage.total += run.time;
    usage.rows += run.rows;
    usage.pages += run.pages;
    if !run.is_resumed {
        usage.calls += 1;
        (usage.fastest, usage.slowest) = (usage.fastest.min(run.time), usage.slowest.max(run.time));
        usage.sum_of_squares += run.time.as_secs_f64().powi(2);
    }
}

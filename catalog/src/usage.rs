//! What the statistics views count. The engine keeps the counts, in memory.

use std::ops::AddAssign;
use std::time::Duration;

use foldhash::HashMap;
use minuet_storage::BranchId;
use minuet_wait::PageCounts;

use crate::Oid;

/// A table or an index, on one branch. Reads of a snapshot count for its branch.
pub type RelationKey = (BranchId, Oid);

#[derive(Clone, Copy, Default)]
pub struct RelationUsage {
    /// For a table, only those that use no index.
    pub scans: u64,
    pub rows_read: u64,
    /// The part of those that an index led to.
    pub rows_fetched: u64,
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
}

#[derive(Clone, Default)]
pub struct DatabaseUsage {
    pub sessions: u64,
    pub commits: u64,
    pub rollbacks: u64,
    pub deadlocks: u64,
    pub pages: PageCounts,
    /// The time spent in statements.
    pub active: Duration,
    pub relations: HashMap<RelationKey, RelationUsage>,
    /// Of all relations, those that are no longer listed too.
    pub rows: RelationUsage,
    /// A `timestamptz`.
    pub reset_at: Option<i64>,
}

/// The runs of one statement, by one role in one database.
#[derive(Clone, Default)]
pub struct StatementUsage {
    pub role: u32,
    pub database: u32,
    pub id: u64,
    pub text: String,
    pub calls: u64,
    pub rows: u64,
    pub pages: PageCounts,
    pub total: Duration,
    pub fastest: Duration,
    pub slowest: Duration,
    /// Of each call's time, in seconds.
    pub sum_of_squares: f64,
}

impl AddAssign for RelationUsage {
    fn add_assign(&mut self, more: RelationUsage) {
        self.scans += more.scans;
        self.rows_read += more.rows_read;
        self.rows_fetched += more.rows_fetched;
        self.inserted += more.inserted;
        self.updated += more.updated;
        self.deleted += more.deleted;
    }
}

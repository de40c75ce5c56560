//! Fixed bounds and intervals. Those that a user may change are in [`crate::Options`].

use std::time::Duration;

pub const MAX_KEY_BYTES: usize = 8192;
pub const MAX_VALUE_BYTES: usize = 1 << 30;

/// The participants of a minitransaction are one bit each in a word.
pub const MAX_MEMNODES: usize = 64;
/// So many pages in a row are placed on one memnode, which keeps neighbours together.
pub const PLACEMENT_RUN_PAGES: u64 = 256;

/// An operation that has lost this many races, or two and this much time, holds other writers back to finish.
pub const MAX_OPTIMISTIC_TRIES: u32 = 6;
pub const MAX_OPTIMISTIC_TIME: Duration = Duration::from_millis(5);
/// A larger read set is kept consistent by way of a snapshot.
pub const MAX_REVALIDATED_READS: usize = 256;
/// A validation holds so much of what a snapshot has in leaves that have changed before it looks at them itself.
pub const MAX_SUSPECT_BYTES: usize = 1 << 20;
/// Splits and merges that one change may set off along its path.
pub const MAX_REBALANCE_STEPS: usize = 64;
/// Leaves read to estimate the size of a range.
pub const ESTIMATE_LEAVES: usize = 32;

/// A transaction first spills when it leaves others only the work memory divided by this,
pub const FIRST_SPILL_DIVISOR: usize = 3;
/// and from then on whenever its reads and writes take the work memory divided by this,
pub const SPILL_DIVISOR: usize = 4;
/// or by this if there is no more.
pub const EARLY_SPILL_DIVISOR: usize = 64;
/// The same for the reads that a spill leaves exact, the filters of the spilled keys, and the locks.
pub const EXACT_READS_DIVISOR: usize = 8;
pub const FILTERS_DIVISOR: usize = 6;
pub const LOCKS_DIVISOR: usize = 4;
/// More reads than fit become about so many ranges.
pub const MAX_COARSE_RANGES: usize = 256;
/// What one minitransaction of a staged commit writes, or clears.
pub const STAGED_BATCH_BYTES: usize = 512 << 10;
pub const STAGED_BATCH_RANGES: usize = 1024;
/// After so many rounds a staged commit holds other writers back, however far behind them it is.
pub const MAX_CATCH_UP_ROUNDS: usize = 16;

/// How often a lock's waiter asks whether it has been interrupted. It looks for a deadlock after the first interval.
pub const LOCK_POLL_INTERVAL: Duration = minuet_wait::SLICE;
/// Once a transaction releases more locks than this, the table gives their memory back.
pub const MANY_LOCKS: usize = 4096;

/// A commit waits until its group numbers this share of the transactions that are still writing,
pub const GATHERED_PERCENT: usize = 80;
/// but for no longer than so many flushes take, nor than this.
pub const GATHERING_FLUSHES: u32 = 4;
pub const MAX_GATHERING_TIME: Duration = Duration::from_millis(1);

/// A deferred commit becomes a synced one when this much of the log is waiting.
pub const MAX_UNFLUSHED_BYTES: u64 = 16 << 20;
/// Background work looks for something to do this often, which bounds how long a deferred commit stays volatile.
pub const BACKGROUND_INTERVAL: Duration = Duration::from_millis(100);
/// A checkpoint syncs in steps, so that the log's own syncs never queue behind much data.
pub const CHECKPOINT_SYNC_BYTES: u64 = 4 << 20;
/// Beyond this many page files, a checkpoint absorbs the smallest.
pub const MAX_PAGE_FILES: usize = 32;
/// A memnode lets others in after learning this many pages' places in a checkpoint.
pub const FILED_BATCH_PAGES: usize = 256;
/// After a failure, background work rests this long.
pub const BACKGROUND_RETRY_DELAY: Duration = Duration::from_secs(5);

/// The collector rests this many times as long as it last ran.
pub const COLLECTOR_REST_FACTOR: u32 = 20;
/// The collector runs no more often than this, unless so many pages have been copied since it last did.
pub const COLLECTOR_INTERVAL: Duration = Duration::from_secs(2);
pub const COLLECTOR_BACKLOG_PAGES: u64 = 8192;
/// How often a branch that is changing gets an automatic snapshot.
pub const MOMENT_INTERVAL: Duration = Duration::from_secs(1);
/// The change log may take this share of the budget for history.
pub const CHANGE_LOG_BUDGET_DIVISOR: u64 = 2;
/// Its entries outlast the period of history by up to this long.
pub const CHANGE_LOG_TRIM_INTERVAL: Duration = Duration::from_secs(10);
/// Pages freed by one minitransaction.
pub const FREE_BATCH_PAGES: usize = 256;
/// A branch's last snapshot is kept for reuse this long after the branch has moved on.
pub const SNAPSHOT_REUSE_TIME: Duration = Duration::from_secs(60);

// The rest concern only a cluster.

/// A page travels in one message.
pub const MAX_REMOTE_VALUE_BYTES: usize = 64 << 20;
/// So does a merge or a reset.
pub const MAX_FORWARDED_BYTES: usize = 200 << 20;
/// Lower serial numbers are left to the store that a cluster is founded on.
pub const FIRST_CLUSTER_SERIAL: u64 = 1 << 40;
pub const SERIAL_BLOCK_PAGES: u64 = 1 << 24;
pub const ADOPTION_BATCH_PAGES: usize = 1024;
/// Like [`MAX_OPTIMISTIC_TIME`], where a try takes round trips and holding writers back takes more.
pub const MAX_REMOTE_OPTIMISTIC_TIME: Duration = Duration::from_secs(1);
pub const MAX_REMOTE_OPTIMISTIC_TRIES: u32 = 12;
/// A pause does not stop the writers that have begun, nor outlast a leader.
pub const MAX_PAUSED_TRIES: u32 = 16;
pub const MAX_LAYOUT_REFRESHES: usize = 64;
/// A larger validation takes locks, and so does one that fails to find an instant in so many rounds.
pub const MAX_LOCK_FREE_CHECKS: usize = 2048;
pub const MAX_LOCK_FREE_ROUNDS: usize = 3;
/// Written keys that a memnode remembers, to tell that others in their leaves have not changed.
pub const MAX_RECENT_CHANGES: usize = 4096;
/// Positions of one memnode that a proxy remembers.
pub const MAX_SIGHTINGS: usize = 512;
pub const MAX_FROZEN_LEAF_BYTES: usize = 256 << 20;
pub const READ_AHEAD_LEAVES: usize = 64;
pub const MAX_CACHED_DEFINITIONS: usize = 65_536;
pub const MAX_REMOTE_SAMPLE_LEAVES: usize = 128;
/// A scan of a tip reads ahead by at most half of these.
pub const MAX_CACHED_LEAVES: usize = 64;
/// Until then, each insert after a lock looks at the latest leaf.
pub const REMOTE_CLAIMS_BEFORE_LOADING: usize = 16;
/// The collector's own freezing leaves garbage, which it comes back for after this long.
pub const COLLECTOR_ECHO_INTERVAL: Duration = Duration::from_secs(60);

pub const MAX_MEMBERS: usize = 1024;
/// A member that has been silent for this long loses its locks and pins.
pub const LEASE_TIME: Duration = Duration::from_secs(3);
pub const RENEWAL_INTERVAL: Duration = Duration::from_millis(150);
/// A call fails once there has been no metadata leader for this long.
pub const LEADER_TIMEOUT: Duration = Duration::from_secs(15);
pub const LEADER_RETRY_DELAY: Duration = Duration::from_millis(20);
/// Each takes a thread of the metadata leader. Beyond this, a lock that is taken is refused at once.
pub const MAX_LOCK_WAITERS: usize = 4096;
/// Locks are waived again once none has been relied on for this long.
pub const WAIVER_QUIET_TIME: Duration = Duration::from_secs(1);
/// So many slots are moved between two rests.
pub const SLOTS_PER_TURN: usize = 8;

/// The entries of the recycle bin. Each adds to the work of every collection.
pub(crate) const MAX_RECYCLED: usize = 10_000;
/// The ancestry of a merge's bases is kept, and that of their bases in turn, down to so many levels. Each keeps pages.
pub const MAX_BASE_DEPTH: usize = 3;

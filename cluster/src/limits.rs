//! Fixed bounds and intervals.

use std::time::Duration;

/// Nodes of different versions refuse each other.
pub const PROTOCOL_VERSION: u32 = 2;
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;
/// Messages waiting to be written to one stream.
pub const MAX_QUEUED_MESSAGES: usize = 256;
/// Requests of one stream that are being served. It is above the number that may wait for locks.
pub const MAX_OPEN_REQUESTS: usize = 8192;
pub const WINDOW_BYTES: u32 = 4 << 20;
/// Rows that no one is reading yet must not stop the other streams of their connection, so its window is HTTP/2's largest.
pub const GUEST_STREAM_WINDOW_BYTES: u32 = 1 << 20;
pub const GUEST_CONNECTION_WINDOW_BYTES: u32 = (1 << 31) - 1;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a request waits for a node that was not there the last time.
pub const RECONNECT_PATIENCE: Duration = Duration::from_millis(100);
/// A node that has stopped without closing its sockets is noticed within the sum of these.
pub const PING_INTERVAL: Duration = Duration::from_millis(500);
pub const PING_TIMEOUT: Duration = Duration::from_millis(1500);
/// The same for a client, where there is no hurry.
pub const CLIENT_PING_INTERVAL: Duration = Duration::from_secs(10);
pub const RETRY_DELAY: Duration = Duration::from_millis(20);
/// A request fails once its memnode has had no leader for this long.
pub const LEADER_PATIENCE: Duration = Duration::from_secs(15);
/// A minitransaction that holds locks waits only this long for a memnode that it has not reached.
pub const HOLDING_PATIENCE: Duration = Duration::from_millis(300);
/// A read, or a minitransaction, fails once it has met locks for this long.
pub const BUSY_PATIENCE: Duration = Duration::from_secs(60);
pub const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
pub const INTERRUPT_POLL_INTERVAL: Duration = Duration::from_millis(10);

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(150);
/// How long a follower may take to receive and log one message. A dead one is noticed sooner, by its link's pings.
pub const APPEND_TIMEOUT: Duration = Duration::from_secs(10);
/// A replica neither votes nor campaigns for this long after it has heard from a leader. It is also a vote's deadline.
pub const ELECTION_TIMEOUT: Duration = Duration::from_secs(1);
/// Each replica waits so much longer before it campaigns, so that they do not all campaign at once.
pub const ELECTION_STAGGER_MS: std::ops::Range<u64> = 50..450;
/// A leader reads alone for this long after a majority has confirmed it. The margin is for clocks' rates.
pub const READ_LEASE: Duration = Duration::from_millis(800);
/// After this a leader says that it does not know what became of a command.
pub const PROPOSAL_TIMEOUT: Duration = Duration::from_secs(2);
pub const MAX_QUEUED_PROPOSALS: usize = 1024;
/// Commands gather into one entry while so many entries are on their way.
pub const MAX_ENTRIES_IN_FLIGHT: usize = 2;
/// About the most in one command, one entry, or one message between replicas.
pub const PIECE_BYTES: usize = 256 << 10;
pub const PIECES_IN_FLIGHT: usize = 4;
/// A replica that is less far behind a checkpoint catches up from the log.
pub const ENTRIES_KEPT: u64 = 128;
/// A checkpoint is sent in pieces of this size, each of which has this long to be stored.
pub const CHECKPOINT_PIECE_BYTES: u64 = 1 << 20;
pub const CHECKPOINT_PIECE_TIMEOUT: Duration = Duration::from_secs(120);
/// The pause after a checkpoint could not be written, here or by the follower that it was sent to.
pub const CHECKPOINT_RETRY_DELAY: Duration = Duration::from_secs(5);
/// How often a replica with a full disk tries to write its log.
pub const DISK_RETRY_DELAY: Duration = Duration::from_millis(500);
/// For this long a leader believes what a follower has said about its disk.
pub const DISK_REPORT_LIFETIME: Duration = Duration::from_secs(3);

/// A request waits this long at a memnode for what is locked, and is then sent again.
pub const ADMISSION_TIMEOUT: Duration = Duration::from_secs(1);
/// A coordinator has this long between the phases, and as much again for each so many bytes.
pub const DECISION_GRACE: Duration = Duration::from_secs(1);
pub const GRACE_BYTES: usize = 8 << 20;
/// Staged pieces are dropped when no more have come for this long.
pub const STAGING_GRACE: Duration = Duration::from_secs(60);
pub const MAX_LATE_REPLIES: usize = 256;
/// A pause lapses unless its holder renews it.
pub const PAUSE_LEASE: Duration = Duration::from_millis(1500);
pub const UPKEEP_INTERVAL: Duration = Duration::from_millis(100);
pub const MAX_REPLICAS: usize = 7;

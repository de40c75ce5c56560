//! Bounds on what clients may ask of the server.

use std::time::Duration;

pub const DEFAULT_MAX_CONNECTIONS: u32 = 1000;
pub const DEFAULT_STARTUP_TIMEOUT_SECONDS: u32 = 30;
/// Sockets beyond the connection limit, so that a full server can still read a cancel request or explain itself.
pub const SPARE_SOCKETS: usize = 256;
/// Below this, the code and the log would take more than the share that is left for them.
pub const MIN_MEMORY_BYTES: u64 = 128 << 20;

/// Any message that carries neither SQL nor data, which includes all those before authentication.
pub const MAX_SMALL_MESSAGE_BYTES: usize = 10_000;
/// A Query, Parse, Bind or CopyData message.
pub const MAX_LARGE_MESSAGE_BYTES: usize = 256 << 20;
/// One row of a result, as in PostgreSQL.
pub const MAX_ROW_BYTES: usize = 1 << 30;
/// How long an Execute waits for the message that tells whether it is a whole transaction, unless a Flush says that the
/// client is waiting too.
pub const SYNC_WAIT: Duration = Duration::from_millis(250);

/// How long the thread of a busy session waits for its next message, before it goes back to the pool.
pub const LINGER: Duration = Duration::from_millis(100);
/// A session is busy once so many messages in a row have each come within [`LINGER`].
pub const BUSY_STREAK: u32 = 16;
/// So many other sessions' threads may wait too.
pub const MAX_LINGERING_ON_TRIAL: usize = 16;
/// How long a thread stays in the pool without work.
pub const THREAD_KEEP_TIME: Duration = Duration::from_secs(10);
/// How long a connection that is being closed waits for its client to read the reason.
pub const FAREWELL_TIME: Duration = Duration::from_secs(1);
/// Descriptors that connections leave for the log, the page files and spill files, and a cluster's links.
pub const RESERVED_DESCRIPTORS: u64 = 256;

/// How long a shutdown waits for sessions to say goodbye, and then again for them to end.
pub const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);
/// The silence after which TCP starts asking whether a client is still there.
pub const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);

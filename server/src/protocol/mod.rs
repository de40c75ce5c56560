//! Version 3.0 of PostgreSQL's wire protocol. A message is a type byte, a length that counts itself, and a body.
//!
//! Messages are read in place and written straight into one buffer, so a round trip costs one read, one write and
//! no allocation. That is why this is not a codec library's job: those make an owned value of each message and row.

mod body;
mod inbox;
mod outbox;
mod socket;

pub use body::{Body, utf8};
pub use inbox::Inbox;
pub use minuet_engine::{Format, Formats};
pub use outbox::{Authentication, Outbox, Signal};
pub use socket::Socket;

/// The type bytes of the client's messages.
pub mod kind {
    pub const BIND: u8 = b'B';
    pub const CLOSE: u8 = b'C';
    pub const COPY_DATA: u8 = b'd';
    pub const COPY_DONE: u8 = b'c';
    pub const COPY_FAIL: u8 = b'f';
    pub const DESCRIBE: u8 = b'D';
    pub const EXECUTE: u8 = b'E';
    pub const FLUSH: u8 = b'H';
    pub const FUNCTION_CALL: u8 = b'F';
    pub const PARSE: u8 = b'P';
    pub const PASSWORD: u8 = b'p';
    /// All that a client may send once it has started, apart from Terminate.
    pub const FROM_A_SESSION: [u8; 12] =
        [QUERY, PARSE, BIND, DESCRIBE, EXECUTE, CLOSE, SYNC, FLUSH, FUNCTION_CALL, COPY_DATA, COPY_DONE, COPY_FAIL];

    pub const QUERY: u8 = b'Q';
    pub const SYNC: u8 = b'S';
    pub const TERMINATE: u8 = b'X';
}

/// The size of each direction's buffer, which a larger message outgrows only while it is in use.
pub const BUFFER_BYTES: usize = 32 << 10;

//! Version 3.0 of PostgreSQL's wire protocol, in the messages of the pgwire crate. A message is a type byte, a length
//! that counts itself, and a body.
//!
//! pgwire's server is not used. It runs statements as futures, and cannot look at the messages that follow an Execute,
//! which decide whether a statement may be retried.

mod backend;
mod body;
mod frontend;
mod inbox;
mod outbox;
mod socket;

pub use body::{Body, utf8};
pub use frontend::{Bind, Execute, Frontend, Target, foreign_sql_of_parse};
pub use inbox::{Inbox, lost};
pub use minuet_engine::{Format, Formats};
pub use outbox::Outbox;
pub use socket::Socket;

/// The type bytes of the client's messages.
pub mod kind {
    pub use pgwire::messages::copy::{
        MESSAGE_TYPE_BYTE_COPY_DATA as COPY_DATA, MESSAGE_TYPE_BYTE_COPY_DONE as COPY_DONE,
        MESSAGE_TYPE_BYTE_COPY_FAIL as COPY_FAIL,
    };
    pub use pgwire::messages::extendedquery::{
        MESSAGE_TYPE_BYTE_BIND as BIND, MESSAGE_TYPE_BYTE_CLOSE as CLOSE, MESSAGE_TYPE_BYTE_DESCRIBE as DESCRIBE,
        MESSAGE_TYPE_BYTE_EXECUTE as EXECUTE, MESSAGE_TYPE_BYTE_FLUSH as FLUSH, MESSAGE_TYPE_BYTE_PARSE as PARSE,
        MESSAGE_TYPE_BYTE_SYNC as SYNC,
    };
    pub use pgwire::messages::simplequery::MESSAGE_TYPE_BYTE_QUERY as QUERY;
    pub use pgwire::messages::startup::MESSAGE_TYPE_BYTE_PASSWORD_MESSAGE_FAMILY as PASSWORD;
    pub use pgwire::messages::terminate::MESSAGE_TYPE_BYTE_TERMINATE as TERMINATE;

    pub const FUNCTION_CALL: u8 = b'F';
    /// All that a client may send once it has started, apart from Terminate.
    pub const FROM_A_SESSION: [u8; 12] =
        [QUERY, PARSE, BIND, DESCRIBE, EXECUTE, CLOSE, SYNC, FLUSH, FUNCTION_CALL, COPY_DATA, COPY_DONE, COPY_FAIL];
}

/// The size of each direction's buffer, which a larger message outgrows only while it is in use.
pub const BUFFER_BYTES: usize = 32 << 10;

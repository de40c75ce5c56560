//! Databases and sessions: everything between the wire protocol and the executors.
//!
//! ```text
//! engine                      opens a store, and connects to its databases
//! session                     transaction blocks, portals, and running a statement until it holds
//! routine                     the bodies of functions, procedures and triggers
//! data, copy, ddl, version,   the statements: each is a function of a `Context`
//! explain, access, set; host  what a running plan may ask for
//! stream                      a query that is suspended between its rows
//! context                     what one attempt at one statement works with
//! isolation                   the transaction layer
//! notify                      delivering notifications at the commit
//! settings, database          what a session, and all sessions, keep
//! activity, usage             what they are doing, and have done
//! ```
//!
//! Each uses only those below it. This crate is one of the server's internals.
//!
//! ```
//! # fn main() -> minuet_types::Result<()> {
//! let engine = minuet_engine::Engine::in_memory()?;
//! let session = engine.connect("postgres", "postgres", &[])?;
//! assert_eq!(session.status(), minuet_engine::Status::Idle);
//! # Ok(())
//! # }
//! ```

mod access;
mod activity;
mod advisory;
mod cancel;
mod client;
mod context;
mod copy;
mod data;
mod database;
mod ddl;
mod deferred;
mod draft;
mod engine;
mod explain;
mod exports;
mod extension_files;
mod host;
mod isolation;
mod ledger;
mod lockout;
mod mask_key;
mod memory;
mod notify;
mod old_definitions;
mod output;
mod overview;
mod ownership;
mod prepared;
mod routine;
mod sandbox;
mod session;
mod session_state;
mod set;
mod settings;
mod signal;
mod stream;
mod temporary;
mod temporary_schema;
#[cfg(test)]
mod tests;
mod transaction_end;
mod usage;
mod version;

pub use access::Credentials;
pub use cancel::{Canceller, Peer};
pub use client::{Client, Copier, Severity, Status, Tag};
pub use engine::Engine;
pub use memory::MemoryLimit;
pub use minuet_catalog::OrSqlError;
pub use minuet_catalog::access::SUPERUSER_NAME;
pub use minuet_files::FileRoot;
pub use minuet_planner::Field;
pub use minuet_planner::limits;
pub use notify::{Mailbox, Notification};
pub use overview::VersionOutline;
pub use prepared::Prepared;
pub use session::{Format, Formats, Parameters, Session, Sweeper};
pub use usage::Outcomes;

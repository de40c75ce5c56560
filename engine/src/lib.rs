//! Databases and sessions: everything between the wire protocol and the executors.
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
mod backup;
mod block;
mod cancel;
mod client;
mod command;
mod context;
mod copy;
mod data;
mod database;
mod ddl;
mod deferred;
mod host;
mod isolation;
mod memory;
mod output;
mod overview;
mod parameters;
mod portal;
mod prepared;
mod proxy;
mod retry;
mod session;
mod settings;
mod slow;
mod temporary;
#[cfg(test)]
mod tests;
mod upgrade;
mod version;

pub use access::Credentials;
pub use block::Status;
pub use cancel::{Canceller, Peer};
pub use client::{Client, Copier, Severity, Tag};
pub use database::Engine;
pub use memory::MemoryLimit;
pub use minuet_catalog::OrSqlError;
pub use minuet_catalog::access::SUPERUSER_NAME;
pub use minuet_planner::Field;
pub use minuet_planner::limits;
pub use overview::VersionOutline;
pub use portal::{Format, Formats, Parameters};
pub use prepared::Prepared;
pub use session::Session;

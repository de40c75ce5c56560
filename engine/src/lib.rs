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
mod cancel;
mod client;
mod context;
mod copy;
mod data;
mod database;
mod ddl;
mod deferred;
mod engine;
mod host;
mod isolation;
mod memory;
mod old_definitions;
mod output;
mod overview;
mod ownership;
mod prepared;
mod session;
mod session_state;
mod set;
mod settings;
mod temporary;
#[cfg(test)]
mod tests;
mod version;

pub use access::Credentials;
pub use cancel::{Canceller, Peer};
pub use client::{Client, Copier, Severity, Status, Tag};
pub use engine::Engine;
pub use memory::MemoryLimit;
pub use minuet_catalog::OrSqlError;
pub use minuet_catalog::access::SUPERUSER_NAME;
pub use minuet_planner::Field;
pub use minuet_planner::limits;
pub use overview::VersionOutline;
pub use prepared::Prepared;
pub use session::{Format, Formats, Parameters, Session};

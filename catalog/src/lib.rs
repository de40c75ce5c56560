//! Tables on top of the tree: their definitions, how rows and indexes become keys, and how names find them.
//!
//! Each database is one tree. Definitions live in it beside the rows, so DDL is transactional, a branch has its own
//! schema, and an old version is read with the schema of its time.
//!
//! ```text
//! Namespace    "b.orders" → which version, which definition
//! access       who may do what, whatever the version
//! Catalog      the definitions of one version, parsed once and shared
//! Editor       changes to them, with a lock on each object
//! layout, row  keys and values; `large_value` for those that lie apart from their rows
//! change_log   what each commit has changed
//! Transaction  reads at the tip or on pinned snapshots, writes, locks
//! ```

pub mod access;
mod auxiliaries;
mod cache;
mod catalog;
pub mod change_log;
mod compare;
mod counters;
mod deferred;
mod definition;
mod dependencies;
mod editor;
mod failure;
mod hierarchy;
pub mod index_layout;
mod index_method;
pub mod large_value;
pub mod layout;
pub mod library;
mod namespace;
mod past;
pub mod row;
pub mod sample;
mod schema_version;
pub mod system;
mod transaction;
pub mod usage;
mod version;

pub use auxiliaries::{auxiliary_kind, built_in_auxiliary};
pub use cache::CatalogCache;
pub use catalog::{Catalog, PUBLIC_SCHEMA, SYSTEM_SCHEMA};
pub use counters::{CommitId, Counters, RowId};
pub use deferred::{Deferred, PendingCheck, PendingTrigger};
pub use definition::*;
pub use dependencies::Dependencies;
pub use editor::{EditLog, Editor, SchemaChange, redefine};
pub use failure::{OrSqlError, translate as sql_error};
pub use index_method::{IndexMethod, OperatorClass};
pub use large_value::RowSource;
pub use namespace::{Found, Name, Namespace, Place, SearchPath, TEMPORARY_SCHEMA, USER_SCHEMA};
pub use past::{as_time, find_snapshot, moment_at, snapshot_notice};
pub use schema_version::SchemaVersion;
pub use transaction::{Channel, Cursor, Interrupt, LockWait, Savepoint, Signal, Signals, Transaction};
pub use version::Version;

//! The commands that work beside a server, as its clients or on its files.
//!
//! ```text
//! backup    a server → a directory or a bucket; `restore` goes back, and `check` verifies either end
//! import    CSV, JSON or Parquet files, or a PostgreSQL database → a server
//! branching branches, diffs, merges and the log, for a terminal or for CI
//! demo      a guided tour on a throwaway server
//! ```

pub mod backup;
pub mod branching;
pub mod check;
mod connection;
pub mod demo;
pub mod import;
mod interrupt;
mod progress;

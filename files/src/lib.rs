//! CSV and Parquet files as tables. `minuet import` loads them, and `read_csv` and `read_parquet` query them in place.
//!
//! ```text
//! root               the directory that a server may read, and the tables that it has found there
//! table              a query's way to the rows
//! csv, parquet       a format's columns and rows
//! amount, spelling   how people write values
//! columns, format    names and types; telling a file's format
//! input              opening and unpacking a file, and speaking to the user about it
//! ```
//!
//! This crate is one of the server's internals.

pub mod amount;
pub mod columns;
pub mod csv;
pub mod format;
pub mod input;
pub mod parquet;
mod root;
pub mod spelling;
mod table;

pub use root::FileRoot;
pub use table::{CsvRequest, FileTable, Request};

/// Whether a reader wants more rows.
pub type Flow = std::ops::ControlFlow<()>;

//! A table in a snapshot, as a stream of batches. Queries and the `TableProvider` both read through it.

mod filter;
mod reader;
mod source;

pub use filter::ScanFilter;
pub use reader::ScanReader;
pub use source::{Numbering, Overrides, Source, fixed_formats, merge_formats};

//! The files of a store: a redo log, and the pages and manifest of a checkpoint. `docs/storage-format.md` describes them.

pub(crate) mod directory;
mod draft;
mod format;
mod journal;
mod log;
pub(crate) mod manifest;
pub(crate) mod page_file;
pub(crate) mod page_table;
mod record;
pub(crate) mod segment;

pub use directory::NamedFile;
pub use draft::Draft;
pub(crate) use format::{decode, encode};
pub use journal::Journal;
pub(crate) use log::Log;
pub(crate) use manifest::holds_store;
pub(crate) use page_file::Frame;
pub(crate) use record::Record;

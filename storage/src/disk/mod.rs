//! Durability: a redo log, checkpoints that let it be cut short, and recovery from the two. `docs/storage-format.md`
//! describes the files.

mod checkpoint;
mod directory;
mod draft;
mod file_system;
mod format;
mod journal;
mod log;
mod manifest;
mod page_file;
pub mod private;
mod record;
mod recovery;
mod segment;

pub(crate) use checkpoint::Checkpointer;
pub use directory::NamedFile;
pub use draft::Draft;
pub(crate) use file_system::Native;
pub use file_system::{File, FileSystem};
pub(crate) use format::{decode, encode};
pub use journal::Journal;
pub(crate) use log::Log;
pub(crate) use manifest::holds_store;
pub(crate) use page_file::Frame;
pub(crate) use record::Record;
pub(crate) use recovery::recover;

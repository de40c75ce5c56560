//! What each commit has changed, in SQL's terms. Storage keeps the [entries](minuet_storage::LogEntry) and their order.
//!
//! ```text
//! journal   gathers a transaction's changes
//! entry     the format of one commit's
//! search    finds one commit by its id
//! index     finds those that concern a table or a row
//! history   reads the commits that led to a version
//! ```

mod entry;
mod history;
mod index;
mod journal;
mod search;

pub use self::entry::{Commit, CommitKind, DefinitionChange, RowChange};
pub use self::history::History;
pub use self::index::{LogIndex, Term};
pub(crate) use self::journal::Mark;
pub use self::journal::{Author, Journal, MAX_LOGGED_ROW_BYTES};
pub use self::search::find_commit;

const MAX_BATCH_ENTRIES: usize = 256;

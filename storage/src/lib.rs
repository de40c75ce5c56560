//! A durable, transactional, multiversion B-tree with snapshots and branches, after Sowell, Golab and Shah, "Minuet: A
//! Scalable Distributed Multiversion B-Tree" (VLDB 2012). Section numbers (§) refer to that paper.
//!
//! ```text
//! store             the public face, and the background work
//! transaction       logical reads and writes, validation, row locks       §2.2
//! versions          snapshots, branches, diff, change log, archives       §4, §5
//! tree              dirty traversals, copy-on-write, splits and merges    §2.3, §3
//! coordinator       runs a minitransaction on its memnodes                §2.1
//! memnode           an address space of pages                             §2.1
//! disk              redo log, checkpoints, recovery
//! cluster           all of this over memnodes in other processes
//! ```
//!
//! ```
//! use minuet_storage::{Durability, Freshness, Options, Store};
//!
//! let store = Store::in_memory(Options::default());
//! let main = store.create_tree("shop")?.main;
//! let mut transaction = store.begin();
//! transaction.put(main, b"tea", b"3")?;
//! transaction.commit(Durability::Synced)?;
//!
//! let before = store.snapshot(&[main], Freshness::Latest)?.remove(0);
//! let sale = store.create_branch("sale", &before)?;
//! let mut transaction = store.begin();
//! transaction.put(sale, b"tea", b"2")?;
//! transaction.commit(Durability::Synced)?;
//!
//! assert_eq!(store.begin().get(sale, b"tea")?, Some(b"2".to_vec()));
//! assert_eq!(store.begin().get(main, b"tea")?, Some(b"3".to_vec()));
//! # Ok::<(), minuet_storage::Error>(())
//! ```

mod background;
pub mod cluster;
mod coordinator;
mod disk;
mod entries;
mod error;
mod ids;
mod limits;
mod memnode;
mod memory;
mod minitransaction;
mod observations;
mod options;
mod page;
mod range;
mod store;
mod transaction;
mod tree;
mod versions;

// For the server and its tools. It is not part of the library's API.
#[doc(hidden)]
pub use disk::private;
pub use disk::{File, FileSystem};
pub use entries::Entries;
pub use error::{Error, Result};
pub use ids::{BranchId, ContentId, Lsn, SnapshotId, TreeId};
pub use limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
pub use memory::{MemoryPool, Reservation};
pub use options::Options;
pub use range::{Direction, KeyRange};
pub use store::Store;
pub use transaction::{Durability, LockMode, Savepoint, Transaction, Wait};
pub use versions::{
    BranchInfo, Change, Contents, Descent, Diff, Export, Freshness, Leaf, LeafPage, LogDetail, LogEntry, Moment,
    Rebuild, Retention, Snapshot, SnapshotInfo, Subtree, TreeCut, TreeInfo, exclusive_bytes,
};

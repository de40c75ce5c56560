//! A durable, transactional, multiversion B-tree with snapshots and branches, after Sowell, Golab and Shah, "Minuet: A
//! Scalable Distributed Multiversion B-Tree" (VLDB 2012). Section numbers (§) refer to that paper.
//!
//! ```text
//! cluster           the processes of a cluster: memnodes and their leader
//! store             the public face, and the background work
//! transaction       logical reads and writes, validation                  §2.2
//! member            in a cluster, a proxy's locks and pins
//! versions          snapshots, branches, diff, change log, archives       §4, §5
//! tree              dirty traversals, copy-on-write, splits and merges    §2.3, §3
//! coordinator       runs a minitransaction on its memnodes                §2.1
//! remote            memnodes in other processes
//! checkpoint        writes the memnodes' pages; `recovery` reads them
//! memnode           an address space of pages                             §2.1
//! disk              the redo log and the other files
//! ```
//!
//! Each module uses only those below it.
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
mod checkpoint;
pub mod cluster;
mod cluster_config;
mod coordinator;
mod disk;
mod entries;
mod error;
mod file_system;
mod ids;
mod limits;
mod locks;
mod member;
mod memnode;
mod memory;
mod metadata;
mod minitransaction;
mod options;
mod page;
mod page_set;
mod range;
mod read_set;
mod rebuild;
mod recovery;
mod remote;
mod sampling;
mod store;
mod transaction;
mod tree;
mod versions;

// For the server and its tools. It is not part of the library's API.
pub use entries::Entries;
pub use error::{Error, Result};
#[doc(hidden)]
pub use file_system::private;
pub use file_system::{File, FileSystem};
pub use ids::{BranchId, ContentId, Lsn, SnapshotId, TreeId};
pub use limits::{MAX_BASE_DEPTH, MAX_KEY_BYTES, MAX_VALUE_BYTES};
pub use locks::{LockInfo, LockMode, Wait};
pub use memory::{MemoryPool, Reservation};
pub use metadata::{BranchInfo, Contents, Dropped, Recycled, Retention, SnapshotInfo, TreeInfo};
pub use options::Options;
pub use range::{Direction, KeyRange};
pub use rebuild::Rebuild;
pub use store::Store;
pub use transaction::{Durability, Savepoint, Transaction, Workspace};
pub use versions::{
    Change, Descent, Diff, Export, Freshness, Leaf, LeafPage, LogDetail, LogEntry, Moment, Snapshot, Subtree, TreeCut,
    exclusive_bytes,
};

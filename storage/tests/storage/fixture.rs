//! A store with one tree, and short ways to fill and read it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use minuet_storage::{BranchId, Direction, Durability, Freshness, KeyRange, Options, Snapshot, Store, TreeId};

pub type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

/// Pages and segments so small that splits, merges, copies, checkpoints and evictions happen all the time.
pub fn tiny() -> Options {
    Options {
        memnodes: 3,
        leaf_bytes: 128,
        fanout: 4,
        segment_bytes: 8192,
        checkpoint_bytes: 32 << 10,
        page_bytes: 32 << 10,
        ..Options::default()
    }
}

/// A number from the environment, which makes a test longer.
pub fn setting(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect(variable))
}

pub fn key(number: u32) -> [u8; 4] {
    number.to_be_bytes()
}

pub fn keys(numbers: Range<u32>) -> KeyRange {
    KeyRange { start: key(numbers.start).into(), end: Some(key(numbers.end).into()) }
}

pub fn contents(snapshot: &Snapshot) -> Contents {
    let entries = snapshot.scan(&KeyRange::all(), Direction::Forward, usize::MAX).unwrap();
    entries.iter().map(|(key, value)| (key.to_vec(), value.to_vec())).collect()
}

pub struct Fixture {
    pub store: Store,
    pub tree: TreeId,
    pub main: BranchId,
}

impl Fixture {
    pub fn in_memory(options: Options) -> Fixture {
        Fixture::of(Store::in_memory(options))
    }

    pub fn open(directory: &Path, options: Options) -> Fixture {
        Fixture::of(Store::open(directory, options).unwrap())
    }

    pub fn of(store: Store) -> Fixture {
        let tree = store.tree("test").unwrap_or_else(|| store.create_tree("test").unwrap());
        Fixture { store, tree: tree.id, main: tree.main }
    }

    pub fn put(&self, number: u32, value: &[u8]) {
        let mut transaction = self.store.begin();
        transaction.put(self.main, &key(number), value).unwrap();
        transaction.commit(Durability::Synced).unwrap();
    }

    pub fn fill(&self, numbers: Range<u32>, value: &[u8]) {
        let mut transaction = self.store.begin();
        numbers.for_each(|number| transaction.put(self.main, &key(number), value).unwrap());
        transaction.commit(Durability::Synced).unwrap();
    }

    pub fn get(&self, number: u32) -> Option<Vec<u8>> {
        self.store.begin().get(self.main, &key(number)).unwrap()
    }

    pub fn snapshot(&self) -> Snapshot {
        self.snapshot_of(self.main)
    }

    pub fn snapshot_of(&self, branch: BranchId) -> Snapshot {
        self.store.snapshot(&[branch], Freshness::Latest).unwrap().remove(0)
    }

    pub fn stat(&self, name: &str) -> u64 {
        self.store.stats().into_iter().find(|(stat, _)| *stat == name).unwrap().1
    }
}

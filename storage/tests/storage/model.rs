//! Random transactions, snapshots, branches and restarts, against ordered maps.
//!
//! `MINUET_SEED=n` replays one seed; `MINUET_SEEDS=n` runs that many.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use minuet_storage::{
    BranchId, Change, Direction, Durability, Entries, KeyRange, MemoryPool, Options, Snapshot, Transaction,
};
use tempfile::TempDir;

use crate::fixture::{Contents, Fixture, contents, tiny};

const STEPS: usize = 250;
const MAX_VERSIONS: usize = 6;
const POOL_BYTES: usize = 1 << 20;

#[test]
fn the_store_behaves_like_ordered_maps() {
    compare_with_maps(false);
}

#[test]
fn it_does_so_too_when_transactions_spill() {
    compare_with_maps(true);
}

fn options(spills: bool) -> Options {
    Options { work_memory: MemoryPool::new(if spills { POOL_BYTES } else { usize::MAX }), ..tiny() }
}

fn compare_with_maps(spills: bool) {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    for seed in setting("MINUET_SEED").map_or(0..setting("MINUET_SEEDS").unwrap_or(6), |seed| seed..seed + 1) {
        println!("seed {seed}");
        let directory = TempDir::new().unwrap();
        let fixture = Fixture::open(directory.path(), options(spills));
        let branches = BTreeMap::from([(fixture.main, Contents::new())]);
        let mut model =
            Model { rng: Rng::with_seed(seed), spills, fixture, branches, held: Vec::new(), named: BTreeMap::new() };
        for step in 0..STEPS {
            if model.rng.u8(..40) == 0 {
                model = model.restart(&directory);
            }
            model.step(format!("v{step}"));
        }
        model.verify();
    }
}

struct Model {
    rng: Rng,
    spills: bool,
    fixture: Fixture,
    branches: BTreeMap<BranchId, Contents>,
    held: Vec<(Snapshot, Contents)>,
    named: BTreeMap<String, Contents>,
}

impl Model {
    fn step(&mut self, name: String) {
        let store = self.fixture.store.clone();
        let branch = self.any_branch();
        let held = self.rng.choice(&self.held).cloned();
        match (self.rng.u8(..24), held) {
            (0..=2, _) => self.hold_snapshot(branch),
            (3, Some((snapshot, expected))) if self.branches.len() < MAX_VERSIONS => {
                self.branches.insert(store.create_branch(&name, &snapshot).unwrap(), expected);
            }
            (4, Some((snapshot, expected))) => {
                store.name_snapshot(&snapshot, &name).unwrap();
                self.named.insert(name, expected);
                if self.named.len() > MAX_VERSIONS / 2 {
                    store.drop_snapshot(self.fixture.tree, &self.named.pop_first().unwrap().0).unwrap();
                }
            }
            (5, _) if branch != self.fixture.main && self.rng.bool() => {
                store.drop_branch(branch).unwrap();
                self.branches.remove(&branch);
            }
            (6 | 7, Some(old)) => self.compare_diff(&old),
            (8, _) => self.verify(),
            (9, _) => store.checkpoint().unwrap(),
            _ => self.transact(),
        }
    }

    fn restart(mut self, directory: &TempDir) -> Model {
        self.held.clear();
        if self.rng.bool() {
            self.fixture.store.close().unwrap();
        }
        drop(self.fixture);
        self.fixture = Fixture::open(directory.path(), options(self.spills));
        self.verify();
        self
    }

    fn hold_snapshot(&mut self, branch: BranchId) {
        self.held.push((self.fixture.snapshot_of(branch), self.branches[&branch].clone()));
        if self.held.len() > MAX_VERSIONS {
            self.held.swap_remove(self.rng.usize(..MAX_VERSIONS));
        }
    }

    fn transact(&mut self) {
        let mut transaction = self.fixture.store.begin();
        let mut expected = self.branches.clone();
        let mut savepoints = Vec::new();
        let branches = [self.any_branch(), self.any_branch()];
        // Some are long enough for their runs to be merged.
        let most = if self.spills && self.rng.u8(..16) == 0 { 150 } else { 16 };
        for _ in 0..self.rng.usize(1..most) {
            let branch = branches[self.rng.usize(..4) / 3];
            match self.rng.u8(..16) {
                0 => savepoints.push((transaction.savepoint(), expected.clone())),
                1 => {
                    if let Some((savepoint, earlier)) = savepoints.pop() {
                        transaction.rollback_to(savepoint);
                        expected = earlier;
                    }
                }
                2 => self.hold_snapshot(branch),
                3..=6 if self.spills => {
                    let key = self.any_key();
                    transaction.put(branch, &key, &vec![0; POOL_BYTES / 4]).unwrap();
                    transaction.delete(branch, &key).unwrap();
                    expected.get_mut(&branch).unwrap().remove(&key);
                }
                _ => self.operate(&mut transaction, branch, expected.get_mut(&branch).unwrap()),
            }
        }
        if self.rng.u8(..10) > 0 {
            transaction.commit(Durability::Deferred).unwrap();
            self.branches = expected;
        }
    }

    fn operate(&mut self, transaction: &mut Transaction, branch: BranchId, expected: &mut Contents) {
        let (key, value, range) = (self.any_key(), self.any_value(), self.any_range());
        let direction = if self.rng.bool() { Direction::Forward } else { Direction::Backward };
        let limit = self.rng.choice([0, 1, 7, usize::MAX]).unwrap();
        match self.rng.u8(..20) {
            0 => {
                transaction.delete_range(branch, &range).unwrap();
                expected.retain(|key, _| !range.contains(key));
            }
            1 => {
                for _ in 0..self.rng.usize(..150) {
                    let (key, value) = (self.any_key(), self.any_value());
                    transaction.put(branch, &key, &value).unwrap();
                    expected.insert(key, value);
                }
            }
            2 => {
                for (key, _) in expected.extract_if(.., |key, _| range.contains(key)) {
                    transaction.delete(branch, &key).unwrap();
                }
            }
            3..=6 => {
                let found = transaction.scan(branch, &range, direction, limit).unwrap();
                assert_scan(&found, expected, &range, direction, limit);
            }
            7 => {
                let snapshot = self.fixture.snapshot_of(branch);
                let found = transaction.scan_over(&snapshot, &range, direction, limit).unwrap();
                assert_scan(&found, expected, &range, direction, limit);
                assert_eq!(transaction.get_over(&snapshot, &key).unwrap().as_ref(), expected.get(&key));
                let found = snapshot.scan(&range, direction, limit).unwrap();
                assert_scan(&found, &self.branches[&branch], &range, direction, limit);
                transaction.note_snapshot_read(&snapshot, range);
            }
            8..=10 => assert_eq!(transaction.get(branch, &key).unwrap().as_ref(), expected.get(&key)),
            11 | 12 => {
                assert_eq!(transaction.insert(branch, &key, &value).unwrap(), !expected.contains_key(&key));
                expected.entry(key).or_insert(value);
            }
            13 | 14 => {
                transaction.delete(branch, &key).unwrap();
                expected.remove(&key);
            }
            _ => {
                transaction.put(branch, &key, &value).unwrap();
                expected.insert(key, value);
            }
        }
    }

    fn compare_diff(&mut self, (old, before): &(Snapshot, Contents)) {
        let range = self.any_range();
        let (new, after) = self.rng.choice(&self.held).unwrap();
        let keys: BTreeSet<_> = before.keys().chain(after.keys()).filter(|key| range.contains(key)).collect();
        let change =
            |key: &Vec<u8>| Change { key: key.clone(), old: before.get(key).cloned(), new: after.get(key).cloned() };
        let expected: Vec<_> = keys.into_iter().map(change).filter(|change| change.old != change.new).collect();
        assert_eq!(old.diff(new, &range).collect::<Result<Vec<_>, _>>().unwrap(), expected);
    }

    fn verify(&self) {
        let Fixture { store, tree, .. } = &self.fixture;
        store.collect_garbage().unwrap();
        assert_eq!(store.check().unwrap(), self.fixture.stat("pages_live"), "every page is reachable");
        assert!(store.branches(*tree).iter().map(|branch| &branch.id).eq(self.branches.keys()));
        for (branch, expected) in &self.branches {
            let found = store.begin().scan(*branch, &KeyRange::all(), Direction::Forward, usize::MAX).unwrap();
            assert_scan(&found, expected, &KeyRange::all(), Direction::Forward, usize::MAX);
        }
        for (snapshot, expected) in &self.held {
            assert_eq!(&contents(snapshot), expected);
        }
        for (name, expected) in &self.named {
            assert_eq!(&contents(&store.named_snapshot(*tree, name).unwrap()), expected);
        }
    }

    fn any_branch(&mut self) -> BranchId {
        *self.rng.choice(self.branches.keys()).unwrap()
    }

    /// From a small alphabet, so that keys collide and are prefixes and successors of each other.
    fn any_key(&mut self) -> Vec<u8> {
        let len = self.rng.choice([0, 1, 2, 3, 3, 4, 4, 4, 4, 4]).unwrap();
        (0..len).map(|_| self.rng.choice([0, 1, 7, 200, 255]).unwrap()).collect()
    }

    fn any_value(&mut self) -> Vec<u8> {
        let len = if self.rng.u8(..40) == 0 { self.rng.usize(100..400) } else { self.rng.usize(..12) };
        vec![self.rng.u8(..); len]
    }

    fn any_range(&mut self) -> KeyRange {
        let key = self.any_key();
        match self.rng.u8(..6) {
            0 => KeyRange { start: key, end: None },
            1 | 2 => KeyRange::prefix(&key[..key.len().min(2)]),
            _ => KeyRange { start: key, end: Some(self.any_key()) },
        }
    }
}

fn assert_scan(found: &Entries, contents: &Contents, range: &KeyRange, direction: Direction, limit: usize) {
    let inside = contents.iter().filter(|(key, _)| range.contains(key));
    let mut expected: Vec<_> = inside.map(|(key, value)| (&key[..], &value[..])).collect();
    if direction == Direction::Backward {
        expected.reverse();
    }
    expected.truncate(limit);
    assert_eq!(found.iter().collect::<Vec<_>>(), expected, "{range:?} {direction:?} {limit}");
}

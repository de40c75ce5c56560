//! Random work on a simulated disk, with a power loss tried at every file operation, and with kills, a full disk, failed
//! syncs and damaged files. `MINUET_CRASH_SEEDS=1000` runs more seeds, and `MINUET_CRASH_SEED=7` replays one.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind;
use std::panic::catch_unwind;
use std::time::Duration;

use fastrand::Rng;
use minuet_storage::{
    Direction, Durability, Error, Freshness, KeyRange, LogDetail, Lsn, Result, Retention, Snapshot, Store,
};

use crate::fixture::{Contents, Fixture, key, keys, setting};
use crate::simulator::{Disk, Fault};

const STEPS: usize = 60;
const KEYS: u32 = 120;
const TREE: &str = "test";

/// The contents of each branch and named snapshot.
type World = BTreeMap<String, Contents>;

fn read_world(store: &Store) -> Result<World> {
    store.check()?;
    let Some(tree) = store.tree(TREE) else { return Ok(World::new()) };
    let mut world = World::new();
    for name in store.names(tree.id) {
        let entries = match store.branch(tree.id, &name) {
            Some(branch) => store.begin().scan(branch.id, &KeyRange::all(), Direction::Forward, usize::MAX)?,
            None => {
                store.named_snapshot(tree.id, &name).unwrap().scan(&KeyRange::all(), Direction::Forward, usize::MAX)?
            }
        };
        let contents = entries.iter().map(|(key, value)| (key.to_vec(), value.to_vec())).collect();
        if let Some(branch) = store.branch(tree.id, &name) {
            for last in store.change_log(branch.id, Lsn(0)..Lsn(u64::MAX), Direction::Backward, 1)? {
                assert_eq!(last.payload, digest(&contents), "a commit and its log entry were parted");
                assert!(last.before.is_none() || store.snapshot_by_id(tree.id, last.version)?.is_some());
            }
        }
        world.insert(name, contents);
    }
    Ok(world)
}

/// What each commit logs.
fn digest(contents: &Contents) -> Vec<u8> {
    let mut hasher = DefaultHasher::new();
    contents.hash(&mut hasher);
    hasher.finish().to_le_bytes().into()
}

struct Run {
    rng: Rng,
    disk: Disk,
    store: Store,
    page_bytes: usize,
    keeps_change_log: bool,
    /// What a crash may leave: the last acknowledged state, and each one since.
    possible: Vec<World>,
    trace: Vec<String>,
}

impl Run {
    /// Returns its file operations.
    fn seed(seed: u64) -> Vec<String> {
        let (rng, disk, page_bytes) = (Rng::with_seed(seed), Disk::new(seed), usize::MAX);
        disk.state().power_losses = Some(Vec::new());
        let store = disk.open_store(page_bytes).unwrap();
        let keeps_change_log = seed.is_multiple_of(2);
        let mut run =
            Run { rng, disk, store, page_bytes, keeps_change_log, possible: vec![World::new()], trace: Vec::new() };
        (0..STEPS).for_each(|_| run.step());
        run.restart(run.disk.after_power_loss());
        run.trace
    }

    fn step(&mut self) {
        let before = self.possible.len();
        let outcome = match self.rng.u8(..100) {
            _ if self.world().is_empty() => self.create_tree(),
            0..55 => self.commit(),
            55..65 => self.change_names(),
            65..72 => self.store.checkpoint().map(|()| false),
            72..76 => self.store.collect_garbage().map(|_| false),
            76..83 => self.store.tend_log().map(|()| true),
            83..86 => return self.restart(self.disk.after_power_loss()),
            86..89 => return self.restart(self.disk.after_kill()),
            89..94 => return self.plan_fault(&self.disk.clone()),
            _ => self.damage_a_copy().map(|()| true),
        };
        self.check_power_losses();
        match outcome {
            Ok(true) => drop(self.possible.drain(..self.possible.len() - 1)),
            Ok(false) => {}
            Err(error) => self.recover_from(&error, before),
        }
    }

    fn world(&self) -> &World {
        self.possible.last().unwrap()
    }

    fn next_world(&mut self) -> &mut World {
        self.possible.push(self.world().clone());
        self.possible.last_mut().unwrap()
    }

    fn any_name(&mut self, is_wanted: impl Fn(&str) -> bool) -> Option<String> {
        let names: Vec<_> = self.world().keys().filter(|name| is_wanted(name)).cloned().collect();
        self.rng.choice(names)
    }

    fn any_branch(&mut self) -> (String, minuet_storage::BranchId) {
        let name = self.any_name(|name| !name.starts_with("snapshot")).unwrap();
        let branch = self.store.branch(self.store.tree(TREE).unwrap().id, &name).unwrap().id;
        (name, branch)
    }

    /// Like each kind of step, returns whether all work so far is acknowledged as durable.
    fn create_tree(&mut self) -> Result<bool> {
        self.next_world().insert("main".into(), Contents::new());
        self.store.create_tree(TREE).map(|_| true)
    }

    fn commit(&mut self) -> Result<bool> {
        if self.keeps_change_log {
            self.store.start_change_log()?;
            self.store.set_retention(Retention { period: Duration::MAX, budget_bytes: u64::MAX });
        }
        let (mut transaction, mut world) = (self.store.begin(), self.world().clone());
        for _ in 0..[1, 1, 4, 40][self.rng.usize(..4)] {
            let ((name, branch), number) = (self.any_branch(), self.rng.u32(..KEYS));
            let (contents, range) = (world.get_mut(&name).unwrap(), keys(number..number + self.rng.u32(1..8)));
            if self.rng.u8(..10) == 0 {
                transaction.delete_range(branch, &range)?;
                contents.retain(|key, _| !range.contains(key));
            } else {
                // Zeros look like a write that never reached the disk.
                let value = vec![self.rng.u8(..3); self.rng.usize(..60)];
                transaction.put(branch, &key(number), &value)?;
                contents.insert(key(number).into(), value);
            }
        }
        for (name, contents) in &world {
            if let Some(branch) = self.store.branch(self.store.tree(TREE).unwrap().id, name) {
                let detail = if contents.len().is_multiple_of(3) { LogDetail::Snapshots } else { LogDetail::Payload };
                transaction.log(branch.id, detail, digest(contents))?;
            }
        }
        self.possible.push(world);
        let durability = if self.rng.u8(..4) == 0 { Durability::Deferred } else { Durability::Synced };
        transaction.commit(durability).map(|_| durability == Durability::Synced)
    }

    fn change_names(&mut self) -> Result<bool> {
        let tree = self.store.tree(TREE).unwrap().id;
        let name = format!("{} {}", ["branch", "snapshot"][self.rng.usize(..2)], self.rng.u8(..2));
        if self.world().contains_key(&name) {
            self.next_world().remove(&name);
            return match self.store.branch(tree, &name) {
                Some(branch) => self.store.drop_branch(branch.id).map(|()| true),
                None => self.store.drop_snapshot(tree, &name).map(|()| true),
            };
        }
        let (origin, branch) = self.any_branch();
        let snapshot: Snapshot = self.store.snapshot(&[branch], Freshness::Latest)?.remove(0);
        let contents = self.world()[&origin].clone();
        self.next_world().insert(name.clone(), contents);
        if name.starts_with("branch") {
            self.store.create_branch(&name, &snapshot).map(|_| true)
        } else {
            self.store.name_snapshot(&snapshot, &name).map(|()| true)
        }
    }

    fn plan_fault(&mut self, disk: &Disk) {
        let mut state = disk.state();
        let fault = if self.rng.bool() { Fault::Full } else { Fault::FailedSync };
        state.fault = Some((state.trace.len() + self.rng.usize(..12), fault));
    }

    /// Either the log has stopped for good, or the step had no effect.
    fn recover_from(&mut self, error: &Error, states_before: usize) {
        assert!(matches!(error, Error::Io { .. }), "{error}");
        self.disk.state().fault = None;
        if self.store.tend_log().is_ok() {
            assert!(!self.disk.state().failed_syncs.iter().any(|name| name.starts_with("log-")));
            self.possible.truncate(states_before);
            return assert!(read_world(&self.store).unwrap() == *self.world(), "a failed step left a trace");
        }
        assert!(self.store.create_tree("late").is_err());
        self.restart(if self.rng.clone().bool() { self.disk.after_kill() } else { self.disk.after_power_loss() });
    }

    /// Recovery meets power losses and faults too, and may have less memory than the run before it.
    fn restart(&mut self, mut disk: Disk) {
        self.check_power_losses();
        self.page_bytes = [4 << 10, 16 << 10, usize::MAX][self.rng.usize(..3)];
        if self.rng.u8(..4) == 0 {
            self.plan_fault(&disk);
        }
        self.store = loop {
            disk.state().power_losses = Some(Vec::new());
            self.disk = disk;
            let opened = self.disk.open_store(self.page_bytes);
            self.check_power_losses();
            match opened {
                Ok(store) => break store,
                Err(error) => assert!(matches!(error, Error::Io { .. }), "{error}"),
            }
            disk = self.disk.after_kill();
        };
        let found = read_world(&self.store).unwrap();
        assert!(self.possible.contains(&found), "a restart lost a commit or kept a part of one");
        // What recovery has shown, no later crash may take back.
        self.possible = vec![found];
    }

    fn check_power_losses(&mut self) {
        let (disks, trace) = {
            let mut state = self.disk.state();
            let disks = state.power_losses.replace(Vec::new()).unwrap();
            let trace = state.trace[state.trace.len() - disks.len()..].to_vec();
            (disks, trace)
        };
        for (disk, operation) in disks.iter().zip(trace) {
            // A recovery that has to evict is slow, so only some do.
            let page_bytes = if self.rng.u8(..16) == 0 { self.page_bytes } else { usize::MAX };
            match disk.open_store(page_bytes).and_then(|store| read_world(&store)) {
                Ok(found) => assert!(self.possible.contains(&found), "a wrong state after power loss at: {operation}"),
                Err(error) => panic!("{error}, after power loss at: {operation}"),
            }
            self.trace.push(operation);
        }
    }

    fn damage_a_copy(&mut self) -> Result<()> {
        self.store.tend_log()?;
        self.store.tend_log()?;
        for _ in 0..8 {
            let mut files = self.disk.after_power_loss().files();
            let name = self.rng.choice(files.keys()).unwrap().clone();
            let file = files.get_mut(&name).unwrap();
            let at = self.rng.usize(..file.len().max(1));
            let mut culprit = name.as_str();
            match self.rng.u8(..6) {
                0 => file.truncate(at),
                1..5 if !file.is_empty() => file[at] ^= 1 << self.rng.u8(..8),
                _ => {
                    files.remove(&name);
                    // Nothing records the name of the oldest segment.
                    culprit = if name.starts_with("log-") { "log-" } else { culprit };
                }
            }
            match Disk::with_files(0, files).open_store(self.page_bytes).and_then(|store| read_world(&store)) {
                Ok(found) => assert!(found == *self.world(), "damage to {name} at {at} went unnoticed"),
                Err(error) => assert!(error.to_string().contains(culprit), "{name} is damaged, but: {error}"),
            }
        }
        Ok(())
    }
}

#[test]
fn every_crash_leaves_all_acknowledged_commits_and_no_partial_one() {
    let (first, mut power_losses) = (setting("MINUET_CRASH_SEED"), 0);
    let count = setting("MINUET_CRASH_SEEDS").unwrap_or(if first.is_some() { 1 } else { 3 });
    for seed in (first.unwrap_or(0)..).take(count as usize) {
        let trace = catch_unwind(|| Run::seed(seed));
        power_losses += trace.unwrap_or_else(|_| panic!("replay with MINUET_CRASH_SEED={seed}")).len();
    }
    println!("{power_losses} power losses");
}

/// In this seed a full disk fails a collection that has pruned a merge base, and a later one frees the base's pages.
#[test]
fn a_failed_collection_keeps_the_merge_bases_that_the_log_still_has() {
    assert!(!Run::seed(25).is_empty());
}

#[test]
fn a_seed_replays_the_same_file_operations() {
    assert_eq!(Run::seed(0), Run::seed(0));
}

fn on(disk: &Disk) -> Fixture {
    Fixture::of(disk.open_store(usize::MAX).unwrap())
}

fn try_put(fixture: &Fixture, number: u32) -> Result<()> {
    let mut transaction = fixture.store.begin();
    transaction.put(fixture.main, &key(number), b"value")?;
    transaction.commit(Durability::Synced).map(drop)
}

#[test]
fn a_failed_sync_of_the_log_stops_writes_until_a_restart() {
    for seed in 0..20 {
        let disk = Disk::new(seed);
        let fixture = on(&disk);
        fixture.put(1, b"value");
        disk.state().fault = Some((0, Fault::FailedSync));
        assert!(matches!(try_put(&fixture, 2), Err(Error::Io { .. })));
        assert!(matches!(try_put(&fixture, 3), Err(Error::Io { .. })));
        let mut reader = fixture.store.begin();
        assert!(reader.get(fixture.main, &key(2)).and_then(|_| reader.wait_durable()).is_err());

        // The kernel still shows the second commit, so recovery must make it durable before it builds on it.
        let disk = disk.after_kill();
        on(&disk).put(4, b"value");
        let fixture = on(&disk.after_power_loss());
        assert_eq!([1, 2, 3, 4].map(|number| fixture.get(number).is_some()), [true, true, false, true]);
    }
}

#[test]
fn a_lost_segment_is_noticed_even_if_a_sync_failed_when_it_was_begun() {
    let segments = |disk: &Disk| disk.files().into_keys().filter(|name| name.starts_with("log-")).collect::<Vec<_>>();
    let started = |seed| {
        let disk = Disk::new(seed);
        (on(&disk), disk)
    };
    let (fixture, disk) = started(0);
    let commits = (0..).find(|number| try_put(&fixture, *number).is_ok() && segments(&disk).len() > 1).unwrap();
    let witness_sync = format!("sync {}", segments(&disk)[0]);
    let failing = disk.state().trace.iter().rposition(|operation| *operation == witness_sync).unwrap();

    for seed in 0..20 {
        let (fixture, disk) = started(seed);
        disk.state().fault = Some((failing, Fault::FailedSync));
        assert_eq!((0..=commits).find(|number| try_put(&fixture, *number).is_err()), Some(commits));
        let disk = disk.after_kill();
        on(&disk).put(commits, b"acknowledged");

        let (mut files, lost) = (disk.after_power_loss().files(), segments(&disk).pop().unwrap());
        files.remove(&lost);
        let refusal = Disk::with_files(0, files).open_store(usize::MAX).err().unwrap();
        assert!(refusal.to_string().contains(&lost), "{refusal}");
    }
}

#[test]
fn a_full_disk_fails_a_checkpoint_only_until_there_is_room() {
    let disk = Disk::new(0);
    let fixture = on(&disk);
    fixture.fill(0..100, b"value");
    let is_full = |result| matches!(result, Err(Error::Io { source, .. }) if source.kind() == ErrorKind::StorageFull);
    disk.state().fault = Some((0, Fault::Full));
    assert!(is_full(fixture.store.checkpoint()));
    disk.state().fault = None;
    fixture.put(100, b"value");
    fixture.store.checkpoint().unwrap();

    disk.state().fault = Some((0, Fault::Full));
    assert!(is_full(try_put(&fixture, 101)));
    assert!(fixture.get(0).is_some());
    let fixture = on(&disk.after_power_loss());
    assert!((0..=100).all(|number| fixture.get(number).is_some()));
}

#[test]
fn a_flipped_bit_in_the_last_commit_is_noticed_straight_after_a_kill() {
    let disk = Disk::new(0);
    let fixture = on(&disk);
    fixture.put(1, b"the last commit");
    let mut files = disk.after_kill().files();
    let (name, log) = files.iter_mut().find(|(name, _)| name.starts_with("log-")).unwrap();
    let (name, at) = (name.clone(), memchr::memmem::find(log, b"the last commit").unwrap());
    log[at] ^= 1;
    let refusal = Disk::with_files(0, files).open_store(usize::MAX).err().unwrap();
    assert!(matches!(&refusal, Error::Corrupt { place, .. } if place.ends_with(&name)), "{refusal}");
}

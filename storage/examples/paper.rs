//! The paper's experiments on snapshots (§6.3), on a store in memory, with YCSB's keys.
//!
//! `cargo run --release -p minuet-storage --example paper [ROUNDS]` prints a line for each measurement: the experiment,
//! the figure, the setting and the value. `bench/run paper` makes tables of them.

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use minuet_storage::{BranchId, Direction, Durability, Freshness, KeyRange, Lsn, Options, Result, Snapshot, Store};

const KEYS: usize = 1_000_000;
const RUN: Duration = Duration::from_millis(700);
/// The dent is measured in so many steps of this length before the snapshot, and in three times as many after it.
const STEPS: i32 = 20;
const STEP: Duration = Duration::from_millis(10);

struct Table {
    store: Store,
    main: BranchId,
    /// In order.
    keys: Vec<[u8; 14]>,
}

fn main() -> Result<()> {
    let rounds = std::env::args().nth(1).map_or(1, |text| text.parse().expect("ROUNDS is a number"));
    let table = Table::load()?;
    for round in 0..rounds {
        dent(&table)?;
        staleness(&table)?;
        for length in [10, 1000, 100_000] {
            for borrows in [round % 2 == 0, round % 2 == 1] {
                borrowing(&table, length, borrows)?;
            }
        }
    }
    Ok(())
}

/// Figure 14.
fn dent(table: &Table) -> Result<()> {
    // The tip first makes every page its own.
    rate(Instant::now() + RUN, || table.update())?;
    let (mut snapshot, mut rates) = (None, Vec::new());
    for step in -STEPS..3 * STEPS {
        if step == 0 {
            snapshot = Some(table.snapshot(Freshness::Latest)?);
        }
        rates.push((step * STEP.as_millis() as i32, rate(Instant::now() + STEP, || table.update())?));
    }
    drop(snapshot);
    rates.iter().for_each(|(time, rate)| println!("dent updates {time} {rate}"));
    Ok(())
}

fn staleness(table: &Table) -> Result<()> {
    println!("staleness updates none {}", rate(Instant::now() + RUN, || table.update())?);
    for age in [0, 10, 50, 250, 1000] {
        let freshness = Freshness::Stale { max_age: Duration::from_millis(age), includes: Lsn::default() };
        let (updates, scans) = table.mix(1, 1, || table.scan(&table.snapshot(freshness)?, KEYS / 10))?;
        println!("staleness updates {age} {updates}\nstaleness latency {age} {}", 1000.0 / scans);
    }
    Ok(())
}

/// Figure 15. A request borrows only a snapshot begun after it arrived, so requests that come one at a time never do.
fn borrowing(table: &Table, length: usize, borrows: bool) -> Result<()> {
    let turn = Mutex::new(());
    let snapshot = || {
        let _alone = (!borrows).then(|| turn.lock());
        table.snapshot(Freshness::Latest)
    };
    let (updates, scans) = table.mix(12, 3, || table.scan(&snapshot()?, length))?;
    let mode = if borrows { "on" } else { "off" };
    println!("borrowing {mode} {length} {scans}\nborrowing-updates {mode} {length} {updates}");
    Ok(())
}

impl Table {
    fn load() -> Result<Table> {
        let store = Store::in_memory(Options { leaf_bytes: 4096, ..Options::default() });
        let (main, mut random) = (store.create_tree("usertable")?.main, fastrand::Rng::with_seed(0));
        let key = |_| std::array::from_fn(|at| b"user".get(at).copied().unwrap_or_else(|| random.u8(b'0'..=b'9')));
        let mut keys: Vec<[u8; 14]> = (0..KEYS).map(key).collect();
        keys.sort_unstable();
        keys.dedup();
        let mut transaction = store.begin();
        keys.iter().try_for_each(|key| transaction.put(main, key, &[0; 8]))?;
        transaction.commit(Durability::Synced)?;
        Ok(Table { store, main, keys })
    }

    fn update(&self) -> Result<()> {
        let mut transaction = self.store.begin();
        transaction.put(self.main, &self.keys[fastrand::usize(..self.keys.len())], &fastrand::u64(..).to_le_bytes())?;
        transaction.commit(Durability::Synced).map(drop)
    }

    fn snapshot(&self, freshness: Freshness) -> Result<Snapshot> {
        Ok(self.store.snapshot(&[self.main], freshness)?.remove(0))
    }

    fn scan(&self, snapshot: &Snapshot, length: usize) -> Result<()> {
        let expected = &self.keys[fastrand::usize(..=self.keys.len() - length)..][..length];
        let found = snapshot.scan(&KeyRange { start: expected[0].to_vec(), end: None }, Direction::Forward, length)?;
        assert_eq!(found.get(length - 1).0, expected[length - 1], "a scan ended at the wrong key");
        Ok(())
    }

    /// Updates and scans a second, with so many threads for each.
    fn mix(&self, updaters: usize, scanners: usize, scan: impl Fn() -> Result<()> + Sync) -> Result<(f64, f64)> {
        let end = Instant::now() + RUN;
        let total = |threads: Vec<thread::ScopedJoinHandle<Result<f64>>>| {
            threads.into_iter().map(|thread| thread.join().expect("a thread panicked")).sum::<Result<f64>>()
        };
        thread::scope(|scope| {
            let updaters = (0..updaters).map(|_| scope.spawn(|| rate(end, || self.update()))).collect();
            let scanners = (0..scanners).map(|_| scope.spawn(|| rate(end, &scan))).collect();
            Ok((total(updaters)?, total(scanners)?))
        })
    }
}

/// Repeats an operation until `end`, and returns how many it made a second.
fn rate(end: Instant, operation: impl Fn() -> Result<()>) -> Result<f64> {
    let (began, mut count) = (Instant::now(), 0.0);
    while Instant::now() < end {
        operation()?;
        count += 1.0;
    }
    Ok(count / began.elapsed().as_secs_f64())
}

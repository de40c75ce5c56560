//! Times the store's basic operations on a million rows of 100 bytes, in a temporary directory.
//!
//! `cargo run --release -p minuet-storage --example measure`

use std::error::Error;
use std::hint::black_box;
use std::thread;
use std::time::Instant;

use minuet_storage::{BranchId, Direction, Durability, Freshness, KeyRange, LockMode, Options, Result, Store, Wait};

const ROWS: u64 = 1_000_000;
const VALUE: [u8; 92] = [7; 92];
const THREADS: u64 = 8;

fn main() -> Result<(), Box<dyn Error>> {
    let directory = tempfile::tempdir()?;
    let store = Store::open(&directory, Options::default())?;
    let main = store.create_tree("measure")?.main;
    let snapshot = || Ok(store.snapshot(&[main], Freshness::Latest)?.remove(0));

    let mut load = store.begin();
    time("insert, per row", ROWS, |row| load.insert(main, &row.to_be_bytes(), &VALUE))?;
    once("commit of all rows", || load.commit(Durability::Synced))?;
    once("checkpoint", || store.checkpoint())?;
    time("get of a random row", ROWS, |_| store.begin().get(main, &any_key()))?;
    time("get of a hot row", ROWS, |_| store.begin().get(main, &[0; 8]))?;
    time("update, deferred", 200_000, |_| update(&store, main, Durability::Deferred))?;
    time("update, synced", 5000, |_| update(&store, main, Durability::Synced))?;
    once("40,000 synced updates on 8 threads", || updates_in_parallel(&store, main, 40_000))?;

    let before = snapshot()?;
    time("update and fresh snapshot", 1000, |_| update(&store, main, Durability::Deferred).and_then(|()| snapshot()))?;
    let after = snapshot()?;
    time("snapshot of an unchanged branch", 100_000, |_| snapshot())?;
    time("branch", 200, |number| store.create_branch(&number.to_string(), &after))?;
    once("diff of 1,000 changes", || before.diff(&after, &KeyRange::all()).collect::<Result<Vec<_>>>())?;
    once("scan of all rows", || after.scan(&KeyRange::all(), Direction::Forward, usize::MAX))?;
    once("collection", || store.collect_garbage())?;
    drop(store);
    once("recovery", || Store::open(&directory, Options::default()))?;
    Ok(())
}

fn any_key() -> [u8; 8] {
    fastrand::u64(..ROWS).to_be_bytes()
}

/// Locks, reads and writes one row, as an UPDATE does.
fn update(store: &Store, branch: BranchId, durability: Durability) -> Result<()> {
    let (key, wait) = (any_key(), Wait::Until { deadline: None, interrupted: &|| false });
    let mut transaction = store.begin();
    transaction.lock(branch, b"table", LockMode::Shared, wait)?;
    transaction.lock(branch, &key, LockMode::Exclusive, wait)?;
    let mut value = transaction.get(branch, &key)?.unwrap_or_default();
    value.fill(fastrand::u8(..));
    transaction.put(branch, &key, &value)?;
    transaction.commit(durability).map(drop)
}

fn updates_in_parallel(store: &Store, branch: BranchId, count: u64) -> Result<()> {
    let share = || (0..count / THREADS).try_for_each(|_| update(store, branch, Durability::Synced));
    thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS).map(|_| scope.spawn(share)).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("an updater panicked"))
    })
}

fn time<T>(name: &str, count: u64, mut operation: impl FnMut(u64) -> Result<T>) -> Result<()> {
    let began = Instant::now();
    (0..count).try_for_each(|number| operation(number).map(|result| drop(black_box(result))))?;
    println!("{name:<36} {:>10.2?}", began.elapsed().div_f64(count as f64));
    Ok(())
}

fn once<T>(name: &str, operation: impl FnOnce() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    let result = operation()?;
    println!("{name:<36} {:>10.2?}", began.elapsed());
    Ok(result)
}

//! Transactions that outgrow the work memory, beside other transactions and crashes.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use minuet_storage::{Durability, Error, Lsn, MemoryPool, Options, Result, Store, Transaction};
use tempfile::TempDir;

use crate::fixture::{Fixture, contents, key, keys};
use crate::simulator::Disk;

const ROWS: u32 = 30_000;

fn short_of_memory(options: Options) -> Options {
    Options { work_memory: MemoryPool::new(2 << 20), ..options }
}

fn loaded(directory: &TempDir) -> Fixture {
    let fixture = Fixture::open(directory.path(), short_of_memory(Options::default()));
    rewrite(&fixture, 0..ROWS, 0).commit(Durability::Deferred).unwrap();
    fixture
}

fn rewrite(fixture: &Fixture, numbers: Range<u32>, generation: u8) -> Transaction {
    let mut transaction = fixture.store.begin();
    numbers.for_each(|number| transaction.put(fixture.main, &key(number), &[generation; 100]).unwrap());
    transaction
}

/// Calls `step` again and again while the transaction commits.
fn commit_beside(transaction: Transaction, mut step: impl FnMut() + Send) -> Result<Lsn> {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                step();
            }
        });
        let committed = transaction.commit(Durability::Synced);
        is_done.store(true, Relaxed);
        committed
    })
}

fn assert_no_page_is_left_over(fixture: &Fixture) {
    fixture.store.collect_garbage().unwrap();
    assert_eq!(fixture.store.check().unwrap(), fixture.stat("pages_live"));
}

#[test]
fn other_commits_go_on_and_none_is_lost() {
    let directory = TempDir::new().unwrap();
    let fixture = loaded(&directory);
    let mut next = ROWS;
    let step = || {
        fixture.put(next, b"small");
        next += 1;
        let snapshot = fixture.snapshot();
        assert_eq!(snapshot.get(&key(0)).unwrap(), snapshot.get(&key(ROWS - 1)).unwrap());
    };
    commit_beside(rewrite(&fixture, 0..ROWS, 1), step).unwrap();
    let values: Vec<_> = contents(&fixture.snapshot()).into_values().collect();
    let (large, small) = values.split_at(ROWS as usize);
    assert!(large.iter().all(|value| *value == [1; 100]));
    assert!(next > ROWS && small == vec![b"small"; (next - ROWS) as usize]);
    assert_eq!(fixture.store.work_memory().used(), 0);
    assert_no_page_is_left_over(&fixture);
}

#[test]
fn one_who_read_while_the_commit_was_staged_conflicts_with_it() {
    let directory = TempDir::new().unwrap();
    let fixture = loaded(&directory);
    let mut readers = Vec::new();
    let step = || {
        let (mut at_tip, mut on_snapshot, snapshot) =
            (fixture.store.begin(), fixture.store.begin(), fixture.snapshot());
        if at_tip.get(fixture.main, &key(0)).unwrap() == Some(vec![0; 100]) {
            on_snapshot.note_snapshot_read(&snapshot, keys(0..1));
            readers.extend([at_tip, on_snapshot]);
        }
        fixture.put(ROWS, b"so that the next snapshot is a new one");
    };
    commit_beside(rewrite(&fixture, 0..ROWS, 1), step).unwrap();
    assert!(!readers.is_empty());
    assert!(readers.iter_mut().all(|reader| matches!(reader.validate(), Err(Error::Conflict))));
}

#[test]
fn an_insert_that_has_spilled_loses_only_to_the_same_key() {
    let directory = TempDir::new().unwrap();
    let fixture = Fixture::open(directory.path(), short_of_memory(Options::default()));
    let insert_even = |numbers: Range<u32>| {
        let mut transaction = fixture.store.begin();
        assert!(numbers.step_by(2).all(|number| transaction.insert(fixture.main, &key(number), &[1; 100]).unwrap()));
        transaction
    };
    let winner = insert_even(0..ROWS);
    fixture.put(7, b"between");
    winner.commit(Durability::Deferred).unwrap();

    let mut loser = insert_even(ROWS..2 * ROWS);
    assert!(!loser.insert(fixture.main, &key(ROWS), b"again").unwrap());
    fixture.put(ROWS + 8, b"first");
    assert!(matches!(loser.commit_in_place(Durability::Deferred), Err(Error::Conflict)));
    assert_eq!(loser.lost_key().unwrap(), Some((fixture.main, key(ROWS + 8).to_vec())));
    drop(loser);
    assert_eq!(contents(&fixture.snapshot()).len() as u32, ROWS / 2 + 2);
    assert_no_page_is_left_over(&fixture);
}

#[test]
fn long_keys_that_differ_only_at_their_ends_are_found() {
    let directory = TempDir::new().unwrap();
    let fixture = Fixture::open(directory.path(), short_of_memory(Options::default()));
    let (mut transaction, long) = (fixture.store.begin(), |number| [&[7; 4000][..], &key(number)].concat());
    (0..4000).step_by(2).for_each(|number| transaction.put(fixture.main, &long(number), b"").unwrap());
    assert!(
        (0..4000).all(|number| transaction.get(fixture.main, &long(number)).unwrap().is_some() == (number % 2 == 0))
    );
}

#[test]
fn more_reads_than_fit_are_still_validated() {
    let directory = TempDir::new().unwrap();
    let fixture = loaded(&directory);
    for (changed, conflicts) in [(ROWS + 1, false), (0, true), (ROWS / 2, true), (ROWS - 1, true)] {
        let mut transaction = rewrite(&fixture, ROWS..ROWS + 1, 1);
        assert!((0..ROWS).all(|number| transaction.get(fixture.main, &key(number)).unwrap().is_some()));
        fixture.put(changed, b"changed");
        assert_eq!(matches!(transaction.commit(Durability::Deferred), Err(Error::Conflict)), conflicts, "{changed}");
    }
}

#[test]
fn a_crash_during_the_commit_leaves_all_of_it_or_none() {
    let disk = Disk::new(1);
    let options = Options { leaf_bytes: 8192, fanout: 250, segment_bytes: 1 << 20, ..disk.options() };
    let fixture = Fixture::of(Store::open("/simulated", short_of_memory(options)).unwrap());
    let (mut crashes, mut pages) = (Vec::new(), fixture.stat("pages_live"));
    let step = || {
        if fixture.stat("pages_live") > pages + 100 {
            pages = fixture.stat("pages_live");
            fixture.put(ROWS, b"");
            fixture.store.checkpoint().unwrap();
            crashes.push(disk.after_power_loss());
        }
    };
    commit_beside(rewrite(&fixture, 0..ROWS, 1), step).unwrap();
    let rows = |disk: Disk| {
        let fixture = Fixture::of(disk.open_store(usize::MAX).unwrap());
        let rows = contents(&fixture.snapshot()).range(..key(ROWS).to_vec()).count() as u32;
        assert_no_page_is_left_over(&fixture);
        assert!(rows > 0 || fixture.stat("pages_live") < 20);
        rows
    };
    assert!(crashes.into_iter().map(rows).all(|rows| rows == 0 || rows == ROWS));
    assert_eq!(rows(disk.after_power_loss()), ROWS);
}

//! Stores larger than their memory, and transactions larger than theirs.

use minuet_storage::{
    Direction, Durability, Error, KeyRange, LockMode, MemoryPool, Options, Result, Transaction, Wait,
};

use crate::fixture::{Fixture, contents, key, keys};
use crate::simulator::Disk;

const BUDGET: usize = 256 << 10;
/// Of 100 bytes each: over four times the budget.
const ROWS: u32 = 10_000;

fn open(disk: &Disk, page_bytes: usize) -> Fixture {
    let options = Options { leaf_bytes: 2048, fanout: 32, segment_bytes: 1 << 20, page_bytes, ..disk.options() };
    Fixture::open("/simulated".as_ref(), options)
}

fn load(fixture: &Fixture, byte: u8) {
    (0..ROWS).step_by(100).for_each(|first| fixture.fill(first..first + 100, &[byte; 100]));
}

#[track_caller]
fn assert_holds(fixture: &Fixture, expected: impl Fn(u32) -> u8) {
    assert!((0..ROWS).all(|number| fixture.get(number).unwrap() == [expected(number); 100]));
    assert!(fixture.stat("page_bytes") <= BUDGET as u64);
    fixture.store.check().unwrap();
}

#[test]
fn a_store_four_times_its_budget_loads_restarts_and_answers() {
    let disk = Disk::new(0);
    let fixture = open(&disk, BUDGET);
    for first in (0..ROWS).step_by(100) {
        fixture.fill(first..first + 100, &[1; 100]);
        assert!(fixture.stat("page_bytes") <= BUDGET as u64);
    }
    fixture.store.name_snapshot(&fixture.snapshot(), "old").unwrap();
    load(&fixture, 2);
    assert_holds(&fixture, |_| 2);

    let fixture = open(&disk.after_power_loss(), BUDGET);
    assert_holds(&fixture, |_| 2);
    let old = contents(&fixture.store.named_snapshot(fixture.tree, "old").unwrap());
    assert!(old.len() == ROWS as usize && old.values().all(|value| *value == [1; 100]));
}

#[test]
fn recovery_evicts_when_the_log_holds_more_than_memory() {
    let disk = Disk::new(0);
    let fixture = open(&disk, usize::MAX);
    load(&fixture, 1);
    assert_eq!(fixture.stat("checkpoints"), 0);
    let fixture = open(&disk.after_power_loss(), BUDGET);
    assert!(fixture.stat("page_bytes") <= BUDGET as u64 && fixture.stat("pages_evicted") > 0);
    assert_holds(&fixture, |_| 1);
}

#[test]
fn one_commit_can_touch_more_pages_than_memory_holds() {
    let disk = Disk::new(0);
    let fixture = open(&disk, BUDGET);
    load(&fixture, 1);
    let before = fixture.snapshot();
    let mut transaction = fixture.store.begin();
    (0..ROWS).step_by(20).for_each(|number| transaction.put(fixture.main, &key(number), &[2; 100]).unwrap());
    transaction.commit(Durability::Synced).unwrap();
    assert!(fixture.stat("page_bytes") <= 2 * BUDGET as u64);
    let crashed = disk.after_power_loss();
    fixture.store.checkpoint().unwrap();
    assert!(contents(&before).values().all(|value| *value == [1; 100]));
    for fixture in [fixture, open(&crashed, BUDGET)] {
        assert_holds(&fixture, |number| if number % 20 == 0 { 2 } else { 1 });
    }
}

#[test]
fn old_versions_are_evicted_before_older_pages_of_the_tip() {
    let disk = Disk::new(0);
    let fixture = open(&disk, 3 << 20);
    load(&fixture, 1);
    let mut versions = Vec::new();
    while fixture.stat("pages_evicted") < 500 {
        versions.push(fixture.snapshot());
        fixture.fill(0..500, &[2; 100]);
        fixture.store.checkpoint().unwrap();
    }
    // Reading an evicted page would bring it back, or push another out.
    let usage = || (fixture.stat("page_bytes"), fixture.stat("pages_evicted"));
    let before = usage();
    assert!((0..ROWS).all(|number| fixture.get(number).is_some()));
    assert_eq!(usage(), before);
}

#[test]
fn writes_reads_and_locks_beyond_the_pool_are_refused() {
    let pool = MemoryPool::new(1 << 20);
    let fixture = Fixture::in_memory(Options { work_memory: pool.clone(), ..Options::default() });
    load(&fixture, 1);
    let main = fixture.main;
    type Demand<'a> = &'a dyn Fn(&mut Transaction, u32) -> Result<()>;
    let demands: [Demand; 5] = [
        &|transaction, number| transaction.put(main, &key(number), &[2; 100]),
        &|transaction, number| transaction.delete(main, &key(number)),
        &|transaction, number| transaction.get(main, &key(number)).map(drop),
        &|transaction, number| transaction.scan(main, &keys(number..ROWS), Direction::Forward, 100).map(drop),
        &|transaction, number| transaction.lock(main, &key(number), LockMode::Exclusive, Wait::No),
    ];
    for demand in demands {
        let mut transaction = fixture.store.begin();
        let refused = (0..100_000).try_for_each(|number| demand(&mut transaction, number));
        assert!(matches!(refused, Err(Error::OutOfMemory(_))));
        drop(transaction);
        assert_eq!(pool.used(), 0);
    }
    assert_eq!(fixture.snapshot().scan(&KeyRange::all(), Direction::Forward, usize::MAX).unwrap().len(), ROWS as usize);
}

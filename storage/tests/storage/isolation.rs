//! Interleavings of two transactions: the anomalies that must fail, and the near misses that must not.

use minuet_storage::{Direction, Durability, Error, MAX_KEY_BYTES, Options, Result, Transaction};

use crate::fixture::{Fixture, key, keys, tiny};

/// Keys 10 to 19, in one leaf.
fn ten_rows() -> Fixture {
    let fixture = Fixture::in_memory(Options::default());
    fixture.fill(10..20, b"old");
    fixture
}

fn reader_of(fixture: &Fixture, number: u32) -> Transaction {
    let mut transaction = fixture.store.begin();
    transaction.get(fixture.main, &key(number)).unwrap();
    transaction
}

fn write_and_commit(fixture: &Fixture, mut transaction: Transaction, number: u32) -> Result<()> {
    transaction.put(fixture.main, &key(number), b"mine")?;
    transaction.commit(Durability::Synced).map(drop)
}

#[track_caller]
fn assert_conflict<T: std::fmt::Debug>(result: Result<T>) {
    assert!(matches!(result, Err(Error::Conflict)), "{result:?}");
}

#[test]
fn a_lost_update_conflicts() {
    let fixture = ten_rows();
    let late = reader_of(&fixture, 10);
    fixture.put(10, b"new");
    assert_conflict(write_and_commit(&fixture, late, 10));
    assert_eq!(fixture.get(10).unwrap(), b"new");
}

#[test]
fn write_skew_conflicts() {
    let fixture = ten_rows();
    let (first, second) = (reader_of(&fixture, 10), reader_of(&fixture, 11));
    write_and_commit(&fixture, first, 11).unwrap();
    assert_conflict(write_and_commit(&fixture, second, 10));
}

#[test]
fn two_inserts_of_one_key_conflict() {
    let fixture = ten_rows();
    let mut late = fixture.store.begin();
    assert!(late.insert(fixture.main, &key(30), b"late").unwrap());
    fixture.put(30, b"early");
    assert_conflict(late.commit(Durability::Synced));
}

#[test]
fn a_phantom_conflicts_only_within_what_a_limited_scan_covered() {
    for (direction, phantom, conflicts) in [
        (Direction::Forward, 5, true),
        (Direction::Forward, 25, false),
        (Direction::Backward, 25, true),
        (Direction::Backward, 5, false),
    ] {
        let fixture = ten_rows();
        let mut scanner = fixture.store.begin();
        scanner.scan(fixture.main, &keys(0..30), direction, 3).unwrap();
        fixture.put(phantom, b"new");
        assert_eq!(write_and_commit(&fixture, scanner, 99).is_err(), conflicts, "{direction:?} {phantom}");
    }
}

#[test]
fn read_skew_fails_at_the_read() {
    let fixture = Fixture::in_memory(tiny());
    fixture.fill(0..100, b"old");
    let mut reader = reader_of(&fixture, 0);
    fixture.fill(0..100, b"new");
    assert_conflict(reader.get(fixture.main, &key(99)));
    assert_eq!(reader.peek(fixture.main, &key(99)).unwrap().unwrap(), b"new");
}

#[test]
fn neighbours_snapshots_and_splits_abort_no_one() {
    let fixture = ten_rows();
    let mut transaction = reader_of(&fixture, 10);
    transaction.scan(fixture.main, &keys(12..18), Direction::Forward, usize::MAX).unwrap();
    fixture.put(11, b"new");
    let _snapshot = fixture.snapshot();
    fixture.fill(20..5000, b"new");
    assert_eq!(transaction.get(fixture.main, &key(11)).unwrap().unwrap(), b"new");
    write_and_commit(&fixture, transaction, 10).unwrap();
}

#[test]
fn a_bulk_insert_beside_a_busy_writer_is_validated_once_and_still_reads_the_latest() {
    let fixture = ten_rows();
    let mut bulk = reader_of(&fixture, 10);
    // Descending, so that each is a read of its own.
    for number in (100..2000).rev() {
        fixture.put(10_000 + number, b"rival");
        assert!(bulk.insert(fixture.main, &key(number), b"bulk").unwrap());
    }
    assert_eq!(fixture.stat("snapshots_created"), 1);
    assert!(!bulk.insert(fixture.main, &key(11_999), b"bulk").unwrap());
    fixture.put(15, b"new");
    assert_eq!(bulk.scan(fixture.main, &keys(15..16), Direction::Forward, 9).unwrap().get(0).1, b"new");
    bulk.validate().unwrap();

    fixture.fill(10..12, b"new");
    assert_conflict(bulk.get(fixture.main, &key(11)));
    assert_conflict(bulk.commit(Durability::Synced));
}

#[test]
fn a_load_conflicts_only_with_a_rival_that_takes_one_of_its_keys() {
    for (taken, conflicts) in [(100, true), (101, false), (50_001, false), (50_002, true), (99_998, true)] {
        let fixture = ten_rows();
        let mut load = fixture.store.begin();
        (100..100_000).step_by(2).for_each(|number| assert!(load.insert(fixture.main, &key(number), b"load").unwrap()));
        fixture.put(taken, b"rival");
        assert_eq!(load.commit(Durability::Synced).is_err(), conflicts, "{taken}");
    }
}

#[test]
fn an_inserted_key_must_stay_free_even_when_reads_are_forgotten() {
    for (taken, conflicts) in [(10, false), (30, true), (31, false)] {
        let fixture = ten_rows();
        let mut transaction = reader_of(&fixture, 10);
        transaction.insert(fixture.main, &key(30), b"kept").unwrap();
        let savepoint = transaction.savepoint();
        transaction.insert(fixture.main, &key(31), b"undone").unwrap();
        transaction.forget_reads();
        transaction.rollback_to(savepoint);
        transaction.forget_reads();
        fixture.put(taken, b"rival");
        assert_eq!(transaction.commit(Durability::Synced).is_err(), conflicts, "{taken}");
    }
}

#[test]
fn a_snapshot_read_conflicts_only_with_a_change_in_its_range() {
    for (changed, conflicts) in [(49, false), (50, true), (149, true), (150, false)] {
        let fixture = Fixture::in_memory(tiny());
        fixture.fill(0..200, b"old");
        let mut transaction = fixture.store.begin();
        transaction.note_snapshot_read(&fixture.snapshot(), keys(50..150));
        fixture.put(changed, b"new");
        let _later = fixture.snapshot();
        assert_eq!(transaction.validate().is_err(), conflicts, "{changed}");
        assert_eq!(write_and_commit(&fixture, transaction, 999).is_err(), conflicts, "{changed}");
    }
}

#[test]
fn a_rollback_keeps_the_reads_and_a_retry_forgets_them() {
    let fixture = ten_rows();
    let mut transaction = reader_of(&fixture, 10);
    transaction.forget_reads();
    let savepoint = transaction.savepoint();
    transaction.get(fixture.main, &key(11)).unwrap();
    transaction.put(fixture.main, &key(12), b"undone").unwrap();
    assert!(transaction.has_writes_in(fixture.main, &keys(12..13)));
    assert!(!transaction.has_writes_in(fixture.main, &keys(0..12)));
    fixture.fill(10..12, b"new");

    transaction.rollback_to(savepoint);
    assert!(!transaction.has_writes());
    assert_conflict(transaction.validate());
    transaction.retry_from(savepoint);
    write_and_commit(&fixture, transaction, 13).unwrap();
    assert_eq!(fixture.get(12).unwrap(), b"old");
}

#[test]
fn a_key_above_the_limit_is_refused_and_never_found() {
    let fixture = ten_rows();
    let mut transaction = fixture.store.begin();
    let long = vec![1; 100_000];
    assert!(matches!(transaction.put(fixture.main, &long, b""), Err(Error::KeyTooLarge { size: 100_000, .. })));
    assert_eq!(transaction.get(fixture.main, &long).unwrap(), None);
    transaction.put(fixture.main, &long[..MAX_KEY_BYTES], b"fits").unwrap();
    transaction.commit(Durability::Synced).unwrap();
    assert_eq!(fixture.snapshot().get(&long[..MAX_KEY_BYTES]).unwrap().unwrap(), b"fits");
}

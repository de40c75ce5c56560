//! Threads that race on tiny pages, while snapshots, collection and checkpoints run beside them.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;
use minuet_storage::{Direction, Durability, Error, Freshness, KeyRange, LockMode, Result, Transaction, Wait};
use tempfile::TempDir;

use crate::fixture::{Contents, Fixture, contents, key, keys, tiny};

const THREADS: u32 = 4;
const ROUNDS: u32 = 1500;

/// Runs `work` on each thread, and `beside` again and again until they are done.
fn race(work: impl Fn(u32) + Sync, beside: impl Fn() + Sync) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                beside();
            }
        });
        let work = &work;
        let workers: Vec<_> = (0..THREADS).map(|thread| scope.spawn(move || work(thread))).collect();
        let results: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        done.store(true, SeqCst);
        assert!(results.iter().all(|result| result.is_ok()));
    });
}

fn number(bytes: Option<Vec<u8>>) -> u32 {
    bytes.map_or(0, |bytes| u32::from_be_bytes(bytes.try_into().unwrap()))
}

/// An account exists only while it holds something, so transfers also insert and delete.
fn transfer(fixture: &Fixture, mut transaction: Transaction, from: u32, to: u32) -> Result<()> {
    let main = fixture.main;
    let balance = number(transaction.get(main, &key(from))?);
    let amount = balance.min(3);
    match balance - amount {
        0 => transaction.delete(main, &key(from))?,
        left => transaction.put(main, &key(from), &left.to_be_bytes())?,
    }
    let balance = number(transaction.get(main, &key(to))?) + amount;
    if balance > 0 {
        transaction.put(main, &key(to), &balance.to_be_bytes())?;
    }
    transaction.commit(Durability::Deferred).map(drop)
}

#[test]
fn no_reader_ever_sees_a_transfer_half_done() {
    let directory = TempDir::new().unwrap();
    let fixture = Fixture::open(directory.path(), tiny());
    fixture.fill(0..100, &4u32.to_be_bytes());
    let total = |contents: Contents| contents.into_values().map(|value| number(Some(value))).sum::<u32>();
    let transfers = |thread| {
        let mut rng = Rng::with_seed(u64::from(thread));
        for _ in 0..ROUNDS {
            let result = transfer(&fixture, fixture.store.begin(), rng.u32(..300), rng.u32(..300));
            assert!(matches!(result, Ok(()) | Err(Error::Conflict)), "{result:?}");
        }
    };
    race(transfers, || {
        let snapshot = fixture.snapshot();
        match fixture.store.begin().scan(fixture.main, &KeyRange::all(), Direction::Backward, usize::MAX) {
            Ok(found) => assert_eq!(found.iter().map(|(_, value)| number(Some(value.into()))).sum::<u32>(), 400),
            Err(error) => assert!(matches!(error, Error::Conflict), "{error}"),
        }
        let mut auditor = fixture.store.begin();
        match (0..300).map(|account| auditor.get(fixture.main, &key(account)).map(number)).sum::<Result<u32>>() {
            Ok(sum) => assert_eq!(sum, 400),
            Err(error) => assert!(matches!(error, Error::Conflict), "{error}"),
        }
        fixture.store.collect_garbage().unwrap();
        assert_eq!(total(contents(&snapshot)), 400);
    });
    fixture.store.check().unwrap();
    let before = contents(&fixture.snapshot());
    drop(fixture);
    assert_eq!(contents(&Fixture::open(directory.path(), tiny()).snapshot()), before);
}

#[test]
fn writers_of_different_keys_never_conflict_or_lose_a_write() {
    let fixture = Fixture::in_memory(tiny());
    let own_keys = |thread| {
        let mut rng = Rng::with_seed(u64::from(thread));
        let mut expected = Contents::new();
        for round in 0..ROUNDS {
            let mut transaction = fixture.store.begin();
            for _ in 0..if round % 100 == 0 { 800 } else { 2 } {
                let key = key(rng.u32(..200) * THREADS + thread);
                assert_eq!(transaction.get(fixture.main, &key).unwrap(), expected.remove(&key[..]));
                if rng.u32(..ROUNDS) < round {
                    transaction.delete(fixture.main, &key).unwrap();
                } else {
                    transaction.put(fixture.main, &key, &round.to_be_bytes()).unwrap();
                    expected.insert(key.into(), round.to_be_bytes().into());
                }
            }
            transaction.commit(Durability::Synced).unwrap();
        }
    };
    race(own_keys, || {
        fixture.snapshot();
        fixture.store.collect_garbage().unwrap();
    });
    fixture.store.check().unwrap();
    assert!(fixture.stat("splits") > 0 && fixture.stat("merges") > 0);
}

#[test]
fn writers_that_lock_a_hot_key_all_succeed() {
    let fixture = Fixture::in_memory(tiny());
    let increments = |_| {
        for _ in 0..ROUNDS {
            let mut transaction = fixture.store.begin();
            let wait = Wait::Until { deadline: None, interrupted: &|| false };
            transaction.lock(fixture.main, b"table", LockMode::Shared, wait).unwrap();
            transaction.lock(fixture.main, &key(0), LockMode::Exclusive, wait).unwrap();
            let count = number(transaction.get(fixture.main, &key(0)).unwrap());
            transaction.put(fixture.main, &key(0), &(count + 1).to_be_bytes()).unwrap();
            transaction.commit(Durability::Synced).unwrap();
        }
    };
    race(increments, || drop(fixture.snapshot()));
    assert_eq!(number(fixture.get(0)), THREADS * ROUNDS);
}

#[test]
fn a_range_is_replaced_atomically_on_two_branches() {
    let fixture = Fixture::in_memory(tiny());
    let branches = [fixture.main, fixture.store.create_branch("twin", &fixture.snapshot()).unwrap()];
    let replacements = |thread| {
        let mut rng = Rng::with_seed(u64::from(thread));
        for _ in 0..ROUNDS / 10 {
            let mut transaction = fixture.store.begin();
            let first = rng.u32(..400);
            for branch in branches {
                transaction.delete_range(branch, &keys(0..500)).unwrap();
                (first..first + 100).for_each(|number| transaction.put(branch, &key(number), &key(first)).unwrap());
            }
            transaction.commit(Durability::Synced).unwrap();
        }
    };
    race(replacements, || {
        let cut = fixture.store.snapshot(&branches, Freshness::Latest).unwrap();
        let found = contents(&cut[0]);
        assert!(matches!(found.len(), 0 | 100) && found.values().all(|value| Some(value) == found.keys().next()));
        assert_eq!(found, contents(&cut[1]));
    });
    fixture.store.check().unwrap();
}

//! Row locks: modes, queues and deadlocks.

use std::thread;
use std::time::Instant;

use minuet_storage::LockMode::{Exclusive, Shared};
use minuet_storage::{Durability, Error, LockMode, Options, Transaction, Wait};

use crate::fixture::{Fixture, key};

fn block() -> Wait<'static> {
    Wait::Until { deadline: None, interrupted: &|| false }
}

fn holder(fixture: &Fixture, name: &[u8], mode: LockMode) -> Transaction {
    let mut transaction = fixture.store.begin();
    transaction.lock(fixture.main, name, mode, block()).unwrap();
    transaction
}

fn is_free(fixture: &Fixture, name: &[u8], mode: LockMode) -> bool {
    fixture.store.begin().lock(fixture.main, name, mode, Wait::No).is_ok()
}

fn await_waiters(fixture: &Fixture, count: u64) {
    while fixture.stat("lock_waits") < count {
        thread::yield_now();
    }
}

#[test]
fn a_savepoint_takes_back_an_upgrade_and_later_locks() {
    let fixture = Fixture::in_memory(Options::default());
    let mut transaction = holder(&fixture, b"a", Shared);
    let savepoint = transaction.savepoint();
    transaction.lock(fixture.main, b"a", Exclusive, Wait::No).unwrap();
    transaction.lock(fixture.main, b"b", Exclusive, Wait::No).unwrap();
    assert!(!is_free(&fixture, b"a", Shared) && !is_free(&fixture, b"b", Shared));
    transaction.release_locks_since(savepoint);
    assert!(is_free(&fixture, b"a", Shared) && !is_free(&fixture, b"a", Exclusive));
    assert!(is_free(&fixture, b"b", Exclusive));
    drop(transaction);
    assert!(is_free(&fixture, b"a", Exclusive));
}

#[test]
fn waiters_are_served_in_order_of_arrival() {
    let fixture = &Fixture::in_memory(Options::default());
    let first = holder(fixture, b"a", Shared);
    thread::scope(|scope| {
        for turn in 1..=4 {
            scope.spawn(move || {
                let mut transaction = holder(fixture, b"a", if turn == 2 { Shared } else { Exclusive });
                let order = [transaction.get(fixture.main, &key(0)).unwrap().unwrap_or_default(), vec![turn]].concat();
                transaction.put(fixture.main, &key(0), &order).unwrap();
                transaction.commit(Durability::Synced).unwrap();
            });
            await_waiters(fixture, turn.into());
        }
        drop(first);
    });
    assert_eq!(fixture.get(0).unwrap(), [1, 2, 3, 4]);
}

#[test]
fn an_upgrade_passes_the_queue() {
    let fixture = Fixture::in_memory(Options::default());
    let (mut upgrader, other) = (holder(&fixture, b"a", Shared), holder(&fixture, b"a", Shared));
    thread::scope(|scope| {
        scope.spawn(|| holder(&fixture, b"a", Exclusive));
        await_waiters(&fixture, 1);
        let main = fixture.main;
        let upgrade = scope.spawn(move || upgrader.lock(main, b"a", Exclusive, block()));
        await_waiters(&fixture, 2);
        drop(other);
        assert!(upgrade.join().unwrap().is_ok());
    });
}

#[test]
fn a_deadlock_has_exactly_one_victim() {
    let crossed: &[(&[u8], LockMode, &[u8])] =
        &[(b"a", Exclusive, b"b"), (b"b", Exclusive, b"c"), (b"c", Shared, b"a")];
    let upgrades: &[(&[u8], LockMode, &[u8])] = &[(b"a", Shared, b"a"), (b"a", Shared, b"a")];
    for cycle in [crossed, upgrades] {
        let fixture = Fixture::in_memory(Options::default());
        let main = fixture.main;
        let holders: Vec<_> =
            cycle.iter().map(|(held, mode, wanted)| (holder(&fixture, held, *mode), *wanted)).collect();
        let waiters: Vec<_> = holders
            .into_iter()
            .map(|(mut transaction, wanted)| thread::spawn(move || transaction.lock(main, wanted, Exclusive, block())))
            .collect();
        let errors: Vec<_> = waiters.into_iter().filter_map(|waiter| waiter.join().unwrap().err()).collect();
        assert!(matches!(errors[..], [Error::Deadlock]), "{errors:?}");
    }
}

#[test]
fn a_waiter_that_gives_up_leaves_the_queue() {
    let fixture = Fixture::in_memory(Options::default());
    let _holder = holder(&fixture, b"a", Shared);
    let mut waiter = fixture.store.begin();
    let interrupted = Wait::Until { deadline: None, interrupted: &|| true };
    assert!(matches!(waiter.lock(fixture.main, b"a", Exclusive, interrupted), Err(Error::Interrupted)));
    let expired = Wait::Until { deadline: Some(Instant::now()), interrupted: &|| false };
    assert!(matches!(waiter.lock(fixture.main, b"a", Exclusive, expired), Err(Error::LockUnavailable)));
    assert!(is_free(&fixture, b"a", Shared));
}

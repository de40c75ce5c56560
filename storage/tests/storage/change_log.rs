//! The change log: its order, the snapshots around a bulk commit, and its bounds.

use std::thread;
use std::time::Duration;

use fastrand::Rng;
use minuet_storage::{
    BranchId, Direction, Durability, Error, Freshness, KeyRange, LogDetail, LogEntry, Lsn, Options, Retention, Store,
};

use crate::fixture::{Contents, Fixture, contents, key, tiny};

const DAY: Duration = Duration::from_secs(86_400);

fn logging(budget_bytes: u64) -> Fixture {
    let fixture = Fixture::in_memory(Options { background: false, ..tiny() });
    fixture.store.start_change_log().unwrap();
    fixture.store.set_retention(Retention { period: DAY, budget_bytes });
    fixture
}

fn entries(store: &Store, branch: BranchId) -> Vec<LogEntry> {
    store.change_log(branch, Lsn(0)..Lsn(u64::MAX), Direction::Forward, usize::MAX).unwrap()
}

/// The payload is the value and then the keys, a byte each.
fn commit(store: &Store, branch: BranchId, detail: LogDetail, payload: &[u8]) {
    let mut transaction = store.begin();
    payload[1..].iter().for_each(|number| transaction.put(branch, &key((*number).into()), &payload[..1]).unwrap());
    transaction.log(branch, detail, payload.to_vec()).unwrap();
    transaction.commit(Durability::Deferred).unwrap();
}

#[test]
fn replaying_the_log_of_racing_writers_gives_each_bulk_commits_snapshots_and_then_the_tip() {
    let fixture = logging(u64::MAX);
    let Fixture { store, tree, main } = &fixture;
    thread::scope(|scope| {
        for seed in 0..4 {
            scope.spawn(move || {
                let mut rng = Rng::with_seed(seed);
                for _ in 0..300 {
                    let (detail, keys) =
                        if rng.u8(..10) == 0 { (LogDetail::Snapshots, 30) } else { (LogDetail::Payload, 2) };
                    commit(store, *main, detail, &(0..=keys).map(|_| rng.u8(..100)).collect::<Vec<_>>());
                    match rng.u8(..50) {
                        0 => drop(store.collect_garbage().unwrap()),
                        1..4 => drop(store.snapshot(&[*main], Freshness::Latest).unwrap()),
                        _ => {}
                    }
                }
            });
        }
    });
    let (log, mut replayed) = (entries(store, *main), Contents::new());
    let kept = |id| contents(&store.snapshot_by_id(*tree, id).unwrap().unwrap());
    assert!(log.len() == 1200 && log.iter().any(|entry| entry.before.is_some()));
    for LogEntry { before, version, payload, .. } in log {
        assert!(before.is_none_or(|before| kept(before) == replayed));
        replayed.extend(payload[1..].iter().map(|number| (key((*number).into()).into(), payload[..1].into())));
        assert!(before.is_none() || kept(version) == replayed);
    }
    assert_eq!(replayed, contents(&fixture.snapshot()));
    store.check().unwrap();
}

#[test]
fn a_commit_that_fails_logs_nothing() {
    let fixture = logging(u64::MAX);
    let mut loser = fixture.store.begin();
    loser.get(fixture.main, &key(1)).unwrap();
    loser.put(fixture.main, &key(2), b"lost").unwrap();
    loser.log(fixture.main, LogDetail::Snapshots, b"lost".into()).unwrap();
    fixture.put(1, b"unlogged");
    assert!(matches!(loser.commit(Durability::Synced), Err(Error::Conflict)));
    assert!(
        entries(&fixture.store, fixture.main).is_empty() && fixture.store.automatic_snapshots().unwrap().is_empty()
    );
}

#[test]
fn the_budget_costs_a_busy_branch_its_oldest_entries_and_a_quiet_one_none() {
    let Fixture { store, main, .. } = &logging(20_000);
    let quiet = store.fork("quiet", *main).unwrap();
    commit(store, quiet, LogDetail::Payload, &[0, 1]);
    (0..=255).cycle().take(1024).for_each(|value| commit(store, *main, LogDetail::Payload, &[value, 1]));
    store.collect_garbage().unwrap();
    let values: Vec<u8> = entries(store, *main).iter().map(|entry| entry.payload[0]).collect();
    assert!((100..200).contains(&values.len()) && values.last() == Some(&255) && values.is_sorted(), "{values:?}");
    assert_eq!(entries(store, quiet).len(), 1);
    store.check().unwrap();
}

#[test]
fn entries_go_with_their_branch_or_after_the_period_and_the_log_goes_on() {
    let Fixture { store, main, .. } = &logging(u64::MAX);
    let dropped = store.fork("dropped", *main).unwrap();
    [dropped, *main].into_iter().for_each(|branch| commit(store, branch, LogDetail::Snapshots, &[0, 1]));
    store.drop_branch(dropped).unwrap();
    store.collect_garbage().unwrap();
    assert_eq!([dropped, *main].map(|branch| entries(store, branch).len()), [0, 1]);

    store.set_retention(Retention { period: Duration::from_nanos(1), budget_bytes: u64::MAX });
    store.collect_garbage().unwrap();
    assert!(entries(store, *main).is_empty());
    commit(store, *main, LogDetail::Payload, &[7, 1]);
    assert_eq!(entries(store, *main)[0].payload, [7, 1]);
}

#[test]
fn the_logs_own_tree_takes_no_snapshot() {
    let Fixture { store, main, .. } = &logging(u64::MAX);
    let own = store.tree("/changes").unwrap().main;
    assert!(matches!(store.snapshot(&[own], Freshness::Latest), Err(Error::Refused(_))));
    commit(store, *main, LogDetail::Payload, &[0, 1]);
    assert_eq!(store.begin().scan(own, &KeyRange::all(), Direction::Forward, 9).unwrap().len(), 1);
}

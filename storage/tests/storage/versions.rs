//! Snapshots, branches and their names.

use std::time::Duration;

use minuet_storage::{Durability, Error, Freshness, KeyRange, Lsn, Options, Snapshot};

use crate::fixture::{Fixture, contents, key, tiny};

#[test]
fn an_unchanged_branch_gets_its_last_snapshot_again() {
    let fixture = Fixture::in_memory(tiny());
    let first = fixture.snapshot();
    assert_eq!(fixture.snapshot().id(), first.id());
    fixture.put(1, b"new");
    assert!(fixture.snapshot().id() > first.id());
}

#[test]
fn a_stale_snapshot_may_lack_a_commit_unless_told_to_include_it() {
    let fixture = Fixture::in_memory(tiny());
    fixture.snapshot();
    let mut transaction = fixture.store.begin();
    transaction.put(fixture.main, &key(1), b"new").unwrap();
    let commit = transaction.commit(Durability::Synced).unwrap();
    let rows = |max_age, includes| {
        contents(&fixture.store.snapshot(&[fixture.main], Freshness::Stale { max_age, includes }).unwrap()[0]).len()
    };
    assert_eq!(rows(Duration::MAX, Lsn::default()), 0);
    assert_eq!(rows(Duration::MAX, commit), 1);
    fixture.put(2, b"new");
    assert_eq!(rows(Duration::ZERO, Lsn::default()), 2);
}

#[test]
fn stale_snapshots_of_two_branches_are_still_one_cut() {
    let fixture = Fixture::in_memory(tiny());
    let twin = fixture.store.create_branch("twin", &fixture.snapshot()).unwrap();
    let mut transaction = fixture.store.begin();
    transaction.put(fixture.main, &key(1), b"both").unwrap();
    transaction.put(twin, &key(1), b"both").unwrap();
    transaction.commit(Durability::Synced).unwrap();
    fixture.snapshot_of(twin);
    let any_age = Freshness::Stale { max_age: Duration::MAX, includes: Lsn::default() };
    let cut = fixture.store.snapshot(&[fixture.main, twin, twin], any_age).unwrap();
    assert_eq!(cut.iter().map(|snapshot| contents(snapshot).len()).collect::<Vec<_>>(), [1, 1, 1]);
}

#[test]
fn branches_cost_no_pages_until_they_are_written() {
    let fixture = Fixture::in_memory(Options::default());
    fixture.fill(0..5000, b"shared");
    let (origin, pages) = (fixture.snapshot(), fixture.stat("pages_live"));
    let create = |number| fixture.store.create_branch(&format!("b{number}"), &origin).unwrap();
    let branches: Vec<_> = (0..300).map(create).collect();
    assert_eq!(fixture.stat("pages_live"), pages);

    for branch in &branches {
        let mut transaction = fixture.store.begin();
        transaction.put(*branch, &key(7), &key(branch.0 as u32)).unwrap();
        transaction.commit(Durability::Synced).unwrap();
    }
    assert_eq!(fixture.stat("pages_live"), pages + 2 * 300);
    for branch in branches {
        assert_eq!(fixture.store.begin().get(branch, &key(7)).unwrap().unwrap(), key(branch.0 as u32));
        fixture.store.drop_branch(branch).unwrap();
    }
    fixture.store.collect_garbage().unwrap();
    assert_eq!(fixture.stat("pages_live"), pages);
}

#[test]
fn an_old_snapshot_does_not_keep_the_versions_after_it() {
    let fixture = Fixture::in_memory(Options::default());
    fixture.put(0, b"first");
    let oldest = fixture.snapshot();
    for round in 0..50 {
        fixture.put(0, &[round]);
        fixture.snapshot();
    }
    fixture.store.collect_garbage().unwrap();
    assert_eq!(fixture.stat("pages_live"), 4);
    assert_eq!(oldest.get(&key(0)).unwrap().unwrap(), b"first");
}

#[test]
fn one_write_changes_the_id_of_one_subtree_and_one_leaf() {
    let fixture = Fixture::in_memory(tiny());
    fixture.fill(0..500, b"old");
    let ids = |snapshot: &Snapshot| {
        let subtrees = snapshot.subtrees(&KeyRange::all()).unwrap();
        let leaves = subtrees.iter().flat_map(|subtree| snapshot.leaves(subtree, &KeyRange::all()).unwrap());
        leaves.map(|leaf| leaf.id()).chain(subtrees.iter().map(|subtree| subtree.id())).collect::<Vec<_>>()
    };
    let before = ids(&fixture.snapshot());
    fixture.put(250, b"new");
    assert_eq!(ids(&fixture.snapshot()).iter().filter(|id| !before.contains(id)).count(), 2);
}

#[test]
fn branches_and_snapshots_share_their_names() {
    let fixture = Fixture::in_memory(tiny());
    let (store, snapshot) = (&fixture.store, fixture.snapshot());
    let generation = store.names_generation();
    store.name_snapshot(&snapshot, "monday").unwrap();
    assert!(store.names_generation() > generation);
    assert!(matches!(store.create_branch("monday", &snapshot), Err(Error::NameTaken(_))));
    assert!(matches!(store.name_snapshot(&snapshot, "main"), Err(Error::NameTaken(_))));
    assert!(matches!(store.drop_snapshot(fixture.tree, "main"), Err(Error::NotFound(_))));
    assert!(matches!(store.drop_branch(fixture.main), Err(Error::MainBranch)));
    assert!(matches!(store.create_tree("test"), Err(Error::NameTaken(_))));
    assert_eq!(store.snapshots(fixture.tree).unwrap()[0].name.as_deref(), Some("monday"));

    let other = store.create_tree("").unwrap();
    store.name_snapshot(&fixture.snapshot_of(other.main), "monday").unwrap();
    assert!(store.snapshot_by_id(fixture.tree, snapshot.id()).unwrap().is_some());
    assert!(store.snapshot_by_id(other.id, snapshot.id()).unwrap().is_none());
}

#[test]
fn a_dropped_tree_fails_its_transactions_but_not_its_snapshots() {
    let fixture = Fixture::in_memory(tiny());
    fixture.fill(0..100, b"kept");
    let (store, snapshot) = (&fixture.store, fixture.snapshot());
    let mut transaction = store.begin();
    transaction.put(fixture.main, &key(1), b"lost").unwrap();
    store.drop_tree(fixture.tree).unwrap();
    assert!(matches!(transaction.commit(Durability::Synced), Err(Error::BranchGone)));
    assert!(matches!(store.create_branch("late", &snapshot), Err(Error::NotFound(_))));
    store.collect_garbage().unwrap();
    assert_eq!(contents(&snapshot).len(), 100);
    drop(snapshot);
    store.collect_garbage().unwrap();
    assert_eq!(fixture.stat("pages_live"), 0);
}

#[test]
fn a_cut_of_a_tree_shows_every_branch_at_one_moment_and_freezes_only_those_that_moved() {
    let fixture = Fixture::in_memory(tiny());
    let (store, origin) = (&fixture.store, fixture.snapshot());
    let branches: Vec<_> = (0..50).map(|number| store.create_branch(&number.to_string(), &origin).unwrap()).collect();
    let write = |branch, number| {
        let mut transaction = store.begin();
        transaction.put(branch, &key(number), b"new").unwrap();
        transaction.commit(Durability::Synced).unwrap();
    };
    store.cut(origin.tree(), Freshness::Latest).unwrap();
    write(branches[7], 1);
    let created = fixture.stat("snapshots_created");
    let cut = store.cut(origin.tree(), Freshness::Latest).unwrap();
    assert_eq!(fixture.stat("snapshots_created"), created + 1);

    for number in 2..4 {
        branches.iter().for_each(|branch| write(*branch, number));
        store.snapshot(&branches[..25], Freshness::Latest).unwrap();
    }
    store.drop_branch(branches[7]).unwrap();
    let young = store.fork("young", fixture.main).unwrap();
    fixture.snapshot_of(young);
    store.collect_garbage().unwrap();
    for (number, branch) in branches.iter().enumerate() {
        assert_eq!(contents(&cut.snapshot(*branch).unwrap()).len(), usize::from(number == 7));
    }
    assert!(cut.snapshot(young).is_none());
}

#[test]
fn a_cut_of_a_tree_never_splits_a_commit_to_two_branches() {
    let fixture = Fixture::in_memory(tiny());
    let (store, origin) = (&fixture.store, fixture.snapshot());
    let branches: Vec<_> = (0..20).map(|number| store.create_branch(&number.to_string(), &origin).unwrap()).collect();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for number in 0..2000 {
                let mut transaction = store.begin();
                transaction.put(fixture.main, &key(number), b"").unwrap();
                transaction.put(branches[number as usize % branches.len()], &key(number), b"").unwrap();
                transaction.commit(Durability::Synced).unwrap();
            }
        });
        while !writer.is_finished() {
            let cut = store.cut(origin.tree(), Freshness::Latest).unwrap();
            let rows = |branch: &_| contents(&cut.snapshot(*branch).unwrap()).len();
            assert_eq!(branches.iter().map(rows).sum::<usize>(), rows(&fixture.main));
        }
    });
}

//! Commits that are built in a workspace, beside other writers.

use minuet_storage::{Durability, Error, KeyRange, Transaction, Workspace};
use tempfile::TempDir;

use crate::fixture::{Fixture, contents, key, keys, tiny};

/// It has rewritten the keys below 100, which are its own.
fn prepared(fixture: &Fixture) -> Workspace {
    fixture.fill(0..200, b"old");
    let start = fixture.snapshot();
    let (mut workspace, mut writes) =
        (fixture.store.workspace(&start, &start, vec![keys(0..100)]).unwrap(), fixture.store.begin());
    (0..100).for_each(|number| writes.put(fixture.main, &key(number), b"new").unwrap());
    workspace.absorb(&mut writes).unwrap();
    workspace
}

fn committing(fixture: &Fixture, workspace: Workspace) -> Transaction {
    let mut transaction = fixture.store.begin();
    transaction.put(fixture.main, &key(500), b"last").unwrap();
    transaction.commit_from(workspace);
    transaction
}

#[test]
fn others_writes_are_copied_except_in_its_own_ranges() {
    let directory = TempDir::new().unwrap();
    let fixture = Fixture::open(directory.path(), tiny());
    let mut workspace = prepared(&fixture);
    fixture.fill(90..110, b"other");
    workspace.catch_up(&fixture.snapshot()).unwrap();
    let so_far = workspace.snapshot().unwrap();
    assert!(fixture.store.snapshot_by_id(fixture.tree, so_far.id()).unwrap().is_none());
    fixture.put(150, b"later");
    fixture.store.collect_garbage().unwrap();
    assert_eq!([fixture.get(0), so_far.get(&key(100)).unwrap()], [Some(b"old".into()), Some(b"other".into())]);

    let mut reader = fixture.store.begin();
    reader.get(fixture.main, &key(1)).unwrap();
    committing(&fixture, workspace).commit(Durability::Synced).unwrap();
    assert!(matches!(reader.validate(), Err(Error::Conflict)));
    drop((so_far, reader, fixture));
    let fixture = Fixture::open(directory.path(), tiny());
    let found = [0, 99, 100, 110, 150, 500].map(|number| String::from_utf8(fixture.get(number).unwrap()).unwrap());
    assert_eq!(found, ["new", "new", "other", "old", "later", "last"]);
    fixture.store.check().unwrap();
}

#[test]
fn a_rollback_discards_it_and_a_commit_must_write_to_its_branch() {
    let fixture = Fixture::in_memory(tiny());
    let (workspace, mut transaction) = (prepared(&fixture), fixture.store.begin());
    let before = transaction.savepoint();
    transaction.commit_from(workspace);
    transaction.rollback_to(before);
    transaction.put(fixture.main, &key(1), b"only").unwrap();
    transaction.commit(Durability::Synced).unwrap();
    let mut idle = fixture.store.begin();
    idle.commit_from(prepared(&fixture));
    assert!(matches!(idle.commit(Durability::Synced), Err(Error::Refused(_))));
    assert_eq!(fixture.get(0).unwrap(), b"old");
}

#[test]
fn a_branch_can_go_back_to_an_old_root_and_be_written_again() {
    let fixture = Fixture::in_memory(tiny());
    fixture.fill(0..200, b"first");
    let (old, mut expected) = (fixture.snapshot(), contents(&fixture.snapshot()));
    fixture.fill(50..300, b"second");
    let workspace = fixture.store.workspace(&fixture.snapshot(), &old, vec![KeyRange::all()]).unwrap();
    committing(&fixture, workspace).commit(Durability::Synced).unwrap();
    fixture.put(60, b"third");
    assert_eq!(contents(&old), expected);
    drop(old);
    fixture.store.collect_garbage().unwrap();
    expected.extend([(key(60).into(), b"third".into()), (key(500).into(), b"last".into())]);
    assert_eq!(contents(&fixture.snapshot()), expected);
    fixture.store.check().unwrap();
}

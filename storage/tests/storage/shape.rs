//! How full pages are, and how many of them an operation touches.

use minuet_storage::{Durability, KeyRange, Options};

use crate::fixture::{Fixture, key, keys};

const VALUE: &[u8] = &[7; 88];

fn fill_factor(fixture: &Fixture) -> f64 {
    fixture.stat("page_bytes") as f64 / (fixture.stat("pages_live") * 8192) as f64
}

#[test]
fn a_bulk_load_makes_full_leaves_under_wide_subtrees() {
    let fixture = Fixture::in_memory(Options::default());
    fixture.fill(0..60_000, VALUE);
    assert!(fill_factor(&fixture) > 0.97, "{}", fill_factor(&fixture));

    let (snapshot, all) = (fixture.snapshot(), KeyRange::all());
    let mut rows = 0;
    for subtree in snapshot.subtrees(&all).unwrap() {
        let leaves = snapshot.leaves(&subtree, &all).unwrap();
        assert!((100..=250).contains(&leaves.len()));
        rows += leaves.iter().map(|leaf| leaf.entries(&keys(5..59_000)).unwrap().len()).sum::<usize>();
    }
    assert_eq!(rows, 58_995);
}

#[test]
fn loaded_rows_can_grow_a_little_without_splitting_their_leaves() {
    let fixture = Fixture::in_memory(Options::default());
    fixture.fill(0..2000, VALUE);
    (0..2000).for_each(|number| fixture.put(number, &[7; 96]));
    assert_eq!(fixture.stat("splits"), 0);
}

#[test]
fn ascending_inserts_make_full_leaves() {
    let fixture = Fixture::in_memory(Options::default());
    fixture.put(u32::MAX, b"the next table's first row");
    (0..10_000).for_each(|number| fixture.put(number, VALUE));
    assert!(fill_factor(&fixture) > 0.9, "{}", fill_factor(&fixture));
}

#[test]
fn emptied_leaves_are_reclaimed() {
    let fixture = Fixture::in_memory(Options { fanout: 8, ..Options::default() });
    fixture.fill(0..20_000, VALUE);
    let mut transaction = fixture.store.begin();
    transaction.delete_range(fixture.main, &keys(1..10_000)).unwrap();
    (10_000..19_999).for_each(|number| transaction.delete(fixture.main, &key(number)).unwrap());
    transaction.commit(Durability::Synced).unwrap();
    assert_eq!(fixture.store.estimate(fixture.main, &KeyRange::all()).unwrap(), 2);
    assert_eq!(fixture.stat("pages_live"), 2);
}

#[test]
fn a_large_value_is_not_copied_with_its_neighbours() {
    let fixture = Fixture::in_memory(Options::default());
    let large = vec![9; 3 << 20];
    fixture.fill(0..10, VALUE);
    fixture.put(5, &large);
    let _snapshot = fixture.snapshot();
    fixture.put(4, b"new");
    fixture.put(6, b"new");
    assert!(fixture.stat("page_bytes") < 4 << 20);
    assert_eq!(fixture.get(5).unwrap(), large);
}

#[test]
fn estimates_are_close_and_samples_are_spread() {
    let fixture = Fixture::in_memory(Options::default());
    fixture.fill(0..30_000, VALUE);
    let Fixture { store, main, .. } = &fixture;
    assert_eq!(store.estimate(*main, &keys(100..600)).unwrap(), 500);
    assert!(fixture.snapshot().estimate(&keys(1000..21_000)).unwrap().abs_diff(20_000) < 400);
    assert_eq!(store.sample(*main, &keys(7..10), 100).unwrap().len(), 3);
    let sample = fixture.snapshot().sample(&keys(0..20_000), 100).unwrap();
    assert_eq!(sample.len(), 100);
    assert!(sample.iter().filter(|(found, _)| keys(0..10_000).contains(found)).count().abs_diff(50) < 5);
}

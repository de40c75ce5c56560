//! Merge bases and collection, over random version trees.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use minuet_storage::{BranchId, Descent, Durability, KeyRange, Snapshot};

use crate::fixture::{Fixture, key, tiny};

/// Each version holds its own number under this key.
const LABEL: &[u8] = b"label";

/// Every version's ancestors, itself included, and each branch's last version.
struct Model {
    ancestors: Vec<BTreeSet<usize>>,
    branches: BTreeMap<BranchId, usize>,
}

impl Model {
    fn commit(&mut self, fixture: &Fixture, branch: BranchId, parents: &[usize], descent: Option<Descent>) {
        let version = self.ancestors.len();
        let mut transaction = fixture.store.begin();
        transaction.put(branch, LABEL, version.to_string().as_bytes()).unwrap();
        transaction.put(branch, &key(version as u32 * 7 % 200), b"changed").unwrap();
        descent.into_iter().for_each(|descent| transaction.set_descent(descent));
        transaction.commit(Durability::Deferred).unwrap();
        let inherited = parents.iter().flat_map(|parent| &self.ancestors[*parent]).copied();
        self.ancestors.push(inherited.chain([version]).collect());
        self.branches.insert(branch, version);
    }

    fn assert_base(&self, fixture: &Fixture, left: &Snapshot, right: &Snapshot) {
        let base = label(&fixture.store.merge_base(left, right).unwrap().unwrap());
        let common = &self.ancestors[label(left)] & &self.ancestors[label(right)];
        let descendants: Vec<_> = common.iter().filter(|other| self.ancestors[**other].contains(&base)).collect();
        assert_eq!(descendants, [&base], "the base of {} and {}", label(left), label(right));
        let is_last = |one: &&usize| common.iter().all(|other| other == *one || !self.ancestors[*other].contains(one));
        let bases = fixture.store.merge_bases(std::slice::from_ref(left), right).unwrap();
        assert_eq!(BTreeSet::from_iter(bases.iter().map(label)), common.iter().filter(is_last).copied().collect());
    }
}

fn label(snapshot: &Snapshot) -> usize {
    String::from_utf8(snapshot.get(LABEL).unwrap().unwrap()).unwrap().parse().unwrap()
}

fn step(fixture: &Fixture, model: &mut Model, random: &mut Rng, name: &str) {
    let (store, [branch, other]) = (&fixture.store, [(); 2].map(|()| *random.choice(model.branches.keys()).unwrap()));
    let named = random.choice(store.named_snapshots(fixture.tree)).and_then(|info| info.name);
    let source = match named.as_ref().filter(|_| random.u8(..4) == 0) {
        Some(name) => store.named_snapshot(fixture.tree, name).unwrap(),
        None => fixture.snapshot_of(other),
    };
    let (ours, theirs) = (model.branches[&branch], label(&source));
    match random.u8(..16) {
        0..3 => model.commit(fixture, branch, &[ours], None),
        3..6 if model.branches.len() < 6 => {
            model.commit(fixture, store.create_branch(name, &source).unwrap(), &[theirs], None)
        }
        3..7 if branch != fixture.main => {
            store.drop_branch(branch).unwrap();
            model.branches.remove(&branch);
        }
        7 => store.name_snapshot(&source, name).unwrap(),
        8 => named.iter().for_each(|name| store.drop_snapshot(fixture.tree, name).unwrap()),
        9 => model.commit(fixture, branch, &[theirs], Some(Descent::Reset { branch, origin: source })),
        10..12 => drop(store.collect_garbage().unwrap()),
        _ => {
            let target = fixture.snapshot_of(branch);
            model.assert_base(fixture, &target, &source);
            model.commit(fixture, branch, &[ours, theirs], Some(Descent::Merge { target, source }));
        }
    }
}

fn assert_sound(fixture: &Fixture) {
    while fixture.store.collect_garbage().unwrap() > 0 {}
    assert_eq!(fixture.store.check().unwrap(), fixture.stat("pages_live"));
}

#[test]
fn the_base_is_a_latest_common_ancestor_and_goes_with_its_branches() {
    for seed in 0..8 {
        let (directory, mut random) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
        let mut fixture = Fixture::open(directory.path(), tiny());
        fixture.fill(0..200, b"initial");
        let mut model = Model { ancestors: Vec::new(), branches: BTreeMap::new() };
        model.commit(&fixture, fixture.main, &[], None);
        for round in 0..3 {
            (0..100).for_each(|number| step(&fixture, &mut model, &mut random, &format!("v{round}_{number}")));
            assert_sound(&fixture);
            drop(fixture);
            fixture = Fixture::open(directory.path(), tiny());
            // Or the next snapshot would be a new version with an old label.
            model.branches.clone().into_iter().for_each(|(branch, last)| model.commit(&fixture, branch, &[last], None));
        }
        let Fixture { store, tree, main } = &fixture;
        model.branches.keys().filter(|branch| *branch != main).for_each(|branch| store.drop_branch(*branch).unwrap());
        store
            .named_snapshots(*tree)
            .into_iter()
            .for_each(|info| store.drop_snapshot(*tree, &info.name.unwrap()).unwrap());
        let last = fixture.snapshot();
        assert_sound(&fixture);
        let all = KeyRange::all();
        let subtrees = last.subtrees(&all).unwrap();
        let leaves: usize = subtrees.iter().map(|subtree| last.leaves(subtree, &all).unwrap().len()).sum();
        let (pages, needed) = (fixture.stat("pages_live") as usize, leaves + subtrees.len());
        assert!((needed..needed + subtrees.len()).contains(&pages), "seed {seed}: {pages} pages for {needed}");
    }
}

#[test]
fn merging_back_and_forth_keeps_only_the_last_bases() {
    let fixture = Fixture::in_memory(tiny());
    fixture.fill(0..200, b"initial");
    let other = fixture.store.fork("other", fixture.main).unwrap();
    let mut model = Model { ancestors: Vec::new(), branches: BTreeMap::new() };
    let mut pages_after = |merges: usize| {
        for [from, into] in [[other, fixture.main], [fixture.main, other]].into_iter().cycle().take(merges) {
            let descent = Descent::Merge { target: fixture.snapshot_of(into), source: fixture.snapshot_of(from) };
            model.commit(&fixture, into, &[], Some(descent));
        }
        assert_sound(&fixture);
        fixture.stat("pages_live")
    };
    let settled = pages_after(400);
    assert!(pages_after(400) <= settled + settled / 10);
}

/// The paper's Figure 8: a page is copied in more versions than a descendant set could hold.
#[test]
fn a_page_copied_in_many_branches_of_a_version_tree_stays_right_in_each() {
    let fixture = Fixture::in_memory(tiny());
    fixture.fill(0..50, b"root");
    let (store, mut branches) = (&fixture.store, vec![fixture.main]);
    for number in 1..40 {
        branches.push(store.fork(&format!("b{number}"), branches[(number - 1) / 3]).unwrap());
    }
    let value = |number: usize| if number % 2 == 1 { number.to_string().into_bytes() } else { b"root".to_vec() };
    for (number, branch) in branches.iter().enumerate().rev().filter(|(number, _)| number % 2 == 1) {
        let mut transaction = store.begin();
        assert_eq!(transaction.get(*branch, &key(25)).unwrap().unwrap(), b"root");
        transaction.put(*branch, &key(25), &value(number)).unwrap();
        transaction.commit(Durability::Synced).unwrap();
    }
    store.drop_branch(branches[1]).unwrap();
    assert_sound(&fixture);
    for (number, branch) in branches.iter().enumerate().filter(|(number, _)| *number != 1) {
        assert_eq!(store.begin().get(*branch, &key(25)).unwrap(), Some(value(number)));
    }
}

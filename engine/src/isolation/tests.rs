//! Scripts of interleaved steps, run on the transaction layer alone.
//!
//! A step is `session: words -> result`, and its result may be left out if it is `ok`. A statement is `get KEY`, `sum`,
//! `add KEY` (lock the key, then add 1) or `store KEY` (set it to the sum). Every key starts at 0. The steps after
//! `meanwhile` run between the statement's first reads and its writes. `(retried)` says that it took more than one try.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use minuet_catalog::{CatalogCache, Cursor, Dependencies, LockWait, Oid, Savepoint, Transaction, Version};
use minuet_planner::Route;
use minuet_storage::{Direction, Durability, KeyRange, LockMode, Options, Store, TreeInfo};
use minuet_types::Result;

use super::access::TableScan;
use super::{Access, Attempt, Isolation, Outcome, Terms};
use crate::cancel::Canceller;

const TABLE: Oid = Oid(1);
const ROWS: &[u8] = &[2];

struct World {
    store: Store,
    tree: TreeInfo,
    blocks: BTreeMap<String, Block>,
}

struct Block {
    transaction: Transaction,
    isolation: Isolation,
    is_read_committed: bool,
    savepoint: Option<Savepoint>,
}

fn check(script: &str) {
    let store = Store::in_memory(Options::default());
    let tree = store.create_tree("test").unwrap();
    let mut world = World { store, tree, blocks: BTreeMap::new() };
    script.lines().map(str::trim).filter(|line| !line.is_empty()).for_each(|line| world.step(line));
}

impl World {
    fn step(&mut self, line: &str) {
        let (own, meanwhile) = line.split_once(", meanwhile ").unwrap_or((line, ""));
        let (step, expected) = own.split_once(" -> ").unwrap_or((own, "ok"));
        let (session, words) = step.split_once(": ").unwrap();
        let result = self.run(session, &words.split(' ').collect::<Vec<_>>(), meanwhile);
        assert_eq!(result.unwrap_or_else(|error| error.state.code().to_owned()), expected, "{line}");
    }

    fn run(&mut self, session: &str, words: &[&str], meanwhile: &str) -> Result<String> {
        let open = self.blocks.remove(session);
        let is_autocommit = open.is_none() && words[0] != "begin";
        let mut block = open.unwrap_or_else(|| {
            let party = session.as_bytes()[0].into();
            let transaction = Transaction::begin(&self.store, party, Arc::<Canceller>::default());
            let is_read_committed = words == ["begin", "read", "committed"];
            Block { transaction, isolation: Isolation::default(), is_read_committed, savepoint: None }
        });
        let mut result = "ok".to_owned();
        match words {
            ["begin", ..] | ["commit"] => {}
            ["savepoint"] => block.savepoint = Some(block.transaction.savepoint()),
            ["undo"] => {
                block.isolation.roll_back_to(&block.transaction, block.savepoint.unwrap(), block.is_read_committed)
            }
            _ => result = self.statement(&block, is_autocommit, words, meanwhile)?,
        }
        if is_autocommit || words == ["commit"] {
            block.transaction.commit_unlogged(Durability::Synced)?;
        } else {
            self.blocks.insert(session.to_owned(), block);
        }
        Ok(result)
    }

    fn statement(&mut self, block: &Block, is_autocommit: bool, words: &[&str], mut meanwhile: &str) -> Result<String> {
        let (transaction, branch) = (&block.transaction, self.tree.main);
        let (version, key) = (Version::Branch(branch), [ROWS, words.last().unwrap().as_bytes()].concat());
        let (writes, locks_first) = (matches!(words[0], "add" | "store"), words[0] == "add");
        let scan = TableScan { branch: Some(branch), table: TABLE, locks_first, needs_table_lock: writes };
        let route = if words == ["sum"] { Route::SnapshotScan } else { Route::Transaction };
        let scans = [scan].into_iter().collect();
        let access = Access { route, writes, is_plain_write: writes, skips_locked: false, scans, calls: None };
        for conflicts in 0.. {
            let terms = Terms {
                is_read_committed: block.is_read_committed,
                is_read_only: false,
                has_written: false,
                is_autocommit,
                conflicts,
                max_staleness: Duration::ZERO,
                last_commit: Default::default(),
                arrived: Default::default(),
                database: self.tree.id,
                temporary: None,
            };
            let catalogs = CatalogCache::default();
            let attempt = Attempt::new(transaction, &block.isolation, &catalogs, terms);
            let outcome = attempt.run(|| {
                attempt.start(&access, &Arc::new(Dependencies::on(transaction, version.clone())?))?;
                if writes {
                    transaction.lock(branch, &key, LockMode::Exclusive, LockWait::NoWait)?;
                }
                let read = match words[0] {
                    "get" | "add" => transaction.get(&version, &key)?.map_or(0, |value| value[0]),
                    _ => sum(transaction, &version)?,
                };
                std::mem::take(&mut meanwhile)
                    .split("; ")
                    .filter(|step| !step.is_empty())
                    .for_each(|step| self.step(step));
                let value = read + u8::from(locks_first);
                if writes { transaction.put(branch, &key, &[value]).map(|()| value) } else { Ok(value) }
            });
            match outcome {
                Outcome::Done(value) => return Ok(format!("{value}{}", if conflicts > 0 { " (retried)" } else { "" })),
                Outcome::Failed(error) => return Err(error),
                Outcome::Again => {}
            }
        }
        unreachable!()
    }
}

fn sum(transaction: &Transaction, version: &Version) -> Result<u8> {
    let (mut cursor, mut sum) = (Cursor::new(version, KeyRange::prefix(ROWS), Direction::Forward), 0);
    while let Some(entries) = cursor.next(transaction)? {
        sum += entries.iter().map(|(_, value)| value[0]).sum::<u8>();
    }
    Ok(sum)
}

#[test]
fn uncommitted_writes_are_seen_only_by_their_own_transaction_and_keep_other_writers_out() {
    check(
        "a: begin
         a: add x -> 1
         a: sum -> 1
         b: get x -> 0
         b: sum -> 0
         b: add x -> 55P03
         a: commit
         b: add x -> 2",
    );
}

#[test]
fn a_block_that_only_reads_keeps_one_snapshot_and_cannot_fail() {
    check(
        "a: begin
         b: add x -> 1
         a: get x -> 1
         b: add x -> 2
         b: add y -> 1
         a: get x -> 1
         a: sum -> 1
         a: commit",
    );
}

#[test]
fn read_committed_sees_each_commit_and_may_write_after_a_stale_read() {
    check(
        "a: begin read committed
         a: get x -> 0
         b: add x -> 1
         a: sum -> 1
         b: add x -> 2
         a: add x -> 3
         a: commit",
    );
}

#[test]
fn a_block_cannot_write_once_what_it_read_has_changed() {
    check(
        "a: begin
         a: get x -> 0
         b: add x -> 1
         a: add y -> 40001",
    );
}

#[test]
fn a_block_may_write_if_only_other_keys_have_changed() {
    check(
        "a: begin
         a: get x -> 0
         b: add y -> 1
         a: add y -> 2
         a: commit",
    );
}

#[test]
fn write_skew_fails_the_second_to_commit() {
    check(
        "a: begin
         b: begin
         a: get y -> 0
         b: get x -> 0
         a: add x -> 1
         b: add y -> 1
         a: commit
         b: commit -> 40001",
    );
}

#[test]
fn a_statement_whose_own_reads_have_changed_runs_again() {
    check(
        "a: store total -> 1 (retried), meanwhile b: add x -> 1
         a: begin
         a: add y -> 1
         a: store copy -> 4 (retried), meanwhile b: add z -> 1
         a: commit",
    );
}

#[test]
fn a_statement_is_not_retried_if_an_earlier_one_has_read_the_change() {
    check(
        "a: begin
         a: get x -> 0
         a: store total -> 40001, meanwhile b: add x -> 1",
    );
}

#[test]
fn reads_outlast_a_savepoint_but_writes_and_locks_do_not() {
    check(
        "a: begin
         a: add y -> 1
         a: savepoint
         a: add x -> 1
         a: undo
         b: add x -> 1
         a: commit -> 40001

         a: begin read committed
         a: add y -> 1
         a: savepoint
         a: add x -> 2
         a: undo
         b: add x -> 2
         a: commit
         b: sum -> 3",
    );
}

//! Seeded runs of writes, DDL, branches, merges, rebases, reverts, resets and drops, against a model.

mod model;

use std::collections::{BTreeMap, BTreeSet};
use std::thread;

use fastrand::Rng;

use self::model::{Column, DEFAULT, History, Outcome, Policy, Table, merge};
use crate::process::{Server, minuet, setting};
use crate::session::Session;

const STEPS: usize = 60;

struct Run {
    session: Session,
    random: Rng,
    history: History,
    branches: BTreeMap<String, usize>,
    snapshots: BTreeMap<String, usize>,
    /// Those that can be replayed: each one's id and branch, with its versions before and after.
    commits: Vec<(String, String, [usize; 2])>,
    /// For a failure's message.
    statements: Vec<String>,
}

/// A table as a client sees it: each row's values by column name, and each column's type and indexes.
#[derive(Debug, PartialEq)]
struct Shown {
    columns: BTreeSet<String>,
    rows: Vec<BTreeMap<String, String>>,
}

fn shown(table: &Table) -> Shown {
    let describe =
        |column: &Column| format!("{}|{}|{}", column.name, if column.is_wide { 20 } else { 23 }, column.indexes.len());
    let values = |(id, row): (&u8, &model::Row)| {
        let values =
            table.columns.iter().map(|(id, column)| (column.name.clone(), row.get(id).unwrap_or(&DEFAULT).to_string()));
        values.chain([("id".to_owned(), id.to_string())]).collect()
    };
    Shown { columns: table.columns.values().map(describe).collect(), rows: table.rows.iter().map(values).collect() }
}

fn read(session: &mut Session, version: &str) -> Shown {
    let columns = session.rows(&format!(
        "SELECT attname, atttypid, (SELECT count(*) FROM pg_index WHERE indrelid = '{version}.t'::regclass AND indkey[0] = attnum)
         FROM pg_attribute WHERE attrelid = '{version}.t'::regclass AND attnum > 1 AND NOT attisdropped"
    ));
    let names: Vec<_> = columns.iter().map(|column| column.split('|').next().unwrap()).chain(["id"]).collect();
    let rows = session.cells(&format!("SELECT {} FROM {version}.t ORDER BY id", names.join(", "))).unwrap();
    for (at, name) in names.iter().enumerate().filter(|(at, _)| columns.get(*at).is_some_and(|it| !it.ends_with("|0")))
    {
        let by_index = session.rows(&format!("SELECT 1 FROM {version}.t WHERE {name} IN (0, 2)"));
        assert_eq!(by_index.len(), rows.iter().filter(|row| row[at] != "1").count(), "the index on {version}.t.{name}");
    }
    let rows = rows.into_iter().map(|row| names.iter().map(|name| name.to_string()).zip(row).collect()).collect();
    Shown { columns: columns.iter().cloned().collect(), rows }
}

impl Run {
    fn state(&mut self, sql: String) -> String {
        let state = self.session.state(&sql);
        self.statements.push(format!("{sql}; -- {state}"));
        state
    }

    fn run(&mut self, sql: String) {
        assert_eq!(self.state(sql), "00000", "{}", self.statements.join("\n"));
    }

    fn advance(&mut self, branch: &str, table: Table, parents: &[usize]) {
        self.branches.insert(branch.to_owned(), self.history.add(table, parents));
    }

    fn last_commit(&mut self) -> Option<String> {
        self.session.rows("SELECT id FROM minuet.log LIMIT 1").pop()
    }

    /// `number` is new, and so are the names made from it.
    fn step(&mut self, number: usize) {
        let [(branch, ours), (other, theirs)] = [(); 2].map(|()| self.random.choice(self.branches.clone()).unwrap());
        let (table, name) = (self.history.table(ours).clone(), format!("v{number}"));
        let policy = [Policy::Error, Policy::Ours, Policy::Theirs][self.random.usize(..3)];
        self.run(format!("SET minuet.branch = {branch}"));
        let last = self.last_commit();
        match self.random.u8(..32) {
            0..9 => self.write(&branch, table),
            9..13 => self.alter(&branch, table, number),
            13..16 if self.branches.len() < 4 => {
                self.run(format!("CREATE BRANCH {name}"));
                self.branches.insert(name, ours);
            }
            13 if branch != "main" => {
                self.run(format!("RESET minuet.branch; DROP BRANCH {branch}"));
                self.branches.remove(&branch);
                return self.commits.retain(|(_, on, _)| *on != branch);
            }
            16 => {
                self.run(format!("CREATE SNAPSHOT {name}"));
                self.snapshots.insert(name, ours);
            }
            17 if let Some((snapshot, origin)) = self.random.choice(self.snapshots.clone()) => {
                self.run(format!("RESET BRANCH {branch} TO SNAPSHOT {snapshot}; DROP SNAPSHOT {snapshot}"));
                self.snapshots.remove(&snapshot);
                self.advance(&branch, self.history.table(origin).clone(), &[origin]);
            }
            18..22 if let Some((id, on, mut versions)) = self.random.choice(self.commits.clone()) => {
                versions.rotate_left((on == branch).into());
                let [base, theirs] = versions.map(|version| self.history.table(version));
                let (expected, command) =
                    (merge(base, &table, theirs, policy), if on == branch { "REVERT" } else { "CHERRY PICK" });
                self.expect(&branch, format!("{command} '{id}' ON CONFLICT {policy:?}"), vec![expected], &[ours]);
            }
            _ if self.history.bases(&[theirs], ours) != [theirs] => {
                let bases = self.history.merged_bases(&[theirs], ours);
                let expected =
                    bases.iter().map(|base| merge(base, &table, self.history.table(theirs), policy)).collect();
                let command = [format!("MERGE BRANCH {other}"), format!("REBASE BRANCH {branch} ONTO {other}")];
                let foreseen =
                    self.session.rows(&format!("SELECT 1 FROM minuet.merge_conflicts('{other}', '{branch}')"));
                let command = format!("{} ON CONFLICT {policy:?}", command[self.random.usize(..2)]);
                let has_merged = self.expect(&branch, command, expected, &[ours, theirs]);
                assert!(policy != Policy::Error || has_merged == foreseen.is_empty(), "{}", self.statements.join("\n"));
            }
            _ => {}
        }
        // The model does not bring back dropped columns, so only a commit that keeps all the columns is replayed.
        let versions = [ours, self.branches[&branch]];
        let [before, after] = versions.map(|version| &self.history.table(version).columns);
        if before.keys().eq(after.keys())
            && let Some(id) = self.last_commit().filter(|id| Some(id) != last.as_ref())
        {
            self.commits.push((id, branch, versions));
        }
    }

    fn write(&mut self, branch: &str, mut table: Table) {
        let (id, value, (column, Column { name, .. })) =
            (self.random.u8(..8), self.random.u8(..3), self.random.choice(table.columns.clone()).unwrap());
        if self.random.u8(..5) == 0 && table.rows.remove(&id).is_some() {
            self.run(format!("DELETE FROM t WHERE id = {id}"));
        } else {
            table.rows.entry(id).or_default().insert(column, value);
            self.run(format!(
                "INSERT INTO t (id, {name}) VALUES ({id}, {value}) ON CONFLICT (id) DO UPDATE SET {name} = {value}"
            ));
        }
        self.advance(branch, table, &[self.branches[branch]]);
    }

    fn alter(&mut self, branch: &str, mut table: Table, number: usize) {
        let (id, new_name) = (self.random.choice(table.columns.clone().into_keys()).unwrap(), format!("c{number}"));
        let column = table.columns.get_mut(&id).unwrap();
        let name = column.name.clone();
        let statement = match self.random.u8(..7) {
            // The first column stays.
            0 if id != 0 => {
                table.columns.remove(&id);
                table.rows.values_mut().for_each(|row| _ = row.remove(&id));
                format!("ALTER TABLE t DROP {name}")
            }
            1 => {
                format!("ALTER TABLE t RENAME {} TO {new_name}", std::mem::replace(&mut column.name, new_name.clone()))
            }
            2 => {
                column.is_wide = !column.is_wide;
                format!("ALTER TABLE t ALTER {name} TYPE {}", if column.is_wide { "bigint" } else { "int" })
            }
            3 if let Some(index) = column.indexes.pop_first() => format!("DROP INDEX i{index}"),
            3 | 4 => {
                column.indexes.insert(number);
                format!("CREATE INDEX i{number} ON t ({name})")
            }
            _ => {
                table
                    .columns
                    .insert(number, Column { name: new_name.clone(), is_wide: false, indexes: BTreeSet::new() });
                format!("ALTER TABLE t ADD {new_name} int NOT NULL DEFAULT {DEFAULT}")
            }
        };
        self.run(statement);
        self.advance(branch, table, &[self.branches[branch]]);
    }

    /// Returns whether it merged.
    fn expect(&mut self, branch: &str, command: String, allowed: Vec<Outcome>, parents: &[usize]) -> bool {
        let (state, found) = (self.state(command), read(&mut self.session, branch));
        let is_unchanged = found == shown(self.history.table(parents[0]));
        for outcome in &allowed {
            match (outcome, &*state) {
                (Outcome::Conflict | Outcome::MergedOrConflict(_), "23000") if is_unchanged => return false,
                (Outcome::Merged(table) | Outcome::MergedOrConflict(table), "00000") if shown(table) == found => {
                    self.advance(branch, table.clone(), parents);
                    return true;
                }
                _ => {}
            }
        }
        panic!("{}\nfound {found:?}\nexpected {allowed:?}", self.statements.join("\n"));
    }
}

/// Returns what each branch and snapshot should hold.
fn run_seed(server: &Server, seed: u64) -> Vec<(String, Shown)> {
    server.connect().run(&format!("CREATE DATABASE d{seed}"));
    let (history, branches, snapshots, commits, statements) = Default::default();
    let (session, random) = (server.connect_to(&format!("d{seed}")), Rng::with_seed(seed));
    let mut run = Run { session, random, history, branches, snapshots, commits, statements };
    run.run(format!("CREATE TABLE t (id int PRIMARY KEY, c0 int NOT NULL DEFAULT {DEFAULT}) -- seed {seed}\n"));
    let first = Column { name: "c0".to_owned(), is_wide: false, indexes: BTreeSet::new() };
    run.advance("main", Table { columns: BTreeMap::from([(0, first)]), ..Table::default() }, &[]);
    (1..=STEPS).for_each(|number| run.step(number));
    run.branches
        .iter()
        .chain(&run.snapshots)
        .map(|(name, version)| (name.clone(), shown(run.history.table(*version))))
        .collect()
}

#[test]
fn random_histories_agree_with_the_model() {
    let (first, count) = (setting("MINUET_FIRST_SEED").unwrap_or(0), setting("MINUET_SEEDS").unwrap_or(24));
    let seeds: Vec<u64> = (first..first + count).collect();
    // Without history the server keeps only the merge bases that it must, but has no log to replay.
    let work = |has_history: bool, retention: &str| {
        for batch in seeds.iter().filter(|seed| (*seed % 4 != 0) == has_history).collect::<Vec<_>>().chunks(50) {
            let mut server = Server::start_with(minuet().args(["serve", "--history-retention", retention]));
            let expected: Vec<_> = batch.iter().map(|seed| (seed, run_seed(&server, **seed))).collect();
            server.crash_and_restart();
            for (seed, versions) in expected {
                let mut session = server.connect_to(&format!("d{seed}"));
                versions
                    .iter()
                    .for_each(|(name, table)| assert_eq!(read(&mut session, name), *table, "seed {seed}: {name}"));
            }
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| work(false, "0"));
        work(true, "1h");
    });
}

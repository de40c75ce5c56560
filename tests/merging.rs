//! Seeded runs of writes, branches, merges, reverts, resets and drops, against a model that keeps every version whole,
//! and merges beside other transactions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use fastrand::Rng;

use crate::process::{Server, minuet, setting};
use crate::session::Session;

type Rows = BTreeMap<u8, [u8; 2]>;

struct Version {
    rows: Rows,
    /// Itself too.
    ancestors: BTreeSet<usize>,
}

struct Model {
    versions: Vec<Version>,
    branches: BTreeMap<String, usize>,
    snapshots: BTreeMap<String, usize>,
    /// Each one's id and branch, with its versions before and after.
    commits: Vec<(String, String, [usize; 2])>,
}

impl Model {
    fn advance(&mut self, branch: &str, rows: Rows, parents: &[usize]) {
        let inherited = parents.iter().flat_map(|parent| &self.versions[*parent].ancestors).copied();
        self.versions.push(Version { rows, ancestors: inherited.chain([self.versions.len()]).collect() });
        self.branches.insert(branch.to_owned(), self.versions.len() - 1);
    }

    /// The common ancestors that no other descends from. Any of them will do as the base.
    fn bases(&self, left: usize, right: usize) -> Vec<usize> {
        let common = &self.versions[left].ancestors & &self.versions[right].ancestors;
        let is_hidden =
            |one: &usize| common.iter().any(|other| other != one && self.versions[*other].ancestors.contains(one));
        common.iter().copied().filter(|one| !is_hidden(one)).collect()
    }
}

fn choose<T: PartialEq>(base: T, ours: T, theirs: T) -> Option<T> {
    if ours == base { Some(theirs) } else { (theirs == base || theirs == ours).then_some(ours) }
}

/// None for a conflict that the policy does not settle.
fn merged(base: &Rows, ours: &Rows, theirs: &Rows, policy: &str) -> Option<Rows> {
    fn settle<T>(policy: &str, ours: T, theirs: T) -> Option<T> {
        (policy != "ERROR").then_some(if policy == "OURS" { ours } else { theirs })
    }
    let mut rows = Rows::new();
    for id in ours.keys().chain(theirs.keys()) {
        let [base, ours, theirs] = [base, ours, theirs].map(|rows| rows.get(id).copied());
        let row = match (choose(base, ours, theirs), ours, theirs) {
            (Some(row), ..) => row,
            (None, Some(ours), Some(theirs)) => {
                let cell = |at: usize| {
                    choose(base.map(|base| base[at]), Some(ours[at]), Some(theirs[at]))
                        .flatten()
                        .or(settle(policy, ours[at], theirs[at]))
                };
                Some([cell(0)?, cell(1)?])
            }
            _ => settle(policy, ours, theirs)?,
        };
        rows.extend(row.map(|row| (*id, row)));
    }
    Some(rows)
}

/// Reads by the table and by its index, which must agree.
fn read(session: &mut Session, version: &str) -> Rows {
    let rows = session.cells(&format!("SELECT id, a, b FROM {version}.t ORDER BY a, id")).unwrap();
    let by_index = (0..3)
        .flat_map(|a| session.cells(&format!("SELECT id, a, b FROM {version}.t WHERE a = {a} ORDER BY id")).unwrap());
    assert_eq!(by_index.collect::<Vec<_>>(), rows);
    rows.iter().map(|row| (row[0].parse().unwrap(), [1, 2].map(|at| row[at].parse().unwrap()))).collect()
}

fn step(session: &mut Session, model: &mut Model, random: &mut Rng, name: &str) {
    let [(branch, ours), (other, theirs)] = [(); 2].map(|()| random.choice(model.branches.clone()).unwrap());
    let mut rows = model.versions[ours].rows.clone();
    let newest = |session: &mut Session| {
        session
            .rows(&format!("SET minuet.branch = {branch}; SELECT id FROM minuet.log LIMIT 1; RESET minuet.branch"))
            .pop()
    };
    let last = newest(session);
    match random.u8(..24) {
        0..8 => {
            let (id, [a, b]) = (random.u8(..12), [random.u8(..3), random.u8(..3)]);
            if random.u8(..5) == 0 && rows.remove(&id).is_some() {
                session.run(&format!("DELETE FROM {branch}.t WHERE id = {id}"));
            } else {
                let column = random.usize(..2);
                rows.entry(id).or_insert([a, b])[column] = [a, b][column];
                let set = ["a = excluded.a", "b = excluded.b"][column];
                session.run(&format!(
                    "INSERT INTO {branch}.t VALUES ({id}, {a}, {b}) ON CONFLICT (id) DO UPDATE SET {set}"
                ));
            }
            model.advance(&branch, rows, &[ours]);
        }
        8..10 if model.branches.len() < 5 => {
            session.run(&format!("CREATE BRANCH {name} FROM BRANCH {branch}"));
            return model.advance(name, rows, &[ours]);
        }
        8..11 if branch != "main" => {
            session.run(&format!("DROP BRANCH {branch}"));
            model.branches.remove(&branch);
            return model.commits.retain(|(_, on, _)| *on != branch);
        }
        11 => {
            session.run(&format!("CREATE SNAPSHOT {name} FROM BRANCH {branch}"));
            model.snapshots.insert(name.to_owned(), ours);
        }
        12 if let Some((snapshot, origin)) = random.choice(model.snapshots.clone()) => {
            session.run(&format!("RESET BRANCH {branch} TO SNAPSHOT {snapshot}; DROP SNAPSHOT {snapshot}"));
            model.snapshots.remove(&snapshot);
            model.advance(&branch, model.versions[origin].rows.clone(), &[origin]);
        }
        20.. if let Some((id, on, mut versions)) = random.choice(model.commits.clone()) => {
            let (policy, is_revert) = (random.choice(["ERROR", "OURS", "THEIRS"]).unwrap(), on == branch);
            versions.rotate_left(is_revert.into());
            let command = format!("{} '{id}' ON CONFLICT {policy}", if is_revert { "REVERT" } else { "CHERRY PICK" });
            session.run(&format!("SET minuet.branch = {branch}"));
            let state = session.state(&command);
            session.run("RESET minuet.branch");
            let expected = merged(&model.versions[versions[0]].rows, &rows, &model.versions[versions[1]].rows, policy);
            assert_eq!((state != "23000").then(|| read(session, &branch)), expected, "{command} at {name}: {state}");
            if let Some(rows) = expected {
                model.advance(&branch, rows, &[ours]);
            }
        }
        _ if branch != other => {
            let (policy, bases) = (random.choice(["ERROR", "OURS", "THEIRS"]).unwrap(), model.bases(ours, theirs));
            let foreseen = session.rows(&format!("SELECT 1 FROM minuet.merge_conflicts('{other}', '{branch}')"));
            let command = if random.bool() {
                format!("MERGE BRANCH {other} INTO {branch}")
            } else {
                format!("REBASE BRANCH {branch} ONTO {other}")
            };
            let state = session.state(&format!("{command} ON CONFLICT {policy}"));
            assert_eq!(state, if policy == "ERROR" && !foreseen.is_empty() { "23000" } else { "00000" });
            let outcome = (state == "00000").then(|| read(session, &branch));
            let expected =
                |base: &usize| merged(&model.versions[*base].rows, &rows, &model.versions[theirs].rows, policy);
            assert!(bases.iter().any(|base| expected(base) == outcome), "{other} into {branch} at {name}: {outcome:?}");
            if let Some(rows) = outcome.filter(|_| bases != [theirs]) {
                model.advance(&branch, rows, &[ours, theirs]);
            }
        }
        _ => {}
    }
    if let Some(id) = newest(session).filter(|id| Some(id) != last.as_ref()) {
        model.commits.push((id, branch.clone(), [ours, model.branches[&branch]]));
    }
}

#[test]
fn merges_over_random_version_trees_agree_with_the_model() {
    for seed in 0..setting("MINUET_SEEDS").unwrap_or(4) {
        let retention = if seed % 2 == 0 { "0" } else { "1h" };
        let mut server = Server::start_with(minuet().args(["serve", "--history-retention", retention]));
        let (mut session, mut random) = (server.connect(), Rng::with_seed(seed));
        session.run("CREATE TABLE t (id int PRIMARY KEY, a int, b int); CREATE INDEX ON t (a)");
        let mut model =
            Model { versions: Vec::new(), branches: BTreeMap::new(), snapshots: BTreeMap::new(), commits: Vec::new() };
        model.advance("main", Rows::new(), &[]);
        (0..300).for_each(|number| step(&mut session, &mut model, &mut random, &format!("v{seed}_{number}")));

        server.crash_and_restart();
        let mut session = server.connect();
        for (name, version) in model.branches.iter().chain(&model.snapshots) {
            assert_eq!(read(&mut session, name), model.versions[*version].rows, "{name}");
        }
    }
}

/// A statement on the branch's tables. Many fail, for want of a column or by breaking a constraint.
fn random_change(random: &mut Rng, branch: &str) -> String {
    let (table, [column, other]) =
        (format!("{branch}.{}", ["p", "q"][random.usize(..2)]), [(); 2].map(|()| random.char('a'..='e')));
    let (id, value) = (random.u8(..8), random.u8(..20));
    match random.u8(..30) {
        0 | 1 => format!("ALTER TABLE {table} ADD {column} int DEFAULT {value}"),
        2 => format!("ALTER TABLE {table} DROP {column} CASCADE"),
        3 => format!("ALTER TABLE {table} RENAME {column} TO {other}"),
        4 => format!("ALTER TABLE {table} ALTER {column} TYPE {}", ["bigint", "numeric", "text"][random.usize(..3)]),
        5 => format!("CREATE {} INDEX ON {table} ({column})", ["", "UNIQUE"][random.usize(..2)]),
        6 => format!("ALTER TABLE {table} ADD CHECK ({column} <> '{value}')"),
        7 => format!("ALTER TABLE {table} ADD FOREIGN KEY ({column}) REFERENCES {branch}.p"),
        8 => format!("ALTER TABLE {table} ADD PRIMARY KEY (id)"),
        9 => format!("CREATE OR REPLACE VIEW {branch}.v AS SELECT {column} FROM {table}"),
        10 if value < 5 => format!("DROP TABLE {table} CASCADE"),
        10 | 11 => format!("RESTORE TABLE {table} FROM BRANCH {}", ["w", "x", "y"][random.usize(..3)]),
        12..15 => format!("DELETE FROM {table} WHERE id = {id}"),
        15..22 => format!("INSERT INTO {table} (id, {column}) VALUES ({id}, {value})"),
        _ => format!("UPDATE {table} SET {column} = {value} WHERE id = {id}"),
    }
}

/// Each table's values by column name, since merges may order columns differently. Lookups must find the same.
fn columns(session: &mut Session, branch: &str) -> BTreeMap<String, Vec<String>> {
    let listed =
        format!("SELECT table_name, column_name FROM information_schema.columns WHERE table_schema = '{branch}'");
    let mut columns = BTreeMap::new();
    for name in session.cells(&listed).unwrap() {
        let (table, column) = (&name[0], &name[1]);
        let values = session.rows(&format!("SELECT {column} FROM {branch}.{table} ORDER BY {column}::text"));
        for value in values.iter().filter(|value| *value != "NULL").step_by(3) {
            let found = session.rows(&format!("SELECT 1 FROM {branch}.{table} WHERE {column} = '{value}'"));
            assert_eq!(found.len(), values.iter().filter(|other| *other == value).count(), "{table}.{column}");
        }
        columns.insert(name.join("."), values);
    }
    columns
}

#[test]
fn after_random_schema_changes_a_merge_and_a_merge_back_leave_both_sides_alike() {
    let server = Server::start();
    let (mut session, mut merges) = (server.connect(), 0);
    session.run(
        "CREATE TABLE p (id int PRIMARY KEY, a int, b int); CREATE TABLE q (id int, a int, b int);
         INSERT INTO p SELECT id, id, id FROM generate_series(0, 4) id; INSERT INTO q SELECT * FROM p;
         CREATE SNAPSHOT start; CREATE BRANCH w; CREATE BRANCH x; CREATE BRANCH y",
    );
    for seed in 0..10 {
        let mut random = Rng::with_seed(seed);
        session.run(
            "RESET BRANCH w TO SNAPSHOT start; RESET BRANCH x TO SNAPSHOT start; RESET BRANCH y TO SNAPSHOT start",
        );
        for _ in 0..4 {
            let mut branches = ["w", "x", "y"];
            random.shuffle(&mut branches);
            let [ours, theirs, _] = branches;
            for branch in [ours, theirs].repeat(5) {
                let change = random_change(&mut random, branch);
                assert!(!session.state(&change).starts_with("XX"), "seed {seed}: {change}");
            }
            let (before, policy) = (columns(&mut session, ours), ["OURS", "THEIRS"][random.usize(..2)]);
            let state = session.state(&format!("MERGE BRANCH {theirs} INTO {ours} ON CONFLICT {policy}"));
            if state.starts_with("23") {
                assert_eq!(columns(&mut session, ours), before, "seed {seed}");
                continue;
            }
            assert_eq!(state, "00000", "seed {seed}");
            assert_eq!(session.state(&format!("MERGE BRANCH {ours} INTO {theirs}")), "00000", "seed {seed}");
            assert_eq!(columns(&mut session, ours), columns(&mut session, theirs), "seed {seed}");
            merges += 1;
        }
    }
    assert!(merges > 20, "{merges}");
}

const TWO_TABLES: &str = "CREATE TABLE a (id int PRIMARY KEY, v int); INSERT INTO a SELECT generate_series(0, 9), 0;
    CREATE TABLE b (id int PRIMARY KEY, v int); INSERT INTO b SELECT * FROM a; CREATE BRANCH dev";
const CHANGE_BOTH: &str = "UPDATE dev.a SET v = v + 1 WHERE id = 0; UPDATE dev.b SET v = v + 1 WHERE id = 0";

/// Returns once some statement keeps new writers out of the table.
fn await_lock_on(server: &Server, table: &str) {
    let mut probe = server.connect();
    probe.run("SET lock_timeout = 50");
    while probe.state(&format!("UPDATE {table} SET v = v WHERE id = 9")) != "55P03" {}
}

#[test]
fn a_merge_a_restore_or_a_reset_yields_to_a_transaction_that_it_deadlocks_with() {
    for command in ["MERGE BRANCH dev", "RESTORE TABLE a, b FROM BRANCH dev", "RESET BRANCH main TO BRANCH dev"] {
        let server = Server::start();
        let (mut application, mut admin) = (server.connect(), server.connect());
        admin.run(TWO_TABLES);
        for (round, next) in ["UPDATE a SET v = 1 WHERE id = 1", "CREATE TABLE c (id int)"].into_iter().enumerate() {
            admin.run(CHANGE_BOTH);
            application.run("BEGIN; UPDATE b SET v = 1 WHERE id = 1");
            let states = thread::scope(|scope| {
                let merge = scope.spawn(|| admin.state(command));
                await_lock_on(&server, "b");
                let state = application.state(next);
                application.run("COMMIT");
                [state, merge.join().unwrap()]
            });
            assert_eq!(states, ["00000"; 2], "{command} beside {next}");
            assert_eq!(
                admin.rows("SELECT a.v + b.v FROM a, b WHERE a.id = 0 AND b.id = 0"),
                [(2 * round + 2).to_string()]
            );
        }
    }
}

#[test]
fn merges_finish_beside_writers_that_take_their_tables_in_either_order_and_none_fails() {
    let server = Server::start();
    let (mut admin, is_over) = (server.connect(), AtomicBool::new(false));
    admin.run(TWO_TABLES);
    thread::scope(|scope| {
        let writers = [1, 2, 3, 4].map(|id| {
            let (mut session, is_over) = (server.connect(), &is_over);
            scope.spawn(move || {
                let ([first, second], mut commits) = (if id % 2 == 0 { ["a", "b"] } else { ["b", "a"] }, 0);
                while !is_over.load(Ordering::Relaxed) {
                    session.run(&format!("BEGIN; UPDATE {first} SET v = v + 1 WHERE id = {id}"));
                    session
                        .run(&format!("SELECT pg_sleep(0.02); UPDATE {second} SET v = v + 1 WHERE id = {id}; COMMIT"));
                    commits += 1;
                }
                commits
            })
        });
        let states: Vec<_> = (0..10).map(|_| admin.state(&format!("{CHANGE_BOTH}; MERGE BRANCH dev"))).collect();
        is_over.store(true, Ordering::Relaxed);
        let commits: usize = writers.into_iter().map(|writer| writer.join().unwrap()).sum();
        assert_eq!(states, ["00000"; 10]);
        assert_eq!(
            admin.rows("SELECT sum(a.v), sum(b.v) FROM a JOIN b USING (id)"),
            [format!("{0}|{0}", commits + 10)]
        );
    });
}

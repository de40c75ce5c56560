//! Merges after random changes of schema, and beside other transactions.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use fastrand::Rng;

use crate::process::Server;
use crate::session::Session;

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

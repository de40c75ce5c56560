//! Several proxies are one database.

use std::collections::BTreeSet;
use std::thread;

use super::{Cluster, eventually, number, signal};
use crate::logic::failures_of;
use crate::process::project_path;
use crate::session::Session;

fn definitions_hold_at_once(left: &mut Session, right: &mut Session) {
    left.run("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 10)");
    for _ in 0..2 {
        assert_eq!(right.rows("SELECT * FROM t WHERE id = 1"), ["1|10"]);
        assert_eq!(right.state("UPDATE t SET n = 10 WHERE id = 1"), "00000");
    }
    left.run("ALTER TABLE t ADD note text DEFAULT 'new'");
    assert_eq!(right.rows("SELECT * FROM t WHERE id = 1"), ["1|10|new"]);
    left.run("ALTER TABLE t ADD CHECK (n > 0)");
    assert_eq!(right.state("UPDATE t SET n = 0 WHERE id = 1"), "23514");

    left.run("CREATE ROLE clerk; GRANT SELECT ON t TO clerk");
    right.run("SET ROLE clerk");
    assert_eq!(right.rows("SELECT n FROM t WHERE id = 1"), ["10"]);
    left.run("REVOKE SELECT ON t FROM clerk");
    assert_eq!(right.state("SELECT n FROM t WHERE id = 1"), "42501");
    right.run("RESET ROLE");
}

fn branches_are_shared(left: &mut Session, right: &mut Session) {
    left.run("CREATE BRANCH b");
    right.run("UPDATE b.t SET n = 11 WHERE id = 1");
    right.run("CREATE SNAPSHOT before");
    left.run("MERGE BRANCH b");
    assert_eq!(right.rows("SELECT t.n, old.n FROM t, before.t old"), ["11|10"]);
    assert_eq!(right.rows("SELECT n FROM b.t WHERE id = 1"), ["11"]);
    left.run("DROP BRANCH b");
    assert_eq!(right.state("SELECT n FROM b.t WHERE id = 1"), "42P01");
}

fn sequences_never_repeat(left: &mut Session, right: &mut Session) {
    left.run("CREATE SEQUENCE s");
    let draw = |session: &mut Session| session.rows("SELECT nextval('s') FROM generate_series(1, 200)");
    let drawn = thread::scope(|scope| {
        [scope.spawn(|| draw(left)), scope.spawn(|| draw(right))].map(|thread| thread.join().unwrap())
    });
    assert_eq!(drawn.iter().flatten().collect::<BTreeSet<_>>().len(), 400);
    assert_eq!(right.rows("SELECT nextval('s') < 1000"), ["t"]);
    left.run("SELECT setval('s', 5000)");
    assert_eq!(right.rows("SELECT nextval('s')"), ["5001"]);
}

fn locks_are_shared(left: &mut Session, right: &mut Session) {
    left.run("INSERT INTO t VALUES (2, 20)");
    // Once lone writes go without the steward, a lock must still hold them back.
    super::counts::await_waiver(right, "UPDATE t SET n = n WHERE id = 1");
    left.run("BEGIN; SELECT FROM t WHERE id = 1 FOR UPDATE");
    right.run("SET lock_timeout = 100");
    assert_eq!(right.state("UPDATE t SET n = n WHERE id = 1"), "55P03");
    assert_eq!(right.rows("SELECT id FROM t FOR UPDATE SKIP LOCKED"), ["2"]);
    right.run("RESET lock_timeout; BEGIN; UPDATE t SET n = n + 1 WHERE id = 2");
    let mut states = thread::scope(|scope| {
        let waiter = scope.spawn(|| right.state("UPDATE t SET n = n + 1 WHERE id = 1"));
        [left.state("UPDATE t SET n = n + 1 WHERE id = 2"), waiter.join().unwrap()]
    });
    states.sort();
    assert_eq!(states, ["00000", "40P01"]);
    left.run("ROLLBACK; SELECT pg_advisory_lock(7)");
    assert_eq!(right.rows("ROLLBACK; SELECT pg_try_advisory_lock(7)"), ["f"]);
    left.run("SELECT pg_advisory_unlock(7)");
}

fn pins_outlast_collection(left: &mut Session, right: &mut Session) {
    left.run("CREATE TABLE big AS SELECT n, repeat('x', 500) FROM generate_series(1, 400) n");
    right.run("BEGIN; SELECT FROM t");
    let collected = "SELECT value FROM minuet.stats WHERE name = 'pages_collected'";
    left.run("DROP TABLE big");
    let (before, live) = (number(left, collected), "SELECT value FROM minuet.stats WHERE name = 'pages_live'");
    eventually("the collector has run", || {
        left.run("UPDATE t SET n = n + 1 WHERE id = 2");
        (number(left, "SELECT count(*) FROM t WHERE n + 0 > 0") == 2 && number(left, collected) > before).then_some(())
    });
    let pinned = number(left, live);
    assert_eq!(right.rows("SELECT count(*) FROM big; COMMIT"), ["400"]);
    eventually("the dropped table is freed", || (number(left, live) + 20 < pinned).then_some(()));
}

#[test]
fn proxies_share_definitions_branches_sequences_locks_and_pins() {
    let cluster = Cluster::start(3, 1, 2, &["--", "--history-retention=0"]);
    let (left, right) = (&mut cluster.connect(0), &mut cluster.connect(1));
    definitions_hold_at_once(left, right);
    branches_are_shared(left, right);
    sequences_never_repeat(left, right);
    locks_are_shared(left, right);
    pins_outlast_collection(left, right);
    assert_eq!(
        left.rows("SELECT memnode, role, lag, slots > 80 FROM minuet.nodes"),
        ["0|leader|0|t", "1|leader|0|t", "2|leader|0|t"]
    );
}

#[test]
fn a_block_that_only_reads_outlasts_changes_of_its_rows_and_of_names_elsewhere() {
    let cluster = Cluster::start(2, 1, 2, &[]);
    let (mut reader, mut writer) = (cluster.connect(0), cluster.connect(1));
    writer.run("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)");
    reader.run("BEGIN");
    for round in 0..3 {
        assert_eq!(reader.rows("SELECT n FROM t WHERE id = 1"), ["0"]);
        writer.run("UPDATE t SET n = n + 1");
        writer.run(&format!("CREATE BRANCH b{round}"));
    }
    reader.run("COMMIT");
}

#[test]
fn a_proxy_that_stands_still_loses_its_locks_and_cannot_commit_on_them() {
    let cluster = Cluster::start(2, 1, 2, &[]);
    let (mut sleeper, mut advised, mut other) = (cluster.connect(0), cluster.connect(0), cluster.connect(1));
    other.run("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)");
    sleeper.run("BEGIN ISOLATION LEVEL READ COMMITTED; UPDATE t SET n = n + 1 WHERE id = 1");
    advised.run("SELECT pg_advisory_lock(1)");
    let pid = cluster.pids("proxy")[0];
    signal("STOP", pid);
    let state = other.state("UPDATE t SET n = n + 10 WHERE id = 1");
    signal("CONT", pid);
    assert_eq!([state, sleeper.state("COMMIT")], ["00000", "40001"]);
    assert_eq!(sleeper.rows("UPDATE t SET n = n + 100 WHERE id = 1 RETURNING n"), ["110"]);
    // The driver may notice that the connection has closed before it reads why.
    let ended = advised.cells("SELECT 1").unwrap_err();
    assert!(ended.is_closed() || ended.code().is_some_and(|state| state.code() == "57P01"), "{ended:?}");
    assert_eq!(other.rows("SELECT pg_try_advisory_lock(1)"), ["t"]);
}

#[test]
fn recorded_answers_hold_on_a_cluster() {
    for file in ["branches", "merge_twins", "sandboxes", "outside_views"] {
        let cluster = Cluster::start(if file == "branches" { 3 } else { 2 }, 1, 1, &[]);
        let failures = failures_of(&project_path(&format!("sql/{file}.slt")), || cluster.connect(0));
        assert!(failures.is_empty(), "{}", failures.join("\n"));
    }
}

#[test]
fn masks_templates_and_restores_made_through_one_proxy_show_in_another() {
    let cluster = Cluster::start(2, 1, 2, &[]);
    let (mut left, mut right) = (cluster.connect(0), cluster.connect(1));
    left.run("CREATE TABLE t (id serial PRIMARY KEY, email text UNIQUE); INSERT INTO t (email) SELECT g || '@real.org' FROM generate_series(1, 500) g");
    left.run("ALTER TABLE t ALTER email SET MASK minuet.fake_email(email); CREATE BRANCH safe MASKED");
    let masked = "SELECT count(*) FROM t JOIN safe.t m ON m.email = minuet.fake_email(t.email)";
    assert_eq!(right.rows(masked), ["500"]);
    assert_eq!(right.state("MERGE BRANCH safe"), "55000");

    left.run("CREATE DATABASE copied TEMPLATE postgres");
    left.run("DROP BRANCH safe; DROP TABLE t");
    left.run("DROP DATABASE copied");
    assert_eq!(right.rows("SELECT name FROM minuet.dropped"), ["copied", "safe"]);
    right.run("RESTORE BRANCH safe; RESTORE TABLE t; RESTORE DATABASE copied");
    assert_eq!(left.rows(masked), ["500"]);
    assert_eq!(left.rows("SELECT count(*) FROM pg_database WHERE datname = 'copied'"), ["1"]);
    left.run("DROP BRANCH safe; DROP HISTORY BEFORE TIMESTAMP now() + interval '1 day'");
    assert_eq!(right.state("RESTORE BRANCH safe"), "42704");
}

//! Advisory locks, work queues, and READ COMMITTED under contention.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::process::Server;

const READ_COMMITTED: &str = "SET default_transaction_isolation = 'read committed'";

#[test]
fn a_session_lock_is_counted_and_outlasts_its_transaction() {
    let server = Server::start();
    let (mut first, mut second) = (server.connect(), server.connect());
    first.run("BEGIN; SELECT pg_advisory_lock(7), pg_advisory_lock(7), pg_advisory_xact_lock(7), pg_advisory_xact_lock(8); ROLLBACK");
    let tries = "SELECT pg_try_advisory_xact_lock(7), pg_try_advisory_xact_lock(8), pg_try_advisory_xact_lock(0, 7)";
    assert_eq!(second.rows(tries), ["f|t|t"]);
    assert_eq!(first.rows("SELECT pg_advisory_unlock(7), pg_advisory_unlock_shared(7)"), ["t|f"]);
    assert_eq!(second.rows(tries), ["f|t|t"]);
    assert_eq!(first.rows("SELECT pg_advisory_unlock(7), pg_advisory_unlock(7)"), ["t|f"]);
    assert_eq!(second.rows(tries), ["t|t|t"]);

    first.run("SELECT pg_advisory_lock_shared(9)");
    assert_eq!(second.rows("SELECT pg_try_advisory_lock_shared(9), pg_try_advisory_lock(9)"), ["t|f"]);
    drop(first);
    second.run("SELECT pg_advisory_lock(9)");
}

#[test]
fn a_deadlock_between_an_advisory_lock_and_a_row_is_found() {
    let server = Server::start();
    let (mut first, mut second) = (server.connect(), server.connect());
    first.run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    first.run("SELECT pg_advisory_lock(1); BEGIN");
    second.run("BEGIN; DELETE FROM t");
    let mut states = thread::scope(|scope| {
        let waits_for_row = scope.spawn(move || first.state("DELETE FROM t WHERE id = 1"));
        let state = second.state("SELECT pg_advisory_lock(1)");
        drop(second);
        [state, waits_for_row.join().unwrap()]
    });
    states.sort();
    assert_eq!(states, ["00000", "40P01"]);
}

#[test]
fn workers_that_skip_locked_jobs_take_each_once_and_never_fail() {
    let server = Server::start();
    server
        .connect()
        .run("CREATE TABLE jobs (id int PRIMARY KEY, runs int); INSERT INTO jobs SELECT generate_series(1, 200), 0");
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut worker = server.connect();
                while let [job] = &worker
                    .rows("BEGIN; SELECT id FROM jobs WHERE runs = 0 ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED")[..]
                {
                    worker.run(&format!("UPDATE jobs SET runs = runs + 1 WHERE id = {job}"));
                    worker.run("COMMIT");
                }
            });
        }
    });
    assert_eq!(server.connect().rows("SELECT runs, count(*) FROM jobs GROUP BY runs"), ["1|200"]);
}

#[test]
fn a_scanning_update_finishes_beside_busy_writers_and_loses_nothing() {
    for setup in [READ_COMMITTED, ""] {
        let server = Server::start();
        server
            .connect()
            .run("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT generate_series(0, 5999), 0");
        let is_done = AtomicBool::new(false);
        let increments = thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let mut session = server.connect();
                let ids = (0..).map(|round| round * 37 % 6000).take_while(|_| !is_done.load(Ordering::Relaxed));
                ids.map(|id| session.run(&format!("UPDATE t SET n = n + 1 WHERE id = {id}"))).count()
            });
            let mut session = server.connect();
            session.run(setup);
            let states: Vec<String> =
                (0..3).map(|_| session.state("BEGIN; UPDATE t SET n = n + 1 WHERE id % 2 = 0; COMMIT")).collect();
            is_done.store(true, Ordering::Relaxed);
            assert_eq!(states, ["00000"; 3], "{setup}");
            writer.join().unwrap()
        });
        assert_eq!(server.connect().rows("SELECT sum(n) FROM t"), [(increments + 9000).to_string()]);
    }
}

#[test]
fn read_committed_cannot_overwrite_a_key_that_a_bulk_load_took() {
    let server = Server::start();
    let (mut first, mut loader) = (server.connect(), server.connect());
    first.run(&format!("CREATE TABLE t (id int PRIMARY KEY, source text); {READ_COMMITTED}"));
    first.run("BEGIN; INSERT INTO t VALUES (2000, 'first')");
    loader.run("INSERT INTO t SELECT generate_series(1, 2000), 'load'");
    let error = first.error("COMMIT");
    assert_eq!((error.code().code(), error.table(), error.constraint()), ("23505", Some("t"), Some("t_pkey")));
    assert_eq!(error.message(), "duplicate key value violates unique constraint \"t_pkey\"");
    assert_eq!(first.rows("SELECT source FROM t WHERE id = 2000"), ["load"]);

    first.run(
        "BEGIN; SAVEPOINT s; INSERT INTO t VALUES (0, 'undone'); ROLLBACK TO s; INSERT INTO t VALUES (-1, 'kept')",
    );
    loader.run("INSERT INTO t VALUES (0, 'load')");
    assert_eq!(first.state("COMMIT"), "00000");
}

#[test]
fn a_row_lock_keeps_out_whoever_would_own_its_table() {
    let server = Server::start();
    let (mut first, mut second) = (server.connect(), server.connect());
    first.run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    first.run("BEGIN; SELECT * FROM t WHERE id = 1 FOR SHARE");
    assert_eq!(second.state("BEGIN; LOCK TABLE t NOWAIT"), "55P03");
}

#[test]
fn a_reader_sees_one_moment_however_many_branches_there_are() {
    let server = Server::start();
    let (mut reader, mut writer) = (server.connect(), server.connect());
    writer.run("CREATE TABLE t (n int); INSERT INTO t VALUES (1)");
    (0..40).for_each(|number| writer.run(&format!("CREATE BRANCH b{number}")));
    writer.run("UPDATE b7.t SET n = 7");
    assert_eq!(reader.rows("BEGIN; SELECT n FROM t"), ["1"]);
    writer.run("UPDATE t SET n = 2; UPDATE b7.t SET n = 2; UPDATE b8.t SET n = 2; DROP TABLE b9.t");
    assert_eq!(writer.rows("SELECT sum(n) FROM b7.t"), ["2"]);
    assert_eq!(reader.rows("SELECT n FROM b7.t; SELECT n FROM b8.t; SELECT n FROM b9.t"), ["7", "1", "1"]);

    writer.run("CREATE BRANCH young");
    assert_eq!(reader.state("SAVEPOINT s; SELECT n FROM young.t"), "42704");
    assert_eq!(reader.rows("ROLLBACK TO s; SELECT n FROM t; COMMIT"), ["1"]);
}

#[test]
fn a_reader_of_two_branches_sees_one_moment() {
    let server = Server::start();
    let (mut reader, mut writer) = (server.connect(), server.connect());
    writer.run("CREATE TABLE t (n int); INSERT INTO t VALUES (1); CREATE BRANCH b");
    assert_eq!(reader.rows("BEGIN; SELECT n FROM t"), ["1"]);
    writer.run("UPDATE t SET n = 2; UPDATE b.t SET n = 2");
    assert_eq!(reader.rows("SELECT n FROM b.t; COMMIT"), ["1"]);
}

#[test]
fn each_mode_of_row_lock_keeps_out_what_it_does_in_postgresql() {
    let server = Server::start();
    let (mut holder, mut other) = (server.connect(), server.connect());
    holder.run("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0); CREATE TABLE child (id int REFERENCES t)");
    other.run("SET lock_timeout = 20");
    let modes = ["KEY SHARE", "SHARE", "NO KEY UPDATE", "UPDATE"].map(|mode| format!("SELECT FROM t FOR {mode}"));
    let writes = ["INSERT INTO child VALUES (1)", "UPDATE t SET n = 1", "UPDATE t SET id = 2", "DELETE FROM t"];
    for (held, blocked) in modes.iter().zip(["...x..xx", "..xx.xxx", ".xxx.xxx", "xxxxxxxx"]) {
        holder.run(&format!("BEGIN; {held}"));
        let mut waits = |sql: &str| {
            let state = other.state(&format!("BEGIN; {sql}"));
            other.run("ROLLBACK");
            if state == "55P03" { 'x' } else { '.' }
        };
        let found: String = modes.iter().map(String::as_str).chain(writes).map(&mut waits).collect();
        assert_eq!(found, blocked, "{held}");
        holder.run("ROLLBACK");
    }
}

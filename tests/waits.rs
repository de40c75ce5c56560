//! What `pg_stat_activity` shows of a session that waits, and that the wait can be ended.

use std::thread;
use std::time::Duration;

use crate::process::Server;
use crate::session::Session;
use crate::wire::Wire;

/// Returns the id of the one session that waits for this.
#[track_caller]
fn await_wait(observer: &mut Session, wait: &str) -> String {
    let sql = format!("SELECT pid FROM pg_stat_activity WHERE wait_event_type || ' ' || wait_event = '{wait}'");
    for _ in 0..6000 {
        if let Some(pid) = observer.rows(&sql).pop() {
            return pid;
        }
        thread::sleep(Duration::from_millis(20));
    }
    panic!("no session waits for {wait}");
}

#[test]
fn a_lock_and_a_sleep_are_named_and_can_be_cancelled() {
    let server = Server::start();
    let mut observer = server.connect();
    observer.run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    observer.run("BEGIN; DELETE FROM t");
    for (sql, wait) in
        [("DELETE FROM t WHERE id = 1", "Lock transactionid"), ("SELECT pg_sleep(600)", "Timeout PgSleep")]
    {
        let mut session = server.connect();
        let waiter = thread::spawn(move || (session.state(sql), session));
        let pid = await_wait(&mut observer, wait);
        observer.run(&format!("SELECT pg_cancel_backend({pid})"));
        let (state, _session) = waiter.join().unwrap();
        assert_eq!(state, "57014");
        let shown = format!("SELECT wait_event FROM pg_stat_activity WHERE pid = {pid}");
        assert_eq!(observer.rows(&shown), ["ClientRead"]);
    }
}

#[test]
fn a_client_that_stops_reading_loses_its_locks_when_it_is_cancelled_or_terminated() {
    let server = Server::start();
    let mut observer = server.connect();
    observer.run("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)");
    for (signal, last_reply) in [("pg_cancel_backend", Some("Ready E")), ("pg_terminate_backend", None)] {
        let mut wire = Wire::connect(&server);
        wire.query("BEGIN; UPDATE t SET n = -1").replies();
        wire.query("SELECT repeat('x', 100000) FROM generate_series(1, 400)").send();
        let pid = await_wait(&mut observer, "Client ClientWrite");
        observer.run(&format!("SELECT {signal}({pid})"));
        assert_eq!(observer.rows("UPDATE t SET n = n + 1 RETURNING n > 0"), ["t"]);
        // The messages before the error are still whole.
        if let Some(last) = last_reply {
            assert_eq!(wire.replies().last().unwrap(), last);
        }
    }
}

#[test]
fn a_stalled_statement_can_be_cancelled_unless_it_has_committed_a_write() {
    let server = Server::start();
    let mut observer = server.connect();
    observer.run("CREATE TABLE t (id int PRIMARY KEY, v bytea)");
    observer.run("INSERT INTO t SELECT 1, string_agg(sha256(n::text::bytea), '') FROM generate_series(1, 500000) n");
    for (sql, last) in [
        ("SELECT v FROM t WHERE id = 1", "ERROR 57014"),
        ("COPY (DELETE FROM t RETURNING v) TO STDOUT (FORMAT parquet)", "COPY 1"),
    ] {
        let mut wire = Wire::connect(&server);
        wire.query(sql).send();
        let pid = await_wait(&mut observer, "Client ClientWrite");
        observer.run(&format!("SELECT pg_cancel_backend({pid}); SELECT pg_sleep(0.3)"));
        let replies = wire.replies();
        assert!(replies[replies.len() - 2].starts_with(last), "{:.100}", replies[replies.len() - 2]);
    }
}

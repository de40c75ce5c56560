//! Statements that are cancelled, and clients that vanish.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::process::Server;
use crate::wire::Wire;

const CANCEL_REQUEST: i32 = 80_877_102;

/// Returns once the server has dealt with the request.
fn cancel(server: &Server, key: &[u8]) {
    assert_eq!(Wire::open(server).packet(&[&CANCEL_REQUEST.to_be_bytes(), key].concat()).replies(), ["Closed"]);
}

/// A connection that holds the lock on the only row of `t`.
fn holder(server: &Server) -> Wire {
    let mut wire = Wire::connect(server);
    wire.run("CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0)");
    wire.run("BEGIN; UPDATE t SET v = 10 WHERE id = 1");
    wire
}

const UPDATE: &str = "UPDATE t SET v = v + 1 WHERE id = 1";
const ENDLESS_JOIN: &str = "SELECT count(*) FROM n a, n b, n c WHERE a.i + b.i + c.i = 0";

#[test]
fn a_cancel_request_stops_a_statement_and_spares_the_session() {
    let server = Server::start();
    let _holder = holder(&server);
    let mut wire = Wire::connect(&server);
    wire.run("CREATE TABLE n AS SELECT generate_series(1, 20000) i");
    let key = wire.key.clone();
    for sql in [UPDATE, "SELECT pg_sleep(1000)", ENDLESS_JOIN] {
        let has_ended = AtomicBool::new(false);
        thread::scope(|scope| {
            // A request that comes before the statement has no effect, so it is repeated.
            scope.spawn(|| {
                while !has_ended.load(Ordering::Relaxed) {
                    cancel(&server, &key);
                }
            });
            let replies = scope.spawn(|| wire.query(sql).replies()).join();
            has_ended.store(true, Ordering::Relaxed);
            assert!(replies.unwrap().ends_with(&["ERROR 57014", "Ready I"].map(String::from)), "{sql}");
        });
        wire.run("SELECT 1");
    }
}

#[test]
fn a_cancel_between_the_statements_of_a_batch_stops_the_batch_and_one_while_idle_stops_nothing() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run("CREATE TABLE t (a int)");
    // It ends before it next looks for a request to cancel.
    let (cancels, insert) = ("SELECT pg_cancel_backend(pg_backend_pid())", "INSERT INTO t VALUES (1)");
    let simple = wire.query(&format!("{cancels}; {insert}")).replies();
    let extended = wire.statement(cancels).statement(insert).sync().replies();
    for replies in [simple, extended] {
        assert_eq!(replies[replies.len() - 2..], ["ERROR 57014", "Ready I"]);
    }
    cancel(&server, &wire.key);
    assert_eq!(wire.query("SELECT count(*) FROM t").replies()[1], "Row 0");
}

#[test]
fn a_cancel_request_needs_the_secret() {
    let server = Server::start();
    let (mut holder, mut waiter) = (holder(&server), Wire::connect(&server));
    waiter.query(UPDATE).send();
    for bit in 0..32 {
        let mut key = waiter.key.clone();
        key[4 + bit / 8] ^= 1 << (bit % 8);
        cancel(&server, &key);
    }
    holder.run("COMMIT");
    assert_eq!(waiter.replies(), ["UPDATE 1", "Ready I"]);
}

#[test]
fn statement_timeout_stops_waits_and_computations() {
    let server = Server::start();
    let _holder = holder(&server);
    let mut session = server.connect();
    session.run("CREATE TABLE n AS SELECT generate_series(1, 20000) i");
    session.run("SET statement_timeout = 200");
    let recursion = "WITH RECURSIVE r (i) AS (SELECT 1 UNION ALL SELECT i FROM r) SELECT count(*) FROM r";
    for sql in [UPDATE, ENDLESS_JOIN, recursion, "SELECT count(*) FROM generate_series(1, 1000000000000)"] {
        assert_eq!(session.state(sql), "57014", "{sql}");
    }
}

#[test]
fn a_dropped_connection_rolls_back_and_frees_its_locks() {
    let last_words: [fn(&mut Wire) -> &mut Wire; 5] = [
        |wire| wire,
        |wire| wire.message(b'X', &[]),
        |wire| wire.bytes(b"Q\0\0\0\x0bCOMMIT"),
        |wire| wire.query("COPY t FROM STDIN; COMMIT").message(b'd', b"2\t2\n"),
        |wire| wire.query("SELECT repeat('x', 10000) FROM generate_series(1, 5000); COMMIT"),
    ];
    for say in last_words {
        let server = Server::start();
        say(&mut holder(&server)).send();
        let mut session = server.connect();
        session.run(UPDATE);
        assert_eq!(session.rows("SELECT * FROM t"), ["1|1"]);
    }
}

#[test]
fn a_client_that_vanishes_during_a_statement_frees_its_locks() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run("SELECT pg_advisory_lock(1)");
    wire.query("SELECT pg_sleep(1e6)").send();
    drop(wire);
    assert_eq!(server.connect().state("SELECT pg_advisory_lock(1)"), "00000");
}

#[test]
fn an_idle_transaction_is_ended_when_its_time_is_up() {
    let server = Server::start();
    let mut idle = server.connect();
    idle.run("SET idle_in_transaction_session_timeout = 50; BEGIN; SELECT pg_advisory_xact_lock(1)");
    server.connect().run("SELECT pg_advisory_xact_lock(1)");
    assert!(idle.0.batch_execute("COMMIT").is_err());
}

#[test]
fn an_idle_session_is_ended_when_its_time_is_up() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run("SET idle_session_timeout = 50");
    assert_eq!(wire.replies(), ["FATAL 57P05", "Closed"]);
}

#[test]
#[cfg(debug_assertions)]
fn a_panic_fails_its_statement_and_nothing_else() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY)");
    let panics = "INSERT INTO t VALUES (1) RETURNING set_config('minuet.panic', 'on purpose', true)";
    assert_eq!(session.state(panics), "XX000");
    session.run("BEGIN; INSERT INTO t VALUES (2); SAVEPOINT s");
    assert_eq!(session.state(panics), "XX000");
    assert_eq!(session.rows("ROLLBACK TO s; COMMIT; SELECT * FROM t"), ["2"]);
}

//! What is there after the process ends, politely or not.

use std::sync::mpsc;
use std::thread;

use crate::process::Server;
use crate::wire::Wire;

#[test]
fn snapshots_and_branches_survive_crashes_and_shutdowns() {
    let mut server = Server::start();
    server.connect().run(
        "CREATE TABLE items (id serial PRIMARY KEY, price int); CREATE INDEX ON items (price);
         INSERT INTO items (price) SELECT generate_series(1, 2000);
         CREATE SNAPSHOT before; CREATE BRANCH sale FROM SNAPSHOT before; CREATE BRANCH gone; DROP BRANCH gone;
         UPDATE sale.items SET price = price * 2; ALTER TABLE sale.items ADD note text DEFAULT 'sale';
         DELETE FROM items WHERE id > 1000",
    );
    for signal in ["KILL", "TERM", "KILL"] {
        server.stop(signal);
        server.restart();
        let mut session = server.connect();
        assert_eq!(session.rows("SELECT sum(price) FROM items"), ["500500"]);
        assert_eq!(session.rows("SELECT sum(price) FROM items AS OF SNAPSHOT before"), ["2001000"]);
        assert_eq!(session.rows("SELECT sum(price) FROM sale.items"), ["4002000"]);
        assert_eq!(session.rows("SELECT id, note FROM sale.items WHERE price = 4000"), ["2000|sale"]);
        assert_eq!(session.rows("SELECT name FROM minuet.branches ORDER BY 1"), ["main", "sale"]);
        assert_eq!(session.rows("INSERT INTO items (price) VALUES (0) RETURNING id > 2000"), ["t"]);
    }
}

#[test]
fn a_crash_under_load_keeps_every_acknowledged_commit_and_no_partial_one() {
    let mut server = Server::start();
    server.connect().run("CREATE TABLE halves (id int, side int, PRIMARY KEY (id, side))");
    let mut acknowledged = Vec::new();
    for round in 0..3 {
        let (sender, receiver) = mpsc::channel();
        let writers = [0, 1, 2].map(|writer| {
            let (mut session, sender) = (server.connect(), sender.clone());
            thread::spawn(move || {
                for id in (round * 3 + writer) * 1_000_000.. {
                    let sql = format!("INSERT INTO halves VALUES ({id}, 1); INSERT INTO halves VALUES ({id}, 2)");
                    match session.cells(&sql) {
                        Ok(_) => sender.send(id.to_string()).unwrap(),
                        Err(error) => return assert!(error.as_db_error().is_none(), "{error:?}"),
                    }
                }
            })
        });
        drop(sender);
        acknowledged.extend(receiver.iter().take(100));
        server.crash_and_restart();
        acknowledged.extend(receiver);
        writers.into_iter().for_each(|writer| writer.join().unwrap());

        let mut session = server.connect();
        assert_eq!(session.rows("SELECT id FROM halves GROUP BY id HAVING count(*) <> 2"), [""; 0]);
        let found = session.rows("SELECT DISTINCT id FROM halves");
        assert_eq!(acknowledged.iter().find(|id| !found.contains(id)), None);
    }
}

#[test]
fn a_crash_undoes_an_open_transaction() {
    let mut server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run("CREATE TABLE t (a int)");
    wire.run("BEGIN; INSERT INTO t SELECT generate_series(1, 5000); CREATE TABLE u (a int)");
    server.crash_and_restart();
    assert_eq!(server.connect().rows("SELECT count(*) FROM t"), ["0"]);
    assert_eq!(server.connect().state("SELECT * FROM u"), "42P01");
}

#[test]
fn a_shutdown_ends_sessions_and_keeps_even_asynchronous_commits() {
    for signal in ["INT", "TERM"] {
        let mut server = Server::start();
        let (mut idle, mut busy) = (Wire::connect(&server), Wire::connect(&server));
        idle.run("SET synchronous_commit = off; CREATE TABLE t (a int); INSERT INTO t VALUES (1)");
        idle.run("BEGIN; INSERT INTO t VALUES (2)");
        // Once the first answer is here, the server has read the second query too.
        busy.query("").query("INSERT INTO t SELECT 3 FROM pg_sleep(1000)").replies();
        assert!(server.stop(signal).success());
        assert_eq!(idle.replies(), ["FATAL 57P01", "Closed"]);
        assert_eq!(busy.replies(), ["FATAL 57P01", "Closed"]);
        server.restart();
        assert_eq!(server.connect().rows("SELECT a FROM t"), ["1"]);
    }
}

#[test]
fn a_value_that_a_sequence_has_shown_is_never_shown_again() {
    let mut server = Server::start();
    server.connect().run("CREATE SEQUENCE s; CREATE BRANCH b; ALTER SEQUENCE b.s INCREMENT 1000");
    let mut last = 0;
    let draws = ["SELECT nextval('s')", "BEGIN; SELECT nextval('s')", "SELECT nextval('s'); SELECT nextval('b.s')"];
    for sql in draws.repeat(2) {
        let mut session = server.connect();
        let drawn: Vec<i64> = session.rows(sql).iter().map(|value| value.parse().unwrap()).collect();
        server.crash_and_restart();
        assert!(drawn[0] > last, "{drawn:?} after {last}");
        last = drawn[drawn.len() - 1];
    }
}

#[test]
fn a_sequence_that_was_set_back_on_a_branch_stays_so_after_a_restart() {
    let mut server = Server::start();
    server.connect().run("CREATE SEQUENCE s; SELECT setval('s', 1000); CREATE BRANCH b; SELECT setval('b.s', 10)");
    server.crash_and_restart();
    assert_eq!(server.connect().rows("SELECT nextval('s'), nextval('b.s')"), ["1001|11"]);
    server.stop("TERM");
    server.restart();
    assert_eq!(server.connect().rows("SELECT nextval('s'), nextval('b.s')"), ["1002|12"]);
}

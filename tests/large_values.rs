//! Values that are stored apart from their rows. `sql/large_values.slt` has the answers that PostgreSQL gives too.

use std::io::Write;
use std::thread;

use crate::process::{Server, minuet};
use crate::session::Session;

fn logged_bytes(session: &mut Session) -> u64 {
    session.rows("SELECT value FROM minuet.stats WHERE name = 'log_bytes'")[0].parse().unwrap()
}

#[test]
fn changing_another_column_neither_writes_nor_reads_a_large_value() {
    let mut server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, n int CHECK (n >= 0), body text NOT NULL); CREATE INDEX ON t (n)");
    session.run("INSERT INTO t VALUES (1, 0, repeat('x', 100 * 1000 * 1000)); CREATE BRANCH b");
    let before = logged_bytes(&mut session);
    session.run("UPDATE t SET n = n + 1; UPDATE t SET id = 2 WHERE id = 1; UPDATE b.t SET n = 5 RETURNING n");
    assert!(logged_bytes(&mut session) - before < 100_000);
    assert!(server.stop("TERM").success());

    // The value is larger than all the memory that statements have here.
    let data = tempfile::TempDir::new().unwrap();
    std::fs::rename(server.data(), data.path()).unwrap();
    let small = Server::start_in(data, minuet().args(["serve", "--memory-limit", "128MB"]));
    let mut session = small.connect();
    assert_eq!(session.rows("UPDATE t SET n = n + 1 RETURNING id, n"), ["2|2"]);
    assert_eq!(session.state("UPDATE t SET body = body || 'x'"), "53200");
    assert_eq!(session.rows("DELETE FROM b.t RETURNING n"), ["5"]);
}

#[test]
fn a_merge_keeps_one_sides_large_value_beside_the_others_counter() {
    let mut server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, n int, body text)");
    session.run("INSERT INTO t SELECT i, 0, repeat('a', 50000) FROM generate_series(1, 3) i; CREATE SNAPSHOT s");
    session.run("CREATE BRANCH b; UPDATE t SET n = 1; UPDATE t SET body = repeat('c', 50000) WHERE id = 3");
    session.run("UPDATE b.t SET body = repeat(chr(96 + id), 50000)");
    assert_eq!(session.rows("SELECT new_id FROM minuet.diff('t', 's', 'b')"), ["2", "3"]);
    assert_eq!(session.0.execute("MERGE BRANCH b", &[]).unwrap(), 1);
    server.crash_and_restart();
    let mut session = server.connect();
    let summary = "SELECT n, left(body, 1), length(body) FROM t";
    assert_eq!(session.rows(&format!("{summary} ORDER BY id")), ["1|a|50000", "1|b|50000", "1|c|50000"]);
    assert_eq!(session.rows(&format!("TRUNCATE t; {summary} AS OF SNAPSHOT s WHERE id = 3")), ["0|a|50000"]);
}

#[test]
fn copy_stores_large_values_apart_also_late_in_a_load() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, n int, body text)");
    let mut input = session.0.copy_in("COPY t FROM STDIN").unwrap();
    for id in 0..3000 {
        writeln!(input, "{id}\t0\t{}", "x".repeat(if id == 2500 { 1_000_000 } else { 1 })).unwrap();
    }
    input.finish().unwrap();
    let before = logged_bytes(&mut session);
    session.run("UPDATE t SET n = 1 WHERE id = 2500");
    assert!(logged_bytes(&mut session) - before < 100_000);
    assert_eq!(session.rows("SELECT sum(length(body)), pg_table_size('t') > 900000 FROM t"), ["1002999|t"]);
}

#[test]
fn a_reader_never_sees_part_of_a_value_that_is_being_replaced() {
    let server = Server::start();
    server.connect().run("CREATE TABLE t (id int PRIMARY KEY, n int, body text); INSERT INTO t VALUES (1, 0, '')");
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut session = server.connect();
            for round in 1..=150 {
                let n = [3000, 30_000][round % 2] + round;
                session.run(&format!("UPDATE t SET n = {n}, body = repeat(lpad('{n}', 5), {n}) WHERE id = 1"));
            }
        });
        for isolation in ["read committed", "serializable"] {
            let (mut session, writer) = (server.connect(), &writer);
            session.run(&format!("SET default_transaction_isolation = '{isolation}'"));
            for _ in (0..150).take_while(|_| !writer.is_finished()) {
                assert_eq!(session.rows("SELECT body = repeat(lpad(n::text, 5), n) FROM t WHERE id = 1"), ["t"]);
            }
        }
    });
}

#[test]
fn a_merged_large_value_is_no_change_of_the_targets_own() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, v text); CREATE BRANCH b");
    session.run("INSERT INTO b.t VALUES (1, repeat('x', 10000)); MERGE BRANCH b");
    session.run("DROP TABLE b.t; MERGE BRANCH b");
    assert_eq!(session.state("TABLE t"), "42P01");
}

#[test]
fn a_restore_frees_the_values_of_a_column_that_it_brings_back() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, repeat('a', 100000)); CREATE SNAPSHOT s",
    );
    session.run("UPDATE t SET v = repeat('b', 100000); ALTER TABLE t DROP v; RESTORE TABLE t FROM SNAPSHOT s");
    assert_eq!(session.rows("DELETE FROM t RETURNING left(v, 1)"), ["a"]);
    assert_eq!(session.rows("SELECT pg_table_size('t')"), ["0"]);
}

#[test]
fn a_table_of_large_values_is_scanned_and_joined_within_the_memory_limit() {
    let server = Server::start_with(minuet().args(["serve", "--memory-limit", "128MB"]));
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, n int, tag text, v text); CREATE TABLE o AS SELECT generate_series(1, 3000) AS id");
    for first in (1..=6000).step_by(100) {
        session.run(&format!(
            "INSERT INTO t SELECT n, 0, 'tag', repeat('x', 30000) FROM generate_series({first}, {first} + 99) n"
        ));
    }
    assert_eq!(session.rows("SELECT sum(length(v)) FROM t JOIN o USING (id)"), ["90000000"]);
    assert_eq!(session.rows("SELECT sum(length(v)) FROM t"), ["180000000"]);
    session.run("UPDATE t SET n = (SELECT max(id) FROM o)");
    session.run("UPDATE t SET n = n + 1 FROM o WHERE o.id = t.id + 0");
    assert_eq!(session.rows("SELECT max(n), max(tag) FROM t"), ["3001|tag"]);
    assert!(session.rows("EXPLAIN SELECT max(tag) FROM t").concat().contains("in DataFusion"));
    let mut estimate = |query| session.rows(query).concat().split(['=', ',']).nth(1).unwrap().parse::<u32>().unwrap();
    assert_eq!(estimate("EXPLAIN SELECT id FROM t WHERE v IS NOT NULL"), estimate("EXPLAIN SELECT id FROM t"));
    assert!(server.peak_data_bytes().is_none_or(|peak| peak < 128 << 20));
}

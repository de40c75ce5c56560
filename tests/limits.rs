//! Every limit gives a clear refusal, and leaves the server serving.

use crate::process::{Server, minuet};
use crate::wire::{VERSION, Wire};

#[test]
fn a_full_server_refuses_sessions_until_one_ends() {
    let server = Server::start_with(minuet().args(["--max-connections", "2"]));
    let (mut first, _second) = (Wire::connect(&server), Wire::connect(&server));
    let replies = Wire::open(&server).startup(VERSION, &["user", "postgres"]).replies();
    assert_eq!(replies, ["Authentication 0", "FATAL 53300", "Closed"]);
    assert_eq!(first.message(b'X', &[]).replies(), ["Closed"]);
    assert_eq!(server.connect().rows("SELECT 1"), ["1"]);
}

#[test]
fn a_thousand_connections_are_served() {
    rlimit::increase_nofile_limit(4096).unwrap();
    let server = Server::start();
    let mut wires: Vec<Wire> = (0..1000).map(|_| Wire::connect(&server)).collect();
    for (number, wire) in wires.iter_mut().enumerate() {
        assert_eq!(wire.query(&format!("SELECT {number}")).replies()[1], format!("Row {number}"));
    }
}

#[test]
fn unfinished_handshakes_are_bounded_in_number() {
    rlimit::increase_nofile_limit(4096).unwrap();
    let server = Server::start_with(minuet().args(["--max-connections", "1", "--startup-timeout", "1000"]));
    let _silent: Vec<Wire> = (0..257).map(|_| Wire::open(&server)).collect();
    assert_eq!(Wire::open(&server).replies(), ["FATAL 53300", "Closed"]);
}

#[test]
fn an_unfinished_handshake_times_out() {
    let server = Server::start_with(minuet().args(["--startup-timeout", "1"]));
    assert_eq!(Wire::open(&server).bytes(&[0, 0]).replies(), ["FATAL 57014", "Closed"]);
}

#[test]
fn an_impossible_length_is_refused_before_its_bytes_come() {
    let server = Server::start();
    assert_eq!(Wire::open(&server).bytes(b"GET ").replies(), ["FATAL 54000", "Closed"]);
    for (header, refusal) in
        [(b"Q\x7f\xff\xff\xff", "FATAL 54000"), (b"S\0\x01\0\0", "FATAL 54000"), (b"Q\0\0\0\x03", "FATAL 08P01")]
    {
        assert_eq!(Wire::connect(&server).bytes(header).replies(), [refusal, "Closed"]);
    }
}

#[test]
fn oversized_statements_and_values_are_errors() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (k text PRIMARY KEY)");
    for (sql, state) in [
        (format!("SELECT {}1{}", "(".repeat(50_000), ")".repeat(50_000)), "54001"),
        (format!("SELECT {}true", "NOT ".repeat(50_000)), "54001"),
        (format!("SELECT 1{}", " + 1".repeat(40_000)), "54001"),
        (format!("SELECT 1{}", " UNION SELECT 1".repeat(20_000)), "54001"),
        (format!("SELECT 1{}", ", 1".repeat(2000)), "54011"),
        (format!("SELECT '{}'::jsonb", "[".repeat(50_000)), "54001"),
        ("SELECT repeat('x', 2000000000)".to_owned(), "54000"),
        ("INSERT INTO t VALUES (repeat('x', 100000))".to_owned(), "54000"),
    ] {
        assert_eq!(session.state(&sql), state, "{}", &sql[..30]);
    }
    assert_eq!(session.rows(&format!("SELECT 1{}", " + 1".repeat(900))), ["901"]);
}

/// Each of these would take exponential time if a part were planned or evaluated twice at every level.
#[test]
fn deeply_nested_statements_are_answered_or_refused() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (a int PRIMARY KEY); INSERT INTO t VALUES (1), (2)");
    let nest = |core: &str, around: &str| (0..40).fold(core.to_owned(), |inner, _| around.replace('?', &inner));
    for (query, answer) in [
        (format!("SELECT sum({}) FROM t", nest("a", "coalesce(? + 1, 0)")), "83"),
        (format!("SELECT sum({}) FROM t", nest("a", "nullif(?, 1)")), "2"),
        (format!("SELECT count(*) FROM t WHERE {}", nest("a > 1", "(?) BETWEEN true AND true")), "1"),
        (nest("SELECT max(a) FROM t", "SELECT a FROM t WHERE a IN (?)"), "2"),
    ] {
        assert_eq!(session.rows(&query), [answer]);
    }
    let chain: String = (1..1100).map(|n| format!(", c{n} AS (SELECT a + 1 AS a FROM c{})", n - 1)).collect();
    assert_eq!(session.state(&format!("WITH c0 AS (TABLE t){chain} SELECT * FROM c1099")), "54001");
}

//! Statements that would run for minutes without reading a row must still stop when their time is up.

use crate::process::Server;

#[test]
fn a_timeout_stops_joins_sorts_and_functions() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t AS SELECT n AS id, n % 2 AS g, (n % 2)::text AS s FROM generate_series(1, 200000) n");
    session.run("SET statement_timeout = 200");
    let statements = [
        "SELECT count(*) FROM t a JOIN t b ON a.g = b.g WHERE a.id + b.id < 0",
        "SELECT count(*) FROM t a WHERE id < 150000 AND EXISTS (SELECT FROM t b WHERE b.s = a.s AND b.id < -a.id)",
        "SELECT count(*) FROM t a JOIN t b ON a.id + b.id < 0",
        "SELECT sum(length(factorial(32000 - g)::text)) FROM t",
        "SELECT max(length(regexp_replace(repeat('ab', 400000 + g), '(a|b)', '\\1\\1', 'g'))) FROM t",
        "SELECT length(regexp_replace(repeat('a', 500000), 'a.*b|a', 'x', 'g'))",
        "SELECT repeat('a', 500000) LIKE '%' || repeat('_a', 100000) || 'b%'",
        "SELECT length(translate(repeat('a', 500000), repeat('b', 500000), 'c'))",
        "SELECT length(upper(lower(upper(repeat('é', 100000000)))))",
        "SELECT a @> a FROM (SELECT jsonb_agg(ARRAY[n]) AS a FROM generate_series(1, 60000) n) x",
        "SELECT ln(repeat('9', 100000)::numeric + 1e-16000)",
    ];
    for vectorize in ["on", "off"] {
        session.run(&format!("SET minuet.vectorize = {vectorize}"));
        for sql in statements {
            assert_eq!(session.state(sql), "57014", "{sql}");
        }
    }
}

#[test]
fn the_parser_does_not_backtrack_without_end() {
    let server = Server::start();
    let mut session = server.connect();
    let nested = |opening: &str, innermost: &str, closing: &str| {
        format!("SELECT {}{innermost}{}", opening.repeat(40), closing.repeat(40))
    };
    assert_eq!(session.state(&nested("position(", "", "")), "42601");
    assert_eq!(session.state(&nested("position(", "1", ")")), "42601");
    assert_eq!(session.state(&nested("1 IN ((SELECT ", "FROM", "))")), "42601");
    assert_eq!(session.rows(&nested("overlay(", "'abc'", ", 'x', 2)")), ["axc"]);
    assert_eq!(session.rows(&nested("* FROM ((SELECT ", "1", ") a CROSS JOIN (SELECT) b)")), ["1"]);
    assert_eq!(session.state(&nested("CASE WHEN CAST(extract(year FROM ", "FROM", ") AS int) THEN 1 END")), "42601");
    assert_eq!(session.state(&format!("SELECT FROM t{}", " JOIN t".repeat(10_000))), "54001");
}

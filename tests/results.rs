//! Answers that depend on the size of the data, or on how they are sent.

use postgres::types::{FromSql, Type};

use crate::process::{Server, minuet, setting};
use crate::wire::Wire;

/// The binary form of any type.
struct Binary(Vec<u8>);

impl FromSql<'_> for Binary {
    fn from_sql(_: &Type, bytes: &[u8]) -> Result<Binary, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Binary(bytes.into()))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

#[test]
fn a_regclass_and_its_kin_are_names_in_text_and_oids_in_binary() {
    let server = Server::start();
    let query = "SELECT to_regclass('nope') a, to_regtype('int') b, pg_typeof(1) c, ARRAY['text'::regtype] d";
    let replies = Wire::connect(&server).query(query).replies();
    assert_eq!(replies[..2], ["Columns a:2205, b:2206, c:2206, d:2211", "Row NULL, integer, integer, {text}"]);
    let row = server.connect().0.query_one(query, &[]).unwrap();
    assert_eq!(row.get::<_, Binary>("b").0, 23u32.to_be_bytes());
    assert!(row.get::<_, Binary>("d").0.ends_with(&25u32.to_be_bytes()));
}

#[test]
fn a_constant_from_the_padded_side_of_a_join_is_grouped_and_sorted() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE a AS SELECT generate_series(1, 50000) id; CREATE TABLE b AS TABLE a");
    session.run("DELETE FROM b WHERE id % 3 > 0");
    let joined = "FROM a LEFT JOIN (SELECT id, 1 AS one FROM b) x USING (id)";
    assert_eq!(
        session.rows(&format!("SELECT x.one, count(*) {joined} GROUP BY 1 ORDER BY 1")),
        ["1|16666", "NULL|33334"]
    );
    assert_eq!(session.rows(&format!("SELECT x.one {joined} ORDER BY 1 LIMIT 2 OFFSET 16665")), ["1", "NULL"]);
}

/// The wide side has fewer rows, so it is the one that is kept, and it does not fit.
#[test]
fn joins_without_an_equality_are_whole_when_memory_is_short() {
    let (limit, rows, width) =
        if setting("MINUET_LARGE").is_some() { ("256MB", 40_000, 40) } else { ("128MB", 6000, 150) };
    let server = Server::start_with(minuet().args(["serve", "--memory-limit", limit]));
    let mut session = server.connect();
    session.run("CREATE TABLE wide (id int, body text); CREATE TABLE span (lo int, hi int, body text)");
    for first in (1..=rows).step_by(500) {
        let ids = format!("generate_series({first}, {first} + 499) n");
        session.run(&format!("INSERT INTO wide SELECT n, repeat(md5(n::text), {width}) FROM {ids}"));
    }
    // The first 100 rows lie in no span, and the last 1,100 spans hold no row.
    session.run(&format!("INSERT INTO span SELECT n - 1, n, 'x' FROM generate_series(101, {rows} + 1100) n"));
    let (on, matched) = ("id > lo AND id <= hi", rows - 100);
    let joins = [("", 0, 0), ("LEFT", 100, 0), ("RIGHT", 0, 1100), ("FULL", 100, 1100)];
    for (kind, lone_rows, lone_spans) in joins {
        let query = format!("SELECT count(wide.body), count(lo), count(*) FROM wide {kind} JOIN span ON {on}");
        let counts = [matched + lone_rows, matched + lone_spans, matched + lone_rows + lone_spans];
        assert_eq!(session.rows(&query), [counts.map(|count| count.to_string()).join("|")], "{query}");
    }
    for (test, count) in [("EXISTS", matched), ("NOT EXISTS", 100)] {
        let query = format!("SELECT count(body) FROM wide WHERE {test} (SELECT FROM span WHERE {on})");
        assert_eq!(session.rows(&query), [count.to_string()], "{query}");
    }
}

/// Searched from its start for each row, each of these lists would take a thousand times as long, and time out.
#[test]
fn long_lists_are_not_searched_again_for_each_row() {
    const ROWS: i32 = 100_000;
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, copy bigint, flag int)");
    session.run(&format!("INSERT INTO t SELECT n, n, 0 FROM generate_series(1, {ROWS}) n"));
    session.run("SET statement_timeout = '60s'");
    let ids: Vec<i32> = (1..=ROWS).step_by(4).collect();
    let listed = ids.iter().map(i32::to_string).collect::<Vec<_>>().join(", ");
    for test in ["id = ANY ($1)", "copy = ANY ($1::int[])", "copy::numeric = ANY ($1::int[])"] {
        let found: i64 = session.0.query_one(&format!("SELECT count(*) FROM t WHERE {test}"), &[&ids]).unwrap().get(0);
        assert_eq!(found, ids.len() as i64, "{test}");
    }
    let changed = session.0.execute("UPDATE t SET flag = 1 WHERE copy <> ALL ($1::int[])", &[&ids]).unwrap();
    assert_eq!(changed, ROWS as u64 - ids.len() as u64);
    let from_text = "UPDATE t SET flag = flag + 2 WHERE id = ANY (string_to_array($1, ',')::int[])";
    assert_eq!(session.0.execute(from_text, &[&listed]).unwrap(), ids.len() as u64);
    for column in ["id", "copy"] {
        session.run(&format!("UPDATE t SET flag = flag + 4 WHERE {column} IN ({listed})"));
    }
    assert_eq!(session.rows("SELECT flag, count(*) FROM t GROUP BY 1 ORDER BY 1"), ["1|75000", "10|25000"]);
}

/// Crossing the two tables first, or reading the second again for each row of the first, would time out.
#[test]
fn a_lateral_subquery_between_two_tables_does_not_make_their_join_quadratic() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t AS SELECT n AS id, n % 2 AS g FROM generate_series(1, 50000) n");
    session.run("SET statement_timeout = '60s'");
    let rows = "SELECT count(*) FROM t a, LATERAL (SELECT a.id + 1 AS id LIMIT 1) next";
    for vectorize in ["on", "off"] {
        session.run(&format!("SET minuet.vectorize = {vectorize}"));
        assert_eq!(session.rows(&format!("{rows}, t b WHERE b.id = next.id AND b.g = 0")), ["25000"]);
        assert_eq!(session.rows(&format!("{rows}, t b WHERE b.id = next.id AND b.g <> a.g")), ["49999"]);
        assert_eq!(session.rows(&format!("{rows} WHERE next.id IN (SELECT id FROM t WHERE g = 0)")), ["25000"]);
    }
}

/// Comparing every pair of rows with equal keys would take hours, and time out.
#[test]
fn the_row_executor_settles_each_row_of_a_semi_join_once() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t AS SELECT n AS id, n % 2 AS g FROM generate_series(1, 200000) n");
    session.run("SET statement_timeout = '60s'; SET minuet.vectorize = off");
    for (test, count) in [("EXISTS", "50000"), ("NOT EXISTS", "0")] {
        let query = format!("SELECT count(*) FROM t a WHERE id <= 50000 AND {test} (SELECT FROM t b WHERE b.g = a.g)");
        assert_eq!(session.rows(&query), [count]);
    }
}

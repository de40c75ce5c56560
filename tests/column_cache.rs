//! When a scan has to decode rows, and when it finds them in the column cache.

use crate::process::{Server, eventually};
use crate::session::Session;

const LOAD: &str = "CREATE TABLE t (id int PRIMARY KEY, n bigint, note text);
                    INSERT INTO t SELECT g, 1, repeat('x', 100) FROM generate_series(1, 60000) g";

fn leaves_decoded(session: &mut Session) -> u64 {
    session.rows("SELECT value FROM minuet.stats WHERE name = 'column_cache_leaves_decoded'")[0].parse().unwrap()
}

#[test]
fn a_load_fills_the_cache_before_any_query() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(LOAD);
    eventually("the cache fills", || leaves_decoded(&mut session) > 0);
    assert_eq!(session.rows("SELECT sum(n), sum(length(note)) FROM t"), ["60000|6000000"]);
}

#[test]
fn a_transaction_scans_its_own_writes_among_cached_rows() {
    let server = Server::start();
    let (mut session, mut other) = (server.connect(), server.connect());
    session.run(LOAD);
    session.run("BEGIN; UPDATE t SET n = 1000 WHERE id = 7; DELETE FROM t WHERE id = 30000");
    session.run("SAVEPOINT s; UPDATE t SET n = 5 WHERE id = 45000; ROLLBACK TO s; INSERT INTO t VALUES (70000, 20)");
    let hits = "SELECT value FROM minuet.stats WHERE name = 'column_cache_hits'";
    assert_eq!(other.rows("SELECT sum(n), count(*) FROM t"), ["60000|60000"]);
    let before = other.rows(hits);
    assert_eq!(session.rows("SELECT sum(n), count(*) FROM t"), ["61018|60000"]);
    assert_ne!(other.rows(hits), before);
}

#[test]
fn a_scan_gives_its_first_rows_before_it_has_read_the_table() {
    let mut server = Server::start();
    server.connect().run(
        "CREATE TABLE t (id int PRIMARY KEY, price numeric, day date, filler text);
         INSERT INTO t SELECT g, CASE g WHEN 45000 THEN 'NaN' WHEN 46000 THEN 1e30 ELSE g * 0.01 END, '2020-01-01',
         repeat('x', 400) FROM generate_series(1, 49000) g",
    );
    server.crash_and_restart();
    let mut session = server.connect();
    let first = "SELECT id, price * 2, day FROM t WHERE price + 1 > 1.02 LIMIT (SELECT 1)";
    assert!(session.rows(&format!("EXPLAIN {first}")).concat().contains("in DataFusion"));
    assert_eq!(session.rows(first), ["3|0.06|2020-01-01"]);
    let early = leaves_decoded(&mut session);
    // The later subtrees have other formats than the first.
    assert_eq!(session.rows("SELECT id FROM t WHERE price * 100 > 48999"), ["45000", "46000", "49000"]);
    assert!(early * 2 < leaves_decoded(&mut session), "{early}");
}

#[test]
fn a_second_query_on_other_columns_brings_in_the_rest() {
    let mut server = Server::start();
    server.connect().run(LOAD);
    server.crash_and_restart();
    let mut session = server.connect();
    session.run("SELECT sum(id) FROM t; SELECT sum(n) FROM t");
    let before = leaves_decoded(&mut session);
    assert_eq!(session.rows("SELECT sum(length(note)) FROM t"), ["6000000"]);
    assert_eq!(leaves_decoded(&mut session), before);
}

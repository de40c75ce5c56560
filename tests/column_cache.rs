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

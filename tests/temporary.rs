//! Temporary tables among sessions, branches and restarts.

use crate::process::Server;

#[test]
fn a_temporary_table_belongs_to_one_session_and_to_no_version() {
    let mut server = Server::start();
    let (mut first, mut second) = (server.connect(), server.connect());
    first.run("CREATE TEMP TABLE t AS SELECT 1 AS a; CREATE BRANCH b; CREATE SNAPSHOT s");
    assert_eq!(second.state("SELECT * FROM t"), "42P01");
    assert_eq!(second.rows("CREATE TEMP TABLE t AS SELECT 2 AS a; SELECT * FROM t"), ["2"]);
    assert_eq!(first.state("SELECT * FROM b.t"), "42P01");
    assert_eq!(first.rows("SET minuet.branch = b; SELECT sum(a) FROM t"), ["1"]);
    assert_eq!(
        first.rows("BEGIN; SELECT count(*) FROM t; INSERT INTO t VALUES (3); SELECT sum(a) FROM t; COMMIT"),
        ["1", "4"]
    );
    server.crash_and_restart();
    let left = "SELECT count(*) FROM pg_class WHERE relname = 't' UNION ALL SELECT count(*) FROM pg_database";
    assert_eq!(server.connect().rows(left), ["0", "1"]);
}

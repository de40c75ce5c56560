//! Restoring what has been dropped, dropping history, and databases made from templates.

use crate::process::{Server, eventually, minuet};
use crate::session::Session;

fn stat(session: &mut Session, name: &str) -> u64 {
    session.rows(&format!("SELECT value FROM minuet.stats WHERE name = '{name}'"))[0].parse().unwrap()
}

const LARGE: &str = "CREATE TABLE t (id int PRIMARY KEY, pad text); INSERT INTO t SELECT g, repeat('x', 500) FROM generate_series(1, 8000) g";

#[test]
fn a_dropped_table_outlasts_the_budget_for_memory_and_a_crash() {
    let mut server = Server::start_with(minuet().args(["serve", "--history-memory", "200kB"]));
    let mut session = server.connect();
    session.run(LARGE);
    session.run("DROP TABLE t");
    eventually("the collector has counted it", || stat(&mut session, "recycle_bin_bytes") > 4_000_000);
    server.crash_and_restart();

    let mut session = server.connect();
    eventually("the collector has counted it again", || {
        session.run("CREATE TABLE churn AS SELECT 1; DELETE FROM churn; DROP TABLE churn");
        stat(&mut session, "recycle_bin_bytes") > 4_000_000
    });
    session.run("RESTORE TABLE t");
    assert_eq!(session.rows("SELECT count(*), sum(length(pad)) FROM t"), ["8000|4000000"]);
    assert_eq!(session.state("RESTORE TABLE t"), "42P07");
    assert_eq!(session.state("RESTORE TABLE never"), "42P01");
}

#[test]
fn the_oldest_gives_way_to_the_budget_for_the_disk_and_all_to_the_retention() {
    for flags in [["--history-disk", "1MB"], ["--history-retention", "2s"]] {
        let server = Server::start_with(minuet().arg("serve").args(flags));
        let mut session = server.connect();
        session.run("CREATE BRANCH dev");
        server.connect_to("postgres/dev").run(LARGE);
        session.run("DROP BRANCH dev");
        eventually("it is gone", || session.rows("TABLE minuet.dropped").is_empty());
        assert_eq!(session.state("RESTORE BRANCH dev"), "42704");
    }
}

#[test]
fn a_restored_branch_has_its_rows_its_rights_and_its_merge_base() {
    let mut server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id serial PRIMARY KEY, n int); CREATE ROLE ann; CREATE ROLE bob; GRANT CREATE ON DATABASE postgres TO ann, bob");
    session
        .run("GRANT ALL ON t, t_id_seq TO ann; SET ROLE ann; CREATE BRANCH dev; INSERT INTO dev.t (n) VALUES (1), (2)");
    session.run("MERGE BRANCH dev; DELETE FROM t WHERE n = 1; INSERT INTO dev.t (n) VALUES (3); DROP BRANCH dev");
    server.crash_and_restart();

    let mut session = server.connect();
    assert_eq!(session.rows("SELECT kind, name FROM minuet.dropped"), ["branch|dev"]);
    assert_eq!(session.state("SET ROLE bob; RESTORE BRANCH dev"), "42501");
    session.run("SET ROLE ann; CREATE BRANCH dev");
    assert_eq!(session.state("RESTORE BRANCH dev"), "42710");
    session.run("RESTORE BRANCH dev AS old; INSERT INTO old.t (n) VALUES (4); MERGE BRANCH old");
    assert_eq!(session.rows("SELECT n FROM t ORDER BY id"), ["2", "3", "4"]);
    server.crash_and_restart();

    let mut session = server.connect();
    assert_eq!(session.rows("SELECT parent, owner FROM minuet.branches WHERE name = 'old'"), ["main|ann"]);
    assert_eq!(session.rows("SELECT count(*) FROM old.t UNION ALL SELECT count(*) FROM minuet.dropped"), ["4", "0"]);
}

#[test]
fn a_restored_database_has_its_branches_its_snapshots_and_its_grants() {
    let mut server = Server::start();
    let mut admin = server.connect();
    admin.run("CREATE ROLE ann");
    admin.run("CREATE DATABASE shop");
    server.connect_to("shop").run(
        "CREATE TABLE t AS SELECT 1 AS n; GRANT SELECT ON t TO ann; CREATE SNAPSHOT s; CREATE BRANCH dev; UPDATE t SET n = 2; INSERT INTO dev.t VALUES (3)",
    );
    admin.run("DROP DATABASE shop WITH (FORCE)");
    admin.run("CREATE DATABASE shop");
    server.crash_and_restart();

    let mut admin = server.connect();
    assert_eq!(admin.state("RESTORE DATABASE shop"), "42P04");
    assert_eq!(admin.state("SET ROLE ann; RESTORE DATABASE shop AS old"), "42501");
    admin.run("RESET ROLE; RESTORE DATABASE shop AS old");
    let mut old = server.connect_to("old");
    old.run("MERGE BRANCH dev; SET ROLE ann");
    assert_eq!(old.rows("SELECT (TABLE s.t), (SELECT sum(n) FROM dev.t), sum(n) FROM t"), ["1|4|5"]);
    admin.run("DROP DATABASE old WITH (FORCE)");
    admin.run("DROP HISTORY OF DATABASE old BEFORE TIMESTAMP now()");
    assert_eq!(admin.state("RESTORE DATABASE old"), "3D000");
}

#[test]
fn a_table_is_restored_beside_itself_under_another_name() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(
        "CREATE TABLE p (id int PRIMARY KEY); INSERT INTO p VALUES (1); CREATE ROLE ann;
         CREATE TABLE t (id serial PRIMARY KEY, p int REFERENCES p, body text CHECK (body <> ''), code int UNIQUE);
         INSERT INTO t (p, body, code) VALUES (1, repeat('x', 20000), 7); GRANT SELECT ON t TO ann; CREATE SNAPSHOT s; DELETE FROM t",
    );
    assert_eq!(session.state("RESTORE TABLE t FROM SNAPSHOT s AS p"), "42P07");
    assert_eq!(session.state("RESTORE TABLE t, p FROM SNAPSHOT s AS q"), "42601");
    session.run("RESTORE TABLE t FROM SNAPSHOT s AS old_t");
    assert_eq!(session.rows("SELECT length(body), (SELECT count(*) FROM t) FROM old_t WHERE code = 7"), ["20000|0"]);
    let indexes = session.rows("SELECT indexname FROM pg_indexes WHERE tablename = 'old_t' ORDER BY 1");
    assert_eq!(indexes, ["old_t_code_key", "old_t_pkey"]);
    assert_eq!(session.state("INSERT INTO old_t VALUES (2, 99, '', 8)"), "23514");
    session.run("INSERT INTO old_t VALUES (2, 99, 'y', 8); RESTORE TABLE t FROM SNAPSHOT s; DROP TABLE t");
    assert_eq!(
        session.rows("SELECT sum(length(body)), has_table_privilege('ann', 'old_t', 'SELECT') FROM old_t"),
        ["20001|f"]
    );
}

#[test]
fn dropping_history_leaves_no_way_to_an_erased_row() {
    let mut server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, name text); INSERT INTO t VALUES (1, 'erased'), (2, 'kept'); CREATE ROLE ann");
    session.run("CREATE TABLE copied AS TABLE t; CREATE BRANCH dev; DROP BRANCH dev; DROP TABLE copied");
    session.run("DELETE FROM t WHERE id = 1");
    let [deletion, time] = ["SELECT id FROM minuet.log LIMIT 1", "SELECT now()"].map(|sql| session.rows(sql).remove(0));
    session.run("UPDATE t SET name = 'later'");
    assert_eq!(session.state("SET ROLE ann; DROP HISTORY BEFORE TIMESTAMP now()"), "42501");
    session.run(&format!("RESET ROLE; DROP HISTORY BEFORE TIMESTAMP '{time}'"));
    for _ in 0..2 {
        let mut session = server.connect();
        assert_eq!(session.rows("SELECT count(*) FROM minuet.log"), ["1"]);
        assert!(session.rows("SELECT * FROM minuet.history('t', 1)").is_empty());
        assert_eq!(session.state(&format!("REVERT '{deletion}'")), "42704");
        assert_eq!(session.state("RESTORE TABLE copied"), "42P01");
        assert_eq!(session.state("RESTORE BRANCH dev"), "42704");
        server.crash_and_restart();
    }
}

#[test]
fn a_database_made_from_a_template_shares_nothing_that_can_change() {
    let mut server = Server::start();
    let mut admin = server.connect();
    admin.run("CREATE ROLE ann CREATEDB");
    admin.run("CREATE DATABASE model");
    let mut model = server.connect_to("model");
    model.run("CREATE TABLE t (id serial PRIMARY KEY); INSERT INTO t DEFAULT VALUES; GRANT SELECT ON t TO ann; CREATE BRANCH dev; DELETE FROM dev.t");
    for (statement, state) in [
        ("CREATE DATABASE one TEMPLATE model", "00000"),
        ("CREATE DATABASE two TEMPLATE \"model/dev\"", "00000"),
        ("CREATE DATABASE two TEMPLATE model", "42P04"),
        ("CREATE DATABASE three TEMPLATE absent", "3D000"),
        ("SET ROLE ann", "00000"),
        ("CREATE DATABASE three TEMPLATE model", "42501"),
        ("RESET ROLE", "00000"),
    ] {
        assert_eq!(admin.state(statement), state, "{statement}");
    }
    for database in ["one", "two", "model"] {
        assert_eq!(server.connect_to(database).rows("INSERT INTO t DEFAULT VALUES RETURNING id"), ["2"], "{database}");
    }
    model.run("REVOKE SELECT ON t FROM ann; ALTER TABLE t ADD n int");
    admin.run("DROP DATABASE model WITH (FORCE)");
    server.crash_and_restart();
    for (database, rows) in [("one", &["1", "2"][..]), ("two", &["2"])] {
        let mut session = server.connect_to(database);
        assert_eq!(session.rows("SET ROLE ann; TABLE t"), rows);
        assert_eq!(session.rows("SELECT name FROM minuet.branches"), ["main"]);
    }
}

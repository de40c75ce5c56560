//! REVERT, CHERRY PICK and `minuet.blame`, which read the change log.

use crate::process::{Server, minuet};
use crate::session::Session;

fn shop() -> (Server, Session) {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, a int, b text); CREATE INDEX ON t (a)");
    session.run("INSERT INTO t SELECT n, n, 'b' || n FROM generate_series(1, 4) n");
    (server, session)
}

/// Runs one transaction, and returns its id in quotes.
fn commit(session: &mut Session, sql: &str) -> String {
    session.run(sql);
    session.rows("SELECT quote_literal(id) FROM minuet.log LIMIT 1").remove(0)
}

#[test]
fn a_revert_keeps_later_work_and_can_itself_be_reverted() {
    let (mut server, mut session) = shop();
    session.run("INSERT INTO t VALUES (5, 5, 'just before')");
    let mistake =
        commit(&mut session, "DELETE FROM t WHERE id > 3; UPDATE t SET a = 0; UPDATE t SET id = 9 WHERE id = 3");
    session.run("UPDATE t SET b = 'later' WHERE id = 1; ALTER TABLE t ADD c int DEFAULT 7, ALTER a TYPE numeric");
    server.crash_and_restart();
    let mut session = server.connect();
    let revert = commit(&mut session, &format!("REVERT {mistake}"));
    assert_eq!(session.rows("TABLE t"), ["1|1|later|7", "2|2|b2|7", "3|3|b3|7", "4|4|b4|7", "5|5|just before|7"]);
    assert_eq!(session.rows("SELECT id FROM t WHERE a = 4"), ["4"]);
    assert_eq!(session.rows("SELECT kind, tables FROM minuet.log LIMIT 1"), ["revert|{t}"]);
    session.run(&format!("REVERT {revert}"));
    assert_eq!(session.rows("SELECT id, a FROM t"), ["1|0", "2|0", "9|0"]);
}

#[test]
fn a_revert_that_meets_a_later_change_is_a_conflict() {
    let (_server, mut session) = shop();
    let mistake = commit(&mut session, "UPDATE t SET a = 0 WHERE id < 3; INSERT INTO t VALUES (5)");
    session
        .run("UPDATE t SET a = 10 WHERE id = 1; CREATE TABLE child (t int REFERENCES t); INSERT INTO child VALUES (5)");
    assert_eq!(session.state(&format!("REVERT {mistake}")), "23000");
    assert_eq!(session.state(&format!("REVERT {mistake} ON CONFLICT OURS")), "23503");
    session.run(&format!("DELETE FROM child; REVERT {mistake} ON CONFLICT OURS"));
    assert_eq!(session.rows("SELECT a FROM t"), ["10", "2", "3", "4"]);
    session.run(&format!("REVERT {mistake} ON CONFLICT THEIRS"));
    assert_eq!(session.rows("SELECT a FROM t"), ["1", "2", "3", "4"]);
}

#[test]
fn a_merge_and_other_bulk_commits_are_reverted_with_their_definitions() {
    let (_server, mut session) = shop();
    session
        .run("CREATE BRANCH dev; ALTER TABLE dev.t ADD c int, DROP b; UPDATE dev.t SET c = a; CREATE TABLE dev.u ()");
    let merge = commit(&mut session, "MERGE BRANCH dev");
    session.run(&format!("UPDATE t SET a = 20 WHERE id = 2; INSERT INTO t VALUES (5, 5); REVERT {merge}"));
    assert_eq!(
        session.rows("SELECT id, a, coalesce(b, '-') FROM t"),
        ["1|1|b1", "2|20|b2", "3|3|b3", "4|4|b4", "5|5|-"]
    );
    assert_eq!([session.state("SELECT c FROM t"), session.state("TABLE u")], ["42703", "42P01"]);
    session.run("CREATE VIEW v AS TABLE t");
    for loss in ["TRUNCATE t", "DROP TABLE t CASCADE"] {
        let loss = commit(&mut session, loss);
        session.run(&format!("REVERT {loss}"));
        assert_eq!(session.rows("SELECT id FROM v WHERE a = 20"), ["2"]);
    }
}

#[test]
fn reverting_ddl_loses_no_value_written_since() {
    let (_server, mut session) = shop();
    let added = commit(&mut session, "ALTER TABLE t ADD c int DEFAULT 1; UPDATE t SET c = 2 WHERE id = 1");
    let created = commit(&mut session, "CREATE TABLE u (n int); INSERT INTO u VALUES (1)");
    let written = commit(&mut session, "UPDATE t SET c = 3 WHERE id = 2; INSERT INTO u VALUES (2)");
    assert_eq!([&added, &created].map(|id| session.state(&format!("REVERT {id}"))), ["23000"; 2]);
    session.run(&format!("REVERT {written}; REVERT {created}; REVERT {added}"));
    assert_eq!(session.rows("TABLE t LIMIT 1"), ["1|1|b1"]);
    assert_eq!(session.state(&format!("REVERT {written}")), "42P01");
}

#[test]
fn reverting_a_dropped_column_brings_its_values_back_to_rows_that_have_changed_since() {
    let (_server, mut session) = shop();
    session.run("CREATE TABLE u (id int PRIMARY KEY, n int, note text UNIQUE); INSERT INTO u SELECT g, 0, 'note ' || g FROM generate_series(1, 3) g");
    let dropped = commit(&mut session, "ALTER TABLE u DROP note");
    session.run("UPDATE u SET n = 1 WHERE id = 1; DELETE FROM u WHERE id = 2; INSERT INTO u VALUES (4, 4)");
    session.run(&format!("REVERT {dropped}"));
    assert_eq!(session.rows("TABLE u ORDER BY id"), ["1|1|note 1", "3|0|note 3", "4|4|NULL"]);
    assert_eq!(session.rows("SELECT id FROM u WHERE note = 'note 1'"), ["1"]);
}

#[test]
fn a_label_that_a_later_table_holds_cannot_be_reverted() {
    let (_server, mut session) = shop();
    session.run("CREATE TYPE size AS ENUM ('small')");
    let added = commit(&mut session, "ALTER TYPE size ADD VALUE 'large'");
    session.run("CREATE TABLE shirt (size size); INSERT INTO shirt VALUES ('small'), ('large')");
    assert_eq!(session.state(&format!("REVERT {added}")), "23000");
    session.run(&format!("DELETE FROM shirt WHERE size = 'large'; REVERT {added}"));
    assert_eq!(session.rows("SELECT size, enum_range(size) FROM shirt"), ["small|{small}"]);
}

#[test]
fn large_values_come_back_and_those_changed_since_stay() {
    let (_server, mut session) = shop();
    session.run("UPDATE t SET b = repeat(id::text, 50000)");
    let changes = "UPDATE t SET a = 0; UPDATE t SET b = repeat('x', 9000) WHERE id = 2; DELETE FROM t WHERE id = 3";
    let mistake = commit(&mut session, changes);
    session.run(&format!("UPDATE t SET b = repeat('y', 9999) WHERE id = 1; REVERT {mistake}"));
    assert_eq!(
        session.rows("SELECT a, left(b, 1), length(b) FROM t"),
        ["1|y|9999", "2|2|50000", "3|3|50000", "4|4|50000"]
    );
}

#[test]
fn a_cherry_pick_takes_one_commit_of_another_branch() {
    let (server, mut session) = shop();
    session.run("CREATE BRANCH dev; CREATE BRANCH other; UPDATE dev.t SET a = 0");
    let fix = commit(
        &mut server.connect_to("postgres/dev"),
        "UPDATE t SET b = 'fixed' WHERE id = 2; CREATE INDEX fast ON t (b)",
    );
    assert_eq!(session.state(&format!("REVERT {fix}")), "42704");
    session.run(&format!("CHERRY PICK {fix}; CHERRY PICK {fix} INTO other"));
    assert_eq!(session.rows("SELECT t.a, o.a FROM t JOIN other.t o USING (b) WHERE b = 'fixed'"), ["2|2"]);
    assert_eq!(session.rows("SELECT kind, 'fast'::regclass FROM minuet.log LIMIT 1"), ["cherry pick|fast"]);
    session.run("MERGE BRANCH dev");
    assert_eq!(session.rows("SELECT a FROM t WHERE b = 'fixed'"), ["0"]);
}

#[test]
fn a_replay_needs_a_known_commit_and_the_privileges_of_its_changes() {
    let (server, mut session) = shop();
    session.run("CREATE ROLE clerk; CREATE BRANCH early; GRANT SELECT ON t TO clerk");
    let id = commit(&mut session, "DELETE FROM t");
    assert_eq!(session.state("REVERT 'last'"), "22P02");
    assert_eq!(session.state("REVERT '01900000-0000-7000-8000-000000000000'"), "42704");
    assert_eq!(server.connect_to("postgres/early").state(&format!("REVERT {id}")), "42704");
    assert_eq!(session.state(&format!("BEGIN; REVERT {id}")), "25001");
    session.run("ROLLBACK; SET ROLE clerk");
    assert_eq!(session.state(&format!("REVERT {id}")), "42501");
    session.run("RESET ROLE; REVOKE ALL ON t FROM clerk; SET ROLE clerk");
    assert_eq!(session.state("SELECT * FROM minuet.blame('t', 1)"), "42501");
}

#[test]
fn blame_names_the_commit_that_last_changed_each_value() {
    let (server, mut session) = shop();
    for (message, change) in [
        ("insert", "INSERT INTO t VALUES (5, 0, 'x')"),
        ("add", "ALTER TABLE t ADD c int, ADD d int"),
        ("change", "UPDATE t SET a = 1, b = 'y'; UPDATE t SET b = 'x'"),
        ("move", "UPDATE t SET id = 6 WHERE id = 5"),
        ("merge", "CREATE BRANCH dev; UPDATE dev.t SET d = 1; MERGE BRANCH dev"),
        ("other", "UPDATE t SET a = 2 WHERE id = 1; ALTER TABLE t RENAME a TO e; CREATE BRANCH late"),
    ] {
        session.run(&format!("SET minuet.message = '{message}'"));
        session.run(change);
    }
    let (query, blamed) = (
        "SELECT column_name, message FROM minuet.blame('t', 6)",
        ["id|move", "e|change", "b|insert", "c|add", "d|merge"],
    );
    assert_eq!(session.rows(query), blamed);
    assert_eq!(server.connect_to("postgres/late").rows(query), blamed);
    assert_eq!(
        session.rows("SELECT count(*) FROM minuet.blame('t', 6) JOIN minuet.log USING (id, committed_at, role, kind)"),
        ["5"]
    );
    assert!(session.rows("SELECT * FROM minuet.blame('t', 5)").is_empty());
}

#[test]
fn without_a_log_nothing_is_blamed() {
    let server = Server::start_with(minuet().args(["serve", "--history-retention", "0"]));
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    assert_eq!(session.rows("SELECT column_name, id IS NULL FROM minuet.blame('t', 1)"), ["id|t"]);
}

//! Branches and snapshots across connections. What one connection can show is in `sql/`.

use crate::process::Server;

fn with_branch() -> Server {
    let server = Server::start();
    server.connect().run(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'main');
         CREATE BRANCH b; UPDATE b.t SET v = 'branch'",
    );
    server
}

#[test]
fn a_branch_in_the_database_name_survives_resets() {
    let server = with_branch();
    let mut session = server.connect_to("postgres/b");
    for reset in ["RESET ALL", "DISCARD ALL", "RESET minuet.branch"] {
        assert_eq!(session.rows("SET minuet.branch = 'main'; SELECT v FROM t"), ["main"]);
        session.run(reset);
        assert_eq!(session.rows("SELECT minuet.current_branch(), v FROM t"), ["b|branch"]);
    }
}

#[test]
fn a_dropped_branch_gives_its_connections_an_error_even_if_its_name_returns() {
    let server = with_branch();
    let mut session = server.connect_to("postgres/b");
    assert_eq!(session.rows("SELECT v FROM t WHERE id = 1"), ["branch"]);
    server.connect().run("DROP BRANCH b; CREATE BRANCH b");
    assert_eq!(session.state("SELECT v FROM t WHERE id = 1"), "42704");
    assert_eq!(session.state("INSERT INTO t VALUES (2)"), "42704");
}

#[test]
fn a_prepared_statement_follows_the_current_branch() {
    let server = with_branch();
    let mut session = server.connect();
    let statement = session.0.prepare("SELECT v FROM t WHERE id = $1").unwrap();
    assert_eq!(session.0.query_one(&statement, &[&1]).unwrap().get::<_, &str>(0), "main");
    session.run("SET minuet.branch = 'b'");
    assert_eq!(session.0.query_one(&statement, &[&1]).unwrap().get::<_, &str>(0), "branch");
}

#[test]
fn a_row_lock_does_not_reach_other_branches() {
    let server = with_branch();
    let mut holder = server.connect();
    holder.run("BEGIN; UPDATE t SET v = 'held' WHERE id = 1");
    assert_eq!(server.connect().rows("SELECT v FROM b.t WHERE id = 1 FOR UPDATE NOWAIT"), ["branch"]);
}

#[test]
fn a_snapshot_neither_sees_nor_fails_an_open_transaction() {
    let server = with_branch();
    let mut writer = server.connect();
    writer.run("BEGIN; UPDATE t SET v = 'later' WHERE id = 1");
    server.connect().run("CREATE SNAPSHOT s");
    writer.run("COMMIT");
    assert_eq!(writer.rows("SELECT old.v, t.v FROM s.t old JOIN t USING (id)"), ["main|later"]);
}

#[test]
fn a_stale_read_still_shows_the_connections_own_commits() {
    let server = with_branch();
    let mut session = server.connect();
    session.run("INSERT INTO t SELECT generate_series(2, 20000); SET minuet.max_staleness = '1h'");
    assert_eq!(session.rows("SELECT count(*) FROM t"), ["20000"]);
    session.run("DELETE FROM t WHERE id = 1");
    assert_eq!(session.rows("SELECT count(*) FROM t"), ["19999"]);
}

#[test]
fn each_database_has_its_own_tables_and_branches() {
    let server = with_branch();
    server.connect().run("CREATE DATABASE other");
    let mut other = server.connect_to("other");
    assert_eq!(other.state("SELECT * FROM t"), "42P01");
    assert_eq!(other.rows("SELECT name FROM minuet.branches"), ["main"]);
    drop(other);
    server.connect().run("DROP DATABASE other");
    assert_eq!(server.connect().state("DROP DATABASE other"), "3D000");
}

#[test]
fn notices_tell_of_a_grant_that_reaches_main_and_of_what_a_restore_leaves_out() {
    let (server, (sender, notices)) = (Server::start(), std::sync::mpsc::channel());
    let on_notice = move |notice: postgres::error::DbError| sender.send(notice.message().to_owned()).unwrap();
    let mut client = server.config().notice_callback(on_notice).connect(postgres::NoTls).unwrap();
    let mut said = |sql: &str| client.batch_execute(sql).map(|()| notices.try_iter().collect::<Vec<_>>()).unwrap();
    said("CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE u (t int REFERENCES t); CREATE VIEW v AS TABLE t");
    said("CREATE ROLE clerk; CREATE BRANCH dev; CREATE TABLE dev.own ()");
    assert!(said("GRANT SELECT ON t, dev.own TO clerk").is_empty());
    for change in ["REVOKE SELECT ON dev.t FROM clerk", "ALTER TABLE dev.t OWNER TO clerk"] {
        assert_eq!(said(change), ["this changes the privileges of \"t\" on main too"]);
    }
    said("DROP TABLE t CASCADE");
    assert_eq!(
        said("RESTORE TABLE t FROM BRANCH dev"),
        ["not restored: foreign key \"u_t_fkey\" of table \"u\", view \"v\""]
    );
}

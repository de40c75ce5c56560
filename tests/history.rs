//! Automatic snapshots, reading by time, and merges and resets beside other connections and crashes.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use postgres::NoTls;

use crate::process::{Server, minuet};
use crate::session::Session;

/// Waits for background work. The bound only keeps a failure from hanging.
#[track_caller]
fn eventually(session: &mut Session, condition: &str) {
    for _ in 0..6000 {
        if session.rows(condition) == ["t"] {
            return;
        }
        thread::sleep(Duration::from_millis(20));
    }
    panic!("never true: {condition}");
}

/// Makes a change, and returns the time of the automatic snapshot that catches it.
fn recorded(session: &mut Session, change: &str) -> String {
    session.run(change);
    let automatic = "FROM minuet.snapshots WHERE kind = 'automatic' AND branch = 'main'";
    eventually(
        session,
        &format!(
            "SELECT count(*) > 0 {automatic} AND NOT EXISTS (SELECT 1 FROM minuet.diff_summary(id::text, 'main'))"
        ),
    );
    session.rows(&format!("SELECT max(created_at) {automatic}")).remove(0)
}

#[test]
fn the_past_is_read_by_time_with_its_own_schema_even_after_a_crash() {
    let mut server = Server::start();
    let mut session = server.connect();
    let first =
        recorded(&mut session, "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'first')");
    let second = recorded(&mut session, "ALTER TABLE t ADD w int DEFAULT 2; UPDATE t SET v = 'second'");
    session.run("DROP TABLE t");
    server.crash_and_restart();

    let mut session = server.connect();
    assert_eq!(session.rows(&format!("SELECT * FROM t AS OF TIMESTAMP '{first}'")), ["1|first"]);
    let just_before = format!("timestamptz '{second}' - interval '1 microsecond'");
    assert_eq!(session.rows(&format!("SELECT * FROM t FOR SYSTEM_TIME AS OF {just_before}")), ["1|first"]);
    assert_eq!(session.rows(&format!("SELECT new_v FROM minuet.diff('t', '{first}', '{second}')")), ["second"]);
    assert_eq!(session.rows(&format!("SET minuet.as_of = '{second}'; SELECT * FROM t")), ["1|second|2"]);
    assert_eq!(session.state("DELETE FROM t"), "25006");
    session.run("RESET minuet.as_of");
    assert_eq!(session.rows(&format!("CREATE BRANCH b FROM TIMESTAMP '{first}'; SELECT * FROM b.t")), ["1|first"]);
    assert_eq!(session.rows(&format!("RESTORE TABLE t FROM TIMESTAMP '{second}'; SELECT * FROM t")), ["1|second|2"]);
}

#[test]
fn a_notice_gives_the_snapshots_time_and_an_error_the_oldest() {
    let server = Server::start();
    let (sender, notices) = mpsc::channel();
    let mut config = server.config();
    config.notice_callback(move |notice| sender.send(notice.message().to_owned()).unwrap());
    let mut session = Session(config.connect(NoTls).unwrap());
    let time = recorded(&mut session, "CREATE TABLE t (id int)");
    let oldest = session.rows("SELECT min(created_at) FROM minuet.snapshots WHERE kind = 'automatic'").remove(0);
    assert!(session.error("SELECT * FROM t AS OF TIMESTAMP '2001-01-01'").message().ends_with(&oldest));
    session.run("SELECT * FROM t AS OF TIMESTAMP now(); SET minuet.as_of = '2999-01-01'");
    assert_eq!(notices.try_iter().map(|notice| notice.ends_with(&time)).collect::<Vec<_>>(), [true, true]);
}

#[test]
fn a_table_can_be_restored_as_it_was_the_instant_before_it_was_dropped() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t AS SELECT 1 AS id");
    session.run("INSERT INTO t VALUES (2)");
    session.run("DROP TABLE t");
    let with_table = "SELECT max(id) FROM minuet.snapshots s WHERE EXISTS (SELECT 1 FROM minuet.diff_summary(s.id::text, 'main')) AND kind = 'automatic'";
    let last = session.rows(with_table).remove(0);
    assert_eq!(session.rows(&format!("RESTORE TABLE t FROM SNAPSHOT {last}; SELECT sum(id) FROM t")), ["3"]);
}

#[test]
fn history_gives_way_to_its_retention_and_to_its_budget() {
    for limit in [["--history-retention", "1s"], ["--history-memory", "64kB"]] {
        let server = Server::start_with(minuet().arg("serve").args(limit));
        let mut session = server.connect();
        let loaded =
            recorded(&mut session, "CREATE TABLE t AS SELECT id, md5(id::text) FROM generate_series(1, 10000) id");
        session.run("DELETE FROM t");
        // Not the count of pages: a snapshot straight after the commit can keep the empty leaves from being joined.
        eventually(&mut session, "SELECT value < 65536 FROM minuet.stats WHERE name = 'page_bytes'");
        assert_eq!(
            session.state(&format!("SELECT 1 FROM t AS OF TIMESTAMP '{loaded}'")).as_str(),
            "72000",
            "{limit:?}"
        );
    }
}

#[test]
fn an_automatic_snapshot_can_be_dropped_by_its_id() {
    let server = Server::start();
    let mut session = server.connect();
    let time = recorded(&mut session, "CREATE TABLE secrets AS SELECT 'x' AS secret");
    let id = session.rows(&format!("SELECT id FROM minuet.snapshots WHERE created_at = '{time}'")).remove(0);
    recorded(&mut session, "DELETE FROM secrets");
    session.run(&format!("DROP SNAPSHOT {id}"));
    eventually(&mut session, &format!("SELECT count(*) = 0 FROM minuet.snapshots WHERE id = {id}"));
    assert_eq!(session.state(&format!("SELECT * FROM secrets AS OF SNAPSHOT {id}")), "42704");
}

#[test]
fn a_limit_without_its_unit_is_refused() {
    let output = minuet().args(["serve", "--history-memory", "512"]).output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("kB, MB, GB"));
}

#[test]
fn merges_beside_a_writer_lose_nothing_and_a_crash_leaves_each_whole_or_absent() {
    let mut server = Server::start();
    server.connect().run(
        "CREATE TABLE t (id int PRIMARY KEY, ours int, theirs int); INSERT INTO t SELECT generate_series(1, 20), 0, 0;
         CREATE BRANCH b",
    );
    let mut increments = 0;
    for round in 1..=3 {
        let (sender, merges) = mpsc::channel();
        let (mut writer, mut merger) = (server.connect(), server.connect());
        let writer =
            thread::spawn(move || (0..).take_while(|_| writer.cells("UPDATE t SET ours = ours + 1").is_ok()).count());
        let merger = thread::spawn(move || {
            loop {
                match merger.cells("UPDATE b.t SET theirs = theirs + 1; MERGE BRANCH b") {
                    Ok(_) => sender.send(()).unwrap(),
                    Err(error) => return assert!(error.as_db_error().is_none(), "{error:?}"),
                }
            }
        });
        assert_eq!(merges.iter().take(20).count(), 20);
        server.crash_and_restart();
        increments += writer.join().unwrap();
        merger.join().unwrap();

        // A base that had parted from its merge would make the next one conflict, or skip a change.
        let mut session = server.connect();
        assert_eq!(session.rows("SELECT count(*) FROM (SELECT DISTINCT ours, theirs FROM t) x"), ["1"]);
        session.run("MERGE BRANCH b");
        assert_eq!(
            session.rows("SELECT theirs FROM t ORDER BY id"),
            session.rows("SELECT theirs FROM b.t ORDER BY id")
        );
        let kept = format!("SELECT ours BETWEEN {increments} AND {increments} + {round} FROM t WHERE id = 1");
        assert_eq!(session.rows(&kept), ["t"]);
    }
}

#[test]
fn a_merge_reports_how_many_rows_it_changed() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t AS SELECT generate_series(1, 9) AS id; CREATE BRANCH b; DELETE FROM b.t WHERE id < 4");
    assert_eq!([(); 2].map(|()| session.0.execute("MERGE BRANCH b", &[]).unwrap()), [3, 0]);
}

#[test]
fn a_transaction_that_read_before_a_reset_cannot_write_after_it() {
    let server = Server::start();
    let (mut session, mut other) = (server.connect(), server.connect());
    session.run("CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1); CREATE SNAPSHOT s; UPDATE t SET v = 2");
    assert_eq!(session.rows("BEGIN; SELECT v FROM t WHERE id = 1"), ["2"]);
    other.run("RESET BRANCH main TO SNAPSHOT s");
    assert_eq!(session.rows("SELECT v FROM t WHERE id = 1"), ["2"]);
    assert_eq!(session.state("INSERT INTO t VALUES (2, 2); COMMIT"), "40001");
}

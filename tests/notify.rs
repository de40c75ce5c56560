//! LISTEN and NOTIFY.

use std::thread;
use std::time::Duration;

use postgres::Notification;
use postgres::fallible_iterator::FallibleIterator;

use crate::process::{Server, eventually};
use crate::session::Session;

fn shown(notification: Notification) -> String {
    format!("{} {}", notification.channel(), notification.payload())
}

/// Those that have come so far.
pub fn heard(session: &mut Session) -> Vec<String> {
    session.0.notifications().iter().map(|notification| Ok(shown(notification))).collect().unwrap()
}

/// Waits for so many, and sends the server nothing meanwhile.
#[track_caller]
pub fn await_notifications(session: &mut Session, count: usize) -> Vec<String> {
    let mut notifications = session.0.notifications();
    let arriving = notifications.timeout_iter(Duration::from_secs(60)).take(count);
    arriving.map(|notification| Ok(shown(notification))).collect().unwrap()
}

#[test]
fn only_what_commits_is_heard_and_each_payload_once() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("BEGIN; LISTEN undone; ROLLBACK; LISTEN a; LISTEN a; LISTEN \"B\"");
    session.run("BEGIN; NOTIFY a, 'undone'; ROLLBACK");
    session.run(
        "BEGIN; NOTIFY a, '1'; NOTIFY undone; SAVEPOINT s; NOTIFY a, '2'; NOTIFY a, '3'; ROLLBACK TO s; NOTIFY a, '1';
         SELECT pg_notify('B', NULL), pg_notify('a', '3');
         DO $$ BEGIN NOTIFY a, 'caught'; RAISE 'x'; EXCEPTION WHEN OTHERS THEN NULL; END $$",
    );
    assert_eq!(heard(&mut session), [""; 0]);
    session.run("COMMIT");
    assert_eq!(heard(&mut session), ["a 1", "B ", "a 3"]);
    session.run("UNLISTEN a; NOTIFY a; NOTIFY \"B\"");
    assert_eq!(heard(&mut session), ["B "]);
    session.run("DISCARD ALL");
    session.run("NOTIFY \"B\"");
    assert_eq!(heard(&mut session), [""; 0]);
}

#[test]
fn an_idle_session_hears_at_once_and_one_in_a_transaction_at_its_end() {
    let server = Server::start();
    let (mut listener, mut sender) = (server.connect(), server.connect());
    listener.run("LISTEN a");
    // A session that has been busy waits on a thread of its own, and one that has been silent does not.
    for (statements, pause) in [(100, 0), (0, 300)] {
        (0..statements).for_each(|_| listener.run("SELECT 1"));
        thread::sleep(Duration::from_millis(pause));
        sender.run("NOTIFY a, 'now'");
        assert_eq!(await_notifications(&mut listener, 1), ["a now"]);
    }
    listener.run("BEGIN");
    sender.run("NOTIFY a, 'later'");
    listener.run("SELECT pg_sleep(0.05)");
    assert_eq!(heard(&mut listener), [""; 0]);
    listener.run("COMMIT");
    let notification = listener.0.notifications().blocking_iter().next().unwrap().unwrap();
    assert_eq!([notification.process_id().to_string()], *sender.rows("SELECT pg_backend_pid()"));
}

#[test]
fn notifications_come_in_the_order_of_their_commits() {
    let server = Server::start();
    let mut listener = server.connect();
    listener.run("CREATE TABLE counter (id int PRIMARY KEY, n int); INSERT INTO counter VALUES (1, 0); LISTEN a");
    thread::scope(|scope| {
        for _ in 0..8 {
            let mut sender = server.connect();
            let count = "UPDATE counter SET n = n + 1 WHERE id = 1 RETURNING pg_notify('a', n::text)";
            scope.spawn(move || (0..50).for_each(|_| sender.run(count)));
        }
    });
    assert_eq!(await_notifications(&mut listener, 400), (1..=400).map(|n| format!("a {n}")).collect::<Vec<_>>());
}

#[test]
fn each_branch_and_database_has_its_own_channels() {
    let server = Server::start();
    let mut main = server.connect();
    main.run("CREATE PROCEDURE announce(what text) LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_notify('a', what); END $$");
    main.run("CREATE BRANCH dev");
    main.run("CREATE DATABASE other");
    let mut dev = server.connect_to("postgres/dev");
    main.run("LISTEN a");
    dev.run("LISTEN a");
    server.connect_to("other").run("NOTIFY a, 'other'");
    main.run("CALL dev.announce('from main'); CALL announce('own')");
    dev.run("NOTIFY a, 'last'; CALL main.announce('last')");
    assert_eq!(await_notifications(&mut main, 2), ["a own", "a last"]);
    assert_eq!(await_notifications(&mut dev, 2), ["a from main", "a last"]);
}

#[test]
fn a_listener_that_falls_behind_fills_only_its_own_channels() {
    let server = Server::start();
    let (mut listener, mut sender) = (server.connect(), server.connect());
    listener.run("LISTEN full_one");
    listener.run("BEGIN");
    let flood = |count| {
        format!("SELECT count(pg_notify('full_one', n || repeat('x', 7990))) FROM generate_series(1, {count}) n")
    };
    assert_eq!(sender.state(&flood(9000)), "54000");
    (0..3).for_each(|_| sender.run(&flood(2900)));
    eventually("the queue is full", || sender.rows("SELECT pg_notification_queue_usage()") == ["1"]);
    assert_eq!(sender.error("NOTIFY full_one").message(), "too many notifications in the NOTIFY queue");
    sender.run("NOTIFY another");
    listener.run("COMMIT");
    assert_eq!(await_notifications(&mut listener, 8700).len(), 8700);
    sender.run("NOTIFY full_one");
}

#[test]
fn notifications_do_not_keep_an_idle_session_from_timing_out() {
    let server = Server::start();
    let (mut listener, mut sender) = (server.connect(), server.connect());
    listener.run("LISTEN a; SET idle_session_timeout = 200");
    eventually("the listener has gone", || sender.rows("NOTIFY a; SELECT count(*) FROM pg_stat_activity") == ["1"]);
}

#[test]
fn a_session_lists_its_channels() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("LISTEN a; LISTEN b; LISTEN c; UNLISTEN b");
    assert_eq!(session.rows("SELECT pg_listening_channels() ORDER BY pg_listening_channels"), ["a", "c"]);
    assert_eq!(session.rows("SELECT pg_listening_channels FROM pg_listening_channels() ORDER BY 1"), ["a", "c"]);
}

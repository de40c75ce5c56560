//! Connections that are idle, or stalled, beside one that works.

use crate::process::{Server, eventually, minuet};
use crate::wire::Wire;

#[test]
fn idle_sessions_hold_no_thread_and_keep_their_transactions() {
    let server = Server::start();
    server.connect().run("CREATE TABLE t (id int PRIMARY KEY)");
    let mut wires: Vec<Wire> = (0..200).map(|_| Wire::connect(&server)).collect();
    for (id, wire) in wires.iter_mut().enumerate() {
        wire.run(&format!("BEGIN; INSERT INTO t VALUES ({id})"));
    }
    eventually("the pool shrinks", || server.threads("connection").is_none_or(|threads| threads < 20));
    wires.iter_mut().for_each(|wire| wire.run("COMMIT"));
    assert_eq!(server.connect().rows("SELECT count(*) FROM t"), ["200"]);
}

#[test]
fn slow_statements_and_half_sent_messages_delay_no_one_else() {
    let server = Server::start();
    let mut stalled: Vec<Wire> = (0..40).map(|_| Wire::connect(&server)).collect();
    for pair in stalled.chunks_mut(2) {
        pair[0].query("SELECT pg_sleep(600)").send();
        pair[1].bytes(b"Q\0\0\0\x20SELECT").send();
    }
    let (mut session, sleeping) =
        (server.connect(), "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
    eventually("all sleep at once", || session.rows(sleeping) == ["20"]);
}

#[test]
fn an_idle_timeout_ends_a_session_that_has_stopped_in_the_middle_of_a_message() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run("BEGIN; SET idle_in_transaction_session_timeout = '300ms'");
    assert_eq!(wire.bytes(b"Q\0\0\0\x20SELECT").replies(), ["FATAL 25P03", "Closed"]);
}

#[test]
fn connections_leave_descriptors_for_the_store() {
    let mut command = std::process::Command::new("sh");
    let directory = tempfile::TempDir::new().unwrap();
    command.args(["-c", "ulimit -n 100 && exec \"$0\" \"$@\""]).arg(minuet().get_program());
    let server = Server::start_wrapped(directory, command);
    let mut session = server.connect();
    let mut wires: Vec<Wire> = (0..150).map(|_| Wire::open(&server)).collect();
    assert_eq!(wires.last_mut().unwrap().replies(), ["FATAL 53300", "Closed"]);
    session.run("CREATE TABLE t AS SELECT 1");
    session.run("CHECKPOINT");
}

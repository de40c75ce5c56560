//! The simple query protocol.

use crate::process::Server;
use crate::wire::Wire;

#[test]
fn each_statement_of_a_query_gets_its_own_result() {
    let server = Server::start();
    let sql = "CREATE TABLE t (a int, b text); INSERT INTO t VALUES (1, NULL); SELECT * FROM t; DELETE FROM t";
    assert_eq!(
        Wire::connect(&server).query(sql).replies(),
        ["CREATE TABLE", "INSERT 0 1", "Columns a:23, b:25", "Row 1, NULL", "SELECT 1", "DELETE 1", "Ready I"]
    );
}

#[test]
fn a_query_without_a_statement_is_empty() {
    let server = Server::start();
    for sql in ["", " ; ;", "-- nothing"] {
        assert_eq!(Wire::connect(&server).query(sql).replies(), ["Empty", "Ready I"]);
    }
}

#[test]
fn an_error_rolls_back_the_whole_query() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run("CREATE TABLE t (a int PRIMARY KEY)");
    wire.query("INSERT INTO t VALUES (1); INSERT INTO t VALUES (1); INSERT INTO t VALUES (2)");
    assert_eq!(wire.replies(), ["INSERT 0 1", "ERROR 23505", "Ready I"]);
    assert_eq!(server.connect().rows("SELECT count(*) FROM t"), ["0"]);
}

#[test]
fn ready_for_query_follows_the_transaction() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    assert_eq!(wire.query("BEGIN").replies(), ["BEGIN", "Ready T"]);
    assert_eq!(wire.query("SELEC").replies(), ["ERROR 42601", "Ready E"]);
    assert_eq!(wire.query("SELECT 1").replies(), ["ERROR 25P02", "Ready E"]);
    assert_eq!(wire.query("COMMIT").replies(), ["ROLLBACK", "Ready I"]);
}

#[test]
fn notices_come_before_the_completion() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    assert_eq!(wire.query("DROP TABLE IF EXISTS t").replies(), ["NOTICE 00000", "DROP TABLE", "Ready I"]);
    assert_eq!(wire.query("COMMIT").replies(), ["WARNING 25P01", "COMMIT", "Ready I"]);
    wire.run("SET client_min_messages = error");
    assert_eq!(wire.query("COMMIT").replies(), ["COMMIT", "Ready I"]);
}

#[test]
fn a_changed_setting_is_reported_and_so_is_its_rollback() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.query("BEGIN; SET TimeZone = 'Asia/Tokyo'");
    assert_eq!(wire.replies(), ["BEGIN", "SET", "TimeZone = Asia/Tokyo", "Ready T"]);
    assert_eq!(wire.query("ROLLBACK").replies(), ["ROLLBACK", "TimeZone = UTC", "Ready I"]);
}

#[test]
fn a_malformed_query_fails_its_transaction_but_not_the_connection() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run("BEGIN");
    assert_eq!(wire.message(b'Q', b"SELECT '\xff'\0").replies(), ["ERROR 22021", "Ready E"]);
    assert_eq!(wire.message(b'Q', b"ROLLBACK").replies(), ["ERROR 08P01", "Ready E"]);
    assert_eq!(wire.query("ROLLBACK").replies(), ["ROLLBACK", "Ready I"]);
}

#[test]
fn a_function_call_is_refused_and_an_unknown_message_is_fatal() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    assert_eq!(wire.message(b'F', &[0; 10]).replies(), ["ERROR 0A000", "Ready I"]);
    assert_eq!(wire.message(b'?', &[]).replies(), ["FATAL 08P01", "Closed"]);
}

#[test]
fn a_message_may_arrive_a_byte_at_a_time() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.stream.set_nodelay(true).unwrap();
    for byte in b"Q\0\0\0\x0dSELECT 7\0" {
        wire.bytes(&[*byte]).send();
    }
    assert_eq!(wire.replies(), ["Columns ?column?:23", "Row 7", "SELECT 1", "Ready I"]);
}

#[test]
fn rows_stream_before_the_statement_ends() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run("CREATE TABLE t (a int); INSERT INTO t SELECT generate_series(1, 20000)");
    // Ten gigabytes, of which only the start is ever made.
    wire.query("SELECT 1 AS one, repeat(a::text, 100000) AS wide FROM t");
    assert_eq!(wire.reply(), "Columns one:23, wide:25");
    assert!(wire.reply().starts_with("Row 1, "));
}

//! The extended query protocol, message by message.

use crate::process::Server;
use crate::wire::Wire;

fn with_table(server: &Server) -> Wire {
    let mut wire = Wire::connect(server);
    wire.run("CREATE TABLE t (a int PRIMARY KEY, b text); INSERT INTO t VALUES (1, 'x'), (2, 'y'), (3, NULL)");
    wire
}

#[test]
fn rows_are_described_only_on_request() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.parse("s", "SELECT b FROM t WHERE a = $1").describe('S', "s").sync();
    assert_eq!(wire.replies(), ["Parsed", "Parameters 23", "Columns b:25", "Ready I"]);
    assert_eq!(wire.bind("", "s", &[b"2"]).execute("", 0).sync().replies(), ["Bound", "Row y", "SELECT 1", "Ready I"]);
    wire.parse("", "DELETE FROM t").bind("", "", &[]).describe('P', "").execute("", 0).sync();
    assert_eq!(wire.replies(), ["Parsed", "Bound", "NoData", "DELETE 3", "Ready I"]);
    assert_eq!(wire.statement("").sync().replies(), ["Parsed", "Bound", "Empty", "Ready I"]);
}

#[test]
fn each_value_has_its_own_format() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.parse("", "SELECT $1::int2 AS a, $2::int2 AS b").bind_formats("", "", &[1, 0], &[&[0, 5], b"6"], &[0, 1]);
    assert_eq!(
        wire.describe('P', "").execute("", 0).sync().replies(),
        ["Parsed", "Bound", "Columns a:21, b:21 binary", r"Row 5, \x00\x06", "SELECT 1", "Ready I"]
    );
}

#[test]
fn flush_sends_replies_without_ending_the_transaction() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.statement("INSERT INTO t VALUES (4)").message(b'H', &[]);
    assert_eq!([wire.reply(), wire.reply(), wire.reply()], ["Parsed", "Bound", "INSERT 0 1"]);
    assert_eq!(server.connect().rows("SELECT count(*) FROM t"), ["3"]);
    assert_eq!(wire.sync().replies(), ["Ready I"]);
    assert_eq!(server.connect().rows("SELECT count(*) FROM t"), ["4"]);
}

#[test]
fn an_error_skips_to_sync_and_undoes_its_batch() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.statement("INSERT INTO t VALUES (4)").statement("INSERT INTO t VALUES (1)");
    wire.statement("INSERT INTO t VALUES (5)").query("INSERT INTO t VALUES (6)").sync();
    wire.statement("SELECT max(a) FROM t").sync();
    assert_eq!(wire.replies(), ["Parsed", "Bound", "INSERT 0 1", "Parsed", "Bound", "ERROR 23505", "Ready I"]);
    assert_eq!(wire.replies(), ["Parsed", "Bound", "Row 3", "SELECT 1", "Ready I"]);
}

#[test]
fn an_error_arrives_without_sync() {
    let server = Server::start();
    assert_eq!(Wire::connect(&server).parse("", "SELEC").message(b'H', &[]).reply(), "ERROR 42601");
}

#[test]
fn a_bad_bind_undoes_its_batch() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.parse("s", "INSERT INTO t VALUES ($1, $2)").sync().replies();
    for (formats, values, error) in [
        (&[][..], &[&b"5"[..]][..], "ERROR 08P01"),
        (&[0, 0, 0], &[b"5", b"x"], "ERROR 08P01"),
        (&[2], &[b"5", b"x"], "ERROR 22023"),
        (&[], &[b"five", b"x"], "ERROR 22P02"),
        (&[], &[b"5", b"\xc3("], "ERROR 22021"),
        (&[], &[b"5", b"a\0b"], "ERROR 22021"),
        (&[0, 1], &[b"5", b"\xff"], "ERROR 22021"),
        (&[1], &[&[0; 5], b"x"], "ERROR 22P03"),
    ] {
        wire.bind("", "s", &[b"4", b"z"]).execute("", 0).bind_formats("", "s", formats, values, &[]).execute("", 0);
        assert_eq!(wire.sync().replies(), ["Bound", "INSERT 0 1", error, "Ready I"], "{values:?}");
    }
    assert_eq!(server.connect().rows("SELECT count(*) FROM t"), ["3"]);
}

#[test]
fn every_truncated_message_is_an_error() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.parse("s", "SELECT $1::int").sync().replies();
    for (kind, body) in [
        (b'P', &b"\0SELECT $1\0\0\x01\0\0\0\x17"[..]),
        (b'B', b"\0s\0\0\x01\0\0\0\x01\0\0\0\x017\0\x01\0\0"),
        (b'D', b"Ss\0"),
        (b'E', b"\0\0\0\0\0"),
        (b'C', b"Ss\0"),
    ] {
        for length in 0..body.len() {
            assert_eq!(wire.message(kind, &body[..length]).sync().replies(), ["ERROR 08P01", "Ready I"]);
        }
    }
}

#[test]
fn names_must_exist_and_be_unique() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    assert_eq!(wire.bind("", "s", &[]).sync().replies(), ["ERROR 26000", "Ready I"]);
    assert_eq!(wire.execute("p", 0).sync().replies(), ["ERROR 34000", "Ready I"]);
    assert_eq!(
        wire.parse("s", "SELECT 1").parse("s", "SELECT 2").sync().replies(),
        ["Parsed", "ERROR 42P05", "Ready I"]
    );
    assert_eq!(wire.bind("p", "s", &[]).bind("p", "s", &[]).sync().replies(), ["Bound", "ERROR 42P03", "Ready I"]);
    wire.bind("p", "s", &[]).close('P', "p").close('P', "p").execute("p", 0).sync();
    assert_eq!(wire.replies(), ["Bound", "CloseComplete", "CloseComplete", "ERROR 34000", "Ready I"]);
    assert_eq!(wire.close('S', "s").describe('S', "s").sync().replies(), ["CloseComplete", "ERROR 26000", "Ready I"]);
    assert_eq!(wire.parse("", "SELECT 1; SELECT 2").sync().replies(), ["ERROR 42601", "Ready I"]);
}

#[test]
fn a_row_limit_suspends_a_portal() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.run("BEGIN");
    wire.parse("s", "SELECT a FROM t ORDER BY a").bind("p", "s", &[]).bind("q", "s", &[]).execute("p", 2).sync();
    assert_eq!(wire.replies(), ["Parsed", "Bound", "Bound", "Row 1", "Row 2", "Suspended", "Ready T"]);
    assert_eq!(wire.execute("q", 3).sync().replies(), ["Row 1", "Row 2", "Row 3", "Suspended", "Ready T"]);
    wire.run("DELETE FROM t");
    assert_eq!(wire.execute("p", 2).execute("p", 2).sync().replies(), ["Row 3", "SELECT 1", "SELECT 0", "Ready T"]);
    assert_eq!(wire.execute("q", 3).sync().replies(), ["SELECT 0", "Ready T"]);
}

#[test]
fn a_portal_ends_with_its_transaction() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.parse("s", "SELECT a FROM t").bind("p", "s", &[]).execute("p", 1).sync().replies();
    assert_eq!(wire.execute("p", 1).sync().replies(), ["ERROR 34000", "Ready I"]);

    wire.statement("BEGIN").bind("p", "s", &[]).execute("p", 1).sync().replies();
    wire.statement("COMMIT").execute("p", 1).sync();
    assert_eq!(wire.replies(), ["Parsed", "Bound", "COMMIT", "ERROR 34000", "Ready I"]);

    wire.statement("BEGIN").bind("p", "s", &[]).execute("p", 1).statement("SELEC").sync().replies();
    assert_eq!(wire.execute("p", 1).sync().replies(), ["ERROR 25P02", "Ready E"]);
}

#[test]
fn a_portal_writes_only_once() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.parse("", "INSERT INTO t VALUES (4), (5) RETURNING a").bind("", "", &[]).execute("", 1).execute("", 0).sync();
    assert_eq!(wire.replies(), ["Parsed", "Bound", "Row 4", "Suspended", "Row 5", "INSERT 0 1", "Ready I"]);
    wire.statement("UPDATE t SET b = b || '!'").execute("", 0).sync();
    assert_eq!(wire.replies(), ["Parsed", "Bound", "UPDATE 5", "ERROR 55000", "Ready I"]);
}

#[test]
fn a_prepared_statement_follows_the_schema_but_keeps_its_result_type() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.parse("one", "SELECT b FROM t WHERE a = 1").parse("all", "SELECT * FROM t").sync().replies();
    server.connect().run("DROP TABLE t; CREATE TABLE t (c date, b text, a int); INSERT INTO t VALUES (NULL, 'new', 1)");
    assert_eq!(wire.bind("", "one", &[]).execute("", 0).sync().replies(), ["Bound", "Row new", "SELECT 1", "Ready I"]);
    assert!(wire.bind("", "all", &[]).execute("", 0).sync().replies().contains(&"ERROR 0A000".to_owned()));
}

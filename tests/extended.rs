//! The extended query protocol, message by message.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::process::Server;
use crate::wire::Wire;

/// Drivers prepare a statement again when they see this.
const STALE: &str = "ERROR 0A000 RevalidateCachedQuery";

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
    wire.statement("INSERT INTO t VALUES (4)").flush();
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
    assert_eq!(Wire::connect(&server).parse("", "SELEC").flush().reply(), "ERROR 42601");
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
    assert!(wire.bind("", "all", &[]).execute("", 0).sync().replies().contains(&STALE.to_owned()));
    server.connect().run("ALTER TABLE t ALTER b TYPE varchar(9)");
    assert!(wire.bind("", "one", &[]).execute("", 0).sync().replies().contains(&STALE.to_owned()));
}

#[test]
fn a_prepared_statement_outlives_a_new_label_of_its_enum() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run("CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE t (m mood)");
    wire.parse("s", "INSERT INTO t VALUES ($1) RETURNING m").sync().replies();
    wire.run("PREPARE p (mood) AS SELECT $1");
    server.connect().run("ALTER TYPE mood ADD VALUE 'glad'");
    for label in ["ok", "glad"] {
        let replies = wire.bind("", "s", &[label.as_bytes()]).execute("", 0).sync().replies();
        assert_eq!(replies, ["Bound", &format!("Row {label}"), "INSERT 0 1", "Ready I"]);
    }
    assert_eq!(wire.query("EXECUTE p ('glad')").replies()[1], "Row glad");
}

#[test]
fn a_parameter_may_be_declared_as_a_domain_or_an_enum() {
    let server = Server::start();
    let (mut wire, mut session) = (Wire::connect(&server), server.connect());
    session.run("CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TYPE size AS ENUM ('small', 'large')");
    let mut oid = |name: &str| session.rows(&format!("SELECT '{name}'::regtype::oid"))[0].parse::<u32>().unwrap();
    let (positive, size, sizes) = (oid("positive"), oid("size"), oid("size[]"));
    for (ty, values) in [(positive, ["9", "10"]), (size, ["small", "large"]), (sizes, ["{small}", "{large}"])] {
        wire.parse_typed("", "SELECT $1 < $2 AS less", &[ty, ty]).describe('S', "");
        let replies = wire.bind("", "", &values.map(str::as_bytes)).execute("", 0).sync().replies();
        let described = format!("Parameters {ty}, {ty}");
        assert_eq!(replies, ["Parsed", &described, "Columns less:16", "Bound", "Row t", "SELECT 1", "Ready I"]);
    }
    wire.parse_typed("", "SELECT $1 + 1", &[positive]).bind_formats("", "", &[1], &[&[0, 0, 0, 9]], &[]);
    assert_eq!(
        wire.execute("", 0).bind("", "", &[b"0"]).sync().replies()[2..],
        ["Row 10", "SELECT 1", "ERROR 23514", "Ready I"]
    );
    assert_eq!(session.state("PREPARE p (positive) AS SELECT $1; EXECUTE p (0)"), "23514");
    assert_eq!(wire.parse_typed("", "SELECT $1", &[999_999]).sync().replies(), ["ERROR 42704", "Ready I"]);
}

#[test]
fn a_table_can_be_made_from_a_query_with_parameters() {
    let server = Server::start();
    let mut wire = with_table(&server);
    for sql in
        ["CREATE TABLE u AS SELECT a, $2 AS c FROM t WHERE a > $1", "SELECT a, $2 AS c INTO TEMP u FROM t WHERE a > $1"]
    {
        wire.parse("", sql).describe('S', "").bind("", "", &[b"1", b"z"]).execute("", 0).sync();
        assert_eq!(wire.replies(), ["Parsed", "Parameters 23, 25", "NoData", "Bound", "SELECT 2", "Ready I"]);
        assert_eq!(
            wire.query("SELECT * FROM u; DROP TABLE u").replies()[..3],
            ["Columns a:23, c:25", "Row 2, z", "Row 3, z"]
        );
    }
}

#[test]
fn a_lone_statement_is_retried_whatever_harmless_messages_come_before_its_sync() {
    let server = Server::start();
    let (mut wire, mut other) = (with_table(&server), server.connect());
    let sql = "UPDATE t SET b = (SELECT b FROM t WHERE a = 2) WHERE a = 1 RETURNING b";
    let endings: [fn(&mut Wire) -> &mut Wire; 4] = [
        |wire| wire.close('P', "").sync(),
        |wire| wire.flush().sync(),
        |wire| wire.flush().close('P', "").flush().close('S', "").sync(),
        |wire| wire.send().sync(),
    ];
    let is_over = AtomicBool::new(false);
    let replies: Vec<_> = thread::scope(|scope| {
        scope.spawn(|| {
            other.run("SET synchronous_commit = off");
            while !is_over.load(Ordering::Relaxed) {
                other.run("UPDATE t SET b = md5(random()::text) WHERE a = 2");
            }
        });
        let replies = endings.repeat(100).into_iter().flat_map(|end| end(wire.statement(sql)).replies()).collect();
        is_over.store(true, Ordering::Relaxed);
        replies
    });
    assert_eq!(replies.iter().find(|reply| reply.starts_with("ERROR")), None);
}

#[test]
fn an_index_is_built_concurrently_without_waiting_for_sync() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.statement("CREATE INDEX CONCURRENTLY i ON t (b)").flush();
    assert_eq!([wire.reply(), wire.reply(), wire.reply()], ["Parsed", "Bound", "CREATE INDEX"]);
    assert_eq!(server.connect().rows("SELECT 'i'::regclass"), ["i"]);
}

#[test]
fn a_copy_commits_with_the_rest_of_its_pipeline() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.statement("COPY t FROM STDIN").sync().message(b'd', b"4\tz\n").message(b'c', &[]);
    let replies = wire.statement("INSERT INTO t VALUES (1)").sync().replies();
    assert_eq!(replies[3..], ["COPY 1", "Parsed", "Bound", "ERROR 23505", "Ready I"]);
    assert_eq!(server.connect().rows("SELECT count(*) FROM t"), ["3"]);
    wire.statement("COPY t FROM STDIN").sync().message(b'd', b"4\tz\n").message(b'c', &[]).sync().replies();
    assert_eq!(server.connect().rows("SELECT count(*) FROM t"), ["4"]);
}

#[test]
fn a_portal_sees_the_data_as_of_its_bind() {
    let server = Server::start();
    let (mut wire, mut other) = (with_table(&server), server.connect());
    wire.parse("count", "SELECT count(*) FROM t").parse("one", "SELECT b FROM t WHERE a = 1").sync().replies();
    for begin in ["BEGIN", "BEGIN ISOLATION LEVEL READ COMMITTED", "BEGIN; UPDATE t SET b = 'w' WHERE a = 2"] {
        wire.run(begin);
        wire.bind("p", "one", &[]).sync().replies();
        other.run("UPDATE t SET b = 'later' WHERE a = 1");
        assert_eq!(wire.execute("p", 0).sync().replies(), ["Row x", "SELECT 1", "Ready T"], "{begin}");
        wire.run("ROLLBACK; UPDATE t SET b = 'x' WHERE a = 1");

        wire.run(begin);
        wire.bind("p", "count", &[]).statement("DELETE FROM t WHERE a = 3").bind("q", "count", &[]).sync().replies();
        wire.run("DELETE FROM t");
        let replies = wire.execute("q", 0).execute("p", 0).sync().replies();
        assert_eq!(replies, ["Row 2", "SELECT 1", "Row 3", "SELECT 1", "Ready T"], "{begin}");
        wire.run("ROLLBACK");
    }
    // A portal's snapshot is no other statement's, and its error is its own.
    wire.run("BEGIN ISOLATION LEVEL READ COMMITTED");
    wire.parse("", "SELECT 1 / (a - 1) FROM t").bind("p", "", &[]).bind("q", "count", &[]).sync().replies();
    other.run("DELETE FROM t; CREATE TABLE u (a int)");
    let replies =
        wire.parse("", "SELECT * FROM u").close('P', "q").bind("", "count", &[]).execute("", 0).sync().replies();
    assert_eq!(replies, ["Parsed", "CloseComplete", "Bound", "Row 0", "SELECT 1", "Ready T"]);
    assert_eq!(wire.execute("p", 0).sync().replies(), ["ERROR 22012", "Ready E"]);
}

#[test]
fn rolling_back_to_a_savepoint_closes_the_portals_and_cursors_made_since() {
    let server = Server::start();
    let mut wire = with_table(&server);
    wire.parse("s", "SELECT a FROM t").query("BEGIN; SAVEPOINT released").replies();
    wire.bind("old", "s", &[]).execute("old", 1).sync().replies();
    wire.run("RELEASE released; SAVEPOINT a; DECLARE c CURSOR WITH HOLD FOR SELECT 1; SAVEPOINT b");
    wire.bind("started", "s", &[]).execute("started", 1).bind("unstarted", "s", &[]).sync().replies();
    for portal in ["started", "unstarted", "c"] {
        wire.run("ROLLBACK TO a");
        assert_eq!(wire.execute(portal, 0).sync().replies(), ["ERROR 34000", "Ready E"], "{portal}");
    }
    wire.run("ROLLBACK TO a");
    assert_eq!(wire.execute("old", 0).sync().replies(), ["Row 2", "Row 3", "SELECT 2", "Ready T"]);
}

#[test]
fn portals_and_cursors_are_one_thing() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run("BEGIN; DECLARE c CURSOR FOR SELECT generate_series(1, 3) AS n");
    wire.parse("", "SELECT generate_series(1, 9) AS n").bind_formats("p", "", &[], &[], &[1]).bind("q", "", &[]);
    wire.execute("p", 1).sync().replies();
    let replies = wire.query("MOVE 2 IN p; FETCH 1 FROM p; FETCH ABSOLUTE 9 FROM q").replies();
    assert_eq!(replies, ["MOVE 2", "Columns n:23", "Row 4", "FETCH 1", "Columns n:23", "Row 9", "FETCH 1", "Ready T"]);
    let replies = wire.execute("p", 1).execute("c", 2).close('P', "c").sync().replies();
    assert_eq!(
        replies,
        [r"Row \x00\x00\x00\x05", "Suspended", "Row 1", "Row 2", "Suspended", "CloseComplete", "Ready T"]
    );
    wire.run("CLOSE q; SAVEPOINT s");
    for (sql, error) in [
        ("FETCH c", "34000"),
        ("FETCH q", "34000"),
        ("DECLARE p CURSOR FOR SELECT 1", "42P03"),
        ("FETCH PRIOR p", "55000"),
    ] {
        assert_eq!(wire.query(sql).replies(), [&format!("ERROR {error}"), "Ready E"], "{sql}");
        wire.run("ROLLBACK TO s");
    }
    wire.run("CLOSE ALL");
    assert_eq!(wire.execute("p", 1).sync().replies(), ["ERROR 34000", "Ready E"]);
}

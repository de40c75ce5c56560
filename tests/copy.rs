//! COPY, in and out, in both protocols.

use std::io::{Read, Write};

use postgres::error::DbError;

use crate::process::Server;
use crate::session::{Session, from_server};
use crate::wire::Wire;

fn with_table() -> Server {
    let server = Server::start();
    server.connect().run("CREATE TABLE t (a int PRIMARY KEY, b text DEFAULT 'none')");
    server
}

fn load(session: &mut Session, sql: &str, data: &[u8]) -> Result<u64, Box<DbError>> {
    let mut writer = session.0.copy_in(sql).unwrap();
    writer.write_all(data).unwrap();
    writer.finish().map_err(|error| Box::new(from_server(error)))
}

fn dump(session: &mut Session, sql: &str) -> String {
    let mut data = String::new();
    session.0.copy_out(sql).unwrap().read_to_string(&mut data).unwrap();
    data
}

#[test]
fn data_may_be_cut_anywhere() {
    let server = with_table();
    let mut wire = Wire::connect(&server);
    assert_eq!(wire.query("COPY t FROM STDIN").reply(), "CopyIn 0: 0, 0");
    for byte in "1\té\n2\t\\N\n".bytes() {
        wire.message(b'd', &[byte]).message(b'd', &[]);
    }
    assert_eq!(wire.message(b'c', &[]).replies(), ["COPY 2", "Ready I"]);
    assert_eq!(
        wire.query("COPY t TO STDOUT").replies(),
        ["CopyOut 0: 0, 0", r"CopyData 1\t\xc3\xa9\n", r"CopyData 2\t\\N\n", "CopyDone", "COPY 2", "Ready I"]
    );
}

#[test]
fn text_and_csv_come_back_as_they_went_in() {
    let server = with_table();
    let session = &mut server.connect();
    for (options, data) in [
        ("", "1\ta\\tb\\nc\\\\\n2\t\\N\n3\t\n"),
        ("(FORMAT csv, HEADER)", "a,b\n1,\"a\tb\nc\\\"\n2,\n3,\"\"\n"),
        ("WITH DELIMITER ';' NULL 'nil' CSV", "1;\"a\tb\nc\\\"\n2;nil\n3;\n"),
    ] {
        session.run("TRUNCATE t");
        assert_eq!(load(session, &format!("COPY t FROM STDIN {options}"), data.as_bytes()), Ok(3));
        assert_eq!(session.rows("SELECT * FROM t ORDER BY a"), ["1|a\tb\nc\\", "2|NULL", "3|"]);
        assert_eq!(dump(session, &format!("COPY (SELECT * FROM t ORDER BY a) TO STDOUT {options}")), data);
    }
}

#[test]
fn a_large_load_fills_defaults_and_indexes() {
    let server = with_table();
    let session = &mut server.connect();
    session.run("CREATE INDEX ON t (b, a)");
    let data: String = (0..30_000).map(|number| format!("{number}\r\n")).collect();
    assert_eq!(load(session, "COPY t (a) FROM STDIN", data.as_bytes()), Ok(30_000));
    assert_eq!(session.rows("SELECT count(*), sum(a) FROM t"), ["30000|449985000"]);
    assert_eq!(session.rows("SELECT * FROM t WHERE b = 'none' AND a = 29999"), ["29999|none"]);
    assert_eq!(dump(session, "COPY t (a) TO STDOUT").lines().count(), 30_000);
}

#[test]
fn a_bad_line_is_named_and_nothing_is_loaded() {
    let server = with_table();
    let session = &mut server.connect();
    for (line, state, context) in [
        (&b"three\tz"[..], "22P02", "COPY t, line 3, column a: \"three\""),
        (b"3", "22P04", "COPY t, line 3: \"3\""),
        (b"3\tz\tz", "22P04", "COPY t, line 3: \"3\tz\tz\""),
        (b"3\t\xff", "22021", "COPY t, line 3"),
        (b"1\tz", "23505", "COPY t, line 3"),
        (b"\\N\tz", "23502", "COPY t, line 3"),
    ] {
        let error = load(session, "COPY t FROM STDIN", &[b"1\tx\n2\ty\n", line, b"\n4\tw\n"].concat()).unwrap_err();
        assert_eq!(error.code().code(), state, "{error:?}");
        assert!(error.where_().is_some_and(|found| found.starts_with(context)), "{error:?}");
        assert_eq!(session.rows("SELECT count(*) FROM t"), ["0"]);
    }
}

#[test]
fn data_after_an_error_is_ignored() {
    let server = with_table();
    let mut wire = Wire::connect(&server);
    wire.query("COPY t FROM STDIN").message(b'd', b"bad\tx\n");
    assert_eq!(wire.replies(), ["CopyIn 0: 0, 0", "ERROR 22P02", "Ready I"]);
    wire.message(b'd', b"1\tx\n").message(b'c', &[]).query("SELECT a FROM t");
    assert_eq!(wire.replies(), ["Columns a:23", "SELECT 0", "Ready I"]);
}

#[test]
fn the_client_can_abandon_a_load() {
    let server = with_table();
    let mut wire = Wire::connect(&server);
    wire.query("COPY t FROM STDIN").message(b'd', b"1\tx\n").message(b'f', b"changed my mind\0");
    assert_eq!(wire.replies(), ["CopyIn 0: 0, 0", "ERROR 57014", "Ready I"]);
    wire.statement("COPY t FROM STDIN").sync().message(b'd', b"1\tx\n").message(b'f', b"again\0").sync();
    assert_eq!(wire.replies(), ["Parsed", "Bound", "CopyIn 0: 0, 0", "ERROR 57014", "Ready I"]);
    wire.query("COPY t FROM STDIN").message(b'd', b"1\tx\n").query("SELECT 1");
    assert_eq!(wire.replies(), ["CopyIn 0: 0, 0", "ERROR 08P01", "Ready I"]);
    assert_eq!(server.connect().rows("SELECT count(*) FROM t"), ["0"]);
}

#[test]
fn binary_data_comes_back_as_it_went_in() {
    use postgres::binary_copy::{BinaryCopyInWriter, BinaryCopyOutIter};
    use postgres::fallible_iterator::FallibleIterator;
    use postgres::types::Type;

    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE b (id int, name varchar(3))");
    let types = [Type::INT4, Type::VARCHAR];
    let mut load = |names: &[Option<&str>]| {
        let mut writer = BinaryCopyInWriter::new(session.0.copy_in("COPY b FROM STDIN BINARY").unwrap(), &types);
        (1..).zip(names).for_each(|(id, name): (i32, _)| writer.write(&[&id, name]).unwrap());
        writer.finish()
    };
    let error = crate::session::from_server(load(&[Some("a"), Some("long")]).unwrap_err());
    assert_eq!((error.code().code(), error.where_()), ("22001", Some("COPY b, line 2, column name")));
    assert_eq!(load(&[Some("é"), None]).unwrap(), 2);
    let rows = BinaryCopyOutIter::new(session.0.copy_out("COPY b TO STDOUT (FORMAT binary)").unwrap(), &types);
    let rows: Vec<(i32, Option<String>)> = rows.map(|row| Ok((row.get(0), row.get(1)))).collect().unwrap();
    assert_eq!(rows, [(1, Some("é".to_owned())), (2, None)]);
}

#[test]
fn a_byte_order_mark_is_no_part_of_the_first_value() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE b (id int, name text)");
    let mut writer = session.0.copy_in("COPY b FROM STDIN CSV").unwrap();
    std::io::Write::write_all(&mut writer, "\u{feff}\"1\",one\r\n2,two".as_bytes()).unwrap();
    writer.finish().unwrap();
    assert_eq!(session.rows("TABLE b"), ["1|one", "2|two"]);
}

/// Enough lines for the threads that parse them to take many turns.
fn many_lines(line: impl Fn(usize) -> String) -> Vec<u8> {
    (1..=100_000).flat_map(|number| line(number).into_bytes()).collect()
}

fn long_line(number: usize) -> String {
    format!("{number},\"quoted, \"\"{number}\"\"\nover two lines\"\n")
}

#[test]
fn a_large_load_keeps_every_row_whatever_the_table_needs() {
    let server = Server::start();
    let session = &mut server.connect();
    for (table, columns) in [
        ("keyed", "a int PRIMARY KEY, c int DEFAULT 7, b text NOT NULL"),
        ("keyless", "a int, b text, c int DEFAULT 7"),
        ("checked", "id serial UNIQUE, a int CHECK (a > 0), b text, c int DEFAULT 7"),
    ] {
        session.run(&format!("CREATE TABLE {table} ({columns})"));
        assert_eq!(load(session, &format!("COPY {table} (a, b) FROM STDIN CSV"), &many_lines(long_line)), Ok(100_000));
        let is_right = "b = 'quoted, \"' || a || E'\"\\nover two lines' AND c = 7";
        assert_eq!(session.rows(&format!("SELECT count(DISTINCT a) FROM {table} WHERE {is_right}")), ["100000"]);
    }
    assert_eq!(session.rows("SELECT count(*) FROM checked WHERE id <> a"), ["0"]);
}

#[test]
fn a_large_load_names_its_first_bad_line() {
    let server = Server::start();
    let session = &mut server.connect();
    session.run("CREATE TABLE t (a int PRIMARY KEY, b text NOT NULL)");
    for (first, state) in [("7,taken\n", "23505"), ("-1,\n", "23502"), ("x,y\n", "22P02"), ("-1,y,z\n", "22P04")] {
        let data = many_lines(|number| match number {
            70_000 => first.to_owned(),
            70_001 | 80_000 => "also,bad\n".to_owned(),
            90_000 => "\\.\n".to_owned(),
            _ => long_line(number),
        });
        let error = load(session, "COPY t FROM STDIN CSV", &data).unwrap_err();
        assert_eq!(error.code().code(), state);
        assert!(error.where_().unwrap().starts_with("COPY t, line 70000"), "{error:?}");
        assert_eq!(session.rows("SELECT count(*) FROM t"), ["0"]);
    }
}

#[test]
fn generated_columns_and_domains_hold_for_every_copied_row() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TABLE d (a positive PRIMARY KEY)");
    session.run("CREATE TABLE g (a int PRIMARY KEY, b int GENERATED ALWAYS AS (a * 2) STORED)");
    let rows: String = (1..=5000).map(|number| format!("{number}\n")).collect();
    let mut load = |table: &str, data: &str| {
        let mut writer = session.0.copy_in(&format!("COPY {table} FROM STDIN")).unwrap();
        std::io::Write::write_all(&mut writer, data.as_bytes()).unwrap();
        writer.finish().map_err(|error| error.code().unwrap().code().to_owned())
    };
    assert_eq!(load("d", &format!("{rows}0\n")), Err("23514".to_owned()));
    assert_eq!(load("g", &rows), Ok(5000));
    assert_eq!(session.rows("SELECT count(*) FROM g WHERE b = a * 2"), ["5000"]);
    assert_eq!(std::io::read_to_string(session.0.copy_out("COPY g TO STDOUT").unwrap()).unwrap(), rows);
}

#[test]
fn a_table_is_copied_without_its_children() {
    let server = with_table();
    let mut session = server.connect();
    session.run(
        "CREATE TABLE child () INHERITS (t); INSERT INTO t VALUES (1); INSERT INTO child VALUES (2);
        CREATE TABLE parted (a int) PARTITION BY LIST (a)",
    );
    assert_eq!(dump(&mut session, "COPY t TO STDOUT"), "1\tnone\n");
    assert_eq!(session.state("COPY parted TO STDOUT"), "42809");
}

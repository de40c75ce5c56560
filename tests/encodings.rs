//! Clients and files whose text is not UTF-8.

use crate::process::Server;
use crate::session::from_server;
use crate::wire::Wire;

#[test]
fn queries_parameters_and_results_are_converted() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    assert_eq!(
        wire.query("SET client_encoding = 'windows-1252'").replies(),
        ["SET", "client_encoding = WIN1252", "Ready I"]
    );
    assert_eq!(wire.message(b'Q', b"SELECT ascii('\x80'), chr(233)\0").replies()[1], r"Row 8364, \xe9");
    wire.parse("", "SELECT upper($1), $2::text").bind_formats("", "", &[0, 1], &[b"\xe9", b"\x80"], &[1]);
    assert_eq!(wire.execute("", 0).sync().replies()[2], r"Row \xc9, \x80");
    assert_eq!(wire.message(b'Q', b"SELECT '\x81'\0").replies(), ["ERROR 22P05", "Ready I"]);
    assert_eq!(wire.query("SELECT chr(1046)").replies(), ["Columns chr:25", "ERROR 22P05", "Ready I"]);
    assert_eq!(wire.query("COPY (SELECT chr(233)) TO STDOUT").replies()[1], r"CopyData \xe9\n");
    assert_eq!(wire.query("SET client_encoding = 'klingon'").replies()[0], "ERROR 22023");
}

#[test]
fn copy_converts_a_file_or_names_the_line_that_it_cannot() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t (word text)");
    let mut load = |encoding: &str, data: &[u8]| {
        let mut writer = session.0.copy_in(&format!("COPY t FROM STDIN (FORMAT csv, ENCODING '{encoding}')")).unwrap();
        std::io::Write::write_all(&mut writer, data).unwrap();
        writer.finish().map_err(|error| Box::new(from_server(error)))
    };
    assert_eq!(load("LATIN9", b"\xa4\r\n").unwrap() + load("KOI8R", b"\xf6\n").unwrap(), 2);
    let gap = load("WIN1252", b"a\nb\nc\x81\nd\n").unwrap_err();
    assert_eq!((gap.code().code(), gap.where_()), ("22P05", Some("COPY t, line 3")));
    assert!(load("UTF8", b"\xff\xfea\0").unwrap_err().message().contains("UTF-16"));
    assert!(load("LATIN1", "\u{feff}é".as_bytes()).unwrap_err().message().contains("marked as UTF-8"));
    assert_eq!(session.rows("SELECT * FROM t"), ["€", "Ж"]);
}

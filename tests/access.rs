//! Passwords.

use std::fs;

use postgres::NoTls;
use tempfile::NamedTempFile;

use crate::process::{Server, minuet};
use crate::session::from_server;
use crate::wire::{VERSION, Wire};

fn log_in(server: &Server, password: &str) -> Result<(), String> {
    let client = server.config().password(password).connect(NoTls);
    client
        .and_then(|mut client| client.batch_execute("SELECT 1"))
        .map_err(|error| from_server(error).code().code().into())
}

#[test]
fn only_the_right_password_opens_a_session() {
    let server = Server::start_with(minuet().env("MINUET_PASSWORD", "pässword"));
    assert_eq!(log_in(&server, "pässword"), Ok(()));
    // SASLprep makes the decomposed spelling the same password.
    assert_eq!(log_in(&server, "pa\u{308}ssword"), Ok(()));
    assert_eq!(log_in(&server, "password"), Err("28P01".to_owned()));
}

#[test]
fn a_password_file_wins_over_the_environment() {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, "from the file\r\n").unwrap();
    let server = Server::start_with(minuet().env("MINUET_PASSWORD", "other").arg("--password-file").arg(file.path()));
    assert_eq!(log_in(&server, "from the file"), Ok(()));
    assert_eq!(log_in(&server, "other"), Err("28P01".to_owned()));
}

#[test]
fn nothing_but_scram_is_heard_before_authentication() {
    let server = Server::start_with(minuet().env("MINUET_PASSWORD", "secret"));
    for (kind, body) in [(b'Q', &b"SELECT 1\0"[..]), (b'p', b"secret\0"), (b'p', b"SCRAM-SHA-256\0\0\0\0\x01n")] {
        let mut wire = Wire::open(&server);
        wire.startup(VERSION, &["user", "postgres", "database", "missing"]).message(kind, body);
        assert_eq!(wire.replies(), [r"Authentication 10SCRAM-SHA-256\x00\x00", "FATAL 08P01", "Closed"]);
    }
}

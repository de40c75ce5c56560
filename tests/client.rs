//! Running PostgreSQL's own clients.

use std::io::{self, ErrorKind, Write};
use std::process::Command;

use crate::process::{Server, project_path};

pub const CHINOOK: &str = "../shared/data/chinook/Chinook_PostgreSql.sql";

/// Writes past the test harness, which hides the output of a test that passes.
pub fn say_skipped(missing: &str) {
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    io::stderr().write_all(format!("SKIPPED {name}: {missing} is absent\n").as_bytes()).unwrap();
}

/// What a client prints, or none if it is not installed.
pub fn client(program: &str, server: &Server, arguments: &[&str]) -> Option<String> {
    let mut command = Command::new(program);
    command.args(["-h", "127.0.0.1", "-p", &server.port.to_string(), "-U", "postgres"]).args(arguments);
    let output = match command.env("PGCLIENTENCODING", "UTF8").env("PGDATABASE", "postgres").output() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            say_skipped(program);
            return None;
        }
        output => output.unwrap(),
    };
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Some(String::from_utf8(output.stdout).unwrap())
}

pub fn run_script(server: &Server, path: &str) -> Option<String> {
    client("psql", server, &["-XqAt", "-v", "ON_ERROR_STOP=1", "-f", project_path(path).to_str().unwrap()])
}

//! The first messages of a connection.

use std::io::Read;

use crate::process::Server;
use crate::wire::{VERSION, Wire};

fn start(server: &Server, parameters: &[&str]) -> Vec<String> {
    Wire::open(server).startup(VERSION, parameters).replies()
}

#[test]
fn a_new_session_reports_what_drivers_rely_on() {
    let replies = start(&Server::start(), &["user", "postgres"]);
    assert_eq!(replies[0], "Authentication 0");
    assert_eq!(replies[replies.len() - 2..], ["Key of 8 bytes", "Ready I"]);
    for start in ["server_version = 15.", "client_encoding = UTF8", "integer_datetimes = on", "DateStyle = ISO"] {
        assert!(replies.iter().any(|reply| reply.starts_with(start)), "{start} is not in {replies:?}");
    }
}

#[test]
fn encryption_is_declined_and_the_connection_goes_on() {
    let server = Server::start();
    let mut wire = Wire::open(&server);
    for request in [80_877_104_i32, 80_877_103] {
        let mut answer = [0];
        wire.packet(&request.to_be_bytes()).send().stream.read_exact(&mut answer).unwrap();
        assert_eq!(&answer, b"N");
    }
    assert_eq!(wire.startup(VERSION, &["user", "postgres"]).replies().last().unwrap(), "Ready I");
}

#[test]
fn a_newer_minor_version_is_negotiated_down() {
    let server = Server::start();
    let replies = Wire::open(&server).startup(VERSION + 2, &["user", "postgres", "_pq_.extra", "on"]).replies();
    assert_eq!(replies[..2], ["Version 0x30000 without _pq_.extra", "Authentication 0"]);
    assert_eq!(Wire::open(&server).startup(2 << 16, &[]).replies(), ["FATAL 0A000", "Closed"]);
}

#[test]
fn parameters_and_options_become_the_defaults_of_settings() {
    let server = Server::start();
    let options = r"-c search_path=a,\ b  --lock-timeout=2s -capplication_name=loses";
    let mut wire = Wire::open(&server);
    wire.startup(VERSION, &["user", "postgres", "application_name", "wins", "options", options]).replies();
    wire.run("SET lock_timeout = 0; RESET ALL");
    for (name, row) in [("search_path", "Row a, b"), ("lock_timeout", "Row 2s"), ("application_name", "Row wins")] {
        assert_eq!(wire.query(&format!("SHOW {name}")).replies()[1], row);
    }
}

#[test]
fn the_settings_that_tune_postgresql_are_accepted_and_checked() {
    let server = Server::start();
    for (name, value, last) in [
        ("plan_cache_mode", "force_custom_plan", "Ready I"),
        ("tcp_keepalives_idle", "5min", "Ready I"),
        ("jit_above_cost", "1e6", "Ready I"),
        ("constraint_exclusion", "true", "Ready I"),
        ("log_statement", "none", "Ready I"),
        ("default_text_search_config", "pg_catalog.english", "Ready I"),
        ("standard_conforming_strings", "1", "Ready I"),
        ("plan_cache_mode", "sometimes", "FATAL 22023"),
        ("work_mem", "5min", "FATAL 22023"),
        ("session_replication_role", "replica", "Ready I"),
        ("session_replication_role", "mirror", "FATAL 22023"),
    ] {
        let replies = start(&server, &["user", "postgres", name, value]);
        assert!(replies.contains(&last.to_owned()), "{name} = {value}: {replies:?}");
    }
}

#[test]
fn a_bad_request_is_refused_with_its_reason() {
    let server = Server::start();
    for (parameters, refusal) in [
        (&[][..], "FATAL 28000"),
        (&["user", "nobody", "database", "postgres"], "FATAL 28000"),
        (&["user", "postgres", "database", "missing"], "FATAL 3D000"),
        (&["user", "postgres", "database", "postgres/missing"], "FATAL 3D000"),
        (&["user", "postgres", "no_such_setting", "1"], "FATAL 42704"),
        (&["user", "postgres", "options", "-x"], "FATAL 42601"),
        (&["user", "postgres", "replication", "database"], "FATAL 0A000"),
        (&["user"], "FATAL 08P01"),
    ] {
        let replies = start(&server, parameters);
        assert_eq!(replies[replies.len() - 2..], [refusal, "Closed"], "{parameters:?}");
    }
}

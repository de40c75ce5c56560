//! The command line, and the reasons that it gives for not starting.

use std::path::Path;

use tempfile::TempDir;

use crate::process::{Server, assert_fails, minuet, succeed};

#[track_caller]
fn assert_refused(data: &Path, arguments: &[&str], reason: &str) {
    let output = minuet().arg("serve").arg("--data").arg(data).args(arguments).output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1));
    assert!(complaint.contains(reason), "{complaint}");
    assert!(output.stdout.is_empty());
}

#[test]
fn the_bare_command_serves() {
    assert_eq!(Server::start_with(&mut minuet()).connect().rows("SELECT current_database()"), ["postgres"]);
}

#[test]
fn a_second_server_cannot_share_the_directory_or_the_port() {
    let server = Server::start();
    assert_refused(server.data(), &["--listen", "127.0.0.1:0"], "is in use by another process");
    let address = format!("127.0.0.1:{}", server.port);
    assert_refused(TempDir::new().unwrap().path(), &["--listen", &address], &format!("could not listen on {address}"));
    assert_eq!(server.connect().rows("SELECT 1"), ["1"]);
}

#[test]
fn a_refused_start_leaves_no_data_directory() {
    let parent = TempDir::new().unwrap();
    let (data, file) = (parent.path().join("data"), parent.path().join("password"));
    let with_file = ["--listen", "127.0.0.1:0", "--password-file", file.to_str().unwrap()];
    assert_refused(&data, &["--listen", "0.0.0.0:0"], "requires a password");
    assert_refused(&data, &["--listen", "5433"], "a host and a port");
    assert_refused(&data, &with_file, "could not read password file");
    std::fs::write(&file, "\n").unwrap();
    assert_refused(&data, &with_file, "the password is empty");
    assert!(!data.exists());
}

#[test]
fn a_directory_that_cannot_be_used_says_what_to_do() {
    let (server, file) = (Server::start(), tempfile::NamedTempFile::new().unwrap());
    assert_refused(server.data(), &["--listen", "127.0.0.1:0"], "Stop that process");
    assert_refused(&file.path().join("data"), &["--listen", "127.0.0.1:0"], "choose another with --data");
}

#[test]
fn variables_stand_for_flags() {
    let server = Server::start_with(minuet().arg("serve").env("MINUET_MAX_CONNECTIONS", "1"));
    let _only = server.connect();
    let refusal = server.config().connect(postgres::NoTls).err().unwrap();
    assert_eq!(refusal.code().unwrap().code(), "53300");
    assert_fails(minuet().env("MINUET_MEMORY_LIMIT", "1MB"), "must be at least 128MB");
}

#[test]
fn completions_know_the_commands_and_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = succeed(minuet().args(["completions", shell]));
        assert!(script.contains("restore") && script.contains("memory-limit"), "{shell}");
    }
}

#[test]
fn the_demo_merges_a_branch_and_leaves_nothing_behind() {
    let empty = TempDir::new().unwrap();
    let tour = succeed(minuet().args(["demo", "--sales", "2000"]).current_dir(&empty).env("TMPDIR", empty.path()));
    let merged = tour.split_once("MERGE BRANCH discount;").unwrap().1;
    assert!(merged.contains("violin |  576.00"), "{tour}");
    assert_eq!(empty.path().read_dir().unwrap().count(), 0);
}

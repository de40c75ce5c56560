//! Encrypted connections, by psql, with certificates that `openssl` makes for the test.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::process::{Server, minuet};
use crate::wire::{VERSION, Wire};

const SSL_REQUEST: i32 = 1234 << 16 | 5679;

fn has_tools() -> bool {
    let has_both = ["openssl", "psql"].iter().all(|tool| Command::new(tool).arg("--help").output().is_ok());
    if !has_both {
        eprintln!("skipped: openssl or psql is not installed");
    }
    has_both
}

/// A certificate for localhost that signs itself with `digest`, and its key.
fn certify(directory: &TempDir, digest: &str) -> [PathBuf; 2] {
    let [certificate, key] = ["crt", "key"].map(|extension| directory.path().join(digest).with_extension(extension));
    let options = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=localhost";
    let mut openssl = Command::new("openssl");
    openssl.args(options.split(' ')).arg(format!("-{digest}")).arg("-out").arg(&certificate).arg("-keyout").arg(&key);
    assert!(openssl.output().unwrap().status.success());
    [certificate, key]
}

fn serving(certificate: &Path, key: &Path) -> Command {
    let mut command = minuet();
    command.arg("serve").arg("--tls-cert").arg(certificate).env("MINUET_TLS_KEY", key);
    command
}

/// What psql prints, as a result or as an error.
fn psql(server: &Server, options: &str, sql: &str) -> String {
    let place = format!("host=localhost hostaddr=127.0.0.1 port={} user=postgres {options}", server.port);
    let output = Command::new("psql").args([&place, "-XAtc", sql]).output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn a_client_verifies_the_server_and_binds_its_login_to_the_channel() {
    let directory = TempDir::new().unwrap();
    for digest in ["sha256", "sha384"].into_iter().filter(|_| has_tools()) {
        let [certificate, key] = certify(&directory, digest);
        let server = Server::start_with(serving(&certificate, &key).arg("--require-tls").env("MINUET_PASSWORD", "pw"));
        let verified = format!("sslmode=verify-full sslrootcert={} password=pw", certificate.display());
        let long = format!("SELECT repeat('{}', 10)", "x".repeat(100_000));
        assert_eq!(psql(&server, &format!("{verified} channel_binding=require"), &long).len(), 1_000_001);
        assert_eq!(psql(&server, &format!("{verified} channel_binding=disable"), "SELECT 1"), "1\n");
        assert!(psql(&server, "sslmode=require password=no", "SELECT 1").contains("password authentication failed"));
        assert!(psql(&server, "sslmode=disable password=pw", "SELECT 1").contains("requires TLS"));
    }
}

#[test]
fn plain_clients_are_served_but_plain_bytes_never_pass_as_encrypted() {
    if has_tools() {
        let directory = TempDir::new().unwrap();
        let [certificate, key] = certify(&directory, "sha256");
        let server = Server::start_with(&mut serving(&certificate, &key));
        assert_eq!(server.connect().rows("SELECT 1"), ["1"]);
        let mut wire = Wire::open(&server);
        wire.packet(&SSL_REQUEST.to_be_bytes()).startup(VERSION, &["user", "postgres"]);
        assert_eq!(wire.replies(), ["FATAL 08P01", "Closed"]);
    }
}

#[test]
fn a_bad_certificate_or_key_is_named_at_the_start() {
    if has_tools() {
        let directory = TempDir::new().unwrap();
        let ([certificate, key], [_, other_key]) = (certify(&directory, "sha256"), certify(&directory, "sha384"));
        for (certificate, key, complaint) in [
            (&directory.path().join("absent"), &key, "absent: No such file"),
            (&key, &key, "holds no unencrypted certificate"),
            (&certificate, &certificate, "holds no unencrypted private key"),
            (&certificate, &other_key, "they do not match"),
        ] {
            let output = serving(certificate, key).current_dir(&directory).output().unwrap();
            assert!(
                !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(complaint),
                "{output:?}"
            );
        }
    }
}

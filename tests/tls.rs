//! Encrypted connections, by psql and by our own tools, with certificates that `openssl` makes for the test.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::process::{Server, assert_fails, minuet, succeed};
use crate::wire::{VERSION, Wire};

const SSL_REQUEST: i32 = 1234 << 16 | 5679;

pub fn has_tools() -> bool {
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
pub fn psql(server: &Server, options: &str, sql: &str) -> String {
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

/// Certificates for localhost, most of them made as in PostgreSQL's manual. Each has a `.crt` and a `.key`.
const CERTIFICATES: &str = r#"
key="-nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
self() { openssl req -x509 $key -subj /CN=$2 -out $1.crt -keyout $1.key; }
sign() {
    echo "$4" > extensions
    openssl req -new $key -subj /CN=$3 -keyout $1.key |
        openssl x509 -req -CA $2.crt -CAkey $2.key -CAcreateserial -days ${5:-2} ${4:+-extfile extensions} -out $1.crt
    cat $2.crt >> $1.crt
}
self root root; self impostor root; self selfsigned localhost
sign intermediate root intermediate basicConstraints=critical,CA:TRUE
sign v1 root localhost
sign modern root elsewhere subjectAltName=DNS:localhost
sign misnamed root localhost subjectAltName=DNS:elsewhere
sign expired root localhost "" -1
sign forged impostor localhost
sign underleaf modern localhost
key="-nodes -newkey rsa:2048"
sign chained intermediate localhost
"#;

fn make_certificates() -> TempDir {
    let directory = TempDir::new().unwrap();
    succeed(Command::new("sh").args(["-ec", CERTIFICATES]).current_dir(&directory));
    directory
}

fn serving_as(directory: &TempDir, name: &str) -> Command {
    let path = directory.path().join(name);
    serving(&path.with_extension("crt"), &path.with_extension("key"))
}

/// Whether psql connects, and whether `minuet backup` does. The directory is their home, and where they run.
fn connects(directory: &TempDir, url: &str, variables: &[(&str, &str)]) -> [bool; 2] {
    let (mut psql, mut backup, place) = (Command::new("psql"), minuet(), TempDir::new().unwrap());
    psql.args([url, "-Xc", "SELECT"]);
    backup.args(["backup", "--url", url, "--to"]).arg(place.path());
    [psql, backup].map(|mut command| {
        command.current_dir(directory).env("HOME", directory.path()).envs(variables.iter().copied());
        command.output().unwrap().status.success()
    })
}

#[test]
fn the_tools_accept_the_certificates_that_libpq_accepts() {
    let Some(directory) = has_tools().then(make_certificates) else { return };
    // Whether the root vouches for it, and whether it also names localhost.
    for (name, root, is_trusted, is_named) in [
        ("selfsigned", "selfsigned", true, true),
        ("selfsigned", "root", false, false),
        ("v1", "root", true, true),
        ("chained", "root", true, true),
        ("modern", "root", true, true),
        ("modern", "impostor", false, false),
        ("misnamed", "root", true, false),
        ("expired", "root", false, false),
        ("forged", "root", false, false),
        ("underleaf", "root", false, false),
    ] {
        let server = Server::start_with(serving_as(&directory, name).arg("--require-tls").env("MINUET_PASSWORD", "pw"));
        for (host, options, expected) in [
            ("localhost", "channel_binding=require".to_owned(), true),
            ("localhost", format!("sslmode=require&sslrootcert={root}.crt"), is_trusted),
            ("127.0.0.1", format!("sslmode=verify-ca&sslrootcert={root}%2Ecrt"), is_trusted),
            ("localhost", format!("sslmode=verify-full&sslrootcert={root}.crt"), is_named),
            ("127.0.0.1", format!("sslmode=verify-full&sslrootcert={root}.crt"), false),
        ] {
            let url = format!("postgres://postgres:pw@{host}:{}/postgres?{options}", server.port);
            assert_eq!(connects(&directory, &url, &[]), [expected; 2], "{name}: {url}");
        }
    }
}

#[test]
fn each_sslmode_means_what_it_does_in_libpq() {
    let Some(directory) = has_tools().then(make_certificates) else { return };
    let without = Server::start();
    let offering = Server::start_with(&mut serving_as(&directory, "selfsigned"));
    let requiring = Server::start_with(serving_as(&directory, "selfsigned").arg("--require-tls"));
    for (options, expected) in [
        ("sslmode=disable", [true, true, false]),
        ("sslmode=allow", [true, true, true]),
        ("sslmode=prefer", [true, true, true]),
        ("sslmode=prefer&sslrootcert=root.crt", [true, true, false]),
        ("sslmode=require", [false, true, true]),
        ("sslmode=require&sslrootcert=absent.crt", [false, true, true]),
        ("sslmode=verify-ca", [false; 3]),
        ("sslmode=verify-full", [false; 3]),
        ("sslmode=verify-nothing", [false; 3]),
    ] {
        for (server, expected) in [&without, &offering, &requiring].into_iter().zip(expected) {
            assert_eq!(connects(&directory, &format!("{}?{options}", server.url()), &[]), [expected; 2], "{options}");
        }
    }
    assert_eq!(connects(&directory, &without.url(), &[("PGSSLMODE", "require")]), [false; 2]);
    assert_eq!(connects(&directory, &requiring.url(), &[("PGSSLROOTCERT", "root.crt")]), [false; 2]);
    fs::create_dir(directory.path().join(".postgresql")).unwrap();
    fs::copy(directory.path().join("selfsigned.crt"), directory.path().join(".postgresql/root.crt")).unwrap();
    assert_eq!(connects(&directory, &requiring.url(), &[("PGSSLMODE", "verify-ca")]), [true; 2]);

    offering.connect().run("CREATE TABLE t AS SELECT 1 id");
    let import = |mode| {
        let mut command = minuet();
        command.env("HOME", directory.path()).args(["import", "--url", &requiring.url()]);
        command.arg(format!("{}?sslmode={mode}", offering.url()));
        command
    };
    assert_fails(&mut import("verify-full"), "does not match the host name");
    assert_eq!(succeed(&mut import("verify-ca")), "Imported 1 rows into 1 tables.\n");
}

//! Data directories and backups of each format version, in `tests/formats/`, which every later release must open.
//!
//! `MINUET_WRITE_FORMAT=3` has this build make `tests/formats/3/`, and `MINUET_WRITE_BACKUP=3` `tests/formats/backup-3/`.
//! `tests/formats/every-object/` has a fuller set for each format, with a cluster, and the script that writes one. A
//! released directory is never made again.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{env, io};

use flate2::read::GzDecoder;
use postgres::NoTls;
use tempfile::TempDir;

use crate::logic::failures_of;
use crate::process::{Server, minuet, project_path, setting, succeed};

const CHECKPOINTED: [&str; 4] = [
    "CREATE TABLE kinds (
         id serial PRIMARY KEY, flag bool, small int2, big int8, real float4, double float8, exact numeric(10, 3),
         name text UNIQUE, padded char(3), bytes bytea, day date, clock time, stamp timestamp, zoned timestamptz,
         span interval, uuid uuid, document jsonb, list int[]);
     INSERT INTO kinds VALUES (
         DEFAULT, true, -2, 1e18, 1.5, -1e300, -12.345, 'é', 'ab', '\\x00ff', '2024-02-29', '23:59:59.5',
         '1999-12-31 23:59:59', '2024-01-01 00:00+02', '1 year 2 days', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11',
         '{\"a\": [1.5]}', '{1,NULL}');
     CREATE TABLE items (id int PRIMARY KEY, kind int REFERENCES kinds, price numeric CHECK (price >= 0), old text);
     CREATE INDEX ON items (price DESC); CREATE VIEW dear AS SELECT id FROM items WHERE price > 298;
     INSERT INTO items SELECT n, 1, n, 'dropped' FROM generate_series(1, 300) n",
    "CREATE SNAPSHOT loaded",
    "CREATE DATABASE other",
    "CHECKPOINT",
];
const LOGGED: [&str; 6] = [
    "ALTER TABLE items DROP old; ALTER TABLE items ADD note text DEFAULT 'none'",
    "CREATE BRANCH sale",
    "UPDATE sale.items SET note = 'merged' WHERE id = 1",
    "MERGE BRANCH sale",
    "UPDATE sale.items SET note = 'unmerged' WHERE id = 2",
    "UPDATE items SET note = 'main' WHERE id = 1; DELETE FROM items WHERE id BETWEEN 101 AND 200",
];

fn write_directory(target: &Path) {
    let mut server = Server::start();
    let mut session = server.connect();
    CHECKPOINTED.iter().chain(&LOGGED).for_each(|sql| session.run(sql));
    server.stop("KILL");
    fs::create_dir_all(target).unwrap();
    for entry in fs::read_dir(server.data()).unwrap().map(Result::unwrap) {
        let (name, mut bytes) = (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap());
        if name.starts_with("log-") {
            // Most of a segment is zeros. A few are kept, since a checksum may end in them.
            bytes.resize(bytes.iter().rposition(|byte| *byte != 0).unwrap() + 32, 0);
        }
        if !["lock", "spare-log"].contains(&name.as_str()) {
            fs::write(target.join(name), bytes).unwrap();
        }
    }
}

/// A full one and an incremental one.
fn write_backups(target: &Path) {
    let server = Server::start();
    for statements in [&CHECKPOINTED[..], &LOGGED] {
        statements.iter().for_each(|sql| server.connect().run(sql));
        succeed(minuet().args(["backup", "--url", &server.url(), "--to"]).arg(target));
    }
}

fn check_directory(source: &Path) {
    let directory = TempDir::new().unwrap();
    if source.join("manifest").exists() {
        for entry in fs::read_dir(source).unwrap().map(Result::unwrap) {
            fs::copy(entry.path(), directory.path().join(entry.file_name())).unwrap();
        }
    } else {
        succeed(minuet().args(["restore", "--from"]).arg(source).arg("--data").arg(directory.path()));
    }
    let server = Server::start_in(directory, minuet().arg("serve"));
    let mut session = server.connect();
    let kinds = "1|t|-2|1000000000000000000|1.5|-1e+300|-12.345|é|ab |\\x00ff|2024-02-29|23:59:59.5|1999-12-31 23:59:59|\
                 2023-12-31 22:00:00+00|1 year 2 days|a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11|{\"a\": [1.5]}|{1,NULL}";
    assert_eq!(session.rows("SELECT * FROM kinds WHERE name = 'é'"), [kinds]);
    assert_eq!(session.rows("SELECT count(*), max(old) FROM items AS OF SNAPSHOT loaded"), ["300|dropped"]);
    assert_eq!(session.rows("SELECT * FROM items WHERE price = 3"), ["3|1|3|none"]);
    assert_eq!(session.rows("SELECT id FROM dear ORDER BY id"), ["299", "300"]);
    assert_eq!(session.rows("INSERT INTO kinds DEFAULT VALUES RETURNING id > 1"), ["t"]);
    assert_eq!(session.state("INSERT INTO items VALUES (0, -1, 1)"), "23503");
    assert_eq!(session.state("INSERT INTO items VALUES (0, 1, -1)"), "23514");
    // Without the base that the first merge left, row 1 would conflict.
    session.run("MERGE BRANCH sale");
    assert_eq!(session.rows("SELECT note FROM items WHERE id <= 2 ORDER BY id"), ["main", "unmerged"]);
    assert_eq!(session.rows("SELECT count(*) FROM items"), ["200"]);
    assert_eq!(server.connect_to("other").rows("SELECT current_database()"), ["other"]);
}

#[test]
fn directories_of_every_format_version_still_open() {
    let formats = project_path("tests/formats");
    let unused = |name: String| Some(formats.join(name)).filter(|target| !target.exists()).expect("it exists already");
    setting("MINUET_WRITE_FORMAT").inspect(|version| write_directory(&unused(version.to_string())));
    setting("MINUET_WRITE_BACKUP").inspect(|version| write_backups(&unused(format!("backup-{version}"))));
    assert!(formats.join("1").exists() && formats.join("backup-1").exists());
    let entries = fs::read_dir(formats).unwrap().map(|entry| entry.unwrap().path());
    let others = [EVERY_OBJECT, TEXT_DEFINITIONS].map(project_path);
    entries.filter(|path| !others.contains(path)).for_each(|path| check_directory(&path));
}

pub const TEXT_DEFINITIONS: &str = "tests/formats/text-definitions";
const EVERY_OBJECT: &str = "tests/formats/every-object";
/// So that the automatic snapshots of a fixture are loaded, however old they are.
const KEEP_HISTORY: &str = "--history-retention=36500d";

/// The `directory`, `cluster` or `backups` of each format.
fn fixtures(kind: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(project_path(EVERY_OBJECT)).unwrap().map(|entry| entry.unwrap().path());
    let found: Vec<_> = entries.filter(|path| path.is_dir()).map(|format| format.join(kind)).collect();
    assert!(!found.is_empty());
    found
}

pub fn unpack(source: &Path, target: &Path) {
    fs::create_dir_all(target).unwrap();
    for entry in fs::read_dir(source).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), target.join(entry.file_name()));
        if from.is_dir() {
            unpack(&from, &to);
        } else {
            let mut file = File::create(to.with_extension("")).unwrap();
            io::copy(&mut GzDecoder::new(File::open(from).unwrap()), &mut file).unwrap();
        }
    }
}

pub fn unpacked(source: &Path) -> TempDir {
    let directory = TempDir::new().unwrap();
    unpack(source, directory.path());
    directory
}

fn restored(backups: &Path, options: &[&str]) -> Server {
    let directory = TempDir::new().unwrap();
    succeed(minuet().args(["restore", "--from"]).arg(backups).arg("--data").arg(directory.path()).args(options));
    Server::start_in(directory, &minuet())
}

/// It also changes the data.
fn check_every_object(server: &Server) {
    let mut session = server.connect();
    let invalid = "SELECT count(*) FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_namespace n
        ON n.oid = relnamespace WHERE NOT indisvalid AND nspname IN (SELECT name FROM minuet.branches UNION SELECT 'public')";
    assert_eq!(session.rows(invalid), ["0"]);
    let moment = session.rows("TABLE moments").remove(0);
    assert_eq!(session.rows(&format!("SELECT price FROM items AS OF TIMESTAMP '{moment}' WHERE id = 5")), ["5"]);
    let log_in = |password| server.config().user("ann").dbname("other").password(password).connect(NoTls).is_ok();
    assert_eq!([log_in("secret"), log_in("wrong")], [true, false]);
    let mut other = server.connect_to("other");
    other.run("INSERT INTO notes (note) VALUES ('new'); MERGE BRANCH draft");
    assert_eq!(other.rows("SELECT note FROM notes ORDER BY id"), ["first", "drafted", "logged", "new"]);
    let failures = failures_of(&project_path(EVERY_OBJECT).join("checks.slt"), || server.connect());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// `fixture` lies in the directory of its format.
fn is_since_format_2(fixture: &Path) -> bool {
    !fixture.parent().unwrap().ends_with("1")
}

fn check_format_2(fixture: &Path, server: &Server) {
    if is_since_format_2(fixture) {
        let failures = failures_of(&project_path(EVERY_OBJECT).join("format-2.slt"), || server.connect_to("other"));
        assert!(failures.is_empty(), "{}", failures.join("\n"));
    }
}

#[track_caller]
fn assert_has_history(server: &Server) {
    assert_eq!(server.connect().rows("SELECT count(*) > 0 FROM minuet.snapshots WHERE kind = 'automatic'"), ["t"]);
}

#[test]
fn every_object_is_in_an_old_directory_and_stays_through_a_checkpoint() {
    for fixture in fixtures("directory") {
        let summary = succeed(minuet().arg("check").arg(unpacked(&fixture).path()));
        assert!(summary.contains("databases 2, branches 10, named snapshots 4"), "{summary}");
        check_every_object(&Server::start_in(unpacked(&fixture), minuet().arg("--history-retention=0")));

        let mut server = Server::start_in(unpacked(&fixture), minuet().arg(KEEP_HISTORY));
        assert_has_history(&server);
        assert!(server.stop("TERM").success());
        server.restart();
        if is_since_format_2(&fixture) {
            let log = server.connect_to("other").rows("SELECT message, kind, tables FROM minuet.log LIMIT 2");
            assert_eq!(log, ["In bulk|transaction|{emptied}", "By row|transaction|{documents}"]);
        }
        check_format_2(&fixture, &server);
        check_every_object(&server);
    }
}

#[test]
fn every_object_is_in_an_old_cluster() {
    // Replicas know each other by address, so two runs of this test must take turns.
    let ports = File::create(env::temp_dir().join("minuet-fixture-ports.lock")).unwrap();
    ports.lock().unwrap();
    for fixture in fixtures("cluster") {
        let options = ["cluster", "--memnodes=2", "--replicas=3", "--", KEEP_HISTORY];
        let mut cluster = Server::start_in(unpacked(&fixture), minuet().args(options));
        check_format_2(&fixture, &cluster);
        check_every_object(&cluster);
        assert!(cluster.stop("TERM").success());
    }
}

#[test]
fn every_object_is_in_an_old_backup() {
    for fixture in fixtures("backups") {
        assert_eq!(succeed(minuet().arg("check").arg(&fixture)).matches("is whole").count(), 2);
        let server = restored(&fixture, &[]);
        check_format_2(&fixture, &server);
        check_every_object(&server);
        let full = restored(&fixture, &["--backup", "1"]);
        let sql = "SELECT count(*), sum(price), max(old), (SELECT word FROM doomed) FROM items";
        assert_eq!(full.connect().rows(sql), ["300|45150.5|dropped|kept by a snapshot"]);
    }
}

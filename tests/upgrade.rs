//! Definitions that format 1 stored as text, and the indexes that it damaged: see `tests/formats/text-definitions/`.

use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tempfile::TempDir;

use crate::formats::{TEXT_DEFINITIONS, unpacked};
use crate::process::{Server, minuet, project_path};
use crate::session::Session;

fn directory() -> TempDir {
    unpacked(&project_path(TEXT_DEFINITIONS).join("directory"))
}

fn start() -> Server {
    Server::start_in(directory(), &minuet())
}

/// Starts a server, and kills it once it is ready.
fn log_of_a_start(data: &Path) -> String {
    let mut command = minuet();
    command.args(["--listen=127.0.0.1:0", "--data"]).arg(data).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
    assert!(lines.any(|line| line.contains("psql -h")));
    child.kill().unwrap();
    child.wait().unwrap();
    io::read_to_string(child.stderr.take().unwrap()).unwrap()
}

fn invalid_indexes(session: &mut Session, schema: &str) -> Vec<String> {
    session.rows(&format!(
        "SELECT relname FROM pg_index JOIN pg_class c ON c.oid = indexrelid
         WHERE NOT indisvalid AND relnamespace = '{schema}'::regnamespace ORDER BY 1"
    ))
}

fn uses_index(session: &mut Session, query: &str, index: &str) -> bool {
    session.rows(&format!("EXPLAIN {query}")).iter().any(|line| line.contains(index))
}

#[track_caller]
fn assert_finds_all_rows(session: &mut Session, schema: &str) {
    let late = "at >= '2026-01-01 00:00+00'";
    assert_eq!(session.rows(&format!("SELECT id FROM {schema}.missed WHERE k IN (1, 2) AND {late}")), ["2"]);
    assert_eq!(
        session.rows(&format!("SELECT id FROM {schema}.doubled WHERE k = 7 AND {late} ORDER BY id")),
        ["1", "2"]
    );
    assert_eq!(session.rows(&format!("SELECT id FROM {schema}.signs WHERE (@ a - b) = 3")), ["1"]);
}

#[track_caller]
fn assert_is_rebuilt(session: &mut Session, schema: &str) {
    assert_finds_all_rows(session, schema);
    assert_eq!(invalid_indexes(session, schema), ["doubled_k", "signs_root"]);
    let query = format!("SELECT id FROM {schema}.missed WHERE k = 2 AND at >= '2026-01-01 00:00+00'");
    assert!(uses_index(session, &query, "missed_k"));
}

#[test]
fn every_tip_is_rebuilt_and_no_old_snapshots_index_is_used() {
    let server = start();
    let mut session = server.connect();
    session.run("SET timezone = 'America/New_York'");
    ["public", "side", "frozen"].into_iter().for_each(|schema| assert_is_rebuilt(&mut session, schema));
    assert_finds_all_rows(&mut session, "damaged");
    // Or a dump of the snapshot would leave them out.
    assert!(invalid_indexes(&mut session, "damaged").is_empty());
    session.run("BEGIN; DELETE FROM signs; ROLLBACK");
    // The entry of the deleted row is gone, and that of the other is there.
    session.run("INSERT INTO missed VALUES (3, 1, '2026-02-01')");
    assert_eq!(session.state("INSERT INTO missed VALUES (4, 2, '2026-01-01 03:00+00')"), "23505");
}

#[test]
fn broken_indexes_are_logged_at_the_first_start_alone() {
    let directory = directory();
    let log = log_of_a_start(directory.path());
    let count = |words: &[&str]| log.lines().filter(|line| words.iter().all(|word| line.contains(word))).count();
    assert_eq!(count(&["public.doubled", "doubled_k", "Key (k)=(7) is duplicated."]), 3, "{log}");
    assert_eq!(count(&["public.signs", "signs_root", "square root"]), 3, "{log}");
    let log = log_of_a_start(directory.path());
    assert!(!log.contains("index"), "{log}");
}

#[test]
fn a_start_that_is_killed_leaves_the_rest_to_the_next() {
    let mut server = start();
    server.stop("KILL");
    std::fs::remove_dir_all(server.data()).unwrap();
    crate::formats::unpack(&project_path(TEXT_DEFINITIONS).join("directory"), server.data());
    (1..=12).for_each(|step| server.kill_while_starting(Duration::from_millis(15 * step)));
    server.restart();
    ["public", "side", "frozen"].into_iter().for_each(|schema| assert_is_rebuilt(&mut server.connect(), schema));
}

#[test]
fn reindex_mends_an_invalid_index_once_its_rows_are_fixed() {
    let server = start();
    let mut session = server.connect();
    assert_eq!(session.error("REINDEX INDEX doubled_k").detail(), Some("Key (k)=(7) is duplicated."));
    let upsert = "INSERT INTO doubled VALUES (3, 7, now()) ON CONFLICT (k) WHERE at >= '2026-01-01' DO NOTHING";
    assert_eq!(session.state(upsert), "42P10");
    session.run("UPDATE doubled SET k = 8 WHERE id = 2; REINDEX TABLE doubled; DROP INDEX signs_root");
    assert!(invalid_indexes(&mut session, "public").is_empty());
    for key in [7, 8] {
        assert_eq!(session.state(&format!("INSERT INTO doubled VALUES (3, {key}, '2026-06-01')")), "23505");
    }
}

#[test]
fn a_branch_that_goes_back_to_an_old_snapshot_is_rebuilt() {
    let server = start();
    let mut session = server.connect();
    session.run("CREATE BRANCH again FROM SNAPSHOT damaged");
    assert_is_rebuilt(&mut session, "again");
    session.run("RESET BRANCH main TO SNAPSHOT damaged");
    assert_is_rebuilt(&mut session, "public");
    session.run("DROP TABLE missed CASCADE");
    session.run("RESTORE TABLE missed FROM SNAPSHOT damaged");
    assert_is_rebuilt(&mut session, "public");
}

#[test]
fn the_upgrade_is_no_change_to_a_diff_or_a_merge() {
    let server = start();
    let mut session = server.connect();
    assert!(session.rows("SELECT * FROM minuet.diff_summary('damaged', 'main')").is_empty());
    session
        .run("DROP TABLE side.signs; ALTER TABLE side.missed RENAME at TO seen; ALTER TYPE side.mood RENAME TO temper");
    session.run(
        "ALTER TABLE side.notes ALTER code SET DEFAULT 'new'; INSERT INTO side.missed VALUES (5, 5, '2026-05-05')",
    );
    session.run("MERGE BRANCH side");
    assert_eq!(invalid_indexes(&mut session, "public"), ["doubled_k"]);
    assert_eq!(session.rows("SELECT id FROM missed WHERE k = 5 AND seen >= '2026-01-01'"), ["5"]);
    assert_eq!(session.rows("INSERT INTO notes VALUES (1) RETURNING *"), ["1|new|ok|2"]);
}

#[test]
fn old_text_means_the_same_under_any_settings_and_follows_renames() {
    let mut server = start();
    let mut session = server.connect();
    session
        .run("CREATE SCHEMA other; CREATE SEQUENCE other.tickets START 100; ALTER SEQUENCE tickets RENAME TO passes");
    session.run("ALTER TYPE mood RENAME TO temper; ALTER TYPE temper RENAME VALUE 'ok' TO 'fine'");
    server.crash_and_restart();
    let mut session = server.connect();
    session.run("SET datestyle = 'ISO, DMY'; SET timezone = 'Asia/Tokyo'; SET search_path = other, public");
    assert_eq!(session.rows("INSERT INTO notes VALUES (1) RETURNING *"), ["1|N1|fine|2"]);
    assert_eq!(session.rows("TABLE moods"), ["2|fine"]);
    assert_eq!(session.rows("TABLE damaged.moods"), ["2|ok"]);
    assert_eq!(session.state("INSERT INTO notes (id, feeling) VALUES (2, 'sad')"), "23514");
    assert_eq!(session.state("DROP SEQUENCE passes"), "2BP01");
    session.run("INSERT INTO dates VALUES ('2026-02-02', '2026-12-30', now())");
    assert_eq!(session.state("INSERT INTO dates (either) VALUES ('2026-02-04')"), "23514");
    assert_eq!(
        session
            .rows("SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = 'dates'::regclass ORDER BY 1"),
        [
            "CHECK ((day_first < '2026-12-31'::date))",
            "CHECK ((either < '2026-02-03'::date))",
            "CHECK ((past <= 'now'))"
        ]
    );
}

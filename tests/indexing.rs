//! Inverted indexes and exclusion constraints beside other sessions, and across branches.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::process::{Server, eventually, minuet, succeed};

const BOOKINGS: &str = "CREATE EXTENSION btree_gist;
    CREATE TABLE booking (id int PRIMARY KEY, room int, nights int4range, EXCLUDE USING gist (room WITH =, nights WITH &&))";

#[test]
fn an_index_built_beside_a_writer_finds_what_a_scan_does() {
    let (server, is_built) = (Server::start(), AtomicBool::new(false));
    let (mut builder, mut writer) = (server.connect(), server.connect());
    builder.run("CREATE TABLE doc (id int PRIMARY KEY, tags int[])");
    builder.run("INSERT INTO doc SELECT n, ARRAY[n % 1000, n % 999] FROM generate_series(1, 20000) n");
    thread::scope(|scope| {
        scope.spawn(|| {
            for n in (1..).take_while(|_| !is_built.load(Ordering::Relaxed)) {
                writer.run(&format!("UPDATE doc SET tags = '{{7}}' WHERE id = {}", n * 3));
                writer.run(&format!(
                    "DELETE FROM doc WHERE id = {}; INSERT INTO doc VALUES (-{n}, '{{7}}')",
                    n * 1000 + 7
                ));
            }
        });
        let state = builder.state("CREATE INDEX CONCURRENTLY doc_tags ON doc USING gin (tags)");
        is_built.store(true, Ordering::Relaxed);
        assert_eq!(state, "00000");
    });
    let by_index = "SELECT id FROM doc WHERE tags @> '{7}' ORDER BY id";
    assert!(builder.rows(&format!("EXPLAIN {by_index}")).concat().contains("doc_tags"));
    assert_eq!(builder.rows(by_index), builder.rows("SELECT id FROM doc WHERE 7 = ANY (tags || 0) ORDER BY id"));
}

#[test]
fn of_two_overlapping_bookings_only_the_first_commits() {
    let server = Server::start();
    let [mut first, mut second, mut watcher] = [(); 3].map(|()| server.connect());
    first.run(BOOKINGS);
    first.run("BEGIN; INSERT INTO booking VALUES (1, 1, '[1,5)')");
    second.run("SET default_transaction_isolation = 'read committed'; INSERT INTO booking VALUES (2, 2, '[1,5)')");
    thread::scope(|scope| {
        let state = scope.spawn(|| second.state("INSERT INTO booking VALUES (3, 1, '[4,6)')"));
        eventually("the second to wait", || {
            !watcher.rows("SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'").is_empty()
        });
        first.run("COMMIT");
        assert_eq!(state.join().unwrap(), "23P01");
    });
}

#[test]
fn a_merge_keeps_exclusion_constraints_and_inverted_indexes() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(BOOKINGS);
    session.run("CREATE BRANCH dev; CREATE INDEX ON dev.booking USING gist (nights)");
    session.run("INSERT INTO dev.booking VALUES (1, 1, '[1,5)')");
    session.run("INSERT INTO booking VALUES (2, 1, '[4,6)')");
    assert!(session.state("MERGE BRANCH dev").starts_with("23"));
    session.run("UPDATE booking SET nights = '[5,6)'");
    session.run("MERGE BRANCH dev");
    assert_eq!(session.rows("SELECT id FROM booking WHERE nights && '[4,9)' ORDER BY id"), ["1", "2"]);
    assert_eq!(session.state("INSERT INTO booking VALUES (3, 1, '[0,2)')"), "23P01");
}

#[test]
fn every_kind_of_value_is_compared_merged_and_scanned() {
    let mut server = Server::start();
    let mut session = server.connect();
    session.run(&std::fs::read_to_string(crate::process::project_path("sql/every_object.sql")).unwrap());
    session.run("CREATE BRANCH dev");
    let columns = "title, code, body, extras, place, during, size, price, area, markup, filter";
    session.run(&format!(
        "INSERT INTO dev.listing (id, {columns}) SELECT n, {columns} FROM dev.listing, generate_series(2, 3000) n"
    ));
    session.run("UPDATE listing SET area = '((1,1))', size = 'empty'");
    assert_eq!(session.rows("SELECT count(*) FROM minuet.diff('listing', 'main', 'dev')"), ["3000"]);
    session.run("MERGE BRANCH dev");
    server.crash_and_restart();
    let summary =
        "SELECT count(*), sum(price), count(DISTINCT size), max(area::text), min(words::text), max(extras -> 'a')
        FROM listing WHERE code = 'X'";
    assert_eq!(server.connect().rows(summary), ["3000|$7,500.00|2|((1,1))|'haus':1|1"]);
}

#[test]
fn values_that_are_held_as_bytes_go_to_parquet_and_json_as_their_text() {
    let (server, directory) = (Server::start(), tempfile::TempDir::new().unwrap());
    let (mut session, path) = (server.connect(), directory.path().join("copied.parquet"));
    session.run("CREATE EXTENSION vector");
    session.run("CREATE TABLE t AS SELECT box '(1,1),(0,0)', tsvector 'a:1', macaddr '08002b010203', vector '[1,2]'");
    let mut file = std::fs::File::create(&path).unwrap();
    std::io::copy(&mut session.0.copy_out("COPY t TO STDOUT (FORMAT parquet)").unwrap(), &mut file).unwrap();
    succeed(minuet().args(["import", "--url", &server.url()]).arg(&path));
    assert_eq!(session.rows("TABLE copied"), ["(1,1),(0,0)|'a':1|08:00:2b:01:02:03|[1,2]"]);
    assert_eq!(session.rows("SELECT to_jsonb(t) FROM t"), session.rows("SELECT to_jsonb(copied) FROM copied"));
}

//! Transactions that write more than memory holds. With `MINUET_LARGE=1` a table is ten times the memory limit.

use std::io::{BufWriter, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use crate::memory::{LIMIT_BYTES, assert_within_limit, limited};
use crate::process::{Server, eventually, setting};
use crate::session::Session;

/// The smaller table is still twice the work memory, and has more rows than can be locked.
const SMALL_ROWS: u64 = 50_000;
const ROW_BYTES: u64 = 900;

fn load(session: &mut Session, rows: u64) {
    session.run("CREATE TABLE t (id int PRIMARY KEY, n int, code text, filler text)");
    let mut copy = BufWriter::new(session.0.copy_in("COPY t FROM STDIN").unwrap());
    let filler = "x".repeat(ROW_BYTES as usize);
    for id in 0..rows {
        writeln!(copy, "{id}\t1\t{:016x}\t{filler}", id.wrapping_mul(0x9E37_79B9_7F4A_7C15)).unwrap();
    }
    assert_eq!(copy.into_inner().map_err(drop).unwrap().finish().unwrap(), rows);
}

fn loaded() -> (Server, Session) {
    let server = limited();
    let mut session = server.connect();
    load(&mut session, SMALL_ROWS);
    (server, session)
}

fn total(session: &mut Session) -> u64 {
    session.rows("SELECT coalesce(sum(n), 0) FROM t")[0].parse().unwrap()
}

fn live_pages(session: &mut Session) -> u64 {
    session.rows("SELECT value FROM minuet.stats WHERE name = 'pages_live'")[0].parse().unwrap()
}

/// Calls `write` on a connection of its own for as long as `work` takes. Returns how often.
fn beside(server: &Server, write: impl Fn(&mut Session, u64) + Sync, work: impl FnOnce()) -> u64 {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (mut session, is_done) = (server.connect(), AtomicBool::new(false));
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            (0..).take_while(|_| !is_done.load(Relaxed)).map(|turn| write(&mut session, turn)).count() as u64
        });
        let stop = Stop(&is_done);
        work();
        drop(stop);
        writer.join().unwrap()
    })
}

#[test]
fn each_kind_of_write_works_on_a_table_larger_than_memory() {
    let rows = if setting("MINUET_LARGE").is_some() { 10 * LIMIT_BYTES / ROW_BYTES } else { SMALL_ROWS };
    let mut server = limited();
    let mut session = server.connect();
    load(&mut session, rows);
    let steps = [
        ("CREATE UNIQUE INDEX by_code ON t (code)", 1),
        ("CREATE SNAPSHOT loaded", 1),
        ("UPDATE t SET n = n + 1", 2),
        ("CREATE BRANCH side", 2),
        ("UPDATE side.t SET n = n + 1, code = code || '!'", 2),
        ("MERGE BRANCH side", 3),
        ("DROP BRANCH side", 3),
        ("ALTER TABLE t ALTER n TYPE bigint USING n + 1", 4),
        ("RESTORE TABLE t FROM SNAPSHOT loaded", 1),
        ("DELETE FROM t WHERE n > 0", 0),
        ("RESET BRANCH main TO SNAPSHOT loaded", 1),
    ];
    for (sql, each) in steps {
        let began = Instant::now();
        session.run(sql);
        println!("{sql}: {:.1?}", began.elapsed());
        assert_eq!(total(&mut session), each * rows, "{sql}");
        assert_within_limit(&server);
    }
    server.crash_and_restart();
    let mut session = server.connect();
    assert_eq!(total(&mut session), rows);
    assert_eq!(session.rows("SELECT id FROM t WHERE code = '9e3779b97f4a7c15'"), ["1"]);
    assert_within_limit(&server);
}

#[test]
fn a_large_update_loses_no_change_of_another_writer() {
    for level in ["SERIALIZABLE", "READ COMMITTED"] {
        let (server, mut session) = loaded();
        let add = |session: &mut Session, turn| {
            session.run(&format!("UPDATE t SET n = n + 1 WHERE id = {}", turn * 7919 % SMALL_ROWS));
        };
        let update = format!("BEGIN ISOLATION LEVEL {level}; UPDATE t SET n = n + 1; COMMIT");
        let turns = beside(&server, add, || session.run(&update));
        assert_eq!(total(&mut session), 2 * SMALL_ROWS + turns, "{level}");
    }
}

#[test]
fn a_large_insert_holds_up_no_other_writer_of_its_table() {
    let (server, mut session) = loaded();
    session.run(&format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED; INSERT INTO t SELECT {SMALL_ROWS} + id * 2, n, code, filler FROM t"
    ));
    let insert =
        |session: &mut Session, turn| session.run(&format!("INSERT INTO t VALUES ({SMALL_ROWS} + {turn} * 2 + 3, 1)"));
    server.connect().run(&format!("INSERT INTO t VALUES ({SMALL_ROWS} + 1, 1)"));
    let turns = beside(&server, insert, || session.run("COMMIT"));
    assert_eq!(total(&mut session), 2 * SMALL_ROWS + 1 + turns);

    session.run(&format!("BEGIN ISOLATION LEVEL READ COMMITTED; INSERT INTO t SELECT -1 - id, n, code, filler FROM t WHERE id < {SMALL_ROWS}"));
    server.connect().run("INSERT INTO t VALUES (-5000, 1)");
    assert_eq!(session.error("COMMIT").constraint(), Some("t_pkey"));
    assert_eq!(session.rows("SELECT count(*) FROM t WHERE id < 0"), ["1"]);
}

#[test]
fn a_block_reads_its_spilled_writes_and_goes_back_to_its_savepoints() {
    let (_server, mut session) = loaded();
    session.run("BEGIN; UPDATE t SET n = 2; SAVEPOINT twos; DELETE FROM t WHERE id % 2 = 1");
    assert_eq!(session.rows("SELECT id, n FROM t ORDER BY id DESC LIMIT 2"), ["49998|2", "49996|2"]);
    session.run("TRUNCATE t; INSERT INTO t VALUES (5, 5)");
    assert_eq!(total(&mut session), 5);
    session.run("ROLLBACK TO twos");
    assert_eq!(session.state("UPDATE t SET n = 3, id = id / (49999 - id) * 0 + id"), "22012");
    session.run("ROLLBACK TO twos; UPDATE t SET n = 7 WHERE id = 1; COMMIT");
    assert_eq!(total(&mut session), 2 * SMALL_ROWS + 5);
}

#[test]
fn constraints_hold_across_what_has_spilled() {
    let (server, mut session) = loaded();
    session.run("UPDATE t SET code = '0000000000000000' WHERE id = 49999");
    assert_eq!(session.state("CREATE UNIQUE INDEX ON t (filler, code)"), "23505");
    let twice = "SELECT id, 0, code, filler FROM t UNION ALL SELECT 0, 0, '', ''";
    assert_eq!(session.state(&format!("INSERT INTO t {twice} ON CONFLICT (id) DO UPDATE SET n = 0")), "21000");
    session.run("UPDATE t SET n = t.n + 1 FROM generate_series(1, 2)");
    assert_eq!(total(&mut session), 2 * SMALL_ROWS);

    session
        .run("CREATE TABLE child (id int PRIMARY KEY REFERENCES t); INSERT INTO child SELECT id FROM t WHERE id > 0");
    assert_eq!(session.state("DELETE FROM t"), "23503");
    session.run("ALTER TABLE child DROP CONSTRAINT child_id_fkey, ADD FOREIGN KEY (id) REFERENCES t ON DELETE CASCADE");
    session.run("DELETE FROM t WHERE id <> 7");
    assert_eq!(session.rows("TABLE child"), ["7"]);
    assert_within_limit(&server);
}

#[test]
fn a_commit_that_is_cancelled_or_killed_leaves_all_or_nothing() {
    let (mut server, mut session) = loaded();
    for is_killed in [false, true] {
        let mut watcher = server.connect();
        let (before, pid) = (total(&mut session), session.rows("SELECT pg_backend_pid()").remove(0));
        session.run("BEGIN; UPDATE t SET n = n + 1");
        let unstaged = live_pages(&mut watcher);
        let is_committed = thread::scope(|scope| {
            let commit = scope.spawn(|| session.0.batch_execute("COMMIT").is_ok());
            while !commit.is_finished() && live_pages(&mut watcher) < unstaged + 200 {}
            if is_killed {
                server.crash_and_restart()
            } else {
                watcher.run(&format!("SELECT pg_cancel_backend({pid})"))
            }
            commit.join().unwrap()
        });
        session = server.connect();
        let added = total(&mut session) - before;
        assert!(added == u64::from(is_committed) * SMALL_ROWS || is_killed && added == SMALL_ROWS, "{added}");
        eventually("the work memory is free", || {
            session.rows("SELECT value FROM minuet.stats WHERE name = 'work_memory_bytes'") == ["0"]
        });
    }
}

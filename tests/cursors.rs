//! Cursors and portals whose queries are suspended between fetches. `sql/` has the movements on short results.

use crate::process::{Server, eventually, minuet};
use crate::session::Session;
use crate::wire::Wire;

const ROWS: i64 = 5000;
const ENDLESS: &str = "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r) SELECT n FROM r";

fn filled() -> (Server, Session) {
    let server = Server::start();
    let mut session = server.connect();
    session.run(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, n int, pad text); CREATE TABLE other (id int PRIMARY KEY);
         INSERT INTO t SELECT n, 0, repeat('x', 100) FROM generate_series(1, {ROWS}) n"
    ));
    (server, session)
}

#[test]
fn a_query_runs_only_as_far_as_it_is_fetched() {
    let (server, mut session) = filled();
    session.run(&format!("BEGIN; DECLARE endless CURSOR FOR {ENDLESS}"));
    session.run("DECLARE failing CURSOR FOR SELECT 6 / (4 - id) FROM t ORDER BY id");
    assert_eq!(
        session.rows("FETCH 2 endless; FETCH 3 failing; MOVE 3000 endless; FETCH endless"),
        ["1", "2", "2", "3", "6", "3003"]
    );
    assert_eq!(session.state("FETCH failing"), "22012");
    session.run("ROLLBACK");
    eventually("the queries end", || server.threads("portal").is_none_or(|threads| threads == 0));

    let mut wire = Wire::connect(&server);
    let first = wire.parse("", ENDLESS).bind("", "", &[]).execute("", 1).sync().replies();
    assert_eq!(first, ["Parsed", "Bound", "Row 1", "Suspended", "Ready I"]);
    wire.run("BEGIN");
    wire.parse("", ENDLESS).bind("p", "", &[]).execute("p", 1).sync().replies();
    assert_eq!(wire.execute("p", 2).sync().replies(), ["Row 2", "Row 3", "Suspended", "Ready T"]);
}

#[test]
fn random_movements_agree_with_a_model_in_both_executors() {
    let (_server, mut session) = filled();
    let queries = [
        "SELECT id, pad FROM t",
        "SELECT id, pad FROM t ORDER BY id + 0",
        "SELECT a.id, b.pad FROM t a JOIN t b ON a.id = b.id + 0 ORDER BY a.id",
    ];
    for (seed, query) in (0..6).zip(queries.iter().cycle()) {
        let (mut random, mut position) = (fastrand::Rng::with_seed(seed), 0);
        session.run(&format!("BEGIN; DECLARE c CURSOR FOR {query}"));
        for _ in 0..25 {
            let count = random.i64(-900..1500);
            let (command, to, rows): (_, _, Vec<i64>) = match random.u8(..4) {
                _ if count == 0 => continue,
                0 if count < 0 => ("ABSOLUTE", ROWS + 1 + count, vec![ROWS + 1 + count]),
                0 => ("ABSOLUTE", count, vec![count]),
                1 => ("RELATIVE", position + count, vec![position + count]),
                _ if count < 0 => ("FORWARD", position + count, (position + count..position).rev().collect()),
                _ => ("FORWARD", position + count, (position + 1..=position + count).collect()),
            };
            let expected =
                rows.iter().filter(|id| (1..=ROWS).contains(id)).map(|id| format!("{id}|{}", "x".repeat(100)));
            let fetched = session.rows(&format!("FETCH {command} {count} c"));
            assert!(fetched.into_iter().eq(expected), "seed {seed}: {command} {count} from {position}");
            position = to.clamp(0, ROWS + 1);
        }
        session.run("COMMIT");
    }
}

#[test]
fn a_cursor_sees_nothing_that_is_written_after_it_is_declared() {
    let (server, mut session) = filled();
    for (round, level) in ["SERIALIZABLE", "READ COMMITTED"].iter().enumerate() {
        session.run("CREATE BRANCH b; CREATE SNAPSHOT s");
        session.run(&format!(
            "BEGIN ISOLATION LEVEL {level}; DECLARE early NO SCROLL CURSOR FOR SELECT n FROM t;
             DECLARE elsewhere CURSOR FOR SELECT x.n + y.n FROM b.t x JOIN s.t y USING (id); FETCH early;
             UPDATE t SET n = n + 1; DECLARE late CURSOR FOR SELECT n FROM t; UPDATE t SET n = n - 1; UPDATE t SET n = n + 1"
        ));
        server.connect().run("DROP SNAPSHOT s");
        for (cursor, rows, value) in
            [("early", ROWS - 1, round), ("late", ROWS, round + 1), ("elsewhere", ROWS, 2 * round)]
        {
            assert!(session.rows(&format!("FETCH ALL {cursor}")) == vec![value.to_string(); rows as usize], "{cursor}");
        }
        session.run("COMMIT; DROP BRANCH b");
    }
}

#[test]
fn only_the_rows_that_were_reached_can_fail_a_later_write() {
    let (server, mut session) = filled();
    for (changed, state) in [(ROWS, "00000"), (2, "40001")] {
        session.run("BEGIN; DECLARE c CURSOR FOR SELECT n FROM t; FETCH 3 c");
        server.connect().run(&format!("UPDATE t SET n = n + 1 WHERE id = {changed}"));
        assert_eq!(session.state(&format!("INSERT INTO other VALUES ({changed}); COMMIT")), state);
        session.run("ROLLBACK");
    }
}

#[test]
fn a_block_that_has_seen_two_moments_through_a_cursor_does_not_commit() {
    let (server, mut session) = filled();
    session.run("BEGIN; DECLARE c CURSOR FOR SELECT n FROM t");
    server.connect().run("UPDATE t SET n = 1 WHERE id IN (1, 2)");
    assert_eq!(session.rows("SELECT n FROM t WHERE id = 2 FOR UPDATE; FETCH c"), ["1", "0"]);
    assert_eq!(session.state("COMMIT"), "40001");
}

#[test]
fn a_fetch_can_be_stopped_and_its_query_then_ends() {
    let (server, mut session) = filled();
    session.run(&format!("BEGIN; DECLARE c CURSOR FOR SELECT * FROM ({ENDLESS}) r WHERE n % 2 = 2; SAVEPOINT s"));
    assert_eq!(session.state("SET statement_timeout = '200ms'; FETCH c"), "57014");
    eventually("the query ends", || server.threads("portal").is_none_or(|threads| threads == 0));
    session.run("ROLLBACK TO s");
    assert_eq!(session.state("FETCH c"), "55000");
}

#[test]
fn cursors_larger_than_memory_are_read_both_ways_and_starve_no_one() {
    let server = Server::start_with(minuet().args(["serve", "--memory-limit", "128MB"]));
    let mut session = server.connect();
    let query = "SELECT n, repeat('x', 10000) || n FROM generate_series(1, 20000) n";
    session.run(&format!("BEGIN; DECLARE lazy CURSOR FOR {query}; DECLARE held CURSOR WITH HOLD FOR {query}"));
    for cursor in ["lazy", "held"] {
        let rows = session.rows(&format!("FETCH LAST {cursor}; FETCH ABSOLUTE 7 {cursor}"));
        assert_eq!(rows.iter().map(|row| row.replace('x', "")).collect::<Vec<_>>(), ["20000|20000", "7|7"]);
    }
    let declare = |number| format!("DECLARE c{number} CURSOR FOR SELECT generate_series(1, 3000)");
    session.run("SAVEPOINT s");
    let refused = (0..1000).map(|number| session.state(&declare(number))).find(|state| state != "00000");
    assert_eq!(refused.as_deref(), Some("53200"));
    assert_eq!(server.connect().rows("SELECT count(DISTINCT n) FROM generate_series(1, 50000) n"), ["50000"]);
    session.run("ROLLBACK");
    assert_eq!(session.rows("SELECT value FROM minuet.stats WHERE name = 'work_memory_bytes'"), ["0"]);
    assert!(server.peak_data_bytes().is_none_or(|peak| peak < 128 << 20));
}

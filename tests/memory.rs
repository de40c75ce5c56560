//! The memory limit. `MINUET_LARGE=1` runs the bulk tests at full size, which wants a release build.

use postgres::fallible_iterator::FallibleIterator;

use crate::process::{Server, minuet, setting};

pub const LIMIT_BYTES: u64 = 128 << 20;

pub fn limited() -> Server {
    Server::start_with(minuet().args(["serve", "--memory-limit", "128MB"]))
}

/// The program's own code, which the kernel can drop and read again, does not count.
#[track_caller]
pub fn assert_within_limit(server: &Server) {
    if let Some(peak) = server.peak_data_bytes() {
        println!("peak of {} MB", peak >> 20);
        assert!(peak <= LIMIT_BYTES, "the server took {} MB", peak >> 20);
    }
}

#[test]
fn work_that_cannot_fit_gets_53200_and_the_session_goes_on() {
    let server = limited();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (0, '')");
    let large = "(SELECT n, repeat('x', 1000) || n AS v FROM generate_series(1, 200000) n)";
    let statements = [
        format!("SELECT string_agg(v, '') FROM {large} a GROUP BY n % 2"),
        format!("SELECT array_agg(v) FROM {large} a"),
        format!("SELECT ARRAY(SELECT v FROM {large} a)"),
        "WITH RECURSIVE r (v) AS (SELECT repeat('x', 1000) UNION ALL SELECT v FROM r, generate_series(1, 100))
         SELECT count(*) FROM r"
            .to_owned(),
        format!("WITH w AS (SELECT 1) UPDATE t SET v = '' RETURNING (SELECT array_agg(v) FROM {large} a)"),
    ];
    for sql in statements {
        assert_eq!(session.state(&sql), "53200", "{sql}");
        assert_eq!(session.rows("SELECT count(*) FROM t"), ["1"]);
    }
    assert_eq!(session.rows("SELECT value FROM minuet.stats WHERE name = 'work_memory_bytes'"), ["0"]);
    assert_within_limit(&server);
}

#[test]
fn messages_syntax_trees_and_single_values_keep_to_the_limit() {
    let server = limited();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int, n int)");
    let nested = "(repeat('[', 200) || repeat('1,', 300000) || '1' || repeat(']', 200))::jsonb";
    let statements = [
        format!("INSERT INTO t VALUES (0, 0){}", ", (1, 2)".repeat(1_000_000)),
        format!("INSERT INTO t VALUES (0, 0){}", ",(1,2)".repeat(160_000)),
        format!("SELECT '{}'", "x".repeat(60 << 20)),
        format!("SELECT length(jsonb_pretty({nested}))"),
        "SELECT length(repeat('x', 200000000))".to_owned(),
        "SELECT cardinality(string_to_array(repeat('x,', 8000000), ','))".to_owned(),
    ];
    for sql in statements {
        assert_eq!(session.state(&sql), "53200", "{:.60}", sql);
        assert_eq!(session.rows("SELECT count(*) FROM t"), ["0"]);
        assert_within_limit(&server);
    }
}

#[test]
fn many_statements_that_each_fit_keep_to_the_limit_together() {
    let server = limited();
    let sql = "SELECT length(v), pg_sleep(0.3), length(v) FROM (SELECT repeat('x', 8000000 + n) v
               FROM generate_series(1, 1) n OFFSET 0) a";
    let sessions: Vec<_> = (0..40).map(|_| server.connect()).collect();
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let runs = sessions.into_iter().map(|mut session| scope.spawn(move || session.0.batch_execute(sql)));
        runs.collect::<Vec<_>>().into_iter().map(|run| run.join().unwrap()).collect()
    });
    assert!(outcomes.iter().any(Result::is_ok));
    assert!(outcomes.iter().flat_map(|outcome| outcome.as_ref().err()).all(is_out_of_memory));
    assert_within_limit(&server);
}

#[test]
fn prepared_statements_keep_to_the_limit_and_give_their_room_back() {
    let server = limited();
    let mut session = server.connect();
    let list = vec!["n + 1"; 100].join(", ");
    let prepare = |number| format!("PREPARE p{number} AS SELECT {list} FROM generate_series(1, 2) n");
    let refusal = (0..100_000).find_map(|number| session.0.batch_execute(&prepare(number)).err());
    assert!(is_out_of_memory(&refusal.unwrap()));
    assert_eq!(server.connect().rows("SELECT 1"), ["1"]);
    session.run("DEALLOCATE ALL");
    (0..100).for_each(|number| session.run(&prepare(number)));
    assert_within_limit(&server);
}

#[test]
fn idle_connections_take_kilobytes() {
    let server = Server::start_with(minuet().args(["serve", "--memory-limit", "8GB"]));
    let open = || {
        let mut session = server.connect();
        session.run("SELECT 1");
        session
    };
    let (_first, before) = ((0..50).map(|_| open()).collect::<Vec<_>>(), server.peak_data_bytes());
    let _idle: Vec<_> = (0..150).map(|_| open()).collect();
    assert!(server.peak_data_bytes() <= before.map(|before| before + (16 << 20)));
}

fn is_out_of_memory(error: &postgres::Error) -> bool {
    error.code() == Some(&postgres::error::SqlState::OUT_OF_MEMORY)
}

#[test]
fn rows_held_back_from_the_client_count() {
    let server = limited();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY)");
    let sql = "INSERT INTO t SELECT generate_series(1, 1000) RETURNING repeat('x', 1000000) || id";
    assert_eq!(session.state(sql), "53200");
    assert_eq!(session.rows("SELECT count(*) FROM t"), ["0"]);
}

#[test]
fn a_database_three_times_the_limit_loads_restarts_and_answers() {
    const ROW_BYTES: u64 = 2000;
    const BATCH_ROWS: u64 = 2000;
    let mut server = limited();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, n int, filler text)");
    let rows = (3 * LIMIT_BYTES / ROW_BYTES).next_multiple_of(BATCH_ROWS);
    for first in (0..rows).step_by(BATCH_ROWS as usize) {
        let series = format!("generate_series({first}, {}) n", first + BATCH_ROWS - 1);
        session.run(&format!("INSERT INTO t SELECT n, 1, repeat('x', {ROW_BYTES} - 32) || md5(n::text) FROM {series}"));
    }
    session.run("CREATE SNAPSHOT loaded; UPDATE t SET n = 2 WHERE id % 100 = 0");
    for signal in ["KILL", "TERM"] {
        assert_within_limit(&server);
        server.stop(signal);
        server.restart();
        let mut session = server.connect();
        assert_eq!(session.rows("SELECT sum(n) FROM t"), [(rows + rows / 100).to_string()]);
        assert_eq!(session.rows("SELECT sum(n) FROM t AS OF SNAPSHOT loaded"), [rows.to_string()]);
        assert_eq!(session.rows("SELECT n, right(filler, 32) = md5(id::text) FROM t WHERE id = 100"), ["2|t"]);
    }
    server.connect().run("CREATE INDEX ON t (filler) WHERE id % 4 = 0");
    let sql = "SELECT count(*) FROM t WHERE right(filler, 32) = md5(id::text)";
    assert_eq!(server.connect().rows(sql), [rows.to_string()]);
    assert_within_limit(&server);
}

#[test]
fn a_client_that_reads_slowly_holds_its_query_back() {
    let server = limited();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 40000)");
    let mut rows = session.0.query_raw("SELECT repeat('x', 10000) || id FROM t", [0_i32; 0]).unwrap();
    assert!(rows.next().unwrap().is_some());
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(rows.count().unwrap(), 39_999);
    assert_eq!(session.rows("SELECT right(max(repeat('x', 10000) || id), 5) FROM t"), ["x9999"]);
    assert_within_limit(&server);
}

#[test]
fn one_transaction_loads_ten_million_rows_under_the_default_limit() {
    let rows = if setting("MINUET_LARGE").is_some() { 10_000_000 } else { 100_000_u64 };
    let mut server = Server::start();
    server.connect().run(&format!(
        "CREATE TABLE t (id bigint PRIMARY KEY, v int); INSERT INTO t SELECT n, 1 FROM generate_series(1, {rows}) n"
    ));
    println!("peak of {:?} MB", server.peak_data_bytes().map(|bytes| bytes >> 20));
    server.crash_and_restart();
    assert_eq!(server.connect().rows("SELECT count(*), sum(id) FROM t"), [format!("{rows}|{}", rows * (rows + 1) / 2)]);
}

#[test]
fn a_limit_too_small_to_keep_is_refused() {
    let output = minuet().args(["serve", "--memory-limit", "1MB"]).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("at least 128MB"));
}

#[test]
fn a_join_is_grouped_by_text_too_large_to_number() {
    let server = limited();
    let mut session = server.connect();
    session.run(
        "CREATE TABLE kinds (id int PRIMARY KEY, name text); CREATE TABLE things (kind int);
         INSERT INTO kinds SELECT n, repeat('x', 500) || n FROM generate_series(1, 12000) n",
    );
    session.run("INSERT INTO things SELECT n % 12000 + 1 FROM generate_series(1, 48000) n");
    let groups = "SELECT name, count(*) AS things FROM things JOIN kinds ON id = kind GROUP BY name";
    assert_eq!(session.rows(&format!("SELECT count(*), min(things), max(things) FROM ({groups}) g")), ["12000|4|4"]);
}

//! Sorts, groups, joins and windows that are larger than the memory. `MINUET_LARGE=1` makes some of them larger still.

use crate::memory::{assert_within_limit, limited};
use crate::process::{Server, minuet, setting};

#[test]
fn analytic_sorts_and_aggregates_spill() {
    // Even the smaller table, once grouped or sorted, is larger than the pool.
    let rows = if setting("MINUET_LARGE").is_some() { 8_000_000 } else { 1_000_000 };
    let server = limited();
    let mut session = server.connect();
    session.run("CREATE TABLE t (id bigint PRIMARY KEY, a bigint, b bigint)");
    for first in (0..rows).step_by(50_000) {
        session.run(&format!(
            "INSERT INTO t SELECT n, -n, n * 7 FROM generate_series({first}::bigint, {first} + 49999) n"
        ));
    }
    assert_eq!(
        session.rows("SELECT count(*) FROM (SELECT a, sum(b) FROM t GROUP BY a HAVING sum(b) > 0) g"),
        [(rows - 1).to_string()]
    );
    assert_eq!(session.rows(&format!("SELECT id, b FROM t ORDER BY a, b OFFSET {}", rows - 1)), ["0|0"]);
    assert_within_limit(&server);
}

#[test]
fn sorts_and_aggregates_of_the_row_executor_spill() {
    let server = limited();
    let mut session = server.connect();
    session.run("SET minuet.vectorize = off");
    // 300 MB, in which each value comes twice, far apart.
    let wide = "(SELECT n, repeat('x', 2000) || n * 7919 % 75000 AS v FROM generate_series(1, 150000) n) wide";
    let answers = [
        (
            format!("SELECT n, substr(v, 2001) FROM {wide} ORDER BY v DESC, n OFFSET 149998"),
            vec!["75000|0", "150000|0"],
        ),
        (format!("SELECT n FROM {wide} ORDER BY n % 2, length(v) > 0 OFFSET 74999 LIMIT 2"), vec!["150000", "1"]),
        (
            format!(
                "SELECT count(*), sum(total) FROM (SELECT sum(n) AS total, array_agg(n) AS pair FROM {wide} GROUP BY v) g
                 WHERE cardinality(pair) = 2 AND pair[2] = pair[1] + 75000"
            ),
            vec!["75000|11250075000"],
        ),
    ];
    for (sql, expected) in answers {
        assert_eq!(session.rows(&sql), expected, "{sql}");
    }
    assert_eq!(session.rows("SELECT value FROM minuet.stats WHERE name = 'work_memory_bytes'"), ["0"]);
    assert_within_limit(&server);
}

#[test]
fn a_spill_with_nowhere_to_go_fails_only_its_statement() {
    let server =
        Server::start_with(minuet().args(["serve", "--memory-limit", "128MB"]).env("TMPDIR", "/dev/null/none"));
    let mut session = server.connect();
    session.run("SET minuet.vectorize = off");
    assert_eq!(session.state("SELECT repeat('x', 2000) || n FROM generate_series(1, 150000) n ORDER BY 1"), "58030");
    assert_eq!(session.rows("SELECT value FROM minuet.stats WHERE name = 'work_memory_bytes'"), ["0"]);
}

#[test]
fn analytic_joins_windows_and_ordered_aggregates_spill() {
    const ROWS: u64 = 60_000;
    let scratch = tempfile::tempdir().unwrap();
    let server = Server::start_with(minuet().args(["serve", "--memory-limit", "128MB"]).env("TMPDIR", scratch.path()));
    let mut session = server.connect();
    // 60 MB, in which each text comes twice.
    session.run(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, pair int, v text);
         INSERT INTO t SELECT n, n / 2, repeat(md5((n / 2)::text), 32) FROM generate_series(0, {ROWS} - 1) n"
    ));
    let answers = [
        ("SELECT count(*) FROM t a JOIN t b USING (v)", 2 * ROWS),
        ("SELECT count(*) FROM t a FULL JOIN t b ON a.id = b.pair WHERE a.v IS DISTINCT FROM b.v", ROWS * 3 / 2 - 2),
        ("SELECT count(*) FROM t a WHERE id < 10 OR EXISTS (SELECT FROM t WHERE v = a.v AND id > a.id)", ROWS / 2 + 5),
        (
            "SELECT count(*) FROM (SELECT v = lag(v) OVER (PARTITION BY pair ORDER BY id) same FROM t) w WHERE same",
            ROWS / 2,
        ),
        ("SELECT sum(length(two)) FROM (SELECT string_agg(v, '' ORDER BY id) two FROM t GROUP BY pair) g", 1024 * ROWS),
        ("SELECT count(v) FROM (SELECT DISTINCT ON (pair) v FROM t) d", ROWS / 2),
    ];
    for (sql, expected) in answers {
        assert_eq!(session.rows(sql), [expected.to_string()], "{sql}");
    }
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    assert_within_limit(&server);
    scratch.close().unwrap();
    for sql in [answers[0].0, "SELECT v FROM t ORDER BY v OFFSET 200000"] {
        assert_eq!(session.state(sql), "58030", "{sql}");
    }
}

#[test]
fn one_key_may_have_more_rows_than_fit() {
    let rows: u64 = if setting("MINUET_LARGE").is_some() { 150_000 } else { 30_000 };
    let server = limited();
    let mut session = server.connect();
    session.run(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, one int, v text); CREATE TABLE few AS SELECT generate_series(1, 3) id;
         INSERT INTO t SELECT n, 1, lpad(n::text, 9, '0') || repeat(md5(n::text), 31) FROM generate_series(1, {rows}) n"
    ));
    let windowed = |call: &str, test: &str| format!("SELECT count(*) FROM (SELECT *, {call} w FROM t) s WHERE {test}");
    let answers = [
        (windowed("row_number() OVER (ORDER BY v)", "w = id"), rows),
        (windowed("lag(v, 5000) OVER (PARTITION BY one ORDER BY id)", "left(w, 9)::int = id - 5000"), rows - 5000),
        (windowed("min(v) OVER (ORDER BY id ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING)", "w = v"), rows),
        (windowed("count(v) OVER (ORDER BY id RANGE 9 PRECEDING)", "w = 10"), rows - 9),
        ("SELECT left(percentile_disc(0.5) WITHIN GROUP (ORDER BY v), 9)::int FROM t".into(), rows / 2),
        ("SELECT count(DISTINCT v) FROM t".into(), rows),
        ("SELECT count(DISTINCT v) FROM t GROUP BY one".into(), rows),
        ("SELECT count(a.v || b.v) FROM t a FULL JOIN t b ON a.one = b.id::bigint * b.id".into(), rows),
        ("SELECT count(*) FROM few WHERE (SELECT v FROM t WHERE id = 3 * few.id) NOT IN (SELECT v FROM t WHERE id > 4)".into(), 1),
    ];
    for (sql, expected) in answers {
        assert_eq!(session.rows(&sql), [expected.to_string()], "{sql}");
    }
    let plan = session.rows(&format!("EXPLAIN ANALYZE {}", windowed("rank() OVER (ORDER BY v)", "w = id")));
    assert!(plan.iter().any(|line| line.contains("Window") && line.contains("row by row")), "{plan:#?}");
    assert_eq!(session.rows("SELECT value FROM minuet.stats WHERE name = 'work_memory_bytes'"), ["0"]);
    assert_within_limit(&server);
}

#[test]
fn joins_sets_and_subqueries_of_the_row_executor_spill() {
    let rows: u64 = if setting("MINUET_LARGE").is_some() { 200_000 } else { 20_000 };
    let server = limited();
    let mut session = server.connect();
    session.run("SET minuet.vectorize = off");
    // Each value comes twice.
    let wide = format!("(SELECT n, n / 2 || repeat('x', 1500) AS v FROM generate_series(0, {rows} - 1) n)");
    let values = |filter: &str| format!("SELECT v FROM {wide} a WHERE {filter}");
    let (all, even) = (values("true"), values("n % 2 = 0"));
    session.run(&format!("CREATE TABLE t AS SELECT * FROM {wide} a"));
    let answers = [
        (format!("SELECT FROM {wide} a JOIN {wide} b USING (v)"), 2 * rows),
        (format!("SELECT FROM {wide} a LEFT JOIN {wide} b ON a.v = b.v AND b.n < a.n WHERE b.n IS NULL"), rows / 2),
        // All rows of the larger side have one key.
        (
            format!("SELECT a.v, b.v FROM {wide} a FULL JOIN (SELECT n % 1 k, v FROM {wide} c) b ON a.n = b.k"),
            2 * rows - 1,
        ),
        (format!("{all} UNION {even}"), rows / 2),
        (format!("{all} INTERSECT {even}"), rows / 2),
        (format!("{all} EXCEPT ALL {even}"), rows / 2),
        (format!("{all} EXCEPT {}", values("n > 3")), 2),
        (format!("SELECT FROM {wide} a WHERE n < 0 OR v NOT IN ({})", values("n > 3")), 4),
        (format!("WITH w AS MATERIALIZED {wide} SELECT v FROM w UNION ALL SELECT v FROM w"), 2 * rows),
        ("SELECT FROM t a WHERE ARRAY(SELECT n FROM t WHERE v = a.v) = ARRAY[a.n - 1, a.n]".into(), rows / 2),
        (format!("SELECT FROM {wide} a GROUP BY n % 100 HAVING length(string_agg(v, '')) > 1500"), 100),
    ];
    for (sql, expected) in answers {
        assert_eq!(session.rows(&format!("SELECT count(*) FROM ({sql}) s")), [expected.to_string()], "{sql}");
    }
    let firsts = format!("SELECT DISTINCT ON (n / 2) n, v FROM {wide} a ORDER BY n / 2 DESC, n");
    let in_place =
        format!("SELECT count(v) FROM (SELECT *, row_number() OVER () r FROM ({firsts}) f) s WHERE n = {rows} - 2 * r");
    assert_eq!(session.rows(&in_place), [(rows / 2).to_string()]);
    assert_eq!(session.rows("SELECT value FROM minuet.stats WHERE name = 'work_memory_bytes'"), ["0"]);
    assert_within_limit(&server);
}

#[test]
fn a_join_may_repeat_a_large_value() {
    let server = limited();
    let mut session = server.connect();
    session.run(
        "CREATE TABLE documents (id int PRIMARY KEY, body text, bytes bytea, data jsonb);
         INSERT INTO documents SELECT n, v, v::bytea, to_jsonb(v) FROM generate_series(0, 1) n, repeat(md5(n::text), 9000) v;
         CREATE TABLE uses AS SELECT generate_series(1, 9000) n",
    );
    for value in ["length(body)", "length(bytes)", "length(data #>> '{}')"] {
        let sql = format!("SELECT sum({value}) FROM uses JOIN documents ON id = n % 2 WHERE n % 10 = 0 OR id > n");
        assert_eq!(session.rows(&sql), [(900 * 32 * 9000).to_string()], "{sql}");
    }
    assert_within_limit(&server);
}

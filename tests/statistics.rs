//! PostgreSQL's views of locks and of past work.

use std::thread;

use postgres::NoTls;

use crate::process::{Server, eventually};
use crate::session::Session;

fn as_user(server: &Server, user: &str) -> Session {
    Session(server.config().user(user).dbname("postgres").connect(NoTls).unwrap())
}

#[test]
fn each_kind_of_lock_shows_who_waits_for_whom() {
    let server = Server::start();
    let (mut holder, mut observer) = (server.connect(), server.connect());
    holder.run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2); CREATE BRANCH b");
    let holder_pid = holder.rows("SELECT pg_backend_pid()").remove(0);
    let pairs = "SELECT w.locktype, w.relation::regclass, w.classid, w.objid, w.objsubid, w.mode, h.mode, h.pid,
            pg_blocking_pids(w.pid), w.waitstart <= clock_timestamp()
        FROM pg_locks w JOIN pg_locks h ON h.granted AND NOT w.granted AND h.pid <> w.pid
            AND (h.locktype, h.database, h.relation, h.page, h.classid, h.objid, h.objsubid)
            IS NOT DISTINCT FROM (w.locktype, w.database, w.relation, w.page, w.classid, w.objid, w.objsubid)";
    for (held, wanted, shown) in [
        ("DELETE FROM t", "DELETE FROM t WHERE id = 1", "tuple|t|NULL|NULL|NULL|ExclusiveLock|ExclusiveLock"),
        ("DELETE FROM b.t", "TRUNCATE b.t", "relation|b.t|NULL|NULL|NULL|ExclusiveLock|RowExclusiveLock"),
        (
            "SELECT pg_advisory_xact_lock(4294967298)",
            "SELECT pg_advisory_xact_lock_shared(4294967298)",
            "advisory|NULL|1|2|1|ShareLock|ExclusiveLock",
        ),
        (
            "SELECT pg_advisory_xact_lock(7, -1)",
            "SELECT pg_advisory_xact_lock(7, -1)",
            "advisory|NULL|7|4294967295|2|ExclusiveLock|ExclusiveLock",
        ),
    ] {
        holder.run(&format!("BEGIN; {held}"));
        let mut session = server.connect();
        let waiter = thread::spawn(move || session.run(wanted));
        eventually(wanted, || !observer.rows(pairs).is_empty());
        assert_eq!(observer.rows(pairs), [format!("{shown}|{holder_pid}|{{{holder_pid}}}|t")]);
        holder.run("ROLLBACK");
        waiter.join().unwrap();
        assert_eq!(observer.rows("SELECT count(*), pg_blocking_pids(pg_backend_pid()) FROM pg_locks"), ["0|{}"]);
    }
}

#[test]
fn tables_indexes_and_databases_count_their_work_by_branch() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(
        "CREATE TABLE t (id int PRIMARY KEY, k int UNIQUE); CREATE TABLE child (id int REFERENCES t ON DELETE CASCADE);
         INSERT INTO t SELECT n, n FROM generate_series(1, 20000) n; INSERT INTO child VALUES (3); CREATE BRANCH b",
    );
    server
        .connect()
        .run("UPDATE t SET k = 0 WHERE id = 1; SELECT * FROM t WHERE k IN (5, 6, -1); DELETE FROM t WHERE id = 3");
    session.run("SELECT sum(id) FROM b.t; SET minuet.vectorize = off; SELECT sum(id) FROM b.t");
    let tables = "SELECT schemaname, seq_scan, seq_tup_read, idx_scan, idx_tup_fetch, n_tup_ins, n_tup_upd, n_tup_del,
        round(n_live_tup / 1e4) FROM pg_stat_user_tables WHERE relname = 't' ORDER BY 1";
    assert_eq!(session.rows(tables), ["b|2|40000|0|0|0|0|0|2", "public|0|0|3|4|20000|1|1|2"]);
    assert_eq!(
        session.rows("SELECT n_tup_del, idx_scan FROM pg_stat_all_tables WHERE relid = 'child'::regclass"),
        ["1|NULL"]
    );
    let indexes =
        "SELECT indexrelname, idx_scan, idx_tup_read FROM pg_stat_user_indexes WHERE schemaname = 'public' ORDER BY 1";
    assert_eq!(session.rows(indexes), ["t_k_key|1|2", "t_pkey|2|2"]);

    session.run("SELECT pg_stat_reset()");
    session.run("BEGIN; INSERT INTO child VALUES (1); ROLLBACK");
    let database =
        "SELECT xact_commit, xact_rollback, tup_inserted, blks_hit > 0, stats_reset <= now() FROM pg_stat_database";
    assert_eq!(session.rows(database), ["1|1|1|t|t"]);
}

#[test]
fn statements_are_grouped_without_their_literals_and_hidden_from_other_roles() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(
        "CREATE EXTENSION IF NOT EXISTS pg_stat_statements; CREATE TABLE t AS SELECT generate_series(1, 2000) AS id",
    );
    session.run("CREATE USER ann; CREATE USER watcher IN ROLE pg_monitor; CREATE USER bob PASSWORD 'hunter2'");
    session.run("SELECT id FROM t WHERE id <= 1");
    session.run("SELECT id FROM t WHERE id <= 2; SELECT pg_sleep(0.02)");
    session.0.query("SELECT id FROM t WHERE id <= $1", &[&3]).unwrap();
    let mut transaction = session.0.transaction().unwrap();
    let portal = transaction.bind("SELECT id FROM t WHERE id <= 1500", &[]).unwrap();
    (0..2).for_each(|_| assert_eq!(transaction.query_portal(&portal, 5).unwrap().len(), 5));
    drop(portal);
    transaction.commit().unwrap();

    let shown = "SELECT query, calls, rows FROM pg_stat_statements WHERE query LIKE 'SELECT id%' OR query LIKE '%bob%' ORDER BY 1";
    let expected = ["CREATE USER bob PASSWORD...|1|0", "SELECT id FROM t WHERE id <= $1|4|16"];
    assert_eq!(as_user(&server, "watcher").rows(&shown.replace(" ORDER", " AND userid = 10 ORDER")), expected);
    assert_eq!(
        session.rows("SELECT min_exec_time >= 20 FROM pg_stat_statements WHERE query LIKE 'SELECT pg_sleep%'"),
        ["t"]
    );
    let others = "SELECT DISTINCT query FROM pg_stat_statements WHERE userid = 10";
    assert_eq!(as_user(&server, "ann").rows(others), ["<insufficient privilege>"]);
    assert_eq!(as_user(&server, "watcher").state("SELECT pg_stat_statements_reset()"), "42501");
    session.run("SELECT pg_stat_statements_reset()");
    assert_eq!(session.rows(others), ["SELECT pg_stat_statements_reset()"]);

    let client = "SELECT client_addr, client_port > 0 FROM pg_stat_activity WHERE usename = 'postgres'";
    assert_eq!(as_user(&server, "watcher").rows(client), ["127.0.0.1|t"]);
    assert_eq!(as_user(&server, "ann").rows(client), ["NULL|NULL"]);
}

#[test]
fn column_statistics_describe_only_what_the_role_may_read() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(
        "CREATE TABLE t (id int PRIMARY KEY, down int, kind text, body text); CREATE USER ann;
         INSERT INTO t SELECT n, -n, (ARRAY['a', 'a', 'b', NULL])[n % 4 + 1], repeat('x', 9000) || n FROM generate_series(1, 200) n",
    );
    let sql = "SELECT attname, null_frac, round(n_distinct), most_common_vals, most_common_freqs, histogram_bounds[1],
        cardinality(histogram_bounds), round(correlation), avg_width / 1000 FROM pg_stats WHERE tablename = 't'";
    let expected = [
        "id|0|-1|NULL|NULL|1|101|1|0",
        "down|0|-1|NULL|NULL|-200|101|-1|0",
        "kind|0.25|2|{a,b}|{0.5,0.25}|NULL|NULL|1|0",
        "body|0|-1|NULL|NULL|NULL|NULL|NULL|9",
    ];
    assert_eq!(session.rows(sql), expected);
    assert!(as_user(&server, "ann").rows(sql).is_empty());
}

#[test]
fn a_plan_in_json_has_postgresqls_keys_and_real_page_counts() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t AS SELECT n, repeat('x', 1000) AS pad FROM generate_series(1, 6000) n");
    let mut explain = |vectorize: &str| {
        let sql =
            format!("SET minuet.vectorize = {vectorize}; EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) SELECT sum(n) FROM t");
        serde_json::from_str::<serde_json::Value>(&session.rows(&sql).concat()).unwrap()[0]["Plan"].take()
    };
    let (by_rows, cold, warm) = (explain("off"), explain("on"), explain("on"));
    let scan = &by_rows["Plans"][0];
    assert!(scan["Node Type"] == "Seq Scan" && scan["Relation Name"] == "t" && scan["Actual Rows"] == 6000, "{scan}");
    let pages = [by_rows, cold, warm].map(|plan| plan["Shared Hit Blocks"].as_u64().unwrap());
    assert!(pages[..2].iter().all(|pages| (700..2000).contains(pages)) && pages[2] < 20, "{pages:?}");
    let untimed = session.rows("EXPLAIN (ANALYZE, TIMING OFF, SUMMARY OFF, COSTS) SELECT 1").concat();
    assert!(untimed.contains("actual rows=1") && !untimed.contains(" ms"), "{untimed}");
}

#[test]
fn the_disk_view_accounts_for_the_whole_directory() {
    let server = Server::start_with(crate::process::minuet().args(["serve", "--history-retention=0"]));
    let mut session = server.connect();
    session.run("CREATE TABLE t AS SELECT n, repeat('x', 1000) AS pad FROM generate_series(1, 3000) n");
    session.run("CHECKPOINT; UPDATE t SET pad = repeat('y', 1000) WHERE n <= 1000");
    session.run("CHECKPOINT");
    let pages = "SELECT round(bytes / 1e6) FROM minuet.disk WHERE kind IN ('pages', 'dead_pages')";
    assert!(session.rows(pages) == ["3", "1"] || session.rows(pages) == ["4", "0"], "{:?}", session.rows(pages));
    eventually("the sum is the directory's size", || {
        let files = std::fs::read_dir(server.data()).unwrap().filter_map(|entry| entry.ok()?.metadata().ok());
        session.rows("SELECT sum(bytes) FROM minuet.disk") == [files.map(|file| file.len()).sum::<u64>().to_string()]
    });
}

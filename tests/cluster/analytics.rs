//! Analytic queries on the memnodes. `MINUET_SEEDS` runs more random ones.

use std::io::Read;
use std::thread;

use super::{Cluster, eventually, number, signal, statistic};
use crate::generator::{Generator, Size};
use crate::process::{Server, setting};
use crate::session::Session;

const QUERIES_PER_SEED: usize = 60;

/// With TPC-H's columns, and values of their widths and ranges.
const LINEITEM: &str = "CREATE TABLE lineitem (l_orderkey bigint, l_partkey int, l_suppkey int, l_linenumber int,
        l_quantity numeric(15, 2), l_extendedprice numeric(15, 2), l_discount numeric(15, 2), l_tax numeric(15, 2),
        l_returnflag varchar(1), l_linestatus varchar(1), l_shipdate date, l_commitdate date, l_receiptdate date,
        l_shipinstruct varchar(25), l_shipmode varchar(10), l_comment varchar(44), PRIMARY KEY (l_orderkey, l_linenumber));
    INSERT INTO lineitem SELECT n / 4, n % 2000, n % 100, n % 4, 1 + n % 50, 900 + n * 7919 % 9000000 / 100.0, n % 11 / 100.0,
        n % 9 / 100.0, chr(65 + n % 3), chr(70 + n % 2), day, day + 30, day + 15, 'COLLECT COD', 'TRUCK', 'a comment of the usual size'
    FROM (SELECT n, date '1992-01-02' + n * 37 % 2526 AS day FROM generate_series(1, 80000) n) days";
const Q1: &str = "SELECT l_returnflag, l_linestatus, sum(l_quantity), sum(l_extendedprice),
        sum(l_extendedprice * (1 - l_discount)), sum(l_extendedprice * (1 - l_discount) * (1 + l_tax)),
        avg(l_quantity), avg(l_extendedprice), avg(l_discount), count(*)
    FROM lineitem WHERE l_shipdate <= date '1998-12-01' - interval '90' day GROUP BY 1, 2 ORDER BY 1, 2";
const Q6: &str = "SELECT sum(l_extendedprice * l_discount) FROM lineitem
    WHERE l_shipdate >= '1994-01-01' AND l_shipdate < '1995-01-01' AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24";

/// Over a hundred leaves, so every memnode has some.
const WIDE: &str = "CREATE TYPE mood AS ENUM ('low', 'high');
    CREATE TABLE wide (id int PRIMARY KEY, part bigint, price numeric(9, 2), at timestamptz, tag text, mood mood, padding char(400));
    INSERT INTO wide SELECT n, nullif(n * 7 % 100, 5), n % 313 / 4.0, timestamptz '2020-01-01 UTC' + n * interval '1 hour',
        't' || n % 3, (ARRAY['low', 'high'])[1 + n % 2]::mood, '' FROM generate_series(1, 2000) n";

/// Between all processes, by the count of whichever opened each connection.
fn network_bytes(session: &mut Session) -> u64 {
    statistic(session, "network_bytes") + number(session, "SELECT sum(network_bytes) FROM minuet.nodes")
}

/// The rows, or the SQLSTATE and the message.
fn answer(session: &mut Session, settings: &str, query: &str) -> Result<Vec<Vec<String>>, String> {
    session.run(&format!("RESET minuet.vectorize; {settings}"));
    let words =
        |error: postgres::Error| format!("{:?}", error.as_db_error().map(|error| (error.code(), error.message())));
    session.cells(query).map_err(words)
}

#[track_caller]
fn assert_workers_agree(session: &mut Session, query: &str) {
    let expected = answer(session, "SET minuet.vectorize = off", query);
    for distribution in ["always", "shuffle"] {
        let found = answer(session, &format!("SET minuet.distribute = {distribution}"), query);
        assert_eq!(found, expected, "{distribution}: {query}");
    }
}

#[test]
fn tpch_q1_and_q6_move_under_a_hundredth_of_the_table() {
    let mut server = Server::start();
    let mut single = server.connect();
    single.run(LINEITEM);
    let expected = [Q6, Q1].map(|query| (query, single.rows(query)));
    let table_bytes = number(&mut single, "SELECT sum(length(l::text)) FROM lineitem l");
    assert!(server.stop("TERM").success());

    let cluster = Cluster::start(3, 1, 1, &["--from", server.data().to_str().unwrap()]);
    let session = &mut cluster.connect(0);
    // The proxy fetches the inner pages and the optimiser's sample once. The workers have none of the columns yet.
    assert_eq!(session.rows("SELECT count(l_partkey) FROM lineitem WHERE l_suppkey >= 0"), ["80000"]);
    eventually("the first collection is over", || {
        let before = network_bytes(session);
        thread::sleep(std::time::Duration::from_millis(1200));
        (network_bytes(session) - before < table_bytes / 200).then_some(())
    });
    for (query, rows) in expected {
        let before = network_bytes(session);
        assert_eq!(session.rows(query), rows);
        let moved = network_bytes(session) - before;
        println!("{moved} bytes moved, of a table of {table_bytes}");
        assert!(moved < table_bytes / 100, "{moved} of {table_bytes} bytes for {query}");
    }
}

#[test]
fn workers_give_the_row_executors_answers_to_random_queries() {
    let cluster = Cluster::start(3, 1, 1, &[]);
    let session = &mut cluster.connect(0);
    for seed in 0..setting("MINUET_SEEDS").unwrap_or(1) {
        let mut generator = Generator::new(seed, Size::Small);
        session.run(&format!("CREATE SCHEMA s{seed}; SET search_path = s{seed}; {}", generator.tables().join(";")));
        (0..QUERIES_PER_SEED).for_each(|_| assert_workers_agree(session, &generator.query()));
    }
    assert!(statistic(session, "worker_shuffles") > QUERIES_PER_SEED as u64 / 4);
}

#[test]
fn workers_follow_changes_branches_and_snapshots_of_a_table_that_they_share() {
    const CHANGES: [&str; 3] = [
        "CREATE SNAPSHOT first; SET TimeZone = 'Asia/Kolkata'",
        "UPDATE wide SET price = price + 1, tag = 'changed to a long text' WHERE id % 97 = 0; SET TimeZone = -3.5",
        "CREATE BRANCH b; SET minuet.branch = b; DELETE FROM wide WHERE id BETWEEN 900 AND 1500;
         UPDATE wide SET price = 'NaN' WHERE id = 7",
    ];
    const QUERIES: [&str; 9] = [
        "SELECT tag, count(*), count(DISTINCT part), avg(price), min(at) FROM wide GROUP BY 1 ORDER BY 1",
        "SELECT mood, max(at::text), count(*) FROM wide WHERE mood < 'high' OR extract(hour FROM at) = 3 GROUP BY 1 ORDER BY 1",
        "SELECT count(a.id), count(b.id), sum(b.price) FROM wide a FULL JOIN wide b ON a.id = b.id + 1500",
        "SELECT count(*) FROM wide a JOIN wide AS OF SNAPSHOT first b ON a.price = b.part AND a.tag = b.tag",
        "SELECT count(*) FROM wide a WHERE NOT EXISTS (SELECT FROM wide b WHERE b.part = a.id AND b.tag = 't2')",
        "SELECT id, price FROM wide WHERE part > (SELECT avg(part) FROM wide) ORDER BY price DESC, id LIMIT 7 OFFSET 2",
        "SELECT count(*) FROM (SELECT FROM wide WHERE part = 7) a, (SELECT FROM wide WHERE part = 8) b",
        "SELECT id FROM wide WHERE id % 50 = 1",
        "SELECT sum(1 / (a.id - 1700)) FROM wide a JOIN wide b ON a.id = b.id AND 1 / (b.id - 1700) < 9",
    ];
    let cluster = Cluster::start(3, 1, 1, &[]);
    let session = &mut cluster.connect(0);
    session.run(WIDE);
    for change in CHANGES {
        change.split(';').for_each(|statement| session.run(statement));
        QUERIES.iter().for_each(|query| assert_workers_agree(session, query));
    }
    assert_eq!(statistic(session, "column_cache_leaves_decoded"), 0, "the proxy has scanned the table itself");
    let endless = "SELECT count(*) FROM wide a, wide b, wide c WHERE a.id + b.id <> c.id";
    assert_eq!(session.state(&format!("SET statement_timeout = '500ms'; {endless}")), "57014");
}

#[test]
fn a_workers_death_gives_a_retry_or_an_error_and_never_a_part_of_the_answer() {
    let cluster = Cluster::start(2, 3, 1, &[]);
    let (session, watcher) = (&mut cluster.connect(0), &mut cluster.connect(0));
    session.run(WIDE);

    let slow = "SELECT count(*), sum(a.id) FROM wide a, wide b WHERE a.id < b.id";
    eventually("a query has been run again", || {
        cluster.await_replicas();
        let (victim, stages) = (cluster.replica(1, "leader"), statistic(watcher, "worker_stages"));
        thread::scope(|scope| {
            let query = scope.spawn(|| session.rows(slow));
            while statistic(watcher, "worker_stages") < stages + 2 && !query.is_finished() {}
            signal("KILL", victim);
            assert_eq!(query.join().unwrap(), ["1999000|1333333000"]);
        });
        (statistic(watcher, "worker_retries") > 0).then_some(())
    });

    // Far more rows than the buffers between a worker and the client hold.
    cluster.await_replicas();
    let victim = cluster.replica(1, "leader");
    let mut rows =
        session.0.copy_out("COPY (SELECT a.padding FROM wide a, wide b WHERE a.id <> b.id) TO STDOUT").unwrap();
    rows.read_exact(&mut [0]).unwrap();
    signal("KILL", victim);
    let error = std::io::copy(&mut rows, &mut std::io::sink()).unwrap_err().downcast::<postgres::Error>().unwrap();
    assert_eq!(error.code().map(|state| state.code()), Some("57P03"), "{error:?}");
}

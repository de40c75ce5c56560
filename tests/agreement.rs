//! Random queries must get one answer from both executors, with indexes and without.
//!
//! `MINUET_SEEDS` runs more seeds. It needs no PostgreSQL; `differential` puts such queries to one.

use std::env;

use crate::generator::{Generator, Size};
use crate::process::Server;
use crate::session::Session;

const QUERIES_PER_SEED: usize = 150;

fn answer(session: &mut Session, query: &str) -> Result<Vec<Vec<String>>, String> {
    session
        .cells(query)
        .map_err(|error| error.as_db_error().map_or(error.to_string(), |error| error.message().to_owned()))
}

#[test]
fn plans_and_executors_agree() {
    let server = Server::start();
    let mut ways = [("by row", server.connect()), ("DataFusion", server.connect()), ("indexed", server.connect())];
    ways[0].1.run("SET minuet.vectorize = off");
    let (mut failures, mut with_rows) = (Vec::new(), 0);
    for seed in 0..env::var("MINUET_SEEDS").map_or(2, |seeds| seeds.parse().unwrap()) {
        let mut generator = Generator::new(seed, Size::Small);
        let tables = generator.tables().join(";");
        for (number, (_, session)) in ways.iter_mut().enumerate() {
            session.0.batch_execute(&format!("DROP SCHEMA IF EXISTS s{number} CASCADE; CREATE SCHEMA s{number}; SET search_path = s{number}; {tables}")).unwrap();
        }
        ways[2].1.run(&generator.indexes().join(";"));
        for _ in 0..QUERIES_PER_SEED {
            let query = generator.query();
            let expected = answer(&mut ways[0].1, &query);
            with_rows += usize::from(expected.as_ref().is_ok_and(|rows| !rows.is_empty()));
            for (way, session) in &mut ways[1..] {
                let found = answer(session, &query);
                if found != expected {
                    failures.push(format!("seed {seed}: {query}\n  by row: {expected:.300?}\n  {way}: {found:.300?}"));
                }
            }
        }
    }
    assert!(failures.is_empty(), "{} answers differ:\n{}", failures.len(), failures.join("\n"));
    assert!(with_rows > QUERIES_PER_SEED / 2, "most queries should have rows");
}

/// Enough rows for several subtrees and partitions, changed between rounds so that cached columns are patched.
#[test]
fn executors_agree_on_a_large_table_as_it_changes() {
    const CHANGES: [&str; 6] = [
        "SELECT 1",
        "UPDATE big SET price = price + 1, tag = 'changed to a long text' WHERE id % 997 = 0",
        "CREATE BRANCH b; SET minuet.branch = b; DELETE FROM big WHERE id BETWEEN 9000 AND 15000",
        "UPDATE big SET price = 'NaN', day = 'infinity' WHERE id = 20001; ALTER TABLE big DROP extra, ADD extra int DEFAULT 7",
        "RESET minuet.branch; ALTER TABLE big DROP extra, ADD extra numeric DEFAULT 0.50",
        "UPDATE big SET extra = 1e30, part = 9e18 WHERE id = 3",
    ];
    const QUERIES: [&str; 11] = [
        "SELECT tag, count(*), count(DISTINCT part), sum(price * part), avg(price), min(day), sum(extra) FROM big GROUP BY 1 ORDER BY 1",
        "SELECT extract(year FROM day), max(price), max(tag) FROM big WHERE id > 100 AND tag IN ('t1', 'changed to a long text') GROUP BY 1 ORDER BY 1",
        "SELECT count(a.id), count(b.id), sum(b.price) FROM big a FULL JOIN (SELECT * FROM big WHERE part < 9) b ON a.id = b.id + 20000",
        "SELECT count(*) FROM big a WHERE NOT EXISTS (SELECT FROM big b WHERE b.part = a.id AND b.tag = 't2')",
        "SELECT id, price FROM big a WHERE part < 4 AND price >= (SELECT avg(price) FROM big b WHERE b.part = a.part) ORDER BY price DESC, id LIMIT 7",
        "SELECT id FROM big WHERE id % 5000 = 1",
        "SELECT t LIKE 't1%', t NOT LIKE 'changed t_ %', t LIKE 't_', t LIKE 't2', t LIKE 'chanx%', t ILIKE 'T%', t LIKE 'éé€%', count(*)
         FROM (SELECT CASE WHEN part < 9 THEN 'éé€' || tag WHEN part > 20 THEN tag END FROM big) AS tags (t) GROUP BY 1, 2, 3, 4, 5, 6, 7 ORDER BY 1, 2, 3, 4, 5, 6, 7",
        // These group by the hashed side: alone, with the other side, by what fails on an unmatched row, and with no rows.
        "SELECT d.tag, d.part, d.price, d.day > '2020-02-01', count(DISTINCT f.tag), sum(f.price + d.price) FILTER (WHERE d.id > 3)
         FROM big f JOIN small d ON d.id = f.part GROUP BY 1, 2, 3, 4 ORDER BY 1, 2, 3, 4",
        "SELECT d.tag, f.tag, d.id % 2 + f.id % 2, min(d.day) FROM big f JOIN small d ON d.id = f.part GROUP BY 1, 2, 3 ORDER BY 1, 2, 3",
        "SELECT d.tag, 1000 / (d.id - 1050), count(*) FROM big f JOIN small d ON d.id = f.part GROUP BY 1, 2 ORDER BY 1, 2",
        "SELECT d.tag, d.day, count(*) FROM big f JOIN small d ON d.tag = f.tag WHERE d.id + 0 < 0 GROUP BY 1, 2",
    ];
    let server = Server::start();
    let mut session = server.connect();
    session.run(
        "CREATE TABLE big (id int PRIMARY KEY, part bigint, price numeric(9, 2), day date, tag text, extra int, padding char(150));
         INSERT INTO big SELECT n, nullif(n * 7 % 1000, 5), n % 313 / 4.0, date '2020-01-01' + n % 900, 't' || n % 3, n, ''
         FROM generate_series(1, 30000) n;
         CREATE TABLE small AS SELECT id, part % 4 AS part, price % 2 AS price, day, nullif(tag, 't0') AS tag FROM big WHERE id < 1100",
    );
    for change in CHANGES {
        session.run(change);
        for query in QUERIES {
            let by_row = session.rows(&format!("SET minuet.vectorize = off; {query}"));
            assert_eq!(session.rows(&format!("RESET minuet.vectorize; {query}")), by_row, "{query} after {change}");
        }
    }
}

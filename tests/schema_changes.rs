//! DDL beside other statements, and beside other DDL.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Instant;

use crate::process::{Server, setting};
use crate::session::Session;
use crate::wire::Wire;

const OK: &str = "00000";
const SHOP: &str = "
    CREATE SCHEMA s; CREATE TYPE mood AS ENUM ('ok'); CREATE DOMAIN size AS int; CREATE DOMAIN base AS int; CREATE DOMAIN small AS base;
    CREATE SEQUENCE q;
    CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 1);
    CREATE TABLE u (id int PRIMARY KEY);
    CREATE VIEW v1 AS SELECT 1 AS a; CREATE VIEW v3 AS SELECT 1 AS a;
    CREATE VIEW v2 AS SELECT * FROM v3; CREATE VIEW v4 AS SELECT * FROM v1";
const LISTING: &str = "
    SELECT c.relname, c.relkind, a.attname, a.atttypid FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
    WHERE c.oid >= 16384 ORDER BY 1, 2, a.attnum";

fn with_shop() -> Server {
    let server = Server::start();
    server.connect().run(SHOP);
    server
}

/// A session whose lock waits fail, so that a test sees them.
fn impatient(server: &Server) -> Session {
    let mut session = server.connect();
    session.run("SET lock_timeout = 200");
    session
}

#[test]
fn open_transactions_change_different_objects_without_waiting() {
    // The database has no definitions of its own yet.
    let mut server = Server::start();
    let (mut first, mut second) = (impatient(&server), impatient(&server));
    first.run("BEGIN; CREATE TABLE a (id serial PRIMARY KEY)");
    second.run("BEGIN; CREATE TABLE b (id serial PRIMARY KEY); INSERT INTO b DEFAULT VALUES");
    assert_eq!(second.state("SAVEPOINT s; SELECT * FROM a"), "42P01");
    second.run("ROLLBACK TO s; CREATE VIEW of_b AS SELECT * FROM b; COMMIT");
    first.run("SAVEPOINT s; CREATE TABLE undone (); ROLLBACK TO s");
    first.run("ALTER TABLE a ADD b int REFERENCES b; INSERT INTO a (b) SELECT id FROM of_b");
    second.run("CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE c (m mood)");
    first.run("COMMIT");

    let tables = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1";
    assert_eq!(second.rows(tables), ["a", "b", "c"]);
    let listed = first.rows(LISTING);
    server.crash_and_restart();
    assert_eq!(server.connect().rows(LISTING), listed);
    assert_eq!(server.connect().rows("SELECT * FROM a"), ["1|1"]);
}

/// The second statement must wait for the first's transaction, and then act on what that has done.
#[test]
fn ddl_on_related_objects_takes_turns() {
    for (first, second, outcome) in [
        ("CREATE TABLE x ()", "CREATE VIEW x AS SELECT 1", "ERROR 42P07"),
        ("CREATE INDEX x ON t (n)", "ALTER TABLE u RENAME TO x", "ERROR 42P07"),
        ("CREATE TABLE x ()", "CREATE TYPE x AS ENUM ()", "ERROR 42710"),
        ("CREATE SCHEMA x", "CREATE SCHEMA x", "ERROR 42P06"),
        ("ALTER TABLE t ADD x int", "ALTER TABLE t ADD x int", "ERROR 42701"),
        ("CREATE TABLE s.x ()", "DROP SCHEMA s", "ERROR 2BP01"),
        ("DROP SCHEMA s", "CREATE TABLE s.x ()", "ERROR 3F000"),
        ("CREATE VIEW x AS SELECT n FROM t", "DROP TABLE t", "ERROR 2BP01"),
        ("CREATE VIEW x AS SELECT n FROM t", "ALTER TABLE t DROP n", "ERROR 2BP01"),
        ("ALTER TABLE t DROP n", "CREATE VIEW x AS SELECT n FROM t", "ERROR 42703"),
        ("CREATE TABLE x (id int REFERENCES t)", "DROP TABLE t", "ERROR 2BP01"),
        ("CREATE TABLE x (id int REFERENCES t)", "TRUNCATE t", "ERROR 0A000"),
        ("DROP TABLE t", "CREATE TABLE x (id int REFERENCES t)", "ERROR 42P01"),
        ("CREATE TABLE x (m mood)", "DROP TYPE mood", "ERROR 2BP01"),
        ("DROP TYPE mood", "CREATE TABLE x (m mood)", "ERROR 42704"),
        ("ALTER TABLE t ADD CHECK (n::size > 0)", "DROP DOMAIN size", "ERROR 2BP01"),
        (
            "CREATE TABLE x AS SELECT 1 AS a; ALTER TABLE x ALTER a TYPE small",
            "ALTER DOMAIN base ADD CHECK (VALUE > 1)",
            "ERROR 23514",
        ),
        ("CREATE TABLE x (id int DEFAULT nextval('q'))", "DROP SEQUENCE q", "ERROR 2BP01"),
        ("CREATE TABLE x (id int DEFAULT 1 + nextval('q'))", "DROP SEQUENCE q", "ERROR 2BP01"),
        (
            "CREATE OR REPLACE VIEW v1 AS SELECT * FROM v2",
            "CREATE OR REPLACE VIEW v3 AS SELECT * FROM v4",
            "ERROR 42P17",
        ),
    ] {
        let server = with_shop();
        let (mut holder, mut waiter) = (server.connect(), Wire::connect(&server));
        holder.run(&format!("BEGIN; {first}"));
        waiter.query(second).send();
        assert_eq!(impatient(&server).state(second), "55P03", "{first}; {second}");
        holder.run("COMMIT");
        assert_eq!(waiter.replies()[0], outcome, "{first}; {second}");
    }
}

#[test]
fn neither_of_two_changes_to_one_table_is_lost() {
    let server = with_shop();
    let (mut holder, mut waiter) = (server.connect(), Wire::connect(&server));
    holder.run("BEGIN; CREATE TABLE x (m mood); COMMENT ON TABLE t IS 'kept'");
    waiter.query("ALTER TYPE mood ADD VALUE 'new'; ALTER TABLE t RENAME TO renamed").send();
    assert_eq!(impatient(&server).state("ALTER TYPE mood ADD VALUE 'other'"), "55P03");
    holder.run("COMMIT");
    assert_eq!(waiter.replies(), ["ALTER TYPE", "ALTER TABLE", "Ready I"]);
    assert_eq!(
        holder.rows("INSERT INTO x VALUES ('new') RETURNING m, obj_description('renamed'::regclass)"),
        ["new|kept"]
    );
}

#[test]
fn a_slow_statement_finishes_beside_unrelated_ddl() {
    let server = with_shop();
    let mut session = server.connect();
    session.run("SET statement_timeout = '20s'; CREATE SEQUENCE attempts");
    let is_over = AtomicBool::new(false);
    let states = thread::scope(|scope| {
        scope.spawn(|| {
            let mut other = server.connect();
            while !is_over.load(Ordering::Relaxed) {
                other.run("CREATE TABLE other (id serial PRIMARY KEY); ALTER TABLE u ADD x int");
                other.run("DROP TABLE other; ALTER TABLE u DROP x");
            }
        });
        let slow = "nextval('attempts') + length(pg_sleep(0.3)::text)";
        let statements = [
            format!("UPDATE t SET n = {slow}"),
            format!("INSERT INTO t VALUES (2, {slow})"),
            format!("CREATE TABLE copied AS SELECT {slow} AS n FROM t WHERE id = 1"),
        ];
        let states = statements.map(|sql| session.state(&sql));
        is_over.store(true, Ordering::Relaxed);
        states
    });
    assert_eq!(states, [OK; 3]);
    assert_eq!(session.rows("SELECT n FROM t UNION ALL SELECT n FROM copied ORDER BY 1"), ["1", "2", "3"]);
}

/// With changes of its own on top of others', a statement reads the definitions from the tree, leaf by leaf.
#[test]
fn ddl_that_commits_while_a_statement_reads_the_catalog_does_not_repeat_it() {
    let server = with_shop();
    let mut session = server.connect();
    (0..60).for_each(|n| session.run(&format!("CREATE TABLE filler_{n} (id int PRIMARY KEY, a text, b text)")));
    let is_over = AtomicBool::new(false);
    let states = thread::scope(|scope| {
        scope.spawn(|| {
            let mut other = server.connect();
            while !is_over.load(Ordering::Relaxed) {
                let now = Instant::now();
                other.run(&format!("COMMENT ON TABLE u IS '{now:?}'; COMMENT ON TABLE filler_59 IS '{now:?}'"));
            }
        });
        let copy = |n| format!("CREATE TABLE copy_{n} AS SELECT nextval('q'), pg_sleep(0.02)::text FROM t");
        let states: [_; 30] = std::array::from_fn(|n| session.state(&copy(n)));
        is_over.store(true, Ordering::Relaxed);
        states
    });
    assert_eq!(states, [OK; 30]);
    assert_eq!(session.rows("SELECT nextval('q')"), ["31"]);
}

#[test]
fn a_write_that_waited_for_ddl_obeys_it() {
    for (ddl, write, outcome) in [
        ("ALTER TABLE t ADD CHECK (n > 0)", "UPDATE t SET n = 0 WHERE id = 1", "ERROR 23514"),
        ("CREATE UNIQUE INDEX ON t (n)", "INSERT INTO t VALUES (2, 1)", "ERROR 23505"),
        ("CREATE TABLE x (id int REFERENCES t); INSERT INTO x VALUES (1)", "DELETE FROM t WHERE id = 1", "ERROR 23503"),
        ("DROP TABLE t", "INSERT INTO t VALUES (2, 2)", "ERROR 42P01"),
    ] {
        let server = with_shop();
        let (mut holder, mut waiter) = (server.connect(), Wire::connect(&server));
        holder.run(&format!("BEGIN; {ddl}"));
        waiter.query(write).send();
        assert_eq!(impatient(&server).state(write), "55P03", "{ddl}");
        holder.run("COMMIT");
        assert_eq!(waiter.replies()[0], outcome, "{ddl}");
    }
}

#[test]
fn a_table_is_copied_whole_while_another_transaction_rewrites_it() {
    let server = with_shop();
    let (mut holder, mut copier) = (server.connect(), Wire::connect(&server));
    holder.run("SELECT pg_advisory_lock(1)");
    copier.query("CREATE TABLE copied AS SELECT (SELECT max(n) FROM t WHERE id = g) FROM generate_series(1, 1) g WHERE pg_advisory_xact_lock(g)::text = ''").send();
    holder.run("SELECT pg_sleep(0.1); ALTER TABLE t ALTER n TYPE numeric");
    holder.run("SELECT pg_advisory_unlock(1)");
    assert_eq!(copier.replies()[0], "SELECT 1");
    assert_eq!(holder.rows("SELECT * FROM copied"), ["1"]);
}

/// As in PostgreSQL, the new table's rows are as visible as any others.
#[test]
fn a_block_that_has_read_finds_what_was_created_since() {
    for (level, rows) in [("SERIALIZABLE", "0"), ("REPEATABLE READ", "0"), ("READ COMMITTED", "1")] {
        let server = with_shop();
        let mut reader = server.connect();
        reader.run(&format!("BEGIN ISOLATION LEVEL {level}; SELECT * FROM u"));
        server.connect().run(
            "CREATE SCHEMA later; CREATE TYPE later.color AS ENUM ('red'); CREATE TABLE later.filled AS SELECT 1 AS a;
             CREATE TABLE empty (id serial PRIMARY KEY); ALTER TABLE t ADD note text DEFAULT 'new';
             CREATE INDEX ON t (n); CREATE VIEW noted AS SELECT note FROM t WHERE n = 1",
        );
        assert_eq!(reader.rows("SELECT count(*) FROM later.filled"), [rows], "{level}");
        assert_eq!(reader.rows("SELECT note, 'red'::later.color FROM t WHERE n = 1"), ["new|red"]);
        assert_eq!(reader.rows("SELECT * FROM noted"), ["new"]);
        assert_eq!(reader.rows("SELECT to_regclass('empty') IS NOT NULL, nextval('empty_id_seq')"), ["t|1"]);
        reader.run("LOCK empty IN ACCESS SHARE MODE; ROLLBACK");

        reader.run(&format!("BEGIN ISOLATION LEVEL {level}; SELECT * FROM u"));
        server.connect().run("CREATE TABLE versions (name text PRIMARY KEY)");
        assert_eq!(reader.rows("INSERT INTO versions VALUES ('first'); SELECT * FROM versions; COMMIT"), ["first"]);
    }
}

fn random_ddl(random: &mut fastrand::Rng) -> String {
    let [table, other, view, ty] = ["t", "t", "v", "e"].map(|kind| format!("{kind}{}", random.u8(..4)));
    let column = format!("c{}", random.u8(..3));
    match random.u8(..14) {
        0..3 => format!("CREATE TABLE {table} (id serial PRIMARY KEY, c0 int); INSERT INTO {table} DEFAULT VALUES"),
        3 => format!("DROP TABLE {table} CASCADE"),
        4 => format!("ALTER TABLE {table} ADD {column} int REFERENCES {other}"),
        5 => format!("ALTER TABLE {table} DROP {column} CASCADE"),
        6 => format!("CREATE INDEX ON {table} ({column})"),
        7 => format!("CREATE VIEW {view} AS SELECT {column} FROM {table}"),
        8 => format!("DROP VIEW {view}"),
        9 => format!("CREATE TYPE {ty} AS ENUM ('a')"),
        10 => format!("ALTER TABLE {table} ADD {column} {ty} DEFAULT 'a'"),
        11 => format!("DROP TYPE {ty} CASCADE"),
        12 => format!("ALTER TABLE {table} RENAME TO {other}"),
        _ => format!("INSERT INTO {table} DEFAULT VALUES"),
    }
}

/// `MINUET_TRANSACTIONS` makes it longer.
#[test]
fn random_concurrent_ddl_leaves_definitions_that_hold_together() {
    let mut server = Server::start();
    let transactions = setting("MINUET_TRANSACTIONS").unwrap_or(600);
    thread::scope(|scope| {
        for seed in 0..4 {
            let (mut session, mut random) = (server.connect(), fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in 0..transactions / 4 {
                    session.run("BEGIN");
                    for _ in 0..random.u8(1..4) {
                        let sql = random_ddl(&mut random);
                        let state = session.state(&format!("SAVEPOINT s; {sql}"));
                        assert!(["00", "23", "40", "42"].contains(&&state[..2]), "{sql}: {state}");
                        if state != OK {
                            session.run("ROLLBACK TO s");
                        }
                    }
                    let state = session.state(if random.u8(..5) == 0 { "ROLLBACK" } else { "COMMIT" });
                    assert!([OK, "40001"].contains(&&*state), "{state}");
                }
            });
        }
    });
    let listed = server.connect().rows(LISTING);
    server.crash_and_restart();
    let mut session = server.connect();
    assert_eq!(session.rows(LISTING), listed);
    for flaw in [
        "SELECT relname FROM pg_class GROUP BY relname, relnamespace HAVING count(*) > 1",
        "SELECT objid FROM pg_depend WHERE refclassid = 1259 AND refobjid NOT IN (SELECT oid FROM pg_class)",
        "SELECT objid FROM pg_depend WHERE refclassid = 1247 AND refobjid NOT IN (SELECT oid FROM pg_type)",
    ] {
        assert_eq!(session.rows(flaw), [""; 0], "{flaw}");
    }
    for relation in session.rows("SELECT relname FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'v')") {
        session.run(&format!("SELECT * FROM {relation}"));
    }
}

//! Functions and procedures beside other sessions: retries, isolation, branches, privileges and interruption.

use std::sync::{Arc, Mutex};
use std::thread;

use postgres::NoTls;

use crate::process::{Server, eventually, minuet};
use crate::session::Session;
use crate::wire::Wire;

const LEVELS: [&str; 2] = ["serializable", "read committed"];

fn at_level(server: &Server, level: &str) -> Session {
    let mut session = server.connect();
    session.run(&format!("SET default_transaction_isolation = '{level}'"));
    session
}

fn with_notices(server: &Server) -> (Session, Arc<Mutex<Vec<String>>>) {
    let notices = Arc::new(Mutex::new(Vec::new()));
    let (mut config, heard) = (server.config(), notices.clone());
    config.notice_callback(move |notice| {
        heard.lock().unwrap().push(format!("{} {}", notice.severity(), notice.message()))
    });
    (Session(config.connect(NoTls).unwrap()), notices)
}

/// Runs the statement, which must come to wait for advisory lock 1, and runs `meanwhile` then. Returns its SQLSTATE.
fn interleaved(server: &Server, session: &mut Session, statement: &str, meanwhile: &str) -> String {
    let mut other = server.connect();
    other.run("SELECT pg_advisory_lock(1)");
    thread::scope(|scope| {
        let running = scope.spawn(|| session.state(statement));
        let waiting = "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock'";
        eventually("the statement waits", || !other.rows(waiting).is_empty());
        other.run(meanwhile);
        other.run("SELECT pg_advisory_unlock(1)");
        running.join().unwrap()
    })
}

const COUNTER: &str = "CREATE TABLE counter (id int PRIMARY KEY, n int); INSERT INTO counter VALUES (1, 0), (2, 0)";

#[test]
fn a_retry_is_not_caught_and_leaves_no_trace() {
    let server = Server::start();
    let (mut session, notices) = with_notices(&server);
    session.run(COUNTER);
    session.run("LISTEN copied; SET app.calls = ''");
    session.run(
        "CREATE FUNCTION copy_count() RETURNS void LANGUAGE plpgsql AS $$
         DECLARE seen int := (SELECT n FROM counter WHERE id = 1); c refcursor := 'c';
         BEGIN
             RAISE NOTICE 'saw %', seen;
             OPEN c FOR SELECT seen;
             PREPARE kept AS SELECT 1;
             PERFORM pg_notify('copied', seen::text), set_config('app.calls', current_setting('app.calls') || 'x', false);
             PERFORM pg_advisory_xact_lock(1);
             UPDATE counter SET n = seen WHERE id = 2;
         EXCEPTION WHEN OTHERS OR serialization_failure THEN RAISE WARNING 'caught %', SQLERRM;
         END $$",
    );
    assert_eq!(
        interleaved(&server, &mut session, "SELECT copy_count()", "UPDATE counter SET n = 7 WHERE id = 1"),
        "00000"
    );
    assert_eq!(session.rows("SELECT n, current_setting('app.calls') FROM counter WHERE id = 2"), ["7|x"]);
    assert_eq!(*notices.lock().unwrap(), ["NOTICE saw 7"]);
    assert_eq!(crate::notify::heard(&mut session), ["copied 7"]);
}

#[test]
fn a_procedure_that_has_committed_is_never_run_again() {
    let server = Server::start();
    server.connect().run(&format!(
        "{COUNTER}; CREATE TABLE runs (level text);
         CREATE PROCEDURE twice() LANGUAGE plpgsql AS $$
         DECLARE seen int;
         BEGIN
             INSERT INTO runs VALUES (current_setting('transaction_isolation'));
             COMMIT;
             SELECT n INTO seen FROM counter WHERE id = 1;
             PERFORM pg_advisory_xact_lock(1);
             UPDATE counter SET n = seen WHERE id = 2;
         END $$"
    ));
    for (level, state) in LEVELS.into_iter().zip(["40001", "00000"]) {
        let mut session = at_level(&server, level);
        assert_eq!(
            interleaved(&server, &mut session, "CALL twice()", "UPDATE counter SET n = n + 1 WHERE id = 1"),
            state
        );
        assert_eq!(session.rows(&format!("SELECT count(*) FROM runs WHERE level = '{level}'")), ["1"]);
    }
}

#[test]
fn only_a_volatile_function_under_read_committed_sees_what_commits_while_it_runs() {
    let server = Server::start();
    server.connect().run(COUNTER);
    for level in LEVELS {
        for (volatility, sees) in [("VOLATILE", level == "read committed"), ("STABLE", false)] {
            for read in ["SELECT n FROM counter WHERE id = 1", "SELECT sum(n) FROM counter"] {
                let mut session = at_level(&server, level);
                session.run(&format!(
                    "CREATE OR REPLACE FUNCTION check_change() RETURNS void {volatility} LANGUAGE plpgsql AS $$
                     DECLARE before int := ({read});
                     BEGIN PERFORM pg_advisory_xact_lock(1); ASSERT (({read}) <> before) = {sees}; END $$"
                ));
                let change = "UPDATE counter SET n = n + 1 WHERE id = 1";
                assert_eq!(
                    interleaved(&server, &mut session, "SELECT check_change()", change),
                    "00000",
                    "{level}, {volatility}, {read}"
                );
            }
        }
    }
}

#[test]
fn a_block_that_has_only_read_keeps_its_snapshot_through_a_volatile_function() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(&format!(
        "{COUNTER}; CREATE FUNCTION total(adds bool) RETURNS int LANGUAGE plpgsql AS $$
         BEGIN IF adds THEN UPDATE counter SET n = n + 1 WHERE id = 2; END IF; RETURN (SELECT sum(n) FROM counter); END $$"
    ));
    session.run("BEGIN; SELECT n FROM counter WHERE id = 1");
    server.connect().run("UPDATE counter SET n = 5 WHERE id = 1");
    assert_eq!(session.rows("SELECT total(false)"), ["0"]);
    let error = session.error("SELECT total(true)");
    assert_eq!(error.code().code(), "40001");
    assert!(error.hint().unwrap().contains("default_transaction_isolation"));
}

#[test]
fn concurrent_calls_lose_no_update_and_never_fail() {
    let server = Server::start();
    server.connect().run(
        "CREATE TABLE tallies (name text UNIQUE, n int, kind int); CREATE TABLE trail (total bigint);
         CREATE FUNCTION tally(key text) RETURNS void LANGUAGE plpgsql AS $$
         BEGIN
             LOOP
                 UPDATE tallies SET n = n + 1 WHERE name = key;
                 EXIT WHEN FOUND;
                 BEGIN INSERT INTO tallies VALUES (key, 1); EXIT; EXCEPTION WHEN unique_violation THEN NULL; END;
             END LOOP;
             INSERT INTO trail SELECT sum(n) FROM tallies;
         END $$",
    );
    for level in LEVELS {
        thread::scope(|scope| {
            for _ in 0..6 {
                let mut session = at_level(&server, level);
                scope.spawn(move || {
                    (0..40).for_each(|round| session.run(&format!("SELECT tally('key {}')", round / 5)))
                });
            }
        });
        let mut session = server.connect();
        assert_eq!(session.rows("SELECT count(*), min(n), max(n) FROM tallies"), ["8|30|30"]);
        if level == "serializable" {
            assert_eq!(session.rows("SELECT count(DISTINCT total), max(total) FROM trail"), ["240|240"]);
        }
        session.run("DELETE FROM tallies; DELETE FROM trail");
    }
}

#[test]
fn workers_that_claim_jobs_in_a_function_take_each_once_and_never_fail() {
    let server = Server::start();
    server.connect().run(
        "CREATE TABLE jobs (id int PRIMARY KEY, state text); CREATE INDEX ON jobs (state, id); CREATE TABLE done (id int);
         CREATE FUNCTION work() RETURNS int LANGUAGE plpgsql AS $$
         DECLARE job int;
         BEGIN
             WITH next AS (SELECT id FROM jobs WHERE state = 'ready' ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED)
             UPDATE jobs SET state = 'done' FROM next WHERE jobs.id = next.id RETURNING jobs.id INTO job;
             INSERT INTO done SELECT job WHERE FOUND;
             RETURN job;
         END $$",
    );
    for level in LEVELS {
        let mut session = server.connect();
        session.run("DELETE FROM jobs; DELETE FROM done; INSERT INTO jobs SELECT generate_series(1, 400), 'ready'");
        thread::scope(|scope| {
            for _ in 0..16 {
                let mut worker = at_level(&server, level);
                scope.spawn(move || {
                    worker.run("BEGIN");
                    while worker.rows("SELECT work()") != ["NULL"] {
                        worker.run("COMMIT; BEGIN");
                    }
                    worker.run("COMMIT");
                });
            }
        });
        assert_eq!(session.rows("SELECT count(*), count(DISTINCT id) FROM done"), ["400|400"], "{level}");
    }
}

#[test]
fn names_in_a_body_mean_the_version_that_has_the_function() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(&format!(
        "{COUNTER}; CREATE FUNCTION bump(by int) RETURNS text LANGUAGE plpgsql AS $$
         BEGIN
             IF by > 0 THEN EXECUTE 'UPDATE public.counter SET n = n + $1' USING by; END IF;
             RETURN current_branch() || ' ' || (SELECT max(n) FROM counter);
         END $$"
    ));
    session.run("CREATE SNAPSHOT start");
    session.run("CREATE BRANCH dev");
    assert_eq!(session.rows("SELECT dev.bump(5), bump(1), dev.bump(5), start.bump(0)"), ["dev 5|main 1|dev 10|main 0"]);
    assert_eq!(server.connect_to("postgres/dev").rows("SELECT bump(0), main.bump(0)"), ["dev 10|main 1"]);
    assert_eq!(session.state("SELECT start.bump(1)"), "25006");
}

#[test]
fn a_security_definer_function_has_its_owners_privileges_only_while_it_runs() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(&format!(
        "{COUNTER}; CREATE ROLE keeper; CREATE ROLE guest; GRANT SELECT ON counter TO keeper;
         CREATE FUNCTION peek() RETURNS text LANGUAGE plpgsql AS $$
         BEGIN RETURN current_user || ' ' || (SELECT count(*) FROM counter); END $$;
         CREATE FUNCTION as_owner(code text) RETURNS text SECURITY DEFINER LANGUAGE plpgsql AS $$
         BEGIN EXECUTE code; RETURN peek(); END $$;
         ALTER FUNCTION as_owner OWNER TO keeper; SET ROLE guest"
    ));
    for code in ["SELECT 1", "SET app.x = 1", "RESET ALL"] {
        assert_eq!(session.rows(&format!("SELECT as_owner('{code}'), current_user")), ["keeper 2|guest"]);
        assert_eq!(session.state("SELECT peek()"), "42501");
    }
    for code in [
        "RESET ROLE",
        "SET SESSION AUTHORIZATION postgres",
        "DELETE FROM counter",
        "SET session_replication_role = replica",
    ] {
        assert_eq!(session.state(&format!("SELECT as_owner('{code}')")), "42501", "{code}");
        assert_eq!(session.rows("SELECT current_user"), ["guest"]);
    }
    server.connect().run("REVOKE SELECT ON counter FROM keeper");
    assert_eq!(session.state("SELECT as_owner('SELECT 1')"), "42501");
}

#[test]
fn runaway_code_is_stopped_and_spares_its_session() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(
        "CREATE FUNCTION deeper() RETURNS int LANGUAGE plpgsql AS $$
         DECLARE n int; BEGIN EXECUTE 'SELECT max(deeper()) FROM generate_series(1, 2)' INTO n; RETURN n; END $$",
    );
    let error = session.error("SELECT deeper()");
    assert_eq!(error.code().code(), "54001");
    assert!(error.where_().unwrap().len() < 20_000);
    assert_eq!(session.state(&format!("DO $$ {} {} $$", "BEGIN ".repeat(5000), "END; ".repeat(5000))), "54001");
    session.run("SET statement_timeout = 200");
    for body in [
        "LOOP END LOOP",
        "LOOP BEGIN LOOP END LOOP; EXCEPTION WHEN OTHERS THEN NULL; END; END LOOP",
        "LOOP COMMIT; END LOOP",
    ] {
        assert_eq!(session.state(&format!("DO $$ BEGIN {body}; END $$")), "57014", "{body}");
    }
    session.run("DO $$ BEGIN LOOP END LOOP; EXCEPTION WHEN query_canceled THEN PERFORM pg_sleep(0.05); END $$");
}

#[test]
fn notices_have_their_levels_and_errors_their_context() {
    let server = Server::start();
    let (mut session, notices) = with_notices(&server);
    session.run("SET client_min_messages = warning");
    session.run("DO $$ BEGIN RAISE INFO 'i'; RAISE NOTICE 'n'; RAISE WARNING 'w'; SET LOCAL client_min_messages = debug1; RAISE DEBUG 'd'; END $$");
    assert_eq!(*notices.lock().unwrap(), ["INFO i", "WARNING w", "DEBUG d"]);
    session.run("CREATE FUNCTION fail(n int) RETURNS int LANGUAGE plpgsql AS $$\nBEGIN\nRAISE 'no' USING DATATYPE = 't', TABLE = 'r'; END $$");
    let error = session.error("DO $$ BEGIN PERFORM fail(1); END $$");
    let lines = [
        "PL/pgSQL function fail(integer) line 3 at RAISE",
        "SQL statement \"SELECT fail(1)\"",
        "PL/pgSQL function inline_code_block line 1 at PERFORM",
    ];
    assert_eq!((error.where_(), error.datatype(), error.table()), (Some(&*lines.join("\n")), Some("t"), Some("r")));
}

#[test]
fn a_procedure_takes_parameters_and_commits_in_the_extended_protocol() {
    let server = Server::start();
    let mut wire = Wire::connect(&server);
    wire.run(
        "CREATE PROCEDURE next(INOUT n int) LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'x'; COMMIT; n := n + 1; END $$",
    );
    let replies =
        wire.parse("", "CALL next($1)").describe('S', "").bind("", "", &[b"4"]).execute("", 0).sync().replies();
    assert_eq!(
        replies,
        ["Parsed", "Parameters 23", "Columns n:23", "Bound", "NOTICE 00000", "Row 5", "CALL", "Ready I"]
    );
}

#[test]
fn a_flag_sets_the_default_isolation_level_and_a_database_overrides_it() {
    let server = Server::start_with(minuet().args(["serve", "--default-isolation", "read-committed"]));
    assert_eq!(server.connect().rows("SHOW transaction_isolation"), ["read committed"]);
    server.connect().run("ALTER DATABASE postgres SET default_transaction_isolation = serializable");
    assert_eq!(server.connect().rows("SHOW transaction_isolation"), ["serializable"]);
}

//! `minuet.log`, and the ids of commits and objects.

use crate::process::{Server, eventually, minuet};

const SUMMARY: &str = "SELECT branch, role, message, kind, tables, statements FROM minuet.log";

#[test]
fn the_log_lists_each_commit_that_changed_the_branch_and_survives_a_crash() {
    let mut server = Server::start();
    let mut session = server.connect();
    session.run("CREATE SCHEMA s; -- é\n CREATE TABLE t (id int PRIMARY KEY);CREATE TABLE s.u (n int)");
    session.run("BEGIN; SET LOCAL minuet.message = 'Two rows'; INSERT INTO t VALUES (1), (2); SAVEPOINT s");
    session.run("INSERT INTO s.u VALUES (1); DROP TABLE t; ROLLBACK TO s; COMMIT");
    session.run("BEGIN; DELETE FROM t; ROLLBACK; DELETE FROM t WHERE id = 9; SELECT * FROM t FOR UPDATE");
    session.run("CREATE TEMP TABLE scratch AS SELECT 1");
    assert_eq!(session.state("INSERT INTO t VALUES (3), (1)"), "23505");
    session.run("INSERT INTO s.u SELECT generate_series(1, 100000)");
    session.run("ALTER TABLE t RENAME TO renamed");
    session.run("DROP TABLE renamed");
    server.crash_and_restart();
    assert_eq!(
        server.connect().rows(SUMMARY),
        [
            r#"main|postgres|NULL|transaction|{renamed}|{"DROP TABLE renamed"}"#,
            r#"main|postgres|NULL|transaction|{renamed}|{"ALTER TABLE t RENAME TO renamed"}"#,
            "main|postgres|NULL|transaction|{s.u}|{}",
            "main|postgres|Two rows|transaction|{t}|{}",
            r#"main|postgres|NULL|transaction|{s.u,t}|{"CREATE SCHEMA s","CREATE TABLE t (id int PRIMARY KEY)","CREATE TABLE s.u (n int)"}"#,
        ]
    );
}

#[test]
fn a_branch_inherits_its_parents_log_and_a_merge_has_two_parents() {
    let server = Server::start();
    let mut main = server.connect();
    for sql in ["CREATE TABLE t (id int PRIMARY KEY)", "CREATE BRANCH b", "INSERT INTO t VALUES (1)"] {
        main.run(sql);
    }
    let mut branch = server.connect_to("postgres/b");
    branch.run("INSERT INTO t VALUES (2)");
    main.run("CREATE SNAPSHOT unmerged");
    main.run("MERGE BRANCH b");
    assert_eq!(branch.rows("SELECT branch, cardinality(parents) FROM minuet.log"), ["b|1", "main|0"]);
    let (theirs, ours) = (branch.rows("SELECT id FROM minuet.log"), main.rows("SELECT id FROM minuet.log"));
    assert_eq!(
        main.rows("SELECT kind, tables, parents, statements FROM minuet.log LIMIT 1"),
        [format!(r#"merge|{{t}}|{{{},{}}}|{{"MERGE BRANCH b"}}"#, ours[1], theirs[0])]
    );
    main.run("RESET BRANCH main TO SNAPSHOT unmerged");
    assert_eq!(
        main.rows("SELECT kind, tables, parents FROM minuet.log LIMIT 1"),
        [format!("reset|{{t}}|{{{}}}", ours[1])]
    );
    assert_eq!(main.rows("SET minuet.as_of = 'unmerged'; SELECT id FROM minuet.log"), ours[1..]);
}

#[test]
fn a_role_sees_only_its_own_statements() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE ROLE guest; GRANT CREATE ON SCHEMA public TO guest; CREATE TABLE t AS SELECT 'secret'");
    session.run("SET ROLE guest; CREATE TABLE own ()");
    assert_eq!(
        session.rows("SELECT role, statements FROM minuet.log"),
        [r#"guest|{"CREATE TABLE own ()"}"#, "postgres|NULL"]
    );
    assert_eq!(session.state(&format!("SET minuet.message = '{}'", "x".repeat(8193))), "54000");
}

#[test]
fn without_history_there_is_no_log() {
    let server = Server::start_with(minuet().args(["serve", "--history-retention", "0"]));
    let mut session = server.connect();
    session.run("CREATE TABLE t AS SELECT generate_series(1, 100000)");
    assert_eq!(session.rows("SELECT count(*) FROM minuet.log"), ["0"]);
}

#[test]
fn an_objects_id_lasts_and_differs_between_servers_that_gave_it_the_same_oid() {
    const IDS: &str = "SELECT oid, id FROM minuet.objects WHERE name = 't'";
    let (mut server, other) = (Server::start(), Server::start());
    let [own, foreign] =
        [&server, &other].map(|server| server.connect().cells(&format!("CREATE TABLE t (); {IDS}")).unwrap());
    assert!(own[0][0] == foreign[0][0] && own[0][1] != foreign[0][1]);
    server.crash_and_restart();
    server.connect().run("CREATE TABLE later (); CREATE BRANCH b");
    assert_eq!(server.connect_to("postgres/b").cells(IDS).unwrap(), own);
}

#[test]
fn a_statements_text_is_shown_only_to_the_role_that_ran_it() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE ROLE al SUPERUSER; CREATE ROLE bob");
    session.run("SET ROLE al; CREATE TABLE a AS SELECT 'secret'");
    session.run("RESET ROLE; ALTER ROLE al RENAME TO earlier; CREATE ROLE al");
    session.run("BEGIN; CREATE TABLE b AS SELECT 'secret'; SET LOCAL ROLE bob; COMMIT");
    for role in ["al", "bob"] {
        assert_eq!(session.rows(&format!("SET ROLE {role}; SELECT statements FROM minuet.log")), ["NULL", "NULL"]);
    }
    let renamed = "RESET ROLE; BEGIN; ALTER TABLE b RENAME TO z; SELECT tables FROM minuet.log LIMIT 1";
    assert_eq!(session.rows(renamed), ["{b}"]);
}

#[test]
fn a_log_that_has_lost_its_beginning_names_no_false_parent() {
    let mut server = Server::start_with(minuet().args(["serve", "--history-memory", "64kB"]));
    let mut session = server.connect();
    session.run("CREATE TABLE t (v text); CREATE BRANCH b; SET minuet.branch = b");
    for _ in 0..100 {
        session.run("INSERT INTO t VALUES (repeat('x', 1000))");
    }
    let ends = "SELECT branch, count(*) < 100 FROM minuet.log GROUP BY 1";
    eventually("the log is trimmed", || session.rows(ends) == ["b|t"]);
    assert!(server.stop("TERM").success());
    server.restart();
    assert_eq!(server.connect_to("postgres/b").rows("SELECT branch FROM minuet.log WHERE parents = '{}'"), ["b"]);
}

/// The smaller limit leaves the index room for only the last entries.
#[test]
fn a_filter_on_tables_finds_what_a_reading_of_the_whole_log_does() {
    for limit in ["1GB", "128MB"] {
        let server = Server::start_with(minuet().args(["serve", "--memory-limit", limit]));
        let (mut session, mut random) = (server.connect(), fastrand::Rng::with_seed(1));
        session.run("SET synchronous_commit = off; CREATE SCHEMA s; CREATE TABLE busy (id int PRIMARY KEY, n int); INSERT INTO busy SELECT generate_series(0, 999), 0");
        session.run("SET LOCAL minuet.message = 'rare'; UPDATE busy SET n = 1 WHERE id = 0");
        for step in 0..500 {
            let [table, other] = [(); 2].map(|()| ["a", "b", "s.a", "c"][random.usize(..4)]);
            session.state(&match random.u8(..12) {
                _ if step == 250 => "CREATE BRANCH dev; INSERT INTO a VALUES (1); SET minuet.branch = dev".to_owned(),
                0 => format!("CREATE TABLE {table} (n int)"),
                1 => format!("ALTER TABLE {table} RENAME TO {other}"),
                2 if step % 3 == 0 => format!("DROP TABLE {table}"),
                3..8 => format!("INSERT INTO {table} VALUES (1)"),
                _ => "UPDATE busy SET n = n + 1 WHERE id > 0".to_owned(),
            });
        }
        for table in ["a", "b", "s.a", "busy", "none"] {
            let mut listed = |condition: String| session.rows(&format!("SELECT * FROM minuet.log WHERE {condition}"));
            let whole = listed(format!("array_position(tables, '{table}') > 0"));
            assert_eq!(whole.is_empty(), table == "none");
            assert_eq!(listed(format!("'{table}' = ANY (tables)")), whole);
            assert_eq!(listed(format!("tables @> ARRAY['{table}']")), whole);
        }
        assert_eq!(session.rows("SELECT message FROM minuet.blame('busy', 0)"), ["NULL", "rare"]);
    }
}

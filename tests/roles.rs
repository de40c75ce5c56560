//! Roles at work: logging in, and privileges across sessions, branches and old versions.

use postgres::NoTls;

use crate::process::{Server, minuet};
use crate::session::{Session, from_server};

const DENIED: &str = "42501";

fn log_in(server: &Server, user: &str, password: &str, database: &str) -> Result<Session, String> {
    let client = server.config().user(user).password(password).dbname(database).connect(NoTls);
    client.map(Session).map_err(|error| from_server(error).code().code().into())
}

fn as_user(server: &Server, user: &str) -> Session {
    log_in(server, user, "", "postgres").unwrap()
}

#[test]
fn each_role_logs_in_with_its_own_password_also_after_a_crash() {
    let mut server = Server::start_with(minuet().env("MINUET_PASSWORD", "root"));
    log_in(&server, "postgres", "root", "postgres").unwrap().run(
        "CREATE USER ann PASSWORD 'hers'; CREATE USER bare; CREATE ROLE staff PASSWORD 'ours';
         CREATE USER late PASSWORD 'old' VALID UNTIL '2001-01-01'; ALTER ROLE ann SET TimeZone = 'Asia/Tokyo'",
    );
    server.crash_and_restart();
    let mut ann = log_in(&server, "ann", "hers", "postgres").unwrap();
    assert_eq!(ann.rows("SELECT current_user, current_setting('TimeZone')"), ["ann|Asia/Tokyo"]);
    for (user, password) in [("ann", "root"), ("bare", "root"), ("bare", "x"), ("late", "old"), ("nobody", "root")] {
        assert_eq!(log_in(&server, user, password, "postgres").err().as_deref(), Some("28P01"), "{user}");
    }
    assert_eq!(log_in(&server, "staff", "ours", "postgres").err().as_deref(), Some("28000"));
    ann.run("ALTER ROLE ann PASSWORD 'new'");
    assert_eq!(ann.state("ALTER ROLE bare PASSWORD 'new'"), DENIED);
    assert!(log_in(&server, "ann", "hers", "postgres").is_err() && log_in(&server, "ann", "new", "postgres").is_ok());
}

#[test]
fn a_role_with_a_password_is_not_trusted_and_connecting_is_a_privilege() {
    let server = Server::start();
    let mut admin = server.connect();
    admin.run("CREATE USER ann PASSWORD 'hers'; CREATE USER bob; REVOKE CONNECT ON DATABASE postgres FROM PUBLIC");
    admin.run("GRANT CONNECT ON DATABASE postgres TO ann");
    assert_eq!(log_in(&server, "ann", "wrong", "postgres").err().as_deref(), Some("28P01"));
    assert!(log_in(&server, "ann", "hers", "postgres").is_ok());
    assert_eq!(log_in(&server, "bob", "", "postgres").err().as_deref(), Some(DENIED));
}

#[test]
fn no_old_version_or_new_branch_gets_round_a_revoke() {
    let server = Server::start();
    let mut admin = server.connect();
    admin.run(
        "CREATE USER ann; GRANT CREATE ON DATABASE postgres TO ann; GRANT CREATE ON SCHEMA public TO ann;
         CREATE TABLE pay (id int PRIMARY KEY, amount int); INSERT INTO pay VALUES (1, 10); GRANT SELECT ON pay TO ann;
         CREATE SNAPSHOT open; CREATE BRANCH early; UPDATE pay SET amount = 20",
    );
    let mut ann = as_user(&server, "ann");
    ann.run("CREATE BRANCH hers; CREATE VIEW peek AS SELECT * FROM pay; PREPARE look AS SELECT * FROM pay");
    let readings = [
        "SELECT * FROM pay WHERE id = 1",
        "SELECT sum(amount) FROM pay",
        "EXECUTE look",
        "SELECT * FROM peek",
        "SELECT * FROM open.pay",
        "SELECT * FROM early.pay",
        "SELECT * FROM hers.pay",
        "SELECT * FROM pay AS OF SNAPSHOT open",
        "SELECT * FROM pay AS OF TIMESTAMP now()",
        "SELECT * FROM minuet.diff('pay', 'open', 'main')",
        "SELECT * FROM minuet.history('pay', 1)",
        "EXPLAIN SELECT * FROM pay",
        "CREATE TEMP TABLE stolen AS SELECT * FROM open.pay; DROP TABLE stolen",
    ];
    let mut on_snapshot = as_user(&server, "ann");
    on_snapshot.run("SET minuet.as_of = open");
    readings.iter().for_each(|sql| ann.run(sql));
    on_snapshot.run("SELECT * FROM pay");

    admin.run("REVOKE SELECT ON pay FROM ann");
    ann.run("CREATE BRANCH late FROM SNAPSHOT open");
    for sql in readings.into_iter().chain(["SELECT * FROM late.pay", "COPY open.pay TO STDOUT"]) {
        assert_eq!(ann.state(sql), DENIED, "{sql}");
    }
    assert_eq!(on_snapshot.state("SELECT * FROM pay"), DENIED);
    assert_eq!(ann.rows("SELECT * FROM minuet.diff_summary('open', 'main') WHERE table_name LIKE '%pay'"), [""; 0]);
    for sql in
        ["ALTER TABLE hers.pay OWNER TO ann", "GRANT SELECT ON hers.pay TO ann", "RESTORE TABLE pay FROM SNAPSHOT open"]
    {
        assert_eq!(ann.state(sql), DENIED, "{sql}");
    }
}

#[test]
fn a_branch_or_snapshot_named_after_a_role_does_not_capture_it() {
    let server = Server::start();
    let mut admin = server.connect();
    admin.run(
        "CREATE USER app; CREATE USER report; CREATE USER own; CREATE SCHEMA own AUTHORIZATION own;
         CREATE TABLE t (v text); GRANT ALL ON t TO PUBLIC; GRANT CREATE ON SCHEMA public TO app;
         CREATE BRANCH app; CREATE SNAPSHOT report; INSERT INTO t VALUES ('main')",
    );
    let mut app = as_user(&server, "app");
    app.run("INSERT INTO t VALUES ('app'); CREATE TABLE made (a int)");
    assert_eq!(app.rows("SELECT current_schemas(false), 't'::regclass = 'public.t'::regclass"), ["{public}|t"]);
    assert_eq!(as_user(&server, "report").rows("SELECT v FROM t"), ["main", "app"]);
    assert_eq!(admin.rows("SET ROLE app; SELECT count(*) FROM t, public.made RIGHT JOIN t u ON true"), ["4"]);
    assert_eq!(as_user(&server, "own").rows("SELECT current_schema()"), ["own"]);
    assert_eq!(app.rows("SET search_path = app; SELECT count(*) FROM t"), ["0"]);
}

#[test]
fn a_grant_does_not_open_a_column_that_was_already_gone() {
    let mut server = Server::start();
    let mut admin = server.connect();
    admin.run(
        "CREATE USER early; CREATE USER late; CREATE USER joiner; CREATE ROLE staff;
         CREATE TABLE t (id int PRIMARY KEY, name text, ssn text, pin text); INSERT INTO t VALUES (1, 'a', 's', 'p');
         GRANT SELECT ON t TO early, staff; CREATE SNAPSHOT s; CREATE BRANCH old; ALTER TABLE old.t ADD extra int;
         ALTER TABLE t DROP ssn, ALTER pin TYPE text USING md5(pin);
         GRANT ALL ON t TO late; GRANT staff TO joiner; GRANT CREATE ON DATABASE postgres TO late",
    );
    server.crash_and_restart();
    let (mut early, mut late, mut joiner) =
        (as_user(&server, "early"), as_user(&server, "late"), as_user(&server, "joiner"));
    // Resetting a branch of its own takes the column from it, which must not make the role a reader.
    late.run("CREATE BRANCH his FROM SNAPSHOT s; RESET BRANCH his TO BRANCH main; RESET BRANCH his TO SNAPSHOT s");
    for sql in [
        "SELECT * FROM t AS OF SNAPSHOT s",
        "SELECT pin FROM s.t",
        "SELECT ssn FROM old.t",
        "SELECT ssn FROM his.t",
        "SELECT id FROM s.t WHERE ssn = 's'",
        "SELECT to_json(t) FROM s.t",
        "SELECT (SELECT ssn FROM s.t)",
        "SELECT ssn FROM s.t UNION SELECT name FROM t",
        "SELECT * FROM minuet.diff('t', 's', 'main')",
        "SELECT * FROM minuet.history('old.t', 1)",
        "SELECT * FROM minuet.merge_conflicts('old', 'main')",
    ] {
        early.run(sql);
        assert_eq!([late.state(sql), joiner.state(sql)], [DENIED; 2], "{sql}");
    }
    for sql in ["UPDATE old.t SET name = ssn", "DELETE FROM old.t RETURNING ssn", "COPY s.t TO STDOUT"] {
        assert_eq!(late.state(sql), DENIED, "{sql}");
    }
    assert_eq!(late.state("INSERT INTO old.t VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 1 RETURNING *"), DENIED);
    assert_eq!(late.rows("SELECT count(*) FROM minuet.history('t', 1) WHERE pin = 'p'"), ["0"]);
    assert_eq!(joiner.state("SET ROLE staff; SELECT ssn FROM s.t"), DENIED);
    assert_eq!(late.rows("UPDATE old.t SET name = 'b' WHERE id = 1 RETURNING name, extra"), ["b|NULL"]);
    assert_eq!(late.rows("SELECT id, name FROM s.t"), ["1|a"]);

    server.connect().run("REVOKE SELECT ON t FROM early; GRANT SELECT ON t TO early");
    assert_eq!(early.state("SELECT ssn FROM s.t"), DENIED);
}

#[test]
fn a_grant_does_not_open_what_a_reset_or_a_merge_took_away() {
    let server = Server::start();
    let mut admin = server.connect();
    admin.run(
        "CREATE USER ann; CREATE TABLE t (id int, merged int); CREATE SNAPSHOT bare; ALTER TABLE t ADD undone int;
         CREATE BRANCH old; RESET BRANCH main TO SNAPSHOT bare; CREATE BRANCH b; ALTER TABLE b.t DROP merged",
    );
    let mut ann = as_user(&server, "ann");
    ann.run("BEGIN; SELECT count(*) FROM pg_class");
    admin.run("MERGE BRANCH b; GRANT SELECT ON t TO ann");
    assert_eq!(ann.state("SELECT merged FROM t"), DENIED);
    ann.run("ROLLBACK; SELECT id FROM old.t");
    assert_eq!([ann.state("SELECT undone FROM old.t"), ann.state("SELECT merged FROM old.t")], [DENIED; 2]);
}

#[test]
fn a_grant_does_not_open_a_view_as_it_was_before_it_was_narrowed() {
    let server = Server::start();
    let mut admin = server.connect();
    admin.run(
        "CREATE USER early; CREATE USER late; CREATE TABLE t (id int); INSERT INTO t VALUES (1), (2);
         CREATE VIEW v AS SELECT id FROM t; CREATE VIEW outer_v AS SELECT id FROM v;
         GRANT SELECT ON v, outer_v TO early;
         CREATE SNAPSHOT wide; CREATE BRANCH old; CREATE OR REPLACE VIEW v AS SELECT id FROM t WHERE id = 1;
         CREATE SNAPSHOT narrow; GRANT SELECT ON v, outer_v TO late;
         CREATE BRANCH dev; CREATE OR REPLACE VIEW dev.v AS SELECT id * 10 AS id FROM dev.t WHERE id = 1",
    );
    let (mut early, mut late) = (as_user(&server, "early"), as_user(&server, "late"));
    for view in ["v AS OF SNAPSHOT wide", "wide.outer_v", "old.v", "old.outer_v"] {
        assert_eq!(early.rows(&format!("SELECT * FROM {view}")), ["1", "2"], "{view}");
        assert_eq!(late.state(&format!("SELECT * FROM {view}")), DENIED, "{view}");
    }
    assert_eq!(late.rows("SELECT * FROM narrow.outer_v, dev.outer_v AS changed"), ["1|10"]);
}

#[test]
fn a_closed_schema_is_closed_to_comparisons_and_in_the_past() {
    let server = Server::start();
    let mut admin = server.connect();
    admin.run(
        "CREATE USER ann; CREATE SCHEMA hr; CREATE TABLE hr.pay (id int PRIMARY KEY, amount int);
         CREATE TABLE moved (a int);
         INSERT INTO hr.pay VALUES (1, 10); GRANT USAGE ON SCHEMA hr TO ann; GRANT ALL ON hr.pay, moved TO ann;
         CREATE BRANCH b; UPDATE hr.pay SET amount = 20; UPDATE \"b/hr\".pay SET amount = 30",
    );
    let (mut ann, conflicts) = (as_user(&server, "ann"), "SELECT theirs FROM minuet.merge_conflicts('b', 'main')");
    let summary = "SELECT table_name FROM minuet.diff_summary('main', 'b')";
    assert_eq!([ann.rows(conflicts), ann.rows(summary)], [["30"], ["hr.pay"]]);
    admin.run("REVOKE USAGE ON SCHEMA hr FROM ann; ALTER TABLE moved SET SCHEMA hr");
    assert_eq!(ann.rows(summary), [""; 0]);
    for sql in [conflicts, "MERGE BRANCH b ON CONFLICT THEIRS", "SELECT * FROM b.moved"] {
        assert_eq!(ann.state(sql), DENIED, "{sql}");
    }
}

#[test]
fn grants_on_a_dropped_table_lapse() {
    let server = Server::start();
    server
        .connect()
        .run("CREATE USER ann; CREATE TABLE t (a int); GRANT SELECT ON t TO ann; CREATE SNAPSHOT s; DROP TABLE t");
    assert_eq!(as_user(&server, "ann").state("SELECT * FROM s.t"), DENIED);
}

#[test]
fn a_merge_needs_the_privileges_of_its_changes() {
    let server = Server::start();
    let mut admin = server.connect();
    admin.run(
        "CREATE USER ann; GRANT CREATE ON DATABASE postgres TO ann;
         CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1); GRANT SELECT, UPDATE ON t TO ann",
    );
    let mut ann = as_user(&server, "ann");
    ann.run("CREATE BRANCH b; UPDATE b.t SET v = 2");
    admin.run("REVOKE UPDATE ON t FROM ann");
    assert_eq!(ann.state("MERGE BRANCH b"), DENIED);
    assert_eq!(ann.state("CREATE SNAPSHOT s FROM BRANCH b; RESET BRANCH main TO SNAPSHOT s"), DENIED);
    admin.run("GRANT INSERT, UPDATE, DELETE ON t TO ann");
    assert_eq!(ann.rows("MERGE BRANCH b; SELECT v FROM t").last().unwrap(), "2");
}

#[test]
fn a_branch_can_be_closed_or_made_read_only_by_its_owner() {
    let server = Server::start();
    let mut admin = server.connect();
    admin.run(
        "CREATE USER ann; CREATE USER bob; GRANT CREATE ON DATABASE postgres TO ann, bob;
         CREATE TABLE t (a int); GRANT ALL ON t TO PUBLIC",
    );
    let (mut ann, mut bob) = (as_user(&server, "ann"), as_user(&server, "bob"));
    ann.run("CREATE BRANCH b; CREATE SNAPSHOT of_b FROM BRANCH b");
    bob.run("INSERT INTO b.t VALUES (1)");
    assert_eq!(bob.rows("SELECT owner FROM minuet.branches WHERE name = 'b'"), ["ann"]);
    for sql in ["DROP BRANCH b", "ALTER BRANCH b OWNER TO bob", "ALTER BRANCH b SET READ ONLY", "DROP SNAPSHOT of_b"] {
        assert_eq!(bob.state(sql), DENIED, "{sql}");
    }

    ann.run("REVOKE ALL ON BRANCH b FROM PUBLIC");
    for sql in [
        "SELECT * FROM b.t",
        "INSERT INTO b.t VALUES (1)",
        "SELECT * FROM of_b.t",
        "SET minuet.branch = b; SELECT * FROM t",
        "CREATE BRANCH c FROM BRANCH b",
        "SELECT * FROM minuet.diff('t', 'main', 'b')",
        "MERGE BRANCH b",
    ] {
        assert_eq!(bob.state(sql), DENIED, "{sql}");
    }
    assert_eq!(bob.rows("SELECT count(*) FROM pg_tables WHERE tablename = 't'"), ["1"]);

    ann.run("GRANT USAGE ON BRANCH b TO bob");
    assert_eq!(bob.rows("SELECT * FROM b.t"), ["1"]);
    assert_eq!(bob.state("DELETE FROM b.t"), DENIED);
    admin.run("INSERT INTO b.t VALUES (2)");
    ann.run("ALTER BRANCH b SET READ ONLY");
    for sql in ["INSERT INTO b.t VALUES (2)", "CREATE TABLE b.u (a int)", "TRUNCATE b.t", "MERGE BRANCH main INTO b"] {
        assert_eq!(admin.state(sql), "25006", "{sql}");
    }
    ann.run("ALTER BRANCH b SET READ WRITE; DELETE FROM b.t");
}

#[test]
fn only_a_superuser_reaches_the_servers_files() {
    let server = Server::start();
    server.connect().run("CREATE USER ann; CREATE TABLE t (a text); GRANT ALL ON t TO ann");
    let (mut ann, file) = (as_user(&server, "ann"), server.data().join("copied"));
    for direction in ["TO", "FROM"] {
        assert_ne!(ann.state(&format!("COPY t {direction} '{}'", file.display())), "00000");
    }
    assert!(!file.exists());
}

#[test]
fn a_session_is_seen_and_ended_only_by_its_own_role_or_a_superuser() {
    let server = Server::start();
    let mut admin = server.connect();
    admin.run("CREATE USER ann; CREATE USER bob; CREATE TABLE t (a int PRIMARY KEY); GRANT ALL ON t TO ann");
    let (mut ann, mut bob) = (as_user(&server, "ann"), as_user(&server, "bob"));
    ann.run("BEGIN; INSERT INTO t VALUES (1)");
    let look = "SELECT state, query FROM pg_stat_activity WHERE usename = 'ann'";
    assert_eq!(admin.rows(look), ["idle in transaction|BEGIN; INSERT INTO t VALUES (1)"]);
    assert_eq!(bob.rows(look), ["NULL|<insufficient privilege>"]);
    let end = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'ann'";
    assert_eq!(bob.state(end), DENIED);
    assert_eq!(admin.rows(end), ["t"]);
    admin.run("INSERT INTO t VALUES (1)");
    assert!(ann.cells("COMMIT").is_err());
}

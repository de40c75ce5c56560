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

//! `minuet branch`, `diff`, `merge` and `log`, and branches that expire.

use serde_json::{Value, json};

use crate::process::{Server, eventually, minuet};

/// Its exit status, its output and its complaints.
fn run(server: &Server, arguments: &[&str]) -> (i32, String, String) {
    let output = minuet().args(arguments).env("MINUET_URL", server.url()).output().unwrap();
    let [said, complaints] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), said, complaints)
}

fn run_for_json(server: &Server, arguments: &[&str]) -> (i32, Value) {
    let (status, said, _) = run(server, &[arguments, &["--json"]].concat());
    (status, serde_json::from_str(&said).unwrap())
}

#[test]
fn a_branch_is_made_reviewed_and_merged_from_the_command_line() {
    let (server, name) = (Server::start(), "pr-17'; \"x");
    let mut main = server.connect();
    main.run("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0)");
    let (status, made) = run_for_json(&server, &["branch", name, "--from", "main", "--expires-in", "2 days"]);
    assert!(status == 0 && made["branches"][0]["name"] == name && made["branches"][0]["expires_at"].is_string());
    server.connect_to(&format!("postgres/{name}")).run("ALTER TABLE t ADD note text; UPDATE t SET n = 1");
    let review = "\
schema:
object_type  object_name  change  ddl
column       t.note       create  ALTER TABLE public.t ADD note text;

tables:
table_name  inserted  updated  deleted  conflicts
t           0         2        0        0
";
    assert_eq!(run(&server, &["diff", name]), (0, review.to_owned(), String::new()));

    main.run("UPDATE t SET n = id");
    let (status, found) = run_for_json(&server, &["diff", name, "--into", "main"]);
    assert_eq!((status, &found["conflicts"][0]["key"]), (3, &json!("(id)=(2)")));
    let (status, refused) = run_for_json(&server, &["merge", name]);
    assert_eq!((status, &refused["merged"]), (3, &json!(false)));
    let (status, said, notices) = run(&server, &["merge", name, "--on-conflict", "theirs", "-m", "Ship\x1b[2J it"]);
    assert_eq!((status, &said[..]), (0, "Merged. Rows changed: 2\n"));
    assert_eq!(notices, "both sides made the same change to \"t\", key (id)=(1), column \"n\"\n");

    let (_, log, _) = run(&server, &["log", "main", "--table", "t", "-n", "1"]);
    assert!(log.lines().count() == 2 && log.ends_with("merge  {t}     Ship\\u{1b}[2J it\n"), "{log}");
    assert_eq!(run(&server, &["branch", name, "--drop"]).0, 0);
    assert_eq!(run_for_json(&server, &["branch"]).1["branches"].as_array().unwrap().len(), 1);
    assert_eq!([run(&server, &["merge", name]).0, run(&server, &["branch", "--drop"]).0], [1, 2]);
}

#[test]
fn a_branch_expires_even_after_a_restart_and_a_rename() {
    let mut server = Server::start();
    server.connect().run(
        "CREATE BRANCH brief EXPIRES IN '1 day'; CREATE BRANCH spared EXPIRES IN '1 day'; CREATE BRANCH child FROM BRANCH brief;
         ALTER BRANCH spared EXPIRES NEVER; ALTER BRANCH brief RENAME TO short; ALTER BRANCH short EXPIRES IN '300 ms'",
    );
    server.crash_and_restart();
    let mut session = server.connect();
    let left = "SELECT name FROM minuet.branches ORDER BY 1";
    eventually("the branch to expire", || session.rows(left) == ["child", "main", "spared"]);
}

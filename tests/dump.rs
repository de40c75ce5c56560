//! pg_dump and pg_restore, from Minuet to Minuet. `clients/` has the round trips through PostgreSQL.

use tempfile::TempDir;

use crate::client::{client, run_script};
use crate::process::Server;

/// Without the lines that differ from one run to the next.
pub fn dump(server: &Server, database: &str) -> Option<String> {
    let text = client("pg_dump", server, &[database])?;
    Some(text.lines().filter(|line| !line.contains("restrict ")).collect::<Vec<_>>().join("\n"))
}

#[test]
fn a_restored_dump_dumps_the_same() {
    let (server, directory) = (Server::start(), TempDir::new().unwrap());
    let Some(first) = run_script(&server, "sql/every_object.sql").and_then(|_| dump(&server, "postgres")) else {
        return;
    };
    for expected in ["CREATE TYPE public.mood AS ENUM", "GRANT SELECT ON TABLE public.person TO reader", "DEFERRABLE"] {
        assert!(first.contains(expected), "{expected} is not in:\n{first}");
    }
    let archive = directory.path().join("archive");
    client("pg_dump", &server, &["-Fc", "-f", archive.to_str().unwrap()]);
    server.connect().run("CREATE DATABASE copy");
    client("pg_restore", &server, &["--exit-on-error", "--jobs=2", "-d", "copy", archive.to_str().unwrap()]);
    assert_eq!(dump(&server, "copy").unwrap(), first);
    let mut copy = server.connect_to("copy");
    assert_eq!(copy.rows("SELECT * FROM visitors ORDER BY 1"), ["1|Ann"]);
    assert_eq!(
        copy.rows(
            "SELECT (SELECT count(*) FROM city), (SELECT count(*) FROM reading), (SELECT count(*) FROM pg_policy)"
        ),
        ["2|2|1"]
    );
    assert_eq!(copy.rows("INSERT INTO person (full_name) VALUES ('Cy') RETURNING id, twice"), ["3|6"]);
}

#[test]
fn a_dump_names_what_a_definition_meant_under_its_search_path() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE SCHEMA shop; SET search_path = shop, information_schema; CREATE TYPE mood AS ENUM ('ok')");
    session.run("CREATE SEQUENCE s; CREATE VIEW v AS SELECT 'ok'::mood AS m, nextval('s') AS n FROM schemata");
    session.run("ALTER SCHEMA shop RENAME TO store; ALTER TYPE store.mood RENAME VALUE 'ok' TO 'fine'");
    let Some(text) = dump(&server, "postgres") else { return };
    let query = "SELECT 'fine'::store.mood AS m, nextval('store.s') AS n FROM information_schema.schemata";
    assert!(text.contains(query), "{text}");
}

#[test]
fn a_dump_holds_the_connected_version_alone() {
    let server = Server::start();
    server.connect().run(
        "CREATE TABLE t (word text); INSERT INTO t VALUES ('old'); CREATE SNAPSHOT s; CREATE BRANCH b;
         UPDATE b.t SET word = 'branched'; UPDATE t SET word = 'new'",
    );
    for (database, word) in [("postgres", "new"), ("postgres/b", "branched"), ("options=-cminuet.as_of=s", "old")] {
        let Some(text) = dump(&server, database) else { return };
        assert_eq!(text.matches("CREATE ").count(), 1, "{text}");
        assert!(text.contains(&format!("COPY public.t (word) FROM stdin;\n{word}\n\\.")), "{text}");
    }
}

#[test]
fn an_extension_is_dumped_by_its_name_and_dropped_with_its_members() {
    let directory = TempDir::new().unwrap();
    for (file, text) in [
        ("greet.control", "default_version = '2'\ncomment = 'It''s polite'\n"),
        (
            "greet--1.sql",
            "\\echo Use CREATE EXTENSION \\quit\nCREATE FUNCTION hello() RETURNS text LANGUAGE sql AS 'SELECT @extschema@.word()';",
        ),
        ("greet--1--2.sql", "CREATE FUNCTION word() RETURNS text LANGUAGE sql AS $$ SELECT 'hello' $$;"),
    ] {
        std::fs::write(directory.path().join(file), text).unwrap();
    }
    let server = Server::start_with(crate::process::minuet().arg("--extension-dir").arg(directory.path()));
    let mut session = server.connect();
    assert_eq!(session.state("CREATE EXTENSION missing"), "0A000");
    assert_eq!(session.state("CREATE EXTENSION \"../greet\""), "22023");
    session.run("CREATE SCHEMA tools; CREATE EXTENSION greet SCHEMA tools; CREATE VIEW v AS SELECT tools.hello()");
    assert_eq!(session.rows("TABLE v"), ["hello"]);
    assert_eq!(session.state("DROP FUNCTION tools.word()"), "2BP01");
    assert_eq!(session.state("DROP EXTENSION greet"), "2BP01");
    if let Some(text) = dump(&server, "postgres") {
        assert!(
            text.contains("CREATE EXTENSION IF NOT EXISTS greet WITH SCHEMA tools")
                && !text.contains("CREATE FUNCTION"),
            "{text}"
        );
    }
    session.run("DROP EXTENSION greet CASCADE; DROP SCHEMA tools");
}

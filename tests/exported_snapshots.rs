//! `pg_export_snapshot`, and the parallel dump that needs it.

use tempfile::TempDir;

use crate::client::client;
use crate::process::Server;

#[test]
fn an_importer_reads_the_exporters_moment_on_every_branch() {
    let server = Server::start();
    let (mut exporter, mut importer) = (server.connect(), server.connect());
    exporter.run("CREATE TABLE t AS SELECT 1 AS n; CREATE BRANCH b; CREATE DATABASE other");
    let id = exporter.rows("BEGIN; SELECT pg_export_snapshot()").remove(0);
    let import = format!("SET TRANSACTION SNAPSHOT '{id}'");
    server.connect().run("UPDATE t SET n = 2; UPDATE b.t SET n = 3");
    importer.run(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {import}"));
    assert_eq!(exporter.rows("SELECT * FROM t, b.t AS other"), ["1|1"]);

    for (database, start, state) in [
        ("postgres", "BEGIN; TABLE t", "25001"),
        ("postgres", "BEGIN ISOLATION LEVEL READ COMMITTED", "0A000"),
        ("other", "BEGIN", "0A000"),
    ] {
        assert_eq!(server.connect_to(database).state(&format!("{start}; {import}")), state);
    }
    exporter.run("COMMIT");
    assert_eq!(server.connect().state(&format!("BEGIN; {import}")), "22023");
    assert_eq!(importer.rows("SELECT * FROM t, b.t AS other"), ["1|1"]);
    assert_eq!(importer.state("UPDATE t SET n = n + 1"), "40001");
}

#[test]
fn a_parallel_dump_restores() {
    let (server, directory) = (Server::start(), TempDir::new().unwrap());
    let path = directory.path().join("dump").display().to_string();
    server.connect().run(
        "CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int REFERENCES a); CREATE TABLE c AS SELECT 'x' AS x;
         INSERT INTO a SELECT generate_series(1, 500); INSERT INTO b TABLE a; CREATE DATABASE copy",
    );
    if client("pg_dump", &server, &["-j", "3", "-F", "directory", "-f", &path]).is_some() {
        client("pg_restore", &server, &["-j", "3", "--exit-on-error", "-d", "copy", &path]);
        assert_eq!(server.connect_to("copy").rows("SELECT count(*), min(x) FROM a JOIN b USING (id), c"), ["500|x"]);
    }
}

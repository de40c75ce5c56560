//! Scripts run by PostgreSQL's own clients. A test says that it is skipped if its client or data is absent.

use std::io::{self, ErrorKind, Write};
use std::process::Command;

use crate::process::{Server, project_path};

/// Writes past the test harness, which hides the output of a test that passes.
fn say_skipped(missing: &str) {
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    io::stderr().write_all(format!("SKIPPED {name}: {missing} is absent\n").as_bytes()).unwrap();
}

/// What a client prints, or none if it is not installed.
fn client(program: &str, server: &Server, arguments: &[&str]) -> Option<String> {
    let mut command = Command::new(program);
    command.args(["-h", "127.0.0.1", "-p", &server.port.to_string(), "-U", "postgres"]).args(arguments);
    let output = match command.env("PGCLIENTENCODING", "UTF8").env("PGDATABASE", "postgres").output() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            say_skipped(program);
            return None;
        }
        output => output.unwrap(),
    };
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Some(String::from_utf8(output.stdout).unwrap())
}

fn run_script(server: &Server, path: &str) -> Option<String> {
    client("psql", server, &["-XqAt", "-v", "ON_ERROR_STOP=1", "-f", project_path(path).to_str().unwrap()])
}

#[test]
fn the_tour_shows_what_it_says_and_can_be_taken_twice() {
    let server = Server::start();
    for _ in 0..2 {
        let Some(output) = run_script(&server, "sql/tour.sql") else { return };
        for expected in [
            "cello|900.00|900.00|810.00\nflute|300.00|320.00|270.00\nviola|600.00||540.00\n",
            "Minuet transaction",
            "snapshot scan",
        ] {
            assert!(output.contains(expected), "{expected} is not in:\n{output}");
        }
    }
}

#[test]
fn chinook_loads_unchanged_and_keeps_its_versions_through_a_crash() {
    const SCRIPT: &str = "../shared/data/chinook/Chinook_PostgreSql.sql";
    if !project_path(SCRIPT).exists() {
        return say_skipped(SCRIPT);
    }
    let mut server = Server::start();
    if run_script(&server, SCRIPT).is_none() {
        return;
    }
    let mut session = server.connect_to("chinook");
    let best_genres = "SELECT g.name, sum(l.unit_price * l.quantity), rank() OVER (ORDER BY count(*) DESC)
         FROM invoice_line l JOIN track USING (track_id) JOIN genre g USING (genre_id)
         GROUP BY g.name ORDER BY 2 DESC LIMIT 3";
    assert_eq!(session.rows(best_genres), ["Rock|826.65|1", "Latin|382.14|2", "Metal|261.36|3"]);
    assert_eq!(session.state("DELETE FROM artist WHERE artist_id = 1"), "23503");
    session.run(
        "CREATE SNAPSHOT loaded; CREATE BRANCH dearer FROM SNAPSHOT loaded;
         UPDATE dearer.invoice_line SET unit_price = unit_price + 1; DELETE FROM invoice_line WHERE invoice_id > 100",
    );
    let totals = "SELECT sum(s.unit_price), sum(b.unit_price), sum(m.unit_price)
         FROM invoice_line AS OF SNAPSHOT loaded s JOIN dearer.invoice_line b USING (invoice_line_id)
         LEFT JOIN invoice_line m USING (invoice_line_id)";
    assert_eq!(session.rows(totals), ["2328.60|4568.60|560.62"]);
    server.crash_and_restart();
    assert_eq!(server.connect_to("chinook").rows(totals), ["2328.60|4568.60|560.62"]);
}

#[test]
fn pgbench_fails_no_transaction_in_any_protocol() {
    let server = Server::start();
    if client("pgbench", &server, &["-i", "-q"]).is_none() {
        return;
    }
    for mode in ["simple", "extended", "prepared"] {
        let report = client("pgbench", &server, &["-n", "-c", "8", "-t", "25", "-M", mode]).unwrap();
        assert!(report.contains("actually processed: 200/200"), "{report}");
    }
    let totals = server.connect().rows(
        "SELECT sum(abalance) FROM pgbench_accounts UNION SELECT sum(tbalance) FROM pgbench_tellers
         UNION SELECT sum(bbalance) FROM pgbench_branches UNION SELECT sum(delta) FROM pgbench_history",
    );
    assert_eq!(totals.len(), 1, "{totals:?}");
}

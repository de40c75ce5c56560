//! Scripts run by PostgreSQL's own clients. A test says that it is skipped if its client or data is absent.

use crate::client::{CHINOOK, client, run_script, say_skipped};
use crate::process::{Server, project_path, setting};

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
    if !project_path(CHINOOK).exists() {
        return say_skipped(CHINOOK);
    }
    let mut server = Server::start();
    if run_script(&server, CHINOOK).is_none() {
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
    let each = setting("MINUET_TRANSACTIONS").unwrap_or(640).div_ceil(64);
    let report = client("pgbench", &server, &["-n", "-c", "64", "-j", "2", "-t", &each.to_string()]).unwrap();
    assert!(report.contains(&format!("actually processed: {0}/{0}", 64 * each)), "{report}");
    let totals = server.connect().rows(
        "SELECT sum(abalance) FROM pgbench_accounts UNION SELECT sum(tbalance) FROM pgbench_tellers
         UNION SELECT sum(bbalance) FROM pgbench_branches UNION SELECT sum(delta) FROM pgbench_history",
    );
    assert_eq!(totals.len(), 1, "{totals:?}");
}

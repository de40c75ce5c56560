//! Merges and restores that are prepared beside live writers, and then catch up with them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use fastrand::Rng;

use crate::process::{Server, eventually};
use crate::session::Session;

/// More rows than a merge changes under locks.
const SHOP: &str = "
    CREATE TABLE item (id int PRIMARY KEY, code int UNIQUE, price int, stock int, sold int, note text);
    CREATE INDEX ON item (stock);
    CREATE TABLE sale (id serial PRIMARY KEY, item int REFERENCES item);
    CREATE TABLE visit (id serial PRIMARY KEY);
    INSERT INTO item SELECT n, n, 10, 100, 0 FROM generate_series(1, 3000) n;
    ALTER TABLE item ALTER stock SET MERGE RULE SUM;
    CREATE BRANCH dev;
    UPDATE dev.item SET price = 11 WHERE id > 10";

const BACKFILL: &str = "ALTER TABLE item ADD revenue int; UPDATE item SET revenue = sold * 10;
    ALTER TABLE item ALTER revenue SET NOT NULL, DROP sold";
const RESALES: &str =
    "UPDATE item SET sold = 3 WHERE id = 20; INSERT INTO item (id, sold) VALUES (0, 4); DELETE FROM item WHERE id = 2";

/// Commits the write once the command has done its work and waits for its locks, so that only catching up can see it.
fn beside(server: &Server, write: &str, command: &str) -> String {
    let (mut writer, mut admin, mut watcher) = (server.connect(), server.connect(), server.connect());
    writer.run(&format!("BEGIN; {write}"));
    thread::scope(|scope| {
        let state = scope.spawn(|| admin.state(command));
        eventually("the command to wait", || is_waiting(&mut watcher) || state.is_finished());
        assert!(!state.is_finished(), "{command} did not wait for {write}");
        writer.run("COMMIT");
        state.join().unwrap()
    })
}

fn is_waiting(watcher: &mut Session) -> bool {
    !watcher.rows("SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'").is_empty()
}

#[test]
fn a_write_during_a_merge_is_merged_as_one_before_it_would_be() {
    let cases = [
        ("", "UPDATE item SET sold = 1 WHERE id = 20", "", "00000"),
        ("", "UPDATE item SET price = 12 WHERE id = 20", "", "23000"),
        ("", "UPDATE item SET price = 12 WHERE id = 20", "ON CONFLICT OURS", "00000"),
        ("", "UPDATE item SET price = 12 WHERE id = 20", "ON CONFLICT THEIRS", "00000"),
        ("", "UPDATE item SET price = 11 WHERE id = 20", "STRICT", "23000"),
        ("", "DELETE FROM item WHERE id = 20", "ON CONFLICT THEIRS", "00000"),
        (
            "",
            "UPDATE item SET note = repeat('long ', 9999) WHERE id = 20; INSERT INTO visit DEFAULT VALUES",
            "",
            "00000",
        ),
        ("UPDATE item SET stock = 90", "UPDATE item SET stock = 90 WHERE id = 20", "", "00000"),
        ("ALTER TABLE item ALTER price SET MERGE RULE OURS", "UPDATE item SET price = 12", "", "00000"),
        ("ALTER TABLE item ALTER price SET MERGE RULE THEIRS", "UPDATE item SET price = 12", "", "00000"),
        ("UPDATE item SET code = 0 WHERE id = 1", "UPDATE item SET code = 0 WHERE id = 2", "", "23505"),
        ("CREATE UNIQUE INDEX ON item (note)", "UPDATE item SET note = 'same' WHERE id < 3", "", "23505"),
        ("DELETE FROM item WHERE id = 5", "INSERT INTO sale (item) VALUES (5)", "", "23503"),
        ("INSERT INTO sale (item) VALUES (5)", "DELETE FROM item WHERE id = 5", "", "23503"),
        ("ALTER TABLE item ALTER sold SET NOT NULL", "INSERT INTO item VALUES (0)", "", "23502"),
        ("ALTER TABLE item ADD CHECK (sold >= 0)", "UPDATE item SET sold = -1 WHERE id = 1", "", "23514"),
        ("ALTER TABLE item ADD tax int DEFAULT 7", "INSERT INTO item VALUES (0)", "SCHEMA ONLY", "00000"),
        ("ALTER TABLE item ALTER sold TYPE text", "UPDATE item SET sold = 3 WHERE id = 20", "", "00000"),
        ("ALTER TABLE item DROP sold", "UPDATE item SET sold = 3 WHERE id = 20", "", "23000"),
        (BACKFILL, RESALES, "USING (item.revenue = sold * 10)", "00000"),
        (BACKFILL, "INSERT INTO item VALUES (0)", "USING (item.revenue = sold * 10)", "23502"),
        (
            "ALTER TABLE item ALTER sold TYPE text USING sold || '!'",
            RESALES,
            "USING (item.sold = sold || '!')",
            "00000",
        ),
        ("DROP TABLE sale", "INSERT INTO sale (item) VALUES (5)", "", "23000"),
        ("DROP TABLE sale", "INSERT INTO sale (item) VALUES (5)", "ON CONFLICT OURS", "00000"),
        ("DROP TABLE sale", "INSERT INTO sale (item) VALUES (5)", "ON CONFLICT THEIRS", "00000"),
    ];
    let server = Server::start();
    let mut session = server.connect();
    session.run(SHOP);
    session.run("CREATE SNAPSHOT start; CREATE SNAPSHOT priced FROM BRANCH dev");
    for (change, write, options, state) in cases {
        session.run("RESET BRANCH main TO SNAPSHOT start; RESET BRANCH dev TO SNAPSHOT priced");
        server.connect_to("postgres/dev").run(change);
        assert_eq!(
            beside(&server, write, &format!("MERGE BRANCH dev {options}")),
            state,
            "{change}; {write}; {options}"
        );

        session.run("CREATE BRANCH calm FROM SNAPSHOT start");
        let mut calm = server.connect_to("postgres/calm");
        calm.run(write);
        assert_eq!(calm.state(&format!("MERGE BRANCH dev {options}")), state);
        for query in [
            "TABLE item",
            "SELECT id FROM item WHERE stock = 80",
            "SELECT item FROM sale",
            "SELECT count(*) FROM visit",
        ] {
            assert!(session.cells(query).ok() == calm.cells(query).ok(), "{query} after {change}; {write}; {options}");
        }
        session.run("DROP BRANCH calm");
    }
}

#[test]
fn a_restore_overrides_writes_to_its_table_and_keeps_the_others() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(SHOP);
    let restore = "RESTORE TABLE item FROM BRANCH dev";
    assert_eq!(beside(&server, "INSERT INTO item VALUES (0); INSERT INTO sale (item) VALUES (0)", restore), "23503");
    session.run("DELETE FROM sale");
    assert_eq!(beside(&server, "UPDATE item SET sold = 1; INSERT INTO sale (item) VALUES (7)", restore), "00000");
    assert_eq!(
        session.rows("SELECT count(*), sum(sold), max(price), (SELECT item FROM sale) FROM item"),
        ["3000|0|11|7"]
    );
}

#[test]
fn a_merge_that_is_stopped_at_its_last_step_leaves_nothing() {
    let server = Server::start();
    let (mut session, mut writer) = (server.connect(), server.connect());
    session.run(SHOP);
    writer.run("BEGIN; UPDATE item SET sold = 1 WHERE id = 20");
    assert_eq!(session.state("SET lock_timeout = 50; MERGE BRANCH dev"), "55P03");
    writer.run("COMMIT");
    assert_eq!(session.rows("SELECT max(price), sum(sold) FROM item"), ["10|1"]);
    assert_eq!(session.rows("SELECT count(*) FROM minuet.snapshots WHERE branch IS NULL"), ["0"]);
    session.run("MERGE BRANCH dev");
    assert_eq!(session.rows("SELECT max(price), sum(sold) FROM item"), ["11|1"]);
}

#[test]
fn no_write_is_lost_or_fails_beside_a_series_of_large_merges() {
    let mut server = Server::start();
    let (mut admin, is_over) = (server.connect(), AtomicBool::new(false));
    admin.run(SHOP);
    let sales: usize = thread::scope(|scope| {
        let writers = [0, 1, 2].map(|seed| {
            let (mut session, mut random, is_over) = (server.connect(), Rng::with_seed(seed), &is_over);
            let sell = move |_| {
                let id = random.u32(1..=3000);
                session.run(&format!("UPDATE item SET stock = stock - 1, sold = sold + 1 WHERE id = {id}"));
                session.run(&format!("INSERT INTO sale (item) VALUES ({id})"));
                session.run("INSERT INTO visit DEFAULT VALUES");
            };
            scope.spawn(move || (0..).take_while(|_| !is_over.load(Ordering::Relaxed)).map(sell).count())
        });
        let restock = |round| {
            format!(
                "ALTER TABLE dev.item ADD c{round} int; UPDATE dev.item SET stock = stock + 1, c{round} = 1; MERGE BRANCH dev"
            )
        };
        let states: Vec<_> = (0..5).map(|round| admin.state(&restock(round))).collect();
        is_over.store(true, Ordering::Relaxed);
        assert_eq!(states, ["00000"; 5]);
        writers.into_iter().map(|writer| writer.join().unwrap()).sum()
    });
    server.crash_and_restart();
    let mut session = server.connect();
    assert_eq!(
        session.rows("SELECT sum(sold), 105 * 3000 - sum(stock), (SELECT count(*) FROM sale), (SELECT count(*) FROM visit), sum(c4) FROM item"),
        [format!("{sales}|{sales}|{sales}|{sales}|3000")]
    );
    let by_index = session.rows("SELECT id FROM item WHERE stock = 104 ORDER BY id");
    assert_eq!(by_index, session.rows("SELECT id FROM item WHERE stock + 0 = 104 ORDER BY id"));
}

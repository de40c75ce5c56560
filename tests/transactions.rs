//! Isolation and locking between connections.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::process::Server;
use crate::wire::Wire;

const OK: &str = "00000";

fn with_accounts() -> Server {
    let server = Server::start();
    server.connect().run(
        "CREATE TABLE accounts (id int PRIMARY KEY, balance int NOT NULL);
         INSERT INTO accounts VALUES (1, 100), (2, 100)",
    );
    server
}

fn balances(server: &Server) -> Vec<String> {
    server.connect().rows("SELECT balance FROM accounts ORDER BY id")
}

/// Runs steps in order, each on the first or second connection, and checks the SQLSTATE of each.
#[track_caller]
fn interleave(server: &Server, steps: &[(usize, &str, &str)]) {
    let mut sessions = [server.connect(), server.connect()];
    for (session, sql, state) in steps {
        assert_eq!(sessions[*session].state(sql), *state, "{sql}");
    }
}

#[test]
fn uncommitted_writes_are_seen_only_by_their_writer() {
    let server = with_accounts();
    let mut writer = server.connect();
    writer.run("BEGIN; UPDATE accounts SET balance = 0 WHERE id = 1; CREATE TABLE log (a int)");
    assert_eq!(writer.rows("SELECT sum(balance) FROM accounts"), ["100"]);
    assert_eq!(balances(&server), ["100", "100"]);
    assert_eq!(server.connect().state("SELECT * FROM log"), "42P01");
    writer.run("COMMIT");
    assert_eq!(balances(&server), ["0", "100"]);
    assert_eq!(server.connect().state("SELECT * FROM log"), OK);
}

#[test]
fn write_skew_fails_the_second_writer() {
    for read in ["SELECT sum(balance) FROM accounts", "SELECT balance FROM accounts WHERE id IN (1, 2)"] {
        let server = with_accounts();
        interleave(
            &server,
            &[
                (0, &format!("BEGIN; {read}"), OK),
                (1, &format!("BEGIN; {read}"), OK),
                (0, "UPDATE accounts SET balance = balance - 200 WHERE id = 1", OK),
                (1, "UPDATE accounts SET balance = balance - 200 WHERE id = 2", OK),
                (0, "COMMIT", OK),
                (1, "COMMIT", "40001"),
            ],
        );
        assert_eq!(balances(&server), ["-100", "100"]);
    }
}

#[test]
fn a_phantom_fails_the_second_writer() {
    interleave(
        &with_accounts(),
        &[
            (0, "BEGIN; SELECT * FROM accounts WHERE id > 2; INSERT INTO accounts VALUES (3, 0)", OK),
            (1, "BEGIN; SELECT * FROM accounts WHERE id > 2; INSERT INTO accounts VALUES (4, 0)", OK),
            (0, "COMMIT", OK),
            (1, "COMMIT", "40001"),
        ],
    );
}

#[test]
fn a_stale_read_cannot_be_written_back_unless_read_committed_is_asked_for() {
    for (level, state) in [("SERIALIZABLE", "40001"), ("REPEATABLE READ", "40001"), ("READ COMMITTED", OK)] {
        interleave(
            &with_accounts(),
            &[
                (0, &format!("BEGIN ISOLATION LEVEL {level}; SELECT balance FROM accounts WHERE id = 1"), OK),
                (1, "UPDATE accounts SET balance = 150 WHERE id = 1", OK),
                (0, "UPDATE accounts SET balance = 110 WHERE id = 1; COMMIT", state),
            ],
        );
    }
}

#[test]
fn a_transaction_that_only_reads_sees_one_moment_and_commits() {
    let server = with_accounts();
    let mut reader = server.connect();
    assert_eq!(reader.rows("BEGIN; SELECT balance FROM accounts WHERE id = 1"), ["100"]);
    server.connect().run("UPDATE accounts SET balance = 0");
    assert_eq!(reader.rows("SELECT balance FROM accounts WHERE id = 2"), ["100"]);
    assert_eq!(reader.rows("SELECT sum(balance) FROM accounts; COMMIT"), ["200"]);
}

#[test]
fn writers_of_one_row_queue_instead_of_failing() {
    let server = with_accounts();
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                let mut session = server.connect();
                for _ in 0..25 {
                    session.run("BEGIN");
                    session.run("UPDATE accounts SET balance = balance + 1 WHERE id = 1");
                    session.run("COMMIT");
                }
            });
        }
    });
    assert_eq!(balances(&server), ["300", "100"]);
}

#[test]
fn a_lone_statement_is_retried_unseen() {
    let server = with_accounts();
    thread::scope(|scope| {
        for id in [1, 2, 1, 2] {
            let mut session = server.connect();
            scope.spawn(move || {
                let sql = "UPDATE accounts SET balance = balance + (SELECT count(balance) FROM accounts) WHERE id = $1";
                (0..25).for_each(|_| assert_eq!(session.0.execute(sql, &[&id]).unwrap(), 1));
            });
        }
    });
    assert_eq!(balances(&server), ["200", "200"]);
}

#[test]
fn a_locked_row_can_be_refused_skipped_or_waited_for_briefly() {
    let server = with_accounts();
    let (mut holder, mut other) = (server.connect(), server.connect());
    holder.run("BEGIN; SELECT * FROM accounts WHERE id = 1 FOR UPDATE");
    assert_eq!(other.state("SELECT * FROM accounts WHERE id = 1 FOR UPDATE NOWAIT"), "55P03");
    assert_eq!(other.rows("SELECT id FROM accounts FOR UPDATE SKIP LOCKED"), ["2"]);
    assert_eq!(other.state("SET lock_timeout = 10; DELETE FROM accounts WHERE id = 1"), "55P03");
}

#[test]
fn a_deadlock_fails_exactly_one_side() {
    let server = with_accounts();
    let mut wires = [Wire::connect(&server), Wire::connect(&server)];
    let add = |id: usize| format!("UPDATE accounts SET balance = balance + 1 WHERE id = {id}");
    wires[0].run(&format!("BEGIN; {}", add(1)));
    wires[1].run(&format!("BEGIN; {}", add(2)));
    wires[0].query(&add(2)).send();
    wires[1].query(&add(1)).send();
    let mut outcomes = wires.each_mut().map(Wire::replies);
    outcomes.sort();
    assert_eq!(outcomes, [["ERROR 40P01", "Ready E"], ["UPDATE 1", "Ready T"]]);
    wires.iter_mut().for_each(|wire| wire.run("COMMIT"));
    assert_eq!(balances(&server), ["101", "101"]);
}

#[test]
fn a_savepoint_recovers_from_an_error_and_keeps_earlier_work() {
    let server = with_accounts();
    interleave(
        &server,
        &[
            (0, "BEGIN; UPDATE accounts SET balance = 1 WHERE id = 1; SAVEPOINT s", OK),
            (0, "UPDATE accounts SET balance = 2 WHERE id = 2", OK),
            (0, "INSERT INTO accounts VALUES (1, 0)", "23505"),
            (0, "SELECT 1", "25P02"),
            (0, "ROLLBACK TO s", OK),
            (1, "SELECT * FROM accounts WHERE id = 2 FOR UPDATE NOWAIT", OK),
            (1, "SELECT * FROM accounts WHERE id = 1 FOR UPDATE NOWAIT", "55P03"),
            (0, "COMMIT", OK),
        ],
    );
    assert_eq!(balances(&server), ["1", "100"]);
}

#[test]
fn a_parent_cannot_vanish_under_a_new_child() {
    let server = with_accounts();
    let (mut child, mut parent) = (server.connect(), Wire::connect(&server));
    child.run("CREATE TABLE cards (account int REFERENCES accounts)");
    child.run("BEGIN; INSERT INTO cards VALUES (1)");
    parent.query("DELETE FROM accounts WHERE id = 1").send();
    child.run("COMMIT");
    assert_eq!(parent.replies(), ["ERROR 23503", "Ready I"]);
}

#[test]
fn an_index_built_under_load_misses_no_row() {
    let server = with_accounts();
    let mut session = server.connect();
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut writer = server.connect();
            (3..300).for_each(|id| writer.run(&format!("INSERT INTO accounts VALUES ({id}, -{id})")));
        });
        session.run("CREATE INDEX ON accounts (balance)");
    });
    for id in 3..300 {
        assert_eq!(session.rows(&format!("SELECT id FROM accounts WHERE balance = -{id}")), [id.to_string()]);
    }
}

#[test]
fn an_analytic_query_sees_a_constant_total_during_transfers() {
    const TOTAL: &str = "SELECT sum(balance), count(*) FROM accounts";
    let server = with_accounts();
    let mut analyst = server.connect();
    analyst.run("INSERT INTO accounts SELECT generate_series(3, 20000), 100");
    assert!(analyst.rows(&format!("EXPLAIN {TOTAL}")).concat().contains("snapshot scan"));
    let transfer = |teller: usize| {
        let mut session = server.connect();
        for step in 0..150 {
            // The lower id goes first, so there is no deadlock.
            let (from, to) = (1 + (teller + step) % 5, 6 + (step * 7919 + teller) % 19_000);
            session.run(&format!("BEGIN; UPDATE accounts SET balance = balance - 3 WHERE id = {from}"));
            session.run(&format!("UPDATE accounts SET balance = balance + 3 WHERE id = {to}; COMMIT"));
        }
    };
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                assert_eq!(analyst.rows(TOTAL), ["2000000|20000"]);
            }
        });
        let outcomes = [0, 1, 2, 3].map(|teller| scope.spawn(move || transfer(teller))).map(|teller| teller.join());
        is_over.store(true, Ordering::Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    assert_eq!(analyst.rows("SELECT sum(balance) FROM accounts WHERE id + 0 <= 5"), ["-1300"]);
}

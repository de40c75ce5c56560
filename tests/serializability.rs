//! Concurrent clients across kills, whose histories must be strictly serializable. `MINUET_TRANSACTIONS` sets how many
//! transactions each workload commits.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;

use fastrand::Rng;
use postgres::error::SqlState;

use crate::checker::{Anomaly, Element, Fate, Key, Step, Transaction, check};
use crate::process::{Server, minuet, setting};
use crate::session::Session;

const CLIENTS: u64 = 6;
/// So few lists are in use at a time that transactions meet, and each is left before it grows long.
const LIVE_KEYS: u64 = 8;
const APPENDS_PER_KEY: u64 = 24;
/// Rows that no one reads, which make a scan worth handing to DataFusion.
const FILLER_ROWS: u64 = 3000;

type Outcome<T = ()> = Result<T, postgres::Error>;

fn fate_of(outcome: Outcome, session: &mut Session) -> Fate {
    let Err(error) = outcome else { return Fate::Committed };
    let Some(code) = error.code().filter(|code| **code != SqlState::TRANSACTION_RESOLUTION_UNKNOWN) else {
        return Fate::Unknown;
    };
    assert!([SqlState::T_R_SERIALIZATION_FAILURE, SqlState::T_R_DEADLOCK_DETECTED].contains(code), "{error:?}");
    // If the connection is lost here, the next transaction finds that out.
    let _ = session.cells("ROLLBACK");
    Fate::Aborted
}

/// Runs clients until so many transactions have committed, and kills the server under them now and then.
fn drive<T: Send>(
    server: &mut Server,
    commits: u64,
    run: impl Fn(&mut Session, &mut Rng) -> (Fate, T) + Sync,
) -> Vec<T> {
    let (rounds, mut results) = (2 + commits / 5000, Vec::new());
    for round in 0..rounds {
        let (sender, receiver) = mpsc::channel();
        thread::scope(|scope| {
            let start = |client| {
                let (mut session, mut rng) = (server.connect(), Rng::with_seed(round * CLIENTS + client));
                let (sender, run) = (sender.clone(), &run);
                scope.spawn(move || {
                    let mut results = Vec::new();
                    loop {
                        let (fate, result) = run(&mut session, &mut rng);
                        results.push(result);
                        match fate {
                            Fate::Committed => sender.send(()).unwrap(),
                            Fate::Aborted => {}
                            Fate::Unknown => return results,
                        }
                    }
                })
            };
            let clients: Vec<_> = (0..CLIENTS).map(start).collect();
            drop(sender);
            receiver.iter().take(commits.div_ceil(rounds) as usize).count();
            server.stop("KILL");
            results.extend(clients.into_iter().flat_map(|client| client.join().unwrap()));
        });
        server.restart();
    }
    results
}

#[derive(Default)]
pub struct Lists {
    clock: AtomicUsize,
    elements: AtomicU64,
}

/// Odd keys live in a branch, so that transactions span two.
fn table_of(key: Key) -> &'static str {
    ["lists", "side.lists"][key as usize % 2]
}

fn parse(list: &str) -> Vec<Element> {
    list.split_whitespace().map(|element| element.parse().unwrap()).collect()
}

/// By the primary key, by an index, or by an analytic scan.
fn read_list(session: &mut Session, rng: &mut Rng, table: &str, key: Key) -> Outcome<Step> {
    let column = ["id", "id", "id", "id", "twin", "id + 0"][rng.usize(..6)];
    let rows = session.cells(&format!("SELECT max(elements) FROM {table} WHERE {column} = {key}"))?;
    Ok(Step::Read(key, parse(rows[0][0].trim_start_matches("NULL"))))
}

impl Lists {
    pub fn create(session: &mut Session) -> Lists {
        session.run(&format!(
            "CREATE TABLE lists (id bigint PRIMARY KEY, twin bigint, elements text); CREATE INDEX ON lists (twin);
             INSERT INTO lists SELECT -n, -n, '' FROM generate_series(1, {FILLER_ROWS}) n; CREATE BRANCH side"
        ));
        let plan = session.rows("EXPLAIN SELECT max(elements) FROM lists WHERE id + 0 = 1").join("\n");
        assert!(plan.contains("DataFusion"), "{plan}");
        Lists::default()
    }

    fn any_key(&self, rng: &mut Rng) -> Key {
        self.elements.load(SeqCst) / APPENDS_PER_KEY + rng.u64(..LIVE_KEYS)
    }

    pub fn run(&self, session: &mut Session, rng: &mut Rng) -> (Fate, Transaction) {
        let (began, mut steps, mut ended) = (self.clock.fetch_add(1, SeqCst), Vec::new(), None);
        let kind = rng.u8(..100);
        let outcome = match kind {
            0..4 => self.read_version(session, rng, began, &mut ended, &mut steps),
            4..25 => self.step(session, rng, &mut steps),
            _ => self.block(session, rng, &mut steps),
        };
        let ended = ended.unwrap_or_else(|| self.clock.fetch_add(1, SeqCst));
        // A proxy that has stood still may have lost its snapshots.
        let error = outcome
            .as_ref()
            .err()
            .and_then(postgres::Error::as_db_error)
            .filter(|error| !error.message().contains("lease"))
            .cloned();
        let transaction = Transaction { began, ended, fate: fate_of(outcome, session), steps };
        if let Some(error) = error.filter(|_| transaction.fate == Fate::Aborted) {
            assert!(
                kind >= 25 && transaction.writes(),
                "a lone statement or a reader was aborted: {transaction:?}: {error}"
            );
        }
        (transaction.fate, transaction)
    }

    fn block(&self, session: &mut Session, rng: &mut Rng, steps: &mut Vec<Step>) -> Outcome {
        session.cells("BEGIN")?;
        (0..rng.u8(2..6)).try_for_each(|_| self.step(session, rng, steps))?;
        session.cells("COMMIT").map(drop)
    }

    fn step(&self, session: &mut Session, rng: &mut Rng, steps: &mut Vec<Step>) -> Outcome {
        let key = self.any_key(rng);
        if rng.bool() {
            return read_list(session, rng, table_of(key), key).map(|read| steps.push(read));
        }
        let (table, element) = (table_of(key), self.elements.fetch_add(1, SeqCst));
        steps.push(Step::Append(key, element));
        let sql = format!(
            "INSERT INTO {table} AS old VALUES ({key}, {key}, '{element}')
             ON CONFLICT (id) DO UPDATE SET elements = old.elements || ' {element}'"
        );
        session.cells(&sql).map(drop)
    }

    /// A new snapshot or branch is a transaction that reads at its creation, however much later it is looked at.
    fn read_version(
        &self,
        session: &mut Session,
        rng: &mut Rng,
        number: usize,
        ended: &mut Option<usize>,
        steps: &mut Vec<Step>,
    ) -> Outcome {
        let (kind, table) = match rng.bool() {
            true => ("SNAPSHOT", format!("lists AS OF SNAPSHOT v{number}")),
            false => ("BRANCH", format!("v{number}.lists")),
        };
        session.cells(&format!("CREATE {kind} v{number}"))?;
        *ended = Some(self.clock.fetch_add(1, SeqCst));
        for _ in 0..3 {
            let key = self.any_key(rng) / 2 * 2;
            steps.push(read_list(session, rng, &table, key)?);
        }
        if kind == "BRANCH" {
            // If this leaked to main, a read there would find an element that no one appended.
            session.cells(&format!("UPDATE {table} SET elements = '{}' WHERE id = {}", u64::MAX, self.any_key(rng)))?;
        }
        session.cells(&format!("DROP {kind} v{number}")).map(drop)
    }

    /// Reads every list that there could be, so that a lost commit shows.
    pub fn read_all(&self, session: &mut Session) -> Transaction {
        let keys = 0..self.elements.load(SeqCst) / APPENDS_PER_KEY + LIVE_KEYS;
        let steps = keys.map(|key| {
            let rows = session.rows(&format!("SELECT elements FROM {} WHERE id = {key}", table_of(key)));
            Step::Read(key, parse(&rows.concat()))
        });
        let began = self.clock.fetch_add(2, SeqCst);
        Transaction { began, ended: began + 1, fate: Fate::Committed, steps: steps.collect() }
    }
}

fn run_lists(mut server: Server, commits: u64) -> Vec<Transaction> {
    let lists = Lists::create(&mut server.connect());
    let mut history = drive(&mut server, commits, |session, rng| lists.run(session, rng));
    history.push(lists.read_all(&mut server.connect()));
    history
}

#[test]
fn list_appends_are_strictly_serializable() {
    assert_no_anomaly(&run_lists(Server::start(), setting("MINUET_TRANSACTIONS").unwrap_or(1000)));
}

pub fn assert_no_anomaly(history: &[Transaction]) {
    if let Some((anomaly, culprits)) = check(history).first_key_value() {
        panic!("{anomaly:?}: {:#?}", culprits.iter().map(|index| format!("{:?}", history[*index])).collect::<Vec<_>>());
    }
    let count = |fate| history.iter().filter(|transaction| transaction.fate == fate).count();
    println!("{:?} committed, aborted and unknown", [Fate::Committed, Fate::Aborted, Fate::Unknown].map(count));
}

fn without_validation() -> Server {
    Server::start_with(minuet().arg("serve").env("MINUET_SKIP_VALIDATION", "1"))
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only a debug build can skip validation")]
fn the_checker_catches_a_server_that_does_not_validate() {
    let findings = check(&run_lists(without_validation(), 1000));
    assert!(findings.contains_key(&Anomaly::GSingle) || findings.contains_key(&Anomaly::G2), "{findings:?}");
}

const ACCOUNTS: u64 = 8;
const OPENING_BALANCE: i64 = 10;

/// The client does the arithmetic, so a lost update changes the total. An account may be overdrawn as far as its
/// partner covers it, so write skew overdraws a pair.
fn transfer(session: &mut Session, rng: &mut Rng) -> Outcome {
    let from = rng.u64(..ACCOUNTS);
    let to = (from + rng.u64(1..ACCOUNTS)) % ACCOUNTS;
    session.cells("BEGIN")?;
    let mut balance = |id| -> Outcome<i64> {
        Ok(session.cells(&format!("SELECT balance FROM accounts WHERE id = {id}"))?[0][0].parse().unwrap())
    };
    let (source, partner, target) = (balance(from)?, balance(from ^ 1)?, balance(to)?);
    let amount = rng.i64(0..=(source + partner).max(0));
    session.cells(&format!("UPDATE accounts SET balance = {} WHERE id = {from}", source - amount))?;
    session.cells(&format!("UPDATE accounts SET balance = {} WHERE id = {to}", target + amount))?;
    session.cells("COMMIT").map(drop)
}

/// Whether the books are right, as a scan of the tip, a snapshot or a branch sees them.
fn audit(session: &mut Session, rng: &mut Rng) -> Outcome<bool> {
    let name = format!("v{}", rng.u64(..));
    let (kind, table) = match rng.u8(..8) {
        0 => (Some("SNAPSHOT"), format!("accounts AS OF SNAPSHOT {name}")),
        1 => (Some("BRANCH"), format!("{name}.accounts")),
        _ => (None, "accounts".to_owned()),
    };
    kind.map(|kind| session.cells(&format!("CREATE {kind} {name}"))).transpose()?;
    let sql = format!("SELECT sum(pair), min(pair) FROM (SELECT sum(balance) pair FROM {table} GROUP BY id / 2) pairs");
    let books = session.cells(&sql)?.concat();
    kind.map(|kind| session.cells(&format!("DROP {kind} {name}"))).transpose()?;
    Ok(books == [(ACCOUNTS as i64 * OPENING_BALANCE).to_string(), "0".to_owned()])
}

fn wrong_audits(mut server: Server, commits: u64) -> usize {
    server.connect().run(&format!(
        "CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint);
         INSERT INTO accounts SELECT n, CASE WHEN n < {ACCOUNTS} THEN {OPENING_BALANCE} ELSE 0 END
         FROM generate_series(0, {FILLER_ROWS}) n"
    ));
    let mut audits = drive(&mut server, commits, |session, rng| {
        let outcome = if rng.u8(..10) == 0 { audit(session, rng) } else { transfer(session, rng).map(|()| true) };
        let is_wrong = matches!(outcome, Ok(false));
        (fate_of(outcome.map(drop), session), !is_wrong)
    });
    audits.push(audit(&mut server.connect(), &mut Rng::with_seed(u64::MAX)).unwrap());
    audits.iter().filter(|is_right| !**is_right).count()
}

#[test]
fn transfers_keep_the_books_in_every_version() {
    assert_eq!(wrong_audits(Server::start(), setting("MINUET_TRANSACTIONS").unwrap_or(500)), 0);
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only a debug build can skip validation")]
fn the_audit_catches_a_server_that_does_not_validate() {
    assert!(wrong_audits(without_validation(), 500) > 0);
}

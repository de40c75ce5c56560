//! `kill -9` during commits, COPY, merges, checkpoints and recovery. `MINUET_KILLS` sets how many strike under load.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use fastrand::Rng;

use crate::process::{Server, minuet, setting};
use crate::session::Session;

/// Each adds a batch of rows, in one transaction, or none.
#[derive(Clone, Copy, Debug)]
enum Work {
    Insert,
    Copy,
    Merge,
    Checkpoint,
}

const CLIENTS: [Work; 5] = [Work::Insert, Work::Insert, Work::Copy, Work::Merge, Work::Checkpoint];
const BATCHES_PER_ROUND: u64 = 1_000_000 * CLIENTS.len() as u64;

impl Work {
    fn of(batch: u64) -> Work {
        CLIENTS[batch as usize % CLIENTS.len()]
    }

    fn rows(self) -> u64 {
        match self {
            Work::Insert => 2,
            Work::Copy => 500,
            Work::Merge => 20,
            Work::Checkpoint => 0,
        }
    }

    /// Fails with `None` if the connection is lost.
    fn run(self, session: &mut Session, batch: u64) -> Result<(), Option<postgres::Error>> {
        let insert = |table: &str, first, last| {
            format!("INSERT INTO {table} SELECT {batch}, n, 'x' FROM generate_series({first}, {last}) n")
        };
        let statements = match self {
            Work::Insert => vec!["BEGIN".into(), insert("items", 1, 1), insert("items", 2, 2), "COMMIT".into()],
            Work::Checkpoint => vec!["CHECKPOINT".into()],
            Work::Merge => vec![
                format!("CREATE BRANCH b{batch}"),
                insert(&format!("b{batch}.items"), 1, self.rows()),
                format!("MERGE BRANCH b{batch}"),
                format!("DROP BRANCH b{batch}"),
            ],
            Work::Copy => {
                let mut writer = session.0.copy_in("COPY items FROM STDIN")?;
                (1..=self.rows()).try_for_each(|n| writeln!(writer, "{batch}\t{n}\t{n:0200}")).map_err(|_| None)?;
                return Ok(writer.finish().map(drop)?);
            }
        };
        Ok(statements.iter().try_for_each(|sql| session.0.batch_execute(sql))?)
    }
}

/// Returns the batches that were acknowledged.
fn kill_under_load(server: &mut Server, round: u64, rng: &mut Rng) -> Vec<u64> {
    let (sender, receiver) = mpsc::channel();
    thread::scope(|scope| {
        for (client, work) in CLIENTS.into_iter().enumerate() {
            let (mut session, sender) = (server.connect(), sender.clone());
            scope.spawn(move || {
                for batch in (round * BATCHES_PER_ROUND + client as u64..).step_by(CLIENTS.len()) {
                    match work.run(&mut session, batch) {
                        Ok(()) if work.rows() > 0 => sender.send(batch).unwrap(),
                        Ok(()) => {}
                        Err(Some(error)) if error.as_db_error().is_some() => panic!("{work:?}: {error:?}"),
                        Err(_) => return,
                    }
                }
            });
        }
        drop(sender);
        let mut acknowledged: Vec<_> = receiver.iter().take(rng.usize(1..200)).collect();
        server.stop("KILL");
        acknowledged.extend(&receiver);
        acknowledged
    })
}

fn batches(session: &mut Session, sql: &str) -> BTreeMap<u64, u64> {
    session.cells(sql).unwrap().iter().map(|row| (row[0].parse().unwrap(), row[1].parse().unwrap())).collect()
}

#[test]
fn kills_lose_no_acknowledged_commit_and_leave_no_partial_one() {
    let began = Instant::now();
    let mut server = Server::start_with(minuet().args(["serve", "--memory-limit", "128MB"]));
    let (mut start_time, mut rng, mut promised) = (began.elapsed(), Rng::with_seed(0), BTreeSet::new());
    server.connect().run(
        "CREATE TABLE items (batch bigint, n int, filler text, PRIMARY KEY (batch, n)); CREATE INDEX ON items (n, batch)",
    );
    for round in 0..setting("MINUET_KILLS").unwrap_or(4) {
        promised.extend(kill_under_load(&mut server, round, &mut rng));
        server.kill_while_starting(start_time.mul_f64(rng.f64()));
        let began = Instant::now();
        server.restart();
        start_time = began.elapsed();

        let mut session = server.connect();
        let found = batches(&mut session, "SELECT batch, count(*) FROM items GROUP BY batch");
        assert_eq!(promised.iter().find(|batch| !found.contains_key(batch)), None, "lost in round {round}");
        assert_eq!(found.iter().find(|(batch, rows)| **rows != Work::of(**batch).rows()), None, "partial");
        let indexed = batches(&mut session, "SELECT batch, n FROM items WHERE n = 2");
        assert!(indexed.keys().eq(found.keys()), "the index differs from the table");
        // What has been seen must stay, acknowledged or not.
        promised.extend(found.into_keys());
    }
    println!("{} batches kept", promised.len());
}

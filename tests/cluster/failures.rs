//! Processes are killed and stopped under load. `MINUET_FAULTS=14` goes through every kind twice, and also requires that
//! each client is served again within 5 s, which a busy machine cannot promise.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::{Cluster, eventually, signal};
use crate::checker::{Fate, Transaction};
use crate::process::setting;
use crate::serializability::{Lists, assert_no_anomaly};

const CLIENTS: usize = 4;
pub const PROMISED: Duration = Duration::from_secs(5);

/// The signal, and the memnode and role of the victim. The leader of memnode 0 is also the steward.
pub const FAULTS: [(&str, Option<(usize, &str)>); 7] = [
    ("KILL", Some((0, "leader"))),
    ("KILL", None),
    ("STOP", Some((1, "leader"))),
    ("KILL", Some((2, "leader"))),
    ("STOP", Some((0, "leader"))),
    ("KILL", Some((1, "follower"))),
    ("STOP", None),
];

#[derive(Default)]
struct Load {
    lists: Lists,
    /// For each client, the commits that wrote.
    commits: [AtomicUsize; CLIENTS],
    is_over: AtomicBool,
}

/// Ends the clients also when the test fails.
struct Ending<'a>(&'a Load);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

impl Load {
    fn client(&self, cluster: &Cluster, client: usize) -> Vec<Transaction> {
        let (mut session, mut rng, mut history) =
            (cluster.connect(client % 2), Rng::with_seed(client as u64), Vec::new());
        while !self.is_over.load(SeqCst) {
            let (fate, transaction) = self.lists.run(&mut session, &mut rng);
            match fate {
                Fate::Committed if transaction.writes() => _ = self.commits[client].fetch_add(1, SeqCst),
                Fate::Unknown => session = cluster.connect(client % 2),
                _ => {}
            }
            history.push(transaction);
        }
        history
    }

    /// Waits until each client has committed a write that it began after this call. Only the clients of the first proxy
    /// count while the second is stopped.
    fn await_service(&self, step: usize) -> Duration {
        let (began, before) = (Instant::now(), self.commits.each_ref().map(|commits| commits.load(SeqCst)));
        let is_served = |client: usize| self.commits[client].load(SeqCst) > before[client] + 1;
        eventually("service resumes", || (0..CLIENTS).step_by(step).all(is_served).then(|| began.elapsed()))
    }

    /// Returns how long service took to resume.
    fn inject(&self, cluster: &Cluster, (name, victim): (&str, Option<(usize, &str)>)) -> Duration {
        let pid = victim.map_or_else(|| cluster.pids("proxy")[1], |(memnode, role)| cluster.replica(memnode, role));
        signal(name, pid);
        let resumed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            self.await_service(if victim.is_none() { 2 } else { 1 })
        }));
        if name == "STOP" {
            signal("CONT", pid);
        }
        cluster.await_replicas();
        self.await_service(1);
        resumed.unwrap()
    }
}

#[test]
fn no_commit_is_lost_and_no_anomaly_shows_when_processes_die() {
    let mut cluster = Cluster::start(3, 3, 2, &[]);
    let load = Load { lists: Lists::create(&mut cluster.connect(0)), ..Load::default() };
    let (mut history, mut slowest) = (Vec::new(), Duration::ZERO);
    thread::scope(|scope| {
        let (load, cluster, ending) = (&load, &cluster, Ending(&load));
        let clients: Vec<_> = (0..CLIENTS).map(|client| scope.spawn(move || load.client(cluster, client))).collect();
        load.await_service(1);
        for fault in FAULTS.into_iter().cycle().take(setting("MINUET_FAULTS").unwrap_or(3) as usize) {
            let resumed = load.inject(cluster, fault);
            println!("{fault:?}: service resumed after {resumed:.1?}");
            slowest = slowest.max(resumed);
        }
        drop(ending);
        history.extend(clients.into_iter().flat_map(|client| client.join().unwrap()));
    });
    cluster.crash_and_restart();
    history.push(load.lists.read_all(&mut cluster.connect(1)));
    assert_no_anomaly(&history);
    assert!(slowest < PROMISED || setting("MINUET_FAULTS").is_none(), "{slowest:?}");
}

#[test]
fn an_open_transaction_keeps_its_locks_and_snapshot_when_the_steward_dies() {
    let cluster = Cluster::start(1, 3, 2, &["--", "--history-retention=0"]);
    let (mut writer, mut reader, mut rival) = (cluster.connect(0), cluster.connect(0), cluster.connect(1));
    rival.run("CREATE TABLE t (id int PRIMARY KEY, n int); CREATE TABLE u AS SELECT 1 n; INSERT INTO t VALUES (1, 0)");
    reader.run("BEGIN; SELECT FROM t");
    writer.run("BEGIN; UPDATE t SET n = 1 WHERE id = 1");
    rival.run("DROP TABLE u");
    signal("KILL", cluster.replica(0, "leader"));
    assert_eq!(rival.state("SELECT FROM t WHERE id = 1 FOR UPDATE NOWAIT"), "55P03");
    writer.run("COMMIT");
    assert_eq!(rival.rows("SELECT n FROM t"), ["1"]);
    assert_eq!(reader.rows("SELECT t.n, u.n FROM t, u"), ["0|1"]);
}

#[test]
fn a_client_is_told_when_its_commit_may_yet_take_effect_and_it_does_so_whole() {
    let cluster = Cluster::start(2, 1, 1, &["--", "--history-retention=0"]);
    let (mut writer, mut reader) = (cluster.connect(0), cluster.connect(0));
    writer.run("CREATE TABLE t AS SELECT 0 n, repeat('x', 2000) filler FROM generate_series(1, 100)");
    writer.run("BEGIN; UPDATE t SET n = 1");
    let pid = cluster.replica(1, "leader");
    signal("STOP", pid);
    let states = thread::scope(|scope| {
        let read = scope.spawn(|| reader.state("SELECT sum(n) FROM t"));
        [writer.state("COMMIT"), read.join().unwrap()]
    });
    signal("CONT", pid);
    // The commit is refused outright if it had not reached the memnode yet, as when it first needed a page from there.
    let versions = eventually("it is decided", || reader.cells("SELECT n, count(*) FROM t GROUP BY n").ok());
    let outcome = (states[0].as_str(), versions.concat().join("|"));
    assert!(
        matches!((outcome.0, outcome.1.as_str()), ("08007", "1|100") | ("08007" | "57P03", "0|100")),
        "{outcome:?}"
    );
    assert_eq!(states[1], "57P03");
    println!("{outcome:?}");
}

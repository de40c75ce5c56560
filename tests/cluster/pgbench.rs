//! pgbench's default script runs on both proxies while a process is killed or stopped. `MINUET_FAULTS` is as in `failures`.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use tempfile::TempDir;

use super::failures::{FAULTS, PROMISED};
use super::{Cluster, eventually, number, signal};
use crate::client::say_skipped;
use crate::process::setting;

const CLIENTS_PER_PROXY: u64 = 2;
const RUN_TIME: Duration = Duration::from_secs(8);
/// Longer than a lease, and than the promise.
const STOP_TIME: Duration = Duration::from_millis(5500);
const ROWS: &str = "SELECT count(*) FROM pgbench_history";
const TOTALS: &str = "SELECT sum(abalance) FROM pgbench_accounts UNION SELECT sum(tbalance) FROM pgbench_tellers
    UNION SELECT sum(bbalance) FROM pgbench_branches UNION SELECT sum(delta) FROM pgbench_history";

fn pgbench(port: u16) -> Command {
    let mut command = Command::new("pgbench");
    command.arg(format!("postgres://postgres@127.0.0.1:{port}/postgres")).stdout(Stdio::null());
    command
}

fn start(port: u16, logs: &Path) -> Child {
    let options = [format!("--client={CLIENTS_PER_PROXY}"), format!("--time={}", RUN_TIME.as_secs())];
    let mut command = pgbench(port);
    command.args(["--no-vacuum", "--log"]).args(options).current_dir(logs).stderr(Stdio::null()).spawn().unwrap()
}

/// How long each acknowledged transaction took. The line of one that failed has a word there.
fn latencies(logs: &Path) -> Vec<Duration> {
    let log = fs::read_to_string(fs::read_dir(logs).unwrap().next().unwrap().unwrap().path()).unwrap();
    log.lines().filter_map(|line| line.split(' ').nth(2)?.parse().ok()).map(Duration::from_micros).collect()
}

/// Returns the longest that a client of a running proxy waited.
fn run_through(cluster: &Cluster, (name, victim): (&str, Option<(usize, &str)>)) -> Duration {
    let (session, logs) = (&mut cluster.connect(0), [(); 2].map(|()| TempDir::new().unwrap()));
    let (before, runs) = (number(session, ROWS), [0, 1].map(|proxy| start(cluster.ports[proxy], logs[proxy].path())));
    eventually("pgbench is under way", || (number(session, ROWS) > before + 10).then_some(()));
    let pid = victim.map_or_else(|| cluster.pids("proxy")[1], |(memnode, role)| cluster.replica(memnode, role));
    signal(name, pid);
    if name == "STOP" {
        thread::sleep(STOP_TIME);
        signal("CONT", pid);
    }
    let ended_well = runs.map(|mut run| run.wait().unwrap().success());
    assert!(ended_well[0] && (ended_well[1] || victim.is_none()), "a client was given an error");

    let latencies = logs.each_ref().map(|logs| latencies(logs.path()));
    let (acknowledged, stored) = (latencies.concat().len() as u64, number(session, ROWS) - before);
    let unanswered = if victim.is_none() { CLIENTS_PER_PROXY } else { 0 };
    assert!((acknowledged..=acknowledged + unanswered).contains(&stored), "{stored} of {acknowledged} are there");
    assert_eq!(session.rows(TOTALS).len(), 1, "the balances differ");
    let longest = latencies[..if victim.is_none() { 1 } else { 2 }].concat().into_iter().max().unwrap();
    println!("{name} {victim:?}: {acknowledged} commits acknowledged, {stored} stored; the longest took {longest:.1?}");
    cluster.await_replicas();
    drop(cluster.connect(1));
    longest
}

#[test]
fn every_acknowledged_transaction_is_stored_once_when_processes_die() {
    if pgbench(0).arg("--version").output().is_err() {
        return say_skipped("pgbench");
    }
    let cluster = Cluster::start(3, 3, 2, &[]);
    assert!(pgbench(cluster.ports[0]).args(["--initialize", "--init-steps=dtp"]).output().unwrap().status.success());
    // Without their filler the rows load quickly, also in a debug build.
    cluster.connect(0).run(
        "INSERT INTO pgbench_branches VALUES (1, 0); INSERT INTO pgbench_tellers SELECT n, 1, 0 FROM generate_series(1, 10) n;
         INSERT INTO pgbench_accounts SELECT n, 1, 0 FROM generate_series(1, 100000) n",
    );
    let faults = FAULTS.into_iter().cycle().take(setting("MINUET_FAULTS").unwrap_or(1) as usize);
    let longest = faults.map(|fault| run_through(&cluster, fault)).max();
    assert!(longest < Some(PROMISED) || setting("MINUET_FAULTS").is_none(), "{longest:?}");
}

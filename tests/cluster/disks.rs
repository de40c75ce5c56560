//! Replicas whose disks are full, and what a leader reads from its own.
//!
//! A small disk is a tmpfs in a mount namespace of the replica's own. Where `unshare` cannot make one, these are skipped.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::Duration;

use tempfile::TempDir;

use super::{Process, blank_memnode, eventually, found, leader_of, number, start_proxy};
use crate::process::{minuet, succeed};
use crate::session::Session;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, body text)";
const MOUNT: &str = r#"mount -t tmpfs -o size=64m tmpfs "$0" && exec "$@""#;

struct OnSmallDisk {
    process: Process,
    address: String,
    directory: TempDir,
}

impl OnSmallDisk {
    fn start() -> Option<OnSmallDisk> {
        let directory = TempDir::new().unwrap();
        let mounting = || {
            let mut command = Command::new("unshare");
            command.args(["-rm", "sh", "-c", MOUNT]).arg(directory.path());
            command
        };
        if !mounting().arg("true").output().is_ok_and(|output| output.status.success()) {
            eprintln!("skipped: unshare cannot mount a tmpfs here");
            return None;
        }
        let (process, address) =
            Process::memnode(mounting().arg(minuet().get_program()), directory.path(), "127.0.0.1:0");
        Some(OnSmallDisk { process, address, directory })
    }

    fn filler(&self) -> PathBuf {
        format!("/proc/{}/root{}/filler", self.process.0.id(), self.directory.path().display()).into()
    }

    fn fill(&self) {
        // The log sets its space aside soon after the start.
        thread::sleep(Duration::from_millis(500));
        let filled = io::copy(&mut io::repeat(0).take(1 << 30), &mut File::create(self.filler()).unwrap());
        assert_eq!(filled.unwrap_err().kind(), io::ErrorKind::StorageFull);
    }

    fn free(&self) {
        fs::remove_file(self.filler()).unwrap();
    }
}

fn insert(id: u64) -> String {
    format!("INSERT INTO t VALUES ({id}, repeat('x', 200000))")
}

/// So many entries that, after a checkpoint, the log no longer reaches back to the first.
fn outrun_the_log(session: &mut Session) {
    (1..=10).for_each(|id| session.run(&insert(id)));
    (100..300).for_each(|id| session.run(&format!("INSERT INTO t VALUES ({id})")));
    session.run("CHECKPOINT");
}

fn await_caught_up(session: &mut Session, address: &str) {
    let sql = format!("SELECT count(*) FROM minuet.nodes WHERE address = '{address}' AND lag < 10 AND bytes > 2e6");
    eventually("the replica has caught up", || (number(session, &sql) == 1).then_some(()));
}

#[test]
fn a_full_disk_refuses_writes_serves_reads_and_recovers_without_a_restart() {
    let Some(node) = OnSmallDisk::start() else { return };
    found(&[&node.address]);
    let (_proxy, mut session) = start_proxy(&node.address);
    session.run(TABLE);
    session.run(&insert(0));
    node.fill();
    assert_eq!(session.state("CHECKPOINT"), "53100");
    let refused = (1..100).find(|id| session.state(&insert(*id)) != "00000").unwrap();
    for sql in [&insert(refused), "INSERT INTO t VALUES (-1, repeat('x', 1000000))", "CREATE TABLE u (id int)"] {
        let error = session.error(sql);
        assert!(error.code().code() == "53100" && error.message().contains(&node.address), "{sql}: {error:?}");
    }
    let (_another, mut newcomer) = start_proxy(&node.address);
    assert_eq!(number(&mut newcomer, "SELECT count(*) FROM t"), refused);

    node.free();
    eventually("writes resume", || (session.state(&insert(refused)) == "00000").then_some(()));
    session.run("CHECKPOINT");
    assert_eq!(number(&mut session, "SELECT count(body) FROM t"), refused + 1);
}

#[test]
fn a_leader_with_a_full_disk_yields_and_later_catches_up() {
    let Some(first) = OnSmallDisk::start() else { return };
    let mut others = vec![blank_memnode(), blank_memnode()];
    let addresses = format!("{},{},{}", first.address, others[0].1, others[1].1);
    found(&[&addresses]);
    let (_proxy, mut session) = start_proxy(&addresses);
    session.run(TABLE);
    first.fill();
    // More than it has set aside, so that its log stalls too.
    (0..55).for_each(|id| session.run(&insert(id)));
    assert_ne!(leader_of(&mut session, 0), first.address);
    assert_eq!(session.state("CHECKPOINT"), "53100");

    first.free();
    // Now there is no majority without it.
    await_caught_up(&mut session, &first.address);
    others.pop();
    session.run(&insert(55));
    assert_eq!(number(&mut session, "SELECT count(*) FROM t"), 56);
}

#[test]
fn a_follower_takes_the_leaders_checkpoint_once_it_has_room() {
    let Some(newcomer) = OnSmallDisk::start() else { return };
    let (_process, address, _directory) = blank_memnode();
    found(&[&address]);
    let (_proxy, mut session) = start_proxy(&address);
    session.run(TABLE);
    outrun_the_log(&mut session);
    // Room for its identity and its first records, and not for the checkpoint.
    newcomer.fill();
    let filler = File::options().write(true).open(newcomer.filler()).unwrap();
    filler.set_len(filler.metadata().unwrap().len() - (1 << 20)).unwrap();
    drop(filler);
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(Duration::from_secs(3));
            newcomer.free();
        });
        succeed(minuet().args(["admin", "replicas", "0", "--add", &newcomer.address, "--join", &address]));
    });
    await_caught_up(&mut session, &newcomer.address);
    session.run(&insert(0));
}

#[test]
fn an_idle_leader_does_not_read_its_checkpoint_for_a_follower_that_is_down() {
    let mut nodes: Vec<_> = (0..3).map(|_| blank_memnode()).collect();
    let addresses = nodes.iter().map(|(_, address, _)| &**address).collect::<Vec<_>>().join(",");
    found(&[&addresses]);
    let (_proxy, mut session) = start_proxy(&addresses);
    session.run(TABLE);
    let (follower, address, directory) = nodes.pop().unwrap();
    drop(follower);
    outrun_the_log(&mut session);
    let bytes_read = || -> Option<u64> {
        let counters =
            nodes.iter().map(|(process, ..)| fs::read_to_string(format!("/proc/{}/io", process.0.id())).ok());
        counters.map(|text| text?.lines().next()?.strip_prefix("rchar: ")?.parse::<u64>().ok()).sum()
    };
    let Some(before) = bytes_read() else { return eprintln!("skipped: /proc does not count reads here") };
    thread::sleep(Duration::from_secs(3));
    let read = bytes_read().unwrap() - before;
    assert!(read < 500_000, "{read} bytes");
    let _back = Process::memnode(&mut minuet(), directory.path(), &address);
    await_caught_up(&mut session, &address);
}

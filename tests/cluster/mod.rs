//! Clusters of real processes. `MINUET_CLUSTER=1` also runs the other subjects on one.

mod analytics;
mod counts;
mod disks;
mod failures;
mod growth;
mod leadership;
mod pgbench;
mod security;
mod sharing;

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use postgres::{Config, NoTls};
use tempfile::TempDir;

use crate::process::{minuet, succeed};
use crate::session::Session;

/// For what must happen soon, on a machine that may be busy.
const PATIENCE: Duration = Duration::from_secs(60);

/// Dropping it kills it.
pub struct Process(Child);

impl Process {
    /// Returns once it has printed so many lines in which `find` finds something.
    fn start<T>(command: &mut Command, count: usize, find: impl Fn(&str) -> Option<T>) -> (Process, Vec<T>) {
        let mut process = Process(command.stdout(Stdio::piped()).spawn().unwrap());
        let lines = BufReader::new(process.0.stdout.take().unwrap()).lines().map_while(Result::ok);
        let found: Vec<_> = lines.filter_map(|line| find(&line)).take(count).collect();
        assert_eq!(found.len(), count, "{command:?} did not start");
        (process, found)
    }

    /// With its address. `command` is `minuet`, with any certificates in its environment.
    fn memnode(command: &mut Command, directory: &Path, address: &str) -> (Process, String) {
        command.args(["memnode", "--listen", address, "--data"]).arg(directory);
        let (process, mut found) = Process::start(command, 1, |line| Some(line.rsplit_once(' ')?.1.to_owned()));
        (process, found.remove(0))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// What `minuet cluster` runs. Its processes die with it.
pub struct Cluster {
    supervisor: Process,
    command: Command,
    directory: TempDir,
    ports: Vec<u16>,
}

fn port_in(line: &str) -> Option<u16> {
    line.trim().strip_prefix("psql -h 127.0.0.1 -p ")?.strip_suffix(" -U postgres")?.parse().ok()
}

fn blank_memnode() -> (Process, String, TempDir) {
    let directory = TempDir::new().unwrap();
    let (process, address) = Process::memnode(&mut minuet(), directory.path(), "127.0.0.1:0");
    (process, address, directory)
}

/// Founds a cluster on blank processes. Each memnode is given as its replicas' addresses, separated by commas.
fn found(memnodes: &[&str]) {
    succeed(minuet().args(["admin", "init"]).args(memnodes));
}

fn start_proxy(seeds: &str) -> (Process, Session) {
    let (proxy, ports) = Process::start(minuet().args(["proxy", "--listen=127.0.0.1:0", "--join", seeds]), 1, port_in);
    (proxy, try_connect(ports[0]).unwrap())
}

#[track_caller]
fn leader_of(session: &mut Session, memnode: usize) -> String {
    let sql = format!("SELECT address FROM minuet.nodes WHERE memnode = {memnode} AND role = 'leader'");
    eventually("the memnode has a leader", || session.rows(&sql).pop())
}

fn try_connect(port: u16) -> Result<Session, postgres::Error> {
    Config::new().host("127.0.0.1").port(port).user("postgres").connect(NoTls).map(Session)
}

fn signal(name: &str, pid: u32) {
    assert!(Command::new("sh").args(["-c", &format!("kill -s {name} {pid}")]).status().unwrap().success());
}

#[track_caller]
fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
fn number(session: &mut Session, sql: &str) -> u64 {
    session.rows(sql)[0].parse().unwrap()
}

#[track_caller]
fn statistic(session: &mut Session, name: &str) -> u64 {
    number(session, &format!("SELECT value FROM minuet.stats WHERE name = '{name}'"))
}

/// What it wrote to standard error, having failed.
#[track_caller]
fn complaint(Output { status, stderr, .. }: Output) -> String {
    assert!(!status.success());
    String::from_utf8(stderr).unwrap()
}

impl Cluster {
    fn start(memnodes: usize, replicas: usize, proxies: usize, more: &[&str]) -> Cluster {
        let (directory, mut command) = (TempDir::new().unwrap(), minuet());
        command.args(["cluster", "--listen", "127.0.0.1:0", "--data"]).arg(directory.path());
        command.args(
            [("memnodes", memnodes), ("replicas", replicas), ("proxies", proxies)]
                .map(|(name, n)| format!("--{name}={n}")),
        );
        let (supervisor, ports) = Process::start(command.args(more), proxies, port_in);
        Cluster { supervisor, command, directory, ports }
    }

    /// Waits for a proxy that is being started again.
    fn connect(&self, proxy: usize) -> Session {
        eventually("the proxy accepts connections", || try_connect(self.ports[proxy]).ok())
    }

    /// In the order of [`Self::addresses`], or of the proxies.
    fn pids(&self, role: &str) -> Vec<u32> {
        let list = fs::read_to_string(self.directory.path().join("pids")).unwrap();
        list.lines().filter_map(|line| line.strip_prefix(role)?.trim().parse().ok()).collect()
    }

    fn addresses(&self) -> Vec<String> {
        let list = fs::read_to_string(self.directory.path().join("addresses")).unwrap();
        list.lines().flat_map(|line| line.split(',')).map(String::from).collect()
    }

    /// The process of a replica in this role.
    fn replica(&self, memnode: usize, role: &str) -> u32 {
        let sql = format!("SELECT address FROM minuet.nodes WHERE memnode = {memnode} AND role = '{role}'");
        let address = eventually("the memnode has a leader", || self.connect(0).rows(&sql).pop());
        self.pids("memnode")[self.addresses().iter().position(|known| *known == address).unwrap()]
    }

    /// Waits until every replica is up and has nearly caught up.
    fn await_replicas(&self) {
        let missing = "SELECT address FROM minuet.nodes WHERE role = 'down' OR lag >= 100";
        eventually("all replicas are back", || self.connect(0).rows(missing).is_empty().then_some(()));
    }

    /// Kills every process at once, and starts them on the same data.
    fn crash_and_restart(&mut self) {
        let pids = [self.pids("memnode"), self.pids("proxy")].concat();
        signal("KILL", self.supervisor.0.id());
        self.supervisor.0.wait().unwrap();
        let has_ended =
            |pid| fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "));
        eventually("its processes have died with it", || pids.iter().all(has_ended).then_some(()));
        let is_free = |address: &String| std::net::TcpListener::bind(address).is_ok();
        eventually("their ports are free", || self.addresses().iter().all(is_free).then_some(()));
        (self.supervisor, self.ports) = Process::start(&mut self.command, self.ports.len(), port_in);
    }

    fn admin(&self, arguments: &[&str]) -> Output {
        minuet().arg("admin").args(arguments).arg(format!("--join={}", self.addresses().join(","))).output().unwrap()
    }
}

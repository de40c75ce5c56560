//! `minuet cluster`: starts a cluster's processes on this machine, and starts again any that dies.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use minuet_cluster::{Network, admin};
use minuet_engine::OrSqlError;
use minuet_storage::cluster::MAX_MEMNODES;
use minuet_storage::private;
use minuet_types::{Error, Result, bail, error};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::runtime;
use crate::limits::MIN_MEMORY_BYTES;
use crate::{logging, machine};

/// Below those that systems give to outgoing connections, so that a memnode finds its port free when it comes back.
const MEMNODE_PORTS: std::ops::Range<u16> = 10_000..30_000;
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const RESTART_DELAY: Duration = Duration::from_secs(1);
const STOP_PATIENCE: Duration = Duration::from_secs(10);
const PSQL_LINE: &str = "  psql ";

#[derive(clap::Args)]
#[group(id = "cluster")]
pub struct Options {
    /// Holds a directory for each replica, and `pids`, which lists the processes
    #[arg(long, value_name = "DIR", env = "MINUET_DATA", default_value = "./minuet-cluster")]
    data: PathBuf,
    /// The first proxy's address; each of the others takes the next port
    #[arg(long, value_name = "ADDR", env = "MINUET_LISTEN", default_value = "127.0.0.1:5433")]
    listen: String,
    #[arg(long, value_name = "N", env = "MINUET_MEMNODES", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=MAX_MEMNODES as i64))]
    memnodes: u8,
    /// For each memnode
    #[arg(long, value_name = "R", env = "MINUET_REPLICAS", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=7))]
    replicas: u8,
    #[arg(long, value_name = "P", env = "MINUET_PROXIES", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    proxies: u8,
    /// Found the cluster on a copy of this data directory, whose server must have stopped
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    /// Options for each `minuet proxy`
    #[arg(last = true, value_name = "PROXY OPTIONS")]
    proxy_options: Vec<OsString>,
}

struct Process {
    role: &'static str,
    arguments: Vec<OsString>,
    child: Child,
    died: Option<Instant>,
}

fn io_error(what: impl std::fmt::Display) -> impl Fn(io::Error) -> Error {
    move |cause| error!(IO_ERROR, "could not {what}: {cause}")
}

pub fn run(options: &Options) -> Result<()> {
    let (host, port) =
        options.listen.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse::<u16>().ok()?))).unzip();
    let (Some(host), Some(port)) = (host, port.filter(|port| port.checked_add(options.proxies.into()).is_some()))
    else {
        bail!(INVALID_PARAMETER_VALUE, "--listen takes a host and a port, as in 127.0.0.1:5433");
    };
    let mut signals = Signals::new([SIGINT, SIGTERM]).map_err(io_error("handle signals"))?;
    let (memnodes, mut processes) = (addresses(options)?, Vec::new());
    let count = memnodes.concat().len() + usize::from(options.proxies);
    let memory =
        format!("--memory-limit={}MB", (machine::default_memory_limit() / count as u64).max(MIN_MEMORY_BYTES) >> 20);
    for (memnode, replicas) in memnodes.iter().enumerate() {
        for (replica, address) in replicas.iter().enumerate() {
            let directory = options.data.join(format!("memnode-{memnode}-{replica}"));
            let arguments = [format!("--listen={address}").into(), (&memory).into(), "--data".into(), directory.into()];
            processes.push(Process::start("memnode", arguments.into())?);
        }
    }
    processes.iter_mut().try_for_each(|process| process.await_line("").map(drop))?;
    found_once(&memnodes, options.from.as_deref())?;

    let mut lines = Vec::new();
    for index in 0..options.proxies {
        let mut arguments = options.proxy_options.clone();
        let sets_memory = arguments.iter().any(|argument| argument.as_encoded_bytes().starts_with(b"--memory-limit"));
        arguments.extend((!sets_memory).then(|| (&memory).into()));
        arguments.push(format!("--join={}", memnodes.concat().join(",")).into());
        let listen = |port: u16| OsString::from(format!("--listen={host}:{port}"));
        arguments.push(listen(if port == 0 { 0 } else { port + u16::from(index) }));
        let mut proxy = Process::start("proxy", arguments)?;
        let line = proxy.await_line(PSQL_LINE)?;
        // A port that the system chose is kept for a restart.
        let chosen = line.split(' ').skip_while(|word| *word != "-p").nth(1).and_then(|port| port.parse().ok());
        proxy.arguments.last_mut().into_iter().zip(chosen).for_each(|(last, port)| *last = listen(port));
        lines.push(line);
        processes.push(proxy);
    }
    write_pids(&options.data, &processes)?;
    let Options { data, memnodes, replicas, .. } = options;
    println!("Minuet is serving {} from {memnodes} memnodes of {replicas} replicas. Connect with:", data.display());
    println!("{}", lines.join("\n"));

    while signals.pending().next().is_none() {
        thread::sleep(POLL_INTERVAL);
        if processes.iter_mut().map(Process::revive).fold(false, |any, revived| any | revived) {
            write_pids(data, &processes)?;
        }
    }
    // The proxies first, since they still have things to write.
    for role in ["proxy", "memnode"] {
        let mut stopping: Vec<_> = processes.extract_if(.., |process| process.role == role).collect();
        // Writing fails only to one that has ended already.
        stopping
            .iter_mut()
            .filter_map(|process| process.child.stdin.as_mut())
            .for_each(|input| _ = input.write_all(b"\n"));
        stopping.into_iter().for_each(Process::reap);
    }
    fs::remove_file(data.join("pids")).map_err(io_error("remove the list of processes"))
}

/// Each memnode's replicas. They are chosen once, since replicas know each other by address.
fn addresses(options: &Options) -> Result<Vec<Vec<String>>> {
    let (path, (memnodes, replicas)) =
        (options.data.join("addresses"), (usize::from(options.memnodes), usize::from(options.replicas)));
    let is_own = |name: &str| ["addresses", "pids"].contains(&name) || name.starts_with("memnode-");
    private::claim_directory(&options.data, is_own).map_err(io_error(format!("create {}", options.data.display())))?;
    if path.exists() {
        let text = fs::read_to_string(&path).map_err(io_error(format!("read {}", path.display())))?;
        let known: Vec<Vec<_>> = text.lines().map(|line| line.split(',').map(String::from).collect()).collect();
        if known.len() != memnodes || known.iter().any(|group| group.len() != replicas) {
            let (data, replicas) = (options.data.display(), known.first().map_or(0, Vec::len));
            bail!(INVALID_PARAMETER_VALUE, "{data} was made with --memnodes {} --replicas {replicas}", known.len());
        }
        return Ok(known);
    } else if options.data.join("manifest").exists() {
        return Err(error!(
            INVALID_PARAMETER_VALUE,
            "{} is the data directory of a single server",
            options.data.display()
        )
        .with_hint("Pass it as --from, with another directory as --data."));
    }
    let start = getrandom::u32().map_err(Error::internal)? as usize % MEMNODE_PORTS.len();
    let ports = MEMNODE_PORTS.cycle().skip(start).take(MEMNODE_PORTS.len());
    let free = ports.filter(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok());
    let chosen: Vec<_> = free.take(memnodes * replicas).map(|port| format!("127.0.0.1:{port}")).collect();
    let chosen: Vec<Vec<_>> = chosen.chunks(replicas).map(Vec::from).collect();
    replace(&path, &chosen.iter().map(|group| group.join(",") + "\n").collect::<String>()).map(|()| chosen)
}

fn found_once(memnodes: &[Vec<String>], from: Option<&Path>) -> Result<()> {
    let (network, runtime) = (Network::tcp(None), runtime(1)?);
    match runtime.block_on(admin::is_founded(&network, memnodes)).sql()? {
        true if from.is_some() => bail!(INVALID_PARAMETER_VALUE, "--from is only for a new cluster"),
        true => Ok(()),
        false => super::admin::init(&runtime, &network, memnodes, from),
    }
}

fn write_pids(data: &Path, processes: &[Process]) -> Result<()> {
    let line = |process: &Process| format!("{} {}\n", process.role, process.child.id());
    replace(&data.join("pids"), &processes.iter().map(line).collect::<String>())
}

fn replace(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension("new");
    let file = private::file_options().create(true).truncate(true).open(&draft);
    let written = file.and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()));
    written.and_then(|()| fs::rename(&draft, path)).map_err(io_error(format!("write {}", path.display())))
}

impl Process {
    fn start(role: &'static str, arguments: Vec<OsString>) -> Result<Process> {
        Ok(Process { child: spawn(role, &arguments, Stdio::piped())?, role, arguments, died: None })
    }

    /// The first line that it prints with this beginning, which it does once it is ready.
    fn await_line(&mut self, start: &str) -> Result<String> {
        let mut lines = self.child.stdout.take().into_iter().flat_map(|output| BufReader::new(output).lines());
        let line =
            lines.find(|line| line.as_ref().map_or(true, |line| line.starts_with(start))).and_then(io::Result::ok);
        line.ok_or_else(|| error!(SYSTEM_ERROR, "a {} did not start", self.role))
    }

    /// Returns whether it is now another process.
    fn revive(&mut self) -> bool {
        let Ok(Some(status)) = self.child.try_wait() else { return false };
        if self.died.get_or_insert_with(Instant::now).elapsed() < RESTART_DELAY {
            return false;
        }
        tracing::warn!("starting a {} again, which ended with {status}", self.role);
        self.died = None;
        let spawned = spawn(self.role, &self.arguments, Stdio::null()).inspect_err(|error| tracing::error!("{error}"));
        spawned.map(|child| self.child = child).is_ok()
    }

    fn reap(mut self) {
        let began = Instant::now();
        while matches!(self.child.try_wait(), Ok(None)) && began.elapsed() < STOP_PATIENCE {
            thread::sleep(POLL_INTERVAL / 10);
        }
        // Both fail only if it has ended already.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// The child stops when its standard input closes. It is in a group of its own, so that Ctrl-C reaches only this process.
fn spawn(role: &str, arguments: &[OsString], output: Stdio) -> Result<Child> {
    use std::os::unix::process::CommandExt;
    let mut command = Command::new(env::current_exe().map_err(io_error("find this program"))?);
    for variable in ["MINUET_CLUSTER_CA", "MINUET_CLUSTER_CERT", "MINUET_CLUSTER_KEY"] {
        command.env_remove(variable);
    }
    command
        .args([role, "--supervised"])
        .args(arguments)
        .args(logging::flags())
        .stdin(Stdio::piped())
        .stdout(output)
        .process_group(0);
    command.spawn().map_err(io_error(format!("start a {role}")))
}

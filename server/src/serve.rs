//! `minuet serve`: from opening the data directory to the last checkpoint.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use minuet_engine::limits::STACK_BYTES;
use minuet_engine::{Engine, FileRoot, MemoryLimit};
use minuet_types::{Result, bail, error};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use socket2::{SockRef, TcpKeepalive};
use tokio::runtime::Runtime;

use crate::connection::{self, Server, Tls, TlsOptions};
use crate::hba::HbaFile;
use crate::limits::{
    DEFAULT_MAX_CONNECTIONS, DEFAULT_STARTUP_TIMEOUT_SECONDS, KEEPALIVE_IDLE, MIN_MEMORY_BYTES, RESERVED_DESCRIPTORS,
    SPARE_SOCKETS, THREAD_KEEP_TIME,
};
use crate::listening::{Door, listen, password};
use crate::monitor::{Monitor, MonitorOptions};
use crate::protocol::{Outbox, Socket};
use crate::registry::Registry;
use crate::scram::Verifier;
use crate::{allocator, machine, quantity};

const DOOR: Door = Door { flag: "--listen", password_flag: "--password-file", password_variable: "MINUET_PASSWORD" };
const MAX_SOCKET_THREADS: usize = 4;
/// Keeps a lack of file descriptors from becoming a busy loop.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Options {
    /// The data directory, made if it is missing
    #[arg(long, value_name = "DIR", env = "MINUET_DATA", default_value = "./minuet-data")]
    data: PathBuf,
    #[command(flatten)]
    front: Front,
}

/// What a server and a proxy of a cluster have in common.
#[derive(clap::Args)]
pub struct Front {
    /// The address to listen on; any but loopback needs a password
    #[arg(long, value_name = "ADDR", env = "MINUET_LISTEN", default_value = "127.0.0.1:5433")]
    listen: String,
    /// Ask every client for the password on this file's first line [default: $MINUET_PASSWORD, if set]
    #[arg(long, value_name = "FILE", env = "MINUET_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    tls: TlsOptions,
    /// Decide who may connect, and how, by these rules in the format of pg_hba.conf; SIGHUP reads them again
    #[arg(long, value_name = "FILE", env = "MINUET_HBA_FILE")]
    hba_file: Option<PathBuf>,
    /// The most sessions at once
    #[arg(long, value_name = "N", env = "MINUET_MAX_CONNECTIONS", default_value_t = DEFAULT_MAX_CONNECTIONS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
    /// The time that a new connection has to authenticate
    #[arg(long, value_name = "SECONDS", env = "MINUET_STARTUP_TIMEOUT", default_value_t = DEFAULT_STARTUP_TIMEOUT_SECONDS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    startup_timeout: u32,
    /// The memory for pages, caches, transactions and queries, in MB or GB [default: 80% of the machine's, at most the cgroup's]
    #[arg(long, value_name = "SIZE", env = "MINUET_MEMORY_LIMIT", value_parser = quantity::bytes)]
    memory_limit: Option<u64>,
    /// How far back automatic snapshots reach, in s, min, h or d; 0 takes none
    #[arg(long, value_name = "TIME", env = "MINUET_HISTORY_RETENTION", default_value = "24h", value_parser = quantity::seconds)]
    history_retention: u64,
    /// The memory that automatic snapshots may add, in kB, MB or GB
    #[arg(long, value_name = "SIZE", env = "MINUET_HISTORY_MEMORY", default_value = "512MB", value_parser = quantity::bytes)]
    history_memory: u64,
    /// The disk space for dropped tables, branches and databases that can still be restored, in MB or GB
    #[arg(long, value_name = "SIZE", env = "MINUET_HISTORY_DISK", default_value = "32GB", value_parser = quantity::bytes)]
    history_disk: u64,
    /// Let read_csv and read_parquet read the files under this directory [default: none]
    #[arg(long, value_name = "DIR", env = "MINUET_FILE_ROOT")]
    file_root: Option<PathBuf>,
    /// Let CREATE EXTENSION run the control files and SQL scripts in this directory [default: none]
    #[arg(long, value_name = "DIR", env = "MINUET_EXTENSION_DIR")]
    extension_dir: Option<PathBuf>,
    /// The isolation level of transactions for which no database, role or session chooses one
    #[arg(long, value_name = "LEVEL", env = "MINUET_DEFAULT_ISOLATION", default_value = "serializable")]
    #[arg(value_parser = ["serializable", "repeatable-read", "read-committed"])]
    default_isolation: String,
    /// Log each statement that takes at least this long, in ms, s or min; 0 logs all
    #[arg(long, value_name = "TIME", env = "MINUET_SLOW_QUERY", value_parser = quantity::milliseconds)]
    slow_query: Option<u64>,
    #[command(flatten)]
    monitor: MonitorOptions,
}

pub fn run(options: &Options) -> Result<()> {
    serve(&options.front, &options.data.display().to_string(), |memory| Engine::open(&options.data, memory))
}

/// Returns after a signal. `data` says what is served.
pub fn serve(options: &Front, data: &str, open: impl FnOnce(MemoryLimit) -> Result<Engine>) -> Result<()> {
    let memory = memory_limit(options.memory_limit)?;
    let verifier = password(&DOOR, options.password_file.as_deref())?.as_deref().map(Verifier::new).transpose()?;
    let file_root = options.file_root.as_deref().map(FileRoot::new).transpose()?;
    if let Some(directory) = options.extension_dir.as_ref().filter(|directory| !directory.is_dir()) {
        return Err(error!(UNDEFINED_FILE, "--extension-dir \"{}\" is not a directory", directory.display()));
    }
    let tls = Tls::load(&options.tls)?;
    let has_authority = tls.as_ref().is_some_and(|tls| tls.verifies_clients);
    let hba = options.hba_file.as_deref().map(|path| HbaFile::load(path, has_authority)).transpose()?;
    let (listener, address) = listen(&DOOR, &options.listen, verifier.is_some())?;
    let monitor = Monitor::bind(&options.monitor)?;
    let max_sockets = max_sockets(options.max_connections);
    let server = Arc::new(Server {
        engine: open(memory)?,
        registry: Arc::new(Registry::new(options.max_connections as usize, max_sockets)),
        verifier,
        tls,
        hba,
        startup_timeout: Duration::from_secs(options.startup_timeout.into()),
    });
    server.engine.keep_history(Duration::from_secs(options.history_retention), options.history_memory);
    server.engine.keep_dropped(options.history_disk, options.history_memory);
    options.slow_query.inspect(|threshold| server.engine.log_slow_queries(Duration::from_millis(*threshold)));
    if let Some(root) = file_root {
        server.engine.allow_files(root);
    }
    if let Some(directory) = &options.extension_dir {
        server.engine.allow_extensions(directory.clone());
    }
    server.engine.set_default_isolation(&options.default_isolation.replace('-', " "));
    let page = monitor.map(|monitor| monitor.start(server.engine.clone())).transpose()?;
    let mut signals = Signals::new([SIGINT, SIGTERM].into_iter().chain(server.hba.as_ref().map(|_| SIGHUP)))
        .map_err(|cause| error!(SYSTEM_ERROR, "could not handle signals: {cause}"))?;
    let not_started = |cause| error!(SYSTEM_ERROR, "could not start serving: {cause}");
    let runtime = start_runtime(max_sockets).map_err(not_started)?;
    listener.set_nonblocking(true).map_err(not_started)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) }).map_err(not_started)?;
    runtime.spawn(accept(listener, server.clone()));
    let ((keep_tending, stopped), engine) = (mpsc::channel::<()>(), server.engine.clone());
    let mut sweeper = minuet_engine::Sweeper::default();
    let tend = move || while stopped.recv_timeout(engine.tend(&mut sweeper)) == Err(RecvTimeoutError::Timeout) {};
    thread::Builder::new().name("upkeep".into()).spawn(tend).map_err(not_started)?;
    if let Err(cause) = announce(data, address, page) {
        tracing::warn!("listening on {address}, but could not write to standard output: {cause}");
    }

    while let (Some(SIGHUP), Some(hba)) = (signals.forever().next(), &server.hba) {
        match hba.reload() {
            Ok(()) => tracing::info!("read the access rules again"),
            Err(error) => tracing::error!("keeping the earlier access rules: {error}"),
        }
    }
    tracing::info!("shutting down");
    drop(keep_tending);
    server.registry.close_all();
    runtime.shutdown_background();
    server.engine.close()
}

pub fn memory_limit(given: Option<u64>) -> Result<MemoryLimit> {
    let bytes = given.unwrap_or_else(|| machine::default_memory_limit().max(MIN_MEMORY_BYTES));
    if bytes < MIN_MEMORY_BYTES {
        bail!(INVALID_PARAMETER_VALUE, "--memory-limit must be at least {}MB", MIN_MEMORY_BYTES >> 20);
    }
    allocator::keep_within(bytes);
    Ok(MemoryLimit(bytes.try_into().unwrap_or(usize::MAX)))
}

fn announce(data: &str, address: SocketAddr, page: Option<SocketAddr>) -> io::Result<()> {
    let host = if address.ip().is_unspecified() { "localhost".to_owned() } else { address.ip().to_string() };
    let (version, port) = (env!("CARGO_PKG_VERSION"), address.port());
    let mut out = io::stdout().lock();
    page.iter().try_for_each(|page| writeln!(out, "The status page, /metrics and /health are at http://{page}/"))?;
    writeln!(out, "Minuet {version} is serving {data} on {address}. Connect with:")?;
    writeln!(out, "  psql -h {host} -p {port} -U postgres")
}

/// Its workers only wait for sockets and log clients in. Statements run on its pool of blocking threads, which has one
/// for every connection that needs one.
fn start_runtime(max_sockets: usize) -> io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(thread::available_parallelism().map_or(1, usize::from).min(MAX_SOCKET_THREADS));
    builder.max_blocking_threads(max_sockets).thread_keep_alive(THREAD_KEEP_TIME);
    builder.thread_name("connection").thread_stack_size(STACK_BYTES).enable_all().build()
}

/// As many as the limit on open files allows, once the store has its share.
fn max_sockets(max_connections: u32) -> usize {
    let wanted = u64::from(max_connections) + SPARE_SOCKETS as u64;
    // The usual soft limit, 1024, is less than the connections and the data files need.
    let descriptors = rlimit::increase_nofile_limit(u64::MAX).unwrap_or_else(|cause| {
        tracing::warn!("could not raise the limit on open files: {cause}");
        u64::MAX
    });
    let allowed = descriptors - RESERVED_DESCRIPTORS.min(descriptors / 2);
    if allowed < wanted {
        tracing::warn!("the limit on open files, {descriptors}, leaves room for only {allowed} connections");
    }
    wanted.min(allowed) as usize
}

async fn accept(listener: tokio::net::TcpListener, server: Arc<Server>) {
    loop {
        let stream = listener.accept().await.and_then(|(stream, _)| stream.into_std());
        if let Err(cause) = stream.and_then(|stream| start_connection(stream, &server)) {
            tracing::warn!("could not accept a connection: {cause}");
            tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
        }
    }
}

fn start_connection(stream: TcpStream, server: &Arc<Server>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    // A client whose machine vanishes must not hold its locks for ever.
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_IDLE))?;
    let stream = Arc::new(stream);
    match server.registry.admit(stream.clone()) {
        Ok(ticket) => drop(tokio::spawn(connection::serve(Socket::new(stream), server.clone(), ticket))),
        // At once, so that refused sockets cannot pile up.
        Err(refusal) => _ = Outbox::new(Arc::new(Socket::new(stream))).fatal(&refusal).now_or_never(),
    }
    Ok(())
}

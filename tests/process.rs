//! A running server.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use postgres::{Config, NoTls};
use tempfile::TempDir;

use crate::session::Session;

pub struct Server {
    child: Child,
    command: Command,
    directory: TempDir,
    pub port: u16,
}

/// `MINUET_BINARY` names another build to test, such as a release build for the long runs.
pub fn minuet() -> Command {
    let mut command = Command::new(env::var_os("MINUET_BINARY").unwrap_or(env!("CARGO_BIN_EXE_minuet").into()));
    command.env_remove("MINUET_PASSWORD");
    command
}

/// What a command prints. It must succeed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The command must fail in an orderly way, and give the reason.
#[track_caller]
pub fn assert_fails(command: &mut Command, reason: &str) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.code() == Some(1) && said.contains(reason), "{command:?}: {}: {said}", output.status);
}

/// Waits for something that the server does in its own time.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    for _ in 0..3000 {
        if holds() {
            return;
        }
        thread::sleep(Duration::from_millis(20));
    }
    panic!("never came true: {what}");
}

/// A number from the environment, which makes a test longer.
pub fn setting(variable: &str) -> Option<u64> {
    env::var(variable).ok().map(|text| text.parse().expect(variable))
}

/// A path from the root of the repository.
pub fn project_path(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

impl Server {
    pub fn start() -> Server {
        Server::start_with(minuet().arg("serve"))
    }

    pub fn start_with(command: &mut Command) -> Server {
        Server::start_in(TempDir::new().unwrap(), command)
    }

    pub fn start_in(directory: TempDir, template: &Command) -> Server {
        let mut command = minuet();
        let mut arguments: Vec<_> = template.get_args().collect();
        // `MINUET_CLUSTER=1` runs any test on a cluster of three memnodes.
        if setting("MINUET_CLUSTER").is_some() && arguments.first().is_some_and(|first| *first == "serve") {
            arguments.splice(..1, ["cluster", "--"].map(OsStr::new));
        }
        let (own, passed_on) =
            arguments.split_at(arguments.iter().position(|word| *word == "--").unwrap_or(arguments.len()));
        command.args(own).args(["--listen", "127.0.0.1:0", "--data"]).arg(directory.path()).args(passed_on);
        command.envs(template.get_envs().filter_map(|(name, value)| Some((name, value?)))).stdout(Stdio::piped());
        let (child, port) = launch(&mut command);
        Server { child, command, directory, port }
    }

    /// `command` runs the server with the arguments that it is given.
    pub fn start_wrapped(directory: TempDir, mut command: Command) -> Server {
        command.args(["--listen", "127.0.0.1:0", "--data"]).arg(directory.path()).stdout(Stdio::piped());
        let (child, port) = launch(&mut command);
        Server { child, command, directory, port }
    }

    pub fn data(&self) -> &Path {
        self.directory.path()
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    pub fn config(&self) -> Config {
        let mut config = Config::new();
        config.host("127.0.0.1").port(self.port).user("postgres");
        // On a cluster, `MINUET_DISTRIBUTE=always` or `shuffle` takes even small tables to the workers.
        if let Ok(distribution) = env::var("MINUET_DISTRIBUTE") {
            config.options(&format!("-c minuet.distribute={distribution}"));
        }
        config
    }

    pub fn connect(&self) -> Session {
        self.connect_to("postgres")
    }

    pub fn connect_to(&self, database: &str) -> Session {
        Session(self.config().dbname(database).connect(NoTls).unwrap())
    }

    /// Sends a signal, such as `KILL`, and waits for the process to end.
    pub fn stop(&mut self, signal: &str) -> ExitStatus {
        self.signal(signal);
        self.child.wait().unwrap()
    }

    pub fn signal(&self, signal: &str) {
        let kill = format!("kill -s {signal} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// How many of its threads have this name. Only Linux tells.
    pub fn threads(&self, name: &str) -> Option<usize> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id())).ok()?.map_while(Result::ok);
        Some(
            threads
                .filter(|each| fs::read_to_string(each.path().join("comm")).is_ok_and(|own| own.trim() == name))
                .count(),
        )
    }

    /// Starts again on the same data and with the same options, after [`Self::stop`].
    pub fn restart(&mut self) {
        (self.child, self.port) = launch(&mut self.command);
    }

    /// Starts again and is killed after `delay`, whether it has recovered by then or not.
    pub fn kill_while_starting(&mut self, delay: Duration) {
        self.child = self.command.spawn().unwrap();
        thread::sleep(delay);
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// The most memory that the process has had, less what its code takes now. Only Linux tells, and not under a cap,
    /// where it drops code.
    pub fn peak_data_bytes(&self) -> Option<u64> {
        if env::var_os("MINUET_UNCAPPED_BINARY").is_some() {
            return None;
        }
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let kilobytes = |name| {
            status.lines().find_map(|line| line.strip_prefix(name)?.trim().strip_suffix(" kB")?.parse::<u64>().ok())
        };
        Some((kilobytes("VmHWM:")? - kilobytes("RssFile:")?) << 10)
    }

    pub fn crash_and_restart(&mut self) {
        assert!(!self.stop("KILL").success());
        self.restart();
    }
}

/// Learns the port as a user does, from the psql line.
fn launch(command: &mut Command) -> (Child, u16) {
    let mut child = command.spawn().unwrap();
    let port = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .map_while(Result::ok)
        .find_map(|line| line.trim().strip_prefix("psql -h 127.0.0.1 -p ")?.strip_suffix(" -U postgres")?.parse().ok());
    match port {
        Some(port) => (child, port),
        None => panic!("the server printed no psql line: {:?}", child.wait()),
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

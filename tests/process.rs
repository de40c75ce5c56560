//! A running server.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use postgres::{Config, NoTls};
use tempfile::TempDir;

use crate::session::Session;

pub struct Server {
    child: Child,
    directory: TempDir,
    pub port: u16,
}

pub fn minuet() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_minuet"));
    command.env_remove("MINUET_PASSWORD");
    command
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
        let directory = TempDir::new().unwrap();
        let (child, port) = launch(command, directory.path());
        Server { child, directory, port }
    }

    pub fn data(&self) -> &Path {
        self.directory.path()
    }

    pub fn config(&self) -> Config {
        let mut config = Config::new();
        config.host("127.0.0.1").port(self.port).user("postgres");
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
        let kill = format!("kill -s {signal} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        self.child.wait().unwrap()
    }

    /// Starts again on the same data, after [`Self::stop`].
    pub fn restart(&mut self) {
        (self.child, self.port) = launch(minuet().arg("serve"), self.directory.path());
    }

    pub fn crash_and_restart(&mut self) {
        assert!(!self.stop("KILL").success());
        self.restart();
    }
}

/// Learns the port as a user does, from the psql line.
fn launch(command: &mut Command, data: &Path) -> (Child, u16) {
    command.args(["--listen", "127.0.0.1:0", "--data"]).arg(data).stdout(Stdio::piped());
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

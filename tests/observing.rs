//! The HTTP port, the log, EXPLAIN ANALYZE and `minuet.space`. `clients/` opens the page in a browser.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};
use std::thread;
use std::time::Duration;

use postgres::{Client, NoTls};
use tempfile::TempDir;

use crate::process::{Server, assert_fails, eventually, minuet};
use crate::session::Session;

/// A server whose HTTP port and log can be read.
struct Watched {
    child: Child,
    http: String,
    port: String,
    session: Session,
    _data: TempDir,
}

fn connect(port: &str) -> Session {
    Session(Client::connect(&format!("host=127.0.0.1 port={port} user=postgres"), NoTls).unwrap())
}

impl Watched {
    fn start(variables: &[(&str, &str)]) -> Watched {
        let (data, mut command) = (TempDir::new().unwrap(), minuet());
        command.args(["--listen=127.0.0.1:0", "--http=127.0.0.1:0", "--data"]).arg(data.path());
        let mut child =
            command.envs(variables.iter().copied()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
        let mut word_after =
            |mark, end| lines.find_map(|line| Some(line.split_once(mark)?.1.split(end).next()?.to_owned())).unwrap();
        let (http, port) = (word_after("http://", '/'), word_after(" -p ", ' '));
        let session = connect(&port);
        Watched { child, http, port, session, _data: data }
    }

    fn connect(&self) -> Session {
        connect(&self.port)
    }

    /// The status code and the body.
    fn ask(&self, request: &str, headers: &str) -> (String, String) {
        let (mut stream, mut reply) = (TcpStream::connect(&self.http).unwrap(), String::new());
        write!(stream, "{request} HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
        stream.read_to_string(&mut reply).unwrap();
        (reply[9..12].to_owned(), reply.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    fn metric(&self, name: &str) -> u64 {
        let (_, body) = self.ask("GET /metrics", "Host: localhost");
        body.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).expect(&body)
    }

    fn log(&mut self) -> String {
        self.child.kill().unwrap();
        std::io::read_to_string(self.child.stderr.take().unwrap()).unwrap()
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn metrics_follow_the_work() {
    let mut server = Watched::start(&[]);
    let before = server.metric("minuet_statements_total");
    server.session.run("CREATE TABLE t (n int); INSERT INTO t VALUES (1); CREATE BRANCH b");
    assert_eq!(server.metric("minuet_statements_total") - before, 3);
    assert_eq!([server.metric("minuet_branches"), server.metric("minuet_sessions")], [2, 1]);
    assert_eq!(server.ask("GET /health", "Host: localhost"), ("200".into(), "ok\n".into()));
    assert_eq!(server.ask("POST /metrics", "Host: localhost").0, "405");
    assert_eq!(server.ask("GET /manifest", "Host: localhost").0, "404");
    assert_eq!(server.ask("GET /status.json", "Host: elsewhere.example").0, "403");
}

#[test]
fn errors_and_times_reach_the_metrics_and_incidents_the_log() {
    let mut server = Watched::start(&[("MINUET_MEMORY_LIMIT", "128MB")]);
    server.session.run("SELECT pg_sleep(0.15); SELECT pg_advisory_lock(1)");
    assert_eq!(server.session.state("SELECT repeat('x', 200000000)"), "53200");
    assert_eq!(server.metric("minuet_errors_total{sqlstate=\"53200\"}"), 1);
    assert_eq!(server.metric("minuet_statement_seconds_bucket{le=\"+Inf\"}"), 3);
    assert!(server.metric("minuet_statement_seconds_bucket{le=\"0.1\"}") < 3);
    assert!(server.metric("minuet_disk_bytes{kind=\"log\"}") > 0);

    let mut other = server.connect();
    other.run("SELECT pg_advisory_lock(2)");
    let waiter = thread::spawn(move || other.run("SELECT pg_advisory_lock(1)"));
    eventually("it waits", || server.session.rows("SELECT count(*) FROM pg_locks WHERE NOT granted") == ["1"]);
    // Each waiter looks for a deadlock once, so the later one is the victim if the earlier has looked already.
    thread::sleep(Duration::from_millis(500));
    assert_eq!(server.session.state("BEGIN; SELECT pg_advisory_lock(2)"), "40P01");
    assert_eq!(server.session.rows("ROLLBACK; SELECT deadlocks, pg_advisory_unlock(1) FROM pg_stat_database"), ["1|t"]);
    waiter.join().unwrap();
    let log = server.log();
    assert!(log.contains("refused for lack of memory") && log.contains("deadlock") && log.contains("lock(2)"), "{log}");
}

#[test]
fn only_health_is_told_without_the_password() {
    let server = Watched::start(&[("MINUET_HTTP_PASSWORD", "secret")]);
    for path in ["/", "/metrics", "/status.json"] {
        let status = |credentials| server.ask(&format!("GET {path}"), &format!("Authorization: Basic {credentials}")).0;
        // Nothing, then "a:wrong" and "a:secret".
        assert_eq!(["", "YTp3cm9uZw==", "YTpzZWNyZXQ="].map(status), ["401", "401", "200"]);
    }
    assert_eq!(server.ask("GET /health", "Host: localhost").0, "200");
    assert_fails(minuet().args(["--listen=127.0.0.1:0", "--http=0.0.0.0:0"]), "MINUET_HTTP_PASSWORD");
}

#[test]
fn slow_statements_are_logged_one_to_a_line_and_without_passwords() {
    for format in ["json", "text"] {
        let mut server = Watched::start(&[("MINUET_SLOW_QUERY", "100ms"), ("MINUET_LOG_FORMAT", format)]);
        server.session.run("SELECT pg_sleep(0.1) AS \"two\nlines\"; CREATE USER ann PassWord 'hunter2'");
        server.session.run("SELECT 1");
        let log = server.log();
        assert!(!log.contains("hunter2") && log.lines().all(|line| line.contains("slow query")), "{log}");
        let first = log.lines().next().unwrap();
        assert!(first.contains(r"two\nlines"), "{log}");
        if format == "json" {
            let entry: serde_json::Value = serde_json::from_str(first).unwrap();
            assert!(entry["milliseconds"].as_f64().unwrap() >= 100.0 && entry["user"] == "postgres", "{entry}");
        }
    }
}

#[test]
fn explain_analyze_counts_the_rows_of_each_node_in_both_executors() {
    let server = Server::start();
    let mut session = server.connect();
    session.run("CREATE TABLE t AS SELECT n, n % 10 AS k FROM generate_series(1, 20000) n");
    for vectorize in ["on", "off"] {
        let plan = session.rows(&format!(
            "SET minuet.vectorize = {vectorize};
             EXPLAIN ANALYZE SELECT k, sum(n) FROM t WHERE k < 3 GROUP BY k HAVING min(n) > 1"
        ));
        let rows = |node| {
            let line = plan.iter().find(|line| line.trim_start().starts_with(node))?;
            line.split_once("actual rows=")?.1.split_once(" loops=1")?.0.parse().ok()
        };
        assert_eq!(["Scan", "Aggregate", "Filter"].map(rows), [6000, 3, 2].map(Some), "{plan:#?}");
        // The sample must not fall in step with the period of k.
        let estimate =
            plan.iter().find_map(|line| line.split_once("(k < 3)  (rows=")?.1.split([')', ',']).next()?.parse().ok());
        assert!((5000..7000).contains(&estimate.unwrap_or(0)), "{plan:#?}");
        assert_eq!(plan.concat().contains("in DataFusion"), vectorize == "on");
    }
}

#[test]
fn space_is_charged_to_the_only_version_that_holds_it() {
    let server = Server::start();
    let mut session = server.connect();
    session.run(
        "CREATE TABLE t AS SELECT repeat('x', 1000) AS x FROM generate_series(1, 1000); CREATE SNAPSHOT old;
         TRUNCATE t; CREATE BRANCH idle; CREATE BRANCH busy;
         INSERT INTO busy.t SELECT repeat('y', 1000) FROM generate_series(1, 2000)",
    );
    let space = "SELECT name, kind, round(bytes / 1e6) FROM minuet.space ORDER BY 1";
    assert_eq!(session.rows(space), ["busy|branch|2", "idle|branch|0", "main|branch|0", "old|snapshot|1"]);
    session.run("CREATE SNAPSHOT twin FROM BRANCH busy");
    assert_eq!(session.rows("SELECT bytes FROM minuet.space WHERE name IN ('busy', 'twin', 'idle')"), ["0"; 3]);
}

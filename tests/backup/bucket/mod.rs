//! Backups in a bucket whose store is slow, drops connections or refuses. `clients/` tests them against moto.

mod store;

use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use tempfile::TempDir;

use self::store::{Fault, Request, Store};
use crate::process::{Server, assert_fails, minuet, setting, succeed};

const PLACE: &str = "s3://backups/shop";
const DIGEST: &str =
    "SELECT count(*), sum(length(noise)), md5(string_agg(substr(noise, 99000), '' ORDER BY id)) FROM t";
const NAMED_SNAPSHOTS: &str = "SELECT count(*) FROM minuet.snapshots WHERE kind = 'named'";
/// Enough for two parts.
const LARGE: i32 = 60;

/// With so many rows of 100 kB that do not compress.
fn server_with(rows: i32) -> Server {
    let (server, mut random) = (Server::start(), fastrand::Rng::with_seed(1));
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, noise bytea)");
    for id in 0..rows {
        let mut noise = vec![0; 100_000];
        random.fill(&mut noise);
        session.0.execute("INSERT INTO t VALUES ($1, $2)", &[&id, &noise]).unwrap();
    }
    server
}

fn backup(store: &Store, server: &Server) -> Command {
    let mut command = store.command();
    command.args(["backup", "--url", &server.url(), "--to", PLACE]);
    command
}

fn restore(store: &Store, data: &TempDir) -> Command {
    let mut command = store.command();
    command.args(["restore", "--from", PLACE, "--data"]).arg(data.path());
    command
}

#[track_caller]
fn assert_restores(command: impl FnOnce(&TempDir) -> Command, original: &Server) {
    let data = TempDir::new().unwrap();
    succeed(&mut command(&data));
    assert_eq!(Server::start_in(data, &minuet()).connect().rows(DIGEST), original.connect().rows(DIGEST));
}

fn impatient(mut command: Command) -> Command {
    command.env("AWS_TIMEOUT", "1s");
    command
}

/// The numbers of objects and of unfinished uploads.
fn counts(store: &Store) -> (usize, usize) {
    let state = store.state();
    (state.objects.len(), state.uploads.len())
}

#[test]
fn a_restore_resumes_however_often_it_is_cut_and_names_the_cause_if_it_cannot() {
    let (store, server) = (Store::start(), server_with(3));
    succeed(&mut backup(&store, &server));
    let mut faults = [Fault::Stall(5000), Fault::Refuse(503)].into_iter().chain(std::iter::repeat(Fault::Cut(10_000)));
    store.set_fault(move |request| if request.reads_archive() { faults.next() } else { None });
    assert_restores(|data| impatient(restore(&store, data)), &server);

    let after_a_cut = |status| {
        move |request: &Request| {
            let fault = if request.headers.contains_key("range") { Fault::Refuse(status) } else { Fault::Cut(10_000) };
            request.reads_archive().then_some(fault)
        }
    };
    let data = TempDir::new().unwrap();
    store.set_fault(after_a_cut(503));
    assert_fails(&mut impatient(restore(&store, &data)), "503 Service Unavailable");
    store.set_fault(after_a_cut(403));
    assert_fails(&mut restore(&store, &data), "access is denied");
    assert_fails(store.command().args(["check", PLACE]), "access is denied");
    assert_fails(restore(&store, &data).env_remove("AWS_ALLOW_HTTP"), "AWS_ALLOW_HTTP=true");
}

/// `MINUET_PART_SECONDS=70` takes longer over each part than the default timeouts allow.
#[test]
fn an_upload_outlasts_slow_parts_and_lost_answers() {
    let (store, server, seconds) = (Store::start(), server_with(LARGE), setting("MINUET_PART_SECONDS"));
    let mut seen = Vec::new();
    store.set_fault(move |request| {
        let identity = (request.method.clone(), request.key.clone(), request.query.clone());
        let is_repeat = seen.contains(&identity);
        seen.push(identity);
        match request.method.as_str() {
            _ if request.query.contains_key("uploads") => None,
            "PUT" | "POST" if !is_repeat => Some(Fault::LoseAnswer),
            _ => request.is_part().then_some(Fault::Throttle(Duration::from_secs(seconds.unwrap_or(3)))),
        }
    });
    let command = backup(&store, &server);
    succeed(&mut if seconds.is_some() { command } else { impatient(command) });
    assert_eq!(counts(&store), (2, 0));
    assert_restores(|data| restore(&store, data), &server);
}

#[test]
fn a_failed_backup_leaves_nothing_in_the_bucket_or_the_server() {
    let (store, server) = (Store::start(), server_with(LARGE));
    let steps: [fn(&Request) -> bool; 3] = [
        Request::is_part,
        |request| request.method == "POST" && request.query.contains_key("uploadid"),
        |request| request.method == "PUT" && request.key.ends_with(".manifest"),
    ];
    for fails in steps {
        store.set_fault(move |request| fails(request).then_some(Fault::Refuse(403)));
        assert_fails(&mut backup(&store, &server), "403 Forbidden");
        assert_eq!(counts(&store), (0, 0));
        assert_eq!(server.connect().rows(NAMED_SNAPSHOTS), ["0"]);
    }

    store.set_fault(|request| request.is_part().then_some(Fault::Refuse(503)));
    for (signal, left) in [("INT", (0, 0)), ("KILL", (1, 1))] {
        let mut running = backup(&store, &server).stderr(Stdio::null()).spawn().unwrap();
        while counts(&store) != (1, 1) && running.try_wait().unwrap().is_none() {
            thread::sleep(Duration::from_millis(20));
        }
        succeed(Command::new("sh").args(["-c", &format!("kill -s {signal} {}", running.id())]));
        assert!(!running.wait().unwrap().success());
        assert_eq!(counts(&store), left, "{signal}");
    }
    store.set_fault(|_| None);
    succeed(&mut backup(&store, &server));
    assert_eq!(counts(&store), (2, 0));
    assert_eq!(server.connect().rows(NAMED_SNAPSHOTS), ["1"]);
}

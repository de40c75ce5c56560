//! `minuet backup`, `restore` and `check`. `bucket` has a bucket as the place.

mod bucket;

use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use tempfile::TempDir;

use crate::client::client;
use crate::process::{Server, assert_fails, minuet, succeed};
use crate::session::Session;

const WORDS: &str = "CREATE TABLE t (id int PRIMARY KEY, word text);
    INSERT INTO t SELECT n, md5(n::text) FROM generate_series(1, 50000) n";

fn backup(server: &Server, place: &Path) -> Command {
    let mut command = minuet();
    command.args(["backup", "--url", &server.url(), "--to"]).arg(place);
    command
}

fn restore(place: &Path, data: &Path) -> Command {
    let mut command = minuet();
    command.arg("restore").arg("--from").arg(place).arg("--data").arg(data);
    command
}

fn check(path: &Path) -> Command {
    let mut command = minuet();
    command.arg("check").arg(path);
    command
}

#[track_caller]
fn restored(place: &Path, options: &[&str]) -> Server {
    let data = TempDir::new().unwrap();
    succeed(restore(place, data.path()).args(options));
    Server::start_in(data, &minuet())
}

fn files(directory: &Path, ending: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut found: Vec<_> = all.filter(|path| path.to_str().unwrap().ends_with(ending)).collect();
    found.sort();
    found
}

/// A digest of `t` in every branch and named snapshot.
fn contents(session: &mut Session) -> Vec<String> {
    let versions =
        "SELECT name FROM minuet.branches UNION SELECT name FROM minuet.snapshots WHERE name !~ '/' ORDER BY 1";
    let digest = |name| format!("SELECT '{name}', count(*), md5(string_agg(id || word, '' ORDER BY id)) FROM {name}.t");
    session.rows(versions).into_iter().flat_map(|name| session.rows(&digest(name))).collect()
}

#[test]
fn a_backup_under_load_has_equal_totals_on_every_branch() {
    for role in [&["serve"][..], &["cluster", "--memnodes=2"]] {
        let (server, place) = (Server::start_with(minuet().args(role)), TempDir::new().unwrap());
        let Some(_) = client("pgbench", &server, &["-iq"]) else { return };
        server.connect().run("CREATE BRANCH a; CREATE BRANCH b FROM BRANCH a");
        thread::scope(|scope| {
            let loads = ["postgres", "postgres/a", "postgres/b"].map(|database| {
                let server = &server;
                scope.spawn(move || client("pgbench", server, &["-n", "-c2", "-T5", database]))
            });
            let mut session = server.connect();
            let has_begun = "SELECT EXISTS (TABLE pgbench_history) AND EXISTS (TABLE a.pgbench_history)
                AND EXISTS (TABLE b.pgbench_history)";
            while session.rows(has_begun) != ["t"] {
                thread::sleep(Duration::from_millis(20));
            }
            succeed(&mut backup(&server, place.path()));
            while !loads[0].is_finished() {
                assert!(succeed(&mut backup(&server, place.path())).contains("incremental"));
                thread::sleep(Duration::from_secs(1));
            }
        });
        for options in [&["--backup", "1"][..], &[]] {
            let copy = restored(place.path(), options);
            for branch in ["main", "a", "b"] {
                let sums =
                    [("accounts", "abalance"), ("tellers", "tbalance"), ("branches", "bbalance"), ("history", "delta")]
                        .map(|(table, column)| {
                            copy.connect()
                                .rows(&format!("SELECT sum({column}) FROM {branch}.pgbench_{table}"))
                                .remove(0)
                        });
                assert!(sums[0] != "NULL" && sums.iter().all(|sum| *sum == sums[0]), "{role:?} {branch}: {sums:?}");
            }
        }
    }
}

#[test]
fn an_incremental_backup_costs_what_has_changed() {
    let (mut server, place) = (Server::start(), TempDir::new().unwrap());
    server.connect().run(&format!("{WORDS}; CREATE BRANCH b; CREATE SNAPSHOT s"));
    assert!(succeed(&mut backup(&server, place.path())).contains("full"));
    server.connect().run("UPDATE t SET word = md5(word) WHERE id % 1000 = 0");
    server.crash_and_restart();
    assert!(succeed(&mut backup(&server, place.path())).contains("incremental"));
    let bytes = |number| -> u64 {
        let own = files(place.path(), "")
            .into_iter()
            .filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with(number));
        own.map(|path| path.metadata().unwrap().len()).sum()
    };
    println!("full {}, incremental {}", bytes("000001"), bytes("000002"));
    assert!(bytes("000002") * 200 < bytes("000001"));
    assert_eq!(contents(&mut restored(place.path(), &[]).connect()), contents(&mut server.connect()));
    assert!(succeed(backup(&server, place.path()).arg("--full")).contains("full"));
    assert_eq!(server.connect().rows("SELECT nspname FROM pg_namespace WHERE nspname ~ '/'"), [""; 0]);
}

#[test]
fn every_backup_of_a_chain_restores_its_own_versions_and_merges_alike() {
    for seed in 0..3 {
        let (server, place, mut random) = (Server::start(), TempDir::new().unwrap(), fastrand::Rng::with_seed(seed));
        let (mut session, mut expected) = (server.connect(), Vec::new());
        session.run(&WORDS.replace("50000", "1500"));
        let step = |session: &mut Session, random: &mut fastrand::Rng| {
            let [a, b] = [(); 2].map(|()| ["main", "a", "b", "c"][random.usize(..4)]);
            let (n, snapshot) = (random.u32(..1500), ["s", "u"][random.usize(..2)]);
            session.state(&match random.u32(..12) {
                0 | 1 => format!("CREATE BRANCH {a} FROM BRANCH {b}"),
                2 => format!("DROP BRANCH {a}"),
                3 => format!("CREATE SNAPSHOT {snapshot} FROM BRANCH {a}"),
                4 => format!("DROP SNAPSHOT {snapshot}"),
                5 | 6 => format!("MERGE BRANCH {a} INTO {b} ON CONFLICT THEIRS"),
                7 => format!("RESET BRANCH {a} TO SNAPSHOT {snapshot}"),
                8 => format!("DELETE FROM {a}.t WHERE id BETWEEN {n} AND {n} + 200"),
                _ => format!("INSERT INTO {a}.t SELECT n, '{n}' FROM generate_series({n}, 1600, 37) n ON CONFLICT (id) DO UPDATE SET word = '{n}'"),
            })
        };
        for _ in 0..4 {
            (0..20).for_each(|_| drop(step(&mut session, &mut random)));
            succeed(&mut backup(&server, place.path()));
            expected.push(contents(&mut session));
        }
        for (number, expected) in (1..).zip(&expected) {
            let copy = restored(place.path(), &["--backup", &format!("{number}")]);
            assert_eq!(contents(&mut copy.connect()), *expected, "seed {seed}, backup {number}");
        }
        let copy = restored(place.path(), &[]);
        let mut twin = copy.connect();
        for _ in 0..40 {
            assert_eq!(step(&mut twin, &mut random.clone()), step(&mut session, &mut random), "seed {seed}");
        }
        assert_eq!(contents(&mut twin), contents(&mut session), "seed {seed}");
    }
}

#[test]
fn databases_roles_and_sequences_come_back() {
    let (server, place) = (Server::start(), TempDir::new().unwrap());
    let mut session = server.connect();
    session.run("CREATE USER ann; CREATE DATABASE shop; CREATE TEMP TABLE scratch AS SELECT 1");
    server.connect_to("shop").run("CREATE TABLE t (id serial); INSERT INTO t DEFAULT VALUES; GRANT SELECT ON t TO ann");
    succeed(&mut backup(&server, place.path()));
    let copy = restored(place.path(), &[]);
    let mut shop = copy.connect_to("shop");
    assert_eq!(shop.rows("INSERT INTO t DEFAULT VALUES RETURNING id > 1"), ["t"]);
    assert_eq!(shop.rows("SET ROLE ann; SELECT count(*) FROM t"), ["2"]);
    assert_eq!(shop.state("DELETE FROM t"), "42501");
    assert_eq!(shop.state("BACKUP START 'place' 'label'"), "42501");
    // Its versions have the ids of the first server's, and may hold anything by now.
    assert!(succeed(&mut backup(&copy, place.path())).contains("full"));
}

#[test]
fn a_killed_backup_leaves_the_earlier_ones_good() {
    let (server, place) = (Server::start(), TempDir::new().unwrap());
    let mut session = server.connect();
    session.run(WORDS);
    succeed(&mut backup(&server, place.path()));
    let first = contents(&mut session);
    session.run("UPDATE t SET word = md5(word)");
    for milliseconds in [10, 30, 60, 100, 200] {
        let mut running = backup(&server, place.path()).stdout(Stdio::null()).spawn().unwrap();
        thread::sleep(Duration::from_millis(milliseconds));
        running.kill().and_then(|()| running.wait()).unwrap();
        succeed(&mut check(place.path()));
    }
    assert_eq!(contents(&mut restored(place.path(), &["--backup", "1"]).connect()), first);
    succeed(&mut backup(&server, place.path()));
    assert_eq!(files(place.path(), "").len(), 2 * files(place.path(), ".manifest").len());
    assert_eq!(contents(&mut restored(place.path(), &[]).connect()), contents(&mut session));
    assert_eq!(session.rows("SELECT count(*) FROM minuet.snapshots WHERE kind = 'named'"), ["1"]);
}

#[test]
fn damage_is_named_and_nothing_is_overwritten() {
    let (mut server, place, parent) =
        (Server::start_with(&mut minuet()), TempDir::new().unwrap(), TempDir::new().unwrap());
    server.connect().run(&WORDS.replace("50000", "2000"));
    (0..2).for_each(|_| drop(succeed(&mut backup(&server, place.path()))));
    assert_fails(&mut restore(place.path(), server.data()), "is not empty");
    assert_fails(&mut check(server.data()), "is in use by another process");
    assert_fails(&mut check(parent.path()), "neither data nor a backup");
    assert!(server.stop("TERM").success());
    assert!(succeed(&mut check(server.data())).contains("is whole"));

    let while_damaged = |file: &Path, look: &dyn Fn(&str)| {
        let whole = fs::read(file).unwrap();
        let mut flipped = whole.clone();
        flipped[whole.len() / 2] ^= 4;
        for damaged in [&flipped, &whole[..whole.len() / 2]] {
            fs::write(file, damaged).unwrap();
            look(file.file_name().unwrap().to_str().unwrap());
        }
        fs::write(file, whole).unwrap();
    };
    for file in files(place.path(), "") {
        while_damaged(&file, &|name| {
            assert_fails(&mut check(place.path()), name);
            assert_fails(&mut restore(place.path(), &parent.path().join("data")), name);
        });
    }
    assert!(files(parent.path(), "").is_empty());
    let pages = files(server.data(), "").into_iter().rfind(|path| path.to_str().unwrap().contains("/pages-")).unwrap();
    while_damaged(&pages, &|name| assert_fails(&mut check(server.data()), name));

    server.restart();
    fs::remove_file(&files(place.path(), ".zst")[0]).unwrap();
    assert!(succeed(&mut backup(&server, place.path())).contains("full"));
}

#[test]
fn a_backup_that_is_never_confirmed_leaves_no_snapshot() {
    let (mut server, place) = (Server::start(), TempDir::new().unwrap());
    let named = "SELECT count(*) FROM minuet.snapshots WHERE kind = 'named'";
    let mut session = server.connect();
    session.run("CREATE TABLE t AS SELECT 1 id");
    session.0.copy_out("BACKUP START 'place' 'label'").unwrap().read_to_end(&mut Vec::new()).unwrap();
    server.crash_and_restart();
    assert_eq!(server.connect().rows(named), ["0"]);

    // A damaged manifest must not make the server keep that backup's snapshot beside the next one's.
    (0..2).for_each(|_| drop(succeed(&mut backup(&server, place.path()))));
    fs::write(place.path().join("000002.manifest"), "damaged").unwrap();
    assert!(succeed(&mut backup(&server, place.path())).contains("full"));
    assert_eq!(server.connect().rows(named), ["1"]);
}

/// The paths at or under this one that other users have any right to.
fn open_to_others(path: &Path) -> Vec<PathBuf> {
    let own = fs::metadata(path).is_ok_and(|metadata| metadata.permissions().mode() & 0o077 != 0).then(|| path.into());
    let within = if path.is_dir() { files(path, "") } else { Vec::new() };
    own.into_iter().chain(within.iter().flat_map(|path| open_to_others(path))).collect()
}

#[test]
fn only_their_owner_can_read_data_and_backups() {
    for role in [&["serve"][..], &["cluster", "--memnodes=1"]] {
        let (mut server, parent) = (Server::start_with(minuet().args(role)), TempDir::new().unwrap());
        let (place, copy) = (parent.path().join("backups"), parent.path().join("copy"));
        server.connect().run("CREATE TABLE t AS SELECT 1 id; CHECKPOINT");
        succeed(&mut backup(&server, &place));
        succeed(&mut restore(&place, &copy));
        assert_eq!([server.data(), &place, &copy].map(open_to_others).concat(), Vec::<PathBuf>::new());

        // What an earlier release left open is closed, but a directory that holds other things is not ours to close.
        assert!(server.stop("TERM").success());
        fs::write(place.join("notes.txt"), "").unwrap();
        succeed(Command::new("chmod").args(["-R", "go+rX"]).args([server.data(), &place]));
        server.restart();
        succeed(&mut backup(&server, &place));
        assert_eq!([server.data(), &place].map(open_to_others).concat(), [place.clone(), place.join("notes.txt")]);
    }
}

#[test]
fn a_backup_keeps_a_masked_branch_apart_and_the_secret_of_its_masks() {
    let (server, place) = (Server::start(), TempDir::new().unwrap());
    let mut session = server.connect();
    session.run("CREATE TABLE t (id int PRIMARY KEY, word text); INSERT INTO t VALUES (1, 'real')");
    session.run("ALTER TABLE t ALTER word SET MASK minuet.fake_name(word); CREATE BRANCH safe MASKED");
    session.run("CREATE VIEW shown AS TABLE safe.t; CREATE BRANCH dropped; DROP BRANCH dropped");
    succeed(&mut backup(&server, place.path()));

    let restored = restored(place.path(), &[]);
    let mut copy = restored.connect();
    assert_eq!(contents(&mut copy), contents(&mut session));
    assert_eq!(copy.rows("SELECT shown.word = minuet.fake_name(t.word) FROM shown, t"), ["t"]);
    assert_eq!(copy.state("MERGE BRANCH safe"), "55000");
    assert_eq!(copy.state("RESTORE BRANCH dropped"), "42704");
}

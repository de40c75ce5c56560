//! Crashes, torn writes, damaged files and old formats.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;

use minuet_storage::{Durability, Error, Options, Store};
use tempfile::TempDir;

use crate::fixture::{Fixture, contents, key, tiny};

/// Never checkpoints unasked.
fn log_only() -> Options {
    Options { checkpoint_bytes: u64::MAX, page_bytes: usize::MAX, ..tiny() }
}

fn files(directory: &Path, prefix: &str) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.file_name().unwrap().to_str().unwrap().starts_with(prefix));
    paths.sort();
    paths
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn find(bytes: &[u8], text: &[u8]) -> usize {
    bytes.windows(text.len()).position(|window| window == text).unwrap()
}

/// Three commits and no checkpoint. Also returns the last segment.
fn three_commits() -> (TempDir, PathBuf) {
    let directory = TempDir::new().unwrap();
    let fixture = Fixture::open(directory.path(), Options { segment_bytes: 1 << 20, ..log_only() });
    fixture.put(1, b"first");
    fixture.put(2, b"second");
    fixture.put(3, b"third");
    drop(fixture);
    let log = files(directory.path(), "log-").pop().unwrap();
    (directory, log)
}

#[track_caller]
fn assert_refused(directory: &TempDir, culprit: &Path) {
    let error = Store::open(directory, log_only()).err().expect("the store must not open");
    assert!(matches!(error, Error::Corrupt { .. }), "{error}");
    assert!(error.to_string().contains(culprit.to_str().unwrap()), "{culprit:?}: {error}");
}

const WRITERS: u32 = 3;
const CHILD_DIRECTORY: &str = "MINUET_CRASH_DIRECTORY";

/// Each writer counts up in one key and adds a row for each count, and prints the count once it is acknowledged.
fn write_until_killed(directory: &Path) {
    let fixture = &Fixture::open(directory, Options { checkpoint_bytes: 1, ..tiny() });
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || {
                for count in acknowledged(fixture, writer) + 1.. {
                    let mut transaction = fixture.store.begin();
                    transaction.put(fixture.main, &key(writer), &key(count)).unwrap();
                    transaction.put(fixture.main, &key(count * WRITERS + writer), b"row").unwrap();
                    transaction.commit(Durability::Synced).unwrap();
                    println!("acknowledged {writer} {count}");
                }
            });
        }
        loop {
            fixture.snapshot();
            fixture.store.collect_garbage().unwrap();
            fixture.store.checkpoint().unwrap();
        }
    })
}

fn acknowledged(fixture: &Fixture, writer: u32) -> u32 {
    fixture.get(writer).map_or(0, |count| u32::from_be_bytes(count.try_into().unwrap()))
}

#[test]
fn acknowledged_commits_survive_kill_9() {
    if let Some(directory) = std::env::var_os(CHILD_DIRECTORY) {
        return write_until_killed(Path::new(&directory));
    }
    let directory = TempDir::new().unwrap();
    for commits in [1, 20, 300, 77, 500, 150] {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "recovery::acknowledged_commits_survive_kill_9", "--nocapture"])
            .env(CHILD_DIRECTORY, directory.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut promised = [0; WRITERS as usize];
        let mut seen = 0;
        for line in lines.map(Result::unwrap) {
            let Some((writer, count)) = line.strip_prefix("acknowledged ").and_then(|rest| rest.split_once(' ')) else {
                continue;
            };
            promised[writer.parse::<usize>().unwrap()] = count.parse().unwrap();
            seen += 1;
            if seen == commits {
                child.kill().unwrap();
            }
        }
        child.wait().unwrap();
        assert!(seen >= commits);

        let fixture = Fixture::open(directory.path(), tiny());
        fixture.store.check().unwrap();
        let counts: Vec<_> = (0..WRITERS).map(|writer| acknowledged(&fixture, writer)).collect();
        assert!(counts.iter().zip(promised).all(|(count, promised)| *count >= promised));
        let rows = contents(&fixture.snapshot()).into_values().filter(|value| value == b"row").count();
        assert_eq!(rows as u32, counts.iter().sum::<u32>());
    }
}

#[test]
fn damage_to_the_last_commit_is_not_taken_for_a_torn_write() {
    let damages: [fn(&mut Vec<u8>, usize); 3] =
        [|log, at| log.truncate(at), |log, at| log[at..].fill(0), |log, at| log[at] ^= 1];
    for damage in damages {
        let (directory, log) = three_commits();
        edit(&log, |bytes| {
            let at = find(bytes, b"third");
            damage(bytes, at);
        });
        assert_refused(&directory, &log);
    }
}

#[test]
fn damage_before_the_tail_names_the_segment() {
    let (directory, _) = three_commits();
    let holds_second = |path: &PathBuf| fs::read(path).unwrap().windows(6).any(|window| window == b"second");
    let log = files(directory.path(), "log-").into_iter().find(holds_second).unwrap();
    edit(&log, |bytes| {
        let at = find(bytes, b"second");
        bytes[at] ^= 1;
    });
    assert_refused(&directory, &log);
}

#[test]
fn a_missing_segment_is_noticed() {
    let directory = TempDir::new().unwrap();
    let fixture = Fixture::open(directory.path(), log_only());
    (0..6).for_each(|number| fixture.put(number, &[0; 10_000]));
    drop(fixture);
    let segments = files(directory.path(), "log-");
    assert!(segments.len() > 3);
    for lost in [segments.len() - 1, 2] {
        fs::remove_file(&segments[lost]).unwrap();
        assert_refused(&directory, &segments[lost]);
    }
    segments.iter().filter(|segment| segment.exists()).for_each(|segment| fs::remove_file(segment).unwrap());
    assert_refused(&directory, &segments[0]);
}

#[test]
fn a_damaged_checkpoint_names_the_file() {
    let damages: [fn(&mut Vec<u8>); 3] = [|file| file[20] ^= 1, |file| file[0] ^= 1, |file| file.truncate(30)];
    for (prefix, damage) in ["pages-", "manifest"].into_iter().flat_map(|prefix| damages.map(|each| (prefix, each))) {
        let (directory, _) = three_commits();
        Store::open(&directory, tiny()).unwrap().close().unwrap();
        let file = files(directory.path(), prefix).remove(0);
        edit(&file, damage);
        assert_refused(&directory, &file);
    }
}

#[test]
fn a_lost_manifest_is_not_taken_for_a_new_store() {
    let (directory, _) = three_commits();
    let manifest = directory.path().join("manifest");
    fs::remove_file(&manifest).unwrap();
    assert_refused(&directory, &manifest);
}

#[test]
fn a_newer_format_is_refused() {
    let (directory, _) = three_commits();
    edit(&directory.path().join("manifest"), |bytes| bytes[8] = 3);
    assert!(matches!(Store::open(&directory, tiny()), Err(Error::NewerFormat { found: 3, .. })));
}

#[test]
fn a_directory_has_one_user_at_a_time() {
    let directory = TempDir::new().unwrap();
    let fixture = Fixture::open(directory.path(), tiny());
    assert!(matches!(Store::open(&directory, tiny()), Err(Error::Locked(_))));
    fixture.store.close().unwrap();
    assert!(matches!(fixture.store.create_tree("late"), Err(Error::Closed)));
    assert!(Store::open(&directory, tiny()).unwrap().tree("test").is_some());
}

#[test]
fn checkpoints_write_only_changes_and_keep_the_directory_small() {
    let directory = TempDir::new().unwrap();
    let size = |prefix| files(directory.path(), prefix).iter().map(|path| path.metadata().unwrap().len()).sum::<u64>();
    let fixture = Fixture::open(directory.path(), log_only());
    fixture.fill(0..2000, b"0");
    fixture.store.checkpoint().unwrap();
    let full = size("pages-");
    fixture.put(1000, b"1");
    fixture.store.checkpoint().unwrap();
    assert!(size("pages-") - full < full / 100);

    for round in 0..60 {
        fixture.fill(round * 30..round * 30 + 200, b"2");
        fixture.store.checkpoint().unwrap();
    }
    assert!(size("pages-") < 2 * full && files(directory.path(), "pages-").len() <= 32);
    assert_eq!(files(directory.path(), "log-").len(), 1);
    let before = contents(&fixture.snapshot());
    drop(fixture);
    assert_eq!(contents(&Fixture::open(directory.path(), tiny()).snapshot()), before);
}

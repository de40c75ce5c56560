//! Sends the same SQL to PostgreSQL and to both of Minuet's executors, and compares rows, column names, type OIDs,
//! command tags and SQLSTATEs. `docs/differential.md` gives the command and its variables.

use std::path::PathBuf;
use std::{env, fs, process};

use crate::process::{Server, project_path, setting};
use crate::scripts::{Script, Step};
use crate::wire::{VERSION, Wire};

/// Of the statements that PostgreSQL runs, the share that must get its answer.
const LEAST_PASS_RATE: f64 = 0.995;

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    SameAnswer,
    SameError,
    /// Both fail, with different SQLSTATEs.
    OtherError,
    /// Only PostgreSQL fails, as when it evaluates an expression that Minuet has no need of.
    Accepted,
    /// Only Minuet fails.
    Refused,
    Wrong,
}

/// The server's messages, or only the error if there is one.
fn answer(wire: &mut Wire, step: &Step) -> Result<Vec<String>, String> {
    let mut replies = wire.query(&step.sql).replies();
    if let Some(error) = replies.iter().find(|reply| reply.starts_with("ERROR") || *reply == "Closed") {
        return Err(error.clone());
    }
    if !step.is_ordered {
        replies.sort();
    }
    Ok(replies)
}

fn judge(step: &Step, peer: &mut Wire, executors: &mut [Wire; 2]) -> Verdict {
    let expected = answer(peer, step);
    let verdicts = executors.iter_mut().zip(["DataFusion", "by row"]).map(|(wire, name)| {
        let found = answer(wire, step);
        let verdict = match (&expected, &found) {
            (Ok(_), Ok(_)) if expected == found => Verdict::SameAnswer,
            (Err(_), Err(_)) if expected == found => Verdict::SameError,
            (Err(_), Err(_)) => Verdict::OtherError,
            (Err(_), Ok(_)) => Verdict::Accepted,
            (Ok(_), Err(_)) => Verdict::Refused,
            (Ok(_), Ok(_)) => Verdict::Wrong,
        };
        (verdict, name, found)
    });
    let (verdict, name, found) = verdicts.max().unwrap();
    if verdict > Verdict::SameError {
        let [expected, found] =
            [expected, found].map(|answer| answer.map_or_else(|error| error, |lines| lines.join("; ")));
        println!("{verdict:?}: {}\n  PostgreSQL: {expected:.400}\n  {name}: {found:.400}", step.sql);
    }
    verdict
}

fn connect(address: &str, database: &str) -> Wire {
    let mut wire = Wire::open_at(address);
    let replies = wire.startup(VERSION, &["user", "postgres", "database", database, "TimeZone", "UTC"]).replies();
    assert_eq!(replies.last().unwrap(), "Ready I", "{address}: {replies:?}");
    wire
}

fn run(script: &Script, peer_address: &str) -> Vec<Verdict> {
    let (server, database) = (Server::start(), format!("minuet_differential_{}", process::id()));
    let mut admin = connect(peer_address, "postgres");
    admin.run(&format!("CREATE DATABASE {database} TEMPLATE template0 LOCALE 'C.UTF-8'"));
    let mut peer = connect(peer_address, &database);
    let mut executors = ["on", "off"].map(|vectorize| {
        Wire::connect(&server).run(&format!("CREATE DATABASE vectorize_{vectorize}"));
        let mut wire = connect(&format!("127.0.0.1:{}", server.port), &format!("vectorize_{vectorize}"));
        wire.run(&format!("SET minuet.vectorize = {vectorize}"));
        wire
    });
    let every = setting("MINUET_EVERY").unwrap_or(1);
    let chosen = script.steps.iter().zip(0..).filter(|(step, number)| !step.is_query || number % every == 0);
    let verdicts = chosen.map(|(step, _)| judge(step, &mut peer, &mut executors)).collect();
    admin.run(&format!("DROP DATABASE {database} (FORCE)"));
    verdicts
}

fn files() -> Vec<PathBuf> {
    if let Some(chosen) = env::var_os("MINUET_FILES") {
        return env::split_paths(&chosen)
            .filter(|path| *path != PathBuf::new())
            .map(|path| project_path("").join(path))
            .collect();
    }
    let Ok(corpus) = fs::read_dir(project_path("../shared/data/sqllogictest")) else {
        eprintln!("skipped the shared files: ../shared is absent");
        return Vec::new();
    };
    corpus.map(|entry| entry.unwrap().path()).chain([project_path("../shared/data/postgres-cases.sql")]).collect()
}

/// Prints the counts. Returns the pass rate and the number of wrong answers.
fn summarize(name: &str, verdicts: &[Verdict]) -> (f64, usize) {
    use Verdict::*;
    let [same, refused, wrong, same_error, other_error, accepted] =
        [SameAnswer, Refused, Wrong, SameError, OtherError, Accepted]
            .map(|kind| verdicts.iter().filter(|verdict| **verdict == kind).count());
    let rate = same as f64 / (same + refused + wrong) as f64;
    println!(
        "== {name}: {:.3}% pass ({same} same, {refused} refused, {wrong} wrong); \
         where PostgreSQL fails, {same_error} same, {other_error} other SQLSTATE, {accepted} accepted",
        100.0 * rate
    );
    (rate, wrong)
}

#[test]
fn minuet_answers_as_postgresql_does() {
    let Ok(peer) = env::var("MINUET_PEER") else { return eprintln!("skipped: MINUET_PEER names no PostgreSQL") };
    let generated = (0..setting("MINUET_SEEDS").unwrap_or(4)).map(Script::generated);
    let mut all = Vec::new();
    for script in files().iter().map(|path| Script::read(path)).chain(generated) {
        let verdicts = run(&script, &peer);
        summarize(&script.name, &verdicts);
        all.extend(verdicts);
    }
    let (rate, wrong) = summarize("all", &all);
    assert!(rate >= LEAST_PASS_RATE && wrong == 0, "Minuet differs from PostgreSQL");
}

//! Sends the same SQL to PostgreSQL and to both of Minuet's executors, and compares rows, column names, type OIDs,
//! command tags and SQLSTATEs. `docs/differential.md` gives the command and its variables.

mod outcome;
mod psql_script;
mod regression;

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{env, fs, process, thread};

use crate::client::say_skipped;
use crate::process::{Server, minuet, project_path, setting};
use crate::scripts::{Script, Source, Step};
use crate::wire::{VERSION, Wire};

/// Of the statements in files that PostgreSQL runs, the share that must get its answer.
const LEAST_PASS_RATE: f64 = 0.995;
/// Of the generated queries, the share that must be compared in the end, and the share of those that must have rows.
const LEAST_COMPARED: f64 = 0.9;
const LEAST_WITH_ROWS: f64 = 0.6;
/// A server with the least memory has 22 MB for all queries. Another transaction takes this much of it.
const TAKEN_WORK_MEMORY_BYTES: u64 = 11 << 20;

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    SameRows,
    /// The same answer, which has no rows.
    SameEmpty,
    SameError,
    /// PostgreSQL took too long, so Minuet was not asked.
    Skipped,
    /// Only Minuet fails, with 53200, in a script that is short of memory.
    OutOfMemory,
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

fn judge(script: &Script, step: &Step, peer: &mut Wire, executors: &mut [Wire; 2]) -> Verdict {
    // When PostgreSQL 15 moves a lateral subquery into HAVING, it can keep that subquery's first result for all rows.
    let fenced = Step { sql: step.sql.replace(" GROUP BY 1)", " GROUP BY 1 OFFSET 0)"), ..*step };
    let expected = answer(peer, if script.source == Source::File { step } else { &fenced });
    if step.is_query && expected.as_ref().is_err_and(|error| error == "ERROR 57014") {
        return Verdict::Skipped;
    }
    let may_lack_memory = step.is_query && script.source == Source::GeneratorShortOfMemory;
    let verdicts = executors.iter_mut().zip(["DataFusion", "by row"]).map(|(wire, name)| {
        let found = answer(wire, step);
        let verdict = match (&expected, &found) {
            (Ok(lines), Ok(_)) if expected == found && lines.iter().any(|line| line.starts_with("Row")) => {
                Verdict::SameRows
            }
            (Ok(_), Ok(_)) if expected == found => Verdict::SameEmpty,
            (Err(_), Err(_)) if expected == found => Verdict::SameError,
            (_, Err(error)) if may_lack_memory && error == "ERROR 53200" => Verdict::OutOfMemory,
            (Err(_), Err(_)) => Verdict::OtherError,
            (Err(_), Ok(_)) => Verdict::Accepted,
            (Ok(_), Err(_)) => Verdict::Refused,
            (Ok(_), Ok(_)) => Verdict::Wrong,
        };
        (verdict, name, found)
    });
    let (verdict, name, found) = verdicts.max().unwrap();
    if verdict > Verdict::OutOfMemory {
        let [expected, found] = [expected, found].map(|answer| answer.unwrap_or_else(|error| vec![error]));
        let same = expected.iter().zip(&found).take_while(|(expected, found)| expected == found).count();
        let [expected, found] = [expected, found].map(|lines| lines[same..].join("; "));
        println!(
            "{verdict:?} in {}: {}\n  after {same} equal lines\n  PostgreSQL: {expected:.400}\n  {name}: {found:.400}",
            script.name, step.sql
        );
    }
    verdict
}

pub fn connect(address: &str, database: &str) -> Wire {
    let mut wire = Wire::open_at(address);
    let replies = wire.startup(VERSION, &["user", "postgres", "database", database, "TimeZone", "UTC"]).replies();
    assert_eq!(replies.last().unwrap(), "Ready I", "{address}: {replies:?}");
    wire
}

/// Returns the connection whose open transaction holds the memory.
fn take_work_memory(server: &Server) -> Wire {
    let (mut holder, mut observer) = (Wire::connect(server), server.connect());
    holder.run("CREATE TABLE ballast (line text)");
    holder.run("BEGIN");
    let taken = "SELECT value FROM minuet.stats WHERE name = 'work_memory_bytes'";
    while observer.rows(taken)[0].parse::<u64>().unwrap() < TAKEN_WORK_MEMORY_BYTES {
        holder.run("INSERT INTO ballast SELECT repeat('x', 1000) FROM generate_series(1, 100)");
    }
    holder
}

/// Each step with its verdict.
fn run<'s>(script: &'s Script, peer_address: &str) -> Vec<(&'s Step, Verdict)> {
    static DATABASES: AtomicU64 = AtomicU64::new(0);
    let is_short = script.source == Source::GeneratorShortOfMemory;
    let server = Server::start_with(minuet().args(["serve", "--memory-limit", if is_short { "128MB" } else { "2GB" }]));
    let database = format!("minuet_differential_{}_{}", process::id(), DATABASES.fetch_add(1, Relaxed));
    let mut admin = connect(peer_address, "postgres");
    admin.run(&format!("CREATE DATABASE {database} TEMPLATE template0 LOCALE 'C.UTF-8'"));
    let mut peer = connect(peer_address, &database);
    if script.source != Source::File {
        peer.run("SET jit = off; SET statement_timeout = '1s'; SET work_mem = '32MB'; SET max_parallel_workers_per_gather = 0");
    }
    let mut executors = ["on", "off"].map(|vectorize| {
        Wire::connect(&server).run(&format!("CREATE DATABASE vectorize_{vectorize}"));
        let mut wire = connect(&format!("127.0.0.1:{}", server.port), &format!("vectorize_{vectorize}"));
        wire.run(&format!("SET minuet.vectorize = {vectorize}; SET statement_timeout = '100s'"));
        wire
    });
    let every = setting("MINUET_EVERY").filter(|_| script.source == Source::File).unwrap_or(1);
    let chosen = script.steps.iter().zip(0..).filter(|(step, number)| !step.is_query || number % every == 0);
    let (mut verdicts, mut ballast, mut is_analyzed) = (Vec::new(), None, script.source == Source::File);
    for (step, _) in chosen {
        if step.is_query && !std::mem::replace(&mut is_analyzed, true) {
            peer.run("ANALYZE");
            ballast = is_short.then(|| take_work_memory(&server));
        }
        verdicts.push((step, judge(script, step, &mut peer, &mut executors)));
    }
    drop(ballast);
    admin.run(&format!("DROP DATABASE {database} (FORCE)"));
    verdicts
}

fn count(verdicts: &[Verdict], kinds: &[Verdict]) -> usize {
    verdicts.iter().filter(|verdict| kinds.contains(verdict)).count()
}

/// Prints the counts. Returns how many statements got PostgreSQL's answer.
fn summarize(name: &str, verdicts: &[Verdict]) -> usize {
    use Verdict::*;
    let [rows, empty, refused, wrong, memory, skipped, same_error, other_error, accepted] =
        [SameRows, SameEmpty, Refused, Wrong, OutOfMemory, Skipped, SameError, OtherError, Accepted]
            .map(|kind| count(verdicts, &[kind]));
    println!(
        "== {name}: {} same ({rows} with rows), {refused} refused, {wrong} wrong, {memory} out of memory, {skipped} skipped; \
         where PostgreSQL fails, {same_error} same, {other_error} other SQLSTATE, {accepted} accepted",
        rows + empty
    );
    rows + empty
}

pub fn peer() -> Option<String> {
    let peer = env::var("MINUET_PEER").ok();
    if peer.is_none() {
        say_skipped("a PostgreSQL named by MINUET_PEER");
    }
    peer
}

fn files() -> Vec<PathBuf> {
    if let Some(chosen) = env::var_os("MINUET_FILES") {
        return env::split_paths(&chosen).map(|path| project_path("").join(path)).collect();
    }
    let Ok(corpus) = fs::read_dir(project_path("../shared/data/sqllogictest")) else {
        say_skipped("../shared");
        return Vec::new();
    };
    let cases = ["postgres", "reported"].map(|kind| project_path(&format!("../shared/data/{kind}-cases.sql")));
    corpus.map(|entry| entry.unwrap().path()).chain(cases).collect()
}

#[test]
fn files_get_the_answers_of_postgresql() {
    let Some(peer) = peer() else { return };
    let mut all = Vec::new();
    for script in files().iter().map(|path| Script::read(path)) {
        let verdicts: Vec<Verdict> = run(&script, &peer).into_iter().map(|(_, verdict)| verdict).collect();
        summarize(&script.name, &verdicts);
        all.extend(verdicts);
    }
    let (same, refused) = (summarize("all files", &all), count(&all, &[Verdict::Refused]));
    assert_eq!(count(&all, &[Verdict::Wrong]), 0, "Minuet gave wrong answers");
    assert!(same as f64 >= LEAST_PASS_RATE * (same + refused) as f64, "Minuet refused too many statements");
}

#[test]
fn generated_queries_get_the_answers_of_postgresql() {
    let Some(peer) = peer() else { return };
    let first = setting("MINUET_FIRST_SEED").unwrap_or(0);
    let (next, end) = (AtomicU64::new(first), first + setting("MINUET_SEEDS").unwrap_or(8));
    let queries = setting("MINUET_QUERIES").unwrap_or(60) as usize;
    let work = || {
        let mut judged = Vec::new();
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|seed| *seed < end) {
            let script = Script::generated(seed, queries);
            judged
                .extend(run(&script, &peer).into_iter().map(|(step, verdict)| (script.source, step.is_query, verdict)));
        }
        judged
    };
    let judged =
        thread::scope(|scope| [scope.spawn(work), scope.spawn(work)].map(|worker| worker.join().unwrap())).concat();
    let of_queries = |sources: &[Source]| -> Vec<Verdict> {
        let chosen = judged.iter().filter(|(source, is_query, _)| *is_query && sources.contains(source));
        chosen.map(|(.., verdict)| *verdict).collect()
    };
    summarize("queries short of memory", &of_queries(&[Source::GeneratorShortOfMemory]));
    let all = of_queries(&[Source::Generator, Source::GeneratorShortOfMemory]);
    let same = summarize("all queries", &all);
    assert!(judged.iter().all(|(.., verdict)| *verdict < Verdict::Refused), "Minuet differs from PostgreSQL");
    assert!(same as f64 >= LEAST_COMPARED * all.len() as f64, "too few queries were compared");
    assert!(count(&all, &[Verdict::SameRows]) as f64 >= LEAST_WITH_ROWS * same as f64, "too few queries have rows");
}

//! Runs PostgreSQL's own regression scripts on both servers. Each script must keep the score in `floors.txt`.

use std::collections::BTreeMap;
use std::path::Path;
use std::{env, fs, process};

use super::outcome::{Answer, Connection};
use super::psql_script::{self, Command, Query};
use super::{connect, peer};
use crate::client::say_skipped;
use crate::process::{Server, minuet, project_path, setting};
use crate::wire::Wire;

const FLOORS: &str = "tests/differential/floors.txt";
const SAMPLE: &str = "bit create_procedure merge rowtypes triggers";
/// Two runs of PostgreSQL can agree on a random answer by chance, so a new floor is this share of the count.
const FLOOR_PERCENT: usize = 99;
/// The SQLSTATEs of constraints, privileges, CHECK OPTION and RAISE.
const ENFORCEMENTS: [&str; 4] = ["23", "42501", "44000", "P0001"];
/// These reach outside the scratch database, or need code in C.
const NOT_RUN: &str = "alter system,alter database,create database,drop database,create tablespace,drop tablespace,\
    alter role postgres,create subscription,language c,lo_import,lo_export,from program,to program";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    // Where PostgreSQL succeeds.
    SameResult,
    OtherResult,
    Refused,
    // Where it fails.
    SameError,
    OtherError,
    Accepted,
    Unenforced,
}

#[derive(Default)]
struct Score(BTreeMap<Verdict, usize>);

impl Score {
    fn of(&self, verdicts: &[Verdict]) -> usize {
        verdicts.iter().filter_map(|verdict| self.0.get(verdict)).sum()
    }

    /// The columns of `floors.txt`.
    fn columns(&self) -> [usize; 3] {
        [Verdict::SameResult, Verdict::SameError, Verdict::Unenforced].map(|verdict| self.of(&[verdict]))
    }

    fn print(&self, name: &str) {
        use Verdict::*;
        let ([results, errors, unenforced], of_results, of_errors) = (
            self.columns(),
            self.of(&[SameResult, OtherResult, Refused]),
            self.of(&[SameError, OtherError, Accepted, Unenforced]),
        );
        let percent = 100.0 * (results + errors) as f64 / (of_results + of_errors).max(1) as f64;
        println!(
            "== {name}: {results} of {of_results} results, {errors} of {of_errors} errors, {percent:.1}% together; \
             {} other results, {unenforced} unenforced",
            self.of(&[OtherResult])
        );
    }
}

fn judge(found: &Answer, expected: &Answer) -> Verdict {
    let mut messages = found.messages.iter();
    let has_notices = expected.raised.iter().all(|raised| messages.any(|message| message == raised));
    match (&found.outcome.error, &expected.outcome.error) {
        (None, None) if found.outcome == expected.outcome && has_notices => Verdict::SameResult,
        (None, None) => Verdict::OtherResult,
        (Some(_), None) => Verdict::Refused,
        (Some(found), Some(expected)) if found == expected => Verdict::SameError,
        (Some(_), Some(_)) => Verdict::OtherError,
        (None, Some(state)) if ENFORCEMENTS.iter().any(|class| state.starts_with(class)) => Verdict::Unenforced,
        (None, Some(_)) => Verdict::Accepted,
    }
}

fn is_run(query: &Query) -> bool {
    let uses_file =
        query.is("copy") && !["from stdin", "from stdout", "to stdout", "to stdin"].iter().any(|end| query.has(end));
    !uses_file && !query.is("load") && !NOT_RUN.split(',').any(|phrase| query.has(phrase))
}

fn commands(script: &Path, root: &Path) -> Vec<Command> {
    let mut commands = psql_script::read(script, root);
    commands.retain(|command| !matches!(command, Command::Query(query) if !is_run(query)));
    commands
}

/// The scripts give all their roles such names.
fn script_roles(admin: &mut Wire) -> Vec<String> {
    let replies = admin.query("SELECT rolname FROM pg_roles WHERE rolname LIKE 'regress%'").replies();
    replies.iter().filter_map(|reply| reply.strip_prefix("Row ")).map(String::from).collect()
}

/// An answer for each query of the script, in a new database.
fn play(address: &str, setup: &[Command], script: &[Command]) -> Vec<Answer> {
    let (mut admin, database) = (connect(address, "postgres"), format!("minuet_regression_{}", process::id()));
    let roles_before = script_roles(&mut admin);
    admin.run(&format!("CREATE DATABASE {database} TEMPLATE template0 LOCALE 'C.UTF-8'"));
    let mut connection = Connection::open(address, &database);
    let [_, answers] = [setup, script].map(|commands| {
        let mut answers = Vec::new();
        for command in commands {
            match command {
                Command::Query(query) => answers.push(connection.run(query)),
                Command::Reconnect => connection.reopen(),
            }
        }
        answers
    });
    drop(connection);
    admin.run(&format!("DROP DATABASE {database} (FORCE)"));
    for role in script_roles(&mut admin).iter().filter(|role| !roles_before.contains(role)) {
        admin.query(&format!("DROP OWNED BY \"{role}\"; DROP ROLE \"{role}\"")).replies();
    }
    answers
}

fn score(name: &str, root: &Path, setup: &[Command], peer: &str) -> Score {
    let script = commands(&root.join(format!("sql/{name}.sql")), root);
    let server = Server::start_with(minuet().args(["serve", "--memory-limit", "3GB"]));
    let own = format!("127.0.0.1:{}", server.port);
    let [found, expected, again] = [&own, peer, peer].map(|address| play(address, setup, &script));
    let queries =
        script.iter().filter_map(|command| if let Command::Query(query) = command { Some(query) } else { None });
    let mut score = Score::default();
    for (((query, found), expected), again) in queries.zip(found).zip(expected).zip(again) {
        // Plans differ by design. What PostgreSQL itself cannot repeat has oids, times or random values in it.
        if query.is("explain") || expected.outcome != again.outcome || expected.raised != again.raised {
            continue;
        }
        let verdict = judge(&found, &expected);
        *score.0.entry(verdict).or_default() += 1;
        if !matches!(verdict, Verdict::SameResult | Verdict::SameError) {
            let sql = query.sql.split_whitespace().collect::<Vec<_>>().join(" ");
            let [expected, found] =
                [expected, found].map(|answer| format!("{:?} {:?}", answer.messages, answer.outcome));
            println!(
                "{verdict:?} in {name}:{}: {sql:.400}\n  PostgreSQL: {expected:.400}\n  Minuet: {found:.400}",
                query.line
            );
        }
    }
    score
}

fn read_floors() -> BTreeMap<String, [usize; 3]> {
    let text = fs::read_to_string(project_path(FLOORS)).unwrap();
    let entry = |line: &str| {
        let mut words = line.split_whitespace();
        (words.next().unwrap().to_owned(), [(); 3].map(|()| words.next().unwrap().parse().unwrap()))
    };
    text.lines().filter(|line| !line.starts_with('#')).map(entry).collect()
}

fn write_floors(floors: &BTreeMap<String, [usize; 3]>) {
    let mut text =
        "# Script; the least results and errors that must agree; the most errors that may be unenforced.\n".to_owned();
    for (name, [results, errors, unenforced]) in floors {
        text += &format!("{name:<20} {results:>5} {errors:>4} {unenforced:>3}\n");
    }
    fs::write(project_path(FLOORS), text).unwrap();
}

#[test]
fn regression_scripts_keep_their_scores() {
    let Some(peer) = peer() else { return };
    let root = env::var("MINUET_REGRESS").unwrap_or("../shared/data/postgres-regress".to_owned());
    let Ok(root) = project_path(&root).canonicalize() else { return say_skipped("PostgreSQL's regression scripts") };
    let (mut floors, mut total, mut losses) = (read_floors(), Score::default(), Vec::new());
    let names: Vec<String> = match env::var("MINUET_SCRIPTS").as_deref().unwrap_or(SAMPLE) {
        "all" => floors.keys().cloned().collect(),
        chosen => chosen.split_whitespace().map(String::from).collect(),
    };
    let setup = commands(&root.join("setup/test_setup.sql"), &root);
    for name in names {
        let score = score(&name, &root, &setup, &peer);
        score.print(&name);
        let ([results, errors, unenforced], floor) = (score.columns(), floors.get(&name).copied());
        if setting("MINUET_RECORD").is_some() {
            floors.insert(name, [results * FLOOR_PERCENT / 100, errors * FLOOR_PERCENT / 100, unenforced]);
            write_floors(&floors);
        } else if floor.is_none_or(|floor| results < floor[0] || errors < floor[1] || unenforced > floor[2]) {
            losses.push(format!("{name} has {:?}, and its floor is {floor:?}", score.columns()));
        }
        score.0.into_iter().for_each(|(verdict, count)| *total.0.entry(verdict).or_default() += count);
    }
    total.print("all scripts");
    assert!(losses.is_empty(), "{losses:#?}");
}

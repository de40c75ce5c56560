//! What PostgreSQL parses, Minuet parses too, or refuses by name.

use std::fs;

use crate::client::say_skipped;
use crate::differential::{connect, peer};
use crate::process::{Server, project_path};
use crate::wire::Wire;

const SYNTAX_ERROR: &str = "ERROR 42601";
const PARSED: &str = "ERROR 25P02";

/// Cuts at each line that ends with a semicolon, outside `$$`. A wrong cut gives text that PostgreSQL refuses too.
fn statements(script: &str) -> Vec<String> {
    let (mut statements, mut text) = (Vec::new(), String::new());
    for line in script.lines().filter(|line| !line.starts_with('\\')) {
        text.extend([line, "\n"]);
        let code = line.split(" --").next().unwrap().trim_end();
        if code.ends_with(';') && text.matches("$$").count() % 2 == 0 {
            statements.push(std::mem::take(&mut text));
        }
    }
    statements
}

/// In a failed transaction block, a statement is parsed and then refused, before any of its names is looked up.
fn parsing(wire: &mut Wire, sql: &str) -> String {
    let mut replies = wire.parse("", sql).sync().replies();
    assert_eq!(replies.pop().unwrap(), "Ready E", "{sql}: {replies:?}");
    replies.pop().unwrap()
}

/// PostgreSQL finds some syntax errors only as it runs the statement.
fn running(wire: &mut Wire, sql: &str) -> Vec<String> {
    let replies = wire.query(&format!("BEGIN; {sql}")).replies();
    wire.run("ROLLBACK");
    replies
}

#[test]
fn no_statement_of_the_regression_scripts_is_a_syntax_error() {
    let Some(peer) = peer() else { return };
    let Ok(scripts) = fs::read_dir(project_path("../shared/data/postgres-regress/sql")) else {
        return say_skipped("../shared");
    };
    let server = Server::start();
    let (mut minuet, mut postgres) = (Wire::connect(&server), connect(&peer, "postgres"));
    for wire in [&mut minuet, &mut postgres] {
        wire.query("BEGIN; SELECT 1 / 0").replies();
        assert_eq!([parsing(wire, "SELECT 1 +"), parsing(wire, "SELECT missing")], [SYNTAX_ERROR, PARSED]);
    }
    let scripts = scripts.map(|entry| fs::read(entry.unwrap().path()).unwrap());
    let all: Vec<String> = scripts.flat_map(|bytes| statements(&String::from_utf8_lossy(&bytes))).collect();
    let missed: Vec<&str> = all
        .iter()
        .filter(|sql| parsing(&mut minuet, sql) == SYNTAX_ERROR && parsing(&mut postgres, sql) == PARSED)
        .filter(|sql| !running(&mut connect(&peer, "postgres"), sql).iter().any(|reply| reply == SYNTAX_ERROR))
        .map(|sql| sql.trim())
        .collect();
    assert!(all.len() > 20_000, "only {} statements were found", all.len());
    assert!(missed.is_empty(), "{} of {} are syntax errors:\n{}", missed.len(), all.len(), missed.join("\n"));
}

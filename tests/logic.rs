//! Runs every sqllogictest file in `sql/`, each on a fresh server. `SLT=joins` runs only `sql/joins.slt`.

use std::path::Path;
use std::{env, fs};

use postgres::SimpleQueryMessage;
use sqllogictest::{DB, DBOutput, DefaultColumnType, Record, Runner};

use crate::process::{Server, project_path};
use crate::session::Session;

#[derive(Debug)]
pub struct Failure(postgres::Error);

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0.as_db_error() {
            Some(error) => f.write_str(error.message()),
            None => self.0.fmt(f),
        }
    }
}

impl std::error::Error for Failure {}

impl DB for Session {
    type Error = Failure;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Failure> {
        let (mut rows, mut count) = (Vec::new(), 0);
        for message in self.0.simple_query(sql).map_err(Failure)? {
            match message {
                SimpleQueryMessage::Row(row) => rows.push((0..row.len()).map(|at| shown(row.get(at))).collect()),
                SimpleQueryMessage::CommandComplete(rows) => count = rows,
                _ => {}
            }
        }
        Ok(if rows.is_empty() {
            DBOutput::StatementComplete(count)
        } else {
            DBOutput::Rows { types: Vec::new(), rows }
        })
    }

    fn error_sql_state(failure: &Failure) -> Option<String> {
        failure.0.code().map(|state| state.code().to_owned())
    }
}

fn shown(value: Option<&str>) -> String {
    match value {
        None => "NULL",
        Some("") => "(empty)",
        Some(text) => text,
    }
    .to_owned()
}

fn failures_in(path: &Path) -> Vec<String> {
    let server = Server::start();
    failures_of(path, || server.connect())
}

/// Goes on after a wrong answer, so that one run shows them all.
pub fn failures_of(path: &Path, connect: impl Fn() -> Session) -> Vec<String> {
    let mut runner = Runner::new(|| std::future::ready(Ok(connect())));
    let records: Vec<Record<DefaultColumnType>> = sqllogictest::parse_file(path).unwrap();
    records.into_iter().filter_map(|record| runner.run(record).err()).map(|error| error.to_string()).collect()
}

#[test]
fn every_file_gives_its_recorded_answers() {
    let chosen = env::var_os("SLT");
    let files: Vec<_> = fs::read_dir(project_path("sql"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|extension| extension == "slt"))
        .filter(|path| chosen.is_none() || path.file_stem() == chosen.as_deref())
        .collect();
    assert!(!files.is_empty());
    let failures: Vec<String> = files.iter().flat_map(|path| failures_in(path)).collect();
    assert!(failures.is_empty(), "{} records failed:\n\n{}", failures.len(), failures.join("\n"));
}

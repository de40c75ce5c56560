//! The manual's SQL examples. Each page's run in order, in psql, on a server that holds `sql/manual.sql`.

use std::fs;

use tempfile::TempDir;

use crate::client::{client, run_script};
use crate::process::{Server, project_path};

/// A new server has no such past, so the time of its first snapshot stands in.
const PAST_TIMES: [&str; 2] = ["'2026-01-31 12:00'", "now() - interval '5 min'"];

#[test]
fn every_example_runs() {
    let docs = fs::read_dir(project_path("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    let mut examples = 0;
    for page in pages.chain([project_path("README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let blocks: Vec<_> = text.split("```sql\n").skip(1).map(|rest| rest.split_once("```").unwrap().0).collect();
        if blocks.is_empty() {
            continue;
        }
        let (server, directory) = (Server::start(), TempDir::new().unwrap());
        let Some(time) = run_script(&server, "sql/manual.sql") else { return };
        let script =
            PAST_TIMES.iter().fold(blocks.concat(), |script, past| script.replace(past, &format!("'{}'", time.trim())));
        let file = directory.path().join(page.file_name().unwrap());
        fs::write(&file, format!("\\cd '{}'\n{script}", directory.path().display())).unwrap();
        client("psql", &server, &["-Xq", "-v", "ON_ERROR_STOP=1", "-f", file.to_str().unwrap()]);
        examples += blocks.len();
    }
    assert!(examples >= 10, "only {examples} examples were found");
}

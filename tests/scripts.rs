//! The statements that the differential runner sends, from each of its sources.

use std::fs;
use std::path::Path;

use crate::generator::Generator;

const QUERIES_PER_SEED: usize = 150;

/// Statements to run in order, in an empty database.
pub struct Script {
    pub name: String,
    pub steps: Vec<Step>,
}

pub struct Step {
    pub sql: String,
    /// Whether later steps do not depend on it.
    pub is_query: bool,
    pub is_ordered: bool,
}

impl Step {
    fn of(sql: &str) -> Step {
        Step { sql: sql.to_owned(), is_query: sql.starts_with("SELECT"), is_ordered: sql.contains("ORDER BY") }
    }
}

impl Script {
    /// A `.sql` file has one statement on each line. Any other is a sqllogictest file.
    pub fn read(path: &Path) -> Script {
        let text = fs::read_to_string(path).unwrap_or_else(|cause| panic!("{}: {cause}", path.display()));
        let steps = if path.extension().is_some_and(|extension| extension == "sql") {
            text.lines().filter(|line| !line.is_empty() && !line.starts_with("--")).map(Step::of).collect()
        } else {
            text.replace('\r', "").split("\n\n").filter_map(record).collect()
        };
        Script { name: path.file_name().unwrap().to_string_lossy().into(), steps }
    }

    pub fn generated(seed: u64) -> Script {
        let mut generator = Generator::new(seed);
        let mut steps = vec![Step::of(&generator.tables())];
        steps.extend((seed % 2 == 1).then(|| Step::of(&Generator::indexes())));
        steps.extend((0..QUERIES_PER_SEED).map(|_| Step::of(&generator.query())));
        Script { name: format!("seed {seed}"), steps }
    }
}

/// None unless the block is a record meant for PostgreSQL. Its recorded answer is not needed: PostgreSQL is asked.
fn record(block: &str) -> Option<Step> {
    let mut lines = block.lines();
    let (is_query, is_sorted) = loop {
        match lines.next()?.split_whitespace().collect::<Vec<_>>()[..] {
            ["skipif", "postgresql", ..] => return None,
            ["onlyif", engine, ..] if engine != "postgresql" => return None,
            ["statement", ..] => break (false, false),
            ["query", _, "rowsort" | "valuesort", ..] => break (true, true),
            ["query", ..] => break (true, false),
            _ => {}
        }
    };
    let step = Step::of(&lines.take_while(|line| *line != "----").collect::<Vec<_>>().join("\n"));
    Some(Step { is_query, is_ordered: step.is_ordered && !is_sorted, ..step })
}

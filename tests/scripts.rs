//! The statements that the differential runner sends, from each of its sources.

use std::fs;
use std::path::Path;

use crate::generator::{Generator, Size};

/// A setting or a table changes after this many queries.
const QUERIES_PER_CHANGE: usize = 10;

/// Statements to run in order, in an empty database.
pub struct Script {
    pub name: String,
    pub steps: Vec<Step>,
    pub source: Source,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    File,
    Generator,
    /// Its queries run while little of the server's memory is free.
    GeneratorShortOfMemory,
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
        Script { name: path.file_name().unwrap().to_string_lossy().into(), steps, source: Source::File }
    }

    /// Of every four seeds one is short of memory, and one in eight more has large tables. Half have indexes.
    pub fn generated(seed: u64, queries: usize) -> Script {
        let source = if seed % 4 == 3 { Source::GeneratorShortOfMemory } else { Source::Generator };
        let is_large = source == Source::GeneratorShortOfMemory || seed % 8 == 2;
        let mut generator = Generator::new(seed, if is_large { Size::Large } else { Size::Small });
        let mut steps = generator.tables();
        if (seed + seed / 8) % 2 == 1 {
            steps.extend(generator.indexes());
        }
        let mut steps: Vec<Step> = steps.iter().map(|sql| Step::of(sql)).collect();
        for number in 1..=queries {
            // Every generated query has one right order.
            steps.push(Step { sql: generator.query(), is_query: true, is_ordered: true });
            match (number % QUERIES_PER_CHANGE, number / QUERIES_PER_CHANGE % 4) {
                (0, 0 | 2) => steps.push(Step::of(generator.setting())),
                (0, 1) => steps.push(Step::of(&generator.update())),
                // The next query reads a table that its own transaction has changed.
                (0, _) => steps.extend(["BEGIN", &generator.update()].map(Step::of)),
                (1, 3) => steps.push(Step::of("ROLLBACK")),
                _ => {}
            }
        }
        Script { name: format!("seed {seed}"), steps, source }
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

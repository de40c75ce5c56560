//! The results of queries, as aligned tables or as one JSON object.

use std::io::{self, ErrorKind, Write};

use minuet_types::{Result, error};
use postgres::{Client, SimpleQueryMessage, SimpleQueryRow};

use crate::connection::{Url, failure};

#[derive(clap::Args)]
pub struct Connection {
    #[command(flatten)]
    server: Url,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

pub struct Session {
    client: Client,
    json: bool,
}

pub struct Listing {
    /// Its key in JSON, and its heading among several tables.
    pub name: &'static str,
    pub query: String,
}

impl Connection {
    pub fn open(&self) -> Result<Session> {
        let client = self.server.connect_with_notices(|notice| eprintln!("{}", printable(notice.message())))?;
        Ok(Session { client, json: self.json })
    }
}

impl Session {
    /// Runs one statement, and returns the count in its tag.
    pub fn run(&mut self, sql: &str) -> Result<u64> {
        self.client.execute(sql, &[]).map_err(failure)
    }

    /// Prints them, and returns how many rows each has.
    pub fn show(&mut self, listings: &[Listing]) -> Result<Vec<usize>> {
        let (mut counts, mut parts) = (Vec::new(), Vec::new());
        for Listing { name, query } in listings {
            let rows =
                self.rows(&if self.json { format!("SELECT row_to_json(t) FROM ({query}) t") } else { query.clone() })?;
            counts.push(rows.len());
            if self.json {
                let objects: Vec<_> = rows.iter().filter_map(|row| row.get(0)).collect();
                parts.push(format!("\"{name}\":[{}]", objects.join(",")));
            } else if !rows.is_empty() {
                parts.push(if listings.len() > 1 { format!("{name}:\n{}", table(&rows)) } else { table(&rows) });
            }
        }
        print(&if self.json { format!("{{{}}}\n", parts.join(",")) } else { parts.join("\n") }).map(|()| counts)
    }

    fn rows(&mut self, query: &str) -> Result<Vec<SimpleQueryRow>> {
        let messages = self.client.simple_query(query).map_err(failure)?.into_iter();
        Ok(messages.filter_map(|each| if let SimpleQueryMessage::Row(row) = each { Some(row) } else { None }).collect())
    }
}

fn table(rows: &[SimpleQueryRow]) -> String {
    let header = rows.iter().take(1).map(|row| row.columns().iter().map(|column| column.name().to_owned()).collect());
    let cells = rows.iter().map(|row| (0..row.len()).map(|at| printable(row.get(at).unwrap_or_default())).collect());
    let lines: Vec<Vec<String>> = header.chain(cells).collect();
    let mut widths = vec![0; lines.first().map_or(0, Vec::len)];
    for (at, cell) in lines.iter().flat_map(|line| line.iter().enumerate()) {
        widths[at] = widths[at].max(cell.chars().count());
    }
    let spell = |line: &Vec<String>| {
        let padded =
            line.iter().zip(&widths).map(|(cell, width)| cell.clone() + &" ".repeat(width - cell.chars().count() + 2));
        padded.collect::<String>().trim_end().to_owned() + "\n"
    };
    lines.iter().map(spell).collect()
}

/// On one line, and with nothing that a terminal would obey.
pub fn printable(text: &str) -> String {
    let mut shown = String::new();
    for character in text.chars() {
        match character {
            '\n' | '\t' => shown.push(' '),
            _ if character.is_control() => shown.extend(character.escape_default()),
            _ => shown.push(character),
        }
    }
    shown
}

/// A reader that has had enough, such as `head`, is no failure.
pub fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => Err(error!(IO_ERROR, "could not print: {cause}")),
        _ => Ok(()),
    }
}

//! A connection that runs a script's queries, and keeps of each answer what two servers can agree on.

use std::io::{self, Read};

use super::psql_script::Query;
use crate::wire::{VERSION, Wire};

/// Types from here on have other oids on each server.
const FIRST_USER_OID: u32 = 16_384;
const OPTIONS: &str = "-c TimeZone=America/Los_Angeles -c statement_timeout=60s";

#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    /// A SQLSTATE, or "lost" if the connection ended.
    pub error: Option<String>,
    pub tag: String,
    pub columns: Vec<(String, u32)>,
    /// Sorted.
    pub rows: Vec<String>,
}

#[derive(Debug, Default)]
pub struct Answer {
    pub outcome: Outcome,
    /// The text of the notices, and of the error.
    pub messages: Vec<String>,
    /// The notices of PL/pgSQL's RAISE. Only PostgreSQL tells which those are.
    pub raised: Vec<String>,
}

pub struct Connection<'a> {
    wire: Wire,
    address: &'a str,
    database: &'a str,
}

fn text_of(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// One field of an error or a notice.
fn field(report: &[u8], code: u8) -> String {
    report.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[code])).map(text_of).unwrap_or_default()
}

fn columns(mut description: &[u8]) -> Vec<(String, u32)> {
    const FIXED_BYTES: usize = 18;
    let mut columns = Vec::new();
    while let Some(end) = description.iter().position(|byte| *byte == 0) {
        let (name, fixed) = (&description[..end], &description[end + 1..]);
        columns.push((text_of(name), u32::from_be_bytes(fixed[6..10].try_into().unwrap()).min(FIRST_USER_OID)));
        description = &fixed[FIXED_BYTES..];
    }
    columns
}

fn row(mut values: &[u8]) -> String {
    let mut shown = Vec::new();
    while let Some((length, rest)) = values.split_first_chunk() {
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        shown.push(length.map_or("NULL".to_owned(), |length| format!("'{}'", rest[..length].escape_ascii())));
        values = &rest[length.unwrap_or(0)..];
    }
    shown.join(" ")
}

impl<'a> Connection<'a> {
    pub fn open(address: &'a str, database: &'a str) -> Connection<'a> {
        let mut wire = Wire::open_at(address);
        let replies = wire.startup(VERSION, &["user", "postgres", "database", database, "options", OPTIONS]).replies();
        assert_eq!(replies.last().unwrap(), "Ready I", "{address}: {replies:?}");
        Connection { wire, address, database }
    }

    pub fn reopen(&mut self) {
        *self = Connection::open(self.address, self.database);
    }

    pub fn run(&mut self, query: &Query) -> Answer {
        self.exchange(query).unwrap_or_else(|_| {
            self.reopen();
            Answer { outcome: Outcome { error: Some("lost".to_owned()), ..Outcome::default() }, ..Answer::default() }
        })
    }

    fn exchange(&mut self, query: &Query) -> io::Result<Answer> {
        let mut answer = Answer::default();
        self.wire.query(&query.sql).send();
        loop {
            let mut header = [0; 5];
            self.wire.stream.read_exact(&mut header)?;
            let [kind, length @ ..] = header;
            let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
            self.wire.stream.read_exact(&mut body)?;
            match kind {
                b'T' => answer.outcome.columns = columns(&body[2..]),
                b'D' => answer.outcome.rows.push(row(&body[2..])),
                b'd' => answer.outcome.rows.push(text_of(&body)),
                b'C' => answer.outcome.tag = text_of(&body[..body.len() - 1]),
                b'G' => {
                    self.wire.message(b'd', &query.input).message(b'c', &[]).send();
                }
                b'N' if field(&body, b'R') == "exec_stmt_raise" => {
                    answer.raised.push(field(&body, b'M'));
                    answer.messages.push(field(&body, b'M'));
                }
                b'N' => answer.messages.push(field(&body, b'M')),
                b'E' => {
                    answer.outcome = Outcome { error: Some(field(&body, b'C')), ..Outcome::default() };
                    answer.messages.push(field(&body, b'M'));
                }
                b'Z' => break,
                _ => {}
            }
        }
        answer.outcome.rows.sort();
        Ok(answer)
    }
}

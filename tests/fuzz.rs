//! Seeded mutation fuzzers for what the server parses itself: statements, COPY data and binary parameters. Each mutant
//! must get an answer or an ordinary error, and leave the session usable. `MINUET_FUZZ_CASES` sets how many are tried.

use std::error::Error;
use std::fs;

use fastrand::Rng;
use postgres::types::{FromSql, Type};

use crate::process::{Server, project_path, setting};
use crate::wire::Wire;

/// Bytes that mean something to one parser or another.
const SPECIAL: &[&[u8]] = &[
    b"\\",
    b"\"",
    b"'",
    b",",
    b"\t",
    b"\n",
    b"\r",
    b"\\.",
    b"\\N",
    b"\\x",
    b"\\7",
    b"$$",
    b"$1",
    b"/*",
    b"--",
    b"(",
    b")",
    b"{",
    b"[",
    b";",
    b"-",
    b".",
    b"e999",
    b"\xc3\xa9",
    b"\xc3",
    b"\xff\xff\xff\xff",
    b"\x7f\xff\xff\xff",
    b"\x80\0\0\0",
    b"\0",
    b"99999999999999999999",
];
const TYPES: [(&str, &str); 30] = [
    ("bool", "true"),
    ("int2", "-2"),
    ("int4", "70000"),
    ("int8", "1"),
    ("float4", "1.5"),
    ("float8", "-1e300"),
    ("numeric", "-12345.678900"),
    ("text", "a \"b\", c\\é"),
    ("char(3)", "ab"),
    ("bytea", "\\x00ff"),
    ("date", "2024-02-29"),
    ("time", "23:59:59.5"),
    ("timestamp", "1999-12-31 23:59:59"),
    ("timestamptz", "2024-01-01 00:00+02"),
    ("interval", "1 year 2 days 03:04:05"),
    ("uuid", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
    ("json", "{\"a\": [1, null]}"),
    ("jsonb", "{\"a\": [1.5, \"b\"]}"),
    ("int4[]", "{{1,2},{3,NULL}}"),
    ("text[]", "[2:3]={a,\"b c\"}"),
    ("numrange", "[1.5,2)"),
    ("int4multirange", "{[1,3),[5,)}"),
    ("tsvector", "a:1A,2 bc:3"),
    ("tsquery", "a:* & !(b <2> c:AB)"),
    ("jsonpath", "strict $.a[1 to last] ? (@.b > 1.5 && @ like_regex \"x\").size()"),
    ("xml", "<a b=\"1\">x &amp; <c/></a>"),
    ("money", "$1,000.50"),
    ("macaddr", "08:00:2b:01:02:03"),
    ("polygon", "((0,0),(1,1),(2,0))"),
    ("circle", "<(1,2),3>"),
];

fn cases() -> impl Iterator<Item = (u64, Rng)> {
    (0..setting("MINUET_FUZZ_CASES").unwrap_or(1500)).map(|case| (case, Rng::with_seed(case)))
}

fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let at = rng.usize(..=bytes.len());
    let run = at..bytes.len().min(at + rng.usize(1..9));
    let special = *rng.choice(SPECIAL).unwrap();
    match rng.u8(..8) {
        0 => bytes.truncate(at),
        1 => drop(bytes.drain(run)),
        2 => drop(bytes.splice(at..at, bytes[run].to_vec())),
        3 => drop(bytes.splice(at..at, special.iter().copied())),
        4 | 5 => bytes[at..].iter_mut().zip(special).for_each(|(byte, new)| *byte = *new),
        _ => bytes[at..].iter_mut().take(1).for_each(|byte| *byte ^= 1 << rng.u8(..8)),
    }
}

/// Gathers how the mutants fared.
#[derive(Default)]
struct Verdicts {
    accepted: u64,
    refused: u64,
    failures: Vec<String>,
}

impl Verdicts {
    fn judge(&mut self, case: u64, input: &[u8], replies: &[String]) {
        let description = || format!("case {case}: {} gave {replies:?}", input.escape_ascii());
        assert!(replies.last().is_some_and(|last| last.starts_with("Ready")), "{}", description());
        // A panic is caught and reported in this class too.
        match replies.iter().find(|reply| reply.starts_with("ERROR")) {
            Some(error) if error.starts_with("ERROR XX") => self.failures.push(description()),
            Some(_) => self.refused += 1,
            None => self.accepted += 1,
        }
    }

    fn conclude(self) {
        assert!(self.failures.is_empty(), "{}", self.failures.join("\n"));
        assert!(self.accepted > 0 && self.refused > 0, "the mutants must reach both outcomes");
    }
}

/// The statements of `sql/`, as words.
fn corpus() -> Vec<Vec<String>> {
    let mut pending = vec![project_path("sql")];
    let mut statements = Vec::new();
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "slt") {
            for record in fs::read_to_string(path).unwrap().split("\n\n") {
                let lines =
                    record.lines().skip_while(|line| !line.starts_with("statement") && !line.starts_with("query"));
                let sql = lines.skip(1).take_while(|line| *line != "----");
                statements.push(sql.flat_map(str::split_whitespace).map(str::to_owned).collect::<Vec<_>>());
            }
        }
    }
    statements.retain(|words| !words.is_empty());
    statements.sort();
    statements
}

#[test]
fn mutated_statements_are_read_or_refused() {
    let (server, corpus, mut verdicts) = (Server::start(), corpus(), Verdicts::default());
    let mut wire = Wire::connect(&server);
    // With the tables there, a mutant gets past the reader to the binder and the planner.
    for create in corpus.iter().map(|words| words.join(" ")).filter(|sql| sql.starts_with("CREATE TABLE")) {
        wire.query(&create).replies();
    }
    for (case, mut rng) in cases() {
        let (mut words, donor) = (rng.choice(&corpus).unwrap().clone(), rng.choice(&corpus).unwrap());
        let (at, other) = (rng.usize(..words.len()), rng.usize(..words.len()));
        match rng.u8(..6) {
            0 => drop(words.remove(at)),
            1 => words.swap(at, other),
            2 => words[at].clone_from(rng.choice(donor).unwrap()),
            3 => drop(words.splice(at.., donor[rng.usize(..donor.len())..].iter().cloned())),
            _ => {}
        }
        let mut sql = words.join(" ").into_bytes();
        (0..rng.u8(..3)).for_each(|_| mutate(&mut rng, &mut sql));
        sql.retain(|byte| *byte != 0);
        // Parsed and described but never run, so that no mutant changes what the next one meets.
        wire.message(b'P', &[&[0], &sql[..], &[0, 0, 0]].concat()).describe('S', "").sync();
        verdicts.judge(case, &sql, &wire.replies());
        // The simple protocol first lifts the literals out, with a scanner of its own.
        let explain = [b"EXPLAIN ", &sql[..], &[0]].concat();
        if !sql.contains(&b';') && !sql.to_ascii_lowercase().windows(5).any(|word| word == b"analy") {
            verdicts.judge(case, &explain, &wire.message(b'Q', &explain).replies());
        }
    }
    verdicts.conclude();
}

fn literal((ty, text): &(&str, &str)) -> String {
    format!("'{text}'::{ty}")
}

fn copied_out(server: &Server, sql: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    std::io::copy(&mut server.connect().0.copy_out(sql).unwrap(), &mut bytes).unwrap();
    bytes
}

#[test]
fn mutated_copy_data_is_loaded_or_refused() {
    let (server, mut verdicts) = (Server::start(), Verdicts::default());
    let columns: Vec<_> = TYPES.iter().enumerate().map(|(index, ty)| format!("{} AS c{index}", literal(ty))).collect();
    let mut wire = Wire::connect(&server);
    wire.run(&format!("CREATE TABLE t AS SELECT {}; INSERT INTO t DEFAULT VALUES", columns.join(", ")));
    let formats = ["FORMAT text", "FORMAT csv", "FORMAT csv, HEADER, ESCAPE '\\', NULL 'x'", "FORMAT binary"];
    let samples = formats.map(|format| (format, copied_out(&server, &format!("COPY t TO STDOUT ({format})"))));
    for (case, mut rng) in cases() {
        let (format, mut data) = rng.choice(&samples).unwrap().clone();
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut rng, &mut data));
        wire.query(&format!("BEGIN; COPY t FROM STDIN ({format})"));
        for piece in data.chunks(rng.usize(1..400)) {
            wire.message(b'd', piece);
        }
        verdicts.judge(case, &data, &wire.message(b'c', &[]).replies());
        // Whatever was accepted must be storable and printable.
        verdicts.judge(case, &data, &wire.query("TABLE t").replies());
        wire.run("ROLLBACK");
    }
    verdicts.conclude();
}

/// A value of any type, as the server sends it.
struct Binary(Vec<u8>);

impl FromSql<'_> for Binary {
    fn from_sql(_: &Type, bytes: &[u8]) -> Result<Binary, Box<dyn Error + Send + Sync>> {
        Ok(Binary(bytes.into()))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

#[test]
fn mutated_binary_parameters_are_bound_or_refused() {
    let (server, mut verdicts) = (Server::start(), Verdicts::default());
    let mut wire = Wire::connect(&server);
    let mut session = server.connect();
    let samples = TYPES.map(|sample @ (ty, _)| {
        let sql = format!("SELECT $1::{ty}, $1::{ty}::text, to_jsonb($1::{ty})");
        assert_eq!(wire.parse(ty, &sql).sync().replies(), ["Parsed", "Ready I"]);
        let row = session.0.query_one(&format!("SELECT {}", literal(&sample)), &[]).unwrap();
        (ty, row.get::<_, Binary>(0).0)
    });
    for (case, mut rng) in cases() {
        let (ty, mut value) = rng.choice(&samples).unwrap().clone();
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut rng, &mut value));
        wire.bind_formats("", ty, &[1], &[&value], &[rng.u16(..2)]).execute("", 0).sync();
        verdicts.judge(case, &[ty.as_bytes(), b" ", &value].concat(), &wire.replies());
    }
    verdicts.conclude();
}

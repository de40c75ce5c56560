//! Random queries must get one answer from both executors, with indexes and without.
//!
//! `MINUET_PEER` names an empty PostgreSQL database to ask too, and `MINUET_SEEDS` runs more seeds.

use std::env;

use postgres::{Client, NoTls};

use crate::generator::Generator;
use crate::process::Server;
use crate::session::Session;

const QUERIES_PER_SEED: usize = 150;

fn answer(session: &mut Session, query: &str) -> Result<Vec<Vec<String>>, String> {
    session
        .cells(query)
        .map_err(|error| error.as_db_error().map_or(error.to_string(), |error| error.message().to_owned()))
}

#[test]
fn plans_and_executors_agree() {
    let server = Server::start();
    let mut ways = vec![("by row", server.connect()), ("DataFusion", server.connect()), ("indexed", server.connect())];
    ways[0].1.run("SET minuet.vectorize = off");
    ways.extend(env::var("MINUET_PEER").map(|url| ("PostgreSQL", Session(Client::connect(&url, NoTls).unwrap()))));
    let (mut failures, mut with_rows) = (Vec::new(), 0);
    for seed in 0..env::var("MINUET_SEEDS").map_or(2, |seeds| seeds.parse().unwrap()) {
        let mut generator = Generator::new(seed);
        let tables = generator.tables();
        for (number, (_, session)) in ways.iter_mut().enumerate() {
            session.run(&format!("DROP SCHEMA IF EXISTS s{number} CASCADE; CREATE SCHEMA s{number}; SET search_path = s{number}; {tables}"));
        }
        ways[2].1.run(&Generator::indexes());
        for _ in 0..QUERIES_PER_SEED {
            let query = generator.query();
            let expected = answer(&mut ways[0].1, &query);
            with_rows += usize::from(expected.as_ref().is_ok_and(|rows| !rows.is_empty()));
            for (way, session) in &mut ways[1..] {
                let found = answer(session, &query);
                if found != expected {
                    failures.push(format!("seed {seed}: {query}\n  by row: {expected:.300?}\n  {way}: {found:.300?}"));
                }
            }
        }
    }
    assert!(failures.is_empty(), "{} answers differ:\n{}", failures.len(), failures.join("\n"));
    assert!(with_rows > QUERIES_PER_SEED / 2, "most queries should have rows");
}

//! A PostgreSQL database as a source, read in one transaction.
//!
//! The source's own catalog spells each definition, by the queries in `catalog.sql`. What the target refuses as
//! unsupported is left out and listed. Any other failure undoes the import.

use std::io::BufRead;

use minuet_types::{Error, Result, SqlState, bail, quote_literal};
use postgres::{Client, Row};

use super::load::Batches;
use crate::connection::{failure, stream_failure};
use crate::progress;

const QUERIES: &str = include_str!("catalog.sql");
/// Names are then qualified, and values spelled one way.
const SETTINGS: &str = "SET search_path = ''; SET DateStyle = 'ISO, MDY'; SET IntervalStyle = postgres;
    SET extra_float_digits = 3; SET statement_timeout = 0; SET row_security = off; SET check_function_bodies = off";

struct Import<'c> {
    source: &'c mut Client,
    target: &'c mut Client,
    /// The one table to take.
    only: Option<u32>,
    /// The statements that drop what has been made.
    undo: Vec<String>,
    /// Definitions that the target has refused so far, each with the reason. They may need something that comes later.
    refused: Vec<(Row, Error)>,
    left_out: Vec<String>,
}

pub fn import(source: &mut Client, target: &mut Client, table: Option<&str>) -> Result<()> {
    let only =
        table.map(|name| source.query_one("SELECT $1::text::regclass::oid", &[&name])).transpose().map_err(failure)?;
    source.batch_execute(&format!("{SETTINGS}; BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")).map_err(failure)?;
    target.batch_execute(SETTINGS).map_err(failure)?;
    let mut import = Import {
        source,
        target,
        only: only.map(|row| row.get(0)),
        undo: Vec::new(),
        refused: Vec::new(),
        left_out: Vec::new(),
    };
    let (tables, rows) = import.run().inspect_err(|_| {
        // The first failure is the one to report.
        import.undo.iter().rev().for_each(|drop| _ = import.target.batch_execute(drop));
    })?;
    import.left_out.iter().for_each(|what| eprintln!("Left out: {what}"));
    println!("Imported {rows} rows into {tables} tables.");
    Ok(())
}

impl Import<'_> {
    /// Returns the numbers of tables and of rows.
    fn run(&mut self) -> Result<(usize, u64)> {
        let tables = self.query("tables")?;
        if tables.is_empty() {
            bail!(UNDEFINED_TABLE, "the source has no table to import");
        }
        for table in &tables {
            // A TRUNCATE or a rewrite would show through the snapshot.
            self.source
                .batch_execute(&format!("LOCK TABLE {} IN ACCESS SHARE MODE", table.get::<_, &str>("name")))
                .map_err(failure)?;
        }
        ["schemas", "extensions", "collations", "text_search"].into_iter().try_for_each(|part| self.define(part))?;
        // Types and routines may need each other, and the row types of tables and views.
        ["types", "routines"].into_iter().try_for_each(|part| self.define_if_possible(part))?;
        let columns = tables.iter().map(|table| self.create_table(table)).collect::<Result<Vec<_>>>()?;
        self.retry_refused()?;
        self.define("partitions")?;
        // Indexes that are filled batch by batch need no large transaction.
        self.define("indexes")?;
        let rows =
            tables.iter().zip(columns).map(|(table, columns)| self.copy(table, &columns)).sum::<Result<u64>>()?;
        self.define("sequences")?;
        ["defaults", "constraints", "inheritance", "views"]
            .into_iter()
            .try_for_each(|part| self.define_if_possible(part))?;
        self.give_up();
        // Triggers come after the rows, which have been through them once.
        ["view_indexes", "triggers", "rules", "policies", "comments", "event_triggers"]
            .into_iter()
            .try_for_each(|part| self.define(part))?;
        self.keep_isolation_level()?;
        let others = self.query("others")?;
        self.left_out.extend(others.iter().map(|row| row.get(0)));
        Ok((tables.len(), rows))
    }

    /// Runs the query under this heading, after the common part at the top.
    fn query(&mut self, heading: &str) -> Result<Vec<Row>> {
        let mut parts = QUERIES.split("\n-- # ");
        let common = parts.next().unwrap_or_default();
        let own = parts.find_map(|part| part.strip_prefix(heading)?.strip_prefix('\n')).unwrap_or_default();
        self.source.query(&format!("{common}{own}"), &[&self.only]).map_err(failure)
    }

    /// Runs statements, each given with the one that undoes it, if any. One may need another that comes later.
    fn define(&mut self, heading: &str) -> Result<()> {
        let earlier = std::mem::take(&mut self.refused);
        self.define_if_possible(heading)?;
        self.give_up();
        self.refused = earlier;
        Ok(())
    }

    /// Like [`Self::define`], but those that are refused are tried again with the next ones.
    fn define_if_possible(&mut self, heading: &str) -> Result<()> {
        let rows = self.query(heading)?;
        self.run_each(rows)?;
        self.retry_refused()
    }

    fn run_each(&mut self, rows: Vec<Row>) -> Result<()> {
        for row in rows {
            match self.attempt(row.get(0))? {
                None => self.undo.extend(row.get::<_, Option<String>>(1)),
                Some(reason) => self.refused.push((row, reason)),
            }
        }
        Ok(())
    }

    /// For as long as that gets any further.
    fn retry_refused(&mut self) -> Result<()> {
        loop {
            let pending: Vec<_> = self.refused.drain(..).map(|(row, _)| row).collect();
            let before = pending.len();
            self.run_each(pending)?;
            if self.refused.len() == before {
                return Ok(());
            }
        }
    }

    fn give_up(&mut self) {
        let shown = |(row, reason): (Row, Error)| {
            format!("{} ({})", row.get::<_, &str>(0).lines().next().unwrap_or_default(), reason.message)
        };
        self.left_out.extend(self.refused.drain(..).map(shown));
    }

    /// An application that was written for READ COMMITTED does not retry after 40001.
    fn keep_isolation_level(&mut self) -> Result<()> {
        let ask = "SELECT current_setting('default_transaction_isolation'), quote_ident(current_database())";
        let (source, target) =
            (self.source.query_one(ask, &[]).map_err(failure)?, self.target.query_one(ask, &[]).map_err(failure)?);
        let (level, database): (&str, &str) = (source.get(0), target.get(1));
        if self.only.is_some() || level == target.get::<_, &str>(0) {
            return Ok(());
        }
        let change = format!("ALTER DATABASE {database} SET default_transaction_isolation = {}", quote_literal(level));
        match self.target.batch_execute(&change).map_err(failure) {
            Ok(()) => {
                eprintln!("New sessions of database {database} run at {}, as the source's do.", level.to_uppercase())
            }
            Err(reason) if reason.state == SqlState::INSUFFICIENT_PRIVILEGE => {
                self.left_out.push(format!("{change} ({})", reason.message))
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Returns the refusal, if the target lacks something that the statement needs.
    fn attempt(&mut self, sql: &str) -> Result<Option<Error>> {
        const FATAL: [SqlState; 4] = [
            SqlState::DUPLICATE_TABLE,
            SqlState::DUPLICATE_FUNCTION,
            SqlState::DUPLICATE_OBJECT,
            SqlState::INSUFFICIENT_PRIVILEGE,
        ];
        match self.target.batch_execute(sql).map_err(failure) {
            Err(error) if ["0A", "3F", "42"].contains(&&error.state.code()[..2]) && !FATAL.contains(&error.state) => {
                Ok(Some(error))
            }
            done => done.map(|()| None),
        }
    }

    /// Returns the columns to copy. One of a type that the target lacks becomes text.
    fn create_table(&mut self, table: &Row) -> Result<String> {
        let (name, primary_key): (&str, Option<&str>) = (table.get("name"), table.get("primary_key"));
        let [columns, types, collations, nulls]: [Vec<&str>; 4] =
            ["columns", "types", "collations", "nulls"].map(|part| table.get(part));
        let (mut definitions, mut copied) = (Vec::new(), Vec::new());
        for (at, column) in columns.iter().enumerate() {
            let test = format!("SELECT NULL::{} WHERE false", types[at]);
            let mut refusal = self.attempt(&test)?;
            if refusal.is_some() {
                self.retry_refused()?;
                refusal = self.attempt(&test)?;
            }
            self.left_out.extend(
                refusal.as_ref().map(|_| format!("the type {} of {name}.{column}, which is now text", types[at])),
            );
            let (ty, mut collation) = (if refusal.is_some() { "text" } else { types[at] }, collations[at]);
            if !collation.is_empty()
                && let Some(reason) = self.attempt(&format!("SELECT NULL::{ty}{collation} WHERE false"))?
            {
                self.left_out.push(format!("the collation of {name}.{column} ({})", reason.message));
                collation = "";
            }
            definitions.push(format!("{column} {ty}{collation}{}", nulls[at]));
        }
        let partitioning: &str = table.get("partitioning");
        let create = |definitions: &[String]| {
            format!(
                "CREATE TABLE {name} ({}){partitioning}",
                definitions.iter().map(String::as_str).chain(primary_key).collect::<Vec<_>>().join(", ")
            )
        };
        let generations: Vec<&str> = table.get("generations");
        let generated: Vec<_> =
            definitions.iter().zip(&generations).map(|(plain, rule)| format!("{plain}{rule}")).collect();
        let refusal = self.attempt(&create(&generated))?;
        if let Some(reason) = &refusal {
            self.target.batch_execute(&create(&definitions)).map_err(failure)?;
            self.left_out.push(format!("the generation of {name}'s columns ({})", reason.message));
        }
        self.undo.push(format!("DROP TABLE {name} CASCADE"));
        copied.extend(
            columns
                .iter()
                .zip(generations)
                .filter(|(_, rule)| rule.is_empty() || refusal.is_some())
                .map(|(column, _)| *column),
        );
        Ok(copied.join(", "))
    }

    fn copy(&mut self, table: &Row, columns: &str) -> Result<u64> {
        let (name, from): (&str, &str) = (table.get("name"), table.get("source"));
        let mut reader =
            self.source.copy_out(&format!("COPY (SELECT {columns} FROM {from}) TO STDOUT")).map_err(failure)?;
        let (mut batches, mut line, bar) =
            (Batches::new(self.target, name, columns), Vec::new(), progress::bytes(name, None));
        while reader.read_until(b'\n', &mut line).map_err(stream_failure)? > 0 {
            batches.line(&line)?;
            bar.inc(line.len() as u64);
            line.clear();
        }
        batches.finish()
    }
}

//! Sending rows to a table. Either all of them arrive or none does.
//!
//! A transaction's writes must fit in the server's memory. So a new table is filled in many, under another name, and
//! takes its own at the end.

use std::io::Write;

use minuet_files::columns::{Category, Column, Target, plain_name, unique_names};
use minuet_files::spelling::DateOrder;
use minuet_types::{Result, bail, error, quote_ident};
use postgres::{Client, Row};

use crate::connection::{failure, stream_failure};
use crate::interrupt;

const BATCH_BYTES: usize = 2 << 20;

/// For a row with a type's `typcategory` and `typname`.
fn category_in(row: &Row) -> Category {
    Category::of(row.get::<_, &str>("typcategory").chars().next().unwrap_or_default(), row.get("typname"))
}

pub struct Destination<'c> {
    server: &'c mut Client,
    /// Quoted, and with its dot. It may be empty.
    schema: String,
    name: String,
    /// For a table that exists: each column's name and category.
    existing: Option<Vec<(String, Category)>>,
}

/// Gathers lines of COPY's text format, and sends them a batch at a time.
pub struct Batches<'c> {
    server: &'c mut Client,
    command: String,
    pending: Vec<u8>,
    rows: u64,
}

impl<'c> Destination<'c> {
    /// `table` is spelled as in SQL.
    pub fn find(server: &'c mut Client, table: &str, appends: bool) -> Result<Destination<'c>> {
        let parts: Vec<String> = server.query_one("SELECT parse_ident($1)", &[&table]).map_err(failure)?.get(0);
        let (schema, name) = match &parts[..] {
            [name] => (String::new(), quote_ident(name)),
            [schema, name] => (quote_ident(schema) + ".", quote_ident(name)),
            _ => bail!(INVALID_NAME, "{table} is neither a name nor schema.name"),
        };
        let columns = "SELECT attname::text, typcategory::text, typname::text
            FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
            WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
        let columns = server.query(columns, &[&format!("{schema}{name}")]).map_err(failure)?;
        let existing =
            (!columns.is_empty()).then(|| columns.iter().map(|row| (row.get(0), category_in(row))).collect());
        match (&existing, appends) {
            (Some(_), false) => Err(error!(DUPLICATE_TABLE, "table {table} already exists")
                .with_hint("--append adds to it, and --table names another.")),
            (None, true) => {
                Err(error!(UNDEFINED_TABLE, "table {table} does not exist").with_hint("Without --append it is made."))
            }
            _ => Ok(Destination { server, schema, name, existing }),
        }
    }

    /// The name for a source's column: that of the table's column which it means, or else one that needs no quotes.
    pub fn column_for(&self, heading: &str) -> String {
        let existing = || self.existing.iter().flatten().map(|(name, _)| name);
        let found = existing()
            .find(|name| *name == heading)
            .or_else(|| existing().find(|name| plain_name(name) == plain_name(heading)));
        found.cloned().unwrap_or_else(|| plain_name(heading))
    }

    pub fn columns_for(&self, headings: &[String]) -> Vec<String> {
        unique_names(headings.iter().map(|heading| self.column_for(heading)))
    }

    /// `assignments` are the values of `--type`.
    pub fn targets(&mut self, names: Vec<String>, assignments: &[String]) -> Result<Vec<Target>> {
        let target = |name: &String| {
            let existing = self.existing.iter().flatten().find(|(own, _)| own == name);
            Target { name: name.clone(), declared_type: None, category: existing.map(|(_, category)| *category) }
        };
        let mut targets: Vec<_> = names.iter().map(target).collect();
        for assignment in assignments {
            let found = assignment
                .rsplit_once('=')
                .and_then(|(column, ty)| Some((names.iter().position(|name| *name == self.column_for(column))?, ty)));
            let (at, ty) = found.ok_or_else(|| {
                error!(UNDEFINED_COLUMN, "--type {assignment} names none of the columns {}", names.join(", "))
            })?;
            // It may be no mere type, as with serial, or with a constraint after it. CREATE TABLE is the judge of that.
            let query = "SELECT typcategory::text, typname::text FROM pg_type WHERE oid = to_regtype($1)";
            let row = self.server.query_opt(query, &[&ty]).ok().flatten();
            targets[at].category = Some(row.as_ref().map_or(Category::Other, category_in));
            targets[at].declared_type = Some(ty.to_owned());
        }
        Ok(targets)
    }

    /// For the dates that the server reads itself, as under `--type`.
    pub fn set_date_order(&mut self, order: DateOrder) -> Result<()> {
        let order = if order == DateOrder::Dmy { "DMY" } else { "MDY" };
        self.server.batch_execute(&format!("SET DateStyle = 'ISO, {order}'")).map_err(failure)
    }

    /// Returns the number of rows.
    pub fn load(self, columns: &[Column], fill: impl FnOnce(&mut Batches) -> Result<()>) -> Result<u64> {
        let Destination { server, schema, name, existing } = self;
        let names: Vec<_> = columns.iter().map(|column| quote_ident(&column.name)).collect();
        let (table, start, finish, undo);
        if existing.is_some() {
            (table, start, finish, undo) =
                (schema + &name, "BEGIN".to_owned(), "COMMIT".to_owned(), "ROLLBACK".to_owned());
        } else {
            let definitions: Vec<_> =
                names.iter().zip(columns).map(|(name, column)| format!("{name} {}", column.ty)).collect();
            eprintln!("Columns: {}", definitions.join(", "));
            table = format!("{schema}unfinished_import_{:08x}", fastrand::u32(..));
            start = format!("CREATE TABLE {table} ({})", definitions.join(", "));
            (finish, undo) = (format!("ALTER TABLE {table} RENAME TO {name}"), format!("DROP TABLE {table}"));
        }
        // A type's name comes from the command line, and a prepared statement cannot be several.
        server.execute(&start, &[]).map_err(failure)?;
        let mut batches = Batches::new(server, &table, &names.join(", "));
        let loaded = fill(&mut batches).and_then(|()| batches.finish());
        let loaded = loaded.and_then(|rows| server.batch_execute(&finish).map_err(failure).map(|()| rows));
        // The first failure is the one to report.
        loaded.inspect_err(|_| _ = server.batch_execute(&undo))
    }
}

impl<'c> Batches<'c> {
    /// The table and the list of columns are SQL.
    pub fn new(server: &'c mut Client, table: &str, columns: &str) -> Batches<'c> {
        Batches { server, command: format!("COPY {table} ({columns}) FROM STDIN"), pending: Vec::new(), rows: 0 }
    }

    pub fn row(&mut self, values: impl Iterator<Item = Option<impl AsRef<str>>>) -> Result<()> {
        for value in values {
            let Some(value) = value else {
                self.pending.extend(b"\\N\t");
                continue;
            };
            for byte in value.as_ref().bytes() {
                match byte {
                    b'\\' => self.pending.extend(b"\\\\"),
                    b'\t' => self.pending.extend(b"\\t"),
                    b'\n' => self.pending.extend(b"\\n"),
                    b'\r' => self.pending.extend(b"\\r"),
                    _ => self.pending.push(byte),
                }
            }
            self.pending.push(b'\t');
        }
        self.pending.pop();
        self.line(b"\n")
    }

    /// Takes text that ends a line.
    pub fn line(&mut self, text: &[u8]) -> Result<()> {
        self.pending.extend_from_slice(text);
        if self.pending.len() >= BATCH_BYTES { self.send() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Result<u64> {
        self.send().map(|()| self.rows)
    }

    fn send(&mut self) -> Result<()> {
        interrupt::check()?;
        let mut writer = self.server.copy_in(&self.command).map_err(failure)?;
        writer.write_all(&std::mem::take(&mut self.pending)).map_err(stream_failure)?;
        let sent = self.rows;
        let located = |cause| failure(cause).with_hint(format!("Line 1 there is row {} of the source.", sent + 1));
        self.rows += writer.finish().map_err(located)?;
        Ok(())
    }
}

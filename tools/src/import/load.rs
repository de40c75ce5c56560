//! Sending rows to a table. Either all of them arrive or none does.
//!
//! A transaction's writes must fit in the server's memory. So a new table is filled in many, under another name, and
//! takes its own at the end.

use std::io::Write;

use minuet_types::limits::MAX_NAME_BYTES;
use minuet_types::{Result, bail, error, quote_ident};
use postgres::{Client, Row};

use super::input::Input;
use super::spelling::DateOrder;
use crate::connection::{failure, stream_failure};
use crate::interrupt;

const BATCH_BYTES: usize = 2 << 20;

pub struct Column {
    pub name: String,
    pub ty: String,
}

/// What kind of value a type of the server takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Category {
    Text,
    Number,
    Json,
    Other,
}

/// A column to fill, and what is known of its type before the source is read.
pub struct Target {
    pub name: String,
    /// From `--type`.
    pub declared_type: Option<String>,
    /// Of the declared type, or else of the column in the table that exists.
    pub category: Option<Category>,
}

impl Category {
    /// For a row with a type's `typcategory` and `typname`.
    fn of(row: &Row) -> Category {
        match (row.get("typcategory"), row.get("typname")) {
            ("S", _) => Category::Text,
            ("N", _) => Category::Number,
            (_, "json" | "jsonb") => Category::Json,
            _ => Category::Other,
        }
    }
}

impl Target {
    pub fn column(&self, inferred_type: &str) -> Column {
        Column { name: self.name.clone(), ty: self.declared_type.as_deref().unwrap_or(inferred_type).to_owned() }
    }
}

/// Where each of the first file's columns is in another file, which must have the same ones.
pub fn match_columns((first, wanted): (&Input, &[String]), (other, found): (&Input, &[String])) -> Result<Vec<usize>> {
    let order: Option<Vec<_>> = wanted.iter().map(|name| found.iter().position(|own| own == name)).collect();
    order.filter(|order| order.len() == found.len()).ok_or_else(|| {
        let (first, other) = (&first.name, &other.name);
        error!(BAD_COPY_FILE_FORMAT, "{other} has other columns than {first}").with_detail(format!(
            "It has {}, and {first} has {}.",
            found.join(", "),
            wanted.join(", ")
        ))
    })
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
            (!columns.is_empty()).then(|| columns.iter().map(|row| (row.get(0), Category::of(row))).collect());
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

    /// Numbers the headings that are missing, and those that repeat.
    pub fn columns_for<'h>(&self, headings: impl Iterator<Item = &'h str>) -> Vec<String> {
        let mut names: Vec<String> = Vec::new();
        for (heading, number) in headings.zip(1..) {
            let wanted = Some(self.column_for(heading))
                .filter(|name| !name.is_empty())
                .unwrap_or_else(|| format!("column_{number}"));
            let stem = &wanted[..wanted.floor_char_boundary(MAX_NAME_BYTES - 6)];
            let mut choices = [wanted.clone()].into_iter().chain((2..).map(|repeat| format!("{stem}_{repeat}")));
            names.extend(choices.find(|choice| !names.contains(choice)));
        }
        names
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
            targets[at].category = Some(row.as_ref().map_or(Category::Other, Category::of));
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

/// In lower case, with an underscore for whatever parts the words.
pub fn plain_name(heading: &str) -> String {
    let lower = heading.to_lowercase();
    let name = lower
        .split(|c: char| c.is_whitespace() || c.is_ascii() && !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_");
    name[..name.floor_char_boundary(MAX_NAME_BYTES)].to_owned()
}

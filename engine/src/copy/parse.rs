//! From records to stored rows. This is most of a load's work, and needs no transaction, so any thread can do it.

use minuet_catalog::{Table, layout};
use minuet_executor::Loader;
use minuet_planner::ColumnInfo;
use minuet_types::{Env, Error, Result, Value, clipped, parse_text, stored};

use super::fields::Splitter;
use super::read::Chunk;
use super::{MAX_SHOWN_BYTES, at_line, in_record};

#[derive(Clone)]
pub(super) struct Parser<'a> {
    splitter: Splitter<'a>,
    table: &'a Table,
    /// The columns that each record supplies, with their positions in the table.
    columns: Vec<(&'a ColumnInfo, usize)>,
    env: &'a Env,
    /// Whether a record's values and the constant defaults make up the whole row.
    is_whole: bool,
    row: Vec<Value>,
}

/// A chunk's rows, up to its first error.
pub(super) struct Rows {
    first_line: u64,
    /// Each row's key, if it has one, and then its values.
    bytes: Vec<u8>,
    rows: Vec<Row>,
    failure: Option<Error>,
}

struct Row {
    key_end: usize,
    end: usize,
    /// Whether it is whole, and has a value wherever one is required.
    is_finished: bool,
}

impl<'a> Parser<'a> {
    pub fn new(splitter: Splitter<'a>, loader: &Loader<'a>, env: &'a Env) -> Parser<'a> {
        let (table, columns, row) = (loader.table(), loader.supplied().to_vec(), loader.constants().to_vec());
        Parser { splitter, table, columns, env, is_whole: loader.is_plain(), row }
    }

    pub fn parse(&mut self, chunk: Chunk) -> Rows {
        let (first_line, bytes) = (chunk.first_line, Vec::with_capacity(chunk.size_bytes() * 5 / 4));
        let mut rows = Rows { first_line, bytes, rows: Vec::new(), failure: None };
        let parsed = chunk.records().zip(first_line..).try_for_each(|(record, line)| {
            self.parse_record(record, line)?;
            self.encode(&mut rows);
            Ok(())
        });
        Rows { failure: parsed.err().or(chunk.failure), ..rows }
    }

    fn parse_record(&mut self, record: &[u8], line: u64) -> Result<()> {
        self.splitter.split(record).map_err(|error| in_record(error, &self.table.name, line, record))?;
        for ((column, position), field) in self.columns.iter().zip(self.splitter.fields()) {
            self.row[*position] = match field {
                None => Value::Null,
                Some(text) => parse_text(text, column.ty, self.env).map_err(|error| {
                    let place = format!(", column {}: \"{}\"", column.name, clipped(text, MAX_SHOWN_BYTES));
                    at_line(error, &self.table.name, line, &place)
                })?,
            };
        }
        Ok(())
    }

    fn encode(&self, Rows { bytes, rows, .. }: &mut Rows) {
        let mut cells = self.table.columns.iter().zip(&self.row);
        let is_finished = self.is_whole && !cells.any(|(column, value)| column.not_null && value.is_null());
        if let Some(primary) = self.table.primary_key().filter(|_| is_finished) {
            layout::push_key_of_row(bytes, primary, &self.row);
        }
        let key_end = bytes.len();
        self.row.iter().for_each(|value| stored::encode(value, bytes));
        rows.push(Row { key_end, end: bytes.len(), is_finished });
    }
}

impl Rows {
    /// Returns their number.
    pub fn insert(self, loader: &mut Loader) -> Result<u64> {
        let mut start = 0;
        for (row, line) in self.rows.iter().zip(self.first_line..) {
            let (key, values) = (&self.bytes[start..row.key_end], &self.bytes[row.key_end..row.end]);
            let inserted =
                if row.is_finished { loader.insert_finished(key, values) } else { loader.insert_encoded(values) };
            inserted.map_err(|error| at_line(error, &loader.table().name, line, ""))?;
            start = row.end;
        }
        self.failure.map_or(Ok(self.rows.len() as u64), Err)
    }
}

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
    /// The columns that each record supplies.
    supplied: Vec<&'a ColumnInfo>,
    /// For each of the table's columns, the field that supplies it.
    fields: Vec<Option<usize>>,
    env: &'a Env,
    /// Whether a record's values and the constant defaults make up the whole row.
    is_whole: bool,
    /// The constant defaults, and the key of the last row.
    row: Vec<Value>,
    is_key: Vec<bool>,
}

/// A chunk's rows, up to its first error.
pub(super) struct ParsedRows {
    first_line: u64,
    /// Each row's values, and then its key if it has one.
    bytes: Vec<u8>,
    rows: Vec<Row>,
    failure: Option<Error>,
}

struct Row {
    key_start: usize,
    end: usize,
    /// Whether it is whole, and has a value wherever one is required.
    is_finished: bool,
}

impl<'a> Parser<'a> {
    pub fn new(splitter: Splitter<'a>, loader: &Loader<'a>, env: &'a Env) -> Parser<'a> {
        let (table, row) = (loader.table(), loader.constants().to_vec());
        let (supplied, positions): (Vec<_>, Vec<_>) = loader.supplied().iter().copied().unzip();
        let fields = (0..row.len()).map(|position| positions.iter().position(|own| *own == position)).collect();
        let is_key = |position| table.primary_key().is_some_and(|key| key.columns().any(|own| own == position));
        let is_key = (0..row.len()).map(is_key).collect();
        Parser { splitter, table, supplied, fields, env, is_whole: loader.is_plain(), row, is_key }
    }

    pub fn parse(&mut self, chunk: Chunk) -> ParsedRows {
        let (first_line, mut bytes) = (chunk.first_line, Vec::with_capacity(chunk.size_bytes() * 3 / 2));
        let mut rows = Vec::new();
        let parsed = chunk.records().zip(first_line..).try_for_each(|(record, line)| {
            self.splitter.split(record).map_err(|error| in_record(error, &self.table.name, line, record))?;
            rows.push(self.encode(&mut bytes).map_err(|error| self.first_bad_field(line).unwrap_or(error))?);
            Ok(())
        });
        ParsedRows { first_line, bytes, rows, failure: parsed.err().or(chunk.failure) }
    }

    fn encode(&mut self, bytes: &mut Vec<u8>) -> Result<Row> {
        let mut is_finished = self.is_whole;
        for (position, (column, field)) in self.table.columns.iter().zip(&self.fields).enumerate() {
            let value = &mut self.row[position];
            match field.map(|field| (self.splitter.field(field), self.supplied[field].ty)) {
                Some((Some(text), ty)) if !self.is_key[position] => {
                    stored::encode_text(text, ty, self.env, bytes)?;
                    continue;
                }
                Some((Some(text), ty)) => *value = parse_text(text, ty, self.env)?,
                Some((None, _)) => *value = Value::Null,
                None => {}
            }
            is_finished &= !(column.not_null && value.is_null());
            stored::encode(value, bytes);
        }
        let key_start = bytes.len();
        if let Some(primary) = self.table.primary_key().filter(|_| is_finished) {
            layout::push_key_of_row(bytes, self.table, primary, &self.row);
        }
        Ok(Row { key_start, end: bytes.len(), is_finished })
    }

    /// In the record's order, which need not be the table's.
    fn first_bad_field(&self, line: u64) -> Option<Error> {
        self.supplied.iter().zip(self.splitter.fields()).find_map(|(column, text)| {
            let error = parse_text(text?, column.ty, self.env).err()?;
            let place = format!(", column {}: \"{}\"", column.name, clipped(text?, MAX_SHOWN_BYTES));
            Some(at_line(error, &self.table.name, line, &place))
        })
    }
}

impl ParsedRows {
    /// Returns their number.
    pub fn insert(self, loader: &mut Loader) -> Result<u64> {
        let mut start = 0;
        for (row, line) in self.rows.iter().zip(self.first_line..) {
            let (values, key) = (&self.bytes[start..row.key_start], &self.bytes[row.key_start..row.end]);
            let inserted =
                if row.is_finished { loader.insert_finished(key, values) } else { loader.insert_encoded(values) };
            inserted.map_err(|error| at_line(error, &loader.table().name, line, ""))?;
            start = row.end;
        }
        self.failure.map_or(Ok(self.rows.len() as u64), Err)
    }
}

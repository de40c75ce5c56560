//! COPY, in and out, as a stream.

mod binary;
mod fields;
mod format;
mod parquet;
mod parse;
mod pipeline;
mod read;
mod transcode;
mod write;

use fields::Splitter;
use format::Format;
use minuet_catalog::{Found, Name, Relation};
use minuet_executor::{Executor, Loader};
use minuet_planner::syntax::{self, Copy, CopyDirection};
use minuet_types::{Error, Result, clipped, quote_ident};
use parse::Parser;
use read::Reader;
use write::Writer;

use crate::context::Context;
use crate::{Client, Copier, Prepared, Session, Tag};

const MAX_SHOWN_BYTES: usize = 100;

impl Session {
    pub(crate) fn copy(
        &mut self,
        prepared: &Prepared,
        copy: &Copy,
        is_last: bool,
        client: &mut dyn Client,
    ) -> Result<Tag> {
        let is_input = matches!(copy.direction, CopyDirection::In { .. });
        let format = Format::new(&copy.options, is_input, self.env().styles.encoding)?;
        let whole_table;
        let query = match &copy.direction {
            CopyDirection::In { table, columns } => {
                return self.attempt(prepared.text(), is_last, client, |context, output| {
                    context.copy_in(
                        table,
                        columns,
                        &format,
                        &mut transcode::Decoder::new(&format, copier(output.client)?),
                    )
                });
            }
            CopyDirection::OutOfQuery(_) => prepared,
            CopyDirection::OutOfTable { table, columns } => {
                let columns =
                    if columns.is_empty() { &self.inspect(|context| context.copied_columns(table))? } else { columns };
                whole_table = Prepared::once("".into(), syntax::parse(&select_from(table, columns), "")?.remove(0));
                &whole_table
            }
        };
        if format.is_parquet {
            let mut writer = parquet::Writer::new(client);
            self.attempt(prepared.text(), is_last, &mut writer, |context, output| context.data(query, &[], output))?;
            return writer.finish();
        }
        let mut writer = Writer::new(&format, client);
        self.attempt(prepared.text(), is_last, &mut writer, |context, output| context.data(query, &[], output))?;
        writer.finish()
    }
}

pub(crate) fn copier(client: &mut dyn Client) -> Result<&mut dyn Copier> {
    client.copier().ok_or_else(|| Error::unsupported("COPY with this client"))
}

fn select_from(table: &Name, columns: &[String]) -> String {
    let quoted = |names: &mut dyn Iterator<Item = &String>, separator| {
        names.map(|name| quote_ident(name).to_string()).collect::<Vec<_>>().join(separator)
    };
    let list = if columns.is_empty() { "*".to_owned() } else { quoted(&mut columns.iter(), ", ") };
    format!("SELECT {list} FROM {}", quoted(&mut table.schema.iter().chain([&table.name]), "."))
}

impl Context<'_> {
    /// Generated columns are left out, so that what is copied out can be copied in. Empty stands for all.
    fn copied_columns(&self, name: &Name) -> Result<Vec<String>> {
        let Some(Found::Stored(_, Relation::Table(table))) = self.names.find(name, None)? else {
            return Ok(Vec::new());
        };
        let (generated, plain): (Vec<_>, Vec<_>) =
            table.live_columns().partition(|(_, column)| column.generation().is_some());
        Ok(plain.into_iter().filter(|_| !generated.is_empty()).map(|(_, column)| column.name.clone()).collect())
    }

    fn copy_in(&self, table: &Name, names: &[String], format: &Format, client: &mut dyn Copier) -> Result<Tag> {
        self.start_writing("COPY FROM")?;
        let query = self.binder("").copy_into(table, names)?;
        let mut loader = Loader::new(&query, Executor::new(&query, &[], self.transaction, &self.env, self))?;
        let names: Vec<_> = loader.supplied().iter().map(|(column, _)| column.name.as_str()).collect();
        let splitter = Splitter::new(format, names)?;
        self.attempt.make_final();
        client.start_copy_in(splitter.columns.len(), format.is_binary)?;
        let rows = if format.is_binary {
            load_binary(&mut loader, client)?
        } else {
            let reader = Reader::new(format, &loader.table().name, splitter.clone());
            pipeline::load(reader, Parser::new(splitter, &loader, &self.env), &mut loader, client)?
        };
        loader.finish().map(|()| Tag::Rows("COPY", rows))
    }
}

fn load_binary(loader: &mut Loader, client: &mut dyn Copier) -> Result<u64> {
    let (table, columns, mut reader) = (&loader.table().name, loader.supplied().to_vec(), binary::Reader::new(client)?);
    let mut rows = 0;
    loop {
        let at = |error: Error, place: &str| at_line(error, table, rows + 1, place);
        if !reader.start_row(columns.len()).map_err(|error| at(error, ""))? {
            return Ok(rows);
        }
        for (column, position) in &columns {
            *loader.value_mut(*position) =
                reader.value(column.ty).map_err(|error| at(error, &format!(", column {}", column.name)))?;
        }
        loader.insert().map_err(|error| at(error, ""))?;
        rows += 1;
    }
}

fn at_line(error: Error, table: &str, line: u64, place: &str) -> Error {
    error.with_context(format!("COPY {table}, line {line}{place}"))
}

/// Quotes the record too, if it is text.
fn in_record(error: Error, table: &str, line: u64, record: &[u8]) -> Error {
    let text = str::from_utf8(record).ok().filter(|text| !text.is_empty() && !text.contains('\0'));
    at_line(error, table, line, &text.map_or(String::new(), |text| format!(": \"{}\"", clipped(text, MAX_SHOWN_BYTES))))
}

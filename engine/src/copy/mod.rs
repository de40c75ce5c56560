//! COPY, in and out, as a stream.

mod binary;
mod fields;
mod format;
pub(crate) mod parquet;
mod parse;
mod pipeline;
mod read;
pub(crate) mod transcode;
mod write;

use fields::Splitter;
pub(crate) use format::Format;
use minuet_catalog::{Found, Name, Relation};
use minuet_executor::{Executor, Loader};
use minuet_types::{Error, Result, clipped};
use parse::Parser;
use read::ChunkReader;
pub(crate) use write::Writer;

use crate::client::{Copier, Tag};
use crate::context::Context;

const MAX_SHOWN_BYTES: usize = 100;

/// Generated columns are left out, so that what is copied out can be copied in. Empty stands for all.
pub(crate) fn copied_columns(context: &Context, name: &Name) -> Result<Vec<String>> {
    let Some(Found::Stored(_, Relation::Table(table))) = context.names.find(name, None)? else {
        return Ok(Vec::new());
    };
    let (generated, plain): (Vec<_>, Vec<_>) =
        table.live_columns().partition(|(_, column)| column.generation().is_some());
    Ok(plain.into_iter().filter(|_| !generated.is_empty()).map(|(_, column)| column.name.clone()).collect())
}

pub(crate) fn copy_in(
    context: &Context,
    table: &Name,
    names: &[String],
    format: &Format,
    client: &mut dyn Copier,
) -> Result<Tag> {
    context.start_writing("COPY FROM")?;
    let query = context.binder("").copy_into(table, names)?;
    let mut loader = Loader::new(&query, Executor::new(&query, &[], context.transaction, &context.env, context))?;
    let names: Vec<_> = loader.supplied().iter().map(|(column, _)| column.name.as_str()).collect();
    let splitter = Splitter::new(format, names)?;
    context.attempt.make_final();
    client.start_copy_in(splitter.columns.len(), format.is_binary)?;
    let rows = if format.is_binary {
        load_binary(&mut loader, client)?
    } else {
        let reader = ChunkReader::new(format, &loader.table().name, splitter.clone());
        pipeline::load(reader, Parser::new(splitter, &loader, &context.env), &mut loader, client)?
    };
    loader.finish().map(|()| Tag::Rows("COPY", rows))
}

fn load_binary(loader: &mut Loader, client: &mut dyn Copier) -> Result<u64> {
    let (table, columns, mut reader) =
        (&loader.table().name, loader.supplied().to_vec(), binary::BinaryReader::new(client)?);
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

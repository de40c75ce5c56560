//! COPY, in and out, as a stream.

mod binary;
mod format;
mod read;
mod transcode;
mod write;

use format::Format;
use minuet_catalog::{LockWait, Name};
use minuet_executor::{Executor, Loader};
use minuet_planner::Node;
use minuet_planner::syntax::{self, Copy, CopyDirection};
use minuet_storage::LockMode;
use minuet_types::{Error, Result, Value, clipped, parse_text, quote_ident};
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
                return self.attempt(is_last, client, |context, output| {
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
                whole_table = Prepared::once("".into(), syntax::parse(&select_from(table, columns))?.remove(0));
                &whole_table
            }
        };
        let mut writer = Writer::new(&format, client);
        self.attempt(is_last, &mut writer, |context, output| context.data(query, &[], output))?;
        writer.finish()
    }
}

fn copier(client: &mut dyn Client) -> Result<&mut dyn Copier> {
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
    fn copy_in(&self, table: &Name, names: &[String], format: &Format, client: &mut dyn Copier) -> Result<Tag> {
        self.start_writing("COPY FROM")?;
        let query = self.binder("").copy_into(table, names)?;
        if let Node::Modify(modify) = &query.plan.node {
            // The data can be read only once, so DDL must be out of the way before it starts.
            let target = &modify.target;
            target.table.foreign_keys.iter().try_for_each(|key| {
                self.transaction.lock_table(target.branch, key.parent, LockMode::Shared, LockWait::Block)
            })?;
        }
        let mut loader = Loader::new(&query, Executor::new(&query, &[], self.transaction, &self.env, self))?;
        let (table, columns) = (loader.table_name(), loader.columns());
        let mut reader = Reader::new(format, columns.iter().map(|column| column.name.as_str()).collect())?;
        self.is_final.set(true);
        client.start_copy_in(columns.len(), format.is_binary)?;
        if format.is_binary {
            return load_binary(loader, client);
        }
        let mut rows = 0;
        let at =
            |error: Error, line: u64, place: String| error.with_context(format!("COPY {table}, line {line}{place}"));
        loop {
            match reader.next_record(client) {
                Ok(true) => rows += 1,
                Ok(false) => return loader.finish().map(|()| Tag::Rows("COPY", rows)),
                Err(error) => {
                    return Err(at(
                        error,
                        reader.line(),
                        reader
                            .raw_line()
                            .map_or(String::new(), |line| format!(": \"{}\"", clipped(line, MAX_SHOWN_BYTES))),
                    ));
                }
            }
            for (index, (column, field)) in columns.iter().zip(reader.fields()).enumerate() {
                let place =
                    || format!(", column {}: \"{}\"", column.name, clipped(field.unwrap_or_default(), MAX_SHOWN_BYTES));
                match field.map_or(Ok(Value::Null), |text| parse_text(text, column.ty, &self.env)) {
                    Ok(value) => *loader.value_mut(index) = value,
                    Err(error) => return Err(at(error, reader.line(), place())),
                }
            }
            loader.insert().map_err(|error| at(error, reader.line(), String::new()))?;
        }
    }
}

fn load_binary(mut loader: Loader, client: &mut dyn Copier) -> Result<Tag> {
    let (table, columns, mut reader) = (loader.table_name(), loader.columns(), binary::Reader::new(client)?);
    let mut rows = 0;
    loop {
        let at = |error: Error, place: String| error.with_context(format!("COPY {table}, line {}{place}", rows + 1));
        if !reader.start_row(columns.len()).map_err(|error| at(error, String::new()))? {
            return loader.finish().map(|()| Tag::Rows("COPY", rows));
        }
        for (index, column) in columns.iter().enumerate() {
            *loader.value_mut(index) =
                reader.value(column.ty).map_err(|error| at(error, format!(", column {}", column.name)))?;
        }
        loader.insert().map_err(|error| at(error, String::new()))?;
        rows += 1;
    }
}

//! COPY: choosing between loading a table and sending a query.

use minuet_catalog::{Found, Name, Relation};
use minuet_planner::syntax::{self, Copy, CopyDirection};
use minuet_types::{Result, error, quote_ident};

use super::Session;
use crate::client::{Client, Tag, copier};
use crate::context::Context;
use crate::copy::{Format, Writer, copied_columns, copy_in, parquet, transcode};
use crate::data::run_statement;
use crate::prepared::Prepared;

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
                    copy_in(
                        context,
                        table,
                        columns,
                        &format,
                        &mut transcode::Decoder::new(&format, copier(output.client)?),
                    )
                });
            }
            CopyDirection::OutOfQuery(_) => prepared,
            CopyDirection::OutOfTable { table, columns } => {
                self.inspect(|context| refuse_partitioned(context, table))?;
                let columns =
                    if columns.is_empty() { &self.inspect(|context| copied_columns(context, table))? } else { columns };
                whole_table = Prepared::once("".into(), syntax::parse(&select_from(table, columns), "")?.remove(0));
                &whole_table
            }
        };
        if format.is_parquet {
            let mut writer = parquet::Writer::new(client);
            self.attempt(prepared.text(), is_last, &mut writer, |context, output| {
                run_statement(context, query, &[], output)
            })?;
            return writer.finish();
        }
        let mut writer = Writer::new(&format, client);
        self.attempt(prepared.text(), is_last, &mut writer, |context, output| {
            run_statement(context, query, &[], output)
        })?;
        writer.finish()
    }
}

/// It has no rows of its own, and COPY reads no others.
fn refuse_partitioned(context: &Context, name: &Name) -> Result<()> {
    match context.names.find(name, None)? {
        Some(Found::Stored(_, Relation::Table(table))) if table.is_partitioned() => {
            Err(error!(WRONG_OBJECT_TYPE, "cannot copy from partitioned table \"{}\"", table.name)
                .with_hint("Try the COPY (SELECT ...) TO variant."))
        }
        _ => Ok(()),
    }
}

fn select_from(table: &Name, columns: &[String]) -> String {
    let quoted = |names: &mut dyn Iterator<Item = &String>, separator| {
        names.map(|name| quote_ident(name).to_string()).collect::<Vec<_>>().join(separator)
    };
    let list = if columns.is_empty() { "*".to_owned() } else { quoted(&mut columns.iter(), ", ") };
    format!("SELECT {list} FROM ONLY {}", quoted(&mut table.schema.iter().chain([&table.name]), "."))
}

//! CSV and Parquet files as a source.

use minuet_files::Flow;
use minuet_files::csv::{self, CsvFiles};
use minuet_files::input::Input;
use minuet_files::parquet::{Chunk, ParquetTable};
use minuet_types::{Result, SqlState};

use super::Typing;
use super::load::Destination;
use crate::progress;

pub fn import_csv(
    inputs: Vec<Input>,
    options: &csv::Options,
    typing: &Typing,
    mut destination: Destination,
) -> Result<u64> {
    let files = CsvFiles::open(inputs, options, &|headings| destination.columns_for(headings))?;
    let targets = destination.targets(files.names.clone(), &typing.types)?;
    if let Some(order) = options.date_order {
        destination.set_date_order(order)?;
    }
    let table = files.inspect(&targets, typing.decimal_mark)?;
    let all = Vec::from_iter(0..table.columns.len());
    destination.load(&table.columns, |batches| {
        table.read(&all, |_, values| batches.row(values.iter().map(Option::as_ref)).map(Flow::Continue)).map(drop)
    })
}

pub fn import_parquet(inputs: Vec<Input>, destination: Destination) -> Result<u64> {
    let table = ParquetTable::open(inputs, &|headings| destination.columns_for(headings));
    let table = table.map_err(|error| match error.state {
        SqlState::DATATYPE_MISMATCH => {
            error.with_hint("Create the table, and import the files one by one with --append.")
        }
        _ => error,
    })?;
    let all = Vec::from_iter(0..table.columns().len());
    destination.load(table.columns(), |batches| {
        let bar = progress::rows("Loading", table.rows());
        let mut send = |rows: usize, chunks: &[Chunk]| {
            let texts: Vec<_> = chunks.iter().map(Chunk::texts).collect::<Result<_>>()?;
            (0..rows).try_for_each(|row| batches.row(texts.iter().map(|column| column[row].as_ref())))?;
            bar.inc(rows as u64);
            Ok(Flow::Continue(()))
        };
        table.read(&all, &mut send).map(drop)
    })
}

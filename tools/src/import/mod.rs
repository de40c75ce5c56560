//! `minuet import`: each kind of source yields columns and rows, and `load` sends them.

mod database;
mod json;
mod load;
mod tables;
mod terminal;

use std::sync::Arc;

use minuet_files::columns::plain_name;
use minuet_files::csv;
use minuet_files::format::Format;
use minuet_files::input::{Audience, Input};
use minuet_files::spelling::DecimalMark;
use minuet_types::{Result, bail, error, quote_ident};

use self::load::Destination;
use self::terminal::Terminal;
use crate::connection::{Url, connect, is_url};
use crate::interrupt;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    server: Url,
    /// CSV, JSON or Parquet files, perhaps compressed; patterns such as 'logs/*.gz'; - for standard input; or the
    /// postgres:// URL of a PostgreSQL database
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<String>,
    /// The table to fill, perhaps with its schema or branch; from a database, the only one to take [default: the file's name]
    #[arg(long, value_name = "NAME")]
    table: Option<String>,
    /// Add the files' rows to a table that exists, in one transaction
    #[arg(long)]
    append: bool,
    /// The files' format [default: found from their contents]
    #[arg(long, value_name = "FORMAT")]
    format: Option<Format>,
    #[command(flatten, next_help_heading = "CSV and JSON options")]
    typing: Typing,
    #[command(flatten, next_help_heading = "CSV options")]
    csv: csv::Options,
}

/// For the formats whose columns have no declared types.
#[derive(clap::Args, Default, PartialEq)]
struct Typing {
    /// A column's type; can be repeated. For a type of number, amounts such as $1,527.55 are read too
    #[arg(long = "type", value_name = "COLUMN=TYPE")]
    types: Vec<String>,
    /// How to read 1,234 [default: whichever fits every number]
    #[arg(long, value_name = "MARK")]
    decimal_mark: Option<DecimalMark>,
}

pub fn run(options: &Options) -> Result<()> {
    if options.sources.iter().any(|source| is_url(source)) {
        return import_database(options);
    }
    let mut server = options.server.connect()?;
    let inputs = Input::find_all(&options.sources, &(Arc::new(Terminal) as Arc<dyn Audience>))?;
    let table = options.table.clone().map_or_else(|| table_for(&inputs), Ok)?;
    let (format, inputs) = Format::of_all(inputs, options.format)?;
    refuse_stray_options(options, Some(format))?;
    let destination = Destination::find(&mut server, &table, options.append)?;
    interrupt::watch()?;
    let rows = match format {
        Format::Csv => tables::import_csv(inputs, &options.csv, &options.typing, destination)?,
        Format::Json => json::import(&inputs, &options.typing, destination)?,
        Format::Parquet => tables::import_parquet(inputs, destination)?,
    };
    println!("Imported {rows} rows into {table}.");
    Ok(())
}

fn import_database(options: &Options) -> Result<()> {
    let [url] = &options.sources[..] else { bail!(INVALID_PARAMETER_VALUE, "a database must be the only source") };
    refuse_stray_options(options, None)?;
    if options.append || options.format.is_some() {
        bail!(
            INVALID_PARAMETER_VALUE,
            "{} applies only to a file",
            if options.append { "--append" } else { "--format" }
        );
    }
    let (mut source, mut target) = (connect(url)?, options.server.connect()?);
    interrupt::watch()?;
    database::import(&mut source, &mut target, options.table.as_deref())
}

fn refuse_stray_options(options: &Options, format: Option<Format>) -> Result<()> {
    if format != Some(Format::Csv) && options.csv != csv::Options::default() {
        bail!(INVALID_PARAMETER_VALUE, "the CSV options do not apply to this source");
    } else if !matches!(format, Some(Format::Csv | Format::Json)) && options.typing != Typing::default() {
        bail!(INVALID_PARAMETER_VALUE, "--type and --decimal-mark apply only to CSV and JSON");
    }
    Ok(())
}

fn table_for(inputs: &[Input]) -> Result<String> {
    let stem = if let [only] = inputs { only.stem() } else { None };
    let name = stem.map(plain_name).filter(|name| !name.is_empty());
    name.map(|name| quote_ident(&name)).ok_or_else(|| {
        error!(INVALID_PARAMETER_VALUE, "the table's name does not follow from the source")
            .with_hint("Pass --table NAME.")
    })
}

//! `minuet import`: each kind of source yields columns and rows, and `load` sends them.

mod csv;
mod database;
mod load;
mod parquet;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use minuet_types::{Error, Result, bail, error};

use self::load::Destination;
use crate::connection::{Url, connect, is_url};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    server: Url,
    /// A CSV or Parquet file, or the postgres:// URL of a PostgreSQL database
    source: String,
    /// The table to fill, perhaps with its schema or branch; from a database, the only one to take [default: the file's name]
    #[arg(long, value_name = "NAME")]
    table: Option<String>,
    /// Add the file's rows to a table that exists, in one transaction
    #[arg(long)]
    append: bool,
    #[command(flatten, next_help_heading = "CSV options")]
    csv: csv::Options,
}

pub fn run(options: &Options) -> Result<()> {
    let refuse_csv_options = || match options.csv == csv::Options::default() {
        true => Ok(()),
        false => Err(error!(INVALID_PARAMETER_VALUE, "the CSV options do not apply to this source")),
    };
    if is_url(&options.source) {
        refuse_csv_options()?;
        if options.append {
            bail!(INVALID_PARAMETER_VALUE, "--append applies only to a file");
        }
        return database::import(
            &mut connect(&options.source)?,
            &mut options.server.connect()?,
            options.table.as_deref(),
        );
    }
    let (path, mut magic) = (Path::new(&options.source), Vec::new());
    let file = File::open(path).map_err(|cause| unreadable(path, cause))?;
    if !file.metadata().is_ok_and(|metadata| metadata.is_file()) {
        return Err(unreadable(path, "it is read twice, so it must be a plain file"));
    }
    file.take(4).read_to_end(&mut magic).map_err(|cause| unreadable(path, cause))?;
    let stem = || load::plain_name(&path.file_stem().unwrap_or_default().to_string_lossy());
    let (mut server, table) =
        (options.server.connect()?, options.table.clone().unwrap_or_else(|| minuet_types::quote_ident(&stem())));
    let destination = Destination::find(&mut server, &table, options.append)?;
    let rows = match &magic[..] {
        b"PAR1" => refuse_csv_options().and_then(|()| parquet::import(path, destination))?,
        b"PK\x03\x04" | b"\xd0\xcf\x11\xe0" => {
            return Err(unreadable(path, "it is a spreadsheet or a zip file").with_hint("Save it as CSV."));
        }
        [0x1f, 0x8b, ..] | b"\x28\xb5\x2f\xfd" => {
            return Err(unreadable(path, "it is compressed").with_hint("Unpack it first."));
        }
        _ => csv::import(path, &options.csv, destination)?,
    };
    println!("Imported {rows} rows into {table}.");
    Ok(())
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    error!(IO_ERROR, "could not read {}: {cause}", path.display())
}

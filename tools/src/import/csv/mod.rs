//! A CSV file as a source. It is read twice: once to settle every column's type, and once to load it.
//!
//! What is found out about the file is said. What could be read in two ways is an error that names the option.

mod inference;
mod layout;
mod spelling;

use std::path::Path;

use minuet_types::{Result, bail, error};

use self::inference::Evidence;
use self::layout::Layout;
use self::spelling::{DateOrder, DecimalMark, Kind};
use super::load::{Column, Destination};

#[derive(clap::Args, Default, PartialEq)]
#[group(id = "csv")]
pub struct Options {
    /// What parts the values: a character, or "tab" [default: found among , ; | and tab]
    #[arg(long, value_name = "CHAR", value_parser = separator)]
    separator: Option<u8>,
    /// As in windows-1251 or shift_jis [default: UTF-8 or UTF-16 if it is either, and else windows-1252]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// How many lines come before the header [default: any that look like a title]
    #[arg(long, value_name = "N")]
    skip: Option<u64>,
    /// Whether the first row names the columns [default: yes, but an error if it looks like data]
    #[arg(long, value_name = "true|false")]
    header: Option<bool>,
    /// How to read 01/02/2024 [default: whichever fits every date]
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// How to read 1,234 [default: whichever fits every number]
    #[arg(long, value_name = "MARK")]
    decimal_mark: Option<DecimalMark>,
    /// A further spelling of a missing value; can be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// A column's type, whose values then go to the server as they are; can be repeated
    #[arg(long = "type", value_name = "COLUMN=TYPE")]
    types: Vec<String>,
}

fn separator(text: &str) -> std::result::Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("expected one character, or \"tab\""),
    }
}

pub fn import(path: &Path, options: &Options, destination: Destination) -> Result<u64> {
    let layout = Layout::find(path, options)?;
    let names = destination.columns_for(layout.headings.iter().map(String::as_str));
    let mut given = vec![None; names.len()];
    for assignment in &options.types {
        let found = assignment.rsplit_once('=').and_then(|(column, ty)| {
            Some((names.iter().position(|name| *name == destination.column_for(column))?, ty))
        });
        let (at, ty) = found.ok_or_else(|| {
            error!(UNDEFINED_COLUMN, "--type {assignment} names none of the columns {}", names.join(", "))
        })?;
        given[at] = Some(ty);
    }

    let is_open = |at: usize| given[at].is_none() && !destination.holds_text(&names[at]);
    let mut evidence: Vec<_> = (0..names.len()).map(|at| Evidence::new(options, is_open(at))).collect();
    layout.read("Inspecting", |line, cells| {
        evidence.iter_mut().zip(cells).for_each(|(column, cell)| column.add(line, cell));
        Ok(())
    })?;
    let kinds = evidence.iter().zip(&names).map(|(column, name)| column.verdict(name, layout.separator));
    let kinds: Vec<Kind> = kinds.collect::<Result<_>>()?;
    let mut typed = kinds.iter().zip(&layout.headings).filter(|(kind, _)| **kind != Kind::Text).peekable();
    if options.header.is_none()
        && typed.peek().is_some()
        && typed.all(|(kind, heading)| kind.read(heading.trim()).is_some())
    {
        return Err(error!(BAD_COPY_FILE_FORMAT, "the first row looks like data: {}", layout.headings.join(", "))
            .with_hint("Say whether it names the columns, with --header true or --header false."));
    }

    // A separator at the end of each line makes no column.
    let kept: Vec<usize> =
        (0..names.len()).filter(|at| !layout.headings[*at].trim().is_empty() || !evidence[*at].is_blank()).collect();
    if kept.is_empty() {
        bail!(BAD_COPY_FILE_FORMAT, "{} has no columns", path.display());
    }
    let column =
        |at: &usize| Column { name: names[*at].clone(), ty: given[*at].unwrap_or(kinds[*at].sql_type()).to_owned() };
    destination.load(&kept.iter().map(column).collect::<Vec<_>>(), |batches| {
        layout.read("Loading", |line, cells| {
            let values = kept.iter().map(|at| evidence[*at].value(kinds[*at], cells[*at]));
            let values: Option<Vec<_>> = values.collect();
            let values = values
                .ok_or_else(|| error!(BAD_COPY_FILE_FORMAT, "line {line} has changed since it was first read"))?;
            batches.row(values.into_iter())
        })
    })
}

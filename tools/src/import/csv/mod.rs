//! CSV files as a source. They are read twice: once to settle every column's type, and once to load them.
//!
//! What is found out about the file is said. What could be read in two ways is an error that names the option.

mod inference;
mod layout;

use minuet_types::{Result, bail, error};

use self::inference::Evidence;
use self::layout::Layout;
use super::Typing;
use super::input::Input;
use super::load::{Column, Destination, Target, match_columns};
use super::spelling::{DateOrder, Kind};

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
    /// A further spelling of a missing value; can be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
}

fn separator(text: &str) -> std::result::Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("expected one character, or \"tab\""),
    }
}

pub fn import(inputs: &[Input], options: &Options, typing: &Typing, mut destination: Destination) -> Result<u64> {
    let layouts: Vec<_> = inputs.iter().map(|input| Layout::find(input, options)).collect::<Result<_>>()?;
    let names_in = |layout: &Layout| destination.columns_for(layout.headings.iter().map(String::as_str));
    let (first, names) = (&layouts[0], names_in(&layouts[0]));
    let order_in = |layout: &Layout| match_columns((first.input, &names), (layout.input, &names_in(layout)));
    let orders: Vec<_> = layouts.iter().map(order_in).collect::<Result<_>>()?;
    let targets = destination.targets(names, &typing.types)?;
    if let Some(order) = options.date_order {
        destination.set_date_order(order)?;
    }

    let mut evidence: Vec<_> =
        targets.iter().map(|target| Evidence::new(options, typing.decimal_mark, target)).collect();
    for (layout, order) in layouts.iter().zip(&orders) {
        let mut totals = None;
        layout.read("Inspecting", |line, cells| {
            totals = looks_like_totals(cells).then(|| line.to_string());
            evidence.iter_mut().zip(order).for_each(|(column, at)| column.add(line, cells[*at]));
            Ok(())
        })?;
        if let Some(line) = totals {
            eprintln!("The last row, on {line}, looks like totals. It is imported like any other.");
        }
    }
    let kinds = evidence.iter().zip(&targets).map(|(column, target)| column.verdict(&target.name, first.separator));
    let kinds: Vec<Kind> = kinds.collect::<Result<_>>()?;
    if options.header.is_none() && looks_like_data(&first.headings, &kinds, &targets) {
        return Err(error!(BAD_COPY_FILE_FORMAT, "the first row looks like data: {}", first.headings.join(", "))
            .with_hint("Say whether it names the columns, with --header true or --header false."));
    }

    // A separator at the end of each line makes no column.
    let kept: Vec<usize> =
        (0..targets.len()).filter(|at| !first.headings[*at].trim().is_empty() || !evidence[*at].is_blank()).collect();
    if kept.is_empty() {
        bail!(BAD_COPY_FILE_FORMAT, "{} has no columns", first.input.name);
    }
    let columns: Vec<Column> = kept.iter().map(|at| targets[*at].column(kinds[*at].sql_type())).collect();
    destination.load(&columns, |batches| {
        layouts.iter().zip(&orders).try_for_each(|(layout, order)| {
            layout.read("Loading", |line, cells| {
                let values = kept.iter().map(|at| evidence[*at].value(kinds[*at], cells[order[*at]]));
                let values: Option<Vec<_>> = values.collect();
                batches
                    .row(values.ok_or_else(|| line.unreadable("it has changed since it was first read"))?.into_iter())
            })
        })
    })
}

fn looks_like_totals(cells: &[&str]) -> bool {
    let label = cells.iter().map(|cell| cell.trim().trim_end_matches(':')).find(|cell| !cell.is_empty());
    label.is_some_and(|label| {
        ["total", "totals", "grand total", "sum"].iter().any(|word| word.eq_ignore_ascii_case(label))
    })
}

/// Whether each heading of a column with an inferred type would be a value of that type.
fn looks_like_data(headings: &[String], kinds: &[Kind], targets: &[Target]) -> bool {
    let is_inferred =
        |at: &usize| !matches!(kinds[*at], Kind::Text | Kind::PlainNumber) && targets[*at].declared_type.is_none();
    let mut typed = (0..kinds.len()).filter(is_inferred).peekable();
    typed.peek().is_some() && typed.all(|at| kinds[at].read(headings[at].trim()).is_some())
}

//! CSV files as a table. They are read once to settle every column's type, and again for their rows.
//!
//! What is found out about the file is said. What could be read in two ways is an error that names the option.

mod inference;
mod layout;

use std::borrow::Cow;

use minuet_types::{Result, bail, error};

use self::inference::Evidence;
use self::layout::Layout;
use crate::Flow;
use crate::columns::{Column, Naming, Target, match_columns};
use crate::input::{Input, Line};
use crate::spelling::{DateOrder, DecimalMark, Kind};

/// They stand for a missing value, except among text, where NA may be Namibia.
const MISSING: [&str; 7] = ["null", "na", "n/a", "#n/a", "none", "\\n", "-"];

#[derive(clap::Args, Clone, Default, PartialEq)]
#[group(id = "csv")]
pub struct Options {
    /// What parts the values: a character, or "tab" [default: found among , ; | and tab]
    #[arg(long, value_name = "CHAR", value_parser = separator)]
    pub separator: Option<u8>,
    /// As in windows-1251 or shift_jis [default: UTF-8 or UTF-16 if it is either, and else windows-1252]
    #[arg(long, value_name = "NAME")]
    pub encoding: Option<String>,
    /// How many lines come before the header [default: any that look like a title]
    #[arg(long, value_name = "N")]
    pub skip: Option<u64>,
    /// Whether the first row names the columns [default: yes, but an error if it looks like data]
    #[arg(long, value_name = "true|false")]
    pub header: Option<bool>,
    /// How to read 01/02/2024 [default: whichever fits every date]
    #[arg(long, value_name = "ORDER")]
    pub date_order: Option<DateOrder>,
    /// A further spelling of a missing value; can be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub null: Vec<String>,
}

pub fn separator(text: &str) -> std::result::Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("expected one character, or \"tab\""),
    }
}

impl Options {
    fn is_null(&self, cell: &str, kind: Kind) -> bool {
        let is_missing = || cell.trim().is_empty() || MISSING.iter().any(|word| word.eq_ignore_ascii_case(cell.trim()));
        cell.is_empty() || self.null.iter().any(|word| word == cell.trim()) || kind != Kind::Text && is_missing()
    }
}

/// Files whose headers have been read.
pub struct CsvFiles {
    options: Options,
    /// Each with where it has the first file's columns.
    layouts: Vec<(Layout, Vec<usize>)>,
    pub names: Vec<String>,
}

/// Files whose columns have their types.
pub struct CsvTable {
    files: CsvFiles,
    pub columns: Vec<Column>,
    /// For each of those, its place in the first file and how it is written.
    readings: Vec<(usize, Kind)>,
    pub rows: u64,
}

impl CsvFiles {
    /// There must be at least one.
    pub fn open(inputs: Vec<Input>, options: &Options, naming: Naming) -> Result<CsvFiles> {
        let layouts: Vec<_> = inputs.into_iter().map(|input| Layout::find(input, options)).collect::<Result<_>>()?;
        let (first, names) = (&layouts[0], naming(&layouts[0].headings));
        let order_in =
            |layout: &Layout| match_columns((&first.input, &names), (&layout.input, &naming(&layout.headings)));
        let orders: Vec<_> = layouts.iter().map(order_in).collect::<Result<_>>()?;
        Ok(CsvFiles { options: options.clone(), layouts: layouts.into_iter().zip(orders).collect(), names })
    }

    /// Reads all rows. There is a target for each name.
    pub fn inspect(self, targets: &[Target], decimal_mark: Option<DecimalMark>) -> Result<CsvTable> {
        let (first, mut rows) = (&self.layouts[0].0, 0);
        let audience = &*first.input.audience;
        let mut evidence: Vec<_> =
            targets.iter().map(|target| Evidence::new(&self.options, decimal_mark, target)).collect();
        for (layout, order) in &self.layouts {
            let mut totals = None;
            let _ = layout.read("Inspecting", |line, cells| {
                (rows, totals) = (rows + 1, looks_like_totals(cells).then(|| line.to_string()));
                evidence.iter_mut().zip(order).for_each(|(column, at)| column.add(line, cells[*at]));
                Ok(Flow::Continue(()))
            })?;
            if let Some(line) = totals {
                audience.remark(format!("The last row, on {line}, looks like totals. It is read like any other."));
            }
        }
        let verdict = |(column, target): (&Evidence, &Target)| column.verdict(&target.name, first.separator, audience);
        let kinds: Vec<Kind> = evidence.iter().zip(targets).map(verdict).collect::<Result<_>>()?;
        if self.options.header.is_none() && looks_like_data(&first.headings, &kinds, targets) {
            let [yes, no] = ["true", "false"].map(|value| audience.option("header", value));
            return Err(error!(BAD_COPY_FILE_FORMAT, "the first row looks like data: {}", first.headings.join(", "))
                .with_hint(format!("Say whether it names the columns, with {yes} or {no}.")));
        }
        // A separator at the end of each line makes no column.
        let is_column = |(at, _): &(usize, Kind)| {
            !first.headings[*at].trim().is_empty() || !evidence[*at].is_blank() || targets[*at].declared_type.is_some()
        };
        let readings: Vec<_> = kinds.into_iter().enumerate().filter(is_column).collect();
        if readings.is_empty() {
            bail!(BAD_COPY_FILE_FORMAT, "{} has no columns", first.input.name);
        }
        let columns = readings.iter().map(|(at, kind)| targets[*at].column(kind.sql_type())).collect();
        Ok(CsvTable { files: self, columns, readings, rows })
    }
}

impl CsvTable {
    /// Gives `take` each row's values in the columns at these positions, spelled as the server reads them.
    pub fn read(
        &self,
        positions: &[usize],
        mut take: impl FnMut(Line, &[Option<Cow<str>>]) -> Result<Flow>,
    ) -> Result<Flow> {
        for (layout, order) in &self.files.layouts {
            let flow = layout.read("Loading", |line, cells| {
                let value = |position: &usize| {
                    let (at, kind) = self.readings[*position];
                    match cells[order[at]] {
                        cell if self.files.options.is_null(cell, kind) => Some(None),
                        cell => kind.read(if kind == Kind::Text { cell } else { cell.trim() }).map(Some),
                    }
                };
                let values: Option<Vec<_>> = positions.iter().map(value).collect();
                take(line, &values.ok_or_else(|| line.unreadable("it has changed since it was first read"))?)
            })?;
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(Flow::Continue(()))
    }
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

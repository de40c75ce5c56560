//! Files as a query reads them.

use std::fmt;
use std::sync::Arc;

use minuet_types::{Env, Error, Result, Type, Value, bail, interrupt, parse_text};
use parking_lot::Mutex;

use crate::Flow;
use crate::columns::{Category, Target, plain_name, unique_names};
use crate::csv::{self, CsvFiles, CsvTable};
use crate::format::{self, Format};
use crate::input::{Audience, Input};
use crate::parquet::ParquetTable;
use crate::root::FileVersion;
use crate::spelling::{DateOrder, DecimalMark};

/// Any further ones would only repeat these for other files.
const MAX_REMARKS: usize = 20;

/// How a query wants its files read.
#[derive(Clone, PartialEq)]
pub enum Request {
    Csv(CsvRequest),
    Parquet,
}

#[derive(Clone, Default, PartialEq)]
pub struct CsvRequest {
    options: csv::Options,
    decimal_mark: Option<DecimalMark>,
    /// The names and types of all columns, or of none.
    pub declared: Vec<(String, Type)>,
}

pub struct FileTable {
    /// As the query gave it.
    pub path: String,
    pub columns: Vec<(String, Type)>,
    pub rows: u64,
    /// What was found out about the files, for notices.
    pub remarks: Vec<String>,
    pub(crate) request: Request,
    pub(crate) files: Vec<FileVersion>,
    reader: Reader,
}

enum Reader {
    Csv(CsvTable),
    Parquet(ParquetTable),
}

#[derive(Default)]
struct Query {
    remarks: Mutex<Vec<String>>,
}

impl Audience for Query {
    fn remark(&self, text: String) {
        let mut remarks = self.remarks.lock();
        if remarks.len() < MAX_REMARKS {
            remarks.push(text);
        }
    }

    fn option(&self, name: &str, value: &str) -> String {
        match (name, name.replace('-', "_")) {
            ("type", _) => format!("AS t (…, {}, …)", value.replace('=', " ")),
            ("null", _) => "\"missing\"".to_owned(),
            (_, name) if value.is_empty() => format!("\"{name}\""),
            (_, name) => format!("{name} => '{value}'"),
        }
    }

    fn check(&self) -> Result<()> {
        interrupt::poll()
    }
}

impl CsvRequest {
    /// For a named argument of `read_csv`.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        fn choice<T: clap::ValueEnum>(value: &str) -> Option<T> {
            T::from_str(value, true).ok()
        }
        let options = &mut self.options;
        let is_valid = match name {
            "separator" | "delimiter" | "delim" => {
                csv::separator(value).map(|byte| options.separator = Some(byte)).ok()
            }
            "encoding" => Some(value.to_owned()).map(|name| options.encoding = Some(name)),
            "skip" => value.parse().ok().map(|lines| options.skip = Some(lines)),
            "header" => value.parse().ok().map(|has_header| options.header = Some(has_header)),
            "date_order" => choice(value).map(|order| options.date_order = Some(order)),
            "decimal_mark" => choice(value).map(|mark| self.decimal_mark = Some(mark)),
            "missing" => Some(value.to_owned()).map(|text| options.null.push(text)),
            _ => bail!(UNDEFINED_FUNCTION, "function read_csv has no parameter \"{name}\""),
        };
        is_valid
            .ok_or_else(|| minuet_types::error!(INVALID_PARAMETER_VALUE, "invalid value for \"{name}\": \"{value}\""))
    }

    fn open(&self, inputs: Vec<Input>) -> Result<CsvTable> {
        for input in &inputs {
            if Format::detect(input, &input.start(format::SAMPLE_BYTES)?)? != Format::Csv {
                bail!(BAD_COPY_FILE_FORMAT, "{} is not a CSV file", input.name);
            }
        }
        let files = CsvFiles::open(Format::of_all(inputs, Some(Format::Csv))?.1, &self.options, &column_names)?;
        let inferred = |name: &String| Target { name: name.clone(), declared_type: None, category: None };
        let declared = |(name, ty): &(String, Type)| {
            let category = Some(Category::of(ty.category(), ty.typname()));
            Target { name: name.clone(), declared_type: Some(ty.format()), category }
        };
        let targets: Vec<Target> = match (self.declared.len(), files.names.len()) {
            (0, _) => files.names.iter().map(inferred).collect(),
            (listed, found) if listed == found => self.declared.iter().map(declared).collect(),
            (listed, found) => bail!(DATATYPE_MISMATCH, "the query defines {listed} columns, but the file has {found}"),
        };
        files.inspect(&targets, self.decimal_mark)
    }
}

fn column_names(headings: &[String]) -> Vec<String> {
    unique_names(headings.iter().map(|heading| plain_name(heading)))
}

/// An interrupt reaches us as a failure to read.
fn or_interrupt(error: Error) -> Error {
    interrupt::poll().err().unwrap_or(error)
}

impl FileTable {
    pub(crate) fn open(path: &str, files: Vec<FileVersion>, request: Request) -> Result<FileTable> {
        let audience = Arc::new(Query::default());
        let input = |file: &FileVersion| Input::new(&file.path, file.name.clone(), files.len() > 1, audience.clone());
        let open = || {
            let inputs = files.iter().map(input).collect::<Result<_>>()?;
            match &request {
                Request::Csv(csv) => csv.open(inputs).map(Reader::Csv),
                Request::Parquet => ParquetTable::open(inputs, &column_names).map(Reader::Parquet),
            }
        };
        let reader = open().map_err(or_interrupt)?;
        let (columns, rows) = match &reader {
            Reader::Csv(table) => (&table.columns[..], table.rows),
            Reader::Parquet(table) => (table.columns(), table.rows()),
        };
        let columns = columns.iter().map(|column| Ok((column.name.clone(), Type::parse_name(&column.ty)?)));
        let (columns, remarks) = (columns.collect::<Result<_>>()?, audience.remarks.lock().clone());
        Ok(FileTable { path: path.to_owned(), columns, rows, remarks, request, files, reader })
    }

    /// Gives `take` each row's values in the columns at these positions.
    pub fn read(&self, positions: &[usize], env: &Env, take: &mut dyn FnMut(&[Value]) -> Result<Flow>) -> Result<Flow> {
        self.files.iter().try_for_each(FileVersion::require_unchanged)?;
        match &self.reader {
            Reader::Csv(table) => self.read_csv(table, positions, env, take),
            Reader::Parquet(table) => self.read_parquet(table, positions, env, take),
        }
        .map_err(or_interrupt)
    }

    fn read_csv(
        &self,
        table: &CsvTable,
        positions: &[usize],
        env: &Env,
        take: &mut dyn FnMut(&[Value]) -> Result<Flow>,
    ) -> Result<Flow> {
        let (mut env, mut row) = (env.clone(), Vec::new());
        // The cells of a declared column are read as they stand.
        if let Request::Csv(CsvRequest { options: csv::Options { date_order: Some(order), .. }, .. }) = self.request {
            env.styles.date_order =
                if order == DateOrder::Dmy { minuet_types::DateOrder::Dmy } else { minuet_types::DateOrder::Mdy };
        }
        table.read(positions, |line, texts| {
            row.clear();
            for (text, (name, ty)) in texts.iter().zip(positions.iter().map(|position| &self.columns[*position])) {
                let value = text.as_ref().map_or(Ok(Value::Null), |text| parse_text(text, *ty, &env));
                row.push(value.map_err(|error| error.with_detail(format!("It is on {line}, in column {name}.")))?);
            }
            take(&row)
        })
    }

    fn read_parquet(
        &self,
        table: &ParquetTable,
        positions: &[usize],
        env: &Env,
        take: &mut dyn FnMut(&[Value]) -> Result<Flow>,
    ) -> Result<Flow> {
        let mut row = vec![Value::Null; positions.len()];
        table.read(positions, &mut |rows, chunks| {
            let columns =
                chunks.iter().zip(positions).map(|(chunk, position)| chunk.values(self.columns[*position].1, env));
            let mut columns: Vec<Vec<Value>> = columns.collect::<Result<_>>()?;
            for index in 0..rows {
                row.iter_mut()
                    .zip(&mut columns)
                    .for_each(|(value, column)| *value = std::mem::take(&mut column[index]));
                if take(&row)?.is_break() {
                    return Ok(Flow::Break(()));
                }
            }
            Ok(Flow::Continue(()))
        })
    }
}

impl fmt::Debug for FileTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FileTable").field(&self.path).finish()
    }
}

//! What the values of one primitive column mean, and how the server spells them.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use chrono::{DateTime, Datelike};
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::basic::{ConvertedType, LogicalType, Type as PhysicalType};
use parquet::file::metadata::FileMetaData;
use parquet::schema::types::{ColumnDescriptor, Type};
use uuid::Uuid;

const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;
const JULIAN_DAY_OF_1970: i128 = 2_440_588;
/// 1582-10-15, before which Spark's legacy mode counts days by the Julian calendar.
const GREGORIAN_START: i128 = -141_427 * DAY;

pub type Texts = Vec<Option<String>>;
type Result<T> = std::result::Result<T, ArrowError>;

/// What a file says about the program that wrote it.
#[derive(Clone, Copy)]
pub struct Writer {
    is_arrow: bool,
    has_julian_dates: bool,
    has_julian_int96: bool,
}

pub enum Leaf {
    Boolean,
    /// With its SQL type.
    Number(String),
    Text,
    Json,
    Bytes,
    Uuid,
    Moment {
        form: Form,
        ticks: Ticks,
        is_julian: bool,
    },
    /// With the nanoseconds in a unit.
    Time(i128),
    Duration(i128),
    /// Months, days and milliseconds. The format has them unsigned, but Arrow writes negative ones.
    Interval {
        is_signed: bool,
    },
}

#[derive(Clone, Copy)]
pub enum Form {
    Date,
    Timestamp,
    Timestamptz,
}

#[derive(Clone, Copy)]
pub enum Ticks {
    /// Since 1970, in units of so many nanoseconds.
    Of(i128),
    /// The nanoseconds of a day, and its Julian day number.
    Int96,
}

impl Writer {
    pub fn of(file: &FileMetaData) -> Writer {
        let has = |key: &str| file.key_value_metadata().into_iter().flatten().any(|entry| entry.key == key);
        Writer {
            is_arrow: has(ARROW_SCHEMA_META_KEY),
            has_julian_dates: has("org.apache.spark.legacyDateTime"),
            has_julian_int96: has("org.apache.spark.legacyINT96"),
        }
    }
}

pub fn is_read_as_bytes(ty: &Type) -> bool {
    ty.get_physical_type() == PhysicalType::INT96 || ty.get_basic_info().converted_type() == ConvertedType::INTERVAL
}

fn nanoseconds(unit: &TimeUnit) -> i128 {
    match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    }
}

impl Leaf {
    /// `ty` is the type that Arrow would read it as, which draws on the schema that Arrow's writers add to a file.
    pub fn new(stored: &ColumnDescriptor, ty: &DataType, writer: Writer) -> Option<Leaf> {
        use DataType::*;
        let (number, physical) = (|ty: &str| Leaf::Number(ty.to_owned()), stored.physical_type());
        let moment = |form, tick| Leaf::Moment { form, ticks: Ticks::Of(tick), is_julian: writer.has_julian_dates };
        Some(match ty {
            _ if stored.logical_type_ref() == Some(&LogicalType::Uuid) => Leaf::Uuid,
            _ if stored.converted_type() == ConvertedType::JSON => Leaf::Json,
            _ if stored.converted_type() == ConvertedType::ENUM => Leaf::Text,
            Boolean => Leaf::Boolean,
            Int8 | Int16 | UInt8 => number("smallint"),
            Int32 | UInt16 => number("integer"),
            Int64 | UInt32 => number("bigint"),
            UInt64 => number("numeric(20)"),
            Float16 | Float32 => number("real"),
            Float64 => number("double precision"),
            Decimal32(digits, scale)
            | Decimal64(digits, scale)
            | Decimal128(digits, scale)
            | Decimal256(digits, scale) => Leaf::Number(format!("numeric({digits}, {scale})")),
            Null | Utf8 | LargeUtf8 | Utf8View => Leaf::Text,
            Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Leaf::Bytes,
            Date64 if physical == PhysicalType::INT64 => moment(Form::Date, nanoseconds(&TimeUnit::Millisecond)),
            Date32 | Date64 => moment(Form::Date, DAY),
            Timestamp(unit, zone) => {
                let form = if zone.is_some() { Form::Timestamptz } else { Form::Timestamp };
                match physical {
                    PhysicalType::INT96 => {
                        Leaf::Moment { form, ticks: Ticks::Int96, is_julian: writer.has_julian_int96 }
                    }
                    _ => moment(form, nanoseconds(unit)),
                }
            }
            Time32(unit) | Time64(unit) => Leaf::Time(nanoseconds(unit)),
            Duration(unit) => Leaf::Duration(nanoseconds(unit)),
            Interval(_) => Leaf::Interval { is_signed: writer.is_arrow },
            _ => return None,
        })
    }

    pub fn sql_type(&self) -> String {
        let name = match self {
            Leaf::Boolean => "boolean",
            Leaf::Number(ty) => ty,
            Leaf::Text => "text",
            Leaf::Json => "jsonb",
            Leaf::Bytes => "bytea",
            Leaf::Uuid => "uuid",
            Leaf::Moment { form: Form::Date, .. } => "date",
            Leaf::Moment { form: Form::Timestamp, .. } => "timestamp",
            Leaf::Moment { form: Form::Timestamptz, .. } => "timestamptz",
            Leaf::Time(_) => "time",
            Leaf::Duration(_) | Leaf::Interval { .. } => "interval",
        };
        name.to_owned()
    }

    pub fn texts(&self, array: &ArrayRef) -> Result<Texts> {
        match *self {
            Leaf::Boolean | Leaf::Number(_) => displayed(array, ""),
            Leaf::Text | Leaf::Json => displayed(&cast(array, &DataType::Utf8)?, ""),
            Leaf::Bytes => displayed(array, "\\x"),
            Leaf::Uuid => from_bytes(array, |bytes| Ok(Uuid::from_bytes(bytes).to_string())),
            Leaf::Moment { form, ticks: Ticks::Int96, is_julian } => from_bytes(array, |bytes: [u8; 12]| {
                let [low, high, day] = words(bytes).map(i128::from);
                let time = i128::from((high << 32 | low) as i64);
                moment(form, (i128::from(day as i32) - JULIAN_DAY_OF_1970) * DAY + time, is_julian)
            }),
            Leaf::Moment { form, ticks: Ticks::Of(tick), is_julian } => from_integers(array, |count| {
                // DuckDB's infinities. In nanoseconds they would be ordinary times.
                let infinite = if tick == DAY { i32::MAX.into() } else { i64::MAX.into() };
                match count.abs() == infinite && tick > 1 {
                    true => Ok(if count < 0 { "-infinity" } else { "infinity" }.to_owned()),
                    false => moment(form, count * tick, is_julian),
                }
            }),
            Leaf::Time(tick) => from_integers(array, |count| match count * tick {
                time @ 0..=DAY => Ok(clock(time)),
                _ => Err(invalid("a time of day is out of range")),
            }),
            Leaf::Duration(tick) => from_integers(array, |count| Ok(format!("PT{}S", seconds(count * tick)))),
            Leaf::Interval { is_signed } => from_bytes(array, |bytes: [u8; 12]| {
                let [months, days, milliseconds] =
                    words(bytes).map(|word| if is_signed { i128::from(word as i32) } else { word.into() });
                Ok(format!("P{months}M{days}DT{}S", seconds(milliseconds * 1_000_000)))
            }),
        }
    }

    /// JSON has no NaN or infinity, so those become strings, as they do in `to_jsonb`.
    pub fn jsons(&self, array: &ArrayRef) -> Result<Texts> {
        let json = |text: String| match (self, text.as_str()) {
            (Leaf::Number(_), "NaN") => Ok(quoted("NaN")),
            (Leaf::Number(_), "inf") => Ok(quoted("Infinity")),
            (Leaf::Number(_), "-inf") => Ok(quoted("-Infinity")),
            (Leaf::Boolean | Leaf::Number(_), _) => Ok(text),
            // Unchecked, its text could reach out of its place in the document.
            (Leaf::Json, _) => match serde_json::from_str::<serde::de::IgnoredAny>(&text) {
                Ok(_) => Ok(text),
                Err(_) => Err(invalid("a JSON value is not valid")),
            },
            (Leaf::Bytes, _) => Ok(quoted(text.trim_start_matches("\\x"))),
            _ => Ok(quoted(&text)),
        };
        self.texts(array)?.into_iter().map(|text| text.map(json).transpose()).collect()
    }
}

pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn invalid(problem: &str) -> ArrowError {
    ArrowError::ParseError(problem.to_owned())
}

/// A value that does not fit is an error, and not a null.
fn cast(array: &ArrayRef, ty: &DataType) -> Result<ArrayRef> {
    cast_with_options(array, ty, &CastOptions { safe: false, ..Default::default() })
}

fn displayed(array: &ArrayRef, prefix: &str) -> Result<Texts> {
    let formatter = ArrayFormatter::try_new(array, &FormatOptions::default().with_display_error(false))?;
    let nulls = array.logical_nulls();
    let is_valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    let text = |row| Ok(prefix.to_owned() + &formatter.value(row).try_to_string()?);
    (0..array.len()).map(|row| is_valid(row).then(|| text(row)).transpose()).collect()
}

fn from_integers(array: &ArrayRef, text: impl Fn(i128) -> Result<String>) -> Result<Texts> {
    let integers = cast(array, &DataType::Int64)?;
    integers.as_primitive::<Int64Type>().iter().map(|count| count.map(|count| text(count.into())).transpose()).collect()
}

fn from_bytes<const N: usize>(array: &ArrayRef, text: impl Fn([u8; N]) -> Result<String>) -> Result<Texts> {
    let wrong_length = || invalid("its values have the wrong length");
    let values = array.as_fixed_size_binary_opt().ok_or_else(wrong_length)?;
    let text = |bytes: &[u8]| text(bytes.try_into().map_err(|_| wrong_length())?);
    values.iter().map(|bytes| bytes.map(text).transpose()).collect()
}

fn words(bytes: [u8; 12]) -> [u32; 3] {
    std::array::from_fn(|at| u32::from_le_bytes(bytes.as_chunks().0[at]))
}

/// A timestamp with a zone is spelled in UTC, since a zone's old offsets have seconds that ISO 8601 cannot show.
fn moment(form: Form, since_1970: i128, is_julian: bool) -> Result<String> {
    if is_julian && since_1970 < GREGORIAN_START {
        return Err(invalid("Spark wrote a date before 1582 in its legacy calendar; write it in the mode CORRECTED"));
    }
    let midnight = i64::try_from(since_1970.div_euclid(DAY) * DAY / SECOND).ok();
    let date = midnight.and_then(|seconds| DateTime::from_timestamp(seconds, 0));
    let date = date.ok_or_else(|| invalid("a date is out of range"))?;
    let ((is_common_era, year), clock) = (date.year_ce(), clock(since_1970.rem_euclid(DAY)));
    let time = match form {
        Form::Date => String::new(),
        Form::Timestamp => format!("T{clock}"),
        Form::Timestamptz => format!("T{clock}Z"),
    };
    Ok(format!("{year:04}-{:02}-{:02}{time}{}", date.month(), date.day(), if is_common_era { "" } else { " BC" }))
}

fn clock(nanoseconds: i128) -> String {
    let seconds = nanoseconds / SECOND;
    format!("{:02}:{:02}:{:02}{}", seconds / 3600, seconds / 60 % 60, seconds % 60, fraction(nanoseconds))
}

fn seconds(nanoseconds: i128) -> String {
    let sign = if nanoseconds < 0 { "-" } else { "" };
    format!("{sign}{}{}", nanoseconds.abs() / SECOND, fraction(nanoseconds.abs()))
}

/// Of a second, with its point. Empty if there is none.
fn fraction(nanoseconds: i128) -> String {
    format!(".{:09}", nanoseconds % SECOND).trim_end_matches("000").trim_end_matches('.').to_owned()
}

//! Turning a query's rows into a Parquet file, which reaches the client a row group at a time.

use std::sync::Arc;

use ::parquet::basic::{Compression, LogicalType, Repetition, TimeUnit, Type as Physical};
use ::parquet::column::writer::ColumnWriter;
use ::parquet::data_type::{ByteArray, FixedLenByteArray};
use ::parquet::errors::ParquetError;
use ::parquet::file::properties::WriterProperties;
use ::parquet::file::writer::SerializedFileWriter;
use ::parquet::schema::types::Type as Schema;
use minuet_planner::Field;
use minuet_types::{Base, Env, Error, Result, Type, Value, bail, error, to_text};

use crate::client::{Client, Severity, Tag, copier};

const GROUP_BYTES: usize = 16 << 20;
/// What a value takes while it waits, besides its text.
const VALUE_BYTES: usize = size_of::<ByteArray>();
const MAX_DECIMAL_DIGITS: u32 = 38;
/// Parquet counts from 1970, and PostgreSQL from 2000.
const EPOCH_DAYS: i32 = -minuet_types::UNIX_EPOCH_DAYS as i32;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;

/// Stands between a query and the client.
pub(crate) struct Writer<'a> {
    client: &'a mut dyn Client,
    file: Option<SerializedFileWriter<Vec<u8>>>,
    columns: Vec<Column>,
    waiting_bytes: usize,
    rows: u64,
}

struct Column {
    name: String,
    ty: Type,
    /// 0 for a null, and 1 for one of the values.
    levels: Vec<i16>,
    values: Values,
}

enum Values {
    Bool(Vec<bool>),
    Int32(Vec<i32>),
    Int64(Vec<i64>),
    Float(Vec<f32>),
    Double(Vec<f64>),
    Bytes(Vec<ByteArray>),
    /// 16 bytes each.
    Fixed(Vec<FixedLenByteArray>),
}

impl<'a> Writer<'a> {
    pub fn new(client: &'a mut dyn Client) -> Writer<'a> {
        Writer { client, file: None, columns: Vec::new(), waiting_bytes: 0, rows: 0 }
    }

    pub fn finish(mut self) -> Result<Tag> {
        self.send_group()?;
        let Some(file) = self.file.take() else {
            bail!(FEATURE_NOT_SUPPORTED, "COPY query must have a RETURNING clause")
        };
        let copier = copier(self.client)?;
        copier.write_copy_data(&file.into_inner().map_err(failed)?)?;
        copier.end_copy_out().map(|()| Tag::Rows("COPY", self.rows))
    }

    fn send_group(&mut self) -> Result<()> {
        let Some(file) = self.file.as_mut().filter(|_| std::mem::take(&mut self.waiting_bytes) > 0) else {
            return Ok(());
        };
        let mut group = file.next_row_group().map_err(failed)?;
        for column in &mut self.columns {
            let Some(mut writer) = group.next_column().map_err(failed)? else { break };
            column.drain_into(writer.untyped()).and_then(|_| writer.close()).map_err(failed)?;
        }
        group.close().map_err(failed)?;
        copier(self.client)?.write_copy_data(&std::mem::take(file.inner_mut()))
    }
}

impl Column {
    /// What Parquet has no exact type for is written as its text.
    fn new(field: &Field) -> Result<(Column, Arc<Schema>)> {
        let decimal = field
            .ty
            .precision_scale()
            .filter(|(digits, scale)| *digits <= MAX_DECIMAL_DIGITS && (0..=*digits as i32).contains(scale));
        let moment = |is_utc| Some(LogicalType::timestamp(is_utc, TimeUnit::MICROS));
        let (physical, logical) = match (field.ty.scalar(), decimal) {
            (Some(Base::Bool), _) => (Physical::BOOLEAN, None),
            (Some(Base::Int2), _) => (Physical::INT32, Some(LogicalType::integer(16, true))),
            (Some(Base::Int4), _) => (Physical::INT32, None),
            (Some(Base::Int8), _) => (Physical::INT64, None),
            (Some(Base::Float4), _) => (Physical::FLOAT, None),
            (Some(Base::Float8), _) => (Physical::DOUBLE, None),
            (Some(Base::Date), _) => (Physical::INT32, Some(LogicalType::Date)),
            (Some(Base::Time), _) => (Physical::INT64, Some(LogicalType::time(false, TimeUnit::MICROS))),
            (Some(Base::Timestamp), _) => (Physical::INT64, moment(false)),
            (Some(Base::Timestamptz), _) => (Physical::INT64, moment(true)),
            (Some(Base::Uuid), _) => (Physical::FIXED_LEN_BYTE_ARRAY, Some(LogicalType::Uuid)),
            (Some(_), Some((digits, scale))) => {
                (Physical::FIXED_LEN_BYTE_ARRAY, Some(LogicalType::decimal(scale, digits as i32)))
            }
            (Some(Base::Bytea), _) => (Physical::BYTE_ARRAY, None),
            (Some(Base::Json | Base::Jsonb), _) => (Physical::BYTE_ARRAY, Some(LogicalType::Json)),
            _ => (Physical::BYTE_ARRAY, Some(LogicalType::String)),
        };
        let values = match physical {
            Physical::BOOLEAN => Values::Bool(Vec::new()),
            Physical::INT32 => Values::Int32(Vec::new()),
            Physical::INT64 => Values::Int64(Vec::new()),
            Physical::FLOAT => Values::Float(Vec::new()),
            Physical::DOUBLE => Values::Double(Vec::new()),
            Physical::FIXED_LEN_BYTE_ARRAY => Values::Fixed(Vec::new()),
            Physical::BYTE_ARRAY | Physical::INT96 => Values::Bytes(Vec::new()),
        };
        let mut schema = Schema::primitive_type_builder(&field.name, physical)
            .with_repetition(Repetition::OPTIONAL)
            .with_logical_type(logical);
        if let Values::Fixed(_) = values {
            let (digits, scale) = decimal.map_or((-1, -1), |(digits, scale)| (digits as i32, scale));
            schema = schema.with_length(size_of::<i128>() as i32).with_precision(digits).with_scale(scale);
        }
        Ok((
            Column { name: field.name.clone(), ty: field.ty, levels: Vec::new(), values },
            Arc::new(schema.build().map_err(failed)?),
        ))
    }

    /// Returns the bytes that it now holds more.
    fn push(&mut self, value: &Value, env: &Env) -> Result<usize> {
        self.levels.push((!value.is_null()).into());
        let text = || to_text(value, self.ty, env);
        let unfit = || {
            error!(DATA_EXCEPTION, "Parquet cannot hold the value {} of column \"{}\"", text(), self.name)
                .with_hint("Cast the column to text.")
        };
        match (&mut self.values, value) {
            (_, Value::Null) => {}
            (Values::Bool(all), Value::Bool(value)) => all.push(*value),
            (Values::Int32(all), Value::Int(value)) => all.push(*value as i32),
            (Values::Int64(all), Value::Int(value) | Value::Time(value)) => all.push(*value),
            (Values::Float(all), Value::Float(value)) => all.push(*value as f32),
            (Values::Double(all), Value::Float(value)) => all.push(*value),
            (Values::Int32(all), Value::Date(days)) if *days > i32::MIN => {
                all.push(days.checked_add(EPOCH_DAYS).ok_or_else(unfit)?)
            }
            (Values::Int64(all), Value::Timestamp(micros)) if *micros > i64::MIN => {
                all.push(micros.checked_add(EPOCH_MICROS).ok_or_else(unfit)?)
            }
            (Values::Fixed(all), Value::Uuid(bytes)) => all.push(bytes.to_vec().into()),
            (Values::Fixed(all), Value::Numeric(_)) => {
                let (text, scale) = (text(), self.ty.precision_scale().map_or(0, |(_, scale)| scale as usize));
                let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
                let unscaled =
                    format!("{whole}{fraction:0<scale$}").parse::<i128>().ok().filter(|_| fraction.len() <= scale);
                all.push(unscaled.ok_or_else(unfit)?.to_be_bytes().to_vec().into());
            }
            (Values::Bytes(all), value) => {
                // Other types are held as bytes too, and are written as their text.
                all.push(
                    match value {
                        Value::Bytes(bytes) if self.ty.base == Base::Bytea => bytes.to_vec(),
                        _ => text().into_bytes(),
                    }
                    .into(),
                );
                return Ok(VALUE_BYTES + all.last().map_or(0, ByteArray::len));
            }
            _ => return Err(unfit()),
        }
        Ok(VALUE_BYTES)
    }

    fn drain_into(&mut self, writer: &mut ColumnWriter) -> std::result::Result<usize, ParquetError> {
        use std::mem::take;
        let levels = take(&mut self.levels);
        let levels = Some(&levels[..]);
        match (writer, &mut self.values) {
            (ColumnWriter::BoolColumnWriter(writer), Values::Bool(all)) => writer.write_batch(&take(all), levels, None),
            (ColumnWriter::Int32ColumnWriter(writer), Values::Int32(all)) => {
                writer.write_batch(&take(all), levels, None)
            }
            (ColumnWriter::Int64ColumnWriter(writer), Values::Int64(all)) => {
                writer.write_batch(&take(all), levels, None)
            }
            (ColumnWriter::FloatColumnWriter(writer), Values::Float(all)) => {
                writer.write_batch(&take(all), levels, None)
            }
            (ColumnWriter::DoubleColumnWriter(writer), Values::Double(all)) => {
                writer.write_batch(&take(all), levels, None)
            }
            (ColumnWriter::ByteArrayColumnWriter(writer), Values::Bytes(all)) => {
                writer.write_batch(&take(all), levels, None)
            }
            (ColumnWriter::FixedLenByteArrayColumnWriter(writer), Values::Fixed(all)) => {
                writer.write_batch(&take(all), levels, None)
            }
            _ => Err(ParquetError::General(format!("column {} has another type than its schema", self.name))),
        }
    }
}

impl Client for Writer<'_> {
    fn start_rows(&mut self, fields: &[Field]) -> Result<()> {
        if let Some((_, twice)) =
            fields.iter().enumerate().find(|(at, field)| fields[..*at].iter().any(|earlier| earlier.name == field.name))
        {
            bail!(DUPLICATE_COLUMN, "column \"{}\" specified more than once", twice.name);
        }
        let schemas;
        (self.columns, schemas) = fields.iter().map(Column::new).collect::<Result<Vec<_>>>()?.into_iter().unzip();
        let schema = Schema::group_type_builder("schema").with_fields(schemas).build().map_err(failed)?;
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        self.file =
            Some(SerializedFileWriter::new(Vec::new(), Arc::new(schema), Arc::new(properties)).map_err(failed)?);
        copier(self.client)?.start_copy_out(fields.len(), true)
    }

    fn row(&mut self, values: &mut dyn Iterator<Item = &Value>, env: &Env) -> Result<()> {
        self.rows += 1;
        for (value, column) in values.zip(&mut self.columns) {
            self.waiting_bytes += column.push(value, env)?;
        }
        if self.waiting_bytes >= GROUP_BYTES { self.send_group() } else { Ok(()) }
    }

    fn complete(&mut self, tag: Tag) -> Result<()> {
        self.client.complete(tag)
    }

    fn notice(&mut self, severity: Severity, notice: &Error) -> Result<()> {
        self.client.notice(severity, notice)
    }
}

fn failed(cause: ParquetError) -> Error {
    Error::internal(format_args!("could not write Parquet: {cause}"))
}

//! A Parquet file as a source. Lists, maps and structs become `jsonb`.

use std::fs::File;
use std::path::Path;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::{DataType, FieldRef};
use arrow::error::ArrowError;
use arrow::json::writer::{EncoderOptions, make_encoder};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use minuet_types::{Error, Result};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::LogicalType;

use super::load::{Column, Destination};
use super::unreadable;
use crate::progress;

pub fn import(path: &Path, destination: Destination) -> Result<u64> {
    let file = File::open(path).map_err(|cause| unreadable(path, cause))?;
    let builder = ParquetRecordBatchReaderBuilder::try_new(file).map_err(|cause| unreadable(path, cause))?;
    let (fields, stored) = (builder.schema().fields().clone(), builder.parquet_schema().root_schema().get_fields());
    let names = destination.columns_for(fields.iter().map(|field| field.name().as_str()));
    let mut columns = Vec::new();
    for ((name, field), stored) in names.into_iter().zip(&fields).zip(stored) {
        let ty = match stored.get_basic_info().logical_type_ref() {
            Some(LogicalType::Uuid) => Some("uuid".to_owned()),
            Some(LogicalType::Json) => Some("jsonb".to_owned()),
            _ => sql_type(field.data_type()),
        };
        let ty =
            ty.ok_or_else(|| Error::unsupported(format_args!("column \"{name}\" of type {}", field.data_type())))?;
        columns.push(Column { name, ty });
    }
    let bar = progress::rows("Loading", builder.metadata().file_metadata().num_rows().unsigned_abs());
    let reader = builder.build().map_err(|cause| unreadable(path, cause))?;
    destination.load(&columns, |batches| {
        for batch in reader {
            let batch = batch.map_err(|cause| unreadable(path, cause))?;
            let texts = batch
                .columns()
                .iter()
                .zip(&fields)
                .zip(&columns)
                .map(|((array, field), column)| texts(array, field, column));
            let texts: Vec<_> =
                texts.collect::<std::result::Result<_, _>>().map_err(|cause| unreadable(path, cause))?;
            (0..batch.num_rows()).try_for_each(|row| batches.row(texts.iter().map(|column| column[row].as_ref())))?;
            bar.inc(batch.num_rows() as u64);
        }
        Ok(())
    })
}

fn sql_type(ty: &DataType) -> Option<String> {
    use DataType::*;
    let name = match ty {
        Boolean => "boolean",
        Int8 | Int16 | UInt8 => "smallint",
        Int32 | UInt16 => "integer",
        Int64 | UInt32 => "bigint",
        UInt64 => "numeric(20)",
        Float16 | Float32 => "real",
        Float64 => "double precision",
        Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale) | Decimal256(digits, scale) => {
            return Some(format!("numeric({digits}, {scale})"));
        }
        Null | Utf8 | LargeUtf8 | Utf8View => "text",
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => "bytea",
        Date32 | Date64 => "date",
        Time32(_) | Time64(_) => "time",
        Timestamp(_, None) => "timestamp",
        Timestamp(_, Some(_)) => "timestamptz",
        Duration(_) | Interval(_) => "interval",
        Dictionary(_, values) => return sql_type(values),
        List(_) | LargeList(_) | FixedSizeList(..) | Struct(_) | Map(..) => "jsonb",
        _ => return None,
    };
    Some(name.to_owned())
}

fn texts(array: &ArrayRef, field: &FieldRef, column: &Column) -> std::result::Result<Vec<Option<String>>, ArrowError> {
    let nulls = array.logical_nulls();
    let rows = (0..array.len()).map(|row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then_some(row));
    if array.data_type().is_nested() {
        let options = EncoderOptions::default().with_explicit_nulls(true);
        let mut encoder = make_encoder(field, array, &options)?;
        let mut encode = |row| {
            let mut json = Vec::new();
            encoder.encode(row, &mut json);
            String::from_utf8_lossy(&json).into_owned()
        };
        return Ok(rows.map(|row| row.map(&mut encode)).collect());
    }
    let formatter = ArrayFormatter::try_new(array, &FormatOptions::default().with_display_error(false))?;
    let prefix = if column.ty == "bytea" { "\\x" } else { "" };
    rows.map(|row| row.map(|row| Ok(prefix.to_owned() + &formatter.value(row).try_to_string()?)).transpose()).collect()
}

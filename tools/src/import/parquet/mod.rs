//! Parquet files as a source. Lists, maps and structs become `jsonb`.
//!
//! The parquet crate decodes the pages and verifies their checksums. What a value means is settled in `leaf`, since the
//! crate's own conversions lose some: an INT96 outside the years 1677 to 2262, an interval's months, and NaN in JSON.

mod leaf;
mod nested;

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use minuet_types::{Error, Result, error};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::{LogicalType, Type as PhysicalType};
use parquet::errors::ParquetError;
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use self::leaf::{Leaf, Writer};
use super::input::Input;
use super::load::{Batches, Column, Destination, match_columns};
use crate::progress;

/// A file's columns.
struct Schema {
    columns: Vec<Column>,
    /// Those of all columns, depth first.
    leaves: Vec<Leaf>,
    /// What the pages are decoded by.
    raw: Arc<SchemaDescriptor>,
}

pub fn import(inputs: &[Input], destination: Destination) -> Result<u64> {
    let schemas: Vec<_> = inputs.iter().map(|input| Schema::read(input, &destination)).collect::<Result<_>>()?;
    let (first, mut orders) = (&schemas[0], Vec::new());
    for (input, schema) in inputs.iter().zip(&schemas) {
        let order = match_columns((&inputs[0], &first.names()), (input, &schema.names()))?;
        let mut pairs = first.columns.iter().zip(order.iter().map(|at| &schema.columns[*at]));
        if let Some((Column { name, ty }, own)) = pairs.find(|(wanted, own)| wanted.ty != own.ty) {
            let (first, other) = (&inputs[0].name, &input.name);
            return Err(error!(DATATYPE_MISMATCH, "column {name} is {ty} in {first}, and {} in {other}", own.ty)
                .with_hint("Create the table, and import the files one by one with --append."));
        }
        orders.push(order);
    }
    destination.load(&first.columns, |batches| {
        let mut files = inputs.iter().zip(&schemas).zip(&orders);
        files.try_for_each(|((input, schema), order)| without_panic(input, || schema.load(input, order, batches)))
    })
}

/// The parquet crate panics on some damaged files.
fn without_panic<T>(input: &Input, read: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err(input.unreadable("it is damaged")))
}

impl Schema {
    fn read(input: &Input, destination: &Destination) -> Result<Schema> {
        let file = input.open_file()?;
        let load =
            || ArrowReaderMetadata::load(&file, ArrowReaderOptions::new()).map_err(|cause| input.unreadable(cause));
        let metadata = without_panic(input, load)?;
        let (fields, writer) = (metadata.schema().fields(), Writer::of(metadata.metadata().file_metadata()));
        let (mut stored, mut leaves, mut columns) =
            (metadata.parquet_schema().columns().iter(), Vec::new(), Vec::new());
        for (field, name) in
            fields.iter().zip(destination.columns_for(fields.iter().map(|field| field.name().as_str())))
        {
            let unsupported = || Error::unsupported(format_args!("column \"{name}\" of type {}", field.data_type()));
            for ty in leaf_types(field.data_type()) {
                leaves.push(stored.next().and_then(|stored| Leaf::new(stored, ty, writer)).ok_or_else(unsupported)?);
            }
            let ty = match leaves.last() {
                Some(leaf) if !field.data_type().is_nested() => leaf.sql_type(),
                _ => "jsonb".to_owned(),
            };
            columns.push(Column { name, ty });
        }
        let raw = raw_type(&metadata.parquet_schema().root_schema_ptr()).map_err(|cause| input.unreadable(cause))?;
        Ok(Schema { columns, leaves, raw: Arc::new(SchemaDescriptor::new(raw)) })
    }

    fn names(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.name.clone()).collect()
    }

    fn load(&self, input: &Input, order: &[usize], batches: &mut Batches) -> Result<()> {
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true).with_parquet_schema(self.raw.clone());
        let builder = ParquetRecordBatchReaderBuilder::<File>::try_new_with_options(input.open_file()?, options);
        let builder = builder.map_err(|cause| input.unreadable(cause))?;
        let expected = builder.metadata().row_groups().iter().map(|group| group.num_rows().unsigned_abs()).sum();
        let (bar, mut rows) = (progress::rows(format!("Loading {}", input.name), expected), 0);
        for batch in builder.build().map_err(|cause| input.unreadable(cause))? {
            let batch = batch.map_err(|cause| input.unreadable(cause))?;
            let texts = self.texts(input, &batch)?;
            (0..batch.num_rows()).try_for_each(|row| batches.row(order.iter().map(|at| texts[*at][row].as_ref())))?;
            rows += batch.num_rows() as u64;
            bar.set_position(rows);
        }
        if rows != expected {
            return Err(input.unreadable(format_args!("it is damaged: it has {rows} rows, and says {expected}")));
        }
        Ok(())
    }

    fn texts(&self, input: &Input, batch: &RecordBatch) -> Result<Vec<Vec<Option<String>>>> {
        let mut leaves = self.leaves.iter();
        let texts = batch.columns().iter().zip(&self.columns).map(|(array, Column { name, .. })| {
            nested::texts(array, &mut leaves).map_err(|cause| input.unreadable(format_args!("column {name}: {cause}")))
        });
        texts.collect()
    }
}

fn leaf_types(ty: &DataType) -> Vec<&DataType> {
    use DataType::*;
    match ty {
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) | Map(item, _) => {
            leaf_types(item.data_type())
        }
        Struct(fields) => fields.iter().flat_map(|field| leaf_types(field.data_type())).collect(),
        Dictionary(_, values) => leaf_types(values),
        leaf => vec![leaf],
    }
}

/// The same type, in which INT96 and INTERVAL are plain runs of 12 bytes. Their pages have the same encoding.
fn raw_type(ty: &TypePtr) -> std::result::Result<TypePtr, ParquetError> {
    let info = ty.get_basic_info();
    if matches!(info.logical_type_ref(), Some(LogicalType::Variant { .. })) {
        return Err(ParquetError::NYI(format!("column {} is a VARIANT", ty.name())));
    } else if ty.is_group() {
        let fields = ty.get_fields().iter().map(raw_type).collect::<std::result::Result<_, _>>()?;
        return Ok(Arc::new(Type::GroupType { basic_info: info.clone(), fields }));
    } else if !leaf::is_read_as_bytes(ty) {
        return Ok(ty.clone());
    }
    let bytes = Type::primitive_type_builder(ty.name(), PhysicalType::FIXED_LEN_BYTE_ARRAY).with_length(12);
    bytes.with_repetition(info.repetition()).build().map(Arc::new)
}

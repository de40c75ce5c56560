//! Parquet files as a table. Lists, maps and structs become `jsonb`.
//!
//! The parquet crate decodes the pages and verifies their checksums. What a value means is settled in `leaf`, since the
//! crate's own conversions lose some: an INT96 outside the years 1677 to 2262, an interval's months, and NaN in JSON.

mod leaf;
mod nested;
mod values;

use std::fmt::Display;
use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use minuet_types::{Env, Error, Result, Type as SqlType, Value, bail, error, parse_text};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::{LogicalType, Type as PhysicalType};
use parquet::errors::ParquetError;
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use self::leaf::{Leaf, Texts, Writer};
use crate::Flow;
use crate::columns::{Column, MAX_COLUMNS, Naming, match_columns};
use crate::input::Input;

pub struct ParquetTable {
    /// Each with where it has the first file's columns.
    files: Vec<(ParquetFile, Vec<usize>)>,
}

struct ParquetFile {
    input: Input,
    columns: Vec<Column>,
    /// Those of each column, depth first.
    leaves: Vec<Vec<Leaf>>,
    /// What the pages are decoded by.
    raw: Arc<SchemaDescriptor>,
    rows: u64,
}

/// One column of some rows.
pub struct Chunk<'f> {
    file: &'f ParquetFile,
    position: usize,
    array: &'f ArrayRef,
}

/// Takes a number of rows, and their columns.
pub type TakeChunks<'t> = &'t mut dyn FnMut(usize, &[Chunk]) -> Result<Flow>;

impl ParquetTable {
    /// There must be at least one file.
    pub fn open(inputs: Vec<Input>, naming: Naming) -> Result<ParquetTable> {
        let files: Vec<_> = inputs.into_iter().map(|input| ParquetFile::open(input, naming)).collect::<Result<_>>()?;
        let (first, mut orders) = (&files[0], Vec::new());
        for file in &files {
            let order = match_columns((&first.input, &first.names()), (&file.input, &file.names()))?;
            let mut pairs = first.columns.iter().zip(order.iter().map(|at| &file.columns[*at]));
            if let Some((Column { name, ty }, own)) = pairs.find(|(wanted, own)| wanted.ty != own.ty) {
                let (first, other) = (&first.input.name, &file.input.name);
                return Err(error!(DATATYPE_MISMATCH, "column {name} is {ty} in {first}, and {} in {other}", own.ty));
            }
            orders.push(order);
        }
        Ok(ParquetTable { files: files.into_iter().zip(orders).collect() })
    }

    pub fn columns(&self) -> &[Column] {
        &self.files[0].0.columns
    }

    pub fn rows(&self) -> u64 {
        self.files.iter().fold(0, |rows, (file, _)| rows.saturating_add(file.rows))
    }

    /// It decodes only the columns at these positions.
    pub fn read(&self, positions: &[usize], take: TakeChunks) -> Result<Flow> {
        for (file, order) in &self.files {
            if file.read(&Vec::from_iter(positions.iter().map(|position| order[*position])), take)?.is_break() {
                return Ok(Flow::Break(()));
            }
        }
        Ok(Flow::Continue(()))
    }
}

/// The parquet crate panics on some damaged files.
fn guarded<T, E: Display>(input: &Input, read: impl FnOnce() -> std::result::Result<T, E>) -> Result<T> {
    let outcome = catch_unwind(AssertUnwindSafe(read)).map_err(|_| input.unreadable("it is damaged"))?;
    outcome.map_err(|cause| input.unreadable(cause))
}

impl ParquetFile {
    fn open(input: Input, naming: Naming) -> Result<ParquetFile> {
        let file = input.open_file()?;
        let metadata = guarded(&input, || ArrowReaderMetadata::load(&file, ArrowReaderOptions::new()))?;
        let (fields, writer) = (metadata.schema().fields(), Writer::of(metadata.metadata().file_metadata()));
        if fields.len() > MAX_COLUMNS {
            bail!(TOO_MANY_COLUMNS, "{} has more than {MAX_COLUMNS} columns", input.name);
        }
        let (mut stored, mut leaves, mut columns) =
            (metadata.parquet_schema().columns().iter(), Vec::new(), Vec::new());
        let headings: Vec<String> = fields.iter().map(|field| field.name().clone()).collect();
        for (field, name) in fields.iter().zip(naming(&headings)) {
            let unsupported = || Error::unsupported(format_args!("column \"{name}\" of type {}", field.data_type()));
            let leaf = |ty| stored.next().and_then(|stored| Leaf::new(stored, ty, writer)).ok_or_else(unsupported);
            let own: Vec<Leaf> = leaf_types(field.data_type()).into_iter().map(leaf).collect::<Result<_>>()?;
            let ty = match own.last() {
                Some(leaf) if !field.data_type().is_nested() => leaf.sql_type(),
                _ => "jsonb".to_owned(),
            };
            columns.push(Column { name, ty });
            leaves.push(own);
        }
        let raw =
            guarded(&input, || raw_type(&metadata.parquet_schema().root_schema_ptr()).map(SchemaDescriptor::new))?;
        let groups = metadata.metadata().row_groups().iter();
        let rows = groups.fold(0_u64, |rows, group| rows.saturating_add(group.num_rows().unsigned_abs()));
        Ok(ParquetFile { input, columns, leaves, raw: Arc::new(raw), rows })
    }

    fn names(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.name.clone()).collect()
    }

    fn read(&self, positions: &[usize], take: TakeChunks) -> Result<Flow> {
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true).with_parquet_schema(self.raw.clone());
        let (file, mask) = (self.input.open_file()?, ProjectionMask::roots(&self.raw, positions.iter().copied()));
        let mut batches = guarded(&self.input, || {
            ParquetRecordBatchReaderBuilder::<File>::try_new_with_options(file, options)?.with_projection(mask).build()
        })?;
        let mut rows = 0;
        while let Some(batch) = guarded(&self.input, || batches.next().transpose())? {
            self.input.audience.check()?;
            // A batch has its columns in the order of the file.
            let chunk = |position: &usize| {
                let array = batch.columns().get(positions.iter().filter(|other| *other < position).count());
                let array = array.ok_or_else(|| self.input.unreadable("its pages do not fit its schema"))?;
                Ok(Chunk { file: self, position: *position, array })
            };
            if take(batch.num_rows(), &positions.iter().map(chunk).collect::<Result<Vec<_>>>()?)?.is_break() {
                return Ok(Flow::Break(()));
            }
            rows += batch.num_rows() as u64;
        }
        if rows != self.rows {
            return Err(self
                .input
                .unreadable(format_args!("it is damaged: it has {rows} rows, and says {}", self.rows)));
        }
        Ok(Flow::Continue(()))
    }
}

impl Chunk<'_> {
    /// Its values, spelled as the server reads them.
    pub fn texts(&self) -> Result<Texts> {
        let (name, mut leaves) = (&self.file.columns[self.position].name, self.file.leaves[self.position].iter());
        guarded(&self.file.input, || {
            nested::texts(self.array, &mut leaves).map_err(|cause| format!("column {name}: {cause}"))
        })
    }

    /// `ty` is the column's type.
    pub(crate) fn values(&self, ty: SqlType, env: &Env) -> Result<Vec<Value>> {
        if let [leaf] = &self.file.leaves[self.position][..]
            && let Some(values) = values::direct(leaf, self.array, ty)
        {
            return Ok(values);
        }
        let value = |text: Option<String>| match text {
            Some(text) if text.contains('\0') => Err(self.file.input.unreadable("a text in it holds a zero byte")),
            Some(text) => parse_text(&text, ty, env),
            None => Ok(Value::Null),
        };
        self.texts()?.into_iter().map(value).collect()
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

//! The operator: one or a few batches for each subtree, read as they are asked for.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::{TryStreamExt, stream};
use minuet_types::Result;

use super::{ScanFilter, Source};
use crate::builder::Column;
use crate::chunks::ChunkedColumn;
use crate::error::{OrSqlError, external};
use crate::expr::evaluate;
use crate::format::{ColumnFormat, schema_of};
use crate::rows::batch_of;
use crate::zone_map::ZoneMap;

/// All partitions of a query's scan share one, and each takes the next subtree when it is free.
#[derive(Clone)]
pub struct ScanReader(Arc<Reader>);

struct Reader {
    source: Arc<Source>,
    filter: ScanFilter,
    /// The columns that are passed on, after the filter, and their formats.
    projection: Vec<usize>,
    formats: Vec<ColumnFormat>,
    schema: SchemaRef,
    next: AtomicUsize,
}

impl ScanReader {
    /// `output` has indexes among the source's columns, each with a format that shows all its values.
    pub fn new(
        source: Arc<Source>,
        filter: ScanFilter,
        output: impl Iterator<Item = (usize, ColumnFormat)>,
    ) -> ScanReader {
        let (projection, formats): (_, Vec<_>) = output.unzip();
        ScanReader(Arc::new(Reader {
            source,
            filter,
            projection,
            schema: schema_of(&formats),
            formats,
            next: 0.into(),
        }))
    }

    /// The batches of these subtrees. None is empty.
    pub fn read<P: Iterator<Item = usize>>(&self, parts: P) -> impl Iterator<Item = Result<RecordBatch>> + use<P> {
        let reader = self.0.clone();
        parts.flat_map(move |part| match reader.batches(part) {
            Ok(batches) => batches.into_iter().filter(|batch| batch.num_rows() > 0).map(Ok).collect(),
            Err(error) => vec![Err(error)],
        })
    }
}

impl Reader {
    /// A batch ends wherever a chunk of any column does.
    fn batches(&self, part: usize) -> Result<Vec<RecordBatch>> {
        let columns = self.source.columns(part)?;
        let mut bounds: Vec<usize> = columns.iter().flat_map(ChunkedColumn::ends).chain([0]).collect();
        bounds.sort_unstable();
        bounds.dedup();
        let cut =
            |rows: &[usize]| columns.iter().flat_map(|column| column.slices(rows[0]..rows[1])).collect::<Vec<_>>();
        bounds.windows(2).map(|rows| self.batch(&cut(rows))).collect()
    }

    fn batch(&self, columns: &[Column]) -> Result<RecordBatch> {
        if self.filter.wanted_ranges.iter().any(|(index, wanted)| !columns[*index].zone_map.overlaps(*wanted)) {
            return Ok(RecordBatch::new_empty(self.schema.clone()));
        }
        let rows = columns.first().map_or(0, |column| column.array.len());
        self.source.rows_read.fetch_add(rows as u64, Relaxed);
        let filter = self.filter.compiled_for(columns.iter().map(|column| column.format))?;
        let arrays = columns.iter().zip(&filter.formats).map(|(column, format)| column.in_format(*format));
        let batch = batch_of(&filter.schema, arrays.collect::<Result<_>>()?, rows)?;
        let mut kept = batch.project(&self.projection).sql()?;
        if let Some(condition) = &filter.condition {
            kept = filter_record_batch(&kept, evaluate(condition, &batch)?.as_boolean()).sql()?;
        }
        let promised =
            kept.columns().iter().zip(&self.projection).zip(&self.formats).map(|((array, index), format)| {
                Column { array: array.clone(), format: filter.formats[*index], zone_map: ZoneMap::ALL }
                    .in_format(*format)
            });
        batch_of(&self.schema, promised.collect::<Result<_>>()?, kept.num_rows())
    }
}

impl PartitionStream for ScanReader {
    fn schema(&self) -> &SchemaRef {
        &self.0.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let reader = self.0.clone();
        let parts = std::iter::from_fn(move || {
            Some(reader.next.fetch_add(1, Relaxed)).filter(|part| *part < reader.source.parts.len())
        });
        Box::pin(RecordBatchStreamAdapter::new(self.0.schema.clone(), stream::iter(self.read(parts)).map_err(external)))
    }
}

impl fmt::Debug for ScanReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ScanReader").field(&self.0.source.table.name).finish()
    }
}

//! A table in a snapshot, as a source of batches: one or a few for each subtree.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use minuet_catalog::{Interrupt, Table, layout};
use minuet_storage::{Snapshot, Subtree};
use minuet_types::{Base, Error, Result};
use tokio::runtime::Runtime;

use crate::builder::Column;
use crate::cache::{ColumnCache, Part};
use crate::form::Form;
use crate::pieces::Pieces;
use crate::sieve::Extent;
use crate::{OrSqlError, external};

pub struct Source {
    cache: Arc<ColumnCache>,
    snapshot: Snapshot,
    table: Arc<Table>,
    positions: Vec<usize>,
    subtrees: Vec<Subtree>,
    interrupt: Arc<dyn Interrupt>,
}

impl Source {
    pub fn new(
        cache: Arc<ColumnCache>,
        snapshot: Snapshot,
        table: Arc<Table>,
        positions: Vec<usize>,
        interrupt: Arc<dyn Interrupt>,
    ) -> Result<Source> {
        let subtrees = minuet_catalog::OrSqlError::sql(snapshot.subtrees(&layout::range(table.storage)))?;
        Ok(Source { cache, snapshot, table, positions, subtrees, interrupt })
    }

    pub fn parts(&self) -> usize {
        self.subtrees.len()
    }

    fn columns(&self, part: usize) -> Result<Vec<Pieces>> {
        self.interrupt.check()?;
        self.cache.columns(
            &Part { snapshot: &self.snapshot, table: &self.table, subtree: &self.subtrees[part] },
            &self.positions,
        )
    }

    /// The form of each column. For numerics and dates it depends on the values, so this fills the cache first.
    pub fn forms(self: &Arc<Self>, runtime: &Runtime, workers: usize) -> Result<Vec<Form>> {
        let types = self.positions.iter().map(|position| self.table.columns[*position].ty);
        if !types.clone().any(|ty| matches!(ty.scalar(), Some(Base::Numeric | Base::Date))) {
            return Ok(types.map(Form::of).collect());
        }
        let merge = |forms: Vec<Form>, others: Vec<Form>| {
            forms.into_iter().zip(others).map(|(form, other)| form.merge(other)).collect()
        };
        let (source, next, empty) =
            (self.clone(), Arc::new(AtomicUsize::new(0)), types.map(Form::all_null).collect::<Vec<_>>());
        let survey = move || {
            let mut parts =
                std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|part| *part < source.parts());
            parts.try_fold(empty.clone(), |forms, part| {
                Ok(merge(forms, source.columns(part)?.iter().map(Pieces::form).collect()))
            })
        };
        let helpers: Vec<_> =
            (1..workers.min(self.parts() / 2)).map(|_| runtime.spawn_blocking(survey.clone())).collect();
        helpers.into_iter().fold(survey(), |forms: Result<Vec<Form>>, helper| {
            Ok(merge(forms?, runtime.block_on(helper).map_err(Error::internal)??))
        })
    }
}

/// All partitions of a scan share one, and each takes the next subtree when it is free.
#[derive(Clone)]
pub struct Partition(pub Arc<Reader>);

pub struct Reader {
    pub source: Arc<Source>,
    pub forms: Vec<Form>,
    pub read_schema: SchemaRef,
    /// A subtree is skipped unless each of these columns has values in the extent.
    pub extents: Vec<(usize, Extent)>,
    pub filter: Option<Arc<dyn PhysicalExpr>>,
    /// The columns that are passed on, after the filter.
    pub projection: Vec<usize>,
    pub schema: SchemaRef,
    pub next: AtomicUsize,
}

impl Reader {
    /// A batch ends wherever a piece of any column does.
    fn batches(&self, part: usize) -> Result<Vec<RecordBatch>> {
        let columns = self.source.columns(part)?;
        let mut bounds: Vec<usize> = columns.iter().flat_map(Pieces::ends).chain([0]).collect();
        bounds.sort_unstable();
        bounds.dedup();
        let cut =
            |rows: &[usize]| columns.iter().flat_map(|column| column.slices(rows[0]..rows[1])).collect::<Vec<_>>();
        bounds.windows(2).map(|rows| self.batch(&cut(rows))).collect()
    }

    fn batch(&self, columns: &[Column]) -> Result<RecordBatch> {
        if self.extents.iter().any(|(index, wanted)| !columns[*index].extent.overlaps(*wanted)) {
            return Ok(RecordBatch::new_empty(self.schema.clone()));
        }
        let rows = columns.first().map_or(0, |column| column.array.len());
        let arrays =
            columns.iter().zip(&self.forms).map(|(column, form)| column.in_form(*form)).collect::<Result<_>>()?;
        let batch = RecordBatch::try_new_with_options(
            self.read_schema.clone(),
            arrays,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )
        .sql()?;
        let projected = batch.project(&self.projection).sql()?;
        let Some(filter) = &self.filter else { return Ok(projected) };
        filter_record_batch(&projected, filter.evaluate(&batch).sql()?.into_array(rows).sql()?.as_boolean()).sql()
    }
}

impl PartitionStream for Partition {
    fn schema(&self) -> &SchemaRef {
        &self.0.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let reader = self.0.clone();
        let batches = std::iter::from_fn(move || {
            let part = reader.next.fetch_add(1, Relaxed);
            (part < reader.source.parts()).then(|| match reader.batches(part) {
                Ok(batches) => batches.into_iter().filter(|batch| batch.num_rows() > 0).map(Ok).collect(),
                Err(error) => vec![Err(external(error))],
            })
        });
        let batches = batches.flatten();
        Box::pin(RecordBatchStreamAdapter::new(self.0.schema.clone(), futures::stream::iter(batches)))
    }
}

impl fmt::Debug for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Partition").field(&self.0.source.table.name).finish()
    }
}

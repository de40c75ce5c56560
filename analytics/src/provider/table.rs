//! One table in one snapshot.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr as Logical, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{TryStreamExt, stream};
use minuet_catalog::{OrSqlError, Table, layout};
use minuet_planner::{ColumnId, ColumnSet, Expr};
use minuet_storage::Snapshot;
use minuet_types::Env;

use super::columns::{arrow_type, exported};
use super::filters::condition;
use super::{StoreProvider, Uninterrupted};
use crate::error::external;
use crate::format::ColumnFormat;
use crate::parts::Parts;
use crate::rows::batch_of;
use crate::scan::{ScanFilter, ScanReader, Source};
use crate::site::{Site, WorkerScope};

pub struct SnapshotTable {
    provider: StoreProvider,
    snapshot: Snapshot,
    table: Arc<Table>,
    schema: SchemaRef,
}

/// Some subtrees of a scan. Unlike a query's partition it can run again, which DataFusion's operators may ask for.
#[derive(Debug)]
struct Partition {
    reader: ScanReader,
    parts: Range<usize>,
    formats: Arc<[ColumnFormat]>,
    schema: SchemaRef,
}

impl SnapshotTable {
    pub fn new(provider: &StoreProvider, snapshot: &Snapshot, table: &Arc<Table>) -> SnapshotTable {
        let fields =
            table.live_columns().map(|(_, column)| Field::new(&column.name, arrow_type(column.ty), !column.not_null));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        SnapshotTable { provider: provider.clone(), snapshot: snapshot.clone(), table: table.clone(), schema }
    }

    /// `shown` are positions in the table.
    fn partitions(
        &self,
        shown: &[usize],
        conditions: &[Expr],
        schema: &SchemaRef,
        count: usize,
    ) -> minuet_types::Result<Vec<Arc<dyn PartitionStream>>> {
        let mut read: ColumnSet = shown.iter().copied().map(ColumnId).collect();
        conditions.iter().for_each(|condition| condition.add_columns(&mut read));
        if read.is_empty() {
            read.insert(ColumnId(
                Source::counting_column(&self.table)
                    .ok_or_else(|| minuet_types::Error::unsupported("a scan of a table without columns"))?,
            ));
        }
        let positions: Vec<usize> = read.iter().map(|column| column.0).collect();
        let source = Arc::new(Source {
            cache: self.provider.cache.clone(),
            table: self.table.clone(),
            positions: positions.clone(),
            parts: Parts::Whole(self.snapshot.subtrees(&layout::range(self.table.storage)).sql()?),
            overrides: None,
            numbering: None,
            interrupt: Arc::new(Uninterrupted),
            rows_read: Arc::default(),
        });
        let columns: Vec<_> = read.into_iter().zip(source.declared_formats(&source.known_formats())).collect();
        let scope = WorkerScope {
            env: &Env::default(),
            slots: self.table.columns.len(),
            memory: self.provider.store.work_memory(),
        };
        let filter = ScanFilter::new(Site::Worker(&scope), &columns, conditions, &[], true)?;
        let indexes = || shown.iter().map(|position| positions.partition_point(|read| read < position));
        let (formats, parts): (Arc<[_]>, _) = (indexes().map(|index| columns[index].1).collect(), source.parts.len());
        let (reader, count) =
            (ScanReader::new(source, filter, indexes().zip(formats.iter().copied())), count.min(parts).max(1));
        let partition = |number: usize| -> Arc<dyn PartitionStream> {
            let parts = parts * number / count..parts * (number + 1) / count;
            Arc::new(Partition { reader: reader.clone(), parts, formats: formats.clone(), schema: schema.clone() })
        };
        Ok((0..count).map(partition).collect())
    }
}

#[async_trait]
impl TableProvider for SnapshotTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Logical]) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Logical| match condition(filter, &self.table) {
            Some(_) => TableProviderFilterPushDown::Exact,
            None => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Logical],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let live: Vec<usize> = self.table.live_columns().map(|(position, _)| position).collect();
        let projection = projection.cloned().unwrap_or_else(|| (0..live.len()).collect());
        let schema = Arc::new(self.schema.project(&projection)?);
        let ours =
            |filter| condition(filter, &self.table).ok_or_else(|| plan_datafusion_err!("a scan cannot test {filter}"));
        let conditions: Vec<Expr> = filters.iter().map(ours).collect::<Result<_>>()?;
        let conditions: Vec<Expr> = conditions.into_iter().flat_map(Expr::into_conjuncts).collect();
        let shown: Vec<usize> = projection.iter().map(|index| live[*index]).collect();
        let partitions = self.partitions(&shown, &conditions, &schema, session.config().target_partitions());
        Ok(Arc::new(StreamingTableExec::try_new(schema, partitions.map_err(external)?, None, [], false, limit)?))
    }
}

impl PartitionStream for Partition {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (formats, schema) = (self.formats.clone(), self.schema.clone());
        let export = move |batch: RecordBatch| {
            let columns = batch.columns().iter().zip(formats.iter()).zip(schema.fields());
            let arrays = columns.map(|((array, format), field)| exported(array, *format, field.name()));
            batch_of(&schema, arrays.collect::<minuet_types::Result<_>>()?, batch.num_rows())
        };
        let batches = self.reader.read(self.parts.clone()).map(move |batch| batch.and_then(&export));
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), stream::iter(batches).map_err(external)))
    }
}

impl fmt::Debug for SnapshotTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SnapshotTable").field(&self.table.name).field(&self.snapshot.id()).finish()
    }
}

//! A block nested-loop join, for conditions without an equality.
//!
//! The build side runs once, into a [`Spool`]. Each batch of the probe side is then compared with every batch of that.
//! DataFusion's own operator runs its build side again when memory is short, and then loses track of which rows of an
//! outer or semi join have matched in another partition.
//!
//! With a [`Band`] only the pairs within it are looked at, and the batches are larger, as each pair of them costs a sort.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::AcqRel};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanBufferBuilder, RecordBatch, UInt32Array, new_null_array,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinSide, JoinType, Result, ScalarValue, internal_datafusion_err, internal_err};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter, build_join_schema};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet, Time};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties, execute_stream,
};
use futures::channel::mpsc::{self, Sender};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, SinkExt, StreamExt, TryStreamExt, future, stream};
use minuet_types::interrupt;
use parking_lot::Mutex;

use super::spool::{MIN_BATCH_ROWS, Spool, next_large_batch};
use super::{Band, plain_properties};
use crate::error::{OrSqlError, external};
use crate::rows::batch_of;

/// Matching pairs are sent on once there are this many.
const OUTPUT_ROWS: usize = 8192;
/// With a band, a batch has one row for so many bytes of the pool, up to a limit.
const BAND_MEMORY_DIVISOR: usize = 8192;
const MAX_BAND_ROWS: usize = 256 << 10;

/// Indexes into a pair of things, one for each side.
const BUILD: usize = 0;
const PROBE: usize = 1;

pub struct NestedLoopJoin {
    inputs: [Arc<dyn ExecutionPlan>; 2],
    spec: Arc<JoinSpec>,
    build_side: OnceLock<Shared<BoxFuture<'static, minuet_types::Result<Arc<BuildSide>>>>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

/// Which rows and columns the join yields.
struct JoinSpec {
    band: Option<Band>,
    /// The rest of the condition.
    filter: Option<JoinFilter>,
    yields_pairs: bool,
    /// For each side: true if it yields its rows that have a match on their own, and false if those that have none.
    yields_alone: [Option<bool>; 2],
    columns: Vec<ColumnIndex>,
    schema: SchemaRef,
}

/// What the partitions share.
struct BuildSide {
    spool: Spool,
    /// For each batch, its rows that have found a match.
    matched: Mutex<Vec<BooleanBuffer>>,
    unfinished_partitions: AtomicUsize,
}

/// One partition's work.
struct Prober {
    spec: Arc<JoinSpec>,
    output: Sender<RecordBatch>,
    time: Time,
}

impl NestedLoopJoin {
    /// The arguments are those of DataFusion's joins, whose left side is the build side.
    pub fn new(
        inputs: [Arc<dyn ExecutionPlan>; 2],
        band: Option<Band>,
        filter: Option<JoinFilter>,
        join_type: JoinType,
        projection: &[usize],
    ) -> Result<NestedLoopJoin> {
        let (yields_pairs, yields_alone) = match join_type {
            JoinType::Inner => (true, [None, None]),
            JoinType::Left => (true, [Some(false), None]),
            JoinType::Right => (true, [None, Some(false)]),
            JoinType::Full => (true, [Some(false), Some(false)]),
            JoinType::LeftSemi | JoinType::LeftAnti => (false, [Some(join_type == JoinType::LeftSemi), None]),
            JoinType::RightSemi | JoinType::RightAnti => (false, [None, Some(join_type == JoinType::RightSemi)]),
            JoinType::LeftMark | JoinType::RightMark => return internal_err!("a mark join has no equality"),
        };
        let (schema, columns) = build_join_schema(&inputs[BUILD].schema(), &inputs[PROBE].schema(), &join_type);
        let schema = Arc::new(schema.project(projection)?);
        let columns = projection.iter().map(|index| columns[*index].clone()).collect();
        Ok(NestedLoopJoin {
            properties: plain_properties(schema.clone(), inputs[PROBE].output_partitioning().partition_count()),
            inputs,
            spec: Arc::new(JoinSpec { band, filter, yields_pairs, yields_alone, columns, schema }),
            build_side: OnceLock::new(),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }
}

impl BuildSide {
    async fn load(
        input: Arc<dyn ExecutionPlan>,
        partitions: usize,
        has_band: bool,
        context: Arc<TaskContext>,
    ) -> Result<BuildSide> {
        let rows = match context.memory_pool().memory_limit() {
            MemoryLimit::Finite(limit) if has_band => {
                (limit / BAND_MEMORY_DIVISOR).clamp(MIN_BATCH_ROWS, MAX_BAND_ROWS)
            }
            _ => MIN_BATCH_ROWS,
        };
        let spool = Spool::fill(execute_stream(input, context.clone())?, rows, &context).await?;
        let matched = Mutex::new(spool.lengths.iter().map(|rows| BooleanBuffer::new_unset(*rows)).collect());
        Ok(BuildSide { spool, matched, unfinished_partitions: partitions.into() })
    }
}

fn side_of(column: &ColumnIndex) -> usize {
    if column.side == JoinSide::Left { BUILD } else { PROBE }
}

/// In which rows of these columns the filter is true.
fn holds(filter: &JoinFilter, columns: Vec<ArrayRef>, rows: usize) -> Result<BooleanBuffer> {
    let batch = batch_of(filter.schema(), columns, rows).map_err(external)?;
    let truth = filter.expression().evaluate(&batch)?.into_array(rows)?;
    let values = truth.as_boolean().values();
    Ok(truth.nulls().map_or_else(|| values.clone(), |nulls| values & nulls.inner()))
}

fn repeated(array: &ArrayRef, row: usize, times: usize) -> Result<ArrayRef> {
    if array.data_type().is_primitive() {
        return ScalarValue::try_from_array(array, row)?.to_array_of_size(times);
    }
    Ok(take(array, &UInt32Array::from_value(row as u32, times), None)?)
}

impl JoinSpec {
    /// Which rows of the other side match this row of side `fixed`.
    fn matches(&self, batches: [&RecordBatch; 2], fixed: usize, row: usize) -> Result<BooleanBuffer> {
        let rows = batches[1 - fixed].num_rows();
        let Some(filter) = &self.filter else { return Ok(BooleanBuffer::new_set(rows)) };
        let column = |column: &ColumnIndex| {
            let array = batches[side_of(column)].column(column.index);
            if side_of(column) == fixed { repeated(array, row, rows) } else { Ok(array.clone()) }
        };
        holds(filter, filter.column_indices().iter().map(column).collect::<Result<_>>()?, rows)
    }

    fn passing(&self, batches: [&RecordBatch; 2], pairs: [Vec<u32>; 2]) -> Result<[Vec<u32>; 2]> {
        let (Some(filter), rows @ 1..) = (&self.filter, pairs[BUILD].len()) else { return Ok(pairs) };
        let pairs = pairs.map(UInt32Array::from);
        let column = |column: &ColumnIndex| {
            Ok(take(batches[side_of(column)].column(column.index), &pairs[side_of(column)], None)?)
        };
        let passes = holds(filter, filter.column_indices().iter().map(column).collect::<Result<_>>()?, rows)?;
        Ok(pairs.map(|rows| passes.set_indices().map(|pair| rows.value(pair)).collect()))
    }

    /// The chosen rows of each side, side by side. A side that is absent is all nulls.
    fn output(&self, sides: [Option<(&RecordBatch, UInt32Array)>; 2]) -> Result<RecordBatch> {
        let rows = sides.iter().flatten().next().map_or(0, |(_, rows)| rows.len());
        let columns = self.columns.iter().zip(self.schema.fields()).map(|(column, field)| {
            Ok(match &sides[side_of(column)] {
                Some((batch, rows)) => take(batch.column(column.index), rows, None)?,
                None => new_null_array(field.data_type(), rows),
            })
        });
        batch_of(&self.schema, columns.collect::<Result<_>>()?, rows).map_err(external)
    }
}

impl Prober {
    async fn run(mut self, build: &BuildSide, mut probe: SendableRecordBatchStream) -> Result<()> {
        if build.spool.lengths.is_empty() && self.spec.yields_alone[PROBE] != Some(false) {
            return Ok(());
        }
        let rows = build.spool.lengths.first().filter(|_| self.spec.band.is_some()).map_or(0, |rows| *rows);
        while let Some(probe_batch) = next_large_batch(&mut probe, rows.max(MIN_BATCH_ROWS)).await? {
            let mut probe_matched = BooleanBuffer::new_unset(probe_batch.num_rows());
            let mut build_batches = build.spool.read()?.enumerate();
            while let Some((number, build_batch)) = build_batches.next().await {
                let build_matched = build.matched.lock()[number].clone();
                let (batches, matched) = ([&build_batch?, &probe_batch], [build_matched, probe_matched]);
                let build_matched_now;
                [build_matched_now, probe_matched] = match self.spec.band {
                    Some(band) => self.search(band, batches, matched).await?,
                    None => self.compare(batches, matched).await?,
                };
                let known = &mut build.matched.lock()[number];
                *known = &*known | &build_matched_now;
            }
            self.send_alone(PROBE, &probe_batch, &probe_matched).await?;
        }
        // Only the last partition to finish knows all the matches of the build side.
        if build.unfinished_partitions.fetch_sub(1, AcqRel) == 1 && self.spec.yields_alone[BUILD].is_some() {
            let (mut batches, mut matched) =
                (build.spool.read()?, std::mem::take(&mut *build.matched.lock()).into_iter());
            while let (Some(batch), Some(matched)) = (batches.try_next().await?, matched.next()) {
                self.send_alone(BUILD, &batch, &matched).await?;
            }
        }
        Ok(())
    }

    /// Tests each row of the shorter batch against all of the longer one, and adds to the rows that have matched.
    async fn compare(
        &mut self,
        batches: [&RecordBatch; 2],
        mut matched: [BooleanBuffer; 2],
    ) -> Result<[BooleanBuffer; 2]> {
        let fixed = if batches[BUILD].num_rows() <= batches[PROBE].num_rows() { BUILD } else { PROBE };
        let (other, spec, mut pairs) = (1 - fixed, self.spec.clone(), [Vec::new(), Vec::new()]);
        let mut fixed_matched = BooleanBufferBuilder::new(batches[fixed].num_rows());
        fixed_matched.append_buffer(&matched[fixed]);
        for row in 0..batches[fixed].num_rows() {
            interrupt::poll().map_err(external)?;
            tokio::task::coop::consume_budget().await;
            // A semi or anti join needs only one match for each row that it may yield.
            let is_settled = match spec.yields_alone[fixed] {
                _ if spec.yields_pairs => false,
                Some(_) => fixed_matched.get_bit(row),
                None => matched[other].count_set_bits() == matched[other].len(),
            };
            if is_settled {
                continue;
            }
            let timer = self.time.timer();
            let found = spec.matches(batches, fixed, row)?;
            if found.count_set_bits() > 0 {
                fixed_matched.set_bit(row, true);
                matched[other] = &matched[other] | &found;
                pairs[other].extend(found.set_indices_u32().take_while(|_| spec.yields_pairs));
                let count = pairs[other].len();
                pairs[fixed].resize(count, row as u32);
            }
            timer.done();
            if pairs[fixed].len() >= OUTPUT_ROWS {
                self.send_pairs(batches, std::mem::take(&mut pairs)).await?;
            }
        }
        self.send_pairs(batches, pairs).await?;
        matched[fixed] = fixed_matched.finish();
        Ok(matched)
    }

    /// Like [`Self::compare`], for the pairs within the band alone.
    async fn search(
        &mut self,
        band: Band,
        batches: [&RecordBatch; 2],
        matched: [BooleanBuffer; 2],
    ) -> Result<[BooleanBuffer; 2]> {
        let mut matched = matched.map(|known| {
            let mut bits = BooleanBufferBuilder::new(known.len());
            bits.append_buffer(&known);
            bits
        });
        let (points, other, mut pairs) = (band.points(batches[band.side]), 1 - band.side, [Vec::new(), Vec::new()]);
        // Where only having a match counts, and the band alone decides that: how many ranges start and end at each point.
        let mut depths =
            vec![0_i32; if self.spec.yields_pairs || self.spec.filter.is_some() { 0 } else { points.len() + 1 }];
        for row in 0..batches[other].num_rows() {
            let within = band.within(&points, batches[other], row);
            if !depths.is_empty() && !within.is_empty() {
                matched[other].set_bit(row, true);
                (depths[within.start], depths[within.end]) = (depths[within.start] + 1, depths[within.end] - 1);
                continue;
            }
            for points in points[within].chunks(OUTPUT_ROWS) {
                if !self.spec.yields_pairs && self.spec.yields_alone[other].is_some() && matched[other].get_bit(row) {
                    break;
                }
                pairs[band.side].extend(points.iter().map(|(_, point)| point));
                pairs[other].extend(std::iter::repeat_n(row as u32, points.len()));
                if pairs[other].len() >= OUTPUT_ROWS {
                    self.confirm(batches, std::mem::take(&mut pairs), &mut matched).await?;
                }
            }
        }
        self.confirm(batches, pairs, &mut matched).await?;
        let mut depth = 0;
        for ((_, point), change) in points.iter().zip(depths) {
            depth += change;
            if depth > 0 {
                matched[band.side].set_bit(*point as usize, true);
            }
        }
        Ok(matched.map(|mut bits| bits.finish()))
    }

    /// Notes and sends those of the pairs that pass the filter.
    async fn confirm(
        &mut self,
        batches: [&RecordBatch; 2],
        pairs: [Vec<u32>; 2],
        matched: &mut [BooleanBufferBuilder; 2],
    ) -> Result<()> {
        interrupt::poll().map_err(external)?;
        tokio::task::coop::consume_budget().await;
        let pairs = self.spec.passing(batches, pairs)?;
        for (rows, matched) in pairs.iter().zip(matched) {
            rows.iter().for_each(|row| matched.set_bit(*row as usize, true));
        }
        if self.spec.yields_pairs { self.send_pairs(batches, pairs).await } else { Ok(()) }
    }

    async fn send_pairs(&mut self, batches: [&RecordBatch; 2], [build, probe]: [Vec<u32>; 2]) -> Result<()> {
        self.send([Some((batches[BUILD], build.into())), Some((batches[PROBE], probe.into()))]).await
    }

    /// Sends the rows of one side that the join yields without a partner.
    async fn send_alone(&mut self, side: usize, batch: &RecordBatch, matched: &BooleanBuffer) -> Result<()> {
        let Some(wants_match) = self.spec.yields_alone[side] else { return Ok(()) };
        let (chosen, mut sides) = (if wants_match { matched.clone() } else { !matched }, [None, None]);
        sides[side] = Some((batch, UInt32Array::from_iter_values(chosen.set_indices_u32())));
        self.send(sides).await
    }

    async fn send(&mut self, sides: [Option<(&RecordBatch, UInt32Array)>; 2]) -> Result<()> {
        let timer = self.time.timer();
        let batch = self.spec.output(sides)?;
        timer.done();
        if batch.num_rows() > 0 {
            self.output.send(batch).await.map_err(|_| internal_datafusion_err!("a join outlived its reader"))?;
        }
        Ok(())
    }
}

impl fmt::Debug for NestedLoopJoin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple(self.name()).field(&self.inputs).finish()
    }
}

impl DisplayAs for NestedLoopJoin {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for NestedLoopJoin {
    fn name(&self) -> &str {
        "NestedLoopJoin"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        internal_err!("a lowered plan is not rewritten")
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let load = || {
            let partitions = self.properties.output_partitioning().partition_count();
            let loading =
                BuildSide::load(self.inputs[BUILD].clone(), partitions, self.spec.band.is_some(), context.clone());
            loading.map(|loaded| loaded.map(Arc::new).sql()).boxed().shared()
        };
        let build = self.build_side.get_or_init(load).clone();
        let probe = self.inputs[PROBE].execute(partition, context)?;
        let (output, batches) = mpsc::channel(0);
        let time = MetricBuilder::new(&self.metrics).elapsed_compute(partition);
        let prober = Prober { spec: self.spec.clone(), output, time };
        // The reader drives the work, which hands it each batch through the channel.
        let work = async move { prober.run(&*build.await.map_err(external)?, probe).await };
        let failure = stream::once(work).filter_map(|outcome| future::ready(outcome.err().map(Err)));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream::select(batches.map(Ok), failure))))
    }
}

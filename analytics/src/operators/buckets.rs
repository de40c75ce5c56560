//! Rows divided by the hash of some keys: in memory while there is room, and then in the spill file.

use std::io::Cursor;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::TryStreamExt;
use futures::future::try_join_all;
use minuet_executor::{SpillFile, Spilled};
use minuet_types::interrupt::{self, Interrupt};
use minuet_types::{Error, Result};
use parking_lot::Mutex;

use crate::error::OrSqlError;
use crate::rows::{bytes_of, compacted, gather, in_pieces};

const BUCKET_BITS: u32 = 5;
/// Each level takes further bits of the hash.
const MAX_LEVEL: u32 = 4;
/// Up to so many rows may stay in one bucket.
const MAX_UNDIVIDED_ROWS: usize = 32 << 10;
const MAX_UNDIVIDED_BYTES: usize = 2 << 20;
/// About the most that is written to the file at once.
const WRITE_BYTES: usize = 1 << 20;

/// How a statement's rows are divided, and where they spill to.
#[derive(Clone)]
pub struct Divider {
    pub keys: Vec<Arc<dyn PhysicalExpr>>,
    pub file: Arc<SpillFile>,
    pub interrupt: Option<Arc<dyn Interrupt>>,
}

/// The rows that go together, in the order of their arrival.
pub struct Bucket {
    filed: Spilled,
    /// The size of each batch there.
    extents: Vec<usize>,
    held: Vec<RecordBatch>,
    held_bytes: usize,
    pub bytes: usize,
    pub rows: usize,
    /// How often its rows have been divided.
    pub level: u32,
}

/// Several threads may add rows, and later take buckets.
pub struct Buckets {
    divider: Divider,
    level: u32,
    state: Mutex<State>,
}

struct State {
    buckets: Vec<Bucket>,
    memory: MemoryReservation,
}

/// On the runtime's threads, so that a cancelled statement need not wait for it.
pub async fn spawned<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    SpawnedTask::spawn(work).join_unwind().await.map_err(Error::internal)?
}

impl Divider {
    fn bucket(&self, level: u32) -> Bucket {
        let (extents, held, held_bytes, bytes, rows) = Default::default();
        Bucket { filed: Spilled::new(self.file.clone()), extents, held, held_bytes, bytes, rows, level }
    }

    fn buckets_below(&self, level: u32) -> Vec<Bucket> {
        (0..1 << BUCKET_BITS).map(|_| self.bucket(level + 1)).collect()
    }

    /// The rows of each bucket below this level that gets any.
    fn divide(&self, batch: &RecordBatch, level: u32) -> Result<Vec<(usize, RecordBatch)>> {
        let keys = self.keys.iter().map(|key| key.evaluate(batch).sql()?.into_array(batch.num_rows()).sql());
        let (keys, mut hashes) = (keys.collect::<Result<Vec<ArrayRef>>>()?, vec![0; batch.num_rows()]);
        create_hashes(&keys, &RandomState::default(), &mut hashes).sql()?;
        let mut members: Vec<Vec<u32>> = vec![Vec::new(); 1 << BUCKET_BITS];
        for (row, hash) in hashes.into_iter().enumerate() {
            let mixed = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) << (BUCKET_BITS * level);
            members[(mixed >> (u64::BITS - BUCKET_BITS)) as usize].push(row as u32);
        }
        let part = |(index, rows): (usize, Vec<u32>)| Ok((index, compacted(&gather(batch, &rows.into())?)?));
        members.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()).map(part).collect()
    }
}

impl Bucket {
    /// Not if it has all the rows of the one that it was divided from, which then have one key.
    pub fn can_divide(&self, rows_before: usize) -> bool {
        self.rows < rows_before && self.level < MAX_LEVEL
    }

    pub fn into_batches(self) -> impl Iterator<Item = Result<RecordBatch>> {
        let (filed, mut offset) = (self.filed, 0);
        let read = move |size: usize| {
            interrupt::poll()?;
            let mut bytes = vec![0; size];
            filed.read(offset, &mut bytes)?;
            offset += size as u64;
            let mut reader = StreamReader::try_new(Cursor::new(bytes), None).sql()?;
            reader.next().unwrap_or_else(|| Ok(RecordBatch::new_empty(reader.schema()))).sql()
        };
        self.extents.into_iter().map(read).chain(self.held.into_iter().map(Ok))
    }

    fn spill(&mut self) -> Result<()> {
        let (held, mut size) = (std::mem::take(&mut self.held), 0);
        self.held_bytes = 0;
        let joins = |last: &RecordBatch, _: &RecordBatch| {
            size = if size < WRITE_BYTES { size + bytes_of(last) } else { bytes_of(last) };
            size < WRITE_BYTES
        };
        for batches in held.chunk_by(joins) {
            interrupt::poll()?;
            let mut writer = StreamWriter::try_new(Vec::new(), &batches[0].schema()).sql()?;
            writer.write(&concat_batches(&batches[0].schema(), batches).sql()?).sql()?;
            let bytes = writer.into_inner().sql()?;
            self.filed.append(&bytes)?;
            self.extents.push(bytes.len());
        }
        Ok(())
    }
}

impl Buckets {
    /// Few rows, or rows without keys, stay in one bucket.
    pub fn new(divider: &Divider, context: &TaskContext) -> Buckets {
        let memory = MemoryConsumer::new("buckets").with_can_spill(true).register(context.memory_pool());
        let state = State { buckets: vec![divider.bucket(0)], memory };
        Buckets { divider: divider.clone(), level: 0, state: Mutex::new(state) }
    }

    /// It divides even few rows, which have been divided `level` times already.
    pub fn divided(divider: &Divider, level: u32, context: &TaskContext) -> Buckets {
        let mut buckets = Buckets { level, ..Buckets::new(divider, context) };
        buckets.state.get_mut().buckets = divider.buckets_below(level);
        buckets
    }

    /// Divides a bucket's rows further.
    pub fn of(bucket: Bucket, divider: &Divider, context: &TaskContext) -> Result<Buckets> {
        let finer = Buckets::divided(divider, bucket.level, context);
        bucket.into_batches().try_for_each(|batch| finer.add(&batch?)).map(|()| finer)
    }

    /// Reads all partitions of the input at once.
    pub async fn fill(self: &Arc<Self>, input: &Arc<dyn ExecutionPlan>, context: &Arc<TaskContext>) -> Result<()> {
        let read = |partition| {
            let (buckets, input, context) = (self.clone(), input.clone(), context.clone());
            spawned(async move {
                let mut batches = input.execute(partition, context).sql()?;
                while let Some(batch) = batches.try_next().await.sql()? {
                    buckets.add(&batch)?;
                }
                Ok(())
            })
        };
        try_join_all((0..input.output_partitioning().partition_count()).map(read)).await.map(drop)
    }

    pub fn add(&self, batch: &RecordBatch) -> Result<()> {
        let _entered = self.divider.interrupt.clone().map(interrupt::enter);
        in_pieces(batch).try_for_each(|piece| self.add_piece(&piece))
    }

    fn add_piece(&self, batch: &RecordBatch) -> Result<()> {
        let mut state = self.state.lock();
        if let [only] = &state.buckets[..] {
            let is_small = only.rows + batch.num_rows() <= MAX_UNDIVIDED_ROWS
                && only.bytes + bytes_of(batch) <= MAX_UNDIVIDED_BYTES;
            if is_small || self.divider.keys.is_empty() {
                return state.hold(vec![(0, compacted(batch)?)]);
            }
            let earlier = std::mem::replace(&mut state.buckets, self.divider.buckets_below(self.level));
            state.memory.free();
            for batch in earlier.into_iter().flat_map(Bucket::into_batches) {
                state.hold(self.divider.divide(&batch?, self.level)?)?;
            }
        }
        drop(state);
        let parts = self.divider.divide(batch, self.level)?;
        self.state.lock().hold(parts)
    }

    /// The largest, so that no thread starts it when the others are nearly done. The caller now answers for its memory.
    pub fn take(&self) -> Option<Bucket> {
        let mut state = self.state.lock();
        let largest = (0..state.buckets.len()).max_by_key(|index| state.buckets[*index].rows)?;
        let bucket = state.buckets.swap_remove(largest);
        state.memory.shrink(bucket.held_bytes);
        Some(bucket)
    }

    /// Like [`Self::take`], for all that pass the test.
    pub fn take_all(&self, test: impl Fn(&Bucket) -> bool) -> Vec<Bucket> {
        let mut state = self.state.lock();
        let taken: Vec<Bucket> = state.buckets.extract_if(.., |bucket| test(bucket)).collect();
        state.memory.shrink(taken.iter().map(|bucket| bucket.held_bytes).sum());
        taken
    }

    /// For one with nothing in memory, after the last row has been added.
    pub fn put(&self, bucket: Bucket) {
        self.state.lock().buckets.push(bucket);
    }

    /// Moves all that is in memory to the file.
    pub fn spill(&self) -> Result<()> {
        self.state.lock().spill()
    }

    /// All the buckets, in the order of their hashes, with nothing left in memory.
    pub fn filed(&self) -> Result<Vec<Bucket>> {
        self.spill().map(|()| std::mem::take(&mut self.state.lock().buckets))
    }
}

impl State {
    fn hold(&mut self, parts: Vec<(usize, RecordBatch)>) -> Result<()> {
        let mut total = 0;
        for (index, batch) in parts {
            let (bucket, bytes) = (&mut self.buckets[index], bytes_of(&batch));
            (bucket.rows, bucket.bytes) = (bucket.rows + batch.num_rows(), bucket.bytes + bytes);
            (bucket.held_bytes, total) = (bucket.held_bytes + bytes, total + bytes);
            bucket.held.push(batch);
        }
        if self.memory.try_grow(total).is_ok() { Ok(()) } else { self.spill() }
    }

    fn spill(&mut self) -> Result<()> {
        // After a failure the other threads still take buckets, and must find the count right.
        let spilled = self.buckets.iter_mut().try_for_each(Bucket::spill);
        self.memory.resize(self.buckets.iter().map(|bucket| bucket.held_bytes).sum());
        spilled
    }
}

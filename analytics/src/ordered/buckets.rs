//! Rows divided by the hash of some columns: in memory while there is room, and then in a temporary file.

use std::fs::File;
use std::io::Cursor;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use minuet_executor::spill_failure;
use minuet_types::{Result, interrupt};
use parking_lot::Mutex;

use crate::error::OrSqlError;
use crate::rows::{bytes_of, compacted, gather, in_pieces};

const BUCKET_BITS: u32 = 5;
/// Up to so many rows stay in one bucket, and so come out in the order of their keys.
const MAX_UNDIVIDED_ROWS: usize = 32 << 10;
const MAX_UNDIVIDED_BYTES: usize = 2 << 20;
/// The most that is written to the file at once, unless one row is larger.
const WRITE_BYTES: usize = 1 << 20;

/// The rows that go together, in the order of their arrival.
#[derive(Default)]
pub struct Bucket {
    filed: Vec<Extent>,
    held: Vec<RecordBatch>,
    held_bytes: usize,
    pub bytes: usize,
    pub rows: usize,
    /// How often its rows have been divided.
    pub level: u32,
}

struct Extent {
    file: Arc<File>,
    offset: u64,
    bytes: usize,
}

/// Several threads may add rows, and later take buckets.
pub struct Buckets {
    keys: Vec<usize>,
    level: u32,
    state: Mutex<State>,
}

struct State {
    /// One, until there are enough rows to divide.
    buckets: Vec<Bucket>,
    memory: MemoryReservation,
    /// With its length.
    file: Option<(Arc<File>, u64)>,
}

impl Bucket {
    /// Each level takes further bits of the hash.
    pub const MAX_LEVEL: u32 = 4;

    fn push(&mut self, batch: RecordBatch, bytes: usize) {
        (self.rows, self.bytes, self.held_bytes) =
            (self.rows + batch.num_rows(), self.bytes + bytes, self.held_bytes + bytes);
        self.held.push(batch);
    }

    pub fn into_batches(self) -> impl Iterator<Item = Result<RecordBatch>> {
        self.filed.into_iter().map(Extent::read).chain(self.held.into_iter().map(Ok))
    }
}

impl Extent {
    fn read(self) -> Result<RecordBatch> {
        interrupt::poll()?;
        let mut bytes = vec![0; self.bytes];
        self.file.read_exact_at(&mut bytes, self.offset).map_err(spill_failure)?;
        let mut reader = StreamReader::try_new(Cursor::new(bytes), None).sql()?;
        reader.next().unwrap_or_else(|| Ok(RecordBatch::new_empty(reader.schema()))).sql()
    }
}

impl Buckets {
    pub fn new(keys: &[usize], context: &TaskContext) -> Buckets {
        let memory = MemoryConsumer::new("buckets").with_can_spill(true).register(context.memory_pool());
        let state = State { buckets: vec![Bucket::default()], memory, file: None };
        Buckets { keys: keys.into(), level: 0, state: Mutex::new(state) }
    }

    /// Divides a bucket's rows further.
    pub fn of(bucket: Bucket, keys: &[usize], context: &TaskContext) -> Result<Buckets> {
        let mut finer = Buckets { level: bucket.level, ..Buckets::new(keys, context) };
        finer.state.get_mut().buckets = finer.empty_buckets();
        bucket.into_batches().try_for_each(|batch| finer.add(&batch?)).map(|()| finer)
    }

    fn empty_buckets(&self) -> Vec<Bucket> {
        (0..1 << BUCKET_BITS).map(|_| Bucket { level: self.level + 1, ..Bucket::default() }).collect()
    }

    pub fn add(&self, batch: &RecordBatch) -> Result<()> {
        in_pieces(batch).try_for_each(|piece| self.add_piece(&piece))
    }

    fn add_piece(&self, batch: &RecordBatch) -> Result<()> {
        let mut state = self.state.lock();
        if let [only] = &mut state.buckets[..] {
            let bytes = bytes_of(batch);
            let is_small =
                only.rows + batch.num_rows() <= MAX_UNDIVIDED_ROWS && only.bytes + bytes <= MAX_UNDIVIDED_BYTES;
            if is_small || self.keys.is_empty() {
                return state.hold([(0, compacted(batch)?, bytes)]);
            }
            let earlier = std::mem::replace(&mut state.buckets, self.empty_buckets());
            state.memory.free();
            for batch in earlier.into_iter().flat_map(Bucket::into_batches) {
                state.hold(self.divided(&batch?)?)?;
            }
        }
        drop(state);
        let parts = self.divided(batch)?;
        self.state.lock().hold(parts)
    }

    /// The rows of each bucket that gets any, and their size.
    fn divided(&self, batch: &RecordBatch) -> Result<Vec<(usize, RecordBatch, usize)>> {
        let mut hashes = vec![0; batch.num_rows()];
        create_hashes(self.keys.iter().map(|key| batch.column(*key)), &RandomState::default(), &mut hashes).sql()?;
        let mut members: Vec<Vec<u32>> = vec![Vec::new(); 1 << BUCKET_BITS];
        for (row, hash) in hashes.into_iter().enumerate() {
            let mixed = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) << (BUCKET_BITS * self.level);
            members[(mixed >> (u64::BITS - BUCKET_BITS)) as usize].push(row as u32);
        }
        let part = |(index, rows): (usize, Vec<u32>)| {
            let part = compacted(&gather(batch, &rows.into())?)?;
            Ok((index, part.clone(), bytes_of(&part)))
        };
        members.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()).map(part).collect()
    }

    /// The largest, so that no thread starts it when the others are nearly done. The caller now answers for its memory.
    pub fn take(&self) -> Option<Bucket> {
        let mut state = self.state.lock();
        let largest = (0..state.buckets.len()).max_by_key(|index| state.buckets[*index].rows)?;
        let bucket = state.buckets.swap_remove(largest);
        state.memory.shrink(bucket.held_bytes);
        Some(bucket)
    }

    /// Moves all that is in memory to the file.
    pub fn spill(&self) -> Result<()> {
        self.state.lock().spill()
    }
}

impl State {
    fn hold(&mut self, parts: impl IntoIterator<Item = (usize, RecordBatch, usize)>) -> Result<()> {
        let mut total = 0;
        for (index, batch, bytes) in parts {
            self.buckets[index].push(batch, bytes);
            total += bytes;
        }
        if self.memory.try_grow(total).is_ok() { Ok(()) } else { self.spill() }
    }

    fn spill(&mut self) -> Result<()> {
        let (file, length) = match &mut self.file {
            Some(open) => open,
            none => none.insert((Arc::new(tempfile::tempfile().map_err(spill_failure)?), 0)),
        };
        for bucket in &mut self.buckets {
            let (held, mut size) = (std::mem::take(&mut bucket.held), 0);
            bucket.held_bytes = 0;
            let joins = |last: &RecordBatch, _: &RecordBatch| {
                size = if size < WRITE_BYTES { size + bytes_of(last) } else { bytes_of(last) };
                size < WRITE_BYTES
            };
            for batches in held.chunk_by(joins) {
                interrupt::poll()?;
                let mut writer = StreamWriter::try_new(Vec::new(), &batches[0].schema()).sql()?;
                writer.write(&concat_batches(&batches[0].schema(), batches).sql()?).sql()?;
                let bytes = writer.into_inner().sql()?;
                file.write_all_at(&bytes, *length).map_err(spill_failure)?;
                bucket.filed.push(Extent { file: file.clone(), offset: *length, bytes: bytes.len() });
                *length += bytes.len() as u64;
            }
        }
        self.memory.free();
        Ok(())
    }
}

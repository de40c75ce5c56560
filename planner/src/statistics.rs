//! What the optimiser knows about tables. The tree counts and samples itself, so nothing needs ANALYZE.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use minuet_catalog::{OrSqlError, StorageId, Table, Version, layout, row, sample};
use minuet_storage::{BranchId, KeyRange, Store};
use minuet_types::{Env, Result, Type, Value, parse_text};
use parking_lot::Mutex;

const MAX_CACHED_TABLES: usize = 512;
/// A sample is kept until the table has grown or shrunk by this share, or it is this old.
const MAX_DRIFT: f64 = 0.1;
const MAX_AGE: Duration = Duration::from_secs(300);
/// A table with so many rows is counted at most this often, since that takes longer than the rest of a short plan.
const MANY_ROWS: f64 = 100_000.0;
const RECOUNT_INTERVAL: Duration = Duration::from_millis(100);

/// Samples of tables, for the whole server.
#[derive(Default)]
pub struct Statistics(Mutex<HashMap<(BranchId, StorageId), Arc<Sample>>>);

pub(crate) struct Sample {
    pub table_rows: f64,
    pub rows: Vec<Vec<Value>>,
    /// By position: the estimated number of distinct values in the table.
    pub distinct: Vec<f64>,
    /// The positions at which some row has a large value.
    pub large: Vec<usize>,
    taken: Instant,
    counted: Mutex<Instant>,
}

pub(crate) fn count(store: &Store, version: &Version, range: &KeyRange) -> Result<f64> {
    let count = match version {
        Version::Branch(branch) => store.estimate(*branch, range),
        Version::Snapshot(snapshot) => snapshot.estimate(range),
    };
    Ok(count.sql()? as f64)
}

impl Statistics {
    pub(crate) fn sample(&self, store: &Store, version: &Version, table: &Table) -> Result<Arc<Sample>> {
        let branch = match version {
            Version::Branch(branch) => *branch,
            Version::Snapshot(snapshot) => snapshot.branch(),
        };
        let kept = self.0.lock().get(&(branch, table.storage)).cloned();
        let kept = kept.filter(|kept| kept.distinct.len() == table.columns.len() && kept.taken.elapsed() < MAX_AGE);
        if let Some(sample) = &kept
            && sample.table_rows >= MANY_ROWS
            && sample.counted.lock().elapsed() < RECOUNT_INTERVAL
        {
            return Ok(sample.clone());
        }
        let table_rows = count(store, version, &layout::range(table.storage))?;
        if let Some(sample) = kept.filter(|kept| (kept.table_rows - table_rows).abs() <= MAX_DRIFT * table_rows) {
            *sample.counted.lock() = Instant::now();
            return Ok(sample);
        }
        let entries = sample::take(store, version, table)?;
        let rows = entries.iter().map(|(_, bytes)| row::decode_with_references(table, bytes));
        let (mut rows, mut large) = (rows.collect::<Result<Vec<_>>>()?, Vec::new());
        for (position, value) in rows.iter_mut().flat_map(|row| row.iter_mut().enumerate()) {
            if let Value::OutOfLine(reference) = value {
                *value = stand_in(reference, table.columns[position].ty);
                large.extend(Some(position).filter(|position| !large.contains(position)));
            }
        }
        let distinct = |position| match table.unique_index_on(&[position]) {
            Some(_) => table_rows.max(1.0),
            None => sample::distinct_values(rows.iter().map(|row| &row[position]), table_rows),
        };
        let distinct = (0..table.columns.len()).map(distinct).collect();
        let taken = Instant::now();
        let sample = Arc::new(Sample { table_rows, rows, distinct, large, taken, counted: Mutex::new(taken) });
        let mut samples = self.0.lock();
        if samples.len() >= MAX_CACHED_TABLES {
            samples.clear();
        }
        samples.insert((branch, table.storage), sample.clone());
        Ok(sample)
    }
}

/// A large value is not worth reading. This is no null either, and unless it is an array it equals no other.
fn stand_in(reference: &[u8], ty: Type) -> Value {
    let digits: String = reference.iter().map(|byte| format!("{byte:02x}")).collect();
    let text = if ty.is_array { "{}".to_owned() } else { format!("\"{digits}\"") };
    parse_text(&text, ty, &Env::default()).unwrap_or(Value::Null)
}

//! The first few rows of each partition, found without sorting them all.

use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::RecordBatch;
use foldhash::HashMap;
use minuet_types::{Result, interrupt};

use super::sorting::{OrderKey, codes, leading_bits};
use crate::rows::gather;

/// With fewer rows, sorting them is as quick.
const MIN_ROWS: usize = 1024;
/// After a batch of which most rows remain, so many are passed on as they are.
const RESTING_BATCHES: usize = 64;

/// Wants the rows whose rank in their partition is at most `count`.
pub struct Best {
    partition: Vec<OrderKey>,
    order: Vec<OrderKey>,
    count: usize,
    resting: AtomicUsize,
}

impl Best {
    pub fn new(partition: Vec<OrderKey>, order: Vec<OrderKey>, count: usize) -> Best {
        Best { partition, order, count, resting: 0.into() }
    }

    /// Rows among which are all that are wanted, in their order. None if they would not be much fewer.
    pub fn candidates(&self, batch: &RecordBatch) -> Result<Option<RecordBatch>> {
        let rows = batch.num_rows();
        if rows < MIN_ROWS || self.order.is_empty() || self.count == 0 {
            return Ok(None);
        }
        let (partitions, is_whole) = leading_bits(&codes(batch, &self.partition)?, rows);
        if !is_whole {
            return Ok(None);
        }
        // Rows that are equal in their leading bits stay or go together.
        let (keys, _) = leading_bits(&codes(batch, &self.order)?, rows);
        let (mut numbers, mut heaps) = (HashMap::default(), Vec::<BinaryHeap<u64>>::new());
        let mut numbered = Vec::with_capacity(rows);
        for (partition, key) in partitions.iter().zip(&keys) {
            let number = *numbers.entry(*partition).or_insert(heaps.len());
            if number == heaps.len() {
                if (number + 1).saturating_mul(self.count) > rows / 2 {
                    return Ok(None);
                }
                heaps.push(BinaryHeap::new());
            }
            let heap = &mut heaps[number];
            if heap.len() < self.count {
                heap.push(*key);
            } else if let Some(mut worst) = heap.peek_mut().filter(|worst| *key < **worst) {
                *worst = *key;
            }
            numbered.push(number as u32);
        }
        interrupt::poll()?;
        let worst: Vec<u64> = heaps.iter().map(|heap| heap.peek().copied().unwrap_or_default()).collect();
        let kept = (0..rows as u32).filter(|row| keys[*row as usize] <= worst[numbered[*row as usize] as usize]);
        gather(batch, &kept.collect::<Vec<_>>().into()).map(Some)
    }

    /// For a batch on its way to the buckets. It stops looking while that does not pay.
    pub fn thinned(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        if batch.num_rows() < MIN_ROWS
            || self.resting.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
        {
            return Ok(batch.clone());
        }
        let thinned = self.candidates(batch)?.unwrap_or_else(|| batch.clone());
        self.resting.store(if thinned.num_rows() > batch.num_rows() / 2 { RESTING_BATCHES } else { 0 }, Relaxed);
        Ok(thinned)
    }
}

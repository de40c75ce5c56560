//! Evaluating a slow expression once for each distinct value in a batch.

use std::hash::Hash;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use foldhash::HashMap;

use crate::zone_map::ZoneMap;

/// A shorter batch is not worth looking at.
const MIN_ROWS: usize = 64;
/// The search ends if nearly all of so many rows differ.
const TRIAL_ROWS: usize = 1024;
/// After a batch with few repeats, so many are passed over.
const RESTING_BATCHES: usize = 32;
const UNSEEN: u32 = u32::MAX;

/// Keeps track of whether looking for repeats pays.
#[derive(Default)]
pub struct Repeats {
    resting: AtomicUsize,
}

pub struct Distinct {
    /// The first row of each value.
    pub firsts: UInt32Array,
    /// For each row, its value's place among those.
    pub numbers: UInt32Array,
}

impl Repeats {
    /// None unless most rows repeat an earlier one.
    pub fn find(&self, keys: &ArrayRef) -> Option<Distinct> {
        if keys.len() < MIN_ROWS || self.resting.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok() {
            return None;
        }
        let distinct = match keys.data_type() {
            DataType::Int64 => of_integers(keys),
            DataType::Utf8View => hashed(keys.as_string_view().iter()),
            DataType::Binary => hashed(keys.as_binary::<i32>().iter()),
            _ => None,
        };
        self.resting.store(if distinct.is_some() { 0 } else { RESTING_BATCHES }, Relaxed);
        distinct
    }
}

/// Close values index a table, and need no hashing.
fn of_integers(keys: &ArrayRef) -> Option<Distinct> {
    let (keys, zone_map) = (keys.as_primitive::<Int64Type>(), ZoneMap::of(keys));
    let span = usize::try_from(zone_map.greatest.abs_diff(zone_map.least)).ok().filter(|span| *span < 8 * keys.len());
    let Some(span) = span else { return hashed(keys.iter()) };
    let mut table = vec![UNSEEN; span + 2];
    numbered(keys.iter(), |key, next| {
        let slot = &mut table[key.map_or(0, |key| key.abs_diff(zone_map.least) as usize + 1)];
        *slot = (*slot).min(next);
        *slot
    })
}

fn hashed<K: Hash + Eq>(keys: impl ExactSizeIterator<Item = K>) -> Option<Distinct> {
    let mut table = HashMap::with_capacity_and_hasher(TRIAL_ROWS, Default::default());
    numbered(keys, |key, next| *table.entry(key).or_insert(next))
}

/// `number_of` gives a key's number, or the next one if it is new.
fn numbered<K>(keys: impl ExactSizeIterator<Item = K>, mut number_of: impl FnMut(K, u32) -> u32) -> Option<Distinct> {
    let (rows, mut firsts) = (keys.len(), Vec::new());
    let mut numbers = Vec::with_capacity(rows);
    for (row, key) in keys.enumerate() {
        let number = number_of(key, firsts.len() as u32);
        if number as usize == firsts.len() {
            firsts.push(row as u32);
            if firsts.len() > rows / 3 * 2 || row >= TRIAL_ROWS && firsts.len() > row - row / 16 {
                return None;
            }
        }
        numbers.push(number);
    }
    Some(Distinct { firsts: firsts.into(), numbers: numbers.into() })
}

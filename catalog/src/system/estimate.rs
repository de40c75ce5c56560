//! How much a range of keys holds, from the tree's own estimates. Pages that versions share count for each of them.

use minuet_storage::{KeyRange, Store};
use minuet_types::Result;

use crate::{OrSqlError, Version};

const SAMPLE_ENTRIES: usize = 256;

pub(super) fn entries(store: &Store, version: &Version, range: &KeyRange) -> Result<u64> {
    match version {
        Version::Branch(branch) => store.estimate(*branch, range).sql(),
        Version::Snapshot(snapshot) => snapshot.estimate(range).sql(),
    }
}

/// Of keys and values.
pub(super) fn bytes(store: &Store, version: &Version, range: &KeyRange) -> Result<i64> {
    let sample = match version {
        Version::Branch(branch) => store.sample(*branch, range, SAMPLE_ENTRIES).sql()?,
        Version::Snapshot(snapshot) => snapshot.sample(range, SAMPLE_ENTRIES).sql()?,
    };
    let sampled: usize = sample.iter().map(|(key, value)| key.len() + value.len()).sum();
    Ok((entries(store, version, range)? * sampled as u64 / sample.len().max(1) as u64) as i64)
}

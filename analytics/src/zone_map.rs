//! The range of a chunk's integers. A scan skips a chunk whose range misses the one that a condition allows.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use datafusion::arrow::datatypes::Int64Type;
use serde::{Deserialize, Serialize};

/// The least and greatest integer. The least is the greater if there are none.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ZoneMap {
    pub least: i64,
    pub greatest: i64,
}

impl ZoneMap {
    pub const ALL: ZoneMap = ZoneMap { least: i64::MIN, greatest: i64::MAX };
    pub const EMPTY: ZoneMap = ZoneMap { least: i64::MAX, greatest: i64::MIN };

    pub fn of(array: &ArrayRef) -> ZoneMap {
        let Some(array) = array.as_primitive_opt::<Int64Type>() else { return ZoneMap::ALL };
        let mut zone_map = ZoneMap::EMPTY;
        for_each_value(array, |value| zone_map = zone_map.widened(ZoneMap { least: value, greatest: value }));
        zone_map
    }

    pub fn widened(self, other: ZoneMap) -> ZoneMap {
        ZoneMap { least: self.least.min(other.least), greatest: self.greatest.max(other.greatest) }
    }

    pub fn overlaps(self, other: ZoneMap) -> bool {
        self.least.max(other.least) <= self.greatest.min(other.greatest)
    }
}

/// Skips nulls.
pub fn for_each_value(array: &Int64Array, mut visit: impl FnMut(i64)) {
    let values = array.values();
    match array.nulls() {
        Some(nulls) => {
            nulls.valid_slices().for_each(|(start, end)| values[start..end].iter().copied().for_each(&mut visit))
        }
        None => values.iter().copied().for_each(visit),
    }
}

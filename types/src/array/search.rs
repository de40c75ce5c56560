//! Looking for a value in an array.
//!
//! A query such as `id = ANY ($1)` searches one array once for each row. So an array that has been searched a few times
//! sorts the positions of its elements, and later searches are binary.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::Array;
use crate::{Result, Type, Value, interrupt};

/// A shorter array is quicker to search from one end.
const MIN_INDEXED_ELEMENTS: usize = 16;
/// Sorting costs about as much as this many linear searches.
const SEARCHES_BEFORE_INDEX: u32 = 8;

/// A cache, and no part of the array's value.
#[derive(Debug, Default)]
pub(super) struct SearchIndex {
    searches: AtomicU32,
    positions: OnceLock<(Type, Box<[u32]>)>,
}

impl Clone for SearchIndex {
    fn clone(&self) -> SearchIndex {
        SearchIndex::default()
    }
}

impl PartialEq for SearchIndex {
    fn eq(&self, _: &SearchIndex) -> bool {
        true
    }
}

impl Eq for SearchIndex {}

impl Array {
    /// Whether an element equals the value, which is of the elements' type. Null finds a null.
    pub fn contains(&self, value: &Value, ty: Type) -> Result<bool> {
        Ok(match self.sorted_positions(ty)? {
            Some(positions) => positions.binary_search_by(|at| ty.compare(&self.values[*at as usize], value)).is_ok(),
            None => self.values.iter().any(|element| ty.equals(element, value)),
        })
    }

    /// `value = ANY (array)`, in three-valued logic.
    pub fn has_equal(&self, value: &Value, ty: Type) -> Result<Option<bool>> {
        Ok(if value.is_null() {
            self.values.is_empty().then_some(false)
        } else if self.contains(value, ty)? {
            Some(true)
        } else {
            (!self.contains(&Value::Null, ty)?).then_some(false)
        })
    }

    /// None if they have not been sorted, or were sorted as another type, whose order may differ.
    fn sorted_positions(&self, ty: Type) -> Result<Option<&[u32]>> {
        let SearchIndex { searches, positions } = &self.index;
        if self.values.len() >= MIN_INDEXED_ELEMENTS
            && positions.get().is_none()
            && searches.fetch_add(1, Relaxed) >= SEARCHES_BEFORE_INDEX
        {
            let mut sorted: Box<[u32]> = (0..self.values.len() as u32).collect();
            interrupt::sort_by(&mut sorted, |a, b| ty.compare(&self.values[*a as usize], &self.values[*b as usize]))?;
            positions.get_or_init(|| (ty, sorted));
        }
        Ok(positions
            .get()
            .filter(|(sorted_as, _)| sorted_as.is_same(ty) && sorted_as.collation == ty.collation)
            .map(|(_, positions)| &**positions))
    }
}

//! Rows on disk that can be found by key: what is left over when a hash table runs short of memory.

use std::hash::{BuildHasher, Hasher};

use foldhash::quality::FixedState;
use minuet_types::{Result, Type, Value, compare_rows};

use crate::sorter::Sorter;
use crate::spill::Spill;
use crate::{Executor, Row};

/// The hash of one row in so many stays in memory.
const ROWS_PER_FENCE: usize = 32;

pub(crate) struct IndexBuilder<'a> {
    types: Vec<Type>,
    sorter: Sorter<'a>,
}

pub(crate) struct SpilledIndex {
    types: Vec<Type>,
    /// Each is its key's hash, its key and its columns. They are in the order of the hashes, and then of their arrival.
    rows: Spill,
    fences: Vec<i64>,
}

fn hash(types: &[Type], key: &[Value]) -> i64 {
    let mut state = FixedState::default().build_hasher();
    types.iter().zip(key).for_each(|(ty, value)| ty.hash_value(value, &mut state));
    state.finish().cast_signed()
}

impl<'a> IndexBuilder<'a> {
    /// Rows start with a key of these types.
    pub fn new(executor: &Executor<'a>, types: Vec<Type>) -> IndexBuilder<'a> {
        IndexBuilder { types, sorter: Sorter::by_types(executor, [Type::INT8]) }
    }

    pub fn push(&mut self, mut row: Row) -> Result<()> {
        row.insert(0, Value::Int(hash(&self.types, &row)));
        self.sorter.push(row)
    }

    pub fn finish(self, executor: &Executor) -> Result<SpilledIndex> {
        let (mut sorted, mut rows, mut fences) = (self.sorter.finish()?, Spill::new(executor.spill_file()), Vec::new());
        while let Some(row) = sorted.next_row()? {
            fences.extend(row[0].as_int().filter(|_| rows.len().is_multiple_of(ROWS_PER_FENCE)));
            rows.push(&row)?;
        }
        Ok(SpilledIndex { types: self.types, rows, fences })
    }
}

impl SpilledIndex {
    /// The columns of the rows with this key.
    pub fn find<'i>(&'i self, key: &'i [Value]) -> impl Iterator<Item = Result<Row>> + 'i {
        let wanted = hash(&self.types, key);
        let first = self.fences.partition_point(|fence| *fence < wanted).saturating_sub(1) * ROWS_PER_FENCE;
        let has_key = move |row: &Row| compare_rows(self.types.iter().copied(), &row[1..], key).is_eq();
        (first..self.rows.len())
            .map(|index| self.rows.get(index))
            .take_while(move |row| row.as_ref().map_or(true, |row| row[0].as_int() <= Some(wanted)))
            .filter(move |row| row.as_ref().map_or(true, has_key))
            .map(|row| row.map(|mut row| row.split_off(1 + key.len())))
    }
}

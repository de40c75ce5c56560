//! A list of keys and values packed into one buffer: the body of a page, and the result of a scan.

use std::fmt;
use std::hint::black_box;
use std::ops::Range;
use std::panic::resume_unwind;
use std::thread;

use serde::{Deserialize, Serialize};

use crate::range::{Direction, Span, compare};

/// Pages are many and stay near their size, so they grow by a step rather than by doubling.
const GROWTH_BYTES: usize = 512;
const MIN_GROUPS_PER_THREAD: usize = 1024;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entries {
    /// Each key followed by its value, without gaps.
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
    slots: Vec<Slot>,
}

/// An entry's offset, and in the low 16 bits its key's length. Its value runs to the next entry.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Slot(u64);

impl Slot {
    fn new(offset: usize, key_bytes: usize) -> Slot {
        debug_assert!(key_bytes <= usize::from(u16::MAX));
        Slot((offset as u64) << u16::BITS | key_bytes as u64)
    }

    #[inline]
    fn key(self) -> Range<usize> {
        let offset = (self.0 >> u16::BITS) as usize;
        offset..offset + usize::from(self.0 as u16)
    }

    fn moved(self, by: isize) -> Slot {
        Slot(self.0.wrapping_add_signed((by as i64) << u16::BITS))
    }
}

impl Entries {
    /// What an entry takes beyond its key and value.
    pub(crate) const OVERHEAD_BYTES: usize = size_of::<Slot>();

    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// The key and value at `index`, which must be below [`len`](Self::len).
    #[inline]
    pub fn get(&self, index: usize) -> (&[u8], &[u8]) {
        let key = self.slots[index].key();
        (&self.bytes[key.clone()], &self.bytes[key.end..self.offset(index + 1)])
    }

    #[inline]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> + ExactSizeIterator + Clone {
        self.slice(0..self.len())
    }

    #[doc(hidden)]
    pub fn from_rows(rows: &[(&[u8], &[u8])]) -> Entries {
        let bytes = rows.iter().map(|(key, value)| key.len() + value.len()).sum();
        let mut entries = Entries { bytes: Vec::with_capacity(bytes), slots: Vec::with_capacity(rows.len()) };
        for (key, value) in rows {
            entries.push(key, value);
        }
        entries
    }

    /// [`Self::from_rows`] for each group. Those of a bulk load are shared among the processors.
    pub(crate) fn from_groups(groups: &[&[(&[u8], &[u8])]]) -> Vec<Entries> {
        let pack = |share: &[&[(&[u8], &[u8])]]| share.iter().map(|rows| Entries::from_rows(rows)).collect::<Vec<_>>();
        if groups.len() < 2 * MIN_GROUPS_PER_THREAD {
            return pack(groups);
        }
        let threads = thread::available_parallelism().map_or(1, usize::from);
        let shares = groups.chunks(groups.len().div_ceil(threads).max(MIN_GROUPS_PER_THREAD));
        thread::scope(|scope| {
            let start = |share| (share, thread::Builder::new().spawn_scoped(scope, move || pack(share)));
            let helpers: Vec<_> = shares.map(start).collect();
            let finished = helpers.into_iter().map(|(share, helper)| match helper {
                Ok(helper) => helper.join().unwrap_or_else(|panic| resume_unwind(panic)),
                Err(_) => pack(share),
            });
            finished.flatten().collect()
        })
    }

    #[inline]
    pub(crate) fn slice(
        &self,
        indexes: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> + ExactSizeIterator + Clone {
        indexes.map(|index| self.get(index))
    }

    #[inline]
    pub(crate) fn key(&self, index: usize) -> &[u8] {
        &self.bytes[self.slots[index].key()]
    }

    /// A number of entries at the start of both runs that are the same. It compares in bulk, and may stop a few short.
    pub(crate) fn matching(&self, own: Range<usize>, other: &Entries, others: Range<usize>) -> usize {
        const CHUNK_BYTES: usize = 128;
        let (start, other_start) = (self.offset(own.start), other.offset(others.start));
        let chunks = self.bytes[start..].as_chunks::<CHUNK_BYTES>().0.iter();
        let chunks = chunks.zip(other.bytes[other_start..].as_chunks::<CHUNK_BYTES>().0);
        let end = start + chunks.take_while(|(own, other)| own == other).count() * CHUNK_BYTES;
        let shift = other_start as isize - start as isize;
        let slots = self.slots[own].iter().zip(&other.slots[others]);
        // An entry ends where the next begins, so the last slot that agrees only closes the one before it.
        slots.take_while(|(own, other)| own.key().start <= end && own.moved(shift) == **other).count().saturating_sub(1)
    }

    /// A copy that is about to be edited, with room for that.
    pub(crate) fn clone_with_room(&self) -> Entries {
        let mut bytes = Vec::with_capacity(self.bytes.len() + GROWTH_BYTES);
        bytes.extend_from_slice(&self.bytes);
        Entries { bytes, slots: self.slots.clone() }
    }

    /// Makes room for several entries of this size at once, as a list that has two is likely to get more.
    pub(crate) fn reserve_several(&mut self, entry_bytes: usize) {
        if !self.is_empty() && self.bytes.capacity() - self.bytes.len() < entry_bytes {
            self.bytes.reserve(entry_bytes.max(4 * GROWTH_BYTES + self.bytes.len().min(16 * GROWTH_BYTES)));
        }
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.bytes.len() + self.len() * Entries::OVERHEAD_BYTES
    }

    #[inline]
    fn offset(&self, index: usize) -> usize {
        self.slots.get(index).map_or(self.bytes.len(), |slot| slot.key().start)
    }

    pub(crate) fn push(&mut self, key: &[u8], value: &[u8]) {
        self.slots.push(Slot::new(self.bytes.len(), key.len()));
        self.bytes.reserve(key.len() + value.len());
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
    }

    pub(crate) fn extend_from(&mut self, other: &Entries, indexes: Range<usize>) {
        let (start, end) = (other.offset(indexes.start), other.offset(indexes.end));
        let shift = self.bytes.len() as isize - start as isize;
        self.slots.extend(other.slots[indexes].iter().map(|slot| slot.moved(shift)));
        self.bytes.extend_from_slice(&other.bytes[start..end]);
    }

    /// Appends from one end of `indexes`, until there are `limit` entries.
    pub(crate) fn extend_in(&mut self, direction: Direction, other: &Entries, indexes: Range<usize>, limit: usize) {
        let count = indexes.len().min(limit - self.len());
        match direction {
            Direction::Forward => self.extend_from(other, indexes.start..indexes.start + count),
            Direction::Backward => {
                other.slice(indexes).rev().take(count).for_each(|(key, value)| self.push(key, value))
            }
        }
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.bytes.truncate(self.offset(len));
        self.slots.truncate(len);
    }

    /// Whether every slot lies within the buffer, in order. Checked on whatever is read from a file.
    pub(crate) fn is_well_formed(&self) -> bool {
        self.slots.iter().enumerate().all(|(index, slot)| slot.key().end <= self.offset(index + 1))
    }
}

/// For entries in ascending key order.
impl Entries {
    /// A page is seldom in the processor's cache, and a plain binary search would wait for each miss in turn. This
    /// finds first a block and then the key in it, and each time touches all the candidates at once, so their misses
    /// overlap.
    pub(crate) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let block_len = self.len().isqrt() + 1;
        self.touch(self.slots.iter().step_by(block_len).map(|slot| slot.key().start));
        let (mut low, mut high) = (0, self.len().div_ceil(block_len));
        while high - low > 1 {
            let middle = low.midpoint(high);
            if compare(self.key(middle * block_len), key).is_le() { low = middle } else { high = middle }
        }
        let (start, end) = (low * block_len, self.len().min(high * block_len));
        self.touch(self.slots[start..end].iter().map(|slot| slot.key().start));
        self.search_among(start..end, key).map(|index| start + index).map_err(|index| start + index)
    }

    /// Only these need be in order. The result counts from the first of them.
    #[inline]
    pub(crate) fn search_among(&self, indexes: Range<usize>, key: &[u8]) -> Result<usize, usize> {
        self.slots[indexes].binary_search_by(|slot| compare(&self.bytes[slot.key()], key))
    }

    /// The number of keys below `key`.
    pub(crate) fn rank(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|index| index)
    }

    pub(crate) fn within(&self, span: Span<'_>) -> Range<usize> {
        let start = self.rank(span.start);
        start..span.end.map_or(self.len(), |end| self.rank(end).max(start))
    }

    pub(crate) fn value_of(&self, key: &[u8]) -> Option<&[u8]> {
        self.search(key).ok().map(|index| self.get(index).1)
    }

    /// Starts to load the values into the processor's cache, so that their misses overlap.
    pub(crate) fn warm_values(&self, indexes: Range<usize>) {
        self.touch(self.slots[indexes].iter().map(|slot| slot.key().end));
    }

    fn touch(&self, offsets: impl Iterator<Item = usize>) {
        black_box(offsets.filter_map(|offset| self.bytes.get(offset)).fold(0, |all, byte| all | byte));
    }

    pub(crate) fn put(&mut self, key: &[u8], value: &[u8]) {
        let index = self.search(key).unwrap_or_else(|index| {
            self.slots.insert(index, Slot::new(self.offset(index), key.len()));
            index
        });
        let start = self.resize(index, key.len() + value.len());
        self.bytes[start..][..key.len()].copy_from_slice(key);
        self.bytes[start + key.len()..][..value.len()].copy_from_slice(value);
    }

    pub(crate) fn remove(&mut self, key: &[u8]) {
        if let Ok(index) = self.search(key) {
            self.resize(index, 0);
            self.slots.remove(index);
        }
    }

    /// Moves the later entries so that this one has `size` bytes. Returns its offset.
    fn resize(&mut self, index: usize, size: usize) -> usize {
        let (start, end, old_total) = (self.offset(index), self.offset(index + 1), self.bytes.len());
        let total = old_total - (end - start) + size;
        if total == old_total {
            return start;
        }
        if total > self.bytes.capacity() {
            self.bytes.reserve_exact(total - old_total + GROWTH_BYTES);
        }
        self.bytes.resize(total.max(old_total), 0);
        self.bytes.copy_within(end..old_total, start + size);
        self.bytes.truncate(total);
        if self.bytes.capacity() > 2 * (total + GROWTH_BYTES) {
            self.bytes.shrink_to(total + GROWTH_BYTES);
        }
        for slot in &mut self.slots[index + 1..] {
            *slot = slot.moved(total as isize - old_total as isize);
        }
        start
    }
}

impl fmt::Debug for Entries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_that_several_threads_pack_stay_in_order() {
        let keys: Vec<[u8; 8]> = (0..5 * MIN_GROUPS_PER_THREAD as u64 + 1).map(u64::to_be_bytes).collect();
        let rows: Vec<(&[u8], &[u8])> = keys.iter().map(|key| (&key[..], &key[6..])).collect();
        let packed = Entries::from_groups(&rows.chunks(2).collect::<Vec<_>>());
        assert!(packed.iter().map(|entries| entries.iter().collect::<Vec<_>>()).eq(rows.chunks(2)));
    }
}

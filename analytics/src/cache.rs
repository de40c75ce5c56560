//! Arrow columns by subtree. A subtree of a snapshot never changes, so nothing is ever invalidated, and branches and
//! snapshots share the columns of the subtrees that they share.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;
use minuet_catalog::{RowSource, StorageId, Table, layout, row};
use minuet_storage::ContentId;
use minuet_types::{Error, Result, Type, stored};
use parking_lot::Mutex;

use crate::builder::ColumnBuilder;
use crate::chunks::{ChunkedColumn, Run};
use crate::format::ColumnFormat;
use crate::parts::{PartId, Parts};

/// Of one column in one key range. Writes leave old versions behind far faster than the budget would push them out.
const MAX_VERSIONS: usize = 4;
/// One format is remembered for so many bytes of the budget, and takes about a twentieth of that.
const BUDGET_BYTES_PER_FORMAT: usize = 4096;

#[derive(Default)]
pub struct ColumnCache {
    state: Mutex<CacheState>,
    hits: AtomicU64,
    leaves_decoded: AtomicU64,
}

#[derive(Default)]
struct CacheState {
    /// Each list has its most recently used version last.
    versions: HashMap<CacheKey, Vec<CacheEntry>>,
    /// Of the last version of each that was evicted. It spares a table larger than the cache from being read twice.
    evicted_formats: HashMap<CacheKey, (PartId, ColumnFormat)>,
    bytes: usize,
    budget_bytes: usize,
    clock: u64,
}

/// One column of the subtrees that start at one key. Branches can add different columns at one position.
#[derive(Clone, PartialEq, Eq, Hash)]
struct CacheKey {
    storage: StorageId,
    start: Vec<u8>,
    position: usize,
    ty: Type,
    backfill: Option<Vec<u8>>,
}

#[derive(Clone)]
struct CacheEntry {
    subtree: PartId,
    column: ChunkedColumn,
    leaves: LeafRows,
    bytes: usize,
    last_used: u64,
    /// False while it has only been patched along with others.
    was_read: bool,
}

/// Each leaf's rows in a part's columns, in key order.
pub type LeafRows = Arc<[(ContentId, Range<usize>)]>;

/// One of a table's parts.
pub struct Part<'a> {
    pub table: &'a Table,
    pub parts: &'a Parts,
    pub index: usize,
}

impl ColumnCache {
    pub fn new(budget_bytes: usize) -> ColumnCache {
        ColumnCache {
            state: Mutex::new(CacheState { budget_bytes, ..CacheState::default() }),
            ..ColumnCache::default()
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.state.lock().bytes
    }

    pub fn budget_bytes(&self) -> usize {
        self.state.lock().budget_bytes
    }

    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        let bytes = self.used_bytes() as u64;
        vec![
            ("column_cache_bytes", bytes),
            ("column_cache_hits", self.hits.load(Relaxed)),
            ("column_cache_leaves_decoded", self.leaves_decoded.load(Relaxed)),
        ]
    }

    /// None if it takes reading to tell.
    pub fn format_of(&self, part: &Part, position: usize) -> Option<ColumnFormat> {
        let (place, subtree, state) = (part.place(position), part.parts.id(part.index), self.state.lock());
        let held =
            state.versions.get(&place).and_then(|versions| versions.iter().find(|entry| entry.subtree == subtree));
        let evicted =
            || state.evicted_formats.get(&place).filter(|(known, _)| *known == subtree).map(|(_, format)| *format);
        held.map(|entry| entry.column.format()).or_else(evicted)
    }

    /// Whether it holds any version of the column.
    pub fn has(&self, part: &Part, position: usize) -> bool {
        self.state.lock().versions.contains_key(&part.place(position))
    }

    /// It decodes the columns if need be.
    pub fn formats(&self, part: &Part, positions: &[usize]) -> Result<Vec<ColumnFormat>> {
        match positions.iter().map(|position| self.format_of(part, *position)).collect() {
            Some(formats) => Ok(formats),
            None => Ok(self.columns(part, positions, true)?.0.iter().map(ChunkedColumn::format).collect()),
        }
    }

    /// The columns at these positions, which ascend. Without `is_read`, no query wants them yet.
    pub fn columns(&self, part: &Part, positions: &[usize], is_read: bool) -> Result<(Vec<ChunkedColumn>, LeafRows)> {
        let subtree = part.parts.id(part.index);
        let places: Vec<CacheKey> = positions.iter().map(|position| part.place(*position)).collect();
        let mut state = self.state.lock();
        let mut found: Vec<Option<CacheEntry>> = places.iter().map(|place| state.nearest(place, subtree)).collect();
        // The columns to make, grouped by the subtree of the version that they can start from.
        let mut missing: HashMap<Option<PartId>, BTreeMap<usize, Option<CacheEntry>>> = HashMap::default();
        for (position, entry) in positions.iter().zip(&mut found) {
            match entry.as_ref().map(|entry| entry.subtree) {
                base if base == Some(subtree) => _ = self.hits.fetch_add(1, Relaxed),
                base => _ = missing.entry(base).or_default().insert(*position, entry.take()),
            }
        }
        for (base, group) in missing.iter_mut().filter_map(|(base, group)| Some(((*base)?, group))) {
            // Reading the changed leaves is most of the work, so the table's other columns in use are patched too.
            for (position, _) in part.table.live_columns().filter(|(position, _)| !positions.contains(position)) {
                group.extend(state.in_use(&part.place(position), base, subtree).map(|entry| (position, Some(entry))));
            }
        }
        drop(state);
        for group in missing.into_values() {
            let (wanted, older): (Vec<usize>, Vec<Option<CacheEntry>>) = group.into_iter().unzip();
            let built = self.build(part, &wanted, &older.into_iter().flatten().collect::<Vec<_>>())?;
            let mut state = self.state.lock();
            for (position, entry) in wanted.into_iter().zip(built) {
                let asked = positions.binary_search(&position).ok();
                state
                    .insert(part.place(position), CacheEntry { was_read: is_read && asked.is_some(), ..entry.clone() });
                asked.into_iter().for_each(|index| found[index] = Some(entry.clone()));
            }
        }
        let leaves = found.iter().flatten().next().map(|entry| entry.leaves.clone()).unwrap_or_default();
        Ok((found.into_iter().flatten().map(|entry| entry.column).collect(), leaves))
    }

    /// Decodes the leaves that `older`, nothing or one version of each column, does not hold.
    fn build(&self, part: &Part, positions: &[usize], older: &[CacheEntry]) -> Result<Vec<CacheEntry>> {
        let range = layout::range(part.table.storage);
        let all = part.parts.leaf_ids(part.index, &range);
        let mut builders: Vec<ColumnBuilder> =
            positions.iter().map(|position| ColumnBuilder::tight(part.table.columns[*position].ty, 0)).collect();
        let mut leaves = Vec::with_capacity(all.len());
        let mut known = older.first().map_or(&[][..], |entry| &entry.leaves);
        let (mut runs, mut rows, mut decoded) = (Vec::<Run>::new(), 0, 0);
        for (index, id) in all.into_iter().enumerate() {
            // The leaves that two versions share are in the same order in both.
            let run = match known.iter().position(|(old, _)| *old == id) {
                Some(found) => {
                    let rows = known[found].1.clone();
                    known = &known[found + 1..];
                    Run { is_old: true, rows }
                }
                None => {
                    let leaf = part.parts.read_leaf(part.index, &range, index, id)?;
                    let count = leaf.for_each_value(&range, |bytes| part.decode(bytes, positions, &mut builders));
                    self.leaves_decoded.fetch_add(1, Relaxed);
                    let start = decoded;
                    decoded += count?;
                    Run { is_old: false, rows: start..decoded }
                }
            };
            leaves.push((id, rows..rows + run.rows.len()));
            rows += run.rows.len();
            match runs.last_mut() {
                Some(last) if last.is_old == run.is_old && last.rows.end == run.rows.start => {
                    last.rows.end = run.rows.end
                }
                _ => runs.push(run),
            }
        }
        let (subtree, leaves) = (part.parts.id(part.index), LeafRows::from(leaves));
        let entry = |(index, builder): (usize, &mut ColumnBuilder)| {
            let column = match older.get(index) {
                Some(old) => old.column.patched(builder.finish(), &runs)?,
                None => ChunkedColumn::whole(builder.finish()),
            };
            let (bytes, leaves) = (column.size_bytes(), leaves.clone());
            Ok(CacheEntry { subtree, column, leaves, bytes, last_used: 0, was_read: false })
        };
        builders.iter_mut().enumerate().map(entry).collect()
    }
}

impl Part<'_> {
    /// Gives a stored row's values at these positions, which ascend, to their builders.
    #[inline]
    pub fn decode(&self, row: &[u8], positions: &[usize], builders: &mut [ColumnBuilder]) -> Result<()> {
        row::visit(self.table, row, positions.iter().copied().zip(builders), |builder, bytes| {
            match stored::take_reference(bytes) {
                None => builder.push_stored(bytes),
                Some(reference) => builder.push_stored(&mut &self.large_value(reference)?[..]),
            }
        })
    }

    fn large_value(&self, reference: &[u8]) -> Result<Vec<u8>> {
        let Parts::Whole(subtrees) = self.parts else { return Err(Error::internal("a worker has met a large value")) };
        RowSource::Snapshot(subtrees[self.index].snapshot()).fetch(self.table.storage, reference)
    }

    fn place(&self, position: usize) -> CacheKey {
        let column = &self.table.columns[position];
        CacheKey {
            storage: self.table.storage,
            start: self.parts.start(self.index).into(),
            position,
            ty: column.ty,
            backfill: column.backfill.clone(),
        }
    }
}

impl CacheState {
    /// The version for this subtree, or else the one last used.
    fn nearest(&mut self, place: &CacheKey, subtree: PartId) -> Option<CacheEntry> {
        self.clock += 1;
        let versions = self.versions.get_mut(place)?;
        if let Some(index) = versions.iter().position(|entry| entry.subtree == subtree) {
            (versions[index].last_used, versions[index].was_read) = (self.clock, true);
            versions[index..].rotate_left(1);
        }
        versions.last().cloned()
    }

    /// The version for `base`, if a query has read it and there is none yet for `subtree`.
    fn in_use(&self, place: &CacheKey, base: PartId, subtree: PartId) -> Option<CacheEntry> {
        let versions =
            self.versions.get(place).filter(|versions| versions.iter().all(|entry| entry.subtree != subtree))?;
        versions.iter().find(|entry| entry.subtree == base && entry.was_read).cloned()
    }

    fn insert(&mut self, place: CacheKey, entry: CacheEntry) {
        self.bytes += entry.bytes;
        let versions = self.versions.entry(place).or_default();
        versions.push(CacheEntry { last_used: self.clock, ..entry });
        if versions.len() > MAX_VERSIONS {
            self.bytes -= versions.remove(0).bytes;
        }
        while self.bytes > self.budget_bytes {
            self.evict_oldest_quarter();
        }
    }

    fn evict_oldest_quarter(&mut self) {
        let mut times: Vec<u64> = self.versions.values().flatten().map(|entry| entry.last_used).collect();
        let quarter = times.len() / 4;
        let cutoff = *times.select_nth_unstable(quarter).1;
        if self.evicted_formats.len() > self.budget_bytes / BUDGET_BYTES_PER_FORMAT {
            self.evicted_formats.clear();
        }
        self.versions.retain(|place, versions| {
            for entry in versions.extract_if(.., |entry| entry.last_used <= cutoff) {
                self.bytes -= entry.bytes;
                self.evicted_formats.insert(place.clone(), (entry.subtree, entry.column.format()));
            }
            !versions.is_empty()
        });
    }
}

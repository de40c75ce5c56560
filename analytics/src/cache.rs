//! Arrow columns by subtree. A subtree of a snapshot never changes, so nothing is ever invalidated, and branches and
//! snapshots share the columns of the subtrees that they share.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::concat;
use foldhash::HashMap;
use minuet_catalog::{OrSqlError as _, StorageId, Table, layout, row};
use minuet_storage::{ContentId, Leaf, Snapshot, Subtree};
use minuet_types::{Result, Type, stored};
use parking_lot::Mutex;

use crate::builder::{Builder, Column};
use crate::sieve::Extent;

/// Of one column in one key range. Writes leave old versions behind far faster than the budget would push them out.
const MAX_VERSIONS: usize = 4;
/// A patched text column keeps the buffers of those it was cut from, until it has this many.
const MAX_TEXT_BUFFERS: usize = 64;

#[derive(Default)]
pub struct ColumnCache {
    state: Mutex<State>,
    hits: AtomicU64,
    leaves_decoded: AtomicU64,
}

#[derive(Default)]
struct State {
    /// Each list has its most recently used version last.
    versions: HashMap<Place, Vec<Entry>>,
    bytes: usize,
    budget_bytes: usize,
    clock: u64,
}

/// One column of the subtrees that start at one key. Branches can add different columns at one position.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Place {
    storage: StorageId,
    start: Vec<u8>,
    position: usize,
    ty: Type,
    backfill: Option<Vec<u8>>,
}

#[derive(Clone)]
struct Entry {
    subtree: ContentId,
    column: Column,
    /// Each leaf's rows in the column.
    leaves: Arc<HashMap<ContentId, Range<usize>>>,
    bytes: usize,
    last_used: u64,
    /// False while it has only been patched along with others.
    was_read: bool,
}

/// A subtree of a table, in a snapshot.
pub struct Part<'a> {
    pub snapshot: &'a Snapshot,
    pub table: &'a Table,
    pub subtree: &'a Subtree,
}

impl ColumnCache {
    pub fn new(budget_bytes: usize) -> ColumnCache {
        ColumnCache { state: Mutex::new(State { budget_bytes, ..State::default() }), ..ColumnCache::default() }
    }

    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        let bytes = self.state.lock().bytes as u64;
        vec![
            ("column_cache_bytes", bytes),
            ("column_cache_hits", self.hits.load(Relaxed)),
            ("column_cache_leaves_decoded", self.leaves_decoded.load(Relaxed)),
        ]
    }

    /// The columns at these positions, which ascend.
    pub fn columns(&self, part: &Part, positions: &[usize]) -> Result<Vec<Column>> {
        let subtree = part.subtree.id();
        let places: Vec<Place> = positions.iter().map(|position| part.place(*position)).collect();
        let mut state = self.state.lock();
        let mut found: Vec<Option<Entry>> = places.iter().map(|place| state.nearest(place, subtree)).collect();
        let is_stale = |entry: &Option<Entry>| entry.as_ref().is_none_or(|entry| entry.subtree != subtree);
        let stale = positions.iter().zip(&mut found).filter(|(_, entry)| is_stale(entry));
        let mut missing: BTreeMap<usize, Option<Entry>> =
            stale.map(|(position, entry)| (*position, entry.take())).collect();
        self.hits.fetch_add((found.len() - missing.len()) as u64, Relaxed);
        let mut versions = missing.values().map(|entry| entry.as_ref().map(|entry| entry.subtree));
        let base = versions.next().flatten().filter(|base| versions.all(|other| other == Some(*base)));
        if let Some(base) = base {
            // Reading the changed leaves is most of the work, so the table's other columns in use are patched too.
            for (position, _) in part.table.live_columns().filter(|(position, _)| !positions.contains(position)) {
                missing.extend(state.in_use(&part.place(position), base, subtree).map(|entry| (position, Some(entry))));
            }
        }
        drop(state);
        if !missing.is_empty() {
            let (wanted, older): (Vec<usize>, Vec<Option<Entry>>) = missing.into_iter().unzip();
            let built =
                self.build(part, &wanted, &older.into_iter().flatten().filter(|_| base.is_some()).collect::<Vec<_>>())?;
            let mut state = self.state.lock();
            for (position, entry) in wanted.into_iter().zip(built) {
                let asked = positions.binary_search(&position).ok();
                state.insert(part.place(position), Entry { was_read: asked.is_some(), ..entry.clone() });
                asked.into_iter().for_each(|index| found[index] = Some(entry.clone()));
            }
        }
        Ok(found.into_iter().flatten().map(|entry| entry.column).collect())
    }

    /// Decodes the leaves that `older`, a version of each column, does not hold.
    fn build(&self, part: &Part, positions: &[usize], older: &[Entry]) -> Result<Vec<Entry>> {
        let range = layout::range(part.table.storage);
        let all: Vec<Leaf> = part.snapshot.leaves(part.subtree, &range).sql()?;
        let mut builders: Vec<Builder> =
            positions.iter().map(|position| Builder::tight(part.table.columns[*position].ty, 0)).collect();
        // Runs of rows, each from the older columns or from the decoded ones.
        let mut runs: Vec<(bool, Range<usize>)> = Vec::new();
        let (mut leaves, mut rows, mut decoded) = (HashMap::default(), 0, 0);
        for leaf in all {
            let run = match older.first().and_then(|entry| entry.leaves.get(&leaf.id())) {
                Some(known) => (true, known.clone()),
                None => {
                    let entries = leaf.entries(&range).sql()?;
                    entries
                        .iter()
                        .try_for_each(|(_, bytes)| decode_row(part.table, bytes, positions, &mut builders))?;
                    self.leaves_decoded.fetch_add(1, Relaxed);
                    decoded += entries.len();
                    (false, decoded - entries.len()..decoded)
                }
            };
            leaves.insert(leaf.id(), rows..rows + run.1.len());
            rows += run.1.len();
            match runs.last_mut() {
                Some((is_old, last)) if *is_old == run.0 && last.end == run.1.start => last.end = run.1.end,
                _ => runs.push(run),
            }
        }
        let leaves = Arc::new(leaves);
        let entry = |(index, builder): (usize, &mut Builder)| {
            let mut column = builder.finish();
            if decoded < rows {
                column = patch(&older[index].column, &column, &runs)?;
            }
            column.array.shrink_to_fit();
            column.extent = Extent::of(&column.array);
            Ok(Entry {
                subtree: part.subtree.id(),
                bytes: column.array.get_array_memory_size(),
                column,
                leaves: leaves.clone(),
                last_used: 0,
                was_read: false,
            })
        };
        builders.iter_mut().enumerate().map(entry).collect()
    }
}

fn decode_row(table: &Table, mut bytes: &[u8], positions: &[usize], builders: &mut [Builder]) -> Result<()> {
    let mut next = 0;
    for (&position, builder) in positions.iter().zip(builders) {
        while next < position && !bytes.is_empty() {
            stored::skip(&mut bytes)?;
            next += 1;
        }
        if bytes.is_empty() {
            builder.push(&row::backfill(&table.columns[position])?)?
        } else {
            builder.push_stored(&mut bytes)?
        }
        next += 1;
    }
    Ok(())
}

fn patch(old: &Column, new: &Column, runs: &[(bool, Range<usize>)]) -> Result<Column> {
    let form = old.form.merge(new.form);
    let (old, new) = (old.in_form(form)?, new.in_form(form)?);
    let pieces: Vec<ArrayRef> =
        runs.iter().map(|(is_old, rows)| if *is_old { &old } else { &new }.slice(rows.start, rows.len())).collect();
    let mut array = crate::OrSqlError::sql(concat(&pieces.iter().map(|piece| &**piece).collect::<Vec<_>>()))?;
    if let Some(text) = array.as_string_view_opt().filter(|text| text.data_buffers().len() > MAX_TEXT_BUFFERS) {
        array = Arc::new(text.gc());
    }
    Ok(Column { array, form, extent: Extent::ALL })
}

impl Part<'_> {
    fn place(&self, position: usize) -> Place {
        let column = &self.table.columns[position];
        Place {
            storage: self.table.storage,
            start: self.subtree.range().start.clone(),
            position,
            ty: column.ty,
            backfill: column.backfill.clone(),
        }
    }
}

impl State {
    /// The version for this subtree, or else the one last used.
    fn nearest(&mut self, place: &Place, subtree: ContentId) -> Option<Entry> {
        self.clock += 1;
        let versions = self.versions.get_mut(place)?;
        if let Some(index) = versions.iter().position(|entry| entry.subtree == subtree) {
            (versions[index].last_used, versions[index].was_read) = (self.clock, true);
            versions[index..].rotate_left(1);
        }
        versions.last().cloned()
    }

    /// The version for `base`, if a query has read it and there is none yet for `subtree`.
    fn in_use(&self, place: &Place, base: ContentId, subtree: ContentId) -> Option<Entry> {
        let versions =
            self.versions.get(place).filter(|versions| versions.iter().all(|entry| entry.subtree != subtree))?;
        versions.iter().find(|entry| entry.subtree == base && entry.was_read).cloned()
    }

    fn insert(&mut self, place: Place, entry: Entry) {
        self.bytes += entry.bytes;
        let versions = self.versions.entry(place).or_default();
        versions.push(Entry { last_used: self.clock, ..entry });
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
        self.versions.retain(|_, versions| {
            self.bytes -=
                versions.extract_if(.., |entry| entry.last_used <= cutoff).map(|entry| entry.bytes).sum::<usize>();
            !versions.is_empty()
        });
    }
}

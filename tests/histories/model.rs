//! What a merge should give, over versions that are kept whole.

use std::collections::{BTreeMap, BTreeSet};

/// Each value by its column's id. A row lacks those that are as its column's default.
pub type Row = BTreeMap<usize, u8>;

/// The one table of a version.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table {
    /// By id.
    pub columns: BTreeMap<usize, Column>,
    pub rows: BTreeMap<u8, Row>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub name: String,
    pub is_wide: bool,
    /// The ids of the indexes on it.
    pub indexes: BTreeSet<usize>,
}

pub const DEFAULT: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Policy {
    Error,
    Ours,
    Theirs,
    /// For merging several bases into one.
    Base,
}

impl Policy {
    /// None for a conflict.
    fn choose<T: PartialEq>(self, base: T, ours: T, theirs: T) -> Option<T> {
        match self {
            _ if ours == base => Some(theirs),
            _ if theirs == base || theirs == ours => Some(ours),
            Policy::Error => None,
            Policy::Ours => Some(ours),
            Policy::Theirs => Some(theirs),
            Policy::Base => Some(base),
        }
    }

    fn on_definitions(self) -> Policy {
        if self == Policy::Base { Policy::Ours } else { self }
    }
}

impl Table {
    fn value(&self, id: u8, column: usize) -> Option<u8> {
        self.rows.get(&id).map(|row| row.get(&column).copied().unwrap_or(DEFAULT))
    }

    /// Whether it has updated a value of the column.
    fn has_updated(&self, base: &Table, column: usize) -> bool {
        self.rows.keys().any(|id| base.value(*id, column).is_some_and(|old| Some(old) != self.value(*id, column)))
    }
}

#[derive(Debug)]
pub enum Outcome {
    Merged(Table),
    Conflict,
    /// New rows in a column that the other side has dropped, which the server judges by signs that the model lacks.
    MergedOrConflict(Table),
}

pub fn merge(base: &Table, ours: &Table, theirs: &Table, policy: Policy) -> Outcome {
    let mut is_doubtful = false;
    for (dropper, writer, favoured) in [(ours, theirs, Policy::Ours), (theirs, ours, Policy::Theirs)] {
        let dropped =
            base.columns.keys().filter(|id| !dropper.columns.contains_key(id) && writer.columns.contains_key(id));
        for column in dropped.filter(|_| policy != favoured && policy != Policy::Base) {
            if writer.has_updated(base, *column) {
                return Outcome::Conflict;
            }
            is_doubtful |= writer.rows.keys().any(|id| !base.rows.contains_key(id));
        }
    }
    let merged = merge_columns(base, ours, theirs, policy.on_definitions())
        .and_then(|columns| Some(Table { rows: merge_rows(&columns, [base, ours, theirs], policy)?, columns }));
    merged.map_or(Outcome::Conflict, if is_doubtful { Outcome::MergedOrConflict } else { Outcome::Merged })
}

fn merge_columns(base: &Table, ours: &Table, theirs: &Table, policy: Policy) -> Option<BTreeMap<usize, Column>> {
    let mut columns = BTreeMap::new();
    for id in ours.columns.keys().chain(theirs.columns.keys()) {
        match [base, ours, theirs].map(|side| side.columns.get(id)) {
            [old, Some(ours), Some(theirs)] => {
                let name = policy.choose(old.map(|it| &it.name), Some(&ours.name), Some(&theirs.name))??.clone();
                let is_wide = policy.choose(old.map(|it| it.is_wide), Some(ours.is_wide), Some(theirs.is_wide))??;
                let was_there = |index: &usize| old.is_some_and(|old| old.indexes.contains(index));
                let mut indexes = &ours.indexes | &theirs.indexes;
                indexes.retain(|index| {
                    !was_there(index) || ours.indexes.contains(index) && theirs.indexes.contains(index)
                });
                columns.insert(*id, Column { name, is_wide, indexes });
            }
            [None, Some(added), None] | [None, None, Some(added)] => _ = columns.insert(*id, added.clone()),
            [Some(old), Some(kept), None] | [Some(old), None, Some(kept)] if !kept.indexes.is_subset(&old.indexes) => {
                return None;
            }
            _ => {}
        }
    }
    Some(columns)
}

fn merge_rows(columns: &BTreeMap<usize, Column>, sides: [&Table; 3], policy: Policy) -> Option<BTreeMap<u8, Row>> {
    let mut rows = BTreeMap::new();
    for id in sides.iter().flat_map(|side| side.rows.keys()) {
        let read = |side: &Table| {
            columns.keys().map(|column| Some((*column, side.value(*id, *column)?))).collect::<Option<Row>>()
        };
        let row = match sides.map(read) {
            [base, Some(ours), Some(theirs)] if base.is_some() || policy != Policy::Base => {
                let cell = |column: &usize| {
                    let old = base.as_ref().map(|base| base[column]);
                    Some((*column, policy.choose(old, Some(ours[column]), Some(theirs[column]))??))
                };
                Some(columns.keys().map(cell).collect::<Option<Row>>()?)
            }
            [base, ours, theirs] => policy.choose(base, ours, theirs)?,
        };
        rows.extend(row.map(|row| (*id, row)));
    }
    Some(rows)
}

/// Every version that there has been, in order.
#[derive(Default)]
pub struct History {
    /// Each with its ancestors, and itself among them.
    versions: Vec<(Table, BTreeSet<usize>)>,
}

impl History {
    pub fn add(&mut self, table: Table, parents: &[usize]) -> usize {
        let inherited = parents.iter().flat_map(|parent| &self.versions[*parent].1).copied();
        self.versions.push((table, inherited.chain([self.versions.len()]).collect()));
        self.versions.len() - 1
    }

    pub fn table(&self, version: usize) -> &Table {
        &self.versions[version].0
    }

    /// The common ancestors that no other descends from.
    pub fn bases(&self, left: &[usize], right: usize) -> Vec<usize> {
        let left: BTreeSet<usize> = left.iter().flat_map(|left| &self.versions[*left].1).copied().collect();
        let common = &left & &self.versions[right].1;
        let is_hidden = |one: &usize| common.iter().any(|other| other != one && self.versions[*other].1.contains(one));
        common.iter().copied().filter(|one| !is_hidden(one)).collect()
    }

    /// What merging the bases can give. The server orders them by when it took their snapshots, which the model does not know.
    pub fn merged_bases(&self, left: &[usize], right: usize) -> Vec<Table> {
        let mut all = Vec::new();
        for order in orders(&self.bases(left, right)) {
            let mut merged = vec![self.table(order[0]).clone()];
            for next in 1..order.len() {
                let bases = self.merged_bases(&order[..next], order[next]);
                let combine =
                    |(ours, base): (&Table, &Table)| match merge(base, ours, self.table(order[next]), Policy::Base) {
                        Outcome::Merged(table) | Outcome::MergedOrConflict(table) => table,
                        Outcome::Conflict => ours.clone(),
                    };
                merged =
                    merged.iter().flat_map(|ours| bases.iter().map(move |base| (ours, base))).map(combine).collect();
            }
            for table in merged {
                if !all.contains(&table) {
                    all.push(table);
                }
            }
        }
        all
    }
}

fn orders(items: &[usize]) -> Vec<Vec<usize>> {
    let starting_at = |at: usize| {
        let rest = orders(&[&items[..at], &items[at + 1..]].concat());
        rest.into_iter().map(move |rest| [vec![items[at]], rest].concat())
    };
    if items.is_empty() { vec![Vec::new()] } else { (0..items.len()).flat_map(starting_at).collect() }
}

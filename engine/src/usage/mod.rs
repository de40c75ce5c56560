//! Counting what sessions do, for the statistics views and the metrics.
//!
//! Each session counts under a lock of its own, and a reader adds up all sessions.

mod outcomes;
mod statements;

use foldhash::HashMap;
use minuet_catalog::usage::{DatabaseUsage, RelationKey, RelationUsage};
use smallvec::SmallVec;

pub use self::outcomes::Outcomes;
pub(crate) use self::statements::{Run, Statements};

/// Of one session, or of all the past ones of a database. Dropped tables stay until they are the least used.
const MAX_RELATIONS: usize = 100_000;

#[derive(Default)]
pub(crate) struct Usage {
    pub database: DatabaseUsage,
    pub outcomes: Outcomes,
}

/// One attempt's counts. They are lost if the statement is tried again.
#[derive(Default)]
pub(crate) struct RelationCounts(SmallVec<[(RelationKey, RelationUsage); 2]>);

impl RelationCounts {
    pub fn iter(&self) -> impl Iterator<Item = &(RelationKey, RelationUsage)> {
        self.0.iter()
    }

    pub fn add(&mut self, relation: RelationKey, usage: RelationUsage) {
        match self.0.iter_mut().rfind(|(known, _)| *known == relation) {
            Some((_, total)) => *total += usage,
            None => self.0.push((relation, usage)),
        }
    }
}

impl Usage {
    pub fn add_relations(&mut self, counts: &RelationCounts) {
        for (relation, usage) in &counts.0 {
            self.database.rows += *usage;
            *self.database.relations.entry(*relation).or_default() += *usage;
        }
        limit(&mut self.database.relations);
    }

    pub fn add(&mut self, more: &Usage) {
        add_database(&mut self.database, &more.database);
        self.outcomes.add(&more.outcomes);
    }
}

pub(crate) fn add_database(total: &mut DatabaseUsage, more: &DatabaseUsage) {
    total.sessions += more.sessions;
    total.commits += more.commits;
    total.rollbacks += more.rollbacks;
    total.deadlocks += more.deadlocks;
    total.pages += more.pages;
    total.active += more.active;
    total.rows += more.rows;
    more.relations.iter().for_each(|(relation, usage)| *total.relations.entry(*relation).or_default() += *usage);
    limit(&mut total.relations);
}

fn limit(relations: &mut HashMap<RelationKey, RelationUsage>) {
    if relations.len() > MAX_RELATIONS {
        evict(relations, MAX_RELATIONS / 4, |usage| usage.scans + usage.inserted + usage.updated + usage.deleted);
    }
}

/// Removes so many of the entries that have been used least.
#[cold]
fn evict<K: Copy + Eq + std::hash::Hash, V>(entries: &mut HashMap<K, V>, count: usize, uses: impl Fn(&V) -> u64) {
    let mut ranked: Vec<(u64, K)> = entries.iter().map(|(key, value)| (uses(value), *key)).collect();
    ranked.sort_unstable_by_key(|(uses, _)| *uses);
    ranked.iter().take(count).for_each(|(_, key)| drop(entries.remove(key)));
}

//! What a merge has done, or would do.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use minuet_catalog::{Catalog, Object, Oid};
use minuet_executor::Row;
use minuet_types::{Error, Result, error, interrupt};

use super::Conflict;
use crate::version::compare::{FrozenVersion, changes};

#[derive(Default)]
pub(in crate::version) struct Report {
    pub conflicts: Vec<Conflict>,
    /// Whether it has come as far as merging the rows of all tables.
    pub is_complete: bool,
    /// Written or deleted.
    pub rows_changed: u64,
    pub(super) counts: BTreeMap<Oid, Counts>,
    /// The first number that both sides changed in the same way, and how many there are.
    pub(super) coincidences: Option<(Conflict, u64)>,
    /// The tables in which it has left out theirs' record of a migration that ours has run too.
    pub(super) ledgers: BTreeSet<String>,
    /// For a table whose columns theirs has dropped: whether it seems to have moved their values elsewhere.
    pub(super) has_moved_values: BTreeMap<Oid, bool>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub inserted: i64,
    pub updated: i64,
    pub deleted: i64,
}

pub(in crate::version) struct Merged {
    pub catalog: Arc<Catalog>,
    /// The target just before the merge.
    pub ours: FrozenVersion,
    pub report: Report,
}

impl Report {
    pub fn notices(&self) -> impl Iterator<Item = Error> {
        let kept_once =
            |table| error!(SUCCESSFUL_COMPLETION, "both sides ran the same migration, which \"{table}\" lists once");
        self.ledgers.iter().map(kept_once).chain(self.coincidence())
    }

    fn coincidence(&self) -> Option<Error> {
        let (first, count) = self.coincidences.as_ref()?;
        let others = if *count > 1 { format!(", and {} more", count - 1) } else { String::new() };
        let notice = error!(SUCCESSFUL_COMPLETION, "both sides made the same change to {}{others}", first.place());
        Some(notice.with_hint("It counts once. SET MERGE RULE SUM counts both, and STRICT makes it a conflict."))
    }
}

impl Merged {
    /// A row of `minuet.merge_preview` for each table that would change, and for anything else that has conflicts.
    pub fn preview(&self) -> Result<Vec<Row>> {
        let (mut lines, old) = (BTreeMap::<String, (Counts, i64)>::new(), &self.ours.catalog);
        let name = |catalog: &Catalog, object: &Object| catalog.qualified_name(object.schema(), object.name());
        for table in self.catalog.objects().filter(|object| matches!(object, Object::Table(_))) {
            let counts = self.report.counts.get(&table.oid());
            if counts.is_some() || old.object(table.oid()) != Some(table) {
                lines.entry(name(&self.catalog, table)).or_default().0 = counts.copied().unwrap_or_default();
            }
        }
        for table in old.objects().filter(|object| self.catalog.object(object.oid()).is_none()) {
            let Some(rows) = self.ours.rows_of(table.oid()) else { continue };
            let deleted = &mut lines.entry(name(old, table)).or_default().0.deleted;
            changes(Some(rows), None).try_for_each(|row| interrupt::poll().and(row).map(|_| *deleted += 1))?;
        }
        self.report.conflicts.iter().for_each(|conflict| lines.entry(conflict.table.clone()).or_default().1 += 1);
        let row = |(name, (counts, conflicts)): (String, (Counts, i64))| {
            vec![name.into(), counts.inserted.into(), counts.updated.into(), counts.deleted.into(), conflicts.into()]
        };
        Ok(lines.into_iter().map(row).collect())
    }
}

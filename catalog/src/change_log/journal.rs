//! A transaction's changes so far, from which its commit makes one entry for each branch.
//!
//! Everything is appended, so going back to a savepoint is a truncation.

use std::collections::BTreeMap;

use minuet_storage::{BranchId, LogDetail};
use minuet_types::Result;

use super::entry::{Commit, CommitKind, DefinitionChange, RowChange, push};
use crate::{CommitId, Object, Oid, SchemaChange};

/// A transaction whose rows take more than this is logged as a bulk commit.
pub const MAX_LOGGED_ROW_BYTES: usize = 1 << 20;
/// Enough for most transactions.
const FIRST_BUFFER_BYTES: usize = 512;

/// Who commits, and why.
#[derive(Clone, Copy)]
pub struct Author<'a> {
    pub id: CommitId,
    pub role: &'a str,
    pub message: Option<&'a str>,
}

#[derive(Default)]
pub struct Journal {
    rows: Vec<u8>,
    /// Where in `rows` each run of one branch's changes starts.
    runs: Vec<(BranchId, usize)>,
    /// The branches whose commit is a bulk one, each with a table that it has changed, if one is known.
    bulk: Vec<(BranchId, Option<Oid>)>,
    events: Vec<(BranchId, Event)>,
}

enum Event {
    Statement(Oid, String),
    Definition { oid: Oid, old: Option<Object>, new: Option<Object> },
    Kind(CommitKind, Option<CommitId>),
}

#[derive(Clone, Copy)]
pub(crate) struct Mark([usize; 4]);

impl Journal {
    /// Whether the branch's entry will hold rows. If not, a writer need only [note its table](Self::note_bulk).
    #[inline]
    pub fn takes_rows(&self, branch: BranchId) -> bool {
        !self.bulk.iter().rev().any(|(bulk, _)| *bulk == branch)
    }

    pub fn note_row(&mut self, branch: BranchId, change: &RowChange) -> Result<()> {
        let bytes = change.key.len() + change.old.map_or(0, <[u8]>::len) + change.new.map_or(0, <[u8]>::len);
        if self.rows.len() + bytes > MAX_LOGGED_ROW_BYTES {
            self.note_bulk(branch, change.table);
            return Ok(());
        }
        if self.runs.last().is_none_or(|(last, _)| *last != branch) {
            self.runs.push((branch, self.rows.len()));
            self.rows.reserve(FIRST_BUFFER_BYTES);
        }
        push(change, &mut self.rows)
    }

    /// For changes to rows that are not noted one by one.
    pub fn note_bulk(&mut self, branch: BranchId, table: Oid) {
        if !self.bulk.iter().rev().any(|known| *known == (branch, Some(table))) {
            self.bulk.push((branch, Some(table)));
        }
    }

    /// For the end of a statement that may have changed definitions. The server's own have no text.
    pub fn note_statement(&mut self, role: Oid, text: &str, change: &SchemaChange) {
        if !text.is_empty() {
            self.events.push((change.branch, Event::Statement(role, text.to_owned())));
        }
        for &oid in &change.changed {
            let (old, new) = (change.before.object(oid).cloned(), change.after.object(oid).cloned());
            self.events.push((change.branch, Event::Definition { oid, old, new }));
        }
    }

    /// Any kind but a plain transaction is a bulk commit.
    pub fn note_kind(&mut self, branch: BranchId, kind: CommitKind, source: Option<CommitId>) {
        self.events.push((branch, Event::Kind(kind, source)));
        self.bulk.push((branch, None));
    }

    pub(crate) fn mark(&self) -> Mark {
        Mark([self.rows.len(), self.runs.len(), self.bulk.len(), self.events.len()])
    }

    pub(crate) fn roll_back(&mut self, Mark([rows, runs, bulk, events]): Mark) {
        self.rows.truncate(rows);
        self.runs.truncate(runs);
        self.bulk.truncate(bulk);
        self.events.truncate(events);
    }

    /// Those that it has noted anything of.
    pub(crate) fn branches(&self) -> Vec<BranchId> {
        let runs = self.runs.iter().map(|(branch, _)| *branch);
        let bulk = self.bulk.iter().map(|(branch, _)| *branch);
        let mut all: Vec<_> = runs.chain(bulk).chain(self.events.iter().map(|(branch, _)| *branch)).collect();
        all.sort_unstable();
        all.dedup();
        all
    }

    pub(crate) fn entry(&self, branch: BranchId, author: &Author) -> Result<(LogDetail, Vec<u8>)> {
        let mut commit = self.describe(branch, author)?;
        let mut payload = Vec::new();
        if self.takes_rows(branch) {
            payload.reserve(FIRST_BUFFER_BYTES / 4 + self.rows.len());
            push(&commit, &mut payload)?;
            self.rows_of(branch).for_each(|rows| payload.extend_from_slice(rows));
            return Ok((LogDetail::Payload, payload));
        }
        commit.bulk_tables = self.bulk_tables(branch)?;
        push(&commit, &mut payload).map(|()| (LogDetail::Snapshots, payload))
    }

    fn describe<'a>(&'a self, branch: BranchId, author: &Author<'a>) -> Result<Commit<'a>> {
        let (mut kind, mut source, mut statements) = (CommitKind::Transaction, None, Vec::new());
        let mut objects = BTreeMap::new();
        for (_, event) in self.events.iter().filter(|(own, _)| *own == branch) {
            match event {
                Event::Statement(role, text) => statements.push((*role, text.as_str())),
                Event::Definition { oid, old, new } => objects.entry(*oid).or_insert((old, new)).1 = new,
                Event::Kind(own_kind, own_source) => (kind, source) = (*own_kind, *own_source),
            }
        }
        let changed = objects.into_iter().filter(|(_, (old, new))| old != new);
        let definitions = changed.map(|(oid, (old, new))| DefinitionChange::of(oid, old.as_ref(), new.as_ref()));
        let (Author { id, role, message }, definitions) = (*author, definitions.collect::<Result<_>>()?);
        Ok(Commit { id, role, message, kind, source, statements, definitions, bulk_tables: Vec::new() })
    }

    fn rows_of(&self, branch: BranchId) -> impl Iterator<Item = &[u8]> {
        let ends = self.runs.iter().skip(1).map(|(_, start)| *start).chain([self.rows.len()]);
        let own = self.runs.iter().zip(ends).filter(move |((own, _), _)| *own == branch);
        own.map(|((_, start), end)| &self.rows[*start..end])
    }

    /// Also those whose rows were noted before the commit became a bulk one.
    pub fn bulk_tables(&self, branch: BranchId) -> Result<Vec<Oid>> {
        let mut tables: Vec<Oid> =
            self.bulk.iter().filter(|(own, _)| *own == branch).filter_map(|each| each.1).collect();
        for change in self.rows_of(branch).flat_map(RowChange::read_all) {
            tables.push(change?.table);
        }
        tables.sort_unstable();
        tables.dedup();
        Ok(tables)
    }
}

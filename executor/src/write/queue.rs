//! The work on foreign keys that waits for the end of the statement, when all its parts have written.
//!
//! A new child locks its parent at once, and is queued only if the parent is missing. A parent that is deleted or
//! rekeyed is always queued. An action's own changes join the end of the queue, as they do in PostgreSQL.

use super::deferred::run_unique_checks;
use super::relation::RelationWriter;
use super::trigger::AfterEvents;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::{ForeignKey, PendingCheck, ReferentialAction, Table, TriggerEvent, Version};
use minuet_planner::{RowChecks, Target};
use minuet_storage::LockMode;
use minuet_types::{Coercion, Result, Value, bail};

use super::foreign::{find_children, key_values, lock_parent, mixes_nulls, parent_key};
use super::table::{TableWriter, share_table};
use super::violation;
use crate::bulk::Bulk;
use crate::held::row_bytes;
use crate::{Executor, Row, RowReservation, Spool};

const MAX_CASCADE_DEPTH: usize = 10_000;
/// A batch of changed rows takes the work memory divided by this.
const BATCH_DIVISOR: usize = 8;

pub(crate) struct ConstraintQueue<'a> {
    tables: VecDeque<(Target, References)>,
    pub(super) events: Vec<AfterEvents>,
    pub(super) has_repeated_keys: bool,
    memory: RowReservation<'a>,
}
impl<'a> ConstraintQueue<'a> {
    pub fn new(memory: RowReservation<'a>) -> ConstraintQueue<'a> {
        ConstraintQueue { tables: VecDeque::new(), events: Vec::new(), has_repeated_keys: false, memory }
    }
}

/// What one writer leaves for the queue.
pub(super) struct References {
    is_referenced: bool,
    /// Whether foreign keys are turned off for this writer.
    is_off: bool,
    /// Like `changed`, for each referenced table that this one is a partition of, in the shape of that table.
    ancestors: Vec<(Arc<Table>, Spool)>,
    /// For each foreign key, the parent last found, as loads often repeat it. None until the parent's table is locked.
    last_parents: Vec<Option<Vec<u8>>>,
    orphans: Vec<Orphan>,
    /// Rows that may have children, each followed by what became of it unless it was deleted.
    changed: Spool,
    /// How many actions have led to these changes.
    depth: usize,
}

/// A row whose parent was missing when it was written.
struct Orphan {
    /// The place of the foreign key among its table's.
    number: usize,
    row_key: Vec<u8>,
    values: Row,
}

impl References {
    pub fn new(target: &Target) -> References {
        References {
            is_referenced: target.catalog.references_to(target.table.oid).next().is_some(),
            is_off: false,
            ancestors: Vec::new(),
            last_parents: vec![None; target.table.foreign_keys.len()],
            orphans: Vec::new(),
            changed: Spool::default(),
            depth: 0,
        }
    }

    /// For a statement's writer.
    pub fn settle(&mut self, executor: &Executor, target: &Target) {
        let is_referenced = |table: &&Arc<Table>| target.catalog.references_to(table.oid).next().is_some();
        self.ancestors.extend(
            target
                .catalog
                .partition_ancestors(&target.table)
                .filter(is_referenced)
                .map(|table| (table.clone(), Spool::default())),
        );
        let has_keys = self.is_referenced || !self.last_parents.is_empty() || !self.ancestors.is_empty();
        self.is_off = has_keys && (target.table.skips_foreign_keys || executor.host.is_replica());
    }
}

impl TableWriter<'_> {
    /// For the row last written or deleted.
    pub(super) fn note_change(
        &mut self,
        executor: &mut Executor,
        old: Option<&[Value]>,
        new: Option<&[Value]>,
    ) -> Result<()> {
        let target = self.target;
        if self.references.is_off {
            return Ok(());
        }
        for (number, key) in target.table.foreign_keys.iter().enumerate() {
            let Some(new) = new.filter(|new| old.is_none_or(|old| differ(old, new, &key.columns))) else { continue };
            match key_values(new, &key.columns) {
                Some(values) => self.note_child(executor, number, values)?,
                None if mixes_nulls(key, new) => {
                    return Err(violation::mixed_nulls(&target.catalog, &target.table, key));
                }
                None => {}
            }
        }
        old.map_or(Ok(()), |old| self.note_parent_change(executor, old, new, new))
    }

    /// `moved` is what the row has become in the whole partitioned table, which may be in another partition.
    pub(super) fn note_parent_change(
        &mut self,
        executor: &Executor,
        old: &[Value],
        new: Option<&[Value]>,
        moved: Option<&[Value]>,
    ) -> Result<()> {
        let Target { catalog, table, .. } = self.target;
        let note = |table: &Table, changed: &mut Spool, old: &[Value], new: Option<&[Value]>| {
            let matters = catalog
                .references_to(table.oid)
                .any(|(_, key)| new.is_none_or(|new| differ(old, new, &key.parent_columns)));
            if matters { changed.push(executor, [old, new.unwrap_or_default()].concat()) } else { Ok(()) }
        };
        if self.references.is_off {
            return Ok(());
        }
        if self.references.is_referenced {
            note(table, &mut self.references.changed, old, new)?;
        }
        for (ancestor, changed) in &mut self.references.ancestors {
            let reshaped = |row: &[Value]| -> Row {
                ancestor
                    .positions_in(table)
                    .into_iter()
                    .map(|at| at.map_or(Value::Null, |at| row[at].clone()))
                    .collect()
            };
            note(ancestor, changed, &reshaped(old), moved.map(reshaped).as_deref())?;
        }
        Ok(())
    }

    /// Keeps DDL off the parent of one of the table's foreign keys.
    pub(super) fn share_parent(&mut self, executor: &Executor, number: usize) -> Result<()> {
        if self.references.last_parents[number].is_none() {
            share_table(executor, self.target, self.target.table.foreign_keys[number].parent)?;
            self.references.last_parents[number] = Some(Vec::new());
        }
        Ok(())
    }

    fn note_child(&mut self, executor: &mut Executor, number: usize, values: Row) -> Result<()> {
        let (target, key) = (self.target, &self.target.table.foreign_keys[number]);
        let parent = parent_key(&target.catalog, key, &values)?;
        self.share_parent(executor, number)?;
        if self.references.last_parents[number].as_ref() == Some(&parent)
            || lock_parent(executor.transaction, target.branch, key, &parent, LockMode::Shared)?
        {
            self.references.last_parents[number] = Some(parent);
        } else if !executor.defers(target, &target.table, key, &values, false) {
            executor.queue.memory.add_bytes(size_of::<Orphan>() + self.last_key().len())?;
            let values = executor.queue.memory.counted(values)?;
            self.references.orphans.push(Orphan { number, row_key: self.last_key().to_vec(), values });
        }
        Ok(())
    }

    /// Hands what is left to check to the statement's queue.
    pub(super) fn finish(mut self, executor: &mut Executor) {
        executor.count((self.target.branch, self.target.table.oid), self.usage);
        for (table, changed) in std::mem::take(&mut self.references.ancestors) {
            let target = Target { table, ..self.target.clone() };
            let references = References { changed, depth: self.references.depth, ..References::new(&target) };
            executor.queue.tables.push_back((target, references));
        }
        if !self.references.orphans.is_empty() || !self.references.changed.is_empty() {
            executor.queue.tables.push_back((self.target.clone(), self.references));
        }
    }
}

impl Executor<'_> {
    /// Carries out the foreign keys' actions, fails if any key is then broken, and fires the AFTER triggers.
    pub(crate) fn run_constraint_queue(&mut self) -> Result<()> {
        let transaction = self.transaction;
        while let Some((target, References { orphans, mut changed, depth, .. })) = self.queue.tables.pop_front() {
            let mut orphans = Bulk(orphans);
            transaction.at_tip(|| {
                self.follow_all(&target, &mut changed, depth)?;
                orphans.take_all().try_for_each(|orphan| self.require_parent(&target, orphan))
            })?;
        }
        if std::mem::take(&mut self.queue.has_repeated_keys) {
            run_unique_checks(self, false)?;
        }
        let mut events = std::mem::take(&mut self.queue.events);
        events.iter_mut().try_for_each(|each| each.fire_queued(self))?;
        events.iter().try_for_each(|each| each.finish(self))
    }

    /// Rows that have spilled are taken in batches.
    fn follow_all(&mut self, target: &Target, changed: &mut Spool, depth: usize) -> Result<()> {
        let pool_bytes = self.transaction.store().work_memory().limit();
        let batch_bytes = if changed.has_spilled() { pool_bytes / BATCH_DIVISOR } else { usize::MAX };
        let (width, mut rows) = (target.table.columns.len(), changed.take_all().peekable());
        while rows.peek().is_some() {
            let (mut batch, mut bytes) = (Bulk(Vec::new()), 0);
            while let Some(mut old) = rows.next_if(|_| bytes < batch_bytes).transpose()? {
                bytes += row_bytes(&old);
                let new = (old.len() > width).then(|| old.split_off(width));
                batch.push((old, new));
            }
            // A partition's part of a key is followed with the whole key, as an action may move its rows.
            for (child, key) in target
                .catalog
                .references_to(target.table.oid)
                .filter(|(child, key)| !child.inheritance.links.contains_key(&key.oid))
            {
                self.follow(target, child, key, &batch, depth)?;
            }
        }
        Ok(())
    }

    fn require_parent(&mut self, target: &Target, Orphan { number, row_key, values }: Orphan) -> Result<()> {
        self.tick()?;
        let (transaction, version) = (self.transaction, Version::Branch(target.branch));
        let (table, key) = (&target.table, &target.table.foreign_keys[number]);
        let parent = parent_key(&target.catalog, key, &values)?;
        if lock_parent(transaction, target.branch, key, &parent, LockMode::Shared)? {
            return Ok(());
        }
        // An action may since have changed, moved or deleted the row.
        let row = transaction
            .peek(&version, &row_key)?
            .map(|bytes| transaction.decode_row(&version, table, &bytes))
            .transpose()?;
        let is_unchanged = row.and_then(|row| key_values(&row, &key.columns)).as_ref() == Some(&values);
        let wanted = HashMap::from_iter([(values.clone(), ())]);
        if !is_unchanged && find_children(transaction, &version, &target.catalog, table, key, &wanted)?.is_empty() {
            return Ok(());
        }
        Err(violation::discreet(target, violation::missing_parent(&target.catalog, table, key, &values, self.env)))
    }

    /// Puts off a check that has failed until the commit, if the key is deferred.
    fn defers(&self, target: &Target, child: &Table, key: &ForeignKey, values: &[Value], lost_parent: bool) -> bool {
        let mut deferred = self.transaction.deferred();
        let is_deferred = deferred.covers(key);
        if is_deferred {
            let check = PendingCheck { branch: target.branch, child: child.oid, key: key.oid, lost_parent };
            deferred.pending.entry(check).or_default().insert(values.to_vec());
        }
        is_deferred
    }

    /// Applies one foreign key's action to the children of the changed rows.
    fn follow(
        &mut self,
        target: &Target,
        child: &Arc<Table>,
        key: &ForeignKey,
        changed: &[(Row, Option<Row>)],
        depth: usize,
    ) -> Result<()> {
        let gone = self.lock_gone_keys(target, key, changed)?;
        let mut children = Vec::new();
        for (table, part) in [(child.oid, key.oid)].into_iter().chain(target.catalog.parts_of(child.oid, key.oid)) {
            share_table(self, target, table)?;
            let table = target.catalog.table(table)?;
            let Some(part) = table.foreign_keys.iter().find(|own| own.oid == part) else { continue };
            let (found, positions) = (
                find_children(self.transaction, &Version::Branch(target.branch), &target.catalog, table, part, &gone)?,
                child.positions_in(table),
            );
            let reshaped = |row: Row| {
                if table.oid == child.oid {
                    row
                } else {
                    positions.iter().map(|at| at.map_or(Value::Null, |at| row[at].clone())).collect()
                }
            };
            children.extend(
                found.into_iter().map(|(row_key, row, values)| ((table, part), row_key, reshaped(row), values)),
            );
        }
        if children.is_empty() {
            return Ok(());
        }
        if depth >= MAX_CASCADE_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "foreign keys cascade more than {MAX_CASCADE_DEPTH} levels deep");
        }
        let (child_target, defaults) = self.host.bind_table(target.branch, &target.catalog, child)?;
        let deletes = |parent: Option<&Row>| parent.is_none() && key.on_delete == ReferentialAction::Cascade;
        let event_for = |parent: Option<&Row>| match action_for(key, parent) {
            ReferentialAction::NoAction | ReferentialAction::Restrict => None,
            _ => Some(if deletes(parent) { TriggerEvent::Delete } else { TriggerEvent::Update }),
        };
        let (events, checks) =
            (BTreeSet::from_iter(gone.values().filter_map(|parent| event_for(*parent))), RowChecks::default());
        let mut writer =
            RelationWriter::open(self, &child_target, &checks, &Vec::from_iter(events), || key.columns.clone())?;
        for ((table, part), row_key, old, values) in children {
            self.tick()?;
            let parent = gone[&values];
            let mut new = old.clone();
            for (place, (column, parent_column)) in key.columns.iter().zip(&key.parent_columns).enumerate() {
                new[*column] = match (action_for(key, parent), parent) {
                    (_, None) if !key.set_on_delete.is_empty() && !key.set_on_delete.contains(&place) => continue,
                    (ReferentialAction::Cascade, Some(parent)) => {
                        let (from, to) = (target.table.columns[*parent_column].ty, child.columns[*column].ty);
                        minuet_types::cast(parent[*parent_column].clone(), from, to, Coercion::Assignment, self.env)?
                    }
                    (ReferentialAction::Cascade | ReferentialAction::SetNull, _) => Value::Null,
                    (ReferentialAction::SetDefault, _) => self.eval_on_row(&defaults, *column, &old)?,
                    _ => old[*column].clone(),
                };
            }
            if new != old {
                // A trigger for an earlier child may have changed this one.
                if child_target.is_plain() || writer.still_holds(self, &row_key, &old)? {
                    writer.change(self, &row_key, old, (!deletes(parent)).then_some(new))?;
                }
            } else if action_for(key, parent) != ReferentialAction::NoAction
                || !self.defers(target, table, part, &values, true)
            {
                let error = violation::still_referenced(&target.catalog, child, key, &values, self.env);
                return Err(violation::discreet(target, error));
            }
        }
        writer.writers().for_each(|each| each.references.depth = depth + 1);
        writer.finish(self);
        Ok(())
    }

    /// The referenced values that the changes have taken away, each with what became of its row.
    fn lock_gone_keys<'c>(
        &mut self,
        target: &Target,
        key: &ForeignKey,
        changed: &'c [(Row, Option<Row>)],
    ) -> Result<HashMap<Row, Option<&'c Row>>> {
        let mut gone = HashMap::default();
        for (old, new) in changed {
            self.tick()?;
            let Some(values) = key_values(old, &key.parent_columns) else { continue };
            if new.as_ref().is_some_and(|new| key_values(new, &key.parent_columns).as_ref() == Some(&values)) {
                continue;
            }
            let parent = parent_key(&target.catalog, key, &values)?;
            let is_replaced = lock_parent(self.transaction, target.branch, key, &parent, LockMode::Exclusive)?;
            if !is_replaced || action_for(key, new.as_ref()) != ReferentialAction::NoAction {
                gone.insert(values, new.as_ref());
            }
        }
        Ok(gone)
    }
}

fn differ(old: &[Value], new: &[Value], columns: &[usize]) -> bool {
    columns.iter().any(|column| old[*column] != new[*column])
}

fn action_for(key: &ForeignKey, new_parent: Option<&Row>) -> ReferentialAction {
    if new_parent.is_some() { key.on_update } else { key.on_delete }
}

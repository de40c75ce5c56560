//! The work on foreign keys that waits for the end of the statement, when all its parts have written.
//!
//! A new child locks its parent at once, and is queued only if the parent is missing. A parent that is deleted or
//! rekeyed is always queued. An action's own changes join the end of the queue, as they do in PostgreSQL.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use minuet_catalog::{ForeignKey, PendingCheck, ReferentialAction, Table, Version};
use minuet_planner::Target;
use minuet_storage::LockMode;
use minuet_types::{Coercion, Result, Value, bail};

use super::foreign::{find_children, key_values, lock_parent, parent_key};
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
    memory: RowReservation<'a>,
}

impl<'a> ConstraintQueue<'a> {
    pub fn new(memory: RowReservation<'a>) -> ConstraintQueue<'a> {
        ConstraintQueue { tables: VecDeque::new(), memory }
    }
}

/// What one writer leaves for the queue.
pub(super) struct References {
    is_referenced: bool,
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
            last_parents: vec![None; target.table.foreign_keys.len()],
            orphans: Vec::new(),
            changed: Spool::default(),
            depth: 0,
        }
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
        let differs = |columns: &[usize]| {
            old.zip(new).is_none_or(|(old, new)| columns.iter().any(|column| old[*column] != new[*column]))
        };
        for (number, key) in target.table.foreign_keys.iter().enumerate().filter(|(_, key)| differs(&key.columns)) {
            if let Some(values) = new.and_then(|new| key_values(new, &key.columns)) {
                self.note_child(executor, number, values)?;
            }
        }
        if let Some(old) = old.filter(|_| self.references.is_referenced)
            && target.catalog.references_to(target.table.oid).any(|(_, key)| differs(&key.parent_columns))
        {
            self.references.changed.push(executor, [old, new.unwrap_or_default()].concat())?;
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
    pub(super) fn finish(self, executor: &mut Executor) {
        executor.count((self.target.branch, self.target.table.oid), self.usage);
        if !self.references.orphans.is_empty() || !self.references.changed.is_empty() {
            executor.queue.tables.push_back((self.target.clone(), self.references));
        }
    }
}

impl Executor<'_> {
    /// Carries out the foreign keys' actions, and fails if any key is then broken.
    pub(crate) fn run_constraint_queue(&mut self) -> Result<()> {
        let transaction = self.transaction;
        while let Some((target, References { orphans, mut changed, depth, .. })) = self.queue.tables.pop_front() {
            let mut orphans = Bulk(orphans);
            transaction.at_tip(|| {
                self.follow_all(&target, &mut changed, depth)?;
                orphans.take_all().try_for_each(|orphan| self.require_parent(&target, orphan))
            })?;
        }
        Ok(())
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
            for (child, key) in target.catalog.references_to(target.table.oid) {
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
        if !is_unchanged && find_children(transaction, &version, table, key, &wanted)?.is_empty() {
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
        share_table(self, target, child.oid)?;
        let children = find_children(self.transaction, &Version::Branch(target.branch), child, key, &gone)?;
        if children.is_empty() {
            return Ok(());
        }
        if depth >= MAX_CASCADE_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "foreign keys cascade more than {MAX_CASCADE_DEPTH} levels deep");
        }
        let (child_target, defaults) = self.host.bind_table(target.branch, &target.catalog, child)?;
        let mut writer = TableWriter::open(self, &child_target)?;
        writer.references.depth = depth + 1;
        for (row_key, old, values) in children {
            self.tick()?;
            let parent = gone[&values];
            let mut new = old.clone();
            for (column, parent_column) in key.columns.iter().zip(&key.parent_columns) {
                new[*column] = match (action_for(key, parent), parent) {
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
                let is_deleted = parent.is_none() && key.on_delete == ReferentialAction::Cascade;
                writer.replace(self, &row_key, &old, (!is_deleted).then_some(&mut new))?;
            } else if action_for(key, parent) != ReferentialAction::NoAction
                || !self.defers(target, child, key, &values, true)
            {
                let error = violation::still_referenced(&target.catalog, child, key, &values, self.env);
                return Err(violation::discreet(target, error));
            }
        }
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

fn action_for(key: &ForeignKey, new_parent: Option<&Row>) -> ReferentialAction {
    if new_parent.is_some() { key.on_update } else { key.on_delete }
}

//! A statement's writes to its target: triggers, the choice of a partition or a child, and the tests of policies and views.
//!
//! Rows come and go in the shape of the target. Each table that they reach has a [`TableWriter`], and its own shape.

use minuet_catalog::{Index, PartitionBound, TriggerEvent, TriggerTiming, Version, layout};
use minuet_planner::{CheckStage, Destination, Member, OnConflict, RowChecks, Target};
use minuet_types::{Error, Result, SqlState, Value, error};

use super::rewrite::Verdict;
use super::table::{TableWriter, share_table};
use super::trigger::{AfterEvents, RowEvent};
use super::violation;
use crate::{Executor, Row};

pub(super) struct RelationWriter<'t> {
    pub target: &'t Target,
    checks: &'t RowChecks,
    /// The target's own writer. A view has none.
    own: Option<TableWriter<'t>>,
    /// Those of the members that rows have reached.
    leaves: Vec<Leaf<'t>>,
    /// The last that was written to.
    last: Place,
    /// None if there is no trigger to fire.
    after: Option<Box<AfterEvents>>,
    /// The transaction's count of writes before the statement's first.
    earlier_writes: u64,
}

struct Leaf<'t> {
    member: usize,
    writer: TableWriter<'t>,
    /// For each of its positions, the target's.
    sources: Vec<Option<usize>>,
}

/// None stands for the target itself, and a number for one of the leaves.
pub(super) type Place = Option<usize>;

/// A row that is ready to be inserted, in the shape of its table.
pub(super) struct Proposed {
    place: Place,
    row: Row,
}

fn changed_by_trigger() -> Error {
    Error::new(
        SqlState::TRIGGERED_DATA_CHANGE_VIOLATION,
        "tuple to be changed was already modified by an operation triggered by the current command",
    )
    .with_hint("Consider using an AFTER trigger instead of a BEFORE trigger to propagate changes to other rows.")
}

impl<'t> RelationWriter<'t> {
    /// Fires the BEFORE STATEMENT triggers. `assigned` has the positions that an update sets.
    pub fn open(
        executor: &mut Executor,
        target: &'t Target,
        checks: &'t RowChecks,
        events: &[TriggerEvent],
        assigned: impl FnOnce() -> Vec<usize>,
    ) -> Result<RelationWriter<'t>> {
        let transaction = executor.transaction;
        let own =
            (!target.is_view()).then(|| transaction.at_tip(|| TableWriter::open(executor, target))).transpose()?;
        let earlier_writes = transaction.storage().write_count();
        let has_triggers = !target.rules.triggers.is_empty()
            || target.rules.members.iter().any(|member| !member.table.triggers.is_empty());
        let after = has_triggers
            .then(|| AfterEvents::begin(executor, target, events, &assigned()).map(Box::new))
            .transpose()?;
        Ok(RelationWriter { target, checks, own, leaves: Vec::new(), last: None, after, earlier_writes })
    }

    /// For a target that is a table.
    pub fn own(&mut self) -> Result<&mut TableWriter<'t>> {
        self.writer(None)
    }

    fn writer(&mut self, place: Place) -> Result<&mut TableWriter<'t>> {
        self.last = place;
        match place {
            Some(leaf) => Ok(&mut self.leaves[leaf].writer),
            None => self.own.as_mut().ok_or_else(|| Error::internal("a view has no rows")),
        }
    }

    fn target_at(&self, place: Place) -> &'t Target {
        place.map_or(self.target, |leaf| self.leaves[leaf].writer.target)
    }

    /// The key of the row last written.
    pub fn last_key(&mut self) -> Value {
        self.writer(self.last).map_or(Value::Null, |writer| Value::Bytes(writer.last_key().into()))
    }

    pub fn last_place(&self) -> Place {
        self.last
    }

    /// Whether the transaction has written anything since the statement began, as a function or a trigger may have.
    pub fn follows_other_writes(&self, executor: &Executor) -> bool {
        executor.transaction.storage().write_count() != self.earlier_writes
    }

    fn leaf(&mut self, executor: &Executor, member: usize) -> Result<Place> {
        if let Some(known) = self.leaves.iter().rposition(|leaf| leaf.member == member) {
            return Ok(Some(known));
        }
        let (Target { branch, catalog, table: root, .. }, Member { table, target }) =
            (self.target, &self.target.rules.members[member]);
        let target = match target.get() {
            Some(target) => target,
            None => {
                let (bound, _) = executor.host.bind_table(*branch, catalog, table)?;
                target.get_or_init(|| Target { shows_rows: self.target.shows_rows, ..bound })
            }
        };
        let writer = executor.transaction.at_tip(|| TableWriter::open(executor, target))?;
        self.leaves.push(Leaf { member, writer, sources: table.positions_in(root) });
        Ok(Some(self.leaves.len() - 1))
    }

    /// Where a new row belongs.
    fn route(&mut self, executor: &mut Executor, row: &[Value]) -> Result<Place> {
        let Some(mut router) = self.target.rules.router.as_ref() else { return Ok(None) };
        if !executor.fits_partition(&self.target.rules, row)? {
            return Err(violation::outside_partition(self.target, row, executor.env));
        }
        loop {
            let key = executor.eval_each_on_row(&router.keys, row)?;
            match PartitionBound::find(router.bounds.iter(), &key).map(|place| &router.destinations[place]) {
                Some(Destination::Member(member)) => return self.leaf(executor, *member),
                Some(Destination::Router(inner)) => router = inner,
                None => return Err(violation::no_partition(self.target, router, row, executor.env)),
            }
        }
    }

    /// The table that has the row with this key.
    pub fn place_of(&mut self, executor: &Executor, key: &[u8]) -> Result<Place> {
        let has_it = |member: &Member| layout::storage_of(key) == Some(member.table.storage);
        self.target.rules.members.iter().position(has_it).map_or(Ok(None), |member| self.leaf(executor, member))
    }

    /// `rest` has the values of the columns that only that table has.
    fn to_shape_of(&self, place: Place, row: Row, rest: &[Value]) -> Row {
        let Some(leaf) = place else { return row };
        let value = |(at, source): (usize, &Option<usize>)| {
            source.map_or(rest.get(at), |source| row.get(source)).cloned().unwrap_or_default()
        };
        self.leaves[leaf].sources.iter().enumerate().map(value).collect()
    }

    fn to_own_shape(&self, place: Place, row: Row) -> Row {
        let Some(leaf) = place else { return row };
        let mut own = vec![Value::Null; self.target.table.columns.len()];
        for (value, source) in row.into_iter().zip(&self.leaves[leaf].sources) {
            if let Some(source) = source {
                own[*source] = value;
            }
        }
        own
    }

    /// `row` has the shape of the table at `place`.
    pub fn check(&self, executor: &mut Executor, stage: CheckStage, place: Place, row: &[Value]) -> Result<()> {
        let mut tests = self.checks.tests.iter().filter(|test| test.stage == stage).peekable();
        if tests.peek().is_some() {
            let mut row = row.to_vec();
            executor.generate(&self.target_at(place).rules, &mut row)?;
            executor.load(&self.checks.row, &self.to_own_shape(place, row));
        }
        for test in tests {
            if !test.condition.holds(executor)? {
                return Err(test.error.clone());
            }
        }
        Ok(())
    }

    /// Fires the row triggers that come before a change, or stand in for it. False if one of them skips the row.
    fn before(
        &self,
        executor: &mut Executor,
        place: Place,
        event: TriggerEvent,
        old: Option<&[Value]>,
        new: Option<&mut Row>,
    ) -> Result<bool> {
        let timing = if self.target.is_view() { TriggerTiming::InsteadOf } else { TriggerTiming::Before };
        self.after
            .as_ref()
            .map_or(Ok(true), |after| after.fire_row_triggers(executor, self.target_at(place), timing, event, old, new))
    }

    /// Tests the row that was written, and queues the triggers that come after it.
    fn written(&mut self, executor: &mut Executor, place: Place, change: RowEvent) -> Result<()> {
        if let Some(new) = change.new {
            self.check(executor, CheckStage::Written, place, new)?;
        }
        let target = self.target_at(place);
        self.after.as_mut().map_or(Ok(()), |after| after.note(executor, target, change))
    }

    /// None if a trigger skips the row.
    pub fn propose(&mut self, executor: &mut Executor, row: Row) -> Result<Option<Proposed>> {
        let place = self.route(executor, &row)?;
        let mut row = self.to_shape_of(place, row, &[]);
        if !self.before(executor, place, TriggerEvent::Insert, None, Some(&mut row))? {
            return Ok(None);
        }
        let is_inherited = |target: &Target| {
            target.table.triggers.iter().any(|each| target.table.inheritance.links.contains_key(&each.oid))
        };
        if self.after.is_some()
            && place.is_some()
            && is_inherited(self.target_at(place))
            && !executor.fits_partition(&self.target_at(place).rules, &row)?
        {
            return Err(Error::unsupported("moving row to another partition during a BEFORE FOR EACH ROW trigger"));
        }
        self.check(executor, CheckStage::Insert, place, &row).map(|()| Some(Proposed { place, row }))
    }

    pub fn add(&mut self, executor: &mut Executor, Proposed { place, mut row }: Proposed) -> Result<Row> {
        if !self.target.is_view() {
            let (transaction, writer) = (executor.transaction, self.writer(place)?);
            transaction.at_tip(|| writer.insert(executor, &mut row))?;
        }
        self.written(executor, place, RowEvent { event: TriggerEvent::Insert, old: None, new: Some(&row) })?;
        Ok(self.to_own_shape(place, row))
    }

    /// Returns the row as it was written, unless a trigger skipped it.
    #[inline]
    pub fn insert(&mut self, executor: &mut Executor, row: Row) -> Result<Option<Row>> {
        self.propose(executor, row)?.map(|proposed| self.add(executor, proposed)).transpose()
    }

    /// The key and the values of the row that the proposed one conflicts with, and the proposed one itself.
    pub fn find_conflict(
        &mut self,
        executor: &mut Executor,
        proposed: &mut Proposed,
        clause: &OnConflict,
    ) -> Result<Option<(Vec<u8>, [Row; 2])>> {
        let (Proposed { place, row }, catalog, transaction) = (proposed, &self.target.catalog, executor.transaction);
        if self.target.is_view() {
            return Ok(None);
        }
        let table = &self.target_at(*place).table;
        let is_arbiter = |index: &&std::sync::Arc<Index>| {
            let tables = [table].into_iter().chain(catalog.partition_ancestors(table));
            let mut lineage = tables.scan(Some(index.oid), |own, table| {
                std::mem::replace(own, table.inheritance.links.get(&(*own)?).copied())
            });
            (index.is_unique() || index.is_exclusion())
                && index.is_valid()
                && (clause.takes_any_index
                    || lineage.any(|oid| clause.arbiters.iter().any(|arbiter| arbiter.oid == oid)))
        };
        let writer = self.writer(*place)?;
        let found = transaction.at_tip(|| {
            writer.complete(executor, row)?;
            table
                .indexes
                .iter()
                .filter(is_arbiter)
                .find_map(|index| writer.find_twin(executor, index, row).transpose())
                .transpose()
        })?;
        Ok(found.map(|(key, old)| (key, [old, row.clone()].map(|row| self.to_own_shape(*place, row)))))
    }

    /// Locks a row that is about to be changed.
    pub fn lock(&mut self, executor: &Executor, key: &[u8]) -> Result<()> {
        let place = self.place_of(executor, key)?;
        self.writer(place)?.lock(executor.transaction, key)
    }

    /// Whether the row is as the statement read it.
    pub fn still_holds(&mut self, executor: &Executor, key: &[u8], row: &[Value]) -> Result<bool> {
        let place = self.place_of(executor, key)?;
        let stored = self.stored_row(executor, place, key)?;
        Ok(stored.is_some_and(|stored| self.to_own_shape(place, stored) == row))
    }

    fn stored_row(&self, executor: &Executor, place: Place, key: &[u8]) -> Result<Option<Row>> {
        let (transaction, version) = (executor.transaction, Version::Branch(self.target.branch));
        let decode = |bytes: Vec<u8>| transaction.decode_row(&version, &self.target_at(place).table, &bytes);
        transaction.at_tip(|| transaction.get(&version, key)?.map(decode).transpose())
    }

    /// Fails if anything has written the row since the statement began. Its old values would then be out of date.
    pub fn require_untouched(&self, executor: &Executor, key: &[u8]) -> Result<()> {
        let is_touched = executor.transaction.has_written_since(self.earlier_writes, self.target.branch, key)?;
        if is_touched { Err(changed_by_trigger()) } else { Ok(()) }
    }

    /// Updates a row, or deletes it. Returns the new row or else the old one, unless a trigger skipped it.
    #[inline]
    pub fn change(
        &mut self,
        executor: &mut Executor,
        key: &[u8],
        old: Row,
        mut new: Option<Row>,
    ) -> Result<Option<Row>> {
        if let Some(writer) = self.own.as_mut().filter(|_| self.target.is_plain() && self.checks.tests.is_empty()) {
            executor.transaction.at_tip(|| writer.replace(executor, key, &old, new.as_deref_mut()))?;
            return Ok(new.or(Some(old)));
        }
        self.change_with_triggers(executor, key, old, new)
    }

    fn change_with_triggers(
        &mut self,
        executor: &mut Executor,
        key: &[u8],
        old: Row,
        new: Option<Row>,
    ) -> Result<Option<Row>> {
        if !self.target.rules.rewrites.is_empty() {
            let (event, count) = (
                if new.is_some() { TriggerEvent::Update } else { TriggerEvent::Delete },
                executor.transaction.storage().write_count(),
            );
            if let Verdict::Replaced(row) =
                executor.run_rules(self.target, RowEvent { event, old: Some(&old), new: new.as_deref() }, |_| true)?
            {
                return Ok(row);
            }
            if !self.target.is_view() && executor.transaction.has_written_since(count, self.target.branch, key)? {
                return Err(changed_by_trigger());
            }
        }
        let (place, transaction) = (self.place_of(executor, key)?, executor.transaction);
        let has_more = place.is_some_and(|leaf| self.leaves[leaf].sources.contains(&None));
        let rest = if has_more { self.stored_row(executor, place, key)?.unwrap_or_default() } else { Vec::new() };
        let (old, mut new) = (self.to_shape_of(place, old, &rest), new.map(|new| self.to_shape_of(place, new, &rest)));
        let event = if new.is_some() { TriggerEvent::Update } else { TriggerEvent::Delete };
        if !self.target.is_view() {
            self.lock(executor, key)?;
        }
        if !self.before_change(executor, place, key, event, &old, new.as_mut())? {
            return Ok(None);
        }
        if let Some(row) = new.as_ref().filter(|_| self.target.rules.router.is_some())
            && !executor.fits_partition(&self.target_at(place).rules, row)?
        {
            let row = self.to_own_shape(place, row.clone());
            return self.move_row(executor, place, key, old, row);
        }
        new.iter().try_for_each(|new| self.check(executor, CheckStage::Update, place, new))?;
        if !self.target.is_view() {
            let writer = self.writer(place)?;
            transaction.at_tip(|| writer.replace(executor, key, &old, new.as_deref_mut()))?;
        }
        self.written(executor, place, RowEvent { event, old: Some(&old), new: new.as_deref() })?;
        Ok(Some(self.to_own_shape(place, new.unwrap_or(old))))
    }

    fn before_change(
        &self,
        executor: &mut Executor,
        place: Place,
        key: &[u8],
        event: TriggerEvent,
        old: &[Value],
        new: Option<&mut Row>,
    ) -> Result<bool> {
        let (transaction, count) = (executor.transaction, executor.transaction.storage().write_count());
        let goes_on = self.before(executor, place, event, Some(old), new)?;
        let has_written =
            self.after.is_some() && !self.target.is_view() && transaction.storage().write_count() != count;
        if goes_on && has_written && transaction.has_written_since(count, self.target.branch, key)? {
            return Err(changed_by_trigger());
        }
        Ok(goes_on)
    }

    /// An update that takes a row to another partition. Row triggers see a deletion and an insertion.
    fn move_row(
        &mut self,
        executor: &mut Executor,
        from: Place,
        key: &[u8],
        old: Row,
        new: Row,
    ) -> Result<Option<Row>> {
        let (to, transaction) = (self.route(executor, &new)?, executor.transaction);
        if !self.before_change(executor, from, key, TriggerEvent::Delete, &old, None)? {
            return Ok(None);
        }
        let mut row = self.to_shape_of(to, new, &[]);
        let is_kept = self.before(executor, to, TriggerEvent::Insert, None, Some(&mut row))?;
        let moved = is_kept.then(|| self.to_shape_of(from, self.to_own_shape(to, row.clone()), &[]));
        let writer = self.writer(from)?;
        transaction.at_tip(|| writer.move_out(executor, key, &old, moved.as_deref()))?;
        if is_kept {
            self.check(executor, CheckStage::Update, to, &row)?;
            let writer = self.writer(to)?;
            transaction.at_tip(|| writer.insert(executor, &mut row))?;
            self.check(executor, CheckStage::Written, to, &row)?;
        }
        let (source, destination) = (self.target_at(from), self.target_at(to));
        if let Some(after) = &mut self.after {
            after.note_move(executor, (source, &old), is_kept.then_some((destination, &row)))?;
        }
        Ok(is_kept.then(|| self.to_own_shape(to, row)))
    }

    pub fn writers(&mut self) -> impl Iterator<Item = &mut TableWriter<'t>> {
        self.own.iter_mut().chain(self.leaves.iter_mut().map(|leaf| &mut leaf.writer))
    }

    /// Hands what is left to check and to fire to the statement's queue.
    pub fn finish(self, executor: &mut Executor) {
        self.own
            .into_iter()
            .chain(self.leaves.into_iter().map(|leaf| leaf.writer))
            .for_each(|writer| writer.finish(executor));
        executor.queue.events.extend(self.after.map(|after| *after));
    }
}

/// For a writer that does not come back for more: keeps DDL off the partitions too.
pub(super) fn share_members(executor: &Executor, target: &Target) -> Result<()> {
    target.rules.members.iter().try_for_each(|member| share_table(executor, target, member.table.oid))
}

pub(super) fn second_time(command: &str) -> Error {
    error!(CARDINALITY_VIOLATION, "{command} command cannot affect row a second time")
}

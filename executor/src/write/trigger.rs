//! Firing triggers. Those that come after a change wait for the end of the statement, and for its foreign keys.

use minuet_catalog::{PendingTrigger, Table, TriggerEvent, TriggerTiming};
use minuet_planner::{BoundTrigger, Target};
use minuet_types::{Error, Result, Type, Value, bail};

use super::Firing;
use crate::{Executor, Row, Spool};

const EVENTS: [TriggerEvent; 3] = [TriggerEvent::Insert, TriggerEvent::Delete, TriggerEvent::Update];

/// One row's change, in the shape of its table.
#[derive(Clone, Copy)]
pub(super) struct RowEvent<'r> {
    pub event: TriggerEvent,
    pub old: Option<&'r [Value]>,
    pub new: Option<&'r [Value]>,
}

/// The triggers of one statement's changes to one target.
pub(crate) struct AfterEvents {
    /// The statement's target, and then the tables below it that rows have reached. Each with its row type.
    tables: Vec<(Target, Type)>,
    events: Vec<TriggerEvent>,
    /// The names of the columns that an update sets.
    assigned: Vec<String>,
    is_replica: bool,
    /// For each firing: the places of its table, its trigger and its event, and its old and its new record.
    queued: Spool,
    /// For each of [`EVENTS`], the old rows and the new rows, if any trigger wants them. They have the target's shape.
    transitions: [Option<[Spool; 2]>; 3],
}

pub(super) fn record(table: &Table, ty: Type, row: Option<&[Value]>) -> Value {
    row.map_or(Value::Null, |row| ty.record(table.live_columns().map(|(position, _)| row[position].clone())))
}

impl AfterEvents {
    /// Fires the BEFORE STATEMENT triggers.
    pub(super) fn begin(
        executor: &mut Executor,
        target: &Target,
        events: &[TriggerEvent],
        assigned: &[usize],
    ) -> Result<AfterEvents> {
        let table = &target.table;
        let is_derived = |column: &&minuet_catalog::Column| {
            column.generation().is_some_and(|sql| assigned.iter().any(|at| sql.reads_column(table.columns[*at].id)))
        };
        let assigned = assigned.iter().map(|at| &table.columns[*at]).chain(table.columns.iter().filter(is_derived));
        let wants_rows = |event| {
            let mut triggers = table.triggers.iter().filter(|trigger| trigger.events.contains(&event));
            triggers.any(|trigger| trigger.old_table.is_some() || trigger.new_table.is_some()).then(Default::default)
        };
        let after = AfterEvents {
            tables: vec![(target.clone(), table.row_type()?)],
            events: events.to_vec(),
            assigned: assigned.map(|column| column.name.clone()).collect(),
            is_replica: executor.host.is_replica(),
            queued: Spool::default(),
            transitions: EVENTS.map(wants_rows),
        };
        events.iter().try_for_each(|event| after.fire_statement_triggers(executor, TriggerTiming::Before, *event))?;
        Ok(after)
    }

    fn row_type(&self, target: &Target) -> Result<Type> {
        let known = self.tables.iter().find(|(known, _)| known.table.oid == target.table.oid);
        known.map_or_else(|| target.table.row_type(), |(_, ty)| Ok(*ty))
    }

    /// Apart from its timing and its level.
    fn applies(&self, executor: &mut Executor, table: &Table, bound: &BoundTrigger, change: RowEvent) -> Result<bool> {
        let trigger = &bound.trigger;
        let is_set = |(_, column): (usize, &minuet_catalog::Column)| {
            trigger.columns.contains(&column.id) && self.assigned.contains(&column.name)
        };
        if !trigger.events.contains(&change.event)
            || !trigger.is_enabled(self.is_replica)
            || change.event == TriggerEvent::Update && !trigger.columns.is_empty() && !table.live_columns().any(is_set)
        {
            return Ok(false);
        }
        let Some(condition) = &bound.condition else { return Ok(true) };
        let mut both = change.old.unwrap_or_default().to_vec();
        both.resize(table.columns.len(), Value::Null);
        both.extend_from_slice(change.new.unwrap_or_default());
        Ok(executor.eval_on_row(condition, 0, &both)?.as_bool() == Some(true))
    }

    fn fire(
        &self,
        executor: &Executor,
        target: &Target,
        bound: &BoundTrigger,
        event: TriggerEvent,
        rows: [Value; 2],
    ) -> Result<Value> {
        let transitions = self.transitions.get(event as usize).and_then(Option::as_ref);
        executor.fire(target, self.row_type(target)?, bound, event, rows, transitions)
    }

    pub(super) fn fire_statement_triggers(
        &self,
        executor: &mut Executor,
        timing: TriggerTiming,
        event: TriggerEvent,
    ) -> Result<()> {
        let target = &self.tables[0].0;
        for bound in
            target.rules.triggers.iter().filter(|each| each.trigger.timing == timing && !each.trigger.is_for_each_row)
        {
            if self.applies(executor, &target.table, bound, RowEvent { event, old: None, new: None })? {
                self.fire(executor, target, bound, event, Default::default())?;
            }
        }
        Ok(())
    }

    /// For BEFORE and INSTEAD OF. Each may replace the new row. False if one of them skips it.
    pub(super) fn fire_row_triggers(
        &self,
        executor: &mut Executor,
        target: &Target,
        timing: TriggerTiming,
        event: TriggerEvent,
        old: Option<&[Value]>,
        mut new: Option<&mut Row>,
    ) -> Result<bool> {
        let table = &target.table;
        for bound in
            target.rules.triggers.iter().filter(|each| each.trigger.timing == timing && each.trigger.is_for_each_row)
        {
            // Generated columns are computed afterwards.
            for (position, _) in &target.rules.generated {
                new.iter_mut().for_each(|new| new[*position] = Value::Null);
            }
            let change = RowEvent { event, old, new: new.as_deref().map(Vec::as_slice) };
            if !self.applies(executor, table, bound, change)? {
                continue;
            }
            let ty = self.row_type(target)?;
            let rows = [change.old, change.new].map(|row| record(table, ty, row));
            match (self.fire(executor, target, bound, event, rows)?, &mut new) {
                (Value::Null, _) => return Ok(false),
                (Value::Record(fields), Some(new)) if fields.len() == table.live_columns().count() => {
                    table
                        .live_columns()
                        .zip(fields.iter())
                        .for_each(|((position, _), (_, value))| new[position] = value.clone());
                }
                (_, Some(_)) => bail!(
                    DATATYPE_MISMATCH,
                    "returned row structure does not match the structure of the triggering table"
                ),
                (_, None) => {}
            }
        }
        Ok(true)
    }

    /// For a row that has been written to `target`.
    pub(super) fn note(&mut self, executor: &mut Executor, target: &Target, change: RowEvent) -> Result<()> {
        self.keep_row(executor, change.event, false, change.old.map(|old| (target, old)))?;
        self.keep_row(executor, change.event, true, change.new.map(|new| (target, new)))?;
        self.queue_row_triggers(executor, target, change)
    }

    /// For a row that an update has taken to another partition.
    pub(super) fn note_move(
        &mut self,
        executor: &mut Executor,
        old: (&Target, &[Value]),
        new: Option<(&Target, &[Value])>,
    ) -> Result<()> {
        self.keep_row(executor, TriggerEvent::Update, false, Some(old))?;
        self.keep_row(executor, TriggerEvent::Update, true, new)?;
        self.queue_row_triggers(
            executor,
            old.0,
            RowEvent { event: TriggerEvent::Delete, old: Some(old.1), new: None },
        )?;
        new.map_or(Ok(()), |(target, row)| {
            self.queue_row_triggers(
                executor,
                target,
                RowEvent { event: TriggerEvent::Insert, old: None, new: Some(row) },
            )
        })
    }

    fn keep_row(
        &mut self,
        executor: &Executor,
        event: TriggerEvent,
        is_new: bool,
        row: Option<(&Target, &[Value])>,
    ) -> Result<()> {
        let (Some(spools), Some((target, row))) = (&mut self.transitions[event as usize], row) else { return Ok(()) };
        let (own, table) = (&self.tables[0].0.table, &target.table);
        let place = |position, name| if own.oid == table.oid { Some(position) } else { table.position(name) };
        let values = own
            .live_columns()
            .map(|(position, column)| place(position, &column.name).map_or(Value::Null, |at| row[at].clone()));
        spools[usize::from(is_new)].push(executor, values.collect())
    }

    fn queue_row_triggers(&mut self, executor: &mut Executor, target: &Target, change: RowEvent) -> Result<()> {
        for (number, bound) in target.rules.triggers.iter().enumerate() {
            if bound.trigger.timing != TriggerTiming::After
                || !bound.trigger.is_for_each_row
                || !self.applies(executor, &target.table, bound, change)?
            {
                continue;
            }
            let place = match self.tables.iter().position(|(known, _)| known.table.oid == target.table.oid) {
                Some(place) => place,
                None => {
                    self.tables.push((target.clone(), target.table.row_type()?));
                    self.tables.len() - 1
                }
            };
            let places = [place, number, change.event as usize].map(|place| Value::Int(place as i64));
            let rows = [change.old, change.new].map(|row| record(&target.table, self.tables[place].1, row));
            self.queued.push(executor, places.into_iter().chain(rows).collect())?;
        }
        Ok(())
    }

    /// A deferred trigger goes on to wait for the end of the transaction.
    pub(super) fn fire_queued(&mut self, executor: &mut Executor) -> Result<()> {
        for queued in self.queued.take_all() {
            let Ok([Value::Int(table), Value::Int(trigger), Value::Int(event), old, new]) =
                <[Value; 5]>::try_from(executor.tick().and(queued)?)
            else {
                return Err(Error::internal("a queued trigger is damaged"));
            };
            let (target, event) = (&self.tables[table as usize].0, EVENTS[event as usize]);
            let bound = &target.rules.triggers[trigger as usize];
            let (transaction, trigger) = (executor.transaction, &bound.trigger);
            if trigger.deferral.is_some_and(|deferral| transaction.deferred().defers(trigger.oid, deferral)) {
                let pending = PendingTrigger {
                    branch: target.branch,
                    table: target.table.oid,
                    trigger: trigger.clone(),
                    event,
                    old,
                    new,
                };
                transaction.deferred().triggers.push(pending);
            } else {
                self.fire(executor, target, bound, event, [old, new])?;
            }
        }
        Ok(())
    }

    pub(super) fn finish(&self, executor: &mut Executor) -> Result<()> {
        self.events
            .iter()
            .rev()
            .try_for_each(|event| self.fire_statement_triggers(executor, TriggerTiming::After, *event))
    }
}

impl Executor<'_> {
    pub(super) fn fire(
        &self,
        target: &Target,
        row_type: Type,
        bound: &BoundTrigger,
        event: TriggerEvent,
        [old, new]: [Value; 2],
        transitions: Option<&[Spool; 2]>,
    ) -> Result<Value> {
        let (trigger, table) = (&*bound.trigger, &target.table);
        self.host.fire_trigger(Firing {
            function: &bound.function,
            trigger,
            event,
            relation: table.oid,
            schema_name: target.catalog.schema(table.schema).map_or("", |schema| &schema.name),
            table_name: &table.name,
            row_type,
            old,
            new,
            old_rows: transitions.filter(|_| trigger.old_table.is_some()).map(|[old, _]| old),
            new_rows: transitions.filter(|_| trigger.new_table.is_some()).map(|[_, new]| new),
        })
    }

    /// It does nothing if the trigger has been dropped since.
    pub fn fire_deferred(&self, target: &Target, pending: PendingTrigger) -> Result<()> {
        let Some(bound) = target.rules.triggers.iter().find(|each| each.trigger.oid == pending.trigger.oid) else {
            return Ok(());
        };
        self.fire(target, target.table.row_type()?, bound, pending.event, [pending.old, pending.new], None).map(drop)
    }

    pub fn fire_truncate_triggers(&mut self, target: &Target, timing: TriggerTiming) -> Result<()> {
        AfterEvents::begin(self, target, &[], &[])?.fire_statement_triggers(self, timing, TriggerEvent::Truncate)
    }
}

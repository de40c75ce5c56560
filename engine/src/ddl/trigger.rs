//! Making and changing triggers.

use super::object::trigger_named;
use super::remove::Doomed;
use std::sync::Arc;

use minuet_catalog::access::Privileges;
use minuet_catalog::{Object, Oid, Relation, Table, Trigger, TriggerEnabled, TriggerEvent, TriggerTiming};
use minuet_planner::bind::Definition;
use minuet_planner::syntax::{TriggerChange, TriggerSpec};
use minuet_types::{Error, Result, SqlState, bail, error};

use super::{Change, Need, for_relation, position_of};
use crate::context::Context;

pub(super) fn create_trigger<'a>(context: &'a Context<'a>, spec: &TriggerSpec) -> Result<()> {
    let (mut change, relation) = for_relation(context, &spec.relation, Need::AnyOf(Privileges::TRIGGER))?;
    check_kind(&relation, spec)?;
    change.editor.lock_table(relation.oid())?;
    let trigger = change.trigger_of(&relation, spec)?;
    if let Ok(old) = trigger_named(&relation.object(), "trigger", &spec.name)
        && spec.or_replace
    {
        require_own(&relation.object(), old)?;
    }
    change.put_trigger(relation.oid(), trigger, spec.or_replace)?;
    if let Relation::Table(old) = &relation { change.pass_down(old) } else { Ok(()) }
}

/// A partition's copy of its parent's trigger changes only with that one.
fn require_own(object: &Object, trigger: &Trigger) -> Result<()> {
    if matches!(object, Object::Table(table) if table.inheritance.links.contains_key(&trigger.oid)) {
        bail!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "trigger {} on table {} belongs to a trigger of its parent",
            trigger.name,
            object.name()
        );
    }
    Ok(())
}

/// Which triggers a table can have, and which a view.
fn check_kind(relation: &Relation, spec: &TriggerSpec) -> Result<()> {
    let (name, is_instead, truncates) =
        (relation.name(), spec.timing == TriggerTiming::InsteadOf, spec.events.contains(&TriggerEvent::Truncate));
    let unsuited = match relation.kind() {
        "table" if is_instead => Some("Tables cannot have INSTEAD OF triggers."),
        "view" if !is_instead && spec.is_for_each_row => Some("Views cannot have row-level BEFORE or AFTER triggers."),
        "view" if truncates => Some("Views cannot have TRUNCATE triggers."),
        "view" if !spec.transitions.is_empty() => Some("Triggers on views cannot have transition tables."),
        "table" | "view" => None,
        _ => bail!(WRONG_OBJECT_TYPE, "relation \"{name}\" cannot have triggers"),
    };
    if let Some(detail) = unsuited {
        return Err(error!(WRONG_OBJECT_TYPE, "\"{name}\" is a {}", relation.kind()).with_detail(detail));
    }
    let has_transitions = !spec.transitions.is_empty();
    if has_transitions && spec.timing != TriggerTiming::After {
        bail!(INVALID_OBJECT_DEFINITION, "transition table name can only be specified for an AFTER trigger");
    }
    let is_in_family =
        matches!(relation, Relation::Table(table) if table.is_partitioned() || !table.inheritance.parents.is_empty());
    let refusals = [
        (
            has_transitions && spec.is_for_each_row && is_in_family,
            "ROW triggers with transition tables are not supported on partitioned tables, partitions or children",
        ),
        (truncates && spec.is_for_each_row, "TRUNCATE FOR EACH ROW triggers are not supported"),
        (is_instead && !spec.is_for_each_row, "INSTEAD OF triggers must be FOR EACH ROW"),
        (is_instead && spec.condition.is_some(), "INSTEAD OF triggers cannot have WHEN conditions"),
        (is_instead && !spec.columns.is_empty(), "INSTEAD OF triggers cannot have column lists"),
        (has_transitions && truncates, "TRUNCATE triggers with transition tables are not supported"),
        (
            has_transitions && spec.events.len() > 1,
            "transition tables cannot be specified for triggers with more than one event",
        ),
        (
            has_transitions && !spec.columns.is_empty(),
            "transition tables cannot be specified for triggers with column lists",
        ),
        (spec.or_replace && spec.deferral.is_some(), "CREATE OR REPLACE CONSTRAINT TRIGGER is not supported"),
    ];
    if let Some((_, message)) = refusals.into_iter().find(|(holds, _)| *holds) {
        bail!(FEATURE_NOT_SUPPORTED, "{message}");
    }
    for (at, (name, is_new)) in spec.transitions.iter().enumerate() {
        let (age, lacking) = if *is_new { ("NEW", TriggerEvent::Delete) } else { ("OLD", TriggerEvent::Insert) };
        if spec.events == [lacking] {
            bail!(INVALID_OBJECT_DEFINITION, "{age} TABLE cannot be specified for a {} trigger", lacking.keyword());
        } else if spec.transitions[..at].iter().any(|(other, is_other_new)| other == name || is_other_new == is_new) {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "OLD TABLE and NEW TABLE can each be specified once, with different names"
            );
        }
    }
    Ok(())
}

impl Change<'_> {
    fn trigger_of(&self, relation: &Relation, spec: &TriggerSpec) -> Result<Trigger> {
        let table = match relation {
            Relation::View(view) => Arc::new(view.as_table()),
            _ => super::as_table(relation.clone())?,
        };
        let mut columns = Vec::new();
        for name in &spec.columns {
            match table.columns[position_of(&table, name)?].id {
                id if columns.contains(&id) => bail!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once"),
                id => columns.push(id),
            }
        }
        let condition =
            spec.condition.as_ref().map(|sql| self.store(sql, Definition::TriggerCondition(&table))).transpose()?;
        let named =
            |wanted: bool| spec.transitions.iter().find(|(_, is_new)| *is_new == wanted).map(|(name, _)| name.clone());
        let trigger = Trigger {
            oid: self.editor.new_oid()?,
            name: spec.name.clone(),
            function: self.trigger_function(spec)?,
            arguments: spec.arguments.clone(),
            timing: spec.timing,
            events: spec.events.clone(),
            columns,
            is_for_each_row: spec.is_for_each_row,
            condition,
            old_table: named(false),
            new_table: named(true),
            deferral: spec.deferral,
            enabled: TriggerEnabled::Origin,
            rule: None,
        };
        self.check_condition(&table, &trigger).map(|()| trigger)
    }

    fn trigger_function(&self, spec: &TriggerSpec) -> Result<Oid> {
        let version = if self.is_temporary() { self.context.names.home.clone() } else { self.version() };
        self.context.names.follow(&self.editor);
        let mut found = self.context.names.find_routines(&spec.function, Some(&version))?.into_iter();
        let Some((place, routine)) = found.find(|(_, routine)| routine.inputs().next().is_none()) else {
            bail!(UNDEFINED_FUNCTION, "function {}() does not exist", spec.function);
        };
        self.context.guard().require(&place.version, &Object::Routine(routine.clone()), Privileges::EXECUTE)?;
        if !routine.is_trigger() {
            bail!(INVALID_OBJECT_DEFINITION, "function {} must return type trigger", spec.function);
        } else if place.version != version && place.version != self.version() {
            return Err(Error::unsupported("a lasting trigger with a temporary function"));
        }
        Ok(routine.oid)
    }

    /// WHEN may read only the rows that each of the trigger's events has.
    fn check_condition(&self, table: &Table, trigger: &Trigger) -> Result<()> {
        let Some(sql) = &trigger.condition else { return Ok(()) };
        let (width, test) = (table.columns.len(), self.binder().trigger_condition(self.catalog(), table, sql)?);
        for column in test.exprs[0].columns() {
            let (is_new, has) = (column.0 >= width, |event| trigger.events.contains(&event));
            let flaw = match is_new {
                _ if !trigger.is_for_each_row => "statement trigger's WHEN condition cannot reference column values",
                false if has(TriggerEvent::Insert) => "INSERT trigger's WHEN condition cannot reference OLD values",
                true if has(TriggerEvent::Delete) => "DELETE trigger's WHEN condition cannot reference NEW values",
                true if trigger.timing == TriggerTiming::Before
                    && table.columns[column.0 - width].generation().is_some() =>
                {
                    "BEFORE trigger's WHEN condition cannot reference NEW generated columns"
                }
                _ => continue,
            };
            bail!(INVALID_OBJECT_DEFINITION, "{flaw}");
        }
        Ok(())
    }

    pub(super) fn put_trigger(&mut self, relation: Oid, mut trigger: Trigger, or_replace: bool) -> Result<()> {
        let Some(mut object) = self.catalog().object(relation).cloned() else { return Ok(()) };
        if let Ok(old) = trigger_named(&object, trigger.kind(), &trigger.name)
            && old.oid != trigger.oid
        {
            if !or_replace || old.deferral.is_some() {
                bail!(
                    DUPLICATE_OBJECT,
                    "{} \"{}\" for relation \"{}\" already exists",
                    trigger.kind(),
                    trigger.name,
                    object.name()
                );
            }
            trigger.oid = old.oid;
        }
        if let Some(triggers) = object.triggers_mut() {
            triggers.retain(|old| old.oid != trigger.oid);
            triggers.push(Arc::new(trigger));
            triggers.sort_by(|left, right| left.name.cmp(&right.name));
        }
        self.editor.put(object)
    }

    pub(super) fn change_trigger(
        &mut self,
        mut object: Object,
        kind: &str,
        change: &TriggerChange,
        only: bool,
    ) -> Result<()> {
        self.editor.lock_table(object.oid())?;
        let mut old = object.clone();
        match change {
            TriggerChange::Enable { name, is_all, enabled } => {
                name.iter().try_for_each(|name| trigger_named(&object, kind, name).map(drop))?;
                let all = object.triggers_mut().into_iter().flatten();
                all.filter(|each| each.kind() == kind && name.as_ref().is_none_or(|name| each.name == *name))
                    .for_each(|each| Arc::make_mut(each).enabled = *enabled);
                // The partitions' copies may differ, even if these have not changed.
                old.triggers_mut()
                    .into_iter()
                    .for_each(|all| all.retain(|each| name.as_ref().is_some_and(|name| each.name != *name)));
                if let (Object::Table(table), true) = (&mut object, *is_all) {
                    self.switch_foreign_keys(Arc::make_mut(table), *enabled == TriggerEnabled::Never)?;
                }
                self.editor.put(object)?;
            }
            TriggerChange::Rename { name, to } => {
                let trigger = Trigger { name: to.clone(), ..Trigger::clone(trigger_named(&object, kind, name)?) };
                require_own(&object, &trigger).and_then(|()| self.put_trigger(object.oid(), trigger, false))?;
            }
            TriggerChange::Drop { name, if_exists } => {
                let dropped = trigger_named(&object, kind, name).and_then(|trigger| {
                    require_own(&object, trigger)?;
                    self.remove(Doomed { parts: vec![trigger.oid], ..Doomed::default() }, "", false)
                });
                return self.context.excuse(dropped, if_exists.then_some(SqlState::UNDEFINED_OBJECT));
            }
        }
        if let (Object::Table(old), false) = (&old, only) { self.pass_down(old) } else { Ok(()) }
    }

    fn switch_foreign_keys(&self, table: &mut Table, are_off: bool) -> Result<()> {
        let has_keys = !table.foreign_keys.is_empty() || self.catalog().is_referenced(table);
        if has_keys && !self.context.guard().is_superuser()? {
            bail!(
                INSUFFICIENT_PRIVILEGE,
                "permission denied: the foreign keys of \"{}\" are system triggers",
                table.name
            );
        }
        table.skips_foreign_keys = are_off && has_keys;
        Ok(())
    }
}

//! Triggers.

use minuet_types::Result;

use super::vector;
use crate::system::Context;
use crate::system::class::attribute_number;
use crate::system::trigger::ListedTrigger;
use crate::{Deferral, TriggerEvent};

views! {
    2620 pg_catalog.pg_trigger(context) for each in ListedTrigger::all(context)? => {
        oid: OID = each.origin.listed(each.trigger.oid)?,
        tgrelid: OID = each.origin.listed(each.relation.oid())?,
        tgparentid: OID = each.parent().map_or(Ok(0), |parent| each.origin.listed(parent))?,
        tgname: NAME = &*each.trigger.name,
        tgfoid: OID = each.function()?.oid()?,
        tgtype: INT2 = each.type_bits(),
        tgenabled: CHAR = each.enabled_letter(),
        tgisinternal: BOOL = false,
        tgconstrrelid: OID = 0,
        tgconstrindid: OID = 0,
        tgconstraint: OID = each.trigger.deferral.map_or(Ok(0), |_| each.origin.listed(each.trigger.oid))?,
        tgdeferrable: BOOL = each.trigger.deferral.is_some_and(|deferral| deferral != Deferral::Never),
        tginitdeferred: BOOL = each.trigger.deferral == Some(Deferral::Initially),
        tgnargs: INT2 = each.trigger.arguments.len() as i64,
        tgattr: INT2VECTOR = vector(each.columns().into_iter().map(|(position, _)| attribute_number(position))),
        tgargs: BYTEA = Vec::from_iter(each.trigger.arguments.iter().flat_map(|text| text.bytes().chain([0]))),
        tgqual: TEXT = each.condition()?,
        tgoldtable: NAME = each.trigger.old_table.as_deref(),
        tgnewtable: NAME = each.trigger.new_table.as_deref(),
    }

    13440 information_schema.triggers(context) for (each, event, order) in by_event(context)? => {
        trigger_catalog: NAME = context.database,
        trigger_schema: NAME = each.class().schema_name(),
        trigger_name: NAME = &*each.trigger.name,
        event_manipulation: VARCHAR = event.keyword(),
        event_object_catalog: NAME = context.database,
        event_object_schema: NAME = each.class().schema_name(),
        event_object_table: NAME = each.relation.name(),
        action_order: INT4 = order,
        action_condition: VARCHAR = each.condition()?.map(|sql| format!("({sql})")),
        action_statement: VARCHAR = each.action(context)?,
        action_orientation: VARCHAR = if each.trigger.is_for_each_row { "ROW" } else { "STATEMENT" },
        action_timing: VARCHAR = each.trigger.timing.keyword(),
        action_reference_old_table: NAME = each.trigger.old_table.as_deref(),
        action_reference_new_table: NAME = each.trigger.new_table.as_deref(),
        action_reference_old_row: NAME, action_reference_new_row: NAME, created: TIMESTAMPTZ,
    }
}

/// Each trigger once for each of its events, with its place among those that fire together. The standard has no TRUNCATE.
fn by_event<'a>(context: &'a Context<'a>) -> Result<Vec<(ListedTrigger<'a>, TriggerEvent, i64)>> {
    let mut all = Vec::new();
    for each in ListedTrigger::all(context)? {
        if !each.class().is_accessible(context)? {
            continue;
        }
        let (object, own) = (each.relation.object(), &each.trigger);
        for event in own.events.iter().filter(|event| **event != TriggerEvent::Truncate) {
            let peers = object.triggers().iter().filter(|other| {
                (other.timing, other.is_for_each_row) == (own.timing, own.is_for_each_row)
                    && other.events.contains(event)
            });
            all.push((each.clone(), *event, peers.filter(|other| other.name <= own.name).count() as i64));
        }
    }
    Ok(all)
}

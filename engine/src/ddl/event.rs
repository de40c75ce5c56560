//! Firing event triggers. What a command has done is found by comparing the catalogs from before and after it.

use std::collections::BTreeMap;
use std::sync::Arc;

use minuet_catalog::library::{COMMANDS_SETTING, DROPPED_SETTING};
use minuet_catalog::{AuxiliaryBody, Catalog, EVENT_TRIGGER, Object, Oid, RoutineKind};
use minuet_planner::RoutineCall;
use minuet_planner::syntax::Ddl;
use minuet_types::{Result, Type, quote_ident};
use serde_json::json;

use crate::client::Tag;
use crate::context::Context;

/// An object or a part of one, as an event trigger is told of it.
#[derive(PartialEq)]
struct Address {
    /// The oid of the catalog that lists it, its own, and a column's number.
    ids: (u32, u32, usize),
    kind: &'static str,
    schema: Option<String>,
    name: Option<String>,
    identity: String,
    is_part: bool,
}

/// Those of the object and of its parts, by id.
fn addresses(catalog: &Catalog, oid: Oid) -> BTreeMap<Oid, Address> {
    let Some(object) = catalog.object(oid) else { return BTreeMap::new() };
    let schema = object.schema().and_then(|schema| catalog.schema(schema)).map(|schema| schema.name.clone());
    let qualified = |name: &str| {
        schema.iter().map(|schema| quote_ident(schema) + ".").chain([quote_ident(name)]).collect::<String>()
    };
    let (class, identity) = match object {
        Object::Schema(_) => (2615, qualified(object.name())),
        Object::Type(_) => (1247, qualified(object.name())),
        Object::Auxiliary(own) => (minuet_catalog::system::catalog_of_auxiliary(own), qualified(object.name())),
        Object::Routine(routine) => {
            let types =
                Vec::from_iter(routine.inputs().map(|each| each.ty.value_type().unwrap_or(Type::UNKNOWN).to_string()));
            let class = match routine.kind {
                RoutineKind::Operator(_) => 2617,
                RoutineKind::Cast(..) => 2605,
                _ => 1255,
            };
            (class, format!("{}({})", qualified(object.name()), types.join(",")))
        }
        _ => (1259, qualified(object.name())),
    };
    let new = |ids, kind, name: Option<&str>, identity| Address {
        ids,
        kind,
        schema: schema.clone(),
        name: name.map(str::to_owned),
        identity,
        is_part: ids.1 != oid.0 || ids.2 > 0,
    };
    let mut all = BTreeMap::from([(oid, new((class, oid.0, 0), object.kind(), Some(object.name()), identity.clone()))]);
    let within = |name: &str| format!("{} on {identity}", quote_ident(name));
    for each in object.triggers() {
        all.insert(
            each.oid,
            new((if each.rule.is_some() { 2618 } else { 2620 }, each.oid.0, 0), each.kind(), None, within(&each.name)),
        );
    }
    if let Object::Table(table) = object {
        all.extend(
            table
                .indexes
                .iter()
                .map(|each| (each.oid, new((1259, each.oid.0, 0), "index", Some(&each.name), qualified(&each.name)))),
        );
        let constraints = table
            .checks
            .iter()
            .map(|each| (each.oid, &each.name))
            .chain(table.foreign_keys.iter().map(|each| (each.oid, &each.name)));
        all.extend(constraints.map(|(own, name)| (own, new((2606, own.0, 0), "table constraint", None, within(name)))));
        let columns = table.live_columns().map(|(at, each)| {
            (
                each.id,
                new((1259, oid.0, at + 1), "table column", None, format!("{identity}.{}", quote_ident(&each.name))),
            )
        });
        all.extend(columns);
    }
    all
}

/// What `pg_event_trigger_ddl_commands` and `pg_event_trigger_dropped_objects` list.
fn reports(before: &Catalog, after: &Catalog, tag: &str) -> [Vec<serde_json::Value>; 2] {
    let (mut commands, mut dropped, mut differing) = (Vec::new(), Vec::new(), before.differences(after));
    differing.sort_unstable();
    let named = tag.split_once(' ').map_or("", |(_, kind)| kind).to_lowercase();
    let row = |each: &Address, tag: &str| {
        let is_original = each.kind == named || each.is_part && tag.starts_with("ALTER");
        json!({
            "classid": each.ids.0, "objid": each.ids.1, "objsubid": each.ids.2, "command_tag": tag, "object_type": each.kind,
            "schema_name": each.schema, "object_name": each.name, "object_identity": each.identity, "in_extension": false,
            "original": is_original, "normal": !is_original && !each.is_part, "is_temporary": false,
            "address_names": Vec::from_iter(each.schema.iter().chain(&each.name)), "address_args": [],
        })
    };
    for oid in differing {
        let (old, new) = (addresses(before, oid), addresses(after, oid));
        let is_gone = |(id, each): &(&Oid, &Address)| !new.contains_key(id) && (each.ids.2 == 0 || !new.is_empty());
        dropped.extend(old.iter().filter(is_gone).map(|(_, each)| row(each, tag)));
        for (id, each) in new.iter().filter(|_| !tag.starts_with("DROP")) {
            let is_own = if each.is_part {
                each.kind == named && old.get(id) != Some(each)
            } else {
                named.starts_with(each.kind) || !tag.starts_with("CREATE")
            };
            if is_own {
                commands.push(row(each, tag));
            } else if !old.contains_key(id) && matches!(each.kind, "index" | "sequence") {
                commands.push(row(each, &format!("CREATE {}", each.kind.to_uppercase())));
            }
        }
    }
    [commands, dropped]
}

/// `report` is a setting, and the rows that it is to hold meanwhile.
fn fire(context: &Context, event: &str, tag: &str, report: Option<(&str, Vec<serde_json::Value>)>) -> Result<()> {
    context.names.forget_catalogs();
    let (version, catalog) = (&context.names.home, context.names.catalog(&context.names.home)?);
    let mut all = Vec::from_iter(catalog.auxiliaries_of(EVENT_TRIGGER));
    all.sort_by_key(|each| &each.name);
    for each in all {
        if let AuxiliaryBody::EventTrigger(trigger) = &each.body
            && trigger.event == event
            && trigger.enabled.holds(context.settings.binding.is_replica)
            && (trigger.tags.is_empty() || trigger.tags.iter().any(|own| own == tag))
            && let Some(function) = catalog.routine(trigger.function)
        {
            let mut routine = function.as_event_handler();
            routine
                .settings
                .extend(report.iter().map(|(setting, rows)| ((*setting).to_owned(), json!(rows).to_string())));
            let (version, catalog, routine) = (version.clone(), catalog.clone(), Arc::new(routine));
            let call = RoutineCall { version, catalog, routine, parameters: vec![Type::TEXT; 2], result: Type::VOID };
            context.routines.call(context, &call, vec![event.into(), tag.into()], None)?;
        }
    }
    context.names.forget_catalogs();
    Ok(())
}

pub(super) fn with_event_triggers(context: &Context, ddl: &Ddl, run: impl FnOnce() -> Result<Tag>) -> Result<Tag> {
    let tag = ddl.tag();
    let is_exempt = tag.ends_with("EVENT TRIGGER") || matches!(ddl, Ddl::Truncate { .. } | Ddl::Reindex { .. });
    if is_exempt || context.names.peek_home()?.auxiliaries_of(EVENT_TRIGGER).next().is_none() {
        return run();
    }
    fire(context, "ddl_command_start", tag, None)?;
    let (before, outcome) = (context.names.peek_home()?, run()?);
    context.names.forget_catalogs();
    let after = context.names.catalog(&context.names.home)?;
    let [commands, dropped] = reports(&before, &after, tag);
    if !dropped.is_empty() {
        fire(context, "sql_drop", tag, Some((DROPPED_SETTING, dropped)))?;
    }
    fire(context, "ddl_command_end", tag, Some((COMMANDS_SETTING, commands))).map(|()| outcome)
}

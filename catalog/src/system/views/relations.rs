//! Schemas, relations and columns.

use std::sync::Arc;

use minuet_types::{Result, Value};

use crate::access::Privileges;
use crate::system::aliases::Part;
use crate::system::builtin::{self, HEAP};
use crate::system::class::{Attribute, Class, attribute_number, sequences};
use crate::system::dependency::Dependency;
use crate::system::description::Description;
use crate::system::origin::{ListedSchema, Origin};
use crate::system::trigger::ListedTrigger;
use crate::system::{Context, acl, estimate, spelling, view_text};
use crate::{ColumnDefault, Object, Oid, Relation, Sequence, Tuning, layout};

views! {
    2615 pg_catalog.pg_namespace(context) for schema in ListedSchema::all(context)? => {
        oid: OID = schema.oid, nspname: NAME = &*schema.name, nspowner: OID = schema.rights.owner.0,
        nspacl: [ACLITEM] = acl::listed(context, &schema.rights)?,
    }
    1259 pg_catalog.pg_class(context) for class in Class::all(context)? => {
        oid: OID = class.oid()?,
        relname: NAME = class.name(),
        relnamespace: OID = class.schema_oid()?,
        reltype: OID = class.row_type_oid()?, reloftype: OID = class.typed_by()?,
        relowner: OID = class.rights()?.owner.0,
        relam: OID = class.as_index().map_or(if "rm".contains(class.kind()) { HEAP } else { 0 }, |index| index.method.oid()),
        relfilenode: OID = 0, reltablespace: OID = 0, relpages: INT4 = 0,
        reltuples: FLOAT4 = f64::from(estimate_rows(context, &class)),
        relallvisible: INT4 = 0, reltoastrelid: OID = 0,
        relhasindex: BOOL = class.has_indexes(),
        relisshared: BOOL = false, relpersistence: CHAR = class.persistence(context),
        relkind: CHAR = class.kind(),
        relnatts: INT2 = class.columns().len() as i64,
        relchecks: INT2 = class.as_table().map_or(0, |table| table.checks.len() as i64),
        relhasrules: BOOL = "vm".contains(class.kind()) || class.has_rules(),
        relhastriggers: BOOL = class.has_triggers(),
        relhassubclass: BOOL = class.has_children(),
        relrowsecurity: BOOL = class.rights()?.row_security.is_enabled,
        relforcerowsecurity: BOOL = class.rights()?.row_security.is_forced,
        relispopulated: BOOL = class.is_populated(),
        relreplident: CHAR = class.as_table().filter(|table| !table.is_type).map_or('n', |table| table.tuning.replica_identity.unwrap_or('d')).to_string(),
        relispartition: BOOL = class.is_partition(), relrewrite: OID = 0, relfrozenxid: OID = 0, relminmxid: OID = 0,
        relacl: [ACLITEM] = acl::listed(context, &class.rights()?)?, reloptions: [TEXT] = options(&class),
        relpartbound: TEXT = class.partition_bound(),
    }
    1249 pg_catalog.pg_attribute(context)
    for (Attribute { class, position, column }, has_column_grants) in attributes(context)? => {
        attrelid: OID = class.oid()?,
        attname: NAME =
            if column.dropped { format!("........pg.dropped.{}........", position + 1) } else { column.name.clone() },
        atttypid: OID = if column.dropped { 0 } else { class.type_of(&column) },
        attstattarget: INT4 = column.tuning.statistics.unwrap_or(-1),
        attlen: INT2 = i32::from(column.ty.size()),
        attnum: INT2 = attribute_number(position),
        attndims: INT4 = i32::from(column.ty.is_array),
        attcacheoff: INT4 = -1,
        atttypmod: INT4 = if column.domain.is_some() { -1 } else { column.ty.modifier },
        attbyval: BOOL = builtin::is_by_value(column.ty),
        attalign: CHAR = builtin::alignment(column.ty),

        attstorage: CHAR = column.tuning.storage.map_or_else(|| builtin::storage(column.ty).to_owned(), String::from),
        attcompression: CHAR = String::from_iter(column.tuning.compression),
        attnotnull: BOOL = column.not_null && !column.dropped,
        atthasdef: BOOL = !column.dropped
            && !matches!(column.default, None | Some(ColumnDefault::Identity { .. })),
        atthasmissing: BOOL = false,
        attidentity: CHAR = match column.default {
            Some(ColumnDefault::Identity { always, .. }) => if always { "a" } else { "d" },
            _ => "",
        },
        attgenerated: CHAR = column.generation().map_or("", |_| "s"),
        attisdropped: BOOL = column.dropped,
        attislocal: BOOL = class.column_inheritance(&column).1,
        attinhcount: INT4 = class.column_inheritance(&column).0 as i64,
        attcollation: OID = builtin::collation(column.ty),
        attacl: [ACLITEM] = if has_column_grants { column_acl(context, &class, position)? } else { Value::Null },
        attoptions: [TEXT] = listed(assignments(&column.tuning)), attfdwoptions: [TEXT], attmissingval: [TEXT],
    }
    2604 pg_catalog.pg_attrdef(context) for (origin, table, position, text) in defaults(context)? => {
        oid: OID = origin.listed_part(table, Part::Default(position))?,
        adrelid: OID = origin.listed(table)?,
        adnum: INT2 = attribute_number(position),
        adbin: TEXT = text,
    }
    2224 pg_catalog.pg_sequence(context) for (origin, sequence) in sequences(context)? => {
        seqrelid: OID = origin.listed(sequence.oid)?, seqtypid: OID = sequence.ty.oid(),
        seqstart: INT8 = sequence.start, seqincrement: INT8 = sequence.increment,
        seqmax: INT8 = sequence.max, seqmin: INT8 = sequence.min, seqcache: INT8 = sequence.cache.unwrap_or(1),
        seqcycle: BOOL = sequence.cycle,
    }
    2608 pg_catalog.pg_depend(context) for Dependency { object, on, kind } in Dependency::all(context)? => {
        classid: OID = object.0, objid: OID = object.1, objsubid: INT4 = object.2,
        refclassid: OID = on.0, refobjid: OID = on.1, refobjsubid: INT4 = on.2, deptype: CHAR = kind,
    }
    2609 pg_catalog.pg_description(context) for each in Description::all(context)? => {
        objoid: OID = each.object, classoid: OID = each.catalog, objsubid: INT4 = each.column, description: TEXT = each.text,
    }
    2618 pg_catalog.pg_rewrite(context) for rule in rewrites(context)? => {
        oid: OID = rule.oid, rulename: NAME = rule.name, ev_class: OID = rule.relation, ev_type: CHAR = rule.event,
        ev_enabled: CHAR = rule.enabled, is_instead: BOOL = rule.is_instead, ev_qual: TEXT = "<>",
        ev_action: TEXT = rule.action,
    }
    12023 pg_catalog.pg_rules(context) for each in ListedTrigger::rules(context)? => {
        schemaname: NAME = each.class().schema_name(), tablename: NAME = each.relation.name(),
        rulename: NAME = &*each.trigger.name, definition: TEXT = each.definition(context, spelling::Style::Exact)? + ";",
    }
    12038 pg_catalog.pg_matviews(context) for class in Class::of_kinds(context, "m")? => {
        schemaname: NAME = class.schema_name(), matviewname: NAME = class.name(),
        matviewowner: NAME = class.owner_name(context)?, tablespace: NAME, hasindexes: BOOL = class.has_indexes(),
        ispopulated: BOOL = class.is_populated(), definition: TEXT = view_text::definition(context, &class)?,
    }
    12033 pg_catalog.pg_tables(context) for class in Class::of_kinds(context, "r")? => {
        schemaname: NAME = class.schema_name(), tablename: NAME = class.name(),
        tableowner: NAME = class.owner_name(context)?,
        tablespace: NAME, hasindexes: BOOL = class.has_indexes(), hasrules: BOOL = class.has_rules(),
        hastriggers: BOOL = class.has_triggers(), rowsecurity: BOOL = class.rights()?.row_security.is_enabled,
    }
    12028 pg_catalog.pg_views(context) for class in Class::of_kinds(context, "v")? => {
        schemaname: NAME = class.schema_name(), viewname: NAME = class.name(), viewowner: NAME = class.owner_name(context)?,
        definition: TEXT = view_text::definition(context, &class)?,
    }
    12048 pg_catalog.pg_sequences(context) for (origin, sequence) in sequences(context)? => {
        schemaname: NAME = origin.schema_name(sequence.schema), sequencename: NAME = &*sequence.name,
        sequenceowner: NAME = acl::role_name(context, origin.rights(sequence.oid)?.owner)?,
        data_type: REGTYPE = sequence.ty.oid(),
        start_value: INT8 = sequence.start, min_value: INT8 = sequence.min, max_value: INT8 = sequence.max,
        increment_by: INT8 = sequence.increment, cycle: BOOL = sequence.cycle,
        cache_size: INT8 = sequence.cache.unwrap_or(1),
        last_value: INT8 = last_value(context, &origin, &sequence)?,
    }
}

/// -1 means unknown, as for a view, or for a table whose branch has just been dropped.
fn estimate_rows(context: &Context, class: &Class) -> f32 {
    match class {
        Class::Stored(origin, Relation::Table(table) | Relation::Index(table, _)) => {
            let count = estimate::entries(context.names.store(), &origin.version, &layout::range(table.storage));
            count.map_or(-1.0, |count| count as f32)
        }
        Class::Stored(_, Relation::Sequence(_)) => 1.0,
        Class::Stored(_, Relation::View(_)) | Class::System(_) => -1.0,
    }
}

/// Each default's table, column and text.
fn defaults<'a>(context: &'a Context<'a>) -> Result<Vec<(Origin<'a>, Oid, usize, String)>> {
    let mut all = Vec::new();
    for attribute in Class::of_kinds(context, "rv")?.flat_map(Class::attributes) {
        if let (Some(text), Class::Stored(origin, table)) = (spelling::default(context, &attribute)?, attribute.class) {
            all.push((origin, table.oid(), attribute.position, text));
        }
    }
    Ok(all)
}

fn last_value(context: &Context, origin: &Origin, sequence: &Arc<Sequence>) -> Result<Value> {
    let (held, _) = context.names.guard.held_on(&origin.version, &Object::Sequence(sequence.clone()))?;
    if (held & (Privileges::SELECT | Privileges::USAGE)).is_empty() {
        return Ok(Value::Null);
    }
    let (value, is_called) = context.counters.position(origin.version.branch(), sequence)?;
    Ok(is_called.then_some(value).into())
}

/// Each with whether any column of its relation has grants, which is looked up once for all of them.
fn attributes<'a>(context: &'a Context<'a>) -> Result<impl Iterator<Item = (Attribute<'a>, bool)>> {
    let classes = Class::all(context)?.into_iter().map(|class| Ok((!class.rights()?.column_grants.is_empty(), class)));
    Ok(classes
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .flat_map(|(has_grants, class)| class.attributes().map(move |each| (each, has_grants))))
}

fn column_acl(context: &Context, class: &Class, position: usize) -> Result<Value> {
    let grants = class.column_rights(position)?.grants("column");
    if grants.is_empty() { Ok(Value::Null) } else { acl::items(context, &grants) }
}

fn options(class: &Class) -> Option<Value> {
    let tuning = class.as_table().map(|table| &table.tuning).or(class.as_index().map(|index| &index.tuning));
    listed(tuning.map_or_else(|| class.view_options().assignments(), assignments))
}

/// Those for PostgreSQL's TOAST table are left out, as that has no row here.
fn assignments(tuning: &Tuning) -> Vec<String> {
    tuning
        .parameters
        .iter()
        .filter(|(name, _)| !name.starts_with("toast."))
        .map(|(name, value)| format!("{name}={value}"))
        .collect()
}

fn listed(options: Vec<String>) -> Option<Value> {
    (!options.is_empty()).then(|| Value::array(options.into_iter().map(Value::from).collect()))
}

/// A rule, or the query of a view.
struct Rewrite {
    oid: u32,
    name: String,
    relation: u32,
    event: &'static str,
    enabled: &'static str,
    is_instead: bool,
    action: Option<String>,
}

fn rewrites(context: &Context) -> Result<Vec<Rewrite>> {
    let of_views = Class::of_kinds(context, "vm")?.filter_map(Class::stored).map(|(origin, view)| {
        Ok(Rewrite {
            oid: origin.listed_part(view.oid(), Part::Rule)?,
            name: "_RETURN".to_owned(),
            relation: origin.listed(view.oid())?,
            event: "1",
            enabled: "O",
            is_instead: true,
            action: view_text::definition(context, &Class::Stored(origin.clone(), view.clone()))?,
        })
    });
    let rules = ListedTrigger::rules(context)?.into_iter().map(|each| {
        Ok(Rewrite {
            oid: each.origin.listed(each.trigger.oid)?,
            name: each.trigger.name.clone(),
            relation: each.class().oid()?,
            event: ["3", "4", "2"][each.trigger.events[0] as usize],
            enabled: each.trigger.enabled.letter(),
            is_instead: each.trigger.rule.as_ref().is_some_and(|rule| rule.is_instead),
            action: Some(each.definition(context, spelling::Style::Exact)?),
        })
    });
    of_views.chain(rules).collect()
}

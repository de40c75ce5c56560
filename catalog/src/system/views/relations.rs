//! Schemas, relations and columns.

use minuet_types::{Result, Value};

use crate::system::builtin::{self, BTREE, HEAP, SUPERUSER};
use crate::system::class::{Attribute, Class, attribute_number, sequences};
use crate::system::origin::{ListedSchema, Origin};
use crate::system::{Context, estimate, spelling};
use crate::{ColumnDefault, Oid, Relation, Sequence, layout};

const PG_CLASS: u32 = 1259;

views! {
    2615 pg_catalog.pg_namespace(context) for schema in ListedSchema::all(context)? => {
        oid: OID = schema.oid, nspname: NAME = &*schema.name, nspowner: OID = schema.owner(), nspacl: [TEXT],
    }
    1259 pg_catalog.pg_class(context) for class in Class::all(context)? => {
        oid: OID = class.oid()?,
        relname: NAME = class.name(),
        relnamespace: OID = class.schema_oid()?,
        reltype: OID = 0, reloftype: OID = 0, relowner: OID = SUPERUSER,
        relam: OID = match class.kind() { "r" => HEAP, "i" => BTREE, _ => 0 },
        relfilenode: OID = 0, reltablespace: OID = 0, relpages: INT4 = 0,
        reltuples: FLOAT4 = f64::from(estimate_rows(context, &class)),
        relallvisible: INT4 = 0, reltoastrelid: OID = 0,
        relhasindex: BOOL = class.has_indexes(),
        relisshared: BOOL = false, relpersistence: CHAR = "p",
        relkind: CHAR = class.kind(),
        relnatts: INT2 = class.columns().len() as i64,
        relchecks: INT2 = class.as_table().map_or(0, |table| table.checks.len() as i64),
        relhasrules: BOOL = class.kind() == "v",
        relhastriggers: BOOL = class.has_triggers(),
        relhassubclass: BOOL = false, relrowsecurity: BOOL = false, relforcerowsecurity: BOOL = false,
        relispopulated: BOOL = true,
        relreplident: CHAR = if class.as_table().is_some() { "d" } else { "n" },
        relispartition: BOOL = false, relrewrite: OID = 0, relfrozenxid: OID = 0, relminmxid: OID = 0,
        relacl: [TEXT], reloptions: [TEXT], relpartbound: TEXT,
    }
    1249 pg_catalog.pg_attribute(context)
    for Attribute { class, position, column } in Class::all(context)?.into_iter().flat_map(Class::attributes) => {
        attrelid: OID = class.oid()?,
        attname: NAME =
            if column.dropped { format!("........pg.dropped.{}........", position + 1) } else { column.name },
        atttypid: OID = if column.dropped { 0 } else { column.ty.oid() },
        attstattarget: INT4 = -1,
        attlen: INT2 = i32::from(column.ty.size()),
        attnum: INT2 = attribute_number(position),
        attndims: INT4 = i32::from(column.ty.is_array),
        attcacheoff: INT4 = -1,
        atttypmod: INT4 = column.ty.modifier,
        attbyval: BOOL = builtin::is_by_value(column.ty),
        attalign: CHAR = builtin::alignment(column.ty),
        attstorage: CHAR = builtin::storage(column.ty),
        attcompression: CHAR = "",
        attnotnull: BOOL = column.not_null && !column.dropped,
        atthasdef: BOOL = !column.dropped
            && matches!(column.default, Some(ColumnDefault::Expression(_) | ColumnDefault::Sequence(_))),
        atthasmissing: BOOL = false,
        attidentity: CHAR = match column.default {
            Some(ColumnDefault::Identity { always, .. }) => if always { "a" } else { "d" },
            _ => "",
        },
        attgenerated: CHAR = "",
        attisdropped: BOOL = column.dropped,
        attislocal: BOOL = true, attinhcount: INT4 = 0,
        attcollation: OID = builtin::collation(column.ty),
        attacl: [TEXT], attoptions: [TEXT], attfdwoptions: [TEXT], attmissingval: [TEXT],
    }
    2604 pg_catalog.pg_attrdef(context) for (origin, table, position, text) in defaults(context)? => {
        oid: OID = origin.listed_default(table, position)?,
        adrelid: OID = origin.listed(table)?,
        adnum: INT2 = attribute_number(position),
        adbin: TEXT = text,
    }
    2224 pg_catalog.pg_sequence(context) for (origin, sequence) in sequences(context)? => {
        seqrelid: OID = origin.listed(sequence.oid)?, seqtypid: OID = sequence.ty.oid(),
        seqstart: INT8 = sequence.start, seqincrement: INT8 = sequence.increment,
        seqmax: INT8 = sequence.max, seqmin: INT8 = sequence.min, seqcache: INT8 = 1, seqcycle: BOOL = sequence.cycle,
    }
    // Only the dependencies of sequences on the columns that own them.
    2608 pg_catalog.pg_depend(context)
    for ((table, position), origin, sequence) in sequences(context)?
        .into_iter()
        .filter_map(|(origin, sequence)| Some((sequence.owner?, origin, sequence))) => {
        classid: OID = PG_CLASS, objid: OID = origin.listed(sequence.oid)?, objsubid: INT4 = 0,
        refclassid: OID = PG_CLASS, refobjid: OID = origin.listed(table)?,
        refobjsubid: INT4 = attribute_number(position),
        deptype: CHAR = if origin.is_identity(&sequence) { "i" } else { "a" },
    }
    12033 pg_catalog.pg_tables(context) for class in Class::of_kinds(context, "r")? => {
        schemaname: NAME = class.schema_name(), tablename: NAME = class.name(), tableowner: NAME = context.user,
        tablespace: NAME, hasindexes: BOOL = class.has_indexes(), hasrules: BOOL = false,
        hastriggers: BOOL = class.has_triggers(), rowsecurity: BOOL = false,
    }
    12028 pg_catalog.pg_views(context) for class in Class::of_kinds(context, "v")? => {
        schemaname: NAME = class.schema_name(), viewname: NAME = class.name(), viewowner: NAME = context.user,
        definition: TEXT = spelling::view(&class),
    }
    12048 pg_catalog.pg_sequences(context) for (origin, sequence) in sequences(context)? => {
        schemaname: NAME = origin.schema_name(sequence.schema), sequencename: NAME = &*sequence.name,
        sequenceowner: NAME = context.user, data_type: REGTYPE = sequence.ty.oid(),
        start_value: INT8 = sequence.start, min_value: INT8 = sequence.min, max_value: INT8 = sequence.max,
        increment_by: INT8 = sequence.increment, cycle: BOOL = sequence.cycle, cache_size: INT8 = 1,
        last_value: INT8 = last_value(context, &sequence)?,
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
    for attribute in Class::of_kinds(context, "r")?.flat_map(Class::attributes) {
        if let (Some(text), Class::Stored(origin, table)) = (spelling::default(context, &attribute)?, attribute.class) {
            all.push((origin, table.oid(), attribute.position, text));
        }
    }
    Ok(all)
}

fn last_value(context: &Context, sequence: &Sequence) -> Result<Value> {
    let (value, is_called) = context.counters.position(sequence)?;
    Ok(is_called.then_some(value).into())
}

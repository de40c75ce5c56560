//! Collations, text search objects, statistics objects and event triggers.

use minuet_types::{COLLATOR_VERSION, CollationDefinition, Result, Value};

use super::vector;
use crate::system::auxiliary::ListedAuxiliary;
use crate::system::builtin::{DEFAULT_COLLATION, PG_CATALOG, UNACCENT_TEMPLATE};
use crate::system::class::attribute_number;
use crate::system::{Context, spelling};
use crate::{AuxiliaryBody, COLLATION, CONFIGURATION, DICTIONARY, EVENT_TRIGGER, EventTrigger, Oid, Piece, STATISTICS};

const DEFAULT_PARSER: u32 = 3722;
const TEMPLATES: [(u32, &str); 3] = [(3727, "simple"), (13_150, "snowball"), UNACCENT_TEMPLATE];

views! {
    3456 pg_catalog.pg_collation(context) for (each, own) in collations(context)? => {
        oid: OID = each.own.oid.0, collname: NAME = &*each.own.name, collnamespace: OID = each.own.schema.0,
        collowner: OID = each.owner()?, collprovider: CHAR = own.map_or("d", |own| if own.is_icu { "i" } else { "c" }),
        collisdeterministic: BOOL = own.is_none_or(|own| own.is_deterministic), collencoding: INT4 = -1,
        collcollate: TEXT = own.filter(|own| !own.is_icu).map(|own| &*own.locale),
        collctype: TEXT = own.filter(|own| !own.is_icu).map(|own| &*own.locale),
        colliculocale: TEXT = own.filter(|own| own.is_icu).map(|own| &*own.locale),
        collversion: TEXT = own.filter(|own| own.is_icu).map(|_| COLLATOR_VERSION),
    }
    3602 pg_catalog.pg_ts_config(context) for each in ListedAuxiliary::all(context, CONFIGURATION)? => {
        oid: OID = each.own.oid.0, cfgname: NAME = &*each.own.name, cfgnamespace: OID = each.own.schema.0,
        cfgowner: OID = each.owner()?, cfgparser: OID = DEFAULT_PARSER,
    }
    3603 pg_catalog.pg_ts_config_map(context) for (configuration, kind, place, dictionary) in mappings(context)? => {
        mapcfg: OID = configuration.0, maptokentype: INT4 = i32::from(kind), mapseqno: INT4 = place,
        mapdict: OID = dictionary.0,
    }
    3600 pg_catalog.pg_ts_dict(context) for each in ListedAuxiliary::all(context, DICTIONARY)? => {
        oid: OID = each.own.oid.0, dictname: NAME = &*each.own.name, dictnamespace: OID = each.own.schema.0,
        dictowner: OID = each.owner()?,
        dicttemplate: OID = TEMPLATES.iter().find(|(_, name)| *name == each.template().0).map(|(oid, _)| *oid),
        dictinitoption: TEXT = each.template().1,
    }
    3601 pg_catalog.pg_ts_parser(_) for oid in [DEFAULT_PARSER] => {
        oid: OID = oid, prsname: NAME = "default", prsnamespace: OID = PG_CATALOG, prsstart: REGPROC = 0,
        prstoken: REGPROC = 0, prsend: REGPROC = 0, prsheadline: REGPROC = 0, prslextype: REGPROC = 0,
    }
    3764 pg_catalog.pg_ts_template(context) for (oid, name) in TEMPLATES => {
        oid: OID = oid, tmplname: NAME = name, tmplnamespace: OID = schema_of_extension(context, Some(name))?.unwrap_or(PG_CATALOG),
        tmplinit: REGPROC = 0, tmpllexize: REGPROC = 0,
    }
    3381 pg_catalog.pg_statistic_ext(context) for (each, own) in statistics(context)? => {
        oid: OID = each.own.oid.0, stxrelid: OID = own.table.0, stxname: NAME = &*each.own.name,
        stxnamespace: OID = each.own.schema.0, stxowner: OID = each.owner()?, stxstattarget: INT4 = own.target,
        stxkeys: INT2VECTOR = vector(own.columns),
        stxkind: [CHAR] = Value::array(own.kinds.chars().map(|letter| letter.to_string().into()).collect()),
        stxexprs: TEXT = (!own.expressions.is_empty()).then(|| own.expressions.join(", ")),
    }
    3466 pg_catalog.pg_event_trigger(context) for (each, own) in event_triggers(context)? => {
        oid: OID = each.own.oid.0, evtname: NAME = &*each.own.name, evtevent: NAME = own.event,
        evtowner: OID = each.owner()?, evtfoid: OID = own.function.0, evtenabled: CHAR = own.enabled.letter(),
        evttags: [TEXT] = (!own.tags.is_empty()).then(|| Value::array(own.tags.into_iter().map(Value::from).collect())),
    }
}

/// None unless it is installed.
pub(super) fn schema_of_extension(context: &Context, name: Option<&str>) -> Result<Option<u32>> {
    let home = context.names.catalog(&context.names.home)?;
    Ok(home.extensions().find(|(_, each)| Some(&*each.name) == name).map(|(schema, _)| schema.oid.0))
}

/// The default has no definition of its own.
fn collations<'a>(
    context: &'a Context<'a>,
) -> Result<impl Iterator<Item = (ListedAuxiliary<'a>, Option<&'static CollationDefinition>)>> {
    Ok(ListedAuxiliary::all(context, COLLATION)?.into_iter().map(|each| match each.own.body {
        AuxiliaryBody::Collation(collation) if collation.oid() != DEFAULT_COLLATION => (each, collation.definition()),
        _ => (each, None),
    }))
}

fn mappings(context: &Context) -> Result<Vec<(Oid, u8, i32, Oid)>> {
    let mut all = Vec::new();
    for ListedAuxiliary { origin, own } in ListedAuxiliary::all(context, CONFIGURATION)? {
        for (kind, dictionaries) in origin.catalog.mappings_of(own.oid) {
            all.extend(dictionaries.into_iter().zip(1..).map(|(dictionary, place)| (own.oid, kind, place, dictionary)));
        }
    }
    Ok(all)
}

struct StatisticsRow {
    table: Oid,
    target: i32,
    kinds: String,
    columns: Vec<i64>,
    expressions: Vec<String>,
}

fn statistics<'a>(context: &'a Context<'a>) -> Result<Vec<(ListedAuxiliary<'a>, StatisticsRow)>> {
    let mut all = Vec::new();
    for each in ListedAuxiliary::all(context, STATISTICS)? {
        let AuxiliaryBody::Statistics { table, keys, kinds, target } = &each.own.body else { continue };
        let (table, mut columns, mut expressions) = (each.origin.catalog.table(*table)?, Vec::new(), Vec::new());
        for key in keys {
            match key.pieces() {
                [Piece::Column(id)] => {
                    columns.extend(table.columns.iter().position(|column| column.id == *id).map(attribute_number))
                }
                _ => expressions.push(spelling::in_parentheses(&each.origin, key, Some(table))?),
            }
        }
        let row = StatisticsRow {
            table: table.oid,
            target: target.unwrap_or(-1),
            kinds: kinds.clone(),
            columns,
            expressions,
        };
        all.push((each.clone(), row));
    }
    Ok(all)
}

fn event_triggers<'a>(context: &'a Context<'a>) -> Result<impl Iterator<Item = (ListedAuxiliary<'a>, EventTrigger)>> {
    Ok(ListedAuxiliary::all(context, EVENT_TRIGGER)?.into_iter().filter_map(|each| match each.own.body.clone() {
        AuxiliaryBody::EventTrigger(trigger) => Some((each, trigger)),
        _ => None,
    }))
}

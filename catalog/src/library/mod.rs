//! The built-in functions that are written in PL/pgSQL, because they run queries or are triggers.

use std::sync::{Arc, LazyLock};

use minuet_types::Type;

use crate::{DeclaredType, Language, Oid, Parameter, ParameterMode, PseudoType, Routine, SYSTEM_SCHEMA};

/// The settings through which an event trigger is told what its command did.
pub const COMMANDS_SETTING: &str = "event_trigger.commands";
pub const DROPPED_SETTING: &str = "event_trigger.dropped";

type Fields<'f> = &'f [(&'f str, Type)];

/// Stored triggers hold these oids.
static ROUTINES: LazyLock<Vec<Arc<Routine>>> = LazyLock::new(|| {
    let (text, oid, int) = (Type::TEXT, Type::OID, Type::INT4);
    let statistics: Fields = &[("word", text), ("ndoc", int), ("nentry", int)];
    let words: Fields = &[
        ("alias", text),
        ("description", text),
        ("token", text),
        ("dictionaries", Type::REGDICTIONARY.array()),
        ("dictionary", Type::REGDICTIONARY),
        ("lexemes", text.array()),
    ];
    let address = [("classid", oid), ("objid", oid), ("objsubid", int)];
    let commands: Fields = &[
        ("command_tag", text),
        ("object_type", text),
        ("schema_name", text),
        ("object_identity", text),
        ("in_extension", Type::BOOL),
    ];
    let dropped: Fields = &[
        ("original", Type::BOOL),
        ("normal", Type::BOOL),
        ("is_temporary", Type::BOOL),
        ("object_type", text),
        ("schema_name", text),
        ("object_name", text),
        ("object_identity", text),
        ("address_names", text.array()),
        ("address_args", text.array()),
    ];
    let rewrite =
        set(3685, "ts_rewrite", &[("query", Type::TSQUERY), ("rules", text)], &[], include_str!("ts_rewrite.sql"));
    let all = [
        trigger(1291, "suppress_redundant_updates_trigger", include_str!("suppress_redundant_updates.sql")),
        trigger(3752, "tsvector_update_trigger", &tsvector_update("TG_ARGV[1]")),
        trigger(3753, "tsvector_update_trigger_column", &tsvector_update("(fields ->> TG_ARGV[1])")),
        Routine { result: DeclaredType::of(Type::TSQUERY), returns_set: false, ..rewrite },
        set(
            3689,
            "ts_stat",
            &[("query", text)],
            statistics,
            "BEGIN RETURN QUERY SELECT * FROM pg_catalog.ts_stat(query, ''); END",
        ),
        set(3690, "ts_stat", &[("query", text), ("weights", text)], statistics, include_str!("ts_stat.sql")),
        set(3691, "ts_debug", &[("config", Type::REGCONFIG), ("document", text)], words, include_str!("ts_debug.sql")),
        set(
            3692,
            "ts_debug",
            &[("document", text)],
            words,
            "BEGIN RETURN QUERY SELECT * FROM pg_catalog.ts_debug(get_current_ts_config(), document); END",
        ),
        event_report(4568, "pg_event_trigger_ddl_commands", COMMANDS_SETTING, &[&address, commands].concat()),
        event_report(3566, "pg_event_trigger_dropped_objects", DROPPED_SETTING, &[&address, dropped].concat()),
    ];
    all.map(Arc::new).into()
});

fn trigger(oid: u32, name: &str, source: &str) -> Routine {
    let result = DeclaredType::Pseudo(PseudoType::Trigger);
    Routine::function(Oid(oid), SYSTEM_SCHEMA, name, result, Language::PlPgSql, source)
}

fn tsvector_update(configuration: &str) -> String {
    include_str!("tsvector_update.sql").replace("@configuration@", configuration)
}

fn set(oid: u32, name: &str, inputs: Fields, outputs: Fields, source: &str) -> Routine {
    let parameter = |mode| {
        move |(name, ty): &(&str, Type)| Parameter {
            name: Some((*name).to_owned()),
            mode,
            ty: DeclaredType::of(*ty),
            default: None,
        }
    };
    let parameters =
        inputs.iter().map(parameter(ParameterMode::In)).chain(outputs.iter().map(parameter(ParameterMode::Out)));
    let (parameters, result) = (parameters.collect(), DeclaredType::of(Type::RECORD));
    Routine { parameters, result, returns_set: true, is_strict: true, ..trigger(oid, name, source) }
}

fn event_report(oid: u32, name: &str, setting: &str, columns: Fields) -> Routine {
    let list = Vec::from_iter(columns.iter().map(|(name, ty)| format!("{name} {ty}"))).join(", ");
    let source = include_str!("event_report.sql").replace("@setting@", setting).replace("@columns@", &list);
    set(oid, name, &[], columns, &source.replace("@function@", name))
}

pub fn all() -> impl Iterator<Item = &'static Arc<Routine>> {
    ROUTINES.iter()
}

pub fn named(name: &str) -> impl Iterator<Item = &'static Arc<Routine>> {
    all().filter(move |routine| routine.name == name)
}

pub(crate) fn with_oid(oid: Oid) -> Option<&'static Arc<Routine>> {
    all().find(|routine| routine.oid == oid)
}

//! The settings there are. One that Minuet knows in a single form accepts only that form.

use std::sync::Arc;
use std::time::Duration;

use minuet_analytics::Distribution;
use minuet_catalog::as_time;
use minuet_types::{Env, Error, Result, TimeZone, Type, bail, parse_text};

use super::{Settings, styles};
use crate::client::Severity;
use crate::database::Connection;

pub(crate) const SERVER_VERSION: &str = concat!("15.0 (Minuet ", env!("CARGO_PKG_VERSION"), ")");

/// Takes a new value and returns it as SHOW gives it; none if it is invalid.
type Apply = fn(&mut Settings, &Connection, &str) -> Result<Option<String>>;

pub(super) struct Definition {
    pub name: &'static str,
    pub default: &'static str,
    pub description: &'static str,
    pub is_reported: bool,
    /// None for a fact about the server.
    pub apply: Option<Apply>,
}

const fn fact(name: &'static str, default: &'static str, description: &'static str) -> Definition {
    Definition { name, default, description, is_reported: false, apply: None }
}

const MAX_MESSAGE_BYTES: usize = 8192;

pub(super) const fn setting(
    name: &'static str,
    default: &'static str,
    description: &'static str,
    apply: Apply,
) -> Definition {
    Definition { apply: Some(apply), ..fact(name, default, description) }
}

const fn reported(definition: Definition) -> Definition {
    Definition { is_reported: true, ..definition }
}

/// A setting that can be set only to what it is, in any of these spellings.
macro_rules! fixed {
    ($name:literal, $description:literal, $value:literal $(, $spelling:literal)*) => {
        setting($name, $value, $description, |_, _, value| only($name, value, &[$value $(, $spelling)*]))
    };
}

pub(super) static DEFINITIONS: &[Definition] = &[
    reported(setting("application_name", "", "The client's name for itself.", |_, _, value| {
        Ok(Some(value.to_owned()))
    })),
    fixed!("array_nulls", "NULL in an array's text is a null.", "on"),
    fixed!("backslash_quote", "Whether a backslash can escape a quote.", "safe_encoding"),
    setting("bytea_output", "hex", "How bytea is written as text.", styles::bytes),
    setting("check_function_bodies", "on", "Whether CREATE FUNCTION checks the body.", |_, _, value| {
        Ok(switch(value, |_| ()))
    }),
    reported(setting("client_encoding", "UTF8", "The client's character set.", styles::encoding)),
    setting("client_min_messages", "notice", "The least severe messages that are sent.", least_severity),
    reported(setting("DateStyle", "ISO, MDY", "How dates are read and written.", styles::date)),
    setting("default_table_access_method", "heap", "How tables are stored.", |_, _, value| {
        only("default_table_access_method", value, &["heap"])
    }),
    setting("default_tablespace", "", "Where tables are stored.", |_, _, value| {
        only("default_tablespace", value, &[""])
    }),
    setting(
        "default_transaction_deferrable",
        "off",
        "Read-only transactions never fail to serialize, either way.",
        |_, _, value| Ok(switch(value, |_| ())),
    ),
    setting(
        "default_transaction_isolation",
        "serializable",
        "The isolation level of new transactions.",
        |settings, _, value| Ok(isolation(value, |weak| settings.default_modes.read_committed = weak)),
    ),
    reported(setting(
        "default_transaction_read_only",
        "off",
        "Whether new transactions are read-only.",
        |settings, _, value| Ok(switch(value, |on| settings.default_modes.read_only = on)),
    )),
    fixed!("default_with_oids", "Rows have no oids.", "off"),
    fixed!("exit_on_error", "An error does not end the session.", "off"),
    setting("extra_float_digits", "1", "Above zero, floats are written exactly.", styles::float_digits),
    setting(
        "idle_in_transaction_session_timeout",
        "0",
        "The longest silence within a transaction.",
        |settings, _, value| Ok(duration(value, |limit| settings.idle_in_transaction_timeout = limit)),
    ),
    setting("idle_session_timeout", "0", "The longest silence outside a transaction.", |settings, _, value| {
        Ok(duration(value, |limit| settings.idle_session_timeout = limit))
    }),
    reported(fact("in_hot_standby", "off", "Whether the server is a standby.")),
    reported(fact("integer_datetimes", "on", "Whether times are kept as integers.")),
    reported(setting("IntervalStyle", "postgres", "How intervals are written.", styles::interval)),
    reported(fact("is_superuser", "on", "Whether the user is a superuser.")),
    fact("lc_collate", "C.UTF-8", "The order of text."),
    fact("lc_ctype", "C.UTF-8", "The classes of characters."),
    fixed!("lc_messages", "The language of messages.", "C.UTF-8", "C", "POSIX", "en_US.UTF-8"),
    fixed!("lc_monetary", "How to_char writes currencies.", "C.UTF-8", "C", "POSIX", "en_US.UTF-8", "en_US.utf8"),
    fixed!("lc_numeric", "How to_char writes numbers.", "C.UTF-8", "C", "POSIX", "en_US.UTF-8", "en_US.utf8"),
    fixed!("lc_time", "How to_char writes dates.", "C.UTF-8", "C", "POSIX", "en_US.UTF-8"),
    setting("lock_timeout", "0", "The longest wait for a lock.", |settings, _, value| {
        Ok(duration(value, |limit| settings.lock_timeout = limit))
    }),
    fixed!("local_preload_libraries", "Minuet loads no libraries.", ""),
    fact("max_identifier_length", "63", "The longest name, in bytes."),
    fact("max_index_keys", "32", "The most columns that clients should put in an index."),
    fact("max_prepared_transactions", "0", "There is no two-phase commit for clients."),
    setting("minuet.as_of", "", "A snapshot or a time to read in place of the branch.", as_of),
    setting("minuet.branch", "main", "The branch that unqualified names mean.", branch),
    setting("minuet.distribute", "on", "Which snapshot scans of a cluster run on its memnodes.", distribution),
    setting("minuet.max_staleness", "0", "How old a snapshot an analytic query may read.", |settings, _, value| {
        Ok(duration(value, |age| settings.max_staleness = age.unwrap_or_default()))
    }),
    setting("minuet.message", "", "What the change log says of the transaction.", |settings, _, value| {
        if value.len() > MAX_MESSAGE_BYTES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "minuet.message can have at most {MAX_MESSAGE_BYTES} bytes");
        }
        settings.message = Some(value.into()).filter(|_| !value.is_empty());
        Ok(Some(value.to_owned()))
    }),
    #[cfg(debug_assertions)]
    setting("minuet.panic", "", "Panics when set, so that tests can see what follows.", |_, _, value| {
        panic!("{value}")
    }),
    setting("minuet.vectorize", "on", "Whether snapshot scans run in DataFusion.", |settings, _, value| {
        Ok(switch(value, |on| settings.vectorizes = on))
    }),
    fixed!("password_encryption", "How passwords are stored.", "scram-sha-256"),
    fixed!("quote_all_identifiers", "Names are quoted only where they must be.", "off"),
    fact("role", "none", "The role whose privileges count, if not the session's user."),
    setting("row_security", "on", "Whether row policies filter a query, or else refuse it.", |settings, _, value| {
        Ok(switch(value, |on| Arc::make_mut(&mut settings.binding).row_security = on))
    }),
    setting("search_path", "\"$user\", public", "The schemas in which unqualified names are sought.", search_path),
    reported(fact("server_encoding", "UTF8", "The character set of stored text.")),
    reported(fact("server_version", SERVER_VERSION, "The PostgreSQL version that Minuet follows, and its own.")),
    fact("server_version_num", "150000", "The PostgreSQL version that Minuet follows, as a number."),
    reported(fact("session_authorization", "", "The session's user.")),
    setting("session_replication_role", "origin", "Which triggers fire.", |settings, _, value| {
        let role = value.to_lowercase();
        Arc::make_mut(&mut settings.binding).is_replica = role == "replica";
        Ok(["origin", "replica", "local"].contains(&role.as_str()).then_some(role))
    }),
    reported(setting(
        "standard_conforming_strings",
        "on",
        "Backslashes in strings are plain characters.",
        |settings, _, value| Ok(switch(value, |on| settings.has_escape_strings = !on)),
    )),
    setting("statement_timeout", "0", "The longest that a statement may run.", |settings, _, value| {
        Ok(duration(value, |limit| settings.statement_timeout = limit))
    }),
    setting("synchronous_commit", "on", "Whether a commit waits until it is durable.", |settings, _, value| {
        let value = if ["local", "remote_write", "remote_apply"].contains(&value) { "on" } else { value };
        Ok(switch(value, |on| settings.is_synchronous = on))
    }),
    fixed!("temp_file_limit", "Temporary files have no limit of their own.", "-1"),
    fixed!("temp_tablespaces", "Where temporary tables are stored.", "", "pg_default"),
    reported(setting("TimeZone", "UTC", "The zone in which times are read and written.", |settings, _, value| {
        let Ok(zone) = TimeZone::parse(value) else { return Ok(None) };
        let name = zone.name().to_string();
        Arc::make_mut(&mut settings.binding).time_zone = zone;
        Ok(Some(name))
    })),
    fixed!("timezone_abbreviations", "The set of zone abbreviations.", "Default"),
    setting(
        "transaction_deferrable",
        "off",
        "Read-only transactions never fail to serialize, either way.",
        |_, _, value| Ok(switch(value, |_| ())),
    ),
    setting(
        "transaction_isolation",
        "serializable",
        "The isolation level of this transaction.",
        |settings, _, value| Ok(isolation(value, |weak| settings.read_committed = Some(weak))),
    ),
    setting("transaction_read_only", "off", "Whether this transaction is read-only.", |settings, _, value| {
        Ok(switch(value, |on| settings.read_only = Some(on)))
    }),
    fixed!("transaction_timeout", "Newer dumps turn this limit off.", "0"),
    fixed!("transform_null_equals", "A comparison with NULL is null.", "off"),
    setting("xmloption", "content", "An xml value may be any content.", |_, _, value| {
        only("xmloption", value, &["content"])
    }),
];

/// Accepts spellings of one value, of which the first is the proper one.
fn only(name: &str, value: &str, spellings: &[&str]) -> Result<Option<String>> {
    let as_switch = switch(value, |_| ());
    if spellings.iter().any(|spelling| spelling.eq_ignore_ascii_case(value) || as_switch.as_deref() == Some(spelling)) {
        return Ok(Some(spellings[0].to_owned()));
    }
    Err(Error::unsupported(format_args!("{name} \"{value}\"")))
}

pub(super) fn switch(value: &str, apply: impl FnOnce(bool)) -> Option<String> {
    let on = parse_text(value, Type::BOOL, &Env::default()).ok()?.as_bool()?;
    apply(on);
    Some(if on { "on" } else { "off" }.to_owned())
}

/// REPEATABLE READ runs as SERIALIZABLE, and READ UNCOMMITTED as READ COMMITTED: the standard allows the stronger.
fn isolation(value: &str, apply: impl FnOnce(bool)) -> Option<String> {
    let level = value.to_lowercase();
    apply(match level.as_str() {
        "serializable" | "repeatable read" => false,
        "read committed" | "read uncommitted" => true,
        _ => return None,
    });
    Some(level)
}

/// A number of milliseconds, or of a unit. Zero means none.
fn duration(value: &str, apply: impl FnOnce(Option<Duration>)) -> Option<String> {
    const UNITS: [(&str, u64); 5] = [("d", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1000), ("ms", 1)];
    let (number, unit) = value.split_at(value.find(char::is_alphabetic).unwrap_or(value.len()));
    let scale = match unit.trim() {
        "" => 1.0,
        "us" => 0.001,
        unit => UNITS.iter().find(|(name, _)| *name == unit)?.1 as f64,
    };
    let millis = Some((number.trim().parse::<f64>().ok()? * scale).round())
        .filter(|millis| (0.0..=f64::from(i32::MAX)).contains(millis))? as u64;
    apply((millis > 0).then(|| Duration::from_millis(millis)));
    let shown = UNITS.iter().find(|(_, size)| millis > 0 && millis.is_multiple_of(*size));
    Some(shown.map_or("0".to_owned(), |(name, size)| format!("{}{name}", millis / size)))
}

fn distribution(settings: &mut Settings, _: &Connection, value: &str) -> Result<Option<String>> {
    let name = switch(value, |_| ()).unwrap_or_else(|| value.to_lowercase());
    settings.distribution = match name.as_str() {
        "off" => Distribution::Off,
        "on" => Distribution::On,
        "always" => Distribution::Always,
        "shuffle" => Distribution::Shuffle,
        _ => return Ok(None),
    };
    Ok(Some(name))
}

fn least_severity(settings: &mut Settings, _: &Connection, value: &str) -> Result<Option<String>> {
    let level = value.to_lowercase();
    settings.least_severity = match level.as_str() {
        "debug5" | "debug4" | "debug3" | "debug2" | "debug1" | "debug" => Severity::Debug,
        "log" => Severity::Log,
        "info" | "notice" => Severity::Notice,
        "warning" => Severity::Warning,
        "error" => Severity::Info,
        _ => return Ok(None),
    };
    Ok(Some(level))
}

fn search_path(settings: &mut Settings, _: &Connection, value: &str) -> Result<Option<String>> {
    Arc::make_mut(&mut settings.binding).search_path = schemas_of(value);
    Ok(Some(value.to_owned()))
}

/// The entries of a search path.
pub(crate) fn schemas_of(value: &str) -> Vec<String> {
    let mut is_quoted = false;
    let items = value.split(|character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    });
    let name = |item: &str| match item.strip_prefix('"').and_then(|item| item.strip_suffix('"')) {
        Some(quoted) => quoted.replace("\"\"", "\""),
        None => item.to_ascii_lowercase(),
    };
    items.map(str::trim).map(name).filter(|name| !name.is_empty()).collect()
}

fn branch(settings: &mut Settings, connection: &Connection, name: &str) -> Result<Option<String>> {
    Arc::make_mut(&mut settings.binding).branch = connection.branch(name)?;
    // A time means the new branch's past.
    if let Some(time) = settings.text.get("minuet.as_of").filter(|value| as_time(value, &Env::default()).is_some()) {
        as_of(settings, connection, &time.clone())?;
    }
    Ok(Some(name.to_owned()))
}

fn as_of(settings: &mut Settings, connection: &Connection, value: &str) -> Result<Option<String>> {
    let binding = Arc::make_mut(&mut settings.binding);
    let env = binding.env();
    binding.as_of = (!value.is_empty()).then(|| connection.snapshot_as_of(value, binding.branch, &env)).transpose()?;
    Ok(Some(value.to_owned()))
}

//! `pg_catalog`, `information_schema` and `minuet`: true views of the catalog and the store, computed when read.
//!
//! ```text
//! views, functions   what SQL sees
//! spelling           definitions as SQL text
//! class, constraint  the things that are listed, each with the oid and the schema that it shows under
//! origin, aliases    the versions they come from: the session's own, other branches, named snapshots
//! estimate           row counts and sizes
//! builtin            what is the same in every database: roles, system schemas, the properties of types
//! ```

mod aliases;
mod builtin;
mod class;
mod constraint;
mod estimate;
mod functions;
mod origin;
mod spelling;
mod views;

use minuet_types::{Result, Type, Value};

pub use self::aliases::OidAliases;
use self::class::Class;
pub use self::functions::call;
pub use self::origin::Focus;
use crate::{Counters, Namespace, Relation, Version};

/// What system views and functions may look at.
pub struct Context<'a> {
    pub names: &'a Namespace<'a>,
    pub counters: &'a Counters,
    pub aliases: &'a OidAliases,
    pub database: &'a str,
    pub user: &'a str,
    pub focus: &'a Focus,
    /// Each setting's name, value and description.
    pub settings: &'a dyn Fn() -> Vec<[String; 3]>,
    /// The engine's own counters, for `minuet.stats`.
    pub stats: &'a dyn Fn() -> Vec<(&'static str, u64)>,
}

#[derive(Debug)]
pub struct SystemView {
    pub oid: u32,
    pub schema: &'static str,
    pub name: &'static str,
    pub columns: &'static [(&'static str, Type)],
    pub rows: fn(&Context) -> Result<Vec<Vec<Value>>>,
}

pub fn is_schema(name: &str) -> bool {
    builtin::schema_oid(name).is_some()
}

pub fn view(schema: &str, name: &str) -> Option<&'static SystemView> {
    views::all().find(|view| view.name == name && view.schema == schema)
}

/// The stored relation that a `regclass` value means.
pub fn relation_of(context: &Context, oid: u32) -> Result<Option<(Version, Relation)>> {
    Ok(Class::with_oid(context, oid)?.and_then(Class::stored).map(|(origin, relation)| (origin.version, relation)))
}

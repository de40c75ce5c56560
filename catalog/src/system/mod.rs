//! `pg_catalog`, `information_schema` and `minuet`: true views of the catalog and the store, computed when read.

use minuet_types::{Result, Type, Value};

use crate::{Counters, Namespace, Oid, Relation, Version};

/// What system views and functions may look at.
pub struct Context<'a> {
    pub names: &'a Namespace<'a>,
    pub counters: &'a Counters,
    pub aliases: &'a OidAliases,
    pub database: &'a str,
    pub user: &'a str,
    /// Each setting's name, value and description.
    pub settings: &'a dyn Fn() -> Vec<[String; 3]>,
    /// The engine's own counters, for `minuet.stats`.
    pub stats: &'a dyn Fn() -> Vec<(&'static str, u64)>,
}

#[derive(Debug)]
pub struct SystemView {
    pub schema: &'static str,
    pub name: &'static str,
    pub columns: &'static [(&'static str, Type)],
    pub rows: fn(&Context) -> Result<Vec<Vec<Value>>>,
}

/// The oids under which other branches' and snapshots' objects are listed.
#[derive(Default)]
pub struct OidAliases;

pub fn is_schema(name: &str) -> bool {
    matches!(name, "pg_catalog" | "information_schema" | "minuet")
}

pub fn view(_schema: &str, _name: &str) -> Option<&'static SystemView> {
    None
}

/// Runs a `Body::Session` function that only reads the catalog; `None` if `name` is not one.
pub fn call(_context: &Context, _name: &str, _args: &[Value]) -> Option<Result<Value>> {
    None
}

/// The relation that a `regclass` value means.
pub fn relation_of(context: &Context, oid: u32) -> Result<Option<(Version, Relation)>> {
    let home = &context.names.home;
    Ok(context.names.catalog(home)?.relation(Oid(oid)).map(|relation| (home.clone(), relation.clone())))
}

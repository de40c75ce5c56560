//! `pg_catalog`, `information_schema` and `minuet`: true views of the catalog and the store, computed when read.
//!
//! ```text
//! views, functions   what SQL sees
//! schema_diff        two catalogs' difference as DDL
//! spelling           definitions as SQL text; `view_text` for views, `acl` for grants
//! class, constraint  the things that are listed, each with the oid and the schema that it shows under;
//!                    likewise `datatype`, `routine`, `auxiliary`, `description` and `dependency`
//! origin, aliases    the versions they come from: the session's own, other branches, named snapshots
//! focus              which of those a filter leaves to be listed
//! estimate           row counts and sizes
//! builtin            what is the same in every database: system schemas, the properties of types
//! ```

mod acl;
mod aliases;
mod auxiliary;
mod builtin;
mod class;
mod constraint;
mod datatype;
mod dependency;
mod description;
mod estimate;
mod focus;
mod functions;
mod hierarchy;
mod operator;
mod origin;
mod policy;
mod routine;
mod schema_diff;
mod spelling;
mod trigger;
mod user_routine;
mod view_text;
mod views;

use std::ops::ControlFlow;
use std::sync::Arc;

use minuet_storage::TreeId;
use minuet_types::{Env, Result, Type, Value};

pub use self::aliases::OidAliases;
pub use self::auxiliary::catalog_of_auxiliary;
pub use self::builtin::STATEMENTS_EXTENSION_NAME;
use self::class::Class;
pub use self::datatype::declared_oid;
pub use self::focus::{Focus, Objects, Versions};
pub use self::functions::call;
pub use self::schema_diff::schema_diff;
pub use self::spelling::called_function;
use crate::usage::{DatabaseUsage, StatementUsage};
use crate::{Catalog, Counters, Namespace, Oid, Relation, Routine, Version};

/// What system views and functions may look at.
pub struct Context<'a> {
    pub names: &'a Namespace<'a>,
    pub counters: &'a Counters,
    pub aliases: &'a OidAliases,
    pub log_index: &'a crate::change_log::LogIndex,
    pub database: &'a str,
    pub env: &'a Env,
    pub monitor: &'a dyn Monitor,
    pub focus: &'a Focus,
    pub settings: &'a dyn Fn() -> Vec<Setting>,
    pub cursors: &'a dyn Fn() -> Vec<Cursor>,
    pub prepared_statements: &'a dyn Fn() -> Vec<PreparedStatement>,
}

/// What the engine knows of its sessions and their work.
pub trait Monitor {
    fn backends(&self) -> Vec<Backend>;
    /// Its own counters, for `minuet.stats`.
    fn stats(&self) -> Vec<(&'static str, u64)>;
    fn usage(&self, database: TreeId) -> DatabaseUsage;
    fn statements(&self) -> Vec<StatementUsage>;

    /// The name, the version and the comment of each.
    fn available_extensions(&self) -> Vec<[String; 3]>;
}

pub struct Setting {
    pub name: &'static str,
    pub value: String,
    pub default: &'static str,
    pub description: &'static str,
    pub can_be_set: bool,
}

/// A portal that has a name, as `pg_cursors` shows it.
pub struct Cursor {
    pub name: String,
    pub statement: String,
    pub holds: bool,
    pub scrolls: bool,
    pub created: i64,
}

pub struct PreparedStatement {
    pub name: String,
    pub statement: String,
    pub parameters: Vec<Type>,
    pub is_from_sql: bool,
    pub created: i64,
}

/// A session, as `pg_stat_activity` shows it. Times are `timestamptz`.
#[derive(Clone)]
pub struct Backend {
    pub wait: Option<minuet_wait::Event>,
    pub client: Option<std::net::SocketAddr>,
    pub id: i32,
    pub database: (u32, String),
    pub user: Oid,
    pub started: i64,
    pub state: &'static str,
    pub application: String,
    pub query: String,
    pub query_start: Option<i64>,
    pub transaction_start: Option<i64>,
}

/// What a query finds in a sequence.
pub const SEQUENCE_COLUMNS: [(&str, Type); 3] =
    [("last_value", Type::INT8), ("log_cnt", Type::INT8), ("is_called", Type::BOOL)];

#[derive(Debug)]
pub struct SystemView {
    pub oid: u32,
    pub schema: &'static str,
    pub name: &'static str,
    pub columns: &'static [(&'static str, Type)],
    pub rows: fn(&Context) -> Result<Vec<Vec<Value>>>,
    /// For a view that can be long: gives the same rows one by one.
    pub stream: Option<RowStream>,
}

type RowStream = fn(&Context, RowSink) -> Result<ControlFlow<()>>;

/// Takes a row, and says whether it wants more.
pub type RowSink<'a> = &'a mut dyn FnMut(&[Value]) -> Result<ControlFlow<()>>;

impl SystemView {
    /// Whether only a superuser may read it.
    pub fn is_secret(&self) -> bool {
        matches!(self.name, "pg_authid" | "pg_shadow")
    }
}

pub fn is_schema(name: &str) -> bool {
    builtin::schema_oid(name).is_some()
}

pub fn view(schema: &str, name: &str) -> Option<&'static SystemView> {
    views::all().find(|view| view.name == name && view.schema == schema)
}

/// What follows a routine's keyword in the statements that name it.
pub fn routine_signature(context: &Context, catalog: &Arc<Catalog>, routine: &Arc<Routine>) -> Result<String> {
    let origin = origin::Origin::of_catalog(context, &context.names.home, catalog);
    user_routine::ListedRoutine { origin, routine: routine.clone(), qualifies: true }.signature(context)
}

/// The stored relation that a `regclass` value means.
pub fn relation_of(context: &Context, oid: u32) -> Result<Option<(Version, Relation)>> {
    Ok(Class::with_oid(context, oid)?.and_then(Class::stored).map(|(origin, relation)| (origin.version, relation)))
}

/// The type of the values of a user's type that is listed under this oid, and a catalog that has it.
pub fn user_type_of(context: &Context, oid: u32) -> Result<Option<(Type, Arc<Catalog>)>> {
    let listed = datatype::ListedType::with_oid(context, oid)?;
    Ok(listed.and_then(|listed| Some((listed.ty, listed.user?.0.catalog))))
}

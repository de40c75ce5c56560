//! CREATE DATABASE and DROP DATABASE.

use minuet_catalog::access::{Rights, SUPERUSER, Securable};
use minuet_catalog::{Counters, OrSqlError};
use minuet_planner::syntax::RoleSpec;
use minuet_types::{Error, Result, bail, error};

use super::ownership::database_owner;
use super::signal::signal_session;
use crate::context::Context;

pub(crate) fn create_database(context: &Context, name: &str, options: &[(String, String)]) -> Result<()> {
    context.start_writing("CREATE DATABASE")?;
    let mut owner = RoleSpec::Current;
    for (option, value) in options {
        let plain = value.to_ascii_lowercase().replace('-', "");
        let is_ours = match option.as_str() {
            "encoding" => plain == "utf8" || plain == "unicode",
            "locale" | "lc_collate" | "lc_ctype" => matches!(plain.as_str(), "c" | "posix" | "c.utf8"),
            "template" => matches!(plain.as_str(), "template0" | "template1"),
            "owner" => {
                owner = RoleSpec::Named(value.clone());
                true
            }
            "locale_provider" => plain == "libc",
            "connection_limit" => value == "-1",
            "tablespace" => value == "pg_default",
            _ => false,
        };
        if !is_ours {
            return Err(Error::unsupported(format_args!("CREATE DATABASE with {option} \"{value}\"")));
        }
    }
    let owner = database_owner(context, &owner)?;
    if !Counters::is_database(name) {
        return Err(error!(INVALID_NAME, "invalid database name \"{name}\"")
            .with_hint("A slash separates a database from its branch."));
    }
    match context.names.store().create_tree(name) {
        Err(minuet_storage::Error::NameTaken(_)) => bail!(DUPLICATE_DATABASE, "database \"{name}\" already exists"),
        Ok(tree) if owner != SUPERUSER => {
            context.guard().records.put_rights(tree.id, Securable::Database, &Rights::owned_by(owner))
        }
        created => created.sql().map(drop),
    }
}

pub(crate) fn drop_database(context: &Context, name: &str, force: bool) -> Result<()> {
    context.start_writing("DROP DATABASE")?;
    let (shared, database) = (&context.connection.shared, context.connection.shared.database(name)?);
    context.guard().require_owner_of(&context.guard().in_database(&database).database_rights()?, "database", name)?;
    if database.id == context.names.tree {
        bail!(OBJECT_IN_USE, "cannot drop the currently open database");
    }
    for other in shared.sessions.list().into_iter().filter(|other| force && other.database.1 == name) {
        signal_session(context, other.id, true)?;
    }
    shared.sessions.when_unused(&database, || shared.store.drop_tree(database.id).sql())?;
    context.guard().records.remove_database(database.id)
}

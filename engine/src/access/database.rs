//! Creating, dropping and restoring databases.

use minuet_catalog::access::{Rights, SUPERUSER, Securable};
use minuet_catalog::{
    Auxiliary, AuxiliaryBody, Counters, Object, Oid, OrSqlError, SYSTEM_SCHEMA, Sequence, Version, redefine,
};
use minuet_planner::syntax::RoleSpec;
use minuet_storage::{Dropped, Recycled, TreeInfo};
use minuet_types::{Collation, Error, Result, bail, error};

use super::ownership::database_owner;
use super::signal::signal_session;
use crate::context::Context;
use crate::draft::{draft, latest};
use crate::temporary::{TemporaryTree, tree_name};

pub(crate) fn create_database(context: &Context, name: &str, options: &[(String, String)]) -> Result<()> {
    context.start_writing("CREATE DATABASE")?;
    let (mut owner, mut template) = (RoleSpec::Current, None);
    let (mut locale, mut icu_locale, mut is_icu) = (None, None, false);
    for (option, value) in options {
        let plain = value.to_ascii_lowercase().replace('-', "");
        let is_ours = match option.as_str() {
            "encoding" => plain == "utf8" || plain == "unicode",
            "locale" | "lc_collate" | "builtin_locale" => {
                locale = locale.filter(|_| option == "locale").or(Some(value));
                true
            }
            // Letters have the same classes and cases under every locale.
            "lc_ctype" => Collation::for_database(value, false).is_ok(),
            "icu_locale" => {
                icu_locale = Some(value);
                true
            }
            "strategy" => matches!(plain.as_str(), "wal_log" | "file_copy"),
            "template" => {
                template = Some(value.as_str()).filter(|name| !matches!(*name, "template0" | "template1"));
                true
            }
            "owner" => {
                owner = RoleSpec::Named(value.clone());
                true
            }
            "locale_provider" => {
                is_icu = plain == "icu";
                matches!(plain.as_str(), "libc" | "icu" | "builtin")
            }
            "connection_limit" => value == "-1",
            "is_template" => matches!(plain.as_str(), "false" | "off" | "0"),
            "allow_connections" => matches!(plain.as_str(), "true" | "on" | "1"),
            "tablespace" => value == "pg_default",
            _ => false,
        };
        if !is_ours {
            return Err(Error::unsupported(format_args!("CREATE DATABASE with {option} \"{value}\"")));
        }
    }
    let owner = database_owner(context, &owner)?;
    require_valid_name(name)?;
    let collation =
        icu_locale.filter(|_| is_icu).or(locale).map(|locale| Collation::for_database(locale, is_icu)).transpose()?;
    let tree = match (template, collation) {
        (Some(template), _) => clone_database(context, name, template, collation)?,
        (None, Some(collation)) if collation != Collation::BYTEWISE => collated_database(context, name, collation)?,
        (None, _) => context.names.store().create_tree(name).or_else(|error| naming_failure(error, name))?,
    };
    if owner == SUPERUSER {
        Ok(())
    } else {
        context.records().put_rights(tree.id, Securable::Database, &Rights::owned_by(owner))
    }
}

fn require_valid_name(name: &str) -> Result<()> {
    if Counters::is_database(name) {
        return Ok(());
    }
    Err(error!(INVALID_NAME, "invalid database name \"{name}\"")
        .with_hint("A slash separates a database from its branch."))
}

fn naming_failure<T>(error: minuet_storage::Error, name: &str) -> Result<T> {
    match error {
        minuet_storage::Error::NameTaken(_) => bail!(DUPLICATE_DATABASE, "database \"{name}\" already exists"),
        other => Err(other).sql(),
    }
}

pub(crate) fn require_database_owner(context: &Context, database: &TreeInfo) -> Result<()> {
    context.guard().require_owner_of(
        &context.guard().in_database(database).database_rights()?,
        "database",
        &database.name,
    )
}

/// An empty one. It gets its name only when it has its collation, so that no one sees it without.
fn collated_database(context: &Context, name: &str, collation: Collation) -> Result<TreeInfo> {
    let shared = &context.connection.shared;
    let model = TemporaryTree {
        tree: shared.store.create_tree(&tree_name(&shared.store, shared.counters.next_oid()?.0)).sql()?,
        store: shared.store.clone(),
    };
    let default = Auxiliary {
        oid: Oid(Collation::DEFAULT_OID),
        schema: SYSTEM_SCHEMA,
        name: "default".to_owned(),
        body: AuxiliaryBody::Collation(collation),
        comments: Default::default(),
    };
    let origin = latest(&shared.store, model.tree.main)?;
    let catalog = shared.catalogs.get(context.transaction, &Version::Snapshot(origin.clone()))?;
    let objects = Vec::from_iter(catalog.objects().cloned().chain([Object::Auxiliary(default.into())]));
    let (contents, ()) =
        draft(context, &origin, |scratch, copy| redefine(scratch, &shared.counters, copy.branch(), &objects))?;
    shared.store.clone_tree(name, &contents).or_else(|error| naming_failure(error, name))
}

/// The template may name a branch too, as in `shop/dev`. The two share their pages, and nothing else.
fn clone_database(context: &Context, name: &str, template: &str, collation: Option<Collation>) -> Result<TreeInfo> {
    let (shared, (source, branch)) =
        (&context.connection.shared, template.split_once('/').unwrap_or((template, "main")));
    let missing = || error!(INVALID_CATALOG_NAME, "template database \"{template}\" does not exist");
    let source = shared.database(source).map_err(|_| missing())?;
    let branch = shared.store.branch(source.id, branch).ok_or_else(missing)?.id;
    require_database_owner(context, &source)?;
    context.guard().in_database(&source).require_open(&Version::Branch(branch))?;
    let origin = latest(&shared.store, branch)?;
    let catalog = shared.catalogs.get(context.transaction, &Version::Snapshot(origin.clone()))?;
    if collation.is_some_and(|asked| asked != catalog.default_collation()) {
        bail!(INVALID_PARAMETER_VALUE, "the new collation is incompatible with that of the template database");
    }
    let mut sequences = Vec::new();
    for old in catalog.sequences() {
        let new = Sequence { counter: shared.counters.next_oid()?, ..Sequence::clone(old) };
        shared.counters.start_from(&new, shared.counters.position(Some(branch), old)?)?;
        sequences.push(Object::Sequence(new.into()));
    }
    let (contents, ()) =
        draft(context, &origin, |scratch, copy| redefine(scratch, &shared.counters, copy.branch(), &sequences))?;
    let tree = shared.store.clone_tree(name, &contents).or_else(|error| naming_failure(error, name))?;
    for (on, rights) in context.records().all_rights(source.id)? {
        if matches!(on, Securable::Defaults { .. })
            || matches!(on, Securable::Object(oid) if catalog.object(oid).is_some())
        {
            context.records().put_rights(tree.id, on, &Rights { branch: None, ..rights })?;
        }
    }
    Ok(tree)
}

/// The entries of the recycle bin for the databases that had this name, the youngest first.
pub(crate) fn dropped_databases(context: &Context, name: &str) -> Result<Vec<(u64, TreeInfo)>> {
    let named = |entry: Recycled| match entry.dropped {
        Dropped::Tree(database) if database.name == name => Some((entry.id, database)),
        _ => None,
    };
    Ok(context.names.store().recycled().sql()?.into_iter().filter_map(named).collect())
}

pub(crate) fn restore_database(context: &Context, name: &str, new_name: &str) -> Result<()> {
    let Some((entry, database)) = dropped_databases(context, name)?.into_iter().next() else {
        return Err(error!(INVALID_CATALOG_NAME, "no dropped database \"{name}\" is kept")
            .with_hint("minuet.dropped lists them."));
    };
    require_database_owner(context, &database)?;
    database_owner(context, &RoleSpec::Current)?;
    require_valid_name(new_name)?;
    context.names.store().restore_recycled(entry, new_name).or_else(|error| naming_failure(error, new_name))
}

pub(crate) fn drop_database(context: &Context, name: &str, force: bool) -> Result<()> {
    context.start_writing("DROP DATABASE")?;
    let (shared, database) = (&context.connection.shared, context.connection.shared.database(name)?);
    require_database_owner(context, &database)?;
    if database.id == context.names.tree {
        bail!(OBJECT_IN_USE, "cannot drop the currently open database");
    }
    for other in shared.sessions.list().into_iter().filter(|other| force && other.database.1 == name) {
        signal_session(context, other.id, true)?;
    }
    // Its rights stay for as long as it can be restored.
    shared.sessions.when_unused(&database, || shared.store.recycle_tree(database.id).sql())
}

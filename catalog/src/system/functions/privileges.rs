//! The `has_*_privilege` functions and their kin.
//!
//! Their arguments are an optional role, an object by name or by oid, and a list of privileges, any of which will do.

use crate::system::user_routine::ListedRoutine;
use minuet_types::{Error, Result, Value, bail, error};

use super::names;
use crate::access::{Guard, PUBLIC, Privileges, Rights, SUPERUSER};
use crate::system::class::Class;
use crate::system::datatype::ListedType;
use crate::system::origin::Origin;
use crate::system::{Context, acl, builtin, routine};
use crate::{Object, Oid};

/// The privileges that a role has, and those that it may pass on.
type Held = (Privileges, Privileges);

const WITH_OPTION: [&str; 2] = [" WITH GRANT OPTION", " WITH ADMIN OPTION"];

/// `kind` is "table", "sequence", or "column" for any of its columns.
pub(super) fn on_relation(context: &Context, args: &[Value], kind: &str) -> Result<Option<bool>> {
    on_columns(context, args, kind, |_| kind == "column")
}

/// `counts` tells by its position whether a column's own grants count.
fn on_columns(context: &Context, args: &[Value], kind: &str, counts: impl Fn(usize) -> bool) -> Result<Option<bool>> {
    holds(context, args, Privileges::all_on(kind), |guard, relation| match class(context, relation)? {
        Some(class) if kind == "sequence" && class.kind() != "S" => {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", class.name())
        }
        Some(ref class @ Class::Stored(ref origin, ref relation)) => {
            let mut all = guard.held_on(&origin.version, &relation.object())?;
            for position in (0..class.columns().len()).filter(|at| counts(*at)) {
                let own = guard.held(&class.column_rights(position)?, "column")?;
                all = (all.0 | own.0, all.1 | own.1);
            }
            Ok(Some(all))
        }
        Some(Class::System(view)) => {
            built_in(guard, if view.is_secret() { Privileges::NONE } else { Privileges::SELECT })
        }
        None => Ok(None),
    })
}

pub(super) fn on_column(context: &Context, args: &[Value]) -> Result<Option<bool>> {
    let [before @ .., table, column, privileges] = args else { return Err(lacking()) };
    let Some(class) = class(context, table)? else { return Ok(None) };
    let mut live = class.clone().attributes().filter(|each| !each.column.dropped);
    let position = match column {
        Value::Text(name) => {
            live.find(|each| *each.column.name == **name)
                .ok_or_else(|| {
                    error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", class.name())
                })?
                .position
        }
        number if let Some(found) = live.find(|each| Some(each.position as i64 + 1) == number.as_int()) => {
            found.position
        }
        _ => return Ok(None),
    };
    on_columns(context, &[before, &[table.clone(), privileges.clone()]].concat(), "column", |at| at == position)
}

/// Everyone may use a language, and only a superuser create in the tablespace.
pub(super) fn on_built_in(context: &Context, args: &[Value], is_language: bool) -> Result<Option<bool>> {
    let (kind, names): (_, &[&str]) =
        if is_language { ("language", &["internal", "c", "sql", "plpgsql"]) } else { ("tablespace", &["pg_default"]) };
    holds(context, args, Privileges::all_on(kind), |guard, object| match object.as_str() {
        Some(name) if !names.contains(&name) => bail!(UNDEFINED_OBJECT, "{kind} \"{name}\" does not exist"),
        _ => built_in(guard, if is_language { Privileges::USAGE } else { Privileges::NONE }),
    })
}

/// `row_security_active`.
pub(super) fn is_bound_by_policies(context: &Context, relation: &Value) -> Result<bool> {
    let Some(Class::Stored(origin, crate::Relation::Table(table))) = class(context, relation)? else {
        return Ok(false);
    };
    Ok(context.names.guard.policies(&origin.version, &table)?.is_some())
}

pub(super) fn on_schema(context: &Context, args: &[Value]) -> Result<Option<bool>> {
    holds(context, args, Privileges::all_on("schema"), |guard, schema| {
        let oid = oid_of(schema, |name| names::schema(context, name))?;
        if builtin::SCHEMAS.iter().any(|(known, _)| *known == oid) {
            return built_in(guard, Privileges::USAGE);
        }
        let Some((origin, oid)) = Origin::of_listed(context, oid)? else { return Ok(None) };
        let schema = origin.catalog.schema(oid).cloned().map(Object::Schema);
        schema.map(|schema| guard.held_on(&origin.version, &schema)).transpose()
    })
}

pub(super) fn on_type(context: &Context, args: &[Value]) -> Result<Option<bool>> {
    holds(context, args, Privileges::USAGE, |guard, ty| {
        let listed = ListedType::with_oid(context, oid_of(ty, |name| names::data_type(context, name))?)?;
        listed.map(|listed| guard.held(&listed.rights()?, "type")).transpose()
    })
}

pub(super) fn on_function(context: &Context, args: &[Value]) -> Result<Option<bool>> {
    holds(context, args, Privileges::EXECUTE, |guard, function| {
        let oid = oid_of(function, |text| names::with_signature(context, text))?;
        match ListedRoutine::with_oid(context, oid)? {
            Some(user) => guard.held_on(&user.origin.version, &Object::Routine(user.routine)).map(Some),
            None if routine::with_oid(oid).is_some() => built_in(guard, Privileges::EXECUTE),
            None => Ok(None),
        }
    })
}

pub(super) fn on_database(context: &Context, args: &[Value]) -> Result<Option<bool>> {
    holds(context, args, Privileges::all_on("database"), |guard, database| {
        let Some(database) = names::database(context, database)? else { return Ok(None) };
        let guard = guard.in_database(&database);
        guard.held(&guard.database_rights()?, "database").map(Some)
    })
}

/// `pg_has_role`.
pub(super) fn on_role(context: &Context, args: &[Value]) -> Result<bool> {
    let (guard, group, modes) = arguments(context, args)?;
    let group = Oid(oid_of(group, |name| names::role(context, name))?);
    let mut answer = false;
    for (mode, with_option) in listed_in(modes) {
        answer |= match &*mode {
            "MEMBER" | "USAGE" if with_option => {
                let roles =
                    guard.records.groups_of(guard.role, false)?.into_iter().map(|role| guard.records.role(role));
                let mut memberships =
                    roles.collect::<Result<Vec<_>>>()?.into_iter().flatten().flat_map(|role| role.memberships);
                guard.is_superuser()? || memberships.any(|each| each.group == group && each.is_admin)
            }
            "MEMBER" => guard.is_member_of(group)?,
            "USAGE" => guard.acts_as(group)?,
            _ => return Err(unrecognized(&mode)),
        };
    }
    Ok(answer)
}

/// `acldefault`: the grants on a new object.
pub(super) fn initial(context: &Context, letter: &str, owner: u32) -> Result<Value> {
    let kind = match letter {
        "c" => return Ok(Value::array(Vec::new())),
        "r" => "table",
        "s" => "sequence",
        "d" => "database",
        "f" => "function",
        "l" => "language",
        "n" => "schema",
        "t" => "tablespace",
        "T" => "type",
        _ => return Err(Error::unsupported(format_args!("privileges on objects of the kind \"{letter}\""))),
    };
    acl::items(context, &Rights::owned_by(Oid(owner)).grants(kind))
}

fn class<'a>(context: &'a Context<'a>, relation: &Value) -> Result<Option<Class<'a>>> {
    match relation {
        Value::Int(oid) => Class::with_oid(context, *oid as u32),
        name => names::relation(context, name.as_str().unwrap_or_default()).map(Some),
    }
}

fn built_in(guard: &Guard, to_public: Privileges) -> Result<Option<Held>> {
    let all = !Privileges::NONE;
    Ok(Some(if guard.acts_as(SUPERUSER)? { (all, all) } else { (to_public, Privileges::NONE) }))
}

fn oid_of(object: &Value, named: impl FnOnce(&str) -> Result<u32>) -> Result<u32> {
    object.as_str().map_or_else(|| Ok(object.as_int().unwrap_or_default() as u32), named)
}

fn arguments<'a, 'v>(context: &Context<'a>, args: &'v [Value]) -> Result<(Guard<'a>, &'v Value, &'v str)> {
    let [role @ .., object, Value::Text(list)] = args else { return Err(lacking()) };
    let guard = &context.names.guard;
    let named = |name: &str| if name == "public" { Ok(PUBLIC.0) } else { names::role(context, name) };
    let role = role.first().map_or(Ok(guard.role.0), |role| oid_of(role, named))?;
    Ok((guard.for_role(Oid(role)), object, list))
}

/// Each keyword, and whether the right to pass it on is meant.
fn listed_in(list: &str) -> impl Iterator<Item = (String, bool)> {
    list.split(',').map(|each| each.trim().to_ascii_uppercase()).map(|each| {
        let bare = WITH_OPTION.iter().find_map(|suffix| each.strip_suffix(suffix));
        (bare.unwrap_or(&each).to_owned(), bare.is_some())
    })
}

fn holds(
    context: &Context,
    args: &[Value],
    known: Privileges,
    held: impl FnOnce(&Guard, &Value) -> Result<Option<Held>>,
) -> Result<Option<bool>> {
    let (guard, object, list) = arguments(context, args)?;
    let held = held(&guard, object)?;
    let mut answer = false;
    for (keyword, with_option) in listed_in(list) {
        let privilege =
            Privileges::named(&keyword).filter(|one| known.contains(*one)).ok_or_else(|| unrecognized(&keyword))?;
        answer |= held.is_some_and(|(own, grantable)| if with_option { grantable } else { own }.contains(privilege));
    }
    Ok(held.map(|_| answer))
}

fn unrecognized(keyword: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "unrecognized privilege type: \"{keyword}\"")
}

fn lacking() -> Error {
    Error::internal("a privilege function lacks arguments")
}

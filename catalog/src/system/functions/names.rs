//! The input and output of `regclass` and its kin: from a name to an oid and back.

use crate::system::auxiliary::ListedAuxiliary;
use crate::system::operator::OPERATORS;
use crate::system::user_routine::ListedRoutine;
use minuet_storage::TreeInfo;
use minuet_types::{Base, Error, Result, SqlState, Type, Value, bail, error, quote_ident};

use crate::system::class::Class;
use crate::system::origin::ListedSchema;
use crate::system::routine::{self, ROUTINES};
use crate::system::{Context, builtin, datatype};
use crate::{Name, Oid, auxiliary_kind};

/// Reads a name, a number, or `-` for no object.
pub(super) fn read(context: &Context, text: &str, reg_type: u32) -> Result<u32> {
    if text == "-" {
        Ok(0)
    } else if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        text.parse().map_err(|_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{text}\" is out of range for type oid"))
    } else {
        context.names.including_later(|| look_up(context, text, base_of(reg_type)?))
    }
}

/// The `to_reg*` functions, for which a missing object is no error.
pub(super) fn find(context: &Context, text: &str, reg_type: Type) -> Result<Option<u32>> {
    const MISSING: [SqlState; 5] = [
        SqlState::UNDEFINED_TABLE,
        SqlState::UNDEFINED_OBJECT,
        SqlState::UNDEFINED_FUNCTION,
        SqlState::AMBIGUOUS_FUNCTION,
        SqlState::INVALID_SCHEMA_NAME,
    ];
    match context.names.including_later(|| look_up(context, text, reg_type.base)) {
        Err(error) if MISSING.contains(&error.state) => Ok(None),
        // Drivers probe this way for types that a server may lack.
        Err(error) if error.state == SqlState::FEATURE_NOT_SUPPORTED && reg_type == Type::REGTYPE => Ok(None),
        found => found.map(Some),
    }
}

/// An oid that names nothing is written as a number.
pub(super) fn write(context: &Context, oid: u32, reg_type: u32) -> Result<String> {
    let name = match base_of(reg_type)? {
        _ if oid == 0 => Some("-".to_owned()),
        Base::Regclass => Class::with_oid(context, oid)?.map(|class| class.shortest_name(context)).transpose()?,
        Base::Regtype => datatype::type_name(context, oid, None)?,
        Base::Regnamespace => ListedSchema::name_of(context, oid)?.as_deref().map(quote_ident),
        Base::Regrole => context.names.guard.records.role(Oid(oid))?.map(|role| quote_ident(&role.name)),
        Base::Regproc | Base::Regoper if let Some(user) = ListedRoutine::with_oid(context, oid)? => {
            Some(user.shortest_name(context)?)
        }
        Base::Regprocedure | Base::Regoperator if let Some(user) = ListedRoutine::with_oid(context, oid)? => {
            Some(format!("{}({})", user.shortest_name(context)?, user.input_types(context)?.join(",")))
        }
        Base::Regprocedure if let Some(function) = routine::with_oid(oid).and_then(|routine| routine.function) => {
            let types = function.parameter_oids().map(|oid| super::format_type(context, oid, None));
            Some(format!("{}({})", quote_ident(function.name), types.collect::<Result<Vec<_>>>()?.join(",")))
        }
        base if let Some(kind) = auxiliary_kind(base) => {
            ListedAuxiliary::with_oid(context, kind, oid)?.map(|each| each.shortest_name(context))
        }
        Base::Regoper | Base::Regoperator if let Some(own) = OPERATORS.iter().find(|each| each.oid == oid) => {
            let side = |oid| if oid == 0 { Ok("NONE".to_owned()) } else { super::format_type(context, oid, None) };
            Some(if reg_type == Type::REGOPER.oid() {
                own.symbol.to_owned()
            } else {
                format!("{}({},{})", own.symbol, side(own.left)?, side(own.right)?)
            })
        }
        Base::Regproc => routine::with_oid(oid).map(|routine| quote_ident(&routine.name)),
        _ => None,
    };
    Ok(name.unwrap_or_else(|| oid.to_string()))
}

pub(super) fn relation<'a>(context: &'a Context<'a>, text: &str) -> Result<Class<'a>> {
    let name = qualified(context, text)?;
    match (Class::named(context, &name)?, &name.schema) {
        (Some(class), _) => Ok(class),
        (None, Some(qualifier)) => schema(context, qualifier).and_then(|_| Err(name.undefined())),
        (None, None) => Err(name.undefined()),
    }
}

pub(super) fn schema(context: &Context, name: &str) -> Result<u32> {
    ListedSchema::oid_of(context, name)?.ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist"))
}

pub(super) fn role(context: &Context, name: &str) -> Result<u32> {
    Ok(context.names.guard.records.role_named(name)?.oid.0)
}

pub(super) fn data_type(context: &Context, text: &str) -> Result<u32> {
    if let Some((oid, _)) = builtin::PSEUDO_TYPES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text.trim())) {
        return Ok(*oid);
    }
    let unknown = match Type::parse_name(text) {
        Ok(ty) => return Ok(ty.oid()),
        Err(error) => error,
    };
    let element = text.trim_end().trim_end_matches("[]");
    let Ok(name) = qualified(context, element.split('(').next().unwrap_or(element)) else { return Err(unknown) };
    match (context.names.find_type(&name, None)?, element == text.trim_end()) {
        (Some((_, user)), true) => Ok(user.oid.0),
        (Some((place, user)), false) if !user.ty.is_array => {
            Ok(datatype::declared_oid(&place.catalog, user.ty.array(), user.domain.as_ref().map(|_| user.oid)))
        }
        _ => Err(unknown),
    }
}

/// By name or by oid. Only a name that means nothing is an error.
pub(super) fn database(context: &Context, database: &Value) -> Result<Option<TreeInfo>> {
    let is_meant =
        |(oid, tree, _): &(u32, TreeInfo, _)| *database == (*oid).into() || database.as_str() == Some(&tree.name);
    match (builtin::databases(context)?.into_iter().find(is_meant), database.as_str()) {
        (None, Some(name)) => bail!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist"),
        (found, _) => Ok(found.map(|(_, tree, _)| tree)),
    }
}

fn base_of(reg_type: u32) -> Result<Base> {
    let ty = Type::from_oid(reg_type).filter(|ty| ty.is_reg());
    ty.map(|ty| ty.base).ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "type {reg_type} does not name objects"))
}

fn look_up(context: &Context, text: &str, base: Base) -> Result<u32> {
    let single = || <[String; 1]>::try_from(split(text)?).map(|[name]| name).map_err(|_| invalid_name());
    match base {
        Base::Regclass => relation(context, text)?.oid(),
        Base::Regtype => data_type(context, text),
        Base::Regnamespace => schema(context, &single()?),
        Base::Regrole => role(context, &single()?),
        Base::Regproc => procedure(context, text),
        Base::Regprocedure => with_signature(context, text),
        Base::Regoper | Base::Regoperator => operator(context, text, base == Base::Regoperator),
        _ if let Some(kind) = auxiliary_kind(base) => {
            context.names.auxiliary_oid(kind, &qualified(context, text)?, None).map(|oid| oid.0)
        }
        _ => bail!(FEATURE_NOT_SUPPORTED, "looking up a {} by name is not supported", Type::of(base)),
    }
}

/// The oid of each function of this name, with those of its inputs' types.
fn overloads(context: &Context, text: &str) -> Result<Vec<(u32, Vec<u32>)>> {
    let name = qualified(context, text)?;
    let is_builtin = name.schema.as_ref().is_none_or(|schema| schema == "pg_catalog");
    let built_in = ROUTINES.iter().filter(|routine| is_builtin && routine.name == name.name);
    let built_in =
        built_in.map(|each| Ok((each.oid, each.function.iter().flat_map(|it| it.parameter_oids()).collect())));
    let users = ListedRoutine::named(context, &name)?.into_iter();
    built_in
        .chain(users.map(|user| Ok((user.oid()?, user.routine.inputs().map(|each| each.ty.oid()).collect()))))
        .collect()
}

fn procedure(context: &Context, text: &str) -> Result<u32> {
    match overloads(context, text)?[..] {
        [(only, _)] => Ok(only),
        [] => bail!(UNDEFINED_FUNCTION, "function \"{text}\" does not exist"),
        _ => bail!(AMBIGUOUS_FUNCTION, "more than one function named \"{text}\""),
    }
}

/// Reads `name(type, …)`.
pub(super) fn with_signature(context: &Context, text: &str) -> Result<u32> {
    let Some((name, list)) = text.trim_end().strip_suffix(')').and_then(|rest| rest.split_once('(')) else {
        bail!(INVALID_TEXT_REPRESENTATION, "expected a function's name and its arguments in parentheses");
    };
    let mut depth = 0;
    let separates = |letter: char| {
        depth += i32::from(letter == '(') - i32::from(letter == ')');
        letter == ',' && depth == 0
    };
    let types = list.split(separates).map(str::trim).filter(|ty| !ty.is_empty()).map(|ty| data_type(context, ty));
    let types: Vec<u32> = types.collect::<Result<_>>()?;
    let found = overloads(context, name.trim())?.into_iter().find(|(_, inputs)| *inputs == types);
    found.map(|(oid, _)| oid).ok_or_else(|| error!(UNDEFINED_FUNCTION, "function \"{text}\" does not exist"))
}

fn qualified(context: &Context, text: &str) -> Result<Name> {
    match &split(text)?[..] {
        [name] => Ok(Name::bare(name)),
        [database, _, _] if database.split('/').next() != Some(context.database) => {
            bail!(FEATURE_NOT_SUPPORTED, "cross-database references are not implemented: \"{text}\"")
        }
        [schema, name] | [_, schema, name] => Ok(Name { schema: Some(schema.clone()), name: name.clone() }),
        _ => bail!(SYNTAX_ERROR, "improper relation name (too many dotted names): {text}"),
    }
}

fn split(text: &str) -> Result<Vec<String>> {
    minuet_types::split_name(text).ok_or_else(invalid_name)
}

fn invalid_name() -> Error {
    error!(INVALID_NAME, "invalid name syntax")
}

/// Reads `symbol`, or `symbol(left, right)`.
fn operator(context: &Context, text: &str, has_types: bool) -> Result<u32> {
    let (name, sides) = match text.trim().strip_suffix(')').and_then(|rest| rest.split_once('(')) {
        _ if !has_types => (text.trim(), None),
        Some((name, list)) => (
            name.trim(),
            Some(
                list.split(',')
                    .filter(|side| !side.trim().eq_ignore_ascii_case("none"))
                    .map(|side| data_type(context, side))
                    .collect::<Result<Vec<_>>>()?,
            ),
        ),
        None => bail!(INVALID_TEXT_REPRESENTATION, "expected an operator and its types in parentheses"),
    };
    let name = name.rsplit_once('.').map_or_else(
        || Name::bare(name),
        |(schema, symbol)| Name { schema: Some(schema.to_owned()), name: symbol.to_owned() },
    );
    let built_in = OPERATORS
        .iter()
        .filter(|each| each.symbol == name.name && name.schema.as_ref().is_none_or(|schema| schema == "pg_catalog"));
    let mut found = Vec::from_iter(
        built_in.map(|each| (each.oid, Vec::from_iter([each.left, each.right].into_iter().filter(|oid| *oid != 0)))),
    );
    for user in ListedRoutine::named(context, &name)? {
        found.push((user.oid()?, user.routine.inputs().map(|each| each.ty.oid()).collect()));
    }
    found.retain(|(_, inputs)| sides.as_ref().is_none_or(|sides| sides == inputs));
    match found[..] {
        [(only, _)] => Ok(only),
        [] => bail!(UNDEFINED_FUNCTION, "operator does not exist: {text}"),
        _ => bail!(AMBIGUOUS_FUNCTION, "more than one operator named {text}"),
    }
}

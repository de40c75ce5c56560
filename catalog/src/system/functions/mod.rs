//! The functions that read the catalog. Their signatures are with all the others, in `minuet_types`.

mod definitions;
mod names;
mod privileges;
mod sizes;

use minuet_types::{Result, Type, Value};

use super::class::Class;
use super::origin::ListedSchema;
use super::spelling::{self, Style};
use super::{Context, builtin};

/// Runs a `Body::Session` function that only reads the catalog; `None` if `name` is not one.
pub fn call(context: &Context, name: &str, args: &[Value]) -> Option<Result<Value>> {
    try_call(context, name, args).transpose()
}

fn try_call(context: &Context, name: &str, args: &[Value]) -> Result<Option<Value>> {
    let int = |index: usize| args.get(index).and_then(Value::as_int);
    let oid = |index: usize| int(index).unwrap_or_default() as u32;
    let text = |index: usize| args.get(index).and_then(Value::as_str).unwrap_or_default();
    let last_flag = args.last().and_then(Value::as_bool) == Some(true);
    let style = if last_flag { Style::Pretty } else { Style::Exact };
    let class = || Class::with_oid(context, oid(0));
    Ok(Some(match name {
        "current_schema" => search_path(context)?.into_iter().next().into(),
        "current_schemas" => {
            let path = search_path(context)?;
            let implicit = (last_flag && !path.contains(&"pg_catalog")).then_some("pg_catalog");
            Value::array(implicit.into_iter().chain(path).map(Value::from).collect())
        }
        "format_type" => int(0).map(|_| format_type(oid(0), int(1))).into(),
        "pg_encoding_to_char" => if int(0) == Some(builtin::UTF8) { "UTF8" } else { "" }.into(),
        // The only tablespace is the data directory, which has no location of its own.
        "pg_tablespace_location" => "".into(),
        "pg_get_userbyid" => {
            builtin::role_name(context, oid(0)).map_or_else(|| format!("unknown (OID={})", oid(0)).into(), Value::from)
        }

        "pg_table_is_visible" => class()?.map(|class| class.is_visible(context)).transpose()?.into(),
        "pg_type_is_visible" => Type::from_oid(oid(0)).map(|_| true).into(),
        "pg_function_is_visible" => builtin::procedure(oid(0)).map(|_| true).into(),
        "pg_relation_is_publishable" => class()?.map(|class| class.as_table().is_some()).into(),

        // The catalogs hold expressions as text already.
        "pg_get_expr" => text(0).into(),
        "pg_get_indexdef" => definitions::index(context, oid(0), int(1).unwrap_or(0), style)?.into(),
        "pg_get_constraintdef" => definitions::constraint(context, oid(0), style)?.into(),
        "pg_get_viewdef" if int(0).is_none() => spelling::view(&names::relation(context, text(0))?).into(),
        "pg_get_viewdef" => class()?.as_ref().and_then(spelling::view).into(),
        "pg_get_serial_sequence" => definitions::serial_sequence(context, text(0), text(1))?.into(),
        "pg_get_function_result" => builtin::procedure(oid(0)).map(definitions::function_result).into(),
        "pg_get_function_arguments" | "pg_get_function_identity_arguments" => {
            builtin::procedure(oid(0)).map(definitions::function_arguments).into()
        }
        // Null is the answer for an object that does not exist, and there are none of these kinds.
        "pg_get_triggerdef" | "pg_get_ruledef" | "pg_get_partkeydef" | "pg_get_statisticsobjdef_columns" => Value::Null,
        "obj_description" | "col_description" | "shobj_description" => Value::Null,

        "reg_in" => names::read(context, text(0), oid(1))?.into(),
        "reg_out" => names::write(context, oid(0), oid(1))?.into(),
        "to_regclass" => names::find(context, text(0), Type::REGCLASS)?.into(),
        "to_regtype" => names::find(context, text(0), Type::REGTYPE)?.into(),
        "to_regnamespace" => names::find(context, text(0), Type::REGNAMESPACE)?.into(),
        "to_regrole" => names::find(context, text(0), Type::REGROLE)?.into(),
        "to_regproc" => names::find(context, text(0), Type::REGPROC)?.into(),

        "pg_relation_size" | "pg_table_size" => class()?.map(|class| sizes::own(context, &class)).transpose()?.into(),
        "pg_indexes_size" => class()?.map(|class| sizes::indexes(context, &class)).transpose()?.into(),
        "pg_total_relation_size" => class()?.map(|class| sizes::total(context, &class)).transpose()?.into(),
        "pg_database_size" => {
            args.first().map(|database| sizes::database(context, database)).transpose()?.flatten().into()
        }

        "has_database_privilege" => privileges::on_database(context, args)?.into(),
        "has_table_privilege" => privileges::on_table(context, args)?.into(),
        "has_schema_privilege" => privileges::on_schema(context, args)?.into(),
        _ => return Ok(None),
    }))
}

/// The schemas of the search path that exist.
fn search_path<'a>(context: &Context<'a>) -> Result<Vec<&'a str>> {
    let mut path = Vec::new();
    for name in context.names.search_path {
        if !path.contains(&name.as_str()) && ListedSchema::oid_of(context, name)?.is_some() {
            path.push(name);
        }
    }
    Ok(path)
}

fn format_type(oid: u32, modifier: Option<i64>) -> String {
    let name = spelling::type_name(oid, modifier.map(|modifier| modifier as i32));
    name.unwrap_or_else(|| if oid == 0 { "-" } else { "???" }.to_owned())
}

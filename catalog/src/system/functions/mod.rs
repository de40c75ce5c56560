//! The functions that read the catalog. Their signatures are with all the others, in `minuet_types`.

mod definitions;
mod names;
mod privileges;
mod sizes;

use super::auxiliary::ListedAuxiliary;
use super::trigger::ListedTrigger;
use super::user_routine::ListedRoutine;
use minuet_types::{Error, Result, Type, Value};

use super::class::Class;
use super::datatype::{self, ListedType};
use super::description::Description;
use super::spelling::{self, Style};
use super::{Context, acl, builtin, hierarchy, routine, view_text, views};
use crate::{COLLATION, CONFIGURATION, DICTIONARY, Oid, OperatorClass, Relation, STATISTICS};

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
    let function = || routine::with_oid(oid(0)).and_then(|routine| routine.function);
    let user_routine = || ListedRoutine::with_oid(context, oid(0));
    let auxiliary = |kind| ListedAuxiliary::with_oid(context, kind, oid(0));
    let is_visible = |kind| auxiliary(kind).map(|found| Value::from(found.map(|each| each.is_visible(context))));
    let catalog = || super::view("pg_catalog", text(1)).map_or(0, |view| view.oid);
    Ok(Some(match name {
        "current_schema" => search_path(context)?.into_iter().next().into(),
        "current_schemas" => {
            let path = search_path(context)?;
            let implicit = (last_flag && !path.contains(&"pg_catalog")).then_some("pg_catalog");
            Value::array(implicit.into_iter().chain(path).map(Value::from).collect())
        }
        "format_type" => int(0).map(|_| format_type(context, oid(0), int(1))).transpose()?.into(),
        "pg_encoding_to_char" => if int(0) == Some(builtin::UTF8) { "UTF8" } else { "" }.into(),
        "pg_char_to_encoding" if text(0).replace('-', "").eq_ignore_ascii_case("UTF8") => builtin::UTF8.into(),
        "pg_char_to_encoding" => return Err(Error::unsupported("the number of an encoding other than UTF8")),
        // The only tablespace is the data directory, which has no location of its own.
        "pg_tablespace_location" => "".into(),
        "pg_blocking_pids" => views::blocking_sessions(context, oid(0))?,
        "pg_get_userbyid" => acl::role_name(context, Oid(oid(0)))?.into(),

        "pg_table_is_visible" => class()?.map(|class| class.is_visible(context)).transpose()?.into(),
        "pg_type_is_visible" => {
            ListedType::with_oid(context, oid(0))?.map(|ty| ty.is_visible(context)).transpose()?.into()
        }
        "pg_function_is_visible" | "pg_operator_is_visible" if let Some(user) = user_routine()? => {
            user.is_visible(context)?.into()
        }
        "pg_get_function_result" if let Some(user) = user_routine()? => user.result(context)?.into(),
        "pg_get_function_arguments" | "pg_get_function_identity_arguments" if let Some(user) = user_routine()? => {
            user.arguments(context, !name.contains("identity"))?.into()
        }
        "pg_get_function_sqlbody" => {
            user_routine()?.and_then(|user| user.routine.standard_body.clone()).map(|body| body.0).into()
        }
        "pg_get_functiondef" => definitions::function(context, oid(0))?.into(),
        "pg_get_triggerdef" => {
            ListedTrigger::with_oid(context, oid(0))?.map(|each| each.definition(context, style)).transpose()?.into()
        }
        "has_function_privilege" => privileges::on_function(context, args)?.into(),
        "to_regprocedure" => names::find(context, text(0), Type::REGPROCEDURE)?.into(),
        "pg_operator_is_visible" => {
            super::operator::OPERATORS.iter().find(|each| each.oid == oid(0)).map(|_| true).into()
        }
        "pg_function_is_visible" => routine::with_oid(oid(0)).map(|_| true).into(),
        "pg_opclass_is_visible" => OperatorClass::all().iter().find(|each| each.oid == oid(0)).map(|_| true).into(),
        "pg_collation_is_visible" => is_visible(COLLATION)?,
        "pg_ts_config_is_visible" => is_visible(CONFIGURATION)?,
        "pg_ts_dict_is_visible" => is_visible(DICTIONARY)?,
        "pg_statistics_obj_is_visible" => is_visible(STATISTICS)?,
        "pg_ts_parser_is_visible" | "pg_ts_template_is_visible" => true.into(),
        "to_regoper" => names::find(context, text(0), Type::REGOPER)?.into(),
        "to_regoperator" => names::find(context, text(0), Type::REGOPERATOR)?.into(),
        "to_regcollation" => names::find(context, text(0), Type::REGCOLLATION)?.into(),
        "pg_my_temp_schema" => context.names.temporary_place()?.map_or(0, |place| place.schema.oid.0).into(),
        // Other sessions' temporary schemas are not listed.
        "pg_is_other_temp_schema" => false.into(),
        "pg_relation_is_publishable" => class()?.map(|class| class.as_table().is_some()).into(),

        // The catalogs hold expressions as text already.
        "pg_get_expr" => spelling::expression(text(0), style).into(),
        "pg_get_indexdef" => definitions::index(context, oid(0), int(1).unwrap_or(0), style)?.into(),
        "pg_get_constraintdef" => definitions::constraint(context, oid(0), style)?.into(),
        "pg_get_viewdef" if int(0).is_none() => {
            view_text::definition(context, &names::relation(context, text(0))?)?.into()
        }
        "pg_get_viewdef" => class()?.map(|class| view_text::definition(context, &class)).transpose()?.into(),
        "pg_get_partkeydef" | "pg_get_partition_constraintdef" => match class()? {
            Some(Class::Stored(origin, Relation::Table(table))) if name == "pg_get_partkeydef" => {
                hierarchy::key(&origin, &table)?.into()
            }
            Some(Class::Stored(origin, Relation::Table(table))) => hierarchy::condition(&origin, &table)?.into(),
            _ => Value::Null,
        },
        "pg_partition_root" => hierarchy::ancestors(class()?).last().map(Class::oid).transpose()?.into(),
        "partition_ancestors" => Value::array(
            hierarchy::ancestors(class()?).iter().map(|each| each.oid().map(Value::from)).collect::<Result<_>>()?,
        ),
        "partition_relids" | "partition_parents" | "partition_leaves" | "partition_levels" => {
            let column = |node: hierarchy::Node| {
                Ok(match name {
                    "partition_relids" => node.class.oid()?.into(),
                    "partition_parents" => node.parent.map(|parent| parent.oid()).transpose()?.into(),
                    "partition_leaves" => (!"pI".contains(node.class.kind())).into(),
                    _ => node.level.into(),
                })
            };
            Value::array(hierarchy::tree(class()?).into_iter().map(column).collect::<Result<_>>()?)
        }
        "row_security_active" => privileges::is_bound_by_policies(context, &args[0])?.into(),
        "has_language_privilege" | "has_tablespace_privilege" => {
            privileges::on_built_in(context, args, name == "has_language_privilege")?.into()
        }
        "pg_get_serial_sequence" => definitions::serial_sequence(context, text(0), text(1))?.into(),
        "pg_get_function_result" => {
            function().map(|each| definitions::function_result(context, each)).transpose()?.into()
        }
        "pg_get_function_arguments" | "pg_get_function_identity_arguments" => {
            function().map(|each| definitions::function_arguments(context, each)).transpose()?.into()
        }
        "pg_get_ruledef" => ListedTrigger::with_oid(context, oid(0))?
            .map(|each| each.definition(context, style))
            .transpose()?
            .map(|text| text + ";")
            .into(),
        "pg_get_statisticsobjdef" => auxiliary(STATISTICS)?.map(|each| each.definition(context)).transpose()?.into(),
        "pg_get_statisticsobjdef_columns" => auxiliary(STATISTICS)?.map(|each| each.keys()).transpose()?.into(),
        // Null is the answer for an object that does not exist, and there are none of the other kinds.
        _ if name.ends_with("_is_visible") => Value::Null,
        "obj_description" => Description::find(context, args.get(1).map(|_| catalog()), oid(0), 0)?.into(),
        "col_description" => Description::find(context, Some(builtin::PG_CLASS), oid(0), int(1).unwrap_or(0))?.into(),
        "shobj_description" => {
            let mut all = views::shared_descriptions(context)?.into_iter();
            all.find(|each| (each.0, each.1) == (catalog(), oid(0))).map(|(.., text)| text).into()
        }

        "reg_in" if let Value::Array(names) = &args[0] => {
            let read =
                |each: &Value| Ok(each.as_str().map(|name| names::read(context, name, oid(1))).transpose()?.into());
            Value::Array(names.try_map(read)?.into())
        }
        "reg_in" => names::read(context, text(0), oid(1))?.into(),
        "reg_out" if let Value::Array(oids) = &args[0] => {
            let name = |each: &Value| {
                Ok(each.as_int().map(|own| names::write(context, own as u32, oid(1))).transpose()?.into())
            };
            Value::Array(oids.try_map(name)?.into())
        }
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
        "has_table_privilege" => privileges::on_relation(context, args, "table")?.into(),
        "has_sequence_privilege" => privileges::on_relation(context, args, "sequence")?.into(),
        "has_any_column_privilege" => privileges::on_relation(context, args, "column")?.into(),
        "has_column_privilege" => privileges::on_column(context, args)?.into(),
        "has_type_privilege" => privileges::on_type(context, args)?.into(),
        "pg_has_role" => privileges::on_role(context, args)?.into(),
        "acldefault" => privileges::initial(context, text(0), oid(1))?,
        "has_schema_privilege" => privileges::on_schema(context, args)?.into(),
        _ => return Ok(None),
    }))
}

/// The schemas of the search path that exist, and that the session may use.
fn search_path<'a>(context: &Context<'a>) -> Result<Vec<&'a str>> {
    let mut path = Vec::new();
    for name in context.names.search_path(None) {
        if !path.contains(&name) && (super::is_schema(name) || context.names.usable_place(name, false, None)?.is_some())
        {
            path.push(name);
        }
    }
    Ok(path)
}

fn format_type(context: &Context, oid: u32, modifier: Option<i64>) -> Result<String> {
    let name = datatype::type_name(context, oid, modifier.map(|modifier| modifier as i32))?;
    Ok(name.unwrap_or_else(|| if oid == 0 { "-" } else { "???" }.to_owned()))
}
